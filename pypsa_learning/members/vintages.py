"""When each asset arrives, whether it can be built, and which site it belongs to."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from pypsa import Network

from pypsa_learning.members.assets import ROUNDING, Horizon
from pypsa_learning.members.history import History
from pypsa_learning.members.shares import first_costs
from pypsa_learning.members.sites import site_labels


def horizon_of(
    n: Network, periods: pd.Index | None, year: int | None, members: pd.DataFrame
) -> Horizon:
    """The chosen periods, or else the one year that is stated or that the network suggests."""
    if n.has_periods:
        return Horizon.of_periods(n, n.periods if periods is None else periods)
    if year is not None:
        return Horizon.of_year(year)
    # PyPSA-Eur dates its snapshots by the weather year and its new assets by the plan's.
    extendable = members[members["extendable"]]
    with_room = extendable[extendable["most"] > extendable["installed"]]
    new = with_room if len(with_room) else extendable
    newest = int(new["build_year"].to_numpy().max(initial=0))
    weather = getattr(n.snapshots[0], "year", 0)
    return Horizon.of_year(max(newest, weather), dated=newest > 0 and newest >= weather)


def retirable(
    capacity: ArrayLike, most: ArrayLike, build_year: ArrayLike, first_year: float
) -> NDArray[np.bool_]:
    """Whether extendable assets stand already and cannot grow, so that they may only retire."""
    capacity, most, build_year = (np.asarray(a, dtype=float) for a in (capacity, most, build_year))
    # Without a build year, a `*_nom` above the maximum is more likely a placeholder.
    full = np.isclose(capacity, most, 1e-9, 0) | ((build_year > 0) & (capacity > most))
    return (capacity > 0) & full & ((build_year <= 0) | (build_year < first_year))


def retirable_assets(assets: pd.DataFrame, first_year: float) -> pd.Series:
    """`retirable` for the rows of an asset table."""
    full = retirable(assets["installed"], assets["most"], assets["build_year"], first_year)
    return assets["extendable"] & full


def with_vintages(assets: pd.DataFrame, horizon: Horizon, history: History) -> pd.DataFrame:
    """Add each asset's `period`, the weight of its `active_periods`, its site and first costs."""
    build_year = assets["build_year"].to_numpy()
    activity = horizon.activity(build_year, assets["lifetime"].to_numpy())
    first_year = horizon.years[0] if horizon.dated else math.inf
    standing = retirable_assets(assets, first_year)
    start = (history.years or horizon.years)[0]
    # What an earlier solve has bought is no old plant, whatever its date.
    stood = assets["installed"] > assets["bought"] * (1 + ROUNDING)
    assets = assets.assign(
        period=horizon.arrival(build_year),
        active_periods=activity @ horizon.weights,
        buyable=assets["extendable"] & activity.any(axis=1) & ~standing,
        existing=assets["existing"].mask(standing, assets["installed"]).mask(assets["copy"], 0),
        older=(build_year > 0) & (build_year < start) & stood,
    )
    # A vintage that a loop has bought and fixed still sets the first cost of its site.
    vintages = assets[assets["buyable"] | assets["decided"] & activity.any(axis=1)]
    vintages = vintages.assign(site=site_labels(vintages, horizon, history))
    return pd.concat([assets, vintages["site"], first_costs(vintages, history)], axis=1)
