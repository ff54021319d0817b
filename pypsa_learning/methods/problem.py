"""A program plus the exact learning cost of some of its columns, as stated and as presolved."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pypsa_learning.curves.cost_model import DRIVER, CostModel
from pypsa_learning.curves.curve import Array, Flags
from pypsa_learning.formulation.piecewise import Segmentation
from pypsa_learning.formulation.program import SEMI_CONTINUOUS, Box, Positions, Program
from pypsa_learning.methods.proof.envelope import (
    PLANES,
    Envelope,
    learns,
    ordered_pairs,
    term_curves,
)
from pypsa_learning.methods.proof.ramps import Plane
from pypsa_learning.parameters.options import Options
from pypsa_learning.presolve.pipeline import Presolved
from pypsa_learning.presolve.reduction import Layout, Overruns, Point
from pypsa_learning.settings import FAINT_SLOPE, FIRST_REACH, LEAST_GAP_TO_LEVEL, WIDEST_RANGE


class Start(NamedTuple):
    """The plan of another solve: the members' columns, their capacities, and the state."""

    columns: Positions
    capacities: Array
    state: Array


class Credit(NamedTuple):
    """The columns and the constant of an objective that only steer, and are no cost."""

    columns: Positions
    offset: float


@dataclass(frozen=True)
class Task:
    """All that a method is asked to solve, in the columns and units of the user's model."""

    program: Program
    """Without the learning cost."""
    layout: Layout
    state_columns: Positions
    model: CostModel
    """The learning cost that the objective holds."""
    box: Box
    """The states that the model's own limits allow."""
    scale: Array
    """For each curve, an amount that would be a lot to build."""
    typical_cost: float
    """The objective coefficient of a unit of capacity."""
    constant: float
    """What PyPSA has taken off the objective."""
    options: Options
    segmentation: Segmentation
    sos2: bool = False
    """Whether a MILP is to have special ordered sets."""
    start: Start | None = None
    limits_cost: bool = False
    """Whether the learning cost stands in a constraint, as in a near-optimal run."""
    credit: Credit | None = None
    expected: Array | None = None
    """A state that the plan is likely to be near."""

    def presolve(self, careful: bool = False) -> Presolved:
        """The program as the solvers get it. A `careful` presolve is slower, and more exact."""
        level = self.options.gap >= LEAST_GAP_TO_LEVEL and not self.limits_cost
        # With rates of 0, users hold the result against plain PyPSA's, digit by digit.
        level = level and bool(learns(self.model).any())
        pool = self.options.pool_vintages
        return Presolved(
            self.program, self.layout, self.typical_cost, pool=pool, level=level, careful=careful
        )

    @property
    def far_drivers(self) -> Array:
        """Drivers so far out that prices on their chords bound most plans from below."""
        return np.minimum(self.box.upper[DRIVER], FIRST_REACH * self.scale[:, None])

    @property
    def widest(self) -> Array:
        """For each curve, the longest range that a MILP can have."""
        return WIDEST_RANGE * np.maximum(self.scale, self.model.curves.reference[:, 0])


@dataclass(frozen=True)
class Plan:
    """A feasible point and its exact cost."""

    primal: Array
    state: Array
    cost: float
    prices: Point | None = None
    """The solution of an LP at marginal prices, whose duals belong to this plan."""
    priced_at: Array | None = None
    """The prices of the state in that LP."""
    ended: str = "optimal"
    """The solver's word on it."""
    slack: float = 0.0
    """How loosely its LP was solved."""
    surcharge: float = 0.0
    """The part of the cost that the presolve left out of the program."""
    is_resumed: bool = False
    """Whether it is from a checkpoint of this very task."""


