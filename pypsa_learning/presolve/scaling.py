"""Scale a program so that its numbers are near 1."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.program import CONTINUOUS, Program
from pypsa_learning.presolve.reduction import Point


@dataclass(frozen=True)
class Scaling:
    """Units, all powers of two, in which a program's numbers are near 1."""

    columns: Array
    rows: Array
    objective: float

    @classmethod
    def of(cls, program: Program, typical_cost: float, fine: bool = False) -> Scaling:
        """`typical_cost` is the objective coefficient of a unit of capacity.

        `fine` units keep the smallest load well above a solver's tolerances, at a cost in speed.
        """
        magnitude = abs(program.matrix)
        continuous = program.kind == CONTINUOUS
        columns = np.where(continuous, _typical_quantity(program, magnitude, fine), 1.0)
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

    def reduce(self, point: Point) -> Point:
        return Point(
            point.primal / self.columns,
            point.reduced * self.columns / self.objective,
            point.duals * self.rows / self.objective,
        )

    def restore(self, point: Point) -> Point:
        return Point(
            point.primal * self.columns,
            point.reduced * self.objective / self.columns,
            point.duals * self.objective / self.rows,
        )


def _typical_quantity(program: Program, magnitude: sparse.csr_array, fine: bool) -> float:
    """An eighth of a typical load, which turns a country's MW into GW."""
    sides = np.abs(np.where(np.isfinite(program.row_upper), program.row_upper, program.row_lower))
    sizes = sides / _largest(magnitude, axis=1)
    loads = sizes[(program.row_lower == program.row_upper) & (sizes > 0)]
    others = np.abs(np.concatenate([sizes, program.lower, program.upper]))
    sizes = loads if len(loads) else others[np.isfinite(others) & (others > 0)]
    if not len(sizes):
        return 1.0
    unit = np.median(sizes) / 8
    return float(_power_of_two(np.clip(100 * sizes.min(), unit / 2**20, unit) if fine else unit))


def _largest(magnitude: sparse.sparray, axis: int) -> Array:
    if not magnitude.shape[axis]:
        return np.ones(magnitude.shape[1 - axis])
    largest = magnitude.max(axis=axis).toarray().ravel()
    return np.where(largest > 0, largest, 1)


def _power_of_two(values: Array) -> Array:
    return np.exp2(np.round(np.log2(values)))
