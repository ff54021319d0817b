"""A network's technologies, resolved into curves, members and a cost model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from pypsa import Network
from scipy import sparse

from pypsa_learning.curves.cost_model import DRIVER, SPEND, CostModel, PeriodCurves, price_packages
from pypsa_learning.curves.curve import Array, Shape, shape_of
from pypsa_learning.errors import raise_problems, some
from pypsa_learning.members.assets import Horizon, asset_table
from pypsa_learning.members.curves import CurveEntry, curve_entries
from pypsa_learning.members.history import History
from pypsa_learning.members.selection import coupling_factors, regions_of
from pypsa_learning.members.shares import (
    excess_share_problems,
    first_costs,
    learning_shares,
    member_problems,
)
from pypsa_learning.members.sites import site_labels
from pypsa_learning.members.timeline import path_problems
from pypsa_learning.parameters.schema import Technology


@dataclass(frozen=True)
class Membership:
    """Everything about learning that follows from a network and its technologies."""

    horizon: Horizon
    history: History
    curves: list[CurveEntry]
    members: pd.DataFrame
    """A row for each technology, member and scenario, fixed members included."""
    buyable: pd.DataFrame
    """The rows of those that can be built, with `learning_cost` and `replaced_cost` per period."""
    purchases: pd.DataFrame
    """Those with scenarios merged, and the two costs as objective `weight` and `replaced`."""
    cost_model: CostModel

    def by_curve_and_period(self, per_purchase: Array | pd.Series) -> Array:
        """Sum a value for each row of `purchases` into an array of curves by periods."""
        total = np.zeros(self.cost_model.size)
        np.add.at(total, (self.purchases["curve"], self.purchases["period"]), per_purchase)
        return total

    @cached_property
    def state_matrix(self) -> sparse.csr_array:
        """The flattened state as a function of each purchase's new capacity, outputs left out."""
        model = self.cost_model
        curve, period = (self.purchases[key].to_numpy() for key in ("curve", "period"))
        coupling, weight = (self.purchases[key].to_numpy() for key in ("coupling", "weight"))
        state = np.arange(2 * model.least_weight.size).reshape(2, *model.size)
        counts = (period[:, None] <= np.arange(model.size[1])) & ~model.from_output[curve, None]
        purchase, later = np.nonzero(counts)
        excess = weight - model.weight[curve, period] * coupling
        spends = np.flatnonzero((model.spend_weight[curve, period] > 0) & (excess > 1e-13 * weight))
        spent_in = curve[spends], period[spends]
        values = np.append(coupling[purchase], excess[spends] / model.spend_weight[spent_in])
        rows = np.append(state[DRIVER][curve[purchase], later], state[SPEND][spent_in])
        at = rows, np.append(purchase, spends)
        return sparse.csr_array((values, at), shape=(state.size, len(curve)))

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
) -> Membership:
    """Resolve the technologies, or raise one error with these and all further problems."""
    problems = list(problems or [])
    assets = asset_table(n)
    faults: dict[str, list[str]] = {name: [] for name in technologies}
    factors = {
        name: coupling_factors(name, technology, assets, faults[name]) * assets["active"].to_numpy()
        for name, technology in technologies.items()
    }
    caught = assets[sum(factors.values()) > 0]
    horizon = _horizon(n, periods, year, caught)
    caught = _with_vintages(caught, horizon, history)
    curves: list[CurveEntry] = []
    tables = []
    for name, technology in technologies.items():
        found = faults[name]
        coupling = factors[name][caught.index]
        members = caught[coupling > 0].assign(technology=name, coupling=coupling[coupling > 0])
        found += path_problems(technology, horizon)
        regions, names = pd.factorize(regions_of(n, technology.by, members, found), sort=True)
        buyable = members[members["buyable"]]
        share = np.zeros(len(members))
        share[members["buyable"]] = learning_shares(technology, buyable, found)
        basis = members["first_cost" if technology.vintage_costs == "replace" else "cost"]
        tables.append(members.assign(curve=len(curves) + regions, share=share, basis=basis))
        curves += curve_entries(name, technology, members, regions, names, horizon, history, found)
        found += member_problems(buyable)
        problems += [f"technology {name!r}: {problem}" for problem in found]
    members = pd.concat(tables).reset_index(names="asset")
    raise_problems(problems + excess_share_problems(members) + _scenario_problems(n, members))
    buyable = _priced(members[members["buyable"]])
    purchases = _merge_scenarios(buyable) if n.has_scenarios else buyable
    cost_model = _cost_model(curves, purchases, len(horizon.years))
    return Membership(horizon, history, curves, members, buyable, purchases, cost_model)


