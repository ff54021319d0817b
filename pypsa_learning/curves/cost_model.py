"""The exact learning cost, which every method, the results and the report share.

The cost depends on a plan only through its *state*, an array of shape (2, curves, periods):

- `state[DRIVER]` is y, the experience that the plan has added to a curve by each period's end
  (for a record of output, the period's yearly output);
- `state[SPEND]` is x, the part of each period's purchases that y alone does not price.

Both are linear in the plan, so the cost is a sum over curves however these share experience.
The equations' numbers are those of docs/formulation.md.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pypsa_learning.curves.curve import Array, PeriodCurves

DRIVER, SPEND = 0, 1
# A plan counts as on a kink within this share of its experience. Over that range a smooth curve's
# slope changes by less than a third of `_LEAST_BEND`.
_NEAR, _LEAST_BEND = 2e-3, 0.03
_BY_CURVE = (
    "lag",
    "least_weight",
    "most_weight",
    "output_record",
    "retention",
    "curvature_ratio",
    "idle",
    "least_paid",
    "most_free",
)


def _everywhere(value: float) -> Callable[[], NDArray]:
    return lambda: np.full((1, 1), value)


@dataclass(frozen=True)
class CostModel:
    """The learning cost of all curves as a function of the state.

    Arrays are by curve, or by curve and period. The defaults are those of one plain curve.
    """

    curves: PeriodCurves
    lag: NDArray[np.intp]
    least_weight: Array
    """The least that a unit of each period's new experience adds to the objective, at m = 1."""
    most_weight: Array
    """The most. Both are 0 where nothing can be built."""
    output_record: Array
    """The highest output so far of a curve that follows that record; else NaN."""
    retention: Array = field(default_factory=_everywhere(1.0))
    """The share of the last period's experience that each period starts with."""
    curvature_ratio: Array = field(default_factory=_everywhere(1.0))
    """How many times as much as G_p the next period's G can bend, as a function of y_p."""
    idle: NDArray[np.bool_] = field(default_factory=_everywhere(False))
    """Where nothing can be built that adds to the driver, not even for free."""
    least_paid: Array = field(default_factory=_everywhere(0.0))
    """The least weight of a unit of the curve's own members that have a cost; infinite if none."""
    most_free: Array = field(default_factory=_everywhere(np.inf))
    """The most that its members without a cost can build."""
    exchange: sparse.csr_array = field(default_factory=lambda: sparse.csr_array([[1.0]]))
    """A: the experience that each curve gains from a unit built on each."""
    output_years: Array | None = None
    """The years for which each period's output counts on a curve of cumulative output; else NaN."""

    def cost(self, state: Array) -> float:
        """The learning cost of a plan: equation (14)."""
        return float(self.costs(state))

    def costs(self, states: Array) -> Array:
        """The same for many plans, whose states have the shape (2, ..., curves, periods)."""
        return (self._purchases(states) * self.factors(states[DRIVER])).sum(axis=(-2, -1))

    def factors(self, driver: Array) -> Array:
        """M_p, the cost factor paid in each period: equation (10)."""
        return self.curves.mean(*self.priced_span(self.reached(driver)))

    def last_factors(self, driver: Array) -> Array:
        """The cost factor of the last unit that each period buys."""
        return self.curves.cost(self.priced_span(self.reached(driver))[1])

    def lowest_factors(self, most: Array) -> Array:
        """The least M_p for drivers up to `most`, which may be infinite."""
        return self.curves.mean_or_limit(*self.priced_span(self.reached(most)))

    def gradient(self, state: Array) -> Array:
        """The marginal prices: the derivative of the cost with respect to the state."""
        prices = self.prices_at(self.factors(state[DRIVER]))
        prices[DRIVER] += self.learning_effect(state)
        return prices

    def prices_at(self, factors: Array) -> Array:
        """The prices of the state if the factors M_p were fixed."""
        return np.stack([self.prices_of_gain(self.weight * factors), self.spend_weight * factors])

    def prices_of_gain(self, per_unit: Array) -> Array:
        """The prices of the driver that charge this much for each unit of `gain`."""
        return per_unit - shift_back(self.retention * per_unit)

    def learning_effect(self, state: Array) -> Array:
        """The derivative of the cost through the factors M_p alone, purchases held fixed."""
        driver = state[DRIVER]
        slopes = self.curves.mean_gradient(*self.priced_span(self.reached(driver)))
        effect = self.gather(*(self._purchases(state) * slope for slope in slopes)).sum(axis=1)
        for k in np.flatnonzero(self.by_record):
            # Only the period that holds the record so far moves the experience.
            outputs = np.append(self.output_record[k], driver[k])
            holder = [np.argmax(outputs[: p + 2]) for p in range(len(driver[k]))]
            effect[k] = np.bincount(holder, effect[k], len(outputs))[1:]
        return effect

    def effects_beside(self, state: Array) -> tuple[Array, Array]:
        """The `learning_effect` with a little less experience, and with a little more."""
        step = np.zeros(state.shape)
        step[DRIVER] = _NEAR * (self.curves.start + self.reached(state[DRIVER]))
        return self.learning_effect(state - step), self.learning_effect(state + step)

    def is_on_kink(self, state: Array) -> NDArray[np.bool_]:
        """The drivers at which further experience saves abruptly less, as at a clipped floor."""
        steep, flat = self.effects_beside(state)
        bends = (flat - steep > _LEAST_BEND * np.abs(steep)) & (steep < 0)
        return np.asarray(bends & (self.lag[:, None] > 0))

    def driver_of(self, built: Array) -> Array:
        """y for what each curve's own members build in each period, or produce."""
        return (self.driver_map @ built.ravel()).reshape(self.size)

    def effect_of_own(self, by_driver: Array) -> Array:
        """Turn derivatives by y into derivatives by what each curve's members add in a period.

        That is a unit of capacity, or on a curve of output a unit of the period's yearly output.
        """
        return (self.driver_map.T @ by_driver.ravel()).reshape(self.size) * self.years_counted

    @cached_property
    def driver_map(self) -> sparse.csr_array:
        """The flattened y as a function of the flattened own builds or outputs: equation (4)."""
        periods, links = self.size[1], self.exchange.tocoo()
        later, earlier = np.tril_indices(periods)
        kept = self.retained[:, later] / self.retained[:, earlier]
        kept[self.by_record] = later == earlier
        values = links.data[:, None] * kept[links.row]
        rows, columns = links.row[:, None] * periods + later, links.col[:, None] * periods + earlier
        counts, size = values != 0, self.least_weight.size
        return sparse.csr_array((values[counts], (rows[counts], columns[counts])), (size, size))

    def carried(self, driver: Array) -> Array:
        """What is left of the last period's driver at the start of each period."""
        return self.retention * _from_zero(driver)[..., :-1]

    def gain(self, driver: Array) -> Array:
        """The experience that is added within each period."""
        return driver - self.carried(driver)

    def reached(self, driver: Array) -> Array:
        """The experience that the model has added by the end of each period."""
        if not self.by_record.any():
            return np.maximum(driver, 0)
        record = np.maximum.accumulate(driver, axis=-1) - self.output_record[:, None]
        return np.maximum(np.where(self.by_record[:, None], record, driver), 0)

    def priced_span(self, reached: Array) -> tuple[Array, Array]:
        """The two drivers between which each period's cost is averaged."""
        from_zero, rows = _from_zero(reached), np.arange(reached.shape[-2])[:, None]
        (first, last), (of_first, of_last) = self.span_periods, self.span_shares
        return of_first * from_zero[..., rows, first + 1], of_last * from_zero[..., rows, last + 1]

    def gather(self, on_first: Array, on_last: Array) -> Array:
        """Coefficients on the ends of each period's span, as (curves, periods, periods of y)."""
        first, last = self._span_ends
        return on_first[..., None] * first + on_last[..., None] * last

    @cached_property
    def span_periods(self) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """The periods whose y give the ends of each period's span; -1 is the start."""
        periods, lag = np.arange(self.size[1]), self.lag[:, None]
        return np.maximum(periods - np.maximum(lag, 1), -1), np.maximum(periods - lag, -1)

    @cached_property
    def span_shares(self) -> tuple[Array, Array]:
        """The share of those y that is not forgotten at each end."""
        retention = np.broadcast_to(self.retention, self.size)
        first = np.take_along_axis(retention, self.span_periods[0] + 1, axis=1)
        return first, np.where(self.lag[:, None] > 0, first, 1.0)

    @cached_property
    def retained(self) -> Array:
        """The running product of `retention`. The driver divided by it never falls."""
        return np.broadcast_to(self.retention, self.size).cumprod(axis=1)

    @cached_property
    def weight(self) -> Array:
        """w_p, the weight of the part that is a function of y alone. A lag leaves none."""
        weight = np.where(self.lag[:, None] > 0, 0.0, self.least_weight)
        idle = np.broadcast_to(self.idle, self.size)
        for p in reversed(range(self.size[1] - 1)):
            # With nothing to build any weight is right, and this one keeps H_p concave.
            weight[:, p] = np.where(idle[:, p], weight[:, p + 1], weight[:, p])
        return weight

    @cached_property
    def spend_weight(self) -> Array:
        """The weight of x, which is thereby in units of capacity; 0 where there is no x."""
        return np.where(self.most_weight > self.weight * (1 + 1e-12), self.most_weight, 0.0)

    @cached_property
    def spend_per_unit(self) -> Array:
        """The most x that one unit of `gain` brings."""
        has_spend = self.spend_weight > 0
        return np.where(has_spend, 1 - self.weight / np.where(has_spend, self.spend_weight, 1), 0)

    @cached_property
    def only_falls(self) -> NDArray[np.bool_]:
        """The periods up to which nothing is forgotten, and no m_p is above the one before."""
        # With the same retention throughout, a ratio of at most 1 means that T_p does not rise.
        falls = np.broadcast_to(self.curvature_ratio, self.size)[:, :-1] <= 1
        falls = np.pad(falls, ((0, 0), (1, 0)), constant_values=True)
        return np.logical_and.accumulate(falls & (self.retention == 1), axis=1)

    def matchable(self, weight: Array) -> Array:
        """The most weight on the next period's G that these weights on G_p keep concave."""
        ratio = self.curvature_ratio
        return np.divide(weight, ratio, out=np.full(self.size, np.inf), where=ratio > 0)

    @cached_property
    def matched_weight(self) -> Array:
        """The part of the next period's weight that `concave_part` holds: equation (16)."""
        return np.minimum(self.matchable(self.weight), shift_back(self.weight))

    @cached_property
    def convex_weight(self) -> Array:
        """The rest of it: H_p is `concave_part` less this times `next_integral`."""
        return shift_back(self.weight) - self.matched_weight

    def next_integral(self, y: Array) -> Array:
        """The next period's G at what is left of y_p by then."""
        return self.curves.following.integral(self.next_retention * y)

    def next_cost(self, y: Array) -> Array:
        """The derivative of `next_integral`."""
        return self.next_retention * self.curves.following.cost(self.next_retention * y)

    def next_slope(self, y: Array) -> Array:
        """The derivative of `next_cost`."""
        return self.next_retention**2 * self.curves.following.slope(self.next_retention * y)

    @cached_property
    def next_retention(self) -> Array:
        """The share of each period's experience that the next one starts with."""
        retention = np.broadcast_to(self.retention, self.size)
        return np.concatenate([retention[:, 1:], np.ones((self.size[0], 1))], axis=1)

    def concave_part(self, y: Array) -> Array:
        """The part of H_p that is concave in y_p: equation (16)."""
        return self.weight * self.curves.integral(y) - self.matched_weight * self.next_integral(y)

    def separable_part(self, y: Array) -> Array:
        """H_p(y): equation (15)."""
        later = shift_back(self.weight) * self.next_integral(y)
        return self.weight * self.curves.integral(y) - later

    @cached_property
    def is_concave(self) -> bool:
        """Whether the whole cost is concave in the state, so that some vertex is optimal."""
        return not (self.convex_weight.any() or self.spend_weight.any() or self.curves.packages)

    @cached_property
    def from_output(self) -> NDArray[np.bool_]:
        """The curves that learn from dispatch, so that what they buy is not what they gain."""
        if self.output_years is None:
            return self.by_record
        return self.by_record | ~np.isnan(self.output_years[:, 0])

    @cached_property
    def by_record(self) -> NDArray[np.bool_]:
        """Those of them that follow the highest yearly output, whose driver can therefore fall."""
        return ~np.isnan(self.output_record)

    @cached_property
    def years_counted(self) -> Array:
        """`output_years`, and 1 on all other curves."""
        if self.output_years is None:
            return np.ones(self.size)
        return np.nan_to_num(self.output_years, nan=1.0)

    @property
    def size(self) -> tuple[int, int]:
        """The number of curves and of periods."""
        curves, periods = self.least_weight.shape
        return curves, periods

    def times(self, factor: float) -> CostModel:
        """The same cost in another unit."""
        least, most = factor * self.least_weight, factor * self.most_weight
        paid = self.least_paid * np.where(np.isinf(self.least_paid), 1, factor)
        return replace(self, least_weight=least, most_weight=most, least_paid=paid)

    def only(self, k: int) -> CostModel:
        """One curve's cost as a function of its state, with the curve axis kept."""
        rows = {name: getattr(self, name)[k : k + 1] for name in _BY_CURVE}
        if self.output_years is not None:
            rows["output_years"] = self.output_years[k : k + 1]
        return CostModel(self.curves.only(k), **rows)

    @cached_property
    def _span_ends(self) -> list[Array]:
        periods = np.arange(self.size[1])
        ends = zip(self.span_periods, self.span_shares, strict=True)
        return [share[..., None] * (end[..., None] == periods) for end, share in ends]

    def _purchases(self, state: Array) -> Array:
        return self.weight * self.gain(state[DRIVER]) + self.spend_weight * state[SPEND]


def _from_zero(by_period: Array) -> Array:
    """With a 0 for the start, before the first period."""
    return np.concatenate([np.zeros((*by_period.shape[:-1], 1)), by_period], axis=-1)


def shift_back(by_period: Array) -> Array:
    """Each period's successor's value, and 0 for the last."""
    return np.concatenate([by_period[..., 1:], np.zeros_like(by_period[..., :1])], axis=-1)
