"""Plan a pathway in steps: one period at full resolution, and those after it on their samples.

Each step solves a `Stage` by a few LPs, from the prices that the last step has left, so that
together the steps make one descent. Where a sample asks for more than its period does, rows are
softened, and where a period lacks part of a shared limit, the steps begin again.
"""

from __future__ import annotations

import logging
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from pypsa_learning.curves.cost_model import DRIVER
from pypsa_learning.curves.curve import Array, Flags
from pypsa_learning.formulation.linopy_io import columns_of
from pypsa_learning.formulation.program import Program
from pypsa_learning.methods.duals import price_error
from pypsa_learning.methods.problem import Plan
from pypsa_learning.methods.run import run
from pypsa_learning.methods.search import Ending, Method, Search, Stop
from pypsa_learning.methods.sequential import (
    descend,
    expected_gains,
    hopeful_step,
    sequential,
    step,
)
from pypsa_learning.model.call import Call
from pypsa_learning.model.outlook import steered
from pypsa_learning.model.write_back import solution_of
from pypsa_learning.modes.by_period.bound import period_cuts, period_ranges, tie_rows
from pypsa_learning.modes.by_period.copies import SampledModels, outputs_of, quiet
from pypsa_learning.modes.by_period.sampling import Sample, StorageKinds
from pypsa_learning.modes.by_period.split import Split
from pypsa_learning.modes.by_period.stage import (
    Limits,
    PeriodReport,
    Preview,
    RunSoFar,
    SettledPeriod,
    Stage,
)
from pypsa_learning.parameters.options import Options
from pypsa_learning.presolve.pipeline import Violation
from pypsa_learning.settings import (
    FAR_SHARE,
    FAR_TOTAL,
    LEAST_GAIN_TO_REPRICE,
    MOST_CUTS,
    MOST_REPRICINGS,
    MOST_RESTARTS,
    NEAR_PERIODS,
    NICHE,
    PREVIEW_SLACK,
    ROUGH,
    SPARE,
    STEP_SLACK,
    is_large,
    profile_for,
)
from pypsa_learning.solve import Session
from pypsa_learning.solvers.interface import Outcome, Request, trim_heap
from pypsa_learning.solvers.option_names import sets_precision

logger = logging.getLogger(__name__)


def _first_guess(search: Search, slack: float = PREVIEW_SLACK) -> Ending:
    """The method for a rough plan, when nothing is known of the state yet."""
    _hopeful_step(search, np.zeros((2, *search.problem.model.size)), slack)
    return Ending()


def _second_guess(known: Array, search: Search) -> Ending:
    """The method that improves on the first guess, whose state is `known`."""
    if not search.profile.spares_lps:
        return sequential(search)
    _hopeful_step(search, known, PREVIEW_SLACK)
    return Ending()


def _next_step(known: Array, period: int, search: Search) -> Ending:
    """The method for the step that settles `period`, from the `known` state of the last plan.

    A large LP is solved again only for what this period buys: later steps mend the rest.
    """
    model = search.problem.model
    if not search.profile.spares_lps:
        descend(search, step(search, model.gradient(known), around=known))
        return sequential(search)
    slack = _slack(search)
    plan = _hopeful_step(search, known, slack)
    for _ in range(MOST_REPRICINGS):
        if expected_gains(model, plan)[period] <= LEAST_GAIN_TO_REPRICE * search.size:
            break
        plan = step(search, model.gradient(plan.state), slack, around=plan.state)
    if search.plan.slack and not search.is_feasible:
        step(search, model.gradient(search.plan.state), around=search.plan.state)
    if search.reject_broken_plan():
        step(search, model.gradient(search.plan.state), around=search.plan.state)
    return Ending()


def _slack(search: Search) -> float:
    """How rough a step's LPs may be: not at all if the user has asked for a precision."""
    is_given = sets_precision(search.choice.options)
    return 0 if is_given or search.task.options.exact_prices else STEP_SLACK


