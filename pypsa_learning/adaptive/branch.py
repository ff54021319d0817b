"""The plans of one pattern of revelation: the ordinary search, on its extensive forms."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pypsa_learning.adaptive.extensive import ExtensiveForm
from pypsa_learning.adaptive.patterns import Pattern
from pypsa_learning.adaptive.study import Study
from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.program import Positions, continuous_relaxation
from pypsa_learning.methods.duals import price_error
from pypsa_learning.methods.milp import milp
from pypsa_learning.methods.proof.tree import BranchAndBound
from pypsa_learning.methods.run import METHODS, run
from pypsa_learning.methods.search import Ending, Method, Search, Stop
from pypsa_learning.methods.sequential import descend, repair_plan, sequential
from pypsa_learning.methods.steps import step
from pypsa_learning.presolve.reduction import Point
from pypsa_learning.settings import LEAST_GAP, WorkLimit, default_work
from pypsa_learning.solve import check
from pypsa_learning.solvers.interface import Clock, SolverChoice

logger = logging.getLogger(__name__)


@dataclass
class Session:
    """What all searches of one call share."""

    solver: SolverChoice
    clock: Clock
    watcher: Callable[[], None] = lambda: None
    solves: int = 0
    interrupted: bool = False

    def check_limits(self) -> None:
        if self.interrupted:
            raise KeyboardInterrupt
        if self.clock.left <= 0:
            raise Stop("time_limit")


class Policy(NamedTuple):
    """A plan for each outcome, in the model's own columns, rows and units."""

    pattern: Pattern
    cost: float
    primals: Array
    duals: Array
    revealed: Positions
    """The period in which each outcome's plan reveals each rate."""
    violation: float
    doubt: str | None
    """Why its search is not to be called optimal, whatever is proven."""
    model_objective: float | None
    price_error: float | None

    @property
    def is_allowed(self) -> bool:
        """Whether it acts on no rate before that is revealed."""
        return self.pattern.admits(self.revealed)


class Part:
    """The search for a family of outcomes. Costs are their mean, in the objective's unit."""

    def __init__(self, form: ExtensiveForm, session: Session) -> None:
        self.form, self._session = form, session
        self.search = Search(form.task, form.task.presolve(), session.solver, session.clock)
        self.search.watch(lambda _: session.watcher())
        self.ending = Ending("unknown", has_plan=False)
        self.doubt: str | None = None

    @property
    def cost(self) -> float:
        return self.search.plan.cost * self.search.unit

    @property
    def bound(self) -> float:
        return self.search.bound * self.search.unit

    def plan(self, starts: Sequence[Array], quickly: bool) -> None:
        """`starts` have a state for each outcome of the study."""
        own = [self.form.state_of(start) for start in starts]
        self._run(partial(_first_plan, starts=own, quickly=quickly))
        self.doubt = self.ending.cause

    def prove(self, room: float, briefly: bool) -> None:
        """Try to prove that no plan costs more than `room` less than the best."""
        gap = room / (self.search.size * self.search.unit)
        self._run(partial(_proof, gap=gap, briefly=briefly))

    def is_infeasible(self) -> bool:
        """By one LP, without a cost."""
        program = continuous_relaxation(self.search.problem.program)
        self._session.solves += 1
        found = self.search.solve(replace(program, cost=np.zeros(program.columns)))
        return found.condition == "infeasible"

    def solution(self) -> tuple[Array, Array]:
        """Values and prices, by outcome."""
        plan, program = self.search.plan, self.search.problem.program
        reduced, duals = np.full(program.columns, np.nan), np.full(program.rows, np.nan)
        if plan.prices:
            reduced, duals = plan.prices.reduced[: len(reduced)], plan.prices.duals[: len(duals)]
        point = self.search.presolved.restore(Point(plan.primal, reduced, duals))
        return self.form.primals(point.primal), self.form.duals(point.duals)

    def _run(self, method: Method) -> None:
        def attempt(search: Search) -> Ending:
            # Each run may overrun its own clock to price its plan, and none the next one's.
            search.clock = copy(self._session.clock)
            return run(method, search)

        if self.search.solver.features.advice and not self._session.solves:
            logger.warning(self.search.solver.features.advice)
        before = self.search.solves
        self.search, ending = check(self.search, attempt(self.search), attempt)
        self._session.solves += self.search.solves - before
        self._session.interrupted |= ending.interrupted
        if "unbounded" in ending.condition:
            raise Stop(ending.condition)
        self.ending = replace(ending, has_plan=self.ending.has_plan or ending.has_plan)