def members_of(n: Network, technologies: Mapping[str, Technology]) -> pd.DataFrame:
    """The asset table's rows for the active members of any technology."""
    assets, problems = asset_table(n), []
    caught = np.zeros(len(assets), dtype=bool)
    for name, technology in technologies.items():
        found: list[str] = []
        caught |= coupling_factors(name, technology, assets, found) > 0
        problems += [f"technology {name!r}: {problem}" for problem in found]
    raise_problems(problems)
    return assets[caught & assets["active"]]


def _horizon(
    n: Network, periods: pd.Index | None, year: int | None, members: pd.DataFrame
) -> Horizon:
    if n.has_periods:
        return Horizon.of_periods(n, n.periods if periods is None else periods)
    if year is None:
        # PyPSA-Eur dates its snapshots by the weather year and its new assets by the plan's.
        newest = members["build_year"][members["extendable"]].to_numpy().max(initial=0)
        year = max(int(newest), getattr(n.snapshots[0], "year", 0))
    return Horizon.of_year(year)


def _with_vintages(assets: pd.DataFrame, horizon: Horizon, history: History) -> pd.DataFrame:
    """Add each asset's `period`, the weight of its `active_periods`, its site and first costs."""
    build_year = assets["build_year"].to_numpy()
    activity = horizon.activity(build_year, assets["lifetime"].to_numpy())
    assets = assets.assign(
        period=horizon.arrival(build_year),
        active_periods=activity @ horizon.weights,
        buyable=assets["extendable"] & activity.any(axis=1),
    )
    buyable = assets[assets["buyable"]]
    buyable = buyable.assign(site=site_labels(buyable, horizon.years))
    return pd.concat([assets, buyable["site"], first_costs(buyable, history)], axis=1)


def _priced(buyable: pd.DataFrame) -> pd.DataFrame:
    total = buyable.groupby("asset")["share"].transform("sum")
    share = buyable["share"] / np.maximum(total, 1)
    learning, replaced = share * buyable["basis"], share * buyable["cost"]
    counted = buyable["active_periods"] * buyable["probability"]
    return buyable.assign(
        learning_cost=learning,
        replaced_cost=replaced,
        weight=learning * counted,
        replaced=replaced * counted,
    )


def _merge_scenarios(buyable: pd.DataFrame) -> pd.DataFrame:
    """Capacity is built once for all scenarios, at the expected cost."""
    assets = buyable.groupby(["technology", "component", "name"], sort=False)
    totals = assets[["weight", "replaced"]].transform("sum")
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


def _cost_model(curves: list[CurveEntry], purchases: pd.DataFrame, periods: int) -> CostModel:
    technologies = [curve.technology for curve in curves]
    shapes = [shape_of(t.learning_rate, t.floor, t.floor_mode) for t in technologies]
    reference = np.array([curve.timeline.reference for curve in curves])
    start, growth = np.stack([c.timeline.pricing(c.technology.lag) for c in curves], axis=1)
    packages = {}
    for k, technology in enumerate(technologies):
        if technology.packages:
            # With a lag, all packages of a period pay the price at an earlier edge.
            first_unit = technology.package_price == "first_unit" or technology.lag > 0
            curve = shapes[k], reference[k], start[k], growth[k]
            packages[k] = price_packages(technology.packages, first_unit, *curve)
    least, most = np.full((len(curves), periods), np.inf), np.zeros((len(curves), periods))
    per_unit = (purchases["weight"] / purchases["coupling"]).to_numpy()
    np.minimum.at(least, (purchases["curve"], purchases["period"]), per_unit)
    np.maximum.at(most, (purchases["curve"], purchases["period"]), per_unit)
    shape = Shape(*np.array(shapes).T[:, :, None])
    return CostModel(
        PeriodCurves(shape, reference[:, None], start, growth, packages),
        lag=np.array([t.lag for t in technologies]),
        least_weight=np.minimum(least, most),
        most_weight=most,
        output_record=np.array([c.initial if c.from_output else np.nan for c in curves]),
    )
