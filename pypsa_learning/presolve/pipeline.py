"""The presolve: all its steps in their order, and the postsolve that undoes them.

`Presolved` takes the user's program through the reductions, pools its vintages and ends with the
`Scaling`. `worst_violation` holds a plan against the user's own rows, each on its own scale.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.program import CONTINUOUS, INTEGER, SEMI_CONTINUOUS, Program
from pypsa_learning.presolve.pooling import fixed_as_columns, level_costs, pool_vintages
from pypsa_learning.presolve.reduction import (
    Blocks,
    Inverse,
    Layout,
    Likeness,
    Point,
    Reduced,
    rows_to_bounds,
    without_free_capacities,
)
from pypsa_learning.settings import MOST_VIOLATION, NEARLY_ALIKE

# How far a scale is handed on: from a load to a link, its far bus, a store there, and its level.
_HANDOVERS = 4


class Violation(NamedTuple):
    """The worst breach, relative to its scale, and where: in a row, or else in a column."""

    size: float = 0.0
    row: int = -1
    column: int = -1

    @property
    def is_tolerable(self) -> bool:
        return self.size <= MOST_VIOLATION


def worst_violation(program: Program, x: Array) -> Violation:
    """The row or bound that the values `x` break most, and by what share of its scale."""
    if not np.isfinite(x).all():
        return Violation(np.inf, column=int(np.isfinite(x).argmin()))
    row_scale, column_scale = _scales(program, x)
    activity = program.matrix @ x
    by_row = np.maximum(program.row_lower - activity, activity - program.row_upper) / row_scale
    by_column = _outside_bounds(program, x) / column_scale
    whole = program.kind == INTEGER
    # Solvers accept integers that are off by 1e-5.
    by_column[whole] = np.maximum(by_column[whole], np.abs(x - x.round())[whole] / 10)
    if by_row.max(initial=0) > by_column.max(initial=0):
        return Violation(float(by_row.max()), row=int(by_row.argmax()))
    return Violation(float(by_column.max(initial=0)), column=int(by_column.argmax()))


def _outside_bounds(program: Program, x: Array) -> Array:
    outside = np.maximum(program.lower - x, x - program.upper)
    return np.where(program.kind == SEMI_CONTINUOUS, np.minimum(outside, np.abs(x)), outside)


def _scales(program: Program, x: Array) -> tuple[Array, Array]:
    """A row's scale is the larger of its right-hand side and the summed size of its terms.

    Where the right-hand side is 0, all terms may be mere noise, as for an asset that is not built.
    Such a row takes the scale of its variables, which have that of the smallest balance they serve.
    """
    matrix = program.matrix
    magnitude = sparse.csr_array((np.abs(matrix.data), matrix.indices, matrix.indptr), matrix.shape)
    side = np.abs(np.where(np.isfinite(program.row_upper), program.row_upper, program.row_lower))
    side = np.where(np.isfinite(side), side, 0)
    own = np.maximum(side, magnitude @ np.abs(x))
    is_balance = (side > 0) & (program.row_lower == program.row_upper)
    rows, known = program.row_of_entries(), np.where(is_balance, own, np.inf)
    columns = np.full(program.columns, np.inf)
    for _ in range(_HANDOVERS):
        at = np.flatnonzero(np.isinf(columns)[matrix.indices] & np.isfinite(known)[rows])
        np.minimum.at(columns, matrix.indices[at], known[rows[at]] / magnitude.data[at])
        handed = magnitude @ np.where(np.isinf(columns), 0, columns)
        known = np.where(np.isinf(known) & (handed > 0), np.maximum(own, handed), known)
    sizes = np.abs(x[x != 0])
    columns[np.isinf(columns)] = np.median(sizes) if len(sizes) else 1.0
    row_scale = np.where(side > 0, own, np.maximum(own, magnitude @ columns))
    return np.where(row_scale > 0, row_scale, 1), np.maximum(columns, np.abs(x))


@dataclass(frozen=True)
class Scaling:
    """Units, all powers of two, in which a program's numbers are near 1."""

    columns: Array
    rows: Array
    objective: float

    @classmethod
    def of(cls, program: Program, typical_cost: float, fine: bool = False) -> Scaling:
        """`typical_cost` is the objective coefficient of a unit of capacity.

        `fine` units keep the smallest load well above a solver's tolerances, at a cost in speed.
        """
        magnitude = abs(program.matrix)
        continuous = program.kind == CONTINUOUS
        columns = np.where(continuous, _typical_quantity(program, magnitude, fine), 1.0)
        rows = _power_of_two(_largest(magnitude * columns, axis=1))
        # Columns in other units, such as money or yearly energy, stand out by small entries.
        smallness = _largest(magnitude * columns / rows[:, None], axis=0)
        columns = np.where(continuous & (smallness < 1 / 64), columns / smallness, columns)
        objective = typical_cost * np.median(columns[continuous]) / 128
        return cls(_power_of_two(columns), rows, float(_power_of_two(np.array(objective))))

    def apply(self, program: Program) -> Program:
        matrix, hessian = program.matrix.copy(), program.hessian
        matrix.data *= self.columns[matrix.indices] / self.rows[program.row_of_entries()]
        if hessian is not None:
            hessian = sparse.csr_array(hessian * self.columns * self.columns[:, None])
        return replace(
            program,
            matrix=matrix,
            row_lower=program.row_lower / self.rows,
            row_upper=program.row_upper / self.rows,
            lower=program.lower / self.columns,
            upper=program.upper / self.columns,
            cost=program.cost * self.columns / self.objective,
            offset=program.offset / self.objective,
            hessian=None if hessian is None else hessian / self.objective,
        )

    def reduce(self, point: Point) -> Point:
        return Point(
            point.primal / self.columns,
            point.reduced * self.columns / self.objective,
            point.duals * self.rows / self.objective,
        )

    def restore(self, point: Point) -> Point:
        return Point(
            point.primal * self.columns,
            point.reduced * self.objective / self.columns,
            point.duals * self.objective / self.rows,
        )


