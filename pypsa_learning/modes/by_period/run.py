"""Solve a pathway that is too large to solve whole. Read this first.

A preview solves all periods on samples of their snapshots. Then each period in turn is solved at
full resolution, with the later ones on their samples (`planner`). The duals of those steps prove a
bound for the whole pathway (`bound`). The user's network is only read until all have their plan.
"""

from __future__ import annotations

import logging
import math
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from numbers import Integral

import numpy as np

from pypsa_learning.compat.pypsa_api import chosen_snapshots, hold_plan_without_model
from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import raise_problems
from pypsa_learning.history import storage
from pypsa_learning.members.membership import members_of, new_capacity
from pypsa_learning.members.pace import prices_of_steps
from pypsa_learning.members.pypsa_inputs import sample_problems
from pypsa_learning.methods.search import relative_gap
from pypsa_learning.model.build import stored_options
from pypsa_learning.model.call import Call
from pypsa_learning.model.write_back import Answer
from pypsa_learning.modes.by_period.bound import proven_bound
from pypsa_learning.modes.by_period.copies import TARGETS, SampledModels, give_outputs, quiet
from pypsa_learning.modes.by_period.planner import PeriodPlanner
from pypsa_learning.modes.by_period.stage import RunSoFar
from pypsa_learning.results.report import Report
from pypsa_learning.saved.checkpoint import PeriodCheckpoint
from pypsa_learning.settings import WIDE_GAP, profile_for
from pypsa_learning.solve import Found, Mode, Setup, run_mode

logger = logging.getLogger(__name__)


_WHOLE_MODEL_ONLY = "problem_fn", "solution_fn", "basis_fn", "start", "compute_infeasibilities"


def optimize_by_period(call: Call, window: int | None) -> tuple[str, str]:
    """`window` is the number of periods that each step looks ahead, or None for all."""
    raise_problems(_network_problems(call) + _argument_problems(call, window))
    last = len(call.n.periods) - 1
    return run_mode(ByPeriod(call, last if window is None else min(int(window), last)), call).status


class ByPeriod(Mode):
    """One period at full resolution at a time."""

    function, name = "optimize_by_period", "by period"
    refuses = dict.fromkeys(_WHOLE_MODEL_ONLY, "it never holds the whole model")
    cannot_limit_cost = "no step sees the cost of all periods"
    seeks_proof = False

    def __init__(self, call: Call, window: int) -> None:
        self._call, self._window = call, window

    def building(self, call: Call) -> AbstractContextManager[Call]:
        self._models = SampledModels(call)
        return nullcontext(self._models.first_call)

    def search(self, setup: Setup) -> Found:
        n, models, options = self._call.n, self._models, setup.options
        models.start_from(setup.matrices, options, setup.session.solver)
        # Or else the first copy would stay in memory beside every later one.
        del setup.matrices
        planner = PeriodPlanner(self._call, models, options, setup.session, self._window)
        so_far = self._plan(setup, planner)
        report = _report(models, so_far)
        try:
            if options.outlook is None:
                report = _with_bound(report, models, so_far)
                report = self._with_closer_bound(report, setup, planner, so_far)
        except KeyboardInterrupt:
            report = replace(report, interrupted=True)

        def assign() -> Array:
            models.release()
            with quiet():
                n.determine_network_topology()
            give_outputs(n, [period.outputs for period in so_far.settled])
            hold_plan_without_model(n, report.objective, setup.call.n.objective_constant)
            membership = setup.attachment.membership
            none = np.zeros(membership.cost_model.size)
            by_step = [period.outputs.get(TARGETS, none) for period in so_far.settled]
            return prices_of_steps(membership, by_step, new_capacity(n, membership.purchases))

        sees_all = self._window == len(n.periods) - 1 and options.outlook is None
        answer = Answer(
            n,
            replace(setup.attachment, snapshots=n.snapshots),
            assign,
            is_least_cost=sees_all and math.isclose(models.share, 1),
            notes={"window": self._window},
        )
        return Found("suboptimal" if report.cause else "optimal", report, [answer])

    def _plan(self, setup: Setup, planner: PeriodPlanner) -> RunSoFar:
        """The preview and a step for each period, as far as no checkpoint holds them."""
        periods, session = self._call.n.periods, setup.session
        file = self._checkpoint(setup, planner)
        so_far = file.read(RunSoFar.from_saved) if file else None
        if so_far:
            done, session.solves = len(so_far.settled), so_far.solves
            logger.info("Learning: resuming with %d of %d periods done.", done, len(periods))
        while so_far is None or (done := len(so_far.settled)) < len(periods):
            session.check_limits()
            text = "looking ahead on a sample"
            if so_far:
                text = f"period {periods[done]} ({done + 1} of {len(periods)})"
            setup.progress.show(text, session.clock.elapsed, is_milestone=True)
            so_far = planner.advance(so_far) if so_far else planner.preview()
            if file:
                file.write(*replace(so_far, solves=session.solves).to_saved())
        return so_far

    def _checkpoint(self, setup: Setup, planner: PeriodPlanner) -> PeriodCheckpoint | None:
        if (path := setup.options.checkpoint) is None:
            return None
        models, solver = self._models, setup.session.solver
        first = models.build(models.first_samples, models.periods).program
        sampled = first, setup.attachment.membership.cost_model
        whole = (split.program for split in models.whole_periods())
        return PeriodCheckpoint(
            path, self._call, self._window, planner.options, solver, sampled, whole
        )

    def _with_closer_bound(
        self, report: Report, setup: Setup, planner: PeriodPlanner, so_far: RunSoFar
    ) -> Report:
        """The report with a bound from a further LP for each period, if a named gap needs that."""
        if report.lower_bound is None:
            return report
        options, clock = setup.options, setup.session.clock
        gap = relative_gap(report.objective, report.lower_bound, setup.constant)
        if gap <= options.wanted_gap(report.objective + setup.constant):
            return report
        if not options.names_a_gap:
            if gap > WIDE_GAP:
                logger.info("Learning: for a closer bound, pass learning={'gap': %s}.", WIDE_GAP)
            return report
        settled = list(so_far.settled)
        for period, own in enumerate(so_far.settled):
            if clock.left <= 0:
                break
            text = f"a closer bound for {self._call.n.periods[period]}"
            setup.progress.show(text, clock.elapsed, is_milestone=True)
            cuts = np.vstack([own.cuts, planner.cuts_alone(so_far, period)])
            settled[period] = replace(own, cuts=cuts)
        return _with_bound(report, self._models, replace(so_far, settled=settled))


