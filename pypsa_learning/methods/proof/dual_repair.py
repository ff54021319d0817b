"""Make a solver's duals exactly feasible, so that they prove a finite bound.

Within its tolerances a solver leaves reduced costs that point at bounds which do not exist. Weak
duality would then give minus infinity. Most such errors can be handed to a row that does bound the
column, and a small LP removes the rest.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pypsa_learning.curves.curve import Array, Flags
from pypsa_learning.formulation.program import Positions, Program
from pypsa_learning.solvers.highs import SmallLpSolver
from pypsa_learning.solvers.interface import ROUNDING, DualTerms, Outcome, dual_terms

MOST_ROUNDS = 20
# A bound beyond this, in the scaled program, would magnify an error nearly as none does.
_FAR = 1e7


class _BoundingRows(NamedTuple):
    """Rows that each bound a column, from above if its side is 1 and from below if it is -1."""

    rows: Positions
    columns: Positions
    values: Array
    sides: Array


class DualRepair:
    """For the duals of one program, whatever its prices on the state."""

    def __init__(self, program: Program, held: Flags, repaired: Flags) -> None:
        """`held` columns cannot grow for free. Only `repaired` ones hand their errors on."""
        self._program, self._handovers = program, []
        self._below, self._above = program.lower > -_FAR, (program.upper < _FAR) | held
        entries = program.matrix.tocoo()
        for _ in range(MOST_ROUNDS):
            found = self._bound_more(entries)
            if not len(found.rows):
                break
            self._handovers.append(
                _BoundingRows._make(part[repaired[found.columns]] for part in found)
            )

    def __call__(self, duals: Array) -> Array:
        program = self._program
        duals = _refined(program, program.cost, duals, ~self._below, ~self._above)
        for rows, columns, values, sides in reversed(self._handovers):
            reduced = (program.cost - duals @ program.matrix)[columns]
            duals = duals + np.bincount(rows, reduced * (sides * reduced < 0) / values, len(duals))
        return duals

    def _bound_more(self, entries: sparse.coo_array) -> _BoundingRows:
        """One round of bound propagation, in which only whether a bound exists is followed."""
        program, (rows, columns), values = self._program, entries.coords, entries.data
        found = []
        for sign, limit in ((1, program.row_upper), (-1, program.row_lower)):
            rising = sign * values > 0
            below, above = self._below[columns], self._above[columns]
            loose = ~np.where(rising, below, above)
            alone = np.bincount(rows, loose, program.rows)[rows] == loose
            at = np.flatnonzero(alone & ~np.where(rising, above, below) & np.isfinite(limit)[rows])
            found.append(np.stack([at, np.where(rising[at], 1, -1)]))
        at, sides = np.concatenate(found, axis=1)
        # Short rows, such as an asset's own limits, pass an error to the fewest other columns.
        order = np.argsort(np.diff(program.matrix.indptr)[rows[at]], kind="stable")
        first = np.unique((columns[at] + 1)[order] * sides[order], return_index=True)[1]
        at, sides = at[order[first]], sides[order[first]]
        self._above[columns[at[sides > 0]]] = self._below[columns[at[sides < 0]]] = True
        return _BoundingRows(rows[at], columns[at], values[at], sides)


def proven_bound(outcome: Outcome, program: Program) -> float:
    """What a solve proves, once its duals are repaired if they need it."""
    if outcome.duals is None or program.is_discrete:
        return outcome.lower_bound(program)
    primal = np.zeros(program.columns) if outcome.primal is None else outcome.primal
    bound = program.offset + proven_terms(program, primal, outcome.duals).total
    return bound if math.isfinite(bound) else -math.inf


def proven_terms(program: Program, primal: Array, duals: Array) -> DualTerms:
    """Of the duals of an LP or QP, or else of near ones that leave no column an endless gain."""
    terms = dual_terms(program, primal, duals)
    if terms.total > -math.inf:
        return terms
    slope = program.reduced_costs(primal, np.zeros(program.rows))
    endless = np.isinf(program.lower), np.isinf(program.upper)
    return dual_terms(program, primal, _refined(program, slope, duals, *endless))


def _refined(program: Program, cost: Array, duals: Array, falls: Flags, rises: Flags) -> Array:
    """The nearest duals at which no column gains by falling or rising without end.

    One step of iterative refinement: the errors are magnified to 1, so that the LP's own
    tolerance leaves a billionth of them.
    """
    linear = replace(program, cost=cost, hessian=None)
    duals, reduced, *_ = dual_terms(linear, np.zeros(program.columns), duals)
    error = max(reduced[falls].max(initial=0), -reduced[rises].min(initial=0))
    if error <= ROUNDING / 10:
        return duals
    columns = np.flatnonzero(falls | rises)
    matrix = sparse.csr_array(program.matrix[:, columns].T)
    rows = np.unique(matrix.indices)
    most_up = np.where(np.isinf(program.row_lower), -duals, np.inf)[rows] / error
    most_down = np.where(np.isinf(program.row_upper), duals, np.inf)[rows] / error
    limit, count = reduced[columns] / error, 2 * len(rows)
    changes = Program(
        sparse.hstack([matrix[:, rows], -matrix[:, rows]], format="csr"),
        row_lower=np.where(falls[columns], limit, -np.inf),
        row_upper=np.where(rises[columns], limit, np.inf),
        lower=np.zeros(count),
        upper=np.append(most_up, most_down),
        cost=np.ones(count),
        kind=np.zeros(count, dtype=np.int32),
    )
    change = SmallLpSolver(presolve=True).solve(changes).primal if count else None
    if change is not None:
        duals[rows] += error * (change[: len(rows)] - change[len(rows) :])
    return duals
