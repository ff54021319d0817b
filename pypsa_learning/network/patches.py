"""Everything that patches PyPSA or reaches for a private name of it."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, NoReturn

from pypsa import Network

from pypsa_learning.compat.pypsa_api import find
from pypsa_learning.compat.statistics import count_paid_costs
from pypsa_learning.compat.support import mismatch
from pypsa_learning.results import storage

MGA_BUDGET = "_add_near_opt_constraint"
_MGA_WORKER = "_solve_single_direction"

original: dict[str, Any] = {}
"""What we have replaced, by name."""

resolve_objective_constant = find("pypsa.optimization.optimize:_resolve_include_objective_constant")


def install(accessor: type, methods: Mapping[str, Callable[..., Any]]) -> None:
    """Give networks `learning`, and replace these methods of `n.optimize`; once.

    What this PyPSA lacks is left out, for `compat.support` to name when learning is used.
    """
    if original:
        return
    optimizer = find("pypsa.optimization.optimize:OptimizationAccessor")
    for name, method in methods.items():
        if optimizer and hasattr(optimizer, name):
            _replace(optimizer, name, wraps(getattr(optimizer, name))(method))
    if hasattr(mga := find("pypsa.optimization.mga:OptimizationAbstractMGAMixin"), _MGA_WORKER):
        _replace(mga, _MGA_WORKER, staticmethod(_in_worker))
    if isinstance(meta := inspect.getattr_static(Network, "meta", None), property):
        _replace(Network, "meta", meta.setter(_set_meta))
    # Unless `n.optimize()` is ours, it would ignore the technologies without a word.
    getter = accessor if "__call__" in original else _refuse
    _replace(Network, "learning", property(getter, doc=accessor.__doc__))
    count_paid_costs()


def wrap(wrappers: Mapping[str, Callable[..., Any]]) -> None:
    """Route PyPSA's methods, by "module:Class.method", through functions that take them first."""
    for path, wrapper in wrappers.items():
        if path not in original and (method := find(path)) is not None:
            owner, _, name = path.rpartition(".")
            original[path] = method
            setattr(find(owner), name, _through(wrapper, method))


def arguments_of(name: str, *args: Any, **kwargs: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The named arguments of a call to one of PyPSA's methods, and the others."""
    signature = inspect.signature(original[name])
    bound = signature.bind(None, *args, **kwargs)
    bound.apply_defaults()
    named = dict(list(bound.arguments.items())[1:])
    last = list(signature.parameters.values())[-1]
    return named, named.pop(last.name) if last.kind is last.VAR_KEYWORD else {}


def _replace(owner: type, name: str, new: Any) -> None:
    original[name] = getattr(owner, name, None)
    setattr(owner, name, new)


def _refuse(n: Network) -> NoReturn:
    raise mismatch("its `n.optimize` cannot be extended")


def _through(wrapper: Callable[..., Any], method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        return wrapper(method, *args, **kwargs)

    return wrapped


def _in_worker(*args: Any, **kwargs: Any) -> Any:
    """Unpickling this makes PyPSA's worker processes import us, so that they learn too."""
    return original[_MGA_WORKER](*args, **kwargs)


def _set_meta(n: Network, new: dict[str, Any]) -> None:
    """PyPSA-Eur replaces `n.meta` with its configuration, which must not drop the curves."""
    ours = storage.entries(vars(n).get("_meta", {}))
    original["meta"].fset(n, new)
    if ours and storage.KEY not in new:
        n._meta = {**new, **ours}
