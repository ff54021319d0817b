"""What investors would need to build a plan: `n.learning.subsidies()` and `decentralised()`.

A unit's subsidy is what it saves on all purchases by lowering their prices, which is a derivative
of the one cost function. Nothing of it is stored: `solved_plan` reads the plan from the network
again, and checks it against the stored results. The market mode uses the same definitions.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pypsa import Network

from pypsa_learning.compat.pypsa_api import copy_without_model, cost_input, nominal_attrs
from pypsa_learning.curves.cost_model import DRIVER
from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import LearningError, some, suggestion
from pypsa_learning.history import storage
from pypsa_learning.history.recording import change_technologies
from pypsa_learning.history.replay import continued_membership, current_solution, holds_fixed_plan
from pypsa_learning.members.assets import MARK_UP_BASIS, annuity_factor, regions_of
from pypsa_learning.members.experience import Columns
from pypsa_learning.members.membership import Membership, new_capacity, planned_state
from pypsa_learning.parameters.schema import Technology
from pypsa_learning.results.paid_costs import (
    INDEX,
    book_plain_plan,
    by_row,
    curve_regions,
    row_labels,
    unit_costs,
)
from pypsa_learning.results.savings import Savings, savings

logger = logging.getLogger(__name__)

Subsidies: TypeAlias = pd.Series | pd.DataFrame
"""What `optimize_market` takes: the table of `subsidies()`, or a part of it."""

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
# Names a subsidy that one asset can get: for building it in a year, or for that year's output.
_CLAIM = [*_NAME, "year", "on_output"]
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

    def units(self, saved: Savings | None = None) -> pd.DataFrame:
        """`unit_costs` at the prices paid, with each asset's `subsidy`: by default that needed."""
        units = unit_costs(self.membership, self.membership.cost_model.factors(self.state[DRIVER]))
        return units.assign(subsidy=self.per_unit(units, saved or self.savings()))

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

    def output_subsidies(self, saved: Savings) -> pd.DataFrame:
        """For a MWh, in the units of `marginal_cost`: by `asset` and position of the period."""
        weights = self.membership.horizon.weights
        per_mwh = saved.by_output / np.where(weights > 0, weights, np.inf)
        return pd.DataFrame(per_mwh).groupby(self.membership.producers["asset"].to_numpy()).sum()

    def per_mwh(self, assets: pd.DataFrame, saved: Savings) -> Array:
        """`output_subsidies` for each row of a table with an `asset` and a `period`."""
        by_period = self.output_subsidies(saved).reindex(assets["asset"], fill_value=0.0)
        return by_period.to_numpy()[np.arange(len(assets)), assets["period"]]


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
        noise = 1e-6 * stored.max()
        if stored.shape != values.shape or not np.allclose(values, stored, rtol=1e-3, atol=noise):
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
    check_bus_column(n, by)
    if current_solution(n) is None:
        return pd.DataFrame(columns=INDEX + COLUMNS).set_index(INDEX).astype(float)
    plan = solved_plan(n)
    membership, model = plan.membership, plan.membership.cost_model
    regions = _member_regions(n, membership, by)
    last_factors = model.last_factors(plan.state[DRIVER])
    saved, at_home = plan.savings(), plan.savings(regions)
    units = plan.units(saved)
    paid = _whole_cost(units)
    built = new_capacity(plan.n, units) * units["probability"]

    def elsewhere(assets: pd.DataFrame) -> pd.Series:
        whole = plan.per_unit(assets, saved)
        rest = whole - plan.per_unit(assets, at_home)
        # The two savings are summed in different orders, and so differ by rounding.
        return rest.where(rest.abs() > 1e-10 * whole.abs(), 0)

    units = units.assign(
        paid_cost=paid,
        last_unit_cost=_whole_cost(unit_costs(membership, last_factors)),
        marginal_cost=paid - units["subsidy"],
        saved_elsewhere=elsewhere(units),
        new_capacity=built,
        budget=units["subsidy"] * built * units["active_periods"],
        output_subsidy=plan.per_mwh(units, saved),
    )
    sums = ["new_capacity", "budget"]
    means = [column for column in COLUMNS if column not in (*sums, "share")]
    table = by_row(units, row_labels(membership, units, regions), means, sums)
    share = table["subsidy"] / table["paid_cost"].where(table["paid_cost"] != 0)
    table = table.assign(share=share.mask(table["subsidy"] == 0, 0))[COLUMNS] + 0.0
    claims = _claims(membership)
    built_now, producing = claims[~claims["on_output"]], claims[claims["on_output"]]
    needs = {
        "subsidy": built_now.assign(own=plan.per_unit(built_now, saved)),
        "saved_elsewhere": built_now.assign(own=elsewhere(built_now)),
        "output_subsidy": producing.assign(own=plan.per_mwh(producing, saved)),
    }
    _note_own_subsidies(table, needs, membership, regions)
    return table


