"""Shared potentials for sites that PyPSA's own limits, by bus and carrier, cannot tell apart."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pypsa import Network
from pypsa.descriptors import nominal_attrs
from scipy import sparse

from pypsa_learning.formulation.linopy_io import expression_of
from pypsa_learning.members.assets import Horizon

# Columns that `expand_to_periods` leaves on the assets of such sites.
SITE, POTENTIAL = "pathway_site", "pathway_site_max"


def add_site_limits(n: Network) -> None:
    """In each period, a site's active assets stay within its potential."""
    for component, nominal in nominal_attrs.items():
        static, name = n.c[component].static, f"{component}-{nominal}"
        if POTENTIAL not in static or not n.has_periods or name not in n.model.variables:
            continue
        assets = static[np.isfinite(static[POTENTIAL]) & static["active"]]
        assets = assets.groupby(level="name", sort=False).first()
        lives = assets["build_year"].to_numpy(), assets["lifetime"].to_numpy()
        asset, period = np.nonzero(Horizon.of_periods(n, n.periods).activity(*lives))
        row = pd.factorize(assets[SITE])[0][asset] * len(n.periods) + period
        variable = n.model.variables[name]
        column = variable.indexes["name"].get_indexer(assets.index)[asset]
        new, count = column >= 0, row.max(initial=0) + 1
        room = np.zeros(count)
        room[row] = assets[POTENTIAL].to_numpy()[asset]
        room -= np.bincount(row[~new], assets[nominal].to_numpy()[asset[~new]], count)
        sums = sparse.csr_array(
            (np.ones(new.sum()), (row[new], column[new])), (count, variable.size)
        )
        if len(rows := np.unique(row[new])):
            built = expression_of(n.model, sums[rows], variable.labels.to_numpy(), "site_period")
            limit = pd.Series(np.maximum(room[rows], 0)).rename_axis("site_period")
            n.model.add_constraints(built <= limit, name=f"site_potential_{component}")
