"""A pathway's model, written so that its periods meet only in a few shared columns.

Those are the capacities and all else that has no snapshot, and a column for each *tie*: a period's
part of a sum over several, such as a CO2 budget, or a value of its last snapshot that another
period starts from, such as a storage level.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pypsa_learning.curves.curve import Flags
from pypsa_learning.errors import LearningError, some
from pypsa_learning.formulation.linopy_io import columns_of
from pypsa_learning.formulation.program import Positions, Program
from pypsa_learning.model.attach import snapshot_periods
from pypsa_learning.model.matrices import Matrices
from pypsa_learning.modes.timing import row_periods
from pypsa_learning.presolve.reduction import Layout


class Tie(NamedTuple):
    """The label of a column that links periods. It is the same in every copy of the pathway."""

    is_sum: bool
    name: str
    """Of the constraint that is the sum, or else of the variable."""
    place: int
    """Along its dimensions other than the snapshot."""
    period: int


@dataclass(frozen=True)
class Split:
    """A copy's model in that form.

    `program` is the model's, followed by a column for each tie and a row that defines it.
    """

    matrices: Matrices
    program: Program
    layout: Layout
    row_period: Positions
    """Or -1 for a row among shared columns."""
    row_names: pd.Categorical
    ties: list[Tie]

    @classmethod
    def of(cls, matrices: Matrices, ties: list[Tie] | None = None) -> Split:
        """Split a model at the ties that it has, or at the given ones of another copy.

        Raises an error for a constraint that links periods in any other way.
        """
        program, period = matrices.program, matrices.layout.period
        names, owner, place = _row_places(matrices)
        rows, columns = program.row_of_entries(), program.matrix.indices
        row_period = np.where(owner >= 0, owner, row_periods(program, period))
        foreign = (period[columns] >= 0) & (period[columns] != row_period[rows])
        unowned = np.flatnonzero(owner < 0)
        keys = zip(names[unowned], place[unowned].tolist(), strict=True)
        sums = dict(zip(keys, unowned.tolist(), strict=True))
        is_sum = np.zeros(program.rows, dtype=bool)
        is_sum[rows[foreign]] = True
        is_sum &= owner < 0
        is_sum[[sums[t[1:3]] for t in ties or () if t.is_sum and t[1:3] in sums]] = True
        summed = np.flatnonzero(is_sum[rows] & (period[columns] >= 0))
        carried = np.flatnonzero(foreign & ~is_sum[rows])
        pairs = np.column_stack([rows[summed], period[columns[summed]]])
        pairs, pair_of = np.unique(pairs, axis=0, return_inverse=True)
        parts = [Tie(True, names[row], int(place[row]), p) for row, p in pairs.tolist()]
        last = _last_columns(matrices) if len(carried) or ties else {}
        tie_of = {column: tie for tie, column in last.items()}
        handed = [tie_of.get(column) for column in columns[carried].tolist()]
        ties = sorted({*parts, *filter(None, handed)}) if ties is None else ties
        number = {tie: i for i, tie in enumerate(ties)}
        strange = [t.name for t in parts if t not in number]
        strange += [
            names[row] for row, t in zip(rows[carried], handed, strict=True) if t not in number
        ]
        strange += [t.name for t in ties if t not in last and t[1:3] not in sums]
        if strange:
            raise LearningError(
                f"optimize_by_period cannot keep {some(sorted(set(strange)))}, as that ties "
                "periods together through more than sums and their last snapshots. Keep it within "
                "each period, or use n.optimize()."
            )

        # A sum's terms move to the row that defines their part, and a carried value is replaced.
        rows, columns, added = rows.copy(), columns.copy(), np.arange(len(ties))
        numbers = np.array([number[tie] for tie in parts], dtype=np.intp)
        rows[summed] = program.rows + numbers[pair_of.ravel()]
        columns[carried] = [program.columns + number[tie] for tie in handed if tie]
        own = program.rows + added, program.columns + added
        others = [
            (sums[tie[1:3]], own[1][i]) if tie.is_sum else (own[0][i], last[tie])
            for i, tie in enumerate(ties)
        ]
        other = np.array(others, dtype=np.intp).reshape(-1, 2).T
        values = np.concatenate([program.matrix.data, -np.ones(len(ties)), np.ones(len(ties))])
        at = np.concatenate([rows, own[0], other[0]]), np.concatenate([columns, own[1], other[1]])
        row_period[is_sum] = -1
        tie_names = pd.Categorical([tie.name for tie in ties])
        return cls(
            matrices,
            _with_ties(program, values, at, len(ties)),
            matrices.layout.with_unknown(len(ties)) if ties else matrices.layout,
            np.append(row_period, np.array([tie.period for tie in ties], dtype=np.intp)),
            pd.api.types.union_categoricals([names, tie_names]) if ties else names,
            ties,
        )

    @cached_property
    def shared(self) -> Positions:
        """The columns that belong to no period."""
        return np.flatnonzero((self.layout.period < 0) & ~self._is_constant)

    @property
    def has_big_m(self) -> Flags:
        """The rows of committable plants that are extendable.

        PyPSA takes their big M from the snapshots of all periods, so it is smaller in a copy.
        """
        return np.asarray(self.row_names.categories.str.contains("-com-ext-"))[self.row_names.codes]

    @property
    def tie_places(self) -> Positions:
        """Where the ties stand among the shared columns."""
        return np.arange(len(self.shared) - len(self.ties), len(self.shared))

    @property
    def offset(self) -> float:
        """The cost of the columns that only stand for a constant, and are left out."""
        at = self._is_constant
        return float(self.program.offset + self.program.cost[at] @ self.program.lower[at])

    @property
    def skeleton(self) -> Program:
        """The shared columns, and the rows among them alone."""
        rows = np.flatnonzero(self.row_period < 0)
        return replace(self.program.subset(rows, self.shared), offset=self.offset)

    def with_shared_rows(self, skeleton: Program, chosen: Flags) -> Split:
        """With the chosen shared rows as they are in the skeleton of another copy."""
        if not chosen.any():
            return self
        program, rows = self.program, np.flatnonzero(self.row_period < 0)[chosen]
        taken, order = skeleton.matrix[np.flatnonzero(chosen)], np.arange(program.rows)
        parts = taken.data, self.shared[taken.indices], taken.indptr
        matrix = sparse.csr_array(parts, (len(rows), program.columns))
        both = program.with_rows(matrix, skeleton.row_lower[chosen], skeleton.row_upper[chosen])
        order[rows] = program.rows + np.arange(len(rows))
        return replace(self, program=both.subset(order, np.arange(program.columns)))

    @cached_property
    def _is_constant(self) -> Flags:
        program = self.program
        constant = (program.lower == program.upper) & (self.layout.period < 0)
        for matrix in (program.matrix, program.hessian):
            constant[[] if matrix is None else matrix.indices] = False
        return constant


def rows_of(matrices: Matrices, labels: Positions) -> Positions:
    """The rows of constraints' labels, and -1 for those that are masked or empty."""
    row = np.full(max(matrices.row_labels.max(), labels.max(initial=0)) + 2, -1)
    row[matrices.row_labels] = np.arange(len(matrices.row_labels))
    return row[labels]


