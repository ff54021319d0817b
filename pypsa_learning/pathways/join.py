"""`join_periods`: from a network for each planning horizon to one pathway.

It opens and checks the networks, and brings their costs to one year each. `build` does the rest.
"""

from __future__ import annotations

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pypsa import Network

from pypsa_learning.compat.pypsa_api import copy_without_model, nominal_attrs, read_network
from pypsa_learning.errors import LearningError, raise_problems
from pypsa_learning.members.pypsa_inputs import COST_LIMIT
from pypsa_learning.pathways.build import (
    build_pathway,
    check_and_report,
    mismatches,
    parse_arguments,
)
from pypsa_learning.pathways.horizons import Horizons
from pypsa_learning.results.written_costs import at_input_costs

_HOURS_A_YEAR = 8760
# Wide enough for a leap day, and for 52 weeks.
_SAME_SPAN = 0.01
# The costs that the snapshot weightings do not multiply.
_UNWEIGHTED_COSTS = ["capital_cost", "fom_cost", "start_up_cost", "shut_down_cost"]


def join_periods(
    networks: Mapping[int, Network | str | PathLike[str]],
    *,
    discount_rate: float = 0.02,
    lifetimes: float | Mapping[str, float] | None = None,
    co2_limits: Mapping[int, float] | None = None,
) -> Network:
    """A new multi-period network from one network for each planning horizon.

    Each period has its own network's snapshots, demand, weather, running costs and limits, and
    that network's extendable assets as its vintages. Existing capacity and potentials that the
    networks repeat count once. The assumptions are logged, and `pathway_differences` checks the
    result.

    Parameters
    ----------
    networks
        By the first year of each period, a network without periods or the path of one. They are
        not changed. The last period lasts as long as the one before it.
    discount_rate
        The social discount rate behind the period weights.
    lifetimes
        Years, for all new assets or by carrier, where a network has no finite lifetime.
    co2_limits
        The CO2 cap by year, in place of the networks' own; linear between years.

    Examples
    --------
    >>> import pypsa, pypsa_learning
    >>> networks = {2030: pypsa.Network(), 2040: pypsa.Network()}
    >>> for n, cost in zip(networks.values(), [50, 40]):
    ...     _ = n.add("Bus", "grid")
    ...     _ = n.add("Generator", "solar", bus="grid", p_nom_extendable=True, capital_cost=cost)
    >>> pypsa_learning.join_periods(networks).c.generators.static["capital_cost"].to_dict()
    {'solar-2030': 50.0, 'solar-2040': 40.0}
    """
    if not isinstance(networks, Mapping) or not networks:
        raise LearningError(
            "join_periods needs a network for each year, as in {2030: n30, 2040: 'n40.nc'}."
        )
    problems: list[str] = []
    by_year = sorted(networks.items(), key=lambda item: _sort_key(item[0]))
    given = {"periods": [year for year, _ in by_year], "discount_rate": discount_rate}
    arguments = parse_arguments(
        given | {"lifetimes": lifetimes, "co2_limits": co2_limits}, problems
    )
    opened = []
    for year, (_, source) in zip(arguments.periods, by_year, strict=True):
        try:
            opened.append(_horizon(source))
        except LearningError as error:
            problems.append(f"{year}: {error}")
    if len(opened) == len(by_year):
        problems += mismatches(arguments, opened) + _unlike_snapshots(opened)
    raise_problems(problems)
    horizons = _horizons_of_one_year(np.array(arguments.periods), opened)
    pathway = build_pathway(horizons, arguments)
    check_and_report(pathway, horizons, opened)
    return pathway


def _sort_key(year: Any) -> float:
    try:
        return float(year)
    except (TypeError, ValueError):
        return np.inf


def _horizon(source: object) -> Network:
    n = read_network(Path(source)) if isinstance(source, str | PathLike) else source
    if not isinstance(n, Network):
        raise LearningError(f"A {type(n).__name__} is no network. Pass a Network or its path.")
    if n.has_periods:
        raise LearningError("The network has investment periods already. Pass one without.")
    if n.has_scenarios:
        raise LearningError("A stochastic network cannot be joined. Pass one of its scenarios.")
    return at_input_costs(n)


def _unlike_snapshots(networks: list[Network]) -> list[str]:
    if len({n.snapshots.dtype.kind.replace("f", "i") for n in networks}) == 1:
        return []
    return [
        "The networks label their snapshots in different ways, which one index cannot hold. "
        "Use dates in all of them, or numbers in all."
    ]


def _horizons_of_one_year(years: NDArray[np.int64], networks: list[Network]) -> Horizons:
    """Periods are weighted by their years, so each network's costs must be those of one year."""
    hours = np.array([n.snapshot_weightings["objective"].sum() for n in networks])
    if np.allclose(hours, hours.max(), _SAME_SPAN, 0):
        return Horizons(years, networks, names_carry_years=True)
    spans = np.round(hours / _HOURS_A_YEAR).clip(min=1)
    stated = ", ".join(f"{h:g} in {year}" for year, h in zip(years, hours, strict=True))
    stated = f"The networks' snapshots stand for different numbers of hours ({stated})"
    if not np.allclose(hours, spans * _HOURS_A_YEAR, _SAME_SPAN, 0):
        horizons = Horizons(years, networks, names_carry_years=True)
        horizons.findings.warnings.append(
            f"{stated}, yet each counts as one year. If that is not meant, scale their snapshot "
            "weightings, capital costs and yearly limits to the same span."
        )
        return horizons
    yearly = [_costs_of_one_year(n, span) for n, span in zip(networks, spans, strict=True)]
    horizons = Horizons(years, yearly, names_carry_years=True, weather_years=spans)
    horizons.findings.warnings.append(
        f"{stated}. As in PyPSA, a capital_cost is read as that of all its network's years, and "
        "all costs are divided by their number. If yours is that of one year, multiply it first. "
        "Sums of energy, and so the experience of curves that learn from output, still cover all "
        "the years."
    )
    return horizons


def _costs_of_one_year(n: Network, span: float) -> Network:
    """Energy keeps its weightings, so that storage and limits mean what they did."""
    if span == 1:
        return n
    n = copy_without_model(n)
    n.snapshot_weightings["objective"] /= span
    for component in nominal_attrs:
        c = n.c[component]
        for key in c.static.columns.intersection(_UNWEIGHTED_COSTS):
            c.static[key] = c.static[key] / span
            if key in c.dynamic:
                c.dynamic[key] = c.dynamic[key] / span
        curves = getattr(c, "piecewise", {}).get("capital_cost")
        if curves is not None and not curves.empty:
            costs = curves.columns.get_level_values(1) == "capital_cost"
            c.piecewise["capital_cost"] = curves / np.where(costs, span, 1)
    limits = n.c.global_constraints.static
    limits.loc[limits["type"] == COST_LIMIT, "constant"] /= span
    return n
