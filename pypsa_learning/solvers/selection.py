"""The solver for the user's choice."""

from __future__ import annotations

from pypsa_learning.formulation.program import Program
from pypsa_learning.solvers.highs import HighsSolver
from pypsa_learning.solvers.interface import Solver, SolverChoice
from pypsa_learning.solvers.through_linopy import LinopySolver


def solver_for(program: Program, choice: SolverChoice) -> Solver:
    if choice.name == "highs" and not choice.arguments:
        return HighsSolver(program, choice.options)
    return LinopySolver(program, choice)
