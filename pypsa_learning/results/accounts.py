"""Who pays for a plan and who gains by it: `n.learning.accounts()`.

Every payment is booked twice, so only real costs are left in the sum over all parties. Energy is
traded at the nodal prices, what a global constraint limits at its shadow price, and the state pays
the subsidies. All is read from the network's tables, so it needs no model.

Amounts are arrays by period and asset, with the objective's weights.
"""

from __future__ import annotations

import logging
import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.compat.pypsa_api import (
    ADJUSTMENT,
    Components,
    nominal_attrs,
    objective_of,
    output_column,
)
from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import LearningError
from pypsa_learning.history import storage
from pypsa_learning.history.replay import current_solution
from pypsa_learning.members.assets import GLOBAL, Horizon, asset_table, planned_capacity, regions_of
from pypsa_learning.members.membership import new_capacity
from pypsa_learning.results.subsidies import SolvedPlan, as_savings, check_bus_column, solved_plan
from pypsa_learning.results.table import asset_mark_ups

logger = logging.getLogger(__name__)

INDEX = ["period", "region", "party"]
AMOUNTS = ["revenue", "opex", "capex", "subsidy"]
CONSUMERS, LIMITS, STATE = "consumers", "limits", "state"
# By storage component: its level, and the flag that makes that cyclic.
_LEVELS = {
    "Store": ("e", "e_cyclic"),
    "StorageUnit": ("state_of_charge", "cyclic_state_of_charge"),
}


def accounts(n: Network, by: str | None) -> pd.DataFrame:
    """The table of `n.learning.accounts()`; an empty one if there is no solve."""
    check_bus_column(n, by)
    plan = solved_plan(n) if current_solution(n) else None
    if plan is None and not n.is_solved:
        return pd.DataFrame(columns=[*INDEX, *AMOUNTS, "net"]).set_index(INDEX).astype(float)
    books = _Books(n, plan)
    assets, loads = books.assets, n.c.loads.static
    rent, subsidy = books.rents(), books.subsidies()
    at_assets = regions_of(n, by, assets, [])
    at_loads = regions_of(n, by, loads.assign(other_bus=""), [])
    owners = assets["carrier"].mask(assets["carrier"] == "", assets["component"])
    owners = owners.mask(owners.isin([CONSUMERS, LIMITS, STATE]), owners + " (carrier)")
    paid_by_owners = {"opex": books.opex(), "capex": books.capex(), "subsidy": subsidy}
    entries = [
        books.entries(at_loads, CONSUMERS, revenue=books.sales(n.c.loads) * books.is_served),
        books.entries(at_assets, owners, revenue=books.revenue() - rent, **paid_by_owners),
        books.entries(at_assets, LIMITS, revenue=rent),
        books.entries(at_assets, STATE, subsidy=-subsidy),
    ]
    # Every party has a row everywhere, so that two networks' tables can be subtracted.
    regions = sorted({*at_loads, *at_assets} or {GLOBAL})
    parties = [CONSUMERS, *sorted(owners.unique()), LIMITS, STATE]
    rows = pd.MultiIndex.from_product([books.horizon.years, regions, parties], names=INDEX)
    table = pd.concat(entries).groupby(INDEX)[AMOUNTS].sum().reindex(rows, fill_value=0.0)
    table["net"] = table["revenue"] - table["opex"] - table["capex"] + table["subsidy"]
    booked, total = -table["net"].sum(), objective_of(n) + (n.objective_constant or 0)
    if not math.isclose(booked, total, rel_tol=1e-4):
        if plan is None and storage.load(n).technologies:
            # The plan was priced on curves that have changed since, which cleared its results.
            return table[:0]
        logger.warning(
            "The accounts add up to a cost of %.7g, but the objective with its constant is %.7g. "
            "They leave out terms of your own and a risk preference, and use the network's costs "
            "as they are now.",
            booked,
            total,
        )
    return table.sort_index() + 0.0


