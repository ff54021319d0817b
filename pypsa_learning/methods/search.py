"""What all methods share: the solver, the best plan, the best bound and the cuts."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pypsa_learning.formulation.box import Box
from pypsa_learning.formulation.pieces import Pieces
from pypsa_learning.formulation.program import Program
from pypsa_learning.methods.problem import Plan, Problem
from pypsa_learning.methods.proof.master import Master
from pypsa_learning.parameters.options import Options
from pypsa_learning.presolve.feasibility import Violation
from pypsa_learning.presolve.pipeline import Presolved
from pypsa_learning.runtime.progress import Progress
from pypsa_learning.solvers.heap import trim_heap
from pypsa_learning.solvers.highs import HighsSolver, side_by_side
from pypsa_learning.solvers.interface import SOLVER_MARGIN, Clock, Outcome, Request, SolverChoice
from pypsa_learning.solvers.selection import solver_for

# Beyond this, a second solve at the same time costs more in memory than it saves in time.
MOST_ENTRIES_TO_SOLVE_TWICE = 600_000
# Solver tolerances leave about this much of any gap unproven.
LEAST_GAP = 1e-6
# The share of a plan's cost that levelling may hide from the solver.
MOST_SURCHARGE = 2e-4
# In the scaled program, where a typical load is 8.
SMALL_RANGE = 1e-4


class Stop(Exception):
    """The search cannot go on, for the reason that this termination condition gives."""

    def __init__(self, condition: str) -> None:
        super().__init__(condition)
        self.condition = condition


class TooCoarse(Exception):
    """The presolve has changed the problem by too much for this search."""


class Step(NamedTuple):
    """The state of a search after one solve, in the objective's own unit."""

    solves: int
    seconds: float
    objective: float
    lower_bound: float


