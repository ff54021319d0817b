"""Run a method as far as it gets, and call nothing doubtful optimal."""

from __future__ import annotations

import math
from contextlib import suppress
from copy import copy
from dataclasses import replace

import numpy as np

from pypsa_learning.methods.duals import price_plan
from pypsa_learning.methods.milp import milp
from pypsa_learning.methods.proof.master import varied_duals
from pypsa_learning.methods.proof.relaxation import Relaxation
from pypsa_learning.methods.proof.tree import BranchAndBound
from pypsa_learning.methods.search import Ending, Method, Search, Stop, TooCoarse
from pypsa_learning.methods.sequential import repair_plan, sequential
from pypsa_learning.settings import (
    FINER_GAPS,
    FIRST_TRY,
    SMALL_RANGE,
    WorkLimit,
    default_work,
    further_work,
)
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
    prove_without_lps(search)
    proof = BranchAndBound(search, limit)
    ending = proof.run()
    if options.method == "auto" and search.is_proven and not options.names_a_gap:
        _prove_more(search, spent=proof.work)
    return BranchAndBound(search, limit).run() if repair_plan(search) else ending


def prove_without_lps(search: Search) -> None:
    """Before a proof on large LPs: try the cuts so far, and else add those of varied prices."""
    master, prices, presolved = search.master, search.plan.prices, search.presolved
    if master is None or prices is None or not search.profile.spares_lps:
        return
    BranchAndBound(search, FIRST_TRY).run()
    if not search.is_proven:
        program = search.problem.program
        duals, all_built = prices.duals[: program.rows], np.full(program.columns, np.inf)
        units = presolved.scaling.rows
        # Further prices of limits slow the master down by more than they prove.
        for varied in varied_duals(program, presolved.layout, duals, units, limit_prices=[0]):
            search.check_time()
            master.add_cuts([master.operation.strengthened(all_built, varied)], hands_on=False)


def _prove_more(search: Search, spent: float) -> None:
    """Go on past the default gap while that is cheap. No limit that ends this is a failure.

    `spent` is the work that the default gap took. A finer proof starts anew, and needs more.
    """
    limit = further_work(search.problem.program.matrix.nnz)
    if search.master is None or limit.small_lps < 2 * spent:
        return
    with suppress(Stop):
        for gap in FINER_GAPS:
            # No bound covers what the presolve has left out of the cost.
            gap = max(gap, 2 * search.plan.surcharge / search.size)
            proof = BranchAndBound(search, limit, gap)
            proof.run()
            limit = proof.work_left


METHODS: dict[str, Method] = {
    "auto": branch_and_bound,
    "binary": milp,
    "sos2": milp,
    "sequential": sequential,
    "global": branch_and_bound,
}


def run(method: Method, search: Search) -> Ending:
    """Run a method on a search, and give its best plan prices and a first bound.

    A limit or Ctrl-C ends the method early, and is told in the ending. The plan is in the search.
    """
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
    # A bound on a cost that a credit steers is of no use.
    return _finished(search, ending, wants_bound=ours and not search.task.credit)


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
                _first_bound(search)
    except TooCoarse:
        return Ending("too_coarse", has_plan=False)
    except KeyboardInterrupt:
        ending = replace(ending, interrupted=True)
    finally:
        search.clock = shared
    if ending.condition == "optimal" and (doubt := _doubt(search, ending)):
        return replace(ending, condition="suboptimal", cause=doubt)
    return ending


def _first_bound(search: Search) -> None:
    """For a method that proves nothing itself."""
    BranchAndBound(search, search.profile.first_bound).run()
    if search.gap >= 1:
        Relaxation(search).prove_at_root()
        BranchAndBound(search, search.profile.first_bound).run()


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
    # If only the LP of the prices has overlooked them, the descent may have ended too soon.
    gains = (reduced @ (point[small] - best) for point in (plan.primal, plan.prices.primal))
    return bool(max(gains) > most * search.size)
