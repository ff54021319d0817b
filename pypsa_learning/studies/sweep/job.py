"""Solve one case of a sweep, in whichever process that happens.

A `CaseJob` carries all that the cases have in common: the network, the arguments and the options of
the caller's libraries. Calling it solves a case, and gives the outcome as JSON data.
"""

from __future__ import annotations

import itertools
import logging
import pickle
import threading
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import linopy
import numpy as np
import pandas as pd
import pypsa
from pypsa import Network

from pypsa_learning.compat.pypsa_api import chosen_snapshots, nominal_attrs
from pypsa_learning.fingerprint import fingerprint
from pypsa_learning.history import storage
from pypsa_learning.integration.optimize import call_for, learns
from pypsa_learning.legacy.digests import NAME_LENGTH, part_orders
from pypsa_learning.members.assets import asset_table
from pypsa_learning.members.curves import OUTPUT_VARIABLES
from pypsa_learning.members.membership import new_capacity
from pypsa_learning.methods.search import WarmStart
from pypsa_learning.model.build import build_of, stored_options
from pypsa_learning.model.call import with_options
from pypsa_learning.parameters.options import options_for
from pypsa_learning.saved.case_files import CaseRecord
from pypsa_learning.saved.inputs import (
    deciding_library_options,
    deciding_options,
    learning_data,
    objective_terms,
    observe,
    stated_technologies,
)
from pypsa_learning.solve import Mode, run_mode
from pypsa_learning.studies.sweep.cases import Case, apply_case

logger = logging.getLogger(__name__)

CasePlan = dict[str, Any]
"""By component, each asset's `capacity` and its mean `output` in each period, if that is needed;
and the `constant` of the objective."""


class _AlreadySaved(Exception):
    """The model is one that a saved case was solved on."""


@dataclass(frozen=True)
class CaseJob:
    """What all cases have in common."""

    network: bytes
    """Pickled by the sweep itself, so that each case gets its own copy."""
    arguments: dict[str, Any]
    options: LibraryOptions
    with_output: bool
    """Whether plans need their yearly output, as some case's experience is output."""

    def __call__(
        self,
        case: Case,
        saved: Collection[str] = (),
        *,
        start: CasePlan | None = None,
        memory: WarmStart | None = None,
        donor: bool = False,
    ) -> CaseRecord:
        """Solve a case, unless its `additions` are among the `saved`: then only they come back.

        The record of a `donor` has the `memory` that other cases can start from.
        """
        record: CaseRecord = {}
        try:
            with self.options.applied(), _collected_warnings() as warnings_found:
                n, arguments = self.network_of(case), self._watched(case, record, saved)
                if start is not None:
                    arguments = with_options(arguments, start=self._holding(start))
                if not learns(n, arguments.get("learning")):
                    return {"error": "no plan with learning: no member can be built"}
                call = replace(call_for(n, arguments), warm_start=memory or WarmStart())
                found = run_mode(Mode(), call)
                record["warnings"] = "\n".join(warnings_found)
                record |= {"memory": found.warm_start} if donor else {}
                return self._outcome(n, found.condition, record)
        except _AlreadySaved:
            return record
        except Exception as error:  # whatever goes wrong in one case, the others go on
            return failure(error)

    def network_of(self, case: Case) -> Network:
        """A fresh copy of the sweep's network, with the case's values."""
        n: Network = pickle.loads(self.network)
        apply_case(n, case)
        return n

    def _holding(self, plan: CasePlan) -> Network:
        n = self.network_of({})
        restore(n, plan, self.arguments)
        return n

    def _watched(self, case: Case, record: CaseRecord, saved: Collection[str]) -> dict[str, Any]:
        """The arguments, with an `extra_functionality` that notes its additions in the record."""
        if not (function := self.arguments.get("extra_functionality")):
            return self.arguments

        def watched(n: Network, snapshots: pd.Index) -> None:
            record.update(_additions(partial(function, n, snapshots), n, case, saved))
            if "saved_as" in record:
                raise _AlreadySaved

        return self.arguments | {"extra_functionality": watched}

    def _outcome(self, n: Network, condition: str, record: CaseRecord) -> CaseRecord:
        stored = storage.load(n)
        if (solution := stored.solution) is None:
            return {"error": f"no plan with learning: the solve ended with {condition!r}"}
        if solution.report["interrupted"]:
            raise KeyboardInterrupt
        return record | {
            "report": solution.report,
            "results": solution.results,
            "technologies": stated_technologies(stored.technologies),
            "built": _built_by_carrier(n),
            "plan": _extract(n, self.arguments, self.with_output),
        }


