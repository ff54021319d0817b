"""Write one component's table and time series into the pathway.

`join_assets` does so for a component with a capacity: its stock (from `stock`), and a vintage for
each extendable asset and period. `join_by_name` does so for buses, carriers, loads and types. Both
then give every row, in every period, that period's weather, demand and running costs.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pypsa import Network

from pypsa_learning.compat.pypsa_api import cost_input, nominal_attrs
from pypsa_learning.curves.curve import Array, Flags
from pypsa_learning.members.assets import COPY, GROWN
from pypsa_learning.members.pypsa_inputs import Join, attributes_joined_as, joined_as
from pypsa_learning.model.site_limits import SITE, YEARLY
from pypsa_learning.pathways.horizons import (
    Listings,
    carries_horizon,
    differs,
    join_piecewise,
    names_by_period,
    set_static,
)
from pypsa_learning.pathways.limits import Sites
from pypsa_learning.pathways.sites import (
    CYCLIC,
    Lifetimes,
    any_of_site,
    describe_sites,
    given_lifetimes,
)
from pypsa_learning.pathways.stock import make_stock

Rows = NDArray[np.intp]


def join_assets(pathway: Network, listings: Listings, lifetimes: Lifetimes) -> Sites:
    """Give the pathway a component's assets. The result is what `limits` needs to know of them."""
    rows = describe_sites(listings, lifetimes)
    stock, vintages = make_stock(listings, rows), _make_vintages(listings, rows, lifetimes)
    parts = [stock, vintages.assign(carried=False)]
    assets = pd.concat([part for part in parts if len(part)] or parts[1:], ignore_index=True)
    assets["name"] = _distinct_names(listings, assets)
    listings.note(
        rows["name"][carries_horizon(listings) & ~rows["name"].isin(assets["name"])],
        "are parts of one plant or fleet, and have other names in the pathway",
    )
    sites = Sites(listings, rows, assets)
    static = _static(listings, assets).assign(**_for_whole_years(sites))
    set_static(pathway, listings.component, static, assets["name"])
    _join_series(pathway, listings, _sources(sites))
    join_piecewise(pathway, listings, assets)
    return sites


def _make_vintages(listings: Listings, rows: pd.DataFrame, lifetimes: Lifetimes) -> pd.DataFrame:
    """An asset for each buildable row, unless its build year is still to come."""
    single = len(listings.horizons) == 1
    has_vintage = rows["buildable"] & (single | (rows["build_year"] <= rows["year"]))
    listings.warn(
        rows["name"][rows["buildable"] & ~any_of_site(rows, has_vintage)],
        "are never built, as their build_year comes after their period. Lower it if they may be.",
    )
    has_vintage &= rows["year"] < rows["plant_end"]
    lifetime = _vintage_lifetimes(listings, rows, has_vintage, lifetimes)
    vintages = rows.assign(
        row=rows.index,
        name=names_by_period(listings, rows["label"]),
        build_year=rows["year"],
        lifetime=np.minimum(lifetime, rows["plant_end"] - rows["year"]),
        capacity=rows["capacity"] if single else 0.0,
        vintage=True,
        keeps_technology=True,
        repeats=False,
    )
    return vintages[has_vintage].sort_values(["site", "period"])


