"""The pathway's limits on capacity and on yearly energy.

Each network's global constraints are restated for its period. A site's own limits are shared by
the assets that stand there: as bounds, as global constraints where PyPSA can tell the site from
others, and otherwise in columns that `model.site_limits` builds.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pypsa import Network

from pypsa_learning.compat.pypsa_api import capital_cost, nominal_attrs
from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import some
from pypsa_learning.members.pypsa_inputs import (
    CAPACITY_LIMIT,
    COST_LIMIT,
    LIMIT_TYPES,
    OPERATIONAL_LIMIT,
    PRIMARY_ENERGY,
    VOLUME_LIMIT,
    listed_carriers,
)
from pypsa_learning.members.sites import spelling
from pypsa_learning.model.site_limits import (
    ATMOSPHERE,
    CAPACITY_COLUMNS,
    ENERGY_COLUMNS,
)
from pypsa_learning.pathways.horizons import (
    Horizons,
    Listings,
    names_by_period,
    set_static,
    stack,
    text_dtype,
)
from pypsa_learning.pathways.sites import CYCLIC, INITIAL

_COLUMNS = ["type", "investment_period", "bus", "carrier_attribute", "sense", "constant"]
_BUS_LIMIT = re.compile(r"nom_(min|max)_(.+)")


_NEEDS_US = (
    "have limits that PyPSA's global constraints cannot tell from those of other assets of their "
    "carrier. They hold only while pypsa_learning is imported."
)


@dataclass(frozen=True)
class Sites:
    """The assets of one component, by site and period."""

    listings: Listings
    rows: pd.DataFrame
    assets: pd.DataFrame

    @cached_property
    def active(self) -> NDArray[np.bool_]:
        """By asset and period."""
        years, assets = self.listings.horizons.years, self.assets
        start = assets["build_year"].to_numpy()[:, None]
        end = start + assets["lifetime"].to_numpy()[:, None]
        return (start <= years) & (years < end) & assets["active"].to_numpy(dtype=bool)[:, None]

    @cached_property
    def namesake(self) -> NDArray[np.intp]:
        """By asset: the buildable site whose name differs from its own by a year only, or -1."""
        buildable = self.rows[self.rows["buildable"]].iloc[::-1]
        sites = dict(zip(buildable["stem"].map(spelling), buildable["site"], strict=True))
        found = self.assets["stem"].map(lambda stem: sites.get(spelling(stem), -1)).astype(int)
        return found.where(found != self.assets["site"], -1).to_numpy()

    def table(self, fill: float) -> Array:
        """An array by site and period that holds `fill`."""
        return np.full((self.rows["site"].max() + 1, len(self.listings.horizons)), fill, float)

    def stated(self, rows: pd.DataFrame, column: str, fill: float) -> Array:
        """By site and period, a column of these rows, and `fill` where there is no row."""
        table = self.table(fill)
        table[rows["site"], rows["period"]] = rows[column]
        return table

    def last_stated(self, rows: pd.DataFrame, column: str) -> Array:
        """The same, where a period without a row keeps the value before it, or else has NaN."""
        return pd.DataFrame(self.stated(rows, column, np.nan)).ffill(axis=1).to_numpy()

    def total(self, amounts: NDArray, site: NDArray[np.intp] | None = None) -> Array:
        """By site and period, the sum over the assets."""
        table = self.table(0)
        np.add.at(table, self.assets["site"].to_numpy() if site is None else site, amounts)
        return table

    def standing(self, values: pd.Series) -> Array:
        """By asset and period, each asset's value where it is active, and otherwise 0."""
        return np.where(self.active, values.to_numpy(dtype=float)[:, None], 0)