def failure(error: BaseException | None) -> CaseRecord:
    """The record of a case that raised this, or whose worker did."""
    return {"error": f"{type(error).__name__}: {error}"}


def _additions(
    function: Callable[[], Any], n: Network, case: Case, saved: Collection[str]
) -> CaseRecord:
    """Call a case's `extra_functionality`, and tell what it has done.

    `additions` is a digest of all that, and `model_additions` one without its changes to the
    learning data, if there are any. `saved_as` is that of the `saved` digests which fits.
    """
    objective, before = objective_terms(n.model), learning_data(n)
    function()
    attachment = build_of(n).attachment
    found = observe(n.model, objective, attachment.own_names if attachment else ())
    notes: CaseRecord = {"additions": found.digest(), "additions_use_curves": found.use_curves}
    older = (found.digest(order)[:NAME_LENGTH] for order in part_orders(found.part_names, saved))
    digests: Iterable[str] = itertools.chain([notes["additions"]], older)
    if learning_data(n) != before:
        _keep_to(case, n)
        notes["model_additions"] = notes["additions"]
        # The data name the file of an outlook, and the options hold its content.
        options = deciding_options(options_for(stored_options(n), None))
        notes["additions"] = fingerprint(notes["additions"], learning_data(n), options)[:32]
        digests = [notes["additions"]]
    fitting = (key for key in digests if key in saved)
    return notes | ({"saved_as": key} if (key := next(fitting, None)) else {})


def _keep_to(case: Case, n: Network) -> None:
    """An `extra_functionality` may add a swept technology again, with values of its own."""
    left = storage.load(n).technologies
    apply_case(n, case)
    if storage.load(n).technologies != left:
        logger.warning(
            "extra_functionality sets a parameter that is swept. The case's value takes its place."
        )


def _extract(n: Network, arguments: dict[str, Any], with_output: bool) -> CasePlan:
    capacity = {
        name: n.c[name].static[f"{nominal}_opt"].tolist()
        for name, nominal in nominal_attrs.items()
        if not n.c[name].static.empty
    }
    plan = {"capacity": capacity, "constant": float(n.objective_constant or 0)}
    if with_output:
        snapshots = snapshots_of(n, arguments)
        plan["output"] = {
            name: _mean_output(n, name, snapshots) for name in capacity if name in OUTPUT_VARIABLES
        }
    return plan


def restore(n: Network, plan: CasePlan, arguments: dict[str, Any]) -> None:
    """Give a copy of the sweep's network this plan, with a dispatch that is even in each period."""
    for name, capacity in plan["capacity"].items():
        n.c[name].static[f"{nominal_attrs[name]}_opt"] = np.array(capacity, dtype=float)
    for name, output in plan.get("output", {}).items():
        c, snapshots = n.c[name], snapshots_of(n, arguments)
        even = np.array(output)[_periods(snapshots)]
        c.dynamic[OUTPUT_VARIABLES[name]] = pd.DataFrame(even, snapshots, c.static.index)


def _built_by_carrier(n: Network) -> dict[str, list[Any]]:
    assets = asset_table(n).query("extendable and active").drop_duplicates(["component", "name"])
    new = assets.assign(new=new_capacity(n, assets)).groupby(["component", "carrier"])["new"]
    return {str(key): column.tolist() for key, column in new.sum().reset_index().items()}


