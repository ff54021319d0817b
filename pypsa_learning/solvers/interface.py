"""What the methods ask of a solver, and what it answers."""

from __future__ import annotations

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.program import Program
from pypsa_learning.solvers.duality import dual_terms, proves_infeasible

# A solver's own bound is trusted up to this relative error.
SOLVER_MARGIN = 1e-7
# A MILP's bound is only as good as the duals behind it, so their tolerance is never wider.
MILP_DUAL_TOLERANCE = 1e-7


@dataclass(frozen=True)
class SolverChoice:
    """The solver that the user named, with their options and their arguments for linopy."""

    name: str = "highs"
    options: dict[str, Any] = field(default_factory=dict)
    arguments: dict[str, Any] = field(default_factory=dict)
    session: Callable[[Program], Solver] | None = None
    """Makes solvers that share the call's one environment and model. None means HiGHS."""
    counts_as_large: bool = False
    """For small parts of a large model, which are too hard for HiGHS's simplex all the same."""
    directory: Path | None = None
    """For temporary files."""

    @property
    def is_loud(self) -> bool:
        """Whether the solver's log is to be shown."""
        return bool(self.arguments.get("log_to_console"))


@dataclass(frozen=True)
class Request:
    """How one program is to be solved."""

    seconds: float = math.inf
    slack: float = 0.0
    """The relative gap at which an LP may stop. With 0, it is solved to the user's options."""
    mip_gap: float = 1e-6
    start: Array | None = None
    strict: bool = False
    """To repair a plan or to confirm a verdict: the tightest tolerances, and a vertex."""


@dataclass(frozen=True)
class Outcome:
    """linopy's termination condition, with a feasible point and its duals if there are any.

    "infeasible" is the solver's certain verdict. A solve that ended on a limit, an error or
    doubtful numerics has another condition, and may still hold a point.
    """

    condition: str
    primal: Array | None = None
    duals: Array | None = None
    mip_bound: float = -math.inf
    """As the solver states it. Never worked out from the gap that it was asked for."""
    ray: Array | None = None
    """Duals that are to prove an LP infeasible."""

    def lower_bound(self, program: Program) -> float:
        """What this solve proves about the least objective of the program."""
        if program.is_discrete:
            if self.condition == "infeasible":
                return math.inf
            bound = self.mip_bound - SOLVER_MARGIN * abs(self.mip_bound)
        elif self.ray is not None and proves_infeasible(program, self.ray):
            return math.inf
        elif self.primal is None or self.duals is None:
            return -math.inf
        else:
            bound = program.offset + dual_terms(program, self.primal, self.duals).total
        return bound if math.isfinite(bound) else -math.inf


@dataclass(frozen=True)
class Features:
    """What a solver, with the user's options, declares of itself to the methods."""

    width: int = 1
    """How many programs it best solves at once; the same on any machine, so that runs repeat."""
    advice: str | None = None
    """What the user should do to make it faster."""
    states_mip_bound: bool = True
    """False once it has solved a MILP and kept its bound to itself."""


class Solver(ABC):
    """Solves one program after another, and gains what it can from their likeness."""

    features = Features()

    @abstractmethod
    def solve(self, program: Program, request: Request) -> Outcome:
        """Raises `Interrupted` on Ctrl-C."""

    def solve_all(self, programs: Sequence[Program], request: Request) -> list[Outcome]:
        return [self.solve(program, request) for program in programs]


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a solve, with what the solver had found by then."""

    def __init__(self, outcome: Outcome) -> None:
        super().__init__()
        self.outcome = outcome


class Clock:
    """The time since a call began, and what is left of its limit."""

    def __init__(self) -> None:
        self._start, self._limit = time.perf_counter(), math.inf

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._start

    @property
    def left(self) -> float:
        return self._limit - self.elapsed

    def limit_to(self, seconds: float) -> None:
        self._limit = min(self._limit, seconds)

    def grant(self, seconds: float, and_no_more: bool = False) -> None:
        """Let the call last this long, whatever its limit was."""
        self._limit = seconds if and_no_more else max(self._limit, seconds)
