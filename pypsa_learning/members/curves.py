"""A technology's curves, one for each region, and the experience they start from."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import some, suggestion
from pypsa_learning.members.assets import Horizon
from pypsa_learning.members.exchange import OwnExperience, exchange_matrix, timelines
from pypsa_learning.members.history import History
from pypsa_learning.members.selection import GLOBAL
from pypsa_learning.members.timeline import Timeline
from pypsa_learning.parameters.schema import Technology

OUTPUT_VARIABLES = {"Generator": "p", "Link": "p", "Process": "p", "StorageUnit": "p_dispatch"}
# Below this share of E_ref, what is left of the experience is lost in a solver's tolerances.
LEAST_REMEMBERED = 1e-12


@dataclass(frozen=True)
class CurveEntry:
    """One technology in one region."""

    name: str
    region: str
    technology: Technology
    timeline: Timeline
    room: float
    """What `max_experience` leaves for the model to add."""

    @property
    def initial(self) -> float:
        """The experience inside the model at the start of this network."""
        return float(self.timeline.inside[self.timeline.past])

    @property
    def own_limit(self) -> float:
        """The most that the model can add, by `max_experience` and the last package."""
        return min(max(self.room, 0), sum(self.technology.packages or [math.inf]))

    @property
    def from_output(self) -> bool:
        return self.technology.driver == "output"

    @property
    def label(self) -> str:
        return self.name if self.technology.by is None else f"{self.name} ({self.region})"


def own_experience(
    name: str,
    technology: Technology,
    members: pd.DataFrame,
    region_of_member: NDArray[np.intp],
    regions: NDArray,
    horizon: Horizon,
    history: History,
    problems: list[str],
) -> list[OwnExperience]:
    """What each region of one technology has learnt by itself."""
    if not len(regions):
        if not problems:
            problems.append("all its members are inactive. Activate one, or remove the technology.")
        return []
    past = history.experience.get(name, {})
    arrivals = np.zeros((len(regions), len(horizon.years) + 1))
    counted = members["coupling"] * members["probability"]
    if past:
        # What the earlier networks held is in the carried experience already.
        is_new = (members["build_year"] > history.years[-1]) & ~members["repeated"]
        counted = counted.where(is_new, 0)
    if technology.driver == "capacity":
        period, bought = members["period"], members["bought"]
        np.add.at(arrivals, (region_of_member, period), counted * (members["existing"] - bought))
        # What an earlier solve bought counts from the end of its period, as it did then.
        after = np.minimum(period + 1, len(horizon.years))
        np.add.at(arrivals, (region_of_member, after), counted * bought)
    initial = _by_region(technology, "initial_experience", regions, arrivals[:, 0], problems)
    limits = _by_region(technology, "max_experience", regions, np.full(len(regions), math.inf), [])
    stocks = []
    for region, added, start, limit in zip(regions, arrivals, initial, limits, strict=True):
        *before, carried = past.get(region, [None])
        inside = added[:-1].cumsum() + (start - added[0] if carried is None else carried)
        path, built = np.concatenate([before, inside]), _built_before(history, name, region)
        stocks.append(OwnExperience(name, region, path, built, limit - inside[0]))
    problems += _output_problems(technology, members)
    if isinstance(technology.max_experience, dict):
        problems += _unknown_regions("max_experience", technology.max_experience, regions)
    return stocks


def curve_entries(
    stocks: list[OwnExperience],
    technologies: Mapping[str, Technology],
    horizon: Horizon,
    history: History,
) -> tuple[list[CurveEntry], Array]:
    """The curves of all technologies, and the matrix A by which they exchange experience."""
    if not stocks:
        return [], np.eye(0)
    sources = stocks + _former_regions(stocks, technologies, horizon, history)
    exchange = exchange_matrix(sources, technologies)
    found = timelines(sources, exchange, technologies, horizon, history.years)
    curves = [
        CurveEntry(stock.name, stock.region, technologies[stock.name], timeline, stock.room)
        for stock, timeline in zip(stocks, found, strict=False)
    ]
    return curves, exchange[: len(stocks), : len(stocks)]


def _former_regions(
    stocks: list[OwnExperience],
    technologies: Mapping[str, Technology],
    horizon: Horizon,
    history: History,
) -> list[OwnExperience]:
    """Regions that had members in an earlier network only. Others still learn from them."""
    present, more = {(s.name, s.region) for s in stocks}, len(horizon.years) - 1
    return [
        OwnExperience(
            name, region, np.pad(path, (0, more), "edge"), _built_before(history, name, region), 0
        )
        for name, technology in technologies.items()
        for region, path in history.experience.get(name, {}).items()
        if technology.by and region != GLOBAL and (name, region) not in present
    ]


def _built_before(history: History, name: str, region: str) -> Array:
    """A history of format 1 does not tell builds from fixed assets, so all growth counts."""
    growth = np.diff(history.experience.get(name, {}).get(region, [0.0]))
    return np.array(history.built.get(name, {}).get(region, growth))


def _by_region(
    technology: Technology, key: str, regions: NDArray, default: Array, problems: list[str]
) -> Array:
    given = getattr(technology, key)
    if not isinstance(given, dict):
        return default if given is None else np.full(len(regions), given)
    # A table may cover more regions than the network, unless that hides a misspelling.
    if any(region not in given for region in regions):
        problems += _unknown_regions(key, given, regions)
    return np.array([given.get(r, fallback) for r, fallback in zip(regions, default, strict=True)])


def _unknown_regions(key: str, given: dict[str, float], regions: NDArray) -> list[str]:
    return [
        f"{key} names the region {region!r}, which has no members. {suggestion(region, regions)}"
        for region in given
        if region not in regions
    ]


def start_problems(entries: list[CurveEntry]) -> list[str]:
    """What is wrong with the experience that the curves of one technology start from."""

    def where(faulty: list[str]) -> str:
        return f" in {some(faulty)}" if entries[0].technology.by else ""

    problems = []
    if empty := [c.region for c in entries if not _has_experience(c)]:
        problems.append(
            f"there is no initial experience{where(empty)}, so doublings cannot be counted. "
            "Give initial_experience: the cumulative capacity at which today's cost holds."
        )
    elif lost := [c.region for c in entries if _least_share(c) < LEAST_REMEMBERED]:
        problems.append(
            f"forgetting leaves less than {LEAST_REMEMBERED:g} of the experience{where(lost)}. "
            "It is the fraction lost each year, not each period: lower it."
        )
    if full := [c.region for c in entries if c.room < -1e-9 * c.initial]:
        problems.append(
            f"max_experience is below the initial experience{where(full)}. "
            "It limits the initial experience plus what is built, so raise it."
        )
    return problems


def _has_experience(curve: CurveEntry) -> bool:
    timeline = curve.timeline
    pricing = timeline.pricing(curve.technology.lag)[0]
    return 0 < timeline.reference < math.inf and bool((pricing > 0).all())


def _least_share(curve: CurveEntry) -> float:
    if not curve.technology.forgetting:
        return 1.0
    return float(curve.timeline.pricing(curve.technology.lag)[0].min() / curve.timeline.reference)


def _output_problems(technology: Technology, members: pd.DataFrame) -> list[str]:
    if technology.driver != "output":
        return []
    unfit = members[~members["component"].isin(OUTPUT_VARIABLES) | members["reversible"]]
    if unfit.empty:
        return []
    return [
        f"driver='output' needs members whose output flows one way, unlike "
        f"{some(unfit['name'].unique())}. Keep to {', '.join(OUTPUT_VARIABLES)} with no negative "
        "p_min_pu, as in 'Link:carrier'."
    ]
