"""The components without a capacity: buses, carriers, loads and types."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.pathways.horizons import Listings, differs, set_static
from pypsa_learning.pathways.series import Sources, join_series, rows_by_period

# What PyPSA cannot vary by period. Of all other attributes the first horizon's value stands.
_MUST_AGREE = {
    "Bus": ["carrier", "v_nom"],
    "Carrier": ["co2_emissions", "max_growth", "max_relative_growth"],
    "Load": ["bus", "sign"],
    "LineType": ["r_per_length", "x_per_length", "i_nom"],
    "TransformerType": ["s_nom", "vsc", "vscr"],
}


def join_by_name(pathway: Network, listings: Listings) -> None:
    """The union of the horizons' tables. A load is zero where its network lacks it."""
    horizons, number = listings.horizons, pd.Series(pd.factorize(listings.names)[0])
    for key in listings.static.columns.intersection(_constant_attributes(listings)):
        horizons.findings.problems += listings.named(
            listings.names[differs(listings.static[[key]], number)],
            f"have another {key} in some horizons. Make it the same, or name them differently.",
        )
    own = np.flatnonzero(~number.duplicated())
    static, active = listings.static.iloc[own], listings.column("active", True).to_numpy(dtype=bool)
    listed = rows_by_period(number, listings.period, len(own), len(horizons))
    present = (listed >= 0) & active[listed]
    if "active" in static:
        static = static.assign(active=present.any(axis=1))
    set_static(pathway, listings.component, static, listings.names.iloc[own])
    no_namesakes, as_stated = np.full_like(listed, -1), np.zeros(len(own), dtype=bool)
    join_series(pathway, listings, Sources(own, listed, no_namesakes, present, as_stated))


def _constant_attributes(listings: Listings) -> list[str]:
    keys = list(_MUST_AGREE.get(listings.component, []))
    if listings.component == "Carrier":
        for n in listings.horizons.networks:
            keys += n.c.global_constraints.static["carrier_attribute"].tolist()
    return keys
