"""The mathematics of experience curves. It imports neither PyPSA nor linopy.

`Curve` is one curve as users state it. `PeriodCurves` is what the cost model evaluates: the cost
factor of each curve in each period, as a function of what the model adds. A plain curve keeps its
`Shape` there. Stages, mixtures of rates and progress by year make it a `PiecewisePower`, and
packages a staircase.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import NDArray
from scipy.special import exprel

from pypsa_learning.errors import raise_problems, suggestion

Array = NDArray[np.float64]
Flags = NDArray[np.bool_]
FloorMode = Literal["asymptote", "same_doubling", "same_slope", "clip"]

# Below this relative width a difference quotient loses more digits than the midpoint rule.
NARROW = 1e-5


class Shape(NamedTuple):
    """m(r) = asymptote + (1 - asymptote) * min(r, flat_from) ** exponent.

    Every floor mode has this form, which falls and is convex in the relative experience r.
    The fields may be arrays, so that many curves are evaluated at once.
    """

    asymptote: Any
    exponent: Any
    flat_from: Any

    def select(self, curves: slice, periods: Any) -> Shape:
        """Some of the curves along the first axis; each is the same in every period."""
        return Shape(*(part[curves] for part in self))

    def cost(self, r: Any) -> Any:
        """m(r): equation (5) for one rate, without stages or progress."""
        power = np.minimum(r, self.flat_from) ** self.exponent
        return self.asymptote + (1 - self.asymptote) * power

    def integral(self, r: Any) -> Any:
        """The integral of m from 1 to r; `exprel` carries it through an exponent of -1."""
        falling = np.minimum(r, self.flat_from)
        log = np.log(falling)
        power = log * exprel((self.exponent + 1) * log) + (r - falling) * falling**self.exponent
        return self.asymptote * (r - 1) + (1 - self.asymptote) * power

    def mean(self, r: Array, width: Array, moment: int = 0) -> Array:
        """The mean of m(t) * t ** moment for t from r to r + width, for a moment of 0 or 1."""
        falling = np.clip(self.flat_from - r, 0, width)
        fraction = np.where(width > 0, falling / np.where(width > 0, width, 1), r < self.flat_from)
        log = np.log1p(falling / r)
        exponent = self.exponent + moment
        on_slope = r**exponent * exprel((exponent + 1) * log) / exprel(log)
        level = np.minimum(r + width, self.flat_from) ** self.exponent
        on_level = level * (r + (falling + width) / 2) ** moment
        power = fraction * on_slope + (1 - fraction) * on_level
        return self.asymptote * (r + width / 2) ** moment + (1 - self.asymptote) * power

    def mean_integral(self, r: Array, width: Array) -> Array:
        """The mean of `integral` from r to r + width, by parts."""
        return self.integral(r + width) + r * self.mean(r, width) - self.mean(r, width, moment=1)

    def mean_slope(self, r: Array, width: Array) -> Array:
        """The derivative of `mean` with respect to r."""
        middle = r + width / 2
        falling = (1 - self.asymptote) * self.exponent * middle ** (self.exponent - 1)
        wide = width > NARROW * r
        quotient = (self.cost(r + width) - self.cost(r)) / np.where(wide, width, 1)
        return np.where(wide, quotient, np.where(middle < self.flat_from, falling, 0))


def shape_of(learning_rate: float, floor: float, floor_mode: str) -> Shape:
    """The shape that a rate and a floor describe under one floor convention."""
    exponent = math.log2(1 - learning_rate)
    if floor_mode == "same_doubling":
        return Shape(floor, math.log2(1 - learning_rate / (1 - floor)), math.inf)
    if floor_mode == "same_slope":
        return Shape(floor, exponent / (1 - floor), math.inf)
    if floor_mode == "asymptote":
        return Shape(floor, exponent, math.inf)
    # A floor that is more than e^600 times the start away is never reached.
    reached = floor > 0 and math.log(floor) > 600 * exponent
    return Shape(0.0, exponent, floor ** (1 / exponent) if reached else math.inf)


def fraction_problem(name: str, value: float) -> str | None:
    """Why a value is not a fraction from 0 to below 1, or None if it is one."""
    if 0 <= value < 1:
        return None
    remedy = f"did you mean {value / 100:g}?" if 1 < value < 100 else "give it as a fraction."
    return f"{name} must be at least 0 and below 1, but is {value:g}: {remedy}"


def shape_problems(learning_rate: float, floor: float, floor_mode: str) -> list[str]:
    """Everything that is wrong with a curve's shape."""
    found = [fraction_problem("learning_rate", learning_rate), fraction_problem("floor", floor)]
    problems = [problem for problem in found if problem]
    if floor_mode not in get_args(FloorMode):
        hint = suggestion(floor_mode, get_args(FloorMode))
        problems.append(f"floor_mode {floor_mode!r} is unknown. {hint}")
    elif floor_mode == "same_doubling" and not problems and learning_rate + floor >= 1:
        problems.append(
            f"floor_mode 'same_doubling' needs learning_rate / (1 - floor) below 1, but it is "
            f"{learning_rate / (1 - floor):g}: the first doubling would reach the floor. "
            "Lower the rate or the floor, or use 'same_slope'."
        )
    return problems