def _claims(membership: Membership) -> pd.DataFrame:
    """A row for each subsidy that a member can get, with the `period` of its row in the table."""
    producers, horizon = membership.producers, membership.horizon
    lives = producers["build_year"].to_numpy(), producers["lifetime"].to_numpy()
    rows, periods = np.nonzero(horizon.activity(*lives))
    columns = [*_NAME, "asset", "carrier", "period", "active_periods"]
    claims = pd.concat([membership.purchases[columns], producers[columns].iloc[rows]])
    bought = len(membership.purchases)
    claims["period"] = np.append(claims["period"][:bought], periods).astype(int)
    claims["on_output"] = np.arange(len(claims)) >= bought
    claims["year"] = horizon.years[claims["period"]]
    return claims.drop_duplicates(_CLAIM, ignore_index=True)


def _note_own_subsidies(
    table: pd.DataFrame, needs: dict[str, pd.DataFrame], membership: Membership, regions: pd.Series
) -> None:
    """Keep in the table's `attrs` what an asset needs, where that is not the mean of its row.

    `needs` has, by column of the table, rows of `_claims` with their `own` subsidy.
    """
    apart: dict[str, list[Any]] = {}
    for column, claims in needs.items():
        rows = pd.MultiIndex.from_frame(row_labels(membership, claims, regions))
        mean = table[column].reindex(rows, fill_value=0.0).to_numpy()
        differs = ~np.isclose(claims["own"], mean, 1e-9, 0)
        if column == "output_subsidy" and len(unseen := rows[differs & (mean == 0)].unique()):
            logger.warning(
                "Output needs a subsidy in %s, where no member of its curve can be built, so the "
                "table lacks it. To get it, add an extendable member of that period with a "
                "maximum of 0. decentralised() and accounts() count it in any case.",
                some(map(str, unseen.tolist())),
            )
        listed = claims.assign(mean=mean).loc[differs & (mean != 0), [*_CLAIM, "mean", "own"]]
        # Plain lists, as pandas compares and stores a table's attrs.
        for key, values in listed.items() if len(listed) else ():
            apart.setdefault(str(key), []).extend(values.tolist())
    table.attrs = {"by_asset": apart} if apart else {}


def check_bus_column(n: Network, column: str | None) -> None:
    """Raise an error unless this names a column of the buses, or is "name" or None."""
    columns = [*n.c.buses.static.columns, "name"]
    if column is not None and not (isinstance(column, str) and column in columns):
        raise LearningError(f"{column!r} is not a bus column. {suggestion(str(column), columns)}")


def asset_regions(n: Network, members: pd.DataFrame, by: str) -> pd.Series:
    """Each member's value in a column of the buses, by `asset`; "global" where there is none."""
    check_bus_column(n, by)
    assets = members.drop_duplicates("asset")
    return pd.Series(regions_of(n, by, assets, []), assets["asset"].to_numpy(), dtype=object)


def _member_regions(n: Network, membership: Membership, by: str | None) -> pd.Series:
    return curve_regions(membership) if by is None else asset_regions(n, membership.members, by)


