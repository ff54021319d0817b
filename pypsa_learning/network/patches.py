"""Everything that patches PyPSA or reaches for a private name of it."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any

import pandas as pd
from pypsa import Network
from pypsa._linopy_compat import suppress_semantics_warnings
from pypsa.optimization.mga import OptimizationAbstractMGAMixin
from pypsa.optimization.optimize import OptimizationAccessor, _resolve_include_objective_constant

from pypsa_learning.results import storage

Optimizer = Any
"""PyPSA's `n.optimize`."""
BUILD = "_learning"
"""Our attribute of `n.optimize`, which is copied and pickled with the model but never exported."""
MGA_BUDGET = "_add_near_opt_constraint"

original: dict[str, Any] = {}
"""What we have replaced, by name."""

linopy_as_in_pypsa = suppress_semantics_warnings
resolve_objective_constant = _resolve_include_objective_constant


def install(accessor: type, methods: Mapping[str, Callable[..., Any]]) -> None:
    """Give networks `learning`, and replace these methods of `n.optimize`; once."""
    if original:
        return
    for name, method in methods.items():
        _replace(OptimizationAccessor, name, wraps(getattr(OptimizationAccessor, name))(method))
    _replace(OptimizationAbstractMGAMixin, "_solve_single_direction", staticmethod(_in_worker))
    _replace(Network, "meta", inspect.getattr_static(Network, "meta").setter(_set_meta))
    _replace(Network, "learning", property(accessor, doc=accessor.__doc__))


def arguments_of(name: str, *args: Any, **kwargs: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The named arguments of a call to one of PyPSA's methods, and the others."""
    bound = inspect.signature(original[name]).bind(None, *args, **kwargs)
    bound.apply_defaults()
    named = dict(list(bound.arguments.items())[1:])
    return named, named.pop("kwargs")


def network_of(optimizer: Optimizer) -> Network:
    n: Network = optimizer._n
    return n


def model_snapshots(n: Network) -> pd.Index:
    """What PyPSA hands to `extra_functionality`."""
    return n.optimize._window.model_index


def objective_of(n: Network) -> float:
    """`n.objective`, as a number and without the warning of an unsolved network."""
    return float("nan" if n._objective is None else n._objective)


def set_objective(n: Network, value: float) -> None:
    n._objective = value


def copy_without_model(n: Network) -> Network:
    """`n.copy()`, which would copy the model too, or refuse if a solver holds it."""
    model, build = n._model, vars(n.optimize).pop(BUILD, None)
    n._model = None
    try:
        return n.copy()
    finally:
        n._model = model
        if build is not None:
            setattr(n.optimize, BUILD, build)


def forget_solution(n: Network) -> None:
    """Reset all outputs to their defaults."""
    n._objective = n._objective_constant = None
    n.remove("SubNetwork", n.c.sub_networks.static.index)
    for c in n.components:
        outputs = c.defaults[c.defaults["status"] == "Output"]
        for key in outputs.index.intersection(list(c.dynamic)):
            c.dynamic[key] = c.dynamic[key].iloc[:, :0]
        for key in c.static.columns[c.static.columns.str.contains(r"_opt$|^mu$")]:
            c.static[key] = 0.0


def _replace(owner: type, name: str, new: Any) -> None:
    original[name] = getattr(owner, name, None)
    setattr(owner, name, new)


def _in_worker(*args: Any, **kwargs: Any) -> Any:
    """Unpickling this makes PyPSA's worker processes import us, so that they learn too."""
    return original["_solve_single_direction"](*args, **kwargs)


def _set_meta(n: Network, new: dict[str, Any]) -> None:
    """PyPSA-Eur replaces `n.meta` with its configuration, which must not drop the curves."""
    ours = vars(n).get("_meta", {}).get(storage.KEY)
    original["meta"].fset(n, new)
    if ours is not None and storage.KEY not in new:
        n._meta = {**new, storage.KEY: ours}
