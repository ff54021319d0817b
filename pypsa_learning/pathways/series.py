"""Give every asset, in every period, that period's weather, demand and running costs."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pypsa import Network

from pypsa_learning.curves.curve import Array, Flags
from pypsa_learning.pathways.horizons import Listings

Rows = NDArray[np.intp]

_TECHNICAL = re.compile(r"efficiency.*|rate\d+|standing_loss|ramp_limit_.*")


def is_technical(attribute: str) -> bool:
    """Whether an attribute describes the plant as built, and not the year in which it runs."""
    return _TECHNICAL.fullmatch(attribute) is not None


@dataclass(frozen=True)
class Sources:
    """Where a pathway's assets find their data, as rows of the listings."""

    own: Rows
    """By asset: the row that gave its static attributes."""
    listed: Rows
    """By asset and period: its site's row, or -1 if that horizon lacks the site."""
    namesake: Rows
    """By asset and period: the row of an extendable site of the same name and another year."""
    active: Flags
    keeps_technology: Flags

    def nearest(self) -> Rows:
        """`listed`, where a gap takes the row before it, or else the one after."""
        rows = pd.DataFrame(self.listed).where(self.listed >= 0)
        return rows.T.ffill().bfill().T.to_numpy().astype(np.intp)


def rows_by_period(site: pd.Series, period: pd.Series, sites: int, periods: int) -> Rows:
    """By site and period, the index of the row with both, or -1."""
    table = np.full((sites, periods), -1)
    table[site, period] = site.index
    return table


def join_series(pathway: Network, listings: Listings, sources: Sources) -> None:
    """An attribute stays static unless it varies in a horizon, or from one to the next."""
    c, defaults = pathway.c[listings.component], listings.defaults
    stated = [key for n in listings.horizons.networks for key in n.c[c.name].dynamic]
    outputs = set(defaults.index[defaults["status"] == "Output"])
    nearest = sources.nearest()
    for key in dict.fromkeys([*defaults.index[defaults["varying"]], *stated]):
        if key not in outputs:
            chosen, values = _joined(listings, key, sources, nearest)
            c.dynamic[key] = pd.DataFrame(
                values, pathway.snapshots, c.static.index[chosen], copy=False
            )


def _joined(listings: Listings, key: str, sources: Sources, nearest: Rows) -> tuple[Flags, Array]:
    column = listings.in_columns_of(listings.series(key))
    static = pd.to_numeric(listings.column(key), errors="coerce").to_numpy(dtype=float)
    own, varies = sources.own[:, None], column >= 0
    follows = (sources.listed < 0) & (sources.namesake >= 0) & varies[sources.namesake]
    rows = np.where(follows & varies[own], sources.namesake, nearest)
    if is_technical(key):
        # A time series of efficiencies is weather, as a heat pump's is.
        rows = np.where(sources.keeps_technology[:, None] & ~varies[own], own, rows)
    changes = varies[rows] | ~np.isclose(static[rows], static[own], 0, 0, equal_nan=True)
    chosen = (changes & sources.active).any(axis=1)
    blank = None
    if key.endswith("_set") or key == "inflow":
        blank = float(listings.defaults["default"].get(key, np.nan))
        is_set = ~np.isclose(static[sources.own], blank, 0, 0, equal_nan=True)
        chosen |= is_set & ~sources.active.all(axis=1)
    lengths = [len(n.snapshots) for n in listings.horizons.networks]
    values = np.empty((sum(lengths), chosen.sum()))
    for period, block in enumerate(np.split(values, np.cumsum(lengths)[:-1]) * int(chosen.any())):
        used, active = rows[chosen, period], sources.active[chosen, period]
        block[:] = static[used]
        _copy_series(listings, key, block, period, used, column[used], active)
        if blank is not None:
            block[:, ~active] = blank
    return chosen, values


def _copy_series(
    listings: Listings, key: str, block: Array, period: int, rows: Rows, column: Rows, active: Flags
) -> None:
    horizons, origins = listings.horizons, listings.period.to_numpy()[rows]
    for origin in np.unique(origins[column >= 0]):
        taken = (origins == origin) & (column >= 0)
        source, target = horizons.networks[origin], horizons.networks[period]
        table = source.c[listings.component].dynamic[key]
        if len(table) == len(block):
            block[:, taken] = table.to_numpy(dtype=float)[:, column[taken]]
        if source.snapshots.equals(target.snapshots):
            continue
        outliving = listings.names.iloc[rows[taken & active]]
        if len(table) == len(block):
            horizons.findings.warnings += listings.named(
                outliving, f"keep their {key} in later periods, whose networks lack them."
            )
        else:
            horizons.findings.problems += listings.named(
                outliving,
                f"last into {horizons.years[period]}, whose network has other snapshots and no "
                f"{key} for them. Add them to that network, or shorten their lifetime.",
            )
