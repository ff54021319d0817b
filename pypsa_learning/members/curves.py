"""A technology's curves, one for each region, and the experience they start from."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import some
from pypsa_learning.members.assets import ROUNDING, Horizon
from pypsa_learning.members.exchange import exchange_matrix, timelines
from pypsa_learning.members.history import History
from pypsa_learning.members.own_experience import OwnExperience, limit_of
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
    """With only the `packages` that earlier solves have left."""
    timeline: Timeline
    room: float
    """What `max_experience` leaves for the model to add; 0 once all packages are bought."""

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


def curve_entries(
    own: Mapping[tuple[str, str], OwnExperience],
    present: list[tuple[str, str]],
    technologies: Mapping[str, Technology],
    horizon: Horizon,
    history: History,
) -> tuple[list[CurveEntry], Array]:
    """The curves that have members, and the matrix A by which they exchange experience."""
    if not present:
        return [], np.eye(0)
    stocks, with_members = [own[key] for key in present], set(present)
    # Others still learn from what had members in an earlier network only.
    sources = stocks + [
        stock
        for (name, region), stock in own.items()
        if (name, region) not in with_members
        and name in technologies
        and (region == GLOBAL) == (technologies[name].by is None)
    ]
    exchange = exchange_matrix(sources, technologies)
    found = timelines(sources, exchange, technologies, horizon, history.years)
    curves = [
        _what_is_left(stock, technologies[stock.name], timeline)
        for stock, timeline in zip(stocks, found, strict=False)
    ]
    return curves, exchange[: len(stocks), : len(stocks)]


def _what_is_left(stock: OwnExperience, technology: Technology, timeline: Timeline) -> CurveEntry:
    """Earlier purchases have used up their part of `max_experience`, and the first packages."""
    bought = float(stock.built.sum())
    room = limit_of(technology, stock.region) - stock.initial - bought
    if -ROUNDING * bought <= room < 0:
        room = 0.0
    if technology.packages and bought:
        edges = np.cumsum([0, *technology.packages])
        nearest = edges[np.abs(edges - bought).argmin()]
        used = (
            nearest
            if math.isclose(nearest, bought, rel_tol=ROUNDING, abs_tol=1e-6 * edges[1])
            else bought
        )
        left = np.diff(edges[edges > used], prepend=used).tolist()
        technology = technology.model_copy(update={"packages": left or None})
        room = room if left else min(room, 0.0)
    return CurveEntry(stock.name, stock.region, technology, timeline, room)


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
            f"max_experience is below the initial experience{where(full)}, with what earlier "
            "solves built. It limits the initial experience plus all that is built, so raise it."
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


def output_problems(technology: Technology, members: pd.DataFrame) -> list[str]:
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
