"""Make each period of a PyPSA-Eur pathway obey what its horizon obeys in a myopic run.

Their solve adds limits on land and sequestration that are wrong for several periods. Their rule
`compose_network` also keeps the first horizon's yearly limits, and holds them against all periods
together. The hook is called only once the model is built. So we correct the network, let PyPSA
build it once more, and move the constraints that changed into their model.
"""

from __future__ import annotations

import logging
import warnings
from collections.abc import Mapping
from typing import Any

import linopy
import numpy as np
import pandas as pd
import xarray as xr
from pypsa import Network
from scipy import sparse

from pypsa_learning.compat.pypsa_api import copy_without_model, nominal_attrs, read_network
from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import LearningError, raise_problems, some
from pypsa_learning.formulation.linopy_io import expression_of
from pypsa_learning.history import storage
from pypsa_learning.members.assets import Horizon, asset_table
from pypsa_learning.members.membership import members_of
from pypsa_learning.model.build import adopt_model
from pypsa_learning.model.site_limits import CAPACITY_COLUMNS, SITE
from pypsa_learning.pypsa_eur import layout
from pypsa_learning.pypsa_eur.layout import WorkflowJob

logger = logging.getLogger(__name__)

NOTES = "pypsa_learning_pathway"
"""The key in `n.meta` for what their solve overwrites: solar potentials and minimum capacities."""

_HOURS_A_YEAR = 8760
# PyPSA sums these types of limit over all the years that they cover.
_SUMMED = ("primary_energy", "operational_limit")
_ENERGY_LIMITS = {"e_sum_max": "<=", "e_sum_min": ">="}
# The beginnings of the names of all constraints that our corrections can change.
_CORRECTED = (
    *("Bus-", "GlobalConstraint-", "site_"),
    *("Generator-ext-p_nom-", "Generator-fix-p-", "Generator-e_sum_"),
    *("Store-fix-e-", "Store-energy_balance", "StorageUnit-energy_balance"),
)


def correct_pathway(n: Network, job: WorkflowJob) -> None:
    """Correct a pathway and its model, or refuse it unchanged. A second call changes nothing."""
    is_composed = NOTES not in n.meta
    if is_composed and not job.composes:
        raise LearningError(
            "This pathway was not joined by pypsa_learning, so its potentials are unknown. Let "
            f"{layout.PERFECT_SCRIPT} call pypsa_learning.pypsa_eur.prepare_perfect_foresight. If "
            f"your workflow joins as `compose_network` does, state `{layout.SECTION}: horizon`."
        )
    raise_problems(problems_of_settings(job) + (_problems_of_join(n, job) if is_composed else []))
    if is_composed:
        n.meta[NOTES] = _notes_on(n, job)
    notes = n.meta[NOTES]
    _restore_boilers(n)
    # This adds the sites' limits to a model that was built before we were imported.
    adopt_model(n)
    obsolete = _undo_land_use(n, pd.Series(notes["minima"], dtype=float))
    if is_composed:
        obsolete += _correct_join(n, job)
    _limit_sequestration_by_year(n, job)
    _rebuild_constraints(n, job, obsolete)
    _limit_energy_by_period(n)
    if layout.SOLAR_POTENTIAL in n.model.constraints:
        n.model.remove_constraints(layout.SOLAR_POTENTIAL)
        _limit_solar_by_period(n, notes["solar_potentials"], job.tracking_land_use)


def correct_operation(n: Network) -> None:
    """Correct the model that dispatches a solved pathway, whose network is right already."""
    _restore_boilers(n)
    _limit_energy_by_period(n)


def problems_of_settings(job: WorkflowJob) -> list[str]:
    """A message for each setting whose constraint cannot hold on a pathway."""
    return [
        f"PyPSA-Eur's constraint for `{keys}` treats all periods as one year, and would be "
        "wrong with perfect foresight. Leave that setting at its default, or run myopically."
        for keys in job.settings_for_one_year
    ]


def solar_potentials(n: Network, build_year: int | None = None) -> dict[str, float]:
    """The `p_nom_max` of new fixed solar in MW by site, before existing plants are subtracted.

    On a pathway, `build_year` chooses one period's vintages.
    """
    new = n.c.generators.static.query("p_nom_extendable and active")
    chosen = (new["carrier"] == layout.SOLAR) & (not build_year or new["build_year"] == build_year)
    most = new["p_nom_max"][chosen]
    return most.groupby(layout.solar_sites(most.index)).sum().to_dict()


def minima_of(n: Network) -> dict[str, float]:
    """The `p_nom_min` of each new generator that has one."""
    return n.c.generators.static.query("p_nom_extendable and p_nom_min > 0")["p_nom_min"].to_dict()