def stated_limits(
    pathway: Network, horizons: Horizons, co2_limits: dict[int, float] | None
) -> pd.DataFrame:
    """The networks' global constraints and bus limits, with `co2_limits` as their CO2 caps.

    Each is under its name in the pathway, with its `investment_period` and one year's constant.
    """
    limits = combined([_own_limits(pathway, horizons), _bus_limits(pathway, horizons)])
    foreign = ~limits["type"].isin([*LIMIT_TYPES, ATMOSPHERE])
    if foreign.any():
        horizons.findings.warnings.append(
            f"The global constraints {some(limits.index[foreign])} are of a type that PyPSA does "
            f"not build ({some(limits['type'][foreign].unique())}). Each keeps its constant for "
            "one year, and holds only if your extra_functionality builds it for its period."
        )
    if not foreign.all():
        horizons.findings.notes.append(
            f"the limits {some(limits.index[~foreign])} hold in each year of their period"
        )
    return _with_co2_limits(horizons, limits, co2_limits) if co2_limits else limits


def combined(tables: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """Tables of limits as one, in which a limit on no particular bus has the `bus` ""."""
    filled = [table for table in tables if len(table)]
    if not filled:
        return pd.DataFrame(columns=_COLUMNS).astype({"investment_period": int, "constant": float})
    limits = pd.concat(filled)
    return limits.assign(bus=limits["bus"].fillna("") if "bus" in limits else "")


def _own_limits(pathway: Network, horizons: Horizons) -> pd.DataFrame:
    listings = stack(horizons, "GlobalConstraint", pathway)
    if listings is None:
        return combined([])
    years, stated = horizons.years[listings.period], listings.static["investment_period"]
    applies = stated.isna() | (stated == years)
    listings.refuse(
        listings.names[~applies.groupby([listings.names, stated.fillna(0)]).transform("any")],
        "have an investment_period that is not their network's horizon. Clear it, or move them.",
    )
    limits = listings.static.assign(investment_period=years)
    return limits.set_axis(names_by_period(listings, listings.names))[applies.to_numpy()]


def _bus_limits(pathway: Network, horizons: Horizons) -> pd.DataFrame:
    """The bus columns `nom_min_<carrier>` and `nom_max_<carrier>` would bind all periods' sum."""
    limits, buses = {}, pathway.c.buses.static
    for column, match in [(key, m) for key in buses if (m := _BUS_LIMIT.fullmatch(key))]:
        del buses[column]
        for year, n in zip(horizons.years, horizons.networks, strict=True):
            carrier = match[2].removesuffix(f"_{year}")
            if column not in n.c.buses.static or carrier not in n.c.carriers.static.index:
                continue
            limited = n.c.buses.static[column].replace(np.inf, np.nan).dropna()
            sense = ">=" if match[1] == "min" else "<="
            for bus in limited.index.intersection(_buses_building(horizons, n, carrier, column)):
                row = [CAPACITY_LIMIT, year, bus, carrier, sense, limited[bus]]
                limits[f"{bus} {column}-{year}"] = row
    return pd.DataFrame.from_dict(limits, orient="index", columns=_COLUMNS)


def _buses_building(horizons: Horizons, n: Network, carrier: str, column: str) -> pd.Index:
    """The buses at which a bus column has something to limit. PyPSA counts no branches in it."""
    building = []
    for component, nominal in nominal_attrs.items():
        static = n.c[component].static
        chosen = (static.get("carrier") == carrier) & static[f"{nominal}_extendable"]
        if (chosen := chosen & static["active"]).any():
            building.append(static[chosen])
    buses = [assets["bus"] for assets in building if "bus" in assets]
    if buses and len(building) > 1:
        horizons.findings.problems.append(
            f"The bus column {column!r} limits a carrier of several components, which PyPSA "
            "cannot do by period. Give each component a carrier of its own."
        )
    return pd.Index(buses[0] if buses else [])


def _with_co2_limits(
    horizons: Horizons, limits: pd.DataFrame, co2_limits: dict[int, float]
) -> pd.DataFrame:
    """The new caps count what the networks' own caps count."""
    is_cap = limits["type"].isin([PRIMARY_ENERGY, ATMOSPHERE]) & (limits["sense"] != ">=")
    is_cap &= limits["carrier_attribute"] == "co2_emissions"
    path = dict(sorted(co2_limits.items()))
    constants = np.interp(horizons.years, list(path), list(path.values())) * horizons.weather_years
    caps, usual = {}, next(iter(limits["type"][is_cap]), PRIMARY_ENERGY)
    for year, constant in zip(horizons.years, constants, strict=True):
        own = limits[is_cap & (limits["investment_period"] == year)].drop_duplicates("type")
        for name, kind in (own["type"].to_dict() or {f"CO2Limit-{year}": usual}).items():
            caps[name] = [kind, year, "", "co2_emissions", "<=", constant]
    horizons.findings.notes.append("co2_limits takes the place of the networks' CO2 caps")
    return combined([limits[~is_cap], pd.DataFrame.from_dict(caps, "index", columns=_COLUMNS)])


def without_existing(limits: pd.DataFrame, components: dict[str, Sites]) -> pd.DataFrame:
    """Limits on capacity count extendable assets only, which existing capacity no longer is."""
    constants = limits["constant"].to_numpy(dtype=float, copy=True)
    for component, sites in components.items():
        was_extendable = sites.assets["buildable"] & ~sites.assets["vintage"]
        if not was_extendable.any():
            continue
        assets = sites.assets[was_extendable]
        standing = sites.standing(sites.assets["capacity"])[was_extendable]
        for kind, per_unit in _counted_per_unit(component, sites, assets).items():
            amounts = pd.DataFrame(standing * per_unit, columns=sites.listings.horizons.years)
            totals = amounts.groupby([assets[key].to_numpy() for key in ("carrier", "bus")]).sum()
            for row in np.flatnonzero(limits["type"] == kind):
                constants[row] -= _counted(totals, limits.iloc[row])
    return limits.assign(constant=constants)


def _counted_per_unit(component: str, sites: Sites, assets: pd.DataFrame) -> dict[str, np.ndarray]:
    """By type of limit: what a unit of capacity counts in it, by asset and period."""
    per_unit = {CAPACITY_LIMIT: np.ones((len(assets), 1))}
    if component == "Link":
        listings = sites.listings
        costs = np.concatenate([capital_cost(n.c.links) for n in listings.horizons.networks])
        for kind, values in ((COST_LIMIT, costs), (VOLUME_LIMIT, listings.static["length"])):
            stated = sites.last_stated(sites.rows.assign(value=values), "value")
            per_unit[kind] = np.where(np.isnan(stated), 0, stated)[assets["site"]]
    return per_unit


def _counted(totals: pd.DataFrame, limit: pd.Series) -> float:
    carrier, bus = (totals.index.get_level_values(level) for level in (0, 1))
    if limit["type"] == CAPACITY_LIMIT:
        at_bus = (bus == limit["bus"]) | (not limit["bus"])
        chosen = (carrier == limit["carrier_attribute"]) & at_bus
    else:
        chosen = carrier.isin(listed_carriers(limit["carrier_attribute"]))
    return float(totals.loc[chosen, limit["investment_period"]].sum())


def limit_sites(pathway: Network, components: dict[str, Sites]) -> list[pd.DataFrame]:
    """Make the assets of each site share its limits on capacity and yearly energy.

    Bounds and columns go into `pathway`. What global constraints can state is returned as tables
    of limits, each with its constant for one year.
    """
    if not components:
        return []
    extendable = []
    for name, sites in components.items():
        assets = sites.assets
        # A store may have got a carrier of its own since.
        assets["carrier"] = assets["name"].map(pathway.c[name].static.get("carrier", {}))
        chosen = assets.loc[assets["extendable"] & assets["active"], ["site", "carrier", "bus"]]
        extendable.append(chosen.assign(component=name))
    places = pd.concat(extendable)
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
    bounds, limits = _share_capacity_limits(sites)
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
    listings.warn(limits["label"][~plain], _NEEDS_US)
    words = {"<=": "potential", ">=": "minimum"}
    return _constraints(sites, limits[plain], words).assign(type=CAPACITY_LIMIT)


def _share_capacity_limits(sites: Sites) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The vintages' own bounds, and the limits on their sums that those do not imply."""
    assets, is_vintage = sites.assets, sites.assets["vintage"].to_numpy(dtype=bool)
    vintages, lives = assets[is_vintage], sites.active[is_vintage]
    site, period = vintages["site"].to_numpy(), vintages["period"].to_numpy()
    beside_vintages = ~is_vintage & assets["site"].isin(site) & np.isfinite(assets["capacity"])
    existing = sites.total(sites.standing(assets["capacity"].where(beside_vintages, 0)))
    room = np.maximum(sites.stated(vintages, "most", np.inf) - existing - _unknown_plants(sites), 0)
    banned = vintages["banned"].to_numpy(dtype=bool)
    room[site[banned], period[banned]] = np.inf
    known = np.maximum(existing, sites.stated(vintages, "existing", 0))
    need = np.maximum(sites.stated(vintages, "least", 0) - known, 0)
    count = sites.total(sites.active & is_vintage[:, None])
    least = np.where(count[site, period] == 1, need[site, period], 0)
    most = np.where(banned, 0, np.where(lives, room[site], np.inf).min(axis=1, initial=np.inf))
    # Existing capacity above the potential stays.
    most = np.maximum(most, np.minimum(vintages["capacity"], least))
    sites.listings.refuse(
        vintages["label"][(most < least) & (least <= room[site, period])],
        "have a minimum capacity that outlasts a later horizon's lower maximum. Align them.",
    )
    bounds = pd.DataFrame({"least": least, "most": most}, vintages.index)
    assured = sites.total(sites.standing(bounds["least"].reindex(assets.index, fill_value=0)))
    too_much = (count > 1) & (room > 0) & np.isfinite(room) & ~_implied_by_next(sites, room)
    limits = [
        vintages.assign(sense=sense, bound=bound[site, period], beside=existing[site, period])[
            binding[site, period]
        ]
        for sense, bound, binding in (("<=", room, too_much), (">=", need, need > assured))
    ]
    return bounds, pd.concat(limits)


def _unknown_plants(sites: Sites) -> Array:
    """Older plants of a site's name use up the potential of the networks that do not list them."""
    assets, periods = sites.assets, np.arange(len(sites.listings.horizons))
    older = (sites.namesake >= 0) & ~assets["extendable"] & np.isfinite(assets["capacity"])
    listed_in = sites.rows["period"].to_numpy()[assets["row"]]
    unknown = (older & assets["carried"]).to_numpy()[:, None] & (periods > listed_in[:, None])
    limited = sites.rows["site"][np.isfinite(sites.rows["most"])]
    sites.listings.note(
        assets["name"][older & np.isin(sites.namesake, limited)],
        "are fixed, and use up the potential of their name's site only in periods whose network "
        "does not list them",
    )
    return sites.total(np.where(unknown, sites.standing(assets["capacity"]), 0), sites.namesake)


def _implied_by_next(sites: Sites, room: Array) -> NDArray[np.bool_]:
    """PyPSA is slow to build limits. One follows from the next if no vintage retires between."""
    vintages = sites.active & sites.assets["vintage"].to_numpy(dtype=bool)[:, None]
    implied = np.zeros(room.shape, dtype=bool)
    retiring = np.zeros_like(vintages)
    retiring[:, :-1] = vintages[:, :-1] & ~vintages[:, 1:]
    implied[:, :-1] = (sites.total(retiring) == 0)[:, :-1] & (room[:, 1:] <= room[:, :-1])
    return implied


def _alone_at_its_bus(limits: pd.DataFrame, places: pd.DataFrame, component: str) -> np.ndarray:
    """PyPSA selects by carrier and bus, and fails if the carrier is of several components."""
    own = places[places["component"] == component].drop_duplicates()
    crowded = own.duplicated(["carrier", "bus"], keep=False) | own.duplicated("site", keep=False)
    mixed = own["carrier"].isin(places["carrier"][places["component"] != component])
    return ~limits["site"].isin(own["site"][crowded | mixed]).to_numpy()


def _limit_energy(pathway: Network, sites: Sites) -> pd.DataFrame:
    static, limits = pathway.c.generators.static, _share_energy_limits(sites)
    shared = sites.assets["name"][sites.assets["site"].isin(limits["site"])]
    static.loc[shared, ["e_sum_min", "e_sum_max"]] = -np.inf, np.inf
    counted = counted_by_energy(pathway)
    own = sites.assets["site"][sites.assets["active"]].value_counts()
    plain = limits["carrier"].map(counted["carrier"].value_counts()) == limits["site"].map(own)
    for sense, chosen in limits[~plain].groupby("sense"):
        static[ENERGY_COLUMNS[str(sense)]] = _on_newest_assets(sites, chosen)
    sites.listings.warn(limits["label"][~plain], _NEEDS_US)
    stated = limits[plain & np.isfinite(limits["bound"])].assign(bus="")
    words = {"<=": "e_sum_max", ">=": "e_sum_min"}
    return _constraints(sites, stated, words).assign(type=OPERATIONAL_LIMIT)


def _share_energy_limits(sites: Sites) -> pd.DataFrame:
    """The yearly limits of sites where `e_sum_min` and `e_sum_max` cannot say them.

    They can where each period has one generator of its own. A row for each site and period.
    """
    assets, rows = sites.assets, sites.rows[sites.rows["energy_limited"] & sites.rows["active"]]
    count = sites.total(sites.active)
    lasting = sites.total(sites.active & (sites.active.sum(axis=1) > 1)[:, None])
    shared = np.zeros(len(count), dtype=bool)
    shared[rows["site"]] = ((count > 1) | (lasting > 0))[rows["site"]].any(axis=1)
    site, period = np.nonzero(shared[:, None] & (count > 0))
    described = assets.drop_duplicates("site").set_index("site").loc[site, ["label", "carrier"]]
    limits = []
    for sense, column in (("<=", "most_energy"), (">=", "least_energy")):
        bound = sites.last_stated(rows, column)[site, period]
        limits.append(described.reset_index().assign(period=period, sense=sense, bound=bound))
    return pd.concat(limits, ignore_index=True)


def counted_by_energy(n: Network) -> pd.DataFrame:
    """What PyPSA's limits on energy count: generators, and storage that is not cyclic."""
    tables = []
    for component in ("Generator", *CYCLIC):
        static = n.c[component].static
        chosen = static["active"] & ~static.get(CYCLIC.get(component), np.False_)
        columns = static.loc[chosen, ["carrier", "bus", "build_year", "lifetime"]]
        initial = static[INITIAL[component]][chosen] if component in INITIAL else 0.0
        tables.append(columns.assign(initial=initial, component=component).reset_index())
    return pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)


