"""An asset's operation in one period as a block of the matrix, and fingerprints to compare them.

A *block* is one asset's operating columns in one period, with the *private* rows that hold nothing
but those columns and the asset's capacity. Fingerprints are 64-bit hashes of coefficients.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pypsa_learning.formulation.program import CONTINUOUS, Positions, Program
from pypsa_learning.presolve.reduction import Layout

Fingerprints = NDArray[np.uint64]


class Likeness(NamedTuple):
    """By block: what is needed to tell a user why it was not pooled with another."""

    capacity: Positions
    period: Positions
    columns: Positions
    traits: dict[str, Fingerprints]


@dataclass(frozen=True)
class Blocks:
    """The blocks of a program whose bounds are no longer rows."""

    of_column: Positions
    of_row: Positions
    """The block of each private row, else -1."""
    slot: Positions
    row_prints: Fingerprints
    """The same for the private rows that play one part in blocks that are alike."""
    capacity: Positions
    """By block: the column of its capacity."""
    period: Positions
    traits: dict[str, Fingerprints]
    """By block: all that must agree for pooling, but for costs, under the name a user knows."""

    @classmethod
    def of(cls, program: Program, layout: Layout) -> Blocks:
        owned = np.flatnonzero(layout.capacity >= 0)
        keys = layout.capacity[owned] * (layout.period.max(initial=0) + 1) + layout.period[owned]
        _, first, found = np.unique(keys, return_index=True, return_inverse=True)
        of_column = np.full(program.columns, -1)
        of_column[owned] = found
        capacity, period = layout.capacity[owned[first]], layout.period[owned[first]]
        of_row = private_rows(program, of_column, capacity)
        row_prints = _row_prints(program, layout.slot, of_row)
        traits = _traits(program, layout.slot, of_column, of_row, row_prints, capacity)
        return cls(of_column, of_row, layout.slot, row_prints, capacity, period, traits)

    @property
    def structure(self) -> Fingerprints:
        """The same for blocks that differ in their costs at most."""
        return mix(*self.traits.values())

    def costs(self, cost: NDArray) -> Fingerprints:
        return _sum_by(self.of_column, mix(self.slot, cost), len(self.capacity))

    def likeness(self, cost: NDArray, own_columns: int) -> Likeness:
        """Of the blocks whose capacity is among the model's own columns, which come first."""
        columns = np.bincount(self.of_column[self.of_column >= 0], minlength=len(self.capacity))
        traits = self.traits | {"their marginal costs": self.costs(cost)}
        own = self.capacity < own_columns
        traits = {name: prints[own] for name, prints in traits.items()}
        return Likeness(self.capacity[own], self.period[own], columns[own], traits)


def counterparts(block: Positions, key: NDArray, leader: Positions) -> Positions:
    """For each column or row, the one that plays the same part in its block's leader."""
    owned = np.flatnonzero(block >= 0)
    ordered = owned[np.lexsort((key[owned], block[owned]))]
    starts = np.searchsorted(block[ordered], np.arange(len(leader)))
    counterpart = np.arange(len(block))
    counterpart[ordered] = ordered[
        np.arange(len(ordered)) + (starts[leader] - starts)[block[ordered]]
    ]
    return counterpart


def mix(*arrays: NDArray) -> Fingerprints:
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


def private_rows(program: Program, block: Positions, capacity: Positions) -> Positions:
    """The block of each row that scales with one block alone, else -1."""
    scales = _is_cone(program.row_lower, program.row_upper)
    return np.where(scales, rows_within(program, block, capacity), -1)


def rows_within(program: Program, block: Positions, capacity: Positions) -> Positions:
    """The block of each row that holds nothing but that block and its capacity, else -1."""
    rows, columns = program.row_of_entries(), program.matrix.indices
    candidate = np.full(program.rows, -1)
    np.maximum.at(candidate, rows, block[columns])
    foreign = (block[columns] != candidate[rows]) & (
        columns != np.append(capacity, -1)[candidate[rows]]
    )
    return np.where(np.bincount(rows, foreign, program.rows) == 0, candidate, -1)


def _row_prints(program: Program, slot: Positions, of_row: Positions) -> Fingerprints:
    rows, matrix = program.row_of_entries(), program.matrix
    private = of_row[rows] >= 0
    entries = mix(slot[matrix.indices[private]], matrix.data[private])
    return mix(program.row_lower, program.row_upper, _sum_by(rows[private], entries, program.rows))


def _traits(
    program: Program,
    slot: Positions,
    of_column: Positions,
    of_row: Positions,
    row_prints: Fingerprints,
    capacity: Positions,
) -> dict[str, Fingerprints]:
    count, rows, columns = len(capacity), program.row_of_entries(), program.matrix.indices
    shared = (of_row[rows] < 0) & (of_column[columns] >= 0)
    block, places = of_column[columns[shared]], mix(rows[shared], slot[columns[shared]])
    bounds = _sum_by(of_column, mix(slot, program.lower, program.upper), count)
    rigid = ~_scales_with_capacity(program, of_column, capacity)
    return {
        "integers, quadratic costs or set points": mix(rigid * (np.arange(count) + 1)),
        "a constraint on single vintages, or storage levels carried between periods": _sum_by(
            block, places, count
        ),
        "their efficiencies": _sum_by(block, mix(places, program.matrix.data[shared]), count),
        "their availability or storage parameters": bounds + _sum_by(of_row, row_prints, count),
    }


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


def _sum_by(groups: NDArray, prints: Fingerprints, count: int) -> Fingerprints:
    """Sum modulo 2^64, leaving out group -1."""
    total = np.zeros(count + 1, dtype=np.uint64)
    np.add.at(total, groups, prints)
    return total[:-1]
