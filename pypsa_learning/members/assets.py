"""The network's assets as one table, when they are active, and which of them a technology catches.

The rest of this folder reads `asset_table`, and not PyPSA's tables. Its costs are the inputs, even
where the costs paid have been written over them. The inputs then wait in columns of their own, so
that they go wherever an asset is copied, renamed or merged.

An asset that a technology catches also gets a coupling factor and a region.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pypsa import Network

from pypsa_learning.compat.pypsa_api import (
    ADJUSTMENT,
    FOM_ADJUSTMENT,
    HAS_OVERNIGHT_COST,
    Components,
    annuity,
    capital_cost,
    cost_input,
    nominal_attrs,
    output_column,
    piecewise_names,
)
from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import some, suggestion
from pypsa_learning.parameters.schema import Technology

COSTS = "capital_cost", "overnight_cost", "fom_cost"
INPUT = {cost: f"learning_input_{cost}" for cost in COSTS}
WRITTEN = {cost: f"learning_written_{cost}" for cost in COSTS}
"""What was written. A cost that differs from it has been edited since, and is the new input."""


def input_cost(c: Components, cost: str) -> pd.Series:
    """One of `COSTS`, as the user gave it."""
    shown = _shown(c, cost)
    return shown.mask(is_written(c, cost), c.static[INPUT[cost]]) if _kept(c, cost) else shown


def is_written(c: Components, cost: str) -> pd.Series:
    """Whether each asset's cost is still the one that was written."""
    if not _kept(c, cost):
        return pd.Series(False, c.static.index)
    written = c.static[WRITTEN[cost]].astype(float)
    # A text file may change the last digit.
    return (_shown(c, cost) - written).abs() <= 1e-12 * written.abs()


def _input_capital_cost(n: Network, c: Components) -> Array:
    """What PyPSA charges for a unit at the input costs, annuity included and `fom_cost` not."""
    overnight = input_cost(c, "overnight_cost")
    # PyPSA has no annuity for periods of unequal length, but needs none for fixed assets.
    unequal = overnight.notna().any() and np.ptp(np.asarray(n.nyears)) > 0
    if not (unequal or _kept(c, "capital_cost") or _kept(c, "overnight_cost")):
        return capital_cost(c).to_numpy(dtype=float)
    annuitised = overnight * annuity_factor(n, c)
    return np.where(overnight.notna(), annuitised, input_cost(c, "capital_cost"))


def annuity_factor(n: Network, c: Components) -> pd.Series:
    """The `capital_cost` that stands for an `overnight_cost` of 1."""
    years = np.mean(n.nyears) if HAS_OVERNIGHT_COST else np.nan
    return annuity(cost_input(c, "discount_rate"), c.static["lifetime"]) * years


def cost_changes(n: Network, c: Components) -> tuple[Array, Array]:
    """The cost paid less the input cost of a unit of each asset, and the upkeep's part of that."""
    change, upkeep = (output_column(c.static, key) for key in (ADJUSTMENT, FOM_ADJUSTMENT))
    if any(_kept(c, cost) for cost in COSTS):
        capital, overnight, fom = (_shown(c, cost) - input_cost(c, cost) for cost in COSTS)
        invested = capital.where(overnight.isna(), overnight * annuity_factor(n, c))
        change, upkeep = change + invested.fillna(0) + fom.fillna(0), upkeep + fom.fillna(0)
    return change.to_numpy(), upkeep.to_numpy()


def _shown(c: Components, cost: str) -> pd.Series:
    return c.static[cost] if cost == "capital_cost" else cost_input(c, cost)


def _kept(c: Components, cost: str) -> bool:
    return INPUT[cost] in c.static and WRITTEN[cost] in c.static


COPY = "pathway_repeats"
"""The column that marks an asset of a joined pathway as a later period's copy of another."""
GROWN = "pathway_grown"
"""The column for the part of such a copy by which its fleet has grown, and that is new."""
MARK_UP_BASIS = "learning_mark_up_basis"
"""The column for a cost that mark-ups are a fraction of, where that is not the asset's own."""
ROUNDING = 1e-3
"""People round the capacities that they fix."""


