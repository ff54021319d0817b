"""Each curve's own experience before the model builds anything: as entries, and summed."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import suggestion
from pypsa_learning.members.assets import Horizon
from pypsa_learning.members.history import (
    COMMITTED,
    ENTRY,
    INHERITED,
    INITIAL,
    PURCHASES,
    History,
    entries_for,
)
from pypsa_learning.parameters.schema import Technology


@dataclass(frozen=True)
class OwnExperience:
    """O of one technology in one region, from the period in which a chain first had it."""

    name: str
    region: str
    initial: float
    inside: Array
    """At the start of each period."""
    built: Array
    """What earlier solves bought in each period."""


def opening_entries(
    name: str,
    technology: Technology,
    members: pd.DataFrame,
    known: Collection[str],
    horizon: Horizon,
    history: History,
    problems: list[str],
) -> list[pd.DataFrame]:
    """What this network adds to a technology's ledger, whose `known` regions have a past."""
    regions, now = sorted(members["region"].unique()), len(history.years)
    given = _stated_starts(technology, regions, known, problems)
    starts = pd.DataFrame(
        [(name, r, now, "", "", INITIAL, given.get(r, 0.0)) for r in regions if r not in known],
        columns=ENTRY,
    )
    if technology.driver != "capacity":
        return [starts]
    counted = (members["coupling"] * members["probability"]).to_numpy()
    within = members["period"].to_numpy() < len(horizon.years)
    continues = members["region"].isin(known).to_numpy()
    opens = ~continues & (members["period"] == 0).to_numpy()
    standing, bought = (members["existing"] - members["bought"]).to_numpy(), members["bought"]
    if known:
        # What earlier networks and periods held is in the ledger already.
        is_new = np.maximum(members["build_year"], members["stated_in"]) > history.years[-1]
        standing = np.maximum(standing - members["repeated"], 0).where(is_new | ~continues, 0)
        bought = bought.where(members["bought_in"] >= horizon.years[0], 0)
    # A stated initial experience includes what stands at the start.
    included = opens & members["region"].isin(list(given)).to_numpy()
    origin = np.where(opens, INITIAL, COMMITTED)
    fixed = entries_for(members, now, origin, counted * standing * (within & ~included))
    earlier = entries_for(members, now, INHERITED, counted * bought * within)
    by_assets = fixed["region"][fixed["origin"] == INITIAL]
    return [starts[~starts["region"].isin(by_assets)], fixed, earlier]


def summed(entries: pd.DataFrame, steps: int) -> dict[tuple[str, str], OwnExperience]:
    """The own experience of each technology and region that has entries."""
    keys = list(zip(entries["technology"].tolist(), entries["region"].tolist(), strict=True))
    numbers = {key: k for k, key in enumerate(dict.fromkeys(keys))}
    curve = np.array([numbers[key] for key in keys], dtype=np.intp)
    step, amount = entries["step"].to_numpy(np.intp), entries["experience"].to_numpy(float)
    is_purchase = entries["origin"].isin(PURCHASES).to_numpy()
    arrived, built = np.zeros((2, len(numbers), steps))
    np.add.at(arrived, (curve, step), np.where(is_purchase, 0, amount))
    np.add.at(built, (curve, step), np.where(is_purchase, amount, 0))
    inside = arrived.cumsum(axis=1)
    inside[:, 1:] += built.cumsum(axis=1)[:, :-1]
    initial = np.bincount(curve, amount * (entries["origin"] == INITIAL), len(numbers))
    since = np.full(len(numbers), steps)
    np.minimum.at(since, curve, step)
    return {
        key: OwnExperience(*key, float(initial[k]), inside[k, since[k] :], built[k, since[k] :])
        for key, k in numbers.items()
    }


def limit_of(technology: Technology, region: str) -> float:
    """`max_experience` in one region."""
    limit = technology.max_experience
    limit = limit.get(region) if isinstance(limit, dict) else limit
    return math.inf if limit is None else limit


def _stated_starts(
    technology: Technology, regions: list[str], known: Collection[str], problems: list[str]
) -> dict[str, float]:
    given, limits = technology.initial_experience, technology.max_experience
    if isinstance(limits, dict):
        problems += _unknown_regions("max_experience", limits, [*regions, *known])
    if not isinstance(given, dict):
        return {} if given is None else dict.fromkeys(regions, given)
    # A table may cover more regions than the network, unless that hides a misspelling.
    if any(region not in given and region not in known for region in regions):
        problems += _unknown_regions("initial_experience", given, [*regions, *known])
    return given


def _unknown_regions(key: str, given: dict[str, float], regions: list[str]) -> list[str]:
    return [
        f"{key} names the region {region!r}, which has no members. {suggestion(region, regions)}"
        for region in given
        if region not in regions
    ]
