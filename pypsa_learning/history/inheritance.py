"""Which of a network's capacity the previous network of its chain held already.

What that network left is a budget: each MW of it can come back once, under any name. Capacity
beyond it is new. Fixed assets take their part first, then existing capacity, then minimums.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.history import storage
from pypsa_learning.legacy.networks import LACKING_IN_INHERITED
from pypsa_learning.members import sites
from pypsa_learning.members.assets import (
    ROUNDING,
    asset_table,
    cost_changes,
    is_member,
    planned_capacity,
)
from pypsa_learning.members.experience import Columns, History
from pypsa_learning.members.membership import retirable_assets

MINIMUM, RESIZED, GROWN, OLD, TWICE = "minimum", "same size", "grown", "old", "twice"
READINGS = sites.READINGS | {
    MINIMUM: "have a minimum capacity that is read as including what the previous network had at "
    "their site, which is not bought again. If the minimum is for new capacity alone, list the "
    "earlier capacity beside them as a fixed asset.",
    RESIZED: "are read as what the previous network built at their bus, as they have its size. If "
    "they are new, list that capacity beside them.",
    GROWN: "are larger than the previous network left them, and the difference is read as new "
    "experience. If it is old capacity, list it as an asset of its own, with its build_year.",
    OLD: "were not in the previous network, but add no experience, as their build_year is not "
    "after its year. If they are new, give them a later build_year.",
    TWICE: "have as much existing capacity as the previous network's vintage, which is listed "
    "beside them with its own. So theirs is read as new experience. If it is the same capacity, "
    "take it out of one of them.",
}

_PLACE = ["component", "carrier", "bus", "other_bus"]
_LISTED = [*_PLACE, "name", "build_year", "lifetime", "extendable"]
_COSTS = ["cost", "change", "fom_change"]


def handed_on(n: Network, history: History) -> storage.Record:
    """The record of the next network of a chain, where this one's plan ends that history.

    Beside the history it lists the members, with their capacities and the costs that they paid.
    """
    assets = asset_table(n)
    changes = [cost_changes(n, n.c[component]) for component in assets["component"].unique()]
    change, upkeep = np.concatenate([np.zeros((2, 0)), *changes], axis=1)
    assets = assets.assign(
        existing=_standing(assets),
        planned=planned_capacity(n, assets),
        change=change,
        fom_change=upkeep,
    )
    held = is_member(storage.load(n).technologies, assets) & assets["active"]
    held &= (assets["planned"] > 0) | (assets["existing"] > 0)
    if n.has_periods:
        held &= assets["build_year"] <= history.years[-1]
    columns = ["scenario", *_LISTED, "existing", "least", "planned", *_COSTS]
    # JSON has no infinity.
    members = assets.loc[held, columns].replace([np.inf, np.nan], None).to_dict("list")
    return storage.Record(history=history, inherited=members)


def with_inheritance(
    assets: pd.DataFrame, members: pd.DataFrame, inherited: Columns, last: int, year: int
) -> pd.DataFrame:
    """The asset table of `year`, with what its `members` continue of the network of year `last`.

    `inherited` is that of the record which it `handed_on`. The columns that are filled in are
    listed in `asset_table`.
    """
    previous = pd.DataFrame(LACKING_IN_INHERITED | inherited)
    previous = previous.astype(dict.fromkeys(["lifetime", "least", "planned", *_COSTS], float))
    previous = previous.fillna({"lifetime": math.inf, "planned": math.inf})
    candidates: list[_CurrentAsset] = []
    for scenario, present in members.assign(standing=_standing(members)).groupby("scenario"):
        source = scenario if scenario in inherited["scenario"] else inherited["scenario"][0]
        earlier = previous[previous["scenario"] == source]
        candidates += _Matching(earlier, present, last, year).matched()
    found = pd.DataFrame(
        [current.outcome(last) for current in candidates],
        [current.asset.Index for current in candidates],
    )
    return assets.assign(
        **{key: column.reindex(assets.index).fillna(assets[key]) for key, column in found.items()}
    )


def _standing(assets: pd.DataFrame) -> pd.Series:
    return assets["existing"].mask(retirable_assets(assets, math.inf), assets["installed"])


def _close(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=ROUNDING)


@dataclass
class _EarlierAsset:
    """An asset of the previous network, and how much of it has not come back yet."""

    asset: Any
    left: float
    site: int = -1


@dataclass
class _CurrentAsset:
    """An asset of this network, and what it has taken over."""

    asset: Any
    site: int = -1
    site_reading: str = ""
    taken: float = 0.0
    continues: bool = False
    """Whether the previous network had it, or its site."""
    reading: str = ""
    paid: list[float] = field(default_factory=lambda: [0.0, 0.0])

    def take(self, earlier: _EarlierAsset, wanted: float, reading: str = "") -> None:
        amount = min(wanted - self.taken, earlier.left)
        earlier.left = 0.0 if _close(amount, earlier.left) else earlier.left - amount
        self.taken = wanted if _close(self.taken + amount, wanted) else self.taken + amount
        self.reading = reading or self.reading
        if _close(self.asset.cost, earlier.asset.cost):
            self.paid[0] += amount * earlier.asset.change
            self.paid[1] += amount * earlier.asset.fom_change

    def outcome(self, last: int) -> dict[str, Any]:
        asset, reading = self.asset, self.reading
        surplus = self.taken < asset.standing
        if surplus and asset.build_year <= last:
            reading = GROWN if self.continues else OLD
        elif surplus and not reading and self.site_reading == sites.PROJECTS:
            reading = sites.PROJECTS
        change, upkeep = np.divide(self.paid, self.taken or 1)
        return {
            "existing": self.taken if self.taken > asset.standing else asset.existing,
            "repeated": self.taken,
            "stated_in": last + 1.0 if self.continues else 0.0,
            "inherited_change": change,
            "inherited_fom_change": upkeep,
            "reading": reading,
        }


class _Matching:
    """The previous network's members, matched with this one's by ever looser keys."""

    def __init__(self, previous: pd.DataFrame, present: pd.DataFrame, last: int, year: int) -> None:
        self._last, self._year = last, year
        self._earlier = [
            _EarlierAsset(a, max(a.planned, a.existing)) for a in previous.itertuples()
        ]
        self._current = [_CurrentAsset(asset) for asset in present.itertuples()]
        listed = [
            previous[_LISTED].assign(capacity=previous["planned"], year=last),
            present[_LISTED].assign(capacity=present["standing"], year=max(year, last + 1)),
        ]
        both = pd.concat(listed, ignore_index=True)
        found = sites.find_sites(both.assign(fixed=~both["extendable"].astype(bool)))
        numbers, readings = found["site"].tolist(), found["reading"].tolist()
        for earlier, site in zip(self._earlier, numbers, strict=False):
            earlier.site = site
        for at, current in enumerate(self._current, len(previous)):
            current.site, current.site_reading = numbers[at], readings[at]

    def matched(self) -> list[_CurrentAsset]:
        standing = [current for current in self._current if current.asset.standing > 0]
        for extendable in (False, True):
            candidates = [current for current in standing if current.asset.extendable == extendable]
            for key, claim in (_name, self._namesake), (_place, self._size), (_site, self._fleet):
                self._offer(candidates, key, claim)
        old = [current for current in standing if current.asset.build_year <= self._last]
        bound = [
            c for c in self._current if c.asset.extendable and c.asset.least > c.asset.standing
        ]
        # A minimum that holds all of an earlier asset is its likelier continuation.
        for candidates, keys, claim, wanted in (
            (bound, (_name, _site), self._whole_minimum, "least"),
            (old, (_place, _carrier), self._merged, "standing"),
            (bound, (_name, _site), self._minimum, "least"),
        ):
            for key in keys:
                self._offer(candidates, key, claim, wanted)
        return [current for current in self._current if current.taken or current.asset.standing > 0]

    def _offer(
        self,
        candidates: Iterable[_CurrentAsset],
        key: Callable[[_CurrentAsset | _EarlierAsset], Hashable],
        claim: Callable[[_CurrentAsset, _EarlierAsset], None],
        wanted: str = "standing",
    ) -> None:
        """Let each candidate claim from the earlier assets with its key, up to what it wants."""
        alike: dict[Hashable, list[_EarlierAsset]] = defaultdict(list)
        for earlier in self._earlier:
            if earlier.left or key in (_name, _site):
                alike[key(earlier)].append(earlier)
        for current in candidates:
            for earlier in alike[key(current)]:
                if current.taken >= getattr(current.asset, wanted):
                    break
                claim(current, earlier)

    def _namesake(self, current: _CurrentAsset, earlier: _EarlierAsset, reading: str = "") -> None:
        current.continues, now, then = True, current.asset, earlier.asset
        # Each network's vintage may state the site's existing capacity again.
        again = now.extendable and then.extendable and _close(now.standing, then.existing)
        if again and earlier.left * (1 + ROUNDING) < now.standing:
            current.take(earlier, now.standing, TWICE)
        elif again:
            earlier.left = max(earlier.left - now.standing, 0)
            current.taken = now.standing
            if _close(now.cost, then.cost):
                current.paid = [now.standing * then.change, now.standing * then.fom_change]
        elif earlier.left and self._lasts(current, earlier, now.standing):
            current.take(earlier, now.standing, reading)

    def _size(self, current: _CurrentAsset, earlier: _EarlierAsset) -> None:
        now, then = current.asset, earlier.asset
        fits = then.extendable and not current.taken and _close(now.standing, earlier.left)
        if fits and self._lasts(current, earlier, now.standing):
            unsure = now.build_year > self._last and current.site != earlier.site
            current.take(earlier, now.standing, RESIZED if unsure else "")

    def _fleet(self, current: _CurrentAsset, earlier: _EarlierAsset) -> None:
        now, then = current.asset, earlier.asset
        # A dated plant that is smaller than what was built cannot be a statement of all of it.
        project = then.extendable and not now.extendable and now.standing < earlier.left
        dated = now.build_year > self._last
        if now.name != then.name and not (project and dated):
            self._namesake(current, earlier, current.site_reading or (sites.FLEET if dated else ""))

    def _merged(self, current: _CurrentAsset, earlier: _EarlierAsset) -> None:
        """Capacity with an old date, or none, may have been summed up or moved to another bus."""
        then, wanted = earlier.asset, current.asset.standing
        if not earlier.left:
            return
        # What an asset has grown by is taken for another only if it has room for all of that.
        fits = wanted * (1 + ROUNDING) - current.taken >= earlier.left
        built = then.build_year if then.build_year > 0 else self._last
        stands = built + then.lifetime > self._year
        if not current.continues or (fits and stands):
            current.take(earlier, wanted)

    def _whole_minimum(self, current: _CurrentAsset, earlier: _EarlierAsset) -> None:
        if current.asset.least * (1 + ROUNDING) - current.taken >= earlier.left:
            self._minimum(current, earlier)

    def _minimum(self, current: _CurrentAsset, earlier: _EarlierAsset) -> None:
        now, then = current.asset, earlier.asset
        if earlier.left and self._lasts(current, earlier, now.least):
            # PyPSA-Eur hands on its grid as a minimum, and leaves `*_nom` as it was.
            plain = now.name == then.name and _close(now.least, then.planned)
            current.take(earlier, now.least, "" if plain else MINIMUM)

    def _lasts(self, current: _CurrentAsset, earlier: _EarlierAsset, size: float) -> bool:
        """Whether the earlier asset still stands, and is not replaced by this one."""
        now, then = current.asset, earlier.asset
        chosen = then.extendable and not _close(then.planned, then.least)
        if chosen and now.extendable and _close(size, then.planned):
            return True
        if then.build_year > 0:
            return now.build_year <= then.build_year or then.build_year + then.lifetime > self._year
        renewed = now.build_year > 0 or not (now.extendable or then.extendable)
        return not (renewed and self._last > 0 and self._last + then.lifetime <= self._year)


def _name(one: _CurrentAsset | _EarlierAsset) -> Hashable:
    return one.asset.component, one.asset.name


def _site(one: _CurrentAsset | _EarlierAsset) -> Hashable:
    return one.site


def _place(one: _CurrentAsset | _EarlierAsset) -> Hashable:
    return _carrier(one), one.asset.bus, one.asset.other_bus


def _carrier(one: _CurrentAsset | _EarlierAsset) -> Hashable:
    return one.asset.component, one.asset.carrier