@dataclass(frozen=True)
class Horizon:
    """The periods of one solve. A network without periods is one period of weight 1."""

    years: NDArray[np.int64]
    ends: Array
    weights: Array
    lengths: Array
    """The `years` weighting of each period."""
    has_periods: bool
    dated: bool = True
    """False if nothing but its snapshots, or not even they, give a network's year."""

    @classmethod
    def of_periods(cls, n: Network, periods: pd.Index) -> Horizon:
        weightings = n.investment_period_weightings
        years = n.periods.to_numpy(dtype=float)
        ends = np.append(years[1:], years[-1] + weightings["years"].iloc[-1])
        chosen = n.periods.isin(periods)
        weights, lengths = weightings[["objective", "years"]].to_numpy(dtype=float)[chosen].T
        return cls(years[chosen].astype(np.int64), ends[chosen], weights, lengths, True)

    @classmethod
    def of_year(cls, year: int, dated: bool = True) -> Horizon:
        return cls(np.array([year]), np.array([year + 1.0]), np.ones(1), np.ones(1), False, dated)

    def activity(self, build_year: Array, lifetime: Array) -> NDArray[np.bool_]:
        """Whether each asset is active in each period, by PyPSA's rule."""
        if not self.has_periods:
            return np.ones((len(build_year), 1), dtype=bool)
        return (build_year[:, None] <= self.years) & (self.years < (build_year + lifetime)[:, None])

    def arrival(self, build_year: Array) -> NDArray[np.intp]:
        """The position of the first period not before each build year."""
        if not self.has_periods:
            return np.zeros(len(build_year), dtype=np.intp)
        return np.searchsorted(self.years, build_year)


def asset_table(n: Network) -> pd.DataFrame:
    """One row for each asset with a capacity, and each scenario.

    Some columns are left for `history.replay` to fill in:

    - `decided`: whether it stands at the size that an earlier solve of this network chose
    - `bought`, `bought_in`: the part of `existing` which that solve built, and the period
    - `uncounted`: what it built in no period of this network, which counts as existing capacity
    - `repeated`: the part of `existing` that the previous network of a chain held too
    - `stated_in`: a year after that network's, if the rest is new whatever the `build_year`
    - `reading`: which of two readings was taken for that, if there are two
    - `settled`: a capacity that takes the place of `*_nom_opt`
    """
    parts = [_component_columns(n, name) for name in nominal_attrs if not n.c[name].static.empty]
    parts = parts or [_component_columns(n, "Generator")]
    columns = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
    return pd.DataFrame(columns | {"accessory": _is_accessory(columns)})


def _is_accessory(assets: dict[str, NDArray]) -> NDArray[np.bool_]:
    """The assets of a component that is free, in a carrier whose cost is on another component.

    A wind park's feeder may have the carrier "wind", and is no turbine for that.
    """
    carrier, component = (pd.factorize(assets[key])[0] for key in ("carrier", "component"))
    costs = (assets["cost"] != 0) | (assets["fom_cost"] != 0) | assets["piecewise"]
    has_cost = np.zeros((carrier.max(initial=0) + 2, len(nominal_attrs)), dtype=bool)
    has_cost[carrier[costs & assets["active"]], component[costs & assets["active"]]] = True
    return np.asarray(has_cost.any(axis=1))[carrier] & ~has_cost[carrier, component]


