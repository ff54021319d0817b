"""How long capacity lasts that costs nothing, and so is no investment of its own."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pypsa_learning.compat.pypsa_api import cost_input
from pypsa_learning.pathways.horizons import Listings, differs
from pypsa_learning.pathways.series import is_technical
from pypsa_learning.pathways.sites import CYCLIC, Lifetimes, given_lifetimes


def vintage_lifetimes(
    listings: Listings, rows: pd.DataFrame, has_vintage: pd.Series, lifetimes: Lifetimes
) -> pd.Series:
    """Free capacity lasts as long as the plant that it is part of, or else one period.

    Otherwise a fuel supply of 2030 would be there in 2040, whatever that year's network says.
    """
    horizons, site = listings.horizons, rows["site"]
    if len(horizons) == 1 or not (rows["free"] & has_vintage).any():
        return rows["lifetime"]
    named = rows["carrier"].isin(list(lifetimes) if isinstance(lifetimes, dict) else [])
    unstated = rows["free"] & rows["endless"] & ~named
    offered = has_vintage.groupby(site).transform("sum")
    first = rows["period"].where(has_vintage).groupby(site).transform("min")
    other_terms = differs(rows[["least", "most"]], site) | (offered < len(horizons) - first)
    other_plant = differs(listings.static[[k for k in listings.static if is_technical(k)]], site)
    plant = _lifetime_of_plant(listings, rows, unstated & has_vintage, other_plant, lifetimes)
    holds_a_year = ~listings.column(CYCLIC.get(listings.component, ""), True).astype(bool)
    limited = rows["energy_limited"] | (holds_a_year & np.isfinite(rows["most"]))
    yearly = (rows["free"] & limited) | (unstated & (other_terms | other_plant))
    lifetime = rows["lifetime"].mask(yearly, (horizons.ends - horizons.years)[rows["period"]])
    horizons.findings.notes += listings.named(
        rows["name"][plant.notna() & (plant != lifetime)],
        "cost nothing, and last as long as the opposite link or the store that bears their cost",
    )
    return plant.fillna(lifetime)


def _lifetime_of_plant(
    listings: Listings,
    rows: pd.DataFrame,
    chosen: pd.Series,
    other_plant: pd.Series,
    lifetimes: Lifetimes,
) -> pd.Series:
    """For a free link with an opposite one: the lifetime of that link, or else of their store.

    A discharger is often one inverter with its charger, or sized with its tank.
    """
    if listings.component != "Link" or not chosen.any():
        return pd.Series(np.nan, rows.index)
    links = rows.assign(to=listings.static["bus1"])[rows["buildable"]]
    pairs = (
        links[chosen[links.index]]
        .reset_index(names="row")
        .merge(
            links,
            left_on=["period", "bus", "to"],
            right_on=["period", "to", "bus"],
            suffixes=("", "_back"),
        )
    )
    # Imports that cost and exports that do not have limits of their own.
    same_limits = ~differs(rows[["least", "most"]], rows["site"])[pairs["row"]].to_numpy()
    pairs = pairs[same_limits | (pairs["most"] == pairs["most_back"])]
    of_link = pairs[~pairs["free_back"]].groupby("row")["lifetime_back"].max()
    pairs = pairs[other_plant[pairs["row"]].to_numpy()]
    ends = pairs.melt(["row", "period"], ["bus", "to"], value_name="end")
    of_store = ends.merge(_stores(listings, lifetimes)).groupby("row")["lifetime"].max()
    return of_link.reindex(rows.index).fillna(of_store)


def _stores(listings: Listings, lifetimes: Lifetimes) -> pd.DataFrame:
    """Those that are bought, with their bus as `end`."""
    tables = []
    for period, n in enumerate(listings.horizons.networks):
        stores = n.c.stores.static
        costly = (stores["capital_cost"] > 0) | (cost_input(n.c.stores, "overnight_cost") > 0)
        stores = stores[costly & stores["e_nom_extendable"] & stores["active"]]
        stated = stores["lifetime"].where(stores["lifetime"].between(0, np.inf, "neither"))
        lifetime = stated.fillna(given_lifetimes(stores["carrier"], lifetimes)).fillna(np.inf)
        tables.append(pd.DataFrame({"period": period, "end": stores["bus"], "lifetime": lifetime}))
    return pd.concat(tables)
