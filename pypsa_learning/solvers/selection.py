"""Which `Solver` serves the user's choice: HiGHS, a driver of our own, or the way through linopy.

A call opens one session, in which a driver holds its licence and its model.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from importlib import import_module
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from packaging.version import Version

from pypsa_learning.compat.linopy_api import solver_takes_sos
from pypsa_learning.formulation.program import Program
from pypsa_learning.solvers.highs import HighsSolver
from pypsa_learning.solvers.interface import Solver, SolverChoice
from pypsa_learning.solvers.native import NativeSolver
from pypsa_learning.solvers.through_linopy import LinopySolver

# Each has a module of its name, which imports the solver's own package.
_NATIVE = ("gurobi", "cplex", "xpress", "copt", "scip", "cbc", "glpk")
# Older packages lack calls that those modules make, and are reached through linopy.
_OLDEST = {"xpress": ("xpress", "9.8"), "copt": ("coptpy", "7.2"), "scip": ("pyscipopt", "5.2")}


@contextmanager
def open_session(choice: SolverChoice, directory: Path | None = None) -> Iterator[SolverChoice]:
    """The choice, ready to solve until the block ends. Temporary files go to the directory."""
    local, choice = "remote" not in choice.arguments, replace(choice, directory=directory)
    if local and choice.name in _NATIVE and _is_recent(choice.name):
        with import_module(f"{__package__}.{choice.name}").open_model(choice) as model:
            yield replace(choice, session=partial(NativeSolver, model))
    else:
        yield choice


def solver_for(program: Program, choice: SolverChoice) -> Solver:
    """A solver for programs like this one. Without a driver's session, it is HiGHS or linopy."""
    if choice.session is not None:
        return choice.session(program)
    if choice.name == "highs" and "remote" not in choice.arguments:
        return HighsSolver(program, choice.options, choice.counts_as_large)
    return LinopySolver(program, choice)


def has_native_sos(choice: SolverChoice) -> bool:
    """Whether the solver is to get special ordered sets, and not binary variables for them."""
    return choice.arguments.get("reformulate_sos") is not True and solver_takes_sos(choice.name)


def _is_recent(name: str) -> bool:
    if name not in _OLDEST:
        return True
    package, oldest = _OLDEST[name]
    try:
        return Version(version(package)) >= Version(oldest)
    except PackageNotFoundError:
        # A vendor's own installer leaves no record of the version.
        return True
