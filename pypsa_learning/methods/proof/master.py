"""A small LP that bounds the whole model, as in Benders' decomposition.

It keeps the capacities and the rows among them. The operation of each period is replaced by a
column for its cost, and every solved LP adds one cut for each period. Cuts from different LPs
combine freely across periods, so a few LPs cover many paths.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.program import Program
from pypsa_learning.methods.problem import Problem
from pypsa_learning.methods.proof.cuts import Operation
from pypsa_learning.presolve.reduction import Layout


class Master:
    """`problem` has the same state and cost model as the whole problem, and no higher optimum."""

    def __init__(self, whole: Problem, layout: Layout) -> None:
        operation = self.operation = Operation(whole, layout)
        small = whole.program.subset(np.flatnonzero(operation.row_stage < 0), operation.kept)
        small = small.with_columns(operation.least_costs(), np.full(operation.count, np.inf), 1)
        columns = np.searchsorted(operation.kept, whole.state_columns)
        self.problem = Problem(small, columns, whole.units, whole.model)
        self.duals: list[Array] = []
        """Of the operating rows, for every LP that gave a new cut."""
        self._program = self.problem.with_planes
        self._unread: list[tuple[Array, Array]] = []
        self._known: set[bytes] = set()
        if np.isinf(operation.least_costs()).any():
            # As with a marginal cost on a store. Repaired, duals of 0 bound that by its capacity.
            self.learn(np.full(whole.program.columns, np.inf), np.zeros(whole.program.rows))

    def learn(self, primal: Array, duals: Array) -> None:
        """From a solution of the whole program, whatever its prices and state bounds."""
        self._unread.append((primal, duals))

    @property
    def with_cuts(self) -> Program:
        self.read_solutions()
        return self._program

    def read_solutions(self) -> None:
        unread, self._unread = self._unread, []
        self.add_cuts([self.operation.strengthened(*solution) for solution in unread])

    def add_cuts(self, all_duals: list[Array]) -> None:
        """From duals of the operating rows. A cut that is there already is left out."""
        cuts = []
        for duals in all_duals:
            slopes, levels = self.operation.cuts(duals)
            found = np.column_stack([slopes, np.eye(len(levels)), levels])[np.isfinite(levels)]
            by_print = {cut.astype(np.float32).tobytes(): cut for cut in found}
            if new := [cut for key, cut in by_print.items() if key not in self._known]:
                self._known.update(by_print)
                self.duals.append(duals)
                cuts += new
        if cuts:
            table = np.array(cuts)
            rows = sparse.csr_array(table[:, :-1])
            rows.resize((len(cuts), self._program.columns))
            self._program = self._program.with_rows(rows, table[:, -1], np.full(len(cuts), np.inf))

    def rise_at(self, primal: Array, first_row: int) -> float:
        """By how much the cuts from this row on raise the cost of a point."""
        program, stages = self.with_cuts, self.operation.count
        cuts = program.matrix[first_row:]
        missing = program.row_lower[first_row:] - cuts @ primal
        own = cuts[:, len(self.operation.kept) :][:, :stages].toarray()
        return float((own * missing[:, None]).max(axis=0, initial=0).sum())
