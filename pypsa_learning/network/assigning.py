"""Our version of `n.optimize.assign_solution()`."""

from __future__ import annotations

import logging

from pypsa import Network

from pypsa_learning.compat.linopy_arrays import objective_terms
from pypsa_learning.compat.networks import Optimizer, network_of, objective_of, set_objective
from pypsa_learning.formulation.pieces import Pieces
from pypsa_learning.network.attach import PREFIX, Attachment
from pypsa_learning.network.current_model import build_of
from pypsa_learning.network.patches import original
from pypsa_learning.network.recording import record, replace_report
from pypsa_learning.network.solving import Solved, warn_of_made_up_bounds
from pypsa_learning.results import storage
from pypsa_learning.results.freshness import holds_fixed_plan
from pypsa_learning.results.paid_costs import book_plain_plan
from pypsa_learning.results.report import Report
from pypsa_learning.results.table import planned_state

logger = logging.getLogger(__name__)


def assign_solution(self: Optimizer) -> None:
    """Reached by solves that we did not run: without learning, or by `n.model.solve()`."""
    n, build = network_of(self), build_of(self)
    if storage.KEY not in n.meta:
        original["assign_solution"](self)
        book_plain_plan(n)
    elif build.attachment is not None:
        assign_capacities(n)
        _price_external_plan(n, build.attachment, build.pieces)
    elif holds_fixed_plan(n):
        original["assign_solution"](self)
        replace_report(n, Report("dispatch", objective_of(n)))
    else:
        assign_capacities(n)
        book_plain_plan(n)
        storage.update(n, solution=None)


def assign_capacities(n: Network) -> None:
    def not_about_ours(entry: logging.LogRecord) -> bool:
        return f"'{PREFIX}_" not in entry.getMessage()

    pypsa_logger = logging.getLogger(type(n.optimize).__module__)
    pypsa_logger.addFilter(not_about_ours)
    try:
        original["assign_solution"](n.optimize)
    finally:
        pypsa_logger.removeFilter(not_about_ours)


def _price_external_plan(n: Network, attachment: Attachment, pieces: Pieces | None) -> None:
    labels, coefficients = objective_terms(n.model)
    share = coefficients[labels == attachment.variables.cost].sum() / attachment.variables.cost_unit
    modelled = (
        n.model.variables[f"{PREFIX}_state"].solution[-1].item() * attachment.variables.cost_unit
    )
    state, own = planned_state(n, attachment.membership, attachment.snapshots), objective_of(n)
    exact = own + float(share) * (attachment.membership.cost_model.cost(state) - modelled)
    set_objective(n, exact)
    warn_of_made_up_bounds(attachment, pieces, state)
    report = Report("external", exact, model_objective=own, condition="suboptimal")
    record(n, attachment, Solved(report, [], pieces, bool(share == 1)))
    logger.info("The plan is priced on the exact curves. For a proven gap, use solve_model().")
