"""Make `n.statistics.capex()` and `fom()` show the costs paid, on every supported PyPSA."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any

import pandas as pd
from pypsa import Network

from pypsa_learning.compat.pypsa_api import HAS_PIECEWISE, find, nominal_attrs

ADJUSTMENT = "capital_cost_piecewise_opt"
"""The cost paid less the input cost, upkeep included. From 1.3, PyPSA's `capex()` adds it."""
FOM_ADJUSTMENT = "fom_cost_change_opt"
"""The part of it that is upkeep, which we move from `capex()` to `fom()`."""
LUMP_SUM = "mark_up_opt"
"""A mark-up on growth that falls on an asset which buys nothing, in money for each period."""

_STATISTICS = "pypsa.statistics.expressions:StatisticsAccessor"

ByAsset = Callable[[Network, str, str], pd.Series]
Statistic = Callable[..., Any]


def count_paid_costs() -> None:
    """A network that has nothing of ours gives the same figures as before."""
    capex, fom = find(f"{_STATISTICS}.capex"), find(f"{_STATISTICS}.fom")
    if not hasattr(capex, "func"):
        return
    capex.func = _with_paid_costs(capex.func)
    if hasattr(fom, "func"):
        fom.func = _weighted_like(capex.func, fom.func)
    # Clustering drops outputs, but wants the values of a column it does not know to agree.
    for kind in ("ONE_PORT", "LINE"):
        strategies = find(f"pypsa.clustering.spatial:DEFAULT_{kind}_STRATEGIES", {})
        for column in [FOM_ADJUSTMENT, LUMP_SUM, *([] if HAS_PIECEWISE else [ADJUSTMENT])]:
            strategies.setdefault(column, lambda _: 0.0)


def output_column(static: pd.DataFrame, column: str) -> pd.Series:
    """One of the columns above, which is 0 where it is missing or blank."""
    if column not in static:
        return pd.Series(0.0, static.index)
    return static[column].astype(float).fillna(0)


def _with_paid_costs(capex: Statistic) -> Statistic:
    @wraps(capex)
    def adjusted(statistics: Any, *args: Any, **kwargs: Any) -> Any:
        attribute = _by_name(capex, args, kwargs).get("cost_attribute", "capital_cost")
        if attribute in ("capital_cost", "fom_cost"):
            aggregate, statistics = statistics._aggregate_components, copy.copy(statistics)
            statistics._aggregate_components = lambda func, **how: aggregate(
                _paid(func, attribute), **how
            )
        return capex(statistics, *args, **kwargs)

    return adjusted


def _paid(by_pypsa: ByAsset, attribute: str) -> ByAsset:
    def paid(n: Network, component: str, port: str) -> pd.Series:
        values, static = by_pypsa(n, component, port), n.c[component].static
        if component not in nominal_attrs or ADJUSTMENT not in static or values.empty:
            return values
        missing = output_column(static, FOM_ADJUSTMENT)
        if attribute == "capital_cost":
            missing = (0 if HAS_PIECEWISE else output_column(static, ADJUSTMENT)) - missing
        lump_sum = output_column(static, LUMP_SUM) if attribute == "capital_cost" else 0
        return values + static[f"{nominal_attrs[component]}_opt"] * missing + lump_sum

    return paid


def _weighted_like(capex: Statistic, fom: Statistic) -> Statistic:
    """PyPSA weights `capex()` and `opex()` by period but not `fom()`, so they do not add up."""

    @wraps(fom)
    def weighted(statistics: Any, *args: Any, **kwargs: Any) -> Any:
        plain, n = fom(statistics, *args, **kwargs), statistics._n
        marked = any(FOM_ADJUSTMENT in n.c[component].static for component in nominal_attrs)
        if not (marked or "pypsa_learning" in n.meta):
            return plain
        paid = capex(statistics, **_by_name(fom, args, kwargs), cost_attribute="fom_cost")
        paid.attrs = plain.attrs
        return paid

    return weighted


def _by_name(method: Statistic, args: tuple, kwargs: dict[str, Any]) -> dict[str, Any]:
    return dict(zip(list(inspect.signature(method).parameters)[1:], args, strict=False)) | kwargs
