"""Exact simplifications of a program, each with the way back for its solution.

The `Layout` says what the columns stand for. Each step returns a `Reduced` program with its
`Inverse`, and `presolve.pipeline` chains them.

The steps compare assets by their *blocks*. A block is one asset's operating columns in one period,
with the *private* rows that hold nothing but those columns and the asset's capacity. Its
fingerprint is a 64-bit hash of its coefficients.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from pypsa_learning.curves.curve import Array, Flags
from pypsa_learning.formulation.program import CONTINUOUS, SEMI_CONTINUOUS, Positions, Program


@dataclass(frozen=True)
class Layout:
    """What each column of a program stands for, as far as that is known; else -1."""

    period: Positions
    capacity: Positions
    """The column of the capacity that an operating column belongs to."""
    slot: Positions
    """For operating columns: the same for the same variable, snapshot and scenario."""

    @property
    def operating(self) -> NDArray[np.bool_]:
        return self.slot >= 0

    def subset(self, columns: Positions) -> Self:
        """Of these columns alone."""
        place = np.full(len(self.period) + 1, -1)
        place[columns] = np.arange(len(columns))
        parts = {part.name: getattr(self, part.name)[columns] for part in fields(self)}
        return replace(self, **parts | {"capacity": place[parts["capacity"]]})

    def with_unknown(self, count: int) -> Self:
        """With further columns at the end."""
        parts = {part.name: getattr(self, part.name) for part in fields(self)}
        return replace(self, **{k: np.append(v, np.full(count, -1)) for k, v in parts.items()})


@dataclass(frozen=True)
class LayoutWithFixed(Layout):
    """It also knows the operating columns of assets whose capacity is no column."""

    fixed_asset: Positions
    """A number for each such asset."""
    fixed_capacity: Array


class Point(NamedTuple):
    """A solution: values and reduced costs by column, and duals by row."""

    primal: Array
    reduced: Array
    duals: Array


class Inverse(NamedTuple):
    """Takes a solution of a reduced program back, whole or its values alone."""

    of_point: Callable[[Point], Point] = lambda point: point
    of_primal: Callable[[Array], Array] = lambda primal: primal


class Reduced(NamedTuple):
    program: Program
    inverse: Inverse = Inverse()


def rows_to_bounds(program: Program) -> Reduced:
    """Turn rows on one variable into its bounds, and drop rows that limit nothing.

    PyPSA writes all bounds as rows, and a warm-started simplex runs without presolve.
    """
    matrix, lengths = program.matrix, np.diff(program.matrix.indptr)
    single, columns, factors, least, most = _singletons(program)
    lower, upper = program.lower.copy(), program.upper.copy()
    np.maximum.at(lower, columns, least)
    np.minimum.at(upper, columns, most)
    keep = (program.row_lower > -np.inf) | (program.row_upper < np.inf)
    keep &= (lengths > 0) | (program.row_lower > 0) | (program.row_upper < 0)
    keep[single] = False
    if keep.all():
        return Reduced(program)
    kept, rows = np.flatnonzero(keep), program.rows
    sides = (
        (np.maximum, np.isfinite(least) & (least == lower[columns])),
        (np.minimum, np.isfinite(most) & (most == upper[columns])),
    )

    def restore(point: Point) -> Point:
        duals = np.zeros(rows)
        duals[kept] = point.duals
        for clip, tight in sides:
            # Of several rows that give the same bound, the first takes its price.
            at = np.flatnonzero(tight)[np.unique(columns[tight], return_index=True)[1]]
            duals[single[at]] += clip(point.reduced[columns[at]], 0) / factors[at]
        return point._replace(duals=duals)

    smaller = replace(
        program,
        matrix=matrix[kept],
        row_lower=program.row_lower[kept],
        row_upper=program.row_upper[kept],
        lower=lower,
        upper=upper,
    )
    return Reduced(smaller, Inverse(restore))


def upper_bounds(program: Program) -> Array:
    """Of each column, with those that are written as rows."""
    _, columns, _, _, most = _singletons(program)
    upper = program.upper.copy()
    np.minimum.at(upper, columns, most)
    return upper


def _singletons(program: Program) -> tuple[Positions, Positions, Array, Array, Array]:
    """The rows with one entry, its column and factor, and the least and most that it allows."""
    matrix = program.matrix
    single = np.flatnonzero(np.diff(matrix.indptr) == 1)
    single = single[program.kind[matrix.indices[matrix.indptr[single]]] != SEMI_CONTINUOUS]
    columns, factors = matrix.indices[matrix.indptr[single]], matrix.data[matrix.indptr[single]]
    ends = program.row_lower[single] / factors, program.row_upper[single] / factors
    least, most = np.where(factors > 0, ends, ends[::-1])
    return single, columns, factors, least, most


def without_free_capacities(program: Program, layout: Layout) -> Reduced:
    """Take out the rows of capacities that cost nothing and have no limit.

    Sector-coupled networks are full of them. They never bind, and they leave the set of optimal
    solutions without an end, which slows an interior-point solver and inflates its answer. The
    program's bounds must no longer be rows. The postsolve sizes each capacity for its dispatch.
    """
    rows, columns, values = program.row_of_entries(), program.matrix.indices, program.matrix.data
    limit = np.where(values > 0, program.row_upper[rows], program.row_lower[rows])
    free = np.zeros(program.columns, dtype=bool)
    free[layout.capacity[layout.capacity >= 0]] = True
    free &= (program.cost == 0) & np.isinf(program.upper) & np.isfinite(program.lower)
    free &= program.kind == CONTINUOUS
    free[columns[np.isfinite(limit)]] = False
    if program.hessian is not None:
        free[program.hessian.indices] = False
    if not free.any():
        return Reduced(program)
    at = np.flatnonzero(free[columns])
    loose, column, value = program.matrix[rows[at]], columns[at], values[at]
    side = np.where(value > 0, program.row_lower[rows[at]], program.row_upper[rows[at]])

    def size(primal: Array) -> Array:
        sized = primal.copy()
        np.maximum.at(sized, column, primal[column] + (side - loose @ primal) / value)
        return sized

    row_lower, row_upper = program.row_lower.copy(), program.row_upper.copy()
    row_lower[rows[at]], row_upper[rows[at]] = -np.inf, np.inf
    upper = np.where(free, program.lower, program.upper)
    freed = replace(program, row_lower=row_lower, row_upper=row_upper, upper=upper)
    return Reduced(freed, Inverse(lambda point: point._replace(primal=size(point.primal)), size))


@dataclass(frozen=True)
class Overruns:
    """Columns that only pay for the overrun of a row, such as what is built beyond a growth rate.

    A solver that stops short of the optimum leaves slack in them, which no plan would really pay.
    """

    columns: Positions
    program: Program
    """With the one row of each column."""
    entries: Array

    @classmethod
    def of(cls, program: Program, candidates: Flags) -> Overruns:
        matrix = program.matrix
        alone = candidates & (np.bincount(matrix.indices, minlength=program.columns) == 1)
        alone &= (program.cost > 0) & (program.kind == CONTINUOUS)
        for _, members in program.ordered_sets:
            alone[members] = False
        if program.hessian is not None:
            alone[program.hessian.indices] = False
        at = np.flatnonzero(alone[matrix.indices] & (matrix.data != 0))
        rows = np.searchsorted(matrix.indptr, at, side="right") - 1
        eased = np.where(matrix.data[at] > 0, program.row_upper[rows], -program.row_lower[rows])
        # Two columns of one row would each give up the same slack.
        is_only = np.bincount(rows, minlength=program.rows)[rows] == 1
        at, rows = (part[is_only & np.isinf(eased)] for part in (at, rows))
        own = program.subset(rows, np.arange(program.columns))
        return cls(matrix.indices[at], own, matrix.data[at])

    def tightened(self, primal: Array) -> Array:
        """With each of the columns as low as its row allows."""
        if not len(self.columns):
            return primal
        program, at, tight = self.program, self.columns, primal.copy()
        side = np.where(self.entries > 0, program.row_lower, program.row_upper)
        needed = primal[at] + (side - program.matrix @ primal) / self.entries
        tight[at] = np.clip(needed, program.lower[at], program.upper[at])
        return tight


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
