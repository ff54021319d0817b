"""The results of a plan, by technology, region and period."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.curves.cost_model import DRIVER
from pypsa_learning.curves.curve import Array
from pypsa_learning.members.assets import planned_capacity
from pypsa_learning.members.curves import OUTPUT_VARIABLES
from pypsa_learning.members.membership import Membership
from pypsa_learning.results.growth import mark_ups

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
    "growth_cost",
]


def new_capacity(n: Network, assets: pd.DataFrame) -> Array:
    """q_a for rows of an asset table."""
    return np.maximum(planned_capacity(n, assets) - assets["existing"].to_numpy(), 0)


def planned_state(n: Network, membership: Membership, snapshots: pd.Index) -> Array:
    """The state of the plan that the network holds."""
    built = new_capacity(n, membership.purchases)
    state = (membership.state_matrix @ built).reshape(2, *membership.cost_model.size)
    if len(producers := membership.producers):
        output = yearly_output(n, membership, snapshots)
        np.add.at(state[DRIVER], producers["curve"].to_numpy(), output)
    return state


def yearly_output(n: Network, membership: Membership, snapshots: pd.Index) -> Array:
    """What each of the `producers` adds to its curve's output, by period."""
    producers, hours = membership.producers, n.snapshot_weightings["generators"].loc[snapshots]
    periods = snapshots.get_level_values(0) if n.has_periods else np.zeros(len(snapshots))
    output = np.zeros((len(producers), len(membership.horizon.years)))
    for component in producers["component"].unique():
        chosen, c = (producers["component"] == component).to_numpy(), n.c[component]
        dispatch = c.dynamic[OUTPUT_VARIABLES[component]]
        dispatch = dispatch.reindex(
            index=snapshots, columns=c.static.index[producers["row"][chosen]]
        )
        output[chosen] = dispatch.mul(hours, axis=0).groupby(periods).sum().to_numpy().T
    return output * (producers["coupling"] * producers["probability"]).to_numpy()[:, None]


def results_table(n: Network, membership: Membership, state: Array) -> pd.DataFrame:
    model, purchases = membership.cost_model, membership.purchases
    bought = new_capacity(n, purchases)
    built = membership.by_curve_and_period(bought * purchases["coupling"])
    spent = membership.by_curve_and_period(bought * purchases["weight"])
    reached, factors = model.reached(state[DRIVER]), model.factors(state[DRIVER])
    timelines = [curve.timeline for curve in membership.curves]
    world = np.array([timeline.world[timeline.past :] for timeline in timelines])
    own = np.where(model.from_output[:, None], reached, built.cumsum(axis=1))
    own += [timeline.own_at_end for timeline in timelines]
    experience = reached + [timeline.at_end for timeline in timelines]
    last_factors = model.curves.cost(model.priced_span(reached)[1])
    weight, last_unit = _typical_unit(membership, bought, last_factors)
    # One more unit raises the driver of every curve that counts it, from its period on.
    effect = model.learning_effect(state)
    savings = (model.driver_map.T @ effect.ravel()).reshape(model.size)
    marginal = last_unit + weight * (factors - last_factors)
    marginal += np.where(model.from_output[:, None], 0, savings)
    value = np.where(model.from_output[:, None], -effect, last_unit - marginal)
    counted = (experience > 0) & [[not timeline.is_nominal] for timeline in timelines]
    doublings = np.log2(
        experience / model.curves.reference, out=np.zeros(model.size), where=counted
    )
    values = built, experience, factors, spent * factors, own, world, doublings
    labels = [
        (c.name, c.region, int(year))
        for c in membership.curves
        for year in membership.horizon.years
    ]
    haste = membership.by_curve_and_period(mark_ups(n, membership))
    columns = np.stack([*values, last_unit, marginal, value, haste]).reshape(len(COLUMNS), -1).T
    return pd.DataFrame(columns + 0.0, pd.MultiIndex.from_tuples(labels, names=INDEX), COLUMNS)


def _typical_unit(membership: Membership, bought: Array, factors: Array) -> tuple[Array, Array]:
    """What a unit of experience adds to the objective: on its curve at m = 1, and in all.

    It is the mean of what was built, or else the cheapest member's. The whole price has the parts
    that do not learn, and those on this and other curves at these factors.
    """
    purchases = membership.purchases
    learnt = purchases["weight"] * factors[purchases["curve"], purchases["period"]]
    change = (learnt - purchases["replaced"]).groupby(purchases["asset"]).transform("sum")
    units = purchases[["curve", "period"]].assign(
        full=purchases["most"] <= purchases["existing"],
        price=(purchases["whole"] + change) / purchases["coupling"],
    )
    cheapest = units.sort_values(["full", "price"]).drop_duplicates(["curve", "period"]).index
    built = membership.by_curve_and_period(bought)[purchases["curve"], purchases["period"]]
    counted = np.where(built > 0, bought, purchases.index.isin(cheapest)) * purchases["coupling"]
    total = membership.by_curve_and_period(counted)
    weight, price = (
        membership.by_curve_and_period(counted * per_unit) / np.where(total > 0, total, 1)
        for per_unit in (purchases["weight"] / purchases["coupling"], units["price"])
    )
    return weight, price


def table_from(stored: dict[str, list] | None) -> pd.DataFrame:
    """The table from its stored columns; an empty one if there are none."""
    columns = stored or {name: [] for name in INDEX + COLUMNS}
    table = pd.DataFrame(columns).set_index(INDEX).astype(float)
    # Formats 1 and 2 had no mark-ups.
    return table if "growth_cost" in table else table.assign(growth_cost=0.0)
