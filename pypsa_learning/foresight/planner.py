"""Plan a pathway in steps: one period at full resolution, and those after it on their samples."""

from __future__ import annotations

import logging
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pypsa_learning.curves.curve import Array, Flags
from pypsa_learning.foresight.bound import period_cuts
from pypsa_learning.foresight.copies import Copies, quiet
from pypsa_learning.foresight.course import Course, Preview, Settled, Verdict
from pypsa_learning.foresight.outputs import outputs_of
from pypsa_learning.foresight.sampling import Sample
from pypsa_learning.foresight.split import Split
from pypsa_learning.foresight.stage import Limits, Stage
from pypsa_learning.foresight.storage import StorageKinds
from pypsa_learning.formulation.linopy_io import columns_of
from pypsa_learning.formulation.program import Program
from pypsa_learning.methods.duals import price_error
from pypsa_learning.methods.problem import Plan
from pypsa_learning.methods.run import needs_careful_presolve, run
from pypsa_learning.methods.search import Ending, Method, Search, Stop
from pypsa_learning.methods.sequential import descend, is_built, sequential
from pypsa_learning.methods.steps import step
from pypsa_learning.model.call import Call
from pypsa_learning.model.special_runs import steered
from pypsa_learning.parameters.options import Options
from pypsa_learning.presolve.feasibility import Violation
from pypsa_learning.presolve.reduction import Point
from pypsa_learning.settings import ELASTICITY, is_large, profile_for
from pypsa_learning.solvers.interface import Clock, Outcome, Request, SolverChoice

logger = logging.getLogger(__name__)

# What is built now depends most on the next periods, so the samples of later ones are smaller.
NEAR_PERIODS, FAR_SHARE = 2, 0.6
# A step on small LPs solves many, and this many of them give cuts.
MOST_CUTS = 12
# How often the steps begin again, after a period has found too little left of a limit.
MOST_RESTARTS = 3
# The earlier periods then spare this many times what it lacked.
SPARE = 1.5


class Solved(NamedTuple):
    stage: Stage
    search: _StageSearch
    ending: Ending

    @property
    def point(self) -> Point:
        """In the columns and rows of the stage, with NaN for duals that the solver did not give."""
        plan, program = self.search.plan, self.search.problem.program
        unknown = np.full(program.columns, np.nan), np.full(program.rows, np.nan)
        prices = plan.prices or Point(plan.primal, *unknown)
        return self.search.presolved.restore(prices._replace(primal=plan.primal))


class _StageSearch(Search):
    """It spends its LPs as the whole pathway would, and bounds nothing, as a sample cannot."""

    def __init__(
        self, stage: Stage, period: int, careful: bool, solver: SolverChoice, snapshots: int
    ) -> None:
        """`period` is the one at full resolution, or -1, and `snapshots` are the pathway's."""
        presolved, own = stage.task.presolve(careful), len(stage.split.matrices.n.snapshots)
        entries = presolved.program.matrix.nnz * snapshots // own
        solver = replace(solver, counts_as_large=is_large(entries))
        super().__init__(stage.task, presolved, solver, Clock())
        self.master, self.profile = None, profile_for(entries)
        self._stage, self._period = stage, period
        self.outcomes: deque[Outcome] = deque(maxlen=MOST_CUTS)

    def solve(self, program: Program, request: Request | None = None) -> Outcome:
        self.outcomes.append(super().solve(program, request))
        return self.outcomes[-1]

    @property
    def violation(self) -> Violation:
        """A sample's operation is no part of the answer, and need not be exact."""
        if self._period < 0:
            return Violation()
        primal = self.presolved.restore_primal(self.plan.primal)
        return self._stage.violation_in(self._period, primal)


