"""The curves' past, from which chains and loops over periods both go on.

Networks are edited between solves, so the record is first held against the network as it is now.
`remembered_assets` finds which capacity an earlier solve built, and at what cost.
`current_solution` checks that the stored results still describe the plan.

`history_after` adds a network's plan to that past. `continued_membership` resolves a network's
technologies in its light, and for a loop first replays the periods that were solved before.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.curves.cost_model import DRIVER
from pypsa_learning.errors import LearningError, raise_problems, some
from pypsa_learning.history import storage
from pypsa_learning.history.inheritance import MINIMUM, READINGS, with_inheritance
from pypsa_learning.history.storage import ASSET, Stored, load
from pypsa_learning.legacy.networks import LACKING_IN_PURCHASES
from pypsa_learning.members.assets import (
    ROUNDING,
    Horizon,
    asset_table,
    is_member,
    planned_capacity,
)
from pypsa_learning.members.experience import BUILT, History, SiteCosts, entries_for
from pypsa_learning.members.membership import (
    Membership,
    counted_output,
    horizon_of,
    members_of,
    new_capacity,
    planned_state,
    resolve_membership,
    retirable_assets,
)
from pypsa_learning.results.report import Report
from pypsa_learning.results.table import pace_after

STALE = (
    "This network was solved again without pypsa_learning, so its learning results describe "
    "another plan. Solve it with the package imported, or price the plan it holds with "
    "n.learning.evaluate()."
)


def remembered_assets(n: Network, stored: Stored, first_period: int | None) -> pd.DataFrame:
    """The asset table with its open columns filled in, for a solve that starts in this period.

    It gains the input cost that an asset was `bought_at`, and for a unit that was bought or is
    repeated, what learning changed of its cost and of the upkeep in that.
    """
    changes = ["bought_change", "bought_fom_change", "inherited_change", "inherited_fom_change"]
    assets = asset_table(n).assign(bought_at=np.nan, **dict.fromkeys(changes, 0.0))
    record = stored.record
    if record.inherited and record.inherited["name"]:
        members = assets[is_member(stored.technologies, assets) & assets["active"]]
        year = int(horizon_of(n, None, stored.year, members).years[0])
        assets = with_inheritance(assets, members, record.inherited, record.history.years[-1], year)
    if record.purchases:
        purchases = pd.DataFrame(LACKING_IN_PURCHASES | record.purchases)
        assets = _with_purchases(assets, purchases, first_period or -math.inf)
    return assets


def stored_members(n: Network) -> pd.DataFrame:
    """The asset table's rows for the active members of the network's technologies."""
    stored = load(n)
    return members_of(n, stored.technologies, stored.history.technologies)


def aligned(assets: pd.DataFrame, records: pd.DataFrame) -> pd.DataFrame:
    """For each row of an asset table, the row of `records` that is about that asset, or NaN."""
    found = assets[ASSET].astype(object).merge(records.astype(dict.fromkeys(ASSET, object)), "left")
    return found.drop(columns=ASSET).set_axis(assets.index)


def _with_purchases(
    assets: pd.DataFrame, purchases: pd.DataFrame, first_period: float
) -> pd.DataFrame:
    then = aligned(assets, purchases).astype(float)
    chosen, past = then["existing"] + then["built"], then["period"] < first_period
    # What a past period has left standing is its purchase, in whichever way it was fixed.
    kept = assets["installed"].where(retirable_assets(assets, first_period), assets["least"])
    existing = assets["existing"].mask(past & assets["extendable"], kept)
    decided = past | _same(existing, chosen)
    # An asset that is free again is no retirable plant, though `*_nom` was left at its maximum.
    freed = assets["extendable"] & ~decided & _same(assets["installed"], chosen)
    same_cost = _same(assets["cost"], then["cost"])
    return assets.assign(
        existing=existing,
        installed=assets["installed"].mask(freed, existing),
        decided=decided,
        bought=(existing - then["existing"]).clip(lower=0).where(decided, 0),
        bought_in=then["period"],
        bought_at=then["cost"],
        bought_change=then["change"].where(same_cost, 0),
        bought_fom_change=then["fom_change"].where(same_cost, 0),
        reading=assets["reading"].mask(decided & (then["built"] > 0), ""),
    )


def _same(now: pd.Series, then: pd.Series) -> pd.Series:
    noise = 1e-9 * np.nan_to_num(then.abs().max())
    return pd.Series(np.isclose(now.astype(float), then.astype(float), ROUNDING, noise), now.index)


def current_solution(n: Network) -> storage.Solution | None:
    """The last solve with learning, or an error if another has replaced its plan."""
    solution = storage.load(n).solution
    if solution is None:
        return None
    if not _solved_since(n, solution):
        return _with_moved_constant(n, solution)
    if not holds_fixed_plan(n):
        raise LearningError(STALE)
    report = Report("dispatch", float(n.objective or 0))
    return solution.model_copy(update={"report": asdict(report)})


def is_stale(n: Network) -> bool:
    """Whether a solve that we did not see has replaced the plan."""
    solution = storage.load(n).solution
    return solution is not None and _solved_since(n, solution) and not holds_fixed_plan(n)


def holds_fixed_plan(n: Network) -> bool:
    """Whether the members stand fixed at the capacities that the stored results describe."""
    stored = storage.load(n)
    if stored.solution is None:
        return False
    members = stored_members(n)
    if members["extendable"].any():
        return False
    # After a solve that we did not see, `*_nom_opt` agrees with any fixed capacity.
    assets = remembered_assets(n, stored, None)
    resized = assets["bought_in"].notna() & ~assets["decided"]
    return not resized.any() and np.allclose(members["installed"], planned_capacity(n, members))


def _solved_since(n: Network, solution: storage.Solution) -> bool:
    """Whether a solve that we did not see has changed the objective from that in the report."""
    objective, reported = n.objective if n.is_solved else None, solution.report["objective"]
    if objective is None or reported is None or math.isnan(objective):
        return False
    return not (math.isclose(objective, reported, rel_tol=1e-9) or _moved_constant(n, solution))


def _moved_constant(n: Network, solution: storage.Solution) -> float:
    """What iterative transmission expansion moved from the objective's constant into it.

    It does so after its last solve, and in PyPSA-Eur it starts before we are imported.
    """
    reported = solution.report["objective"]
    if not n.is_solved or n.objective is None or None in (reported, solution.total_cost):
        return 0.0
    total = n.objective + (n.objective_constant or 0)
    same_plan = math.isclose(total, solution.total_cost or 0, rel_tol=1e-12)
    moved = same_plan and not math.isclose(n.objective, reported, rel_tol=1e-9)
    return float(n.objective - reported) if moved else 0.0


def _with_moved_constant(n: Network, solution: storage.Solution) -> storage.Solution:
    if not (moved := _moved_constant(n, solution)):
        return solution
    costs = {key: solution.report[key] for key in ("objective", "lower_bound", "model_objective")}
    shifted = {key: value + moved for key, value in costs.items() if value is not None}
    return solution.model_copy(update={"report": solution.report | shifted})


def history_after(n: Network, membership: Membership, snapshots: pd.Index) -> History:
    """The curves' past once the plan that the network holds is part of it."""
    history = membership.history.with_carriers(asset_table(n)["carrier"].unique())
    costs = {0: history.first_costs, **history.first_costs_from}
    for year, sites in _first_costs_by_year(membership).items():
        costs[year] = costs.get(year, {}) | sites
    entries = [membership.entries, _bought(n, membership), *_produced(n, membership, snapshots)]
    summed = {c.name for c in membership.curves if c.from_output and not c.by_record}
    return history.model_copy(
        update={
            "one_year_of": [] if n.has_periods else sorted(summed),
            "years": history.years + membership.horizon.years.tolist(),
            "ledger": pd.concat([part for part in entries if len(part)]).to_dict("list"),
            "first_costs": costs.pop(0),
            "first_costs_from": costs,
            "pace": pace_after(n, membership),
        }
    )


