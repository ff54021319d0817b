"""What the methods ask of a solver, and what it answers."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.program import Program

# A solver's own bound is trusted up to this relative error.
SOLVER_MARGIN = 1e-7
# The most slack that an LP gets: by then its plan is feasible and its prices are of use.
ROUGH = 1e-3


@dataclass(frozen=True)
class SolverChoice:
    """The solver that the user named, with their options and their arguments for linopy."""

    name: str = "highs"
    options: dict[str, Any] = field(default_factory=dict)
    arguments: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Request:
    """How one program is to be solved."""

    seconds: float = math.inf
    slack: float = 0.0
    """The relative gap at which an LP may stop, where that saves time."""
    mip_gap: float = 1e-6
    start: Array | None = None


@dataclass(frozen=True)
class Outcome:
    """linopy's termination condition, with a feasible point and its duals if there are any."""

    condition: str
    primal: Array | None = None
    duals: Array | None = None
    mip_bound: float = -math.inf

    def lower_bound(self, program: Program) -> float:
        """What this solve proves about the least objective of the program."""
        if self.condition == "infeasible":
            return math.inf
        if program.is_discrete:
            return self.mip_bound - SOLVER_MARGIN * abs(self.mip_bound)
        if self.primal is None or self.duals is None:
            return -math.inf
        _, by_row, by_column = dual_terms(program, self.primal, self.duals)
        return float(program.offset + by_row.sum() + by_column.sum())


class Solver(Protocol):
    """Solves one program after another, and gains what it can from their likeness."""

    @property
    def is_large(self) -> bool:
        """Whether every solve costs as much as the first, which is long."""

    def solve(self, program: Program, request: Request) -> Outcome: ...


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


class Clock:
    """The time since a call began, and what is left of its limit."""

    def __init__(self) -> None:
        self.limit = math.inf
        self._start = time.perf_counter()

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._start

    @property
    def left(self) -> float:
        return self.limit - self.elapsed
