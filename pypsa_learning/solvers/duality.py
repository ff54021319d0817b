"""What duals prove, checked here and not taken from the solver.

Weak duality holds for any duals, so no bound rests on a solver having converged.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import LearningError
from pypsa_learning.formulation.program import Program

# A reduced cost below this share of its terms, or of 1 in the scaled program, is a rounded 0.
ROUNDING = 1e-11


class DualTerms(NamedTuple):
    """Duals of the right signs, and what each row and column adds to the bound they prove."""

    duals: Array
    reduced: Array
    by_row: Array
    by_column: Array
    """Minus infinity where a reduced cost points at a bound that does not exist."""

    @property
    def total(self) -> float:
        return float(self.by_row.sum() + self.by_column.sum())


def usable_duals(program: Program, duals: Array) -> Array:
    """0 for those that point at a side which their row does not have."""
    side = np.where(duals > 0, program.row_lower, program.row_upper)
    return np.where(np.isfinite(side) & np.isfinite(duals), duals, 0)


def dual_terms(program: Program, primal: Array, duals: Array) -> DualTerms:
    """`primal` is where a quadratic objective is linearised."""
    duals = usable_duals(program, duals)
    side = np.where(duals > 0, program.row_lower, program.row_upper)
    reduced = program.reduced_costs(primal, duals)
    end = np.where(reduced > 0, program.lower, program.upper)
    endless = np.isinf(end)
    by_column = reduced * np.where(endless, primal, end)
    doubtful = endless & (np.abs(reduced) > ROUNDING)
    if doubtful.any():
        terms = np.abs(program.cost) + np.abs(duals) @ abs(program.matrix)
        by_column[doubtful & (np.abs(reduced) > ROUNDING * terms)] = -np.inf
    if program.hessian is not None:
        by_column -= primal * (program.hessian @ primal) / 2
    return DualTerms(duals, reduced, duals * np.where(duals != 0, side, 0), by_column)


def are_prices_of(program: Program, primal: Array, duals: Array) -> bool:
    """Whether variables between their bounds have next to no reduced cost."""
    distance = np.abs([primal - program.lower, program.upper - primal]).min(axis=0)
    distance = np.where(np.isinf(distance), np.abs(primal), distance)
    misfit = np.abs(program.reduced_costs(primal, duals)) @ distance
    return bool(misfit <= 0.01 * (np.abs(program.cost) @ np.abs(primal) + 1))


def require_prices(solver: str, program: Program, primal: Array, duals: Array) -> None:
    if not are_prices_of(program, primal, duals):
        raise LearningError(
            f"The solver {solver!r} returned duals that do not fit its solution, so prices would "
            "be wrong. Turn off its presolve in solver_options, or use 'highs'."
        )


def proves_infeasible(program: Program, ray: Array) -> bool:
    """Farkas's certificate: duals that bound an objective of 0 by more than 0."""
    nothing = np.zeros(program.columns)
    program = replace(program, cost=nothing, hessian=None)
    ray = ray / max(np.abs(ray).max(initial=0), 1e-300)
    # Solvers differ in the sign that they give a ray.
    for terms in (dual_terms(program, nothing, sign * ray) for sign in (1, -1)):
        size = np.abs(terms.by_row).sum() + np.abs(terms.by_column).sum()
        if terms.total > ROUNDING * size:
            return True
    return False
