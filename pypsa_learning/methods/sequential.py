"""Successive linear programming: LPs at marginal prices, down to a local optimum."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_learning.curves.cost_model import DRIVER, SPEND, CostModel
from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.box import Box
from pypsa_learning.formulation.program import Program
from pypsa_learning.methods.mixture import best_mixture
from pypsa_learning.methods.problem import Plan
from pypsa_learning.methods.search import Search, Stop
from pypsa_learning.methods.steps import STEP_MIP_GAP, step, with_integers_fixed  # noqa: F401
from pypsa_learning.solvers.interface import ROUGH


# Relative gains below which a descent has settled, where LPs are small and where they are large.
SMALL_LP_TOLERANCE, LARGE_LP_TOLERANCE = 1e-9, 2e-4
MOST_STEPS = 50
MOST_RESTARTS = 8
# By how many percent a purchase is expected to rise when its price falls by one.
ELASTICITY = 4


def first_plan(search: Search, guess: Array, known: Array | None = None) -> Plan:
    """Solve at the mean prices of building up to `guess`, so that no young technology is barred.

    The curves on which a `known` state builds take their marginal prices there.
    """
    model = search.problem.model
    prices = model.prices_at(model.curves.mean(np.zeros(model.size), model.reached(guess)))
    if known is not None:
        prices = np.where(_is_built(model, known)[:, None], model.gradient(known), prices)
    try:
        return step(search, prices, ROUGH)
    except Stop as stop:
        if "unbounded" not in stop.condition:
            raise
    # Too hopeful a price can make endless building pay; today's price is the fair test.
    return step(search, model.prices_at(model.factors(np.zeros(model.size))), ROUGH)


def descend(search: Search, plan: Plan) -> bool:
    """Improve a plan until its own marginal prices lead back to it. Returns whether they do."""
    program, model = search.problem.program, search.problem.model
    if model.is_concave or not program.is_discrete:
        return _descend_on(search, plan, program)[1]
    # Plans with different integers cannot be mixed, so each choice gets a descent of its own.
    plan, settled = _descend_on(search, plan, with_integers_fixed(program, plan.primal))
    for _ in range(MOST_STEPS):
        found = step(search, model.gradient(plan.state), around=plan.state)
        found, done = _descend_on(search, found, with_integers_fixed(program, found.primal))
        if found.cost >= plan.cost - _tolerance(search):
            return settled
        plan, settled = found, done
    return False


def restart_unbuilt(search: Search, guess: Array) -> None:
    """Start again from today's prices, and from a boom in each technology left unbuilt."""
    model = search.problem.model
    starts = [np.zeros_like(search.plan.state)]
    unbuilt = ~_is_built(model, search.plan.state) & model.most_weight.any(axis=1)
    for k in np.flatnonzero(unbuilt)[:MOST_RESTARTS]:
        starts.append(search.plan.state.copy())
        starts[-1][DRIVER, k] = guess[k, -1]
    for state in starts:
        before = search.plan
        plan = step(search, model.gradient(state), around=state)
        if not np.allclose(plan.state, before.state):
            descend(search, plan)


def chord_guess(box: Box, reach: Array) -> Array:
    """An optimistic path of the drivers for `first_plan`."""
    periods = box.upper.shape[-1]
    return np.minimum(box.upper[DRIVER], reach[:, None] * np.arange(1, periods + 1) / periods)


def _descend_on(search: Search, plan: Plan, program: Program) -> tuple[Plan, bool]:
    model, tolerance, corners = search.problem.model, _tolerance(search), [plan]
    surprise = 1.0
    for _ in range(MOST_STEPS):
        prices, expected = model.gradient(plan.state), _expected_gain(model, plan)
        # While the gains are large, an error of a part of one changes nothing.
        gain = surprise * expected
        slack = min(gain / search.size / 4, ROUGH) if gain > 10 * tolerance else 0
        found = step(search, prices, slack, plan.state, program)
        priced = search.problem.priced(prices, program)
        promise = priced.objective(plan.primal) - priced.objective(found.primal)
        # A loose plan lies up to its slack above the exact one, which is no gain to make.
        noise = tolerance + (plan.slack / 2 + found.slack) * search.size
        if plan.cost - found.cost < promise / 2 > noise / 2 and not priced.is_discrete:
            found = _mixed(search, corners, found)
        else:
            corners.append(found)
        gain, exact = plan.cost - found.cost, not found.slack
        if gain < -(plan.slack + found.slack) * search.size:
            found = replace(plan, prices=found.prices, priced_at=prices)
            search.offer(found)
        surprise = float(
            np.clip((gain - plan.slack / 2 * search.size) / max(expected, 1e-300), 1, 10)
        )
        if exact and (gain <= noise or _cannot_move(search, found, surprise)):
            return found, True
        plan = found
    return plan, False


def _mixed(search: Search, corners: list[Plan], found: Plan) -> Plan:
    """Where the cost is not concave, the optimum can lie between the corners of the LP."""
    corners.append(found)
    mixture = best_mixture(search.problem, corners, search.size)
    corners.append(mixture)
    mixture = replace(mixture, prices=found.prices, priced_at=found.priced_at, slack=found.slack)
    search.offer(mixture)
    return mixture


def _cannot_move(search: Search, plan: Plan, surprise: float) -> bool:
    """Whether a large LP that would only confirm a plan can be spared."""
    expected = surprise * _expected_gain(search.problem.model, plan)
    return search.solver.is_large and expected <= _tolerance(search)


def _expected_gain(model: CostModel, plan: Plan) -> float:
    """What the next step should gain, from how far the plan's prices are from those of its LP."""
    if plan.priced_at is None:
        return 0.0
    driver, spend = plan.state
    built, change = np.diff(driver, prepend=0), model.gradient(plan.state) - plan.priced_at
    # A unit built in one period raises the driver in all later ones.
    moved = built * change[DRIVER, :, ::-1].cumsum(axis=1)[:, ::-1] + spend * change[SPEND]
    paid = (model.weight * built + model.spend_weight * spend) * model.factors(driver)
    return float(ELASTICITY / 2 * (moved[paid > 0] ** 2 / paid[paid > 0]).sum())


def _is_built(model: CostModel, state: Array) -> Array:
    """Interior-point solutions build a little of everything."""
    return model.reached(state[DRIVER])[:, -1] > 1e-3 * model.curves.reference[:, 0]


def _tolerance(search: Search) -> float:
    return (LARGE_LP_TOLERANCE if search.solver.is_large else SMALL_LP_TOLERANCE) * search.size
