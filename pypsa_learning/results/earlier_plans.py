"""Which of a network's capacity an earlier solve built, and at what cost.

Networks are edited between solves, so the record is held against the assets as they are now.
"""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.members.assets import ROUNDING, asset_table
from pypsa_learning.members.membership import members_of
from pypsa_learning.members.selection import is_member
from pypsa_learning.members.vintages import horizon_of, retirable_assets
from pypsa_learning.results.inheritance import with_inheritance
from pypsa_learning.results.record import ASSET
from pypsa_learning.results.storage import Stored, load


def remembered_assets(n: Network, stored: Stored, first_period: int | None) -> pd.DataFrame:
    """The asset table with its open columns filled in, for a solve that starts in this period.

    It gains the input cost that an asset was `bought_at`, and for a unit that was bought or is
    repeated, what learning changed of its cost and of the upkeep in that.
    """
    changes = ["bought_change", "bought_fom_change", "inherited_change", "inherited_fom_change"]
    assets = asset_table(n).assign(bought_at=np.nan, **dict.fromkeys(changes, 0.0))
    record = stored.record
    if record.inherited and record.inherited["name"]:
        members = assets[is_member(stored.technologies, assets) & assets["active"]]
        year = int(horizon_of(n, None, stored.year, members).years[0])
        assets = with_inheritance(assets, members, record.inherited, record.history.years[-1], year)
    if record.purchases:
        purchases = pd.DataFrame({"fom_change": 0.0} | record.purchases)
        assets = _with_purchases(assets, purchases, first_period or -math.inf)
    return assets


def stored_members(n: Network) -> pd.DataFrame:
    """The asset table's rows for the active members of the network's technologies."""
    stored = load(n)
    return members_of(n, stored.technologies, stored.history.technologies)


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
    same_cost = _same(assets["cost"], then["cost"])
    return assets.assign(
        existing=existing,
        installed=assets["installed"].mask(freed, existing),
        decided=decided,
        bought=(existing - then["existing"]).clip(lower=0).where(decided, 0),
        bought_in=then["period"],
        bought_at=then["cost"],
        bought_change=then["change"].where(same_cost, 0),
        bought_fom_change=then["fom_change"].where(same_cost, 0),
        reading=assets["reading"].mask(decided & (then["built"] > 0), ""),
    )


def _same(now: pd.Series, then: pd.Series) -> pd.Series:
    noise = 1e-9 * np.nan_to_num(then.abs().max())
    return pd.Series(np.isclose(now.astype(float), then.astype(float), ROUNDING, noise), now.index)
