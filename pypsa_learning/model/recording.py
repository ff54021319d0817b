"""Take a plan into a network, and store its results, its costs paid and its report there.

This is the last step of every mode. A mode only says, in an `Answer`, how the network gets its
capacities, dispatch and prices. All the rest is worked out from those.
"""

from __future__ import annotations

import logging
import math
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from importlib.metadata import version
from typing import Any

from pypsa import Network

from pypsa_learning.curves.cost_model import DRIVER
from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.piecewise import Pieces
from pypsa_learning.history import storage
from pypsa_learning.history.recording import record_plan
from pypsa_learning.members.plan import planned_state
from pypsa_learning.methods.search import Step
from pypsa_learning.model.attach import PREFIX, Attachment
from pypsa_learning.model.call import original
from pypsa_learning.parameters.options import Options
from pypsa_learning.results.costs import cost_table
from pypsa_learning.results.report import Report
from pypsa_learning.results.table import plan_warnings, results_table
from pypsa_learning.results.written_costs import write_costs

logger = logging.getLogger(__name__)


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
    answers: Sequence[Answer],
    report: Report,
    options: Options,
    solver_name: str | None,
    has_foresight: bool = True,
) -> None:
    """Give each network its plan and results. A warning that holds for several is given once."""
    warnings: list[str] = []
    notes = _run_notes(solver_name, options)
    for answer in answers:
        prices = answer.assign()
        own = replace(report, **answer.own_report)
        warnings += _store_results(answer, prices, own, has_foresight, notes)
        if options.write_costs:
            write_costs(answer.n)
    for warning in dict.fromkeys(warnings):
        logger.warning(warning)


def _run_notes(solver_name: str | None, options: Options) -> dict[str, Any]:
    """What `describe()` tells of every solve."""
    versions = {name: version(name) for name in ("pypsa", "linopy")}
    versions["pypsa_learning"] = sys.modules["pypsa_learning"].__version__
    notes = {"solver": solver_name, "versions": versions, "outlook": options.outlook is not None}
    return {key: value for key, value in notes.items() if value}


def assign_plan(n: Network, all_duals: bool) -> None:
    """Capacities, dispatch and prices, as PyPSA takes them from a solved model."""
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
