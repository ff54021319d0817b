"""Exact simplifications of a program, each with the way back for its solution."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.program import SEMI_CONTINUOUS, Positions, Program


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
