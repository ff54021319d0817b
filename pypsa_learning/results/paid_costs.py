"""Make PyPSA's statistics show the costs that were paid, without touching an input."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pypsa import Network
from pypsa.descriptors import nominal_attrs

from pypsa_learning.curves.curve import Array
from pypsa_learning.members.assets import planned_capacity
from pypsa_learning.members.membership import Membership
from pypsa_learning.results.table import new_capacity

# The output that `n.statistics.capex()` adds to `capital_cost`.
ADJUSTMENT = "capital_cost_piecewise_opt"


def change_per_new_unit(membership: Membership, factors: Array) -> pd.Series:
    """For each buyable member: the cost paid on its curve, less the cost it replaces."""
    buyable = membership.buyable
    paid = buyable["learning_cost"] * factors[buyable["curve"], buyable["period"]]
    return paid - buyable["replaced_cost"]


def by_asset(n: Network, membership: Membership, values: pd.Series) -> dict[str, np.ndarray]:
    """Values for the rows of `membership.buyable`, summed into each component's static table."""
    return {
        str(component): np.bincount(rows["row"], values[rows.index], len(n.c[component].static))
        for component, rows in membership.buyable.groupby("component")
    }


def write_paid_costs(n: Network, membership: Membership, factors: Array) -> None:
    """Existing capacity keeps its input cost, so the change is spread over the whole asset."""
    total, new = planned_capacity(n, membership.buyable), new_capacity(n, membership.buyable)
    new_share = np.divide(new, total, out=np.ones_like(new), where=total > 0)
    changes = change_per_new_unit(membership, factors) * new_share
    for component, change in by_asset(n, membership, changes).items():
        static = n.c[component].static
        static[ADJUSTMENT] = static.get(ADJUSTMENT, 0.0) + change


def clear_paid_costs(n: Network) -> None:
    """Before a new solution is assigned; PyPSA then writes its own piecewise costs again."""
    for component in nominal_attrs:
        if ADJUSTMENT in n.c[component].static:
            n.c[component].static[ADJUSTMENT] = 0.0
