"""The mathematics of one experience curve. Imports neither PyPSA nor linopy."""

from __future__ import annotations

import math
from dataclasses import dataclass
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
