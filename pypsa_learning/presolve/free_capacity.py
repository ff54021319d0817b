"""Take out the rows of capacities that cost nothing and have no limit.

Sector-coupled networks are full of them. They never bind, and they leave the set of optimal
solutions without an end, which slows an interior-point solver and inflates its answer.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.program import CONTINUOUS, Program
from pypsa_learning.presolve.reduction import Inverse, Layout, Reduced


def without_free_capacities(program: Program, layout: Layout) -> Reduced:
    """For a program whose bounds are no longer rows. The postsolve sizes each for its dispatch."""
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
