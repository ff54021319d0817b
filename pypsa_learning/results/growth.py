"""What the pace of building made of the plan that a network holds."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.curves.curve import Array
from pypsa_learning.members.assets import planned_capacity
from pypsa_learning.members.membership import Membership


def mark_ups(n: Network, membership: Membership) -> pd.Series:
    """What each purchase adds to the objective in mark-ups."""
    paid = pd.Series(0.0, membership.members.index)
    for growth in membership.growth:
        paid[growth.members.index] = growth.mark_ups(planned_capacity(n, growth.members))
    return paid[membership.purchases.index]


def unit_mark_ups(n: Network, membership: Membership) -> Array:
    """By row of `buyable`: its asset's mark-ups, for each new unit and period of its life."""
    assets = membership.buyable
    if not any(growth.steps for growth in membership.growth):
        return np.zeros(len(assets))
    names, purchases = ["component", "name"], membership.purchases
    paid = mark_ups(n, membership).groupby([purchases[key] for key in names]).sum()
    paid = paid.reindex(pd.MultiIndex.from_frame(assets[names])).to_numpy()
    units = (
        (planned_capacity(n, assets) - assets["existing"]) * assets["active_periods"]
    ).to_numpy()
    return np.divide(paid, units, out=np.zeros(len(assets)), where=units > 0)


def pace_after(n: Network, membership: Membership) -> dict[str, dict[str, tuple[int, float]]]:
    """By technology and region: the last period's year and its a. Where nothing stands, a is 0."""
    year = int(membership.horizon.years[-1])
    paces: dict[str, dict[str, tuple[int, float]]] = {}
    for growth in membership.growth:
        last = np.maximum(growth.pace(planned_capacity(n, growth.members))[:, -1], 0)
        paces[growth.name] = {
            r: (year, float(a)) for r, a in zip(growth.regions, last, strict=True)
        }
    return paces


def limited_periods(n: Network, membership: Membership) -> dict[str, np.ndarray]:
    """By technology: the years in which `growth_rate` holds back any of its regions."""
    years = membership.horizon.years
    return {
        growth.name: years[growth.binds(planned_capacity(n, growth.members)).any(axis=0)]
        for growth in membership.growth
    }
