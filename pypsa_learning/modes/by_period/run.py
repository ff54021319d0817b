"""Solve a pathway that is too large to solve whole, from the top down. Read this first."""

from __future__ import annotations

import logging
import math
from dataclasses import replace
from functools import partial
from numbers import Integral

import numpy as np

from pypsa_learning.compat.pypsa_api import chosen_snapshots, hold_plan_without_model
from pypsa_learning.errors import raise_problems, some
from pypsa_learning.history import storage
from pypsa_learning.members.membership import members_of
from pypsa_learning.methods.search import Stop
from pypsa_learning.model.call import Call
from pypsa_learning.model.recording import store_results
from pypsa_learning.model.solver_session import open_solver
from pypsa_learning.modes.by_period.bound import proven_bound
from pypsa_learning.modes.by_period.copies import Copies, quiet
from pypsa_learning.modes.by_period.outputs import give_outputs
from pypsa_learning.modes.by_period.planner import Planner
from pypsa_learning.modes.by_period.stage import Course
from pypsa_learning.parameters.options import FOR_ONE_CALL, Options
from pypsa_learning.results.report import Report, closing_line
from pypsa_learning.results.written_costs import restore_input_costs, write_costs
from pypsa_learning.runtime import Progress, Signals
from pypsa_learning.saved.checkpoint import CheckpointFile
from pypsa_learning.settings import WIDE_GAP, profile_for

logger = logging.getLogger(__name__)


BY_PERIOD = "by period"
_WHOLE_MODEL_FILES = ("problem_fn", "solution_fn", "basis_fn")


def optimize_by_period(call: Call, window: int | None) -> tuple[str, str]:
    """The network is only read, until all periods have their plan."""
    stored = storage.load(call.n).options
    options = call.options({k: v for k, v in stored.items() if k not in FOR_ONE_CALL})
    raise_problems(_network_problems(call) + _argument_problems(call, options, window))
    last = len(call.n.periods) - 1
    window = last if window is None else min(int(window), last)
    file = CheckpointFile(options.checkpoint) if options.checkpoint else None
    with Signals() as signals:
        with open_solver(call, options) as solver:
            planner = Planner(call, options, solver, window)
            try:
                course = _plan(call, planner, file)
            except Stop as stop:
                logger.warning(
                    "Learning: no plan was found, as a step ended with %r.", stop.condition
                )
                return "warning", stop.condition
            report = _report(planner.copies, course)
            try:
                if options.outlook is None:
                    report = _with_bound(report, planner.copies, course)
                    report = _with_closer_bound(report, planner, course, call, options)
            except KeyboardInterrupt:
                report = replace(report, interrupted=True)
            signals.hold()
        report = replace(report, seconds=call.clock.elapsed)
        _record(call, options, planner.copies, course, report)
    logger.info(closing_line(report, None))
    return "ok", report.condition


def _plan(call: Call, planner: Planner, file: CheckpointFile | None) -> Course:
    periods, clock, inputs = call.n.periods, call.clock, planner.fingerprint
    course = file.read(partial(Course.from_bytes, inputs=inputs)) if file else None
    if course:
        logger.info(
            "Learning: resuming with %d of %d periods done.", len(course.settled), len(periods)
        )
    with Progress() as progress:
        while course is None or len(course.settled) < len(periods):
            if clock.left <= 0:
                raise Stop("time_limit")
            if course is None:
                progress.show("looking ahead on a sample", clock.elapsed, is_milestone=True)
                course = planner.preview()
            else:
                done = len(course.settled)
                text = f"period {periods[done]} ({done + 1} of {len(periods)})"
                progress.show(text, clock.elapsed, is_milestone=True)
                course = planner.advance(course)
            if file:
                file.write(course.to_bytes(inputs))
    return course


