"""Between linopy models and programs, both in the user's units.

`read_program` turns the user's model into the matrices that we solve, and `write_solution` puts
the answer back. `write_program` goes the other way: it adds our own rows to the user's model, and
builds the flat model for a solver that is reached through linopy.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import dataclass, field

import linopy
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy import sparse

from pypsa_learning.compat import linopy_api
from pypsa_learning.compat.linopy_api import TERM_DIM
from pypsa_learning.compat.linopy_contents import check_contents
from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import LearningError, some
from pypsa_learning.formulation.program import (
    CONTINUOUS,
    INTEGER,
    SEMI_CONTINUOUS,
    Positions,
    Program,
)
from pypsa_learning.logs import only_errors

logger = logging.getLogger(__name__)

# linopy takes a coefficient of at most this size for 0.
_NO_TERM = 1e-10


@dataclass
class Part:
    """Variables and constraints that we have added to a model. A user's may have any name."""

    name: str
    variables: list[str] = field(default_factory=list)
    constraints: list[str] = field(default_factory=list)

    def write(
        self, model: linopy.Model, program: Program, shared_labels: Positions
    ) -> tuple[Positions, Positions]:
        """As `write_program`, in place of what this part was before."""
        self.remove_from(model)
        name, variables, constraints = self.name, set(model.variables), set(model.constraints)
        while any(taken.startswith(f"{name}_") for taken in variables | constraints):
            name += "0"
        labels = write_program(model, program, shared_labels, name)
        self.variables = [added for added in model.variables if added not in variables]
        self.constraints = [added for added in model.constraints if added not in constraints]
        return labels

    def remove_from(self, model: linopy.Model) -> None:
        """The record stays, as the model may be a copy."""
        linopy_api.thaw_positional_constraints(model)
        model.remove_constraints([name for name in self.constraints if name in model.constraints])
        for name in set(self.variables).intersection(model.variables):
            model.variables.remove(name)


def read_program(model: linopy.Model) -> Program:
    """The model's matrices, with columns and rows in the order of its labels."""
    check_contents(model)
    linopy_api.thaw_positional_constraints(model)
    matrices = linopy_api.matrices_of(model)
    _require_numbers(model, matrices)
    kind = np.isin(matrices.kind, ["B", "I"]) * INTEGER + (matrices.kind == "S") * SEMI_CONTINUOUS
    dropped = _unmet_without_terms(model, matrices)
    return Program(
        matrices.matrix,
        row_lower=np.where(dropped | (matrices.sense == "<"), -np.inf, matrices.limit),
        row_upper=np.where(dropped | (matrices.sense == ">"), np.inf, matrices.limit),
        lower=matrices.lower,
        upper=matrices.upper,
        cost=_linear_cost(model, len(kind)),
        kind=kind.astype(np.int32),
        hessian=matrices.hessian,
        ordered_sets=tuple(_ordered_sets(model)),
    )


def _require_numbers(model: linopy.Model, matrices: linopy_api.ModelArrays) -> None:
    """A plain solve refuses a bound or a limit that is NaN, too."""
    no_bound = np.isnan(matrices.lower) | np.isnan(matrices.upper)
    no_limit = np.isnan(matrices.limit)
    if no_bound.any() or no_limit.any():
        names = _holding(model.variables, linopy_api.column_labels(model)[no_bound])
        names += _holding(model.constraints, linopy_api.row_labels(model)[no_limit])
        raise LearningError(f"The limits of {some(names)} hold NaN. Give a number, or mask those.")


def _unmet_without_terms(
    model: linopy.Model, matrices: linopy_api.ModelArrays
) -> NDArray[np.bool_]:
    """The rows that say something like 0 >= 5. A plain solve drops them, and so must we."""
    matrix, sense, limit = matrices.matrix, matrices.sense, matrices.limit
    tiny = np.flatnonzero((matrix.data <= _NO_TERM) & (matrix.data >= -_NO_TERM))
    empty = np.diff(np.searchsorted(tiny, matrix.indptr)) == np.diff(matrix.indptr)
    unmet = empty & (((limit > 0) & (sense != "<")) | ((limit < 0) & (sense != ">")))
    if unmet.any():
        logger.warning(
            "Some rows of %s cannot be met, as all their coefficients are 0. They are left out, as "
            "in a solve without learning. Check their data.",
            some(_holding(model.constraints, linopy_api.row_labels(model)[unmet])),
        )
    return unmet


def _holding(container: linopy.Variables | linopy.Constraints, labels: Positions) -> list[str]:
    return [name for name, item in container.items() if np.isin(item.labels, labels).any()]


def _linear_cost(model: linopy.Model, count: int) -> Array:
    """A cost that learning replaces whole must be 0: the least bit below, it pays to build."""
    labels, coefficients = linopy_api.objective_terms(model)
    columns = columns_of(model, labels)
    cost, magnitude = (np.bincount(columns, c, count) for c in (coefficients, np.abs(coefficients)))
    return np.where(np.abs(cost) <= 1e-13 * magnitude, 0.0, cost)


def _ordered_sets(model: linopy.Model) -> Iterator[tuple[int, Positions]]:
    for kind, labels in linopy_api.ordered_sets(model):
        if (labels >= 0).any():
            yield kind, columns_of(model, labels[labels >= 0])


def columns_of(model: linopy.Model, labels: np.ndarray) -> Positions:
    """The program columns of variable labels, and -1 for the masked ones."""
    return np.where(labels >= 0, linopy_api.column_positions(model)[labels], -1)


