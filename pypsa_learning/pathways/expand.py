"""From a network of one year to a pathway."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.errors import raise_problems, suggestion
from pypsa_learning.pathways.build import (
    Arguments,
    build_pathway,
    check_and_report,
    mismatches,
    parse_arguments,
)
from pypsa_learning.pathways.differences.reasons import NOT_YET, RETIRED
from pypsa_learning.pathways.horizons import Findings, Horizons
from pypsa_learning.results.written_costs import at_input_costs

Factors = Mapping[int, float]


def expand_to_periods(
    n: Network,
    periods: Sequence[int],
    *,
    discount_rate: float = 0.02,
    lifetimes: float | Mapping[str, float] | None = None,
    demand: Factors | Mapping[str, Factors] | None = None,
    co2_limits: Mapping[int, float] | None = None,
) -> Network:
    """A new multi-period network in which each period repeats the year of `n`.

    Each extendable asset becomes a vintage for each period, named "name-period", and its existing
    capacity stays once under the old name. Yearly limits hold in every year. The assumptions are
    logged, and `pathway_differences` checks the result.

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
        A factor on all loads by year, or `{load carrier: {year: factor}}`; linear between years,
        and held outside them. A load without a carrier has its bus's.
    co2_limits
        The CO2 cap by year, over the snapshots of `n` as its own cap is; linear between years.

    Examples
    --------
    >>> import pypsa, pypsa_learning
    >>> n = pypsa.Network()
    >>> _ = n.add("Bus", "grid")
    >>> _ = n.add("Generator", "solar", bus="grid", p_nom_extendable=True, capital_cost=50)
    >>> pathway = pypsa_learning.expand_to_periods(n, [2030, 2040], lifetimes=25)
    >>> pathway.c.generators.static["build_year"].to_dict()
    {'solar-2030': 2030, 'solar-2040': 2040}
    """
    problems = []
    if n.has_periods:
        problems.append("The network has investment periods already. Solve it as it is.")
    if n.has_scenarios:
        problems.append("A stochastic network cannot be expanded. Expand one of its scenarios.")
    given = {"periods": periods, "discount_rate": discount_rate, "lifetimes": lifetimes}
    arguments = parse_arguments(given | {"co2_limits": co2_limits} | _as_given(demand), problems)
    carriers = [] if n.has_scenarios else _load_carriers(n).unique().tolist()
    problems += [
        f"demand names {carrier!r}, which is no load's carrier. {suggestion(carrier, carriers)}"
        for carrier in arguments.demand_by_carrier or []
        if carrier not in carriers
    ]
    raise_problems(problems + mismatches(arguments, [n]))
    years = np.array(arguments.periods)
    horizons = Horizons(years, [at_input_costs(n)] * len(years), names_carry_years=False)
    pathway = build_pathway(horizons, arguments)
    _scale_demand(pathway, arguments, horizons.findings)
    # Assets that come and go by their own dates are what an expansion is for.
    check_and_report(pathway, horizons, horizons.networks, expected=[RETIRED, NOT_YET])
    return pathway


def _as_given(demand: object) -> dict[str, object]:
    demand = demand.to_dict() if isinstance(demand, pd.DataFrame) else demand
    paths = demand.values() if isinstance(demand, Mapping) else []
    by_carrier = any(isinstance(path, Mapping | pd.Series) for path in paths)
    return {"demand_by_carrier" if by_carrier else "demand": demand}


def _load_carriers(n: Network) -> pd.Series:
    loads = n.c.loads.static
    stated = loads["carrier"].fillna("")
    return stated.where(stated != "", loads["bus"].map(n.c.buses.static["carrier"]))


def _scale_demand(n: Network, arguments: Arguments, findings: Findings) -> None:
    carriers = _load_carriers(n)
    paths = arguments.demand_by_carrier
    if arguments.demand:
        paths = dict.fromkeys(carriers.unique(), arguments.demand)
    if paths is None:
        findings.notes.append("the same demand in every period")
        return
    if not paths:
        findings.warnings.append("`demand` has no effect, as the network has no loads.")
        return
    years, demand = (
        n.snapshots.get_level_values("period"),
        n.get_switchable_as_dense("Load", "p_set"),
    )
    factors = np.ones(demand.shape)
    for carrier, path in paths.items():
        growth = np.interp(years, list(path), list(path.values()))
        factors[:, carriers[demand.columns].isin([carrier])] = growth[:, None]
    n.c.loads.dynamic["p_set"] = demand * factors
    findings.notes.append(f"loads grow by the factors {arguments.demand or paths}")
