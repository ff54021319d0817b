"""Give blocks that differ only by a little in their costs the least of those costs.

That is a relaxation: no feasible point costs more than before, so every bound stays true. It lets
vintages be pooled although a workflow has added noise to their marginal costs.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.program import Positions, Program
from pypsa_learning.presolve.blocks import Blocks, counterparts
from pypsa_learning.presolve.reduction import Point


@dataclass(frozen=True)
class Levelling:
    """Costs that are nowhere above the real ones on the feasible set."""

    cost: Array
    duals: sparse.csr_array
    """One row: the multiples of private rows that were taken off the objective."""
    excess: sparse.csr_array
    """One row: what was taken off the columns after that."""

    def restore(self, point: Point) -> Point:
        """Duals and reduced costs that add up to the real costs."""
        reduced, duals = self.excess.toarray()[0], self.duals.toarray()[0]
        return Point(point.primal, point.reduced + reduced, point.duals + duals)


def level_costs(program: Program, blocks: Blocks, tolerance: float) -> Levelling | None:
    """`tolerance` is the most that running a unit throughout a period may become cheaper."""
    leader = near_leaders(program, blocks, tolerance)
    if (blocks.costs(program.cost) == blocks.costs(program.cost)[leader]).all():
        return None
    for _ in range(2):
        levelling = _level(program, blocks, leader)
        apart = np.isin(leader, leader[_unfit(program, blocks, leader, levelling, tolerance)])
        if not apart.any():
            return None if np.array_equal(levelling.cost, program.cost) else levelling
        leader = np.where(apart, np.arange(len(leader)), leader)
    return None


def near_leaders(program: Program, blocks: Blocks, tolerance: float) -> Positions:
    """For each block, the cheapest of a run of like blocks whose summed costs lie close."""
    owned, structure = blocks.of_column >= 0, blocks.structure
    total = np.bincount(blocks.of_column[owned], program.cost[owned], len(structure))
    order = np.lexsort((total, structure))
    starts = np.ones(len(order), dtype=bool)
    starts[1:] = (np.diff(structure[order]) != 0) | (np.diff(total[order]) > tolerance)
    leader = np.empty_like(order)
    leader[order] = order[starts][starts.cumsum() - 1]
    return leader


def _level(program: Program, blocks: Blocks, leader: Positions) -> Levelling:
    twin = counterparts(blocks.of_column, blocks.slot, leader)
    two_way = (program.lower < 0) & (program.upper > 0)
    duals = _duals_to_remove(program, blocks, (program.cost - _least(program.cost, twin)) * two_way)
    shifted = program.cost - duals @ program.matrix
    # A column that is never positive costs the least at the highest price.
    cost = np.where(program.upper > 0, _least(shifted, twin), -_least(-shifted, twin))
    return Levelling(cost, *(sparse.csr_array(row[None]) for row in (duals, shifted - cost)))


def _least(values: Array, twin: Positions) -> Array:
    least = values.copy()
    np.minimum.at(least, twin, values)
    return least[twin]


def _duals_to_remove(program: Program, blocks: Blocks, excess: Array) -> Array:
    """Move the excess cost of columns of either sign onto the rest of one of their private rows.

    A store's dispatch passes it to the levels, where it cancels, and a two-way link's to its
    capacity.
    """
    rows, columns, values = program.row_of_entries(), program.matrix.indices, program.matrix.data
    at = np.flatnonzero((excess[columns] > 0) & (blocks.of_row[rows] >= 0))
    at = at[np.where(values[at] > 0, program.row_lower[rows[at]], program.row_upper[rows[at]]) == 0]
    is_inequality, length = program.row_lower != program.row_upper, np.diff(program.matrix.indptr)
    at = at[np.argsort((is_inequality * length)[rows[at]], kind="stable")]
    at = at[np.unique(columns[at], return_index=True)[1]]
    return np.bincount(rows[at], excess[columns[at]] / values[at], program.rows).astype(float)


def _unfit(
    program: Program, blocks: Blocks, leader: Positions, levelling: Levelling, tolerance: float
) -> Positions:
    """The blocks for which levelling is no relaxation, or too loose a one."""
    excess, owned = np.abs(levelling.excess.toarray()[0]), blocks.of_column >= 0
    two_way = (program.lower < 0) & (program.upper > 0)
    unsafe = blocks.of_column[two_way & (excess > 1e-12 * np.abs(program.cost))]
    loose = np.bincount(blocks.of_column[owned], excess[owned], len(leader)) > tolerance
    before, after = program.cost[blocks.capacity], levelling.cost[blocks.capacity]
    can_grow = program.lower[blocks.capacity] < program.upper[blocks.capacity]
    pays_to_build = (after < before) & (after < 0) & (can_grow | (before != 0))
    return np.append(unsafe, np.flatnonzero(loose | pays_to_build))