def activity(n: Network, assets: pd.DataFrame) -> pd.DataFrame:
    """By period and asset, whether its dates let it stand."""
    lives = assets["build_year"].to_numpy(), assets["lifetime"].to_numpy()
    stands = Horizon.of_periods(n, n.periods).activity(*lives)
    return pd.DataFrame(stands.T > 0, n.periods, assets.index)


# What `compose_network` gets wrong.


def _problems_of_join(n: Network, job: WorkflowJob) -> list[str]:
    problems = [
        f"PyPSA-Eur applies `{keys}` to the earlier horizons again each time that it joins one. "
        "Put the change into your table of custom costs, or run myopically."
        for keys in job.repeated_adjustments
    ]
    members = members_of(n, storage.load(n).technologies)
    undated = members["name"][members["extendable"] & (members["build_year"] == 0)]
    if len(undated):
        problems.append(
            f"PyPSA-Eur gives {some(undated)} no vintages, so they could not learn. It dates only "
            "generators, links and stores that have a lifetime. Model storage as a Store, take "
            "them out of their technology, or run myopically."
        )
    limits, years = n.c.global_constraints.static, n.investment_period_weightings["years"]
    if _is_budget(limits).any() and years.nunique() > 1:
        problems.append(
            "PyPSA-Eur's budget for one number under `co2_budget` takes all periods to be of one "
            "length. Space the horizons evenly, or give a cap for each year."
        )
    return problems


def _notes_on(n: Network, job: WorkflowJob) -> dict[str, Any]:
    path = job.input_network
    return {
        "solar_potentials": {str(year): solar_potentials(n, year) for year in n.periods},
        "minima": minima_of(read_network(path) if path and path.exists() else n),
    }


def _correct_join(n: Network, job: WorkflowJob) -> list[str]:
    """Change the network, and return the names of the constraints that it no longer has."""
    biomass = _biomass_potentials(n, job)
    _share_potentials(n)
    _restart_storage(n)
    _follow_shares(n, job)
    unknown = _state_energy_by_period(n, biomass)
    replaced, unknown_limits = _state_limits_by_period(n, biomass)
    stores, assets = n.c.stores.static, asset_table(n)
    if unknown := [*unknown, *unknown_limits, *stores["carrier"][stores["e_initial"] != 0]]:
        logger.warning(
            "PyPSA-Eur's pathway holds only the first horizon's yearly amounts of "
            f"{some(dict.fromkeys(unknown), 12)}. Each period gets those, whatever its own "
            "horizon has in a myopic run."
        )
    expired = assets["extendable"] & (assets["build_year"] == 0) & np.isfinite(assets["lifetime"])
    if expired.any():
        logger.warning(
            f"PyPSA-Eur gives {some(assets['carrier'][expired].unique())} no build_year, so they "
            "stand in no period. Model storage as a Store."
        )
    return [f"GlobalConstraint-{name}" for name in replaced]


def _share_potentials(n: Network) -> None:
    """Each vintage has its site's whole potential, which it must share with what else stands."""
    for component in ("Generator", "Link", "Store"):
        static, nominal = n.c[component].static, nominal_attrs[component]
        new, site = static[f"{nominal}_extendable"], layout.undated(static.index)
        limited = new & np.isfinite(static[f"{nominal}_max"]) & (site != static.index)
        if not limited.any():
            continue
        assured = static[f"{nominal}_min"].where(new, static[nominal]).where(static["active"], 0)
        standing = (activity(n, static) * assured).T.groupby(site.to_numpy()).transform("sum")
        arrival = n.periods.searchsorted(static["build_year"]).clip(max=len(n.periods) - 1)
        # What stands or must be built above the potential stays.
        least = standing.to_numpy()[np.arange(len(static)), arrival]
        static[SITE] = site.where(site.isin(site[limited]), "")
        static[CAPACITY_COLUMNS["<="]] = static[f"{nominal}_max"].clip(lower=least).where(limited)


def _restart_storage(n: Network) -> None:
    """Each period stands for one year, so no energy passes from one to the next.

    The atmosphere is left as it is, as their CO2 caps count the change in its level.
    """
    units, stores = n.c.storage_units.static, n.c.stores.static
    units["cyclic_state_of_charge_per_period"] = units["cyclic_state_of_charge"]
    units["state_of_charge_initial_per_period"] = ~units["cyclic_state_of_charge"]
    # Their join ends the cycle of these two, which lets CO2 vanish in a tank.
    stores["e_cyclic_per_period"] |= stores["carrier"].isin([layout.CAR_BATTERY, layout.CO2_TANK])
    restarts = ~stores["e_cyclic_per_period"] & ~stores["e_cyclic"]
    stores["e_initial_per_period"] = restarts & (stores["carrier"] != layout.CO2)


