"""Differences in global constraints, each taken for one year."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.compat.pypsa_api import capital_cost
from pypsa_learning.pathways.differences import reasons
from pypsa_learning.pathways.differences.reasons import at_most, rows, same
from pypsa_learning.pathways.differences.sides import Sides, along, words

_CAPACITY, _OPERATIONAL = "tech_capacity_expansion_limit", "operational_limit"
_PRIMARY, _ATMOSPHERE = "primary_energy", "co2_atmosphere"
_VOLUME, _COST = "transmission_volume_expansion_limit", "transmission_expansion_cost_limit"
_OPPOSITE = {"<=": ">=", ">=": "<=", "==": "=="}
_MEANING = ["type", "carrier", "bus", "sense"]

Limit = Any
"""A row of a table of limits, as a named tuple."""


def paired_limits(sides: Sides) -> tuple[list[tuple[Limit, list[Limit]]], pd.DataFrame]:
    """Each network's limits with those of the pathway that state them; and the pathway's others."""
    joined = _limits(sides.pathway)
    joined["period"] = pd.Index(sides.years).get_indexer(joined["year"])
    # PyPSA sums these over all the years of their period.
    summed = joined["type"].isin([_PRIMARY, _OPERATIONAL]) & (joined["period"] >= 0)
    lengths = sides.pathway.investment_period_weightings["years"].to_numpy(dtype=float)
    joined["constant"] /= np.where(summed, lengths[joined["period"]], 1)
    free = {(limit.period, limit.name): limit for limit in joined.itertuples()}
    pairs = []
    for period, (year, n) in enumerate(zip(sides.years, sides.networks, strict=True)):
        own = _limits(n)
        own = [*own[own["year"].isna() | (own["year"] == year)].assign(period=period).itertuples()]
        for limit in [*own, *_bus_columns(sides, period)]:
            names = [f"{limit.name}-{year}", limit.name]
            keys = [(period, name) for name in names if (period, name) in free][:1]
            if not keys and limit.type == _ATMOSPHERE:
                # One for each atmosphere.
                starts = tuple(f"{name} " for name in names)
                keys = [key for key in free if key[0] == period and key[1].startswith(starts)]
            pairs.append((limit, [free.pop(key) for key in keys]))
    return pairs, joined.loc[[limit.Index for limit in free.values()]]


def limit_differences(
    sides: Sides, pairs: list[tuple[Limit, list[Limit]]], others: pd.DataFrame
) -> Iterator[pd.DataFrame]:
    """The differences within each pair of limits, and a row for each that lacks a partner.

    `others` are the pathway's limits that are neither a network's nor a site's.
    """
    counting, found = _Counting(sides), []
    for limit, twins in pairs:
        if not twins:
            replaced = reasons.GIVEN_CO2_LIMITS if counting.is_replaced(limit) else ""
            found.append((limit, "constant", limit.constant, np.nan, replaced))
        found += [
            (limit, *difference) for twin in twins for difference in counting.hold(limit, twin)
        ]
    found += [
        (limit, "constant", np.nan, limit.constant, counting.why_added(limit))
        for limit in others.itertuples()
    ]
    found += _held_by_later(counting, [(limit, twins[0]) for limit, twins in pairs if twins])
    if found:
        limits, *columns = zip(*found, strict=True)
        # A limit without a period binds all of them together; it is listed with the last.
        years = sides.years[[limit.period for limit in limits]]
        yield rows(years, "GlobalConstraint", [limit.name for limit in limits], *columns)


def _limits(n: Network) -> pd.DataFrame:
    static = n.c.global_constraints.static
    texts = {key: words(static, key) for key in ("type", "carrier_attribute", "bus", "sense")}
    limits = pd.DataFrame({"name": static.index.to_numpy(dtype=object)} | texts, dtype=object)
    return limits.rename(columns={"carrier_attribute": "carrier"}).assign(
        year=static["investment_period"].to_numpy(dtype=float),
        constant=static["constant"].to_numpy(dtype=float),
    )


def _bus_columns(sides: Sides, period: int) -> list[Limit]:
    """The limits `nom_min_<carrier>` and `nom_max_<carrier>`, where they count anything."""
    n, listed, stated = sides.networks[period], sides.listed, []
    for column in n.c.buses.static.filter(regex=r"^nom_m(in|ax)_"):
        carrier = column[len("nom_max_") :].removesuffix(f"_{sides.years[period]}")
        chosen = (listed["period"] == period) & listed["extendable"] & (listed["other_bus"] == "")
        buses = listed["bus"][chosen & (listed["carrier"] == carrier)].unique()
        sense = "<=" if column.startswith("nom_max") else ">="
        stated += [
            (f"{bus} {column}", _CAPACITY, carrier, bus, sense, value, period)
            for bus, value in n.c.buses.static[column][buses].items()
            if np.isfinite(value) and carrier in n.c.carriers.static.index
        ]
    columns = ["name", *_MEANING, "constant", "period"]
    return list(pd.DataFrame(stated, columns=columns).itertuples()) if stated else []


class _Counting:
    """What the limits count on either side."""

    def __init__(self, sides: Sides) -> None:
        self.sides = sides
        self.groups = [
            assets.groupby(["period", "carrier"]).indices
            for assets in (sides.listed, sides.standing)
        ]

    def of_carriers(self, period: int, carriers: Any, *, joined: bool) -> pd.DataFrame:
        at = [self.groups[joined].get((period, carrier), []) for carrier in carriers]
        assets = self.sides.standing if joined else self.sides.listed
        return assets.iloc[np.concatenate([[], *at]).astype(int)]

    def extendable(self, limit: Limit, *, joined: bool) -> pd.DataFrame:
        """What a limit on capacity counts."""
        if limit.type == _CAPACITY:
            assets = self.of_carriers(limit.period, [limit.carrier], joined=joined)
            return assets[assets["extendable"] & ((assets["bus"] == limit.bus) | (not limit.bus))]
        carriers = [name.strip() for name in re.sub(r"[][()]", "", limit.carrier).split(",")]
        assets = self.of_carriers(limit.period, carriers, joined=joined)
        return assets[assets["extendable"] & assets["component"].isin(["Line", "Link"])]

    def hold(self, limit: Limit, twin: Limit) -> Iterator[tuple[str, Any, Any, str]]:
        """The attribute, both values and the reason for each difference."""
        twin = self.as_stated(limit, twin)
        for key in _MEANING:
            if getattr(limit, key) != getattr(twin, key):
                attribute = "carrier_attribute" if key == "carrier" else key
                yield attribute, getattr(limit, key), getattr(twin, key), ""
        constant = twin.constant
        if limit.type in (_CAPACITY, _VOLUME, _COST):
            yield from self.hold_capacity(limit, constant)
        elif not same(limit.constant, constant):
            given = self.is_replaced(limit) and same(self.given_cap(limit.period), constant)
            yield "constant", limit.constant, constant, reasons.GIVEN_CO2_LIMITS if given else ""

    def as_stated(self, limit: Limit, twin: Limit) -> Limit:
        """An operational limit on the fall in a level, in the terms of the limit that it states."""
        if twin.type != _OPERATIONAL or limit.type not in (_ATMOSPHERE, _PRIMARY):
            return twin
        pathway = self.sides.pathway
        factors = pathway.c.carriers.static.get(limit.carrier, pd.Series(dtype=float)).fillna(0)
        counted = self.of_carriers(twin.period, [twin.carrier], joined=True)
        counted = counted[counted["component"].isin(["Generator", "Store", "StorageUnit"])]
        if limit.type == _PRIMARY:
            factor, level = factors.get(twin.carrier, 0), 0.0
            emitting = factors.index[factors != 0].drop(twin.carrier, errors="ignore")
            also = self.of_carriers(twin.period, emitting, joined=True)
            fits = factor and "Generator" not in {*counted["component"], *also["component"]}
        else:
            stores = pathway.c.stores.static.iloc[counted["row"][counted["component"] == "Store"]]
            stores = stores[~stores["e_cyclic"]]
            emitting = stores["bus"].map(pathway.c.buses.static["carrier"]).map(factors).fillna(0)
            fits = len(stores) and emitting.all() and "Generator" not in set(counted["component"])
            factor, level = -1, stores["e_initial"].sum()
        if not fits:
            return twin
        sense = twin.sense if factor > 0 else _OPPOSITE[twin.sense]
        constant = level + factor * twin.constant
        return twin._replace(type=limit.type, carrier=limit.carrier, sense=sense, constant=constant)

    def hold_capacity(self, limit: Limit, constant: float) -> Iterator[tuple[str, Any, Any, str]]:
        """Existing capacity that has become a fixed asset is no longer counted, but still there."""
        span = self.sides.weather_years[limit.period] if limit.type == _COST else 1
        listed, standing = (self.extendable(limit, joined=joined) for joined in (False, True))
        still_counted = standing["family"][standing["existing"] > 0]
        moved = listed[(listed["existing"] > 0) & ~listed["family"].isin(still_counted)]
        if limit.type != _CAPACITY:
            moved = moved[moved["component"] == "Link"]
        amounts = moved["existing"].to_numpy()
        if limit.type != _CAPACITY and len(moved):
            links = self.sides.networks[limit.period].c.links
            per_unit = links.static["length"] if limit.type == _VOLUME else capital_cost(links)
            amounts = amounts * per_unit.to_numpy()[moved["row"]]
        found = constant * span + amounts.sum()
        if same(limit.constant, found):
            if span > 1:
                yield "constant", limit.constant, found / span, reasons.WEATHER_YEARS
            return
        at = moved["family"].to_numpy(), limit.period
        stated, stands = (
            self.sides.total(assets, assets["existing"])[at]
            for assets in (self.sides.listed, self.sides.standing)
        )
        gone = amounts[~same(stated, stands)].sum()
        # The rows of those assets say why they are gone, and warn.
        explained = limit.constant < found and at_most(found, limit.constant + gone)
        yield "constant", limit.constant, found, reasons.ROOM_OF_RETIRED if explained else ""

    def given_cap(self, period: int) -> float:
        given = along(self.sides.given("co2_limits"), self.sides.years[period])
        return float(given * self.sides.weather_years[period])

    def is_replaced(self, limit: Limit) -> bool:
        is_cap = limit.type in (_PRIMARY, _ATMOSPHERE) and limit.carrier == "co2_emissions"
        return bool(is_cap and limit.sense != ">=" and self.sides.given("co2_limits"))

    def why_added(self, limit: Limit) -> str:
        if limit.type == _OPERATIONAL and limit.carrier.endswith(" level") and limit.sense == "==":
            return reasons.METER if limit.constant == 0 else ""
        for kind in (_PRIMARY, _ATMOSPHERE):
            cap = self.as_stated(limit._replace(type=kind, carrier="co2_emissions"), limit)
            if self.is_replaced(cap) and same(cap.constant, self.given_cap(limit.period)):
                return reasons.GIVEN_CO2_LIMITS
        return ""


def _held_by_later(counting: _Counting, pairs: list[tuple[Limit, Limit]]) -> Iterator[tuple]:
    """A limit on capacity also binds the period before it, if all that may be built then lasts."""
    caps = {
        (twin.period, twin.type, twin.carrier, twin.bus): (limit, twin)
        for limit, twin in pairs
        if twin.type in (_CAPACITY, _VOLUME, _COST) and twin.sense != ">="
    }
    for (period, *meaning), (limit, twin) in caps.items():
        own, earlier = caps.get((period - 1, *meaning), (None, None))
        if period == 0 or (earlier and at_most(earlier.constant, twin.constant)):
            continue
        counted = counting.extendable(twin._replace(period=period - 1), joined=True)
        newest = counted[counted["first"] == counted["first"].max()]
        if len(newest) and (newest["last"] >= period).all():
            stated = own.constant if own else np.inf
            found = stated - earlier.constant + twin.constant if earlier else limit.constant
            yield limit._replace(period=period - 1), "constant", stated, found, reasons.LATER_LIMIT
