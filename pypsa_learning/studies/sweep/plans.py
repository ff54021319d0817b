"""A case's plan as JSON data, with all that prices it on any other case's curves."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.compat.pypsa_api import chosen_snapshots, nominal_attrs
from pypsa_learning.members.assets import asset_table
from pypsa_learning.members.curves import OUTPUT_VARIABLES
from pypsa_learning.results.table import new_capacity

Plan = dict[str, Any]
"""By component, each asset's `capacity` and its mean `output` in each period, if that is needed;
and the `constant` of the objective."""


def extract(n: Network, arguments: dict[str, Any], with_output: bool) -> Plan:
    capacity = {
        name: n.c[name].static[f"{nominal}_opt"].tolist()
        for name, nominal in nominal_attrs.items()
        if not n.c[name].static.empty
    }
    plan = {"capacity": capacity, "constant": float(n.objective_constant or 0)}
    if with_output:
        snapshots = snapshots_of(n, arguments)
        plan["output"] = {
            name: _mean_output(n, name, snapshots) for name in capacity if name in OUTPUT_VARIABLES
        }
    return plan


def restore(n: Network, plan: Plan, arguments: dict[str, Any]) -> None:
    """Give a copy of the sweep's network this plan, with a dispatch that is even in each period."""
    for name, capacity in plan["capacity"].items():
        n.c[name].static[f"{nominal_attrs[name]}_opt"] = np.array(capacity, dtype=float)
    for name, output in plan.get("output", {}).items():
        c, snapshots = n.c[name], snapshots_of(n, arguments)
        even = np.array(output)[_periods(snapshots)]
        c.dynamic[OUTPUT_VARIABLES[name]] = pd.DataFrame(even, snapshots, c.static.index)


def built_by_carrier(n: Network) -> dict[str, list[Any]]:
    assets = asset_table(n).query("extendable and active").drop_duplicates(["component", "name"])
    new = assets.assign(new=new_capacity(n, assets)).groupby(["component", "carrier"])["new"]
    return {str(key): column.tolist() for key, column in new.sum().reset_index().items()}


def snapshots_of(n: Network, arguments: dict[str, Any]) -> pd.Index:
    return chosen_snapshots(n, arguments.get("snapshots"))


def _mean_output(n: Network, name: str, snapshots: pd.Index) -> list[list[float]]:
    c, hours = n.c[name], n.snapshot_weightings["generators"].loc[snapshots]
    dispatch = c.dynamic[OUTPUT_VARIABLES[name]].reindex(index=snapshots, columns=c.static.index)
    periods = _periods(snapshots)
    energy = dispatch.mul(hours, axis=0).groupby(periods).sum()
    return energy.div(hours.groupby(periods).sum(), axis=0).fillna(0).to_numpy().tolist()


def _periods(snapshots: pd.Index) -> np.ndarray:
    if isinstance(snapshots, pd.MultiIndex):
        return pd.factorize(snapshots.get_level_values(0))[0]
    return np.zeros(len(snapshots), dtype=int)
