"""All that we replace in PyPSA and linopy, in one table. docs/architecture.md shows it."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import partial, wraps
from typing import Any, NamedTuple, NoReturn

from pypsa import Network

from pypsa_learning.compat.pypsa_api import find
from pypsa_learning.compat.statistics import count_paid_costs
from pypsa_learning.compat.support import mismatch
from pypsa_learning.integration import cycles, files, optimize, workflows
from pypsa_learning.model import infeasibility
from pypsa_learning.model.call import original
from pypsa_learning.parameters.fields import describe
from pypsa_learning.parameters.options import Options


class Patch(NamedTuple):
    """One method of PyPSA or linopy. `original[name]` keeps theirs, for ours to call."""

    owner: str
    name: str
    ours: Callable[..., Any]


_OPTIMIZE = "pypsa.optimization.optimize:OptimizationAccessor"
_MGA = "pypsa.optimization.mga:OptimizationAbstractMGAMixin"
_EXPRESSIONS = "pypsa.optimization.expressions:StatisticExpressionsAccessor"
_NETWORK, _MODEL = "pypsa:Network", "linopy:Model"
_SOLVES = "__call__", "create_model", "solve_model"
_LEARNING = f"""\
learning : dict or False, optional
    From pypsa_learning: False to solve without the technologies of `n.learning`, or else options,
    as in learning={{"method": "global", "gap": 0.001}}.

{describe(Options, 8)}
"""

PATCHES = [
    Patch(_OPTIMIZE, "__call__", optimize.optimize),
    Patch(_OPTIMIZE, "create_model", optimize.create_model),
    Patch(_OPTIMIZE, "solve_model", optimize.solve_model),
    Patch(_OPTIMIZE, "assign_solution", optimize.assign_solution),
    *(Patch(_OPTIMIZE, name, workflows.workflow(name)) for name in workflows.WORKFLOWS),
    Patch(_OPTIMIZE, workflows.MGA_BUDGET, workflows.limit_cost),
    Patch(_MGA, workflows.MGA_WORKER, workflows.in_worker),
    Patch(_EXPRESSIONS, "capex", workflows.capex),
    *(Patch(_NETWORK, name, files.importer(name)) for name in files.IMPORTERS),
    Patch(_NETWORK, "export_to_excel", files.export_to_excel),
    Patch(_NETWORK, "merge", files.merge),
    Patch(_NETWORK, "meta", files.set_meta),
    Patch("pypsa.network:power_flow", cycles.CYCLE_BASIS, cycles.cycle_basis),
    Patch(_MODEL, "solve", optimize.solve_linopy_model),
    Patch(_MODEL, "assign_result", optimize.assign_result),
    Patch(_MODEL, "compute_infeasibilities", infeasibility.compute_infeasibilities),
]
"""Beside these, `count_paid_costs` wraps the functions inside `n.statistics.capex` and `fom`, and
tells clustering of our output columns. Networks also get their `learning`."""


def install(accessor: type) -> None:
    """Apply the patches, and give networks their `learning`; once.

    What this PyPSA lacks is left out, for `compat.support` to name when learning is used.
    """
    if original:
        return
    # Our argument would take the place of PyPSA's own, so its solves are then left alone.
    solves = [getattr(find(_OPTIMIZE), name, None) for name in _SOLVES]
    clashes = any("learning" in inspect.signature(f).parameters for f in solves if f)
    for path, name, ours in PATCHES:
        if clashes and path in (_OPTIMIZE, _MGA):
            continue
        theirs = inspect.getattr_static(owner := find(path), name, None) if find(path) else None
        if theirs is not None:
            original[name] = getattr(owner, name)
            setattr(owner, name, _in_place_of(theirs, ours))
    for name in _SOLVES:
        if name in original:
            _show_learning(getattr(find(_OPTIMIZE), name))
    if "__call__" in original:
        # `help(n.optimize)` begins with the docstring of the class.
        find(_OPTIMIZE).__doc__ = f"{inspect.getdoc(find(_OPTIMIZE))}\n\n{_LEARNING}"
    count_paid_costs()
    # Unless `n.optimize()` is ours, it would ignore the technologies without a word.
    getter = accessor if "__call__" in original else partial(_refuse, clashes)
    Network.learning = property(getter, doc=accessor.__doc__)  # type: ignore[attr-defined]


def _in_place_of(theirs: Any, ours: Callable[..., Any]) -> Any:
    if isinstance(theirs, property):
        return theirs.setter(ours)
    return staticmethod(ours) if isinstance(theirs, staticmethod) else wraps(theirs)(ours)


def _show_learning(method: Any) -> None:
    """Add `learning=` to what `help` shows of one of PyPSA's methods."""
    *named, last = (signature := inspect.signature(method)).parameters.values()
    if last.kind is last.VAR_KEYWORD:
        kind = "dict | bool | None"
        ours = inspect.Parameter("learning", last.KEYWORD_ONLY, default=None, annotation=kind)
        method.__signature__ = signature.replace(parameters=[*named, ours, last])
    heading = "Parameters\n----------\n"
    before, found, after = (inspect.getdoc(method) or "").partition(heading)
    method.__doc__ = before + "\n\n" * (not found) + heading + _LEARNING + after


def _refuse(clashes: bool, n: Network) -> NoReturn:
    why = "has an argument `learning` of its own" if clashes else "cannot be extended"
    raise mismatch(f"its `n.optimize` {why}")
