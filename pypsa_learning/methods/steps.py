"""One solve of the whole model at fixed prices, and the plan that it gives."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.box import Box
from pypsa_learning.formulation.program import CONTINUOUS, SEMI_CONTINUOUS, Program
from pypsa_learning.methods.problem import Plan
from pypsa_learning.methods.proof.affordable import ENDLESS
from pypsa_learning.methods.proof.relaxation import Relaxation
from pypsa_learning.methods.search import Search, Stop
from pypsa_learning.presolve.reduction import Point
from pypsa_learning.solvers.interface import Outcome, Request

# A step is only a step: the next one can make up for a loose MILP.
STEP_MIP_GAP = 1e-4


def step(
    search: Search,
    prices: Array,
    slack: float = 0,
    around: Array | None = None,
    program: Program | None = None,
) -> Plan:
    """The cheapest plan at fixed prices, which is offered to the search."""
    request = Request(slack=search.allowed_slack(slack), mip_gap=STEP_MIP_GAP)
    program, outcome = solve_near(search, search.problem.priced(prices, program), request, around)
    plan = replace(plan_from(search, program, outcome), priced_at=prices, slack=request.slack)
    search.offer(plan)
    if outcome.condition == "time_limit":
        raise Stop(outcome.condition)
    if search.solver.is_large:
        Relaxation(search).prove_at_root()
    search.log_progress()
    return plan


def plan_from(search: Search, program: Program, outcome: Outcome) -> Plan:
    """The plan of a program at fixed prices, with its duals."""
    if outcome.primal is None:
        raise Stop(outcome.condition)
    plan = replace(search.problem.plan_of(outcome.primal), ended=outcome.condition)
    if outcome.duals is None:
        return plan
    reduced = program.reduced_costs(outcome.primal, outcome.duals)
    return replace(plan, prices=Point(plan.primal, reduced, outcome.duals))


def with_integers_fixed(program: Program, primal: Array) -> Program:
    """The continuous program that is left when the discrete choices of a solution stand."""
    lower, upper = program.lower.copy(), program.upper.copy()
    whole = (program.kind != CONTINUOUS) & (program.kind != SEMI_CONTINUOUS)
    lower[whole] = upper[whole] = primal[whole].round()
    switched = program.kind == SEMI_CONTINUOUS
    for _, members in program.ordered_sets:
        switched[members] = True
    off = switched & (np.abs(primal) < 1e-9)
    lower[off] = upper[off] = 0
    kind = np.zeros_like(program.kind)
    return replace(program, lower=lower, upper=upper, kind=kind, ordered_sets=())


def solve_near(
    search: Search, program: Program, request: Request, around: Array | None
) -> tuple[Program, Outcome]:
    """Solve, and if that has no end, stay near the state that the prices come from.

    Later savings can make a marginal price negative, although endless building never pays.
    """
    outcome = search.solve(program, request)
    if "unbounded" not in outcome.condition or around is None:
        return program, outcome
    problem = search.problem
    scale = np.maximum(problem.model.curves.reference, problem.units)
    if (around > ENDLESS * scale).any():
        return program, outcome
    most = 4 * (around.max(axis=(0, 2))[:, None] + scale)
    program = problem.within(program, Box(np.full(around.shape, -np.inf), most))
    return program, search.solve(program, request)
