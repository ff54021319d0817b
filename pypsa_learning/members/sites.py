"""Which assets stand for one site, for curves, joins and chains alike.

Assets start as a site each. They are then compared by ever looser keys, and sites with the same
key merge, unless that would put two vintages in one year. A looser key therefore never undoes what
a stricter one found. The loosest keys are guesses, of which the user is told.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Hashable
from itertools import pairwise
from typing import NamedTuple

import pandas as pd

from pypsa_learning.errors import some
from pypsa_learning.members.assets import Horizon
from pypsa_learning.members.experience import History

_SEPARATOR = "\x1f"
_IDENTITY = ["component", "carrier", "bus", "other_bus", "name"]
_WORD = re.compile(r"\d+|[^\W\d_]+")
# Also as the start of a date, or of a span such as the financial year 2030-31.
_YEAR = re.compile(r"(?<!\d)(?:19|20|21)\d\d(?:[01]\d[0-3]\d|[-_/]\d\d)?(?!\d)")
_PAST = -1

RENAMED, APART, FLEET, PROJECTS = "renamed", "apart", "fleet", "projects"
READINGS = {
    RENAMED: "are read as one site under several names, as they follow each other at one bus "
    "with one carrier. If they are different sites, give them different carriers.",
    APART: "follow each other at one bus with one carrier, but are read as different sites, as "
    "their data differ. Each has its own potential. If they are one site, give them one name.",
    FLEET: "are read as one fleet that each network states in full, so only its growth is new. "
    "If they are projects that add up, list the earlier ones in the later networks too.",
    PROJECTS: "are read as projects that add up, each for its lifetime, as a later one is the "
    "smaller. If they are one fleet that shrinks, give it the same name in every network.",
}
"""Where networks can be read in two ways: which was taken, and how to state the other."""


class _Vintage(NamedTuple):
    component: str
    carrier: str
    bus: str
    other_bus: str
    name: str
    years: tuple[int, ...]
    """Those that its names may hold."""
    build_year: int
    period: int
    fixed: bool = False
    row: int = 0

    @property
    def label(self) -> str:
        return _SEPARATOR.join(map(str, self[: len(_IDENTITY)]))


_Site = list[_Vintage]
_Key = Callable[[_Vintage], Hashable]
_Comparison = tuple[_Key, Callable[[_Site], bool]]


def site_labels(assets: pd.DataFrame, horizon: Horizon, history: History) -> pd.Series:
    """A label that the vintages of one site share, and that earlier networks gave it if any did.

    An asset that is `older` than the study is a site of its own, as its cost may be mere upkeep.
    """
    vintages, sure = _sure_sites(assets, horizon, history)
    labels: dict[_Vintage, str] = {}
    for site in _merged(sure, _GUESSES):
        labels |= dict.fromkeys(site, min(site, key=lambda vintage: vintage.period).label)
    found = [labels.get(vintage) or f"{vintage.label}{_SEPARATOR}older" for vintage in vintages]
    return pd.Series(found, assets.index, dtype=object)


def guessed_sites(assets: pd.DataFrame, horizon: Horizon, history: History) -> list[str]:
    """A sentence on the sites that `site_labels` finds by a guess, if there are any."""
    _, sure = _sure_sites(assets, horizon, history)
    known = {site[0]: len(site) for site in sure}
    guessed = [site for site in _merged(sure, _GUESSES) if len(site) > known[site[0]]]
    names = dict.fromkeys(vintage.name for site in guessed for vintage in site)
    return [f"{some(names)} {READINGS[RENAMED]}"] if names else []


def find_sites(listed: pd.DataFrame) -> pd.DataFrame:
    """The number of each row's `site`, and its key in `READINGS` or "" as `reading`.

    `listed` has a row for each asset of several networks of one year, with its `component`,
    `carrier`, `bus`, `other_bus`, `name`, `build_year`, `lifetime` and `capacity`, whether it is
    `fixed`, and the `year` of its network. If it has `terms`, a guess needs those to be equal.
    """
    by_name: dict[Hashable, _Site] = defaultdict(list)
    columns = (listed[key].tolist() for key in [*_IDENTITY, "year", "build_year", "fixed"])
    for row, (*identity, year, built, fixed) in enumerate(zip(*columns, strict=True)):
        # Another year in the name of a fixed plant tells it from its neighbours.
        years = (int(year),) if fixed else (int(year), int(built))
        vintage = _Vintage._make((*map(str, identity), years, year, year, fixed, row))
        by_name[vintage.component, vintage.name, fixed].append(vintage)
    alike = [(_of_one_kind(key), may_merge) for key, may_merge in _SURE]
    sure = _merged(list(by_name.values()), [*alike, (_same_name, _one_a_year), *_SURE])
    site, reading = [0] * len(listed), [""] * len(listed)
    for number, (vintages, how) in enumerate(_readings(sure, listed)):
        for vintage in vintages:
            site[vintage.row], reading[vintage.row] = number, how
    numbers = pd.factorize(pd.Series(site, dtype=int))[0]
    return pd.DataFrame({"site": numbers, "reading": reading}, listed.index)


def spelling(text: str) -> tuple[str, ...]:
    """What is left of a name without case and punctuation."""
    return tuple(_WORD.findall(text.casefold()))


def _sure_sites(
    assets: pd.DataFrame, horizon: Horizon, history: History
) -> tuple[list[_Vintage], list[_Site]]:
    periods = horizon.years.tolist()
    vintages = [
        _Vintage._make((*identity, (int(year), periods[period]), int(year), period, False, 0))
        for *identity, year, period in zip(
            *(map(str, assets[column].tolist()) for column in _IDENTITY),
            assets["build_year"].tolist(),
            assets["period"].tolist(),
            strict=True,
        )
    ]
    new = [vintage for vintage, older in zip(vintages, assets["older"], strict=True) if not older]
    alone = [[vintage] for vintage in dict.fromkeys(_past_sites(history) + new)]
    return vintages, _merged(alone, _SURE)


def _past_sites(history: History) -> list[_Vintage]:
    known = history.first_costs, *history.first_costs_from.values()
    labels = (label.split(_SEPARATOR) for sites in known for label in sites)
    return [
        _Vintage._make((*identity, tuple(history.years), _PAST, _PAST, False, 0))
        for identity in labels
        if len(identity) == len(_IDENTITY)
    ]


def _readings(sure: list[_Site], listed: pd.DataFrame) -> list[tuple[_Site, str]]:
    terms = listed["terms"].tolist() if "terms" in listed else [0] * len(listed)
    plants = listed[["build_year", "lifetime", "capacity"]].to_numpy(dtype=float).tolist()
    starting = {site[0]: site for site in sure}
    found: list[tuple[_Site, str]] = []
    for site in _merged(sure, _GUESSES):
        parts = [starting[vintage] for vintage in site if vintage in starting]
        if len(parts) == 1:
            how = _fleet_or_projects(site, plants)
            found += [([one], how) for one in site] if how == PROJECTS else [(site, how)]
        elif len({terms[vintage.row] for vintage in site}) == 1:
            found.append((site, RENAMED))
        else:
            found += [(part, APART) for part in parts]
    return found


def _fleet_or_projects(site: _Site, plants: list[list[float]]) -> str:
    """Fixed assets with names and dates of their own, of which one outlives its network.

    A fleet that is stated in full cannot shrink before any of it retires.
    """
    if len(site) == 1 or not all(vintage.fixed for vintage in site):
        return ""
    site = sorted(site, key=lambda vintage: vintage.period)
    built, lifetime, capacity = zip(*(plants[vintage.row] for vintage in site), strict=True)
    distinct = len({vintage.name for vintage in site}) == len(set(built)) == len(site)
    if not distinct or min(built) <= 0 or max(lifetime) == float("inf"):
        return ""
    shrinks = [
        capacity[later] < capacity[earlier] * (1 - 1e-7)
        for earlier, later in pairwise(range(len(site)))
        if built[earlier] + lifetime[earlier] > site[later].period and capacity[earlier] > 0
    ]
    return PROJECTS if any(shrinks) else FLEET if shrinks else ""


def _merged(sites: list[_Site], comparisons: list[_Comparison]) -> list[_Site]:
    periods = len({vintage.period for site in sites for vintage in site})
    complete: list[_Site] = []
    for key, may_merge in comparisons:
        by_key: dict[Hashable, list[_Site]] = defaultdict(list)
        for position, site in enumerate(sites):
            if len({vintage.period for vintage in site}) == periods:
                complete.append(site)
            else:
                keys = set(map(key, site))
                by_key[keys.pop() if len(keys) == 1 and None not in keys else position].append(site)
        sites = []
        for alike in by_key.values():
            merged = [vintage for site in alike for vintage in site]
            sites += [merged] if may_merge(merged) else alike
    return complete + sites


def _without_own_year(text: str, years: tuple[int, ...]) -> str:
    """Only its last mention goes: an earlier one may be the number of a bus."""
    for year in years:
        before, found, after = text.rpartition(str(year))
        if year > 1000 and found and not before[-1:].isdigit() and not after[:1].isdigit():
            return before + after
    return text


def _place(vintage: _Vintage) -> Hashable:
    """The component, carrier and buses, which may be named by vintage too."""
    parts = vintage.carrier, vintage.bus, vintage.other_bus
    return vintage.component, *(spelling(_without_own_year(part, vintage.years)) for part in parts)


def _same_name(vintage: _Vintage) -> Hashable:
    return vintage.component, vintage.name


def _same_but_for_own_year(vintage: _Vintage) -> Hashable:
    return vintage[:4], _without_own_year(vintage.name, vintage.years)


def _same_words(vintage: _Vintage) -> Hashable:
    return vintage[:4], spelling(_without_own_year(vintage.name, vintage.years))


def _same_words_and_place(vintage: _Vintage) -> Hashable:
    return _place(vintage), spelling(_without_own_year(vintage.name, vintage.years))


def _same_but_for_any_year(vintage: _Vintage) -> Hashable:
    year = vintage.period
    own = (str(year), f"{year - 1}-{year % 100:02}", f"{year - 1}/{year % 100:02}")
    if vintage.fixed and not all(found.startswith(own) for found in _YEAR.findall(vintage.name)):
        return None
    return _place(vintage), spelling(_YEAR.sub(" ", vintage.name))


def _same_but_for_short_year(vintage: _Vintage) -> Hashable:
    short = {f"{year % 100:02}" for year in vintage.years if year > 1000}
    return _place(vintage), tuple(word for word in spelling(vintage.name) if word not in short)


def _same_but_for_number(which: int) -> _Key:
    def key(vintage: _Vintage) -> Hashable:
        words = list(spelling(vintage.name))
        if numbers := [at for at, word in enumerate(words) if word.isdigit()]:
            del words[numbers[which]]
        return _place(vintage), tuple(words)

    return key


def _undated(key: _Key) -> _Key:
    return lambda vintage: None if _YEAR.search(vintage.name) else key(vintage)


def _extendable(key: _Key) -> _Key:
    return lambda vintage: None if vintage.fixed else key(vintage)


def _of_one_kind(key: _Key) -> _Key:
    return lambda vintage: (found := key(vintage)) and (vintage.fixed, found)


def _one_a_year(site: _Site) -> bool:
    return len({vintage.build_year for vintage in site}) == len(site)


def _one_a_period(site: _Site) -> bool:
    return len({vintage.period for vintage in site}) == len(site)


def _renamed_since(site: _Site) -> bool:
    return _one_a_period(site) and any(vintage.period == _PAST for vintage in site)


_SURE: list[_Comparison] = [
    (_same_but_for_own_year, _one_a_year),
    (_same_words, _one_a_year),
    (_same_words_and_place, _one_a_year),
    (_same_but_for_any_year, _one_a_year),
    (_undated(_same_but_for_short_year), _one_a_period),
]
_GUESSES: list[_Comparison] = [
    (_extendable(_undated(_same_but_for_number(-1))), _one_a_period),
    (_extendable(_undated(_same_but_for_number(0))), _one_a_period),
    (_extendable(_undated(_place)), _one_a_period),
    (_place, _renamed_since),
]
