"""Successive linear programming: LPs at marginal prices, down to a local optimum.

A `step` solves the whole model at fixed prices of the state. `descend` takes steps at each plan's
own marginal prices until they lead back to it, and the method `sequential` chooses where to start.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice

import numpy as np
from scipy.optimize import minimize

from pypsa_learning.curves.cost_model import DRIVER, SPEND, CostModel
from pypsa_learning.curves.curve import Array, Flags
from pypsa_learning.formulation.program import Box, Program, with_integers_fixed
from pypsa_learning.methods.problem import Plan, Problem, Start
from pypsa_learning.methods.proof.envelope import learns
from pypsa_learning.methods.proof.relaxation import Relaxation
from pypsa_learning.methods.search import Ending, Search, Stop
from pypsa_learning.presolve.reduction import Point
from pypsa_learning.settings import (
    ELASTICITY,
    ENDLESS,
    FAR,
    FIRST_SLACK,
    LEAST_GAP,
    MOST_STEPS,
    MOST_WORK_TO_MARK,
    ROUGH,
    STEP_MIP_GAP,
    SURPRISES,
    further_starts,
)
from pypsa_learning.solvers.interface import Outcome, Request
from pypsa_learning.solvers.option_names import asks_for_vertex


def step(
    search: Search,
    prices: Array,
    slack: float = 0,
    around: Array | None = None,
    program: Program | None = None,
) -> Plan:
    """The cheapest plan at fixed prices of the state, which is offered to the search.

    A large LP may stop at the relative gap `slack`. If the prices make endless building pay, the
    plan is held near the state `around`. `program` replaces the problem's own.
    """
    request = Request(slack=search.allowed_slack(slack), mip_gap=STEP_MIP_GAP)
    program = search.problem.priced(prices, program)
    outcome = search.solve(program, request)
    if "unbounded" in outcome.condition and (near := held_near(search.problem, program, around)):
        program, outcome = near, search.solve(near, request)
    plan = replace(plan_from(search, program, outcome), priced_at=prices, slack=request.slack)
    search.offer(plan)
    if outcome.condition == "time_limit":
        raise Stop(outcome.condition)
    if search.profile.marks_each_lp and not search.task.credit:
        relaxation = Relaxation(search)
        if relaxation.work_of_one <= MOST_WORK_TO_MARK:
            relaxation.prove_at_root()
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


def sequential(search: Search, proof_follows: bool = False) -> Ending:
    """Descend from the best guess, and where LPs are cheap from further starts."""
    start, remembered = search.task.start, search.best
    if remembered and remembered.is_resumed:
        return _ending(descend(search, remembered))
    known = remembered.state if remembered else start.state if start else search.task.expected
    settled = descend(search, first_step(search, known))
    if start:
        _try_start(search, start)
    if search.plan.priced_at is None and search.plan.prices is None and known is not None:
        settled = descend(search, search.plan)
    repair_plan(search)
    cheap = search.profile.restarts and not search.problem.program.is_discrete
    if cheap and not (proof_follows and known is not None):
        rows, quick = search.problem.program.rows, search.task.options.method == "sequential"
        for _ in local_optima(search, 0 if quick else further_starts(rows)):
            pass
    return _ending(settled)


def first_step(search: Search, known: Array | None) -> Plan:
    """A rough `hopeful_step`, in which each curve is young that a known state does not build on."""
    model = search.problem.model
    known = np.zeros((2, *model.size)) if known is None else known
    return hopeful_step(search, known, ~_is_built(model, known), FIRST_SLACK)


def hopeful_step(search: Search, known: Array, young: Flags, slack: float) -> Plan:
    """At the marginal prices of a state, but the `young` curves at those of building a great deal.

    So none of them is barred. If they do not take the chance, the duals prove them not worth it.
    `slack` is the relative gap at which a large LP may stop.
    """
    model, far = search.problem.model, search.task.far_drivers
    best = model.prices_at(model.curves.mean(np.zeros(model.size), model.reached(far)))
    prices = np.where(young[:, None], best, model.gradient(known))
    try:
        return step(search, prices, slack)
    except Stop as stop:
        if "unbounded" not in stop.condition:
            raise
    # Too hopeful a price can make endless building pay; today's price is the fair test.
    return step(search, model.prices_at(model.factors(np.zeros(model.size))), slack)


def descend(search: Search, plan: Plan) -> bool:
    """Improve a plan until its own marginal prices lead back to it. Returns whether they do."""
    return _descent(search, plan)[1]


def local_optima(search: Search, most_starts: int, slack: float = 0) -> Iterator[Plan]:
    """Descend from starts around the best plan, and yield each other local optimum that is met.

    The search keeps the best. An optimum within `slack` of it, as a share of the cost, gives up to
    `most_starts` further starts in all, the cheapest optimum first.
    """
    met = [search.plan.state]
    tried: list[Array] = []
    waiting = [(search.plan.cost, _starts_near(search, search.plan.state))]

    def near_the_best() -> Iterator[Array]:
        while waiting:
            waiting.sort(key=lambda entry: entry[0])
            if waiting[0][0] > search.plan.cost + (slack + LEAST_GAP) * search.size:
                return
            if (state := next(waiting[0][1], None)) is None:
                waiting.pop(0)
            elif not _is_among(state, [*met, *tried]):
                yield state

    for state in chain(_plain_starts(search), islice(near_the_best(), most_starts)):
        tried.append(state)
        plan = step(search, search.problem.model.gradient(state), around=state)
        if _is_among(plan.state, met):
            continue
        first, plan = plan.state, _descent(search, plan)[0]
        is_new = not _is_among(plan.state, met)
        met += [first, plan.state]
        if is_new:
            waiting.append((plan.cost, _starts_near(search, plan.state)))
            yield plan


def _is_among(state: Array, others: list[Array]) -> bool:
    return bool(np.isclose(state, others).reshape(len(others), -1).all(axis=1).any())


def _descent(search: Search, plan: Plan) -> tuple[Plan, bool]:
    program, model = search.problem.program, search.problem.model
    if model.is_concave or not program.is_discrete:
        return _descend_on(search, plan, program)
    # Plans with different integers cannot be mixed, so each choice gets a descent of its own.
    plan, settled = _descend_on(search, plan, with_integers_fixed(program, plan.primal))
    for _ in range(MOST_STEPS):
        found = step(search, model.gradient(plan.state), around=plan.state)
        found, done = _descend_on(search, found, with_integers_fixed(program, found.primal))
        if found.cost >= plan.cost - _tolerance(search):
            return plan, settled
        plan, settled = found, done
    return plan, False


def repair_plan(search: Search) -> bool:
    """Solve tightly if the best plan fails its check. Returns whether that was done."""
    if not search.reject_broken_plan():
        return False
    # The broken plan may be cheaper than any feasible one, so the descent must not start from it.
    state = search.plan.state
    descend(search, step(search, search.problem.model.gradient(state), around=state))
    return True


def _ending(settled: bool) -> Ending:
    moving = Ending("suboptimal", "the plan was still moving when the steps ran out")
    return Ending() if settled else moving


def _try_start(search: Search, start: Start) -> None:
    """Offer the best plan with the start's capacities, unless it cannot beat the one we have."""
    plan, model, program = search.plan, search.problem.model, search.problem.program
    if plan.priced_at is not None and not model.from_output.any():
        # The plan is the cheapest at its LP's prices, so only the curves could favour another.
        linear = float((plan.priced_at * (start.state - plan.state)).sum())
        gain = linear + model.cost(plan.state) - model.cost(start.state)
        if gain <= search.profile.start_tolerance * search.size:
            return
    outcome = search.solve(held_at(search, program, start), Request(mip_gap=STEP_MIP_GAP))
    if outcome.primal is not None:
        search.offer(search.problem.plan_of(outcome.primal))


