"""Write the assets of one component into the pathway."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.compat.pypsa_api import nominal_attrs
from pypsa_learning.model.site_limits import SITE
from pypsa_learning.pathways.horizons import Listings, set_static
from pypsa_learning.pathways.piecewise import join_piecewise
from pypsa_learning.pathways.potentials import Sites
from pypsa_learning.pathways.series import Sources, join_series, rows_by_period
from pypsa_learning.pathways.sites import Lifetimes, describe_sites
from pypsa_learning.pathways.stock import make_stock
from pypsa_learning.pathways.vintages import make_vintages

REPEATS = "pathway_repeats"
"""Marks the later copies of an asset, whose capacity is not new."""


def join_assets(pathway: Network, listings: Listings, lifetimes: Lifetimes) -> Sites:
    rows = describe_sites(listings, lifetimes)
    stock, vintages = make_stock(listings, rows), make_vintages(listings, rows, lifetimes)
    parts = [stock, vintages.assign(carried=False)]
    assets = pd.concat([part for part in parts if len(part)] or parts[1:], ignore_index=True)
    assets["name"] = _distinct_names(listings, assets)
    sites = Sites(listings, rows, assets)
    set_static(pathway, listings.component, _static(listings, assets), assets["name"])
    join_series(pathway, listings, _sources(sites))
    join_piecewise(pathway, listings, assets)
    return sites


def _distinct_names(listings: Listings, assets: pd.DataFrame) -> pd.Series:
    """A site's existing capacity gives way to an asset that had its label as a name."""
    names = assets["name"]
    renamed = assets["buildable"] & ~assets["vintage"] & names.duplicated(keep=False)
    names = names.mask(renamed, names + " existing")
    listings.horizons.findings.problems += listings.named(
        names[names.duplicated()], "are in use, and needed as vintages' names. Rename those assets."
    )
    return names


def _static(listings: Listings, assets: pd.DataFrame) -> pd.DataFrame:
    nominal = nominal_attrs[listings.component]
    static = listings.static.iloc[assets["row"]].reset_index(drop=True)
    extendable = assets["extendable"].astype(bool)
    columns = {
        nominal: assets["capacity"],
        f"{nominal}_extendable": extendable,
        f"{nominal}_min": assets["least"].where(extendable, static[f"{nominal}_min"]),
        f"{nominal}_max": assets["most"].where(extendable, static[f"{nominal}_max"]),
        "build_year": assets["build_year"].astype(int),
        "lifetime": assets["lifetime"].astype(float),
        "active": assets["active"].astype(bool),
    }
    if "e_sum_max" in static:
        # PyPSA fails on a yearly limit of a generator that is not active.
        for key, blank in (("e_sum_min", -np.inf), ("e_sum_max", np.inf)):
            columns[key] = static[key].where(columns["active"], blank)
    shared = assets["site"].isin(assets["site"][assets["vintage"] | assets["energy_limited"]])
    if shared.any():
        columns[SITE] = _site_labels(assets).where(shared, "")
    if assets["repeats"].any():
        columns[REPEATS] = assets["repeats"].astype(bool)
    return static.assign(**columns)


def _site_labels(assets: pd.DataFrame) -> pd.Series:
    """Two sites may have one label, as a fixed "solar" and the vintages "solar-2030" have."""
    ambiguous = assets["site"].groupby(assets["label"]).transform("nunique") > 1
    return assets["label"].mask(ambiguous, assets["name"].groupby(assets["site"]).transform("last"))


def _sources(sites: Sites) -> Sources:
    rows, assets = sites.rows, sites.assets
    used = rows[rows["active"] | ~rows["site"].isin(rows["site"][rows["active"]])]
    table = rows_by_period(used["site"], used["period"], *sites.table(0).shape)
    return Sources(
        own=assets["row"].to_numpy(dtype=np.intp),
        listed=table[assets["site"]],
        namesake=np.where((sites.namesake >= 0)[:, None], table[sites.namesake], -1),
        active=sites.active,
        keeps_technology=assets["keeps_technology"].to_numpy(dtype=bool),
    )
