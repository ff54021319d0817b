"""TIMES's alternative to endogenous learning: price an assumed path and solve a plain LP."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pydantic import TypeAdapter, ValidationError
from pypsa import Network

from pypsa_learning.compat.networks import copy_without_model
from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import LearningError, raise_problems, suggestion
from pypsa_learning.members.curves import CurveEntry
from pypsa_learning.members.membership import Membership
from pypsa_learning.parameters.fields import ByYear
from pypsa_learning.results import storage
from pypsa_learning.results.paid_costs import book_plain_plan, unit_costs
from pypsa_learning.results.replay import stored_membership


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
