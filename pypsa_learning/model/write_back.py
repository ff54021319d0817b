"""Take a search's plan back to the user: first into the model, then into the network.

The search has worked on a presolved program without the learning cost. Its solution goes back to
linopy's labels, and the model gets rows that define that cost again, so that it is whole.

`record` is then the last step of every mode. A mode only says, in an `Answer`, how the network gets
its capacities, dispatch and prices. The results, the costs paid and the report follow from those.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from pypsa import Network

from pypsa_learning.compat.linopy_api import infeasibilities
from pypsa_learning.compat.pypsa_api import linopy_as_in_pypsa
from pypsa_learning.compat.support import installed
from pypsa_learning.curves.cost_model import DRIVER
from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import some
from pypsa_learning.formulation.linopy_io import write_solution
from pypsa_learning.formulation.piecewise import Pieces, in_units, piecewise_block, tangent_block
from pypsa_learning.formulation.program import Program
from pypsa_learning.formulation.state import define_cost
from pypsa_learning.history import storage
from pypsa_learning.history.recording import record_plan
from pypsa_learning.members.membership import Membership, planned_state
from pypsa_learning.methods.duals import price_error
from pypsa_learning.methods.milp import block_values
from pypsa_learning.methods.search import Ending, Search, Step, nearest_rival
from pypsa_learning.model.attach import PREFIX, Attachment, add_curves
from pypsa_learning.model.build import Turn, build_of, handover_of
from pypsa_learning.model.call import Call, original
from pypsa_learning.model.matrices import Matrices
from pypsa_learning.presolve.reduction import Point
from pypsa_learning.results.paid_costs import cost_table
from pypsa_learning.results.report import Report, percent
from pypsa_learning.results.table import plan_warnings, results_table
from pypsa_learning.solvers.interface import SolverChoice

logger = logging.getLogger(__name__)


def solution_of(search: Search) -> Point:
    """The best plan in the task's own columns, rows and units, with NaN for unknown prices."""
    plan, program = search.plan, search.problem.program
    _, reduced, duals = search.problem.prices_of(plan)
    point = Point(plan.primal, reduced[: program.columns], duals[: program.rows])
    return search.presolved.restore(point)


def write_plan(matrices: Matrices, search: Search, condition: str) -> None:
    """Give the model its values, duals and objective, and the rows of its learning cost."""
    plan, attachment, (primal, _, duals) = search.plan, matrices.attachment, solution_of(search)
    primal, duals = primal[: matrices.program.columns], duals[: matrices.program.rows]
    block, own = _cost_block(attachment, search)
    with linopy_as_in_pypsa():
        written, columns, rows = define_cost(matrices.n.model, attachment.variables, block)
        at = plan.state.size
        values = np.append(own[0] / attachment.variables.cost_unit, own[1:])
        # The row that defines the cost is worth what the cost is worth everywhere else.
        defining = written.matrix[:, [at]].toarray().ravel()
        worth = matrices.cost_price - duals @ matrices.cost_entries
        own_duals = np.divide(worth, defining, out=np.zeros(len(rows)), where=defining != 0)
        has_label = rows >= 0
        by_column = np.append(matrices.column_labels, columns[at:]), np.append(primal, values)
        labels = np.append(matrices.row_labels, rows[has_label])
        by_row = labels, np.append(duals, own_duals[has_label])
        write_solution(matrices.n.model, by_column, by_row, search.reported.objective, condition)
    warn_of_made_up_bounds(attachment, search.milp.pieces, plan.state)
    build_of(matrices.n).pieces = search.milp.pieces
    handover_of(matrices.n.model).turn = Turn.RECORDED


def write_failure(call: Call, attachment: Attachment, solver: SolverChoice, condition: str) -> None:
    """Leave the model whole and without a solution, with the `condition` that the search gave."""
    model = call.n.model
    add_curves(call.n, attachment)
    model.reset_solution()
    model.status, model.termination_condition = "warning", condition
    if "infeasible" in condition:
        handover_of(model).infeasible = attachment.variables, solver
    if condition == "infeasible" and call.named.get("compute_infeasibilities"):
        logger.info(infeasibilities(model))


def warn_of_made_up_bounds(
    attachment: Attachment, pieces: Pieces | None, state: np.ndarray
) -> None:
    """Warn if a plan with this state ends where a piecewise curve was assumed to end."""
    if pieces is not None and len(limited := pieces.limiting(state)):
        logger.warning(
            "The plan is limited by the end of the piecewise curve of %s, a bound that had to be "
            "assumed. Set max_experience, or solve with method='global', which needs no bound.",
            some(attachment.membership.curves[k].label for k in limited),
        )


def _cost_block(attachment: Attachment, search: Search) -> tuple[Program, Array]:
    """The MILP that was asked for, or else the tangent at the plan; and its own columns' values."""
    model, state, pieces = attachment.membership.cost_model, search.plan.state, search.milp.pieces
    if pieces is None or search.task.options.method not in ("binary", "sos2"):
        return tangent_block(model, state), np.array([model.cost(state)])
    block = piecewise_block(model, pieces.box, pieces.grids, search.task.sos2)
    units = np.append(search.problem.units, search.unit)
    state = np.clip(state, pieces.box.lower, pieces.box.upper) / search.problem.units
    own = block_values(in_units(block, units), state)[state.size :]
    own[0] *= search.unit
    return block, own


