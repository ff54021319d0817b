"""An optimisation problem as plain matrices, and a way to write one row by row.

Presolve, solvers and methods all work on a `Program`, so none of them needs linopy. A `Box` is a
range of the state, over which the methods relax the learning cost.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pypsa_learning.curves.cost_model import DRIVER, SPEND, CostModel
from pypsa_learning.curves.curve import Array

Positions = NDArray[np.intp]
CONTINUOUS, INTEGER, SEMI_CONTINUOUS = 0, 1, 2


@dataclass(frozen=True)
class Program:
    """Minimise offset + cost x + x hessian x / 2, with matrix x and x between their bounds."""

    matrix: sparse.csr_array
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array
    cost: Array
    kind: NDArray[np.int32]
    offset: float = 0.0
    hessian: sparse.csr_array | None = None
    ordered_sets: tuple[tuple[int, Positions], ...] = ()
    """Special ordered sets: their type, 1 or 2, and their columns in order."""

    @property
    def columns(self) -> int:
        return len(self.cost)

    @property
    def rows(self) -> int:
        return len(self.row_lower)

    @property
    def is_discrete(self) -> bool:
        return bool(self.kind.any() or self.ordered_sets)

    @property
    def is_linear(self) -> bool:
        return self.hessian is None and not self.is_discrete

    def objective(self, x: Array) -> float:
        quadratic = 0 if self.hessian is None else x @ (self.hessian @ x) / 2
        return float(self.offset + self.cost @ x + quadratic)

    def admits(self, x: Array, tolerance: float) -> bool:
        """Whether x meets all bounds and rows, each within a tolerance relative to its terms."""
        values = np.append(x, self.matrix @ x)
        slack = tolerance * (1 + np.append(np.abs(x), abs(self.matrix) @ np.abs(x)))
        least = np.append(np.where(self.kind == SEMI_CONTINUOUS, 0, self.lower), self.row_lower)
        most = np.append(self.upper, self.row_upper)
        return bool(((values >= least - slack) & (values <= most + slack)).all())

    def reduced_costs(self, x: Array, duals: Array) -> Array:
        """The objective's slope at x, less what the rows' duals pay for each column."""
        slope = self.cost if self.hessian is None else self.cost + self.hessian @ x
        # As `duals @ matrix`, whose transposition takes longer than the product on a small LP.
        products = np.repeat(duals, np.diff(self.matrix.indptr)) * self.matrix.data
        return slope - np.bincount(self.matrix.indices, products, self.columns)

    def with_values(self, columns: Positions, **values: Any) -> Program:
        """A copy with new `lower`, `upper`, `cost` or `kind` for some columns."""
        changed = {key: getattr(self, key).copy() for key in values}
        for key, value in values.items():
            changed[key][columns] = value
        return replace(self, **changed)

    def with_rows(self, matrix: sparse.csr_array, lower: Array, upper: Array) -> Program:
        """A copy with further rows at the end."""
        return replace(
            self,
            matrix=sparse.vstack([self.matrix, compact(matrix)], format="csr"),
            row_lower=np.concatenate([self.row_lower, lower]),
            row_upper=np.concatenate([self.row_upper, upper]),
        )

    def with_columns(self, lower: Array, upper: Array, cost: Any = 0, kind: Any = 0) -> Program:
        """A copy with further columns at the end, which stand in no row yet."""
        count = self.columns + len(lower)
        return replace(
            self,
            matrix=_resized(self.matrix, self.rows, count),
            lower=np.concatenate([self.lower, lower]),
            upper=np.concatenate([self.upper, upper]),
            cost=np.concatenate([self.cost, np.broadcast_to(cost, len(lower))]),
            kind=np.concatenate([self.kind, np.broadcast_to(kind, len(lower))], dtype=np.int32),
            hessian=None if self.hessian is None else _resized(self.hessian, count, count),
        )

    def with_block(self, block: Program, shared: Positions) -> Program:
        """Add a block's rows and own columns; its first columns are ours at `shared`."""
        own = slice(len(shared), None)
        joined = self.with_columns(block.lower[own], block.upper[own], 0, block.kind[own])
        place = np.concatenate([shared, np.arange(self.columns, joined.columns)])
        parts = block.matrix.data, place[block.matrix.indices], block.matrix.indptr
        rows = sparse.csr_array(parts, shape=(block.rows, joined.columns))
        sets = self.ordered_sets + tuple((kind, place[at]) for kind, at in block.ordered_sets)
        return replace(joined.with_rows(rows, block.row_lower, block.row_upper), ordered_sets=sets)

    def subset(self, rows: Positions, columns: Positions) -> Program:
        """These rows and columns alone. No ordered set may be cut in two."""
        place = np.full(self.columns, -1)
        place[columns] = np.arange(len(columns))
        sets = tuple((kind, place[at]) for kind, at in self.ordered_sets if place[at[0]] >= 0)
        return Program(
            self.matrix[rows][:, columns],
            self.row_lower[rows],
            self.row_upper[rows],
            self.lower[columns],
            self.upper[columns],
            self.cost[columns],
            self.kind[columns],
            self.offset,
            None if self.hessian is None else self.hessian[columns][:, columns],
            sets,
        )

    def row_of_entries(self) -> Positions:
        """The row of each stored entry of the matrix."""
        return np.repeat(np.arange(self.rows), np.diff(self.matrix.indptr))


