"""Solve a model with learning and leave the solution in it."""

from __future__ import annotations

import logging
import math
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

import numpy as np
from pypsa import Network
from threadpoolctl import threadpool_limits

from pypsa_learning.errors import some
from pypsa_learning.formulation.pieces import Pieces
from pypsa_learning.formulation.piecewise import in_units, piecewise_block, tangent_block
from pypsa_learning.methods.milp import block_values
from pypsa_learning.methods.search import Step
from pypsa_learning.network.attach import Attachment
from pypsa_learning.network.build import add_curves
from pypsa_learning.network.searching import BASELINES, MYOPIC, NO_LEARNING, Attempt, Searcher
from pypsa_learning.parameters.options import Options
from pypsa_learning.results.report import Report
from pypsa_learning.runtime.signals import signals_deferred, sigterm_as_ctrl_c
from pypsa_learning.solvers.highs_model import own_scheduler
from pypsa_learning.solvers.interface import Clock, SolverChoice
from pypsa_learning.solvers.option_names import named

logger = logging.getLogger(__name__)

__all__ = [
    "BASELINES",
    "MYOPIC",
    "NO_LEARNING",
    "Solved",
    "solve_attached",
    "warn_of_made_up_bounds",
]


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
    try:
        with sigterm_as_ctrl_c(), own_scheduler(), _threads_within(choice):
            attempt = Searcher(n, attachment, options, choice, clock, baseline).run()
    except BaseException:
        add_curves(n, attachment)
        raise
    search, condition = attempt.search, attempt.condition
    if search.best is None:
        add_curves(n, attachment)
        n.model.reset_solution()
        n.model.status, n.model.termination_condition = "warning", condition
        logger.warning("Learning: no plan was found, as the solver ended with %r.", condition)
        return "warning", condition
    with signals_deferred(), own_scheduler():
        _write(attachment, attempt)
        report = _report(attempt, baseline or options.method)
    return Solved(report, search.steps, search.pieces, math.isclose(attempt.prepared.share, 1))


def warn_of_made_up_bounds(
    attachment: Attachment, pieces: Pieces | None, state: np.ndarray
) -> None:
    if pieces is not None and len(limited := pieces.limiting(state)):
        logger.warning(
            "The plan is limited by the end of the piecewise curve of %s, a bound that had to be "
            "assumed. Set max_experience, or solve with method='global', which needs no bound.",
            some(attachment.membership.curves[k].label for k in limited),
        )


def _threads_within(choice: SolverChoice) -> AbstractContextManager:
    """NumPy's own threads count towards the user's limit too."""
    limits = [int(count) for count in named(choice.options, ["threads"]).values() if int(count) > 0]
    return threadpool_limits(min(limits)) if limits else nullcontext()


def _write(attachment: Attachment, attempt: Attempt) -> None:
    """Leave the model as the MILP that was asked for, or else as the LP at marginal prices."""
    prepared, search, task = attempt.prepared, attempt.search, attempt.task
    model, plan, pieces = attachment.membership.cost_model, search.plan, search.pieces
    block, own = tangent_block(model, plan.state), np.array([model.cost(plan.state)])
    if pieces is not None and task.options.method in ("binary", "sos2"):
        block = piecewise_block(model, pieces.box, pieces.grids, task.sos2)
        units = np.append(search.problem.units, prepared.scaling.objective)
        state = np.clip(plan.state, pieces.box.lower, pieces.box.upper) / search.problem.units
        own = block_values(in_units(block, units), state)[state.size :]
        own[0] *= units[-1]
    prepared.write(plan, block, own, attempt.condition)
    warn_of_made_up_bounds(attachment, pieces, plan.state)
    if plan.prices is None:
        logger.warning("The LP that gives marginal prices did not finish, so they are NaN.")


def _report(attempt: Attempt, method: str) -> Report:
    search, cause = attempt.search, attempt.search.cause
    if search.contradicted:
        logger.warning(
            "A bound came out above the cost of a feasible plan, so it is withdrawn and nothing "
            "is proven. The solver's tolerances are too wide for the range of this model's "
            "numbers: narrow that range, or try another method."
        )
    if not search.is_feasible:
        where, size = attempt.prepared.name_of(search.violation), search.violation.size
        cause = f"the plan breaks {where} by {size:.1e} of its scale"
        logger.warning(
            "Not optimal: %s. Tighten the solver's tolerances or allow more time.", cause
        )
    proven, unit = math.isfinite(search.bound), search.unit
    variables, presolved_variables = search.presolved.sizes
    return Report(
        method=method,
        objective=search.plan.cost * unit,
        lower_bound=search.bound * unit if proven else None,
        gap=search.gap if proven else None,
        model_objective=None if search.model_objective is None else search.model_objective * unit,
        solves=search.solves,
        condition=attempt.condition,
        interrupted=search.interrupted,
        max_violation=search.violation.size,
        variables=variables,
        presolved_variables=presolved_variables,
        cause=None if attempt.condition == "optimal" else cause,
    )