@dataclass(frozen=True)
class Problem:
    """Costs are in the program's scaled unit; the state is in the network's units."""

    program: Program
    state_columns: Positions
    units: Array
    """The size of one unit of each state column."""
    model: CostModel
    surcharge: Callable[[Array], float] = lambda primal: 0.0
    tightened: Callable[[Array], Array] = lambda primal: primal

    @classmethod
    def of(cls, task: Task, presolved: Presolved) -> Problem:
        columns, scaling = presolved.columns[task.state_columns], presolved.scaling
        model = task.model.times(1 / scaling.objective)
        program, units = presolved.program, scaling.columns[columns]
        overruns = Overruns.of(program, ~presolved.layout.operating)
        return cls(program, columns, units, model, presolved.surcharge, overruns.tightened)

    def state_of(self, primal: Array) -> Array:
        return primal[self.state_columns] * self.units

    def plan_of(self, primal: Array) -> Plan:
        """Price a solution of any program that begins with our columns."""
        program = self.program
        least = np.where(program.kind == SEMI_CONTINUOUS, 0, program.lower)
        # A solver may step over a bound by its tolerance, which at a high price would earn money.
        primal = self.tightened(np.clip(primal[: program.columns], least, program.upper))
        state, surcharge = self.state_of(primal), self.surcharge(primal)
        cost = program.objective(primal) + self.model.cost(state) + surcharge
        return Plan(primal, state, cost, surcharge=surcharge)

    def prices_of(self, plan: Plan) -> Point:
        """A plan's reduced costs and duals, which are NaN if it has none."""
        unknown = np.full(self.program.columns, np.nan), np.full(self.program.rows, np.nan)
        return plan.prices or Point(plan.primal, *unknown)

    def priced(self, prices: Array, program: Program | None = None) -> Program:
        """The program, or one that begins with it, with a linear price on the state."""
        program = program or self.program
        cost = program.cost[self.state_columns] + prices * self.units
        return program.with_values(self.state_columns, cost=cost)

    def within(self, program: Program, box: Box) -> Program:
        at = self.state_columns
        lower = np.maximum(program.lower[at], box.lower / self.units)
        upper = np.minimum(program.upper[at], box.upper / self.units)
        return program.with_values(at, lower=lower, upper=upper)

    def relaxed(self, box: Box, below: Envelope, more: Program | None = None) -> Program:
        """The program on a box, with the envelope for the learning cost.

        `more` is `with_planes` with rows added after it.
        """
        program = self.within(self.priced(below.prices, more or self.with_planes), box)
        program = replace(program, offset=program.offset + below.constant)
        levels = np.append(below.levels, below.lifts.levels)
        if not len(levels):
            return program
        slopes = below.slopes * self._term_units[:, None]
        lifts = np.column_stack([below.lifts.by_own, below.lifts.by_other]) * self._lift_units
        # A solver would read a faint slope as 0. A steeper fall is safe, as no driver is negative.
        lifts[(lifts < 0) & (lifts > -FAINT_SLOPE)] = -FAINT_SLOPE
        by_row = slopes.reshape(below.levels.size, self.units[:, 0].size), lifts
        entries = np.concatenate([np.c_[-part, np.ones(len(part))].ravel() for part in by_row])
        first_row, first_entry = self.program.rows, self.program.matrix.nnz
        data, row_lower = program.matrix.data.copy(), program.row_lower.copy()
        data[first_entry : first_entry + len(entries)] = entries[self._entry_order]
        row_lower[first_row : first_row + len(levels)] = levels
        pattern = program.matrix.indices, program.matrix.indptr
        matrix = sparse.csr_array((data, *pattern), shape=program.matrix.shape)
        return self._with_totals(replace(program, matrix=matrix, row_lower=row_lower), below.totals)

    def _with_totals(self, program: Program, planes: list[Plane]) -> Program:
        """With a row for each plane below the sum of a curve's terms."""
        if not planes:
            return program
        rows = np.zeros((len(planes), program.columns))
        for row, (k, slopes, _) in zip(rows, planes, strict=True):
            row[self.state_columns[:, k]] = -slopes * self.units[:, k]
            row[self.program.columns + np.flatnonzero(term_curves(self.model) == k)] = 1
        levels = np.array([plane.level for plane in planes])
        return program.with_rows(sparse.csr_array(rows), levels, np.full(len(planes), np.inf))

    @cached_property
    def with_planes(self) -> Program:
        """The program with a column for each term and lift, and idle rows for their planes."""
        terms = len(term_curves(self.model))
        lower = np.append(np.full(terms, -np.inf), np.zeros(self.is_lifted.sum()))
        if not len(lower):
            return self.program
        grown = self.program.with_columns(lower, np.full(len(lower), np.inf), cost=1)
        rows, columns = self._plane_entries
        free = np.full(rows[-1] + 1, np.inf)
        starts = np.searchsorted(rows, np.arange(len(free) + 1))
        parts = np.zeros(len(rows)), columns[self._entry_order], starts
        return grown.with_rows(sparse.csr_array(parts, (len(free), grown.columns)), -free, free)

    @cached_property
    def is_lifted(self) -> Flags:
        """The curves and periods whose chords have a lift."""
        lifted = np.zeros(self.model.size, dtype=bool)
        lifted[ordered_pairs(self.model)[:2]] = True
        return lifted

    @cached_property
    def lift_columns(self) -> Positions:
        """Their columns in `with_planes`."""
        first = self.program.columns + len(term_curves(self.model))
        return first + self.is_lifted.cumsum().reshape(self.model.size) - 1

    @cached_property
    def lift_rows(self) -> Positions:
        """The rows of their planes."""
        return self.with_planes.rows + np.arange(-len(self._lift_units), 0)

    @cached_property
    def _plane_entries(self) -> tuple[Positions, Positions]:
        """The row and column of each slope of a plane, and then of its term or lift."""
        own = np.moveaxis(self.state_columns, 1, 0)[term_curves(self.model)]
        (k, p, q), drivers = ordered_pairs(self.model), self.state_columns[DRIVER]
        terms = self.program.columns + np.arange(len(own))
        of_terms = np.c_[own.reshape(len(own), self.units[:, 0].size), terms].repeat(PLANES, axis=0)
        of_lifts = np.c_[drivers[k, p], drivers[k, q], self.lift_columns[k, p]]
        widths = np.repeat([of_terms.shape[1], 3], [len(of_terms), len(of_lifts)])
        return np.arange(len(widths)).repeat(widths), np.append(of_terms, of_lifts)

    @cached_property
    def _entry_order(self) -> Positions:
        """Sorted, or SciPy would sort in place the pattern that all boxes share."""
        return np.lexsort(self._plane_entries[::-1])

    @cached_property
    def _term_units(self) -> Array:
        return np.moveaxis(self.units, 1, 0)[term_curves(self.model)]

    @cached_property
    def _lift_units(self) -> Array:
        k, p, q = ordered_pairs(self.model)
        return np.c_[self.units[DRIVER, k, p], self.units[DRIVER, k, q]]
