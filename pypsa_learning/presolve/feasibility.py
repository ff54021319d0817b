"""Hold a point against a program, each row on its own scale."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.program import INTEGER, SEMI_CONTINUOUS, Program
from pypsa_learning.settings import MOST_VIOLATION

# How far a scale is handed on: from a load to a link, its far bus, a store there, and its level.
_HANDOVERS = 4


class Violation(NamedTuple):
    """The worst breach, relative to its scale, and where: in a row, or else in a column."""

    size: float = 0.0
    row: int = -1
    column: int = -1

    @property
    def is_tolerable(self) -> bool:
        return self.size <= MOST_VIOLATION


def worst_violation(program: Program, x: Array) -> Violation:
    if not np.isfinite(x).all():
        return Violation(np.inf, column=int(np.isfinite(x).argmin()))
    row_scale, column_scale = _scales(program, x)
    activity = program.matrix @ x
    by_row = np.maximum(program.row_lower - activity, activity - program.row_upper) / row_scale
    by_column = _outside_bounds(program, x) / column_scale
    whole = program.kind == INTEGER
    # Solvers accept integers that are off by 1e-5.
    by_column[whole] = np.maximum(by_column[whole], np.abs(x - x.round())[whole] / 10)
    if by_row.max(initial=0) > by_column.max(initial=0):
        return Violation(float(by_row.max()), row=int(by_row.argmax()))
    return Violation(float(by_column.max(initial=0)), column=int(by_column.argmax()))


def _outside_bounds(program: Program, x: Array) -> Array:
    outside = np.maximum(program.lower - x, x - program.upper)
    return np.where(program.kind == SEMI_CONTINUOUS, np.minimum(outside, np.abs(x)), outside)


def _scales(program: Program, x: Array) -> tuple[Array, Array]:
    """A row's scale is the larger of its right-hand side and the summed size of its terms.

    Where the right-hand side is 0, all terms may be mere noise, as for an asset that is not built.
    Such a row takes the scale of its variables, which have that of the smallest balance they serve.
    """
    matrix = program.matrix
    magnitude = sparse.csr_array((np.abs(matrix.data), matrix.indices, matrix.indptr), matrix.shape)
    side = np.abs(np.where(np.isfinite(program.row_upper), program.row_upper, program.row_lower))
    side = np.where(np.isfinite(side), side, 0)
    own = np.maximum(side, magnitude @ np.abs(x))
    is_balance = (side > 0) & (program.row_lower == program.row_upper)
    rows, known = program.row_of_entries(), np.where(is_balance, own, np.inf)
    columns = np.full(program.columns, np.inf)
    for _ in range(_HANDOVERS):
        at = np.flatnonzero(np.isinf(columns)[matrix.indices] & np.isfinite(known)[rows])
        np.minimum.at(columns, matrix.indices[at], known[rows[at]] / magnitude.data[at])
        handed = magnitude @ np.where(np.isinf(columns), 0, columns)
        known = np.where(np.isinf(known) & (handed > 0), np.maximum(own, handed), known)
    sizes = np.abs(x[x != 0])
    columns[np.isinf(columns)] = np.median(sizes) if len(sizes) else 1.0
    row_scale = np.where(side > 0, own, np.maximum(own, magnitude @ columns))
    return np.where(row_scale > 0, row_scale, 1), np.maximum(columns, np.abs(x))
