"""Successive linear programming: LPs at marginal prices, down to a local optimum."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_learning.curves.cost_model import DRIVER, CostModel
from pypsa_learning.curves.curve import Array, Flags
from pypsa_learning.formulation.box import Box
from pypsa_learning.formulation.program import Program
from pypsa_learning.methods.mixture import best_mixture
from pypsa_learning.methods.outlook import expected_gain, extrapolated_prices
from pypsa_learning.methods.problem import Plan
from pypsa_learning.methods.search import Search, Stop
from pypsa_learning.methods.steps import step, with_integers_fixed
from pypsa_learning.solvers.interface import ROUGH
from pypsa_learning.solvers.option_names import named

# Relative gains below which a descent has settled, where LPs are small and where they are large.
SMALL_LP_TOLERANCE, LARGE_LP_TOLERANCE = 1e-9, 2e-4
# The first LP only has to point the way.
FIRST_SLACK = 3e-3
MOST_STEPS = 50
# The first LP looks this many times a curve's capacity scale ahead.
REACH = 3
MOST_RESTARTS = 8
# A step that is expected to gain this share of the cost will not be the last.
FAR = 0.03


def first_plan(search: Search, guess: Array, known: Array | None = None) -> Plan:
    """Solve at the mean prices of building up to `guess`, so that no young technology is barred.

    The curves on which a `known` state builds take their marginal prices there.
    """
    model = search.problem.model
    prices = model.prices_at(model.curves.mean(np.zeros(model.size), model.reached(guess)))
    if known is not None:
        prices = np.where(_is_built(model, known)[:, None], model.gradient(known), prices)
    try:
        return step(search, prices, FIRST_SLACK)
    except Stop as stop:
        if "unbounded" not in stop.condition:
            raise
    # Too hopeful a price can make endless building pay; today's price is the fair test.
    return step(search, model.prices_at(model.factors(np.zeros(model.size))), FIRST_SLACK)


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


def chord_guess(box: Box, scale: Array) -> Array:
    """Drivers so far out that prices on their chords bound most plans from below."""
    return np.minimum(box.upper[DRIVER], REACH * scale[:, None])


def _descend_on(search: Search, plan: Plan, program: Program) -> tuple[Plan, bool]:
    """Frank and Wolfe's method. A concave cost falls all the way to each LP's corner."""
    model, tolerance, corners = search.problem.model, _tolerance(search), [plan]
    foreseen, surprise, before = expected_gain(model, plan), 1.0, None
    for _ in range(MOST_STEPS):
        expected = surprise * foreseen
        if before is not None and search.solver.is_large and expected > tolerance:
            prices, leaps = extrapolated_prices(model, before, plan), True
        else:
            prices, leaps = model.gradient(plan.state), False
        found = step(search, prices, _slack(search, expected), plan.state, program)
        corners.append(found)
        priced = search.problem.priced(prices, program)
        promise = priced.objective(plan.primal) - priced.objective(found.primal)
        # A loose plan lies up to its slack above the exact one, which is no gain to make.
        noise = tolerance + (plan.slack / 2 + found.slack) * search.size
        falls_short = plan.cost - found.cost < promise - tolerance and promise > noise
        if falls_short and not (model.is_concave or priced.is_discrete):
            found = _mixed(search, corners)
        gain = plan.cost - found.cost
        if gain < -(plan.slack + found.slack) * search.size:
            found = replace(plan, prices=found.prices, priced_at=prices, slack=found.slack)
            search.offer(found)
        surprise = np.clip((gain - noise) / max(foreseen, tolerance), 1, 10)
        before = plan if gain > noise else None
        plan, foreseen = found, expected_gain(model, found)
        at_rest = gain <= noise and not leaps
        # A large LP that would only confirm the plan is spared.
        spared = search.solver.is_large and surprise * foreseen <= tolerance
        if not plan.slack and (at_rest or spared):
            return plan, True
    return plan, False


def _slack(search: Search, expected: float) -> float:
    """Any step may prove the last, and an exact LP costs little more unless it needs a vertex."""
    crossover = named(search.choice.options, ["run_crossover", "crossover"]).values()
    needs_vertex = any(value not in ("off", 0) for value in crossover)
    far = 10 * _tolerance(search) if needs_vertex else FAR * search.size
    return ROUGH if expected > far else 0


def _mixed(search: Search, corners: list[Plan]) -> Plan:
    """Where the cost is not concave, the optimum can lie between the corners of the LP."""
    found = corners[-1]
    mixture = best_mixture(search.problem, corners, search.size)
    corners.append(mixture)
    mixture = replace(mixture, prices=found.prices, priced_at=found.priced_at, slack=found.slack)
    search.offer(mixture)
    return mixture


def _is_built(model: CostModel, state: Array) -> Flags:
    """Interior-point solutions build a little of everything."""
    return model.reached(state[DRIVER])[:, -1] > 1e-3 * model.curves.reference[:, 0]


def _tolerance(search: Search) -> float:
    return (LARGE_LP_TOLERANCE if search.solver.is_large else SMALL_LP_TOLERANCE) * search.size
