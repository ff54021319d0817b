"""What the plan of one case costs on the curves of another.

Cases differ only in their curves, so a plan keeps its dispatch and all its other costs. Each case
prices all plans at once, as arrays, so that the time grows with the cases and not with their pairs.
"""

from __future__ import annotations

import logging
from collections.abc import Collection

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.curves.cost_model import DRIVER
from pypsa_learning.curves.curve import Array, Flags
from pypsa_learning.history import storage
from pypsa_learning.history.recording import change_technologies
from pypsa_learning.history.replay import stored_membership
from pypsa_learning.members.membership import Membership, planned_state
from pypsa_learning.methods.search import gap_divisor, relative_gap
from pypsa_learning.results.table import results_table
from pypsa_learning.saved.case_files import CaseRecord
from pypsa_learning.studies.sweep.cases import solved_technologies, technologies_of
from pypsa_learning.studies.sweep.job import CasePlan, restore, snapshots_of
from pypsa_learning.studies.sweep.schedule import Schedule

logger = logging.getLogger(__name__)

MOST_CASES_WITH_REGRET = 1000
MOST_ROUNDS = 4
# Relative differences below these are the solver's tolerances: of costs, and of capacities.
SAME_COST, SAME_CAPACITY = 1e-7, 1e-6


def settle_regret(schedule: Schedule) -> Array:
    """The regret by plan and case in the objective's units, once no case has a better plan.

    The schedule's records then hold any plans that their cases have gained.
    """
    table, tried = _CostTable(schedule), set[tuple[int, int]]()
    for _ in range(MOST_ROUNDS):
        if not (better := dict(table.better_plans().items() - tried)):
            break
        tried |= better.items()
        logger.info("Another case's plan is cheaper in %d cases. Solving them again.", len(better))
        starts = {case: schedule.records[plan]["plan"] for case, plan in better.items()}
        table.improve(schedule.solve_again(starts))
    # A solve that is cut short may not get back to its start, so what is left takes that plan.
    while better := table.better_plans():
        table.improve({case: table.repriced(plan, case) for case, plan in better.items()})
    return np.maximum(table.costs - np.diag(table.costs), 0)


class _CostTable:
    """The objective of each plan (down) in each case (across), or NaN."""

    def __init__(self, schedule: Schedule) -> None:
        self._schedule, self._records, job = schedule, schedule.records, schedule.job
        self._n, self._memberships = job.network_of({}), dict[int, Membership]()
        self._snapshots = snapshots_of(self._n, job.arguments)
        periods = self._snapshots.unique("period") if self._n.has_periods else None
        self._hours = _hours_by_period(self._n, self._snapshots)
        stated = storage.load(self._n).technologies
        for i, (case, record) in enumerate(zip(schedule.cases, self._records, strict=True)):
            if "plan" in record:
                solved = solved_technologies(record) or technologies_of(stated, case)
                change_technologies(self._n, solved)
                self._memberships[i] = stored_membership(self._n, periods)
        self.costs = np.full((len(schedule.cases),) * 2, np.nan)
        self._price(self._memberships)
        if len({_model_of(i, self._records[i]) for i in self._memberships}) > 1:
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

    def improve(self, others: dict[int, CaseRecord]) -> None:
        """Give each of these cases the better of its record and the other one."""
        solved = [case for case in sorted(others) if "error" not in others[case]]
        for case in solved:
            self._schedule.keep(case, _best_of(self._records[case], others[case]))
        self._price(solved)

    def repriced(self, plan: int, case: int) -> CaseRecord:
        """The record of a case that takes over another's plan."""
        membership, own = self._memberships[case], self._records[case]
        restore(self._n, self._records[plan]["plan"], self._schedule.job.arguments)
        state = planned_state(self._n, membership, self._snapshots)
        report = {"objective": self.costs[plan, case], "solves": 0, "seconds": 0.0}
        report["max_violation"] = self._records[plan]["report"].get("max_violation")
        return own | {
            "report": own["report"] | report,
            "results": results_table(self._n, membership, state).reset_index().to_dict("list"),
            **{key: self._records[plan][key] for key in ("built", "plan")},
        }

    def _price(self, cases: Collection[int]) -> None:
        """Fill the rows of these cases' plans."""
        if not (rows := list(cases)):
            return
        plans = _Plans([self._records[i]["plan"] for i in rows], self._hours)
        models = np.array([_model_of(i, self._records[i]) for i in rows])
        changes = np.full((len(rows), len(self.costs)), np.nan)
        fits = np.zeros(changes.shape, dtype=bool)
        for case, membership in self._memberships.items():
            changes[:, case], fits[:, case] = _priced(membership, plans)
            fits[:, case] &= models == _model_of(case, self._records[case])
        own = np.arange(len(rows)), rows
        objectives = np.array([self._records[i]["report"]["objective"] for i in rows])
        self.costs[rows] = np.where(fits, (objectives - changes[own])[:, None] + changes, np.nan)
        self.costs[rows, rows] = objectives


def _model_of(case: int, record: CaseRecord) -> str:
    """The same for cases whose plans keep to each other's `extra_functionality`."""
    if record.get("additions_use_curves"):
        return f"that of case {case} alone"
    return str(record.get("model_additions", record.get("additions")))


