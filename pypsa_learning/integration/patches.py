"""All that we replace in PyPSA and linopy, in one table. docs/architecture.md shows it.

The replacements that solve are in `optimize` and `workflows`. The others are here. They keep
learning data whole and true when PyPSA imports, exports or merges a network, and give a meshed grid
the same model in every process, so that saved work is recognised.
"""

from __future__ import annotations

import inspect
import logging
import os
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import partial, wraps
from typing import Any, NamedTuple, NoReturn

from pypsa import Network

from pypsa_learning.compat.pypsa_api import count_paid_costs, find
from pypsa_learning.compat.support import mismatch
from pypsa_learning.errors import LearningError, some
from pypsa_learning.history import storage
from pypsa_learning.history.replay import STALE, is_stale
from pypsa_learning.integration import optimize, workflows
from pypsa_learning.members.assets import asset_table, is_member
from pypsa_learning.model import infeasibility
from pypsa_learning.model.call import original
from pypsa_learning.parameters.fields import describe
from pypsa_learning.parameters.options import Options
from pypsa_learning.results.paid_costs import book_plain_plan
from pypsa_learning.results.written_costs import has_written_costs

logger = logging.getLogger(__name__)

IMPORTERS = [f"import_from_{kind}" for kind in ("csv_folder", "excel", "hdf5", "netcdf")]
CYCLE_BASIS = "bfs_refined_cycle_basis"


def _cycle_basis(graph: Any, *args: Any, **kwargs: Any) -> list[list[Hashable]]:
    """PyPSA walks sets of buses, whose order differs between processes unless they are numbers."""
    if os.environ.get("PYTHONHASHSEED", "").isdigit():
        # The order is fixed already, and it is the one in what version 0.2 has saved.
        return original[CYCLE_BASIS](graph, *args, **kwargs)
    buses, numbered = list(graph), type(graph)()
    number = {bus: i for i, bus in enumerate(buses)}
    numbered.add_nodes_from(range(len(buses)))
    numbered.add_edges_from((number[one], number[other]) for one, other in graph.edges)
    return [[buses[i] for i in cycle] for cycle in original[CYCLE_BASIS](numbered, *args, **kwargs)]


def _importer(name: str) -> Callable[..., Any]:
    def imported(n: Network, *args: Any, **kwargs: Any) -> Any:
        """A file that was solved again without us must not show its former plan's discounts."""
        result = original[name](n, *args, **kwargs)
        # A network opens whatever is wrong with our data. That is reported when it is used.
        with suppress(LearningError):
            if storage.KEY in n.meta:
                storage.rejoin(n)
                if is_stale(n):
                    if not has_written_costs(n):
                        book_plain_plan(n)
                    logger.warning(STALE)
        return result

    return imported


def export_to_excel(n: Network, *args: Any, **kwargs: Any) -> Any:
    """PyPSA gives each entry of `meta` one cell, and a cell cuts long text short."""
    if storage.KEY not in n.meta:
        return original["export_to_excel"](n, *args, **kwargs)
    whole = n.meta
    n.meta = storage.split_for_excel(whole)
    try:
        return original["export_to_excel"](n, *args, **kwargs)
    finally:
        n.meta = whole


def merge(n: Network, other: Network, *args: Any, **kwargs: Any) -> Any:
    """PyPSA keeps the first network's `meta`, whose results know nothing of the other's assets."""
    own, others = storage.load(n), storage.load(other)
    result = original["merge"](n, other, *args, **kwargs)
    if lost := [name for name, t in others.technologies.items() if own.technologies.get(name) != t]:
        logger.warning(
            "A merge keeps the first network's technologies only, so not the other's %s. "
            "Add them to the merged network.",
            some(lost),
        )
    if own.solution is not None and is_member(own.technologies, asset_table(other)).any():
        storage.update(n if result is None else result, solution=None)
        logger.warning("The merge adds members, so the learning results are dropped. Solve again.")
    return result


def _set_meta(n: Network, new: dict[str, Any]) -> None:
    """PyPSA-Eur replaces `n.meta` with its configuration, which must not drop the curves."""
    ours = storage.entries(vars(n).get("_meta", {}))
    original["meta"].fset(n, new)
    if ours and storage.KEY not in new:
        n._meta = {**new, **ours}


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
    *(Patch(_NETWORK, name, _importer(name)) for name in IMPORTERS),
    Patch(_NETWORK, "export_to_excel", export_to_excel),
    Patch(_NETWORK, "merge", merge),
    Patch(_NETWORK, "meta", _set_meta),
    Patch("pypsa.network:power_flow", CYCLE_BASIS, _cycle_basis),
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
    optimizer = find(_OPTIMIZE)
    # Our argument would take the place of PyPSA's own, so its solves are then left alone.
    solves = [getattr(optimizer, name, None) for name in _SOLVES]
    clashes = any("learning" in inspect.signature(f).parameters for f in solves if f)
    for path, name, ours in PATCHES:
        if (owner := find(path)) is None or (clashes and path in (_OPTIMIZE, _MGA)):
            continue
        if (theirs := inspect.getattr_static(owner, name, None)) is not None:
            original[name] = getattr(owner, name)
            setattr(owner, name, _in_place_of(theirs, ours))
    for name in _SOLVES:
        if name in original:
            _show_learning(getattr(optimizer, name))
    if "__call__" in original:
        # `help(n.optimize)` begins with the docstring of the class.
        optimizer.__doc__ = f"{inspect.getdoc(optimizer)}\n\n{_LEARNING}"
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
