"""Columns that only pay for the overrun of a row, such as what is built beyond a rate of growth.

A solver that stops short of the optimum leaves slack in them, which no plan would really pay.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_learning.curves.curve import Array, Flags
from pypsa_learning.formulation.program import CONTINUOUS, Positions, Program


@dataclass(frozen=True)
class Overruns:
    columns: Positions
    program: Program
    """With the one row of each column."""
    entries: Array

    @classmethod
    def of(cls, program: Program, candidates: Flags) -> Overruns:
        matrix = program.matrix
        alone = candidates & (np.bincount(matrix.indices, minlength=program.columns) == 1)
        alone &= (program.cost > 0) & (program.kind == CONTINUOUS)
        for _, members in program.ordered_sets:
            alone[members] = False
        if program.hessian is not None:
            alone[program.hessian.indices] = False
        at = np.flatnonzero(alone[matrix.indices] & (matrix.data != 0))
        rows = np.searchsorted(matrix.indptr, at, side="right") - 1
        eased = np.where(matrix.data[at] > 0, program.row_upper[rows], -program.row_lower[rows])
        # Two columns of one row would each give up the same slack.
        is_only = np.bincount(rows, minlength=program.rows)[rows] == 1
        at, rows = (part[is_only & np.isinf(eased)] for part in (at, rows))
        own = program.subset(rows, np.arange(program.columns))
        return cls(matrix.indices[at], own, matrix.data[at])

    def tightened(self, primal: Array) -> Array:
        """With each of the columns as low as its row allows."""
        if not len(self.columns):
            return primal
        program, at, tight = self.program, self.columns, primal.copy()
        side = np.where(self.entries > 0, program.row_lower, program.row_upper)
        needed = primal[at] + (side - program.matrix @ primal) / self.entries
        tight[at] = np.clip(needed, program.lower[at], program.upper[at])
        return tight
