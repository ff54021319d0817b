"""One way to use any supported PyPSA, in four parts.

The first asks for its components, costs and options. The second reaches what it keeps private of
a network: the objective, the model and the solution. The third opens a network from a path. A file
leaves out the columns that hold only defaults, and PyPSA 1.0 changed some of those, so an older
file is restated to keep its meaning. The last makes its statistics show the costs paid.
"""

from __future__ import annotations

import copy
import inspect
import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import wraps
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa
import xarray as xr
from pypsa import Network

from pypsa_learning.errors import LearningError, some

logger = logging.getLogger(__name__)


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


def _repair_copy(n: Network) -> None:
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


Optimizer = Any
"""PyPSA's `n.optimize`."""
BUILD = "_learning"
"""Our attribute of `n.optimize`, which is copied and pickled with the model but never exported."""


def network_of(optimizer: Optimizer) -> Network:
    """Found by its type, as every solve passes here, whatever PyPSA calls the attribute."""
    return next(value for value in vars(optimizer).values() if isinstance(value, Network))


def objective_of(n: Network) -> float:
    """`n.objective`, as a number and without the warning of an unsolved network."""
    return float("nan" if n._objective is None else n._objective)


def set_objective(n: Network, value: float) -> None:
    """Set `n.objective`, which has no setter."""
    n._objective = value


def hold_plan_without_model(n: Network, objective: float, constant: float | None) -> None:
    """For a pathway that was solved in parts. Any model that it has is of an earlier solve."""
    n._model, n._multi_invest = None, 1
    n._objective, n._objective_constant = objective, constant
    vars(n.optimize).pop(BUILD, None)


def copy_without_model(n: Network) -> Network:
    """`n.copy()`, which would copy the model too, or refuse if a solver holds it."""
    model, build = n._model, vars(n.optimize).pop(BUILD, None)
    n._model = None
    try:
        copied = n.copy()
    finally:
        n._model = model
        if build is not None:
            setattr(n.optimize, BUILD, build)
    _repair_copy(copied)
    return copied


@contextmanager
def borrowed_model(copied: Network, original: Network) -> Iterator[None]:
    """Let a copy without a model read its solution from the original's."""
    copied._model = original._model
    try:
        yield
    finally:
        copied._model = None


def forget_solution(n: Network) -> None:
    """Reset all outputs to their defaults."""
    n._objective = n._objective_constant = None
    n.remove("SubNetwork", n.c.sub_networks.static.index)
    for c in n.components:
        outputs = c.defaults[c.defaults["status"] == "Output"]
        for key in outputs.index.intersection(list(c.dynamic)):
            c.dynamic[key] = c.dynamic[key].iloc[:, :0]
        for key in c.static.columns[c.static.columns.str.contains(r"_opt$|^mu$")]:
            c.static[key] = 0.0


def modelled(n: Network) -> tuple[pd.Index, bool]:
    """The snapshots of the network's model, and whether that was built with its periods."""
    return n.snapshots[n.snapshots.get_indexer(list(model_snapshots(n)))], bool(n._multi_invest)


# For each kind of storage: the flag that makes it cyclic, and the level that it starts from.
_STORAGE = {
    "StorageUnit": ("cyclic_state_of_charge", "state_of_charge_initial"),
    "Store": ("e_cyclic", "e_initial"),
}


def read_network(path: Path) -> Network:
    """The network at this path, with the meaning that it was written with, or a LearningError."""
    if not path.exists():
        raise LearningError(f"There is no network at {path}. Check the path.")
    try:
        n = Network(path)
    except Exception as error:  # PyPSA passes on whatever its file readers raise
        reason = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise LearningError(f"{path} is not a PyPSA network ({reason}). Check the file.") from None
    if n.c.buses.static.empty:
        raise LearningError(f"{path} holds no buses. Check that it is a PyPSA network.")
    for note in _keep_old_meaning(n, path):
        logger.warning(note)
    return n


def _keep_old_meaning(n: Network, path: Path) -> list[str]:
    """Restate a network that was just read from this path. Returns a note on each change."""
    version, columns = _written(path)
    if not version.startswith("0."):
        return []
    changed = {
        "cycle or start afresh in each period": _storage_by_period(n, columns),
        "are not held to their static p_set, which is cleared": _free_dispatch(n),
    }
    return [
        f"As in PyPSA {version}, which wrote {path.name}, {some(names)} {what}."
        for what, names in changed.items()
        if names
    ]


def _written(path: Path) -> tuple[str, set[str]]:
    """The version of PyPSA that wrote a file, and its columns as netCDF names them."""
    if path.suffix == ".nc":
        with xr.open_dataset(path, decode_cf=False) as data:
            return str(data.attrs.get("network_pypsa_version", "")), set(map(str, data.variables))
    if not (path / "network.csv").is_file():
        return "", set()
    version = pd.read_csv(path / "network.csv", dtype=str).get("pypsa_version", [""])[0]
    tables = [path / "stores.csv", path / "storage_units.csv"]
    columns = {f"{t.stem}_{key}" for t in tables if t.is_file() for key in pd.read_csv(t, nrows=0)}
    return str(version), columns


def _storage_by_period(n: Network, columns: set[str]) -> list[str]:
    """Either flag, the cyclic one on by default, used to mean "whatever it does, by period"."""
    changed = []
    for component, (cyclic, initial) in _STORAGE.items() if n.has_periods else ():
        c, flags = n.c[component], [f"{cyclic}_per_period", f"{initial}_per_period"]
        by_period = c.static[flags].any(axis=1) | (f"{c.list_name}_{flags[0]}" not in columns)
        meant = np.column_stack([by_period & c.static[cyclic], by_period & ~c.static[cyclic]])
        changed += list(c.static.index[(c.static[flags].to_numpy() != meant).any(axis=1)])
        c.static[flags] = meant.astype(bool)
    return changed


def _free_dispatch(n: Network) -> list[str]:
    """A static `p_set` used to be for power flows alone."""
    changed = []
    for component in ("Generator", "Link", *_STORAGE):
        static = n.c[component].static
        changed += list(static.index[static["p_set"].notna()])
        static["p_set"] = np.nan
    return changed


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
