"""The exact learning cost, which every method, the results and the report share.

The cost depends on a plan only through its *state*, an array of shape (2, curves, periods):

- `state[DRIVER]` is z, the capacity built up to each period (for an output curve, its output);
- `state[SPEND]` is x, the part of each period's purchases that z alone does not price.

    cost = sum over curves and periods of (weight * (z_p - z_(p-1)) + spend_weight * x_p) * M_p
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pypsa_learning.curves.curve import NARROW, Array, Shape

DRIVER, SPEND = 0, 1


@dataclass(frozen=True)
class Packages:
    """Capacity sold in whole steps: their edges from 0, and by period the price after each."""

    edges: Array
    prices: Array

    def cost(self, z: Array) -> Array:
        """The price of the step that follows z."""
        # The slack keeps a z that a solver left just below an edge on that edge.
        step = np.searchsorted(self.edges[1:], z + 1e-6 * np.diff(self.edges).min(), "right")
        return self.prices[np.arange(len(self.prices)), step]

    def integral(self, z: Array) -> Array:
        bought = np.clip(z[..., None] - self.edges[:-1], 0, np.diff(self.edges))
        return (bought * self.prices[:, :-1]).sum(axis=-1)


@dataclass(frozen=True)
class PeriodCurves:
    """m_p(z), the cost factor by curve and period as a function of the model's own capacity.

    Arguments and results have the shape (..., curves, periods).
    """

    shape: Shape
    reference: Array
    """E_ref, of shape (curves, 1)."""
    start: Array
    """The experience that prices each period when the model has built nothing."""
    world_growth: Array
    """The growth of the world over which the cost is averaged; 0 for timing "start"."""
    packages: dict[int, Packages] = field(default_factory=dict)
    """The curves that are staircases, by position."""

    def cost(self, z: Array) -> Array:
        """m_p(z)."""
        r = self._relative(z)
        cost = self.shape.mean(r, self._width) if self._averaged else self.shape.cost(r)
        for k, packages in self.packages.items():
            cost[..., k, :] = packages.cost(z[..., k, :])
        return cost

    def integral(self, z: Array) -> Array:
        """G_p(z), the integral of m_p from 0 to z."""
        total = self.reference * (self._antiderivative(z) - self._antiderivative_at_zero)
        for k, packages in self.packages.items():
            total[..., k, :] = packages.integral(z[..., k, :])
        return total

    def slope(self, z: Array) -> Array:
        """The derivative of m_p."""
        slope = self.shape.mean_slope(self._relative(z), self._width) / self.reference
        slope[..., list(self.packages), :] = 0
        return slope

    def mean(self, first: Array, last: Array) -> Array:
        """The mean of m_p between two capacities."""
        wide, width = self._span(first, last)
        quotient = (self.integral(last) - self.integral(first)) / width
        return np.where(wide, quotient, self.cost((first + last) / 2))

    def mean_gradient(self, first: Array, last: Array) -> tuple[Array, Array]:
        """The derivatives of `mean` with respect to its two ends."""
        wide, width = self._span(first, last)
        mean, half_slope = self.mean(first, last), self.slope((first + last) / 2) / 2
        return (
            np.where(wide, (mean - self.cost(first)) / width, half_slope),
            np.where(wide, (self.cost(last) - mean) / width, half_slope),
        )

    @cached_property
    def limit(self) -> Array:
        """The cost factor that endless building approaches."""
        return self.shape.cost(np.full(self.start.shape, np.inf))

    @cached_property
    def following(self) -> PeriodCurves:
        """The curves of period p + 1 in the place of p; the last period repeats."""
        periods = self.start.shape[1]
        return self.take(np.minimum(np.arange(periods) + 1, periods - 1))

    def take(self, periods: NDArray[np.intp]) -> PeriodCurves:
        """The curves of the periods at these positions."""
        packages = {k: Packages(p.edges, p.prices[periods]) for k, p in self.packages.items()}
        start, growth = self.start[:, periods], self.world_growth[:, periods]
        return PeriodCurves(self.shape, self.reference, start, growth, packages)

    def only(self, k: int) -> PeriodCurves:
        """One curve, with the curve axis kept."""
        rows = slice(k, k + 1)
        shape = Shape(*(part[rows] for part in self.shape))
        packages = {0: self.packages[k]} if k in self.packages else {}
        arrays = self.reference[rows], self.start[rows], self.world_growth[rows]
        return PeriodCurves(shape, *arrays, packages)

    def _relative(self, z: Array) -> Array:
        return (self.start + z) / self.reference

    def _antiderivative(self, z: Array) -> Array:
        r = self._relative(z)
        plain = self.shape.integral(r)
        if not self._averaged:
            return plain
        return np.where(self._width > 0, self.shape.mean_integral(r, self._width), plain)

    def _span(self, first: Array, last: Array) -> tuple[NDArray[np.bool_], Array]:
        wide = np.abs(last - first) > NARROW * (self.start + first)
        for k, packages in self.packages.items():
            wide[..., k, :] = np.abs(last - first)[..., k, :] > 1e-3 * np.diff(packages.edges).min()
        return wide, np.where(wide, last - first, 1)

    @cached_property
    def _antiderivative_at_zero(self) -> Array:
        return self._antiderivative(np.zeros(self.start.shape))

    @cached_property
    def _width(self) -> Array:
        return self.world_growth / self.reference

    @cached_property
    def _averaged(self) -> bool:
        return bool(self.world_growth.any())


@dataclass(frozen=True)
class CostModel:
    """The learning cost of all curves as a function of the state."""

    curves: PeriodCurves
    lag: NDArray[np.intp]
    least_weight: Array
    """What a unit of each period's cheapest member adds to the objective at the initial cost."""
    most_weight: Array
    """The same for the costliest member. Both are 0 where nothing can be built."""
    output_record: Array
    """The highest output so far of an output curve; NaN for a capacity curve."""

    def cost(self, state: Array) -> float:
        """The learning cost of a plan."""
        return float(self.investment(state).sum())

    def investment(self, state: Array) -> Array:
        """What each curve adds to the objective in each period."""
        return self._purchases(state) * self.factors(state[DRIVER])

    def factors(self, driver: Array) -> Array:
        """M_p, the cost factor paid in each period."""
        return self.curves.mean(*self.priced_span(self.reached(driver)))

    def gradient(self, state: Array) -> Array:
        """The marginal prices: the derivative of the cost with respect to the state."""
        prices = self.prices_at(self.factors(state[DRIVER]))
        prices[DRIVER] += self.learning_effect(state)
        return prices

    def prices_at(self, factors: Array) -> Array:
        """The prices of the state if the factors M_p were fixed."""
        direct = self.weight * factors
        return np.stack([direct - shift_back(direct), self.spend_weight * factors])

    def learning_effect(self, state: Array) -> Array:
        """The derivative of the cost through the factors M_p alone, purchases held fixed."""
        driver = state[DRIVER]
        slopes = self.curves.mean_gradient(*self.priced_span(self.reached(driver)))
        effect = self.gather(*(self._purchases(state) * slope for slope in slopes)).sum(axis=1)
        for k in np.flatnonzero(self.from_output):
            # Only the period that holds the record so far moves the experience.
            outputs = np.append(self.output_record[k], driver[k])
            holder = [np.argmax(outputs[: p + 2]) for p in range(len(driver[k]))]
            effect[k] = np.bincount(holder, effect[k], len(outputs))[1:]
        return effect

    def reached(self, driver: Array) -> Array:
        """The experience that the model has added by the end of each period."""
        if not self.from_output.any():
            return np.maximum(driver, 0)
        record = np.maximum.accumulate(driver, axis=-1) - self.output_record[:, None]
        return np.maximum(np.where(self.from_output[:, None], record, driver), 0)

    def priced_span(self, reached: Array) -> tuple[Array, Array]:
        """The two capacities between which each period's cost is averaged."""
        from_zero = np.concatenate([np.zeros((len(reached), 1)), reached], axis=1)
        rows = np.arange(len(reached))[:, None]
        first, last = self.span_periods
        return from_zero[rows, first + 1], from_zero[rows, last + 1]

    def gather(self, on_first: Array, on_last: Array) -> Array:
        """Coefficients on the ends of each period's span, as (curves, periods, periods of z)."""
        first, last = (ends[..., None] == np.arange(self.size[1]) for ends in self.span_periods)
        return on_first[..., None] * first + on_last[..., None] * last

    @cached_property
    def span_periods(self) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """The periods whose z are the ends of each period's span; -1 is the start."""
        periods, lag = np.arange(self.size[1]), self.lag[:, None]
        return np.maximum(periods - np.maximum(lag, 1), -1), np.maximum(periods - lag, -1)

    @cached_property
    def weight(self) -> Array:
        """w_p, the weight of the part that is a function of z alone. A lag leaves none."""
        weight = np.where(self.lag[:, None] > 0, 0.0, self.least_weight)
        for p in reversed(range(self.size[1] - 1)):
            # With nothing to build any weight is right, and this one keeps H_p concave.
            weight[:, p] = np.where(self.most_weight[:, p] > 0, weight[:, p], weight[:, p + 1])
        return weight

    @cached_property
    def spend_weight(self) -> Array:
        """The weight of x, which is thereby in units of capacity; 0 where there is no x."""
        return np.where(self.most_weight > self.weight * (1 + 1e-12), self.most_weight, 0.0)

    @cached_property
    def spend_per_unit(self) -> Array:
        """The most x that one unit of capacity brings."""
        has_spend = self.spend_weight > 0
        return np.where(has_spend, 1 - self.weight / np.where(has_spend, self.spend_weight, 1), 0)

    @cached_property
    def convex_weight(self) -> Array:
        """How far the next period's weight exceeds this one's.

        H_p = w_p G_p - w_(p+1) G_(p+1) is `concave_part` less this times G_(p+1).
        """
        return np.maximum(shift_back(self.weight) - self.weight, 0)

    @cached_property
    def matched_weight(self) -> Array:
        return np.minimum(self.weight, shift_back(self.weight))

    def concave_part(self, z: Array) -> Array:
        """Concave as a later period's curve, with more of the world on it, bends less."""
        later = self.curves.following.integral(z)
        return self.weight * self.curves.integral(z) - self.matched_weight * later

    def separable_part(self, z: Array) -> Array:
        """H_p(z)."""
        return self.concave_part(z) - self.convex_weight * self.curves.following.integral(z)

    @cached_property
    def is_concave(self) -> bool:
        return not (self.convex_weight.any() or self.spend_weight.any() or self.curves.packages)

    @cached_property
    def from_output(self) -> NDArray[np.bool_]:
        return ~np.isnan(self.output_record)

    @property
    def size(self) -> tuple[int, int]:
        """The number of curves and of periods."""
        curves, periods = self.least_weight.shape
        return curves, periods

    def times(self, factor: float) -> CostModel:
        """The same cost in another unit."""
        least, most = factor * self.least_weight, factor * self.most_weight
        return CostModel(self.curves, self.lag, least, most, self.output_record)

    def only(self, k: int) -> CostModel:
        """The model of one curve, with the curve axis kept."""
        row = slice(k, k + 1)
        weights = self.least_weight[row], self.most_weight[row]
        return CostModel(self.curves.only(k), self.lag[row], *weights, self.output_record[row])

    def _purchases(self, state: Array) -> Array:
        built = np.diff(state[DRIVER], prepend=0)
        return self.weight * built + self.spend_weight * state[SPEND]


def shift_back(by_period: Array) -> Array:
    """Each period's successor's value, and 0 for the last."""
    return np.concatenate([by_period[..., 1:], np.zeros_like(by_period[..., :1])], axis=-1)


def price_packages(
    sizes: list[float], first_unit: bool, shape: Shape, reference: float, start: Array, world: Array
) -> Packages:
    """Price each package in each period (Straus et al., equations 18 to 23).

    An average runs from the package's first unit to its last unit plus the world's growth.
    """
    edges = np.concatenate([[0.0], np.cumsum(sizes)])
    first = (start[:, None] + edges) / reference
    span = world[:, None] + (0 if first_unit else 1) * np.append(sizes, 0)
    return Packages(edges, shape.mean(first, span / reference))
