"""A small LP that bounds the whole model, as in Benders' decomposition.

It keeps the capacities and the rows among them. The operation of each period is replaced by a
column for its cost, and every solved LP adds one Lagrangian cut for each period. Cuts from
different LPs combine freely across periods, so a few LPs cover many paths.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pypsa_learning.curves.curve import Array, Flags
from pypsa_learning.formulation.program import Positions, Program
from pypsa_learning.methods.problem import Problem
from pypsa_learning.methods.proof.dual_repair import DualRepair
from pypsa_learning.presolve.reduction import Layout, private_rows
from pypsa_learning.settings import LIMIT_PRICES, PEAKS_CUT, PRICE_LEVELS, UNBUILT
from pypsa_learning.solvers.highs import SmallLpSolver
from pypsa_learning.solvers.interface import ROUNDING, dual_terms


def _with_least_rents(
    program: Program, capacity: Positions, operating: Flags, duals: Array
) -> Array:
    """Magnanti and Wong's choice among duals: the least rent for a capacity, at given prices.

    A solver may give an asset that is not built any rent up to its cost, which would make it look
    all but profitable. What a unit of it earns by running alone at the prices is enough.
    `capacity` is that of each column whose asset is meant, and else -1.
    """
    rows = np.flatnonzero(private_rows(program, capacity, np.arange(program.columns)) >= 0)
    if not len(rows):
        return duals
    shared = duals.copy()
    shared[rows] = 0
    priced = replace(program, cost=program.cost - shared @ program.matrix)
    alone = priced.subset(rows, np.flatnonzero(capacity >= 0))
    room = program.matrix[rows] @ (~operating).astype(float)
    alone = replace(alone, row_lower=alone.row_lower - room, row_upper=alone.row_upper - room)
    found = SmallLpSolver(presolve=True).solve(alone).duals
    if found is None:
        return duals
    shared[rows] = found
    return shared


def varied_duals(
    program: Program,
    layout: Layout,
    duals: Array,
    units: Array,
    limit_prices: Sequence[float] = LIMIT_PRICES,
) -> Iterator[Array]:
    """Duals with lower and flatter prices, as a system with more capacity would have.

    Their cuts take no LP of the whole model. `units` are those of the scaled rows. Rents are left
    at 0, for the repair to set. `limit_prices` are the factors to try on the prices of limits.
    """
    asset = private_rows(program, layout.capacity, np.arange(program.columns))
    is_balance = program.row_lower == program.row_upper
    is_balance &= abs(program.matrix) @ layout.operating > 0
    loads, prices = abs(program.row_lower[is_balance] * units[is_balance]), duals / units
    if not abs(prices[is_balance]) @ loads > 0:
        return
    # What stored energy is worth at other prices takes an LP.
    is_storage = np.isin(layout.capacity, asset[is_balance])
    storage = np.where(is_storage, layout.capacity, -1)
    on_limits = np.where(asset < 0, duals, 0)
    for cut in PEAKS_CUT:
        cap = _cap(abs(prices[is_balance]), loads, 1 - cut)
        flatter = units * np.clip(prices, -cap, cap) / (1 - cut)
        flatter = _with_least_rents(program, storage, layout.operating, flatter * is_balance)
        for level, limits in product(PRICE_LEVELS, limit_prices):
            yield np.where(is_balance, level * flatter, limits * on_limits)


def _cap(prices: Array, loads: Array, share: float) -> float:
    """The highest price at which the loads would pay this share of what they do."""
    order = np.argsort(prices)
    prices, loads = np.append(0, prices[order]), np.append(0, loads[order])
    paid = np.cumsum(prices * loads) + prices * (loads.sum() - np.cumsum(loads))
    return float(np.interp(share * paid[-1], paid, prices))


class Master:
    """`problem` has the same state and cost model as the whole problem, and no higher optimum."""

    def __init__(self, whole: Problem, layout: Layout) -> None:
        operation = self.operation = Operation(whole, layout)
        small = whole.program.subset(np.flatnonzero(operation.row_stage < 0), operation.kept)
        small = small.with_columns(operation.least_costs(), np.full(operation.count, np.inf), 1)
        columns = np.searchsorted(operation.kept, whole.state_columns)
        self.problem = Problem(small, columns, whole.units, whole.model)
        self.entries = small.matrix.nnz
        """Of its matrix without cuts, which are few and dense, and slow an LP down but little."""
        self.duals: list[Array] = []
        """Of the operating rows, for every LP that gave a new cut."""
        self.inherited = 0
        """How many of those came from other solves."""
        self.least_other_cost = -np.inf
        """The best bound so far on all but the learning cost, for any plan."""
        self.knows_lowest_prices = False
        """Whether it has had the LP at the lowest prices that the curves can reach."""
        self._program = self.problem.with_planes
        self._unread: list[tuple[Array, Array]] = []
        self._known: set[bytes] = set()
        if np.isinf(operation.least_costs()).any():
            # As with a marginal cost on a store. Repaired, duals of 0 bound that by its capacity.
            self.learn(np.full(whole.program.columns, np.inf), np.zeros(whole.program.rows))

    def learn(self, primal: Array, duals: Array) -> None:
        """From a solution of the whole program, whatever its prices and state bounds."""
        self._unread.append((primal, duals))

    @property
    def rows(self) -> int:
        """Without the planes, and with the cuts that are still to be read."""
        cuts = self._program.rows - self.problem.with_planes.rows
        return self.problem.program.rows + cuts + len(self._unread) * self.operation.count

    @property
    def with_cuts(self) -> Program:
        self.read_solutions()
        return self._program

    def read_solutions(self) -> None:
        unread, self._unread = self._unread, []
        self.add_cuts([self.operation.strengthened(*solution) for solution in unread])

    def inherit(self, all_duals: list[Array]) -> None:
        self.add_cuts(all_duals)
        self.inherited = len(self.duals)

    def add_cuts(self, all_duals: list[Array], hands_on: bool = True) -> None:
        """From duals of the operating rows. A cut that is there already is left out.

        Unless it `hands_on`, the duals are not kept for checkpoints and other searches.
        """
        cuts = []
        for duals in all_duals:
            slopes, levels = self.operation.cuts(duals)
            found = np.column_stack([slopes, np.eye(len(levels)), levels])[np.isfinite(levels)]
            by_print = {cut.astype(np.float32).tobytes(): cut for cut in found}
            if new := [cut for key, cut in by_print.items() if key not in self._known]:
                self._known.update(by_print)
                self.duals += [duals] * hands_on
                cuts += new
        if cuts:
            table = np.array(cuts)
            rows = sparse.csr_array(table[:, :-1])
            rows.resize((len(cuts), self._program.columns))
            self._program = self._program.with_rows(rows, table[:, -1], np.full(len(cuts), np.inf))

    def rise_at(self, primal: Array, first_row: int) -> float:
        """By how much the cuts from this row on raise the cost of a point."""
        program, stages = self.with_cuts, self.operation.count
        cuts = program.matrix[first_row:]
        missing = program.row_lower[first_row:] - cuts @ primal
        own = cuts[:, len(self.operation.kept) :][:, :stages].toarray()
        return float((own * missing[:, None]).max(axis=0, initial=0).sum())


class Operation:
    """The operating columns and their rows, split into stages that share only capacities."""

    def __init__(self, whole: Problem, layout: Layout) -> None:
        program = self._program = whole.program
        self.column_stage, self.row_stage = _stages(program, layout)
        self.count = int(self.column_stage.max(initial=-1)) + 1
        self.rows = np.flatnonzero(self.row_stage >= 0)
        self.kept = np.flatnonzero(self.column_stage < 0)
        self._capacity, self._state_columns = layout.capacity, whole.state_columns
        self._repair: DualRepair | None = None

    def strengthened(self, primal: Array, duals: Array) -> Array:
        """The operating rows' duals, repaired, and with the least rents for what is not built."""
        own = np.where(self.row_stage >= 0, duals[: self._program.rows], 0)
        unbuilt = np.where(primal[self._capacity] < UNBUILT, self._capacity, -1)
        if (unbuilt >= 0).any():
            own = _with_least_rents(self._program, unbuilt, self.column_stage >= 0, own)
        return self._repaired(own)[self.rows]

    def cuts(self, duals: Array) -> tuple[Array, Array]:
        """For each stage: its cost + slopes . capacities >= level. True for any duals."""
        program, whole = self._program, np.zeros(self._program.rows)
        whole[self.rows] = duals
        terms = dual_terms(program, np.zeros(program.columns), whole)
        levels = self._by_stage(self.row_stage, terms.by_row)
        levels += self._by_stage(self.column_stage, terms.by_column)
        at = self.row_stage[self.rows], self.rows
        weights = sparse.csr_array((terms.duals[self.rows], at), (self.count, program.rows))
        slopes = (weights @ program.matrix)[:, self.kept].toarray()
        # Raising a slope is safe on a capacity.
        faint = (slopes < ROUNDING) & (slopes > -1e-9) & (program.lower[self.kept] >= 0)
        return np.where(faint, 0, slopes), levels

    def least_costs(self) -> Array:
        """What each stage costs at least, by the bounds of its columns alone."""
        program = self._program
        end = np.where(program.cost > 0, program.lower, program.upper)
        return self._by_stage(self.column_stage, program.cost * np.where(program.cost, end, 0))

    def _repaired(self, duals: Array) -> Array:
        if self._repair is None:
            program, operating = self._program, self.column_stage >= 0
            held = ~operating & (program.cost > 0)
            held[self._state_columns] = True
            self._repair = DualRepair(
                replace(program, cost=program.cost * operating), held, operating
            )
        return self._repair(duals)

    def _by_stage(self, stage: Positions, values: Array) -> Array:
        return np.bincount(stage[stage >= 0], values[stage >= 0], self.count).astype(float)


def _stages(program: Program, layout: Layout) -> tuple[Positions, Positions]:
    """The stage of each column and row, or -1. Periods that a row joins are one stage."""
    operating = layout.operating
    entries = np.flatnonzero(operating[program.matrix.indices])
    rows = program.row_of_entries()[entries]
    periods = layout.period[program.matrix.indices[entries]]
    row_period = np.full(program.rows, -1)
    row_period[rows] = periods
    count = int(layout.period.max(initial=0)) + 1
    joined: NDArray[np.bool_] = np.zeros((count, count), dtype=bool)
    joined[row_period[rows], periods] = True
    stage = connected_components(joined, directed=False)[1]
    by_row = np.where(row_period >= 0, stage[row_period], -1)
    return np.where(operating, stage[layout.period], -1), by_row
