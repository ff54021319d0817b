"""What the plan of one case costs on the curves of another.

Cases differ only in their curves, so a plan keeps its dispatch and all its other costs.
"""

from __future__ import annotations

import logging

import numpy as np
from pypsa import Network

from pypsa_learning.curves.cost_model import DRIVER
from pypsa_learning.curves.curve import Array
from pypsa_learning.history.replay import stored_membership
from pypsa_learning.members.assets import planned_capacity
from pypsa_learning.members.membership import Membership
from pypsa_learning.results.table import mark_ups, new_capacity, planned_state, results_table
from pypsa_learning.studies.sweep import job as plans
from pypsa_learning.studies.sweep.job import Record
from pypsa_learning.studies.sweep.schedule import Schedule

logger = logging.getLogger(__name__)

MOST_CASES_WITH_REGRET = 1000
MOST_ROUNDS = 4
# Relative differences below these are the solver's tolerances: of costs, and of capacities.
SAME_COST, SAME_CAPACITY = 1e-7, 1e-6


def settle_regret(schedule: Schedule) -> Array:
    """The regret by plan and case, once no case has a better plan than its own."""
    table, tried = _CostTable(schedule), set[tuple[int, int]]()
    for _ in range(MOST_ROUNDS):
        if not (better := dict(table.better_plans().items() - tried)):
            break
        tried |= better.items()
        logger.info("Another case's plan is cheaper in %d cases. Solving them again.", len(better))
        starts = {case: schedule.records[plan]["plan"] for case, plan in better.items()}
        for case, again in sorted(schedule.solve_again(starts).items()):
            table.improve(case, again)
    # A solve that is cut short may not get back to its start, so what is left takes that plan.
    while better := table.better_plans():
        case, plan = next(iter(better.items()))
        table.improve(case, table.repriced(plan, case))
    return np.maximum(table.costs - np.diag(table.costs), 0)


class _CostTable:
    """The objective of each plan (down) in each case (across), or NaN."""

    def __init__(self, schedule: Schedule) -> None:
        self._schedule, self._records, job = schedule, schedule.records, schedule.job
        self._n = job.network_of({})
        self._snapshots = plans.snapshots_of(self._n, job.arguments)
        periods = self._snapshots.unique("period") if self._n.has_periods else None
        self._memberships = {
            i: stored_membership(job.network_of(case), periods)
            for i, case in enumerate(schedule.cases)
            if "plan" in self._records[i]
        }
        self.costs = np.full((len(schedule.cases),) * 2, np.nan)
        for plan in self._memberships:
            self._price(plan)
        if not all(self._comparable(min(self._memberships), i) for i in self._memberships):
            logger.warning(
                "extra_functionality differs between cases, or uses the learning cost. Only a "
                "solve could tell whether a plan keeps to it in another case, so there it has NaN."
            )

    def better_plans(self) -> dict[int, int]:
        """For each case that has one, the cheapest plan that beats its own."""
        cheapest = {case: int(np.nanargmin(self.costs[:, case])) for case in self._memberships}
        return {
            case: plan
            for case, plan in cheapest.items()
            if self.costs[case, case] - self.costs[plan, case]
            > SAME_COST * _size(self._records[case])
        }

    def improve(self, case: int, other: Record) -> None:
        if "error" not in other:
            self._schedule.keep(case, _best_of(self._records[case], other))
            self._price(case)

    def repriced(self, plan: int, case: int) -> Record:
        """The record of a case that takes over another's plan."""
        membership, own = self._memberships[case], self._records[case]
        self._restore(plan)
        state = planned_state(self._n, membership, self._snapshots)
        report = {"objective": self.costs[plan, case], "solves": 0, "seconds": 0.0}
        report["max_violation"] = self._records[plan]["report"].get("max_violation")
        return own | {
            "report": own["report"] | report,
            "results": results_table(self._n, membership, state).reset_index().to_dict("list"),
            **{key: self._records[plan][key] for key in ("built", "plan")},
        }

    def _price(self, plan: int) -> None:
        self._restore(plan)
        objective = self._records[plan]["report"]["objective"]
        at_input_costs = objective - self._change_by_curves(plan)[0]
        self.costs[plan] = np.nan
        for case in self._memberships:
            if self._comparable(plan, case):
                change, fits = self._change_by_curves(case)
                self.costs[plan, case] = at_input_costs + change if fits else np.nan
        self.costs[plan, plan] = objective

    def _change_by_curves(self, case: int) -> tuple[float, bool]:
        """What a case's curves add to the input costs of the restored plan, and whether it fits."""
        membership = self._memberships[case]
        state = planned_state(self._n, membership, self._snapshots)
        bought = new_capacity(self._n, membership.purchases)
        replaced = float(membership.purchases["replaced"].to_numpy() @ bought)
        change = membership.cost_model.cost(state) - replaced + mark_ups(self._n, membership).sum()
        return change, _fits(membership, bought, state) and _keeps_pace(self._n, membership)

    def _comparable(self, plan: int, case: int) -> bool:
        one, other = self._records[plan], self._records[case]
        same = one.get("additions") == other.get("additions")
        return (
            same and not one.get("additions_use_curves") and not other.get("additions_use_curves")
        )

    def _restore(self, plan: int) -> None:
        plans.restore(self._n, self._records[plan]["plan"], self._schedule.job.arguments)


