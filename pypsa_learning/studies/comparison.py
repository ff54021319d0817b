"""What it costs to ignore learning, and the costs that an assumed path would give.

`compare` solves copies of a network in several ways, and sets the plans side by side. `exogenous`
is TIMES's alternative to endogenous learning: it prices an assumed path, and leaves a plain LP.
"""

from __future__ import annotations

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pydantic import TypeAdapter, ValidationError
from pypsa import Network

from pypsa_learning.compat.pypsa_api import copy_without_model
from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import LearningError, raise_problems, some, suggestion
from pypsa_learning.history import storage
from pypsa_learning.history.replay import stored_membership
from pypsa_learning.integration.optimize import call_for
from pypsa_learning.members.curves import CurveEntry
from pypsa_learning.members.membership import Membership
from pypsa_learning.methods.search import gap_divisor
from pypsa_learning.model.build import warn_of_unseen_edits
from pypsa_learning.model.call import with_options
from pypsa_learning.modes.market import Market
from pypsa_learning.modes.myopic import Myopic, WithoutLearning
from pypsa_learning.parameters.fields import ByYear
from pypsa_learning.plots.accessor import BUILT
from pypsa_learning.results.paid_costs import book_plain_plan, unit_costs
from pypsa_learning.results.report import CLOSED, FORESIGHT, warn_of_close_plans
from pypsa_learning.solve import Mode, run_mode

logger = logging.getLogger(__name__)


def compare(n: Network, arguments: dict[str, Any], market: bool = False) -> pd.DataFrame:
    """The table of `n.learning.compare()`, with a row for each plan. The network stays as it is.

    `arguments` are those of `n.optimize`. Costs are in the objective's units.
    """
    if not isinstance(market, bool | np.bool_):
        raise LearningError(
            f"market must be True or False, not {market!r}. For a market with `sees` or "
            "`subsidies`, call n.learning.optimize_market() on a copy of the network."
        )
    warn_of_unseen_edits(n)
    solutions, conditions, arguments = {}, {}, with_options(arguments, exact_prices=False)
    from_scratch = with_options(arguments, start=None, checkpoint=None)
    runs: list[tuple[Mode, dict[str, Any]]] = [
        (WithoutLearning(), from_scratch),
        (Myopic(), from_scratch),
    ]
    if market:
        runs.append((Market(None, None), with_options(from_scratch, outlook=None)))
    for mode, given in [*runs, (None, arguments)]:
        plan, copy = FORESIGHT if mode is None else str(mode.name), copy_without_model(n)
        if mode is None:
            status = copy.optimize(**{"multi_investment_periods": n.has_periods} | given)
        else:
            status = run_mode(mode, call_for(copy, given)).status
        conditions[plan] = status[1]
        if solution := storage.load(copy).solution:
            if solution.report["interrupted"]:
                raise KeyboardInterrupt
            solutions[plan] = solution
    if FORESIGHT not in solutions:
        raise LearningError(
            f"There is no plan to compare with: the solve ended with {conditions[FORESIGHT]!r}. "
            "Get n.optimize() to succeed first."
        )
    table = _side_by_side(solutions, conditions, copy.objective_constant or 0)
    if len(cheaper := table.index[table["relative_extra_cost"] < -CLOSED]):
        logger.warning(
            "The plan of %s is cheaper than that with foresight. Compare again with a smaller gap.",
            some(cheaper),
        )
    warn_of_close_plans(table)
    return table


def _side_by_side(
    solutions: dict[str, storage.Solution], conditions: dict[str, str], constant: float
) -> pd.DataFrame:
    """A row for each of the `conditions`, which is empty for a solve that found no plan."""
    plans = pd.Index(list(conditions), name="plan")
    reports = pd.DataFrame([solutions[x].report if x in solutions else {} for x in plans], plans)
    results = pd.concat({x: pd.DataFrame(s.results) for x, s in solutions.items()}, names=["plan"])
    built = results.groupby(["plan", "technology", "period"], sort=False)["new_capacity"].sum()
    totals = built.groupby(["plan", "technology"]).sum().unstack()[built.index.unique("technology")]
    best = reports.loc[FORESIGHT, "objective"]
    table = reports[["objective"]].assign(
        extra_cost=reports["objective"] - best,
        relative_extra_cost=(reports["objective"] - best) / gap_divisor(best, constant),
        gap=reports["gap"].astype(float),
    )
    table = table.join(totals.add_prefix(BUILT)).assign(condition=pd.Series(conditions))
    # Plain lists, as pandas compares and stores a table's attrs.
    table.attrs["by_period"] = built.reset_index().to_dict("list")
    return table.rename_axis(columns=None)


