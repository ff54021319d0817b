"""How earlier releases recognised their checkpoints, least costs and sweeps.

`saved/` asks here when a file or a network does not hold today's digest. Nothing in this module
may change, as it repeats what those releases computed.

Versions 0.1 and 0.2 named a case by a hash of the network's tables as they stood. The same script
now makes slightly other tables, so these are put back as each version had them. No such change
alters what a network means.
"""

from __future__ import annotations

import hashlib
import itertools
import json
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pydantic import BaseModel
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


Tables = dict[str, pd.DataFrame]

# A name spelled out these defaults, and left out all others.
_HISTORY: dict[str, Any] = {"years": [], "experience": {}, "first_costs": {}}
_STORED: dict[str, Any] = {"options": {}, "year": None, "history": _HISTORY}
_TECHNOLOGY = {
    **dict.fromkeys(("members", "assets", "initial_experience", "max_experience", "packages")),
    **dict.fromkeys(("share", "capital_cost", "overnight_cost", "rest_of_world", "by")),
    "floor": 0.0,
    "floor_mode": "asymptote",
    "spillover": 1.0,
    "rest_of_world_timing": "start",
    "lag": 0,
    "package_price": "average",
    "driver": "capacity",
    "vintage_costs": "replace",
}
SITE, _SITE_MAX = "pathway_site", "pathway_site_max"
_SITE_LIMITS = [_SITE_MAX, "pathway_site_min", "pathway_site_e_max", "pathway_site_e_min"]
_HELPERS_OF_0_2 = {SITE, "pathway_repeats", *_SITE_LIMITS}
NAME_LENGTH = 24
"""Of those versions' names of a case, and of their digests of an `extra_functionality`."""


class OldNames:
    """The names that versions 0.1 and 0.2 gave to the cases of a sweep.

    They leave out what earlier solves carry, so a case that rests on that must not be used.
    """

    def __init__(self, n: Network, stored: BaseModel, arguments: dict[str, Any]) -> None:
        """`stored` is the network's learning data, and `arguments` are those of `n.optimize`."""
        tables = _tables_of_0_2(n)
        rest = [_stated(stored), n.risk_preference, _arguments(arguments)]
        variants = [tables, *_tables_of_0_1(n, tables)]
        self._studies = list(dict.fromkeys(_text([1, own, *rest]) for own in variants))

    def of(self, case: Mapping[str, Any]) -> list[str]:
        """All names that a case with these parameters may have had."""
        text = _text(case)
        return [
            hashlib.sha256((s + text).encode()).hexdigest()[:NAME_LENGTH] for s in self._studies
        ]


def part_orders(parts: list[str], saved: Collection[str]) -> Iterator[tuple[str, ...]]:
    """The orders of a constraint's parts with which to look for `saved` digests of 0.2.

    That version took them in linopy's order, which differs from process to process.
    """
    if any(len(digest) == NAME_LENGTH for digest in saved):
        yield from itertools.permutations(parts)


def _text(value: Any) -> str:
    return json.dumps(value, sort_keys=True, default=_described)


def _described(value: Any) -> Any:
    if isinstance(value, pd.DataFrame | pd.Series | pd.Index):
        rows = pd.util.hash_pandas_object(value).to_numpy().tobytes()
        return [hashlib.sha256(rows).hexdigest(), [str(c) for c in getattr(value, "columns", [])]]
    return value.tolist() if isinstance(value, np.ndarray) else repr(value)


def _arguments(arguments: dict[str, Any]) -> dict[str, Any]:
    named = dict(arguments)
    if arguments.get("extra_functionality"):
        named["extra_functionality"] = "by its additions"
    if isinstance(learning := arguments.get("learning"), Mapping):
        named["learning"] = {key: value for key, value in learning.items() if key != "start"}
    return named


def _stated(stored: BaseModel) -> dict[str, Any]:
    parts = {"technologies", "options", "year"}
    stated = stored.model_dump(mode="json", include=parts, exclude_defaults=True)
    technologies = {name: _TECHNOLOGY | own for name, own in stated["technologies"].items()}
    return _STORED | stated | {"technologies": technologies}


def _tables_of_0_2(n: Network) -> Tables:
    tables = {
        "snapshots": n.snapshot_weightings,
        "periods": n.investment_period_weightings,
        "scenarios": n.scenario_weightings,
    }
    for c in n.components:
        if c.name in ("SubNetwork", "Shape") or c.static.empty:
            continue
        outputs = c.defaults.index[c.defaults["status"] == "Output"]
        newer = {key for key in c.static if str(key).startswith("pathway_")} - _HELPERS_OF_0_2
        tables[c.name] = c.static.drop(columns=[*outputs, *newer], errors="ignore").astype(str)
        series = {key: table for key, table in c.dynamic.items() if key not in outputs}
        for kind, group in (("series", series), ("piecewise", getattr(c, "piecewise", {}))):
            tables |= {f"{c.name} {kind} {key}": t for key, t in group.items() if not t.empty}
    return tables


def _tables_of_0_1(n: Network, tables: Tables) -> Iterator[Tables]:
    """Its `expand_to_periods` kept two things that are now lost, so the usual ones are tried."""
    expanded = [name for name, table in tables.items() if SITE in table]
    if not expanded:
        return
    tables = tables | {name: _sites_of_0_1(tables[name]) for name in expanded}
    if "GlobalConstraint" in tables:
        names = tables["GlobalConstraint"].index
        potentials = sorted(names[names.str.contains(" potential-")], key=lambda name: name[:-15])
        order = [*names.difference(potentials, sort=False), *potentials]
        tables["GlobalConstraint"] = tables["GlobalConstraint"].loc[order]
    for blank, kept in itertools.product(([], ["Line"], ["Line", "Link", "Store"]), (None, 1, 0)):
        own = {name: _blank_carriers(n, tables[name]) for name in blank if name in tables}
        for key, table in tables.items():
            if kept is not None and " series " in key and key.split()[0] in expanded:
                own[key] = table[_order_as_added(n.c[key.split()[0]].static, table.columns, kept)]
        yield tables | own


def _sites_of_0_1(static: pd.DataFrame) -> pd.DataFrame:
    """Only sites with a limit of their own were named, and all of their assets stated it."""
    most = _SITE_MAX
    if most not in static:
        return static if static.columns.isin(_SITE_LIMITS).any() else static.drop(columns=SITE)
    limits = static[most].astype(float).groupby(static[SITE])
    if (limits.nunique() > 1).any():
        return static
    limit = limits.transform("max")
    return static.assign(
        **{SITE: static[SITE].where(limit.notna(), ""), most: limit.fillna(np.inf).astype(str)}
    )


def _blank_carriers(n: Network, static: pd.DataFrame) -> pd.DataFrame:
    buses = n.c.buses.static["carrier"].groupby(level="name").first()
    of_bus = static["bus" if "bus" in static else "bus0"].map(buses).astype(object)
    return static.assign(carrier=static["carrier"].mask(static["carrier"] == of_bus, ""))


def _order_as_added(static: pd.DataFrame, columns: pd.Index, kept: int) -> list[str]:
    """`n.add` sorts the series of every call but the first. Vintages came last, unsorted."""
    assets = static.loc[columns]
    is_vintage = assets.filter(like="_extendable").any(axis=1) & (assets[SITE] != "")
    calls = itertools.groupby(columns[~is_vintage], key=assets["carrier"].get)
    added = [list(names) if i < kept else sorted(names) for i, (_, names) in enumerate(calls)]
    return [*itertools.chain(*added), *columns[is_vintage]]
