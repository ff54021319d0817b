"""The results of a plan, by technology, region and period."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.curves.cost_model import DRIVER
from pypsa_learning.curves.curve import Array
from pypsa_learning.members.assets import planned_capacity
from pypsa_learning.members.curves import OUTPUT_VARIABLES
from pypsa_learning.members.history import History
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
    state = (membership.state_matrix @ new_capacity(n, membership.purchases)).reshape(
        2, *membership.cost_model.size
    )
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
    weight = np.divide(spent, built, out=model.least_weight.copy(), where=built > 0)
    reached, factors = model.reached(state[DRIVER]), model.factors(state[DRIVER])
    own = reached + [curve.timeline.inside[curve.timeline.past :] for curve in membership.curves]
    world = np.array([curve.timeline.world[curve.timeline.past :] for curve in membership.curves])
    last_unit = weight * model.curves.cost(model.priced_span(reached)[1])
    # One more unit built in p raises z in p and in every later period.
    effect = model.learning_effect(state)
    later = np.where(model.from_output[:, None], 0, effect[:, ::-1].cumsum(axis=1)[:, ::-1])
    marginal = weight * factors + later
    value = np.where(model.from_output[:, None], -effect, last_unit - marginal)
    doublings = np.log2((own + world) / model.curves.reference)
    values = built, own + world, factors, model.investment(state), own, world, doublings
    labels = [
        (c.name, c.region, int(year))
        for c in membership.curves
        for year in membership.horizon.years
    ]
    columns = np.stack([*values, last_unit, marginal, value]).reshape(len(COLUMNS), -1).T
    return pd.DataFrame(columns + 0.0, pd.MultiIndex.from_tuples(labels, names=INDEX), COLUMNS)


def table_from(stored: dict[str, list] | None) -> pd.DataFrame:
    """The table from its stored columns; an empty one if there are none."""
    columns = stored or {name: [] for name in INDEX + COLUMNS}
    return pd.DataFrame(columns).set_index(INDEX).astype(float)


def history_after(membership: Membership, state: Array) -> History:
    """The curves' past once this plan is part of it."""
    experience = {name: dict(regions) for name, regions in membership.history.experience.items()}
    for curve, reached in zip(
        membership.curves, membership.cost_model.reached(state[DRIVER]), strict=True
    ):
        inside, past = curve.timeline.inside, curve.timeline.past
        added = np.concatenate([np.zeros(past + 1), reached])
        path = np.append(inside, inside[-1]) + added
        experience.setdefault(curve.name, {})[curve.region] = path.tolist()
    sites = membership.buyable.drop_duplicates("site")
    overnight = sites["first_overnight_cost"].astype(object).replace(np.nan, None)
    costs = dict(zip(sites["site"], zip(sites["first_cost"], overnight, strict=True), strict=True))
    years = membership.history.years + membership.horizon.years.tolist()
    return History(
        years=years, experience=experience, first_costs=membership.history.first_costs | costs
    )
