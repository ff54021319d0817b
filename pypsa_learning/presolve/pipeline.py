"""All steps of the presolve in their order, and the postsolve that undoes them."""

from __future__ import annotations

from dataclasses import replace

from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.program import Program
from pypsa_learning.presolve.blocks import Blocks, Likeness
from pypsa_learning.presolve.feasibility import Violation, worst_violation
from pypsa_learning.presolve.free_capacity import without_free_capacities
from pypsa_learning.presolve.levelling import level_costs
from pypsa_learning.presolve.pooling import Pooling, pool_vintages
from pypsa_learning.presolve.reduction import Layout, Point, rows_to_bounds
from pypsa_learning.presolve.scaling import Scaling
from pypsa_learning.settings import NEARLY_ALIKE


class Presolved:
    """`program` is what the solvers get, and `original` what every plan is held against."""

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
        self.original, self.is_careful = original, careful
        program, self._restore_rows = rows_to_bounds(original)
        program, self._size_free = without_free_capacities(program, layout)
        program, self._restore_free_rows = rows_to_bounds(program)
        self._levelling, self._pooling = None, Pooling.none(program, layout)
        self.likeness: Likeness | None = None
        if pool:
            blocks = Blocks.of(program, layout)
            if level and not careful:
                self._levelling = level_costs(program, blocks, NEARLY_ALIKE * typical_cost)
            if self._levelling:
                program = replace(program, cost=self._levelling.cost)
            self._pooling = pool_vintages(program, layout, blocks)
            self.likeness = blocks.likeness(program.cost)
        self.layout, self.columns = self._pooling.layout, self._pooling.columns
        self.scaling = Scaling.of(self._pooling.program, typical_cost, fine=careful)
        self.program = self.scaling.apply(self._pooling.program)
        self._pooling = replace(self._pooling, program=self.program)

    @property
    def sizes(self) -> tuple[int, int]:
        """The number of variables before and after. A pool's summed capacity is not counted."""
        return self.original.columns, int(self.columns.max()) + 1

    @property
    def is_levelled(self) -> bool:
        return self._levelling is not None

    def restore_primal(self, primal: Array) -> Array:
        return self._size_free(self._pooling.share_out(primal * self.scaling.columns))

    def restore(self, point: Point) -> Point:
        unpooled = self._pooling.restore(self.scaling.restore(point))
        if self._levelling:
            unpooled = self._levelling.restore(unpooled)
        sized = unpooled._replace(primal=self._size_free(unpooled.primal))
        return self._restore_rows(self._restore_free_rows(sized))

    def violation(self, primal: Array) -> Violation:
        return worst_violation(self.original, self.restore_primal(primal))

    def surcharge(self, primal: Array) -> float:
        """What the real costs add to the program's objective, in its unit."""
        if self._levelling is None:
            return 0.0
        excess = self.original.cost - self._levelling.cost
        return float(excess @ self.restore_primal(primal)) / self.scaling.objective
