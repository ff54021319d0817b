"""Take the solution from the model into the network, and store its results."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from dataclasses import asdict, replace

from pypsa import Network

from pypsa_learning.curves.cost_model import DRIVER
from pypsa_learning.formulation.piecewise import Pieces
from pypsa_learning.history import storage
from pypsa_learning.history.recording import record_plan
from pypsa_learning.methods.search import Search, Step
from pypsa_learning.model.attach import PREFIX, Attachment
from pypsa_learning.model.build import build_of
from pypsa_learning.model.call import Call, original
from pypsa_learning.model.special_runs import BASELINES
from pypsa_learning.results.costs import cost_table
from pypsa_learning.results.report import Report
from pypsa_learning.results.table import plan_warnings, planned_state, results_table
from pypsa_learning.results.written_costs import write_costs
from pypsa_learning.runtime import Signals

logger = logging.getLogger(__name__)


def record(
    call: Call, attachment: Attachment, report: Report, search: Search, signals: Signals
) -> Report:
    n, held = call.n, build_of(call.n)
    held.pieces = pieces = search.milp.pieces
    assign_plan(n, call.named["assign_all_duals"])
    report = replace(report, seconds=call.clock.elapsed)
    minimised_cost = math.isclose(attachment.share_in(n.model), 1) and not search.task.credit
    store_results(n, attachment, report, minimised_cost, search.steps, pieces)
    if search.task.options.write_costs:
        write_costs(n)
    if signals.heard:
        replace_report(n, report := replace(report, interrupted=True))
    held.recorded, held.had_written_costs = n.model.objective.value, False
    held.was_interrupted = report.interrupted
    return report


def assign_plan(n: Network, all_duals: bool) -> None:
    """Capacities, dispatch and prices, as PyPSA takes them from a solved model."""
    assign_capacities(n)
    n.optimize.assign_duals(all_duals)
    n.optimize.post_processing()


def assign_capacities(n: Network) -> None:
    def not_about_ours(entry: logging.LogRecord) -> bool:
        return f"'{PREFIX}" not in entry.getMessage()

    pypsa_logger = logging.getLogger(type(n.optimize).__module__)
    pypsa_logger.addFilter(not_about_ours)
    try:
        original["assign_solution"](n.optimize)
    finally:
        pypsa_logger.removeFilter(not_about_ours)


def store_results(
    n: Network,
    attachment: Attachment,
    report: Report,
    minimised_cost: bool,
    steps: Sequence[Step] = (),
    pieces: Pieces | None = None,
) -> None:
    """Of the plan that the network holds."""
    membership = attachment.membership
    state = planned_state(n, membership, attachment.snapshots)
    results = results_table(n, membership, state)
    factors = membership.cost_model.factors(state[DRIVER])
    foresight = report.method not in BASELINES
    for warning in plan_warnings(n, membership, results, foresight):
        logger.warning(warning)
    total_cost = report.objective + (n.objective_constant or 0)
    least_cost = total_cost if minimised_cost and foresight else None
    handed_on = record_plan(n, membership, attachment.snapshots, factors, least_cost)
    solution = storage.Solution(
        results=results.reset_index().to_dict("list"),
        costs=cost_table(n, membership, factors).reset_index().to_dict("list"),
        report=asdict(report),
        steps=[(*s[:3], s.lower_bound if math.isfinite(s.lower_bound) else None) for s in steps],
        breakpoints=[grid.tolist() for grid in pieces.grids] if pieces else None,
        handed_on=handed_on,
        total_cost=total_cost,
    )
    storage.update(n, solution=solution)


def replace_report(n: Network, report: Report) -> None:
    if solution := storage.load(n).solution:
        storage.update(n, solution=solution.model_copy(update={"report": asdict(report)}))
