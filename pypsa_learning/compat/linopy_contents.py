"""All that a linopy model can carry, and what a solve with learning does with each.

We read the model as matrices and solve those, so whatever linopy stores beside them would be lost
without a word. `CONTENTS` lists every field that any supported linopy stores, by linopy's own
name without leading underscores. `check_contents` refuses those that we cannot honour, and warns
of one that a newer linopy has added.
"""

from __future__ import annotations

import inspect
import logging
from collections.abc import Iterator, Sized
from enum import Enum
from typing import Any, TypeGuard

import linopy
import numpy as np
import pandas as pd
import xarray as xr

from pypsa_learning.errors import raise_problems, some

logger = logging.getLogger(__name__)


class Handling(Enum):
    HANDLED = "It acts as in a plain solve."
    IDLE = "It is a name, a cache, a result or a record, and has no bearing on the optimum."
    REFUSED = "A model that has it is refused."


def _fields(handled: str, idle: str, refused: str = "") -> dict[str, Handling]:
    listed = zip((handled, idle, refused), Handling, strict=True)
    return {name: treatment for names, treatment in listed for name in names.split()}


CONTENTS = {
    "variable": _fields(
        # A mask is a label of -1. `fix` sets the bounds, and `relax` the kind.
        handled="labels lower upper binary integer semi_continuous sos_type sos_dim big_m_upper "
        "scaling",
        idle="name model label_range solution stashed_lower stashed_upper",
    ),
    "constraint": _fields(
        # A frozen constraint holds its terms as `csr`. `soften` adds ordinary variables and costs.
        handled="labels vars coeffs sign rhs scaling csr active_positions con_labels",
        idle="name model label_range dual assigned coef_dirty cindex coords grid positional_cache "
        "slack slack_positive slack_negative",
        # Only two solvers have indicator constraints, and no bound from duals holds with them.
        refused="binary_var binary_val binvar_labels binval",
    ),
    # `model.matrices` refuses a sense of "max", and linopy an expression with a constant.
    "objective": _fields(handled="expression sense scaling", idle="model value"),
    "model": _fields(
        handled="variables constraints objective auto_mask chunk dtypes force_dim_names "
        "freeze_constraints sparse piecewise_formulations relaxed_registry sos_reformulation_state",
        idle="expressions parameters blocks matrices solution dual status termination_condition "
        "solver solver_model solver_name solver_dir set_names_in_solver_io xCounter cCounter "
        "varnameCounter exprnameCounter connameCounter pwlCounter",
    ),
}
"""By the kind of thing that carries them: the fields, each with its treatment."""


def check_contents(model: linopy.Model) -> None:
    """Raise for what learning cannot honour, and warn of fields that the table lacks."""
    refused: dict[str, None] = {}
    unknown: dict[str, list[str]] = {}
    for kind, name, item in parts_of(model):
        for field, value in fields_of(item).items():
            treatment = CONTENTS[kind].get(field)
            if treatment is Handling.REFUSED and value is not None:
                refused[name] = None
            elif treatment is None and not _is_default(item, field, value):
                unknown.setdefault(f"{field!r} of the {kind}", []).append(name)
    if refused:
        cause = f"Learning cannot be combined with indicator constraints: {some(refused)}."
        raise_problems([f"{cause} Use a big M."])
    for field, names in unknown.items():
        logger.warning(
            "This version of pypsa_learning does not know %s, and may solve as if it were not set. "
            "If it changes the optimum, leave it out or upgrade pypsa_learning.",
            f"{field} {some(names)}" if any(names) else field,
        )


def parts_of(model: linopy.Model) -> Iterator[tuple[str, str, Any]]:
    """Everything in a model that carries fields: its kind in `CONTENTS`, its name, and itself."""
    yield from (("model", "", model), ("objective", "", model.objective))
    yield from (("variable", name, item) for name, item in model.variables.items())
    yield from (("constraint", name, item) for name, item in model.constraints.items())


def fields_of(item: Any) -> dict[str, Any]:
    """What it stores: its own attributes, and the arrays and attributes of its dataset."""
    slots = [name for kind in type(item).__mro__ for name in getattr(kind, "__slots__", ())]
    names = [name for name in (*slots, *getattr(item, "__dict__", ())) if not name.endswith("__")]
    fields = {name: getattr(item, name, None) for name in names}
    if isinstance(data := fields.get("_data"), xr.Dataset):
        del fields["_data"]
        fields |= {str(key): data.variables[key] for key in data.data_vars} | data.attrs
    return {str(name).lstrip("_"): value for name, value in fields.items()}


def _is_default(item: Any, field: str, value: Any) -> bool:
    """Whether it is empty, or as in a model that uses nothing special."""
    if value is None or value is False or (_is_container(value) and not len(value)):
        return True
    plain = (fields_of(p) for _, _, p in parts_of(_plain_model()) if type(p) is type(item))
    default = next(plain, {}).get(field)
    if default is None or _is_container(value):
        return _is_container(default) and _is_container(value) and len(value) == len(default)
    if not isinstance(value, xr.Variable | np.ndarray | np.generic | str | int | float):
        # Of any other object we cannot tell.
        return type(value) is type(default)
    return bool(pd.Series(np.ravel(value)).isin(np.ravel(default)).all())


def _is_container(value: Any) -> TypeGuard[Sized]:
    return isinstance(value, Sized) and not isinstance(value, xr.Variable | np.ndarray | str)


def _plain_model() -> linopy.Model:
    model = linopy.Model()
    x = model.add_variables(coords=[pd.RangeIndex(1, name="i")], name="x")
    model.add_constraints(x >= 0)
    if "freeze" in inspect.signature(model.add_constraints).parameters:
        model.add_constraints(x >= 0, freeze=True)
    model.add_objective(x.sum())
    return model
