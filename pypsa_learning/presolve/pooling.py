"""Exact pooling of vintages that operate alike.

A *block* is one asset's operating columns in one period, with the rows that hold nothing but
those columns and the asset's capacity. Where all of a block's limits are multiples of that
capacity, and two blocks agree in every coefficient and cost, one block bounded by the summed
capacity does the same work: its operation is shared out in proportion to capacity, and its duals
are those of each member. Blocks are compared by 64-bit fingerprints of their coefficients.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pypsa_learning.formulation.program import CONTINUOUS, Positions, Program
from pypsa_learning.presolve.reduction import Layout, Point

Fingerprints = NDArray[np.uint64]


@dataclass(frozen=True)
class Pooling:
    """A pooled program, and how each column and row of the original is found in it."""

    program: Program
    layout: Layout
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

    @classmethod
    def none(cls, program: Program, layout: Layout) -> Pooling:
        nothing = np.empty(0, dtype=np.intp)
        columns, rows = np.arange(program.columns), np.arange(program.rows)
        return cls(program, layout, columns, rows, *[nothing] * 5)

    def restore(self, point: Point) -> Point:
        capacity = np.maximum(point.primal[self.capacity], 0)
        total = np.bincount(self.pool, capacity)[self.pool]
        equal = 1 / np.bincount(self.pool)[self.pool]
        share = np.divide(capacity, total, out=equal, where=total > 0)
        primal = point.primal[self.columns]
        primal[self.pooled] *= share[self.block]
        # What holds a sum at 0 holds each of its capacities there.
        on_sums = np.zeros(len(self.pool))
        on_sums[self.shared] = point.reduced[self.program.columns - len(self.shared) :]
        reduced = point.reduced + np.bincount(self.capacity, on_sums[self.pool], len(point.reduced))
        return Point(primal, reduced[self.columns], point.duals[self.rows])


def pool_vintages(program: Program, layout: Layout) -> Pooling:
    """Pool all that can be, in a program whose bounds are no longer rows."""
    owned = np.flatnonzero(layout.capacity >= 0)
    keys = layout.capacity[owned] * (layout.period.max(initial=0) + 1) + layout.period[owned]
    _, first, found = np.unique(keys, return_index=True, return_inverse=True)
    block = np.full(program.columns, -1)
    block[owned] = found
    capacity, period = layout.capacity[owned[first]], layout.period[owned[first]]
    row_block = _private_rows(program, block, capacity)
    column_prints, row_prints = _fingerprints(program, layout, block, row_block)
    prints = _sum_by(block, column_prints, len(capacity)) + _sum_by(
        row_block, row_prints, len(capacity)
    )
    unfit = np.flatnonzero(~_scales_with_capacity(program, block, capacity))
    prints[unfit] = _mix(unfit)
    _, leaders, pool = np.unique(prints, return_index=True, return_inverse=True)
    columns = _counterparts(block, layout.slot, leaders[pool])
    rows = _counterparts(row_block, row_prints, leaders[pool])
    kept_columns, kept_rows = (np.flatnonzero(to == np.arange(len(to))) for to in (columns, rows))
    columns, rows = np.searchsorted(kept_columns, columns), np.searchsorted(kept_rows, rows)
    smaller = program.subset(kept_rows, kept_columns)
    smaller, shared = _sum_capacities(smaller, row_block[kept_rows], columns[capacity], pool)
    unknown = np.full(len(shared), -1)
    new_layout = Layout(
        np.append(layout.period[kept_columns], period[leaders[shared]]),
        np.full(smaller.columns, -1),
        np.append(layout.slot[kept_columns], unknown),
    )
    return Pooling(
        smaller, new_layout, columns, rows, owned, found, columns[capacity], pool, shared
    )


def _private_rows(program: Program, block: Positions, capacity: Positions) -> Positions:
    """The block of each row that scales with one block alone, else -1."""
    rows, columns = program.row_of_entries(), program.matrix.indices
    candidate = np.full(program.rows, -1)
    np.maximum.at(candidate, rows, block[columns])
    foreign = (block[columns] != candidate[rows]) & (
        columns != np.append(capacity, -1)[candidate[rows]]
    )
    private = np.bincount(rows, foreign, program.rows) == 0
    return np.where(private & _is_cone(program.row_lower, program.row_upper), candidate, -1)


def _scales_with_capacity(
    program: Program, block: Positions, capacity: Positions
) -> NDArray[np.bool_]:
    rigid = (program.kind != CONTINUOUS) | ~_is_cone(program.lower, program.upper)
    if program.hessian is not None:
        rigid |= np.diff(program.hessian.indptr) > 0
    for _, members in program.ordered_sets:
        rigid[members] = True
    rigid_columns = np.bincount(block[rigid & (block >= 0)], minlength=len(capacity))
    return (rigid_columns == 0) & (program.lower[capacity] >= 0)


def _is_cone(lower: NDArray, upper: NDArray) -> NDArray[np.bool_]:
    return ((lower == 0) | np.isinf(lower)) & ((upper == 0) | np.isinf(upper))


def _fingerprints(
    program: Program, layout: Layout, block: Positions, row_block: Positions
) -> tuple[Fingerprints, Fingerprints]:
    """A column is known by what it does in shared rows, a private row by its slots."""
    rows, columns, values = program.row_of_entries(), program.matrix.indices, program.matrix.data
    private = row_block[rows] >= 0
    shared = ~private & (block[columns] >= 0)
    in_shared = _sum_by(columns[shared], _mix(rows[shared], values[shared]), program.columns)
    entries = _mix(layout.slot[columns[private]], values[private])
    in_private = _sum_by(rows[private], entries, program.rows)
    return (
        _mix(layout.slot, program.cost, program.lower, program.upper, in_shared),
        _mix(program.row_lower, program.row_upper, in_private),
    )


def _counterparts(block: Positions, key: NDArray, leader: Positions) -> Positions:
    """For each column or row, the one that plays the same part in the pool's first block."""
    owned = np.flatnonzero(block >= 0)
    ordered = owned[np.lexsort((key[owned], block[owned]))]
    starts = np.searchsorted(block[ordered], np.arange(len(leader)))
    counterpart = np.arange(len(block))
    counterpart[ordered] = ordered[
        np.arange(len(ordered)) + (starts[leader] - starts)[block[ordered]]
    ]
    return counterpart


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


def _mix(*arrays: NDArray) -> Fingerprints:
    """Hash arrays element by element, with the finaliser of SplitMix64."""
    state: NDArray = np.full(len(arrays[0]), 0x9E3779B97F4A7C15, dtype=np.uint64)
    for array in arrays:
        # Adding 0.0 makes -0.0 and 0.0 the same bits.
        state += (
            (array + 0.0).view(np.uint64) if array.dtype.kind == "f" else array.astype(np.uint64)
        )
        state = (state ^ (state >> 30)) * 0xBF58476D1CE4E5B9
        state = (state ^ (state >> 27)) * 0x94D049BB133111EB
        state ^= state >> 31
    return state


def _sum_by(groups: NDArray, prints: Fingerprints, count: int) -> Fingerprints:
    """Sum modulo 2^64, leaving out group -1."""
    total = np.zeros(count + 1, dtype=np.uint64)
    np.add.at(total, groups, prints)
    return total[:-1]
