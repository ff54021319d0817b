"""Read the networks and the pathway into families of assets that can be compared.

A family is all that has one component, the same buses, and the same name but for years. It may
hold several sites: sums over it need no decision on which asset is which. `reach` then works out
what each family of the pathway can have and produce, under the limits that it shares.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.compat.pypsa_api import cost_input, nominal_attrs

ARGUMENTS = "pathway_arguments"
"""The key in a pathway's `meta` of the arguments that make it differ from its networks."""

_ANY_YEAR = r"(?:19|20|21)\d\d(?:\d{4}|[-_/]\d\d)?"
_WORD = re.compile(r"\d+|[^\W\d_]+")
_SITE_COLUMNS = ["pathway_site_max", "pathway_site_min", "pathway_site_e_max", "pathway_site_e_min"]
_SET_POINTS = ["p_set", "e_set", "state_of_charge_set", "p_dispatch_set", "p_store_set"]
STORAGE = {
    "Store": ("e_cyclic", "e_initial"),
    "StorageUnit": ("cyclic_state_of_charge", "state_of_charge_initial"),
}
"""By component: the flag that makes it cyclic, and the level that it otherwise starts from."""


@dataclass(frozen=True)
class Sides:
    """The pathway and its networks, with their assets in families. Periods count by position."""

    pathway: Network
    networks: list[Network]
    listed: pd.DataFrame
    """A row for each active asset of each network."""
    standing: pd.DataFrame
    """A row for each asset of the pathway and period in which it is active."""

    @cached_property
    def years(self) -> np.ndarray:
        return self.pathway.periods.to_numpy()

    @cached_property
    def snapshots(self) -> list[np.ndarray]:
        """For each period, the positions of its snapshots among the pathway's."""
        period = self.pathway.snapshots.get_level_values("period").to_numpy()
        return [np.flatnonzero(period == year) for year in self.years]

    @cached_property
    def weather_years(self) -> np.ndarray:
        """By period: the network's whole years, if the pathway weighs them as one; else 1."""
        weights = self.pathway.snapshot_weightings["objective"].to_numpy()
        hours = np.array([weights[own].sum() for own in self.snapshots])
        stated = np.array([n.snapshot_weightings["objective"].sum() for n in self.networks])
        spans = np.round(stated / 8760)
        return np.where((spans > 1) & np.isclose(hours * spans, stated), spans, 1)

    @cached_property
    def shape(self) -> tuple[int, int]:
        families = np.concatenate([self.listed["family"], self.standing["family"]])
        return int(families.max(initial=-1)) + 1, len(self.years)

    def given(self, argument: str) -> Any:
        return self.pathway.meta.get(ARGUMENTS, {}).get(argument)

    def given_lifetimes(self, carriers: pd.Series) -> pd.Series:
        given = self.given("lifetimes")
        given = carriers.map(given) if isinstance(given, Mapping) else given
        return pd.Series(given, carriers.index, dtype=float).fillna(np.inf)

    def total(self, assets: pd.DataFrame, values: Any) -> np.ndarray:
        """The sum of a value for each row of `listed` or `standing`, by family and period."""
        cells = assets["family"].to_numpy() * self.shape[1] + assets["period"].to_numpy()
        weights = np.broadcast_to(np.asarray(values, dtype=float), len(assets))
        sums = np.bincount(cells.astype(int), weights, self.shape[0] * self.shape[1])
        return sums.reshape(self.shape).astype(float)


def along(path: Mapping[Any, float], years: Any) -> np.ndarray:
    """Linear between the years of a path, which a file holds as text."""
    stated, values = zip(*sorted((int(year), value) for year, value in path.items()), strict=True)
    return np.interp(years, stated, values)


def read_sides(pathway: Network, networks: list[Network]) -> Sides:
    """Read the assets of a pathway, and of the network of each of its periods."""
    years = pathway.periods.to_numpy()
    tables = {id(n): n for n in networks}
    read = {key: _assets(n) for key, n in tables.items()}
    named = pd.concat(
        [read[id(n)].assign(period=period) for period, n in enumerate(networks)], ignore_index=True
    )
    assets = _assets(pathway)
    assets["origin"] = _origins(assets, named, years)
    named["family"], assets["family"] = _families(named, assets, years)
    active = np.zeros((len(assets), len(years)), dtype=bool)
    for component, own in assets.groupby("component").indices.items():
        c = pathway.c[component]
        active[own] = np.column_stack([c.get_active_assets(year) for year in years])
    asset, period = np.nonzero(active)
    standing = assets.iloc[asset].assign(
        asset=asset,
        period=period,
        first=active.argmax(axis=1)[asset],
        last=(len(years) - 1 - active[:, ::-1].argmax(axis=1))[asset],
    )
    listed = named[named["active"]].reset_index(drop=True)
    listed["converts"] = _dated_like_a_plant(listed)
    return Sides(pathway, networks, listed, standing.reset_index(drop=True))


