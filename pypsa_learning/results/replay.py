"""A network's membership in the light of its earlier solves, as in a loop over its periods."""

from __future__ import annotations

import pandas as pd
from pypsa import Network

from pypsa_learning.errors import raise_problems, some
from pypsa_learning.members.history import History
from pypsa_learning.members.membership import Membership, resolve_membership
from pypsa_learning.results import storage
from pypsa_learning.results.earlier_plans import ASSET, aligned, remembered_assets
from pypsa_learning.results.table import history_after, planned_state, results_table


def stored_membership(n: Network, periods: pd.Index | None = None) -> Membership:
    if not storage.load(n).technologies:
        raise_problems(["The network has no technologies. Add one with n.learning.add(...)."])
    return continued_membership(n, periods)


def continued_membership(n: Network, periods: pd.Index | None = None) -> Membership:
    """Curves go on from the periods before these, if those were solved with learning."""
    stored = storage.load(n)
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
    if first is not None and (past := counts & (assets["bought_in"] < first)).any():
        solved = n.periods[(n.periods >= assets["bought_in"][past].min()) & (n.periods < first)]
        history = _replayed(n, stored, _as_when_solved(assets, past), solved)
    return resolve_membership(n, stored.technologies, history, periods, stored.year, None, assets)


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
    earlier = resolve_membership(n, stored.technologies, stored.history, periods, assets=assets)
    snapshots = n.snapshots[n.snapshots.get_level_values("period").isin(periods)]
    return history_after(earlier, results_table(n, earlier, planned_state(n, earlier, snapshots)))


def continuity_warnings(n: Network, membership: Membership) -> list[str]:
    """Where the curves cannot go on from what was built before."""
    return [
        *_uncounted(membership),
        *_counted_as_fixed(membership),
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


def _counted_as_fixed(membership: Membership) -> list[str]:
    """Within the modelled periods a purchase arrives as fixed assets do, which these tell apart."""
    members = membership.members
    bought = members["curve"][
        (members["bought"] > 0) & (members["bought_in"] >= membership.horizon.years[0])
    ]
    curves = (membership.curves[k] for k in set(bought) & set(membership.buyable["curve"]))
    inexact = {
        c.name
        for c in curves
        if c.technology.forgetting or c.technology.from_year or c.technology.packages
    }
    if not inexact:
        return []
    return [
        f"What an earlier solve built of {some(sorted(inexact))} counts as fixed capacity, which "
        "forgetting, from_year and packages treat differently from a purchase. To go on exactly, "
        "leave the snapshots of the settled periods out."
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
    if not n.has_periods or not (columns := storage.load(n).purchases):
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