def _bought(n: Network, membership: Membership) -> pd.DataFrame:
    purchases = membership.purchases
    counted = purchases[~membership.cost_model.from_output[purchases["curve"]]]
    experience = new_capacity(n, counted) * counted["coupling"]
    return entries_for(counted, len(membership.history.years), BUILT, experience)


def _produced(n: Network, membership: Membership, snapshots: pd.Index) -> list[pd.DataFrame]:
    """The ledger's entries for the plan's output, a table for each period.

    Cumulative output counts whole. The rise in a record is shared as its period's output is.
    """
    producers, model = membership.producers, membership.cost_model
    if producers.empty:
        return []
    total = planned_state(n, membership, snapshots)[DRIVER]
    rise = np.diff(model.reached(total), prepend=0)
    share = np.divide(rise, total, out=np.zeros(model.size), where=rise > 0)
    share[~model.by_record] = 1
    experience = counted_output(n, membership, snapshots) * share[producers["curve"]]
    now = len(membership.history.years)
    return [
        entries_for(producers.assign(period=period), now, BUILT, amounts)
        for period, amounts in enumerate(experience.T)
    ]


def _first_costs_by_year(membership: Membership) -> dict[int, SiteCosts]:
    """The first costs of each site, by the `from_year` that they count from, or else 0."""
    # Later vintages follow the newest of a site, which has its first cost.
    buyable = membership.buyable.sort_values("build_year", ascending=False, kind="stable")
    buyable = buyable.sort_values("first_cost", key=lambda cost: cost <= 0, kind="stable")
    from_year = np.array([curve.technology.from_year or 0 for curve in membership.curves])
    years, costs = np.where(buyable["early"], 0, from_year[buyable["curve"]]), {}
    for year in np.unique(years).tolist():
        sites = buyable[years == year].drop_duplicates("site")
        overnight = sites["first_overnight_cost"].astype(object).replace(np.nan, None)
        pairs = zip(sites["first_cost"], overnight, strict=True)
        costs[year] = dict(zip(sites["site"], pairs, strict=True))
    return costs


