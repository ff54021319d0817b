"""What all methods share: the solver, the best plan, the best bound and the cuts."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from pypsa_learning.formulation.pieces import Pieces
from pypsa_learning.formulation.program import Program
from pypsa_learning.methods.problem import Plan, Problem
from pypsa_learning.methods.progress import Progress
from pypsa_learning.methods.proof.master import Master
from pypsa_learning.presolve.reduction import Layout
from pypsa_learning.solvers.highs import HighsSolver, side_by_side
from pypsa_learning.solvers.interface import Clock, Outcome, Request, SolverChoice
from pypsa_learning.solvers.selection import solver_for

# Beyond this, a second solve at the same time costs more in memory than it saves in time.
MOST_ENTRIES_TO_SOLVE_TWICE = 600_000


class Stop(Exception):
    """The search cannot go on, for the reason that this termination condition gives."""

    def __init__(self, condition: str) -> None:
        super().__init__(condition)
        self.condition = condition


class Step(NamedTuple):
    """The state of a search after one solve, in the objective's own unit."""

    solves: int
    seconds: float
    objective: float
    lower_bound: float


class Search:
    """Costs are in the problem's unit, which is `unit` of the objective's."""

    def __init__(
        self,
        problem: Problem,
        layout: Layout,
        choice: SolverChoice,
        clock: Clock,
        progress: Progress,
        unit: float,
        constant: float,
    ) -> None:
        self.problem, self.choice, self.clock = problem, choice, clock
        self.solver = solver_for(problem.program, choice)
        self.master = Master(problem, layout) if problem.program.is_linear else None
        self.best: Plan | None = None
        self.bound = -math.inf
        self.solves = 0
        self.interrupted = False
        self.pieces: Pieces | None = None
        self.model_objective: float | None = None
        self.steps: list[Step] = []
        self._progress, self._unit, self._constant = progress, unit, constant / unit
        self._second: HighsSolver | None = None

    @property
    def plan(self) -> Plan:
        assert self.best is not None
        return self.best

    @property
    def size(self) -> float:
        """The divisor of the gap: the best cost, with PyPSA's objective constant left out."""
        return max(abs(self.plan.cost + self._constant), 1e-9)

    @property
    def gap(self) -> float:
        return float(max(self.plan.cost - self.bound, 0) / self.size)

    @property
    def width(self) -> int:
        """How many programs are best solved at once; fixed, so that runs repeat on any machine."""
        fits_twice = self.problem.program.matrix.nnz < MOST_ENTRIES_TO_SOLVE_TWICE
        return (
            2 if isinstance(self.solver, HighsSolver) and self.solver.is_large and fits_twice else 1
        )

    def solve(self, program: Program, request: Request | None = None) -> Outcome:
        return self.solve_all([program], request or Request())[0]

    def solve_all(self, programs: Sequence[Program], request: Request) -> list[Outcome]:
        """Solve programs that begin with the problem's rows and columns, and keep their cuts."""
        self.check_time()
        request = replace(request, seconds=min(request.seconds, self.clock.left))
        if len(programs) > 1 and isinstance(self.solver, HighsSolver):
            self._second = self._second or HighsSolver(self.problem.program, self.choice.options)
            outcomes = side_by_side([self.solver, self._second], programs, request)
        else:
            outcomes = [self.solver.solve(program, request) for program in programs]
        self.solves += len(programs)
        for outcome in outcomes:
            if self.master and outcome.primal is not None and outcome.duals is not None:
                self.master.add_cuts(outcome.primal, outcome.duals)
        return outcomes

    def check_time(self) -> None:
        if self.clock.left <= 0:
            raise Stop("time_limit")

    def offer(self, plan: Plan) -> bool:
        """Keep a plan if it is better, or as good and has prices. Returns whether it is better."""
        margin = 1e-9 * self.size if self.best else 0
        better = self.best is None or plan.cost < self.best.cost - margin
        if better or (plan.prices is not None and plan.cost <= self.plan.cost + margin):
            self.best = plan
        self._record()
        return better

    def prove(self, bound: float) -> None:
        if bound > self.bound:
            self.bound = float(bound)
            self._record()

    def _record(self) -> None:
        if self.best is None:
            return
        cost, bound = self.best.cost * self._unit, min(self.bound, self.best.cost) * self._unit
        if self.steps and self.steps[-1].solves == self.solves:
            self.steps.pop()
        self.steps.append(Step(self.solves, self.clock.elapsed, cost, bound))
        self._progress.show(self.solves, cost, self.gap if math.isfinite(bound) else None)
