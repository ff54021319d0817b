"""Solve one case of a sweep, wherever that happens.

What an `extra_functionality` makes of a model.

Its code does not say: it may read globals, other modules or files. The model itself does.

What a case inherits from the caller: the libraries' options, and its share of the threads.

A case's plan as JSON data, with all that prices it on any other case's curves.
"""

from __future__ import annotations

import hashlib
import itertools
import logging
import pickle
import threading
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import linopy
import loky
import numpy as np
import pandas as pd
import pypsa
from linopy import Model
from pypsa import Network
from xarray import Dataset

from pypsa_learning.compat.pypsa_api import chosen_snapshots, nominal_attrs
from pypsa_learning.fingerprint import THREAD_OPTIONS, plain_name
from pypsa_learning.history import storage
from pypsa_learning.integration.optimize import call_for, learns
from pypsa_learning.members.assets import asset_table
from pypsa_learning.members.curves import OUTPUT_VARIABLES
from pypsa_learning.methods.search import WarmStart
from pypsa_learning.model.build import build_of
from pypsa_learning.model.call import with_options
from pypsa_learning.results.table import new_capacity
from pypsa_learning.solve import solve
from pypsa_learning.studies.sweep.cases import Case, apply_case

logger = logging.getLogger(__name__)


_LENGTH, _LENGTH_IN_0_2 = 32, 24


class Additions(NamedTuple):
    digest: str
    """Of the model without the curves, so that cases with the same additions have the same."""
    use_curves: bool
    """Whether a row, or a change to the objective, involves the learning cost or experience."""
    saved_as: str | None
    """The digest under which a case with these additions is saved, if there is one."""


def observe(
    function: Callable[..., Any], n: Network, snapshots: pd.Index, saved: Collection[str] = ()
) -> Additions:
    """Call an `extra_functionality` on a network whose model is built."""
    before = _objective(n.model)
    function(n, snapshots)
    model, change = n.model, _objective(n.model).sub(before, fill_value=0)
    change = change[change != 0].sort_index()
    used = [change.index.to_frame().to_numpy()]
    digest = hashlib.sha256(model.objective.sense.encode())
    # Rounded, as the difference carries the rounding errors of the curves' own terms.
    _add(digest, used[0], np.char.mod("%.10g", change.to_numpy()))
    attachment = build_of(n).attachment
    own_names = attachment.own_names if attachment else set()
    ours = [np.empty(0, dtype=int)]
    for name, variable in model.variables.items():
        if name in own_names:
            ours.append(variable.labels.to_numpy().ravel())
        else:
            kind = {key: value for key, value in variable.attrs.items() if key != "label_range"}
            _add(
                digest, repr(sorted(kind.items())), variable.labels, variable.lower, variable.upper
            )
    rows = [c.data for name, c in model.constraints.items() if name not in own_names]
    used += [data["vars"].to_numpy() for data in rows]
    labels = np.setdiff1d(np.concatenate(ours), -1)
    parts = sorted({str(key) for data in rows for key in data} - {"labels"})
    digests = _with_rows(digest, rows, [parts], _LENGTH)
    own = next(digests)
    if own not in saved and any(len(key) == _LENGTH_IN_0_2 for key in saved):
        # Version 0.2 took the parts in linopy's order, which differs from process to process.
        digests = _with_rows(digest, rows, itertools.permutations(parts), _LENGTH_IN_0_2)
    saved_as = next((key for key in itertools.chain([own], digests) if key in saved), None)
    return Additions(own, any(np.isin(part, labels).any() for part in used), saved_as)


def _with_rows(
    start: Any, rows: list[Dataset], orders: Iterable[Sequence[str]], length: int
) -> Iterator[str]:
    """The finished digest, for each order in which the parts of a constraint are taken."""
    arrays = [{key: part.to_numpy() for key, part in data.items()} for data in rows]
    for order in orders:
        digest = start.copy()
        for data in arrays:
            _add(digest, data["labels"] >= 0, *(data[key] for key in order if key in data))
        yield digest.hexdigest()[:length]


def _objective(model: Model) -> pd.Series:
    """The coefficients by pair of variables, of which a linear term's second is -1."""
    terms = model.objective.flat.rename(columns={"vars": "vars1"})
    terms = terms.reindex(columns=["vars1", "vars2", "coeffs"], fill_value=-1)
    pairs = np.sort(terms[["vars1", "vars2"]].to_numpy(dtype=np.int64))
    return terms["coeffs"].groupby([pairs[:, 1], pairs[:, 0]]).sum()


def _add(digest: Any, *parts: Any) -> None:
    for part in map(np.asarray, parts):
        digest.update(str(part.shape).encode())
        digest.update((part.astype(str) if part.dtype == object else part).tobytes())


class LibraryOptions:
    """The values of `pypsa.options` and `linopy.options` now, which other processes do not see."""

    _lock: ClassVar = threading.Lock()
    _users: ClassVar[int] = 0
    _before: ClassVar[LibraryOptions]

    def __init__(self) -> None:
        self.pypsa = dict(_leaves(pypsa.options))
        self.linopy = dict(linopy.options._current_values)

    def bearing_on(self, arguments: dict[str, Any]) -> dict[str, Any]:
        """Those that shape a solve with these arguments, and are not at their default."""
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
            yield prefix + name, child.value


