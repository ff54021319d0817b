"""One solve of the whole model at fixed prices, and the plan that it gives."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.box import Box
from pypsa_learning.formulation.program import Program
from pypsa_learning.methods.problem import Plan, Problem
from pypsa_learning.methods.proof.relaxation import Relaxation
from pypsa_learning.methods.search import Search, Stop
from pypsa_learning.presolve.reduction import Point
from pypsa_learning.settings import ENDLESS, STEP_MIP_GAP
from pypsa_learning.solvers.interface import Outcome, Request


def step(
    search: Search,
    prices: Array,
    slack: float = 0,
    around: Array | None = None,
    program: Program | None = None,
) -> Plan:
    """The cheapest plan at fixed prices, which is offered to the search."""
    request = Request(slack=search.allowed_slack(slack), mip_gap=STEP_MIP_GAP)
    program = search.problem.priced(prices, program)
    outcome = search.solve(program, request)
    if "unbounded" in outcome.condition and (near := held_near(search.problem, program, around)):
        program, outcome = near, search.solve(near, request)
    plan = replace(plan_from(search, program, outcome), priced_at=prices, slack=request.slack)
    search.offer(plan)
    if outcome.condition == "time_limit":
        raise Stop(outcome.condition)
    if search.profile.marks_each_lp:
        Relaxation(search).prove_at_root()
    search.announce()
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


def held_near(problem: Problem, program: Program, around: Array | None) -> Program | None:
    """The program, held near the state that its prices come from.

    Later savings can make a marginal price negative, although endless building never pays.
    """
    scale = np.maximum(problem.model.curves.reference, problem.units)
    if around is None or (around > ENDLESS * scale).any():
        return None
    most = 4 * (around.max(axis=(0, 2))[:, None] + scale)
    return problem.within(program, Box(np.full(around.shape, -np.inf), most))
