"""The learning cost as a mixed-integer block that is never above the exact cost.

The block's first columns are the state, flattened, and then the learning cost.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from pypsa_learning.curves.cost_model import DRIVER, SPEND, CostModel
from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.box import Box
from pypsa_learning.formulation.program import INTEGER, Positions, Program, Term, Writer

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
        return (values[self.used, None] * self.coefficients).ravel(), self.columns.ravel()

    def weights(self, times: Array) -> Term:
        return times[:, None] * self.coefficients, self.columns

    @property
    def least(self) -> Array:
        """The least z at which each breakpoint has weight."""
        return np.append(self.points[0], self.points[:-1])

    @property
    def most(self) -> Array:
        return np.append(self.points[1:], self.points[-1])


def piecewise_block(model: CostModel, box: Box, grids: list[Array], sos2: bool) -> Program:
    """The block for a finite box and, for each curve, an array of breakpoints by periods."""
    state = np.arange(box.lower.size).reshape(box.lower.shape)
    writer = Writer(shared=state.size + 1)
    cost: list[Term] = []
    for k, grid in enumerate(grids):
        curve, own = model.only(k), Box(box.lower[:, k], box.upper[:, k])
        z, unit = state[DRIVER, k], 1.0
        if curve.from_output.all():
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
