"""Solve a model with learning and leave the solution in it."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from pypsa import Network

from pypsa_learning.errors import some
from pypsa_learning.formulation.pieces import Pieces
from pypsa_learning.formulation.piecewise import in_units, piecewise_block, tangent_block
from pypsa_learning.methods.catalogue import METHODS, Method, Task, run
from pypsa_learning.methods.cost_constrained import CostConstrained
from pypsa_learning.methods.milp import block_values
from pypsa_learning.methods.progress import Progress
from pypsa_learning.methods.search import Search, Step
from pypsa_learning.network.attach import Attachment, capacity_scale
from pypsa_learning.network.baselines import myopic_method, no_learning_method
from pypsa_learning.network.build import add_curves
from pypsa_learning.network.prepared import Prepared
from pypsa_learning.parameters.options import Options
from pypsa_learning.results import storage
from pypsa_learning.results.report import Report
from pypsa_learning.results.table import planned_state
from pypsa_learning.solvers.interface import Clock, SolverChoice
from pypsa_learning.solvers.through_linopy import has_native_sos

logger = logging.getLogger(__name__)

MYOPIC, NO_LEARNING = "myopic", "no learning"
BASELINES: dict[str, Callable[[Network, Attachment, Prepared], Method]] = {
    MYOPIC: myopic_method,
    NO_LEARNING: no_learning_method,
}


@dataclass(frozen=True)
class Solved:
    """What the model does not hold of a solve that found a plan."""

    report: Report
    steps: list[Step]
    pieces: Pieces | None
    minimised_cost: bool


def solve_attached(
    n: Network,
    attachment: Attachment,
    options: Options,
    choice: SolverChoice,
    clock: Clock,
    baseline: str | None,
) -> Solved | tuple[str, str]:
    """Returns PyPSA's status and condition if there is no plan."""
    native_sos, segmentation = has_native_sos(choice.name), attachment.segmentation(options)
    try:
        with Progress() as progress:
            prepared = Prepared(n.model, attachment, options.pool_vintages, native_sos)
            task = Task(
                options,
                prepared.box,
                capacity_scale(n, attachment.membership),
                segmentation,
                native_sos,
            )
            units = prepared.scaling.objective, prepared.share * (n.objective_constant or 0)
            search = Search(prepared.problem, prepared.layout, choice, clock, progress, *units)
            condition = run(_method(n, attachment, prepared, options, baseline), search, task)
    except BaseException:
        add_curves(n, attachment)
        raise
    if search.best is None:
        add_curves(n, attachment)
        n.model.reset_solution()
        n.model.status, n.model.termination_condition = "warning", condition
        logger.warning("Learning: no plan was found, as the solver ended with %r.", condition)
        return "warning", condition
    _write(attachment, prepared, search, task, condition)
    report = _report(search, baseline or options.method, prepared.scaling.objective, condition)
    return Solved(report, search.steps, search.pieces, math.isclose(prepared.share, 1))


def warn_of_made_up_bounds(
    attachment: Attachment, pieces: Pieces | None, state: np.ndarray
) -> None:
    if pieces is not None and len(limited := pieces.limiting(state)):
        logger.warning(
            "The plan is limited by the end of the piecewise curve of %s, a bound that had to be "
            "assumed. Set max_experience, or solve with method='global', which needs no bound.",
            some(attachment.membership.curves[k].label for k in limited),
        )


def _method(
    n: Network, attachment: Attachment, prepared: Prepared, options: Options, baseline: str | None
) -> Method:
    if baseline:
        return BASELINES[baseline](n, attachment, prepared)
    if not prepared.in_constraints:
        return METHODS[options.method]
    column = int(prepared.columns(np.array(attachment.variables.cost)))
    unit = attachment.variables.cost_unit * prepared.scaling.columns[column]
    start = (
        planned_state(n, attachment.membership, attachment.snapshots)
        if storage.load(n).solution
        else None
    )
    return CostConstrained(attachment.membership.cost_model, column, unit, start)


def _write(
    attachment: Attachment, prepared: Prepared, search: Search, task: Task, condition: str
) -> None:
    """Leave the model as the MILP that was asked for, or else as the LP at marginal prices."""
    model, plan, pieces = attachment.membership.cost_model, search.plan, search.pieces
    block, own = tangent_block(model, plan.state), np.array([model.cost(plan.state)])
    if pieces is not None and task.options.method in ("binary", "sos2"):
        block = piecewise_block(model, pieces.box, pieces.grids, task.sos2)
        units = np.append(search.problem.units, prepared.scaling.objective)
        state = np.clip(plan.state, pieces.box.lower, pieces.box.upper) / search.problem.units
        own = block_values(in_units(block, units), state)[state.size :]
        own[0] *= units[-1]
    prepared.write(plan, block, own, condition)
    warn_of_made_up_bounds(attachment, pieces, plan.state)
    if plan.prices is None:
        logger.warning("No time was left for the LP that gives marginal prices, so they are NaN.")


def _report(search: Search, method: str, unit: float, condition: str) -> Report:
    proven, cost = math.isfinite(search.bound), search.plan.cost
    return Report(
        method=method,
        objective=cost * unit,
        lower_bound=min(search.bound, cost) * unit if proven else None,
        gap=search.gap if proven else None,
        model_objective=None if search.model_objective is None else search.model_objective * unit,
        solves=search.solves,
        condition=condition,
        interrupted=search.interrupted,
    )
