"""PyPSA-Eur with perfect foresight: join its horizons, and restate its constraints for periods.

The aim is that each period obeys what its horizon obeys in a myopic run.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network
from scipy import sparse

from pypsa_learning.compat.pypsa_api import read_network
from pypsa_learning.errors import LearningError, raise_problems
from pypsa_learning.formulation.linopy_io import expression_of
from pypsa_learning.members.assets import Horizon
from pypsa_learning.pathways.join import join_periods
from pypsa_learning.pypsa_eur import layout
from pypsa_learning.pypsa_eur.layout import Job

NOTES = "pypsa_learning_pathway"
"""The key in `n.meta` under which joining leaves what the solve needs to know."""


def prepare_perfect_foresight(snakemake: Any) -> None:
    """Join PyPSA-Eur's horizons into one pathway, in place of its script of this name.

    It applies the scenario and the wildcards to the configuration, as their scripts do. The
    pathway is meant for their unedited solve, with `learning` as its hook.

    Parameters
    ----------
    snakemake
        The `snakemake` object of their rule `prepare_perfect_foresight`.

    Examples
    --------
    All of `scripts/prepare_perfect_foresight.py`:

    >>> from pypsa_learning.pypsa_eur import prepare_perfect_foresight
    >>> if "snakemake" in globals():
    ...     prepare_perfect_foresight(snakemake)
    """
    job = Job(snakemake)
    job.start_script()
    if job.hook_is_off:
        raise LearningError(
            "Without the hook, PyPSA-Eur would solve this pathway with wrong limits on land and "
            f"sequestration. Set `{layout.HOOK_SETTING}` to the file that imports `learning`. For "
            "a run without learning, give a learning_rate of 0 and `vintage_costs: keep`."
        )
    _refuse_constraints_for_one_year(job)
    networks = {year: read_network(path) for year, path in job.prepared_networks.items()}
    potentials = {year: solar_potentials(n) for year, n in networks.items()}
    for year, n in networks.items():
        layout.subtract_existing_plants(n, year)
    pathway = join_periods(networks, discount_rate=job.discount_rate)
    if job.co2_budget is not None:
        _add_co2_budget(pathway, job.co2_budget)
    job.finish_script(pathway, {NOTES: notes_on(pathway, potentials)})


def solar_potentials(n: Network) -> dict[str, float]:
    """By site, before existing plants are subtracted."""
    new = n.c.generators.static.query("p_nom_extendable and active")
    most = new["p_nom_max"][new["carrier"] == layout.SOLAR]
    return most.groupby(layout.solar_sites(most.index)).sum().to_dict()


def notes_on(pathway: Network, potentials: Mapping[int, dict[str, float]]) -> dict[str, Any]:
    """The solar potentials by period, and the values that their solve overwrites."""
    generators, links = pathway.c.generators.static, pathway.c.links.static
    boilers = links["carrier"].str.contains(layout.GAS_BOILER) & ~links["p_nom_extendable"]
    return {
        "solar_potentials": {str(year): by_site for year, by_site in potentials.items()},
        "minima": generators.query("p_nom_extendable and p_nom_min > 0")["p_nom_min"].to_dict(),
        "boilers": links["p_nom"][boilers].to_dict(),
    }


def _add_co2_budget(pathway: Network, tonnes: float) -> None:
    """An operational limit counts the fall in the atmosphere's level, so the sign is reversed."""
    pathway.add(
        "GlobalConstraint",
        "Budget",
        type="operational_limit",
        carrier_attribute=layout.CO2,
        sense=">=",
        constant=-tonnes,
    )


def restate_for_periods(n: Network, job: Job) -> None:
    """Correct what their solve has added to the model of a pathway that we joined."""
    notes = n.meta.get(NOTES)
    if notes is None:
        raise LearningError(
            "This pathway was not joined by pypsa_learning, so its potentials are unknown. Let "
            f"{layout.PERFECT_SCRIPT} call pypsa_learning.pypsa_eur.prepare_perfect_foresight."
        )
    _refuse_constraints_for_one_year(job)
    _undo_land_use(n, pd.Series(notes["minima"], dtype=float))
    _undo_boiler_retrofit(n, pd.Series(notes["boilers"], dtype=float))
    _limit_sequestration_by_year(n, job)
    if layout.SOLAR_POTENTIAL in n.model.constraints:
        n.model.remove_constraints(layout.SOLAR_POTENTIAL)
        _limit_solar_by_period(n, notes["solar_potentials"], job.tracking_land_use)


