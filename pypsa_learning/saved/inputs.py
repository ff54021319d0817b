"""What decides a result: the one answer for checkpoints, sweeps and least costs.

Everything counts unless this module knows that it does not. There are three sources:

- the network, with the learning data that it stores (`network_inputs`);
- the call, with its options and those of the libraries (`deciding_options`, `model_arguments`);
- the built model, which alone shows what an `extra_functionality` does (`observe`, `model.parts`).

Each is given in a form that no upgrade changes: what is at its default is left out, so a new
column, option or parameter changes no digest. tests/saved/test_judge.py holds all this against
built models.
"""

from __future__ import annotations

import hashlib
import inspect
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from linopy import Model
from pypsa import Network

from pypsa_learning.compat.linopy_api import solver_units
from pypsa_learning.compat.pypsa_api import (
    ADJUSTMENT,
    FOM_ADJUSTMENT,
    LUMP_SUM,
    Components,
    nominal_attrs,
)
from pypsa_learning.fingerprint import fingerprint, is_readable
from pypsa_learning.history import storage
from pypsa_learning.members.assets import COPY, COSTS, INPUT, WRITTEN, input_cost
from pypsa_learning.model.call import Call, original
from pypsa_learning.model.outlook import read_outlook
from pypsa_learning.model.site_limits import SITE
from pypsa_learning.parameters.options import Options
from pypsa_learning.parameters.schema import Technology

# For maps, plots and power flows. A solve itself sets `control`.
_IDLE_COLUMNS = {
    "Bus": {"x", "y", "control", "v_mag_pu_set", "v_mag_pu_min", "v_mag_pu_max"},
    "Carrier": {"color", "nice_name"},
    "Generator": {"control", "q_set"},
    "StorageUnit": {"control", "q_set"},
    "Line": {"v_nom"},
}
_OUR_OUTPUTS = {ADJUSTMENT, FOM_ADJUSTMENT, LUMP_SUM, *INPUT.values(), *WRITTEN.values()}
_TYPED = {"LineType": "Line", "TransformerType": "Transformer"}
# A `start` and a time limit matter only to a result that fell short, so they are saved beside it.
_IDLE_OPTIONS = {"start", "time_limit", "checkpoint", "write_costs", "exact_prices"}
# Arguments of `n.optimize` that count in another form, or not at all.
_SET_APART = {
    *("snapshots", "multi_investment_periods", "include_objective_constant", "model_kwargs"),
    *("solver_name", "solver_options", "extra_functionality"),
    *("log_to_console", "assign_all_duals", "compute_infeasibilities"),
}
_IDLE_MODEL_KWARGS = ("solver_dir", "chunk", "consistency_check")
# The starts of the names of PyPSA's and linopy's options that count as arguments, or not at all.
_IDLE_LIBRARY_OPTIONS = (
    *("params.optimize.model_kwargs", "params.optimize.solver_", "semantics"),
    *("params.optimize.include_objective_constant", "params.optimize.log_to_console"),
    *("params.statistics.", "params.add.", "params.consistency.", "general.", "warnings.", "api."),
    *("debug.", "optimization.model_snapshot_index", "display_", "warn_", "sparse_groupby"),
)


class ComponentInputs(NamedTuple):
    """What counts of one kind of component. Columns that are at their defaults are left out."""

    names: pd.Index
    static: dict[str, np.ndarray]
    series: dict[str, pd.DataFrame]
    piecewise: dict[str, pd.DataFrame]


def network_inputs(
    n: Network, snapshots: pd.Index, bus_columns: Collection[str] = ()
) -> dict[str, Any]:
    """All of PyPSA's tables that decides a solve of these snapshots, at the input costs.

    The values are `ComponentInputs` under each component's name, and tables under other keys.
    `bus_columns` are any that technologies beyond the stored ones take their regions from.
    """
    inputs = {
        "snapshots": n.snapshot_weightings,
        "periods": n.investment_period_weightings if n.has_periods else None,
        "scenarios": n.scenario_weightings if n.has_scenarios else None,
        "risk": n.risk_preference,
    }
    technologies = storage.load(n).technologies.values()
    referred_to = set(bus_columns).union(*((t.by, t.growth_by) for t in technologies))
    for c in n.components:
        if c.name in ("SubNetwork", "Shape") or (static := _static(n, c)).empty:
            continue
        idle = _idle_columns(c) - referred_to
        columns = {str(key): _values(static[key]) for key in static if key not in idle}
        stated = {key: v for key, v in columns.items() if not is_default(c, key, v).all()}
        series = {
            key: _series(table)
            for key, table in c.dynamic.items()
            if not (table.empty or key in idle or key.startswith("mu_"))
        }
        piecewise = {key: t for key, t in getattr(c, "piecewise", {}).items() if not t.empty}
        inputs[c.name] = ComponentInputs(static.index, stated, series, piecewise)
    return inputs | dict(_operation_before(n, snapshots))