def _dated_like_a_plant(listed: pd.DataFrame) -> pd.Series:
    """Whether an extendable asset has the dates of capacity that stands, so may end with that."""
    stands = (listed["existing"] > 0) | listed["full"]
    shared = stands.groupby([listed["build_year"], listed["lifetime"]]).transform("any")
    dated = (listed["build_year"] > 0) & np.isfinite(listed["lifetime"])
    return listed["extendable"] & ~stands & dated & shared


def _assets(n: Network) -> pd.DataFrame:
    filled = [component for component in nominal_attrs if len(n.c[component].static)]
    parts = [_columns(n, component) for component in filled or ["Generator"]]
    columns = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
    return pd.DataFrame({key: pd.Series(v, dtype=v.dtype) for key, v in columns.items()})


def _columns(n: Network, component: str) -> dict[str, np.ndarray]:
    c, nominal = n.c[component], nominal_attrs[component]
    static, count = c.static, len(c.static)

    def numbers(key: str, blank: float) -> np.ndarray:
        values = static[key].to_numpy(dtype=float) if key in static else np.full(count, blank)
        return np.where(np.isnan(values), blank, values)

    bus = words(static, "bus" if "bus" in static else "bus0")
    carrier = words(static, "carrier")
    if component in ("Line", "Link", "Store"):
        of_bus = n.c.buses.static["carrier"].reindex(bus).fillna("").to_numpy(dtype=object)
        carrier = np.where(carrier == "", of_bus, carrier)
    extendable = static[f"{nominal}_extendable"].to_numpy(dtype=bool)
    capacity, least = numbers(nominal, 0), numbers(f"{nominal}_min", 0)
    most = numbers(f"{nominal}_max", np.inf)
    costs = [static["capital_cost"], cost_input(c, "overnight_cost"), cost_input(c, "fom_cost")]
    curved = [name for t in getattr(c, "piecewise", {}).values() for name, *_ in t.columns]
    whole = static.index.isin(curved) | (component in ("Line", "Transformer"))
    for key in [*_SET_POINTS, f"{nominal}_set"]:
        whole |= in_any_snapshot(c, key, np.not_equal, np.nan)
    whole |= in_any_snapshot(c, "inflow", np.not_equal, 0)
    for cyclic, level in STORAGE.values():
        whole |= (numbers(level, 0) != 0) & (numbers(cyclic, 0) == 0)
    return {
        "component": np.full(count, component, dtype=object),
        "name": static.index.to_numpy(dtype=object),
        "row": np.arange(count),
        "carrier": carrier,
        "bus": bus,
        "other_bus": words(static, "bus1"),
        "active": static["active"].to_numpy(dtype=bool),
        "extendable": extendable,
        "existing": np.where(extendable, np.minimum(capacity, least).clip(min=0), capacity),
        "least": least,
        "most": most,
        "full": extendable & (capacity > least) & (capacity >= most * (1 - 1e-9)),
        "whole": whole & extendable,
        "free": ~np.nan_to_num(np.array(costs, dtype=float)).any(axis=0),
        "build_year": numbers("build_year", 0),
        "lifetime": numbers("lifetime", np.inf),
        "e_sum_max": numbers("e_sum_max", np.inf),
        "e_sum_min": numbers("e_sum_min", -np.inf),
        "consumes": in_any_snapshot(c, "p_min_pu", np.less, 0),
        "site": words(static, "pathway_site"),
    } | {key: numbers(key, np.nan) for key in _SITE_COLUMNS}


def in_any_snapshot(c: Any, key: str, compare: np.ufunc, other: float) -> np.ndarray:
    """For each row of a component, whether `compare(value, other)` ever holds. NaN never does."""

    def holds(values: np.ndarray) -> np.ndarray:
        return ~np.isnan(values) & compare(values, other)

    if key not in c.static:
        return np.zeros(len(c.static), dtype=bool)
    found = holds(c.static[key].to_numpy(dtype=float))
    if key in c.dynamic and not (table := c.dynamic[key]).empty:
        column = table.columns.get_indexer(c.static.index)
        ever = np.asarray(holds(table.to_numpy(dtype=float)).any(axis=0))
        found = np.where(column >= 0, ever[column], found)
    return found