def share_threads(
    arguments: dict[str, Any], workers: int | None, cases: int
) -> tuple[int, dict[str, Any]]:
    """How many cases to solve at once, and their arguments, to stay within the solver's threads."""
    count, options = min(workers or loky.cpu_count(), cases), arguments["solver_options"]
    if options is None:
        options = pypsa.options.params.optimize.solver_options
    limits = _thread_limits(options) | _thread_limits(arguments)
    if not limits:
        return count, arguments
    threads = min(limits.values())
    if workers and count > threads:
        logger.warning(
            "The solver option threads=%d limits the whole sweep, so it does not use %d workers. "
            "For one thread on each of them, set threads=%d.",
            *(threads, workers, workers),
        )
    count = min(count, threads)
    each = threads // count
    limited = {"solver_options": options | dict.fromkeys(_thread_limits(options), each)}
    return count, arguments | limited | dict.fromkeys(_thread_limits(arguments), each)


def _thread_limits(options: dict[str, Any]) -> dict[str, int]:
    """0 or less leaves the number to the solver."""
    given = {key: str(value) for key, value in options.items() if plain_name(key) in THREAD_OPTIONS}
    return {key: int(text) for key, text in given.items() if text.isdecimal() and int(text)}


Plan = dict[str, Any]
"""By component, each asset's `capacity` and its mean `output` in each period, if that is needed;
and the `constant` of the objective."""


def extract(n: Network, arguments: dict[str, Any], with_output: bool) -> Plan:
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


def restore(n: Network, plan: Plan, arguments: dict[str, Any]) -> None:
    """Give a copy of the sweep's network this plan, with a dispatch that is even in each period."""
    for name, capacity in plan["capacity"].items():
        n.c[name].static[f"{nominal_attrs[name]}_opt"] = np.array(capacity, dtype=float)
    for name, output in plan.get("output", {}).items():
        c, snapshots = n.c[name], snapshots_of(n, arguments)
        even = np.array(output)[_periods(snapshots)]
        c.dynamic[OUTPUT_VARIABLES[name]] = pd.DataFrame(even, snapshots, c.static.index)


def built_by_carrier(n: Network) -> dict[str, list[Any]]:
    assets = asset_table(n).query("extendable and active").drop_duplicates(["component", "name"])
    new = assets.assign(new=new_capacity(n, assets)).groupby(["component", "carrier"])["new"]
    return {str(key): column.tolist() for key, column in new.sum().reset_index().items()}


def snapshots_of(n: Network, arguments: dict[str, Any]) -> pd.Index:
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


Record = dict[str, Any]
"""The outcome of a case as JSON data: an `error`, or else its report, results and plan."""


class _AlreadySaved(Exception):
    """The model is one that a saved case was solved on."""


@dataclass(frozen=True)
class Job:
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
        start: Plan | None = None,
        memory: WarmStart | None = None,
        donor: bool = False,
    ) -> Record:
        """Solve a case, unless its `additions` are among the `saved`: then only they come back.

        The record of a `donor` has the `memory` that other cases can start from.
        """
        record: Record = {}
        try:
            with self.options.applied(), _collected_warnings() as warnings_found:
                n, arguments = self.network_of(case), self._watched(record, saved)
                if start is not None:
                    arguments = with_options(arguments, start=self._holding(start))
                if not learns(n, arguments.get("learning")):
                    return {"error": "no plan with learning: no member can be built"}
                call = replace(call_for(n, arguments), warm_start=memory or WarmStart())
                _, condition, found = solve(call)
                record["warnings"] = "\n".join(warnings_found)
                record |= {"memory": found} if donor else {}
                return self._outcome(n, condition, record)
        except _AlreadySaved:
            return record
        except Exception as error:  # whatever goes wrong in one case, the others go on
            return failure(error)

    def network_of(self, case: Case) -> Network:
        n: Network = pickle.loads(self.network)
        apply_case(n, case)
        return n

    def _holding(self, plan: Plan) -> Network:
        n = self.network_of({})
        restore(n, plan, self.arguments)
        return n

    def _watched(self, record: Record, saved: Collection[str]) -> dict[str, Any]:
        """The arguments, with an `extra_functionality` that notes its additions in the record."""
        function = self.arguments.get("extra_functionality")

        def watched(n: Network, snapshots: pd.Index) -> None:
            assert function is not None
            found = observe(function, n, snapshots, saved)
            record.update(additions=found.digest, additions_use_curves=found.use_curves)
            if found.saved_as:
                record["saved_as"] = found.saved_as
                raise _AlreadySaved

        return self.arguments | ({"extra_functionality": watched} if function else {})

    def _outcome(self, n: Network, condition: str, record: Record) -> Record:
        solution = storage.load(n).solution
        if solution is None:
            return {"error": f"no plan with learning: the solve ended with {condition!r}"}
        if solution.report["interrupted"]:
            raise KeyboardInterrupt
        return record | {
            "report": solution.report,
            "results": solution.results,
            "built": built_by_carrier(n),
            "plan": extract(n, self.arguments, self.with_output),
        }


def failure(error: BaseException | None) -> Record:
    return {"error": f"{type(error).__name__}: {error}"}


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