def _follow_shares(n: Network, job: WorkflowJob) -> None:
    """A load stays in periods whose horizon lacks it, and cars' batteries keep their first size."""
    period, loads = n.snapshots.get_level_values("period"), n.c.loads
    for carrier, setting in layout.DEMAND_SHARES.items():
        absent = job.by_year(setting, n.periods) == 0
        names = loads.static.index[loads.static["carrier"] == carrier]
        if len(names) and absent.any() and not absent.all():
            demand = n.get_switchable_as_dense("Load", "p_set")[names]
            loads.dynamic["p_set"][names] = demand.mul(~absent[period].to_numpy(), axis=0)
    stores, share = n.c.stores, job.by_year(layout.CAR_SHARE, n.periods)
    cars = stores.static.index[stores.static["carrier"] == layout.CAR_BATTERY]
    if len(cars) and share.max() > 0:
        stores.static.loc[cars, "e_nom"] *= share.max() / share[share > 0].iloc[0]
        for key in ("e_min_pu", "e_max_pu"):
            level = n.get_switchable_as_dense("Store", key)[cars]
            stores.dynamic[key][cars] = level.mul(share[period].to_numpy() / share.max(), axis=0)


def _biomass_potentials(n: Network, job: WorkflowJob) -> dict[int, pd.DataFrame]:
    """By period: MWh over its snapshots, by node and carrier."""
    return {year: job.biomass_potentials(year) * span for year, span in _weather_years(n).items()}


def _amounts(
    biomass: dict[int, pd.DataFrame], carrier: str, node: str, first: float
) -> Array | None:
    """A potential in each period, if their tables have it and agree with the first horizon's."""
    if not all(carrier in table for table in biomass.values()):
        return None
    amounts = np.array([t[carrier].get(node, t[carrier].sum()) for t in biomass.values()], float)
    return amounts if np.isclose(amounts[0], first) else None


def _state_energy_by_period(n: Network, biomass: dict[int, pd.DataFrame]) -> list[str]:
    """Give each period a column for `e_sum_max` and `e_sum_min`, which bind all periods' sum.

    It returns the carriers whose later amounts are unknown.
    """
    static, unknown = n.c.generators.static, []
    nodes = static["bus"].map(n.c.buses.static.get("location", {}))
    limited = static[np.isfinite(static["e_sum_max"]) | np.isfinite(static["e_sum_min"])]
    if limited.empty:
        return []
    most = pd.DataFrame(dict.fromkeys(n.periods, limited["e_sum_max"]))
    for name, first in limited["e_sum_max"][np.isfinite(limited["e_sum_max"])].items():
        amounts = _amounts(biomass, carrier := static.at[name, "carrier"], nodes[name], first)
        if amounts is None:
            unknown.append(carrier)
        else:
            most.loc[name] = amounts
            # They give such a source as many MW as it has MWh, so that only the energy binds.
            static.loc[name, "p_nom"] = max(static.at[name, "p_nom"], amounts.max())
    all_used = (limited["e_sum_min"] == limited["e_sum_max"]) & (limited["e_sum_min"] > 0)
    least = most.apply(lambda amounts: amounts.where(all_used, limited["e_sum_min"]))
    stands = activity(n, limited).T
    for key, limits in (("e_sum_max", most), ("e_sum_min", least)):
        static[[f"{key}_{year}" for year in n.periods]] = limits.reindex(static.index)
        static.loc[limited.index, key] = limits.where(stands, 0).sum(axis=1)
    return unknown


def _state_limits_by_period(
    n: Network, biomass: dict[int, pd.DataFrame]
) -> tuple[list[str], list[str]]:
    """Their global constraints state one year's amount, where PyPSA counts a period's years.

    It returns the limits that were replaced by one for each period, and those among them whose
    later amounts are unknown.
    """
    limits, years = n.c.global_constraints.static, n.investment_period_weightings["years"]
    summed, budget = limits["type"].isin(_SUMMED), _is_budget(limits)
    dated = summed & limits["investment_period"].notna()
    limits.loc[dated, "constant"] *= limits["investment_period"][dated].map(years)
    for name in limits.index[budget]:
        # Theirs is the yearly mean times the number of periods.
        limits.loc[name, "constant"] *= years.iloc[0]
        if limits.at[name, "type"] == layout.CO2_BUDGET_TYPE:
            built = n.model.constraints[f"GlobalConstraint-{name}"]
            _put(n, f"GlobalConstraint-{name}", built, built.rhs * years.iloc[0])
    replaced, unknown = limits[summed & ~dated & ~budget], []
    n.remove("GlobalConstraint", replaced.index)
    for name, limit in replaced.iterrows():
        amounts = _amounts(biomass, limit["carrier_attribute"], "", limit["constant"])
        if amounts is None and limit["type"] == "operational_limit":
            unknown.append(str(name))
        n.add(
            "GlobalConstraint",
            [f"{name}-{year}" for year in n.periods],
            investment_period=n.periods.to_numpy(dtype=float),
            constant=years.to_numpy() * (limit["constant"] if amounts is None else amounts),
            **limit[["type", "carrier_attribute", "sense"]],
        )
    return replaced.index.tolist(), unknown


