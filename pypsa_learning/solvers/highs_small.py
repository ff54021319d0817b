"""HiGHS's simplex for the many small LPs of a proof, which run in the calling thread."""

from __future__ import annotations

from typing import NamedTuple

import highspy
import numpy as np

from pypsa_learning.formulation.program import Program
from pypsa_learning.solvers.highs_model import DUAL_SIMPLEX, PRIMAL_SIMPLEX, LiveHighs
from pypsa_learning.solvers.interface import Outcome

_DEVEX = 1
_BASIC = highspy.HighsBasisStatus.kBasic


class Basis(NamedTuple):
    """A simplex basis, and the size of the LP that it was taken from."""

    statuses: highspy.HighsBasis
    rows: int
    columns: int

    def for_program(self, program: Program) -> highspy.HighsBasis | None:
        """For that LP with further rows. None for any other."""
        if not self.statuses.valid or self.columns != program.columns or self.rows > program.rows:
            return None
        if self.rows == program.rows:
            return self.statuses
        grown = highspy.HighsBasis()
        grown.col_status, grown.valid, grown.alien = self.statuses.col_status, True, False
        grown.row_status = self.statuses.row_status + [_BASIC] * (program.rows - self.rows)
        return grown


class SmallLpSolver:
    """To be used within `own_scheduler`."""

    def __init__(self, presolve: bool = False) -> None:
        self._live = LiveHighs()
        # Steepest-edge weights would have to be computed anew for every basis that is put back.
        self._live.set(solver="simplex", simplex_dual_edge_weight_strategy=_DEVEX, threads=1)
        self._live.set(presolve="on" if presolve else "off", dual_feasibility_tolerance=1e-9)

    def basis(self) -> Basis:
        highs = self._live.highs
        return Basis(highs.getBasis(), highs.getNumRow(), highs.getNumCol())

    def solve(
        self,
        program: Program,
        start: Basis | None = None,
        is_feasible: bool = False,
        cutoff: float = np.inf,
    ) -> Outcome:
        """`is_feasible` says that the start is a plan of this LP, or nearly.

        The solve may end once its duals prove the `cutoff`, and then has no point. On an infeasible
        LP they would else grow until rounding errors trap HiGHS in a loop that no limit ends.
        """
        highs, only_costs = self._live.highs, self._live.load(program)
        if start and (basis := start.for_program(program)):
            highs.setBasis(basis)
            only_costs = is_feasible
        # A simplex that cycles would be deaf to the time limit and to Ctrl-C.
        self._live.set(simplex_iteration_limit=10_000 + 10 * (program.rows + program.columns))
        self._live.set(objective_bound=float(cutoff))
        outcome = self._run(PRIMAL_SIMPLEX if only_costs else DUAL_SIMPLEX)
        if outcome.duals is not None or outcome.lower_bound(program) == np.inf:
            return outcome
        # A stale basis can end in a false verdict.
        highs.clearSolver()
        return self._run(DUAL_SIMPLEX)

    def _run(self, strategy: int) -> Outcome:
        highs = self._live.highs
        self._live.set(simplex_strategy=strategy)
        highs.run()
        outcome = self._live.outcome()
        if highs.getModelStatus() == highspy.HighsModelStatus.kObjectiveBound:
            solution = highs.getSolution()
            if solution.dual_valid:
                return Outcome(outcome.condition, duals=np.array(solution.row_dual))
        if outcome.condition != "infeasible":
            return outcome
        _, found, ray = highs.getDualRay()  # type: ignore[attr-defined]
        return Outcome("infeasible", ray=np.array(ray) if found else None)
