"""What a case inherits from the caller: the libraries' options, and its share of the threads."""

from __future__ import annotations

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

import linopy
import loky
import pypsa

from pypsa_learning.fingerprint import THREAD_OPTIONS, plain_name

logger = logging.getLogger(__name__)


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
