"""The program of one step, and all that the steps so far have settled.

A `Stage` is some periods' operation together with all shared columns (see `split`), within the
`Limits` that earlier steps have left. `RunSoFar` is what one step hands to the next, and what a
checkpoint holds.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pypsa_learning.curves.cost_model import DRIVER
from pypsa_learning.curves.curve import Array, Flags
from pypsa_learning.formulation.program import CONTINUOUS, SEMI_CONTINUOUS, Positions, Program
from pypsa_learning.methods.problem import Task
from pypsa_learning.modes.by_period.split import Split
from pypsa_learning.parameters.options import Options
from pypsa_learning.presolve.pipeline import Violation, worst_violation
from pypsa_learning.settings import MOST_VIOLATION, PENALTY

_NO_PERIOD = np.iinfo(np.intp).max


class Limits(NamedTuple):
    """The bounds that the periods outside a stage put on its shared columns."""

    lower: Array
    upper: Array
    cost: float = 0.0
    """What the operation of the settled periods adds to the objective."""

    @classmethod
    def none(cls, count: int) -> Limits:
        return cls(np.full(count, -np.inf), np.full(count, np.inf))

    def holding(self, places: Positions, values: Array) -> Limits:
        """With the shared columns at these places as near to their values as they may be."""
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[places] = upper[places] = np.clip(values, self.lower, self.upper)[places]
        return Limits(lower, upper, self.cost)


@dataclass(frozen=True)
class Stage:
    """The task of one step, with the period of each of its rows, or -1 for a shared one.

    The task's columns begin with the split's `columns`, and its rows with the split's `rows`.
    """

    split: Split
    task: Task
    columns: Positions
    rows: Positions
    row_period: Positions

    @classmethod
    def of(
        cls,
        split: Split,
        operated: tuple[Program, Positions],
        periods: range,
        limits: Limits,
        options: Options,
    ) -> Stage:
        """The stage in which these periods operate, within the limits of the others.

        `operated` is the split's program with further rows, and the periods of those.
        """
        program, row_period = operated[0], np.append(split.row_period, operated[1])
        shared, period = split.shared, split.layout.period
        program = program.with_values(
            shared,
            lower=np.maximum(program.lower[shared], limits.lower),
            upper=np.minimum(program.upper[shared], limits.upper),
        )
        columns = np.union1d(shared, np.flatnonzero(np.isin(period, periods)))
        rows = np.flatnonzero((row_period < 0) | np.isin(row_period, periods))
        whole = split.matrices.task(options)
        task = replace(
            whole,
            program=replace(program.subset(rows, columns), offset=split.offset + limits.cost),
            layout=split.layout.subset(columns),
            state_columns=np.searchsorted(columns, whole.state_columns),
        )
        return cls(split, task, columns, rows[rows < split.program.rows], row_period[rows])

    @property
    def shared(self) -> Positions:
        """Where the shared columns stand in the task."""
        return np.searchsorted(self.columns, self.split.shared)

    def with_task(self, task: Task) -> Stage:
        """The stage with a task that begins as its own does. Further rows are of no period."""
        further = np.full(task.program.rows - len(self.row_period), _NO_PERIOD)
        return replace(self, task=task, row_period=np.append(self.row_period, further))

    def with_program(self, program: Program) -> Stage:
        """The stage with a program that has the same rows, and may have further columns."""
        layout = self.task.layout.with_unknown(program.columns - self.task.program.columns)
        return replace(self, task=replace(self.task, program=program, layout=layout))

    def relaxed_after(self, period: int) -> Stage:
        """The stage without integers and ramps in later periods, whose samples have no order."""
        program, names = self.task.program, self.split.row_names
        switched = np.flatnonzero((self.task.layout.period > period) & (program.kind != CONTINUOUS))
        lower = np.where(program.kind == SEMI_CONTINUOUS, 0, program.lower)[switched]
        program = program.with_values(switched, kind=CONTINUOUS, lower=lower)
        free = np.zeros(program.rows, dtype=bool)
        free[: len(self.rows)] = names.categories.str.contains("ramp_limit")[names.codes[self.rows]]
        free &= self.row_period > period
        ends = np.where(free, -np.inf, program.row_lower), np.where(free, np.inf, program.row_upper)
        return self.with_program(replace(program, row_lower=ends[0], row_upper=ends[1]))

    def tolerating(self, values: Array, margins: Array) -> Stage:
        """The stage with its shared rows moved so that the earlier steps' `values` meet them.

        A solver meets a row only within its tolerance. Once the row's columns are settled, no later
        step could mend that, and would be infeasible. So a row gives way by what `values` break it
        by, if that is within the tolerance. It is then made tighter by its entry of `margins`,
        which is what later periods have been found to lack of it.
        """
        program, rows = self.task.program, np.flatnonzero(self.row_period < 0)
        matrix = program.matrix[rows][:, self.shared]
        activity, hair = matrix @ values, MOST_VIOLATION * (abs(matrix) @ np.abs(values) + 1e-3)
        lower, upper = program.row_lower[rows], program.row_upper[rows]
        breach = activity - np.clip(activity, lower, upper)
        # An equation is met by any column that is still free, and a tiny constant spoils the units.
        is_free = (program.lower < program.upper)[self.shared]
        breach[(lower == upper) & (abs(matrix) @ is_free > 0)] = 0
        shift = np.zeros(program.rows)
        shift[rows] = np.where(np.abs(breach) <= hair, breach, 0) - margins
        moved = program.row_lower + shift, program.row_upper + shift
        return self.with_program(replace(program, row_lower=moved[0], row_upper=moved[1]))

    def softened(self, soft: Flags) -> Stage:
        """With two columns for each of these rows, which break it upwards and downwards."""
        program, rows = self.task.program, np.flatnonzero(soft).repeat(2)
        count, penalty = len(rows), PENALTY * self.task.typical_cost
        entries = np.resize([-1.0, 1.0], count), (rows, np.arange(count))
        breaks = sparse.csr_array(entries, shape=(program.rows, count))
        grown = program.with_columns(np.zeros(count), np.full(count, np.inf), penalty)
        matrix = sparse.hstack([program.matrix, breaks], format="csr")
        return self.with_program(replace(grown, matrix=matrix))

    def of_period(self, period: int) -> tuple[Positions, Positions]:
        """The rows and the operating columns of one period."""
        layout = self.task.layout
        return np.flatnonzero(self.row_period == period), np.flatnonzero(layout.period == period)

    def limits_after(self, period: int, primal: Array, before: Limits) -> Limits:
        """The limits `before`, with what a solution settles of the shared columns in this period.

        A column may still move in a direction that no row of this period minds. So a later period
        can add to what was built, where that is all that it lacks.
        """
        program, rows = self.task.program, self.of_period(period)[0]
        entries = program.matrix[rows][:, self.shared].tocoo()
        ends = np.isfinite([program.row_upper[rows], program.row_lower[rows]])[:, entries.coords[0]]
        no_rise, no_fall = (
            np.bincount(entries.coords[1], minds, len(self.shared)) > 0
            for minds in np.where(entries.data > 0, ends, ends[::-1])
        )
        values = np.clip(primal[self.shared], before.lower, before.upper)
        return Limits(
            np.where(no_fall, values, before.lower),
            np.where(no_rise, values, before.upper),
            before.cost + self.cost_of(period, primal),
        )

    def cost_of(self, period: int, primal: Array) -> float:
        """What this period's operation adds to the objective, for a solution of the stage."""
        rows, columns = self.of_period(period)
        alone = self.task.program.subset(rows[:0], columns)
        return alone.objective(primal[columns]) - alone.offset

    def violation_in(self, period: int, primal: Array) -> Violation:
        """The worst in this period and among the shared columns, with its row in the split."""
        own = np.flatnonzero(np.isin(self.row_period, (-1, period)))
        columns = np.append(self.shared, self.of_period(period)[1])
        program = self.split.program.subset(self.rows[own], self.columns[columns])
        worst = worst_violation(program, primal[columns])
        return Violation(worst.size, -1 if worst.row < 0 else int(self.rows[own[worst.row]]))

    def state_at(self, values: Array) -> Array:
        """The curves' state at these values of the shared columns, whichever step planned them."""
        matrices, primal = self.split.matrices, np.zeros(self.split.program.columns)
        primal[self.split.shared], attachment = values, matrices.attachment
        membership, planned = attachment.membership, primal[self.columns[self.task.state_columns]]
        built = primal[matrices.columns[attachment.capacities]] - membership.purchases["existing"]
        state = (membership.state_matrix @ np.maximum(built.to_numpy(), 0)).reshape(planned.shape)
        by_output = membership.cost_model.from_output
        state[DRIVER, by_output] = planned[DRIVER, by_output]
        return state


