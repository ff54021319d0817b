"""What duals prove, checked here and not taken from the solver."""

from __future__ import annotations

import numpy as np

from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.program import Program


def dual_terms(program: Program, primal: Array, duals: Array) -> tuple[Array, Array, Array]:
    """Duals of the right signs, and what each row and column adds to the bound they prove.

    Weak duality holds for any duals, so the bound does not rest on the solver having converged.
    A reduced cost that points at an infinite bound, as tolerances allow, is charged as if the
    variable could move by ten times the largest value in the solution.
    """
    side = np.where(duals > 0, program.row_lower, program.row_upper)
    usable = np.isfinite(side)
    duals = np.where(usable, duals, 0)
    reduced = program.reduced_costs(primal, duals)
    end = np.where(reduced > 0, program.lower, program.upper)
    reach = 10 * np.abs(primal).max(initial=1)
    by_column = reduced * np.where(np.isfinite(end), end, primal - np.sign(reduced) * reach)
    if program.hessian is not None:
        by_column -= primal * (program.hessian @ primal) / 2
    return duals, duals * np.where(usable, side, 0), by_column
