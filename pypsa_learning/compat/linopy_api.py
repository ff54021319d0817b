"""One way to ask any supported linopy for its features, and to add to a model."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import linopy
import xarray as xr

from pypsa_learning.errors import LearningError

TERM_DIM, FACTOR_DIM = "_term", "_factor"
SOS_TYPE, SOS_DIM = "sos_type", "sos_dim"


def _parameters(method: Any) -> frozenset[str]:
    return frozenset(inspect.signature(method).parameters)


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


def sos_variables(model: linopy.Model) -> list[linopy.Variable]:
    return [v for _, v in model.variables.items() if v.attrs.get(SOS_TYPE) in (1, 2)]


@contextmanager
def sos_as_binaries(model: linopy.Model, wanted: bool = True) -> Iterator[None]:
    """For a while, binary variables stand in for the model's special ordered sets."""
    if not (wanted and sos_variables(model)):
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
