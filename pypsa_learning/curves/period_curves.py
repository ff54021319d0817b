"""The cost factor of each curve in each period, as a function of what the model adds."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pypsa_learning.curves.curve import NARROW, Array, Shape
from pypsa_learning.curves.piecewise_power import PiecewisePower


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
    """m_p(z), the cost factor by curve and period as a function of the driver.

    Arguments and results have the shape (..., curves, periods).
    """

    shape: Shape | PiecewisePower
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
        """G_p(z), the integral of m_p from 0 to z: equation (9)."""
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
        """The mean of m_p between two drivers."""
        wide, width = self._span(first, last)
        quotient = (self.integral(last) - self.integral(first)) / width
        return np.where(wide, quotient, self.cost((first + last) / 2))

    def mean_or_limit(self, first: Array, last: Array) -> Array:
        """`mean` for ends that may be infinite."""
        endless = np.isinf(first) | np.isinf(last)
        mean = self.mean(np.where(endless, 0, first), np.where(endless, 0, last))
        return np.where(endless, self.limit, mean)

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
        shape = self.shape.select(slice(None), periods)
        return PeriodCurves(shape, self.reference, start, growth, packages)

    def only(self, k: int) -> PeriodCurves:
        """One curve, with the curve axis kept."""
        rows = slice(k, k + 1)
        shape = self.shape.select(rows, slice(None))
        packages = {0: self.packages[k]} if k in self.packages else {}
        arrays = self.reference[rows], self.start[rows], self.world_growth[rows]
        return PeriodCurves(shape, *arrays, packages)

    def in_packages(self, k: int, sizes: list[float], first_unit: bool) -> PeriodCurves:
        """These curves with one of them as a staircase (Straus et al., equations 18 to 23).

        An average runs from the package's first unit to its last unit plus the world's growth.
        """
        curve, edges = self.only(k), np.concatenate([[0.0], np.cumsum(sizes)])
        own = (0 if first_unit else 1) * np.append(sizes, 0)[:, None, None]
        first = curve._relative(edges[:, None, None])
        prices = curve.shape.mean(first, (curve.world_growth + own) / curve.reference)
        return replace(self, packages=self.packages | {k: Packages(edges, prices[:, 0].T)})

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
