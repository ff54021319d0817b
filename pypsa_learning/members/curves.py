"""A technology's curves, one for each region, and the experience they start from."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import some, suggestion
from pypsa_learning.members.assets import Horizon
from pypsa_learning.members.history import History
from pypsa_learning.members.timeline import Timeline, timeline_of
from pypsa_learning.parameters.schema import Technology

OUTPUT_VARIABLES = {"Generator": "p", "Link": "p", "Process": "p", "StorageUnit": "p_dispatch"}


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
    def from_output(self) -> bool:
        return self.technology.driver == "output"

    @property
    def label(self) -> str:
        return self.name if self.technology.by is None else f"{self.name} ({self.region})"


def curve_entries(
    name: str,
    technology: Technology,
    members: pd.DataFrame,
    region_of_member: NDArray[np.intp],
    regions: NDArray,
    horizon: Horizon,
    history: History,
    problems: list[str],
) -> list[CurveEntry]:
    """The curves of one technology."""
    if not len(regions):
        if not problems:
            problems.append("all its members are inactive. Activate one, or remove the technology.")
        return []
    past = history.experience.get(name, {})
    arrivals = np.zeros((len(regions), len(horizon.years) + 1))
    counted = members["coupling"] * members["existing"] * members["probability"]
    if past:
        # What the earlier networks held is in the carried experience already.
        counted = counted.where(members["build_year"] > history.years[-1], 0)
    if technology.driver == "capacity":
        np.add.at(arrivals, (region_of_member, members["period"]), counted)
    initial = _by_region(technology, "initial_experience", regions, arrivals[:, 0], problems)
    limits = _by_region(technology, "max_experience", regions, np.full(len(regions), math.inf), [])
    entries = []
    for region, added, start, limit in zip(regions, arrivals, initial, limits, strict=True):
        *before, carried = past.get(region, [None])
        inside = added[:-1].cumsum() + (start - added[0] if carried is None else carried)
        years = history.years[len(history.years) - len(before) :]
        timeline = timeline_of(technology, horizon, np.concatenate([before, inside]), years)
        entries.append(CurveEntry(name, region, technology, timeline, limit - inside[0]))
    problems += _start_problems(entries) + _output_problems(technology, members)
    if isinstance(technology.max_experience, dict):
        problems += _unknown_regions("max_experience", technology.max_experience, regions)
    return entries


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


def _start_problems(entries: list[CurveEntry]) -> list[str]:
    def where(faulty: list[str]) -> str:
        return f" in {some(faulty)}" if entries[0].technology.by else ""

    problems = []
    if empty := [c.region for c in entries if not 0 < c.timeline.reference < math.inf]:
        problems.append(
            f"there is no initial experience{where(empty)}, so doublings cannot be counted. "
            "Give initial_experience: the cumulative capacity at which today's cost holds."
        )
    if full := [c.region for c in entries if c.room < -1e-9 * c.initial]:
        problems.append(
            f"max_experience is below the initial experience{where(full)}. "
            "It limits the initial experience plus what is built, so raise it."
        )
    return problems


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