def _report(copies: Copies, course: Course) -> Report:
    skeleton, values = copies.skeleton, course.preview.values
    learning = skeleton.model.cost(values[skeleton.state_columns])
    verdicts = [period.verdict for period in course.settled]
    cause = next((verdict.cause for verdict in verdicts if verdict.cause), None)
    if cause:
        logger.warning("Not optimal: %s.", cause)
    return Report(
        method=BY_PERIOD,
        objective=skeleton.program.objective(values) + learning + course.limits.cost,
        solves=course.solves,
        condition="suboptimal" if cause else "optimal",
        max_violation=max(verdict.violation for verdict in verdicts),
        variables=max(verdict.variables for verdict in verdicts),
        presolved_variables=max(verdict.presolved_variables for verdict in verdicts),
        cause=cause,
        price_error=max(verdict.price_error for verdict in verdicts),
    )


def _with_closer_bound(
    report: Report, planner: Planner, course: Course, call: Call, options: Options
) -> Report:
    """It takes a further LP for each period, so the caller must have asked for a gap."""
    if report.gap is None or report.gap <= options.gap:
        return report
    if "gap" not in options.given():
        if report.gap > WIDE_GAP:
            logger.info("Learning: for a closer bound, pass learning={'gap': %s}.", WIDE_GAP)
        return report
    settled = list(course.settled)
    with Progress() as progress:
        for period, own in enumerate(course.settled):
            if call.clock.left <= 0:
                break
            text = f"a closer bound for {call.n.periods[period]}"
            progress.show(text, call.clock.elapsed, is_milestone=True)
            cuts = np.vstack([own.cuts, planner.cuts_alone(course, period)])
            settled[period] = replace(own, cuts=cuts)
    report = replace(report, solves=report.solves + planner.taken_solves())
    return _with_bound(report, planner.copies, replace(course, settled=settled))


def _with_bound(report: Report, copies: Copies, course: Course) -> Report:
    # A column stands in about three rows.
    entries = 3 * sum(period.verdict.presolved_variables for period in course.settled)
    limit = profile_for(entries).first_bound
    bound = proven_bound(copies.skeleton, course, limit)
    if bound is None or (report.lower_bound is not None and bound <= report.lower_bound):
        return report
    bound, size = min(bound, report.objective), abs(report.objective + copies.skeleton.constant)
    return replace(report, lower_bound=bound, gap=(report.objective - bound) / max(size, 1e-9))


def _record(call: Call, options: Options, copies: Copies, course: Course, report: Report) -> None:
    n = call.n
    copies.release()
    restore_input_costs(n)
    with quiet():
        n.determine_network_topology()
    give_outputs(n, [period.outputs for period in course.settled])
    hold_plan_without_model(n, report.objective, copies.objective_constant)
    attachment = replace(copies.attachment, snapshots=n.snapshots)
    store_results(
        n, attachment, report, minimised_cost=math.isclose(copies.share, 1) and not options.outlook
    )
    if options.write_costs:
        write_costs(n)


def _network_problems(call: Call) -> list[str]:
    n, technologies = call.n, storage.load(call.n).technologies
    if not n.has_periods:
        return ["optimize_by_period needs a network with investment periods. Use n.optimize()."]
    problems = []
    if n.has_scenarios:
        problems.append("optimize_by_period cannot sample scenarios. Use n.optimize().")
    if not n.snapshots.get_level_values("period").is_monotonic_increasing:
        problems.append("optimize_by_period needs the snapshots in the order of their periods.")
    if not technologies or not members_of(n, technologies)["extendable"].any():
        problems.append(
            "optimize_by_period needs a technology with an extendable member. Add one with "
            "n.learning.add(...); a learning_rate of 0 keeps its costs as they are."
        )
    return problems


def _argument_problems(call: Call, options: Options, window: object) -> list[str]:
    problems = []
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
    refused = [key for key in _WHOLE_MODEL_FILES if call.others.get(key)]
    refused += ["start"] * (options.start is not None)
    refused += ["compute_infeasibilities"] * bool(call.named["compute_infeasibilities"])
    if not chosen_snapshots(call.n, call.named["snapshots"]).equals(call.n.snapshots):
        refused.append("snapshots")
    if refused:
        problems.append(
            f"optimize_by_period never holds the whole model, so it takes no {some(refused)}. "
            "Leave that out, or use n.optimize()."
        )
    return problems
