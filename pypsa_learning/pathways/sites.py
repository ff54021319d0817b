"""What each horizon says of each site: its capacities, its dates, and how it can be divided."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pypsa_learning.compat.pypsa_api import HAS_OVERNIGHT_COST, nominal_attrs
from pypsa_learning.errors import some
from pypsa_learning.members.membership import retirable
from pypsa_learning.members.pypsa_inputs import Join, attributes_joined_as
from pypsa_learning.members.sites import APART, READINGS, find_sites, spelling
from pypsa_learning.pathways.horizons import (
    Horizons,
    Listings,
    differs,
    fingerprints,
    name_sites,
    piecewise_data,
    without_year,
)

Lifetimes = float | Mapping[str, float] | None

CYCLIC = {"Store": "e_cyclic", "StorageUnit": "cyclic_state_of_charge"}
INITIAL = {"Store": "e_initial", "StorageUnit": "state_of_charge_initial"}
_SET_POINTS = ("p_set", "e_set", "state_of_charge_set", "p_dispatch_set", "p_store_set")
_PASSIVE_BRANCHES = ("Line", "Transformer")


def describe_sites(listings: Listings, lifetimes: Lifetimes) -> pd.DataFrame:
    """A row for each of `listings`, with its site and what the join makes of it.

    Capacities are in the component's unit. The columns that the rest of the join reads most are:

    - `site`, `label`: the number and the name that one site has in all the networks
    - `capacity`, `least`, `most`: `*_nom`, `*_nom_min` and `*_nom_max`
    - `buildable`: whether it can have vintages, beside the capacity that is `existing`
    - `indivisible`: whether two assets in its place would mean something else
    - `retirable`: whether it is extendable but stands already, and can only shrink
    - `free`: whether its site's capacity costs nothing
    - `banned`: whether its maximum bars new plants only
    - `alive`: whether its own dates let it stand in its period
    - `plant_end`: the year in which the plant that it would convert ends, or infinity
    """
    rows = _stated(listings)
    rows["site"] = _site_numbers(listings, rows)
    rows = rows.join(name_sites(listings, rows["site"], rows["extendable"]))
    rows = rows.assign(**_kinds(listings, rows))
    existing = np.minimum(rows["capacity"], rows["least"]).clip(lower=0)
    # With one period nothing is divided, so that the model is the network's own.
    rows["existing"] = existing.where(rows["buildable"], 0) * (len(listings.horizons) > 1)
    rows["banned"] = _banned(rows, existing)
    rows["most"] = rows["most"].mask(rows["banned"] & ~rows["buildable"] & ~rows["free"], np.inf)
    stated, rows = rows["lifetime"], _settle_dates(listings, rows, lifetimes)
    rows["plant_end"] = _ends_of_options(listings, rows.assign(lifetime=stated))
    # An option that is sized once would otherwise last for ever.
    rows["lifetime"] = rows["lifetime"].mask(np.isfinite(rows["plant_end"]), stated)
    rows["alive"] = _alive(listings, rows)
    _refuse_moved(listings, rows)
    _refuse_solved(listings, rows)
    return rows


def any_of_site(rows: pd.DataFrame, flag: pd.Series) -> pd.Series:
    """For each row, whether the flag holds for any row of its site."""
    return flag.groupby(rows["site"]).transform("any")


def given_lifetimes(carriers: pd.Series, lifetimes: Lifetimes) -> pd.Series:
    """The years that the argument `lifetimes` gives each of these carriers, or NaN."""
    given = carriers.map(lifetimes) if isinstance(lifetimes, Mapping) else lifetimes
    return pd.Series(given, carriers.index, dtype=float)


def _stated(listings: Listings) -> pd.DataFrame:
    static, nominal = listings.static, nominal_attrs[listings.component]
    overnight = listings.column("overnight_cost" if HAS_OVERNIGHT_COST else "")
    extendable = static[f"{nominal}_extendable"].astype(bool)
    # Without periods PyPSA never reads the dates, so they are often blank or 0.
    build_year, lifetime = static["build_year"].fillna(0), static["lifetime"].astype(float)
    blank = lifetime.isna() | ((lifetime <= 0) & (extendable | (build_year == 0)))
    columns = {
        "name": listings.names,
        "period": listings.period,
        "year": listings.horizons.years[listings.period],
        "carrier": listings.column("carrier", ""),
        "bus": static["bus" if "bus" in static else "bus0"],
        "active": static["active"].astype(bool),
        "extendable": extendable,
        "capacity": static[nominal].astype(float).fillna(0),
        "least": static[f"{nominal}_min"].astype(float).fillna(0),
        "most": static[f"{nominal}_max"].astype(float).fillna(np.inf),
        "least_energy": listings.column("e_sum_min").fillna(-np.inf),
        "most_energy": listings.column("e_sum_max").fillna(np.inf),
        "build_year": build_year,
        "lifetime": lifetime.mask(blank, np.inf),
        "cost": overnight.fillna(static["capital_cost"]).fillna(0),
        "annuitised": overnight.fillna(0) != 0,
        "piecewise": piecewise_data(listings),
    }
    return pd.DataFrame(columns)


def _site_numbers(listings: Listings, rows: pd.DataFrame) -> pd.Series:
    if not listings.horizons.names_carry_years:
        return pd.Series(pd.factorize(rows["name"])[0])
    listed = rows.assign(
        component=listings.component,
        other_bus=listings.column("bus1", ""),
        fixed=~rows["extendable"],
        terms=_terms(listings, rows),
    )
    found = find_sites(listed)
    # Assets without a carrier have nothing in common, and without a potential little is at stake.
    no_doubt = (found["reading"] == APART) & (rows["carrier"] == "")
    harmless = (found["reading"] == APART) & np.isinf(rows["most"])
    for reading, statement in READINGS.items():
        chosen = (found["reading"] == reading) & ~no_doubt
        tell = listings.note if harmless[chosen].all() else listings.warn
        tell(rows["name"][chosen], statement)
    return found["site"]


def _terms(listings: Listings, rows: pd.DataFrame) -> pd.Series:
    """A number that two rows share if they could be one site under two names."""
    means = [listings.over_time(key, "mean") for key in ("marginal_cost", "p_max_pu", "max_hours")]
    unknown = rows["name"].where(rows["carrier"] == "", "")
    return fingerprints(pd.concat([*means, rows["most"], unknown], axis=1))


def _kinds(listings: Listings, rows: pd.DataFrame) -> dict[str, pd.Series]:
    indivisible = any_of_site(rows, _indivisible(listings) | (rows["piecewise"] != 0))
    has_costs = (rows["cost"] != 0) | (listings.column("fom_cost").fillna(0) != 0)
    # PyPSA-Eur states a two-way link's cost on one direction, and ties the other to it.
    has_costs |= listings.column("reversed", False).eq(True)
    full = retirable(rows["capacity"], rows["most"], rows["build_year"], listings.horizons.years[0])
    can_grow = any_of_site(rows, rows["extendable"] & ~(full & (rows["capacity"] > rows["least"])))
    extendable = rows["extendable"] & rows["active"]
    limited = np.isfinite(rows["most_energy"]) | np.isfinite(rows["least_energy"])
    return {
        "indivisible": indivisible,
        "retirable": extendable & ~can_grow,
        "buildable": extendable & ~indivisible & can_grow,
        "free": ~any_of_site(rows, rows["extendable"] & (has_costs | (rows["piecewise"] != 0))),
        "energy_limited": any_of_site(rows, limited & rows["active"] & ~_idle_sum(listings, rows)),
    }


def _banned(rows: pd.DataFrame, existing: pd.Series) -> pd.Series:
    """Whether a maximum falls to the existing capacity. That bars new plants, and closes none."""
    offered, site = rows["extendable"] & rows["active"] & ~rows["retirable"], rows["site"]
    highest = rows["most"].where(offered, 0).groupby(site).cummax()
    no_more = existing <= existing.groupby(site).cummin()
    return offered & (rows["most"] <= existing) & (rows["most"] < highest) & no_more


def _idle_sum(listings: Listings, rows: pd.DataFrame) -> pd.Series:
    """`e_sum_min=0` alone says nothing of a generator that cannot run backwards."""
    can_consume = listings.over_time("p_min_pu", "lowest") < 0
    return np.isinf(rows["most_energy"]) & (rows["least_energy"] <= 0) & ~can_consume


def _indivisible(listings: Listings) -> pd.Series:
    """Whether two assets in the place of one would mean something else."""
    component = listings.component
    initial = INITIAL.get(component, "")
    keys = [key for key in attributes_joined_as(component, Join.SIZED_ONCE) if key != initial]
    # PyPSA ignores the initial level of cyclic storage.
    starts_filled = listings.states(initial) & listings.column(CYCLIC.get(component, "")).eq(False)
    return listings.states(*keys) | starts_filled | (component in _PASSIVE_BRANCHES)


def _settle_dates(listings: Listings, rows: pd.DataFrame, lifetimes: Lifetimes) -> pd.DataFrame:
    """Give lifetimes where there are none, and a start to assets of unknown age."""
    stated = rows["lifetime"]
    given = given_lifetimes(rows["carrier"], lifetimes)
    # With an overnight cost the lifetime sets the annuity, so it stays as it is.
    open_ended = rows["extendable"] & ~rows["annuitised"] & ~rows["retirable"]
    lifetime = stated.mask(open_ended & np.isinf(stated) & given.notna(), given)
    # What is sized once is paid for while it lasts, so it must last.
    lifetime = lifetime.mask(open_ended & rows["active"] & ~rows["buildable"], np.inf)
    ageless = (rows["build_year"] == 0) & np.isfinite(lifetime)
    renewed = _renewed(listings, rows, lifetime)
    endless = rows["carrier"][rows["buildable"] & ~rows["free"] & np.isinf(lifetime)]
    if len(endless) and len(listings.horizons) > 1:
        carriers = some(sorted(set(endless)), 8)
        note = f"new {carriers} never retire; pass `lifetimes` if they should"
        listings.horizons.findings.notes.append(note)
    listings.note(
        rows["name"][ageless & ~renewed & (rows["capacity"] > 0)],
        "have existing capacity without a build_year, which is new when it is first stated",
    )
    listings.note(
        rows["name"][renewed], "last no longer than a period, so each network states its own"
    )
    build_year = rows["build_year"].mask(ageless, _first_stated(rows))
    return rows.assign(
        dated=(rows["build_year"] > 0) & np.isfinite(stated),
        endless=np.isinf(stated),
        lifetime=lifetime,
        build_year=build_year.mask(renewed, rows["year"]),
    )


def _first_stated(rows: pd.DataFrame) -> pd.Series:
    """The year since which the networks have given a site the capacity that it has now."""
    capacity = rows["existing"].where(rows["buildable"], rows["capacity"]).where(rows["active"])
    same = np.isclose(capacity, capacity.groupby(rows["site"]).shift(), 1e-7, 0)
    return rows["year"].mask(same).groupby(rows["site"]).ffill().astype(int)


def _renewed(listings: Listings, rows: pd.DataFrame, lifetime: pd.Series) -> pd.Series:
    """Capacity that stands for its network's year only, as PyPSA-Eur's car chargers do."""
    horizons, built = listings.horizons, rows["build_year"]
    yearly = (lifetime <= 1) & ((built == 0) | built.between(horizons.years[0], rows["year"]))
    # A network that is only repeated does not say that such an asset was replaced.
    length = (horizons.ends - horizons.years)[rows["period"]] * horizons.names_carry_years
    short = (built == 0) & np.isfinite(lifetime) & any_of_site(rows, lifetime <= length)
    stands = ~rows["extendable"] | rows["retirable"] | (rows["existing"] > 0)
    return stands & (yearly | short)


def _ends_of_options(listings: Listings, rows: pd.DataFrame) -> pd.Series:
    """For an option to convert a plant, the year in which that plant ends; otherwise infinite.

    An option has the old dates of a plant at its bus. A whole network may be stamped with one date
    too, so it takes a further sign: a maximum within the plant's size, a network after its end that
    lacks it, or other extendable assets that are dated later.
    """
    horizons, site = listings.horizons, rows["site"]
    end, listed_from = rows["build_year"] + rows["lifetime"], rows["year"].groupby(site).min()[site]
    old = rows["buildable"] | (rows["extendable"] & rows["active"] & (rows["capacity"] == 0))
    old &= rows["dated"] & (rows["build_year"] < listed_from.to_numpy()) & (rows["existing"] == 0)
    if len(horizons) == 1 or listings.component in _PASSIVE_BRANCHES or not old.any():
        return pd.Series(np.inf, rows.index)
    assets = _dated_assets(horizons)
    options = rows[old].assign(bus1=listings.column("bus1", ""))
    size = _size_of_plant(options, assets[assets["stands"]]).reindex(rows.index)
    newest = assets[~assets["stands"]].groupby("period")["build_year"].max()
    sign = (rows["most"] <= size * (1 + 1e-6)) | (rows["build_year"] < rows["period"].map(newest))
    sign |= (end <= horizons.years[-1]) & ~any_of_site(rows, rows["year"] >= end)
    like_plant = old & any_of_site(rows, size.notna())
    converts = like_plant & any_of_site(rows, sign & size.notna())
    outlasts = rows["buildable"] | ~rows["annuitised"]
    listings.warn(
        rows["name"][converts],
        "have the build_year and lifetime of a plant at their bus, so they are read as options to "
        "convert it, and end with it. If they are new plants, clear their build_year.",
    )
    listings.warn(
        rows["name"][like_plant & ~converts & outlasts & (end <= horizons.years[-1])],
        "have the build_year and lifetime of a plant at their bus, but are read as new plants, "
        "which outlast it. If they convert it, give them a maximum of at most its capacity.",
    )
    listings.refuse(
        rows["name"][converts & rows["annuitised"] & rows["buildable"]],
        "end with the plant whose dates they have, and a shorter lifetime would change the annuity "
        "of their overnight_cost. State their cost as capital_cost, or clear their build_year.",
    )
    return end.where(converts, np.inf)


def _size_of_plant(options: pd.DataFrame, plants: pd.DataFrame) -> pd.Series:
    """For each option, the largest plant of another carrier with its dates and one of its buses."""
    shared = ["period", "build_year", "lifetime"]
    options, plants = (
        table.melt([own, "carrier", *shared], ["bus", "bus1"], value_name="at")
        for own, table in (("row", options.reset_index(names="row")), ("size", plants))
    )
    pairs = options[options["at"] != ""].merge(plants, on=[*shared, "at"], suffixes=("", "_plant"))
    pairs = pairs[(pairs["carrier"] != pairs["carrier_plant"]) | (pairs["carrier"] == "")]
    return pairs.groupby("row")["size"].max()


def _dated_assets(horizons: Horizons) -> pd.DataFrame:
    """The dated assets of all components. Each either `stands`, or can be built."""
    tables = []
    for period, n in enumerate(horizons.networks):
        for component, nominal in nominal_attrs.items():
            static = n.c[component].static
            static = static[static["active"] & (static["build_year"] > 0)]
            extendable, size = static[f"{nominal}_extendable"], static[nominal]
            grows = extendable & (size < static[f"{nominal}_max"])
            columns = static.rename(columns={"bus0": "bus"}).reindex(
                columns=["carrier", "bus", "bus1", "build_year", "lifetime"], fill_value=""
            )
            table = columns.assign(period=period, size=size, stands=~grows)[grows | (size > 0)]
            tables.append(table)
    return pd.concat([table for table in tables if len(table)])


def _alive(listings: Listings, rows: pd.DataFrame) -> pd.Series:
    """Whether a row's own dates let it stand in its period."""
    if len(listings.horizons) == 1:
        return rows["active"]
    expired = rows["active"] & (rows["build_year"] + rows["lifetime"] <= rows["year"])
    demand = _is_demand(listings) & ~rows["extendable"]
    listings.warn(
        rows["name"][expired & demand],
        "stand for demand, so they stay beyond their lifetime. Make them loads to scale them.",
    )
    expired &= ~demand
    alive = rows["active"] & (rows["build_year"] <= rows["year"]) & ~expired
    stands = (rows["existing"] > 0) | (~rows["buildable"] & (rows["capacity"] > 0))
    never = expired & stands & ~any_of_site(rows, alive)
    listings.warn(
        rows["name"][never],
        "have existing capacity that retires before its first period, though the network uses "
        "it. Lengthen their lifetime if it should count.",
    )
    listings.note(
        rows["name"][expired & stands & ~never],
        "have existing capacity that retires by its lifetime",
    )
    listings.warn(
        rows["name"][expired & ~never & listings.states(*_SET_POINTS)],
        "retire within the pathway, and their set points end with them.",
    )
    return alive


