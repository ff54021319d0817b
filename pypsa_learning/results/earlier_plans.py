"""Which of a network's capacity an earlier solve built, and at what cost.

Networks are edited between solves, so each record is held against the assets as they are now.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.members.assets import asset_table, planned_capacity
from pypsa_learning.members.input_costs import cost_changes
from pypsa_learning.members.selection import is_member
from pypsa_learning.members.vintages import retirable_assets
from pypsa_learning.parameters.schema import Technology
from pypsa_learning.results.storage import Columns, Stored

ASSET = ["component", "scenario", "name"]
_PLACE = ["component", "scenario", "carrier", "bus", "other_bus"]
# People round the capacities that they fix.
_ROUNDING = 1e-3


def remembered_assets(n: Network, stored: Stored, first_period: int | None) -> pd.DataFrame:
    """The asset table with its open columns filled in, for a solve that starts in this period.

    It gains the period that an asset was `bought_in`, the input cost it was `bought_at` and the
    `bought_change` to that; and the capacity `inherited` from a chain, with its `inherited_change`.
    """
    assets = asset_table(n).assign(
        bought_in=np.nan, bought_at=np.nan, bought_change=0.0, inherited=0.0, inherited_change=0.0
    )
    if stored.inherited:
        assets = _with_inheritance(assets, pd.DataFrame(stored.inherited))
    if stored.purchases:
        assets = _with_purchases(assets, pd.DataFrame(stored.purchases), first_period or -math.inf)
    return assets


def bequest(n: Network, technologies: Mapping[str, Technology]) -> Columns:
    """What the next network of a chain inherits of this one's members."""
    assets = asset_table(n)
    caught = is_member(technologies, assets)
    assets = assets.assign(planned=planned_capacity(n, assets), change=0.0)
    for component in assets["component"].unique():
        change = cost_changes(n, n.c[component])[0]
        assets.loc[assets["component"] == component, "change"] = change
    members = assets[caught & assets["active"] & (assets["planned"] > 0)]
    columns = ["name", "build_year", "extendable", "existing", "planned", "cost", "change"]
    return members[_PLACE + columns].to_dict("list") if len(members) else {}


def aligned(assets: pd.DataFrame, records: pd.DataFrame) -> pd.DataFrame:
    """The record of each row of an asset table, or NaN."""
    found = assets[ASSET].astype(object).merge(records.astype(dict.fromkeys(ASSET, object)), "left")
    return found.drop(columns=ASSET).set_axis(assets.index)


def _with_purchases(
    assets: pd.DataFrame, purchases: pd.DataFrame, first_period: float
) -> pd.DataFrame:
    then = aligned(assets, purchases).astype(float)
    chosen, past = then["existing"] + then["built"], then["period"] < first_period
    # What a past period has left standing is its purchase, in whichever way it was fixed.
    kept = assets["installed"].where(retirable_assets(assets, first_period), assets["least"])
    existing = assets["existing"].mask(past & assets["extendable"], kept)
    decided = past | _same(existing, chosen)
    # An asset that is free again is no retirable plant, though `*_nom` was left at its maximum.
    freed = assets["extendable"] & ~decided & _same(assets["installed"], chosen)
    return assets.assign(
        existing=existing,
        installed=assets["installed"].mask(freed, existing),
        decided=decided,
        bought=(existing - then["existing"]).clip(lower=0).where(decided, 0),
        bought_in=then["period"],
        bought_at=then["cost"],
        bought_change=then["change"].where(_same(assets["cost"], then["cost"]), 0),
    )


def _with_inheritance(assets: pd.DataFrame, previous: pd.DataFrame) -> pd.DataFrame:
    namesake = aligned(assets, previous[[*ASSET, "build_year", "planned", "cost", "change"]])
    namesake = namesake.astype(float)
    # PyPSA-Eur hands on its grid as a minimum, and leaves `*_nom` as it was.
    as_minimum = _same(assets["least"], namesake["planned"]) & assets["extendable"]
    as_minimum &= assets["build_year"] == namesake["build_year"]
    assets = assets.assign(existing=assets["existing"].mask(as_minimum, assets["least"]))
    standing = assets["existing"].mask(retirable_assets(assets, math.inf), assets["installed"])
    pairs = _pairs_at_one_place(assets.assign(standing=standing)[standing > 0], previous)
    whole = _same(pairs["standing"], pairs["planned"])
    repeated = pairs["asset"][whole | _same(pairs["standing"], pairs["existing"])]
    by_size = pairs[whole].drop_duplicates("asset").set_index("asset")
    source = by_size[["planned", "cost", "change"]].astype(float).reindex(assets.index)
    source = source.fillna(namesake[~assets["extendable"]])
    return assets.assign(
        repeated=assets.index.isin(repeated),
        inherited=np.minimum(standing, source["planned"]).fillna(0),
        inherited_change=source["change"].where(_same(assets["cost"], source["cost"]), 0),
    )


def _pairs_at_one_place(assets: pd.DataFrame, previous: pd.DataFrame) -> pd.DataFrame:
    """Each asset beside the previous network's that it may continue, its namesake first."""
    as_text = dict.fromkeys([*_PLACE, "name"], object)
    now = assets[[*_PLACE, "name", "extendable", "standing"]].reset_index(names="asset")
    pairs = now.astype(as_text).merge(previous.astype(as_text), on=_PLACE, suffixes=("", "_then"))
    namesake = pairs["name"] == pairs["name_then"]
    # A second plant of the same size is a new one, if the first is still there under its name.
    fixed = now["name"][~now["extendable"]]
    renamed = ~pairs["name_then"].isin(fixed) & pairs["extendable_then"]
    possible = namesake | renamed | (pairs["extendable"] & pairs["extendable_then"])
    return pd.concat([pairs[namesake], pairs[possible & ~namesake]])


def _same(now: pd.Series, then: pd.Series) -> pd.Series:
    noise = 1e-9 * np.nan_to_num(then.abs().max())
    return pd.Series(np.isclose(now.astype(float), then.astype(float), _ROUNDING, noise), now.index)
