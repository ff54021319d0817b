"""A network's technologies, resolved into members, curves and a cost model.

`resolve_membership` calls on the rest of this folder in turn. Its `Membership` is all that the
model, the methods and the results know of the technologies. The last part reads the plan that a
network holds in those terms: purchases, outputs and the state.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from pypsa import Network
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pypsa_learning.curves.cost_model import DRIVER, CostModel
from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import raise_problems, some
from pypsa_learning.members.assets import (
    ROUNDING,
    Horizon,
    asset_table,
    coupling_factors,
    planned_capacity,
    regions_of,
)
from pypsa_learning.members.curves import (
    OUTPUT_VARIABLES,
    CurveEntry,
    cost_model_of,
    curve_entries,
    output_problems,
    payers,
    spend_matrix,
    start_problems,
)
from pypsa_learning.members.experience import (
    History,
    opening_entries,
    path_problems,
    summed,
    teacher_problems,
)
from pypsa_learning.members.learning_costs import (
    excess_share_problems,
    excess_upkeep_problems,
    first_costs,
    priced,
    with_shares,
)
from pypsa_learning.members.pace import Growth, growth_of, memberless_problems, shortfalls
from pypsa_learning.members.sites import site_labels
from pypsa_learning.parameters.schema import Technology


def horizon_of(
    n: Network, periods: pd.Index | None, year: int | None, members: pd.DataFrame
) -> Horizon:
    """The chosen periods, or else the one year that is stated or that the network suggests."""
    if n.has_periods:
        return Horizon.of_periods(n, n.periods if periods is None else periods)
    if year is not None:
        return Horizon.of_year(year)
    # PyPSA-Eur dates its snapshots by the weather year and its new assets by the plan's.
    extendable = members[members["extendable"]]
    with_room = extendable[extendable["most"] > extendable["installed"]]
    new = with_room if len(with_room) else extendable
    newest = int(new["build_year"].to_numpy().max(initial=0))
    weather = getattr(n.snapshots[0], "year", 0)
    return Horizon.of_year(max(newest, weather), dated=newest > 0 and newest >= weather)


def retirable(
    capacity: ArrayLike, most: ArrayLike, build_year: ArrayLike, first_year: float
) -> NDArray[np.bool_]:
    """Whether extendable assets stand already and cannot grow, so that they may only retire."""
    capacity, most, build_year = (np.asarray(a, dtype=float) for a in (capacity, most, build_year))
    # Without a build year, a `*_nom` above the maximum is more likely a placeholder.
    full = np.isclose(capacity, most, 1e-9, 0) | ((build_year > 0) & (capacity > most))
    return (capacity > 0) & full & ((build_year <= 0) | (build_year < first_year))


def retirable_assets(assets: pd.DataFrame, first_year: float) -> pd.Series:
    """`retirable` for the rows of an asset table. A copy stands already, whatever its date."""
    full = retirable(assets["installed"], assets["most"], assets["build_year"], first_year)
    return assets["extendable"] & (assets["copy"] | full)


def _with_vintages(assets: pd.DataFrame, horizon: Horizon, history: History) -> pd.DataFrame:
    """Add each asset's `period`, the weight of its `active_periods`, its site and first costs."""
    build_year = assets["build_year"].to_numpy()
    activity = horizon.activity(build_year, assets["lifetime"].to_numpy())
    first_year = horizon.years[0] if horizon.dated else math.inf
    standing = retirable_assets(assets, first_year)
    start = (history.years or horizon.years)[0]
    # What an earlier solve has bought is no old plant, whatever its date.
    stood = assets["installed"] > assets["bought"] * (1 + ROUNDING)
    assets = assets.assign(
        period=horizon.arrival(build_year),
        active_periods=activity @ horizon.weights,
        buyable=assets["extendable"] & activity.any(axis=1) & ~standing,
        existing=assets["existing"]
        .mask(standing, assets["installed"])
        .mask(assets["copy"], assets["grown"]),
        older=(build_year > 0) & (build_year < start) & stood,
    )
    # A vintage that a loop has bought and fixed still sets the first cost of its site.
    vintages = assets[assets["buyable"] | assets["decided"] & activity.any(axis=1)]
    vintages = vintages.assign(site=site_labels(vintages, horizon, history))
    return pd.concat([assets, vintages["site"], first_costs(vintages, history)], axis=1)