def held_at(search: Search, program: Program, start: Start) -> Program:
    """The program with the members' capacities held at those of the start."""
    at = search.presolved.columns[start.columns]
    capacities = start.capacities / search.presolved.scaling.columns[at]
    # An interior-point plan is feasible only within a tolerance.
    lower, upper = (
        np.clip(capacities * factor, program.lower[at], program.upper[at])
        for factor in (1 - 1e-8, 1 + 1e-8)
    )
    return program.with_values(at, lower=lower, upper=upper)


def _plain_starts(search: Search) -> list[Array]:
    """Today's prices, and a boom in each technology left unbuilt."""
    model, state = search.problem.model, search.plan.state
    unbuilt = np.flatnonzero(~_is_built(model, state) & learns(model))
    booms = [_with_path(state, k, search.task.far_drivers[k, -1]) for k in unbuilt.tolist()]
    return [np.zeros_like(state), *booms[: search.profile.restarts]]


def _starts_near(search: Search, state: Array) -> Iterator[Array]:
    """The state with one technology a period later or sooner, left out, or in a boom."""
    model, y = search.problem.model, state[DRIVER]
    later, sooner = np.c_[np.zeros(len(y)), y[:, :-1]], np.c_[y[:, 1:], y[:, -1]]
    # The curves on which learning saves most make the deepest hollows.
    saved = (model.most_weight * y * (1 - model.factors(y))).sum(axis=1)
    curves = np.argsort(-saved, kind="stable")
    curves = curves[learns(model)[curves]]
    for paths in (later, sooner, 0 * y, search.task.far_drivers[:, -1]):
        yield from (_with_path(state, k, paths[k]) for k in curves)