def _hours_by_period(n: Network, snapshots: pd.Index) -> pd.Series:
    """In the order in which the snapshots have the periods, as a plan's `output` is."""
    hours = n.snapshot_weightings["generators"].loc[snapshots]
    return hours.groupby(level=0, sort=False).sum() if n.has_periods else pd.Series([hours.sum()])


class _Plans:
    """Several plans as arrays, whose last axis is that of the plans."""

    def __init__(self, plans: list[CasePlan], hours: pd.Series) -> None:
        self.count = len(plans)
        self._capacity = {
            component: np.array([plan["capacity"][component] for plan in plans], dtype=float).T
            for component in plans[0]["capacity"]
        }
        with_output = all("output" in plan for plan in plans)
        self._output = {
            component: np.array([plan["output"][component] for plan in plans]).T
            for component in (plans[0]["output"] if with_output else ())
        }
        self._hours = hours

    def capacity(self, assets: pd.DataFrame) -> Array:
        """By row of an asset table, as `planned_capacity` gives it for one plan."""
        planned, settled = self._rows(self._capacity, assets), assets[["settled"]].to_numpy(float)
        return np.where(np.isnan(settled), planned, settled)

    def yearly_output(self, assets: pd.DataFrame) -> Array:
        """In MWh, by row of an asset table and period, from the first period to the last."""
        hours = self._hours
        output = self._rows(self._output, assets, len(hours)) * hours.to_numpy()[:, None]
        return output[:, hours.index.argsort()]

    def _rows(self, tables: dict[str, Array], assets: pd.DataFrame, *shape: int) -> Array:
        values = np.zeros((len(assets), *shape, self.count))
        components, rows = assets["component"].to_numpy(), assets["row"].to_numpy()
        for component in set(components):
            values[components == component] = tables[component][rows[components == component]]
        return values


def _priced(membership: Membership, plans: _Plans) -> tuple[Array, Flags]:
    """What a case's curves add to each plan's input costs, and whether it keeps to their limits."""
    model, purchases, producers = membership.cost_model, membership.purchases, membership.producers
    bought = np.maximum(plans.capacity(purchases) - purchases[["existing"]].to_numpy(), 0)
    shape = (*model.size, plans.count)
    states = (membership.state_matrix @ bought).reshape(2, *shape)
    own = (membership.build_matrix @ bought).reshape(shape)
    if len(producers):
        shares = (producers["coupling"] * producers["probability"]).to_numpy()[:, None, None]
        output = np.zeros(shape)
        np.add.at(output, producers["curve"].to_numpy(), shares * plans.yearly_output(producers))
        output *= model.years_counted[..., None]
        states[DRIVER] += (model.driver_map @ output.reshape(-1, plans.count)).reshape(shape)
        own += output
    states, added = np.moveaxis(states, -1, 1), own.cumsum(axis=1)
    added[model.by_record] = np.moveaxis(model.reached(states[DRIVER]), 0, -1)[model.by_record]
    mark_ups, keeps_pace = _growth(membership, plans)
    change = model.costs(states) - purchases["replaced"].to_numpy() @ bought + mark_ups
    return change, _keeps_limits(membership, added) & keeps_pace


def _keeps_limits(membership: Membership, added: Array) -> Flags:
    """Whether each plan keeps to the limits on experience, and to whole packages.

    `added` is the own experience that it has added, by curve, period and plan.
    """
    fits = np.ones(added.shape[-1], dtype=bool)
    for curve, own, targets in zip(membership.curves, added, membership.targets, strict=True):
        tolerance = SAME_CAPACITY * (curve.initial + own[-1])
        fits &= own[-1] <= max(curve.room, 0) + tolerance
        fits &= (own >= targets[:, None] - tolerance).all(axis=0)
        if curve.technology.packages:
            edges = np.cumsum([0, *curve.technology.packages])
            off_edge = np.abs(own[..., None] - edges).min(axis=-1).max(axis=0)
            fits &= off_edge <= 10 * SAME_CAPACITY * edges[-1]
    return fits


def _growth(membership: Membership, plans: _Plans) -> tuple[Array, Flags]:
    """Each plan's mark-ups, and whether it keeps to every `growth_rate`."""
    mark_ups, fits = np.zeros(plans.count), np.ones(plans.count, dtype=bool)
    for growth in membership.growth:
        capacity = plans.capacity(growth.members)
        for rate, step in growth.steps.items():
            rows, room = growth.paying_rows(rate)
            beyond = np.maximum(rows @ capacity - room[:, None], 0)
            mark_ups += step * growth.unit_prices.ravel() @ beyond
        if growth.technology.growth_rate is not None:
            rows, room = growth.rows(growth.technology.growth_rate)
            tolerance = SAME_CAPACITY * (abs(rows) @ capacity + capacity.max(axis=0))
            # A row of fixed capacity alone is no limit.
            is_limit = np.diff(rows.indptr) > 0
            fits &= (rows @ capacity <= room[:, None] + tolerance)[is_limit].all(axis=0)
    return mark_ups, fits


def _best_of(first: CaseRecord, second: CaseRecord) -> CaseRecord:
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
    merged |= {"lower_bound": None, "gap": None}
    if bound is not None:
        merged["lower_bound"] = min(bound, objective)
        merged["gap"] = relative_gap(objective, bound, best["plan"]["constant"])
    return best | {"report": best["report"] | merged}


def _size(record: CaseRecord) -> float:
    return gap_divisor(record["report"]["objective"], record["plan"]["constant"])
