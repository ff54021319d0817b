"""Turn the plan that a network now holds into its stored results."""

from __future__ import annotations

import logging
import math
from dataclasses import asdict

from pypsa import Network

from pypsa_learning.curves.cost_model import DRIVER
from pypsa_learning.network.attach import Attachment
from pypsa_learning.network.solving import BASELINES, Solved
from pypsa_learning.results import storage
from pypsa_learning.results.costs import cost_table
from pypsa_learning.results.paid_costs import book_plan
from pypsa_learning.results.plan_warnings import plan_warnings
from pypsa_learning.results.report import Report
from pypsa_learning.results.table import history_after, planned_state, results_table

logger = logging.getLogger(__name__)


def record(n: Network, attachment: Attachment, solved: Solved) -> None:
    membership, earlier = attachment.membership, storage.load(n).solution
    state = planned_state(n, membership, attachment.snapshots)
    results = results_table(n, membership, state)
    factors = membership.cost_model.factors(state[DRIVER])
    book_plan(n, membership, factors)
    foresight = solved.report.method not in BASELINES
    for warning in plan_warnings(n, membership, results, foresight):
        logger.warning(warning)
    least_cost = earlier.least_cost if earlier else None
    if solved.minimised_cost:
        least_cost = solved.report.objective + (n.objective_constant or 0)
    solution = storage.Solution(
        results=results.reset_index().to_dict("list"),
        costs=cost_table(n, membership, factors).reset_index().to_dict("list"),
        report=asdict(solved.report),
        steps=[
            (
                s.solves,
                s.seconds,
                s.objective,
                s.lower_bound if math.isfinite(s.lower_bound) else None,
            )
            for s in solved.steps
        ],
        breakpoints=[grid.tolist() for grid in solved.pieces.grids] if solved.pieces else None,
        history=history_after(membership, results),
        least_cost=least_cost,
    )
    storage.update(n, solution=solution)


def replace_report(n: Network, report: Report) -> None:
    if solution := storage.load(n).solution:
        storage.update(n, solution=solution.model_copy(update={"report": asdict(report)}))
