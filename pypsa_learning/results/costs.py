"""`n.learning.costs()`: what a whole new unit cost, by component, carrier, region and period.

The subsidies have the same rows, and take the way from assets to rows from here.
"""

from __future__ import annotations

import pandas as pd
from pypsa import Network

from pypsa_learning.curves.curve import Array
from pypsa_learning.history.replay import current_solution
from pypsa_learning.legacy.solutions import cost_factors
from pypsa_learning.members.assets import GLOBAL
from pypsa_learning.members.membership import Membership, new_capacity
from pypsa_learning.results.paid_costs import unit_costs
from pypsa_learning.results.table import table_from, unit_mark_ups

INDEX = ["component", "carrier", "region", "period"]
COSTS = ["input_cost", "paid_cost", "input_fom_cost", "paid_fom_cost"]
COLUMNS = [*COSTS, "new_capacity"]


def cost_table(n: Network, membership: Membership, factors: Array) -> pd.DataFrame:
    """The table of `n.learning.costs()` for the network's plan, at these factors M_p."""
    units = unit_costs(membership, factors, unit_mark_ups(n, membership))
    units = units.assign(
        input_cost=units["cost"],
        paid_cost=units["cost"] + units["change"],
        input_fom_cost=units["fom_cost"],
        paid_fom_cost=units["fom_cost"] + units["fom_change"],
        new_capacity=new_capacity(n, units) * units["probability"],
    )
    rows = row_labels(membership, units, curve_regions(membership))
    return by_row(units, rows, means=COSTS, sums=["new_capacity"])


def row_labels(membership: Membership, assets: pd.DataFrame, regions: pd.Series) -> pd.DataFrame:
    """The columns of `INDEX` for rows of `Membership.buyable`, with the `regions` by `asset`."""
    return assets[["component", "carrier"]].assign(
        region=regions[assets["asset"]].to_numpy(),
        period=membership.horizon.years[assets["period"]],
    )


def by_row(
    units: pd.DataFrame, labels: pd.DataFrame, means: list[str], sums: list[str]
) -> pd.DataFrame:
    """Join the assets and scenarios that have the same labels.

    Means are weighted by `new_capacity`, so that a cost times the capacity is what was spent.
    """
    rows = [labels[key] for key in INDEX]
    built = units["new_capacity"].groupby(rows).transform("sum")
    # An interior-point solve leaves a trace of capacity on assets that it does not build.
    is_built = built > 1e-9 * built.max()
    weight = units["new_capacity"].where(is_built, units["probability"])
    weight /= weight.groupby(rows).transform("sum")
    return units[means].mul(weight, axis=0).join(units[sums]).groupby(rows).sum()


def stored_costs(n: Network) -> pd.DataFrame:
    """The table of the last solve; an empty one if there is none."""
    solution = current_solution(n)
    if solution is not None and solution.costs is None:
        return cost_table(n, *cost_factors(n, table_from(solution.results)))
    columns = (solution and solution.costs) or {name: [] for name in INDEX + COLUMNS}
    return pd.DataFrame(columns).set_index(INDEX).astype(float)


def curve_regions(membership: Membership) -> pd.Series:
    """Each member's region on its curves, by `asset`. Curves by two columns give "DE, north"."""
    members = membership.members
    regions = members.loc[members["region"] != GLOBAL, ["asset", "region"]].drop_duplicates()
    by_asset = regions.set_index("asset")["region"].astype(object)
    if not by_asset.index.is_unique:
        by_asset = by_asset.groupby("asset").agg(", ".join)
    return by_asset.reindex(members["asset"].unique(), fill_value=GLOBAL)
