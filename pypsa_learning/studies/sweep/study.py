"""All that decides the cases of a sweep, and the name that follows for each."""

from __future__ import annotations

import inspect
import math
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from pypsa import Network

from pypsa_learning.compat.pypsa_api import read_network
from pypsa_learning.errors import LearningError
from pypsa_learning.fingerprint import (
    TIME_OPTIONS,
    deciding_options,
    deciding_solver,
    fingerprint,
    plain_name,
)
from pypsa_learning.history import storage
from pypsa_learning.history.replay import carried_over
from pypsa_learning.integration.optimize import call_for
from pypsa_learning.members.curves import OUTPUT_VARIABLES
from pypsa_learning.model.call import original
from pypsa_learning.parameters.options import Capacities, options_for
from pypsa_learning.parameters.schema import Technology
from pypsa_learning.results.written_costs import at_input_costs
from pypsa_learning.saved.inputs import deciding_inputs
from pypsa_learning.studies.sweep.cases import Case, technologies_of
from pypsa_learning.studies.sweep.job import Job, Record, snapshots_of

# Arguments of `n.optimize` that count in another form, or not at all.
_SET_APART = {
    *("snapshots", "multi_investment_periods", "include_objective_constant", "model_kwargs"),
    *("solver_name", "solver_options", "extra_functionality"),
    *("log_to_console", "assign_all_duals", "compute_infeasibilities"),
}
_IDLE_MODEL_ARGUMENTS = ("solver_dir", "chunk", "consistency_check")


class Study:
    """What an `extra_functionality` does is not part of it: only a built model shows that."""

    def __init__(self, n: Network, job: Job, cases: list[Case]) -> None:
        self.n, self.job, stored = at_input_costs(n), job, storage.load(n)
        self.options = options_for(stored.options, job.arguments.get("learning"))
        self.snapshots = snapshots_of(n, job.arguments)
        self.periods = self.snapshots.unique("period") if n.has_periods else None
        self.carried = carried_over(n, None if self.periods is None else int(min(self.periods)))
        self.arguments = job.arguments | job.options.bearing_on(job.arguments)
        self.solver = self.arguments["solver_name"] or "highs"
        self._technologies, call = stored.technologies, call_for(n, self.arguments)
        solver_options = (call.named["solver_options"] or {}) | call.others
        solver_options.pop("semantics", None)
        self.opaque: list[str] = []
        """The types of those arguments whose content cannot be read."""
        settings = (
            deciding_options(self.options)
            | {"solver": deciding_solver(self.solver, solver_options)}
            | self._model_arguments(call.named, inspect.signature(original[call.method]))
        )
        self._digest = fingerprint(
            deciding_inputs(self.n, self._bus_columns(cases)),
            {"year": stored.year, "carried": self.carried, "output": self._past_output()},
            {key: self._digest_of(value) for key, value in settings.items()},
        )
        self.label = self._name(self._technologies)[:8]
        """Tells the sweeps in one folder apart."""
        self.means: dict[str, Any] = {
            "start": self._start(),
            "time_limit": self._time_limit(solver_options),
        }
        """What matters only to a case that fell short, and is saved beside it."""

    def name(self, case: Case) -> str | None:
        """None for a case with a faulty parameter."""
        try:
            return self._name(technologies_of(self._technologies, case))
        except LearningError:
            return None

    def could_improve(self, record: Record) -> bool:
        """Whether there is now more time for a case that ran out of it, or a new start."""
        report, had = record["report"], record.get("means", self.means)
        if report.get("condition") == "time_limit":
            now, then = (means["time_limit"] or math.inf for means in (self.means, had))
            if now > then:
                return True
        is_proven = report.get("gap") is not None and report["gap"] <= self.options.gap
        return not is_proven and self.means["start"] not in (None, had["start"])

    def _name(self, technologies: Mapping[str, Technology]) -> str:
        stated = {
            name: technology.model_dump(mode="json", exclude_defaults=True)
            for name, technology in technologies.items()
        }
        return fingerprint(self._digest, stated)[:32]

    def _model_arguments(self, named: dict[str, Any], usual: inspect.Signature) -> dict[str, Any]:
        for_model = named["model_kwargs"] or {}
        restated = {
            "snapshots": None if self.snapshots.equals(self.n.snapshots) else self.snapshots,
            "one_period": (self.n.has_periods and not named["multi_investment_periods"]) or None,
            "no_constant": named.get("include_objective_constant") is False or None,
            "semantics": self.arguments.get("semantics"),
        }
        return (
            {key: value for key, value in restated.items() if value is not None}
            | {key: value for key, value in for_model.items() if key not in _IDLE_MODEL_ARGUMENTS}
            | {
                key: value
                for key, value in named.items()
                if key not in _SET_APART
                and self._digest_of(value) != self._digest_of(usual.parameters[key].default)
            }
        )

    def _digest_of(self, value: Any) -> str:
        try:
            return fingerprint(value)
        except TypeError as error:
            self.opaque.append(str(error))
            return uuid.uuid4().hex

    def _bus_columns(self, cases: list[Case]) -> set[str]:
        stated = [item for t in self._technologies.values() for item in t.stated().items()]
        stated += [item for case in cases for item in case.items()]
        return {str(column) for key, column in stated if key.endswith("by")}

    def _past_output(self) -> dict[str, pd.DataFrame]:
        """An output of earlier solves, from which an output curve's experience goes on."""
        if self.periods is None or not (self.carried and self.job.with_output):
            return {}
        tables = {name: self.n.c[name].dynamic[key] for name, key in OUTPUT_VARIABLES.items()}
        past = self.n.snapshots.get_level_values("period") < min(self.periods)
        return {name: table[past] for name, table in tables.items() if not table.empty}

    def _start(self) -> str | None:
        if isinstance(start := self.options.start, str):
            try:
                start = Capacities(read_network(Path(start).expanduser()))
            except LearningError:  # each case that is solved says so
                return None
        return start and fingerprint(start.by_component)

    def _time_limit(self, solver_options: dict[str, Any]) -> float | None:
        limits = [v for key, v in solver_options.items() if plain_name(key) in TIME_OPTIONS]
        seconds = pd.to_numeric(pd.Series([self.options.time_limit, *limits]), errors="coerce")
        return float(seconds.min()) if seconds.min() < math.inf else None
