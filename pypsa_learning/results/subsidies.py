"""What investors would need to build a plan: `n.learning.subsidies()` and `decentralised()`.

A unit's subsidy is what it saves on all purchases by lowering their prices, which is a derivative
of the one cost function. Nothing of it is stored: `solved_plan` reads the plan from the network
again, and checks it against the stored results. The market mode uses the same definitions.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.compat.pypsa_api import copy_without_model, cost_input, nominal_attrs
from pypsa_learning.curves.cost_model import DRIVER
from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import LearningError, some, suggestion
from pypsa_learning.history import storage
from pypsa_learning.history.recording import change_technologies
from pypsa_learning.history.replay import continued_membership, current_solution, holds_fixed_plan
from pypsa_learning.members.assets import MARK_UP_BASIS, annuity_factor, regions_of
from pypsa_learning.members.membership import Membership, new_capacity, planned_state
from pypsa_learning.parameters.schema import Technology
from pypsa_learning.results.costs import INDEX, by_row, curve_regions, row_labels
from pypsa_learning.results.paid_costs import book_plain_plan, unit_costs
from pypsa_learning.results.savings import Savings, savings

logger = logging.getLogger(__name__)

COLUMNS = [
    "paid_cost",
    "last_unit_cost",
    "marginal_cost",
    "subsidy",
    "share",
    "saved_elsewhere",
    "new_capacity",
    "budget",
    "output_subsidy",
]
_NAME = ["component", "name"]
# A cost that is within 1e-4 of a smooth optimum leaves its slope off by about the root of that.
_FLAT_OPTIMUM = 0.02


@dataclass(frozen=True)
class SolvedPlan:
    """The plan of a network's last solve, on its curves."""

    n: Network
    """For reading only: the network, or a copy in which a plan that was fixed is extendable."""
    solution: storage.Solution
    membership: Membership
    snapshots: pd.Index
    """Those of the periods that were solved."""
    state: Array

    def units(self, factors: Array | None = None) -> pd.DataFrame:
        """`unit_costs` at these factors or at those paid, with each asset's `subsidy`."""
        membership = self.membership
        paid = membership.cost_model.factors(self.state[DRIVER])
        units = unit_costs(membership, paid if factors is None else factors)
        return units.assign(subsidy=self.per_unit(units, self.savings()))

    def savings(self, regions: pd.Series | None = None) -> Savings:
        """All savings, or those in each asset's own region."""
        built = new_capacity(self.n, self.membership.purchases)
        kinks = self.solution.run.get("kinks", ())
        return savings(self.membership, self.state, built, regions, kinks)

    def per_unit(self, units: pd.DataFrame, saved: Savings) -> pd.Series:
        """For rows of `buyable`: the savings on all of its curves, in units of `capital_cost`."""
        purchases = self.membership.purchases
        total = purchases.assign(saved=saved.by_purchase).groupby(_NAME)["saved"].sum()
        total = total.reindex(pd.MultiIndex.from_frame(units[_NAME])).to_numpy()
        return total / units["active_periods"].where(units["active_periods"] > 0, np.inf)

    def output_subsidies(self) -> pd.DataFrame:
        """For a MWh, in the units of `marginal_cost`: by `asset` and position of the period."""
        weights = self.membership.horizon.weights
        per_mwh = self.savings().by_output / np.where(weights > 0, weights, np.inf)
        return pd.DataFrame(per_mwh).groupby(self.membership.producers["asset"].to_numpy()).sum()


def solved_plan(n: Network) -> SolvedPlan:
    """The last solve's plan, or an error if there is none or its members have changed since."""
    solution = current_solution(n)
    if solution is None:
        raise LearningError("The network has no plan with learning yet. Call n.optimize() first.")
    periods, snapshots = None, n.snapshots
    if n.has_periods:
        periods = pd.Index(solution.results["period"]).unique()
        snapshots = snapshots[snapshots.get_level_values("period").isin(periods)]
    if holds_fixed_plan(n):
        n = _extendable_again(n, periods)
    membership = continued_membership(n, periods)
    state, purchases = planned_state(n, membership, snapshots), membership.purchases
    factors = membership.cost_model.factors(state[DRIVER])
    spent = membership.by_curve_and_period(new_capacity(n, purchases) * purchases["weight"])
    found = {"cost_factor": factors.ravel(), "investment": (spent * factors).ravel()}
    for column, values in found.items():
        stored = np.array(solution.results[column])
        if stored.shape != values.shape or not np.allclose(
            values, stored, 1e-3, 1e-6 * stored.max()
        ):
            raise LearningError(
                "The members' costs, capacities or output have changed since the solve with "
                "learning, so its prices no longer follow from the network. Undo that, or solve "
                "again."
            )
    if solution.run.get("outlook"):
        logger.warning(
            "The subsidies count only what is saved in the periods that were solved, and not the "
            "outlook's credit. For the whole of them, ask the outlook's own network."
        )
    return SolvedPlan(n, solution, membership, snapshots, state)


