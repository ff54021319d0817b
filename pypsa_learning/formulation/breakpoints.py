"""Where the piecewise formulation breaks each curve."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq

from pypsa_learning.curves.cost_model import DRIVER, CostModel
from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.box import Box
from pypsa_learning.settings import MOST_SEGMENTS_IN_ALL

DEFAULT_SEGMENTS = 12
_SAMPLES = 128


@dataclass(frozen=True)
class Segmentation:
    """The user's choice of breakpoints, with an entry for each curve."""

    rule: str
    counts: list[int | None]
    room: Array
    """What `max_experience` leaves, which is the range of TIMES's rule."""
    given: dict[int, Array] = field(default_factory=dict)
    """For some curves, the user's own breakpoints by period, less the experience by then."""

    def widened(self, model: CostModel, box: Box) -> Box:
        """The box out to the nearest given breakpoints, so that its chords lie below theirs."""
        lower, upper = box.lower.copy(), box.upper.copy()
        for k, points in self.given.items():
            if not model.from_output[k]:
                least, most = lower[DRIVER, k], upper[DRIVER, k]
                beyond = np.where(points >= most, points, np.inf).min(axis=0)
                upper[DRIVER, k] = np.where(np.isinf(beyond), most, beyond)
                lower[DRIVER, k] = np.where(points <= least, points, 0).max(axis=0, initial=0)
        return Box(lower, upper)

    def grids(
        self, model: CostModel, box: Box, around: Array | None = None, error: float | None = None
    ) -> list[Array]:
        """Breakpoints by period for each curve, within a total `error` where the count is free."""
        lower, upper = (model.reached(end[DRIVER]) for end in (box.lower, box.upper))
        plan = None if around is None else model.reached(around[DRIVER])
        grids, falls = [], (model.curves.cost(0 * lower) - model.curves.limit).max(axis=1) > 0
        affordable = max(MOST_SEGMENTS_IN_ALL // max(falls.sum() * model.size[1], 1), 6)
        for k, count in enumerate(self.counts):
            curve, is_scarce = model.only(k), False
            if count is None and error is not None:
                count = segments_for(curve, lower[k], upper[k], error / max(falls.sum(), 1))
                is_scarce = model.is_concave and count > affordable
                count = affordable if is_scarce else count
            count = (count or DEFAULT_SEGMENTS) if falls[k] else 1
            # Segments far longer than any plan would be lost in a solver's tolerances.
            longest = 1e6 * (upper[k].max() + curve.curves.reference.item())
            if curve.curves.packages:
                grids.append(np.clip(curve.curves.packages[0].edges[:, None], lower[k], upper[k]))
            elif k in self.given:
                points = np.clip(self.given[k], 0, longest)
                grids.append(np.vstack([0 * upper[k], points, np.maximum(points[-1], upper[k])]))
            elif self.rule == "times":
                room = min(self.room[k], longest) if np.isfinite(self.room[k]) else 0
                most = max(room, upper[k].max())
                grids.append(times_breakpoints(curve, most, count))
            else:
                near = None if plan is None else plan[k]
                place = shared_breakpoints if is_scarce else even_breakpoints
                grids.append(place(curve, lower[k], upper[k], count, near))
        return grids


def times_breakpoints(model: CostModel, most: float, segments: int) -> Array:
    """TIMES's rule, by which each segment holds twice the cost of the last: equation (23).

    Like `even_breakpoints`, returns an array of breakpoints by periods.
    """
    first_period = model.curves.take(np.array([0]))

    def cumulative(z: float, less: float = 0) -> float:
        return first_period.integral(np.array([[z]])).item() - less

    shares = (2.0 ** np.arange(1, segments) - 1) / (2.0**segments - 1)
    inner = [brentq(cumulative, 0, most, args=(share * cumulative(most),)) for share in shares]
    return np.repeat(np.array([0, *inner, most])[:, None], model.size[1], axis=1)


def even_breakpoints(
    model: CostModel, lower: Array, upper: Array, segments: int, around: Array | None
) -> Array:
    """Breakpoints that give each chord the same error, denser around a plan and one on it."""
    z, effort = _effort(model, lower, upper, around)
    shares = np.linspace(0, 1, segments + 1)
    grid = np.array([np.interp(shares * e[-1], e, at) for e, at in zip(effort.T, z.T, strict=True)])
    grid[:, 0], grid[:, -1] = lower, upper
    for earlier, later in pairwise(grid):
        _share_points(earlier, later)
    if around is not None and segments > 1:
        margin = 1e-3 * (upper - lower)
        inside = np.flatnonzero((around > lower + margin) & (around < upper - margin))
        nearest = 1 + np.abs(grid[inside, 1:-1] - around[inside, None]).argmin(axis=1)
        grid[inside, nearest] = around[inside]
    return np.sort(grid.T, axis=0)


def shared_breakpoints(
    model: CostModel, lower: Array, upper: Array, segments: int, around: Array | None
) -> Array:
    """The same in all periods, so that one branch on a breakpoint settles it for later ones too."""
    z, effort = _effort(model, lower, upper, around)
    common = np.unique(z)
    steps = np.diff([np.interp(common, at, e) for e, at in zip(effort.T, z.T, strict=True)])
    if around is not None:
        # Far beyond the plan, long chords are enough to rule a boom out.
        start = model.curves.start[0, -1]
        steps *= np.minimum((start + around.max()) / (start + common[1:]), 1)
    total = np.append(0, np.sqrt((model.most_weight[0] + 1e-30) @ steps**2).cumsum())
    points = np.interp(np.linspace(0, total[-1], segments + 1), total, common)
    points[[0, -1]] = lower.min(), upper.max()
    return np.clip(points[:, None], lower, upper)


def _share_points(earlier: Array, later: Array) -> None:
    """Move inner points onto near ones of the period before, which ties the two more tightly."""
    inner, halfway = later[1:-1], (later[1:] + later[:-1]) / 2
    nearest = earlier[np.abs(earlier - inner[:, None]).argmin(axis=1)]
    inner[:] = np.where((nearest > halfway[:-1]) & (nearest < halfway[1:]), nearest, inner)


def segments_for(model: CostModel, lower: Array, upper: Array, error: float) -> int:
    """How many segments keep the chords of one curve within a total error."""
    if (model.lag > 0).any():
        # A lagged price is only bounded to first order in a segment's width.
        return 2 * DEFAULT_SEGMENTS
    _, effort = _effort(model, lower, upper, None)
    bend = np.abs(model.weight - model.matched_weight * _flattening(model, lower))
    error_of_one = ((bend + model.convex_weight) * effort[-1] ** 2).sum() / 8
    least = 6 if model.spend_weight.any() else 2
    if (model.spend_per_unit > 0.9).any():
        least = DEFAULT_SEGMENTS
    return int(np.clip(np.ceil(np.sqrt(error_of_one / error)), least, 2 * DEFAULT_SEGMENTS))


def _flattening(model: CostModel, z: Array) -> Array:
    """How much of a period's curvature the next period's curve still has."""
    own, following = model.curves.slope(z[None]), model.next_slope(z[None])
    return np.divide(following, own, out=np.ones_like(own), where=own < 0)


def _effort(
    model: CostModel, lower: Array, upper: Array, around: Array | None
) -> tuple[Array, Array]:
    """Samples of z, and the integral of sqrt|m'|: a chord's error is its square over 8."""
    start = model.curves.start[0]
    z = np.clip(np.geomspace(start + lower, start + upper, _SAMPLES) - start, lower, upper)
    middle = (z[1:] + z[:-1]) / 2
    # A period's z prices the next one too, whose curve may bend where its own does not.
    slope = np.minimum(model.curves.slope(middle[:, None]), model.next_slope(middle[:, None]))
    density = np.sqrt(np.abs(slope[:, 0])) + 1e-30 / (start + middle)
    if around is not None:
        density /= 1 + np.abs(np.log2((start + middle) / (start + around)))
    return z, np.pad(np.cumsum(density * np.diff(z, axis=0), axis=0), ((1, 0), (0, 0)))
