"""One call of `optimize_adaptive`, from the top down.

A solved network for each outcome, from the one model that was built.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pypsa import Network

from pypsa_learning.compat.pypsa_api import (
    borrowed_model,
    copy_without_model,
    linopy_as_in_pypsa,
    with_objective_constant,
)
from pypsa_learning.errors import LearningError, raise_problems
from pypsa_learning.formulation.linopy_io import write_solution
from pypsa_learning.history import storage
from pypsa_learning.integration.optimize import call_for
from pypsa_learning.methods.search import Ending
from pypsa_learning.model import recording
from pypsa_learning.model.build import build, from_input_costs, options_of
from pypsa_learning.model.call import Call
from pypsa_learning.model.matrices import Matrices
from pypsa_learning.model.solver_session import solver_session
from pypsa_learning.modes.adaptive.extensive import Study
from pypsa_learning.modes.adaptive.outcomes import Outcomes
from pypsa_learning.modes.adaptive.plan import AdaptivePlan
from pypsa_learning.modes.adaptive.search import Planner, Policy, Session, Yardsticks
from pypsa_learning.results.report import Report, closing_line
from pypsa_learning.results.written_costs import write_costs
from pypsa_learning.runtime import Progress, Signals

logger = logging.getLogger(__name__)


METHOD = "adaptive"


def solved_networks(
    call: Call, matrices: Matrices, study: Study, policy: Policy, report: Report
) -> list[Network]:
    """Each has its outcome's rates. No bound is claimed, as it is not that outcome's optimum."""
    if policy.price_error is None:
        logger.warning("An LP that gives marginal prices did not finish, so they are NaN.")
    report = replace(report, method=METHOD, lower_bound=None, gap=None, model_objective=None)
    with _each_warning_once(recording.logger):
        return [
            _solved(call, matrices, study, policy, outcome, report)
            for outcome in range(len(study.outcomes))
        ]


def _solved(
    call: Call, matrices: Matrices, study: Study, policy: Policy, outcome: int, report: Report
) -> Network:
    n, alone, primal = copy_without_model(call.n), np.array([outcome]), policy.primals[outcome]
    stated = storage.load(n).technologies
    known = {name: study.outcomes.given(name, stated[name], alone) for name in stated}
    storage.update(n, technologies=known, solution=None)
    membership = study.outcomes.membership(study.attachment.membership, [alone])
    learning_cost = membership.cost_model.cost(primal[study.task.state_columns])
    objective = study.task.program.objective(primal) + study.share * learning_cost
    values, prices = (matrices.column_labels, primal), (matrices.row_labels, policy.duals[outcome])
    with linopy_as_in_pypsa():
        write_solution(call.n.model, values, prices, objective, report.condition)
    with borrowed_model(n, call.n):
        recording.assign_plan(n, call.named["assign_all_duals"])
        attachment = replace(study.attachment, membership=membership)
        recording.store_results(n, attachment, replace(report, objective=objective), False)
    if study.task.options.write_costs:
        write_costs(n)
    return n


@contextmanager
def _each_warning_once(source: logging.Logger) -> Iterator[None]:
    seen: set[str] = set()

    def is_new(entry: logging.LogRecord) -> bool:
        repeated = entry.getMessage() in seen
        seen.add(entry.getMessage())
        return not repeated

    source.addFilter(is_new)
    try:
        yield
    finally:
        source.removeFilter(is_new)


_REFUSED_OPTIONS = {
    "checkpoint": "a checkpoint holds the search for one plan",
    "outlook": "an outlook values experience on one set of curves, and each outcome has its own",
}
_REFUSED_ARGUMENTS = ("problem_fn", "solution_fn", "basis_fn", "keep_files")


def optimize_adaptive(n: Network, revealed: Any, arguments: dict[str, Any]) -> AdaptivePlan:
    """All work is done on a copy of the network."""
    Outcomes.of(revealed, storage.load(n).technologies)
    call = call_for(copy_without_model(n), arguments)
    call = replace(call, named=with_objective_constant(call.named))
    raise_problems(_refusals(call))
    with from_input_costs(call.n), Signals() as signals:
        # Build the model of one outcome. It differs from the others' only in its learning cost.
        attachment, options = build(call), options_of(call)
        outcomes = Outcomes.of(revealed, storage.load(call.n).technologies)
        with solver_session(call, attachment, options, signals) as solver, Progress() as progress:
            matrices = Matrices(call.n, attachment, solver)
            if matrices.limits_cost:
                raise LearningError(
                    "optimize_adaptive cannot honour a constraint on the learning cost, such as a "
                    "limit on total cost, as each outcome has its own. Drop that constraint."
                )
            study = Study.of(matrices, matrices.task(options), outcomes)

            # Search the patterns of revelation, each as one model of all outcomes.
            planner = Planner(study, session := Session(solver, call.clock))
            session.watcher = partial(_show, progress, planner, session)
            ending = planner.run()
            signals.hold()
        if planner.best is None or not ending.has_plan:
            raise LearningError(_no_plan(ending.condition))

        # Give each outcome's share of the plan to a network of its own.
        report = _report(planner, session, ending, options.method)
        networks = solved_networks(call, matrices, study, planner.best, report)
    report = replace(
        report, seconds=call.clock.elapsed, interrupted=signals.heard or ending.interrupted
    )
    logger.info(closing_line(report, options.gap))
    # The model is large, and the user's function would keep the plan from being pickled.
    call = replace(call, n=networks[0], named=call.named | {"extra_functionality": None})
    return AdaptivePlan(report, networks, Yardsticks(call, study, planner.best))


def _refusals(call: Call) -> list[str]:
    options = options_of(call).stated()
    return [
        f"optimize_adaptive cannot be combined with `{key}`: {reason}. Leave it out."
        for key, reason in _REFUSED_OPTIONS.items()
        if key in options
    ] + [
        f"optimize_adaptive writes no solver's files, as no linopy model holds all outcomes. "
        f"Leave out `{key}`."
        for key in _REFUSED_ARGUMENTS
        if call.others.get(key)
    ]


def _no_plan(condition: str) -> str:
    remedy = (
        "Allow more time." if condition == "time_limit" else "Get n.optimize() to succeed first."
    )
    return f"There is no adaptive plan: the search ended with {condition!r}. {remedy}"


def _show(progress: Progress, planner: Planner, session: Session) -> None:
    if planner.best is not None:
        text = f"pattern {planner.patterns}, expected cost {planner.best.cost:.6g}"
        progress.show(text, session.clock.elapsed, is_milestone=False)


def _report(planner: Planner, session: Session, ending: Ending, method: str) -> Report:
    best, bound = planner.best, planner.bound
    assert best is not None
    proven = math.isfinite(bound)
    return Report(
        method=method,
        objective=best.cost,
        lower_bound=bound if proven else None,
        gap=(best.cost - bound) / planner.size if proven else None,
        model_objective=best.model_objective,
        solves=session.solves,
        seconds=session.clock.elapsed,
        condition=ending.condition,
        interrupted=ending.interrupted,
        max_violation=best.violation,
        cause=ending.cause,
        price_error=best.price_error,
    )
