"""Run a method as far as it gets, and call nothing doubtful optimal."""

from __future__ import annotations

import math
from contextlib import suppress
from copy import copy
from dataclasses import replace

import numpy as np

from pypsa_learning.methods.duals import price_plan
from pypsa_learning.methods.milp import milp
from pypsa_learning.methods.proof.tree import BranchAndBound
from pypsa_learning.methods.search import Ending, Method, Search, Stop, TooCoarse
from pypsa_learning.methods.sequential import repair_plan, sequential
from pypsa_learning.settings import SMALL_RANGE, WorkLimit, default_work
from pypsa_learning.solvers.interface import SOLVER_MARGIN


def branch_and_bound(search: Search) -> Ending:
    """The plan, then its proof: `"global"` without a limit on work, and `"auto"` with one."""
    program, options, limit = search.problem.program, search.task.options, WorkLimit()
    if options.method == "auto":
        limit = default_work(program.matrix.nnz, program.is_linear, search.solver.features.width)
    if program.is_discrete:
        milp(search, share_of_gap=0.5)
    else:
        sequential(search, proof_follows=True)
    repair_plan(search)
    ending = BranchAndBound(search, limit).run()
    return BranchAndBound(search, limit).run() if repair_plan(search) else ending


METHODS: dict[str, Method] = {
    "auto": branch_and_bound,
    "binary": milp,
    "sos2": milp,
    "sequential": sequential,
    "global": branch_and_bound,
}


def run(method: Method, search: Search) -> Ending:
    """A limit or Ctrl-C ends the method, and leaves its best plan to be finished."""
    ours = method in METHODS.values()
    try:
        ending = method(search)
        if ours:
            repair_plan(search)
    except TooCoarse:
        return Ending("too_coarse", has_plan=False)
    except Stop as stop:
        if search.best is None or "unbounded" in stop.condition:
            return Ending(stop.condition, has_plan=False)
        ending = Ending("time_limit")
        if stop.condition != "time_limit":
            ending = Ending("suboptimal", f"the solver ended an LP with {stop.condition!r}")
    except KeyboardInterrupt:
        if search.best is None:
            raise
        ending = Ending("suboptimal", interrupted=True)
    return _finished(search, ending, wants_bound=ours)


def needs_careful_presolve(search: Search, ending: Ending) -> bool:
    """Whether the search went wrong in a way that the presolve may be to blame for."""
    if search.presolved.is_careful or ending.interrupted or ending.condition == "time_limit":
        return False
    if not ending.has_plan:
        made_endless = "unbounded" in ending.condition and search.presolved.is_levelled
        return made_endless or ending.condition in ("too_coarse", "unknown", "imprecise")
    return not search.is_feasible or _overlooks_small_assets(search)


def _finished(search: Search, ending: Ending, wants_bound: bool) -> Ending:
    """With prices and a first bound, where they are missing."""
    # A plan without prices is only half an answer, so one LP may overrun the limit a little.
    shared, search.clock = search.clock, copy(search.clock)
    search.clock.grant(1.1 * search.clock.elapsed + 1, and_no_more=ending.interrupted)
    try:
        with suppress(Stop):
            price_plan(search)
        with suppress(Stop):
            if wants_bound and not (ending.has_branched and math.isfinite(search.bound)):
                BranchAndBound(search, search.profile.first_bound).run()
    except TooCoarse:
        return Ending("too_coarse", has_plan=False)
    except KeyboardInterrupt:
        ending = replace(ending, interrupted=True)
    finally:
        search.clock = shared
    if ending.condition == "optimal" and (doubt := _doubt(search, ending)):
        return replace(ending, condition="suboptimal", cause=doubt)
    return ending


def _doubt(search: Search, ending: Ending) -> str | None:
    if not search.is_feasible:
        return "the plan fails the check against your model"
    if ending.has_branched and search.is_contradicted:
        return "the bound was withdrawn"
    if search.plan.ended != "optimal" and not search.is_proven:
        return f"the solver ended the plan's LP with {search.plan.ended!r}"
    return None


def _overlooks_small_assets(search: Search) -> bool:
    """Whether the prices show a gain in columns whose range is within a solver's tolerance."""
    program, plan = search.problem.program, search.plan
    if plan.prices is None:
        return False
    small = np.flatnonzero(program.upper - program.lower < SMALL_RANGE)
    reduced = plan.prices.reduced[small]
    best = np.where(reduced > 0, program.lower[small], program.upper[small])
    # An LP's duals allow for such columns in the bound, and a MILP solver's own bound does not.
    most = SOLVER_MARGIN if program.is_discrete or search.milp.pieces else 1e-5
    return bool(reduced @ (plan.primal[small] - best) > most * search.size)