def is_default(c: Components, key: str, values: np.ndarray) -> np.ndarray:
    """For each of a column's values in `ComponentInputs`: whether it is as if never stated."""
    default = c.defaults["default"].get(key, False if key == COPY else np.nan)
    if values.dtype.kind == "U":
        return np.asarray(values == ("" if pd.isna(default) else str(default)))
    is_blank = isinstance(default, str) or pd.isna(default)
    return np.isnan(values) if is_blank else np.asarray(values == float(default))


def stated_technologies(technologies: Mapping[str, Technology]) -> dict[str, dict[str, Any]]:
    """Their parameters as JSON data, however they were spelt, without those at their defaults."""
    return {
        name: technology.model_dump(mode="json", exclude_defaults=True)
        for name, technology in technologies.items()
    }


def learning_data(n: Network) -> dict[str, Any]:
    """All that a network stores for its next solve, but for what that has bought, as JSON data."""
    chosen: Any = {"technologies": True, "options": True, "year": True, "record": {"history"}}
    data = storage.load(n).model_dump(mode="json", include=chosen, exclude_defaults=True)
    return {key: part for key, part in data.items() if part}


def _static(n: Network, c: Components) -> pd.DataFrame:
    """With what a solve would fill in, and without the standard types that are not used."""
    static = c.static
    if c.name in _TYPED:
        used = n.c[_TYPED[c.name]].static["type"]
        return static[static.index.get_level_values("name").isin(used)].sort_index()
    if written := [cost for cost in COSTS if INPUT[cost] in static]:
        static = static.assign(**{cost: input_cost(c, cost) for cost in written})
    if c.name in ("Line", "Link", "Store"):
        # PyPSA gives those without a carrier that of their bus.
        carriers = n.c.buses.static["carrier"].groupby(level="name").first()
        of_bus = static["bus" if "bus" in static else "bus0"].map(carriers).astype(object)
        stated = static["carrier"].replace("", np.nan).astype(object)
        static = static.assign(carrier=stated.fillna(of_bus))
    if c.name == "Line":
        static.loc[static["type"] != "", ["r", "x", "b"]] = 0.0
    # Saved plans list capacities in the assets' order.
    return static if c.name in nominal_attrs else static.sort_index()


def _idle_columns(c: Components) -> set[str]:
    outputs = c.defaults.index[c.defaults["status"] == "Output"]
    # The name of a site only says which assets share its limits.
    has_limits = any(str(key).startswith(f"{SITE}_") for key in c.static)
    return {*outputs, *_OUR_OUTPUTS, *_IDLE_COLUMNS.get(c.name, ()), *[SITE] * (not has_limits)}


def _values(column: pd.Series) -> np.ndarray:
    """Numbers as floats, with one zero and one NaN; all else as text, which is "" for a blank."""
    if column.dtype.kind not in "biuf":
        return np.array([*map(str, column.astype(object).where(column.notna(), ""))], dtype=str)
    numbers = column.to_numpy(dtype=float, na_value=np.nan) + 0.0
    return np.where(np.isnan(numbers), np.nan, numbers)


def _series(table: pd.DataFrame) -> pd.DataFrame:
    """As floats, or else as text: a table of the user's own may hold anything."""
    try:
        return table.astype(float) + 0.0
    except (TypeError, ValueError):
        return table.astype(object).map(str)


def _operation_before(n: Network, snapshots: pd.Index) -> Iterator[tuple[str, pd.DataFrame]]:
    """The outputs from which ramps and commitment go on, if a solve starts after snapshot one."""
    if not (start := n.snapshots.get_loc(snapshots[0])):
        return
    for c in n.components:
        ramps = c.static.filter(like="ramp_limit_").notna().any(axis=None) or any(
            key.startswith("ramp_limit_") and not table.empty for key, table in c.dynamic.items()
        )
        commits = c.static.filter(["committable"]).any(axis=None)
        rows = {"p": start - 1, "p0": start - 1} if ramps else {}
        for key, first in (rows | ({"status": 0} if commits else {})).items():
            if key in c.dynamic and not c.dynamic[key].empty:
                yield f"{c.name} {key} before", c.dynamic[key].iloc[first:start].astype(float)


