"""Duals for the best plan: nodal prices at which no asset would rather do something else.

`price_plan` takes them from the LP at the plan's own marginal prices, and `price_error` says how
far off they are if that LP is spared.

A large LP has just been solved at nearly those prices, but an interior-point solver cannot start
from an earlier solution. Yet most decisions of that solution are beyond doubt: a plant whose cost
is far from the price stays off, or at its limit. The *narrow* LP holds those, so that any solver's
presolve removes them. Its prices may move only so far from the old ones, which keeps them from
drifting where the held decisions no longer pin them down. Its duals are held against the whole LP
before they are used.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pypsa_learning.curves.cost_model import DRIVER, SPEND
from pypsa_learning.curves.curve import Array, Flags
from pypsa_learning.formulation.program import Box, Positions, Program, compact, with_integers_fixed
from pypsa_learning.methods.problem import Plan
from pypsa_learning.methods.proof.dual_repair import proven_bound
from pypsa_learning.methods.search import Search
from pypsa_learning.methods.sequential import held_near, plan_from
from pypsa_learning.presolve.reduction import Layout, Point
from pypsa_learning.settings import (
    LEAST_GAP,
    LEAST_PRICE,
    MARGIN_PER_ERROR,
    MOST_FORGONE,
    MOST_FORGONE_NEARBY,
    MOST_PAID_FOR_BREAKS,
    NARROW_MARGINS,
    NARROW_PLAY,
    NARROW_REACH,
    NARROW_SLACK,
    UNBUILT,
)
from pypsa_learning.solvers.interface import Outcome, Request, dual_terms, usable_duals
from pypsa_learning.solvers.option_names import asks_for_vertex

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
    may_spare = search.allowed_slack(1) and search.solver.features.takes_shortcuts
    if not (may_spare and search.problem.program.is_linear) or margin > most or search.plan.slack:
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


def narrow_prices(search: Search, program: Program, margin: float) -> Point | None:
    """Duals of the program that belong to the search's plan, or None if it takes the whole LP.

    The program differs from the LP of the plan's present duals in the prices of the state alone.
    A decision is held if it would stand although all nodal prices moved by the share `margin`.
    """
    plan, problem, layout = search.plan, search.problem, search.presolved.layout
    assert plan.prices is not None
    assert plan.priced_at is not None
    limits, before = _OwnLimits.of(program, layout.operating), problem.priced(plan.priced_at)
    old = limits.netted(before, plan.prices.primal, plan.prices.duals[: program.rows])
    is_balance = program.row_lower == program.row_upper
    moves = margin * _price_levels(program, layout, old.duals)
    held = _held(program, layout, limits, old, moves, margin, problem.state_columns)
    base = np.where(is_balance, old.duals, 0)
    # Where nothing flows, many prices fit. A little free play in the balance picks the nearest.
    play = NARROW_PLAY * (moves > 0) * (abs(program.matrix) @ np.abs(old.primal) < UNBUILT)
    narrow = _around(held, base, NARROW_REACH * moves * _touched(program, held), play)

    search.release_solver()
    # Whoever turns a crossover on wants the prices of a vertex too.
    slack = 0 if asks_for_vertex(search.choice.options) else NARROW_SLACK
    outcome = search.solve_apart(narrow, Request(slack=slack, needs_plan=False, is_shortcut=True))
    search.announce()
    if outcome.condition != "optimal" or outcome.primal is None or outcome.duals is None:
        return None
    found = limits.netted(program, outcome.primal[: program.columns], outcome.duals + base)
    # The limits on prices bind where a balance is broken, and a held decision may now be wrong.
    paid_for_breaks = narrow.cost[program.columns :] @ outcome.primal[program.columns :]
    forgone = program.objective(plan.primal) - _least_nearby(program, found.primal, found.duals)
    could_gain = program.objective(plan.primal) - narrow.objective(outcome.primal)
    fits = (
        paid_for_breaks <= MOST_PAID_FOR_BREAKS * search.size
        and forgone <= MOST_FORGONE_NEARBY * search.size
        and could_gain <= search.profile.tolerance * search.size
    )
    return found._replace(primal=plan.primal) if fits else None


class _OwnLimits(NamedTuple):
    """The inequalities that limit one operating column by capacities, and its entry in each."""

    rows: Positions
    columns: Positions
    values: Array

    @classmethod
    def of(cls, program: Program, operating: Flags) -> _OwnLimits:
        rows, columns = program.row_of_entries(), program.matrix.indices
        own = operating[columns] & (program.matrix.data != 0)
        is_limit = np.bincount(rows, own, program.rows) == 1
        is_limit &= program.row_lower < program.row_upper
        at = np.flatnonzero(own & is_limit[rows])
        return cls(rows[at], columns[at], program.matrix.data[at])

    def netted(self, program: Program, primal: Array, duals: Array) -> Point:
        """The solution with the least duals on these rows that its other duals call for.

        A column of an unbuilt asset is at both of its ends, and a solver may price both highly.
        """
        (rows, columns, values), count = self, program.columns
        duals = usable_duals(program, duals)
        stated = duals[rows] * values
        duals[rows] = 0
        net = program.reduced_costs(primal, duals)
        side = np.where(net[columns] * values > 0, program.row_lower[rows], program.row_upper[rows])
        to_row = np.abs(((program.matrix @ primal)[rows] - side) / values)
        to_bound = np.abs(primal - np.where(net > 0, program.lower, program.upper))
        nearest = to_bound.copy()
        np.minimum.at(nearest, columns, to_row)

        def share(multiplier: Array, distance: Array, at: Positions | slice) -> Array:
            """As the solver has shared the price out, or else all for the nearest limit."""
            weight = np.maximum(multiplier * np.sign(net[at]), 0)
            weight += 1e-6 * np.abs(net[at]) * (distance == nearest[at])
            return np.where(np.isfinite(distance), weight, 0)

        of_row = share(stated, to_row, columns)
        total = share(net - np.bincount(columns, stated, count), to_bound, slice(None))
        total += np.bincount(columns, of_row, count)
        duals[rows] = net[columns] / values * of_row / np.where(total > 0, total, 1)[columns]
        return Point(primal, program.reduced_costs(primal, duals), duals)


def _price_levels(program: Program, layout: Layout, duals: Array) -> Array:
    """The size of each operating balance's price, with a floor for hours of 0. Else 0."""
    is_balance = program.row_lower == program.row_upper
    is_balance &= abs(program.matrix) @ layout.operating > 0
    sizes = np.abs(duals) * is_balance
    typical = np.median(sizes[sizes > 0]) if sizes.any() else 0
    return sizes + LEAST_PRICE * typical * is_balance


