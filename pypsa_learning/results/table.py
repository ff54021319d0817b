"""The results of a plan, by technology, region and period."""

from __future__ import annotations

from typing import Literal

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.curves.cost_model import DRIVER
from pypsa_learning.curves.curve import Array
from pypsa_learning.members.assets import planned_capacity
from pypsa_learning.members.curves import OUTPUT_VARIABLES
from pypsa_learning.members.history import History, Paths, SiteCosts
from pypsa_learning.members.membership import Membership

INDEX = ["technology", "region", "period"]
COLUMNS = [
    "new_capacity",
    "experience",
    "cost_factor",
    "investment",
    "own_experience",
    "world_experience",
    "doublings",
    "last_unit_cost",
    "marginal_cost",
    "learning_value",
]


def new_capacity(n: Network, assets: pd.DataFrame) -> Array:
    """q_a for rows of an asset table."""
    return np.maximum(planned_capacity(n, assets) - assets["existing"].to_numpy(), 0)


def planned_state(n: Network, membership: Membership, snapshots: pd.Index) -> Array:
    """The state of the plan that the network holds."""
    built = new_capacity(n, membership.purchases)
    state = (membership.state_matrix @ built).reshape(2, *membership.cost_model.size)
    hours = n.snapshot_weightings["generators"].loc[snapshots]
    for component, members in membership.producers.groupby("component"):
        c = n.c[component]
        dispatch = c.dynamic[OUTPUT_VARIABLES[str(component)]]
        dispatch = dispatch.reindex(index=snapshots, columns=c.static.index[members["row"]])
        periods = snapshots.get_level_values(0) if n.has_periods else np.zeros(len(snapshots))
        output = dispatch.mul(hours, axis=0).groupby(periods).sum().to_numpy()
        counted = output * (members["coupling"] * members["probability"]).to_numpy()
        np.add.at(state[DRIVER], members["curve"].to_numpy(), counted.T)
    return state


def results_table(n: Network, membership: Membership, state: Array) -> pd.DataFrame:
    model, purchases = membership.cost_model, membership.purchases
    bought = new_capacity(n, purchases)
    built = membership.by_curve_and_period(bought * purchases["coupling"])
    spent = membership.by_curve_and_period(bought * purchases["weight"])
    weight = np.divide(spent, built, out=_least_weights(membership), where=built > 0)
    reached, factors = model.reached(state[DRIVER]), model.factors(state[DRIVER])
    timelines = [curve.timeline for curve in membership.curves]
    inside, world, start = np.stack(
        [np.stack([t.inside, t.world, t.start])[:, t.past :] for t in timelines], axis=1
    )
    own = inside + np.where(model.from_output[:, None], reached, built.cumsum(axis=1))
    experience = start + reached
    last_unit = weight * model.curves.cost(model.priced_span(reached)[1])
    # One more unit raises the driver of every curve that counts it, from its period on.
    effect = model.learning_effect(state)
    savings = (model.driver_map.T @ effect.ravel()).reshape(model.size)
    marginal = weight * factors + np.where(model.from_output[:, None], 0, savings)
    value = np.where(model.from_output[:, None], -effect, last_unit - marginal)
    doublings = np.log2(
        experience / model.curves.reference, out=np.zeros(model.size), where=experience > 0
    )
    values = built, experience, factors, spent * factors, own, world, doublings
    labels = [
        (c.name, c.region, int(year))
        for c in membership.curves
        for year in membership.horizon.years
    ]
    columns = np.stack([*values, last_unit, marginal, value]).reshape(len(COLUMNS), -1).T
    return pd.DataFrame(columns + 0.0, pd.MultiIndex.from_tuples(labels, names=INDEX), COLUMNS)


def _least_weights(membership: Membership) -> Array:
    """What a unit of each period's cheapest member adds to the objective at the initial cost."""
    least, purchases = np.full(membership.cost_model.size, np.inf), membership.purchases
    per_unit = (purchases["weight"] / purchases["coupling"]).to_numpy()
    np.minimum.at(least, (purchases["curve"], purchases["period"]), per_unit)
    return np.where(np.isinf(least), 0, least)


def table_from(stored: dict[str, list] | None) -> pd.DataFrame:
    """The table from its stored columns; an empty one if there are none."""
    columns = stored or {name: [] for name in INDEX + COLUMNS}
    return pd.DataFrame(columns).set_index(INDEX).astype(float)


def history_after(membership: Membership, results: pd.DataFrame) -> History:
    """The curves' past once the plan with this results table is part of it."""
    history, years = membership.history, membership.horizon.years.tolist()
    # A curve without members in this network keeps what it has.
    experience = _extended(history.experience, len(years), "edge")
    builds = _extended(history.built, len(years), "constant")
    own = results["own_experience"].to_numpy().reshape(membership.cost_model.size)
    for curve, at_end in zip(membership.curves, own, strict=True):
        timeline = curve.timeline
        z = np.maximum(at_end - timeline.inside[timeline.past :], 0)
        path = np.append(timeline.inside, timeline.inside[-1]) + np.pad(z, (timeline.past + 1, 0))
        experience.setdefault(curve.name, {})[curve.region] = path.tolist()
        by_period = np.append(timeline.built, np.diff(z, prepend=0))
        builds.setdefault(curve.name, {})[curve.region] = by_period.tolist()
    costs = {0: history.first_costs, **history.first_costs_from}
    for year, sites in _first_costs_by_year(membership).items():
        costs[year] = costs.get(year, {}) | sites
    return History(
        years=history.years + years,
        experience=experience,
        built=builds,
        first_costs=costs.pop(0),
        first_costs_from=costs,
    )


def _extended(paths: Paths, periods: int, mode: Literal["edge", "constant"]) -> Paths:
    return {
        name: {region: np.pad(path, (0, periods), mode).tolist() for region, path in own.items()}
        for name, own in paths.items()
    }


def _first_costs_by_year(membership: Membership) -> dict[int, SiteCosts]:
    """The first costs of each site, by the `from_year` that they count from, or else 0."""
    buyable = membership.buyable
    from_year = np.array([curve.technology.from_year or 0 for curve in membership.curves])
    years, costs = np.where(buyable["early"], 0, from_year[buyable["curve"]]), {}
    for year in np.unique(years).tolist():
        sites = buyable[years == year].drop_duplicates("site")
        overnight = sites["first_overnight_cost"].astype(object).replace(np.nan, None)
        pairs = zip(sites["first_cost"], overnight, strict=True)
        costs[year] = dict(zip(sites["site"], pairs, strict=True))
    return costs
