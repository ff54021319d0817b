"""A network's membership in the light of its earlier solves, as in a loop over its periods."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.errors import raise_problems, some
from pypsa_learning.members.assets import Horizon
from pypsa_learning.members.history import History
from pypsa_learning.members.membership import Membership, members_of, resolve_membership
from pypsa_learning.members.vintages import horizon_of
from pypsa_learning.results import storage
from pypsa_learning.results.earlier_plans import aligned, remembered_assets, stored_members
from pypsa_learning.results.history_after import history_after
from pypsa_learning.results.inheritance import MINIMUM, READINGS
from pypsa_learning.results.record import ASSET


def stored_membership(n: Network, periods: pd.Index | None = None) -> Membership:
    if not storage.load(n).technologies:
        raise_problems(["The network has no technologies. Add one with n.learning.add(...)."])
    return continued_membership(n, periods)


def continued_membership(
    n: Network,
    periods: pd.Index | None = None,
    stored: storage.Stored | None = None,
    problems: list[str] | None = None,
    *,
    incomplete: bool = False,
) -> Membership:
    """Curves go on from the record: from earlier networks, and the solved periods before these.

    `stored` stands in for what the network holds, so that a change can be tried first.
    """
    stored = stored or storage.load(n)
    history = stored.history
    first = int(min(n.periods if periods is None else periods)) if n.has_periods else None
    assets = remembered_assets(n, stored, first)
    # Without a period of its own to count in, a purchase is existing capacity like any other.
    counts = assets["bought_in"].isin(n.periods)
    fixed = assets["decided"] & ~assets["extendable"] & counts
    assets = assets.assign(
        uncounted=assets["bought"].mask(counts, 0),
        bought=assets["bought"].where(counts, 0),
        cost=assets["cost"].mask(fixed, assets["bought_at"]),
    )
    since = min([stored.record.since or math.inf, *assets["bought_in"][counts].unique()])
    if first is not None and len(solved := n.periods[(n.periods >= since) & (n.periods < first)]):
        past = counts & (assets["bought_in"] < first)
        history = _replayed(n, stored, _as_when_solved(assets, past), solved)
    return resolve_membership(
        n,
        stored.technologies,
        history,
        periods,
        stored.year,
        problems,
        assets,
        incomplete=incomplete,
    )


def check_technologies(
    n: Network, stored: storage.Stored, problems: list[str], *, incomplete: bool = False
) -> Horizon:
    """Raise these problems and those that the network would have with `stored`, if any."""
    technologies = stored.technologies
    with_past = set(technologies) <= stored.history.technologies
    # A chain may pass through a network in which none of its technologies has members.
    if with_past and (members := members_of(n, technologies, technologies)).empty:
        raise_problems(problems)
        return horizon_of(n, None, stored.year, members)
    return continued_membership(n, None, stored, problems, incomplete=incomplete).horizon


def opening_history(n: Network) -> History:
    """The curves' past with this network's periods and existing capacity, and nothing built."""
    stored = storage.load(n)
    history = stored.history
    if stored_members(n).empty:
        horizon, entries = check_technologies(n, stored, []), history.entries()
    else:
        membership = continued_membership(n)
        horizon, entries = membership.horizon, membership.entries
    years = history.years + horizon.years.tolist()
    return history.model_copy(update={"years": years, "ledger": entries.to_dict("list")})


def carried_over(n: Network, first_period: int | None = None) -> dict[str, Any]:
    """All of the record that decides a solve from this period on, as plain data; often nothing."""
    stored = storage.load(n)
    carried = stored.record.model_dump(
        mode="json", include={"history", "inherited"}, exclude_defaults=True
    )
    assets = remembered_assets(n, stored, first_period)
    settled = assets[assets["decided"] & ((assets["bought"] > 0) | ~assets["extendable"])]
    if len(settled):
        carried["purchases"] = settled[[*ASSET, "bought", "bought_in", "bought_at"]].to_dict("list")
    if first_period and (stored.record.since or first_period) < first_period:
        carried["since"] = stored.record.since
    return carried


def _as_when_solved(assets: pd.DataFrame, past: pd.Series) -> pd.DataFrame:
    before = assets["existing"] - assets["bought"]
    return assets.assign(
        settled=assets["existing"],
        existing=before,
        installed=assets["installed"].mask(past, before),
        most=assets["most"].mask(past, float("inf")),
        extendable=assets["extendable"] | past,
        active=assets["active"] | past,
        bought=0.0,
    )


def _replayed(
    n: Network, stored: storage.Stored, assets: pd.DataFrame, periods: pd.Index
) -> History:
    history = stored.history
    earlier = resolve_membership(n, stored.technologies, history, periods, assets=assets)
    snapshots = n.snapshots[n.snapshots.get_level_values("period").isin(periods)]
    return history_after(n, earlier, snapshots)


def continuity_warnings(n: Network, membership: Membership) -> list[str]:
    """Where the curves cannot go on from what was built before, or could in two ways."""
    return [
        *_uncounted(membership),
        *_readings(membership),
        *_skipped_periods(n, membership),
        *_removed(n, membership),
    ]


def _uncounted(membership: Membership) -> list[str]:
    members = membership.members
    learning = members["technology"].isin(membership.buyable["technology"])
    lost = members["name"][learning & (members["uncounted"] > 0)].unique()
    if not len(lost):
        return []
    return [
        f"An earlier solve built {some(lost)}, which now count as existing capacity and so as "
        "part of the initial experience. To go on along the curves instead, call "
        "n.learning.continue_from(solved, year=...), where `solved` may be this network."
    ]


def _readings(membership: Membership) -> list[str]:
    members = membership.members
    has_past = np.array([curve.timeline.past > 0 for curve in membership.curves])
    by_capacity = ~membership.cost_model.from_output[members["curve"]]
    counted = members[has_past[members["curve"]] & by_capacity | (members["reading"] == MINIMUM)]
    return [
        f"{some(names.unique())} {READINGS[str(reading)]}"
        for reading, names in counted["name"].groupby(counted["reading"])
        if reading
    ]


def _skipped_periods(n: Network, membership: Membership) -> list[str]:
    first = int(membership.horizon.years[0])
    if not n.has_periods or first == n.periods[0] or membership.history.years:
        return []
    return [
        f"The curves start anew in {first}, as no earlier period has been solved with these "
        "technologies. Capacity from before it counts as part of the initial experience."
    ]


def _removed(n: Network, membership: Membership) -> list[str]:
    if not n.has_periods or not (columns := storage.load(n).record.purchases):
        return []
    purchases = pd.DataFrame(columns)
    past = purchases[(purchases["period"] < membership.horizon.years[0]) & (purchases["built"] > 0)]
    if past.empty:
        return []
    present = membership.members[ASSET].drop_duplicates().assign(present=True)
    gone = past["name"][aligned(past, present)["present"].isna()].unique()
    if not len(gone):
        return []
    return [
        f"{some(gone)} were built in an earlier period and are no members any more. If they were "
        "removed or renamed, their experience is lost: let their lifetime retire them instead."
    ]