class Branch:
    """A pattern, with a search for each family of outcomes."""

    def __init__(
        self, study: Study, pattern: Pattern, session: Session, inherited: float = -math.inf
    ) -> None:
        """`inherited` is the bound of a pattern that holds this one."""
        self.pattern, self._study, self._session = pattern, study, session
        self._inherited = inherited
        self.parts: list[Part] = []

    @property
    def has_plan(self) -> bool:
        return sum(part.ending.has_plan for part in self.parts) == len(self.pattern.families)

    @property
    def cost(self) -> float:
        return sum(part.form.probability * part.cost for part in self.parts)

    @property
    def bound(self) -> float:
        if not self.has_plan:
            is_empty = any(part.ending.condition == "infeasible" for part in self.parts)
            return math.inf if is_empty else self._inherited
        return max(sum(part.form.probability * part.bound for part in self.parts), self._inherited)

    @property
    def cause(self) -> str | None:
        """Why its last search fell short."""
        return next((part.ending.cause for part in self.parts if part.ending.cause), None)

    def plan(self, starts: Sequence[Array], quickly: bool = False) -> None:
        for family in self.pattern.families:
            self._session.check_limits()
            form = ExtensiveForm(self._study, self.pattern, family)
            self.parts.append(part := Part(form, self._session))
            part.plan(starts, quickly)
            if not part.ending.has_plan:
                return

    def prove(self, target: float, briefly: bool = False) -> None:
        """What one part proves beyond its share of the gap, the next ones need not."""
        for at, part in enumerate(self.parts):
            self._session.check_limits()
            reached = sum(p.form.probability * p.bound for p in self.parts[:at])
            most = sum(p.form.probability * p.cost for p in self.parts[at:])
            room = (reached + most - target) / sum(p.form.probability for p in self.parts[at:])
            part.prove(max(room, self.cost - target) * (1 - 1e-4), briefly)

    def policy(self) -> Policy:
        order = np.argsort(np.concatenate([part.form.family for part in self.parts]))
        solutions = zip(*(part.solution() for part in self.parts), strict=True)
        primals, duals = (np.concatenate(values)[order] for values in solutions)
        revealed = self._study.revealed(primals)
        if self.pattern.binds:
            # The solver may have left the threshold by its tolerance.
            revealed = np.minimum(revealed, self.pattern.latest)
        on_chords = sum(
            part.form.probability * part.search.unit * part.search.milp.objective
            if part.search.milp.objective is not None
            else math.nan
            for part in self.parts
        )
        return Policy(
            self.pattern,
            self.cost,
            primals,
            duals,
            revealed,
            max(part.search.violation.size for part in self.parts),
            next((part.doubt for part in self.parts if part.doubt), None),
            None if math.isnan(on_chords) else on_chords,
            None if np.isnan(duals).any() else max(price_error(p.search) for p in self.parts),
        )


def _first_plan(search: Search, starts: Sequence[Array] = (), quickly: bool = False) -> Ending:
    """`quickly` leaves out the starts around the best plan, as one pattern of many must."""
    options, problem = search.task.options, search.problem
    method = METHODS[options.method]
    if method is milp and not options.warm_start:
        ending = milp(search)
    elif problem.program.is_discrete and method is not sequential:
        ending = milp(search, options.gap / 2)
    else:
        with _options(search, method="sequential" if quickly else options.method):
            ending = sequential(search)
        for state in starts if search.profile.restarts else ():
            descend(search, step(search, problem.model.gradient(state), around=state))
    repair_plan(search)
    return ending


def _proof(search: Search, gap: float, briefly: bool) -> Ending:
    options, program = search.task.options, search.problem.program
    if search.best is None:
        _first_plan(search)
    limit = WorkLimit()
    if briefly or options.method == "sequential":
        limit = search.profile.first_bound
    elif options.method == "auto":
        limit = default_work(program.matrix.nnz, program.is_linear, search.solver.features.width)
    with _options(search, gap=max(gap, LEAST_GAP)):
        if METHODS[options.method] is milp and not briefly:
            return milp(search) if options.warm_start else Ending()
        ending = BranchAndBound(search, limit).run()
        return BranchAndBound(search, limit).run() if repair_plan(search) else ending


@contextmanager
def _options(search: Search, **changes: Any) -> Iterator[None]:
    task = search.task
    search.task = replace(task, options=task.options.model_copy(update=changes))
    try:
        yield
    finally:
        search.task = task