def words(static: pd.DataFrame, key: str) -> np.ndarray:
    """A column of text, with "" where it is blank or absent."""
    if key not in static:
        return np.full(len(static), "", dtype=object)
    values = static[key].to_numpy(dtype=object)
    return np.where(pd.isna(values), "", values)


def _origins(assets: pd.DataFrame, named: pd.DataFrame, years: np.ndarray) -> pd.Series:
    """Each of the pathway's names as a network would have it, without what a pathway appends."""
    year = "|".join(map(str, years))
    appended = re.compile(rf"(?:-(?:{year})| (?:{year}) to (?:{year}))?(?: existing)?$")
    known = set(zip(named["component"], named["name"], strict=True))
    offers = named[named["extendable"]]
    offered = set(zip(offers["component"], offers["name"], strict=True))
    origins = []
    for component, name, extendable in assets[["component", "name", "extendable"]].to_numpy():
        shorter = appended.sub("", name, count=1)
        is_vintage = extendable and (component, shorter) in offered
        origins.append(name if (component, name) in known and not is_vintage else shorter)
    return pd.Series(origins, assets.index, dtype=object)


def _families(
    named: pd.DataFrame, assets: pd.DataFrame, years: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    periods = "|".join([*(str(year) for year in years if year >= 1000), "(?!)"])
    both = pd.concat([named.assign(origin=named["name"]), assets], ignore_index=True)

    def plain(key: str, pattern: str) -> np.ndarray:
        year = re.compile(rf"(?<!\d)(?:{pattern})(?!\d)")
        codes, texts = pd.factorize(both[key])
        kept = [" ".join(_WORD.findall(year.sub(" ", str(text)).casefold())) for text in texts]
        return pd.factorize(np.array(kept, dtype=object))[0][codes]

    def numbered(*keys: Any) -> np.ndarray:
        return both.groupby(list(keys), sort=False).ngroup().to_numpy()

    place = numbered("component", plain("bus", periods), plain("other_bus", periods))
    family = numbered(place, plain("origin", f"{_ANY_YEAR}|{periods}"))
    is_named = np.arange(len(both)) < len(named)
    passing = both["period"].groupby(family).transform("nunique").to_numpy() < len(years)
    expected = is_named & passing
    # What the pathway knows by another name is among the names that come and go at its place:
    # those that differ in numbers only, or else any.
    alike = numbered(place, plain("carrier", periods))
    for kind in (numbered(alike, plain("origin", r"\d+")), alike):
        renamed = expected & ~np.isin(family, family[~is_named])
        pool = np.where(np.isin(kind, kind[renamed]) & passing, kind, -1)
        pool = pd.Series(pool).groupby(family).transform("max").to_numpy()
        family = pd.factorize(np.where(pool >= 0, -1 - pool, family))[0]
        expected &= (both["active"] & (both["build_year"] <= years[-1])).to_numpy()
    return family[is_named], family[~is_named]


@dataclass(frozen=True)
class Reach:
    """The most and the least that the pathway lets each family build and produce, by period.

    `room` and `need` are capacities beyond the existing one. The sums of energy are for one year.
    """

    room: np.ndarray
    need: np.ndarray
    e_sum_max: np.ndarray
    e_sum_min: np.ndarray
    of_a_site: pd.Index
    """The global constraints that these include."""


def reach(sides: Sides, limits: pd.DataFrame) -> Reach:
    """Work out the `Reach`. `limits` are the pathway's global constraints that no network has."""
    own = np.where(sides.standing["site"] != "", sides.standing["site"], sides.standing["asset"])
    site = sides.standing.assign(site=pd.factorize(own)[0]).groupby(["family", "site"]).ngroup()
    assets = sides.standing.assign(site=site)
    assets["cell"] = assets["site"] * len(sides.years) + assets["period"]
    on_capacity = _of_one_site(
        limits[limits["type"] == "tech_capacity_expansion_limit"],
        assets[assets["extendable"]],
        "bus",
    )
    on_energy = _of_one_site(
        limits[limits["type"] == "operational_limit"], assets[assets["component"] == "Generator"]
    )
    family = assets.groupby("site")["family"].first().to_numpy(dtype=int)

    def by_family(by_site: np.ndarray) -> np.ndarray:
        table = np.zeros(sides.shape)
        with np.errstate(invalid="ignore"):
            np.add.at(table, family, by_site)
        return table

    sites = _SiteTables(assets, (len(family), len(sides.years)))
    return Reach(
        room=by_family(sites.room(on_capacity)),
        need=by_family(sites.need(on_capacity)),
        e_sum_max=by_family(sites.energy(on_energy, "max")),
        e_sum_min=by_family(sites.energy(on_energy, "min")),
        of_a_site=on_capacity.index.union(on_energy.index),
    )


def _of_one_site(limits: pd.DataFrame, assets: pd.DataFrame, *keys: str) -> pd.DataFrame:
    """The limits that count one site only, with its `cell`."""
    keys = ("period", "carrier", *keys)
    counted = assets[[*keys, "cell"]].drop_duplicates().drop_duplicates(list(keys), keep=False)
    stated = limits[limits["sense"] != "=="].reset_index(names="limit")
    return stated.merge(counted, on=list(keys)).set_index("limit")


@dataclass(frozen=True)
class _SiteTables:
    """Sums and limits over the pathway's standing assets, as arrays by site and period."""

    assets: pd.DataFrame
    shape: tuple[int, int]

    def table(
        self, combine: np.ufunc, start: float, cells: pd.Series, values: object
    ) -> np.ndarray:
        table = np.full(self.shape, start, dtype=float).ravel()
        with np.errstate(invalid="ignore"):
            combine.at(table, cells.to_numpy(dtype=int), np.asarray(values, dtype=float))
        return table.reshape(self.shape)

    def total(self, values: pd.Series, chosen: pd.Series | bool = True) -> np.ndarray:
        return self.table(np.add, 0, self.assets["cell"], np.where(chosen, values, 0))

    def tightest(self, side: str, limits: pd.DataFrame, in_columns: pd.Series) -> np.ndarray:
        """The strictest of the global constraints and columns on one side, "max" or "min"."""
        ways = {"max": (np.fmin, "<=", np.inf), "min": (np.fmax, ">=", -np.inf)}
        combine, sense, start = ways[side]
        limits = limits[limits["sense"] == sense]
        return combine(
            self.table(combine, start, limits["cell"], limits["constant"]),
            self.table(combine, start, self.assets["cell"], in_columns),
        )

    def capacity_limit(self, side: str, limits: pd.DataFrame) -> np.ndarray:
        """A column counts the site's fixed capacity too, and holds when its asset arrives."""
        assets = self.assets
        fixed = self.total(assets["existing"], ~assets["extendable"]).reshape(-1)[assets["cell"]]
        stated = assets[f"pathway_site_{side}"].where(assets["period"] == assets["first"]) - fixed
        limit = self.tightest(side, limits, stated.clip(lower=0))
        return limit - self.total(assets["existing"], assets["extendable"])

    def room(self, limits: pd.DataFrame) -> np.ndarray:
        assets = self.assets
        own = (assets["most"] - assets["existing"]).clip(lower=0)
        room = np.fmin(self.total(own, assets["extendable"]), self.capacity_limit("max", limits))
        retiring = self.total(own, assets["extendable"] & (assets["period"] == assets["last"]))
        # What does not retire must fit into the next period too.
        for period in reversed(range(self.shape[1] - 1)):
            room[:, period] = np.fmin(room[:, period], room[:, period + 1] + retiring[:, period])
        return room

    def need(self, limits: pd.DataFrame) -> np.ndarray:
        own = (self.assets["least"] - self.assets["existing"]).clip(lower=0)
        return np.fmax(
            self.total(own, self.assets["extendable"]), self.capacity_limit("min", limits)
        )

    def energy(self, limits: pd.DataFrame, side: str) -> np.ndarray:
        """NaN where PyPSA would sum an asset's own limit over several periods."""
        assets, own = self.assets, self.assets[f"e_sum_{side}"]
        own = own.mask(np.isfinite(own) & (own != 0) & (assets["first"] < assets["last"]))
        stated = assets[f"pathway_site_e_{side}"]
        built = assets["build_year"].where(stated.notna())
        newest = built == built.groupby(assets["cell"]).transform("max")
        shared = self.tightest(side, limits, stated.where(newest))
        return (np.minimum if side == "max" else np.maximum)(self.total(own), shared)
