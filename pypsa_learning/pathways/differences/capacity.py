"""Differences in what stands, in what may or must be built, and in yearly energy."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pypsa_learning.compat.pypsa_api import nominal_attrs
from pypsa_learning.pathways.differences import reasons
from pypsa_learning.pathways.differences.reasons import at_most, first_reason, rows, same
from pypsa_learning.pathways.differences.sides import Reach, Sides

Comparison = tuple[str, np.ndarray, np.ndarray, np.ndarray, np.ndarray]
"""An attribute; and by family and period where to compare it, both values, and the reason."""

_MOST_NAMES = 3
_ABSENCES = reasons.NOT_YET, reasons.RETIRED, reasons.ASSUMED_AGE


def capacity_differences(sides: Sides, reach: Reach) -> Iterator[pd.DataFrame]:
    """The differences in each family's capacity, in its limits, and in its yearly energy."""
    families = _Families(sides, reach)
    with np.errstate(invalid="ignore"):
        comparisons = [
            families.existing(),
            families.offer(),
            families.maximum(),
            families.minimum(),
            *families.energy(),
        ]
    both = pd.concat([sides.listed, sides.standing])
    component = both.groupby("family")["component"].first()
    for attribute, compared, stated, found, reason in comparisons:
        at = family, period = np.nonzero(compared & ~same(stated, found))
        if len(family):
            components = component[family].to_numpy()
            attributes = [attribute.format(nominal_attrs[c]) for c in components]
            names = _names(sides, family, period)
            values = stated[at], found[at], np.broadcast_to(reason, stated.shape)[at]
            yield rows(sides.years[period], components, names, attributes, *values)


def sized_once(sides: Sides) -> np.ndarray:
    """By family: whether it has what cannot be divided into vintages, or can only retire."""
    listed = sides.listed
    grows = sides.total(listed, listed["extendable"] & ~listed["full"]).any(axis=1)
    names = listed.groupby(["family", "name"])["full"].transform("all")
    only_retires = sides.total(listed, names).any(axis=1) | ~grows
    offered = sides.total(listed, listed["extendable"]).any(axis=1)
    whole = sides.total(listed, listed["whole"]).any(axis=1)
    return np.asarray(offered & (whole | only_retires))


def _names(sides: Sides, family: np.ndarray, period: np.ndarray) -> list[str]:
    """A few names for each family and period: its network's, or else the pathway's."""
    names: dict[tuple[int, int], list[str]] = {}
    for assets in (sides.standing, sides.listed):
        chosen = assets[assets["family"].isin(family)]
        names |= chosen.groupby(["family", "period"])["name"].agg(list).to_dict()
    found = (names[cell] for cell in zip(family.tolist(), period.tolist(), strict=True))
    return [", ".join(own[:_MOST_NAMES]) + ", ..." * (len(own) > _MOST_NAMES) for own in found]


def _before(combine: np.ufunc, table: np.ndarray, start: float) -> np.ndarray:
    """For each period, the earlier periods' values combined."""
    padded = np.column_stack([np.full(len(table), start), table])
    return combine.accumulate(padded, axis=1)[:, :-1]