def _hopeful_step(search: Search, known: Array, slack: float) -> Plan:
    reached = search.problem.model.reached(known[DRIVER])[:, -1]
    return hopeful_step(search, known, reached <= NICHE * search.task.far_drivers[:, -1], slack)


class SolvedStage(NamedTuple):
    stage: Stage
    search: _StageSearch
    ending: Ending


class _StageSearch(Search):
    """The search on a stage. It spends LPs as the whole pathway would, and proves no bound."""

    def __init__(
        self, stage: Stage, period: int, careful: bool, session: Session, snapshots: int
    ) -> None:
        """`period` is the one at full resolution, or -1, and `snapshots` are the pathway's."""
        if profile_for(stage.task.program.matrix.nnz).frees_memory:
            trim_heap()
        presolved, own = stage.task.presolve(careful), len(stage.split.matrices.n.snapshots)
        entries = presolved.program.matrix.nnz * snapshots // own
        solver = replace(session.solver, counts_as_large=is_large(entries))
        profile = profile_for(entries)
        super().__init__(
            stage.task, presolved, solver, session.clock, profile=profile, proves=False
        )
        self._stage, self._period = stage, period
        self.outcomes: deque[Outcome] = deque(maxlen=MOST_CUTS)

    def solve(self, program: Program, request: Request | None = None) -> Outcome:
        self.outcomes.append(super().solve(program, request))
        return self.outcomes[-1]

    @property
    def violation(self) -> Violation:
        """The worst in the period at full resolution. A sample's operation need not be exact."""
        if self._period < 0:
            return Violation()
        primal = self.presolved.restore_primal(self.plan.primal)
        return self._stage.violation_in(self._period, primal)


