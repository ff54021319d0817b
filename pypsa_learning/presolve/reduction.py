"""Exact simplifications of a program, each with the way back for its solution."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pypsa_learning.curves.curve import Array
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


class Point(NamedTuple):
    """A solution: values and reduced costs by column, and duals by row."""

    primal: Array
    reduced: Array
    duals: Array


Restore = Callable[[Point], Point]


def rows_to_bounds(program: Program) -> tuple[Program, Restore]:
    """Turn rows on one variable into its bounds, and drop rows that limit nothing.

    PyPSA writes all bounds as rows, and a warm-started simplex runs without presolve.
    """
    matrix, lengths = program.matrix, np.diff(program.matrix.indptr)
    single = np.flatnonzero(lengths == 1)
    single = single[program.kind[matrix.indices[matrix.indptr[single]]] != SEMI_CONTINUOUS]
    columns, factors = matrix.indices[matrix.indptr[single]], matrix.data[matrix.indptr[single]]
    ends = program.row_lower[single] / factors, program.row_upper[single] / factors
    least, most = np.where(factors > 0, ends, ends[::-1])
    lower, upper = program.lower.copy(), program.upper.copy()
    np.maximum.at(lower, columns, least)
    np.minimum.at(upper, columns, most)
    keep = (program.row_lower > -np.inf) | (program.row_upper < np.inf)
    keep &= (lengths > 0) | (program.row_lower > 0) | (program.row_upper < 0)
    keep[single] = False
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
    return smaller, restore


@dataclass(frozen=True)
class Scaling:
    """Units, all powers of two, in which a program's numbers are near 1."""

    columns: Array
    rows: Array
    objective: float

    @classmethod
    def of(cls, program: Program, typical_cost: float) -> Scaling:
        """`typical_cost` is the objective coefficient of a unit of capacity."""
        magnitude = abs(program.matrix)
        continuous = program.kind == CONTINUOUS
        columns = np.where(continuous, _typical_quantity(program, magnitude), 1.0)
        rows = _power_of_two(_largest(magnitude * columns, axis=1))
        # Columns in other units, such as money or yearly energy, stand out by small entries.
        smallness = _largest(magnitude * columns / rows[:, None], axis=0)
        columns = np.where(continuous & (smallness < 1 / 64), columns / smallness, columns)
        objective = typical_cost * np.median(columns[continuous]) / 128
        return cls(_power_of_two(columns), rows, float(_power_of_two(np.array(objective))))

    def apply(self, program: Program) -> Program:
        matrix, hessian = program.matrix.copy(), program.hessian
        matrix.data *= self.columns[matrix.indices] / self.rows[program.row_of_entries()]
        if hessian is not None:
            hessian = sparse.csr_array(hessian * self.columns * self.columns[:, None])
        return replace(
            program,
            matrix=matrix,
            row_lower=program.row_lower / self.rows,
            row_upper=program.row_upper / self.rows,
            lower=program.lower / self.columns,
            upper=program.upper / self.columns,
            cost=program.cost * self.columns / self.objective,
            offset=program.offset / self.objective,
            hessian=None if hessian is None else hessian / self.objective,
        )

    def restore(self, point: Point) -> Point:
        return Point(
            point.primal * self.columns,
            point.reduced * self.objective / self.columns,
            point.duals * self.objective / self.rows,
        )


def _typical_quantity(program: Program, magnitude: sparse.csr_array) -> float:
    """An eighth of a typical load, which turns a country's MW into GW."""
    sides = np.abs(np.where(np.isfinite(program.row_upper), program.row_upper, program.row_lower))
    sizes = sides / _largest(magnitude, axis=1)
    loads = sizes[(program.row_lower == program.row_upper) & (sizes > 0)]
    others = np.abs(np.concatenate([sizes, program.lower, program.upper]))
    sizes = loads if len(loads) else others[np.isfinite(others) & (others > 0)]
    return float(_power_of_two(np.median(sizes) / 8)) if len(sizes) else 1.0


def _largest(magnitude: sparse.sparray, axis: int) -> Array:
    if not magnitude.shape[axis]:
        return np.ones(magnitude.shape[1 - axis])
    largest = magnitude.max(axis=axis).toarray().ravel()
    return np.where(largest > 0, largest, 1)


def _power_of_two(values: Array) -> Array:
    return np.exp2(np.round(np.log2(values)))
