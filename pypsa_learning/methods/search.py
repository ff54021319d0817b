"""What all methods share: the solver, the best plan, the best bound and the cuts.

A method tells a search what it has found, by `offer` and `prove`, and returns its `Ending`.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.pieces import Pieces
from pypsa_learning.formulation.program import Program
from pypsa_learning.methods.problem import Plan, Problem, Task
from pypsa_learning.methods.proof.master import Master
from pypsa_learning.presolve.feasibility import Violation
from pypsa_learning.presolve.pipeline import Presolved
from pypsa_learning.settings import LEAST_GAP, MOST_SURCHARGE, profile_for
from pypsa_learning.solvers.interface import Clock, Outcome, Request, SolverChoice
from pypsa_learning.solvers.selection import solver_for


class Stop(Exception):
    """The search cannot go on, for the reason that this termination condition gives."""

    def __init__(self, condition: str) -> None:
        super().__init__(condition)
        self.condition = condition


class TooCoarse(Exception):
    """The presolve has changed the problem by too much for this search."""


@dataclass(frozen=True)
class Ending:
    """How a method ended."""

    condition: str = "optimal"
    cause: str | None = None
    """Why it is short of its target."""
    has_plan: bool = True
    interrupted: bool = False
    has_branched: bool = False
    """Whether it worked on a proof until that ended."""


Method = Callable[["Search"], Ending]


class Step(NamedTuple):
    """The state of a search after one solve, in the objective's own unit."""

    solves: int
    seconds: float
    objective: float
    lower_bound: float


class Milp(NamedTuple):
    """The piecewise curves of a MILP, and its own objective on them."""

    pieces: Pieces | None = None
    objective: float | None = None