def exogenous(n: Network, deployment: Any) -> Network:
    """A copy without curves, whose members cost what they would along an assumed path.

    `deployment` is each technology's own experience by year, in the network's units.
    """
    membership = stored_membership(n)
    factors = membership.cost_model.factors(_drivers(membership, _paths(deployment)))
    priced = copy_without_model(n)
    book_plain_plan(priced)
    del priced.meta[storage.KEY]
    for component, units in unit_costs(membership, factors).groupby("component"):
        static = priced.c[component].static
        _scale(static, "capital_cost", units, units["change"], units["cost"])
        _scale(static, "overnight_cost", units, units["change"], units["cost"])
        _scale(static, "fom_cost", units, units["fom_change"], units["fom_cost"])
    return priced


def _scale(
    static: pd.DataFrame, column: str, units: pd.DataFrame, change: pd.Series, cost: pd.Series
) -> None:
    if column in static:
        factor = np.ones(len(static))
        factor[units["row"]] += change / cost.where(cost > 0, 1)
        static[column] *= factor


def _paths(deployment: Any) -> dict[Any, Any]:
    if isinstance(deployment, pd.DataFrame) and "own_experience" in deployment:
        deployment = deployment["own_experience"].unstack(["technology", "region"])
    if isinstance(deployment, pd.DataFrame):
        return {key: path.dropna() for key, path in deployment.items()}
    if not isinstance(deployment, Mapping):
        raise LearningError("deployment must map each technology to its capacity by year.")
    return dict(deployment)


def _drivers(membership: Membership, paths: dict[Any, Any]) -> Array:
    names = [curve.name for curve in membership.curves]
    problems = [
        f"deployment names {name!r}, which is no technology. {suggestion(name, names)}"
        for name in (key[0] if isinstance(key, tuple) else key for key in paths)
        if name not in names
    ]
    drivers = np.zeros(membership.cost_model.size)
    for k, curve in enumerate(membership.curves):
        path = paths.get((curve.name, curve.region))
        if path is None and curve.technology.by is None:
            path = paths.get(curve.name)
        drivers[k] = _driver(curve, path, membership.horizon.years, problems)
    raise_problems(problems)
    model = membership.cost_model
    by_record = model.by_record[:, None]
    built = np.where(by_record, 0, np.diff(drivers, prepend=0).clip(min=0))
    return np.where(by_record, drivers, model.driver_of(built))


def _driver(curve: CurveEntry, given: Any, years: np.ndarray, problems: list[str]) -> Array:
    try:
        path = TypeAdapter(ByYear).validate_python(given)
    except ValidationError:
        problems.append(
            f"deployment has no usable path for {curve.label!r}. Give its cumulative capacity "
            "by year, as in {2030: 400e3, 2050: 1.5e6}."
        )
        return np.zeros(len(years))
    capacity = np.interp(years, list(path), list(path.values()))
    built = capacity - curve.timeline.own_at_end
    if min(path) > years[0]:
        problems.append(f"deployment of {curve.label!r} needs a value for {years[0]} or earlier.")
    elif not curve.by_record and (np.diff(built, prepend=0) < -1e-6 * capacity).any():
        problems.append(
            f"deployment of {curve.label!r} falls, or lies below the existing {curve.initial:g}. "
            "Give cumulative capacity with the initial experience included."
        )
    elif curve.technology.packages and built[-1] > sum(curve.technology.packages) * (1 + 1e-6):
        problems.append(f"deployment of {curve.label!r} exceeds its packages. Add packages.")
    return capacity if curve.by_record else built