def write_program(
    model: linopy.Model, program: Program, shared_labels: Positions, name: str
) -> tuple[Positions, Positions]:
    """Add a program's columns and rows, and return their labels. A row that is left out has -1.

    Its first columns exist already, with `shared_labels`. No row may have two different ends.
    """
    labels = np.full(program.columns, -1)
    labels[: len(shared_labels)] = shared_labels
    for kind, length in sorted({(kind, len(at)) for kind, at in program.ordered_sets}):
        # One variable for each length, as a padded set would have wrong neighbours.
        members = np.array([at for k, at in program.ordered_sets if (k, len(at)) == (kind, length)])
        variable = _add_variables(model, program, members, f"{name}_sos{kind}_{length}", labels)
        model.add_sos_constraints(variable, 1 if kind == 1 else 2, str(variable.dims[-1]))
    binary = (program.kind == INTEGER) & (program.lower == 0) & (program.upper == 1)
    families = {"binary": binary, "integer": program.kind == INTEGER}
    for floor in np.unique(program.lower[program.kind == SEMI_CONTINUOUS]):
        chosen = (program.kind == SEMI_CONTINUOUS) & (program.lower == floor)
        families[f"semi_continuous_{len(families)}"] = chosen
    for family, chosen in (families | {"continuous": program.kind == CONTINUOUS}).items():
        if len(members := np.flatnonzero(chosen & (labels < 0))):
            _add_variables(model, program, members, f"{name}_{family}", labels)
    return labels, _add_rows(model, program, labels, name)


def _add_variables(
    model: linopy.Model, program: Program, columns: Positions, name: str, labels: Positions
) -> linopy.Variable:
    coords = [pd.RangeIndex(size, name=f"{name}_{i}") for i, size in enumerate(columns.shape)]
    kind, first = program.kind[columns.flat[0]], float(program.lower[columns.flat[0]])
    lower, upper = (xr.DataArray(side[columns], coords) for side in (program.lower, program.upper))
    if name.endswith("_binary"):
        variable = model.add_variables(coords=coords, name=name, binary=True)
    elif kind == SEMI_CONTINUOUS:
        variable = model.add_variables(first, upper, name=name, semi_continuous=True)
    else:
        variable = model.add_variables(lower, upper, name=name, integer=bool(kind == INTEGER))
    labels[columns] = variable.labels.to_numpy()
    return variable


def _add_rows(model: linopy.Model, program: Program, labels: Positions, name: str) -> Positions:
    """Rows go in groups of like length, since linopy pads each group to its longest."""
    lower, upper = program.row_lower, program.row_upper
    lengths = np.diff(program.matrix.indptr)
    groups = np.log2(np.maximum(lengths, 1)).astype(int) // 2
    if program.rows * int(lengths.max(initial=0)) < 500_000:
        groups[:] = 0
    binding = (np.isfinite(lower) | np.isfinite(upper)) & (lengths > 0)
    row_labels = np.full(program.rows, -1)
    for group in np.unique(groups[binding]):
        rows = np.flatnonzero(binding & (groups == group))
        dim = f"{name}_rows_{group}"
        has_lower = np.isfinite(lower[rows])
        signs = np.where(lower[rows] == upper[rows], "=", np.where(has_lower, ">=", "<="))
        limits = np.where(has_lower, lower[rows], upper[rows])
        expression = expression_of(model, program.matrix[rows], labels, dim)
        coords = [expression.indexes[dim]]
        added = linopy_api.add_dense_constraints(
            model, expression, xr.DataArray(signs, coords), xr.DataArray(limits, coords), dim
        )
        row_labels[rows] = added.labels.to_numpy()
    return row_labels


def expression_of(
    model: linopy.Model, matrix: sparse.csr_array, labels: Positions, dim: str
) -> linopy.LinearExpression:
    """The rows of a matrix as an expression along `dim`."""
    lengths = np.diff(matrix.indptr)
    used = np.arange(max(lengths.max(initial=0), 1)) < lengths[:, None]
    coefficients, variables = np.zeros(used.shape), np.full(used.shape, -1)
    coefficients[used], variables[used] = matrix.data, labels[matrix.indices]
    data = xr.Dataset(
        {"coeffs": ((dim, TERM_DIM), coefficients), "vars": ((dim, TERM_DIM), variables)},
        coords={dim: pd.RangeIndex(len(lengths))},
    )
    return linopy.LinearExpression(data, model)


def sum_of(model: linopy.Model, coefficients: Array, labels: Positions) -> linopy.LinearExpression:
    """The sum of variables, given by their labels, times coefficients."""
    data = xr.Dataset({"coeffs": (TERM_DIM, coefficients), "vars": (TERM_DIM, labels)})
    return linopy.LinearExpression(data, model)


def write_solution(
    model: linopy.Model,
    primal: tuple[Positions, Array],
    duals: tuple[Positions, Array],
    objective: float,
    condition: str,
) -> None:
    """Give the model a solution, as labels with their values. Any other label gets NaN."""
    arrays = []
    for container, (labels, values) in ((model.variables, primal), (model.constraints, duals)):
        ends = [item.range[1] for _, item in container.items()]
        arrays.append(np.full(max(*ends, labels.max(initial=0) + 1), np.nan))
        arrays[-1][labels] = values
    # linopy would log a solve of its own, and our closing line says how this one ended.
    with only_errors("linopy"):
        linopy_api.assign_optimum(model, arrays[0], arrays[1], objective)
    model.termination_condition = condition
