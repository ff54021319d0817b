"""Plans made without foresight of learning, to be priced on the exact curves afterwards."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pypsa_learning.curves.cost_model import DRIVER
from pypsa_learning.curves.curve import Array, Flags
from pypsa_learning.formulation.program import Positions, Program, with_integers_fixed
from pypsa_learning.methods.search import Ending, Search, Stop
from pypsa_learning.presolve.reduction import Point
from pypsa_learning.settings import STEP_MIP_GAP
from pypsa_learning.solvers.interface import Request

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class WithoutLearning:
    """Solve at the input costs, as PyPSA alone would, within the curves' limits."""

    input_costs: Array
    """By column: the part of its cost that learning took out."""

    def __call__(self, search: Search) -> Ending:
        program = search.problem.program
        priced = replace(program, cost=program.cost + self.input_costs)
        point, ended = _solve_with_duals(search, priced)
        search.offer(replace(search.problem.plan_of(point.primal), prices=point, ended=ended))
        return Ending()


@dataclass(frozen=True)
class Myopic:
    """Solve one period after another, at the price of the next unit and a period's rent."""

    years: list[int]
    period: Positions
    """By column: when it is first decided, or -1 if unknown."""
    rents: Array
    """By column and period: the share of its objective cost that a decision then weighs."""
    sized_once: Flags
    """The columns that later periods may raise."""
    learning_weights: sparse.csr_array
    """Columns by (curve, period): the cost that each factor M_p multiplies."""

    def __call__(self, search: Search) -> Ending:
        problem, program = search.problem, search.problem.program
        period = _complete_periods(program, self.period)
        primal, reduced = np.zeros((2, program.columns))
        duals, ended = np.zeros(program.rows), "optimal"
        for p in range(problem.model.size[1]):
            learning = self.learning_weights @ _factors_seen(search, primal, p).ravel()
            priced = replace(program, cost=(program.cost + learning) * self.rents[:, p])
            raised = self.sized_once & (period < p) & (self.rents[:, p] > 0)
            stage, rows, columns, own = _stage(priced, period, p, primal, raised)
            point, condition = self._solve_period(search, stage, p)
            primal[columns], reduced[columns] = point.primal, point.reduced
            duals[rows[own]] = point.duals[own]
            ended = ended if condition == "optimal" else condition
        prices = Point(primal, reduced, duals)
        search.offer(replace(problem.plan_of(primal), prices=prices, ended=ended))
        return Ending()

    def _solve_period(self, search: Search, stage: Program, p: int) -> tuple[Point, str]:
        try:
            return _solve_with_duals(search, stage)
        except Stop as stop:
            if p and "infeasible" in stop.condition:
                logger.warning(
                    "Period %d is infeasible with what the earlier ones built. Let it build "
                    "what it needs, with assets of that build_year and wide enough limits on "
                    "their growth, or allow load shedding.",
                    self.years[p],
                )
            raise


def _factors_seen(search: Search, primal: Array, p: int) -> Array:
    """In period p: those of the next unit, or with an outlook of the last unit that it expects."""
    model, expected = search.problem.model, search.task.expected
    driver = search.problem.state_of(primal)[DRIVER]
    driver[:, p:] = model.carried(driver)[:, p : p + 1]
    factors = model.factors(driver)
    if expected is not None:
        driver[:, p] = np.maximum(driver[:, p], expected[DRIVER, :, p])
        factors = model.curves.cost(model.priced_span(model.reached(driver))[1])
    factors[:, :p] = factors[:, p : p + 1]
    return factors


def _solve_with_duals(search: Search, program: Program) -> tuple[Point, str]:
    """A solution, with NaN for duals that the solver does not give, and the solver's word on it."""

    def solve(program: Program) -> tuple[Array, Array | None, str]:
        outcome = search.solve_apart(program, Request(mip_gap=STEP_MIP_GAP))
        if outcome.primal is None or outcome.condition == "time_limit":
            raise Stop(outcome.condition)
        return outcome.primal, outcome.duals, outcome.condition

    primal, duals, ended = solve(program)
    if duals is None and program.is_discrete:
        program = with_integers_fixed(program, primal)
        primal, duals, condition = solve(program)
        ended = ended if condition == "optimal" else condition
    duals = np.full(program.rows, np.nan) if duals is None else duals
    return Point(primal, program.reduced_costs(primal, duals), duals), ended


def _complete_periods(program: Program, period: Positions) -> Positions:
    """A column of unknown period is decided with the first row that it must help to meet."""
    rows, columns, period = program.row_of_entries(), program.matrix.indices, period.copy()
    never = np.iinfo(period.dtype).max
    while True:
        row_period = np.full(program.rows, -1)
        np.maximum.at(row_period, rows, period[columns])
        earliest = np.full(program.columns, never)
        np.minimum.at(earliest, columns, np.where(row_period < 0, never, row_period)[rows])
        found = (period < 0) & (earliest < never)
        if not found.any():
            return np.maximum(period, 0)
        period[found] = earliest[found]


def _stage(
    program: Program, period: Positions, p: int, decided: Array, raised: Flags
) -> tuple[Program, Positions, Positions, Flags]:
    """Period p alone: the past is fixed, and the future may take whatever its bounds allow.

    Returns it with its rows and columns, and which of the rows are the period's own. The others
    hold what is `raised` to the limits of other periods.
    """
    free, entries, of_entry = (period == p) | raised, program.matrix, program.row_of_entries()
    limit = np.where(entries.data > 0, program.row_upper[of_entry], program.row_lower[of_entry])
    own = of_entry[period[entries.indices] == p]
    rows = np.union1d(own, of_entry[raised[entries.indices] & np.isfinite(limit)])
    columns, matrix = np.flatnonzero(free), entries[rows]
    lower, upper = (
        np.where(free, 0, np.where(period < p, decided, bound))
        for bound in (program.lower, program.upper)
    )
    positive, negative = matrix.maximum(0), matrix.minimum(0)
    least, most = positive @ lower + negative @ upper, positive @ upper + negative @ lower
    floor = np.where(raised, np.clip(decided, program.lower, program.upper), program.lower)
    stage = replace(program, lower=floor).subset(rows, columns)
    stage = replace(stage, row_lower=stage.row_lower - most, row_upper=stage.row_upper - least)
    return stage, rows, columns, np.isin(rows, own)