def _component_columns(n: Network, component: str) -> dict[str, NDArray]:
    c, nominal = n.c[component], nominal_attrs[component]
    static, count = c.static, len(c.static)
    names = static.index.get_level_values("name")

    def numbers(column: str) -> Array:
        return static[column].to_numpy(dtype=float) if column in static else np.full(count, np.nan)

    def words(column: str) -> NDArray:
        return static[column].to_numpy(dtype=object) if column in static else np.full(count, "")

    buses = words("bus" if "bus" in static else "bus0")
    extendable = static[f"{nominal}_extendable"].to_numpy(dtype=bool)
    capacity, least = numbers(nominal), numbers(f"{nominal}_min")
    scenarios, probability = pd.Index([""] * count), np.ones(count)
    if n.has_scenarios:
        scenarios = static.index.get_level_values("scenario")
        probability = n.scenario_weightings["weight"].reindex(scenarios).to_numpy(dtype=float)
    return {
        "component": np.full(count, component, dtype=object),
        "name": names.to_numpy(dtype=object),
        "row": np.arange(count),
        "scenario": scenarios.astype(str).to_numpy(dtype=object),
        "probability": probability,
        "carrier": _carriers(n, component, words("carrier"), buses),
        "bus": buses,
        "other_bus": words("bus1"),
        "active": static["active"].to_numpy(dtype=bool),
        "extendable": extendable,
        "existing": np.where(extendable, np.minimum(capacity, least), capacity),
        "installed": capacity,
        "least": least,
        "most": numbers(f"{nominal}_max"),
        "reversible": _reversible(n, component),
        "build_year": numbers("build_year"),
        "lifetime": numbers("lifetime"),
        "cost": _input_capital_cost(n, c),
        "fom_cost": np.nan_to_num(input_cost(c, "fom_cost").to_numpy(dtype=float)),
        "overnight_cost": _overnight_cost(n, c),
        "mark_up_basis": numbers(MARK_UP_BASIS),
        "piecewise": names.isin(piecewise_names(c, "capital_cost")),
        "copy": (words(COPY) == 1) & (~extendable | (capacity >= numbers(f"{nominal}_max"))),
        "grown": np.minimum(np.nan_to_num(numbers(GROWN)), capacity),
        "reversed": _is_reversed(component, static),
        "decided": np.zeros(count, dtype=bool),
        "bought": np.zeros(count),
        "bought_in": np.full(count, np.nan),
        "uncounted": np.zeros(count),
        "repeated": np.zeros(count),
        "stated_in": np.zeros(count),
        "reading": np.full(count, "", dtype=object),
        "settled": np.full(count, np.nan),
    }


def _carriers(n: Network, component: str, stated: NDArray, buses: NDArray) -> NDArray:
    """As PyPSA will have them once it has built a model, which fills in some blank ones."""
    blank = stated == ""
    if component not in ("Line", "Link", "Store") or not blank.any():
        return stated
    by_bus = n.c.buses.static["carrier"]
    by_bus = dict(zip(by_bus.index.get_level_values("name"), by_bus, strict=True))
    return np.where(blank, np.array([by_bus.get(bus, "") for bus in buses], dtype=object), stated)


def _reversible(n: Network, component: str) -> NDArray[np.bool_]:
    """Whether the dispatch that counts as an asset's output can be negative."""
    c = n.c[component]
    if component not in ("Generator", "Link", "Process"):
        return np.zeros(len(c.static), dtype=bool)
    varying = c.dynamic["p_min_pu"]
    sometimes = varying.columns[(varying.to_numpy() < 0).any(axis=0)]
    always = (c.static["p_min_pu"] < 0).to_numpy() & ~c.static.index.isin(varying.columns)
    return always | c.static.index.isin(sometimes)


def _is_reversed(component: str, static: pd.DataFrame) -> NDArray[np.bool_]:
    """PyPSA-Eur's mark on the second link of a two-way pair. Files hold it in many types."""
    if component != "Link" or "reversed" not in static:
        return np.zeros(len(static), dtype=bool)
    return static["reversed"].astype(str).str.lower().isin(["true", "1", "1.0"]).to_numpy()


def _overnight_cost(n: Network, c: Components) -> Array:
    """As stated, or else worked back from `capital_cost`; NaN where that cannot be done."""
    stated = input_cost(c, "overnight_cost").to_numpy(dtype=float)
    if cost_input(c, "discount_rate").isna().all():
        return stated
    worked_back = (input_cost(c, "capital_cost") / annuity_factor(n, c)).replace(np.inf, np.nan)
    return np.where(np.isnan(stated), worked_back, stated)


def planned_capacity(n: Network, assets: pd.DataFrame) -> Array:
    """The `*_nom_opt` of the rows of an asset table."""
    planned = np.zeros(len(assets))
    for component in assets["component"].unique():
        chosen = (assets["component"] == component).to_numpy()
        optimal = n.c[component].static[f"{nominal_attrs[component]}_opt"].to_numpy(dtype=float)
        planned[chosen] = optimal[assets["row"].to_numpy()[chosen]]
    settled = assets["settled"].to_numpy()
    return np.where(np.isnan(settled), planned, settled)


