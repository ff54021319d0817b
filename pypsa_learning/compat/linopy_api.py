"""One way to use any supported linopy: its features, a model as arrays, and a solution back in.

All arrays are in the user's units. linopy's `scaling` only helps a solver, and we scale the model
ourselves. Before 0.8, linopy's own matrices go through cached data frames, which are slow and go
stale, and with `scaling` they are in the solver's units. In both cases we assemble our own.
"""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import linopy
import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import sparse

from pypsa_learning.errors import LearningError

Values = NDArray[np.float64]
Labels = NDArray[np.intp]

TERM_DIM, FACTOR_DIM = "_term", "_factor"
SOS_TYPE, SOS_DIM = "sos_type", "sos_dim"


def _parameters(method: Any) -> frozenset[str]:
    return frozenset(inspect.signature(method).parameters)


_HAS_ARRAYS = hasattr(linopy.Model, "assign_result")
HAS_SOS = hasattr(linopy.Model, "add_sos_constraints")
SOLVE_ARGUMENTS = _parameters(linopy.Model.solve) - {"self", "solver_options"}
"""What `Model.solve` takes for itself. It hands every other keyword to the solver."""
_UNFROZEN: dict[str, Any] = (
    {"freeze": False} if "freeze" in _parameters(linopy.Model.add_constraints) else {}
)


def solver_takes_sos(name: str) -> bool:
    """Whether linopy can hand special ordered sets to an installed solver."""
    if not HAS_SOS:
        return False
    solver = getattr(linopy.solvers, linopy.solvers.SolverName(name).name)
    if hasattr(solver, "supports"):
        return bool(solver.supports(linopy.solvers.SolverFeature.SOS_CONSTRAINTS))
    from linopy.solver_capabilities import SolverFeature, solver_supports

    return bool(solver_supports(name, SolverFeature.SOS_CONSTRAINTS))


def _sos_variables(model: linopy.Model) -> list[linopy.Variable]:
    return [v for _, v in model.variables.items() if v.attrs.get(SOS_TYPE) in (1, 2)]


def ordered_sets(model: linopy.Model) -> Iterator[tuple[int, Labels]]:
    """Each special ordered set's type, and its members' labels in order, with -1 where masked."""
    for variable in _sos_variables(model):
        dim = variable.attrs[SOS_DIM]
        labels = variable.labels.transpose(..., dim).to_numpy()
        if not hasattr(linopy.common, "sos_weights"):
            # Before 0.9, a solver is told to order them by their coordinates.
            labels = labels[..., np.argsort(variable.labels.get_index(dim))]
        for members in labels.reshape(-1, labels.shape[-1]):
            yield int(str(variable.attrs[SOS_TYPE])), members


@contextmanager
def sos_as_binaries(model: linopy.Model, wanted: bool = True) -> Iterator[None]:
    """For a while, binary variables stand in for the model's special ordered sets."""
    if not (wanted and _sos_variables(model)):
        yield
        return
    if not hasattr(model, "apply_sos_reformulation"):
        raise LearningError(
            "The model has special ordered sets, which this solver lacks. Use a solver that has "
            "them, or linopy 0.8 or later, which can replace them with binary variables."
        )
    model.apply_sos_reformulation()
    try:
        yield
    finally:
        model.undo_sos_reformulation()


def add_dense_constraints(
    model: linopy.Model,
    expression: linopy.LinearExpression,
    signs: xr.DataArray,
    limits: xr.DataArray,
    name: str,
) -> Any:
    """Constraints that keep a label for each row, even in a model that freezes its constraints."""
    return model.add_constraints(expression, signs, limits, name, **_UNFROZEN)


def thaw_positional_constraints(model: linopy.Model) -> None:
    """Make ordinary constraints of frozen ones that would not survive a change of the variables.

    Before 0.10, a frozen constraint holds its variables' positions, which are then no longer true.
    """
    for _, constraint in list(model.constraints.items()):
        if hasattr(constraint, "_csr") and not hasattr(constraint, "_to_positional_csr"):
            model.constraints.add(constraint.mutable())


def reported_mip_bound(model: linopy.Model) -> float | None:
    """The dual bound of the model's last solve, where linopy passes it on."""
    report = getattr(getattr(model, "solver", None), "report", None)
    return getattr(report, "dual_bound", None)


def infeasibilities(model: linopy.Model) -> str:
    """An irreducible infeasible set of the model's last solve, as text."""
    if hasattr(model, "format_infeasibilities"):
        return str(model.format_infeasibilities())
    labels = model.compute_infeasibilities()
    printed = linopy.common.print_single_constraint  # type: ignore[attr-defined]
    return "\n".join(printed(model, label) for label in labels)


@dataclass(frozen=True)
class ModelArrays:
    """A model without its linear costs. Columns and rows follow `column_labels`, `row_labels`."""

    matrix: sparse.csr_array
    sense: NDArray[np.str_]
    """"<", ">" or "=" for each row."""
    limit: Values
    lower: Values
    upper: Values
    kind: NDArray[np.str_]
    """"C", "B", "I" or "S" for each column."""
    hessian: sparse.csr_array | None


