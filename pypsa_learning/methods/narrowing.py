"""The duals of a large LP at slightly other costs, in about half its time.

An interior-point solver cannot start from an earlier solution. But most decisions of that solution
are beyond doubt: a plant whose cost is far from the price stays off, or at its limit. The *narrow*
LP holds those, so that any solver's presolve removes them. Its prices may move only so far from
the old ones, which keeps them from drifting where the held decisions no longer pin them down.

Nothing here has to be trusted: the duals are held against the whole LP before they are used.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pypsa_learning.curves.curve import Array, Flags
from pypsa_learning.formulation.program import Positions, Program, compact
from pypsa_learning.methods.search import Search
from pypsa_learning.presolve.reduction import Layout, Point
from pypsa_learning.settings import (
    LEAST_PRICE,
    MOST_FORGONE_NEARBY,
    MOST_PAID_FOR_BREAKS,
    NARROW_PLAY,
    NARROW_REACH,
    NARROW_SLACK,
    UNBUILT,
)
from pypsa_learning.solvers.interface import Request, dual_terms, usable_duals
from pypsa_learning.solvers.option_names import asks_for_vertex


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
    outcome = search.solve_apart(narrow, Request(slack=slack, needs_plan=False))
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