def _on_newest_assets(sites: Sites, limits: pd.DataFrame) -> pd.Series:
    """By asset, its site's limit in the periods in which no newer asset stands there."""
    asset, period = np.nonzero(sites.active)
    standing = sites.assets.loc[asset, ["name", "site", "build_year"]].assign(period=period)
    standing = standing.merge(limits[["site", "period", "label", "bound"]])
    newest = standing.groupby(["site", "period"])["build_year"].transform("max")
    standing = standing[standing["build_year"] == newest]
    by_asset = standing.groupby("name")["bound"]
    sites.listings.refuse(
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


def write_limits(pathway: Network, horizons: Horizons, limits: pd.DataFrame) -> None:
    """Make these limits, whose constants are for one year, the pathway's global constraints."""
    if len(taken := limits.index[limits.index.duplicated()]):
        horizons.findings.problems.append(
            f"The names {some(taken)} would be given to two global constraints. Rename yours."
        )
    # PyPSA sums these over all the years of a period.
    summed = limits["type"].isin([PRIMARY_ENERGY, OPERATIONAL_LIMIT]).to_numpy()
    lengths = pathway.investment_period_weightings["years"][limits["investment_period"]].to_numpy()
    template = pathway.c.global_constraints.static
    static = limits.reindex(columns=template.columns.union(limits.columns, sort=False)).assign(
        constant=limits["constant"].to_numpy(dtype=float) * np.where(summed, lengths, 1),
        investment_period=limits["investment_period"].astype(float),
        mu=0.0,
    )
    words = dict.fromkeys(["type", "bus", "carrier_attribute", "sense"], text_dtype(pathway))
    set_static(pathway, "GlobalConstraint", static.astype(words), limits.index)