def matrices_of(model: linopy.Model) -> ModelArrays:
    """The model must have no indicator constraints."""
    if not _HAS_ARRAYS or solver_units(model):
        return _assembled(model)
    given = model.matrices
    matrix = sparse.csr_array((0, len(given.vlabels)) if given.A is None else given.A)
    hessian = None if given.Q is None else sparse.csr_array(given.Q)
    return ModelArrays(
        _without_blanks(matrix), given.sense, given.b, given.lb, given.ub, given.vtypes, hessian
    )


def column_labels(model: linopy.Model) -> Labels:
    """The labels of the variables that are not masked."""
    if _HAS_ARRAYS:
        return model.variables.label_index.vlabels
    labels = _joined([v.labels.to_numpy().ravel() for _, v in model.variables.items()], np.intp)
    return labels[labels >= 0]


def row_labels(model: linopy.Model) -> Labels:
    """The labels of the constraints that are neither masked nor without a variable."""
    if _HAS_ARRAYS:
        return model.constraints.label_index.clabels
    labels = [_flat(c, "labels")[_active(c)] for _, c in model.constraints.items()]
    return _joined(labels, np.intp)


def column_positions(model: linopy.Model) -> Labels:
    """For each variable label its column, or -1."""
    if _HAS_ARRAYS:
        return model.variables.label_index.label_to_pos
    labels, positions = column_labels(model), np.full(model.shape[1], -1)
    positions[labels] = np.arange(len(labels))
    return positions


def objective_terms(model: linopy.Model) -> tuple[Labels, Values]:
    """The labels and coefficients of the objective's linear terms. A label may repeat."""
    if hasattr(model.objective, "linear_terms"):
        return model.objective.linear_terms()
    factors, coefficients = objective_products(model)
    linear = (factors >= 0).sum(axis=0) == 1
    return factors.max(axis=0)[linear], coefficients[linear]


def objective_products(model: linopy.Model) -> tuple[Labels, Values]:
    """All terms: their labels by factor and term, with -1 for none, and their coefficients."""
    if model.objective.is_linear and hasattr(model.objective, "linear_terms"):
        labels, coefficients = model.objective.linear_terms()
        factors = labels[None]
    else:
        data = model.objective.expression.data
        coefficients = data["coeffs"].to_numpy().ravel()
        factors = data["vars"].transpose(..., *data["coeffs"].dims).to_numpy()
        factors = factors.reshape(data.sizes.get(FACTOR_DIM, 1), -1)
    used = (factors >= 0).any(axis=0) & (np.abs(coefficients) > 0)
    return factors[:, used].astype(np.intp), coefficients[used]


def columns_in(variable: linopy.Variable) -> tuple[Labels, Values, Values, str]:
    """Its labels that are not masked, their bounds, and its kind with any ordered sets."""
    labels, lower, upper = (_flat(variable, field) for field in ("labels", "lower", "upper"))
    active, sets = labels >= 0, [variable.attrs.get(key) for key in (SOS_TYPE, SOS_DIM)]
    return labels[active], lower[active], upper[active], f"{_kind(variable)} {sets}"


def rows_in(constraint: Any) -> tuple[Labels, Labels, Values, NDArray[np.str_], Values]:
    """Where each row's terms end, their labels and coefficients, and the rows' senses and limits.

    What a plain solve would take out of the model is left out: terms of nearly 0, and rows that
    have no other terms or no finite limit.
    """
    if hasattr(constraint, "_csr"):
        index = constraint.model.variables.label_index
        matrix, _, limit, sense = constraint.to_matrix_with_rhs(index)
        rows = np.repeat(np.arange(len(limit)), np.diff(matrix.indptr))
        labels, coefficients = index.vlabels[matrix.indices], matrix.data
        active = np.ones(len(limit), dtype=bool)
    else:
        terms, active = _terms(constraint, "vars"), _flat(constraint, "labels") >= 0
        at = np.flatnonzero(terms >= 0)
        rows, labels = at // max(terms.shape[1], 1), terms.ravel()[at]
        coefficients = _terms(constraint, "coeffs").ravel()[at]
        sense, limit = _flat(constraint, "sign").astype("U1"), _flat(constraint, "rhs")
    is_idle = np.isinf(limit) & (sense != "=") & ((limit > 0) == (sense == "<"))
    used = (active & ~is_idle)[rows] & (np.abs(coefficients) > 1e-10)
    kept = (counts := np.bincount(rows[used], minlength=len(limit))) > 0
    return counts[kept].cumsum(), labels[used], coefficients[used], sense[kept], limit[kept]


class SolverUnits(NamedTuple):
    """What linopy multiplies by on the way to a solver. The arrays are indexed by label."""

    variables: Values
    constraints: Values
    objective: float


def solver_units(model: linopy.Model) -> SolverUnits | None:
    """None if linopy has no `scaling`, or the model does not use it."""
    if not hasattr(model.objective, "scaling"):
        return None
    from linopy.scaling import constraint_scaling_lookup, variable_scaling_lookup

    factors = variable_scaling_lookup(model), constraint_scaling_lookup(model)
    units = SolverUnits(*factors, model.objective.scaling)
    return units if any(np.any(factor != 1) for factor in units) else None


