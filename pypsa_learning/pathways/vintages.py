"""Turn each horizon's extendable assets into that period's vintages."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pypsa_learning.pathways.horizons import Listings, differs
from pypsa_learning.pathways.names import names_by_period
from pypsa_learning.pathways.series import is_technical
from pypsa_learning.pathways.sites import any_of_site

CYCLIC = {"Store": "e_cyclic", "StorageUnit": "cyclic_state_of_charge"}
INITIAL = {"Store": "e_initial", "StorageUnit": "state_of_charge_initial"}


def make_vintages(listings: Listings, rows: pd.DataFrame) -> pd.DataFrame:
    """An asset for each buildable row, unless its build year is still to come."""
    horizons, single = listings.horizons, len(listings.horizons) == 1
    has_vintage = rows["buildable"] & (single | (rows["build_year"] <= rows["year"]))
    horizons.findings.warnings += listings.named(
        rows["name"][rows["buildable"] & ~any_of_site(rows, has_vintage)],
        "are never built, as their build_year comes after their period. Lower it if they may be.",
    )
    length = (horizons.ends - horizons.years)[rows["period"]]
    yearly = _chosen_anew(listings, rows, has_vintage) & (not single)
    vintages = rows.assign(
        row=rows.index,
        name=names_by_period(listings, rows["label"]),
        build_year=rows["year"],
        lifetime=rows["lifetime"].mask(yearly, length),
        capacity=rows["capacity"] if single else 0.0,
        vintage=True,
        keeps_technology=True,
        repeats=False,
    )
    return vintages[has_vintage].sort_values(["site", "period"])


def _chosen_anew(listings: Listings, rows: pd.DataFrame, has_vintage: pd.Series) -> pd.Series:
    """Capacity that costs nothing is no investment, and lasts one period where that matters.

    Otherwise a fuel supply of 2030 would be there in 2040, whatever that year's network says.
    """
    technical = [key for key in listings.static if is_technical(key)]
    terms = pd.concat([rows[["least", "most"]], listings.static[technical]], axis=1)
    offered = has_vintage.groupby(rows["site"]).transform("sum")
    first = rows["period"].where(has_vintage).groupby(rows["site"]).transform("min")
    changes = differs(terms, rows["site"]) | (offered < len(listings.horizons) - first)
    holds_a_year = ~listings.column(CYCLIC.get(listings.component, ""), True).astype(bool)
    limited = rows["energy_limited"] | (holds_a_year & np.isfinite(rows["most"]))
    return rows["free"] & (limited | (rows["endless"] & changes))
