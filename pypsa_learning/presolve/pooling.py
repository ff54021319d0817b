"""Exact pooling of vintages that operate alike.

Where all of a block's limits are multiples of its capacity, and two blocks agree in every
coefficient and cost, one block bounded by the summed capacity does the same work: its operation is
shared out in proportion to capacity, and its duals are those of each member.

`pool_vintages` does that. Two steps before it make more blocks agree:

- `fixed_as_columns` writes fixed assets as extendable ones are written. PyPSA states their limits
  as constants, which become multiples of a column that is fixed at the capacity. That is exact.
- `level_costs` gives blocks that differ a little in their costs, as after a workflow has added
  noise, the least of those costs. No plan costs more than before, so every bound stays true.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pypsa_learning.curves.curve import Array, Flags
from pypsa_learning.formulation.program import CONTINUOUS, Positions, Program, compact
from pypsa_learning.presolve.reduction import (
    Blocks,
    Inverse,
    Layout,
    LayoutWithFixed,
    Point,
    Reduced,
    counterparts,
    mix,
    rows_within,
)


@dataclass(frozen=True)
class Levelling:
    """Costs that are nowhere above the real ones on the feasible set."""

    cost: Array
    duals: sparse.csr_array
    """One row: the multiples of private rows that were taken off the objective."""
    excess: sparse.csr_array
    """One row: what was taken off the columns after that."""

    def restore(self, point: Point) -> Point:
        """Duals and reduced costs that add up to the real costs."""
        reduced, duals = self.excess.toarray()[0], self.duals.toarray()[0]
        return Point(point.primal, point.reduced + reduced, point.duals + duals)


def level_costs(program: Program, blocks: Blocks, tolerance: float) -> Levelling | None:
    """`tolerance` is the most that running a unit throughout a period may become cheaper."""
    leader = _near_leaders(program, blocks, tolerance)
    if (blocks.costs(program.cost) == blocks.costs(program.cost)[leader]).all():
        return None
    for _ in range(2):
        levelling = _level(program, blocks, leader)
        apart = np.isin(leader, leader[_unfit(program, blocks, leader, levelling, tolerance)])
        if not apart.any():
            return None if np.array_equal(levelling.cost, program.cost) else levelling
        leader = np.where(apart, np.arange(len(leader)), leader)
    return None


def _near_leaders(program: Program, blocks: Blocks, tolerance: float) -> Positions:
    """For each block, the cheapest of a run of like blocks whose summed costs lie close."""
    owned, structure = blocks.of_column >= 0, blocks.structure
    total = np.bincount(blocks.of_column[owned], program.cost[owned], len(structure))
    order = np.lexsort((total, structure))
    starts = np.ones(len(order), dtype=bool)
    starts[1:] = (np.diff(structure[order]) != 0) | (np.diff(total[order]) > tolerance)
    leader = np.empty_like(order)
    leader[order] = order[starts][starts.cumsum() - 1]
    return leader


def _level(program: Program, blocks: Blocks, leader: Positions) -> Levelling:
    twin = counterparts(blocks.of_column, blocks.slot, leader)
    two_way = (program.lower < 0) & (program.upper > 0)
    duals = _duals_to_remove(program, blocks, (program.cost - _least(program.cost, twin)) * two_way)
    shifted = program.cost - duals @ program.matrix
    # A column that is never positive costs the least at the highest price.
    cost = np.where(program.upper > 0, _least(shifted, twin), -_least(-shifted, twin))
    return Levelling(cost, *(sparse.csr_array(row[None]) for row in (duals, shifted - cost)))


def _least(values: Array, twin: Positions) -> Array:
    least = values.copy()
    np.minimum.at(least, twin, values)
    return least[twin]


def _duals_to_remove(program: Program, blocks: Blocks, excess: Array) -> Array:
    """Move the excess cost of columns of either sign onto the rest of one of their private rows.

    A store's dispatch passes it to the levels, where it cancels, and a two-way link's to its
    capacity.
    """
    rows, columns, values = program.row_of_entries(), program.matrix.indices, program.matrix.data
    at = np.flatnonzero((excess[columns] > 0) & (blocks.of_row[rows] >= 0))
    at = at[np.where(values[at] > 0, program.row_lower[rows[at]], program.row_upper[rows[at]]) == 0]
    is_inequality, length = program.row_lower != program.row_upper, np.diff(program.matrix.indptr)
    at = at[np.argsort((is_inequality * length)[rows[at]], kind="stable")]
    at = at[np.unique(columns[at], return_index=True)[1]]
    return np.bincount(rows[at], excess[columns[at]] / values[at], program.rows).astype(float)


def _unfit(
    program: Program, blocks: Blocks, leader: Positions, levelling: Levelling, tolerance: float
) -> Positions:
    """The blocks for which levelling is no relaxation, or too loose a one."""
    excess, owned = np.abs(levelling.excess.toarray()[0]), blocks.of_column >= 0
    two_way = (program.lower < 0) & (program.upper > 0)
    unsafe = blocks.of_column[two_way & (excess > 1e-12 * np.abs(program.cost))]
    loose = np.bincount(blocks.of_column[owned], excess[owned], len(leader)) > tolerance
    before, after = program.cost[blocks.capacity], levelling.cost[blocks.capacity]
    can_grow = program.lower[blocks.capacity] < program.upper[blocks.capacity]
    pays_to_build = (after < before) & (after < 0) & (can_grow | (before != 0))
    return np.append(unsafe, np.flatnonzero(loose | pays_to_build))


# Multiplying by a capacity and dividing by it again changes a number by less than this share.
_ROUNDING = 1e-15


def fixed_as_columns(
    program: Program, layout: Layout, tolerance: float
) -> tuple[Reduced, Layout] | None:
    """For the fixed assets that operate like another asset, at costs within `tolerance` of its.

    The program's bounds are no longer rows. The new columns and rows come after all others.
    """
    if not isinstance(layout, LayoutWithFixed):
        return None
    chosen = np.isfinite(layout.fixed_capacity) & (layout.fixed_capacity > 0)
    chosen &= program.kind == CONTINUOUS
    if not chosen.any():
        return None
    pooled = chosen & _has_company(program, layout, chosen, tolerance)
    return _as_columns(program, layout, pooled) if pooled.any() else None


def _has_company(
    program: Program, layout: LayoutWithFixed, chosen: Flags, tolerance: float
) -> Flags:
    """By column: whether its block would be pooled, if all chosen assets got their columns."""
    trial, trial_layout = _as_columns(program, layout, chosen)
    blocks = Blocks.of(trial.program, trial_layout)
    leader = _near_leaders(trial.program, blocks, tolerance)
    return (np.bincount(leader)[leader] > 1)[blocks.of_column[: program.columns]]


def _as_columns(program: Program, layout: LayoutWithFixed, chosen: Flags) -> tuple[Reduced, Layout]:
    assets, first, found = np.unique(
        layout.fixed_asset[chosen], return_index=True, return_inverse=True
    )
    sizes, owner = layout.fixed_capacity[chosen][first], np.full(program.columns, -1)
    owner[chosen] = found
    rows, bounded, row_owner = _with_bounds_as_rows(program, owner, layout.period)
    side = np.where(np.isfinite(rows.row_upper), rows.row_upper, rows.row_lower)
    one_sided = np.isinf(rows.row_lower) | np.isinf(rows.row_upper)
    one_sided |= rows.row_lower == rows.row_upper
    moved = np.flatnonzero((row_owner >= 0) & one_sided & np.isfinite(side) & (side != 0))
    known = program.matrix.data[np.isin(program.matrix.indices, layout.capacity)]
    factors = _unrounded(-side[moved] / sizes[row_owner[moved]], known)
    entries = factors, (moved, row_owner[moved])
    on_capacities = compact(sparse.csr_array(entries, shape=(rows.rows, len(assets))))
    shift = np.zeros(rows.rows)
    shift[moved] = side[moved]
    grown = replace(
        rows.with_columns(sizes, sizes),
        matrix=sparse.hstack([rows.matrix, on_capacities], format="csr"),
        row_lower=rows.row_lower - shift,
        row_upper=rows.row_upper - shift,
    )
    capacity = np.where(chosen, program.columns + owner, layout.capacity)
    grown_layout = Layout(layout.period, capacity, layout.slot).with_unknown(len(assets))
    return Reduced(grown, _inverse(program.columns, program.rows, bounded)), grown_layout


def _inverse(columns: int, rows: int, bounded: Positions) -> Inverse:
    def restore(point: Point) -> Point:
        reduced = point.reduced[:columns] + np.bincount(bounded, point.duals[rows:], columns)
        return Point(point.primal[:columns], reduced, point.duals[:rows])

    return Inverse(restore, lambda primal: primal[:columns])


def _with_bounds_as_rows(
    program: Program, owner: Positions, period: Positions
) -> tuple[Program, Positions, Positions]:
    """The owned columns keep only bounds of 0. Also each new row's column, and each row's owner."""
    periods = period.max() + 1
    block = np.where(owner >= 0, owner * periods + period, -1)
    row_owner = rows_within(program, block, np.full(block.max() + 1, -1)) // periods
    below, above = (
        (owner >= 0) & np.isfinite(bound) & (bound != 0) for bound in (program.lower, program.upper)
    )
    bounded = np.append(np.flatnonzero(below), np.flatnonzero(above))
    entries = np.ones(len(bounded)), bounded, np.arange(len(bounded) + 1)
    grown = program.with_rows(
        sparse.csr_array(entries, shape=(len(bounded), program.columns)),
        np.append(program.lower[below], np.full(above.sum(), -np.inf)),
        np.append(np.full(below.sum(), np.inf), program.upper[above]),
    )
    lower, upper = np.where(below, -np.inf, program.lower), np.where(above, np.inf, program.upper)
    return replace(grown, lower=lower, upper=upper), bounded, np.append(row_owner, owner[bounded])


def _unrounded(factors: Array, known: Array) -> Array:
    """Make factors equal that differ by rounding alone, and equal to a known one if it is near."""
    values = np.unique(np.append(factors, known))
    starts = np.diff(values, prepend=-np.inf) > _ROUNDING * np.abs(values)
    group, standard = starts.cumsum() - 1, values[starts]
    standard[group[np.searchsorted(values, known)]] = known
    return standard[group[np.searchsorted(values, factors)]]


@dataclass(frozen=True)
class Pooling:
    """How each column and row of a program is found in the pooled one."""

    columns: Positions
    rows: Positions
    pooled: Positions
    """The original columns that get only a share of theirs."""
    block: Positions
    """The block of each of those."""
    capacity: Positions
    """By block: its capacity column, in the pooled program."""
    pool: Positions
    shared: Positions
    """The pools of several blocks. Their summed capacities are the program's last columns."""

    def share_out(self, primal: Array) -> Array:
        capacity = np.maximum(primal[self.capacity], 0)
        total = np.bincount(self.pool, capacity)[self.pool]
        equal = 1 / np.bincount(self.pool)[self.pool]
        share = np.divide(capacity, total, out=equal, where=total > 0)
        primal = primal[self.columns]
        primal[self.pooled] *= share[self.block]
        return primal

    def restore(self, point: Point) -> Point:
        # What holds a sum at 0 holds each of its capacities there.
        on_sums = np.zeros(len(self.pool))
        on_sums[self.shared] = point.reduced[len(point.reduced) - len(self.shared) :]
        reduced = point.reduced + np.bincount(self.capacity, on_sums[self.pool], len(point.reduced))
        return Point(self.share_out(point.primal), reduced[self.columns], point.duals[self.rows])