def _with_ties(program: Program, values: np.ndarray, at: tuple, count: int) -> Program:
    if not count:
        return program
    free, zero = np.full(count, np.inf), np.zeros(count)
    return replace(
        program.with_columns(-free, free),
        matrix=sparse.csr_array((values, at), (program.rows + count, program.columns + count)),
        row_lower=np.append(program.row_lower, zero),
        row_upper=np.append(program.row_upper, zero),
    )


def _row_places(matrices: Matrices) -> tuple[pd.Categorical, Positions, Positions]:
    """By row: its constraint, the period of its snapshot or -1, and its place otherwise."""
    model, snapshots = matrices.n.model, matrices.attachment.snapshots
    names = list(model.constraints)
    periods = dict(zip(snapshots, snapshot_periods(snapshots), strict=True))
    constraint, period, place = np.full((3, len(matrices.row_labels) + 1), -1)
    for number, name in enumerate(names):
        labels, times = model.constraints[name].labels, [-1]
        if "snapshot" in labels.dims:
            labels = labels.transpose("snapshot", ...)
            times = [periods.get(snapshot, -1) for snapshot in labels.get_index("snapshot")]
        if labels.size:
            at = rows_of(matrices, labels.to_numpy()).reshape(len(times), -1)
            constraint[at], period[at] = number, np.array(times)[:, None]
            place[at] = np.arange(at.shape[1])
    # Masked labels were written to the spare last entry.
    return pd.Categorical.from_codes(constraint[:-1], pd.Index(names)), period[:-1], place[:-1]


def _last_columns(matrices: Matrices) -> dict[Tie, int]:
    """The columns of each period's last snapshot."""
    model, periods = matrices.n.model, snapshot_periods(matrices.attachment.snapshots)
    ends, found = np.flatnonzero(np.diff(periods, append=-1)), {}
    for name, variable in model.variables.items():
        if variable.sizes.get("snapshot") == len(periods):
            labels = variable.labels.transpose("snapshot", ...).to_numpy()[ends]
            columns = columns_of(model, labels.reshape(len(ends), -1))
            for period, place in np.argwhere(columns >= 0).tolist():
                found[Tie(False, name, place, period)] = int(columns[period, place])
    return found