class PeriodPlanner:
    """Makes the preview and the steps of a run. They raise `Stop` where they find no plan."""

    def __init__(
        self, call: Call, models: SampledModels, options: Options, session: Session, window: int
    ) -> None:
        self._call, self._models, self._session, self._window = call, models, session, window
        # Exact prices would take a second LP in every step, so they must be asked for.
        exact = options.given().get("exact_prices", False)
        # A wide gap is a wish for the bound, and changes no step.
        gap = min(options.gap, Options().gap)
        changes = {"method": "sequential", "exact_prices": exact, "gap": gap, "absolute_gap": None}
        self.options = options.model_copy(update=changes)
        """Those of each step."""
        self._storage, self._count, self._restarts = StorageKinds(call.n), len(call.n.periods), 0

    def preview(self) -> RunSoFar:
        """Solve the whole pathway on samples, twice: the first plan shows how storage is used."""
        models, skeleton = self._models, self._models.skeleton.program
        periods, free = models.periods, Limits.none(skeleton.columns)
        samples, known = models.first_samples, np.zeros(self._storage.count, dtype=bool)
        split = models.build(samples, periods)
        stage = self._stage(split, samples, known, periods, free)
        preview = self._previewed(self._solve_samples(stage, _first_guess), samples, known)
        stage = self._stage(split, samples, preview.seasonal, periods, free)
        solved = self._solve_samples(stage, partial(_second_guess, stage.state_at(preview.values)))
        preview = self._previewed(solved, samples, preview.seasonal)
        return RunSoFar.starting(preview, np.zeros((self._count, skeleton.rows)))

    def advance(self, so_far: RunSoFar) -> RunSoFar:
        """Settle the next period, or else begin again with what it has lacked kept for it."""
        period, preview = len(so_far.settled), so_far.preview
        periods = range(period, min(period + 1 + self._window, self._count))
        samples = [self._sample(p, periods, preview) for p in self._models.periods]
        split = self._models.build(samples, range(periods.stop))

        def staged(limits: Limits) -> Stage:
            stage = self._stage(split, samples, preview.seasonal, periods, limits)
            margins = so_far.margins[period + 1 :].sum(axis=0)
            return stage.relaxed_after(period).tolerating(preview.values, margins)

        stage = staged(self._with_reserves(so_far, split, periods.stop))
        method = partial(_next_step, stage.state_at(preview.values), period)
        solved = self._solve(stage, method, period)
        if _is_infeasible(solved) and period < self._count - 1:
            solved = self._solve_softly(staged(so_far.limits), method, period)
        if _is_infeasible(solved):
            return self._begun_again(so_far, solved.stage, method)
        return self._settled(so_far, _with_plan(solved), samples, periods)

    def cuts_alone(self, so_far: RunSoFar, period: int) -> Array:
        """Further cuts, from the period by itself, which rents all at the curves' best prices.

        The steps' own duals promise an asset more over its life than it costs, if samples have
        looked easier than their periods were. A bound then has to scale all prices down.
        """
        alone, preview = range(period, period + 1), so_far.preview
        samples = [self._sample(p, alone, preview) for p in self._models.periods]
        split, free = self._models.build(samples, alone), Limits.none(len(preview.values))
        limits = free.holding(split.tie_places, preview.values)
        stage = self._stage(split, samples, preview.seasonal, alone, limits)
        stage = stage.tolerating(preview.values, 0 * so_far.margins[period])
        method = partial(_first_guess, slack=ROUGH)
        search = self._solve(self._without_exact_prices(stage), method).search
        if search.best is None:
            return np.empty((0, len(preview.values) + 1))
        return period_cuts(stage, search, search.outcomes, period)

    def _sample(self, period: int, periods: range, preview: Preview) -> Sample:
        if period == periods.start:
            return Sample.whole(len(self._models.sampler.rows[period]))
        if period in periods:
            far = periods[NEAR_PERIODS + 1 :]
            share = min(FAR_SHARE, FAR_TOTAL / len(far)) if period in far else 1
            return self._models.sampler.sample(period, preview.generators, share)
        return self._models.single(period)

    def _stage(
        self,
        split: Split,
        samples: Sequence[Sample],
        seasonal: Flags,
        periods: range,
        limits: Limits,
    ) -> Stage:
        operated = self._storage.on_real_hours(split, samples, seasonal)
        stage = Stage.of(split, operated, periods, limits, self.options)
        task = replace(stage.task, typical_cost=self._models.skeleton.typical_cost)
        sees_the_end = periods.stop == self._count
        return stage.with_task(steered(task, split.matrices) if sees_the_end else task)

    def _with_reserves(self, so_far: RunSoFar, split: Split, horizon: int) -> Limits:
        """The limits of a step whose window ends before the period `horizon`.

        The later periods keep what the preview gave them of each limit and store.
        """
        if horizon == self._count:
            return so_far.limits
        kept = np.array([tie.period >= horizon - (not tie.is_sum) for tie in split.ties], bool)
        return so_far.limits.holding(split.tie_places[kept], so_far.preview.values)

    def _without_exact_prices(self, stage: Stage) -> Stage:
        options = self.options.model_copy(update={"exact_prices": False})
        return stage.with_task(replace(stage.task, options=options))

    def _solve_samples(self, stage: Stage, method: Method) -> SolvedStage:
        stage = self._without_exact_prices(stage).relaxed_after(-1)
        solved = self._solve(stage, method)
        if _is_infeasible(solved):
            solved = self._solve_softly(stage, method, -1)
        return _with_plan(solved)

    def _solve_softly(self, stage: Stage, method: Method, period: int) -> SolvedStage:
        """A sample can ask for more than its period does, so it may break rows at a price.

        Its balances are tried first, which leaves its vintages alike.
        """
        program, sampled = stage.task.program, stage.row_period > period
        balances = (program.row_lower == program.row_upper) & (program.row_upper != 0)
        solved = self._solve(stage.softened(sampled & balances), method, period)
        if _is_infeasible(solved) and sampled.any():
            return self._solve(stage.softened(sampled), method, period)
        return solved

    def _solve(self, stage: Stage, method: Method, period: int = -1) -> SolvedStage:
        """Run a method on a stage, and check its plan in this period, or with -1 in none."""
        session, snapshots = self._session, len(self._call.n.snapshots)

        def attempt(search: Search) -> Ending:
            ending = run(method, search)
            # Reading a large solution takes as much memory as the solver holds.
            search.release_solver()
            return ending

        def new_search(careful: bool) -> Search:
            return _StageSearch(stage, period, careful, session, snapshots)

        search, ending = session.run(new_search(False), attempt, lambda _: new_search(True))
        if ending.interrupted:
            raise KeyboardInterrupt
        return SolvedStage(stage, cast(_StageSearch, search), ending)

    def _previewed(
        self, solved: SolvedStage, samples: Sequence[Sample], seasonal: Flags
    ) -> Preview:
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
        self, so_far: RunSoFar, solved: SolvedStage, samples: Sequence[Sample], periods: range
    ) -> RunSoFar:
        (stage, search, ending), point, period = solved, solution_of(solved.search), periods.start
        preview = self._previewed(solved, samples, so_far.preview.seasonal)
        if periods.stop < self._count:
            preview = _within_window(preview, so_far.preview, stage)
        worst, cause = search.violation, None if search.plan.ended == "optimal" else ending.cause
        if not worst.is_tolerable:
            where = "a bound" if worst.row < 0 else stage.split.row_names[worst.row]
            cause = f"the plan breaks {where} by {worst.size:.1e} of its scale"
        cost = stage.cost_of(period, point.primal)
        error = price_error(search, slice(period, period + 1))
        report = PeriodReport(cost, worst.size, error, cause, *search.presolved.sizes)
        cuts = period_cuts(stage, search, search.outcomes, period)
        with quiet():
            outputs = outputs_of(stage, point, period, self._call.named["assign_all_duals"])
        ranges, rows = period_ranges(stage.split, period), tie_rows(stage.split, period)
        settled = SettledPeriod(report, cuts, ranges, outputs, rows)
        limits = stage.limits_after(period, point.primal, so_far.limits)
        return RunSoFar(preview, limits, so_far.margins, [*so_far.settled, settled])

    def _begun_again(self, so_far: RunSoFar, stage: Stage, method: Method) -> RunSoFar:
        """A fresh run that keeps for this infeasible period what it lacks of the shared limits.

        Raises `Stop` if that is not the cause, or if the run has begun again too often.
        """
        period = len(so_far.settled)
        year, shared = self._call.n.periods[period], stage.row_period < 0
        on_ties = abs(stage.task.program.matrix[:, stage.shared[stage.split.tie_places]])
        soft = shared & (on_ties.sum(axis=1) > 0)
        if period and soft.any() and self._restarts < MOST_RESTARTS:
            solved = self._solve(stage.softened(soft), method)
            if solved.ending.has_plan:
                logger.info("Learning: %s lacks part of a limit, so the steps begin again.", year)
                breaks = solution_of(solved.search).primal[-2 * soft.sum() :].reshape(-1, 2)
                margins = so_far.margins.copy()
                margins[period, soft[shared]] += SPARE * (breaks[:, 0] - breaks[:, 1])
                self._restarts += 1
                return RunSoFar.starting(so_far.preview, margins)
        logger.warning(
            "Period %s is infeasible%s. Let it build what it needs, or allow load shedding.",
            year,
            ", at least with what the earlier ones have built and used" * bool(period),
        )
        raise Stop("infeasible")


def _is_infeasible(solved: SolvedStage) -> bool:
    return not solved.ending.has_plan and "infeasible" in solved.ending.condition


def _with_plan(solved: SolvedStage) -> SolvedStage:
    if not solved.ending.has_plan or solved.ending.condition == "time_limit":
        raise Stop(solved.ending.condition)
    return solved


def _within_window(found: Preview, before: Preview, stage: Stage) -> Preview:
    """The preview `before`, with the values `found` for the shared columns that the stage uses.

    The others cost nothing there, and so have been given any value.
    """
    program = stage.task.program
    used = np.isin(stage.shared, program.matrix[np.flatnonzero(stage.row_period >= 0)].indices)
    values = np.where(used, found.values, before.values)
    return replace(before, values=values, seasonal=found.seasonal)