def pool_vintages(
    program: Program, layout: Layout, blocks: Blocks
) -> tuple[Program, Layout, Pooling]:
    """Pool all blocks that agree."""
    owned, row_block = np.flatnonzero(blocks.of_column >= 0), blocks.of_row
    found, capacity, period = blocks.of_column[owned], blocks.capacity, blocks.period
    prints = mix(blocks.structure, blocks.costs(program.cost))
    _, leaders, pool = np.unique(prints, return_index=True, return_inverse=True)
    columns = counterparts(blocks.of_column, layout.slot, leaders[pool])
    rows = counterparts(row_block, blocks.row_prints, leaders[pool])
    kept_columns, kept_rows = (np.flatnonzero(to == np.arange(len(to))) for to in (columns, rows))
    columns, rows = np.searchsorted(kept_columns, columns), np.searchsorted(kept_rows, rows)
    smaller = program.subset(kept_rows, kept_columns)
    smaller, shared = _sum_capacities(smaller, row_block[kept_rows], columns[capacity], pool)
    unknown = np.full(len(shared), -1)
    bounded_by = columns[capacity]
    in_shared = np.isin(pool, shared)
    bounded_by[in_shared] = len(kept_columns) + np.searchsorted(shared, pool[in_shared])
    new_layout = Layout(
        np.append(layout.period[kept_columns], period[leaders[shared]]),
        np.append(np.append(bounded_by, -1)[blocks.of_column[kept_columns]], unknown),
        np.append(layout.slot[kept_columns], unknown),
    )
    pooling = Pooling(columns, rows, owned, found, columns[capacity], pool, shared)
    return smaller, new_layout, pooling


def _sum_capacities(
    program: Program, row_block: Positions, capacity: Positions, pool: Positions
) -> tuple[Program, Positions]:
    """Bound each pool of several blocks by a new column, the sum of their capacities."""
    shared = np.flatnonzero(np.bincount(pool) > 1)
    members = np.flatnonzero(np.isin(pool, shared))
    place = np.searchsorted(shared, pool[members])
    totals = program.columns + np.arange(len(shared))
    total_of = np.full(len(pool) + 1, -1)
    total_of[members] = totals[place]
    grown = program.with_columns(np.zeros(len(shared)), np.full(len(shared), np.inf))
    matrix, block = grown.matrix.copy(), row_block[grown.row_of_entries()]
    moved = (total_of[block] >= 0) & (matrix.indices == np.append(capacity, -1)[block])
    matrix.indices[moved] = total_of[block[moved]]
    matrix.has_sorted_indices = False
    signs = np.append(np.ones(len(shared)), -np.ones(len(members)))
    at = np.append(np.arange(len(shared)), place), np.append(totals, capacity[members])
    sums = sparse.csr_array((signs, at), shape=(len(shared), grown.columns))
    zero = np.zeros(len(shared))
    return replace(grown, matrix=matrix).with_rows(sums, zero, zero), shared
