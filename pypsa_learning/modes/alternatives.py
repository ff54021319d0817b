"""Other local optima that cost nearly the same, and build other things or at other times.

After the ordinary search, descents start from around each plan within the slack. The plans go into
a dataset, and into no network.
"""

from __future__ import annotations

import json
import logging
import math
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pypsa import Network

from pypsa_learning.compat.pypsa_api import copy_without_model, nominal_attrs
from pypsa_learning.errors import LearningError
from pypsa_learning.history.replay import stored_membership
from pypsa_learning.integration.optimize import call_for
from pypsa_learning.methods.problem import Plan
from pypsa_learning.methods.run import METHODS
from pypsa_learning.methods.search import Ending, Search, Stop, difference
from pypsa_learning.methods.sequential import local_optima
from pypsa_learning.model.call import with_options
from pypsa_learning.model.matrices import Matrices
from pypsa_learning.model.write_back import report_of
from pypsa_learning.plots.style import looks_of
from pypsa_learning.results.report import warn_of_close_alternatives
from pypsa_learning.results.table import dataset_along, results_table
from pypsa_learning.settings import alternatives_work
from pypsa_learning.solve import Found, Mode, Setup, run_mode

logger = logging.getLogger(__name__)


class _WorkIsUsedUp(Exception):
    pass


def alternatives(n: Network, slack: float, arguments: dict[str, Any]) -> xr.Dataset:
    """A dataset of the plans that cost up to `slack` more than the best, as a share of its cost.

    `arguments` are those of `n.optimize`. The network stays as it is.
    """
    if isinstance(slack, bool) or not isinstance(slack, Real) or not 0 <= slack < 1:
        raise LearningError(f"slack is {slack!r}. Give a fraction of the cost, such as 0.01.")
    stored_membership(n)
    call = call_for(n, with_options(arguments, exact_prices=False))
    found = run_mode(mode := Alternatives(slack), replace(call, n=copy_without_model(n)))
    if found.report is None:
        raise LearningError(
            f"There is no feasible plan: the solve ended with {found.condition!r}. Get "
            "n.optimize() to succeed first."
        )
    if found.condition != "optimal":
        logger.warning("The search for alternatives was cut short, so there may be more.")
    bound = found.report.lower_bound
    dataset = mode.dataset.assign_attrs(
        lower_bound=np.nan if bound is None else bound,
        solves=found.report.solves,
        interrupted=int(found.report.interrupted),
        looks=json.dumps(looks_of(n)),
    )
    warn_of_close_alternatives(dataset)
    return dataset


class Alternatives(Mode):
    """The best plan, and the other local optima within a slack of its cost."""

    function = "alternatives"
    refuses = {
        "outlook": "its credit would decide which plans are found",
        "checkpoint": "a checkpoint is for one plan",
    }
    cannot_limit_cost = "`slack` stands for that"

    def __init__(self, slack: float) -> None:
        self._slack = slack

    def search(self, setup: Setup) -> Found:
        met: dict[Search, list[Plan]] = {}
        search, ending = setup.search(
            setup.task, lambda search: _explore(search, self._slack, met.setdefault(search, []))
        )
        if not (plans := _distinct(search, [search.plan, *met[search]], self._slack)):
            raise Stop(ending.condition)
        tables = {k: _results(setup.matrices, search, plan) for k, plan in enumerate(plans)}
        costs = np.array([plan.cost for plan in plans])
        self.dataset = dataset_along(pd.RangeIndex(len(plans), name="plan"), tables).assign(
            objective=("plan", costs * search.unit),
            relative_extra_cost=("plan", (costs - costs[0]) / search.size),
        )
        report = replace(report_of(setup.matrices, search, ending), alternative=None)
        return Found(ending.condition, report)


def _explore(search: Search, slack: float, found: list[Plan]) -> Ending:
    """The method's own plan, and then descents from starts around each plan within the slack."""
    METHODS[search.task.options.method](search)
    found.append(search.plan)
    program = search.problem.program
    last: float = search.solves + alternatives_work(program.matrix.nnz, program.is_linear)

    def count(search: Search) -> None:
        if search.solves >= last:
            raise _WorkIsUsedUp

    search.watch(count)
    # A start that leads to a solver's error is no reason to doubt the plans so far.
    try:
        with suppress(_WorkIsUsedUp):
            for plan in local_optima(search, int(last), slack):
                found.append(plan)
    except Stop as stop:
        if stop.condition == "time_limit" or "unbounded" in stop.condition:
            raise
    finally:
        last = math.inf
    return Ending()


def _distinct(search: Search, plans: list[Plan], slack: float) -> list[Plan]:
    """The plans within the slack that differ from all cheaper ones, cheapest first."""
    kept: list[Plan] = []
    for plan in sorted(plans, key=lambda plan: plan.cost):
        is_near = not kept or plan.cost <= kept[0].cost + slack * search.size
        is_new = is_near and all(difference(search, plan.state, other.state) for other in kept)
        if is_new and search.presolved.violation(plan.primal).is_tolerable:
            kept.append(plan)
    return kept


def _results(matrices: Matrices, search: Search, plan: Plan) -> pd.DataFrame:
    """The plan's table of results. It writes its capacities into our copy of the network."""
    n, values = matrices.n, search.presolved.restore_primal(plan.primal)
    for component, nominal in nominal_attrs.items():
        static = n.c[component].static
        static[f"{nominal}_opt"] = static[nominal]
        if f"{component}-{nominal}" in n.model.variables:
            labels = n.model.variables[f"{component}-{nominal}"].labels.to_series()
            labels = labels.reindex(static.index.get_level_values("name"), fill_value=-1).to_numpy()
            chosen = np.where(labels >= 0, values[matrices.columns[labels]], static[nominal])
            static[f"{nominal}_opt"] = chosen
    return results_table(n, matrices.attachment.membership, plan.state)
