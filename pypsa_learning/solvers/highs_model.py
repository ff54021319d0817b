"""One HiGHS instance, kept alive between solves and told only what has changed."""

from __future__ import annotations

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import highspy
import numpy as np
from highspy import HighsModelStatus as Status
from scipy import sparse

from pypsa_learning.formulation.program import Program
from pypsa_learning.solvers.interface import Outcome

PRIMAL_SIMPLEX, DUAL_SIMPLEX, _ROWWISE, _FEASIBLE = 4, 1, 2, 2
# An older HiGHS may drop the quadratic costs if it is told which algorithm to use.
HIPO_TAKES_SQUARES = (highspy.HIGHS_VERSION_MAJOR, highspy.HIGHS_VERSION_MINOR) >= (1, 15)
_CONDITIONS = {
    Status.kOptimal: "optimal",
    Status.kInfeasible: "infeasible",
    Status.kUnbounded: "unbounded",
    Status.kUnboundedOrInfeasible: "infeasible_or_unbounded",
    Status.kTimeLimit: "time_limit",
    Status.kIterationLimit: "iteration_limit",
    Status.kSolutionLimit: "terminated_by_limit",
    Status.kObjectiveBound: "terminated_by_limit",
    Status.kObjectiveTarget: "terminated_by_limit",
    Status.kInterrupt: "user_interrupt",
    Status.kMemoryLimit: "resource_interrupt",
}


class LiveHighs:
    """One HiGHS instance and the program it holds."""

    def __init__(self) -> None:
        self.highs = highspy.Highs()
        self.program: Program | None = None
        self.set(output_flag=False, small_matrix_value=1e-12)

    def set(self, **options: Any) -> None:
        for key, value in options.items():
            self.highs.setOptionValue(key, value)

    def stop_on(self, stop: threading.Event) -> None:
        """Each algorithm has its own callback, and the active set has had one since HiGHS 1.16."""
        for callback in self.highs.callbacks:
            if callback.callback_type.name.endswith("Interrupt"):
                callback.subscribe(lambda call: call.interrupt(stop.is_set()))

    def load(self, program: Program) -> bool:
        """Hold this program. Returns whether only its costs differ from the last one's."""
        last, self.program = self.program, program
        if last is None or not _extends(program, last):
            self._pass(program)
            return False
        at = np.flatnonzero(program.cost != last.cost)
        self.highs.changeColsCost(len(at), at, program.cost[at])
        self.highs.changeObjectiveOffset(program.offset)
        at = np.flatnonzero((program.lower != last.lower) | (program.upper != last.upper))
        self.highs.changeColsBounds(len(at), at, program.lower[at], program.upper[at])
        return not self._update_rows(program, last) and not len(at)

    def start_afresh(self) -> None:
        """A run that ends in an error leaves the model in the units of `user_bound_scale`."""
        assert self.program is not None
        self._pass(self.program)

    def outcome(self) -> Outcome:
        assert self.program is not None
        condition = _CONDITIONS.get(self.highs.getModelStatus(), "unknown")
        discrete = self.program.is_discrete
        if not discrete and condition != "optimal":
            return Outcome(condition)
        solution = self.highs.getSolution()
        if not discrete:
            return Outcome(condition, np.array(solution.col_value), np.array(solution.row_dual))
        info = self.highs.getInfo()
        found = info.primal_solution_status == _FEASIBLE and condition != "unbounded"
        proven = condition in ("optimal", "time_limit", "user_interrupt", "terminated_by_limit")
        bound = info.mip_dual_bound if proven and info.mip_node_count >= 0 else -math.inf
        return Outcome(condition, np.array(solution.col_value) if found else None, None, bound)

    def checked_outcome(self, gap: float) -> Outcome:
        """A linear solution that HiGHS doubts, if it is feasible and its duals fit within a gap."""
        assert self.program is not None
        program, solution = self.program, self.highs.getSolution()
        if solution.value_valid and solution.dual_valid:
            primal, duals = np.array(solution.col_value), np.array(solution.row_dual)
            # Only a test of convergence. Bounds that we report do not rest on this range.
            reach = 10 * (np.abs(primal) + 1)
            lower, upper = np.clip([program.lower, program.upper], -reach, reach)
            found, cost = Outcome("optimal", primal, duals), program.objective(primal)
            bound = found.lower_bound(replace(program, lower=lower, upper=upper))
            if abs(cost - bound) <= gap * abs(cost) and program.admits(primal, 1e-6):
                return found
        return Outcome("unknown")

    def _pass(self, p: Program) -> None:
        sizes = p.columns, p.rows, p.matrix.nnz, _ROWWISE, 1
        vectors = p.cost, p.lower, p.upper, p.row_lower, p.row_upper
        matrix = p.matrix.indptr, p.matrix.indices, p.matrix.data
        self.highs.passModel(*sizes, p.offset, *vectors, *matrix, p.kind)
        if p.hessian is not None:
            half = sparse.triu(p.hessian, format="csr")
            self.highs.passHessian(p.columns, half.nnz, 1, half.indptr, half.indices, half.data)

    def _update_rows(self, program: Program, last: Program) -> bool:
        if program.matrix is last.matrix and program.row_lower is last.row_lower:
            return False
        matrix, lower, upper = program.matrix, program.row_lower, program.row_upper
        entries = np.flatnonzero(matrix.data[: last.matrix.nnz] != last.matrix.data)
        rows = np.searchsorted(matrix.indptr, entries, side="right") - 1
        for entry in zip(
            *(a.tolist() for a in (rows, matrix.indices[entries], matrix.data[entries])),
            strict=True,
        ):
            self.highs.changeCoeff(*entry)
        moved = (lower[: last.rows] != last.row_lower) | (upper[: last.rows] != last.row_upper)
        for row in np.flatnonzero(moved).tolist():
            self.highs.changeRowBounds(row, lower[row], upper[row])
        if program.rows > last.rows:
            new = matrix[last.rows :]
            bounds = lower[last.rows :], upper[last.rows :]
            self.highs.addRows(new.shape[0], *bounds, new.nnz, new.indptr, new.indices, new.data)
        return True


def _extends(program: Program, last: Program) -> bool:
    """Whether a program has the last one's columns and pattern, and perhaps further rows."""
    if program.columns != last.columns or not np.array_equal(program.kind, last.kind):
        return False
    if program.hessian is not last.hessian:
        return False
    return program.matrix.indices is last.matrix.indices or (
        np.array_equal(program.matrix.indptr[: last.rows + 1], last.matrix.indptr)
        and np.array_equal(program.matrix.indices[: last.matrix.nnz], last.matrix.indices)
    )


def has_hipo() -> bool:
    """HiPO comes with `highspy[extras]`."""
    return bool(LiveHighs().highs.setOptionValue("solver", "hipo") != highspy.HighsStatus.kError)


@contextmanager
def own_scheduler() -> Iterator[None]:
    """HiGHS fixes a thread's number of workers at its first solve, and refuses any other later."""
    highspy.Highs.resetGlobalScheduler(True)
    try:
        yield
    finally:
        highspy.Highs.resetGlobalScheduler(True)