Tables = dict[str, np.ndarray]


@dataclass(frozen=True)
class Preview:
    """What the latest plan says of the periods to come."""

    values: Array
    """The value of each shared column, in the model's own units."""
    generators: Array
    """The capacity of each generator."""
    seasonal: Flags
    """Whether each kind of storage fills less than twice a year."""


class PeriodReport(NamedTuple):
    """How good the plan of one period is. The call's report sums these up."""

    cost: float
    """What its operation adds to the objective."""
    violation: float
    price_error: float
    cause: str | None
    """Why it is not called optimal."""
    variables: int
    presolved_variables: int


@dataclass(frozen=True)
class SettledPeriod:
    """A period that has been solved at full resolution."""

    report: PeriodReport
    cuts: Array
    """Lower bounds on its cost, as `bound.period_cuts` gives them."""
    ranges: Array
    """The least and the most that it allows of each shared column."""
    outputs: Tables
    """Its dispatch and prices, and the capacities as they were then planned."""
    rows: Array
    """What it asks of the shared columns, as `bound.tie_rows` gives it."""


@dataclass(frozen=True)
class RunSoFar:
    """All that a run has found, from which it can go on."""

    preview: Preview
    limits: Limits
    margins: Array
    """By period and shared row: what that period has lacked, so that earlier ones now spare it."""
    settled: list[SettledPeriod] = field(default_factory=list)
    solves: int = 0
    """The LPs that it has taken. Only a checkpoint keeps count of them."""

    @classmethod
    def starting(cls, preview: Preview, margins: Array) -> RunSoFar:
        """Before the first period is settled."""
        return cls(preview, Limits.none(len(preview.values)), margins)

    def to_saved(self) -> tuple[dict[str, Any], Tables]:
        """JSON data and arrays for a checkpoint. Their keys are a format, and must stay."""
        notes = {"solves": self.solves, "verdicts": [period.report for period in self.settled]}
        arrays: dict[str, Any] = {f.name: getattr(self.preview, f.name) for f in fields(Preview)}
        arrays |= self.limits._asdict() | {"margins": self.margins}
        for p, period in enumerate(self.settled):
            arrays |= {f"{key} {p}": getattr(period, key) for key in ("cuts", "ranges", "rows")}
            arrays |= {f"{p}:{key}": table for key, table in period.outputs.items()}
        return notes, arrays

    @classmethod
    def from_saved(cls, notes: dict[str, Any], arrays: Mapping[str, Any]) -> RunSoFar:
        """The inverse of `to_saved`. The checkpoints of version 0.3 lack the periods' `rows`."""
        settled = [
            SettledPeriod(
                PeriodReport(*report),
                arrays[f"cuts {p}"],
                arrays[f"ranges {p}"],
                _outputs(arrays, f"{p}:"),
                arrays.get(f"rows {p}", np.empty((0, 5))),
            )
            for p, report in enumerate(notes["verdicts"])
        ]
        preview = Preview(*(arrays[f.name] for f in fields(Preview)))
        limits = Limits(arrays["lower"], arrays["upper"], float(arrays["cost"]))
        return cls(preview, limits, arrays["margins"], settled, notes["solves"])


def _outputs(archive: Any, prefix: str) -> Tables:
    return {key.removeprefix(prefix): archive[key] for key in archive if key.startswith(prefix)}
