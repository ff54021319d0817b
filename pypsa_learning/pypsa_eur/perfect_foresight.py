"""Join the horizons for PyPSA-Eur's older layout, whose own script refuses PyPSA 1.0 and later.

The pathway is shaped so that their unedited solve takes it, and their summary reads it rightly.
"""

from __future__ import annotations

import logging
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.compat.pypsa_api import nominal_attrs, read_network
from pypsa_learning.errors import LearningError, raise_problems, some
from pypsa_learning.pathways.build import join_periods
from pypsa_learning.pypsa_eur import layout
from pypsa_learning.pypsa_eur.corrections import (
    NOTES,
    activity,
    minima_of,
    problems_of_settings,
    solar_potentials,
)
from pypsa_learning.pypsa_eur.layout import WorkflowJob

logger = logging.getLogger(__name__)

_WITH_RUNNING_COSTS = ("Generator", "Link", "Store", "StorageUnit")


def prepare_perfect_foresight(snakemake: Any) -> None:
    """Join PyPSA-Eur's horizons into one pathway, in place of its script of this name.

    This is for the layout with a rule of this name; `compose_network` needs no such step.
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
    job = WorkflowJob(snakemake)
    job.start_script()
    if job.hook_is_off:
        raise LearningError(
            "Without the hook, PyPSA-Eur would solve this pathway with wrong limits on land and "
            f"sequestration. Set `{layout.HOOK_SETTING}` to the file that imports `learning`. For "
            "a run without learning, give a learning_rate of 0 and `vintage_costs: keep`."
        )
    raise_problems(problems_of_settings(job))
    networks = {year: read_network(path) for year, path in job.prepared_networks.items()}
    potentials = {str(year): solar_potentials(n) for year, n in networks.items()}
    for year, n in networks.items():
        layout.subtract_existing_plants(n, year)
    _renew_where_running_costs_change(networks)
    pathway = join_periods(networks, discount_rate=job.discount_rate)
    _make_running_costs_static(pathway)
    _add_idle_boiler(pathway)
    if job.co2_budget is not None:
        _add_co2_budget(pathway, job.co2_budget)
    notes = {"solar_potentials": potentials, "minima": minima_of(pathway)}
    job.finish_script(pathway, {NOTES: notes})


def _renew_where_running_costs_change(networks: dict[int, Network]) -> None:
    """Date what costs nothing to build and never retires, such as a fuel's supply.

    Each period then has such an asset of its own, whose static `marginal_cost` is that period's.
    """
    lengths = dict(zip(networks, [*np.diff(list(networks)), np.inf], strict=True))
    for component in _WITH_RUNNING_COSTS:
        listed = pd.concat([n.c[component].static for n in networks.values()])
        costly = listed[f"{nominal_attrs[component]}_extendable"] & (listed["capital_cost"] != 0)
        renewable = (np.isinf(listed["lifetime"]) & ~costly).groupby(level=0).all()
        changes = listed["marginal_cost"].groupby(level=0).nunique() > 1
        for year, n in networks.items():
            c = n.c[component]
            names = c.static.index.intersection(changes.index[changes & renewable])
            c.static.loc[names, "build_year"] = year
            c.static.loc[names, "lifetime"] = lengths[year]
            dated = {name: f"{name}-{year}" for name in names}
            c.static = c.static.rename(index=dated)
            for key, table in c.dynamic.items():
                c.dynamic[key] = table.rename(columns=dated)


def _make_running_costs_static(pathway: Network) -> None:
    """A vintage keeps its own `marginal_cost`, as in a myopic run. Their summary reads no other."""
    for component in _WITH_RUNNING_COSTS:
        c = pathway.c[component]
        series = c.dynamic["marginal_cost"]
        assets, by_period = c.static.loc[series.columns], series.groupby(level="period")
        hourly = (by_period.nunique() > 1).any()
        paid = by_period.first().where(activity(pathway, assets))
        static = ~hourly & (np.isfinite(assets["lifetime"]) | (paid.nunique() <= 1))
        own = paid.bfill().iloc[0][static].dropna()
        c.static.loc[own.index, "marginal_cost"] = own
        c.dynamic["marginal_cost"] = series.loc[:, ~static]
        if not static.all():
            logger.warning(
                f"The marginal_cost of {some(series.columns[~static])} changes over time, which "
                "PyPSA-Eur's summary of perfect foresight ignores. Use n.statistics.opex()."
            )


def _add_idle_boiler(pathway: Network) -> None:
    """Their solve of a pathway fails unless it has an existing gas boiler, even one of 0 MW."""
    links = pathway.c.links.static
    if (links["carrier"].str.contains(layout.GAS_BOILER) & ~links["p_nom_extendable"]).any():
        return
    bus = pathway.c.buses.static.index[0]
    if layout.GAS_BOILER not in pathway.c.carriers.static.index:
        pathway.add("Carrier", layout.GAS_BOILER)
    flags: dict[str, Any] = dict.fromkeys(links.select_dtypes(bool).columns.drop("active"), False)
    pathway.add("Link", "no gas boiler", bus0=bus, bus1=bus, carrier=layout.GAS_BOILER, **flags)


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