def assign_optimum(model: linopy.Model, primal: Values, duals: Values, objective: float) -> None:
    """Give the model a solution, from arrays that are indexed by label."""
    if units := solver_units(model):
        # linopy takes it for a solver's, and converts it back.
        primal, objective = primal * units.variables[: len(primal)], objective * units.objective
        duals = duals * units.objective / units.constraints[: len(duals)]
    if _HAS_ARRAYS:
        from linopy.constants import Result, Solution, Status

        solution = Solution(primal, duals, objective)
        model.assign_result(Result(Status.process("ok", "optimal"), solution))
        return
    for _, variable in model.variables.items():
        variable.solution = _by_label(variable.labels, primal)
    for _, constraint in model.constraints.items():
        constraint.dual = _by_label(constraint.labels, duals)
    model.objective.set_value(objective)
    model.status, model.termination_condition = "ok", "optimal"
    model.matrices.clean_cached_properties()  # type: ignore[attr-defined]


def forget_coefficients(model: linopy.Model) -> None:
    """Free most of a model's memory. It can still take a solution, but no longer be solved."""
    for container, keys in (
        (model.constraints, ("coeffs", "vars", "sign", "rhs")),
        (model.variables, ("lower", "upper")),
    ):
        for _, item in container.items():
            # A frozen constraint has no such arrays.
            arrays = getattr(getattr(item, "_data", None), "variables", {})
            for array in (arrays[key] for key in keys if key in arrays and arrays[key].size):
                array.data = np.broadcast_to(np.zeros((), array.dtype), array.shape)


def _by_label(labels: xr.DataArray, values: Values) -> xr.DataArray:
    at = labels.to_numpy()
    return xr.DataArray(np.append(values, np.nan)[at], labels.coords, labels.dims)


def _assembled(model: linopy.Model) -> ModelArrays:
    labels = column_labels(model)
    variables = [(v, _flat(v, "labels") >= 0) for _, v in model.variables.items()]
    blocks = list(_row_blocks(model, len(labels)))
    objective: Any = model.objective.expression
    quadratic = isinstance(objective, linopy.QuadraticExpression)
    matrix = sparse.vstack([sparse.csr_array((0, len(labels))), *(b[0] for b in blocks)], "csr")
    return ModelArrays(
        _without_blanks(matrix),
        _joined([sense.astype("U1") for _, sense, _ in blocks], "U1"),
        _joined([limit for _, _, limit in blocks], float),
        _joined([_flat(v, "lower")[active] for v, active in variables], float),
        _joined([_flat(v, "upper")[active] for v, active in variables], float),
        _joined([np.full(active.sum(), _kind(v)) for v, active in variables], "U1"),
        sparse.csr_array(objective.to_matrix())[labels][:, labels] if quadratic else None,
    )


def _row_blocks(
    model: linopy.Model, width: int
) -> Iterator[tuple[sparse.csr_array, NDArray, NDArray]]:
    """Each constraint's matrix, senses and limits."""
    positions = np.append(column_positions(model), -1)
    for _, constraint in model.constraints.items():
        if _HAS_ARRAYS:
            matrix, _, limit, sense = constraint.to_matrix_with_rhs(model.variables.label_index)
            yield matrix, sense, limit
            continue
        active = _active(constraint)
        columns = positions[_terms(constraint, "vars")[active]]
        coefficients, used = _terms(constraint, "coeffs")[active], columns >= 0
        starts = np.append(0, np.cumsum(used.sum(axis=1)))
        entries = coefficients[used].astype(float), columns[used], starts
        matrix = sparse.csr_array(entries, shape=(len(columns), width))
        yield matrix, _flat(constraint, "sign")[active], _flat(constraint, "rhs")[active]


def _without_blanks(matrix: sparse.csr_array) -> sparse.csr_array:
    """A plain solve drops coefficients that are NaN, too."""
    matrix.data[np.isnan(matrix.data)] = 0
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _kind(variable: linopy.Variable) -> str:
    kinds = {"binary": "B", "integer": "I", "semi_continuous": "S"}
    return next((letter for flag, letter in kinds.items() if variable.attrs.get(flag)), "C")


def _active(constraint: Any) -> NDArray[np.bool_]:
    return (_flat(constraint, "labels") >= 0) & (_terms(constraint, "vars") >= 0).any(axis=1)


def _flat(item: Any, field: str) -> NDArray:
    sizes = item.data.variables["labels"].sizes
    return item.data.variables[field].set_dims(sizes).to_numpy().ravel()


def _terms(constraint: Any, field: str) -> NDArray:
    """One row for each label, and one column for each term."""
    labels, terms = constraint.data.variables["labels"], constraint.data.sizes[TERM_DIM]
    values = constraint.data.variables[field].set_dims({**labels.sizes, TERM_DIM: terms})
    return values.to_numpy().reshape(labels.size, terms)


def _joined(parts: list[NDArray], dtype: type | str) -> NDArray:
    return np.concatenate([np.empty(0, dtype), *parts]).astype(dtype, copy=False)
