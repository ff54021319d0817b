"""Turn each horizon's extendable assets into that period's vintages."""

from __future__ import annotations

import pandas as pd

from pypsa_learning.pathways.free_capacity import vintage_lifetimes
from pypsa_learning.pathways.horizons import Listings
from pypsa_learning.pathways.names import names_by_period
from pypsa_learning.pathways.sites import Lifetimes, any_of_site


def make_vintages(listings: Listings, rows: pd.DataFrame, lifetimes: Lifetimes) -> pd.DataFrame:
    """An asset for each buildable row, unless its build year is still to come."""
    horizons, single = listings.horizons, len(listings.horizons) == 1
    has_vintage = rows["buildable"] & (single | (rows["build_year"] <= rows["year"]))
    horizons.findings.warnings += listings.named(
        rows["name"][rows["buildable"] & ~any_of_site(rows, has_vintage)],
        "are never built, as their build_year comes after their period. Lower it if they may be.",
    )
    vintages = rows.assign(
        row=rows.index,
        name=names_by_period(listings, rows["label"]),
        build_year=rows["year"],
        lifetime=vintage_lifetimes(listings, rows, has_vintage, lifetimes),
        capacity=rows["capacity"] if single else 0.0,
        vintage=True,
        keeps_technology=True,
        repeats=False,
    )
    return vintages[has_vintage].sort_values(["site", "period"])
