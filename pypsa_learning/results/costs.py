"""What a whole new unit cost, by component, carrier, region and period."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import LearningError
from pypsa_learning.history.earlier_plans import current_solution
from pypsa_learning.history.replay import continued_membership
from pypsa_learning.members.membership import Membership
from pypsa_learning.members.selection import GLOBAL
from pypsa_learning.results.paid_costs import unit_costs
from pypsa_learning.results.table import new_capacity, table_from, unit_mark_ups

INDEX = ["component", "carrier", "region", "period"]
COSTS = ["input_cost", "paid_cost", "input_fom_cost", "paid_fom_cost"]
COLUMNS = [*COSTS, "new_capacity"]


def cost_table(n: Network, membership: Membership, factors: Array) -> pd.DataFrame:
    """Means over assets and scenarios, weighted so that cost times capacity is what was spent."""
    units = unit_costs(membership, factors, unit_mark_ups(n, membership))
    units = units.assign(
        region=_regions(membership).reindex(units["asset"]).fillna(GLOBAL).to_numpy(),
        period=membership.horizon.years[units["period"]],
        input_cost=units["cost"],
        paid_cost=units["cost"] + units["change"],
        input_fom_cost=units["fom_cost"],
        paid_fom_cost=units["fom_cost"] + units["fom_change"],
        new_capacity=new_capacity(n, units) * units["probability"],
    )
    rows = [units[key] for key in INDEX]
    built = units["new_capacity"].groupby(rows).transform("sum")
    # An interior-point solve leaves a trace of capacity on assets that it does not build.
    is_built = built > 1e-9 * built.max()
    weight = units["new_capacity"].where(is_built, units["probability"])
    weight /= weight.groupby(rows).transform("sum")
    weighted = units[COSTS].mul(weight, axis=0).assign(new_capacity=units["new_capacity"])
    return weighted.groupby(rows).sum()


def stored_costs(n: Network) -> pd.DataFrame:
    """The table of the last solve; an empty one if there is none."""
    solution = current_solution(n)
    if solution is not None and solution.costs is None:
        return _from_results(n, table_from(solution.results))
    columns = (solution and solution.costs) or {name: [] for name in INDEX + COLUMNS}
    return pd.DataFrame(columns).set_index(INDEX).astype(float)


def _regions(membership: Membership) -> pd.Series:
    """By asset, for those on a regional curve. Curves by different columns give "DE, north"."""
    buyable = membership.buyable
    names = np.array([curve.region for curve in membership.curves], dtype=object)
    regions = pd.DataFrame({"asset": buyable["asset"], "region": names[buyable["curve"]]})
    regions = regions[regions["region"] != GLOBAL].drop_duplicates()
    by_asset = regions.set_index("asset")["region"].astype(object)
    return by_asset if by_asset.index.is_unique else by_asset.groupby("asset").agg(", ".join)


def _from_results(n: Network, results: pd.DataFrame) -> pd.DataFrame:
    """Format 1 stored the cost factors alone."""
    membership = continued_membership(n, results.index.unique("period") if n.has_periods else None)
    labels = [
        (c.name, c.region, int(y)) for c in membership.curves for y in membership.horizon.years
    ]
    factors = results["cost_factor"].reindex(labels).to_numpy()
    if np.isnan(factors).any() or (membership.buyable.empty and results["new_capacity"].any()):
        raise LearningError(
            "An earlier version solved this network without storing its costs, and its members "
            "have been fixed or changed since. Make them extendable as they were, or solve again."
        )
    return cost_table(n, membership, factors.reshape(membership.cost_model.size))
