"""A one-year network's limits, restated for each period of a pathway."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pypsa import Network
from pypsa.descriptors import nominal_attrs

from pypsa_learning.errors import some
from pypsa_learning.members.assets import Horizon, asset_table
from pypsa_learning.network.site_limits import POTENTIAL, SITE

_PER_YEAR = ("primary_energy", "operational_limit")
_CAPACITY_LIMIT = "tech_capacity_expansion_limit"
_TRANSMISSION = {
    "transmission_volume_expansion_limit": "length",
    "transmission_expansion_cost_limit": "capital_cost",
}


def limit_each_period(
    n: Network, sites: pd.DataFrame, co2_limits: dict[int, float] | None
) -> list[str]:
    """Replace each global constraint by one for each period, named "name-period"."""
    limits = n.c.global_constraints.static.copy()
    caps = (limits["type"] == "primary_energy") & (limits["carrier_attribute"] == "co2_emissions")
    n.remove("GlobalConstraint", limits.index)
    if co2_limits:
        cap = {"type": "primary_energy", "carrier_attribute": "co2_emissions", "sense": "<="}
        path = dict(sorted(co2_limits.items()))
        constants = np.interp(n.periods, list(path), list(path.values()))
        _add_by_period(n, next(iter(limits.index[caps]), "CO2Limit"), pd.Series(cap), constants)
        limits = limits[~caps]
    for name, limit in limits.iterrows():
        _add_by_period(n, str(name), limit, limit["constant"] - _made_fixed(n, sites, limit))
    return [f"the limits {some(limits.index)} hold in every period"] if len(limits) else []


def _add_by_period(n: Network, name: str, limit: pd.Series, constants: np.ndarray) -> None:
    # PyPSA sums these over all the years of a period.
    if limit["type"] in _PER_YEAR:
        constants = constants * n.investment_period_weightings["years"].to_numpy()
    shared = limit.drop(["constant", "investment_period", "mu"], errors="ignore").dropna()
    names = [f"{name}-{period}" for period in n.periods]
    n.add(
        "GlobalConstraint",
        names,
        investment_period=n.periods.to_numpy(),
        constant=constants,
        **shared,
    )


def _made_fixed(n: Network, sites: pd.DataFrame, limit: pd.Series) -> np.ndarray:
    """By period, what a limit counted of the existing capacity that is no longer extendable."""
    carriers = [carrier.strip() for carrier in str(limit["carrier_attribute"]).split(",")]
    counted = sites[(sites["existing"] > 0) & sites["carrier"].isin(carriers)]
    if limit["type"] == _CAPACITY_LIMIT:
        counted = counted[counted["bus"] == limit["bus"]] if limit["bus"] else counted
        return counted["existing"].to_numpy(float) @ _activity(n, counted)
    if limit["type"] not in _TRANSMISSION:
        return np.zeros(len(n.periods))
    counted, links = counted[counted["component"] == "Link"], n.c.links
    per_unit = (
        links.capital_cost if _TRANSMISSION[limit["type"]] != "length" else links.static["length"]
    )
    amounts = counted["existing"].to_numpy(float) * per_unit[counted["name"]].to_numpy()
    return amounts @ _activity(n, counted)


def share_potentials(n: Network, sites: pd.DataFrame) -> list[str]:
    """Let the active vintages of a site share its maximum capacity."""
    limited = sites[np.isfinite(sites["potential"].astype(float))]
    if limited.empty:
        return []
    assets = asset_table(n).merge(sites[["component", "name", "site"]], how="left")
    assets = assets[assets["extendable"] & assets["active"]]
    owners = assets["component"] + assets["site"].fillna(assets["name"])
    crowded = owners.groupby([assets["carrier"], assets["bus"]]).nunique() > 1
    places = pd.MultiIndex.from_frame(limited[["carrier", "bus"]])
    shared_place = crowded.reindex(places, fill_value=False).to_numpy()
    _add_capacity_limits(n, limited[~shared_place])
    for component, rows in limited[shared_place].groupby("component"):
        static, rows = n.c[component].static, rows.set_index("name")
        static[SITE] = rows["site"].reindex(static.index, fill_value="")
        static[POTENTIAL] = rows["potential"].astype(float).reindex(static.index, fill_value=np.inf)
    notes = ["a site's maximum capacity is shared by its existing capacity and active vintages"]
    if shared_place.any():
        notes.append(
            f"{some(limited['site'][shared_place].unique())} share a bus and a carrier with other "
            "assets, which PyPSA's limits cannot tell apart: theirs hold only while "
            "pypsa_learning is imported"
        )
    return notes


def _add_capacity_limits(n: Network, assets: pd.DataFrame) -> None:
    """PyPSA is slow to build these, so only those are added that can bind."""
    active = pd.DataFrame(_activity(n, assets), assets.index, n.periods)
    keys = [assets["component"], assets["site"]]
    is_new = (assets["existing"] == 0).to_numpy()[:, None]
    retiring = (active & ~active.shift(-1, axis=1, fill_value=False)).groupby(keys).any()
    binding = retiring & ((active & is_new).groupby(keys).sum() > 1)
    used = active.mul(assets["existing"].astype(float), axis=0).groupby(keys).sum()
    site = assets.groupby(keys)[["carrier", "bus", "potential"]].first()
    rows, columns = np.nonzero(binding.to_numpy())
    if not len(rows):
        return
    chosen, periods = site.iloc[rows], n.periods[columns]
    n.add(
        "GlobalConstraint",
        [f"{c} {name} potential-{p}" for (c, name), p in zip(chosen.index, periods, strict=True)],
        type=_CAPACITY_LIMIT,
        carrier_attribute=chosen["carrier"].to_numpy(),
        bus=chosen["bus"].to_numpy(),
        investment_period=periods.to_numpy(),
        sense="<=",
        constant=np.maximum(
            chosen["potential"].to_numpy(float) - used.to_numpy()[rows, columns], 0
        ),
    )


def _activity(n: Network, assets: pd.DataFrame) -> np.ndarray:
    lives = np.zeros((len(assets), 2))
    for component in nominal_attrs:
        chosen = (assets["component"] == component).to_numpy()
        lives[chosen] = n.c[component].static.loc[
            assets["name"][chosen], ["build_year", "lifetime"]
        ]
    return Horizon.of_periods(n, n.periods).activity(lives[:, 0], lives[:, 1])
