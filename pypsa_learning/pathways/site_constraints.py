"""State the sites' limits as PyPSA's own global constraints, or else in columns of ours."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.compat.pypsa_api import nominal_attrs
from pypsa_learning.model.site_limits import CAPACITY_COLUMNS, ENERGY_COLUMNS
from pypsa_learning.pathways.limits import CAPACITY_LIMIT, OPERATIONAL_LIMIT, counted_by_energy
from pypsa_learning.pathways.potentials import Sites, share_capacity_limits, share_energy_limits

_NEEDS_US = (
    "have limits that PyPSA's global constraints cannot tell from those of other assets of their "
    "carrier. They hold only while pypsa_learning is imported."
)


def limit_sites(pathway: Network, components: dict[str, Sites]) -> list[pd.DataFrame]:
    """Sets bounds and columns, and returns the global constraints, by year."""
    for name, sites in components.items():
        # A store may have got a carrier of its own since.
        sites.assets["carrier"] = sites.assets["name"].map(
            pathway.c[name].static.get("carrier", {})
        )
    extendable = [
        sites.assets.loc[sites.assets["extendable"] & sites.assets["active"]].assign(component=name)
        for name, sites in components.items()
    ]
    columns = ["component", "site", "carrier", "bus"]
    places = pd.concat([assets[columns] for assets in extendable]) if extendable else None
    limits = [
        _limit_capacity(pathway, sites, places)
        for sites in components.values()
        if sites.assets["vintage"].any()
    ]
    if "Generator" in components and components["Generator"].rows["energy_limited"].any():
        limits.append(_limit_energy(pathway, components["Generator"]))
    return limits


def _limit_capacity(pathway: Network, sites: Sites, places: pd.DataFrame) -> pd.DataFrame:
    listings = sites.listings
    static, nominal = pathway.c[listings.component].static, nominal_attrs[listings.component]
    bounds, limits = share_capacity_limits(sites)
    for key, column in (("least", f"{nominal}_min"), ("most", f"{nominal}_max")):
        static.iloc[bounds.index, static.columns.get_loc(column)] = bounds[key].to_numpy()
    if len(limits):
        listings.horizons.findings.notes.append(
            "a site's capacity limits are shared by its existing capacity and active vintages"
        )
    plain = _alone_at_its_bus(limits, places, listings.component)
    for sense, chosen in limits[~plain].groupby("sense"):
        values = chosen["bound"] + chosen["beside"]
        static[CAPACITY_COLUMNS[str(sense)]] = values.set_axis(chosen["name"])
    listings.horizons.findings.warnings += listings.named(limits["label"][~plain], _NEEDS_US)
    words = {"<=": "potential", ">=": "minimum"}
    return _constraints(sites, limits[plain], words).assign(type=CAPACITY_LIMIT)


def _alone_at_its_bus(limits: pd.DataFrame, places: pd.DataFrame, component: str) -> np.ndarray:
    """PyPSA selects by carrier and bus, and fails if the carrier is of several components."""
    own = places[places["component"] == component].drop_duplicates()
    crowded = own.duplicated(["carrier", "bus"], keep=False) | own.duplicated("site", keep=False)
    mixed = own["carrier"].isin(places["carrier"][places["component"] != component])
    return ~limits["site"].isin(own["site"][crowded | mixed]).to_numpy()


def _limit_energy(pathway: Network, sites: Sites) -> pd.DataFrame:
    static, limits = pathway.c.generators.static, share_energy_limits(sites)
    shared = sites.assets["name"][sites.assets["site"].isin(limits["site"])]
    static.loc[shared, ["e_sum_min", "e_sum_max"]] = -np.inf, np.inf
    counted = counted_by_energy(pathway)
    own = sites.assets["site"][sites.assets["active"]].value_counts()
    plain = limits["carrier"].map(counted["carrier"].value_counts()) == limits["site"].map(own)
    for sense, chosen in limits[~plain].groupby("sense"):
        static[ENERGY_COLUMNS[str(sense)]] = _on_newest_assets(sites, chosen)
    listings = sites.listings
    listings.horizons.findings.warnings += listings.named(limits["label"][~plain], _NEEDS_US)
    stated = limits[plain & np.isfinite(limits["bound"])].assign(bus="")
    words = {"<=": "e_sum_max", ">=": "e_sum_min"}
    return _constraints(sites, stated, words).assign(type=OPERATIONAL_LIMIT)


def _on_newest_assets(sites: Sites, limits: pd.DataFrame) -> pd.Series:
    """By asset, its site's limit in the periods in which no newer asset stands there."""
    asset, period = np.nonzero(sites.active)
    standing = sites.assets.loc[asset, ["name", "site", "build_year"]].assign(period=period)
    standing = standing.merge(limits[["site", "period", "label", "bound"]])
    newest = standing.groupby(["site", "period"])["build_year"].transform("max")
    standing = standing[standing["build_year"] == newest]
    by_asset = standing.groupby("name")["bound"]
    sites.listings.horizons.findings.problems += sites.listings.named(
        standing["label"][by_asset.transform("nunique") > 1],
        "have an e_sum_min or e_sum_max that changes in a period in which they get no vintage. "
        "Give each of them a carrier of its own.",
    )
    return by_asset.first()


def _constraints(sites: Sites, limits: pd.DataFrame, words: dict[str, str]) -> pd.DataFrame:
    years, component = sites.listings.horizons.years[limits["period"]], sites.listings.component
    names = [
        f"{component} {label} {words[sense]}-{year}"
        for label, sense, year in zip(limits["label"], limits["sense"], years, strict=True)
    ]
    stated = limits[["carrier", "bus", "sense", "bound"]].assign(investment_period=years)
    renamed = stated.rename(columns={"carrier": "carrier_attribute", "bound": "constant"})
    return renamed.set_axis(pd.Index(names, dtype=object))