def _extendable_again(n: Network, periods: pd.Index | None) -> Network:
    """A copy without what `fix_optimal_capacities` did to the members of these periods."""
    freed = copy_without_model(n)
    purchases = pd.DataFrame(storage.load(n).record.purchases or {"component": [], "period": []})
    if periods is not None:
        purchases = purchases[purchases["period"].isin(periods)]
    for component, rows in purchases.groupby("component"):
        static, nominal = freed.c[component].static, nominal_attrs[str(component)]
        existing = rows.groupby("name")["existing"].first()
        existing = existing.reindex(static.index.get_level_values("name")).to_numpy()
        static[nominal] = static[nominal].where(np.isnan(existing), existing)
        static[f"{nominal}_extendable"] |= ~np.isnan(existing)
    return freed


def subsidy_table(n: Network, by: str | None) -> pd.DataFrame:
    """The table of `n.learning.subsidies()`; an empty one if there is no solve."""
    if by is not None:
        check_bus_column(n, by)
    if current_solution(n) is None:
        return pd.DataFrame(columns=INDEX + COLUMNS).set_index(INDEX).astype(float)
    plan = solved_plan(n)
    membership, model = plan.membership, plan.membership.cost_model
    regions = _member_regions(n, membership, by)
    last_factors = model.curves.cost(model.priced_span(model.reached(plan.state[DRIVER]))[1])
    units, last = plan.units(), plan.units(last_factors)
    paid = _whole_cost(units)
    built = new_capacity(plan.n, units) * units["probability"]
    by_output = plan.output_subsidies().reindex(units["asset"], fill_value=0.0).to_numpy()
    elsewhere = units["subsidy"] - plan.per_unit(units, plan.savings(regions))
    units = units.assign(
        paid_cost=paid,
        last_unit_cost=_whole_cost(last),
        marginal_cost=paid - units["subsidy"],
        # The two savings are summed in different orders, and so differ by rounding.
        saved_elsewhere=elsewhere.where(elsewhere.abs() > 1e-10 * units["subsidy"].abs(), 0),
        new_capacity=built,
        budget=units["subsidy"] * built * units["active_periods"],
        output_subsidy=by_output[np.arange(len(units)), units["period"]],
    )
    sums = ["new_capacity", "budget"]
    means = [column for column in COLUMNS if column not in (*sums, "share")]
    table = by_row(units, row_labels(membership, units, regions), means, sums)
    share = table["subsidy"] / table["paid_cost"].where(table["paid_cost"] != 0)
    return table.assign(share=share.mask(table["subsidy"] == 0, 0))[COLUMNS] + 0.0


def check_bus_column(n: Network, column: str) -> None:
    """Raise an error unless this names a column of the buses, or is "name"."""
    columns = [*n.c.buses.static.columns, "name"]
    if not isinstance(column, str) or column not in columns:
        raise LearningError(f"{column!r} is not a bus column. {suggestion(str(column), columns)}")


def asset_regions(n: Network, members: pd.DataFrame, by: str) -> pd.Series:
    """Each member's value in a column of the buses, by `asset`; "global" where there is none."""
    check_bus_column(n, by)
    assets = members.drop_duplicates("asset")
    return pd.Series(regions_of(n, by, assets, []), assets["asset"].to_numpy(), dtype=object)


def _member_regions(n: Network, membership: Membership, by: str | None) -> pd.Series:
    return curve_regions(membership) if by is None else asset_regions(n, membership.members, by)


