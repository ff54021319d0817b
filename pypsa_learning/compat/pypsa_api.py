"""One way to ask any supported PyPSA for its components, costs and options."""

from __future__ import annotations

import inspect
from contextlib import AbstractContextManager, nullcontext
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
import pypsa
from pypsa import Network

Components = Any
"""One of PyPSA's `n.c[...]`."""


def find(path: str, default: Any = None) -> Any:
    """What "module:attribute.attribute" names, or the default if this version lacks it."""
    module, _, attributes = path.partition(":")
    try:
        found = import_module(module)
        for attribute in attributes.split("."):
            found = getattr(found, attribute)
    except (ImportError, AttributeError):
        return default
    return found


_SINCE_1_0 = {"Line": "s_nom", "Transformer": "s_nom", "Store": "e_nom"}
_SINCE_1_0 |= dict.fromkeys(("Generator", "Link", "StorageUnit"), "p_nom")
nominal_attrs: dict[str, str] = find("pypsa.descriptors:nominal_attrs", _SINCE_1_0)
"""The capacity attribute of each component that has one. Process came with PyPSA 1.2."""
ConsistencyError: type[ValueError] = find("pypsa.consistency:ConsistencyError", ValueError)

_annuity = find("pypsa.costs:annuity")
HAS_OVERNIGHT_COST = _annuity is not None
"""Whether assets have `overnight_cost`, `discount_rate` and `fom_cost`, as from PyPSA 1.1."""
HAS_PIECEWISE = find("pypsa:Components.has_piecewise") is not None
"""Whether costs can be piecewise, as from PyPSA 1.3."""

_COST_DEFAULTS = {"overnight_cost": np.nan, "discount_rate": np.nan, "fom_cost": 0.0}
_STRICT_CHECKS = {
    "unknown_buses": "check_for_unknown_buses",
    "maintenance": "check_maintenance_attributes",
    "phase_shift_bounds": "check_phase_shift_bounds",
}


def capital_cost(c: Components) -> pd.Series:
    """The cost of a unit of capacity that PyPSA charges, annuity included and `fom_cost` not."""
    return c.capital_cost if HAS_OVERNIGHT_COST else c.static["capital_cost"]


def cost_input(c: Components, attribute: str) -> pd.Series:
    """`overnight_cost`, `discount_rate` or `fom_cost`; the default where PyPSA ignores it."""
    if HAS_OVERNIGHT_COST and attribute in c.static:
        return c.static[attribute]
    return pd.Series(_COST_DEFAULTS[attribute], c.static.index, name=attribute)


def annuity(discount_rate: pd.Series, lifetime: pd.Series) -> pd.Series:
    """PyPSA's annuity factor, or NaN where it has none."""
    return _annuity(discount_rate, lifetime) if HAS_OVERNIGHT_COST else discount_rate * np.nan


def piecewise_names(c: Components, attribute: str) -> pd.Index:
    """The assets for which an attribute is a piecewise curve."""
    if HAS_PIECEWISE and c.has_piecewise(attribute):
        return c.piecewise[attribute].columns.unique("name")
    return pd.Index([], name="name")


def option(name: str, default: Any = None) -> Any:
    """An entry of `pypsa.options`, such as "params.optimize.log_to_console", if there is one."""
    try:
        return pypsa.options.get_option(name)
    except AttributeError:
        return default


def restore_snapshot_name(n: Network) -> None:
    """A copy or pickle drops the name of a MultiIndex, without which older PyPSA cannot solve."""
    if n.snapshots.name is None:
        series = [frame for c in n.components for frame in c.dynamic.values()]
        for frame in (n.snapshot_weightings, *series):
            frame.index.name = "snapshot"


def allow_partial_solve(n: Network) -> None:
    """pandas 3.1 cannot merge some periods' results into those of a copy or file, by their name."""
    for c in n.components:
        for key in c.defaults.index[c.defaults["status"] == "Output"].intersection(list(c.dynamic)):
            if not (frame := c.dynamic[key]).empty and isinstance(frame.index, pd.MultiIndex):
                frame.index = pd.MultiIndex.from_frame(frame.index.to_frame())


def repair_copy(n: Network) -> None:
    """In older PyPSA, a copy's sub-networks still point to the source, and cannot be pickled."""
    restore_snapshot_name(n)
    if not hasattr(n, "_restore_references") and not n.c.sub_networks.static.empty:
        n.remove("SubNetwork", n.c.sub_networks.static.index)


def chosen_snapshots(n: Network, snapshots: Any) -> pd.Index:
    """The `snapshots` argument of a call, as an index."""
    return find("pypsa.common:as_index")(n, snapshots, "snapshots")


def model_snapshots(n: Network) -> pd.Index:
    """The snapshots as the current model labels them, which `extra_functionality` gets."""
    window = getattr(n.optimize, "_window", None)
    return n.model.parameters.snapshots.to_index() if window is None else window.model_index


def check_consistency(n: Network) -> None:
    """The check with which `n.optimize()` begins."""
    known = [name for name, check in _STRICT_CHECKS.items() if find(f"pypsa.consistency:{check}")]
    n.consistency_check(strict=known)


def verify_if_debugging(n: Network) -> None:
    """The check with which `solve_model()` ends."""
    if option("debug.runtime_verification"):
        find("pypsa.guards:_assert_data_integrity")(n)


def with_objective_constant(arguments: dict[str, Any]) -> dict[str, Any]:
    """Settle `include_objective_constant`, so that PyPSA's notice of it points at our caller."""
    key = "include_objective_constant"
    resolve = find(f"pypsa.optimization.optimize:_resolve_{key}")
    if resolve is None or list(inspect.signature(resolve).parameters) != ["value", "stacklevel"]:
        return arguments
    return arguments | {key: resolve(arguments.get(key), stacklevel=4)}


def linopy_as_in_pypsa() -> AbstractContextManager[None]:
    """Without the notices about linopy's coming semantics that PyPSA silences for itself."""
    return find("pypsa._linopy_compat:suppress_semantics_warnings", nullcontext)()
