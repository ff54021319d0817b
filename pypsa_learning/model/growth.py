"""The limits and mark-ups on the pace of building, as rows of the model."""

from __future__ import annotations

from dataclasses import dataclass

import linopy
import numpy as np
import pandas as pd
from scipy import sparse

from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.linopy_io import Part
from pypsa_learning.formulation.program import Positions, Program, Writer
from pypsa_learning.members.growth import Growth
from pypsa_learning.members.selection import GLOBAL


@dataclass(frozen=True)
class GrowthRows:
    """What one technology's growth has added to a model."""

    part: Part
    limits: pd.Series
    """By the label of each row of `growth_rate`: its name for the user."""
    excess: pd.DataFrame
    """By the label of each column that pays a mark-up: its `cost` in the objective, its `period`,
    and the weight of the `active_periods` over which that is paid."""


def add_growth(
    model: linopy.Model, name: str, growth: Growth, capacities: Positions, years: np.ndarray
) -> GrowthRows:
    """`capacities` are the labels of the members that have a variable, and else -1."""
    used, hard = np.flatnonzero(capacities >= 0), growth.technology.growth_rate
    program, limited, excess = Writer(shared=len(used)).program(), np.empty(0, dtype=int), []
    if hard is not None:
        matrix, room = growth.rows(hard)
        limited = np.flatnonzero(np.isfinite(room) & (np.diff(matrix.indptr) > 0))
        program = _at_most(program, matrix[limited][:, used], room[limited])
    cheapest = growth.cheapest[["price", "period", "active_periods"]]
    for rate, step in growth.steps.items():
        matrix, room = growth.paying_rows(rate)
        paying = cheapest[np.isfinite(room[cheapest.index]) & (step * cheapest["price"] > 0)]
        cells, count = paying.index.to_numpy(), len(paying)
        between = sparse.csr_array((count, program.columns - len(used)))
        rows = sparse.hstack([matrix[cells][:, used], between, -sparse.eye_array(count)], "csr")
        program = program.with_columns(np.zeros(count), np.full(count, np.inf))
        program = _at_most(program, rows, room[cells])
        excess.append(paying.assign(cost=step * paying["price"]))
    columns, row_labels = (part := Part(name)).write(model, program, capacities[used])
    region, period = np.divmod(limited, len(years))
    names = [
        growth.name + f" in {growth.regions[r]}" * (growth.regions[r] != GLOBAL) + f", {years[p]}"
        for r, p in zip(region, period, strict=True)
    ]
    priced = pd.concat(excess or [cheapest[:0].assign(cost=0.0)]).set_axis(columns[len(used) :])
    return GrowthRows(part, pd.Series(names, row_labels[: len(limited)], dtype=object), priced)


def _at_most(program: Program, rows: sparse.csr_array, room: Array) -> Program:
    return program.with_rows(rows, np.full(len(room), -np.inf), room)