def _with_path(state: Array, k: int, drivers: Array) -> Array:
    state = state.copy()
    state[DRIVER, k] = drivers
    return state


def _descend_on(search: Search, plan: Plan, program: Program) -> tuple[Plan, bool]:
    """Frank and Wolfe's method. A concave cost falls all the way to each LP's corner."""
    model, tolerance, corners = search.problem.model, _tolerance(search), [plan]
    foreseen, surprise, before = expected_gains(model, plan).sum(), 1.0, None
    for steps in range(MOST_STEPS):
        expected, ahead = surprise * foreseen, None
        if search.profile.spares_lps and expected > tolerance:
            if before is not None:
                ahead = _extrapolated(model, before, plan)
            elif not steps:
                ahead = _at_the_same_bills(model, plan)
        prices = model.gradient(plan.state if ahead is None else ahead)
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
        surprise = np.clip((gain - noise) / max(foreseen, tolerance), *SURPRISES)
        before = plan if gain > noise else None
        plan, foreseen = found, expected_gains(model, found).sum()
        at_rest = gain <= noise and ahead is None
        # A large LP that would only confirm the plan is spared.
        spared = search.profile.spares_lps and surprise * foreseen <= tolerance
        if not plan.slack and (at_rest or spared):
            return plan, True
    return plan, False


def _slack(search: Search, expected: float) -> float:
    """Any step may prove the last, and an exact LP costs little more unless it needs a vertex."""
    far = 10 * _tolerance(search) if asks_for_vertex(search.choice.options) else FAR * search.size
    return ROUGH if expected > far else 0


def _mixed(search: Search, corners: list[Plan]) -> Plan:
    """Where the cost is not concave, the optimum can lie between the corners of the LP."""
    found = corners[-1]
    mixture = _best_mixture(search.problem, corners, search.size)
    corners.append(mixture)
    mixture = replace(mixture, prices=found.prices, priced_at=found.priced_at, slack=found.slack)
    search.offer(mixture)
    return mixture


def _is_built(model: CostModel, state: Array) -> Flags:
    """Interior-point solutions build a little of everything."""
    return model.reached(state[DRIVER])[:, -1] > 1e-3 * model.curves.reference[:, 0]


def _tolerance(search: Search) -> float:
    return search.profile.tolerance * search.size


