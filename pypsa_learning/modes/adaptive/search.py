"""Branch and bound over the patterns of revelation.

With years alone there is one pattern. Where experience reveals a rate, the search begins with all
patterns at once, as if each rate were known as soon as it can be. A plan that acts on a rate
without having built enough to know it splits its pattern in two.

A `PatternTree` holds a `PatternSearch` for each open pattern. That has a `FamilySearch` for each
set of outcomes that share a decision, which is the ordinary search on their extensive form.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pypsa_learning.compat.pypsa_api import linopy_as_in_pypsa
from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import LearningError
from pypsa_learning.formulation.program import Positions, continuous_relaxation
from pypsa_learning.methods.duals import price_error
from pypsa_learning.methods.milp import milp
from pypsa_learning.methods.proof.tree import BranchAndBound
from pypsa_learning.methods.run import METHODS, prove_without_lps, run
from pypsa_learning.methods.search import Ending, Method, Search, Stop, gap_divisor
from pypsa_learning.methods.sequential import descend, repair_plan, sequential, step
from pypsa_learning.model.call import Call, open_solver
from pypsa_learning.model.write_back import solution_of
from pypsa_learning.modes.adaptive.outcomes import ExtensiveForm, Pattern, UncertainModel
from pypsa_learning.runtime import Progress
from pypsa_learning.settings import LEAST_GAP, MOST_VIOLATION, WorkLimit, default_work, profile_for
from pypsa_learning.solve import Session
from pypsa_learning.solvers.interface import Clock

logger = logging.getLogger(__name__)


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


class FamilySearch:
    """The search for a family of outcomes. Costs are their mean, in the objective's unit."""

    def __init__(self, form: ExtensiveForm, session: Session) -> None:
        self.form, self._session = form, session
        self.search = Search(form.task, form.task.presolve(), session.solver, session.clock)
        self.ending = Ending("unknown", has_plan=False)
        self.doubt: str | None = None

    @property
    def cost(self) -> float:
        return self.search.plan.cost * self.search.unit

    @property
    def bound(self) -> float:
        return self.search.bound * self.search.unit

    def plan(self, starts: Sequence[Array], quickly: bool) -> None:
        """Search for a first plan. Each of the `starts` has a state for every outcome."""
        own = [self.form.state_of(start) for start in starts]
        self._run(partial(_first_plan, starts=own, quickly=quickly))
        self.doubt = self.ending.cause

    def prove(self, room: float, briefly: bool) -> None:
        """Try to prove that no plan costs more than `room` less than the best."""
        gap = room / (self.search.size * self.search.unit)
        self._run(partial(_proof, gap=gap, briefly=briefly))

    def is_infeasible(self) -> bool:
        """Whether one LP, without costs or integers, shows that the family has no plan."""
        program = continuous_relaxation(self.search.problem.program)
        self._session.solves += 1
        found = self.search.solve(replace(program, cost=np.zeros(program.columns)))
        return found.condition == "infeasible"

    def solution(self) -> tuple[Array, Array]:
        """Values and prices, by outcome."""
        point = solution_of(self.search)
        return self.form.primals(point.primal), self.form.duals(point.duals)

    def _run(self, method: Method) -> None:
        self.search, ending = self._session.run(self.search, partial(run, method))
        if "unbounded" in ending.condition:
            raise Stop(ending.condition)
        self.ending = replace(ending, has_plan=self.ending.has_plan or ending.has_plan)