class Search:
    """Costs are in the problem's unit, and the state lies in `box`."""

    def __init__(
        self,
        problem: Problem,
        presolved: Presolved,
        box: Box,
        options: Options,
        choice: SolverChoice,
        clock: Clock,
        constant: float,
    ) -> None:
        """`constant` is what PyPSA has taken off the objective."""
        self.problem, self.presolved, self.box = problem, presolved, box
        self.options, self.choice, self.clock = options, choice, clock
        self.solver = solver_for(problem.program, choice)
        self.master = Master(problem, presolved.layout) if problem.program.is_linear else None
        self.best: Plan | None = None
        self.solves = 0
        self.interrupted = False
        self.has_branched = False
        self.strict = False
        """Whether a plan has failed its check, so that all further solves are tight."""
        self.cause: str | None = None
        """Why the method ends short of its target."""
        self.contradicted = False
        """Whether a bound came out above a plan's cost. Then no bound is believed."""
        self.pieces: Pieces | None = None
        self.model_objective: float | None = None
        self.steps: list[Step] = []
        self.progress = Progress()
        self.on_change: Callable[[], None] = lambda: None
        self.unit = presolved.scaling.objective
        self._constant, self._bound, self._rejected = constant / self.unit, -math.inf, False
        self._checked: tuple[object, Violation] = None, Violation()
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
    def bound(self) -> float:
        """No plan costs less. A plan that is feasible only within tolerances may, by a hair."""
        if self.contradicted:
            return -math.inf
        return self._bound if self.best is None else min(self._bound, self.best.cost)

    @property
    def gap(self) -> float:
        """The proven gap: equation (22)."""
        return float((self.plan.cost - self.bound) / self.size)

    @property
    def is_proven(self) -> bool:
        return self.gap <= max(self.options.gap, LEAST_GAP)

    @property
    def violation(self) -> Violation:
        """Of the best plan, in the user's own model."""
        if self._checked[0] is not self.plan.primal:
            self._checked = self.plan.primal, self.presolved.violation(self.plan.primal)
        return self._checked[1]

    @property
    def is_feasible(self) -> bool:
        return self.violation.is_tolerable

    @property
    def overlooks_small_assets(self) -> bool:
        """Whether the prices show a gain in columns whose range is within a solver's tolerance."""
        program, plan = self.problem.program, self.plan
        if plan.prices is None:
            return False
        small = np.flatnonzero(program.upper - program.lower < SMALL_RANGE)
        reduced = plan.prices.reduced[small]
        best = np.where(reduced > 0, program.lower[small], program.upper[small])
        # An LP's duals allow for such columns in the bound, and a MILP solver's own bound does not.
        most = SOLVER_MARGIN if program.is_discrete or self.pieces else 1e-5
        return bool(reduced @ (plan.primal[small] - best) > most * self.size)

    @property
    def width(self) -> int:
        """How many programs are best solved at once; fixed, so that runs repeat on any machine."""
        solver, entries = self.solver, self.problem.program.matrix.nnz
        allowed = isinstance(solver, HighsSolver) and solver.threads != 1
        return 2 if allowed and solver.is_large and entries < MOST_ENTRIES_TO_SOLVE_TWICE else 1

    def solve(self, program: Program, request: Request | None = None) -> Outcome:
        return self.solve_all([program], request or Request())[0]

    def solve_all(self, programs: Sequence[Program], request: Request) -> list[Outcome]:
        """Solve programs that begin with the problem's rows and columns, and keep their cuts."""
        self.check_time()
        request = replace(
            request,
            seconds=min(request.seconds, self.clock.left),
            slack=self.allowed_slack(request.slack),
            strict=request.strict or self.strict,
        )
        if self.solver.is_large:
            trim_heap()
        if len(programs) > 1 and isinstance(self.solver, HighsSolver):
            self._second = self._second or HighsSolver(self.problem.program, self.choice.options)
            outcomes = side_by_side([self.solver, self._second], programs, request)
        else:
            outcomes = [self.solver.solve(program, request) for program in programs]
        self.solves += len(programs)
        for outcome in outcomes:
            if self.master and outcome.primal is not None and outcome.duals is not None:
                self.master.learn(outcome.primal, outcome.duals)
        return outcomes

    def allowed_slack(self, wanted: float) -> float:
        loose = self.solver.is_large and not (self.options.exact_steps or self.strict)
        return wanted if loose else 0.0

    def check_time(self) -> None:
        if self.clock.left <= 0:
            raise Stop("time_limit")

    def offer(self, plan: Plan) -> bool:
        """Keep a plan if it is better, or as good and more exact. Returns whether it is better."""
        # A loose LP's plan can be a little cheaper by being a little infeasible.
        margin = 1e-9 + (plan.slack / 3 if self.best and not self.best.slack else 0)
        better = self.best is None or plan.cost < self.best.cost - margin * self.size
        if better or self._rejected or self._is_as_good(plan):
            self.best, self._rejected = plan, False
            if plan.surcharge > min(MOST_SURCHARGE, self.options.gap / 4) * self.size:
                raise TooCoarse
        self._record()
        return better

    def reject_plan(self) -> None:
        """Solve tightly from now on, and let the next plan replace the best whatever its cost."""
        self.strict = self._rejected = True

    def prove(self, bound: float) -> None:
        if bound > self._bound and math.isfinite(bound):
            self._bound = float(bound)
            self._record()

    def log_progress(self) -> None:
        """After a solve has been made use of."""
        if self.best is not None:
            self.progress.log(self.clock.elapsed, self.solver.is_large)
            self.on_change()

    def _is_as_good(self, plan: Plan) -> bool:
        # A loose LP's plan is no answer, even if it happens to cost a little less.
        loose = self.plan.slack if plan.slack == 0 else 0
        margin = (loose + 1e-9) * self.size
        return plan.prices is not None and plan.cost <= self.plan.cost + margin

    def _record(self) -> None:
        if self.best is None:
            return
        if self._bound > self.best.cost + LEAST_GAP / 2 * self.size and self.is_feasible:
            self.contradicted = True
        cost, bound = self.best.cost * self.unit, self.bound * self.unit
        if self.steps and self.steps[-1].solves == self.solves:
            self.steps.pop()
        self.steps.append(Step(self.solves, self.clock.elapsed, cost, bound))
        self.progress.show(self.solves, cost, self.gap if math.isfinite(bound) else None)