def with_integers_fixed(program: Program, primal: Array) -> Program:
    """The continuous program that is left when the discrete choices of a solution stand."""
    lower, upper = program.lower.copy(), program.upper.copy()
    whole = program.kind == INTEGER
    lower[whole] = upper[whole] = primal[whole].round()
    switched = program.kind == SEMI_CONTINUOUS
    for _, members in program.ordered_sets:
        switched[members] = True
    off = switched & (np.abs(primal) < 1e-9)
    lower[off] = upper[off] = 0
    kind = np.zeros_like(program.kind)
    return replace(program, lower=lower, upper=upper, kind=kind, ordered_sets=())


def continuous_relaxation(program: Program) -> Program:
    """A linear program with no higher objective, given that the quadratic part is convex."""
    lower = np.where(program.kind == SEMI_CONTINUOUS, 0, program.lower)
    kind = np.zeros_like(program.kind)
    return replace(program, lower=lower, kind=kind, hessian=None, ordered_sets=())


def compact(matrix: sparse.csr_array) -> sparse.csr_array:
    """With 32-bit indices where they suffice. Wider ones spread to all that is made of a matrix."""
    indices = matrix.indices, matrix.indptr
    if max(matrix.nnz, *matrix.shape) >= 2**31 or matrix.indices.dtype == np.int32:
        return matrix
    return sparse.csr_array((matrix.data, *(at.astype(np.int32) for at in indices)), matrix.shape)


def _resized(matrix: sparse.csr_array, rows: int, columns: int) -> sparse.csr_array:
    indptr = np.pad(matrix.indptr, (0, rows - matrix.shape[0]), mode="edge")
    return sparse.csr_array((matrix.data, matrix.indices, indptr), shape=(rows, columns))


Term = tuple[Any, Any]
"""Coefficients and columns that broadcast to (rows, entries)."""


