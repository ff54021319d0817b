"""Differences in how assets run and what they cost."""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pypsa_learning.compat.pypsa_api import nominal_attrs
from pypsa_learning.pathways.differences import reasons
from pypsa_learning.pathways.differences.capacity import sized_once
from pypsa_learning.pathways.differences.reasons import first_reason, furthest_apart, rows, same
from pypsa_learning.pathways.differences.sides import STORAGE, Sides, in_any_snapshot, words

_INVESTMENT = ("capital_cost", "overnight_cost", "discount_rate", "fom_cost")
_ELSEWHERE = re.compile(
    r"name|active|build_year|lifetime|control|weight|terrain_factor|e_sum_m..|carrier"
    r"|[pse]_nom(_min|_max|_extendable)?|.*_per_period|e_cyclic|cyclic_state_of_charge"
)
_OF_THE_PLANT = re.compile(r"efficiency.*|rate\d+|standing_loss|ramp_limit_.*")
# PyPSA overwrites these from a standard type when it solves.
_OF_THE_TYPE = ("r", "x", "g", "b")
_SWITCHING_COSTS = ("start_up_cost", "shut_down_cost")
# What makes a committable unit's first snapshot depend on the one before it.
_REMEMBERED = (
    *_SWITCHING_COSTS,
    *("min_up_time", "min_down_time", "ramp_limit_start_up", "ramp_limit_shut_down"),
    *("ramp_limit_up", "ramp_limit_down"),
)


def running_differences(sides: Sides) -> Iterator[pd.DataFrame]:
    """Each asset against the asset of its family in that period's network that it is most like."""
    for component, pairs in _pairs(sides).groupby("component"):
        pairs = pairs.reset_index(drop=True)
        found = list(_PairedAssets(sides, str(component), pairs).differences())
        if not found:
            continue
        table = pd.concat(found)
        unexplained = np.bincount(table.index[table["reason"] == ""], minlength=len(pairs))
        count = np.bincount(table.index, minlength=len(pairs))
        ranked = pairs.iloc[np.lexsort((count, unexplained))]
        yield table[table.index.isin(ranked.drop_duplicates(["asset", "period"]).index)]


def _pairs(sides: Sides) -> pd.DataFrame:
    """Each standing asset with each asset of that period's network that it may stand for.

    The network's side has the suffix "_listed".
    """
    keys = ["family", "period", "name", "row", "extendable", "carrier", "lifetime", "free"]
    listed = sides.listed[[*keys, "existing", "converts"]].assign(
        end=sides.listed["build_year"] + sides.listed["lifetime"]
    )
    standing = sides.standing[[*keys, "component", "asset", "origin", "first", "last"]]

    def paired(assets: pd.DataFrame, *on: str) -> pd.DataFrame:
        others = listed.assign(origin=listed["name"]) if on else listed
        pairs = assets.merge(others, on=["family", "period", *on], suffixes=("", "_listed"))
        return pairs[pairs["extendable_listed"] | ~pairs["extendable"]]

    named = paired(standing.reset_index(), "origin")
    # "pv existing" is not the fixed "pv", if the pathway has that under its own name.
    taken = (named["name"] == named["origin"]).groupby([named[k] for k in ("family", "origin")])
    other = taken.transform("any") & (named["name"] != named["origin"])
    named = named[~other | named["extendable_listed"]]
    alike = paired(standing.drop(named["index"]))
    # What stood beside a name in some network is another thing.
    beside = listed.loc[listed.duplicated(["family", "period"], keep=False), keys[:3]]
    both = alike.reset_index(names="pair")[["pair", "family", "origin", "name_listed"]]
    both = both.merge(beside.rename(columns={"name": "origin"}))
    both = both.merge(beside.rename(columns={"name": "name_listed"}))
    # So is a fixed plant that has kept the name which an earlier network alone gave it.
    fixed = listed.loc[~listed["extendable"], ["family", "name"]].drop_duplicates(keep=False)
    kept = pd.MultiIndex.from_frame(alike[["family", "origin"]]).isin(
        pd.MultiIndex.from_frame(fixed)
    )
    left = kept & (alike["name"] == alike["origin"]) & (alike["first"] < alike["period"])
    alike = alike[~alike.index.isin(both["pair"]) & ~left]
    pairs = pd.concat([named, alike] if len(alike) else [named], ignore_index=True)
    return pairs.assign(
        new=pairs["extendable"] & (pairs["period"] == pairs["first"]),
        once=sized_once(sides)[pairs["family"]],
    )


