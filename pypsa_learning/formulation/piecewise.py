"""The learning cost as a mixed-integer block that is never above the exact cost.

`piecewise_block` writes it for given breakpoints. Its first columns are the state, flattened, and
then the learning cost. `Segmentation` places the breakpoints, and `Pieces` gives them a finite box.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq

from pypsa_learning.curves.cost_model import DRIVER, SPEND, CostModel
from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.program import INTEGER, Box, Positions, Program, Term, Writer
from pypsa_learning.settings import MOST_SEGMENTS_IN_ALL

# Solvers read a coefficient below about 1e-9 as 0, which would cut off plans.
SMALLEST_ENTRY = 1e-6
LARGEST_ENTRY = 1e5


@dataclass(frozen=True)
class Position:
    """Where z lies among breakpoints, as weights on two neighbouring ones."""

    used: Positions
    """The rows of the grid that are distinct."""
    points: Array
    coefficients: Array
    columns: Positions
    """With `coefficients`, of shape (breakpoints, 2): each weight as a sum of two terms."""
    passed: Positions
    """Binaries that are 1 from each inner breakpoint on; none under SOS2."""

    def interpolate(self, values: Array) -> Term:
        """The term that is linear in z between these values, one for each row of the grid."""
        return (values[self.used, None] * self.coefficients).ravel(), self.columns.ravel()

    def weights(self, times: Array) -> Term:
        """A term with a row for each breakpoint: its weight, times its entry of `times`."""
        return times[:, None] * self.coefficients, self.columns

    @property
    def least(self) -> Array:
        """The least z at which each breakpoint has weight."""
        return np.append(self.points[0], self.points[:-1])

    @property
    def most(self) -> Array:
        """The most z at which each breakpoint has weight."""
        return np.append(self.points[1:], self.points[-1])


def piecewise_block(model: CostModel, box: Box, grids: list[Array], sos2: bool) -> Program:
    """The block for a finite box and, for each curve, an array of breakpoints by periods."""
    state = np.arange(box.lower.size).reshape(box.lower.shape)
    writer = Writer(shared=state.size + 1)
    cost: list[Term] = []
    for k, grid in enumerate(grids):
        curve, own = model.only(k), Box(box.lower[:, k], box.upper[:, k])
        z, unit = state[DRIVER, k], 1.0
        if curve.by_record.all():
            z, unit = _output_records(writer, z, float(curve.output_record[0]), own, grid)
        grid = _trimmed(grid, curve.reached(own.upper[None, DRIVER])[0])
        place = _ordered_set if sos2 else _incremental
        positions = [place(writer, (-unit, column), grid[:, p]) for p, column in enumerate(z)]
        for p, (earlier, later) in enumerate(pairwise(() if sos2 else positions)):
            _order(writer, earlier, later, curve.next_retention[0, p])
        cost += _separable_cost(writer, curve, grid, z, positions)
        cost += _spend_cost(writer, curve, grid, state[SPEND, k], own, positions)
    writer.rows((-1, state.size), *cost, lower=0, upper=0)
    return writer.program()


def tangent_block(model: CostModel, state: Array) -> Program:
    """The learning cost to first order around a plan."""
    gradient = model.gradient(state).ravel()
    writer = Writer(shared=state.size + 1)
    level = gradient @ state.ravel() - model.cost(state)
    writer.rows((np.append(gradient, -1), np.arange(state.size + 1)), lower=level, upper=level)
    return writer.program()


def in_units(block: Program, units: Array) -> Program:
    """The block for first columns that count in these units, with rows scaled towards 1."""
    matrix = block.matrix.copy()
    matrix.data *= np.pad(units, (0, block.columns - len(units)), constant_values=1)[matrix.indices]
    largest = np.maximum(abs(matrix).max(axis=1).toarray().ravel(), 1e-300)
    # Only part of the way down: a cost row's small entries must stay above the tolerances.
    scale = np.where(largest > 1, np.minimum(1e3 / largest, 1), 1 / np.sqrt(largest))
    # A small entry matters where its column is unbounded, unless it is mere rounding.
    rows, sizes = block.row_of_entries(), np.abs(matrix.data)
    matters = np.isinf(block.upper[matrix.indices]) & (sizes > 1e-14 * largest[rows])
    smallest = largest.copy()
    np.minimum.at(smallest, rows[matters], sizes[matters])
    scale = np.maximum(scale, np.minimum(SMALLEST_ENTRY / smallest, LARGEST_ENTRY / largest))
    scale = np.where(largest > 1e-300, 2.0 ** np.round(np.log2(scale)), 1)
    matrix.data *= scale[rows]
    lower, upper = block.row_lower * scale, block.row_upper * scale
    return replace(block, matrix=matrix, row_lower=lower, row_upper=upper)


def _trimmed(grid: Array, upper: Array) -> Array:
    """The breakpoints without the segments that lie wholly beyond an upper bound."""
    return np.minimum(grid, np.where(grid >= upper, grid, grid[-1]).min(axis=0))


def _incremental(writer: Writer, minus_z: Term, grid: Array) -> Position:
    """Fill the segments in order: the tightest way to say that z lies in one of them."""
    points, used = np.unique(grid, return_index=True)
    filled = writer.columns(len(points), lower=np.arange(len(points)) == 0, upper=1)
    passed = writer.columns(max(len(points) - 2, 0), upper=1, kind=INTEGER)
    writer.rows(minus_z, (np.diff(points, prepend=0), filled), lower=0, upper=0)
    writer.rows((1, passed[:, None]), (-1, filled[1:-1, None]), upper=0)
    writer.rows((1, filled[2:, None]), (-1, passed[:, None]), upper=0)
    coefficients = np.tile([1.0, -1.0], (len(points), 1))
    coefficients[-1, 1] = 0
    return Position(used, points, coefficients, np.stack([filled, np.roll(filled, -1)], 1), passed)


def _ordered_set(writer: Writer, minus_z: Term, grid: Array) -> Position:
    points, used = np.unique(grid, return_index=True)
    weights = writer.columns(len(points), upper=1)
    writer.rows((1, weights), lower=1, upper=1)
    writer.rows(minus_z, (points, weights), lower=0, upper=0)
    if len(points) > 2:
        writer.ordered_sets.append((2, weights))
    coefficients = np.tile([1.0, 0.0], (len(points), 1))
    return Position(used, points, coefficients, np.stack([weights, weights], 1), weights[:0])


def _order(writer: Writer, earlier: Position, later: Position, retention: float) -> None:
    """What is remembered of a breakpoint passed in one period is passed in the next."""
    below = np.searchsorted(later.points[1:-1], retention * earlier.points[1:-1], side="right") - 1
    first, second = earlier.passed[below >= 0], later.passed[below[below >= 0]]
    writer.rows((1, first[:, None]), (-1, second[:, None]), upper=0)
    # A later segment is at least as full as it would be at what is remembered of the earlier z.
    points, begins = retention * earlier.points, later.points[:-1, None]
    shares = np.clip((points - begins) / np.diff(later.points)[:, None], 0, 1)
    # Interpolation would be too high just before a segment begins.
    shares[:, 1:] *= points[:-1] >= begins
    steps = np.diff(shares, prepend=0)
    steps[steps < SMALLEST_ENTRY] = 0
    some = steps.any(axis=1)
    writer.rows((steps[some], earlier.columns[:, 0]), (-1, later.columns[1:][some, :1]), upper=0)


def _output_records(
    writer: Writer, output: Positions, record: float, box: Box, grid: Array
) -> tuple[Positions, float]:
    """z_p is z_(p-1), unless period p sets a record; then it is that record's rise.

    Returns the columns of z and their unit, in which they are at most 1000.
    """
    unit = max(grid.max(), record, 1e-9) / 1e3
    z = writer.columns(len(output), grid[0] / unit, grid[-1] / unit)
    sets_record = writer.columns(len(output), upper=1, kind=INTEGER)[:, None]
    has_earlier = np.arange(len(z))[:, None] > 0
    growth = (1, z[:, None]), (-1.0 * has_earlier, np.roll(z, 1)[:, None])
    writer.rows(*growth, lower=0)
    writer.rows(
        *growth, (-np.maximum(grid[-1] / unit, SMALLEST_ENTRY)[:, None], sets_record), upper=0
    )
    slack = np.maximum(grid[-1] + record - box.lower[DRIVER], 0)
    rise = (unit, z[:, None]), (-1, output[:, None])
    writer.rows(*rise, (slack[:, None], sets_record), upper=slack - record)
    return z, unit


def _separable_cost(
    writer: Writer, curve: CostModel, grid: Array, z: Positions, positions: list[Position]
) -> list[Term]:
    """H_p: chords lie below its concave part, and tangents below the rest."""
    if curve.curves.packages:
        values = curve.separable_part(grid[:, None])[:, 0]
        return [position.interpolate(values[:, p]) for p, position in enumerate(positions)]
    values = curve.concave_part(grid[:, None])[:, 0]
    terms = [position.interpolate(values[:, p]) for p, position in enumerate(positions)]
    touching = np.concatenate([grid, (grid[1:] + grid[:-1]) / 2])
    for p in np.flatnonzero(curve.convex_weight[0]):
        level, slope = (
            f(touching[:, None])[:, 0, p] for f in (curve.next_integral, curve.next_cost)
        )
        top = max(level.max(), 1e-12)
        fraction = writer.columns(1)
        limit = level - slope * touching[:, p]
        writer.rows((top, fraction), (-slope[:, None], z[p]), upper=limit)
        terms.append((-curve.convex_weight[0, p] * top, fraction))
    return terms


def _spend_cost(
    writer: Writer,
    curve: CostModel,
    grid: Array,
    spend: Positions,
    box: Box,
    positions: list[Position],
) -> list[Term]:
    """x_p M_p: split x_p over the breakpoints that have weight, each at its own factor."""
    terms: list[Term] = []
    for p in np.flatnonzero(curve.spend_weight[0]).tolist():
        ends = [int(periods[0, p]) for periods in curve.span_periods]
        points = [positions[end].points if end >= 0 else np.zeros(1) for end in ends]
        first, last = (z * share[0, p] for z, share in zip(points, curve.span_shares, strict=True))
        factors = _factors_from_below(curve, p, first, last)
        most = max(float(box.upper[SPEND, p]), 1e-12)
        parts = writer.columns(factors.size, upper=1).reshape(factors.shape)
        writer.rows((-1, spend[p]), (most, parts.ravel()), lower=0, upper=0)
        by_end = {ends[0]: parts, ends[1]: parts.T} if ends[0] != ends[1] else {ends[0]: parts}
        for end, split in by_end.items():
            if end >= 0:
                limit = _spend_limit(curve, p, end, positions[end], box) / most
                writer.rows((1, split), positions[end].weights(-_as_share(limit)), upper=0)
        terms.append((curve.spend_weight[0, p] * most * factors.ravel(), parts.ravel()))
    return terms


def _as_share(limit: Array) -> Array:
    """Rounded up where it is too small for a solver to see."""
    return np.where(limit > 0, np.clip(limit, SMALLEST_ENTRY, 1), 0)


def _spend_limit(curve: CostModel, p: int, end: int, position: Position, box: Box) -> Array:
    """The most x_p can be while each breakpoint of period `end` has weight."""
    if curve.from_output.all():
        return np.full(len(position.points), box.upper[SPEND, p])
    if end == p:
        built = position.most - curve.carried(box.lower[None, DRIVER])[0, p]
    else:
        built = (
            box.upper[DRIVER, p] - position.least * curve.retained[0, p] / curve.retained[0, end]
        )
    return curve.spend_per_unit[0, p] * np.maximum(built, 0)


def _factors_from_below(curve: CostModel, p: int, first: Array, last: Array) -> Array:
    """Values of M_p on the breakpoints whose interpolation is nowhere above it.

    M_p is convex, so it lies above its tangent plane at the centre of each cell. A corner takes
    the lowest of those planes around it. With a lag both ends are one z, and there is one column.
    """
    curves, lagged = curve.curves.take(np.array([p])), bool(curve.lag[0])

    def on_grid(down: Array, across: Array) -> tuple[Array, Array]:
        down = down[:, None, None, None]
        return (down, down) if lagged else (down, across[None, :, None, None])

    if curves.packages:
        return curves.mean(*on_grid(first, last))[..., 0, 0]
    last = last[:1] if lagged else last
    corners, lowest = on_grid(first, last), np.array(np.inf)
    for down in _cell_centres(first):
        for across in _cell_centres(last):
            centres = on_grid(down, across)
            slopes = zip(curves.mean_gradient(*centres), corners, centres, strict=True)
            plane = curves.mean(*centres) + sum(s * (at - centre) for s, at, centre in slopes)
            lowest = np.minimum(lowest, plane)
    return lowest[..., 0, 0]


def _cell_centres(points: Array) -> tuple[Array, Array]:
    """The centres of the cells before and after each breakpoint."""
    padded = np.pad(points, 1, mode="edge")
    centres = (padded[1:] + padded[:-1]) / 2
    return centres[:-1], centres[1:]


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
            if not model.by_record[k]:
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
                count = _segments_for(curve, lower[k], upper[k], error / max(falls.sum(), 1))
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
                grids.append(_times_breakpoints(curve, most, count))
            else:
                near = None if plan is None else plan[k]
                place = shared_breakpoints if is_scarce else even_breakpoints
                grids.append(place(curve, lower[k], upper[k], count, near))
        return grids


def _times_breakpoints(model: CostModel, most: float, segments: int) -> Array:
    """TIMES's rule, by which each segment holds twice the cost of the last: equation (26).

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
    """Breakpoints that all periods share, so that a branch on one settles it for later ones too."""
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


