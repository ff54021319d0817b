"""Which assets are vintages of one site.

Assets start as a site each. They are then compared by ever looser keys, and sites with the same
key merge, unless that would put two vintages in one year. A looser key therefore never undoes what
a stricter one found.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Hashable
from typing import NamedTuple

import pandas as pd

from pypsa_learning.members.assets import Horizon
from pypsa_learning.members.history import History

_SEPARATOR = "\x1f"
_IDENTITY = ["component", "carrier", "bus", "other_bus", "name"]
_WORD = re.compile(r"\d+|[^\W\d_]+")
# Also as the start of a date, or of a span such as the financial year 2030-31.
_YEAR = re.compile(r"(?<!\d)(?:19|20|21)\d\d(?:[01]\d[0-3]\d|[-_/]\d\d)?(?!\d)")
_PAST = -1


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

    @property
    def label(self) -> str:
        return _SEPARATOR.join(map(str, self[: len(_IDENTITY)]))


_Site = list[_Vintage]
_Key = Callable[[_Vintage], Hashable]


def site_labels(assets: pd.DataFrame, horizon: Horizon, history: History) -> pd.Series:
    """A label that the vintages of one site share, and that earlier networks gave it if any did.

    An asset that is `older` than the study is a site of its own, as its cost may be mere upkeep.
    """
    periods = horizon.years.tolist()
    vintages = [
        _Vintage._make((*identity, (int(year), periods[period]), int(year), period))
        for *identity, year, period in zip(
            *(map(str, assets[column].tolist()) for column in _IDENTITY),
            assets["build_year"].tolist(),
            assets["period"].tolist(),
            strict=True,
        )
    ]
    new = [vintage for vintage, older in zip(vintages, assets["older"], strict=True) if not older]
    labels: dict[_Vintage, str] = {}
    for site in _sites(list(dict.fromkeys(_past_sites(history) + new))):
        labels |= dict.fromkeys(site, min(site, key=lambda vintage: vintage.period).label)
    found = [labels.get(vintage) or f"{vintage.label}{_SEPARATOR}older" for vintage in vintages]
    return pd.Series(found, assets.index, dtype=object)


def _past_sites(history: History) -> list[_Vintage]:
    known = history.first_costs, *history.first_costs_from.values()
    labels = (label.split(_SEPARATOR) for sites in known for label in sites)
    return [
        _Vintage._make((*identity, tuple(history.years), _PAST, _PAST))
        for identity in labels
        if len(identity) == len(_IDENTITY)
    ]


def _sites(vintages: list[_Vintage]) -> list[_Site]:
    periods = len({vintage.period for vintage in vintages})
    complete: list[_Site] = []
    sites = [[vintage] for vintage in vintages]
    for key, may_merge in _COMPARISONS:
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


def _words(text: str) -> tuple[str, ...]:
    return tuple(_WORD.findall(text.casefold()))


def _place(vintage: _Vintage) -> Hashable:
    """The component, carrier and buses, which may be named by vintage too."""
    parts = vintage.carrier, vintage.bus, vintage.other_bus
    return vintage.component, *(_words(_without_own_year(part, vintage.years)) for part in parts)


def _same_but_for_own_year(vintage: _Vintage) -> Hashable:
    return vintage[:4], _without_own_year(vintage.name, vintage.years)


def _same_words(vintage: _Vintage) -> Hashable:
    return vintage[:4], _words(_without_own_year(vintage.name, vintage.years))


def _same_words_and_place(vintage: _Vintage) -> Hashable:
    return _place(vintage), _words(_without_own_year(vintage.name, vintage.years))


def _same_but_for_any_year(vintage: _Vintage) -> Hashable:
    return _place(vintage), _words(_YEAR.sub(" ", vintage.name))


def _same_but_for_short_year(vintage: _Vintage) -> Hashable:
    short = {f"{year % 100:02}" for year in vintage.years if year > 1000}
    return _place(vintage), tuple(word for word in _words(vintage.name) if word not in short)


def _same_but_for_number(which: int) -> _Key:
    def key(vintage: _Vintage) -> Hashable:
        words = list(_words(vintage.name))
        if numbers := [at for at, word in enumerate(words) if word.isdigit()]:
            del words[numbers[which]]
        return _place(vintage), tuple(words)

    return key


def _undated(key: _Key) -> _Key:
    return lambda vintage: None if _YEAR.search(vintage.name) else key(vintage)


def _one_a_year(site: _Site) -> bool:
    return len({vintage.build_year for vintage in site}) == len(site)


def _one_a_period(site: _Site) -> bool:
    return len({vintage.period for vintage in site}) == len(site)


def _renamed_since(site: _Site) -> bool:
    return _one_a_period(site) and any(vintage.period == _PAST for vintage in site)


_COMPARISONS: list[tuple[_Key, Callable[[_Site], bool]]] = [
    (_same_but_for_own_year, _one_a_year),
    (_same_words, _one_a_year),
    (_same_words_and_place, _one_a_year),
    (_same_but_for_any_year, _one_a_year),
    (_undated(_same_but_for_short_year), _one_a_period),
    (_undated(_same_but_for_number(-1)), _one_a_period),
    (_undated(_same_but_for_number(0)), _one_a_period),
    (_undated(_place), _one_a_period),
    (_place, _renamed_since),
]
