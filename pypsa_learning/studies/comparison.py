"""What it costs to plan without foresight of learning.

TIMES's alternative to endogenous learning: price an assumed path and solve a plain LP.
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
from pypsa_learning.errors import LearningError, raise_problems, suggestion
from pypsa_learning.history import storage
from pypsa_learning.history.replay import stored_membership
from pypsa_learning.integration.optimize import call_for
from pypsa_learning.members.curves import CurveEntry
from pypsa_learning.members.membership import Membership
from pypsa_learning.model.call import with_options
from pypsa_learning.model.special_runs import MYOPIC, NO_LEARNING
from pypsa_learning.parameters.fields import ByYear
from pypsa_learning.results.paid_costs import book_plain_plan, unit_costs
from pypsa_learning.solve import solve

logger = logging.getLogger(__name__)


FORESIGHT = "foresight"
BUILT = "new_capacity "
"""Followed by a technology's name, a column of the table."""


def compare(n: Network, arguments: dict[str, Any]) -> pd.DataFrame:
    rows, conditions, arguments = {}, {}, with_options(arguments, exact_prices=False)
    from_scratch = with_options(arguments, start=None, checkpoint=None)
    for plan in (NO_LEARNING, MYOPIC, FORESIGHT):
        copy = copy_without_model(n)
        if plan == FORESIGHT:
            status = copy.optimize(**{"multi_investment_periods": n.has_periods} | arguments)
        else:
            status = solve(call_for(copy, from_scratch, plan))[:2]
        rows[plan], conditions[plan] = _row(copy), status[1]
    if not rows[FORESIGHT]:
        raise LearningError(
            f"There is no plan to compare with: the solve ended with {conditions[FORESIGHT]!r}. "
            "Get n.optimize() to succeed first."
        )
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="plan"))
    extra = table["objective"] - table.loc[FORESIGHT, "objective"]
    size = abs(rows[FORESIGHT]["objective"] + (copy.objective_constant or 0))
    table.insert(1, "extra_cost", extra)
    table.insert(2, "relative_extra_cost", extra / size)
    if (extra < -1e-6 * size).any():
        logger.warning("A plan without foresight is cheaper. Compare again with a smaller gap.")
    return table.assign(condition=pd.Series(conditions))


def _row(n: Network) -> dict[str, float]:
    solution = storage.load(n).solution
    if solution is None:
        return {}
    if solution.report["interrupted"]:
        raise KeyboardInterrupt
    results = pd.DataFrame(solution.results)
    built = results.groupby("technology", sort=False)["new_capacity"].sum().add_prefix(BUILT)
    gap = solution.report["gap"]
    return {
        "objective": solution.report["objective"],
        "gap": np.nan if gap is None else gap,
        **built,
    }


def exogenous(n: Network, deployment: Any) -> Network:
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
    from_output = model.from_output[:, None]
    built = np.where(from_output, 0, np.diff(drivers, prepend=0).clip(min=0))
    return np.where(from_output, drivers, model.driver_of(built))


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
    elif not curve.from_output and (np.diff(built, prepend=0) < -1e-6 * capacity).any():
        problems.append(
            f"deployment of {curve.label!r} falls, or lies below the existing {curve.initial:g}. "
            "Give cumulative capacity with the initial experience included."
        )
    elif curve.technology.packages and built[-1] > sum(curve.technology.packages) * (1 + 1e-6):
        problems.append(f"deployment of {curve.label!r} exceeds its packages. Add packages.")
    return capacity if curve.from_output else built
