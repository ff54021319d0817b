"""Duals for the best plan: nodal prices at which no asset would rather do something else."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_learning.formulation.box import Box
from pypsa_learning.formulation.program import Program
from pypsa_learning.methods.problem import Plan
from pypsa_learning.methods.proof.dual_repair import proven_bound
from pypsa_learning.methods.search import Search
from pypsa_learning.methods.steps import plan_from, solve_near, with_integers_fixed
from pypsa_learning.solvers.interface import Request

# The share of the total cost that assets may gain by leaving the plan at its prices.
MOST_FORGONE = 4e-4
# How far, relative to itself, the state may move in an LP that is held close to the plan.
REACH = 1e-3


def price_plan(search: Search) -> None:
    """Take the duals of the LP at the plan's marginal prices, with its integers fixed.

    They are an equilibrium for the plan only if they prove it optimal in that LP. Otherwise, as at
    a kink of the cost, the LP is held close to the plan.
    """
    plan, problem = search.plan, search.problem
    if _has_own_prices(search):
        return
    program = with_integers_fixed(problem.priced(problem.model.gradient(plan.state)), plan.primal)
    # A large LP at these prices has been solved already, and its duals did not fit.
    found = None if plan.prices and search.solver.is_large else _at_own_prices(search, program)
    found = found or _held_close(search, program)
    if _is_clearly_better(search, found):
        search.offer(found)
    elif found.prices is not None:
        search.offer(replace(plan, prices=found.prices))


def _has_own_prices(search: Search) -> bool:
    """A baseline's plan is not priced on the curves, and keeps the duals that it has."""
    plan, problem = search.plan, search.problem
    if plan.prices is None or plan.priced_at is None:
        return plan.prices is not None
    if search.solver.is_large:
        program = problem.priced(plan.priced_at)
        forgone = program.objective(plan.primal) - program.objective(plan.prices.primal)
        return forgone <= MOST_FORGONE * search.size
    marginal = problem.model.gradient(plan.state)
    return plan.prices.primal is plan.primal and np.allclose(plan.priced_at, marginal, 1e-7, 0)


def _at_own_prices(search: Search, program: Program) -> Plan | None:
    program, outcome = solve_near(search, program, Request(), search.plan.state)
    found = plan_from(search, program, outcome)
    forgone = program.objective(search.plan.primal) - proven_bound(outcome, program)
    fits = forgone <= MOST_FORGONE * search.size or _is_clearly_better(search, found)
    return found if fits else None


def _held_close(search: Search, program: Program) -> Plan:
    state, problem = search.plan.state, search.problem
    reach = REACH * (np.abs(state) + problem.units)
    close = problem.within(program, Box(state - reach, state + reach))
    # The duals of a vertex put no more on the narrow box than they must.
    outcome = search.solve(close, Request(strict=not search.solver.is_large))
    if outcome.duals is None:
        close, outcome = solve_near(search, program, Request(), state)
    return plan_from(search, close, outcome)


def _is_clearly_better(search: Search, plan: Plan) -> bool:
    """No repair follows the pricing, so such a plan must pass the check as it is."""
    cheaper = plan.cost < search.plan.cost - 1e-6 * search.size
    return cheaper and search.presolved.violation(plan.primal).is_tolerable
