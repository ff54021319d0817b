"""How versions 0.2 and 0.3 recognised their checkpoints, least costs and sweeps.

`saved/` asks here when a file or a network does not hold today's digest. Nothing in this module
may change, as it repeats what those releases computed.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.compat.pypsa_api import Components
from pypsa_learning.curves.cost_model import CostModel
from pypsa_learning.fingerprint import fingerprint
from pypsa_learning.formulation.program import Program
from pypsa_learning.members.assets import COSTS, input_cost
from pypsa_learning.methods.search import Search
from pypsa_learning.parameters.options import Options, option_problems
from pypsa_learning.parameters.schema import Technology
from pypsa_learning.solvers.option_names import named, names_for

BY_PERIOD_1 = "by period 1"
"""The format of the checkpoints that 0.3 wrote for `optimize_by_period`."""
MISREAD_SOLVERS = ("xpress", "copt", "cbc", "glpk")
"""Version 0.2, which wrote checkpoints of format 1, could infer false bounds from their MILPs."""

_IDLE_SOLVER_OPTIONS = {
    *("threads", "lp/threads", "parallel/maxnthreads", "mskiparnumthreads"),
    *("timelimit", "limits/time", "maxtime", "sec", "seconds", "tmlim"),
    *("log", "logging", "logfile", "loglevel", "logdevlevel", "logtoconsole", "mskiparlog"),
    *("outputflag", "outputlog", "mipreportlevel", "mipminlogginginterval", "lplog", "miplog"),
    *("remote", "ioapi", "explicitcoordinatenames", "setnames", "slicesize", "progress"),
    *("problemfn", "solutionfn", "basisfn", "warmstartfn", "logfn", "keepfiles"),
}
_IDLE = {"name", "control", "color", "nice_name", "unit", "location"}
_COORDINATES = {"x", "y"}
_OWN_LIMITS = "nom_min_", "nom_max_", "pathway_", "reversed"


def solver_in_0_3(name: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """A solver with the options that counted in 0.3, which knew fewer idle ones."""
    plain = {key.lower().replace("_", ""): v for key, v in options.items() if v is not None}
    return {"solver": name} | {
        key: value
        for key, value in plain.items()
        if key not in _IDLE_SOLVER_OPTIONS and "display" not in key
    }


def carried_in_0_3(carried: dict[str, Any]) -> dict[str, Any]:
    """What a chain hands on to a sweep, without the carriers that its history has had since."""
    if "history" not in carried:
        return carried
    history = {key: part for key, part in carried["history"].items() if key != "carriers"}
    return carried | {"history": history}


def options_of_format_1(finished: str) -> Options | None:
    """Those of a finished run, which such a checkpoint holds as JSON. None if they are faulty."""
    options, problems = option_problems(json.loads(finished))
    return None if problems else options


def needs_no_solver_options(search: Search) -> bool:
    """Whether a resumed search may end as saved, though format 1 lacks the solver's options.

    A MILP's plan rests on them unless it is proven.
    """
    asked = named(search.choice.options, [names_for(search.choice.name).mip_gap]).values()
    is_close = search.is_proven and all(search.gap <= float(gap) for gap in asked)
    is_milp = search.task.options.method in ("binary", "sos2") or search.problem.program.is_discrete
    return is_close or not is_milp


def by_period_inputs(n: Network, sampled: Program, cost_model: CostModel, *settings: object) -> str:
    """The digest in a checkpoint of `BY_PERIOD_1`, which saw a model only on its first sample.

    The `settings` are the window, `exact_prices`, and the options paired with the solver.
    """
    series = [n.snapshot_weightings]
    for c in n.components:
        outputs = c.defaults.index[c.defaults["status"] == "Output"]
        inputs = (t for key, t in c.dynamic.items() if not (key in outputs or key[:3] == "mu_"))
        series += [table for table in inputs if not table.empty]
    names = [c.static.index for c in n.components if c.name != "SubNetwork"]
    return fingerprint(fingerprint(sampled, cost_model, series, names), *settings)


def least_cost_inputs(
    n: Network, snapshots: pd.Index, technologies: Mapping[str, Technology], year: int | None
) -> str:
    """The digest that a network of format 3 holds beside its least cost."""
    digest = hashlib.sha256()
    stated = {name: sorted(t.stated().items()) for name, t in technologies.items()}
    digest.update(repr((sorted(stated.items()), year)).encode())
    digest.update(_numbers(np.flatnonzero(n.snapshots.isin(snapshots))))
    for weights in (n.snapshot_weightings, n.investment_period_weightings, n.scenario_weightings):
        digest.update(_numbers(weights.sort_index(axis=1)))
    digest.update(_numbers([*n.periods, *(n.risk_preference or {}).values()]))
    regions = {technology.by for technology in technologies.values()}
    for c in sorted(n.components, key=lambda c: c.name):
        if not c.static.empty and c.name not in ("SubNetwork", "Shape", "LineType"):
            for label, values in _inputs(c, regions):
                digest.update(f"{c.name} {label}".encode() + values)
    return digest.hexdigest()[:32]


def _inputs(c: Components, regions: set[str | None]) -> Iterator[tuple[str, bytes]]:
    """The values that differ from their defaults."""
    inputs = c.defaults["default"][c.defaults["status"] != "Output"]
    idle = _IDLE | _COORDINATES if c.name == "Bus" else _IDLE
    inputs = inputs[~inputs.index.isin(idle - regions)].to_dict()
    own = [key for key in c.static if key in regions or str(key).startswith(_OWN_LIMITS)]
    static = c.static.sort_index()
    for key in sorted({*inputs, *own}.intersection(static)):
        column = input_cost(c, key).reindex(static.index) if key in COSTS else static[key]
        column = column[column.notna() & (column != inputs.get(key, ""))]
        if len(column):
            numeric = pd.api.types.is_numeric_dtype(column.infer_objects())
            values = _numbers(column) if numeric else repr(column.tolist()).encode()
            yield f"{key} {column.index.tolist()}", values
    for key in sorted(set(inputs).intersection(c.dynamic)):
        table = c.dynamic[key].sort_index(axis=1)
        table = table.loc[:, (table.notna() & (table != inputs[key])).any()]
        if not table.empty:
            yield f"{key} in time {table.columns.tolist()}", _numbers(table)
    for key, table in sorted(getattr(c, "piecewise", {}).items()):
        if not table.empty:
            yield f"{key} in pieces", _numbers(table.sort_index(axis=1))


def _numbers(values: object) -> bytes:
    with np.errstate(over="ignore"):
        return np.nan_to_num(np.asarray(values, dtype=np.float32) + 0, nan=-1e-30).tobytes()
