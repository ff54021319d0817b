"""Networks whose snapshots stand for different numbers of years."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from pypsa import Network

from pypsa_learning.compat.networks import copy_without_model
from pypsa_learning.compat.pypsa_api import nominal_attrs
from pypsa_learning.pathways.horizons import Horizons

_HOURS_A_YEAR = 8760
# Wide enough for a leap day, and for 52 weeks.
_SAME_SPAN = 0.01
# The costs that the snapshot weightings do not multiply.
_UNWEIGHTED_COSTS = ["capital_cost", "fom_cost", "start_up_cost", "shut_down_cost"]


def horizons_of_one_year(years: NDArray[np.int64], networks: list[Network]) -> Horizons:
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
        curves = getattr(c, "piecewise", {}).get("capital_cost")
        if curves is not None and not curves.empty:
            costs = curves.columns.get_level_values(1) == "capital_cost"
            c.piecewise["capital_cost"] = curves / np.where(costs, span, 1)
    limits = n.c.global_constraints.static
    limits.loc[limits["type"] == "transmission_expansion_cost_limit", "constant"] /= span
    return n
