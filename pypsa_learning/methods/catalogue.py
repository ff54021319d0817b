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
from pypsa_learning.methods.proof.tree import LEAST_GAP, BranchAndBound, WorkLimit
from pypsa_learning.methods.search import Search, Stop
from pypsa_learning.methods.sequential import (
    chord_guess,
    descend,
    first_plan,
    price_plan,
    restart_unbuilt,
)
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

    @property
    def sos2(self) -> bool:
        return self.options.method == "sos2" and self.native_sos

    def pieces(self, search: Search, box: Box, around: Array | None) -> Pieces:
        model = search.problem.model
        widest = WIDEST_RANGE * np.maximum(self.scale, model.curves.reference[:, 0])
        error = max(self.options.gap, 1e-4) / 4 * search.size if search.best else None
        return Pieces.on(model, box, widest, self.segmentation, around, error)


Method = Callable[[Search, Task], bool]
"""Works on a search, and returns whether it reached its target."""


def run(method: Method, search: Search, task: Task) -> str:
    """Run a method as far as it gets. Returns the termination condition."""
    try:
        condition = "optimal" if method(search, task) else "suboptimal"
    except Stop as stop:
        if search.best is None or "unbounded" in stop.condition:
            search.best = None
            return stop.condition
        condition = "time_limit" if stop.condition == "time_limit" else "suboptimal"
    except KeyboardInterrupt:
        if search.best is None:
            raise
        search.interrupted, condition = True, "suboptimal"
    # A plan without prices is only half an answer, so one LP may overrun the limit a little.
    search.clock.limit = max(search.clock.limit, 1.1 * search.clock.elapsed + 1)
    try:
        price_plan(search)
        if condition != "optimal" and search.bound == -np.inf and method in METHODS.values():
            _first_bound(search, task)
    except Stop:
        pass
    except KeyboardInterrupt:
        search.interrupted = True
    return condition


def sequential(search: Search, task: Task) -> bool:
    settled = _local_optimum(search, task)
    _first_bound(search, task)
    return settled


def milp(search: Search, task: Task) -> bool:
    return _milp(search, task, task.options.gap)


def until_proven(search: Search, task: Task) -> bool:
    return _prove(search, task, WorkLimit())


def auto(search: Search, task: Task) -> bool:
    """The plan, then as much proof as a budget allows that depends on the model's size alone."""
    entries = search.problem.program.matrix.nnz
    if search.master is None:
        limit = WorkLimit(solves=min(100, 100_000 // entries))
    elif search.solver.is_large:
        limit = WorkLimit(solves=6 if search.width > 1 else 2, small_solves=800)
    else:
        limit = WorkLimit(solves=np.clip(2_000_000 // entries, 20, 500), small_solves=4000)
    return _prove(search, task, limit)


METHODS: dict[str, Method] = {
    "auto": auto,
    "binary": milp,
    "sos2": milp,
    "sequential": sequential,
    "global": until_proven,
}


def _first_bound(search: Search, task: Task) -> None:
    """The cuts are there already, so this costs next to nothing."""
    BranchAndBound(search, task.box, task.options.gap, WorkLimit(solves=0, small_solves=30)).run()


def _local_optimum(search: Search, task: Task) -> bool:
    guess = chord_guess(task.box, task.scale)
    settled = descend(search, first_plan(search, guess))
    if not search.solver.is_large and not search.problem.program.is_discrete:
        restart_unbuilt(search, guess)
    return settled


def _prove(search: Search, task: Task, limit: WorkLimit) -> bool:
    gap = task.options.gap
    if search.problem.program.is_discrete:
        _milp(search, task, gap / 2)
    else:
        _local_optimum(search, task)
    BranchAndBound(search, task.box, gap, limit).run()
    return search.gap <= max(gap, LEAST_GAP)


def _milp(search: Search, task: Task, mip_gap: float) -> bool:
    warm, box = task.options.warm_start, task.box
    if warm:
        _local_optimum(search, task)
    elif np.isinf(box.upper).any():
        # Only a plan's cost can bound what nothing else does.
        first_plan(search, chord_guess(box, task.scale))
    if search.best:
        box = bounds_from_plan(search, box, tighten=warm)
    search.pieces = task.pieces(search, box, search.plan.state if warm else None)
    before = search.best
    outcome = solve_milp(search, search.pieces, task.sos2, mip_gap, start=warm)
    assert outcome.primal is not None
    found = search.problem.plan_of(outcome.primal)
    if warm and before and not np.allclose(found.state, before.state, rtol=1e-6):
        descend(search, found)
    return outcome.condition == "optimal"
