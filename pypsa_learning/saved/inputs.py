"""The inputs of a network that decide a solve, in a form that no upgrade or export changes."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.compat.pypsa_api import Components, nominal_attrs
from pypsa_learning.compat.statistics import ADJUSTMENT, FOM_ADJUSTMENT
from pypsa_learning.members.assets import COPY
from pypsa_learning.model.site_limits import CAPACITY_COLUMNS, ENERGY_COLUMNS, SITE

HELPER_PREFIX = "pathway_"
"""Of the columns that joining adds. They only explain a pathway, but for those named here."""
SITE_LIMITS = [*CAPACITY_COLUMNS.values(), *ENERGY_COLUMNS.values()]

# For maps, plots and power flows. A solve itself sets `control`.
_IDLE = {
    "Bus": {"x", "y", "control", "v_mag_pu_set", "v_mag_pu_min", "v_mag_pu_max"},
    "Carrier": {"color", "nice_name"},
    "Generator": {"control", "q_set"},
    "StorageUnit": {"control", "q_set"},
    "Line": {"v_nom"},
}
_TYPED = {"LineType": "Line", "TransformerType": "Transformer"}


def deciding_inputs(n: Network, bus_columns: Collection[str] = ()) -> dict[str, Any]:
    """`bus_columns` are those that technologies take their regions from."""
    inputs = {
        "snapshots": n.snapshot_weightings,
        "periods": n.investment_period_weightings if n.has_periods else None,
        "scenarios": n.scenario_weightings if n.has_scenarios else None,
        "risk": n.risk_preference,
    }
    for c in n.components:
        if c.name in ("SubNetwork", "Shape") or (static := _static(n, c)).empty:
            continue
        idle = _idle_columns(c) - set(bus_columns)
        columns = {str(key): _values(static[key]) for key in static if key not in idle}
        stated = {key: v for key, v in columns.items() if not _is_default(c, key, v)}
        series = {
            key: table.astype(float) + 0.0
            for key, table in c.dynamic.items()
            if not (table.empty or key in idle or key.startswith("mu_"))
        }
        piecewise = {key: t for key, t in getattr(c, "piecewise", {}).items() if not t.empty}
        inputs[c.name] = static.index, stated, series, piecewise
    return inputs


def _static(n: Network, c: Components) -> pd.DataFrame:
    """With what a solve would fill in, and without the standard types that are not used."""
    static = c.static
    if c.name in _TYPED:
        used = n.c[_TYPED[c.name]].static["type"]
        return static[static.index.get_level_values("name").isin(used)].sort_index()
    if c.name in ("Line", "Link", "Store"):
        static = static.assign(carrier=static["carrier"].replace("", np.nan))
        static["carrier"] = static["carrier"].astype(object).fillna(bus_carriers(n, static))
    if c.name == "Line":
        static.loc[static["type"] != "", ["r", "x", "b"]] = 0.0
    # Saved plans list capacities in the assets' order.
    return static if c.name in nominal_attrs else static.sort_index()


def bus_carriers(n: Network, static: pd.DataFrame) -> pd.Series:
    """What PyPSA gives the lines, links and stores that have no carrier."""
    carriers = n.c.buses.static["carrier"].groupby(level="name").first()
    return static["bus" if "bus" in static else "bus0"].map(carriers).astype(object)


def _idle_columns(c: Components) -> set[str]:
    deciding = {COPY, *SITE_LIMITS} | (
        {SITE} if c.static.columns.isin(SITE_LIMITS).any() else set()
    )
    helpers = {key for key in c.static if str(key).startswith(HELPER_PREFIX)} - deciding
    outputs = c.defaults.index[c.defaults["status"] == "Output"]
    return {*outputs, ADJUSTMENT, FOM_ADJUSTMENT, *helpers, *_IDLE.get(c.name, ())}


def _values(column: pd.Series) -> np.ndarray:
    """Numbers as floats, with one zero and one NaN; all else as text, which is "" for a blank."""
    if column.dtype.kind not in "biuf":
        return column.astype(object).where(column.notna(), "").to_numpy().astype(str)
    numbers = column.to_numpy(dtype=float, na_value=np.nan) + 0.0
    return np.where(np.isnan(numbers), np.nan, numbers)


def _is_default(c: Components, key: str, values: np.ndarray) -> bool:
    default = c.defaults["default"].get(key, False if key == COPY else np.nan)
    if values.dtype.kind == "U":
        return bool((values == ("" if pd.isna(default) else str(default))).all())
    number = np.nan if isinstance(default, str) or pd.isna(default) else float(default)
    return bool(np.array_equal(values, np.full(len(values), number), equal_nan=True))
