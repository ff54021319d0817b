"""Take each period's dispatch and prices from a solved copy, and give them to the pathway.

PyPSA itself turns a step's solution into outputs, on the copy. They are kept as plain arrays, which
a checkpoint can hold, and joined when the last period is settled.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.compat.pypsa_api import linopy_as_in_pypsa
from pypsa_learning.formulation.linopy_io import write_solution
from pypsa_learning.model.attach import target_prices
from pypsa_learning.model.recording import assign_plan
from pypsa_learning.modes.by_period.copies import drop_output_series
from pypsa_learning.modes.by_period.stage import Stage, Tables
from pypsa_learning.presolve.reduction import Point

_SERIES, _NAMES, _STATIC = "series", "names", "static"
TARGETS = "prices of targets"
"""The key of a step's prices for `min_experience`, which belong to no component."""


def outputs_of(stage: Stage, point: Point, period: int, all_duals: bool) -> Tables:
    """As PyPSA makes them of the solution. The keys are kind, component and attribute."""
    split, small = stage.split, stage.split.matrices.n
    given = {(c.name, key): frame for c in small.components for key, frame in c.dynamic.items()}
    primal, duals = np.zeros(split.program.columns), np.zeros(split.program.rows)
    primal[stage.columns] = point.primal[: len(stage.columns)]
    duals[stage.rows] = point.duals[: len(stage.rows)]
    labels = split.matrices.column_labels, split.matrices.row_labels
    solution = [
        (own, values[: len(own)]) for own, values in zip(labels, (primal, duals), strict=True)
    ]
    with linopy_as_in_pypsa():
        write_solution(small.model, solution[0], solution[1], 0.0, "optimal")
        assign_plan(small, all_duals)
    rows = small.snapshots.get_level_values("period") == small.periods[period]
    tables = {TARGETS: target_prices(small.model, split.matrices.attachment)}
    for c in small.components:
        for key, frame in c.dynamic.items():
            if frame is not given.get((c.name, key)) and not frame.empty:
                tables[f"{_SERIES} {c.name} {key}"] = frame[rows].to_numpy(dtype=float)
                tables[f"{_NAMES} {c.name} {key}"] = frame.columns.to_numpy(dtype=str)
        for key in c.static.columns[c.static.columns.str.contains(r"_opt$|^mu$")]:
            tables[f"{_STATIC} {c.name} {key}"] = c.static[key].to_numpy(dtype=float)
    return tables


def give_outputs(n: Network, periods: Sequence[Tables]) -> None:
    """Capacities are those of the last step. A limit's price is that of the step that it bound."""
    drop_output_series(n)
    for name in dict.fromkeys(name for tables in periods for name in tables if name != TARGETS):
        kind, component, key = name.split(" ", 2)
        c = n.c[component]
        if kind == _SERIES:
            c.dynamic[key] = _joined(n, periods, f"{component} {key}")
        elif kind == _STATIC:
            steps = np.full(len(c.static), len(periods) - 1)
            if "investment_period" in c.static:
                steps = np.maximum(n.periods.get_indexer(c.static["investment_period"]), 0)
            c.static[key] = [periods[step][name][row] for row, step in enumerate(steps)]


def _joined(n: Network, periods: Sequence[Tables], name: str) -> pd.DataFrame:
    series, names = f"{_SERIES} {name}", f"{_NAMES} {name}"
    of_snapshot = n.periods.get_indexer(n.snapshots.get_level_values("period"))
    found = dict.fromkeys(column for tables in periods for column in tables.get(names, ()))
    columns = pd.Index(list(map(str, found)), dtype=object, name="name")
    values = np.zeros((len(n.snapshots), len(columns)))
    for period, tables in enumerate(periods):
        if series in tables:
            at = np.ix_(of_snapshot == period, columns.get_indexer(tables[names]))
            values[at] = tables[series]
    return pd.DataFrame(values, n.snapshots, columns, copy=False)
