"""What a new unit has cost with learning, in our table and in PyPSA's statistics.

`unit_costs` has that for each asset. `cost_table` joins the assets into the rows of
`n.learning.costs()`, which the subsidies share. `book_plan` puts what learning changed of each
asset's cost into output columns, which `compat.pypsa_api` adds to the input costs, so no input is
touched. The record keeps each purchase, so that it keeps its cost in later solves.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.compat.pypsa_api import (
    ADJUSTMENT,
    FOM_ADJUSTMENT,
    LUMP_SUM,
    cost_input,
    nominal_attrs,
    output_column,
    piecewise_names,
)
from pypsa_learning.curves.curve import Array
from pypsa_learning.history import storage
from pypsa_learning.history.replay import aligned, current_solution, remembered_assets
from pypsa_learning.history.storage import ASSET
from pypsa_learning.legacy.solutions import cost_factors
from pypsa_learning.members.assets import GLOBAL, planned_capacity
from pypsa_learning.members.membership import Membership, new_capacity
from pypsa_learning.results.table import asset_mark_ups, table_from, unit_mark_ups
from pypsa_learning.results.written_costs import restore_input_costs

INDEX = ["component", "carrier", "region", "period"]
COSTS = ["input_cost", "paid_cost", "input_fom_cost", "paid_fom_cost"]
COLUMNS = [*COSTS, "new_capacity"]


def unit_costs(membership: Membership, factors: Array, mark_ups: Array | float = 0) -> pd.DataFrame:
    """A row for each asset that can be built, with the `change` that learning makes to its `cost`.

    Both are for a new unit and a period, over all technologies; likewise `fom_change`.
    """
    buyable = membership.buyable
    factor = factors[buyable["curve"], buyable["period"]]
    changes = pd.DataFrame(
        {
            "change": buyable["learning_cost"] * factor - buyable["replaced_cost"],
            "fom_change": buyable["learning_fom"] * (factor - 1),
        }
    )
    totals = changes.groupby(buyable["asset"]).transform("sum")
    totals["change"] += mark_ups
    return buyable.assign(**totals).drop_duplicates("asset")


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


def book_plan(n: Network, membership: Membership, factors: Array) -> None:
    """After a solve with learning: note what it bought, and show what that cost.

    `factors` are the cost factors that the plan pays, by curve and period.
    """
    restore_input_costs(n)
    per_unit = unit_mark_ups(n, membership)
    units = unit_costs(membership, factors, per_unit)
    years = membership.horizon.years
    bought = units[ASSET].assign(
        period=years[units["period"]],
        built=new_capacity(n, units),
        change=units["change"] + units["fom_change"],
        fom_change=units["fom_change"],
    )
    _book(n, bought, years[0] if n.has_periods else None)
    # Fixed capacity can cause a mark-up in a period that buys no unit to put it on.
    assets = membership.buyable
    lump_sums = np.where(per_unit == 0, asset_mark_ups(n, membership, assets), 0)
    _write(n, LUMP_SUM, assets.assign(adjustment=lump_sums))


def book_plain_plan(n: Network) -> None:
    """After a solve without learning: only what stood before it keeps the cost it paid."""
    restore_input_costs(n)
    record = storage.load(n).record
    if record.purchases or record.inherited:
        _book(n, pd.DataFrame(columns=[*ASSET, "period", "built", "change", "fom_change"]), None)
    else:
        _drop_stale_costs(n)


def _book(n: Network, bought: pd.DataFrame, first_period: int | None) -> None:
    assets = remembered_assets(n, storage.load(n), first_period)
    new = aligned(assets, bought).astype(float)
    earlier, repeated = assets["bought"], assets["repeated"]
    built = earlier + new["built"].fillna(0)
    purchases = assets[ASSET].assign(
        period=new["period"].mask(earlier > 0).fillna(assets["bought_in"]),
        existing=assets["existing"] - earlier,
        built=built,
        cost=assets["cost"].where(new["period"].notna(), assets["bought_at"]),
    )
    known = purchases["period"].notna()
    # Capacity that no solve bought keeps its input cost, so the change is spread over the asset.
    whole = np.maximum(planned_capacity(n, assets), built + repeated)
    _drop_stale_costs(n)
    for key, column in {"change": ADJUSTMENT, "fom_change": FOM_ADJUSTMENT}.items():
        spent = earlier * assets[f"bought_{key}"] + (new["built"] * new[key]).fillna(0)
        purchases[key] = (spent / built).where(built > 0, new[key]).fillna(0)
        total = spent + repeated * assets[f"inherited_{key}"]
        adjusted = assets.assign(adjustment=(total / whole).where(whole > 0, purchases[key]))
        _write(n, column, adjusted[known | (repeated > 0)])
    storage.update_record(n, purchases=purchases[known].to_dict("list") if known.any() else {})


def _write(n: Network, column: str, assets: pd.DataFrame) -> None:
    for component, rows in assets.groupby("component"):
        c = n.c[component]
        # The adjustment of a piecewise cost is PyPSA's own.
        rows = rows[~rows["piecewise"]]
        if column == ADJUSTMENT or column in c.static or rows["adjustment"].any():
            values = output_column(c.static, column).to_numpy(copy=True)
            values[rows["row"]] = rows["adjustment"]
            c.static[column] = values


def _drop_stale_costs(n: Network) -> None:
    """Clear the adjustments of assets that are sized anew, or whose cost has been written off.

    This runs on networks without technologies too, as a slice or a cluster keeps the column.
    """
    for component, nominal in nominal_attrs.items():
        c = n.c[component]
        if LUMP_SUM in c.static:
            c.static.loc[c.static[f"{nominal}_extendable"], LUMP_SUM] = 0.0
        if ADJUSTMENT not in c.static or not c.static[ADJUSTMENT].any():
            continue
        paid = c.static["capital_cost"] + cost_input(c, "fom_cost").fillna(0) + c.static[ADJUSTMENT]
        written_off = (paid < 0) & cost_input(c, "overnight_cost").isna()
        piecewise = c.static.index.get_level_values("name").isin(piecewise_names(c, "capital_cost"))
        stale = (c.static[f"{nominal}_extendable"] | written_off) & ~piecewise
        c.static.loc[stale, c.static.columns.intersection([ADJUSTMENT, FOM_ADJUSTMENT])] = 0.0
