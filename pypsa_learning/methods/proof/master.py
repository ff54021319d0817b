"""A small LP that bounds the whole model, built from the duals of the LPs solved so far.

It keeps the capacities and the rows among them. The operation of each period is replaced by a
column for its cost, and every solved LP adds one cut for each period. Cuts from different LPs
combine freely across periods, so a few LPs cover many paths.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.program import Positions, Program
from pypsa_learning.methods.problem import Problem
from pypsa_learning.presolve.reduction import Layout
from pypsa_learning.solvers.duality import dual_terms


class Master:
    """`problem` has the same state and cost model as the whole problem, and no higher optimum."""

    def __init__(self, whole: Problem, layout: Layout) -> None:
        program, self._whole = whole.program, whole.program
        self._column_block, self._row_block = _blocks(program, layout)
        self._kept = np.flatnonzero(self._column_block < 0)
        self._count = int(self._column_block.max(initial=-1)) + 1
        small = program.subset(np.flatnonzero(self._row_block < 0), self._kept)
        least = self._by_block(self._column_block, _least_costs(program))
        small = small.with_columns(least, np.full(self._count, np.inf), cost=1)
        columns = np.searchsorted(self._kept, whole.state_columns)
        self.problem = replace(whole, program=small, state_columns=columns)
        self.with_cuts = self.problem.with_planes
        self._links = program.matrix[:, self._kept]

    def add_cuts(self, primal: Array, duals: Array) -> None:
        """Learn from a solution of the whole program, whatever its prices and state bounds."""
        whole = self._whole
        duals, by_row, by_column = dual_terms(whole, primal[: whole.columns], duals[: whole.rows])
        levels = self._by_block(self._row_block, by_row) + self._by_block(
            self._column_block, by_column
        )
        rows = np.flatnonzero(self._row_block >= 0)
        weights = sparse.csr_array(
            (duals[rows], (self._row_block[rows], rows)), (self._count, whole.rows)
        )
        slopes = (weights @ self._links).toarray()
        # Interior-point duals are never quite 0. Raising a slope is safe on a capacity, and
        # the bound of every master LP is taken from these numbers, not from the solver's.
        faint = (np.abs(slopes) < 1e-9) & (whole.lower[self._kept] >= 0)
        slopes[faint & (slopes < 0)] = 0
        cuts = sparse.csr_array(np.hstack([slopes, np.eye(self._count)]))
        cuts.resize((self._count, self.with_cuts.columns))
        self.with_cuts = self.with_cuts.with_rows(cuts, levels, np.full(self._count, np.inf))

    def _by_block(self, block: Positions, values: Array) -> Array:
        return np.bincount(block[block >= 0], values[block >= 0], self._count).astype(float)


def _blocks(program: Program, layout: Layout) -> tuple[Positions, Positions]:
    """The block of each column and row, or -1. Periods that a row joins are one block."""
    operating = layout.operating
    entries = np.flatnonzero(operating[program.matrix.indices])
    rows, periods = (
        program.row_of_entries()[entries],
        layout.period[program.matrix.indices[entries]],
    )
    row_period = np.full(program.rows, -1)
    row_period[rows] = periods
    count = int(layout.period.max(initial=0)) + 1
    joined: NDArray[np.bool_] = np.zeros((count, count), dtype=bool)
    joined[row_period[rows], periods] = True
    block = connected_components(joined, directed=False)[1]
    return np.where(operating, block[layout.period], -1), np.where(
        row_period >= 0, block[row_period], -1
    )


def _least_costs(program: Program) -> Array:
    """The least that each column can add to the objective."""
    end = np.where(program.cost > 0, program.lower, program.upper)
    return program.cost * np.where(program.cost != 0, end, 0)