def snapshots_of(n: Network, arguments: dict[str, Any]) -> pd.Index:
    """Those that a sweep with these arguments solves."""
    return chosen_snapshots(n, arguments.get("snapshots"))


def _mean_output(n: Network, name: str, snapshots: pd.Index) -> list[list[float]]:
    c, hours = n.c[name], n.snapshot_weightings["generators"].loc[snapshots]
    dispatch = c.dynamic[OUTPUT_VARIABLES[name]].reindex(index=snapshots, columns=c.static.index)
    periods = _periods(snapshots)
    energy = dispatch.mul(hours, axis=0).groupby(periods).sum()
    return energy.div(hours.groupby(periods).sum(), axis=0).fillna(0).to_numpy().tolist()


def _periods(snapshots: pd.Index) -> np.ndarray:
    if isinstance(snapshots, pd.MultiIndex):
        return pd.factorize(snapshots.get_level_values(0))[0]
    return np.zeros(len(snapshots), dtype=int)


@contextmanager
def _collected_warnings() -> Iterator[list[str]]:
    """Keep our warnings with their case, and spare the user every case's log."""
    messages, thread = list[str](), threading.get_ident()

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if record.thread == thread:
                messages.append(record.getMessage())

    def not_routine(record: logging.LogRecord) -> bool:
        return record.thread != thread or record.levelno > logging.WARNING

    logging.basicConfig(level=logging.INFO)
    ours, collector = logging.getLogger("pypsa_learning"), Collector(logging.WARNING)
    handlers = list(logging.getLogger().handlers)
    ours.addHandler(collector)
    for handler in handlers:
        handler.addFilter(not_routine)
    try:
        yield messages
    finally:
        ours.removeHandler(collector)
        for handler in handlers:
            handler.removeFilter(not_routine)


class LibraryOptions:
    """The values of `pypsa.options` and `linopy.options` now, which other processes do not see."""

    _lock: ClassVar = threading.Lock()
    _users: ClassVar[int] = 0
    _before: ClassVar[LibraryOptions]

    def __init__(self) -> None:
        leaves = dict(_leaves(pypsa.options))
        self.pypsa = {path: leaf.value for path, leaf in leaves.items()}
        self.linopy = dict(linopy.options._current_values)
        defaults = {path: leaf._default for path, leaf in leaves.items()} | linopy.options._defaults
        changed = {k: v for k, v in (self.pypsa | self.linopy).items() if v != defaults[k]}
        self.deciding = deciding_library_options(changed)
        """Those that may decide a result, beside the ones that stand in for arguments."""

    def as_arguments(self, arguments: dict[str, Any]) -> dict[str, Any]:
        """Those that stand in for an argument that was not given, and are not at their default."""
        keys = "model_kwargs", "solver_name", "solver_options"
        chosen = {k: self.pypsa[f"params.optimize.{k}"] for k in keys if arguments.get(k) is None}
        chosen["semantics"] = self.linopy.get("semantics")
        return {k: v for k, v in chosen.items() if v not in (None, {}, "highs", "legacy")}

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Cases may share a process as threads, so only the last to leave restores its options."""
        shared = LibraryOptions
        with shared._lock:
            if not shared._users:
                shared._before = LibraryOptions()
            self._set()
            shared._users += 1
        try:
            yield
        finally:
            with shared._lock:
                shared._users -= 1
                if not shared._users:
                    shared._before._set()

    def _set(self) -> None:
        for path, value in self.pypsa.items():
            pypsa.options.set_option(path, value)
        linopy.options(**{k: v for k, v in self.linopy.items() if linopy.options[k] != v})


def _leaves(node: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, child in node._children.items():
        if isinstance(child, type(node)):
            yield from _leaves(child, f"{prefix}{name}.")
        else:
            yield prefix + name, child
