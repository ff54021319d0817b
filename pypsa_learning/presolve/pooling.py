"""Exact pooling of vintages that operate alike.

Where all of a block's limits are multiples of its capacity, and two blocks agree in every
coefficient and cost, one block bounded by the summed capacity does the same work: its operation is
shared out in proportion to capacity, and its duals are those of each member.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.program import Positions, Program
from pypsa_learning.presolve.blocks import Blocks, counterparts, mix
from pypsa_learning.presolve.reduction import Layout, Point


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
