"""A built model, reduced and scaled for the methods, and the way back into it."""

from __future__ import annotations

from copy import copy

import numpy as np
from linopy import Model

from pypsa_learning.compat.linopy_api import sos_as_binaries
from pypsa_learning.compat.linopy_arrays import column_labels, row_labels
from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import raise_problems
from pypsa_learning.formulation.linopy_io import (
    columns_of,
    read_program,
    remove_program,
    write_solution,
)
from pypsa_learning.formulation.program import Positions, Program
from pypsa_learning.formulation.state import define_cost
from pypsa_learning.methods.problem import Plan, Problem
from pypsa_learning.network.attach import Attachment
from pypsa_learning.network.layout import layout_of
from pypsa_learning.parameters.options import Options
from pypsa_learning.presolve.feasibility import Violation
from pypsa_learning.presolve.pipeline import Presolved
from pypsa_learning.presolve.reduction import Point

LEAST_GAP_TO_LEVEL = 5e-4


class Prepared:
    """Reading leaves the model without a definition of the learning cost until `write`."""

    def __init__(self, model: Model, attachment: Attachment, native_sos: bool) -> None:
        self._model, self._attachment = model, attachment
        remove_program(model, attachment.variables.block_name)
        with sos_as_binaries(model, not native_sos):
            program, self._layout = read_program(model), layout_of(model, attachment.snapshots)
            self._column_labels, self._row_labels = column_labels(model), row_labels(model)
            self._position = columns_of(model, np.arange(self._column_labels.max() + 1))
        variables = attachment.variables
        cost = int(self._position[variables.cost])
        self._cost_entries = program.matrix[:, [cost]].toarray().ravel()
        self._cost_price = float(program.cost[cost])
        self.in_constraints = bool(self._cost_entries.any())
        self.share = self._cost_price / variables.cost_unit
        """The weight of the learning cost in the objective; 1 unless the user has changed it."""
        self._check_use(program)
        if not self.in_constraints:
            program = program.with_values(np.array([cost]), lower=0, upper=0, cost=0)
        self.original = program
        """The user's model, with the learning cost left out of the objective."""

    def presolved_for(self, options: Options, careful: bool = False) -> Prepared:
        """A copy that has `problem`, and the way back from it."""
        prepared = copy(self)
        prepared._presolve(options, careful)
        return prepared

    def _presolve(self, options: Options, careful: bool) -> None:
        attachment = self._attachment
        typical_cost = self._cost_price or _typical_cost(self.original)
        # What levelling hides from the solver would be too large a part of a very small gap.
        level = options.gap >= LEAST_GAP_TO_LEVEL and not self.in_constraints
        self.presolved = presolved = Presolved(
            self.original,
            self._layout,
            typical_cost,
            pool=options.pool_vintages,
            level=level,
            careful=careful,
        )
        self.layout, self.scaling = presolved.layout, presolved.scaling
        model = attachment.membership.cost_model
        most = presolved.upper[self._position[attachment.source.labels]]
        self.box = attachment.source.box(model, most, attachment.room)
        state = self.columns(attachment.variables.state)
        priced = model.times(0 if self.in_constraints else self.share / self.scaling.objective)
        units = self.scaling.columns[state]
        self.problem = Problem(presolved.program, state, units, priced, presolved.surcharge)

    def columns(self, labels: Positions) -> Positions:
        """The problem's columns for the labels of variables that are not pooled."""
        return self.presolved.columns[self._position[labels]]

    def label_of(self, column: Positions) -> Positions:
        """Of columns of the user's model."""
        return self._column_labels[column]

    def name_of(self, violation: Violation) -> str:
        """The constraint or variable, as linopy prints it."""
        in_row = violation.row >= 0
        label = self._row_labels[violation.row] if in_row else self._column_labels[violation.column]
        for name, item in (self._model.constraints if in_row else self._model.variables).items():
            if len(found := np.argwhere(item.labels.to_numpy() == label)):
                place = zip(item.labels.dims, found[0], strict=True)
                parts = [item.labels.get_index(dim)[i] for dim, i in place]
                # A snapshot of a pathway is a pair.
                flat = [p for part in parts for p in (part if isinstance(part, tuple) else [part])]
                where = ", ".join(map(str, flat))
                return f"{name}[{where}]" if where else name
        return "a row that stands for a special ordered set"

    def write(self, plan: Plan, block: Program, own: Array, condition: str) -> None:
        """Define the learning cost by a block whose own columns have these values, cost first."""
        program = self.problem.program
        unknown = np.full(program.columns, np.nan), np.full(program.rows, np.nan)
        prices = plan.prices or Point(plan.primal, *unknown)
        point = Point(plan.primal, prices.reduced[: program.columns], prices.duals[: program.rows])
        primal, _, duals = self.presolved.restore(point)
        written, columns, rows = define_cost(self._model, self._attachment.variables, block)
        at = plan.state.size
        values = np.append(own[0] / self._attachment.variables.cost_unit, own[1:])
        # The row that defines the cost is worth what the cost is worth everywhere else.
        defining = written.matrix[:, [at]].toarray().ravel()
        worth = self._cost_price - duals @ self._cost_entries
        own_duals = np.divide(worth, defining, out=np.zeros(len(rows)), where=defining != 0)
        write_solution(
            self._model,
            (np.append(self._column_labels, columns[at:]), np.append(primal, values)),
            (np.append(self._row_labels, rows[rows >= 0]), np.append(duals, own_duals[rows >= 0])),
            plan.cost * self.scaling.objective,
            condition,
        )

    def _check_use(self, program: Program) -> None:
        """Bounds from below hold only while less learning cost is never worse."""
        entries = self._cost_entries
        rewarded = np.isfinite(np.where(entries > 0, program.row_lower, program.row_upper))
        problems = []
        if self._model.objective.sense == "max" or self.share < 0:
            problems.append(
                "Learning needs its cost minimised. Negate the objective, with sense 'min'."
            )
        if (rewarded & (entries != 0)).any():
            problems.append(
                "A constraint holds the learning cost up from below, as `objective == value` or "
                "`objective >= value` would. Only upper limits on cost are supported: use `<=`."
            )
        raise_problems(problems)


def _typical_cost(program: Program) -> float:
    costs = np.abs(program.cost[program.cost != 0])
    return float(np.median(costs)) if len(costs) else 1.0
