"""Models with the learning cost inside a constraint, as in a near-optimal (MGA) run.

Chords lie below the cost, so a MILP's plan may overspend. It gives the bound and a start; the plan
comes from LPs at marginal prices, and is kept only if it holds the budget on the exact curves.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pypsa_learning.curves.cost_model import DRIVER, CostModel
from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.piecewise import Pieces, in_units, piecewise_block, tangent_block
from pypsa_learning.formulation.program import Program, continuous_relaxation, with_integers_fixed
from pypsa_learning.methods.proof.dual_repair import proven_bound
from pypsa_learning.methods.proof.relaxation import within_budget
from pypsa_learning.methods.search import Ending, Search, Stop
from pypsa_learning.methods.sequential import plan_from
from pypsa_learning.settings import MOST_ENTRIES_FOR_A_MILP, MOST_STEPS
from pypsa_learning.solvers.interface import Request

MILP_ROUNDS = {"sequential": 0, "binary": 1, "sos2": 1, "auto": 4, "global": 40}


@dataclass(frozen=True)
class NearOptimal:
    """A method for a search whose own cost model is 0, since a column carries the cost."""

    model: CostModel
    column: int
    unit: float
    """The money in one unit of that column."""
    start: Array | None

    def __call__(self, search: Search) -> Ending:
        task = search.task
        method = task.options.method
        rounds = MILP_ROUNDS[method]
        if method == "auto" and search.problem.program.matrix.nnz > MOST_ENTRIES_FOR_A_MILP:
            rounds = 0
        start = self.start
        if start is None:
            start = np.zeros_like(task.box.lower)
            start[DRIVER] = task.far_drivers
        condition = self._descend(search, start)
        if rounds:
            self._bound(search, rounds)
        if search.best is None:
            # Tangents overstate the cost, so their being infeasible proves nothing.
            raise Stop("unknown" if "infeasible" in condition else condition)
        reached = method not in ("auto", "global") or search.is_proven
        return Ending("optimal" if reached else "suboptimal")

    def _descend(self, search: Search, state: Array) -> str:
        last = math.inf
        for _ in range(MOST_STEPS):
            program = self._with(search, tangent_block(self.model, state))
            outcome = search.solve(program)
            if outcome.primal is not None and program.is_discrete:
                program = with_integers_fixed(program, outcome.primal)
                outcome = search.solve(program)
            if outcome.primal is None:
                return outcome.condition
            plan = plan_from(search, program, outcome)
            state, primal = plan.state, plan.primal.copy()
            primal[self.column] = self.model.cost(state) / self.unit
            cost = search.problem.program.objective(primal)
            if self._holds(search.problem.program, primal):
                prices = plan.prices and plan.prices._replace(primal=primal)
                search.offer(replace(plan, primal=primal, cost=cost, prices=prices))
                if abs(last - cost) <= search.profile.tolerance * search.size:
                    break
            last = cost
        return "unknown"

    def _bound(self, search: Search, rounds: int) -> None:
        """Solve MILPs, each with breakpoints where the last one's plan was."""
        model, problem, task = self.model, search.problem, search.task
        box = within_budget(model, task.box, self._most_cost(search))
        around = search.best.state if search.best else None
        pieces = Pieces.on(model, box, task.widest, task.segmentation, around)
        for _ in range(rounds):
            block = piecewise_block(model, pieces.box, pieces.grids, task.sos2)
            program = problem.within(self._with(search, block), pieces.box)
            outcome = search.solve(program, Request(mip_gap=min(search.wanted_gap, 1) / 2))
            if outcome.primal is None:
                raise Stop(outcome.condition)
            if pieces.cover_all_plans:
                search.prove(proven_bound(outcome, program))
            state = problem.state_of(outcome.primal)
            self._descend(search, state)
            if search.best and search.is_proven:
                return
            pieces = replace(pieces, grids=_refined(model, pieces, state))

    def _most_cost(self, search: Search) -> float:
        program = continuous_relaxation(search.problem.program)
        program = replace(
            program, cost=-1.0 * (np.arange(program.columns) == self.column), offset=0
        )
        return -proven_bound(search.solve(program), program) * self.unit

    def _with(self, search: Search, block: Program) -> Program:
        problem = search.problem
        block = in_units(block, np.append(problem.units, self.unit))
        return problem.program.with_block(block, np.append(problem.state_columns, self.column))

    def _holds(self, program: Program, primal: Array) -> bool:
        rows = program.row_of_entries()[program.matrix.indices == self.column]
        matrix = program.matrix[rows]
        activity, slack = matrix @ primal, 1e-7 * (abs(matrix) @ np.abs(primal))
        within = (activity <= program.row_upper[rows] + slack) & (
            activity >= program.row_lower[rows] - slack
        )
        return bool(within.all() and primal[self.column] <= program.upper[self.column] * (1 + 1e-7))


def _refined(model: CostModel, pieces: Pieces, state: Array) -> list[Array]:
    """The grids with a breakpoint on the state, and one half way to each neighbour."""
    grids = []
    for k, (grid, z) in enumerate(zip(pieces.grids, model.reached(state[DRIVER]), strict=True)):
        z = np.clip(z, grid[0], grid[-1])
        below = np.where(grid < z, grid, grid[0]).max(axis=0)
        above = np.where(grid > z, grid, grid[-1]).min(axis=0)
        more = [] if k in model.curves.packages else [z, (below + z) / 2, (above + z) / 2]
        grids.append(np.sort(np.vstack([grid, *more]), axis=0))
    return grids