class _PairedAssets:
    """Compares the pairs of one component. Each difference has its pair's position as index."""

    def __init__(self, sides: Sides, component: str, pairs: pd.DataFrame) -> None:
        self.sides, self.pairs, self.component = sides, pairs, component
        self.own = sides.pathway.c[component]
        self.theirs = [n.c[component] for n in sides.networks]
        self.in_period = pairs.groupby("period").indices
        self.row, self.row_listed = pairs["row"].to_numpy(), pairs["row_listed"].to_numpy()
        self.period = pairs["period"].to_numpy()

    def differences(self) -> Iterator[pd.DataFrame]:
        defaults, pairs = self.own.defaults, self.pairs
        inputs = defaults.index[defaults["status"] != "Output"]
        for key in inputs.intersection(self.own.static.columns):
            if not _ELSEWHERE.fullmatch(key):
                yield from self.attribute(key)
        stated, found = pairs["carrier_listed"].to_numpy(), pairs["carrier"].to_numpy()
        metered = np.array([carrier.endswith(" level") for carrier in map(str, found)], dtype=bool)
        metered &= self.component in STORAGE
        older = self.stated_before(stated, found)
        reason = first_reason((reasons.METER, metered), (reasons.AS_BUILT, older))
        yield from self.listing("carrier", stated != found, stated, found, reason)
        yield from self.lifetimes()
        yield from self.storage()
        yield from self.curves()
        yield from self.units()
        yield from self.first_snapshots()

    def listing(
        self, key: str, differs: Any, stated: Any, found: Any, reason: Any
    ) -> Iterator[pd.DataFrame]:
        if len(at := np.flatnonzero(differs)):
            values = (np.broadcast_to(v, len(self.pairs))[at] for v in (stated, found, reason))
            years, names = self.sides.years[self.period[at]], self.pairs["name"].to_numpy()[at]
            yield rows(years, self.component, names, key, *values).set_axis(at)

    def filled(self, key: str, values: np.ndarray) -> np.ndarray:
        """What is blank or absent has PyPSA's default, as it would in a file."""
        return np.where(np.isnan(values), float(self.own.defaults.at[key, "default"]), values)

    def static(self, key: str) -> tuple[np.ndarray, np.ndarray]:
        def values(static: pd.DataFrame) -> np.ndarray:
            if self.own.defaults.at[key, "type"] == "string":
                return words(static, key)
            stated = static[key] if key in static else pd.Series(np.nan, static.index)
            return self.filled(key, pd.to_numeric(stated, errors="coerce").to_numpy(dtype=float))

        found = values(self.own.static)[self.row]
        stated = found.copy()
        for period, at in self.in_period.items():
            stated[at] = values(self.theirs[period].static)[self.row_listed[at]]
        return stated, found

    def stated_before(self, stated: np.ndarray, found: np.ndarray) -> np.ndarray:
        """Whether an earlier network gave the family the value that an asset has."""
        if (stated == found).all():
            return np.zeros(len(found), dtype=bool)
        family = self.pairs["family"].to_numpy()
        codes = pd.factorize(np.concatenate([stated, found]), use_na_sentinel=False)[0]
        said, has = np.split(codes + np.tile(family, 2) * len(codes), 2)
        first = pd.Series(self.period).groupby(said).min().reindex(has).to_numpy()
        return (first < self.period) & ~self.pairs["new"].to_numpy()

    def attribute(self, key: str) -> Iterator[pd.DataFrame]:
        pairs, (stated, found) = self.pairs, self.static(key)
        if found.dtype == object:
            differs = stated != found
            steady, scaled = np.ones_like(differs), np.zeros_like(differs)
        else:
            steady = self.take_series(key, stated, found, self.share_of_a_year(key))
            differs = ~same(stated, found)
            scaled = same(stated, found * self.sides.weather_years[self.period])
        if key in _INVESTMENT:
            differs &= (pairs["new"] | (pairs["once"] & pairs["extendable"])).to_numpy()
        if key == "p_init":
            # `first_snapshots` lists where it does not hold.
            differs &= (self.period == 0) & ~(np.isnan(found) & (self.split > 0))
        if key in _OF_THE_TYPE and "type" in self.own.static:
            differs &= words(self.own.static, "type")[self.row] == ""
        if not differs.any():
            return
        stays = _OF_THE_PLANT.fullmatch(key) or not self.own.defaults.at[key, "varying"]
        older = self.stated_before(stated, found) & steady & pairs["extendable_listed"].to_numpy()
        reason = first_reason(
            (reasons.WEATHER_YEARS, scaled & key.endswith("_cost")),
            (reasons.SIZED_ONCE, older & (key in _INVESTMENT)),
            (reasons.AS_BUILT, older & bool(stays)),
        )
        yield from self.listing(key, differs, stated, found, reason)

    def share_of_a_year(self, key: str) -> np.ndarray:
        """How much of the pathway's value counts in one year, where PyPSA counts it only once."""
        share = np.ones(len(self.pairs))
        if key in _SWITCHING_COSTS:
            weights = self.sides.pathway.investment_period_weightings["objective"].to_numpy()
            np.divide(1, weights[self.period], share, where=self.has("committable"))
        elif key == "maintenance_events":
            periods = (self.pairs["last"] - self.pairs["first"] + 1).to_numpy()
            np.divide(1, periods, share, where=self.has("maintainable"))
        else:
            return share
        return np.where(words(self.own.static, "pathway_yearly")[self.row] == 1, 1, share)

    def has(self, *keys: str) -> np.ndarray:
        """Whether the pathway's asset ever has another value than the default of any of these."""
        found = np.zeros(len(self.own.static), dtype=bool)
        for key, blank in self.own.defaults["default"].filter(keys).items():
            found |= in_any_snapshot(self.own, str(key), np.not_equal, blank)
        return found[self.row]

    @cached_property
    def split(self) -> np.ndarray:
        """How many more assets its family has in the pathway than in the network."""
        sides = self.sides
        more = sides.total(sides.standing, 1) - sides.total(sides.listed, 1)
        return more[self.pairs["family"], self.period]

    def units(self) -> Iterator[pd.DataFrame]:
        """Where several assets stand for one, and do not add up to it."""
        apart = self.has("committable", "maintainable", "marginal_cost_quadratic")
        module = self.static(f"{nominal_attrs[self.component]}_mod")[1]
        modules = self.pairs["existing"].to_numpy() / np.where(module > 0, module, np.nan)
        apart |= ~same(modules, modules.round())
        several = apart & (self.split > 0) & self.pairs["extendable_listed"]
        yield from self.listing("number of units", several, 1, 1 + self.split, reasons.EACH_VINTAGE)

    def first_snapshots(self) -> Iterator[pd.DataFrame]:
        """PyPSA takes the state before the first snapshot for the first period only."""
        if "up_time_before" not in self.own.static:
            return
        later = self.period > 0
        remembers = later & self.has("committable") & self.has(*_REMEMBERED)
        stated = self.static("up_time_before")[0]
        yield from self.listing("up_time_before", remembers, stated, np.nan, reasons.RUNS_ON)
        if "p_init" in self.own.static:
            stated, found = self.static("p_init")
            lost = ~np.isnan(stated) & (later | (np.isnan(found) & (self.split > 0)))
            lost &= self.has("ramp_limit_up", "ramp_limit_down")
            yield from self.listing("p_init", lost, stated, np.nan, reasons.RUNS_ON)

    def take_series(
        self, key: str, stated: np.ndarray, found: np.ndarray, share: np.ndarray
    ) -> np.ndarray:
        """Where there are time series, overwrite both values by those that differ most.

        It returns whether each pair's value in the pathway is its static one throughout.
        """
        steady, number = np.ones(len(found), dtype=bool), found.copy()
        found *= share
        own = self.own.dynamic.get(key)
        for period, at in self.in_period.items():
            theirs, hours = self.theirs[period], self.sides.snapshots[period]
            table = theirs.dynamic.get(key)
            column = _columns(own, self.own.static.index, self.row[at])
            column_listed = _columns(table, theirs.static.index, self.row_listed[at])
            varies = (column >= 0) | (column_listed >= 0)
            if not varies.any() or len(hours) != len(self.sides.networks[period].snapshots):
                continue
            at = at[varies]
            ours = self.filled(key, _dense(own, hours, column[varies], number[at])) * share[at]
            steady[at] = same(ours, found[at]).all(axis=0)
            expected = _dense(table, np.arange(len(hours)), column_listed[varies], stated[at])
            stated[at], found[at] = furthest_apart(self.filled(key, expected), ours)
        return steady

    def lifetimes(self) -> Iterator[pd.DataFrame]:
        pairs = self.pairs
        stated, found = pairs["lifetime_listed"], pairs["lifetime"]
        blank = np.isinf(stated) | (stated <= 0)
        given = same(found, self.sides.given_lifetimes(pairs["carrier_listed"]))
        ends = self.sides.years[self.period] + found
        differs = pairs["new"] & ~pairs["once"] & ~same(stated.mask(blank, np.inf), found)
        reason = first_reason(
            (reasons.GIVEN_LIFETIMES, blank & given),
            (reasons.ENDS_WITH_PLANT, pairs["converts"] & same(ends, pairs["end"])),
            (reasons.FREE, pairs["free"] & pairs["free_listed"]),
        )
        yield from self.listing("lifetime", differs, stated, found, reason)

    def storage(self) -> Iterator[pd.DataFrame]:
        """A period is a year of its own only if storage cycles within it, or starts it anew."""
        if self.component not in STORAGE:
            return
        cyclic, initial = STORAGE[self.component]
        stated = self.static(cyclic)[0] != 0
        found = self.own.static[f"{cyclic}_per_period"].to_numpy(dtype=bool)[self.row]
        older = first_reason((reasons.AS_BUILT, self.stated_before(stated, found)))
        yield from self.listing(cyclic, stated != found, stated, found, older)
        restarts = self.own.static[f"{initial}_per_period"].to_numpy(dtype=bool)[self.row]
        passes_on = ~found & ~restarts & (len(self.sides.years) > 1)
        yield from self.listing(f"{initial}_per_period", passes_on, True, False, "")

    def curves(self) -> Iterator[pd.DataFrame]:
        """PyPSA's piecewise data, shown by their sum."""

        def sums(c: Any, key: str) -> np.ndarray:
            table = c.piecewise.get(key)
            if table is None or table.empty:
                return np.zeros(len(c.static))
            by_name = table.sum().groupby(level=0).sum()
            return by_name.reindex(c.static.index, fill_value=0).to_numpy()

        tables = [getattr(c, "piecewise", {}) for c in (self.own, *self.theirs)]
        for key in sorted({key for own in tables for key, t in own.items() if not t.empty}):
            found, stated = sums(self.own, key)[self.row], np.zeros(len(self.pairs))
            for period, at in self.in_period.items():
                stated[at] = sums(self.theirs[period], key)[self.row_listed[at]]
            scaled = (self.sides.weather_years[self.period] > 1) & (key == "capital_cost")
            reason = first_reason((reasons.WEATHER_YEARS, scaled))
            yield from self.listing(f"piecewise {key}", ~same(stated, found), stated, found, reason)


def _columns(table: pd.DataFrame | None, names: pd.Index, at: np.ndarray) -> np.ndarray:
    """The table's columns for these positions among the names, or -1."""
    if table is None or not table.shape[1]:
        return np.full(len(at), -1)
    return table.columns.get_indexer(names[at])


def _dense(table: Any, hours: np.ndarray, column: np.ndarray, static: np.ndarray) -> np.ndarray:
    values = np.tile(static, (len(hours), 1))
    if (varies := column >= 0).any():
        values[:, varies] = table.to_numpy()[np.ix_(hours, column[varies])]
    return values