@dataclass(frozen=True)
class Membership:
    """Everything about learning that follows from a network and its technologies."""

    horizon: Horizon
    history: History
    curves: list[CurveEntry]
    members: pd.DataFrame
    """A row for each technology, member and scenario, fixed members included."""
    buyable: pd.DataFrame
    """The rows of those that can be built, with costs per unit and period.

    M_p multiplies `learning_cost`, which takes the place of `replaced_cost`, and `learning_fom`.
    """
    purchases: pd.DataFrame
    """Those with scenarios merged, and the costs as objective `weight` and `replaced`.

    `whole` is all that a unit adds to the objective at its input costs.
    """
    cost_model: CostModel
    entries: pd.DataFrame
    """The ledger before the model builds anything, of which the curves' timelines are the sums."""
    lacking: dict[str, list[str]]
    """By technology with a past: its selectors that catch nothing in this network."""
    growth: list[Growth]
    """Of the technologies that have rules for it."""

    def by_curve_and_period(self, per_purchase: Array | pd.Series) -> Array:
        """Sum a value for each row of `purchases` into an array of curves by periods."""
        total = np.zeros(self.cost_model.size)
        np.add.at(total, (self.purchases["curve"], self.purchases["period"]), per_purchase)
        return total

    @cached_property
    def build_matrix(self) -> sparse.csr_array:
        """Each period's rise in z, flattened, from each purchase's new capacity: equation (1)."""
        model = self.cost_model
        curve, period = (self.purchases[key].to_numpy() for key in ("curve", "period"))
        counted = np.flatnonzero(~model.from_output[curve])
        at = np.ravel_multi_index((curve, period), model.size)[counted], counted
        coupling = self.purchases["coupling"].to_numpy()[counted]
        return sparse.csr_array((coupling, at), shape=(model.least_weight.size, len(curve)))

    @cached_property
    def state_matrix(self) -> sparse.csr_array:
        """The flattened state as a function of each purchase's new capacity, outputs left out."""
        driver = self.cost_model.driver_map @ self.build_matrix
        spend = spend_matrix(self.cost_model, self.purchases)
        return sparse.csr_array(sparse.vstack([driver, spend], format="csr"))

    @property
    def own_limits(self) -> Array:
        """The most that the model can add to each curve's own experience."""
        return np.array([curve.own_limit for curve in self.curves])

    @cached_property
    def targets(self) -> Array:
        """What `min_experience` asks the model to add by each period's end, by curve and period."""
        settled_until = max(self.history.years, default=-math.inf)
        return np.array([shortfalls(c, self.horizon.years, settled_until) for c in self.curves])

    @property
    def producers(self) -> pd.DataFrame:
        """The members of output curves."""
        return self.members[self.cost_model.from_output[self.members["curve"]]]


