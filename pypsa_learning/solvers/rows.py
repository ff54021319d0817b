"""A program's rows with one limit each, as every solver but HiGHS takes them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.program import Positions, Program


def without_ranges(program: Program) -> tuple[Program, Positions]:
    """The upper ends of ranges become rows at the end. Also returns each row's origin."""
    lower, upper = program.row_lower, program.row_upper
    ranged = np.isfinite(lower) & np.isfinite(upper) & (lower != upper)
    at = np.flatnonzero(ranged)
    if len(at):
        program = replace(program, row_upper=np.where(ranged, np.inf, upper))
        program = program.with_rows(program.matrix[at], np.full(len(at), -np.inf), upper[at])
    return program, np.append(np.arange(len(lower)), at)


@dataclass(frozen=True)
class Rows:
    """`matrix x sense limit`, where the sense is "<", ">" or "="."""

    matrix: sparse.csr_array
    sense: NDArray[np.str_]
    limit: Array
    origin: Positions
    """The program's row for each of these."""

    @classmethod
    def of(cls, program: Program) -> Rows:
        program, origin = without_ranges(program)
        lower, upper, matrix = program.row_lower, program.row_upper, program.matrix
        has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
        free = ~(has_lower | has_upper)
        if free.any() or not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
            # A free row keeps its place and its pattern, as 0 <= 0.
            matrix.data[np.repeat(free, np.diff(matrix.indptr))] = 0
        sense = np.where(lower == upper, "=", np.where(has_lower, ">", "<"))
        return cls(matrix, sense, np.where(has_lower, lower, np.where(has_upper, upper, 0)), origin)

    def __getitem__(self, at: slice) -> Rows:
        return Rows(self.matrix[at], self.sense[at], self.limit[at], self.origin[at])

    def __len__(self) -> int:
        return len(self.limit)