def given_subsidies(
    n: Network, membership: Membership, subsidies: pd.Series | None, sees: str | None = None
) -> pd.DataFrame:
    """Give each asset that can be built the subsidy of its row of `n.learning.subsidies()`.

    The result has the first row of `purchases` for each asset, with its `component`, `name`,
    `active_periods` and `subsidy` in the units of `capital_cost`.
    """
    assets = membership.purchases.drop_duplicates("asset")
    given = assets[[*_NAME, "active_periods"]].assign(subsidy=0.0)
    if subsidies is None:
        return given
    subsidies = _checked(subsidies)

    def rows(by: str | None) -> pd.MultiIndex:
        regions = _member_regions(n, membership, by)
        return pd.MultiIndex.from_frame(row_labels(membership, assets, regions))

    # The Series does not say which column its regions are from, so each is tried.
    expected: list[str | None] = [None] if sees is None else [sees, None]
    others: list[str | None] = [key for key in (*n.c.buses.static, "name") if isinstance(key, str)]
    for columns in (*([by] for by in expected), others):
        fitting = {
            by: subsidies.reindex(labels, fill_value=0.0).to_numpy()
            for by in columns
            if subsidies.index.isin(labels := rows(by)).all()
        }
        if len({values.tobytes() for values in fitting.values()}) > 1:
            raise LearningError(
                f"The regions of subsidies fit the bus columns {some(map(str, fitting))}, which "
                "place the members differently. Remove or rename the values of all but one."
            )
        if fitting:
            return given.assign(subsidy=next(iter(fitting.values())))
    closest = max(map(rows, [*expected, *others]), key=lambda r: subsidies.index.isin(r).sum())
    unknown = subsidies.index[~subsidies.index.isin(closest)]
    raise LearningError(
        f"subsidies has the rows {some(map(str, unknown.tolist()))}, in which no member can be "
        f"built. Use those of n.learning.subsidies(), such as {closest[:1].tolist()}."
    )


def _checked(subsidies: pd.Series) -> pd.Series:
    """The Series as numbers, with its levels in the order of `INDEX`."""
    if not isinstance(subsidies, pd.Series) or subsidies.index.nlevels != len(INDEX):
        raise LearningError(
            f"subsidies must be a Series with the index ({', '.join(INDEX)}), such as "
            "n.learning.subsidies()['subsidy']. To keep all levels, select with drop_level=False."
        )
    if set(subsidies.index.names) == set(INDEX):
        subsidies = subsidies.reorder_levels(INDEX)
    numbers = pd.to_numeric(subsidies, errors="coerce").astype(float)
    faults = {
        "no finite number": ~np.isfinite(numbers),
        "several values": numbers.index.duplicated(),
    }
    for fault, rows in faults.items():
        if rows.any():
            named = some(map(str, numbers.index[rows].tolist()))
            raise LearningError(f"subsidies has {fault} for {named}. Give each row one number.")
    return numbers


def decentralised(n: Network) -> Network:
    """A copy in which members have their marginal costs, and only the limits on building stay."""
    plan = solved_plan(n)
    _warn_if_unsupported(plan)
    technologies, market = storage.load(n).technologies, copy_without_model(plan.n)
    book_plain_plan(market)
    has_mark_ups = any(technology.growth_costs for technology in technologies.values())
    for component, units in plan.units().groupby("component"):
        c = market.c[component]
        if has_mark_ups:
            c.static[MARK_UP_BASIS] = _by_position(c.static, units["row"], units["cost"], np.nan)
        change = _by_position(c.static, units["row"], units["change"] - _payable(units))
        annuitised = cost_input(c, "overnight_cost").notna()
        c.static["capital_cost"] += change.mask(annuitised, 0)
        if annuitised.any():
            c.static["overnight_cost"] += (change / annuity_factor(market, c)).where(change != 0, 0)
        if units["fom_change"].any():
            c.static["fom_cost"] += _by_position(c.static, units["row"], units["fom_change"])
    _subsidise_output(market, plan)
    if limits := _limits(technologies):
        change_technologies(market, limits, options={})
    else:
        for key in storage.entries(market.meta):
            del market.meta[key]
    return market


