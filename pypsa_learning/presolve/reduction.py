"""Exact simplifications of a program, each with the way back for its solution.

The `Layout` says what the columns stand for. Each step returns a `Reduced` program with its
`Inverse`, and `presolve.pipeline` chains them.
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