def report_of(matrices: Matrices, search: Search, ending: Ending) -> Report:
    """What a search on the whole model has found and proven, in the objective's units."""
    cause = ending.cause
    if search.is_contradicted:
        logger.warning(
            "A bound came out above the cost of a feasible plan, so it is withdrawn and nothing "
            "is proven. The solver's tolerances are too wide for the range of this model's "
            "numbers: narrow that range, or try another method."
        )
    if not search.is_feasible:
        where, size = matrices.name_of(search.violation), search.violation.size
        cause = f"the plan breaks {where} by {size:.1e} of its scale"
    reported, own = search.reported, None if search.task.credit else search.milp.objective
    proven = math.isfinite(reported.lower_bound)
    variables, presolved_variables = search.presolved.sizes
    return Report(
        method=search.task.options.method,
        objective=reported.objective,
        lower_bound=reported.lower_bound if proven else None,
        model_objective=None if own is None else own * search.unit,
        solves=search.solves,
        condition=ending.condition,
        interrupted=ending.interrupted,
        max_violation=search.violation.size,
        variables=variables,
        presolved_variables=presolved_variables,
        cause=None if ending.condition == "optimal" else cause,
        price_error=None if search.plan.prices is None else price_error(search),
        alternative=_alternative(matrices.attachment.membership, search),
    )


def _alternative(membership: Membership, search: Search) -> str | None:
    """In words, a different plan that the search has met and that is within its gap."""
    if not math.isfinite(search.reported.lower_bound) or search.task.limits_cost:
        return None
    if (rival := nearest_rival(search, max(search.gap, search.wanted_gap))) is None:
        return None
    extra, (k, p, own, other) = rival
    by = f" by {membership.horizon.years[p]}" * membership.horizon.has_periods
    return (
        f"a plan that costs {percent(extra)} more, with {own:,.5g} of {membership.curves[k].label}"
        f"{by} in place of {other:,.5g}"
    )


@dataclass(frozen=True)
class Answer:
    """A plan for one network."""

    n: Network
    attachment: Attachment
    assign: Callable[[], Array]
    """Gives the network its capacities, dispatch, prices and objective.

    It returns the prices of `min_experience` by curve and period, which PyPSA has no place for.
    """
    is_least_cost: bool = False
    """Whether its cost may stand for the optimum in a near-optimal run."""
    steps: Sequence[Step] = ()
    pieces: Pieces | None = None
    own_report: Mapping[str, Any] = field(default_factory=dict)
    """The fields in which this network's report differs from the call's."""
    notes: Mapping[str, Any] = field(default_factory=dict)
    """What `describe()` and `subsidies()` must know of the run, such as its window."""
    subsidies: dict[str, list[Any]] | None = None
    """Those that a market was given, by asset."""


def record(
    answers: Sequence[Answer], report: Report, has_foresight: bool = True, **notes: Any
) -> None:
    """Give each network its plan and results. A warning that holds for several is given once.

    `notes` are what `describe()` tells of the whole call, such as its `solver`.
    """
    warnings: list[str] = []
    notes = {key: value for key, value in notes.items() if value}
    notes["versions"] = {name: installed(name) for name in ("pypsa", "linopy", "pypsa_learning")}
    for answer in answers:
        prices = answer.assign()
        own = replace(report, **answer.own_report)
        warnings += _store_results(answer, prices, own, has_foresight, notes)
    for warning in dict.fromkeys(warnings):
        logger.warning(warning)


def _store_results(
    answer: Answer, prices: Array, report: Report, has_foresight: bool, notes: Mapping[str, Any]
) -> list[str]:
    """Store the results of the plan that the network holds, and return the warnings about it."""
    n, attachment, steps, pieces = answer.n, answer.attachment, answer.steps, answer.pieces
    membership = attachment.membership
    state = planned_state(n, membership, attachment.snapshots)
    results = results_table(n, membership, state, prices, answer.notes.get("kinks", ()))
    factors = membership.cost_model.factors(state[DRIVER])
    warnings = plan_warnings(n, membership, results, has_foresight)
    total_cost = report.objective + (n.objective_constant or 0)
    handed_on = record_plan(n, membership, attachment.snapshots, factors)
    solution = storage.Solution(
        results=results.reset_index().to_dict("list"),
        costs=cost_table(n, membership, factors).reset_index().to_dict("list"),
        report=asdict(report),
        steps=[(*s[:3], s.lower_bound if math.isfinite(s.lower_bound) else None) for s in steps],
        breakpoints=[grid.tolist() for grid in pieces.grids] if pieces else None,
        handed_on=handed_on,
        total_cost=total_cost,
        subsidies=answer.subsidies,
        run={**notes, **answer.notes},
    )
    storage.update(n, solution=solution)
    return warnings


def replace_report(n: Network, report: Report | None = None, **changes: Any) -> None:
    """Put another report in place of the stored one, or change some of its fields."""
    if solution := storage.load(n).solution:
        fields = (asdict(report) if report else solution.report) | changes
        storage.update(n, solution=solution.model_copy(update={"report": fields}))


def assign_plan(n: Network, all_duals: bool) -> None:
    """Give the network its model's capacities, dispatch and prices, as PyPSA does after a solve."""
    assign_capacities(n)
    n.optimize.assign_duals(all_duals)
    n.optimize.post_processing()


def assign_capacities(n: Network) -> None:
    """PyPSA's `assign_solution`, without its remarks on variables of ours."""

    def not_about_ours(entry: logging.LogRecord) -> bool:
        return f"'{PREFIX}" not in entry.getMessage()

    pypsa_logger = logging.getLogger(type(n.optimize).__module__)
    pypsa_logger.addFilter(not_about_ours)
    try:
        original["assign_solution"](n.optimize)
    finally:
        pypsa_logger.removeFilter(not_about_ours)