def _payable(units: pd.DataFrame) -> pd.Series:
    """The subsidies, but none that makes endless building pay by a rounding.

    A plan may build units for their learning alone, until their marginal cost is 0. It finds that
    point only to its tolerance.
    """
    paid = _whole_cost(units)
    by_rounding = (units["subsidy"] > paid) & (units["subsidy"] < paid * (1 + _FLAT_OPTIMUM))
    return units["subsidy"].mask(by_rounding & np.isinf(units["most"]), paid * (1 - 1e-12))


def _whole_cost(units: pd.DataFrame) -> pd.Series:
    return units["cost"] + units["change"] + units["fom_cost"] + units["fom_change"]


def _by_position(
    static: pd.DataFrame, rows: pd.Series, values: pd.Series, default: float = 0.0
) -> pd.Series:
    column = np.full(len(static), default)
    column[rows] = values
    return pd.Series(column, static.index)


def _subsidise_output(market: Network, plan: SolvedPlan) -> None:
    """Take each period's subsidy on output off the producers' `marginal_cost`."""
    producers, by_period = (
        plan.membership.producers.drop_duplicates("asset"),
        plan.output_subsidies(),
    )
    weights = market.snapshot_weightings
    # Output is counted with one weighting, and `marginal_cost` is paid with another.
    hours = weights["generators"] / weights["objective"].where(weights["objective"] != 0, np.inf)
    periods = np.zeros(len(hours), dtype=int)
    if market.has_periods:
        solved = pd.Index(plan.membership.horizon.years)
        periods = solved.get_indexer(market.snapshots.get_level_values("period"))
    for component, rows in producers.groupby("component"):
        c = market.c[component]
        names = c.static.index[rows["row"]]
        subsidy = by_period.loc[rows["asset"]].T.reindex(periods, fill_value=0.0).to_numpy()
        costs = market.get_switchable_as_dense(component, "marginal_cost")
        varying = costs.columns.isin(names) | costs.columns.isin(c.dynamic["marginal_cost"].columns)
        costs[names] = costs[names] - subsidy * hours.to_numpy()[:, None]
        c.dynamic["marginal_cost"] = costs.loc[:, varying]


_LIMITS = "growth_", "max_experience", "min_experience", "packages"
_WHAT_IS_LIMITED = "members", "assets", "by", "initial_experience", "driver", "lag"


def _limits(technologies: dict[str, Technology]) -> dict[str, Technology]:
    """The technologies that limit building, without their learning."""
    stated = {name: technology.stated() for name, technology in technologies.items()}
    limiting = {
        name: {
            key: value for key, value in given.items() if key.startswith(_LIMITS + _WHAT_IS_LIMITED)
        }
        for name, given in stated.items()
        if any(key.startswith(_LIMITS) for key in given)
    }
    # Several may have the same member, whose shares must not add up to more than its cost.
    flat = {"learning_rate": 0.0, "vintage_costs": "keep", "share": 1 / max(len(limiting), 1)}
    return {name: Technology.model_validate(given | flat) for name, given in limiting.items()}


def _warn_if_unsupported(plan: SolvedPlan) -> None:
    """Say why the plan may not be optimal at its marginal costs."""
    n, report = plan.n, plan.solution.report
    if report["method"] in ("myopic", "no learning", "market", "by period", "adaptive"):
        logger.warning(
            "The last run (%s) did not minimise this network's cost exactly, so its plan need not "
            "be optimal in the decentralised network. For one that is, call n.optimize() first.",
            report["method"],
        )
    if not plan.membership.horizon.weights.all():
        logger.warning(
            "A period has the weight 0, so no price in it can stand for what its building saves "
            "later, and the plan need not be optimal in the decentralised network."
        )
    whole = [curve.name for curve in plan.membership.curves if curve.technology.packages]
    for component, nominal in nominal_attrs.items():
        static = n.c[component].static
        modular = (static[f"{nominal}_mod"] > 0) & static[f"{nominal}_extendable"]
        whole += list(static.index[modular | static.get("committable", False)].unique("name"))
    # A concave cost lies below its tangent, so even with integers the best plan is optimal on that.
    is_best = report["gap"] is not None and report["gap"] <= 1e-6
    if whole and not (plan.membership.cost_model.is_concave and is_best):
        logger.warning(
            "%s come in whole packages, modules or units, and with such integers there may be no "
            "prices that support the plan. Solve the decentralised network, and compare.",
            some(dict.fromkeys(whole)),
        )
