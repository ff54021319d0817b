"""All steps of the presolve in their order, and the postsolve that undoes them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.program import Program
from pypsa_learning.presolve.blocks import Blocks, Likeness
from pypsa_learning.presolve.feasibility import Violation, worst_violation
from pypsa_learning.presolve.fixed_capacity import fixed_as_columns
from pypsa_learning.presolve.free_capacity import without_free_capacities
from pypsa_learning.presolve.levelling import level_costs
from pypsa_learning.presolve.pooling import pool_vintages
from pypsa_learning.presolve.reduction import Inverse, Layout, Point, Reduced, rows_to_bounds
from pypsa_learning.presolve.scaling import Scaling
from pypsa_learning.settings import NEARLY_ALIKE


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
