"""Hold what a network remembers of earlier solves against the network as it is now.

Networks are edited between solves. `remembered_assets` finds which capacity an earlier solve built,
and at what cost. `current_solution` checks that the stored results still describe the plan.
"""

from __future__ import annotations

import math
from dataclasses import asdict

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.errors import LearningError
from pypsa_learning.history import storage
from pypsa_learning.history.inheritance import with_inheritance
from pypsa_learning.history.storage import ASSET, Stored, load
from pypsa_learning.members.assets import ROUNDING, asset_table, planned_capacity
from pypsa_learning.members.membership import horizon_of, members_of, retirable_assets
from pypsa_learning.members.selection import is_member
from pypsa_learning.results.report import Report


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
        purchases = pd.DataFrame({"fom_change": 0.0} | record.purchases)
        assets = _with_purchases(assets, purchases, first_period or -math.inf)
    return assets


def stored_members(n: Network) -> pd.DataFrame:
    """The asset table's rows for the active members of the network's technologies."""
    stored = load(n)
    return members_of(n, stored.technologies, stored.history.technologies)


def aligned(assets: pd.DataFrame, records: pd.DataFrame) -> pd.DataFrame:
    """The record of each row of an asset table, or NaN."""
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


STALE = (
    "This network was solved again without pypsa_learning, so its learning results describe "
    "another plan. Solve it with the package imported, or price the plan it holds with "
    "n.learning.evaluate()."
)


def current_solution(n: Network) -> storage.Solution | None:
    """The last solve with learning, or an error if another has replaced its plan."""
    solution = storage.load(n).solution
    if solution is None:
        return None
    if not _solved_since(n, solution):
        return _with_moved_constant(n, solution)
    if not holds_fixed_plan(n):
        raise LearningError(STALE)
    return solution.model_copy(
        update={"report": asdict(Report("dispatch", float(n.objective or 0)))}
    )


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
    """Every solve that we see leaves the report with the network's objective."""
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