def given_subsidies(
    n: Network, membership: Membership, subsidies: Subsidies | None, sees: str | None = None
) -> Columns:
    """The `amount` that each asset gets of subsidies by row, with the columns of `_CLAIM`.

    A row's number goes to all of its assets alike, unless it is the mean that `subsidies()` gave.
    Then each gets its own, from the `attrs`.
    """
    claims = _claims(membership).assign(amount=0.0)
    columns = {} if subsidies is None else _checked(subsidies)
    for on_output, numbers in columns.items():
        chosen = claims["on_output"] == on_output
        claims.loc[chosen, "amount"] = _by_claim(n, membership, claims[chosen], numbers, sees)
    if list(columns) == [False] and claims["on_output"].any():
        logger.warning(
            "Some curves learn from output, and subsidies has none for that. To support the best "
            "plan, pass the whole table of n.learning.subsidies(), and no `sees`."
        )
    claims = claims[claims["amount"] != 0]
    return claims[[*_CLAIM, "amount"]].to_dict("list")


def as_savings(membership: Membership, given: Columns) -> Savings:
    """What `given_subsidies` adds to the income of a unit, or of a MWh of yearly output."""
    amounts = pd.DataFrame(given, columns=[*_CLAIM, "amount"]).set_index(_CLAIM)["amount"]
    purchases, producers, horizon = membership.purchases, membership.producers, membership.horizon

    def paid(rows: pd.DataFrame, year: Any, on_output: bool) -> Array:
        claims = pd.MultiIndex.from_frame(rows[_NAME].assign(year=year, on_output=on_output))
        # An asset that is on several curves gets its subsidy once.
        is_first = ~rows.duplicated("asset").to_numpy()
        return amounts.reindex(claims, fill_value=0.0).to_numpy(dtype=float) * is_first

    yearly = paid(purchases, horizon.years[purchases["period"]], False)
    per_mwh = np.column_stack([paid(producers, year, True) for year in horizon.years])
    return Savings(yearly * purchases["active_periods"].to_numpy(), per_mwh * horizon.weights)


def _by_claim(
    n: Network, membership: Membership, claims: pd.DataFrame, numbers: pd.Series, sees: str | None
) -> Array:
    """Share one column of subsidies among the rows of `_claims` that it is for."""
    rows = _rows_of(n, membership, claims, numbers, sees)
    shared = claims.assign(mean=numbers.reindex(rows, fill_value=0.0).to_numpy())
    known = pd.DataFrame(numbers.attrs.get("by_asset", {}), columns=[*_CLAIM, "mean", "own"])
    known = known.drop_duplicates([*_CLAIM, "mean"]).astype(shared[[*_CLAIM, "mean"]].dtypes)
    own = shared.merge(known, "left", [*_CLAIM, "mean"])["own"].to_numpy(dtype=float)
    flat = pd.DataFrame({"is_flat": np.isnan(own), "kind": _kinds(membership, claims)}, rows)
    by_rows = flat[(shared["mean"] != 0).to_numpy()].groupby(INDEX)
    if (uneven := by_rows["is_flat"].all() & (by_rows["kind"].nunique() > 1)).any():
        logger.warning(
            "The assets in %s get the same subsidy, though they differ in lifetime, coupling or "
            "curves, and so in what they need. For each to get its own, pass the rows of "
            "n.learning.subsidies() unchanged and not through a file, or take them by='name'.",
            some(map(str, uneven.index[uneven].tolist())),
        )
    return np.where(np.isnan(own), shared["mean"], own)


def _kinds(membership: Membership, claims: pd.DataFrame) -> NDArray:
    """A text for each claim. Those of a period with the same text always need the same."""
    members, model = membership.members, membership.cost_model
    on_output = model.from_output[members["curve"]]
    worth = members["coupling"] / members["active_periods"].mask(on_output, 1)
    parts = members["curve"].astype(str) + worth.map(":{:.9g} ".format)
    kinds = parts.groupby([members["asset"], on_output]).sum()
    wanted = pd.MultiIndex.from_frame(claims[["asset", "on_output"]])
    return kinds.reindex(wanted, fill_value="").to_numpy()


