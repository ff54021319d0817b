"""One solve of the whole model at fixed prices, and the plan that it gives."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.box import Box
from pypsa_learning.formulation.program import CONTINUOUS, SEMI_CONTINUOUS, Program
from pypsa_learning.methods.problem import Plan
from pypsa_learning.methods.proof.affordable import ENDLESS
from pypsa_learning.methods.proof.dual_repair import proven_bound
from pypsa_learning.methods.proof.relaxation import Relaxation
from pypsa_learning.methods.search import Search, Stop
from pypsa_learning.presolve.feasibility import MOST_VIOLATION
from pypsa_learning.presolve.reduction import Point
from pypsa_learning.solvers.interface import Outcome, Request

# A step is only a step: the next one can make up for a loose MILP.
STEP_MIP_GAP = 1e-4
# The share of the total cost that assets may gain by leaving the plan at its prices.
MOST_FORGONE = 2e-4


def step(
    search: Search,
    prices: Array,
    slack: float = 0,
    around: Array | None = None,
    program: Program | None = None,
) -> Plan:
    """The cheapest plan at fixed prices, which is offered to the search."""
    request = Request(slack=search.allowed_slack(slack), mip_gap=STEP_MIP_GAP)
    program, outcome = _solve_near(search, search.problem.priced(prices, program), request, around)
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


def price_plan(search: Search) -> None:
    """Give the best plan duals: those of the LP at its marginal prices, with its integers fixed.

    They are an equilibrium for the plan only if they prove it optimal in that LP. Otherwise, as at
    a kink of the cost, the LP is held close to the plan.
    """
    plan, problem = search.plan, search.problem
    prices = problem.model.gradient(plan.state)
    if plan.prices is not None and (search.solver.is_large or _has_own_prices(plan, prices)):
        return
    program = with_integers_fixed(problem.priced(prices), plan.primal)
    program, outcome = _solve_near(search, program, Request(), plan.state)
    found = plan_from(search, program, outcome)
    forgone = program.objective(plan.primal) - proven_bound(outcome, program)
    if forgone > MOST_FORGONE * search.size and not _is_clearly_better(search, found):
        reach = 1e-3 * (np.abs(plan.state) + problem.units)
        close = problem.within(program, Box(plan.state - reach, plan.state + reach))
        # The duals of a vertex put no more on the narrow box than they must.
        outcome = search.solve(close, Request(strict=not search.solver.is_large))
        found = found if outcome.duals is None else plan_from(search, close, outcome)
    if _is_clearly_better(search, found):
        search.offer(found)
    elif found.prices is not None:
        search.offer(replace(plan, prices=found.prices))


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


def _is_clearly_better(search: Search, plan: Plan) -> bool:
    """No repair follows the pricing, so such a plan must pass the check as it is."""
    cheaper = plan.cost < search.plan.cost - 1e-6 * search.size
    return cheaper and search.presolved.violation(plan.primal).size <= MOST_VIOLATION


def _has_own_prices(plan: Plan, marginal: Array) -> bool:
    """A baseline's plan is not priced on the curves, and keeps the duals that it has."""
    if plan.prices is None or plan.priced_at is None:
        return True
    return plan.prices.primal is plan.primal and np.allclose(plan.priced_at, marginal, 1e-7, 0)


def _solve_near(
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
