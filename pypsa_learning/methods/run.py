"""Run a method, and check what it has found before anyone else sees it."""

from __future__ import annotations

import math
from contextlib import suppress

from pypsa_learning.methods.catalogue import METHODS, Method, Task, repair_plan
from pypsa_learning.methods.pricing import price_plan
from pypsa_learning.methods.proof.tree import BranchAndBound, WorkLimit
from pypsa_learning.methods.search import Search, Stop

# Master LPs for the bound of a method that proves nothing itself.
FIRST_BOUND_SOLVES = {False: 30, True: 300}


def run(method: Method, search: Search, task: Task) -> str:
    """Run a method as far as it gets. Returns the termination condition."""
    try:
        condition = "optimal" if method(search, task) else "suboptimal"
        if method in METHODS.values():
            repair_plan(search)
    except Stop as stop:
        if search.best is None or "unbounded" in stop.condition:
            search.best = None
            return stop.condition
        condition = "time_limit" if stop.condition == "time_limit" else "suboptimal"
        if condition == "suboptimal":
            search.cause = f"the solver ended an LP with {stop.condition!r}"
    except KeyboardInterrupt:
        if search.best is None:
            raise
        search.interrupted, condition = True, "suboptimal"
    return finish(search, condition, wants_bound=method in METHODS.values())


def finish(search: Search, condition: str, wants_bound: bool) -> str:
    """Add prices and a first bound where they are missing, and call nothing doubtful optimal."""
    # A plan without prices is only half an answer, so one LP may overrun the limit a little.
    grace = 1.1 * search.clock.elapsed + 1
    search.clock.limit = grace if search.interrupted else max(search.clock.limit, grace)
    try:
        with suppress(Stop):
            price_plan(search)
        with suppress(Stop):
            if wants_bound and not (search.has_branched and math.isfinite(search.bound)):
                _first_bound(search)
    except KeyboardInterrupt:
        search.interrupted = True
    if condition == "optimal" and (doubt := _doubt(search)):
        search.cause, condition = doubt, "suboptimal"
    return condition


def _first_bound(search: Search) -> None:
    """The cuts are there already, so this costs next to nothing."""
    cause, solves = search.cause, FIRST_BOUND_SOLVES[search.solver.is_large]
    try:
        BranchAndBound(search, WorkLimit(solves=0, master_solves=solves)).run()
    finally:
        search.cause = cause


def _doubt(search: Search) -> str | None:
    proving = search.options.method in ("auto", "global") and search.has_branched
    if not search.is_feasible:
        return "the plan fails the check against your model"
    if proving and search.contradicted:
        return "the bound was withdrawn"
    if search.plan.ended != "optimal" and not search.is_proven:
        return f"the solver ended the plan's LP with {search.plan.ended!r}"
    return None