def _typical_quantity(program: Program, magnitude: sparse.csr_array, fine: bool) -> float:
    """An eighth of a typical load, which turns a country's MW into GW."""
    sides = np.abs(np.where(np.isfinite(program.row_upper), program.row_upper, program.row_lower))
    sizes = sides / _largest(magnitude, axis=1)
    loads = sizes[(program.row_lower == program.row_upper) & (sizes > 0)]
    others = np.abs(np.concatenate([sizes, program.lower, program.upper]))
    sizes = loads if len(loads) else others[np.isfinite(others) & (others > 0)]
    if not len(sizes):
        return 1.0
    unit = np.median(sizes) / 8
    return float(_power_of_two(np.clip(100 * sizes.min(), unit / 2**20, unit) if fine else unit))


def _largest(magnitude: sparse.sparray, axis: int) -> Array:
    if not magnitude.shape[axis]:
        return np.ones(magnitude.shape[1 - axis])
    largest = magnitude.max(axis=axis).toarray().ravel()
    return np.where(largest > 0, largest, 1)


def _power_of_two(values: Array) -> Array:
    return np.exp2(np.round(np.log2(values)))


class Presolved:
    """`program` is what the solvers get, and `original` what every plan is held against.

    Each step turns `program` into a smaller or better one, and leaves its inverse.
    """

    def __init__(
        self,
        original: Program,
        layout: Layout,
        typical_cost: float,
        *,
        pool: bool,
        level: bool,
        careful: bool,
    ) -> None:
        """`typical_cost` is the objective coefficient of a unit of capacity.

        A `careful` presolve levels no costs, and takes units that suit the smallest load.
        """
        self.original = self.program = original
        self.layout = Layout(layout.period, layout.capacity, layout.slot)
        self.columns = np.arange(original.columns)
        """Where each of the original's is found."""
        self.is_careful, self.is_levelled = careful, False
        self.likeness: Likeness | None = None
        self._inverses: list[Inverse] = []
        self._apply(rows_to_bounds(self.program))
        self._apply(without_free_capacities(self.program, layout))
        self._apply(rows_to_bounds(self.program))
        if pool:
            self._pool(layout, NEARLY_ALIKE * typical_cost * (level and not careful))
        self.scaling = scaling = Scaling.of(self.program, typical_cost, fine=careful)
        unscale = Inverse(scaling.restore, lambda primal: primal * scaling.columns)
        self._apply(Reduced(scaling.apply(self.program), unscale))

    @property
    def sizes(self) -> tuple[int, int]:
        """The number of variables before and after. A pool's summed capacity is not counted."""
        return self.original.columns, int(self.columns.max()) + 1

    def restore_primal(self, primal: Array) -> Array:
        for inverse in reversed(self._inverses):
            primal = inverse.of_primal(primal)
        return primal

    def restore(self, point: Point) -> Point:
        for inverse in reversed(self._inverses):
            point = inverse.of_point(point)
        return point

    def violation(self, primal: Array) -> Violation:
        return worst_violation(self.original, self.restore_primal(primal))

    def surcharge(self, primal: Array) -> float:
        """What the real costs add to the program's objective, in its unit."""
        if not self.is_levelled:
            return 0.0
        real = self.original.cost @ self.restore_primal(primal) / self.scaling.objective
        return float(real - self.program.cost @ primal)

    def _apply(self, reduced: Reduced) -> None:
        self.program = reduced.program
        self._inverses.append(reduced.inverse)

    def _pool(self, layout: Layout, tolerance: float) -> None:
        """Running costs within the tolerance count as alike."""
        if fixed := fixed_as_columns(self.program, layout, tolerance):
            self._apply(fixed[0])
            self.layout = fixed[1]
        blocks = Blocks.of(self.program, self.layout)
        if tolerance and (levelling := level_costs(self.program, blocks, tolerance)):
            levelled = replace(self.program, cost=levelling.cost)
            self._apply(Reduced(levelled, Inverse(levelling.restore)))
            self.is_levelled = True
        self.likeness = blocks.likeness(self.program.cost, self.original.columns)
        program, self.layout, pooling = pool_vintages(self.program, self.layout, blocks)
        self._apply(Reduced(program, Inverse(pooling.restore, pooling.share_out)))
        self.columns = pooling.columns[: self.original.columns]