@dataclass(frozen=True)
class _Families:
    """Compares sums over families, as arrays by family and period.

    What is `stated` is in the networks, and what is `found` is in the pathway.
    """

    sides: Sides
    reach: Reach

    def stated(self, values: Any, chosen: Any = True) -> np.ndarray:
        return self.sides.total(self.sides.listed, np.where(chosen, values, 0))

    def found(self, values: Any, chosen: Any = True) -> np.ndarray:
        return self.sides.total(self.sides.standing, np.where(chosen, values, 0))

    @cached_property
    def listed(self) -> pd.DataFrame:
        """With the `end` of each row's life, and the reason why it may be `absent`."""
        sides, listed = self.sides, self.sides.listed
        year, built = sides.years[listed["period"]], listed["build_year"]
        blank = np.isinf(listed["lifetime"]) | (listed["lifetime"] <= 0)
        given = sides.given_lifetimes(listed["carrier"]).where(listed["extendable"], np.inf)
        lifetime = listed["lifetime"].mask(blank & (listed["extendable"] | (built == 0)), given)
        amount = listed["existing"].astype(np.float32)
        since = sides.years[listed.groupby(["family", amount])["period"].transform("min")]
        end = built.where(built > 0, since) + lifetime
        yearly = (lifetime <= 1) & ((built == 0) | (built >= sides.years[0]))
        absent = first_reason(
            (reasons.NOT_YET, built > year),
            (reasons.RETIRED, (end <= year) & ~yearly & (built > 0)),
            (reasons.ASSUMED_AGE, (end <= year) & ~yearly),
        )
        return listed.assign(end=end, absent=absent)

    @cached_property
    def left(self) -> np.ndarray:
        """Existing capacity that one earlier network alone lists, within its lifetime."""
        listed, years = self.listed[self.listed["existing"] > 0], self.sides.years
        once = ~listed.duplicated(["family", "name"], keep=False) & np.isfinite(listed["end"])
        # An extendable asset's is restated under other names. So is a plant of the same age.
        age = listed["build_year"].mask(listed["extendable"], -1)
        by_age = listed.groupby(["family", age])["period"]
        once &= (by_age.transform("nunique") == 1) & (age != 0)
        once = listed[once]
        lasts = (once[["build_year"]].to_numpy() <= years) & (years < once[["end"]].to_numpy())
        lasts &= once[["period"]].to_numpy() < np.arange(len(years))
        table = np.zeros(self.sides.shape)
        np.add.at(table, once["family"], np.where(lasts, once[["existing"]], 0))
        return table

    @cached_property
    def ended_options(self) -> pd.Series:
        """By row of `listed`: whether it would convert a plant that has retired."""
        return self.listed["converts"] & (self.listed["absent"] == reasons.RETIRED)

    @cached_property
    def stands(self) -> np.ndarray:
        return self.found(self.sides.standing["existing"])

    @cached_property
    def offers(self) -> np.ndarray:
        return self.stated(self.listed["extendable"])

    @cached_property
    def withdrawn(self) -> np.ndarray:
        """Whether a network has fewer extendable assets than an earlier one."""
        return self.offers < _before(np.maximum, self.offers, 0)

    @cached_property
    def once(self) -> np.ndarray:
        return sized_once(self.sides)[:, None]

    @cached_property
    def meters(self) -> np.ndarray:
        standing = self.sides.standing
        buses = self.sides.pathway.c.buses.static.index
        added = buses[buses.astype(str).str.endswith(" meter")].difference(self.listed["bus"])
        return self.found(standing["bus"].isin(added)) > 0

    def absences(self, amounts: pd.Series, found: np.ndarray) -> list[tuple[str, np.ndarray]]:
        """Reasons for finding less than the rows' amounts, where only absent rows are missed."""
        absent = self.listed["absent"]
        fits = at_most(self.stated(amounts, absent == ""), found) & (found < self.stated(amounts))
        return [
            (reason, fits & (self.stated(amounts > 0, absent == reason) > 0))
            for reason in _ABSENCES
        ]

    def within_horizons(self, stated: np.ndarray, found: np.ndarray) -> np.ndarray:
        """Whether what is sized once lies between the values of the horizons that offer it."""
        offered = self.offers > 0
        lowest = np.where(offered, stated, np.inf).min(axis=1, keepdims=True)
        highest = np.where(offered, stated, 0).max(axis=1, keepdims=True)
        return self.once & offered & at_most(lowest, found) & at_most(found, highest)

    def existing(self) -> Comparison:
        stated, found = self.stated(self.listed["existing"]), self.stands
        least = self.stated(self.listed["least"], self.listed["extendable"])
        raised = self.once & (stated < found) & at_most(found, least.max(axis=1, keepdims=True))
        reason = first_reason(
            (reasons.METER, self.meters),
            (reasons.LEFT, (stated < found) & at_most(found, stated + self.left)),
            *self.absences(self.listed["existing"], found),
            (reasons.SIZED_ONCE, self.within_horizons(stated, found) | raised),
        )
        return "{}", np.ones(stated.shape, dtype=bool), stated, found, reason

    def offer(self) -> Comparison:
        """Whether each extendable asset of a network has one in the pathway that is new then."""
        standing = self.sides.standing
        new = self.found(standing["extendable"], standing["period"] == standing["first"])
        ended = self.stated(self.ended_options)
        waiting = self.stated(self.listed["extendable"], self.listed["absent"] == reasons.NOT_YET)
        reason = first_reason(
            (reasons.NOT_YET, (new < self.offers) & (new >= self.offers - waiting)),
            (reasons.RETIRED, (new < self.offers) & (new >= self.offers - waiting - ended)),
        )
        # Of what is sized once, the maximum says whether it is there.
        compared = ~self.once | ((self.offers == 0) & (new > 0) & (self.left == 0))
        return "{}_extendable", compared, self.offers.astype(int), new.astype(int), reason

    def maximum(self) -> Comparison:
        listed, standing = self.listed, self.sides.standing
        most = np.fmax(listed["most"].where(listed["extendable"]), listed["existing"])
        stated, found = self.stated(most), self.stands + self.reach.room
        # A site keeps its potential when its existing capacity retires.
        goes = ~listed["extendable"] | listed["full"] | listed["whole"]
        goes |= (listed["absent"] == reasons.NOT_YET) | self.ended_options
        kept = self.stated(most, ~goes | (listed["absent"] == ""))
        fits = at_most(kept, found) & (found < stated)
        absences = [
            (reason, fits & (self.stated(goes, listed["absent"] == reason) > 0))
            for reason in _ABSENCES
        ]
        new = standing["extendable"] & (standing["period"] == standing["first"])
        newly = self.stands + np.fmin(self.reach.room, self.found(standing["most"], new))
        from_before = (found > stated) & at_most(newly, stated + self.left)
        banned = self.stated(listed["extendable"], listed["most"] <= listed["existing"]) > 0
        reason = first_reason(
            (reasons.LEFT, from_before & (self.withdrawn | at_most(found, stated + self.left))),
            (reasons.BAN, from_before & banned),
            *absences,
            (reasons.SIZED_ONCE, self.within_horizons(stated, found)),
            (reasons.LATER_LIMIT, (found < stated) & self.held_by_later(stated)),
        )
        extendable = (self.offers > 0) | (self.found(standing["extendable"]) > 0)
        return "{}_max", extendable, stated, found, reason

    def held_by_later(self, most: np.ndarray) -> np.ndarray:
        """Whether the room is no less than a later network's, into which a vintage lasts."""
        standing = self.sides.standing
        room = np.where(self.offers > 0, np.fmax(most - self.stands, 0), np.inf)
        later = _before(np.minimum, room[:, ::-1], np.inf)[:, ::-1]
        lasts = self.found(standing["extendable"], standing["period"] < standing["last"]) > 0
        # The sites of one family may reach their lowest limits in different periods.
        changes = ~same(room, room[:, -1:]).all(axis=1, keepdims=True)
        several = (self.offers > 1) & (self.reach.room > 0) & changes
        return lasts & (at_most(later, self.reach.room) | several)

    def minimum(self) -> Comparison:
        listed = self.listed
        needs = (listed["least"] - listed["existing"]).clip(lower=0).where(listed["extendable"], 0)
        need, existing = self.stated(needs), self.stated(listed["existing"])
        stated, found = existing + need, self.stands + self.reach.need
        earlier = (self.reach.need > need) & at_most(self.reach.need, _before(np.add, need, 0))
        covered = (self.reach.need < need) & at_most(stated, found)
        waiting = self.stated(needs, listed["absent"] == reasons.NOT_YET)
        reason = first_reason(
            (reasons.SIZED_ONCE, self.within_horizons(stated, found)),
            (reasons.LEFT, earlier | covered),
            (reasons.NOT_YET, (waiting > 0) & same(self.reach.need + waiting, need)),
            (reasons.RETIRED, same(self.reach.need + self.stated(needs, self.ended_options), need)),
        )
        return "{}_min", ~same(need, self.reach.need), stated, found, reason

    def energy(self) -> Iterator[Comparison]:
        listed, standing = self.listed, self.sides.standing
        both = (self.stated(1) > 0) & (self.found(1) > 0)
        strangers = self.found(standing["period"] > standing["first"]) > 0
        reason = first_reason(
            (reasons.LEFT, (self.left > 0) | (strangers & self.withdrawn)),
            *(
                (reason, self.stated(listed["absent"] == reason) * (self.stated(1) > self.found(1)))
                for reason in _ABSENCES
            ),
        )
        yield "e_sum_max", both, self.stated(listed["e_sum_max"]), self.reach.e_sum_max, reason
        floor = np.where(self.stated(listed["consumes"]) > 0, -np.inf, 0)
        stated, found = self.stated(listed["e_sum_min"]), self.reach.e_sum_min
        yield "e_sum_min", both, np.maximum(stated, floor), np.maximum(found, floor), reason