class PatternSearch:
    """A pattern, with a search for each family of outcomes."""

    def __init__(
        self,
        study: UncertainModel,
        pattern: Pattern,
        session: Session,
        inherited: float = -math.inf,
    ) -> None:
        """`inherited` is the bound of a pattern that holds this one."""
        self.pattern, self._study, self._session = pattern, study, session
        self._inherited = inherited
        self.parts: list[FamilySearch] = []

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
        """Search for a first plan of each family, and stop at one that has none."""
        for family in self.pattern.families:
            self._session.check_limits()
            form = ExtensiveForm(self._study, self.pattern, family)
            self.parts.append(part := FamilySearch(form, self._session))
            part.plan(starts, quickly)
            if not part.ending.has_plan:
                return

    def prove(self, target: float, briefly: bool = False) -> None:
        """Try to raise the bound to `target`, an expected cost in the objective's unit.

        What one family proves beyond its share of the gap, the next ones need not.
        """
        for at, part in enumerate(self.parts):
            self._session.check_limits()
            reached = sum(p.form.probability * p.bound for p in self.parts[:at])
            most = sum(p.form.probability * p.cost for p in self.parts[at:])
            room = (reached + most - target) / sum(p.form.probability for p in self.parts[at:])
            part.prove(max(room, self.cost - target) * (1 - 1e-4), briefly)

    def policy(self) -> Policy:
        """The families' best plans, joined into one for all outcomes."""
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
    """The method that finds a family's plan, also by descents from the states in `starts`.

    `quickly` leaves out the starts around the best plan, as one pattern of many must.
    """
    options, problem = search.task.options, search.problem
    method = METHODS[options.method]
    if method is milp and not options.warm_start:
        ending = milp(search)
    elif problem.program.is_discrete and method is not sequential:
        ending = milp(search, share_of_gap=0.5)
    else:
        with search.with_options(method="sequential" if quickly else options.method):
            ending = sequential(search)
        for state in starts if search.profile.restarts else ():
            descend(search, step(search, problem.model.gradient(state), around=state))
    repair_plan(search)
    return ending


def _proof(search: Search, gap: float, briefly: bool) -> Ending:
    """The method that bounds a family within a relative `gap`; with little work if `briefly`."""
    options, program = search.task.options, search.problem.program
    if search.best is None:
        _first_plan(search)
    limit = WorkLimit()
    if briefly or options.method == "sequential":
        limit = search.profile.first_bound
    elif options.method == "auto":
        limit = default_work(program.matrix.nnz, program.is_linear, search.solver.features.width)
    with search.with_options(gap=max(gap, LEAST_GAP)):
        if METHODS[options.method] is milp and not briefly:
            return milp(search) if options.warm_start else Ending()
        if options.method in ("auto", "global") and not briefly:
            prove_without_lps(search)
        ending = BranchAndBound(search, limit).run()
        return BranchAndBound(search, limit).run() if repair_plan(search) else ending


# Only "global" goes on beyond this. The stochastic GENIE needs about a fifth as many.
MOST_PATTERNS = 100