class Planner:
    """Its steps raise `Stop` where they find no plan."""

    def __init__(self, call: Call, options: Options, solver: SolverChoice, window: int) -> None:
        self._call, self._solver, self._window = call, solver, window
        # Exact prices would take a second LP in every step, so they must be asked for.
        exact = options.given().get("exact_prices", False)
        self._options = options.model_copy(update={"method": "sequential", "exact_prices": exact})
        self.copies, self._storage = Copies(call, options, solver), StorageKinds(call.n)
        self._count, self._solves, self._restarts = len(call.n.periods), 0, 0

    def preview(self) -> Course:
        """Solve the whole pathway on samples, which are chosen anew by its first plan."""
        copies, skeleton = self.copies, self.copies.skeleton.program
        periods, free = copies.periods, Limits.none(skeleton.columns)
        samples, known = copies.first_samples, np.zeros(self._storage.count, dtype=bool)
        stage = self._stage(copies.build(samples, self._count), samples, known, periods, free)
        solved = self._solve_samples(stage, _first_guess)
        preview = self._previewed(solved, samples, known)
        del stage, solved
        samples = [copies.stand_ins.sample(p, preview.generators) for p in periods]
        split = copies.build(samples, self._count)
        stage = self._stage(split, samples, preview.seasonal, periods, free)
        method = partial(_descent, stage.state_at(preview.values))
        solved = self._solve_samples(stage, method)
        preview = self._previewed(solved, samples, preview.seasonal)
        return Course.starting(preview, np.zeros((self._count, skeleton.rows)), self._taken())

    def advance(self, course: Course) -> Course:
        """Settle the next period, or else begin again with what it has lacked kept for it."""
        period, preview = len(course.settled), course.preview
        periods = range(period, min(period + 1 + self._window, self._count))
        samples = [self._sample(p, periods, preview) for p in self.copies.periods]
        split = self.copies.build(samples, periods.stop)

        def staged(limits: Limits) -> Stage:
            stage = self._stage(split, samples, preview.seasonal, periods, limits)
            margins = course.margins[period + 1 :].sum(axis=0)
            return stage.relaxed_after(period).tolerating(preview.values, margins)

        stage = staged(self._with_reserves(course, periods.stop))
        method = partial(_next_step, stage.state_at(preview.values))
        solved = self._solve(stage, method, period)
        if _is_infeasible(solved) and period < self._count - 1:
            solved = self._solve_softly(staged(course.limits), method, period)
        if _is_infeasible(solved):
            return self._begun_again(course, solved.stage, method)
        return self._settled(course, _with_plan(solved), samples, periods)

    def _sample(self, period: int, periods: range, preview: Preview) -> Sample:
        if period == periods.start:
            return Sample.whole(len(self.copies.stand_ins.rows[period]))
        if period in periods:
            share = 1 if period <= periods.start + NEAR_PERIODS else FAR_SHARE
            return self.copies.stand_ins.sample(period, preview.generators, share)
        return self.copies.single(period)

    def _stage(
        self,
        split: Split,
        samples: Sequence[Sample],
        seasonal: Flags,
        periods: range,
        limits: Limits,
    ) -> Stage:
        operated = self._storage.on_real_hours(split, samples, seasonal)
        stage = Stage.of(split, operated, periods, limits, self._options)
        task = replace(stage.task, typical_cost=self.copies.skeleton.typical_cost)
        sees_the_end = periods.stop == self._count
        return stage.with_task(steered(task, split.matrices, None) if sees_the_end else task)

    def _with_reserves(self, course: Course, horizon: int) -> Limits:
        """The periods beyond the window keep what the preview gave them of each limit and store."""
        lower, upper, cost = course.limits
        ties, kept = self.copies.ties, np.zeros(len(lower), dtype=bool)
        if horizon < self._count:
            kept[len(kept) - len(ties) :] = [
                tie.period >= horizon - (not tie.is_sum) for tie in ties
            ]
        values = np.clip(course.preview.values, lower, upper)
        return Limits(np.where(kept, values, lower), np.where(kept, values, upper), cost)

    def _solve_samples(self, stage: Stage, method: Method) -> Solved:
        options = self._options.model_copy(update={"exact_prices": False})
        stage = stage.with_task(replace(stage.task, options=options)).relaxed_after(-1)
        solved = self._solve(stage, method)
        return _with_plan(
            self._solve_softly(stage, method, -1) if _is_infeasible(solved) else solved
        )

    def _solve_softly(self, stage: Stage, method: Method, period: int) -> Solved:
        """A sample can ask for more than its period does, so it may break rows at a price.

        Its balances are tried first, which leaves its vintages alike.
        """
        program, sampled = stage.task.program, stage.row_period > period
        balances = (program.row_lower == program.row_upper) & (program.row_upper != 0)
        solved = self._solve(stage.softened(sampled & balances), method, period)
        if _is_infeasible(solved) and sampled.any():
            return self._solve(stage.softened(sampled), method, period)
        return solved

    def _solve(self, stage: Stage, method: Method, period: int = -1) -> Solved:
        """The plan is checked in the given period."""
        for careful in (False, True):
            search = _StageSearch(stage, period, careful, self._solver, len(self._call.n.snapshots))
            search.clock.limit_to(self._call.clock.left)
            ending = run(method, search)
            self._solves += search.solves
            if not needs_careful_presolve(search, ending):
                break
        if ending.interrupted:
            raise KeyboardInterrupt
        return Solved(stage, search, ending)

    def _taken(self) -> int:
        solves, self._solves = self._solves, 0
        return solves

    def _previewed(self, solved: Solved, samples: Sequence[Sample], seasonal: Flags) -> Preview:
        stage, small = solved.stage, solved.stage.split.matrices.n
        primal = np.zeros(stage.split.program.columns)
        found = solved.search.presolved.restore_primal(solved.search.plan.primal)
        primal[stage.columns] = found[: len(stage.columns)]
        generators = small.c.generators.static["p_nom"].astype(float)
        if "Generator-p_nom" in small.model.variables:
            labels = small.model.variables["Generator-p_nom"].labels.to_series()
            generators[labels.index] = primal[columns_of(small.model, labels.to_numpy())]
        seasonal = self._storage.seasonal(stage.split, samples, primal, seasonal)
        return Preview(primal[stage.split.shared], generators.to_numpy(), seasonal)

    def _settled(
        self, course: Course, solved: Solved, samples: Sequence[Sample], periods: range
    ) -> Course:
        (stage, search, ending), point, period = solved, solved.point, periods.start
        preview = self._previewed(solved, samples, course.preview.seasonal)
        if periods.stop < self._count:
            preview = _within_window(preview, course.preview, stage)
        worst, cause = search.violation, None if search.plan.ended == "optimal" else ending.cause
        if not worst.is_tolerable:
            where = "a bound" if worst.row < 0 else stage.split.row_names[worst.row]
            cause = f"the plan breaks {where} by {worst.size:.1e} of its scale"
        cost = stage.cost_of(period, point.primal)
        verdict = Verdict(cost, worst.size, price_error(search), cause, *search.presolved.sizes)
        with quiet():
            outputs = outputs_of(stage, point, period, self._call.named["assign_all_duals"])
        settled = Settled(verdict, period_cuts(stage, search, search.outcomes, period), outputs)
        limits = stage.limits_after(period, point.primal, course.limits)
        solves = course.solves + self._taken()
        return Course(preview, limits, course.margins, solves, [*course.settled, settled])

    def _begun_again(self, course: Course, stage: Stage, method: Method) -> Course:
        period, ties = len(course.settled), self.copies.ties
        year, shared = self._call.n.periods[period], stage.row_period < 0
        on_ties = abs(stage.task.program.matrix[:, stage.shared[len(stage.shared) - len(ties) :]])
        soft = shared & (on_ties.sum(axis=1) > 0)
        if period and soft.any() and self._restarts < MOST_RESTARTS:
            solved = self._solve(stage.softened(soft), method)
            if solved.ending.has_plan:
                logger.info("Learning: %s lacks part of a limit, so the steps begin again.", year)
                breaks = solved.point.primal[-2 * soft.sum() :].reshape(-1, 2)
                margins = course.margins.copy()
                margins[period, soft[shared]] += SPARE * (breaks[:, 0] - breaks[:, 1])
                self._restarts += 1
                return Course.starting(course.preview, margins, course.solves + self._taken())
        logger.warning(
            "Period %s is infeasible%s. Let it build what it needs, or allow load shedding.",
            year,
            ", at least with what the earlier ones have built and used" * bool(period),
        )
        raise Stop("infeasible")