def deciding_options(options: Options) -> dict[str, Any]:
    """Those options of a solve with learning that decide where it ends.

    An `outlook` counts by its content, wherever that is read from.
    """
    return {
        name: read_outlook(options.outlook) if name == "outlook" else getattr(options, name)
        for name, field in type(options).model_fields.items()
        if name not in _IDLE_OPTIONS and getattr(options, name) != field.default
    }


def deciding_library_options(changed: Mapping[str, Any]) -> dict[str, Any]:
    """Of those entries of `pypsa.options` and `linopy.options` that are not at their defaults."""
    return {key: v for key, v in changed.items() if not key.startswith(_IDLE_LIBRARY_OPTIONS)}


def names_default_gap(options: Options) -> bool:
    """Whether a proof may stop sooner because `gap` is named, though at its default.

    That is saved beside a result: one of a call without it is good enough for a call with it.
    """
    return "gap" in options.model_fields_set and options.gap == Options().gap


def model_arguments(call: Call) -> dict[str, Any]:
    """The arguments that shape PyPSA's model and are not at their defaults.

    The snapshots, the periods, the objective's constant and `extra_functionality` are left out.
    """
    usual = inspect.signature(original[call.method]).parameters
    for_model = call.named.get("model_kwargs") or {}
    return {key: v for key, v in for_model.items() if key not in _IDLE_MODEL_KWARGS} | {
        key: value
        for key, value in call.named.items()
        if key not in _SET_APART
        and not (is_readable(value) and fingerprint(value) == fingerprint(usual[key].default))
    }


class Additions(NamedTuple):
    """What an `extra_functionality` has made of a model, as arrays that are ready for a digest.

    They leave out the curves, so that cases of a sweep can have the same additions.
    """

    start: Any
    """A hash object that has taken in the change of the objective, and all variables."""
    rows: list[dict[str, np.ndarray]]
    """Of each constraint: its labels, coefficients, variables and so on, by name."""
    use_curves: bool
    """Whether a row, or a change to the objective, involves the learning cost or experience."""

    @property
    def part_names(self) -> list[str]:
        return sorted({key for data in self.rows for key in data} - {"labels"})

    def digest(self, order: Sequence[str] | None = None) -> str:
        """With the parts of each constraint taken in this order, or else by their names."""
        digest = self.start.copy()
        for data in self.rows:
            parts = (data[key] for key in order or self.part_names if key in data)
            _add(digest, data["labels"] >= 0, *parts)
        return str(digest.hexdigest()[:32])


def observe(model: Model, objective_before: pd.Series, own_names: Collection[str]) -> Additions:
    """Read a model after `extra_functionality`, whose code does not say what it does.

    `objective_before` is `objective_terms` of the model before the call, and `own_names` are those
    of the variables and constraints that learning has added.
    """
    change = objective_terms(model).sub(objective_before, fill_value=0)
    change = change[change != 0].sort_index()
    used = [change.index.to_frame().to_numpy()]
    digest = hashlib.sha256(model.objective.sense.encode())
    # Rounded, as the difference carries the rounding errors of the curves' own terms.
    _add(digest, used[0], np.char.mod("%.10g", change.to_numpy()))
    if solver_units(model):
        # Version 0.3 misread such a model, so its cases of one must not be found.
        _add(digest, "scaled")
    ours = [np.empty(0, dtype=int)]
    for name, variable in model.variables.items():
        if name in own_names:
            ours.append(variable.labels.to_numpy().ravel())
        else:
            kind = sorted(item for item in variable.attrs.items() if item[0] != "label_range")
            _add(digest, repr(kind), variable.labels, variable.lower, variable.upper)
    rows = [
        {str(key): part.to_numpy() for key, part in constraint.data.items()}
        for name, constraint in model.constraints.items()
        if name not in own_names
    ]
    labels = np.setdiff1d(np.concatenate(ours), -1)
    used += [data["vars"] for data in rows]
    return Additions(digest, rows, any(np.isin(part, labels).any() for part in used))


def objective_terms(model: Model) -> pd.Series:
    """The coefficients by pair of variables, of which a linear term's second is -1."""
    terms = model.objective.flat.rename(columns={"vars": "vars1"})
    terms = terms.reindex(columns=["vars1", "vars2", "coeffs"], fill_value=-1)
    pairs = np.sort(terms[["vars1", "vars2"]].to_numpy(dtype=np.int64))
    return terms["coeffs"].groupby([pairs[:, 1], pairs[:, 0]]).sum()


def _add(digest: Any, *parts: Any) -> None:
    for part in map(np.asarray, parts):
        digest.update(str(part.shape).encode())
        digest.update((part.astype(str) if part.dtype == object else part).tobytes())