def _held(
    program: Program,
    layout: Layout,
    limits: _OwnLimits,
    old: Point,
    moves: Array,
    margin: float,
    state_columns: Positions,
) -> Program:
    """The program with each column held at the bound or row that such moves would not free."""
    magnitude, (rows, columns, values) = abs(program.matrix), limits
    near = UNBUILT / 2 * (np.abs(old.primal) + 1)
    # A capacity's rent is a difference of prices, and moves by more than they do.
    rents = np.abs(program.cost) + np.abs(old.duals) @ magnitude
    doubt = np.where(layout.operating, moves @ magnitude, 2 * margin * rents)
    is_state = np.isin(np.arange(program.columns), state_columns)
    doubt[((magnitude @ is_state > 0) @ magnitude > 0) & ~layout.operating] = np.inf

    end = np.where(old.reduced > 0, program.lower, program.upper)
    at_end = (np.abs(old.reduced) > doubt) & (np.abs(old.primal - end) < near)
    is_idle = (layout.capacity >= 0) & (at_end & (end == 0))[layout.capacity]
    is_idle &= (np.abs(old.primal) < near) & (program.lower <= 0) & (program.upper >= 0)
    at_end, end = at_end | is_idle, np.where(is_idle, 0, end)
    lower, upper = (np.where(at_end, end, bound) for bound in (program.lower, program.upper))

    side = np.where(old.duals > 0, program.row_lower, program.row_upper)[rows]
    tight = (np.abs(old.duals[rows] * values) > doubt[columns]) & ~at_end[columns]
    tight &= np.abs(((program.matrix @ old.primal)[rows] - side) / values) < near[columns]
    row_lower, row_upper = program.row_lower.copy(), program.row_upper.copy()
    row_lower[rows[tight]] = row_upper[rows[tight]] = side[tight]
    return replace(program, lower=lower, upper=upper, row_lower=row_lower, row_upper=row_upper)


def _touched(program: Program, held: Program) -> Flags:
    """The rows with a column that is held, at a bound or by a row."""
    magnitude = abs(program.matrix)
    by_row = (held.row_lower != program.row_lower) | (held.row_upper != program.row_upper)
    by_bound = (held.lower != program.lower) | (held.upper != program.upper)
    return np.asarray(magnitude @ (by_bound | (by_row @ magnitude > 0)) > 0)


def _around(program: Program, base: Array, reach: Array, play: Array) -> Program:
    """The program whose duals are the changes from `base`, each within its `reach` if it has one.

    A row of nothing but idle columns is dropped, and so keeps its dual. The others may be missed by
    their `play`, which charges that much for each unit of change.
    """
    is_empty = abs(program.matrix) @ ((program.lower != 0) | (program.upper != 0)) == 0
    is_empty &= (program.row_lower <= 0) & (program.row_upper >= 0)
    shifted = replace(
        program,
        row_lower=np.where(is_empty, -np.inf, program.row_lower - play),
        row_upper=np.where(is_empty, np.inf, program.row_upper + play),
        cost=program.cost - base @ program.matrix,
        offset=program.offset + float(base @ np.where(base != 0, program.row_lower, 0)),
    )
    soft = np.flatnonzero((reach > 0) & ~is_empty)
    breaks = sparse.eye_array(program.rows, format="csc")[:, soft]
    count = 2 * len(soft)
    grown = shifted.with_columns(np.zeros(count), np.full(count, np.inf), np.tile(reach[soft], 2))
    matrix = sparse.hstack([program.matrix, breaks, -breaks], format="csr")
    return replace(grown, matrix=compact(matrix))


def _least_nearby(program: Program, primal: Array, duals: Array) -> float:
    """What the duals prove of all plans in which no column moves by more than its size."""
    reach = np.abs(primal) + 1
    lower, upper = np.clip([program.lower, program.upper], primal - reach, primal + reach)
    nearby = replace(program, lower=lower, upper=upper)
    return program.offset + dual_terms(nearby, primal, duals).total