@dataclass(frozen=True)
class Curve:
    """Unit cost as a function of experience, relative to the cost at the start.

    Parameters
    ----------
    learning_rate
        Cost reduction per doubling of experience, from 0 to below 1.
    initial_experience
        The experience at which the cost is 1.
    floor
        The lowest cost, as a fraction of the initial cost.
    floor_mode
        How the curve meets the floor: "asymptote", "same_doubling", "same_slope" or "clip".

    Examples
    --------
    >>> round(float(Curve(0.2, initial_experience=100).cost(400)), 2)
    0.64
    """

    learning_rate: float
    initial_experience: float
    floor: float = 0
    floor_mode: FloorMode = "asymptote"

    def __post_init__(self) -> None:
        problems = shape_problems(self.learning_rate, self.floor, self.floor_mode)
        if not 0 < self.initial_experience < math.inf:
            problems.append(
                f"initial_experience must be above 0, but is {self.initial_experience:g}: "
                "give the cumulative capacity at which today's cost holds."
            )
        raise_problems(problems)

    def cost(self, experience: Any) -> Any:
        """The cost of the next unit, for a scalar or a numpy, pandas or xarray object."""
        return self._shape.cost(self._relative(experience))

    def cumulative_cost(self, experience: Any) -> Any:
        """The cost of all units from the start up to `experience`."""
        return self.initial_experience * self._shape.integral(self._relative(experience))

    @property
    def _shape(self) -> Shape:
        return shape_of(self.learning_rate, self.floor, self.floor_mode)

    def _relative(self, experience: Any) -> Any:
        if np.any(np.asarray(experience, dtype=float) <= 0):
            raise_problems(["experience must be above 0: it includes the initial experience."])
        return np.divide(experience, self.initial_experience)


# No plan comes near this many doublings, and the square of such an experience is still finite.
MOST_DOUBLINGS = 300


class PowerTerm(NamedTuple):
    """coefficient * r ** exponent for r from `first` to below `last`, and 0 elsewhere."""

    coefficient: float
    exponent: float = 0.0
    first: float = 0.0
    last: float = math.inf