class Search:
    """Costs are in multiples of `unit`."""

    def __init__(
        self, task: Task, presolved: Presolved, choice: SolverChoice, clock: Clock, solves: int = 0
    ) -> None:
        """`solves` are those of an earlier search in the same call."""
        self.task, self.presolved, self.choice, self.clock = task, presolved, choice, clock
        self.problem = problem = Problem.of(task, presolved)
        self.profile = profile_for(problem.program.matrix.nnz)
        self.solver = solver_for(problem.program, choice)
        self.master = Master(problem, presolved.layout) if problem.program.is_linear else None
        self.unit = presolved.scaling.objective
        self.steps: list[Step] = []
        self.met: deque[tuple[float, Array]] = deque(maxlen=500)
        """The cost and state of the latest plans that were offered."""
        self._best: Plan | None = None
        self._bound, self._solves, self._milp = -math.inf, solves, Milp()
        self._strict = self._rejected = self._contradicted = False
        self._checked: tuple[object, Violation] = None, Violation()
        self._watchers: list[Callable[[Search], None]] = []

    @property
    def best(self) -> Plan | None:
        return self._best

    @property
    def plan(self) -> Plan:
        assert self._best is not None
        return self._best

    @property
    def solves(self) -> int:
        return self._solves

    @property
    def milp(self) -> Milp:
        return self._milp

    @property
    def size(self) -> float:
        """The divisor of the gap: the best cost, with PyPSA's objective constant left out."""
        return max(abs(self.plan.cost + self.task.constant / self.unit), 1e-9)

    @property
    def bound(self) -> float:
        """No plan costs less. A plan that is feasible only within tolerances may, by a hair."""
        if self._contradicted:
            return -math.inf
        return self._bound if self._best is None else min(self._bound, self._best.cost)

    @property
    def reported(self) -> Step:
        """As the user is told it: without a credit, and then without a bound."""
        cost, bound = self.plan.cost * self.unit, self.bound * self.unit
        if credit := self.task.credit:
            at = self.presolved.columns[credit.columns]
            earned = float(self.problem.program.cost[at] @ self.plan.primal[at])
            cost, bound = cost - earned * self.unit - credit.offset, -math.inf
        return Step(self._solves, self.clock.elapsed, cost, bound)

    @property
    def is_contradicted(self) -> bool:
        """Whether a bound came out above a plan's cost. Then no bound is believed."""
        return self._contradicted

    @property
    def gap(self) -> float:
        """The proven gap: equation (12)."""
        return float((self.plan.cost - self.bound) / self.size)

    @property
    def is_proven(self) -> bool:
        return self.gap <= max(self.task.options.gap, LEAST_GAP)

    @property
    def violation(self) -> Violation:
        """Of the best plan, in the user's own model."""
        if self._checked[0] is not self.plan.primal:
            self._checked = self.plan.primal, self.presolved.violation(self.plan.primal)
        return self._checked[1]

    @property
    def is_feasible(self) -> bool:
        return self.violation.is_tolerable

    def solve(self, program: Program, request: Request | None = None) -> Outcome:
        """Solve a program that begins with the problem's rows and columns, and keep its cuts."""
        return self._counted(self.solver.solve(program, self._allowed(request or Request())))

    def solve_all(self, programs: Sequence[Program], request: Request) -> list[Outcome]:
        """The same for as many programs as the solver's `width`."""
        if len(programs) == 1:
            return [self.solve(programs[0], request)]
        return list(map(self._counted, self.solver.solve_all(programs, self._allowed(request))))

    def solve_apart(self, program: Program, request: Request) -> Outcome:
        """Solve any other program, on a solver of its own."""
        outcome = solver_for(program, self.choice).solve(program, self._allowed(request))
        self._solves += 1
        return outcome

    def allowed_slack(self, wanted: float) -> float:
        exact = self.task.options.exact_steps or self._strict
        return wanted if self.profile.spares_lps and not exact else 0.0

    def check_time(self) -> None:
        if self.clock.left <= 0:
            raise Stop("time_limit")

    def offer(self, plan: Plan) -> bool:
        """Keep a plan if it is better, or as good and more exact. Returns whether it is better."""
        self.met.append((plan.cost, plan.state))
        # A loose LP's plan can be a little cheaper by being a little infeasible.
        margin = 1e-9 + (plan.slack / 3 if self._best and not self._best.slack else 0)
        better = self._best is None or plan.cost < self._best.cost - margin * self.size
        if better or self._rejected or self._is_as_good(plan):
            self._best, self._rejected = plan, False
            if plan.surcharge > min(MOST_SURCHARGE, self.task.options.gap / 4) * self.size:
                raise TooCoarse
        self._record()
        return better

    def reject_broken_plan(self) -> bool:
        """If the best plan is the first to fail its check, let the next replace it at any cost.

        All further solves are then tight.
        """
        if self._strict or self.is_feasible:
            return False
        self._strict = self._rejected = True
        return True

    def prove(self, bound: float) -> None:
        if bound > self._bound and math.isfinite(bound):
            self._bound = float(bound)
            self._record()

    def keep_milp(self, milp: Milp) -> None:
        self._milp = milp

    def watch(self, watcher: Callable[[Search], None]) -> None:
        self._watchers.append(watcher)

    def announce(self) -> None:
        """Tell the watchers, once a solve has been made use of."""
        for watcher in self._watchers if self._best else ():
            watcher(self)

    def _allowed(self, request: Request) -> Request:
        self.check_time()
        return replace(
            request,
            seconds=min(request.seconds, self.clock.left),
            slack=self.allowed_slack(request.slack),
            strict=request.strict or self._strict,
        )

    def _counted(self, outcome: Outcome) -> Outcome:
        self._solves += 1
        if self.master and outcome.primal is not None and outcome.duals is not None:
            self.master.learn(outcome.primal, outcome.duals)
        return outcome

    def _is_as_good(self, plan: Plan) -> bool:
        # A loose LP's plan is no answer, even if it happens to cost a little less.
        loose = self.plan.slack if plan.slack == 0 else 0
        margin = (loose + 1e-9) * self.size
        return plan.prices is not None and plan.cost <= self.plan.cost + margin

    def _record(self) -> None:
        if self._best is None:
            return
        if self._bound > self._best.cost + LEAST_GAP / 2 * self.size and self.is_feasible:
            self._contradicted = True
        if self.steps and self.steps[-1].solves == self._solves:
            self.steps.pop()
        self.steps.append(self.reported)
