"""From a network of one year to a pathway."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import BaseModel, Field, ValidationError
from pypsa import Network
from pypsa.descriptors import nominal_attrs

from pypsa_learning.curves.curve import fraction_problem
from pypsa_learning.errors import raise_problems, some, suggestion
from pypsa_learning.network.patches import copy_without_model, forget_solution
from pypsa_learning.parameters.fields import ByYear, Count, Number
from pypsa_learning.pathways.limits import limit_each_period, share_potentials
from pypsa_learning.pathways.vintages import add_vintages, settle_lifetimes
from pypsa_learning.results import storage

logger = logging.getLogger(__name__)

Lifetime = Annotated[float, Field(gt=0)]


class _Arguments(BaseModel):
    periods: Annotated[list[Count], Field(min_length=1, max_length=200)]
    discount_rate: Number
    lifetimes: Lifetime | dict[str, Lifetime] | None
    demand: ByYear | None
    co2_limits: dict[Count, Number] | None


def expand_to_periods(
    n: Network,
    periods: Sequence[int],
    *,
    discount_rate: float = 0.02,
    lifetimes: float | Mapping[str, float] | None = None,
    demand: Mapping[int, float] | None = None,
    co2_limits: Mapping[int, float] | None = None,
) -> Network:
    """A new multi-period network in which each period repeats the year of `n`.

    Each extendable asset becomes a vintage for each period, named "name-period", and its existing
    capacity stays once under the old name. The assumptions are logged.

    Parameters
    ----------
    n
        A network without periods. It is not changed.
    periods
        The first year of each period. The last lasts as long as the one before it.
    discount_rate
        The social discount rate behind the period weights.
    lifetimes
        Years, for all new assets or by carrier, where the network has no finite lifetime.
    demand
        A factor on all loads by year; linear between years, and held outside them.
    co2_limits
        The CO2 cap by year, over the snapshots of `n` as its own cap is; linear between years.
    """
    given = {"periods": periods, "discount_rate": discount_rate, "lifetimes": lifetimes}
    arguments = _checked(n, given | {"demand": demand, "co2_limits": co2_limits})
    years = pd.Index(arguments.periods, name="period")
    pathway = copy_without_model(n)
    forget_solution(pathway)
    if storage.KEY in pathway.meta:
        storage.update(pathway, solution=None, year=None)
    notes = settle_lifetimes(pathway, int(years[0]), arguments.lifetimes)
    sites, more = add_vintages(pathway, years)
    pathway.set_investment_periods(years)
    notes += more + _weigh_periods(pathway, arguments.discount_rate) + _restart_storage(pathway)
    notes += _scale_demand(pathway, arguments.demand)
    notes += limit_each_period(pathway, sites, arguments.co2_limits)
    notes += share_potentials(pathway, sites)
    logger.info("The pathway assumes:%s", "".join(f"\n- {note}" for note in notes))
    return pathway


def _checked(n: Network, given: dict[str, Any]) -> _Arguments:
    plain = {
        key: value.to_dict() if isinstance(value, pd.Series) else value
        for key, value in given.items()
    }
    problems = []
    if n.has_periods:
        problems.append("The network has investment periods already. Solve it as it is.")
    if n.has_scenarios:
        problems.append("A stochastic network cannot be expanded. Expand one of its scenarios.")
    try:
        arguments = _Arguments(**plain)
    except ValidationError as error:
        faults = {detail["loc"][0]: detail["msg"] for detail in reversed(error.errors())}
        raise_problems(
            problems + [f"{key} cannot be used. {fault}." for key, fault in faults.items()]
        )
    if (np.diff(arguments.periods) <= 0).any():
        problems.append("periods must be years in rising order, such as [2030, 2040, 2050].")
    if fault := fraction_problem("discount_rate", arguments.discount_rate):
        problems.append(fault)
    carriers = {carrier for c in nominal_attrs for carrier in n.c[c].static.get("carrier", [])}
    problems += [
        f"lifetimes names {carrier!r}, which is no asset's carrier. {suggestion(carrier, carriers)}"
        for carrier in (arguments.lifetimes if isinstance(arguments.lifetimes, dict) else [])
        if carrier not in carriers
    ]
    if arguments.co2_limits and not n.c.carriers.static["co2_emissions"].any():
        problems.append("co2_limits would limit nothing: give the carriers their co2_emissions.")
    problems += _horizon_sums(n)
    raise_problems(problems)
    return arguments


def _horizon_sums(n: Network) -> list[str]:
    generators = n.c.generators.static
    limited = np.isfinite(generators["e_sum_max"]) | (generators["e_sum_min"] > 0)
    if not limited.any():
        return []
    return [
        f"{some(generators.index[limited])} have e_sum_max or e_sum_min, which PyPSA applies to "
        "all periods together. State them as global constraints of type 'operational_limit'."
    ]


def _weigh_periods(n: Network, rate: float) -> list[str]:
    years = n.periods.to_numpy()
    lengths = np.diff(years, append=2 * years[-1] - years[-2] if len(years) > 1 else years[0] + 1)
    factors = (1 + rate) ** -np.arange(lengths.sum(), dtype=float)
    weights = np.add.reduceat(factors, years - years[0])
    table = pd.DataFrame({"objective": weights, "years": lengths}, n.periods, dtype=float)
    n.investment_period_weightings = table
    return [f"periods of {lengths.tolist()} years, discounted to {years[0]} at {rate:.1%} a year"]


def _restart_storage(n: Network) -> list[str]:
    """Each period repeats the year, so no energy passes from one to the next."""
    for static, cyclic, initial in (
        (n.c.storage_units.static, "cyclic_state_of_charge", "state_of_charge_initial"),
        (n.c.stores.static, "e_cyclic", "e_initial"),
    ):
        static[f"{cyclic}_per_period"] = static[cyclic]
        static[f"{initial}_per_period"] = ~static[cyclic]
        # PyPSA warns if both flags are set, but counts a store's emissions unless this one is.
        if not static["carrier"].isin(_accounted_carriers(n)).any():
            static[cyclic] = False
    return ["storage cycles within each period, or starts each from its initial level"]


def _accounted_carriers(n: Network) -> set[str]:
    """Carriers whose storage levels a global constraint might count."""
    carriers, constraints = n.c.carriers.static, n.c.global_constraints.static
    named = set(constraints["carrier_attribute"])
    attributes = carriers.columns.intersection([*named, "co2_emissions"])
    return named | set(carriers.index[(carriers[attributes] != 0).any(axis=1)])


def _scale_demand(n: Network, demand: dict[int, float] | None) -> list[str]:
    if demand is None:
        return ["the same demand in every period"]
    factors = np.interp(n.snapshots.get_level_values("period"), list(demand), list(demand.values()))
    n.c.loads.dynamic["p_set"] = n.get_switchable_as_dense("Load", "p_set").mul(factors, axis=0)
    return [f"all loads grow by the factors {demand}"]
