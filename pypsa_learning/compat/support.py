"""Which versions of PyPSA and linopy are supported, and what we rely on in them.

A newer version is not refused for its number, but checked for these names when learning is used.
The file ends with the one call that differs between the supported versions of HiGHS.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from inspect import Parameter
from typing import Any

import highspy
from packaging.version import Version

from pypsa_learning.compat.pypsa_api import find
from pypsa_learning.errors import LearningError

TESTED = {"pypsa": ("1.0.7", "1.4"), "linopy": ("0.5.8", "0.10")}
"""The oldest release, and the newest series of releases."""

_OPTIMIZE = "optimization.optimize:OptimizationAccessor"
_SOLVING = "extra_functionality", "solver_name", "solver_options", "assign_all_duals"
_BUILDING = "snapshots", "multi_investment_periods"

RELIED_ON: dict[str, dict[str, Sequence[str]]] = {
    "pypsa": {
        f"{_OPTIMIZE}.__call__": (*_BUILDING, *_SOLVING, "model_kwargs", "compute_infeasibilities"),
        f"{_OPTIMIZE}.create_model": (*_BUILDING, "consistency_check"),
        f"{_OPTIMIZE}.solve_model": _SOLVING,
        f"{_OPTIMIZE}.assign_solution": (),
        f"{_OPTIMIZE}.assign_duals": (),
        f"{_OPTIMIZE}.post_processing": (),
        f"{_OPTIMIZE}._add_near_opt_constraint": ("slack",),
        f"{_OPTIMIZE}._solve_single_direction": (),
        f"{_OPTIMIZE}.optimize_with_rolling_horizon": (),
        f"{_OPTIMIZE}.optimize_transmission_expansion_iteratively": ("link_unit_size",),
        "networks:Network.consistency_check": ("strict",),
        "networks:Network.meta.fset": (),
        "descriptors:nominal_attrs": (),
        "common:as_index": (),
        "_options:options._children": (),
    },
    "linopy": {
        "model:Model.add_variables": ("coords", "name", "binary", "integer"),
        "model:Model.add_constraints": ("name",),
        "model:Model.remove_constraints": (),
        "model:Model.reset_solution": (),
        "model:Model.matrices": (),
        "model:Model.solve": ("solver_name",),
        "config:options._current_values": (),
        "io:get_printers": (),
        "variables:Variables.remove": (),
        "variables:Variable.range": (),
        "expressions:LinearExpression": ("data", "model"),
    },
}
"""By package: each name, with the arguments that it must take."""


def installed(package: str) -> str:
    """The version of a package that is imported, such as "pypsa"."""
    return str(find(f"{package}:__version__"))


def is_newer_than_tested(package: str) -> bool:
    """Whether it is of a later series than `TESTED` names."""
    return Version(installed(package)).release[:2] > Version(TESTED[package][1]).release


def require_interface(*packages: str) -> None:
    """Raise one error if these packages lack any name or argument that we rely on."""
    if lacking := [what for package in packages for what in _lacking(package)]:
        raise mismatch("; ".join(lacking))


def mismatch(cause: str) -> LearningError:
    """The error for versions that do not work with ours, with the command that installs others."""
    found = " and ".join(f"{package} {installed(package)}" for package in TESTED)
    wanted = " ".join(f'"{name}>={low},<{_after(high)}"' for name, (low, high) in TESTED.items())
    return LearningError(
        f"This version of pypsa_learning does not work with {found}: {cause}. Upgrade "
        f"pypsa_learning, or go to versions that it was tested with: pip install {wanted}. "
        "Networks without technologies, and solves with learning=False, are not affected."
    )


def _lacking(package: str) -> list[str]:
    lacking = []
    for path, arguments in RELIED_ON[package].items():
        found, name = find(f"{package}.{path}"), f"{package}'s {path.partition(':')[2]}"
        if found is None:
            lacking.append(f"{name} is missing")
        else:
            lacking += [f"{name} takes no `{key}`" for key in arguments if not _takes(found, key)]
    return lacking


def _takes(function: Callable[..., Any], argument: str) -> bool:
    """A function of *args and **kwargs is someone's wrapper, and takes whatever it wraps."""
    parameters = inspect.signature(function).parameters
    kinds = {parameter.kind for parameter in parameters.values()}
    return argument in parameters or kinds >= {Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD}


def _after(series: str) -> str:
    version = Version(series)
    return f"{version.major}.{version.minor + 1}"


def conflicting_rows(highs: highspy.Highs, options: Mapping[str, Any]) -> list[int]:
    """The rows of an irreducible infeasible subsystem; none if the model's LP is feasible."""
    # In newer versions a strategy is a sum of flags, and `getIis` returns what it has found.
    strategies = {name: int(value) for name, value in highspy.IisStrategy.__members__.items()}
    flags = "kIisStrategyIrreducible" in strategies
    names = ("FromLp", "Irreducible") if flags else ("FromLpRowPriority",)
    strategy = sum(strategies[f"kIisStrategy{name}"] for name in names)
    for key, value in {"output_flag": False, "iis_strategy": strategy, **options}.items():
        highs.setOptionValue(key, value)
    if flags:
        return list(highs.getIis()[1].row_index_)
    found = highspy.HighsIis()  # type: ignore[attr-defined]
    highs.getIis(found)  # type: ignore[call-arg]
    return list(found.row_index)  # type: ignore[attr-defined]
