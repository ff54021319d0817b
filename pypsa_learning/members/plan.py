"""The plan that a network holds, in the terms of its curves: purchases, outputs and the state."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.curves.cost_model import DRIVER
from pypsa_learning.curves.curve import Array
from pypsa_learning.members.assets import planned_capacity
from pypsa_learning.members.curves import OUTPUT_VARIABLES
from pypsa_learning.members.membership import Membership


def new_capacity(n: Network, assets: pd.DataFrame) -> Array:
    """What the plan builds of each row of an asset table, above its existing capacity."""
    return np.maximum(planned_capacity(n, assets) - assets["existing"].to_numpy(), 0)


def planned_state(n: Network, membership: Membership, snapshots: pd.Index) -> Array:
    """The state of the plan, on which its learning cost depends, for a solve of these snapshots."""
    model, built = membership.cost_model, new_capacity(n, membership.purchases)
    state = (membership.state_matrix @ built).reshape(2, *model.size)
    if model.from_output.any():
        state[DRIVER] += model.driver_of(_output_by_curve(n, membership, snapshots))
    return state


def own_added(n: Network, membership: Membership, state: Array) -> Array:
    """What the plan with this state adds to each curve's own experience, by each period's end.

    This is what `min_experience` and `max_experience` limit. It is by curve and period.
    """
    model, purchases = membership.cost_model, membership.purchases
    built = membership.by_curve_and_period(new_capacity(n, purchases) * purchases["coupling"])
    added = np.where(model.from_output[:, None], model.reached(state[DRIVER]), built.cumsum(axis=1))
    # Where a driver holds others' output too, or has forgotten some, the dispatch must tell.
    mixed = model.from_output & [bool(c.technology.beyond_own_build) for c in membership.curves]
    if mixed.any():
        snapshots = n.snapshots
        if n.has_periods:
            snapshots = snapshots[snapshots.get_level_values(0).isin(membership.horizon.years)]
        added[mixed] = _output_by_curve(n, membership, snapshots).cumsum(axis=1)[mixed]
    return added


def counted_output(n: Network, membership: Membership, snapshots: pd.Index) -> Array:
    """The output of each of the `producers` that counts for its curve, by period.

    It is that of a year for a record, and that of all the period's years for cumulative output.
    """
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
    output *= (producers["coupling"] * producers["probability"]).to_numpy()[:, None]
    return output * membership.cost_model.years_counted[producers["curve"]]


def _output_by_curve(n: Network, membership: Membership, snapshots: pd.Index) -> Array:
    total, curves = np.zeros(membership.cost_model.size), membership.producers["curve"].to_numpy()
    np.add.at(total, curves, counted_output(n, membership, snapshots))
    return total
