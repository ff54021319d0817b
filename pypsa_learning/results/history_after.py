"""Add a plan to the curves' past. Chains and loops over periods both go on from that."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.curves.cost_model import DRIVER
from pypsa_learning.members.history import BUILT, History, SiteCosts, entries_for
from pypsa_learning.members.membership import Membership
from pypsa_learning.results.growth import pace_after
from pypsa_learning.results.table import new_capacity, planned_state, yearly_output


def history_after(n: Network, membership: Membership, snapshots: pd.Index) -> History:
    """The curves' past once the plan that the network holds is part of it."""
    history = membership.history
    costs = {0: history.first_costs, **history.first_costs_from}
    for year, sites in _first_costs_by_year(membership).items():
        costs[year] = costs.get(year, {}) | sites
    entries = [membership.entries, _bought(n, membership), *_produced(n, membership, snapshots)]
    return history.model_copy(
        update={
            "years": history.years + membership.horizon.years.tolist(),
            "ledger": pd.concat([part for part in entries if len(part)]).to_dict("list"),
            "first_costs": costs.pop(0),
            "first_costs_from": costs,
            "pace": pace_after(n, membership),
        }
    )


def _bought(n: Network, membership: Membership) -> pd.DataFrame:
    purchases = membership.purchases
    counted = purchases[~membership.cost_model.from_output[purchases["curve"]]]
    experience = new_capacity(n, counted) * counted["coupling"]
    return entries_for(counted, len(membership.history.years), BUILT, experience)


def _produced(n: Network, membership: Membership, snapshots: pd.Index) -> list[pd.DataFrame]:
    """A rise in the highest output is shared among the members as that period's output is."""
    producers, model = membership.producers, membership.cost_model
    if producers.empty:
        return []
    total = planned_state(n, membership, snapshots)[DRIVER]
    rise = np.diff(model.reached(total), prepend=0)
    share = np.divide(rise, total, out=np.zeros(model.size), where=rise > 0)
    experience = yearly_output(n, membership, snapshots) * share[producers["curve"]]
    now = len(membership.history.years)
    return [
        entries_for(producers.assign(period=period), now, BUILT, amounts)
        for period, amounts in enumerate(experience.T)
    ]


def _first_costs_by_year(membership: Membership) -> dict[int, SiteCosts]:
    """The first costs of each site, by the `from_year` that they count from, or else 0."""
    # Later vintages follow the newest of a site, which has its first cost.
    buyable = membership.buyable.sort_values("build_year", ascending=False, kind="stable")
    buyable = buyable.sort_values("first_cost", key=lambda cost: cost <= 0, kind="stable")
    from_year = np.array([curve.technology.from_year or 0 for curve in membership.curves])
    years, costs = np.where(buyable["early"], 0, from_year[buyable["curve"]]), {}
    for year in np.unique(years).tolist():
        sites = buyable[years == year].drop_duplicates("site")
        overnight = sites["first_overnight_cost"].astype(object).replace(np.nan, None)
        pairs = zip(sites["first_cost"], overnight, strict=True)
        costs[year] = dict(zip(sites["site"], pairs, strict=True))
    return costs
