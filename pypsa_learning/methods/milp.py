"""The whole model and the piecewise curves as one MILP."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from pypsa_learning.curves.cost_model import DRIVER
from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.piecewise import Pieces, in_units, piecewise_block
from pypsa_learning.formulation.program import Box, Program
from pypsa_learning.methods.proof.dual_repair import proven_bound
from pypsa_learning.methods.proof.relaxation import Relaxation, within_budget
from pypsa_learning.methods.proof.tightening import by_optimisation, made_finite
from pypsa_learning.methods.search import Ending, Milp, Search, Stop
from pypsa_learning.methods.sequential import descend, first_step, repair_plan, sequential
from pypsa_learning.settings import LEAST_GAP
from pypsa_learning.solvers.highs import HighsSolver
from pypsa_learning.solvers.interface import Interrupted, Outcome, Request


def milp(search: Search, mip_gap: float | None = None, share_of_gap: float = 1) -> Ending:
    """With `warm_start`, begin from a local optimum, and descend from the MILP's plan.

    The solver stops at `mip_gap`, or else at that share of the gap that the options ask for.
    """
    task, model = search.task, search.problem.model
    warm, box, error = task.options.warm_start, task.box, None
    if warm or task.start:
        sequential(search)
    elif (np.isinf(box.upper).any() or task.options.absolute_gap) and search.best is None:
        # Only a plan's cost can bound what nothing else does, or make an absolute gap a share.
        first_step(search, None)
    if search.best:
        repair_plan(search)
        box = _bounds_from_plan(search, tighten=warm)
        error = max(search.wanted_gap, 1e-4) / 4 * search.size
    around, before = search.plan.state if warm else None, search.best
    pieces = Pieces.on(model, box, task.widest, task.segmentation, around, error)
    if mip_gap is None:
        in_money = task.options.absolute_gap is not None
        mip_gap = share_of_gap * (min(search.wanted_gap, 0.5) if in_money else task.options.gap)
    outcome = _solve(search, pieces, mip_gap, start=warm)
    if outcome.primal is not None and warm and before:
        found = search.problem.plan_of(outcome.primal)
        if not np.allclose(found.state, before.state, rtol=1e-6):
            descend(search, found)
    if outcome.condition != "optimal":
        return Ending("suboptimal", f"the solver ended the MILP with {outcome.condition!r}")
    return Ending()


def _bounds_from_plan(search: Search, tighten: bool) -> Box:
    """The box that holds every plan as good as the best so far."""
    relaxation, box, widest = Relaxation(search), search.task.box, search.task.widest
    cutoff = search.plan.cost + LEAST_GAP * search.size
    budget, breaks = cutoff - relaxation.least_other_cost(box), search.task.segmentation

    def affordable(box: Box) -> Box:
        # On a user's own chords the MILP's optimum may be a plan that in truth costs more.
        most = within_budget(relaxation.model, box, budget).upper
        for k, points in breaks.given.items():
            most[DRIVER, k] = np.maximum(most[DRIVER, k], points[-1])
        return box.capped(most).propagated(relaxation.model)

    box = affordable(box)
    if search.master:
        search.prove(relaxation.small_bound(box).bound)
    widened = partial(breaks.widened, relaxation.model)
    if tighten:
        box = by_optimisation(relaxation, box, cutoff, widened=widened) or box
    return affordable(made_finite(relaxation, box, cutoff, widest))


def _solve(search: Search, pieces: Pieces, gap: float, start: bool) -> Outcome:
    """Solve, and give the search the plan, the bound and the MILP's own objective."""
    problem, sos2 = search.problem, search.task.sos2
    search.keep_milp(Milp(pieces))
    block = piecewise_block(problem.model, pieces.box, pieces.grids, sos2)
    block = in_units(block, np.append(problem.units, 1))
    free = np.array([np.inf])
    program = problem.within(problem.program, pieces.box).with_columns(-free, free, cost=1)
    program = program.with_block(block, np.append(problem.state_columns, problem.program.columns))
    known = None
    if start and not sos2:
        state = np.clip(search.plan.state, pieces.box.lower, pieces.box.upper) / problem.units
        known = np.append(search.plan.primal, block_values(block, state)[state.size :])

    def keep(outcome: Outcome) -> None:
        if outcome.primal is not None:
            search.keep_milp(Milp(pieces, program.objective(outcome.primal)))
            search.offer(problem.plan_of(outcome.primal))
        if pieces.cover_all_plans and outcome.condition != "infeasible":
            search.prove(proven_bound(outcome, program))

    try:
        request = Request(mip_gap=gap, start=known)
        outcome = search.solve(program, request)
        if outcome.primal is None and search.best and outcome.condition != "time_limit":
            # The MILP holds the plan that we have, so this is the work of tolerances.
            outcome = search.solve(program, replace(request, strict=True))
    except Interrupted as interrupt:
        keep(interrupt.outcome)
        raise
    keep(outcome)
    search.announce()
    if search.best is None or outcome.condition == "time_limit":
        raise Stop(outcome.condition)
    return outcome


def block_values(block: Program, state: Array) -> Array:
    """Values of all of a block's columns at a state, with the least learning cost."""
    columns = np.arange(state.size)
    for slack in (0, 1e-6 * (1 + np.abs(state.ravel()))):
        program = block.with_values(
            columns, lower=state.ravel() - slack, upper=state.ravel() + slack
        )
        program = program.with_values(np.array([state.size]), cost=1)
        primal = HighsSolver(program, {}).solve(program, Request()).primal
        if primal is not None:
            return primal
    return np.append(state, np.full(block.columns - state.size, np.nan))
