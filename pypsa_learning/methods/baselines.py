"""Plans made without foresight of learning, to be priced on the exact curves afterwards."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pypsa_learning.curves.cost_model import DRIVER
from pypsa_learning.curves.curve import Array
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
    """By column: when it is decided, or -1 if unknown."""
    rent: Array
    """By column: the share of its objective cost that falls in that period."""
    learning_weights: sparse.csr_array
    """Columns by (curve, period): the cost that each factor M_p multiplies."""

    def __call__(self, search: Search) -> Ending:
        problem, program = search.problem, search.problem.program
        period = _complete_periods(program, self.period)
        primal, reduced = np.zeros((2, program.columns))
        duals, ended = np.zeros(program.rows), "optimal"
        for p in range(problem.model.size[1]):
            driver = problem.state_of(primal)[DRIVER]
            driver[:, p:] = problem.model.carried(driver)[:, p : p + 1]
            learning = self.learning_weights @ problem.model.factors(driver).ravel()
            priced = replace(program, cost=(program.cost + learning) * self.rent)
            stage, rows, columns = _stage(priced, period, p, primal)
            point, condition = self._solve_period(search, stage, p)
            primal[columns], reduced[columns], duals[rows] = point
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
                    "what it needs, with assets of that build_year, or allow load shedding.",
                    self.years[p],
                )
            raise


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
    program: Program, period: Positions, p: int, decided: Array
) -> tuple[Program, Positions, Positions]:
    """Period p alone: the past is fixed, and the future may take whatever its bounds allow."""
    columns = np.flatnonzero(period == p)
    rows = np.unique(program.row_of_entries()[period[program.matrix.indices] == p])
    stage, matrix = program.subset(rows, columns), program.matrix[rows]
    lower, upper = (
        np.where(period < p, decided, np.where(period > p, bound, 0))
        for bound in (program.lower, program.upper)
    )
    positive, negative = matrix.maximum(0), matrix.minimum(0)
    least, most = positive @ lower + negative @ upper, positive @ upper + negative @ lower
    stage = replace(stage, row_lower=stage.row_lower - most, row_upper=stage.row_upper - least)
    return stage, rows, columns
