"""Carry PyPSA's piecewise curves, which only its newer versions have."""

from __future__ import annotations

import pandas as pd
from pypsa import Network

from pypsa_learning.compat.pypsa_api import HAS_PIECEWISE
from pypsa_learning.pathways.horizons import Listings


def piecewise_data(listings: Listings) -> pd.Series:
    """For each row a number that stands for its curves, and 0 if it has none."""
    numbers = pd.Series(0, listings.static.index)
    for row, curves in _curves(listings).items():
        numbers[row] = hash(tuple((key, curve.to_numpy().tobytes()) for key, curve in curves))
    return numbers


def join_piecewise(pathway: Network, listings: Listings, assets: pd.DataFrame) -> None:
    curves = _curves(listings)
    by_attribute: dict[str, dict[str, pd.DataFrame]] = {}
    for name, row in assets.loc[assets["row"].isin(list(curves)), ["name", "row"]].to_numpy():
        for key, curve in curves[row]:
            by_attribute.setdefault(key, {})[name] = curve
    for key, by_name in by_attribute.items():
        pathway.c[listings.component].piecewise[key] = pd.concat(by_name, axis=1, names=["name"])


def _curves(listings: Listings) -> dict[int, list[tuple[str, pd.DataFrame]]]:
    curves: dict[int, list[tuple[str, pd.DataFrame]]] = {}
    for period, n in enumerate(listings.horizons.networks if HAS_PIECEWISE else []):
        for key, table in n.c[listings.component].piecewise.items():
            if not table.empty:
                has = (listings.period == period) & listings.names.isin(table.columns.unique(0))
                for row, name in zip(has.index[has], listings.names[has], strict=True):
                    curves.setdefault(row, []).append((key, table[name].dropna()))
    return curves