class PatternTree:
    """The search over all patterns. Costs are expected costs, in the objective's unit."""

    def __init__(self, study: UncertainModel, session: Session, progress: Progress) -> None:
        self._study, self._session, self._options = study, session, study.task.options
        self._progress = progress
        self.best: Policy | None = None
        self.patterns = 0
        """How many have been searched."""
        self._open: list[PatternSearch] = []
        # The least bound of all that has been set aside, and one that holds for every pattern.
        self._closed, self._floor = math.inf, -math.inf
        self._clairvoyant: PatternSearch | None = None
        self._only: Pattern | None = None
        """The pattern, if there is but one."""
        self._starts: list[Array] = []
        self._cause: str | None = None
        self._failure = "unknown"

    @property
    def size(self) -> float:
        """The divisor of the gap: the best cost, with PyPSA's objective constant left out."""
        assert self.best is not None
        return gap_divisor(self.best.cost, self._study.task.constant)

    @property
    def bound(self) -> float:
        """No plan that keeps to what it knows costs less, in any pattern."""
        assert self.best is not None
        bound = max(min([self._closed, *(branch.bound for branch in self._open)]), self._floor)
        is_contradicted = bound > self.best.cost + LEAST_GAP * self.size
        return -math.inf if is_contradicted else min(bound, self.best.cost)

    def run(self) -> Ending:
        """A limit or Ctrl-C ends the search, and leaves its best plan."""
        root = self._study.all_patterns
        self._only = root if root.is_settled else None
        self._open = [PatternSearch(self._study, root, self._session)]
        try:
            self._search(root)
            if self.best is None or self.bound < self._target or self._session.interrupted:
                self._session.check_limits()
        except Stop as stop:
            has_plan = self.best is not None and "unbounded" not in stop.condition
            return Ending(stop.condition, has_plan=has_plan)
        except KeyboardInterrupt:
            if self.best is None:
                raise
            return Ending("suboptimal", interrupted=True)
        if self.best is None:
            return Ending(self._failure, has_plan=False)
        doubt = self._doubt(self.best)
        return Ending("suboptimal", doubt) if doubt else Ending()

    def _search(self, root: Pattern) -> None:
        is_cheap = not profile_for(self._study.task.program.matrix.nnz).spares_lps
        leaves, families = len(np.unique(root.tree[:, -1])), len(root.families)
        # A single plan suits every pattern, so a search that is cut short has at least that.
        if leaves > 1 and (is_cheap or families > 1 or not root.is_settled):
            if not self._planned(root.granted(root.periods)).has_plan:
                return
            root = self._only or self._reachable(root)
        is_clairvoyant = root.is_settled and families == len(self._study.outcomes)
        if leaves > 1 and is_cheap and not is_clairvoyant:
            self._clairvoyant = self._planned(root.granted(0))
            self._raise_floor(briefly=True)
        self._open = [PatternSearch(self._study, root, self._session)]
        self._explore()
        self._raise_floor()
        while self._open and self.best is not None:
            self._prove(min(self._open, key=lambda branch: branch.cost))
            self._explore()

    @property
    def _target(self) -> float:
        """The bound that proves the gap, with a hair to spare for rounding."""
        assert self.best is not None
        return self.best.cost - self._options.wanted_gap(self.size) * (1 - 1e-6) * self.size

    def _planned(self, pattern: Pattern) -> PatternSearch:
        """Search a pattern that is no part of the tree, and keep its plan as a start for those."""
        branch = PatternSearch(self._study, pattern, self._session)
        if policy := self._plan(branch):
            self._starts.append(self._states(policy))
        return branch

    def _plan(self, branch: PatternSearch) -> Policy | None:
        starts = [*self._starts, *([self._states(self.best)] if self.best else [])]
        # The single plan is searched as an ordinary solve would, so that ours is no worse.
        is_thorough = branch.pattern is self._only or not branch.pattern.tree.any()
        branch.plan(starts, quickly=not is_thorough)
        if not branch.has_plan:
            self._failure = branch.parts[-1].ending.condition
            return None
        return self._offer(branch)

    def _offer(self, branch: PatternSearch) -> Policy:
        policy, best = branch.policy(), self.best
        if policy.is_allowed and (best is None or _rank(policy) <= _rank(best)):
            self.best = policy
        if self.best:
            text = f"pattern {self.patterns}, expected cost {self.best.cost:.6g}"
            self._progress.show(text, self._session.clock.elapsed, is_milestone=False)
        return policy

    def _states(self, policy: Policy) -> Array:
        return policy.primals[:, self._study.task.state_columns]

    def _reachable(self, root: Pattern) -> Pattern:
        """The root pattern without those first periods in which no plan can reveal a rate."""
        assert self.best is not None
        earliest, known = root.earliest.copy(), self.best.revealed[0]
        for k in self._study.thresholds:
            while earliest[0, k] < known[k] and self._is_too_early(root, k, earliest[0, k]):
                earliest[:, k] += 1
        return replace(root, earliest=earliest)

    def _is_too_early(self, root: Pattern, k: int, period: int) -> bool:
        """Whether no plan can build enough to reveal technology k's rate in this period."""
        self._session.check_limits()
        earliest, latest = np.zeros_like(root.earliest), np.full_like(root.latest, root.periods)
        earliest[:, k] = latest[:, k] = period
        alone = Pattern(root.differ[:1, :1], root.periods, earliest[:1], latest[:1])
        form = ExtensiveForm(self._study, alone, np.array([0]))
        return FamilySearch(form, self._session).is_infeasible()

    def _explore(self) -> None:
        """Find a plan for each open pattern, and split it while it promises more than the best."""
        while True:
            for branch in [branch for branch in self._open if not branch.parts]:
                self.patterns += 1
                if not self._plan(branch):
                    self._close(branch)
            if not self._open or not self._may_split:
                return
            lowest = min(self._open, key=lambda branch: branch.cost)
            if not self._is_promising(lowest):
                return
            halves = lowest.pattern.split(lowest.policy().revealed)
            self._open += [
                PatternSearch(self._study, half, self._session, lowest.bound) for half in halves
            ]
            self._open.remove(lowest)

    @property
    def _may_split(self) -> bool:
        return self._options.method == "global" or self.patterns < MOST_PATTERNS

    def _is_promising(self, branch: PatternSearch) -> bool:
        if self.best and branch.cost >= self.best.cost - LEAST_GAP / 10 * self.size:
            return False
        return not branch.policy().is_allowed

    def _raise_floor(self, briefly: bool = False) -> None:
        """Bound all patterns by the plans for known rates, which take one outcome at a time."""
        known = self._clairvoyant
        if known is None or not known.has_plan or self.best is None:
            return
        if briefly:
            known.prove(known.cost - (self.best.cost - self._target), briefly=True)
        elif known.cost - self._target > (self.best.cost - self._target) / 4:
            known.prove(self._target)
        self._floor = known.bound

    def _prove(self, branch: PatternSearch) -> None:
        """Work on a pattern's bound and close it, unless that finds a better plan to go on from."""
        assert self.best is not None
        before, room = branch.cost, self.best.cost - self._target
        wants_milp = self._options.method in ("binary", "sos2") and before <= self.best.cost
        if wants_milp or not self._is_bounded(branch):
            branch.prove(min(self._target, self._closed, before - room))
            self._offer(branch)
            self._cause = self._cause or branch.cause
        has_moved = branch.cost < before - LEAST_GAP * self.size
        has_work_left = not branch.cause or self._is_promising(branch)
        if self._is_bounded(branch) or not (has_moved and has_work_left):
            self._close(branch)

    def _is_bounded(self, branch: PatternSearch) -> bool:
        """Whether a pattern needs no more proof: it reaches the target, or a closed one's bound."""
        return max(branch.bound, self._floor) >= min(self._target, self._closed)

    def _close(self, branch: PatternSearch) -> None:
        self._closed = min(self._closed, branch.bound)
        self._open.remove(branch)

    def _doubt(self, best: Policy) -> str | None:
        """Why the best plan is not to be called optimal, or None."""
        if best.violation > MOST_VIOLATION:
            return "the plan fails the check against your model"
        if self.bound >= self._target - LEAST_GAP * 1e-3 * self.size:
            return None
        if not self._may_split:
            return f"it has searched {MOST_PATTERNS} patterns of revelation"
        if self._options.method in ("auto", "global"):
            return self._cause or "the solver's answers are not exact enough to prove more"
        return best.doubt