def _segments_for(model: CostModel, lower: Array, upper: Array, error: float) -> int:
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


@dataclass(frozen=True)
class Pieces:
    """The box and the breakpoints of a piecewise block."""

    box: Box
    grids: list[Array]
    made_up: Array
    """Those upper bounds of the box that are assumed and not proven; elsewhere infinity."""

    @classmethod
    def on(
        cls,
        model: CostModel,
        box: Box,
        widest: Array,
        segmentation: Segmentation,
        around: Array | None = None,
        error: float | None = None,
    ) -> Pieces:
        """Cut the box off at each curve's `widest` where it reaches further."""
        cap = np.broadcast_to(widest[:, None], box.upper.shape)
        if around is not None:
            cap = np.maximum(cap, 4 * around.max(axis=(0, 2))[:, None])
        finite = box.capped(cap).propagated(model)
        made_up = np.where(box.upper > cap, finite.upper, np.inf)
        return cls(finite, segmentation.grids(model, finite, around, error), made_up)

    @property
    def cover_all_plans(self) -> bool:
        """Whether a bound for these pieces is a bound for the problem."""
        return bool(np.isinf(self.made_up).all())

    def limiting(self, state: Array) -> Positions:
        """The curves on which a state reaches a bound that was made up."""
        return np.flatnonzero((state >= self.made_up * (1 - 1e-6)).any(axis=(0, 2)))