def _refuse_constraints_for_one_year(job: Job) -> None:
    raise_problems(
        [
            f"PyPSA-Eur's constraint for `{keys}` treats all periods as one year, and would be "
            "wrong with perfect foresight. Leave that setting at its default, or run myopically."
            for keys in job.settings_for_one_year
        ]
    )


def _undo_land_use(n: Network, minima: pd.Series) -> None:
    """Theirs limits a bus to its smallest resource class, and drops the generators' minima.

    The pathway has the potential of each class already.
    """
    buses, generators = n.c.buses.static, n.c.generators.static
    for column in buses.columns[buses.columns.str.startswith(layout.LAND_USE_PREFIX)]:
        del buses[column]
        if f"Bus-{column}" in n.model.constraints:
            n.model.remove_constraints(f"Bus-{column}")
    dropped = minima[generators.loc[minima.index, "p_nom_min"] < minima].rename_axis("name")
    if len(dropped):
        generators.loc[dropped.index, "p_nom_min"] = dropped
        capacity = n.model["Generator-p_nom"].sel(name=dropped.index)
        n.model.add_constraints(capacity >= dropped, name="Generator-pathway-minimum")


def _undo_boiler_retrofit(n: Network, boilers: pd.Series) -> None:
    """Theirs makes existing gas boilers run, or hydrogen boilers that the pathway does not have."""
    if layout.BOILER_RETROFIT in n.model.constraints:
        n.model.remove_constraints(layout.BOILER_RETROFIT)
    n.c.links.static.loc[boilers.index, "p_nom"] = boilers
    n.c.links.static.loc[boilers.index, "p_nom_extendable"] = False


def _limit_sequestration_by_year(n: Network, job: Job) -> None:
    """Theirs is one year's amount, which PyPSA holds against all the years of a period."""
    limits = n.c.global_constraints.static
    hours = n.snapshot_weightings["generators"].groupby(level="period").sum()
    for period, years in (n.investment_period_weightings["years"] * hours / 8760).items():
        name = layout.SEQUESTRATION_LIMIT.format(period=period)
        if f"GlobalConstraint-{name}" in n.model.constraints:
            constant = -years * job.sequestration_potential(period)
            built = n.model.constraints[f"GlobalConstraint-{name}"]
            lhs, rhs = built.lhs, float(built.rhs) + constant - limits.at[name, "constant"]
            n.model.remove_constraints(f"GlobalConstraint-{name}")
            n.model.add_constraints(lhs, ">=", rhs, name=f"GlobalConstraint-{name}")
            limits.loc[name, "constant"] = constant


def _limit_solar_by_period(
    n: Network, potentials: Mapping[str, dict[str, float]], tracking_land_use: float
) -> None:
    """Fixed and tracking solar share the land at a bus. Theirs adds up the periods' potentials."""
    plants = _standing_solar(n).assign(
        land=lambda p: np.where(p["carrier"] == layout.SOLAR, 1, tracking_land_use)
    )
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
    land = expression_of(n.model, sums, capacity.labels.to_numpy(), "bus_period")
    most = room.reset_index(drop=True).rename_axis("bus_period")
    n.model.add_constraints(land, "<=", most, name=layout.SOLAR_POTENTIAL)


def _standing_solar(n: Network) -> pd.DataFrame:
    """A row for each solar plant and period in which it is active."""
    static = n.c.generators.static
    plants = static[
        static["carrier"].isin([layout.SOLAR, layout.TRACKING_SOLAR]) & static["active"]
    ]
    plants = plants.assign(name=plants.index, site=layout.solar_sites(plants.index))
    lives = plants["build_year"].to_numpy(), plants["lifetime"].to_numpy()
    plant, period = np.nonzero(Horizon.of_periods(n, n.periods).activity(*lives))
    return plants.iloc[plant].reset_index(drop=True).assign(period=n.periods[period])


def _less(room: pd.Series, plants: pd.DataFrame) -> pd.Series:
    """What the plants leave of it, which is never below 0."""
    taken = plants.groupby(list(room.index.names))["land"].sum()
    return (room - taken.reindex(room.index, fill_value=0)).clip(lower=0)