def _rows_of(
    n: Network, membership: Membership, assets: pd.DataFrame, subsidies: pd.Series, sees: str | None
) -> pd.MultiIndex:
    """The assets' labels in the index of the subsidies, or an error if that has other rows."""

    def rows(by: str | None) -> pd.MultiIndex:
        regions = _member_regions(n, membership, by)
        return pd.MultiIndex.from_frame(row_labels(membership, assets, regions))

    # The Series does not say which column its regions are from, so each is tried.
    expected: list[str | None] = [None] if sees is None else [sees, None]
    others: list[str | None] = [key for key in (*n.c.buses.static, "name") if isinstance(key, str)]
    for columns in (*([by] for by in expected), others):
        fitting = {by: found for by in columns if subsidies.index.isin(found := rows(by)).all()}
        amounts = (subsidies.reindex(found, fill_value=0.0) for found in fitting.values())
        if len({values.to_numpy().tobytes() for values in amounts}) > 1:
            raise LearningError(
                f"The regions of subsidies fit the bus columns {some(map(str, fitting))}, which "
                "place the members differently. Remove or rename the values of all but one."
            )
        if fitting:
            return next(iter(fitting.values()))
    closest = max(map(rows, [*expected, *others]), key=lambda r: subsidies.index.isin(r).sum())
    unknown = subsidies.index[~subsidies.index.isin(closest)]
    if subsidies.name == "output_subsidy":
        raise LearningError(
            f"output_subsidy has the rows {some(map(str, unknown.tolist()))}, in which no member "
            "of a curve on output runs. Set them to 0."
        )
    raise LearningError(
        f"subsidies has the rows {some(map(str, unknown.tolist()))}, in which no member can be "
        f"built. Use those of n.learning.subsidies(), such as {closest[:1].tolist()}."
    )


def _checked(subsidies: Subsidies) -> dict[bool, pd.Series]:
    """By whether they are on output: the subsidies as numbers, with the levels of `INDEX`."""
    columns = [subsidies] if isinstance(subsidies, pd.Series) else []
    if isinstance(subsidies, pd.DataFrame):
        columns = [c for name, c in subsidies.items() if name in ("subsidy", "output_subsidy")]
    if not columns or subsidies.index.nlevels != len(INDEX):
        raise LearningError(
            f"subsidies must be a Series with the index ({', '.join(INDEX)}), such as "
            "n.learning.subsidies()['subsidy'], or a table of `subsidy` and `output_subsidy`. To "
            "keep all levels, select with drop_level=False."
        )
    checked = {}
    for column in columns:
        ordered = column.reorder_levels(INDEX) if set(column.index.names) == set(INDEX) else column
        numbers = pd.to_numeric(ordered, errors="coerce").astype(float)
        faults = {
            "no finite number": ~np.isfinite(numbers),
            "several values": numbers.index.duplicated(),
        }
        for fault, rows in faults.items():
            if rows.any():
                named = some(map(str, numbers.index[rows].tolist()))
                raise LearningError(f"subsidies has {fault} for {named}. Give each row one number.")
        on_output = column.name == "output_subsidy"
        # The table has that column for all members, with 0 for those that it is not for.
        checked[on_output] = numbers[numbers != 0] if on_output else numbers
        checked[on_output].attrs = subsidies.attrs
    return checked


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
    producers = plan.membership.producers.drop_duplicates("asset")
    by_period = plan.output_subsidies(plan.savings())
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
    limiting, kept = {}, _LIMITS + _WHAT_IS_LIMITED
    for name, technology in technologies.items():
        given = technology.stated()
        if any(key.startswith(_LIMITS) for key in given):
            limiting[name] = {key: value for key, value in given.items() if key.startswith(kept)}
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