def _is_demand(listings: Listings) -> pd.Series:
    """Generators that are made to consume."""
    if listings.component != "Generator":
        return pd.Series(False, listings.static.index)
    static = listings.static
    held = (listings.over_time("p_min_pu", "highest") > 0) | (static["e_sum_min"] > 0)
    held |= listings.states("p_set")
    consumes = [listings.over_time(key, "highest") < 0 for key in ("p_set", "p_max_pu")]
    return ((static["sign"] < 0) & held) | consumes[0] | consumes[1]


def _refuse_moved(listings: Listings, rows: pd.DataFrame) -> None:
    """One name at two places is more likely a slip than two sites."""
    years = set(listings.horizons.years.tolist())
    side_by_side = rows.duplicated(["label", "period"]).groupby(rows["label"]).transform("any")
    group = rows["label"].mask(side_by_side, "\x1f" + rows["site"].astype(str).astype(object))
    for key in listings.static.columns.intersection(["carrier", "bus", "bus0", "bus1"]):
        names = listings.static[key]
        plain = {
            name: " ".join(spelling(without_year(str(name), years))) for name in names.unique()
        }
        listings.refuse(
            rows["label"][differs(names.map(plain).to_frame(), pd.factorize(group)[0])],
            f"have another {key} in some horizons. Make it the same, or name them differently.",
        )


def _refuse_solved(listings: Listings, rows: pd.DataFrame) -> None:
    """A vintage that a later network holds as fixed would be there twice."""
    own_vintage = rows["buildable"] & (rows["build_year"] == rows["year"])
    built = pd.MultiIndex.from_frame(rows.loc[own_vintage, ["name", "build_year"]])
    again = pd.MultiIndex.from_frame(rows[["name", "build_year"]]).isin(built)
    listings.refuse(
        rows["name"][again & ~rows["extendable"] & (rows["stem"] != rows["name"])],
        "are extendable in their horizon and fixed in a later one. Join the networks as they "
        "were prepared, before the results of earlier horizons were added to them.",
    )