def _rank(policy: Policy) -> tuple[bool, float]:
    return policy.violation > MOST_VIOLATION, policy.cost


@dataclass(frozen=True)
class Yardsticks:
    """The plans that an adaptive one is held against: one that never learns, and one that knows.

    Each is solved when it is asked for, on the matrices and with the options of the call.
    """

    call: Call
    study: UncertainModel
    policy: Policy

    def single(self) -> float:
        """The expected cost of the best plan that is the same in all outcomes."""
        pattern = self.policy.pattern
        if not pattern.tree.any():
            return self.policy.cost
        return self._least_cost(pattern.granted(pattern.periods), "the best single plan")

    def clairvoyant(self) -> float:
        """The mean cost of the best plans for known rates."""
        if not self.study.all_patterns.latest.any():
            return self.policy.cost
        return self._least_cost(self.policy.pattern.granted(0), "the plans for known rates")

    def _least_cost(self, pattern: Pattern, what: str) -> float:
        logger.info("Learning: solving %s.", what)
        call, options = replace(self.call, clock=Clock()), self.study.task.options
        task = replace(self.study.task, options=options.model_copy(update={"exact_prices": False}))
        study = replace(self.study, task=task)
        with open_solver(call, options) as solver, linopy_as_in_pypsa():
            branch = PatternSearch(study, pattern, session := Session(solver, call.clock))
            try:
                branch.plan([self.policy.primals[:, task.state_columns]])
                if branch.has_plan:
                    size = gap_divisor(branch.cost, task.constant)
                    branch.prove(branch.cost - task.options.wanted_gap(size) * size)
                session.check_limits()
                cause = branch.cause if task.options.method in ("auto", "global") else None
            except Stop as stop:
                cause = f"the search ended with {stop.condition!r}"
        if not branch.has_plan:
            raise LearningError(f"There is no cost for {what}: {cause or 'the solver found none'}.")
        if cause:
            logger.warning("The cost of %s is not proven within the gap: %s.", what, cause)
        return branch.cost