def _is_budget(limits: pd.DataFrame) -> pd.Series:
    """Whether each is a limit on CO2 over all periods."""
    undated = limits["investment_period"].isna() & (limits["type"] == "primary_energy")
    on_co2 = limits.index.astype(str).str.startswith(layout.CO2_LIMIT_PREFIX)
    return (limits["type"] == layout.CO2_BUDGET_TYPE) | (undated & on_co2)


# What their solve gets wrong, in both layouts.


def _restore_boilers(n: Network) -> None:
    """After the model is built, they mark existing gas boilers as extendable and of no size."""
    links, variables = n.c.links.static, n.model.variables
    boilers = links.index[links["carrier"].str.contains(layout.GAS_BOILER) & links["active"]]
    boilers = boilers[links.loc[boilers, "p_nom_extendable"]]
    if "Link-p_nom" in variables:
        boilers = boilers.difference(variables["Link-p_nom"].indexes["name"])
    if len(boilers):
        most = n.model.constraints["Link-fix-p-upper"].rhs.sel(name=boilers).max("snapshot")
        links.loc[boilers, "p_nom"] = most.fillna(0).to_numpy()
        links.loc[boilers, "p_nom_extendable"] = False
    # It makes a gas boiler or its hydrogen twin run, and our join makes no such twins.
    if layout.BOILER_RETROFIT in n.model.constraints and not (
        links["carrier"].str.contains(layout.HYDROGEN_BOILER).any()
    ):
        n.model.remove_constraints(layout.BOILER_RETROFIT)


def _undo_land_use(n: Network, minima: pd.Series) -> list[str]:
    """Theirs limits a bus to its smallest resource class, and drops the generators' minima.

    It returns the names of their constraints.
    """
    buses = n.c.buses.static
    columns = buses.columns[buses.columns.str.startswith(layout.LAND_USE_PREFIX)]
    for column in columns:
        del buses[column]
    n.c.generators.static.loc[minima.index, "p_nom_min"] = minima
    return [f"Bus-{column}" for column in columns]


def _limit_sequestration_by_year(n: Network, job: WorkflowJob) -> None:
    """Theirs is one year's amount, which PyPSA holds against all the years of a period."""
    limits = n.c.global_constraints.static
    years = n.investment_period_weightings["years"] * _weather_years(n)
    for period, tonnes in (years * job.sequestration_potential(n.periods)).dropna().items():
        if (name := layout.SEQUESTRATION_LIMIT.format(period=period)) in limits.index:
            limits.loc[name, "constant"] = -tonnes


def _weather_years(n: Network) -> pd.Series:
    return n.snapshot_weightings["generators"].groupby(level="period").sum() / _HOURS_A_YEAR


# From the corrected network to their model.


def _rebuild_constraints(n: Network, job: WorkflowJob, obsolete: list[str]) -> None:
    """Build a model of the corrected network, and move the constraints that changed into theirs.

    Their model holds their own constraints and the user's too, so it cannot be replaced.
    """
    twin = copy_without_model(n)
    with _without_warnings():
        right = twin.optimize.create_model(learning=False, **job.model_arguments)
    for name in set(right.variables) - {"objective_constant"}:
        labels = right.variables[name].labels
        if name not in n.model.variables or not np.array_equal(labels, n.model[name].labels):
            raise LearningError(
                f"The model's variable {name!r} does not fit the network and `solving: options`, "
                "so the pathway cannot be corrected. Add or remove no assets before `learning`."
            )
    for name in obsolete:
        if name in n.model.constraints:
            n.model.remove_constraints(name)
    for name, constraint in right.constraints.items():
        if name.startswith(_CORRECTED):
            _put(n, name, constraint, constraint.rhs)


