"""Before 1.3, `n.statistics.capex()` knows only `capital_cost`. Teach it the costs paid."""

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
"""The output that `capex()` adds to `capital_cost`."""

ByAsset = Callable[[Network, str, str], pd.Series]


def count_paid_costs() -> None:
    """A network without that column gives the same figures as before."""
    method = find("pypsa.statistics.expressions:StatisticsAccessor.capex")
    if not HAS_PIECEWISE and hasattr(method, "func"):
        method.func = _with_paid_costs(method.func)
        # Clustering drops outputs, but wants the values of a column it does not know to agree.
        for kind in ("ONE_PORT", "LINE"):
            strategies = find(f"pypsa.clustering.spatial:DEFAULT_{kind}_STRATEGIES", {})
            strategies.setdefault(ADJUSTMENT, lambda _: 0.0)


def _with_paid_costs(capex: Callable[..., Any]) -> Callable[..., Any]:
    signature = inspect.signature(capex)

    @wraps(capex)
    def adjusted(statistics: Any, *args: Any, **kwargs: Any) -> Any:
        given = dict(zip(list(signature.parameters)[1:], args, strict=False)) | kwargs
        if given.get("cost_attribute", "capital_cost") == "capital_cost":
            aggregate, statistics = statistics._aggregate_components, copy.copy(statistics)
            statistics._aggregate_components = lambda func, **how: aggregate(_paid(func), **how)
        return capex(statistics, *args, **kwargs)

    return adjusted


def _paid(at_input_cost: ByAsset) -> ByAsset:
    def paid(n: Network, component: str, port: str) -> pd.Series:
        values, static = at_input_cost(n, component, port), n.c[component].static
        if component not in nominal_attrs or ADJUSTMENT not in static:
            return values
        return values + static[f"{nominal_attrs[component]}_opt"] * static[ADJUSTMENT].fillna(0)

    return paid