def _vintage_lifetimes(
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
    technical = [key for key in listings.static if _is_technical(listings, key)]
    other_plant = differs(listings.static[technical], site)
    plant = _lifetime_of_plant(listings, rows, unstated & has_vintage, other_plant, lifetimes)
    holds_a_year = ~listings.column(CYCLIC.get(listings.component, ""), True).astype(bool)
    limited = rows["energy_limited"] | (holds_a_year & np.isfinite(rows["most"]))
    yearly = (rows["free"] & limited) | (unstated & (other_terms | other_plant))
    lifetime = rows["lifetime"].mask(yearly, (horizons.ends - horizons.years)[rows["period"]])
    listings.note(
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
    free = links[chosen[links.index]].reset_index(names="row")
    opposite = links.rename(columns={"bus": "to", "to": "bus"})
    pairs = free.merge(opposite, on=["period", "bus", "to"], suffixes=("", "_back"))
    # Imports that cost and exports that do not have limits of their own.
    same_limits = ~differs(rows[["least", "most"]], rows["site"])[pairs["row"]].to_numpy()
    pairs = pairs[same_limits | (pairs["most"] == pairs["most_back"])]
    of_link = pairs[~pairs["free_back"]].groupby("row")["lifetime_back"].max()
    pairs = pairs[other_plant[pairs["row"]].to_numpy()]
    ends = pairs.melt(["row", "period"], ["bus", "to"], value_name="end")
    of_store = ends.merge(_stores(listings, lifetimes)).groupby("row")["lifetime"].max()
    return of_link.reindex(rows.index).fillna(of_store)


def _stores(listings: Listings, lifetimes: Lifetimes) -> pd.DataFrame:
    """Each network's stores that cost something to build: `period`, bus as `end`, `lifetime`."""
    tables = []
    for period, n in enumerate(listings.horizons.networks):
        stores = n.c.stores.static
        costly = (stores["capital_cost"] > 0) | (cost_input(n.c.stores, "overnight_cost") > 0)
        stores = stores[costly & stores["e_nom_extendable"] & stores["active"]]
        stated = stores["lifetime"].where(stores["lifetime"].between(0, np.inf, "neither"))
        lifetime = stated.fillna(given_lifetimes(stores["carrier"], lifetimes)).fillna(np.inf)
        tables.append(pd.DataFrame({"period": period, "end": stores["bus"], "lifetime": lifetime}))
    return pd.concat(tables)


def _distinct_names(listings: Listings, assets: pd.DataFrame) -> pd.Series:
    """A site's existing capacity gives way to an asset that had its label as a name."""
    names = assets["name"]
    renamed = assets["buildable"] & ~assets["vintage"] & names.duplicated(keep=False)
    names = names.mask(renamed, names + " existing")
    listings.refuse(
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
        columns[COPY] = assets["repeats"].astype(bool)
    if "grown" in assets and (grown := assets["grown"].fillna(0)).any():
        columns[GROWN] = grown
    return static.assign(**columns)


def _for_whole_years(sites: Sites) -> dict[str, np.ndarray]:
    """The columns for what PyPSA takes to be about all of a network's snapshots together."""
    listings, assets = sites.listings, sites.assets
    if len(listings.horizons) == 1:
        return {}
    columns = {}
    costly_switch = listings.states("start_up_cost", "shut_down_cost")
    yearly = listings.states("maintainable") | (listings.states("committable") & costly_switch)
    if (marked := any_of_site(sites.rows, yearly).to_numpy()[assets["row"]]).any():
        columns[YEARLY] = marked.astype(float)
        listings.warn(
            assets["label"][marked],
            "have maintenance, or costs of starting and stopping, which PyPSA counts once for all "
            "years. They count in each year only while pypsa_learning is imported.",
        )
    if listings.states("p_init").any():
        # PyPSA would hold each of a site's assets to it, even one that is not yet built.
        alone = sites.active[:, 0] & (sites.total(sites.active)[assets["site"], 0] == 1)
        columns["p_init"] = np.where(alone, listings.static["p_init"][assets["row"]], np.nan)
    return columns


def _site_labels(assets: pd.DataFrame) -> pd.Series:
    """Two sites may have one label, as a fixed "solar" and the vintages "solar-2030" have."""
    ambiguous = assets["site"].groupby(assets["label"]).transform("nunique") > 1
    return assets["label"].mask(ambiguous, assets["name"].groupby(assets["site"]).transform("last"))


def join_by_name(pathway: Network, listings: Listings) -> None:
    """The union of the horizons' tables. A load is zero where its network lacks it."""
    number = pd.Series(pd.factorize(listings.names)[0])
    for key in listings.static.columns.intersection(_constant_attributes(listings)):
        listings.refuse(
            listings.names[differs(listings.static[[key]], number)],
            f"have another {key} in some horizons. Make it the same, or name them differently.",
        )
    own = np.flatnonzero(~number.duplicated())
    static, active = listings.static.iloc[own], listings.column("active", True).to_numpy(dtype=bool)
    listed = _rows_by_period(number, listings.period, len(own), len(listings.horizons))
    present = (listed >= 0) & active[listed]
    if "active" in static:
        static = static.assign(active=present.any(axis=1))
    set_static(pathway, listings.component, static, listings.names.iloc[own])
    no_namesakes, as_stated = np.full_like(listed, -1), np.zeros(len(own), dtype=bool)
    _join_series(pathway, listings, _Sources(own, listed, no_namesakes, present, as_stated))


def _constant_attributes(listings: Listings) -> list[str]:
    keys = attributes_joined_as(listings.component, Join.MUST_AGREE, Join.DATES)
    if listings.component == "Carrier":
        for n in listings.horizons.networks:
            keys += n.c.global_constraints.static["carrier_attribute"].tolist()
    return keys


@dataclass(frozen=True)
class _Sources:
    """Where a pathway's assets find their data, as rows of the listings."""

    own: Rows
    """By asset: the row that gave its static attributes."""
    listed: Rows
    """By asset and period: its site's row, or -1 if that horizon lacks the site."""
    namesake: Rows
    """By asset and period: the row of an extendable site of the same name and another year."""
    active: Flags
    keeps_technology: Flags


def _sources(sites: Sites) -> _Sources:
    rows, assets = sites.rows, sites.assets
    used = rows[rows["active"] | ~rows["site"].isin(rows["site"][rows["active"]])]
    table = _rows_by_period(used["site"], used["period"], *sites.table(0).shape)
    return _Sources(
        own=assets["row"].to_numpy(dtype=np.intp),
        listed=table[assets["site"]],
        namesake=np.where((sites.namesake >= 0)[:, None], table[sites.namesake], -1),
        active=sites.active,
        keeps_technology=assets["keeps_technology"].to_numpy(dtype=bool),
    )


def _rows_by_period(site: pd.Series, period: pd.Series, sites: int, periods: int) -> Rows:
    """By site and period, the index of the row with both, or -1."""
    table = np.full((sites, periods), -1)
    table[site, period] = site.index
    return table


def _join_series(pathway: Network, listings: Listings, sources: _Sources) -> None:
    """An attribute stays static unless it varies in a horizon, or from one to the next."""
    c, defaults = pathway.c[listings.component], listings.defaults
    stated = [key for n in listings.horizons.networks for key in n.c[c.name].dynamic]
    outputs = set(defaults.index[defaults["status"] == "Output"])
    nearest = _nearest(sources.listed)
    for key in dict.fromkeys([*defaults.index[defaults["varying"]], *stated]):
        if key not in outputs:
            chosen, values = _joined(listings, key, sources, nearest)
            c.dynamic[key] = pd.DataFrame(
                values, pathway.snapshots, c.static.index[chosen], copy=False
            )


def _joined(listings: Listings, key: str, sources: _Sources, nearest: Rows) -> tuple[Flags, Array]:
    """Which assets need a time series of an attribute, and its values by snapshot and asset."""
    column = listings.varying_columns(key)
    if key in listings.series and key not in listings.defaults.index:
        column = listings.series[key].column
    static = pd.to_numeric(listings.column(key), errors="coerce").to_numpy(dtype=float)
    own, varies = sources.own[:, None], column >= 0
    # An old plant that later networks lack goes on like its site, if it was like it at first.
    beside = np.take_along_axis(sources.namesake, listings.period.to_numpy()[own], axis=1)
    alike = (beside >= 0) & ~varies[own] & ~varies[beside] & (static[own] == static[beside])
    follows = (sources.listed < 0) & (sources.namesake >= 0)
    follows &= alike | (varies[own] & (varies[sources.namesake] | ((beside >= 0) & varies[beside])))
    rows = nearest
    if follows.any():
        rows = _nearest(np.where(follows, sources.namesake, sources.listed))
    if _is_technical(listings, key):
        # A time series of efficiencies is weather, as a heat pump's is.
        rows = np.where(sources.keeps_technology[:, None] & ~varies[own], own, rows)
    if key == "marginal_cost":
        _warn_of_old_prices(listings, rows, sources.active)
    changes = varies[rows] | ~np.isclose(static[rows], static[own], 0, 0, equal_nan=True)
    if key in listings.series:
        changes |= listings.series[key].column[rows] >= 0
    chosen = (changes & sources.active).any(axis=1)
    blank = None
    if key.endswith("_set") or key == "inflow":
        blank = float(listings.defaults["default"].get(key, np.nan))
        is_set = ~np.isclose(static[sources.own], blank, 0, 0, equal_nan=True)
        chosen |= is_set & ~sources.active.all(axis=1)
    lengths = [len(n.snapshots) for n in listings.horizons.networks]
    values = np.empty((sum(lengths), chosen.sum()))
    if not chosen.any():
        return chosen, values
    for period, block in enumerate(np.split(values, np.cumsum(lengths)[:-1])):
        used, active = rows[chosen, period], sources.active[chosen, period]
        block[:] = static[used]
        _copy_series(listings, key, block, period, used, column[used], active)
        if blank is not None:
            block[:, ~active] = blank
    return chosen, values


def _nearest(rows: Rows) -> Rows:
    """Each gap takes the row of the period before it, or else of the one after."""
    return pd.DataFrame(rows).where(rows >= 0).T.ffill().bfill().T.to_numpy().astype(np.intp)


def _is_technical(listings: Listings, key: str) -> bool:
    """Whether an attribute that could vary describes the plant as built, and not the year."""
    varying = listings.defaults["varying"].get(key, False)
    return bool(varying) and joined_as(listings.component, key) is Join.AS_BUILT


def _warn_of_old_prices(listings: Listings, rows: Rows, active: Flags) -> None:
    """Warn of assets that keep an earlier network's cost, though their carrier's has changed."""
    from_earlier = listings.period.to_numpy()[rows] < np.arange(rows.shape[1])
    asset, period = np.nonzero(active & from_earlier)
    if not len(asset):
        return
    carrier, price = listings.column("carrier", ""), listings.over_time("marginal_cost", "mean")
    old = rows[asset, period]
    by_carrier = price[carrier != ""].groupby([carrier, listings.period]).agg(["min", "max"])
    then, now = (
        by_carrier.reindex(pd.MultiIndex.from_arrays([carrier[old], when])).to_numpy()
        for when in (listings.period[old], period)
    )
    # The old plant's own cost is among those of its time, so both ends must have moved.
    changed = (~np.isclose(then, now) & ~np.isnan(now)).all(axis=1) & (price[old] != 0)
    listings.warn(
        listings.names[old[changed]],
        "keep their marginal_cost in later periods, whose networks lack them, though that of "
        "their carrier changes. To change theirs too, list them in those networks.",
    )


def _copy_series(
    listings: Listings, key: str, block: Array, period: int, rows: Rows, column: Rows, active: Flags
) -> None:
    """Fill one period's `block` of snapshots by assets, where their `rows` have a time series."""
    horizons, origins = listings.horizons, listings.period.to_numpy()[rows]
    for origin in np.unique(origins[column >= 0]):
        taken = (origins == origin) & (column >= 0)
        source, target = horizons.networks[origin], horizons.networks[period]
        table = source.c[listings.component].dynamic[key]
        if fits := len(table) == len(block):
            block[:, taken] = table.to_numpy(dtype=float)[:, column[taken]]
        if source.snapshots.equals(target.snapshots):
            continue
        outliving = listings.names.iloc[rows[taken & active]]
        if fits:
            listings.warn(
                outliving, f"keep their {key} in later periods, whose networks lack them."
            )
        else:
            listings.refuse(
                outliving,
                f"last into {horizons.years[period]}, whose network has other snapshots and no "
                f"{key} for them. Add them to that network, or shorten their lifetime.",
            )