@dataclass(frozen=True)
class PiecewisePower:
    """m(r) as a sum of terms, which lie along the last axis. It has the methods of `Shape`."""

    coefficient: Array
    exponent: Array
    first: Array
    last: Array
    origin: Array
    """Where `integral` starts, without an axis of terms. Near the r in use, it loses no digits."""

    @classmethod
    def of(cls, terms: Sequence[PowerTerm]) -> PiecewisePower:
        """One curve, for any array of r."""
        coefficient, exponent, first, last = np.array(terms).T
        return cls(coefficient, exponent, first, last, np.array(1.0))

    @classmethod
    def stacked(cls, table: Sequence[Sequence[list[PowerTerm]]], origin: Array) -> PiecewisePower:
        """A curve for each entry of a table of curves by periods."""
        count = max(len(terms) for row in table for terms in row)
        padded = [[terms + [PowerTerm(0)] * (count - len(terms)) for terms in row] for row in table]
        coefficient, exponent, first, last = np.moveaxis(np.array(padded), -1, 0)
        return cls(coefficient, exponent, first, last, origin)

    def select(self, curves: slice, periods: Any) -> PiecewisePower:
        """Some curves and periods of a stacked table."""
        parts = self.coefficient, self.exponent, self.first, self.last, self.origin
        return PiecewisePower(*(part[curves, periods] for part in parts))

    def cost(self, r: Any) -> Array:
        """m(r)."""
        return self._terms(r).sum(axis=-1)

    def integral(self, r: Array) -> Array:
        """The integral of m from `origin` to r."""
        return self._between(self.origin, r, 0)

    def mean(self, r: Array, width: Array, moment: int = 0) -> Array:
        """The mean of m(t) * t ** moment for t from r to r + width."""
        end = r + width
        quotient = self._between(r, end, moment) / np.where(end > r, end - r, 1)
        return np.where(end > r, quotient, self.cost(r) * r**moment)

    def mean_integral(self, r: Array, width: Array) -> Array:
        """The mean of `integral` from r to r + width, by parts."""
        return self.integral(r + width) + r * self.mean(r, width) - self.mean(r, width, moment=1)

    def mean_slope(self, r: Array, width: Array) -> Array:
        """The derivative of `mean` with respect to r."""
        middle, wide = r + width / 2, width > NARROW * r
        slope = (self._terms(middle) * self.exponent).sum(axis=-1) / middle
        if not wide.any():
            return slope
        quotient = (self.cost(r + width) - self.cost(r)) / np.where(wide, width, 1)
        return np.where(wide, quotient, slope)

    def _terms(self, r: Any) -> Array:
        r = np.asarray(r, dtype=float)[..., None]
        inside = (self.first <= r) & ((r < self.last) | np.isinf(self.last))
        return np.where(inside, self.coefficient * r**self.exponent, 0)

    def _between(self, start: Array, end: Array, moment: int) -> Array:
        start, end = (np.clip(r[..., None], self.first, self.last) for r in (start, end))
        log, power = np.log1p((end - start) / start), self.exponent + moment + 1
        return (self.coefficient * start**power * log * exprel(power * log)).sum(axis=-1)


def staged_power(exponents: Sequence[float], doublings: Sequence[float]) -> Iterator[PowerTerm]:
    """P(r), with an exponent for each stage and one for all later doublings: equation (6)."""
    done, log_level = 0.0, 0.0
    for exponent, length in zip(exponents, [*doublings, math.inf], strict=True):
        last = 2.0 ** (done + length) if done + length < MOST_DOUBLINGS else math.inf
        first = 2.0**done if done else 0.0
        yield PowerTerm(2.0 ** (log_level - exponent * done), exponent, first, last)
        if math.isinf(last):
            return
        done, log_level = done + length, log_level + exponent * length


def with_floor(power: Sequence[PowerTerm], floor: float, clip: bool) -> list[PowerTerm]:
    """f + (1 - f) times a falling power, or the larger of the two: equation (5)."""
    if not floor:
        return list(power)
    if not clip:
        return [PowerTerm(floor), *scaled(power, 1 - floor)]
    meets = min(_falls_to(term, floor) for term in power)
    above = [term._replace(last=min(term.last, meets)) for term in power if term.first < meets]
    return above if math.isinf(meets) else [*above, PowerTerm(floor, first=meets)]


def scaled(terms: Sequence[PowerTerm], factor: float) -> list[PowerTerm]:
    """The terms of a curve that is this many times as high."""
    return [term._replace(coefficient=factor * term.coefficient) for term in terms]


def _falls_to(term: PowerTerm, level: float) -> float:
    """The least r in a term's interval at which it is no higher than a level, or infinity."""
    if not (term.exponent and term.coefficient):
        return term.first if term.coefficient <= level else math.inf
    doublings = math.log2(level / term.coefficient) / term.exponent
    if doublings >= MOST_DOUBLINGS:
        return math.inf
    r = max(2.0**doublings if doublings > -MOST_DOUBLINGS else 0.0, term.first)
    return r if r < term.last else math.inf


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