def resolve_membership(
    n: Network,
    technologies: Mapping[str, Technology],
    history: History,
    periods: pd.Index | None = None,
    year: int | None = None,
    problems: list[str] | None = None,
    assets: pd.DataFrame | None = None,
    *,
    added: Collection[str] | None = None,
) -> Membership:
    """Resolve the technologies, or raise one error with these and all further problems.

    While technologies are being `added`, one may learn from a carrier that is no technology yet,
    and only those that the added ones touch are resolved.
    """
    assets, stated = asset_table(n) if assets is None else assets, technologies
    faults: dict[str, list[str]] = {name: [] for name in technologies}
    lacking: dict[str, list[str]] = {name: [] for name in history.technologies}
    active = assets["active"].to_numpy()
    factors = {
        name: coupling_factors(name, technology, assets, faults[name], lacking.get(name)) * active
        for name, technology in technologies.items()
    }
    caught = assets[sum(factors.values()) > 0]
    horizon = horizon_of(n, periods, year, caught)
    if added and any(factors[name].any() for name in added):
        technologies = {name: technologies[name] for name in _touched(added, technologies, factors)}
        caught = assets[sum(factors[name] for name in technologies) > 0]
    caught = _with_vintages(caught, horizon, history)
    members, entries = _by_technology(n, technologies, caught, factors, horizon, history, faults)
    growth = [
        growth_of(
            n, name, t, members[members["technology"] == name], horizon, history, faults[name]
        )
        for name, t in technologies.items()
        if t.has_growth
    ]
    present = _first_purchases(members)
    own = summed(entries, len(history.years) + len(horizon.years))
    curves, exchange = curve_entries(own, present, technologies, horizon, history)
    for name, technology in technologies.items():
        if technology.min_experience:
            faults[name] += memberless_problems(name, technology, own, present, horizon)
        faults[name] += start_problems([curve for curve in curves if curve.name == name])
    problems = [*(problems or []), *_with_technology(faults)]
    problems += excess_share_problems(members[~members["early"]]) + excess_upkeep_problems(members)
    problems += _scenario_problems(n, members)
    if not (curves or problems):
        problems.append("No technology has an active member in this network. Check `members`.")
    # Two that learn from each other are added one after the other.
    awaited = set(assets["carrier"]) if added is not None and not problems else set()
    of_teachers = {name: teacher_problems(name, stated, awaited) for name in stated}
    raise_problems(problems + _with_technology(of_teachers))
    buyable = priced(members[members["buyable"]])
    purchases = _merge_scenarios(buyable) if n.has_scenarios else buyable
    purchases = purchases.assign(payer=payers(curves, exchange)[purchases["curve"]])
    cost_model = cost_model_of(curves, exchange, purchases)
    return Membership(
        horizon, history, curves, members, buyable, purchases, cost_model, entries, lacking, growth
    )


def _first_purchases(members: pd.DataFrame) -> dict[tuple[str, str], float]:
    """By technology and region, in the curves' order: the first period that can build, or inf."""
    period = members["period"].astype(float).where(members["buyable"], np.inf)
    first = period.groupby([members[key] for key in ("curve", "technology", "region")]).min()
    return first.droplevel("curve").to_dict()


def _touched(
    added: Collection[str], technologies: Mapping[str, Technology], factors: Mapping[str, Array]
) -> list[str]:
    """These technologies, and all that are tied to them by an asset or by `learns_from`."""
    names = list(technologies)
    has = sparse.csr_array(np.array([factors[name] > 0 for name in names], dtype=float))
    teaches = [[other in technologies[name].teachers for other in names] for name in names]
    _, group = connected_components(has @ has.T + sparse.csr_array(np.array(teaches, dtype=float)))
    chosen = np.isin(group, group[[names.index(name) for name in added]])
    return list(compress(names, chosen))