def _fits(membership: Membership, bought: Array, state: Array) -> bool:
    """Whether a plan keeps to each curve's `max_experience` and whole `packages`."""
    built = membership.by_curve_and_period(bought * membership.purchases["coupling"]).cumsum(axis=1)
    for curve, own, driver in zip(membership.curves, built, state[DRIVER], strict=True):
        added = driver - curve.initial if curve.from_output else own
        if added.max() > max(curve.room, 0) + SAME_CAPACITY * (curve.initial + added.max()):
            return False
        if curve.technology.packages:
            edges = np.cumsum([0, *curve.technology.packages])
            if np.abs(own[:, None] - edges).min(axis=1).max() > 10 * SAME_CAPACITY * edges[-1]:
                return False
    return True


def _keeps_pace(n: Network, membership: Membership) -> bool:
    """Whether the plan that a network holds keeps to each `growth_rate`."""
    for growth in membership.growth:
        if growth.technology.growth_rate is not None:
            capacity = planned_capacity(n, growth.members)
            rows, room = growth.rows(growth.technology.growth_rate)
            tolerance = SAME_CAPACITY * (abs(rows) @ capacity + capacity.max())
            # A row of fixed capacity alone is no limit.
            if (rows @ capacity > room + tolerance)[np.diff(rows.indptr) > 0].any():
                return False
    return True


def _best_of(first: Record, second: Record) -> Record:
    """The cheaper plan of two solves of a case, with the higher bound and the work of both."""
    reports = first["report"], second["report"]
    best = second if reports[1]["objective"] < reports[0]["objective"] else first
    objective, size = best["report"]["objective"], _size(best)
    bounds = [r["lower_bound"] for r in reports if r["lower_bound"] is not None]
    bound = max(bounds, default=None)
    merged = {key: sum(report[key] for report in reports) for key in ("solves", "seconds")}
    if bound is not None and bound > objective + SAME_CAPACITY * size:
        logger.warning("A case's bound lay above the cost of a plan, and is withdrawn.")
        bound, merged["condition"] = None, "suboptimal"
    merged["lower_bound"] = None if bound is None else min(bound, objective)
    merged["gap"] = None if bound is None else max(objective - bound, 0) / size
    return best | {"report": best["report"] | merged}


def _size(record: Record) -> float:
    return float(max(abs(record["report"]["objective"] + record["plan"]["constant"]), 1e-9))