class _Books:
    """The payments of a solved network, for the rows of its asset table."""

    def __init__(self, n: Network, plan: SolvedPlan | None) -> None:
        self.n, self.plan, self.assets = n, plan, asset_table(n)
        self.snapshots = plan.snapshots if plan else n.snapshots
        if plan:
            self.horizon = plan.membership.horizon
        else:
            self.horizon = Horizon.of_periods(n, n.periods) if n.has_periods else Horizon.of_year(0)
        years = self.snapshots.get_level_values(0) if n.has_periods else self.horizon.years[0]
        in_period = self.horizon.years[:, None] == np.broadcast_to(years, len(self.snapshots))
        self.in_period = in_period.astype(float)
        """By period and snapshot: 1 where the snapshot is in the period."""
        weightings = n.snapshot_weightings.loc[self.snapshots]
        self.hours = self.in_period * weightings["generators"].to_numpy()
        """By period and snapshot: the weights that turn power into yearly output."""
        objective = weightings["objective"].to_numpy()
        self.weights = self.horizon.weights[:, None] * in_period * objective
        """By period and snapshot: the objective's weights."""
        lives = self.assets["build_year"].to_numpy(), self.assets["lifetime"].to_numpy()
        self.active = self.horizon.activity(*lives).T & self.assets["active"].to_numpy()
        self.lifelong = self.horizon.weights[:, None] * self.active
        """By period and asset: the weight of a yearly payment on its capacity."""
        self.sized = np.where(self.assets["extendable"], planned_capacity(n, self.assets), 0)
        """By asset: the capacity that the solve chose. A fixed one may be infinite, and has 0."""
        self.probability = self.assets["probability"].to_numpy()
        self.is_served = n.c.loads.static["active"].to_numpy()
        self.prices = self._nodal_prices()

    def entries(self, regions: Any, parties: Any, **amounts: Array) -> pd.DataFrame:
        """A row for each period and asset, with these of the `AMOUNTS`."""
        count, periods = len(regions), len(self.horizon.years)
        labels = {
            "period": np.repeat(self.horizon.years, count),
            "region": np.tile(regions, periods),
            "party": np.tile(np.broadcast_to(np.asarray(parties, dtype=object), count), periods),
        }
        flat = {key: np.ravel(values) for key, values in amounts.items()}
        return pd.DataFrame(labels | dict.fromkeys(AMOUNTS, 0.0) | flat)

    def revenue(self) -> Array:
        """What assets sell at all their buses, less what they buy there."""
        return self._by_asset(self.sales) * self.active

    def sales(self, c: Components) -> Array:
        """The same for one component, loads included."""
        static, total = c.static, np.zeros((len(self.weights), len(c.static)))
        pattern = r"bus\d+" if "bus0" in c.defaults.index else "bus"
        for column in static.columns[static.columns.astype(str).str.fullmatch(pattern)]:
            port, buses = column.removeprefix("bus"), static[column].to_numpy()
            if self.n.has_scenarios:
                scenarios = static.index.get_level_values("scenario")
                buses = pd.MultiIndex.from_arrays([scenarios, buses])
            prices = self.prices.reindex(columns=buses, fill_value=0.0).to_numpy()
            sign = -1 if port else static["sign"].to_numpy()
            # PyPSA's prices carry their scenario's probability already.
            total += sign * (self.weights @ (prices * self._output(c, f"p{port}")))
        return total

    def opex(self) -> Array:
        """All costs of operation that PyPSA's objective has."""
        return self._by_asset(self._running_costs) * self.active * self.probability

    def capex(self) -> Array:
        """What extendable assets pay for their capacity, with upkeep and mark-ups."""
        assets = self.assets
        piecewise = self._by_asset(lambda c: output_column(c.static, ADJUSTMENT).to_numpy())
        unit = assets["cost"] + assets["fom_cost"] + piecewise * assets["piecewise"]
        yearly = (unit * self.sized).to_numpy(copy=True)
        if self.plan:
            units = self.plan.units()
            learnt = (units["change"] + units["fom_change"]) * new_capacity(self.n, units)
            yearly[units["asset"]] += learnt + asset_mark_ups(self.n, self.plan.membership, units)
        return np.where(assets["extendable"], yearly, 0) * self.lifelong * self.probability

    def subsidies(self) -> Array:
        """Those that the plan needs, or after a market run those that were given."""
        yearly, on_output = np.zeros(len(self.assets)), np.zeros(self.active.shape)
        if (plan := self.plan) is None:
            return on_output
        given = plan.solution.subsidies
        saved = plan.savings() if given is None else as_savings(plan.membership, given)
        units, per_mwh = plan.units(saved), plan.output_subsidies(saved)
        output = self._by_asset(lambda c: self.hours @ self._dispatch(c))[:, per_mwh.index]
        on_output[:, per_mwh.index] = self.horizon.weights[:, None] * per_mwh.T * output
        yearly[units["asset"]] = units["subsidy"] * new_capacity(self.n, units)
        on_capacity = np.where(self.assets["extendable"], yearly, 0) * self.lifelong
        return (on_capacity + on_output * self.active) * self.probability

    def rents(self) -> Array:
        """What assets pay for their part in the global constraints, at the shadow prices."""
        limits, rents = self.n.c.global_constraints.static, np.zeros(self.active.shape)
        for _, limit in limits[limits["mu"].fillna(0) != 0].iterrows():
            period = limit["investment_period"]
            counted = np.ones(len(rents), dtype=bool)
            if self.n.has_periods and pd.notna(period):
                counted = self.horizon.years == period
            if limit["type"] in ("primary_energy", "operational_limit", "co2_atmosphere"):
                use = self._by_asset(lambda c: self._energy_used(c, limit, counted))  # noqa: B023
            else:
                use = self._capacity_used(limit, counted)
            rents -= limit["mu"] * use * self.active * counted[:, None]
        return rents

    def _energy_used(self, c: Components, limit: pd.Series, counted: Array) -> Array:
        """A component's terms in a limit on energy or emissions."""
        carriers = self.assets["carrier"][self.assets["component"] == c.name]
        if limit["type"] == "co2_atmosphere":
            # PyPSA-Eur's cap is on the bare level of each store whose bus has any emission.
            carriers = c.static.get("bus", carriers).map(self.n.c.buses.static["carrier"])
        if limit["type"] == "operational_limit":
            rates = (carriers == limit["carrier_attribute"]).to_numpy(dtype=float)
        else:
            by_carrier = self.n.c.carriers.static[limit["carrier_attribute"]]
            rates = carriers.map(by_carrier).to_numpy(dtype=float, na_value=0.0)
        years = self.horizon.lengths[:, None]
        if limit["type"] == "co2_atmosphere":
            rates = -1.0 * (rates != 0) * (c.name == "Store")
            years = np.ones_like(years)
        if c.name == "Generator":
            used = self._output(c, "p")
            if limit["type"] == "primary_energy":
                efficiency = self._input(c, "efficiency")
                used = used / np.where(efficiency != 0, efficiency, np.inf)
            return years * rates * (self.hours @ used)
        if c.name not in _LEVELS:
            return np.zeros((len(counted), len(rates)))
        (level, cyclic), static = _LEVELS[c.name], c.static
        ends = self._output(c, level)[self.in_period.cumsum(axis=1).argmax(axis=1)]
        active = self.active[:, self.assets["component"] == c.name]
        # A level that runs on from period to period falls from where the one before left it.
        left = pd.DataFrame(np.where(active & counted[:, None], ends, np.nan)).ffill().shift()
        goes_on = left.notna().to_numpy() & ~static[f"{level}_initial_per_period"].to_numpy()
        starts = np.where(goes_on, left, static[f"{level}_initial"])
        return years * rates * ~static[cyclic].to_numpy() * (starts - ends)

    def _capacity_used(self, limit: pd.Series, counted: Array) -> Array:
        """The terms of a limit on capacity, each spread over the periods in which it counts."""
        assets, kind = self.assets, limit["type"]
        named = re.sub(r"[\[\]()]", "", str(limit["carrier_attribute"])).split(",")
        is_branch = assets["component"].isin(["Line", "Link"])
        in_grid = is_branch & assets["carrier"].isin([name.strip() for name in named])
        weights = self.lifelong * counted[:, None]
        if kind == "tech_capacity_expansion_limit":
            bus = limit.get("bus")
            at_bus = assets["bus"] == bus if isinstance(bus, str) and bus else True
            per_unit = (assets["carrier"] == limit["carrier_attribute"]) & at_bus
        elif kind == "transmission_volume_expansion_limit":
            lengths = self._by_asset(lambda c: c.static.get("length", np.zeros(len(c.static))))
            per_unit = in_grid * lengths
        elif kind == "transmission_expansion_cost_limit":
            over_all = self.n.has_periods and pd.isna(limit["investment_period"])
            per_unit = in_grid * assets["cost"] * (weights.sum(axis=0) if over_all else 1)
        else:
            return np.zeros(weights.shape)
        whole = np.where(self.sized > 0, per_unit, 0) * self.sized
        return whole * weights / np.where(weights.any(axis=0), weights.sum(axis=0), 1)

    def _running_costs(self, c: Components) -> Array:
        total = np.zeros((len(self.weights), len(c.static)))
        for cost, amounts, weights in self._priced_operation(c):
            if cost in c.static:
                price = self._input(c, cost) + self._output(c, f"{cost}_piecewise_opt")
                total += weights @ (price * amounts)
        return total

    def _priced_operation(self, c: Components) -> Iterator[tuple[str, Array, Array]]:
        """Each cost attribute, what it is paid on, and with which weights."""
        dispatch = self._dispatch(c)
        yield "marginal_cost", dispatch, self.weights
        yield "marginal_cost_quadratic", dispatch**2, self.weights
        if c.name in _LEVELS:
            yield "marginal_cost_storage", self._output(c, _LEVELS[c.name][0]), self.weights
            yield "spill_cost", self._output(c, "spill"), self.weights
        if "committable" in c.static and (commits := c.static["committable"].to_numpy()).any():
            yield "stand_by_cost", self._output(c, "status") * commits, self.weights
            # PyPSA's objective gives these two no weight of any kind.
            yield "start_up_cost", self._output(c, "start_up") * commits, self.in_period
            yield "shut_down_cost", self._output(c, "shut_down") * commits, self.in_period

    def _nodal_prices(self) -> pd.DataFrame:
        """A snapshot without weight has no price, and nothing is paid in it."""
        prices = self.n.c.buses.dynamic["marginal_price"].reindex(self.snapshots).astype(float)
        prices.loc[~self.weights.any(axis=0)] = 0.0
        if len(prices.columns) and prices.isna().all(axis=None):
            raise LearningError(
                "The accounts need nodal prices, and the last solve left none. Solve again with "
                "more time."
            )
        return prices.fillna(0.0)

    def _by_asset(self, of_component: Any) -> Array:
        """Join a function's values for each component, in the order of the asset table."""
        present = [self.n.c[name] for name in nominal_attrs if not self.n.c[name].static.empty]
        return np.concatenate([of_component(c) for c in present], axis=-1)

    def _dispatch(self, c: Components) -> Array:
        return self._output(c, {"StorageUnit": "p_dispatch", "Link": "p0"}.get(c.name, "p"))

    def _output(self, c: Components, attribute: str) -> Array:
        """By snapshot and asset. A file leaves out the columns that are all 0."""
        frame = c.dynamic.get(attribute)
        if frame is None or frame.empty:
            return np.zeros((len(self.snapshots), len(c.static)))
        frame = frame.reindex(index=self.snapshots, columns=c.static.index)
        default = c.defaults["default"].get(attribute, 0.0)
        return np.nan_to_num(frame.astype(float).fillna(default).to_numpy(), posinf=0, neginf=0)

    def _input(self, c: Components, attribute: str) -> Array:
        """By snapshot and asset, or by asset alone where it cannot vary."""
        if attribute not in c.dynamic or c.dynamic[attribute].empty:
            return c.static[attribute].to_numpy(dtype=float)
        dense = self.n.get_switchable_as_dense(c.name, attribute, self.snapshots)
        return dense.reindex(columns=c.static.index).to_numpy(dtype=float)