def peak_load(n: Network) -> float:
    """The highest total demand, as a measure of the network's size."""
    loads = n.c.loads
    varying = loads.dynamic["p_set"]
    steady = loads.static["p_set"][~loads.static.index.isin(varying.columns)].abs().sum()
    peak = np.abs(varying.to_numpy()).sum(axis=1).max(initial=0)
    return float(steady + peak) / max(len(n.scenarios), 1)


GLOBAL = "global"


def coupling_factors(
    name: str,
    technology: Technology,
    assets: pd.DataFrame,
    problems: list[str],
    lacking: list[str] | None = None,
) -> Array:
    """Each asset's coupling factor, which is 0 for those that are no members.

    A selector that catches nothing is a problem, unless there is a list of those `lacking`.
    """
    by_name = technology.assets is not None
    factors = np.zeros(len(assets))
    labels = assets["name" if by_name else "carrier"]
    for selector, factor in (technology.assets or technology.members or {name: 1.0}).items():
        caught = _matches(selector, labels, assets["component"], by_name)
        if not caught.any() and lacking is not None:
            lacking.append(selector)
        elif not caught.any():
            kind = "is named" if by_name else "has the carrier"
            hint = _hint(selector, assets, labels)
            problems.append(f"no asset with a capacity {kind} {selector!r}. {hint}")
        if not by_name:
            # Only a selector that names their component catches accessories.
            caught = caught & ~(assets["accessory"].to_numpy() & (labels == selector).to_numpy())
        clashing = caught & (factors > 0) & (factors != factor)
        if clashing.any():
            problems.append(
                f"{some(assets['name'][clashing].unique())} would get two coupling factors. "
                f"Narrow {selector!r} so that each asset is caught once."
            )
        factors[caught] = factor
    if technology.driver == "capacity":
        # The second link of a two-way pair, if the first bears all the cost, is no second plant.
        is_free = (assets["cost"] == 0) & (assets["fom_cost"] == 0)
        factors[(assets["reversed"] & is_free).to_numpy()] = 0
    return factors


def is_member(technologies: Mapping[str, Technology], assets: pd.DataFrame) -> NDArray[np.bool_]:
    """Whether any technology catches each asset; one that catches none is no error here."""
    factors = (coupling_factors(name, t, assets, [], []) for name, t in technologies.items())
    return sum(factors, np.zeros(len(assets))) > 0


def _matches(
    selector: str, labels: pd.Series, components: pd.Series, patterns: bool
) -> NDArray[np.bool_]:
    # A literal match comes first: real names contain brackets and colons.
    caught = (labels == selector).to_numpy()
    if caught.any():
        return caught
    component, _, rest = selector.partition(":")
    if component in nominal_attrs:
        return _matches(rest, labels, components, patterns) & (components == component).to_numpy()
    if patterns:
        return np.array([fnmatchcase(label, selector) for label in labels.tolist()], dtype=bool)
    return caught


def _hint(selector: str, assets: pd.DataFrame, labels: pd.Series) -> str:
    known = labels if ":" not in selector else assets["component"] + ":" + labels
    return suggestion(selector, known[labels != ""].unique())


def regions_of(n: Network, by: str | None, members: pd.DataFrame, problems: list[str]) -> NDArray:
    """Each member's region: that of its bus, or of its second bus if the first has none."""
    buses = n.c.buses.static
    regions = np.full(len(members), GLOBAL, dtype=object)
    if by is None:
        return regions
    names = buses.index.get_level_values("name")
    if by not in buses and by != "name":
        problems.append(f"by={by!r} is not a bus column. {suggestion(by, buses.columns)}")
        return regions
    column = pd.Series(names if by == "name" else buses[by].to_numpy(), names)[~names.duplicated()]
    column = column[column.notna() & (column != "")].astype(str)
    own, other = (members[end].map(column).to_numpy(dtype=object) for end in ("bus", "other_bus"))
    found = np.where(pd.isna(own), other, own)
    if pd.isna(found).any():
        unplaced = some(members["bus"][pd.isna(found)].unique())
        problems.append(f"the buses {unplaced} have members but no {by!r}. Fill in that column.")
    return np.where(pd.isna(found), GLOBAL, found)