def _report(models: SampledModels, so_far: RunSoFar) -> Report:
    skeleton, values = models.skeleton, so_far.preview.values
    learning = skeleton.model.cost(values[skeleton.state_columns])
    reports = [period.report for period in so_far.settled]
    return Report(
        method=ByPeriod.name,
        objective=skeleton.program.objective(values) + learning + so_far.limits.cost,
        max_violation=max(report.violation for report in reports),
        variables=max(report.variables for report in reports),
        presolved_variables=max(report.presolved_variables for report in reports),
        cause=next((report.cause for report in reports if report.cause), None),
        price_error=max(report.price_error for report in reports),
    )


def _with_bound(report: Report, models: SampledModels, so_far: RunSoFar) -> Report:
    # A column stands in about three rows.
    entries = 3 * sum(period.report.presolved_variables for period in so_far.settled)
    bound = proven_bound(models.skeleton, so_far, profile_for(entries).first_bound)
    if bound is None or (report.lower_bound is not None and bound <= report.lower_bound):
        return report
    return replace(report, lower_bound=min(bound, report.objective))


def _network_problems(call: Call) -> list[str]:
    n, technologies = call.n, storage.load(call.n).technologies
    if not n.has_periods:
        return ["optimize_by_period needs a network with investment periods. Use n.optimize()."]
    no_scenarios = ["optimize_by_period cannot sample scenarios. Use n.optimize()."]
    problems = no_scenarios if n.has_scenarios else sample_problems(n)
    if not n.snapshots.get_level_values("period").is_monotonic_increasing:
        problems.append("optimize_by_period needs the snapshots in the order of their periods.")
    if not technologies or not members_of(n, technologies)["extendable"].any():
        problems.append(
            "optimize_by_period needs a technology with an extendable member. Add one with "
            "n.learning.add(...); a learning_rate of 0 keeps its costs as they are."
        )
    return problems


def _argument_problems(call: Call, window: object) -> list[str]:
    problems, options = [], call.options(stored_options(call.n))
    is_count = isinstance(window, Integral) and not isinstance(window, bool) and int(window) >= 0
    if window is not None and not is_count:
        problems.append(
            f"window is the number of periods to look ahead: 0 or more, or None; not {window!r}."
        )
    if options.method not in ("auto", "sequential"):
        problems.append(
            f"method {options.method!r} needs the whole model. For optimize_by_period, pass "
            "learning={'method': 'sequential'}."
        )
    if not chosen_snapshots(call.n, call.named["snapshots"]).equals(call.n.snapshots):
        problems.append(
            "optimize_by_period cannot take `snapshots`, as it samples them itself. Leave that "
            "out, or use n.optimize()."
        )
    return problems
