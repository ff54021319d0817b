"""Repeated LPs at marginal prices, down to a local optimum."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from pypsa_learning.curves.cost_model import DRIVER
from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.box import Box
from pypsa_learning.formulation.program import CONTINUOUS, SEMI_CONTINUOUS, Program
from pypsa_learning.methods.problem import Plan
from pypsa_learning.methods.proof.affordable import ENDLESS
from pypsa_learning.methods.search import Search, Stop
from pypsa_learning.presolve.reduction import Point
from pypsa_learning.solvers.interface import ROUGH, Outcome, Request

# Relative gains below which a descent has settled, where LPs are small and where they are large.
SMALL_LP_TOLERANCE, LARGE_LP_TOLERANCE = 1e-9, 4e-4
MOST_STEPS = 50
MOST_RESTARTS = 8
# A step is only a step: the next one can make up for a loose MILP.
STEP_MIP_GAP = 1e-4


def first_plan(search: Search, guess: Array) -> Plan:
    """Solve at the mean prices of building up to `guess`, so that no young technology is barred."""
    model = search.problem.model
    factors = model.curves.mean(np.zeros(model.size), model.reached(guess))
    try:
        return step(search, model.prices_at(factors), ROUGH)
    except Stop as stop:
        if "unbounded" not in stop.condition:
            raise
    # Too hopeful a price can make endless building pay; today's price is the fair test.
    return step(search, model.prices_at(model.factors(np.zeros(model.size))), ROUGH)


def descend(search: Search, plan: Plan) -> bool:
    """Improve a plan until its own marginal prices lead back to it. Returns whether they do."""
    model, large = search.problem.model, search.solver.is_large
    tolerance = (LARGE_LP_TOLERANCE if large else SMALL_LP_TOLERANCE) * search.size
    corners, gain, slack = [plan], np.inf, 0.0
    for _ in range(MOST_STEPS):
        # A rough plan lies about half its slack above the exact one, which is no gain to make.
        settled = tolerance + slack * search.size / 2
        # While the gains are large, an error of a tenth of the last one changes nothing.
        slack = min(gain / search.size / 10, ROUGH) if large and gain > 4 * tolerance else 0
        prices = model.gradient(plan.state)
        found = step(search, prices, slack, around=plan.state)
        priced = search.problem.priced(prices)
        promise = priced.objective(plan.primal) - priced.objective(found.primal)
        if not model.is_concave and not priced.is_discrete and promise > tolerance:
            corners.append(found)
            found = replace(_best_mixture(search, corners), prices=found.prices)
            search.offer(found)
        gain = plan.cost - found.cost
        if gain < 0:
            found = replace(plan, prices=found.prices)
            search.offer(found)
        plan = found
        if gain <= settled and not slack:
            return True
    return False


def restart_unbuilt(search: Search, guess: Array) -> None:
    """Start again from today's prices, and from a boom in each technology left unbuilt."""
    model = search.problem.model
    starts = [np.zeros_like(search.plan.state)]
    built = model.reached(search.plan.state[DRIVER])[:, -1] > 1e-6 * model.curves.reference[:, 0]
    for k in np.flatnonzero(~built & model.most_weight.any(axis=1))[:MOST_RESTARTS]:
        starts.append(search.plan.state.copy())
        starts[-1][DRIVER, k] = guess[k, -1]
    for state in starts:
        plan = step(search, model.gradient(state), 0, around=state)
        if not np.allclose(plan.state, search.plan.state) or plan.cost <= search.plan.cost:
            descend(search, plan)


def step(search: Search, prices: Array, slack: float, around: Array | None = None) -> Plan:
    """The cheapest plan at fixed prices, which is offered to the search."""
    request = Request(slack=slack, mip_gap=STEP_MIP_GAP)
    program, outcome = _solve_near(search, search.problem.priced(prices), request, around)
    plan = plan_from(search, program, outcome)
    search.offer(plan)
    if outcome.condition == "time_limit":
        raise Stop(outcome.condition)
    return plan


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


def plan_from(search: Search, program: Program, outcome: Outcome) -> Plan:
    """The plan of a program at fixed prices, with its duals."""
    if outcome.primal is None:
        raise Stop(outcome.condition)
    plan = search.problem.plan_of(outcome.primal)
    if outcome.duals is None:
        return plan
    reduced = program.reduced_costs(outcome.primal, outcome.duals)
    return replace(plan, prices=Point(outcome.primal, reduced, outcome.duals))


def price_plan(search: Search) -> None:
    """Give the best plan duals: those of the LP at its marginal prices, with its integers fixed."""
    plan, problem = search.plan, search.problem
    if plan.prices is not None:
        return
    program = with_integers_fixed(problem.priced(problem.model.gradient(plan.state)), plan.primal)
    found = plan_from(search, *_solve_near(search, program, Request(), plan.state))
    if not search.offer(found):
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


def _best_mixture(search: Search, corners: list[Plan]) -> Plan:
    """Where the cost is not concave, the optimum can lie between the corners of the LP."""
    problem, count = search.problem, len(corners)
    program, model = problem.program, problem.model
    primals, states = np.array([c.primal for c in corners]), np.array([c.state for c in corners])
    linear = primals @ program.cost
    square = np.zeros((count, count))
    if program.hessian is not None:
        square = primals @ (program.hessian @ primals.T)

    def cost_and_slope(weights: Array) -> tuple[float, Array]:
        state = np.tensordot(weights, states, 1)
        cost = (linear - linear[0] + square @ weights / 2) @ weights + model.cost(state)
        slope = (
            linear - linear[0] + square @ weights + np.tensordot(states, model.gradient(state), 3)
        )
        return cost / search.size, slope / search.size

    best = int(np.argmin([corner.cost for corner in corners]))
    whole = {"type": "eq", "fun": lambda w: w.sum() - 1, "jac": np.ones_like}
    weights = minimize(
        cost_and_slope,
        np.eye(count)[best],
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * count,
        constraints=whole,
        options={"ftol": 1e-14},
    ).x.clip(0)
    mixture = problem.plan_of(weights / weights.sum() @ primals)
    if mixture.cost >= corners[best].cost:
        return corners[best]
    corners.append(mixture)
    return mixture


def chord_guess(box: Box, reach: Array) -> Array:
    """An optimistic path of the drivers for `first_plan`."""
    periods = box.upper.shape[-1]
    return np.minimum(box.upper[DRIVER], reach[:, None] * np.arange(1, periods + 1) / periods)
