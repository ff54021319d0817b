"""Duals for the best plan: nodal prices at which no asset would rather do something else."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_learning.curves.cost_model import DRIVER, SPEND
from pypsa_learning.formulation.program import Box, Program, with_integers_fixed
from pypsa_learning.methods.narrowing import narrow_prices
from pypsa_learning.methods.problem import Plan
from pypsa_learning.methods.proof.dual_repair import proven_bound
from pypsa_learning.methods.search import Search
from pypsa_learning.methods.sequential import held_near, plan_from
from pypsa_learning.presolve.reduction import Point
from pypsa_learning.settings import LEAST_GAP, MARGIN_PER_ERROR, MOST_FORGONE, NARROW_MARGINS
from pypsa_learning.solvers.interface import Outcome, Request

# How far, relative to itself, a driver may move in an LP that is held close to the plan. One on a
# kink is held closer, so that its own limit gets the dual that says which slope supports the plan.
_CLOSE, _ON_KINK = 1e-3, 3e-5
# Prices are differences of costs, and magnify their errors: `Report.price_error` has the factor.
_SAME = 2e-4


def price_plan(search: Search) -> None:
    """Take the duals of the LP at the plan's marginal prices, with its integers fixed.

    They are an equilibrium for the plan only if they prove it optimal in that LP. Otherwise, as at
    a kink of the cost, the LP is held close to the plan.
    """
    plan, problem = search.plan, search.problem
    fitting = _has_fitting_prices(search)
    if fitting and not (search.task.options.exact_prices and price_error(search)):
        return
    marginal = problem.model.gradient(plan.state)
    program = with_integers_fixed(problem.priced(marginal), plan.primal)
    if fitting and (prices := _by_narrow_lp(search, program)):
        search.offer(replace(plan, prices=prices, priced_at=marginal))
        search.announce()
        return
    # A large LP at these prices has been solved already, and its duals did not fit.
    hopeless = plan.prices and search.profile.spares_lps and not fitting
    found = None if hopeless else _at_own_prices(search, program)
    found = replace(found or _held_close(search, program), priced_at=marginal)
    if _is_clearly_better(search, found):
        search.offer(found)
    elif found.prices is not None:
        search.offer(replace(plan, prices=found.prices, priced_at=marginal))
    search.announce()


def price_error(search: Search, periods: slice = slice(None), least: float = LEAST_GAP) -> float:
    """The most by which the price of something built, in the duals' LP, is off its marginal cost.

    It is relative to the part of the price that learns. Purchases below the `least` share of the
    whole cost do not count.
    """
    plan, model = search.plan, search.problem.model
    if plan.priced_at is None:
        return 0.0
    off = model.gradient(plan.state) - plan.priced_at
    by_unit = (model.driver_map.T @ off[DRIVER].ravel()).reshape(model.size)
    by_unit = np.where(model.from_output[:, None], 0, by_unit) + off[SPEND] * model.spend_per_unit
    (driver, spend), factors = plan.state, model.factors(plan.state[DRIVER])
    price = model.most_weight * factors
    paid = (model.weight * model.gain(driver) + model.spend_weight * spend) * factors
    built = paid > least * search.size
    by_unit, price, built = (part[:, periods] for part in (by_unit, price, built))
    error = float(np.abs(by_unit[built] / price[built]).max(initial=0))
    return error if error > _SAME else 0.0


def _has_fitting_prices(search: Search) -> bool:
    """A baseline's plan is not priced on the curves, and keeps the duals that it has."""
    plan, problem = search.plan, search.problem
    if plan.prices is None or plan.priced_at is None:
        return plan.prices is not None
    if search.profile.spares_lps:
        program = problem.priced(plan.priced_at)
        forgone = program.objective(plan.primal) - program.objective(plan.prices.primal)
        return forgone <= MOST_FORGONE * search.size
    marginal = problem.model.gradient(plan.state)
    return plan.prices.primal is plan.primal and np.allclose(plan.priced_at, marginal, 1e-7, 0)


def _by_narrow_lp(search: Search, program: Program) -> Point | None:
    """For a large LP whose duals are nearly right already."""
    least, most = NARROW_MARGINS
    margin = max(MARGIN_PER_ERROR * price_error(search, least=search.profile.tolerance), least)
    may_spare = search.allowed_slack(1) and search.problem.program.is_linear
    if not may_spare or margin > most or search.plan.slack:
        return None
    return narrow_prices(search, program, margin)


def _at_own_prices(search: Search, program: Program) -> Plan | None:
    program, outcome = _solved(search, program)
    found = plan_from(search, program, outcome)
    # Repairing the duals of a large LP would take a third more memory than solving it.
    unproven = search.profile.spares_lps
    least = program.objective(found.primal) if unproven else proven_bound(outcome, program)
    forgone = program.objective(search.plan.primal) - least
    fits = forgone <= MOST_FORGONE * search.size or _is_clearly_better(search, found)
    return found if fits else None


def _solved(search: Search, program: Program) -> tuple[Program, Outcome]:
    outcome, state = search.solve(program), search.plan.state
    if "unbounded" in outcome.condition and (near := held_near(search.problem, program, state)):
        return near, search.solve(near)
    return program, outcome


def _held_close(search: Search, program: Program) -> Plan:
    state, problem = search.plan.state, search.problem
    reach = np.abs(state) + problem.units
    reach[DRIVER] *= np.where(problem.model.is_on_kink(state), _ON_KINK, _CLOSE)
    # At given drivers the cost is linear in the spend.
    reach[SPEND] = np.inf
    close = problem.within(program, Box(state - reach, state + reach))
    # The duals of a vertex put no more on the narrow box than they must.
    outcome = search.solve(close, Request(strict=not search.profile.spares_lps))
    if outcome.duals is None:
        close, outcome = _solved(search, program)
    return plan_from(search, close, outcome)


def _is_clearly_better(search: Search, plan: Plan) -> bool:
    """No repair follows the pricing, so such a plan must pass the check as it is."""
    cheaper = plan.cost < search.plan.cost - max(search.profile.tolerance, LEAST_GAP) * search.size
    return cheaper and search.presolved.violation(plan.primal).is_tolerable
