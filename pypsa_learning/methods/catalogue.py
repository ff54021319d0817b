"""The methods that a user chooses among, each a sequence of the same few moves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.box import Box
from pypsa_learning.formulation.breakpoints import Segmentation
from pypsa_learning.formulation.pieces import WIDEST_RANGE, Pieces
from pypsa_learning.methods.milp import bounds_from_plan, solve_milp
from pypsa_learning.methods.proof.tree import BranchAndBound, WorkLimit
from pypsa_learning.methods.search import Search
from pypsa_learning.methods.sequential import chord_guess, descend, first_plan, restart_unbuilt
from pypsa_learning.methods.start import Start, try_start
from pypsa_learning.methods.steps import step
from pypsa_learning.parameters.options import Options


@dataclass(frozen=True)
class Task:
    """What to do, and what is known of the state beforehand."""

    options: Options
    box: Box
    scale: Array
    """For each curve, an amount that would be a lot to build."""
    segmentation: Segmentation
    native_sos: bool
    start: Start | None = None
    resumed: bool = False
    """Whether the search's first plan is from a checkpoint of this very problem."""

    @property
    def sos2(self) -> bool:
        return self.options.method == "sos2" and self.native_sos

    def widest(self, search: Search) -> Array:
        return WIDEST_RANGE * np.maximum(self.scale, search.problem.model.curves.reference[:, 0])

    def pieces(self, search: Search, box: Box, around: Array | None) -> Pieces:
        model, widest = search.problem.model, self.widest(search)
        error = max(self.options.gap, 1e-4) / 4 * search.size if search.best else None
        return Pieces.on(model, box, widest, self.segmentation, around, error)


Method = Callable[[Search, Task], bool]
"""Works on a search, and returns whether it reached its target."""


def sequential(search: Search, task: Task) -> bool:
    settled = _local_optimum(search, task)
    if not settled:
        search.cause = "the plan was still moving when the steps ran out"
    return settled


def milp(search: Search, task: Task) -> bool:
    return _milp(search, task, task.options.gap)


def until_proven(search: Search, task: Task) -> bool:
    return _prove(search, task, WorkLimit())


def auto(search: Search, task: Task) -> bool:
    """The plan, then as much proof as a limit allows that depends on the model's size alone."""
    entries = search.problem.program.matrix.nnz
    if search.master is None:
        limit = WorkLimit(solves=min(100, 100_000 // entries))
    elif search.solver.is_large:
        limit = WorkLimit(solves=4 if search.width > 1 else 2, master_solves=800)
    else:
        limit = WorkLimit(solves=np.clip(2_000_000 // entries, 20, 500), master_solves=4000)
    return _prove(search, task, limit)


METHODS: dict[str, Method] = {
    "auto": auto,
    "binary": milp,
    "sos2": milp,
    "sequential": sequential,
    "global": until_proven,
}


def repair_plan(search: Search) -> bool:
    """Solve tightly if the best plan fails its check. Returns whether that was done."""
    if search.strict or search.is_feasible:
        return False
    search.reject_plan()
    # The broken plan may be cheaper than any feasible one, so the descent must not start from it.
    state = search.plan.state
    descend(search, step(search, search.problem.model.gradient(state), around=state))
    return True


def _local_optimum(search: Search, task: Task, proof_follows: bool = False) -> bool:
    if task.resumed and search.best:
        return descend(search, search.plan)
    guess, remembered = chord_guess(task.box, task.scale), search.best
    known = remembered.state if remembered else task.start.state if task.start else None
    settled = descend(search, first_plan(search, guess, known))
    if task.start:
        try_start(search, task.start)
    if search.plan.priced_at is None and search.plan.prices is None and known is not None:
        settled = descend(search, search.plan)
    repair_plan(search)
    small_lps = not search.solver.is_large and not search.problem.program.is_discrete
    if small_lps and not (proof_follows and known is not None):
        restart_unbuilt(search, guess)
    return settled


def _prove(search: Search, task: Task, limit: WorkLimit) -> bool:
    if search.problem.program.is_discrete:
        _milp(search, task, task.options.gap / 2)
    else:
        _local_optimum(search, task, proof_follows=True)
    repair_plan(search)
    BranchAndBound(search, limit).run()
    if repair_plan(search):
        BranchAndBound(search, limit).run()
    return search.is_proven


def _milp(search: Search, task: Task, mip_gap: float) -> bool:
    warm, box = task.options.warm_start, task.box
    if warm or task.start:
        _local_optimum(search, task)
    elif np.isinf(box.upper).any() and search.best is None:
        # Only a plan's cost can bound what nothing else does.
        first_plan(search, chord_guess(box, task.scale))
    if search.best:
        repair_plan(search)
        box = bounds_from_plan(search, box, task.widest(search), tighten=warm)
    search.pieces = task.pieces(search, box, search.plan.state if warm else None)
    before = search.best
    outcome = solve_milp(search, search.pieces, task.sos2, mip_gap, start=warm)
    if outcome.primal is not None and warm and before:
        found = search.problem.plan_of(outcome.primal)
        if not np.allclose(found.state, before.state, rtol=1e-6):
            descend(search, found)
    if outcome.condition != "optimal":
        search.cause = f"the solver ended the MILP with {outcome.condition!r}"
    return outcome.condition == "optimal"