def stored_membership(n: Network, periods: pd.Index | None = None) -> Membership:
    """`continued_membership` for the network's technologies, or an error if it has none."""
    if not storage.load(n).technologies:
        raise LearningError("The network has no technologies. Add one with n.learning.add(...).")
    return continued_membership(n, periods)


def continued_membership(
    n: Network,
    periods: pd.Index | None = None,
    stored: storage.Stored | None = None,
    problems: list[str] | None = None,
    *,
    added: Collection[str] | None = None,
) -> Membership:
    """The technologies resolved for these periods, or all, with the curves' past from the record.

    That past is the earlier networks of a chain, and the solved periods before these. `stored`
    takes the place of what the network holds, so that a change can be tried first. `problems` and
    `added` go to `resolve_membership`.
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
        n, stored.technologies, history, periods, stored.year, problems, assets, added=added
    )


def check_technologies(
    n: Network, stored: storage.Stored, problems: list[str], *, incomplete: bool = False
) -> Horizon:
    """Raise these problems and those that the network would have with `stored`, if any.

    While technologies are added one by one, they are `incomplete`, and only the change is checked.
    """
    technologies = stored.technologies
    with_past = set(technologies) <= stored.history.technologies
    # A chain may pass through a network in which none of its technologies has members.
    if with_past and (members := members_of(n, technologies, technologies)).empty:
        raise_problems(problems)
        return horizon_of(n, None, stored.year, members)
    held = storage.load(n).technologies
    added = [name for name, technology in technologies.items() if technology != held.get(name)]
    checked = added if incomplete else None
    return continued_membership(n, None, stored, problems, added=checked).horizon


def opening_history(n: Network) -> History:
    """The curves' past with this network's periods and existing capacity, and nothing built."""
    stored = storage.load(n)
    history = stored.history.with_carriers(asset_table(n)["carrier"].unique())
    if stored_members(n).empty:
        horizon = check_technologies(n, stored, [])
        entries = history.entries(horizon)
    else:
        membership = continued_membership(n)
        horizon, entries = membership.horizon, membership.entries
    years = history.years + horizon.years.tolist()
    ledger = entries.to_dict("list")
    return history.model_copy(update={"years": years, "ledger": ledger, "one_year_of": []})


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
    earlier = resolve_membership(n, stored.technologies, stored.history, periods, assets=assets)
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
    known = membership.history.first_steps
    has_past = np.array([curve.region in known(curve.name) for curve in membership.curves])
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
