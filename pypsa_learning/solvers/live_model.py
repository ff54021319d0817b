"""A model that stays in a solver's memory, and is told only how each program differs."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.program import Positions, Program
from pypsa_learning.solvers.native_model import QUADRATIC, SETS, SWITCHES, NativeModel
from pypsa_learning.solvers.rows import Rows

# Past this many, adding the rows anew is quicker than changing their entries one by one.
MOST_CHANGED_ENTRIES = 10_000


class LiveModel(NativeModel):
    """What a solver must offer to be kept alive."""

    takes = (QUADRATIC, SETS, SWITCHES)

    def replace(self, program: Program, rows: Rows, held: tuple[Program, Rows] | None) -> None:
        last, last_rows = held or (_EMPTY, Rows.of(_EMPTY))
        restructured = held is None or not _same_structure(program, last)
        if restructured:
            self.make_linear()
        kept = _rows_in_common(rows.matrix, last_rows.matrix)
        self.truncate(kept, min(program.columns, last.columns))
        self._update_columns(program, last)
        self._update_rows(rows, last_rows, kept)
        if restructured and not program.is_linear:
            self.add_structure(program)

    def _update_columns(self, program: Program, last: Program) -> None:
        shared = min(program.columns, last.columns)
        for attribute in ("cost", "lower", "upper"):
            new, old = getattr(program, attribute), getattr(last, attribute)
            if len(at := np.flatnonzero(new[:shared] != old[:shared])):
                self.change_columns(attribute, at.tolist(), new[at])
        if program.columns > shared:
            self.add_columns(program.cost[shared:], program.lower[shared:], program.upper[shared:])
        self.set_offset(float(program.offset))

    def _update_rows(self, rows: Rows, last: Rows, kept: int) -> None:
        matrix = rows.matrix
        if len(at := _changed_entries(matrix, last.matrix, kept)):
            row = np.searchsorted(matrix.indptr, at, side="right") - 1
            self.change_entries(row.tolist(), matrix.indices[at].tolist(), matrix.data[at].tolist())
        moved = (rows.sense[:kept] != last.sense[:kept]) | (rows.limit[:kept] != last.limit[:kept])
        if len(at := np.flatnonzero(moved)):
            self.change_rows(at.tolist(), rows.sense[at].tolist(), rows.limit[at].tolist())
        if len(rows) > kept:
            self.add_rows(rows[kept:])

    @abstractmethod
    def truncate(self, rows: int, columns: int) -> None:
        """Keep only so many of the first rows and columns."""

    @abstractmethod
    def add_columns(self, cost: Array, lower: Array, upper: Array) -> None: ...

    @abstractmethod
    def change_columns(self, attribute: str, columns: list[int], values: Array) -> None:
        """The attribute is "cost", "lower" or "upper"."""

    @abstractmethod
    def set_offset(self, offset: float) -> None: ...

    @abstractmethod
    def add_rows(self, rows: Rows) -> None: ...

    @abstractmethod
    def change_rows(self, rows: list[int], senses: list[str], limits: list[float]) -> None: ...

    @abstractmethod
    def change_entries(self, rows: list[int], columns: list[int], values: list[float]) -> None: ...

    @abstractmethod
    def make_linear(self) -> None:
        """Drop integrality, ordered sets and quadratic costs."""

    @abstractmethod
    def add_structure(self, program: Program) -> None:
        """Add the program's integrality, ordered sets and quadratic costs."""


_NONE = np.empty(0)
_EMPTY = Program(sparse.csr_array((0, 0)), _NONE, _NONE, _NONE, _NONE, _NONE, np.empty(0, np.int32))


def _same_structure(program: Program, last: Program) -> bool:
    if program.is_linear and last.is_linear:
        return True
    return (
        np.array_equal(program.kind, last.kind)
        and program.hessian is last.hessian
        and program.ordered_sets is last.ordered_sets
    )


def _rows_in_common(matrix: sparse.csr_array, last: sparse.csr_array) -> int:
    """How many of the first rows have the same pattern, and few other values."""
    count = min(matrix.shape[0], last.shape[0])
    count = _first(matrix.indptr[1 : count + 1] != last.indptr[1 : count + 1], count)
    size = matrix.indptr[count]
    end = _first(matrix.indices[:size] != last.indices[:size], size)
    if len(changed := _changed_entries(matrix, last, count)) > MOST_CHANGED_ENTRIES:
        end = min(end, changed[0])
    return count if end == size else int(np.searchsorted(matrix.indptr, end, side="right") - 1)


def _changed_entries(matrix: sparse.csr_array, last: sparse.csr_array, rows: int) -> Positions:
    size = matrix.indptr[rows]
    return np.flatnonzero(matrix.data[:size] != last.data[:size])


def _first(mask: NDArray[np.bool_], default: int) -> int:
    return int(mask.argmax()) if mask.any() else default
