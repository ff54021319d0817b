"""A solved network for each outcome, from the one model that was built."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from pypsa import Network

from pypsa_learning.adaptive.branch import Policy
from pypsa_learning.adaptive.study import Study
from pypsa_learning.compat.networks import borrowed_model, copy_without_model
from pypsa_learning.compat.pypsa_api import linopy_as_in_pypsa
from pypsa_learning.formulation.linopy_io import write_solution
from pypsa_learning.model import recording
from pypsa_learning.model.call import Call
from pypsa_learning.model.matrices import Matrices
from pypsa_learning.results import storage
from pypsa_learning.results.report import Report
from pypsa_learning.results.written_costs import write_costs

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