def _by_technology(
    n: Network,
    technologies: Mapping[str, Technology],
    caught: pd.DataFrame,
    factors: Mapping[str, Array],
    horizon: Horizon,
    history: History,
    faults: dict[str, list[str]],
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row for each technology and member, and the ledger with their existing capacity."""
    past, curves = history.entries(horizon), 0
    tables, entries = [], [past]
    for name, technology in technologies.items():
        found, coupling = faults[name], factors[name][caught.index]
        members = caught[coupling > 0].assign(technology=name, coupling=coupling[coupling > 0])
        if members.empty and not (found or name in history.technologies):
            found.append(
                "all its members are inactive, or the `reversed` half of a link. Activate one, or "
                "remove the technology."
            )
        found += path_problems(technology, horizon) + output_problems(technology, members)
        regions = regions_of(n, technology.by, members, found)
        numbers, names = pd.factorize(regions, sort=True)
        members = members.assign(region=regions, curve=curves + numbers)
        curves += len(names)
        if len(members):
            entries += opening_entries(name, technology, members, horizon, history, found)
        tables.append(with_shares(technology, members, horizon, history, found))
    ledger = pd.concat([part for part in entries if len(part)] or [past], ignore_index=True)
    filled = [table for table in tables if len(table)] or tables
    return pd.concat(filled).reset_index(names="asset"), ledger


def _with_technology(faults: Mapping[str, list[str]]) -> list[str]:
    """Each technology's faults, as messages that name it."""
    return [f"technology {name!r}: {fault}" for name, found in faults.items() for fault in found]


def members_of(
    n: Network, technologies: Mapping[str, Technology], with_past: Collection[str] = ()
) -> pd.DataFrame:
    """The asset table's rows for the active members. A technology with a past may have none."""
    assets = asset_table(n)
    caught = np.zeros(len(assets), dtype=bool)
    faults: dict[str, list[str]] = {name: [] for name in technologies}
    for name, technology in technologies.items():
        lacking: list[str] | None = [] if name in with_past else None
        caught |= coupling_factors(name, technology, assets, faults[name], lacking) > 0
    raise_problems(_with_technology(faults))
    return assets[caught & assets["active"]]


def _merge_scenarios(buyable: pd.DataFrame) -> pd.DataFrame:
    """Capacity is built once for all scenarios, at the expected cost."""
    assets = buyable.groupby(["technology", "component", "name"], sort=False)
    totals = assets[["weight", "replaced", "whole"]].transform("sum")
    return buyable.assign(**totals)[assets.cumcount() == 0]


def _scenario_problems(n: Network, members: pd.DataFrame) -> list[str]:
    if not n.has_scenarios:
        return []
    columns = ["existing", "period", "buyable", "curve"]
    assets = members.groupby(["technology", "component", "name"])
    varying = (assets[columns].nunique() > 1).any(axis=1) | (assets.size() < len(n.scenarios))
    if not varying.any():
        return []
    return [
        f"{some(varying[varying].index.unique('name'))} differ between scenarios in existing "
        "capacity, activity or region, but experience counts once. Make those equal."
    ]


def new_capacity(n: Network, assets: pd.DataFrame) -> Array:
    """What the plan builds of each row of an asset table, above its existing capacity."""
    return np.maximum(planned_capacity(n, assets) - assets["existing"].to_numpy(), 0)


def planned_state(n: Network, membership: Membership, snapshots: pd.Index) -> Array:
    """The state of the plan, on which its learning cost depends, for a solve of these snapshots."""
    model, built = membership.cost_model, new_capacity(n, membership.purchases)
    state = (membership.state_matrix @ built).reshape(2, *model.size)
    if model.from_output.any():
        state[DRIVER] += model.driver_of(_output_by_curve(n, membership, snapshots))
    return state


def own_added(n: Network, membership: Membership, state: Array) -> Array:
    """What the plan with this state adds to each curve's own experience, by each period's end.

    This is what `min_experience` and `max_experience` limit. It is by curve and period.
    """
    model, purchases = membership.cost_model, membership.purchases
    built = membership.by_curve_and_period(new_capacity(n, purchases) * purchases["coupling"])
    added = np.where(model.from_output[:, None], model.reached(state[DRIVER]), built.cumsum(axis=1))
    # Where a driver holds others' output too, or has forgotten some, the dispatch must tell.
    mixed = model.from_output & [bool(c.technology.beyond_own_build) for c in membership.curves]
    if mixed.any():
        snapshots = n.snapshots
        if n.has_periods:
            snapshots = snapshots[snapshots.get_level_values(0).isin(membership.horizon.years)]
        added[mixed] = _output_by_curve(n, membership, snapshots).cumsum(axis=1)[mixed]
    return added


def counted_output(n: Network, membership: Membership, snapshots: pd.Index) -> Array:
    """The output of each of the `producers` that counts for its curve, by period.

    It is that of a year for a record, and that of all the period's years for cumulative output.
    """
    producers, hours = membership.producers, n.snapshot_weightings["generators"].loc[snapshots]
    periods = snapshots.get_level_values(0) if n.has_periods else np.zeros(len(snapshots))
    output = np.zeros((len(producers), len(membership.horizon.years)))
    for component in producers["component"].unique():
        chosen, c = (producers["component"] == component).to_numpy(), n.c[component]
        names = c.static.index[producers["row"][chosen]]
        dispatch = c.dynamic[OUTPUT_VARIABLES[component]].reindex(index=snapshots, columns=names)
        output[chosen] = dispatch.mul(hours, axis=0).groupby(periods).sum().to_numpy().T
    output *= (producers["coupling"] * producers["probability"]).to_numpy()[:, None]
    return output * membership.cost_model.years_counted[producers["curve"]]


def _output_by_curve(n: Network, membership: Membership, snapshots: pd.Index) -> Array:
    total, curves = np.zeros(membership.cost_model.size), membership.producers["curve"].to_numpy()
    np.add.at(total, curves, counted_output(n, membership, snapshots))
    return total
