"""Solve one case of a sweep, and many of them on processes or a cluster."""

from __future__ import annotations

import logging
import pickle
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import as_completed
from contextlib import contextmanager
from typing import Any

import loky
from pypsa import Network

from pypsa_learning.members.assets import asset_table
from pypsa_learning.results import storage
from pypsa_learning.results.table import new_capacity
from pypsa_learning.studies.sweep.cases import Case

Record = dict[str, Any]
"""The outcome of a case as JSON data: an `error`, or else its report and results."""
Job = Callable[[Case], Record]

_RIVALS = (
    ("learning_rate", "progress_ratio"),
    ("members", "assets"),
    ("share", "capital_cost", "overnight_cost"),
)
# Idle threads of numerical libraries spin, which takes the cores from the other workers.
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def solve_case(network: bytes, arguments: dict[str, Any], case: Case) -> Record:
    """`network` is pickled by the sweep that calls this, so that each case gets its own copy."""
    try:
        with _collected_warnings() as warnings_found:
            n = pickle.loads(network)
            _apply(n, case)
            condition = n.optimize(**arguments)[1]
    except Exception as error:  # whatever goes wrong in one case, the others go on
        return _failure(error)
    solution = storage.load(n).solution
    if solution is None:
        return {"error": f"no plan with learning: the solve ended with {condition!r}"}
    if solution.report["interrupted"]:
        raise KeyboardInterrupt
    assets = asset_table(n).query("extendable and active").drop_duplicates(["component", "name"])
    built = (
        assets.assign(new=new_capacity(n, assets)).groupby(["component", "carrier"])["new"].sum()
    )
    return {
        "report": solution.report,
        "results": solution.results,
        "built": built.reset_index().to_dict("list"),
        "warnings": "\n".join(warnings_found),
    }


def _apply(n: Network, case: Case) -> None:
    changes: dict[str, dict[str, Any]] = {}
    for key, value in case.items():
        name, _, parameter = key.rpartition(".")
        changes.setdefault(name, {})[parameter] = value
    technologies = storage.load(n).technologies
    # All are taken out first, lest shares that move between them exceed 1 on the way.
    for name in changes:
        n.learning.remove(name)
    for name, changed in changes.items():
        replaced = {key for group in _RIVALS if set(group) & set(changed) for key in group}
        replaced |= {"learning_rate", "floor", "rest_of_world"} if "preset" in changed else set()
        kept = {k: v for k, v in technologies[name].stated().items() if k not in replaced}
        n.learning.add(name, **kept | changed)


def _failure(error: BaseException) -> Record:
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


def on_processes(job: Job, cases: dict[int, Case], workers: int) -> Iterator[tuple[int, Record]]:
    """A worker that dies breaks its pool, so the unfinished cases are tried again in halves."""
    pool = loky.ProcessPoolExecutor(min(workers, len(cases)), env=_ONE_THREAD)
    lost: dict[int, BaseException] = {}
    try:
        futures = {pool.submit(job, case): i for i, case in cases.items()}
        for future in as_completed(futures):
            if isinstance(error := future.exception(), loky.BrokenProcessPool):
                lost[futures[future]] = error
            else:
                yield futures[future], future.result()
    finally:
        pool.shutdown(kill_workers=True)
    if len(cases) == 1:
        yield from ((i, _failure(error)) for i, error in lost.items())
        return
    for half in (sorted(lost)[: len(lost) // 2], sorted(lost)[len(lost) // 2 :]):
        if half:
            yield from on_processes(job, {i: cases[i] for i in half}, workers)


def on_cluster(job: Job, cases: dict[int, Case], client: Any) -> Iterator[tuple[int, Record]]:
    """The job carries the network itself: scattered data would be lost with its worker."""
    import distributed  # an optional extra, which whoever has a client has

    futures = {client.submit(job, case, pure=False): i for i, case in cases.items()}
    try:
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                record = future.result()
            except Exception as error:  # a case that keeps killing its workers
                record = _failure(error)
            yield futures[future], record
    finally:
        client.cancel(list(futures))
