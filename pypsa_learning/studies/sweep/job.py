"""Solve one case of a sweep, wherever that happens."""

from __future__ import annotations

import logging
import pickle
import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
from pypsa import Network

from pypsa_learning.integration.optimize import call_for, learns
from pypsa_learning.methods.warm_start import WarmStart
from pypsa_learning.results import storage
from pypsa_learning.solve import solve
from pypsa_learning.studies.arguments import with_options
from pypsa_learning.studies.sweep import plans
from pypsa_learning.studies.sweep.additions import observe
from pypsa_learning.studies.sweep.cases import Case, apply_case
from pypsa_learning.studies.sweep.settings import LibraryOptions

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
        start: plans.Plan | None = None,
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

    def _holding(self, plan: plans.Plan) -> Network:
        n = self.network_of({})
        plans.restore(n, plan, self.arguments)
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
            "built": plans.built_by_carrier(n),
            "plan": plans.extract(n, self.arguments, self.with_output),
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
