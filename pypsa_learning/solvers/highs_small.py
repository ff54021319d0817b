"""HiGHS's simplex for the many small LPs of a proof, which run in the calling thread."""

from __future__ import annotations

import highspy
import numpy as np

from pypsa_learning.formulation.program import Program
from pypsa_learning.solvers.highs_model import DUAL_SIMPLEX, PRIMAL_SIMPLEX, LiveHighs
from pypsa_learning.solvers.interface import Outcome

_DEVEX = 1
_BASIC = highspy.HighsBasisStatus.kBasic
Basis = tuple[highspy.HighsBasis, int]
"""A simplex basis, and the number of rows it was taken at."""


class SmallLpSolver:
    """To be used within `own_scheduler`."""

    def __init__(self, presolve: bool = False) -> None:
        self._live = LiveHighs()
        # Steepest-edge weights would have to be computed anew for every basis that is put back.
        self._live.set(solver="simplex", simplex_dual_edge_weight_strategy=_DEVEX, threads=1)
        self._live.set(presolve="on" if presolve else "off", dual_feasibility_tolerance=1e-9)

    def basis(self) -> Basis:
        return self._live.highs.getBasis(), self._live.highs.getNumRow()

    def solve(self, program: Program, start: Basis | None = None) -> Outcome:
        highs, only_costs = self._live.highs, self._live.load(program)
        if start is not None and start[0].valid:
            basis, rows = start
            if rows < program.rows:
                known = basis.row_status
                basis.row_status = known + [_BASIC] * (program.rows - len(known))
            highs.setBasis(basis)
        # A simplex that cycles would be deaf to the time limit and to Ctrl-C.
        self._live.set(simplex_iteration_limit=10_000 + 10 * (program.rows + program.columns))
        outcome = self._run(PRIMAL_SIMPLEX if only_costs else DUAL_SIMPLEX)
        if outcome.condition == "optimal" or outcome.lower_bound(program) == np.inf:
            return outcome
        # A stale basis can end in a false verdict.
        highs.clearSolver()
        return self._run(DUAL_SIMPLEX)

    def _run(self, strategy: int) -> Outcome:
        self._live.set(simplex_strategy=strategy)
        self._live.highs.run()
        outcome = self._live.outcome()
        if outcome.condition != "infeasible":
            return outcome
        _, found, ray = self._live.highs.getDualRay()  # type: ignore[attr-defined]
        return Outcome("infeasible", ray=np.array(ray) if found else None)