def _best_mixture(problem: Problem, corners: list[Plan], size: float) -> Plan:
    """The master step of simplicial decomposition. `size` is a typical total cost."""
    program, model, count = problem.program, problem.model, len(corners)
    states = np.array([corner.state for corner in corners])
    linear = np.array([corner.primal @ program.cost + corner.surcharge for corner in corners])
    square = np.zeros((count, count))
    if program.hessian is not None:
        primals = np.array([corner.primal for corner in corners])
        square = primals @ (program.hessian @ primals.T)
    best = int(np.argmin([corner.cost for corner in corners]))
    linear -= linear[best]
    # Costs that all corners share, such as that of shed load, must not drown their differences.
    unit = max(min(model.cost(states[best]), size), 1e-6 * size)

    def cost_and_slope(weights: Array) -> tuple[float, Array]:
        state = np.tensordot(weights, states, 1)
        cost = (linear + square @ weights / 2) @ weights + model.cost(state)
        slope = linear + square @ weights + np.tensordot(states, model.gradient(state), 3)
        return float(cost / unit), slope / unit

    weights = minimize(
        cost_and_slope,
        np.eye(count)[best],
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * count,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1, "jac": np.ones_like},
        options={"ftol": 1e-14},
    ).x.clip(0)
    if not weights.sum() > 0:
        return corners[best]
    primal = sum(w * c.primal for w, c in zip(weights / weights.sum(), corners, strict=True))
    return min(corners[best], problem.plan_of(primal), key=lambda plan: plan.cost)


def expected_gains(model: CostModel, plan: Plan) -> Array:
    """By period: what the next step should gain, from how far the plan's prices are off."""
    if plan.priced_at is None:
        return np.zeros(model.size[1])
    moves = _weighed(model, plan, model.gradient(plan.state) - plan.priced_at)
    return ELASTICITY / 2 * (moves**2).sum(axis=0)


def _at_the_same_bills(model: CostModel, plan: Plan) -> Array:
    """The state if each curve and period got the money of the plan's LP, at the marginal prices.

    It stands for the next plan while no step has shown how purchases answer to prices.
    """
    assert plan.priced_at is not None
    before, now = _bills(plan, plan.priced_at), _bills(plan, model.gradient(plan.state))
    is_known = (before > 0) & (now > 0) & ~model.from_output[:, None]
    factors = np.clip(np.divide(before, now, out=np.ones(model.size), where=is_known), 0.5, 2)
    driver, spend = plan.state
    more = (model.gain(driver) * (factors - 1) / model.retained).cumsum(axis=1) * model.retained
    return np.maximum([driver + more, spend * factors], 0)


def _extrapolated(model: CostModel, before: Plan, plan: Plan) -> Array:
    """Anderson's acceleration: the state where steps end that go on shrinking as the last did."""
    earlier, marginal = model.gradient(before.state), model.gradient(plan.state)
    if before.priced_at is None or plan.priced_at is None:
        return plan.state
    last = _weighed(model, plan, marginal - plan.priced_at)
    change = _weighed(model, plan, earlier - before.priced_at) - last
    along, size = (last * change).sum(axis=1), (change**2).sum(axis=1) + 1e-300
    # A technology that is dropping out moves faster than the rest.
    leap = np.maximum(along / size, along.sum() / size.sum())[:, None]
    return np.maximum(plan.state + np.clip(leap, 0, 1) * (plan.state - before.state), 0)


def _bills(plan: Plan, prices: Array) -> Array:
    """By curve and period: what the plan's purchases cost at these prices of the state."""
    driver, spend = plan.state
    # A unit built in one period raises the driver in all later ones.
    per_unit = prices[DRIVER, :, ::-1].cumsum(axis=1)[:, ::-1]
    return np.diff(driver, prepend=0) * per_unit + spend * prices[SPEND]


def _weighed(model: CostModel, plan: Plan, change: Array) -> Array:
    """By curve and period: the relative change in the price, times the root of what is paid."""
    driver, spend = plan.state
    built = np.diff(driver, prepend=0)
    paid = (model.weight * built + model.spend_weight * spend) * model.factors(driver)
    return _bills(plan, change) / np.sqrt(np.where(paid > 0, paid, np.inf))