def _put(n: Network, name: str, constraint: Any, rhs: xr.DataArray) -> None:
    """Give the model this constraint with this right-hand side, in place of any of its name."""
    with _without_warnings():
        lhs = linopy.LinearExpression(constraint.lhs.data, n.model)
        sign, used = constraint.sign, constraint.labels != -1
        if name in n.model.constraints:
            n.model.remove_constraints(name)
        n.model.add_constraints(lhs, sign, rhs, name=name, mask=used)


def _without_warnings() -> warnings.catch_warnings:
    """What PyPSA and linopy say of these constraints, they have said when they first built them."""
    return warnings.catch_warnings(action="ignore")


def _limit_energy_by_period(n: Network) -> None:
    """Add rows that hold each generator's output in a period to columns like `e_sum_max_2030`."""
    static, output = n.c.generators.static, n.model["Generator-p"]
    labels = output.labels.transpose("snapshot", "name")
    in_period = n.snapshots.get_level_values("period").to_numpy() == n.periods.to_numpy()[:, None]
    hours = sparse.csr_array(in_period * n.snapshot_weightings["generators"].to_numpy())
    stands = activity(n, static.loc[output.indexes["name"]]).to_numpy()
    for key, sense in _ENERGY_LIMITS.items():
        columns = [f"{key}_{year}" for year in n.periods]
        limits = static.reindex(output.indexes["name"], columns=columns).to_numpy(dtype=float).T
        rows = np.flatnonzero(np.isfinite(limits) & stands)
        if len(rows) and f"{key}_by_period" not in n.model.constraints:
            sums = sparse.kron(hours, sparse.eye_array(limits.shape[1]), "csr")[rows]
            _add_rows(n, f"{key}_by_period", sums, labels, sense, limits.ravel()[rows])


def _limit_solar_by_period(
    n: Network, potentials: Mapping[str, dict[str, float]], tracking_land_use: float
) -> None:
    """Fixed and tracking solar share the land at a bus. Theirs adds up the periods' potentials."""
    plants = _standing_solar(n)
    plants["land"] = np.where(plants["carrier"] == layout.SOLAR, 1, tracking_land_use)
    new, existing = plants[plants["p_nom_extendable"]], plants[~plants["p_nom_extendable"]]
    taken = existing.assign(land=existing["land"] * existing["p_nom"])
    is_tracking, by_site = taken["carrier"] == layout.TRACKING_SOLAR, ["period", "bus", "site"]
    sites = new[new["carrier"] == layout.SOLAR].drop_duplicates(by_site).set_index(by_site).index
    stated = [potentials[str(period)].get(site, np.inf) for period, _, site in sites]
    # Existing plants above their class's potential stay, and take no land from other classes.
    room = _less(pd.Series(stated, sites, float), taken[~is_tracking])
    room = _less(room.groupby(["period", "bus"]).sum(), taken[is_tracking])
    room = room[np.isfinite(room)]
    if room.empty:
        return
    capacity = n.model["Generator-p_nom"]
    row = room.index.get_indexer(pd.MultiIndex.from_frame(new[["period", "bus"]]))
    column, limited = capacity.indexes["name"].get_indexer(new["name"]), row >= 0
    entries = new["land"][limited], (row[limited], column[limited])
    sums = sparse.csr_array(entries, (len(room), capacity.size))
    _add_rows(n, layout.SOLAR_POTENTIAL, sums, capacity.labels, "<=", room.to_numpy())


def _standing_solar(n: Network) -> pd.DataFrame:
    """A row for each solar plant and period in which it is active."""
    static = n.c.generators.static
    is_solar = static["carrier"].isin([layout.SOLAR, layout.TRACKING_SOLAR])
    plants = static[is_solar & static["active"]]
    plants = plants.assign(name=plants.index, site=layout.solar_sites(plants.index))
    plant, period = np.nonzero(activity(n, plants).to_numpy().T)
    return plants.iloc[plant].reset_index(drop=True).assign(period=n.periods[period])


def _less(room: pd.Series, plants: pd.DataFrame) -> pd.Series:
    """The room that the plants' `land` leaves, in MW of fixed solar and never below 0."""
    taken = plants.groupby(list(room.index.names))["land"].sum()
    return (room - taken.reindex(room.index, fill_value=0)).clip(lower=0)


def _add_rows(
    n: Network, name: str, sums: sparse.csr_array, labels: xr.DataArray, sense: str, bounds: Array
) -> None:
    """Bound sums of the variables with these labels."""
    total = expression_of(n.model, sums, labels.to_numpy().ravel(), "limit")
    n.model.add_constraints(total, sense, pd.Series(bounds).rename_axis("limit"), name=name)