class Writer:
    """Collects columns and rows into a block whose first columns belong to another program."""

    def __init__(self, shared: int) -> None:
        self.ordered_sets: list[tuple[int, Positions]] = []
        self._columns: list[Array] = []
        self._bounds: list[Array] = [np.empty((0, 2))]
        self._entries: list[Array] = [np.empty((3, 0))]
        self._column_count = self._row_count = 0
        self.columns(shared, -np.inf)

    def columns(
        self, count: int, lower: Any = 0, upper: Any = np.inf, kind: int = CONTINUOUS
    ) -> Positions:
        """Add columns with these bounds and no cost, and return their positions."""
        described = np.empty((count, 3))
        described[:, 0], described[:, 1], described[:, 2] = lower, upper, kind
        self._columns.append(described)
        self._column_count += count
        return np.arange(self._column_count - count, self._column_count)

    def rows(self, *terms: Term, lower: Any = -np.inf, upper: Any = np.inf) -> None:
        """Add the rows lower <= sum of the terms <= upper."""
        shapes = [np.broadcast_shapes(*map(np.shape, term), (1, 1)) for term in terms]
        (count,) = np.broadcast_shapes(*(shape[:1] for shape in shapes))
        rows = self._row_count + np.arange(count)[:, None]
        for (coefficients, columns), shape in zip(terms, shapes, strict=True):
            entries = np.empty((3, count, shape[1]))
            entries[0], entries[1], entries[2] = coefficients, rows, columns
            self._entries.append(entries.reshape(3, -1))
        bounds = np.empty((count, 2))
        bounds[:, 0], bounds[:, 1] = lower, upper
        self._bounds.append(bounds)
        self._row_count += count

    def program(self) -> Program:
        values, rows, columns = np.concatenate(self._entries, axis=1)
        shape = self._row_count, self._column_count
        matrix = sparse.csr_array((values, (rows.astype(int), columns.astype(int))), shape=shape)
        matrix.eliminate_zeros()
        row_lower, row_upper = np.concatenate(self._bounds).T.copy()
        lower, upper, kind = np.concatenate(self._columns).T.copy()
        return Program(
            matrix,
            row_lower,
            row_upper,
            lower,
            upper,
            cost=np.zeros(len(lower)),
            kind=kind.astype(np.int32),
            ordered_sets=tuple(self.ordered_sets),
        )


@dataclass(frozen=True)
class Box:
    """The states between two arrays of shape (2, curves, periods); `upper` may be infinite."""

    lower: Array
    upper: Array

    @property
    def is_empty(self) -> bool:
        return bool((self.lower > self.upper + 1e-9 * np.abs(self.upper)).any())

    def capped(self, upper: Array) -> Box:
        """The box cut off at these upper ends, but never below its lower ones."""
        return Box(self.lower, np.maximum(np.minimum(self.upper, upper), self.lower))

    def split(self, at: tuple[int, ...], below: float, above: float) -> tuple[Box, Box]:
        """The parts with one coordinate up to `below`, and from `above`."""
        upper, lower = self.upper.copy(), self.lower.copy()
        upper[at], lower[at] = below, above
        return Box(self.lower, upper), Box(lower, self.upper)

    def propagated(self, model: CostModel) -> Box:
        """Use that experience is lost only by forgetting, comes in packages, and bounds spend."""
        lower, upper = self.lower.copy(), self.upper.copy()
        grows = ~model.by_record
        kept = model.retained[grows]
        least, most = lower[DRIVER, grows] / kept, upper[DRIVER, grows] / kept
        lower[DRIVER, grows] = kept * np.maximum.accumulate(least, axis=1)
        upper[DRIVER, grows] = kept * np.minimum.accumulate(most[:, ::-1], axis=1)[:, ::-1]
        for k, packages in model.curves.packages.items():
            edges, slack = packages.edges, 1e-6 * np.diff(packages.edges).min()
            above = np.searchsorted(edges, lower[DRIVER, k] - slack)
            lower[DRIVER, k] = np.append(edges, np.inf)[above]
            upper[DRIVER, k] = edges[np.searchsorted(edges[1:], upper[DRIVER, k] + slack)]
        bounded = ~model.from_output[:, None] & (model.spend_weight > 0)
        if bounded.any():
            before = model.carried(np.minimum(lower[DRIVER], 1e300))
            built = np.maximum(upper[DRIVER][bounded] - before[bounded], 0)
            most = model.spend_per_unit[bounded] * built
            upper[SPEND][bounded] = np.minimum(upper[SPEND][bounded], most)
        return Box(lower, upper)
