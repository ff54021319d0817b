"""The assets of the networks and of the pathway, in families that can be compared.

A family is all that has one component, the same buses, and the same name but for years. It may
hold several sites: sums over it need no decision on which asset is which.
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
_ENDOWMENTS = ["inflow", "e_initial", "state_of_charge_initial"]


@dataclass(frozen=True)
class Sides:
    """Periods are counted by position."""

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
    def lengths(self) -> np.ndarray:
        return self.pathway.investment_period_weightings["years"].to_numpy(dtype=float)

    @cached_property
    def snapshots(self) -> list[np.ndarray]:
        """The positions of each period's."""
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
        """By family and period."""
        cells = assets["family"].to_numpy() * self.shape[1] + assets["period"].to_numpy()
        weights = np.broadcast_to(np.asarray(values, dtype=float), len(assets))
        sums = np.bincount(cells.astype(int), weights, self.shape[0] * self.shape[1])
        return sums.reshape(self.shape).astype(float)


def along(path: Mapping[Any, float], years: Any) -> np.ndarray:
    """Linear between the years of a path, which a file holds as text."""
    stated, values = zip(*sorted((int(year), value) for year, value in path.items()), strict=True)
    return np.interp(years, stated, values)


def read_sides(pathway: Network, networks: list[Network]) -> Sides:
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
    return Sides(pathway, networks, listed, standing.reset_index(drop=True))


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

    def varies(key: str) -> np.ndarray:
        return static.index.isin(c.dynamic[key].columns if key in c.dynamic else [])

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
        whole |= ~np.isnan(numbers(key, np.nan)) | varies(key)
    for key in _ENDOWMENTS:
        whole |= (numbers(key, 0) != 0) | varies(key)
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
        "consumes": (numbers("p_min_pu", 0) < 0) | varies("p_min_pu"),
        "site": words(static, "pathway_site"),
    } | {key: numbers(key, np.nan) for key in _SITE_COLUMNS}


def words(static: pd.DataFrame, key: str) -> np.ndarray:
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