def _first_guess(search: Search) -> Ending:
    _hopeful_step(search, np.zeros((2, *search.problem.model.size)))
    return Ending()


def _descent(known: Array, search: Search) -> Ending:
    if not search.profile.spares_lps:
        return sequential(search)
    _hopeful_step(search, known)
    return Ending()


def _next_step(known: Array, search: Search) -> Ending:
    """The steps themselves go on with the descent, so one large LP is mostly enough for each."""
    model = search.problem.model
    if not search.profile.spares_lps:
        descend(search, step(search, model.gradient(known), around=known))
        return sequential(search)
    plan = _hopeful_step(search, known)
    assert plan.priced_at is not None
    marginal = model.gradient(plan.state)
    paid, off = (
        (prices * plan.state).sum(axis=(0, 2)) for prices in (marginal, marginal - plan.priced_at)
    )
    share = np.divide(off, paid, out=np.zeros_like(off), where=paid > 0).clip(0, 1)
    lost = ELASTICITY / 2 * share * off * ~is_built(model, known)
    if lost.sum() > search.profile.tolerance * search.size:
        # The search keeps the better of the two plans, on the exact curves.
        step(search, model.gradient(known), around=known)
    if search.reject_broken_plan():
        step(search, model.gradient(search.plan.state), around=search.plan.state)
    return Ending()


def _hopeful_step(search: Search, known: Array) -> Plan:
    """At marginal prices, but with the curves that no plan has built at their best.

    That gives them a chance, and if they do not take it, the duals prove them not worth it.
    """
    model = search.problem.model
    best = model.curves.mean(np.zeros(model.size), model.reached(search.task.far_drivers))
    hopeful = np.where(
        ~is_built(model, known)[:, None], model.prices_at(best), model.gradient(known)
    )
    return step(search, hopeful, around=known)


def _is_infeasible(solved: Solved) -> bool:
    return not solved.ending.has_plan and "infeasible" in solved.ending.condition


def _with_plan(solved: Solved) -> Solved:
    if not solved.ending.has_plan or solved.ending.condition == "time_limit":
        raise Stop(solved.ending.condition)
    return solved


def _within_window(found: Preview, before: Preview, stage: Stage) -> Preview:
    """What no period of the stage uses costs nothing there, and so has been given any value."""
    program = stage.task.program
    used = np.isin(stage.shared, program.matrix[np.flatnonzero(stage.row_period >= 0)].indices)
    return replace(
        before, values=np.where(used, found.values, before.values), seasonal=found.seasonal
    )
