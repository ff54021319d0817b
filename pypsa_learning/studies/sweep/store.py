"""Which saved cases a sweep may use, what it saves with each, and `open_sweep`.

A case's file is named by a digest of all that `saved.inputs` says decides it. A case that is found
is still solved again if a later release has corrected results of its kind, or if it fell short and
could now do better.
"""

from __future__ import annotations

import logging
import math
import uuid
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pypsa import Network

from pypsa_learning.compat.pypsa_api import read_network
from pypsa_learning.compat.support import installed
from pypsa_learning.errors import LearningError, some
from pypsa_learning.fingerprint import fingerprint
from pypsa_learning.history import storage
from pypsa_learning.history.replay import carried_over, stored_membership
from pypsa_learning.legacy.corrections import LATEST, CaseTraits, corrected_since, release_of
from pypsa_learning.legacy.digests import NAME_LENGTH, OldNames, carried_in_0_3, solver_in_0_3
from pypsa_learning.members.curves import OUTPUT_VARIABLES
from pypsa_learning.model.call import Call
from pypsa_learning.parameters.options import Capacities, options_for
from pypsa_learning.parameters.schema import Technology
from pypsa_learning.plots.style import looks_of
from pypsa_learning.results.written_costs import at_input_costs
from pypsa_learning.saved.case_files import CaseFolder, CaseRecord
from pypsa_learning.saved.inputs import (
    deciding_options,
    model_arguments,
    names_default_gap,
    network_inputs,
    stated_technologies,
)
from pypsa_learning.solvers.option_names import deciding_solver, time_limits
from pypsa_learning.studies.sweep.cases import Case, dataset_of, technologies_of
from pypsa_learning.studies.sweep.job import CaseJob, snapshots_of

logger = logging.getLogger(__name__)


class CaseStore:
    """A sweep's folder, as its cases see it. They are known by their positions."""

    def __init__(self, folder: str | Path, inputs: SweepInputs, cases: list[Case]) -> None:
        try:
            (path := Path(folder).expanduser()).mkdir(parents=True, exist_ok=True)
            self._folder = CaseFolder(path)
        except OSError as error:
            raise LearningError(
                f"{folder} cannot be the sweep's folder ({error.strerror}). Choose another."
            ) from None
        self._inputs, self._cases = inputs, cases
        self._versions = {name: installed(name) for name in ("pypsa_learning", "pypsa", "linopy")}
        self._unclaimed = set(self._folder.old_names)
        self._missed: list[Case] = []
        self._reasons = Counter[str]()

    def load(self, i: int, needed: str | None) -> dict[str, CaseRecord]:
        """A case's usable records by their additions, which are "" if there are none.

        `needed` is a part of the plan that they must hold.
        """
        case, names = self._cases[i], self._inputs.names(self._cases[i])
        if not names or self._inputs.opaque:
            return {}
        records = [record for name in names for record in self._folder.read(name)]
        self._unclaimed -= {record["file"][:NAME_LENGTH] for record in records}
        records = self._old_records(i, names[-1]) + records
        adds = bool(self._inputs.arguments.get("extra_functionality"))
        latest = {r.get("additions", ""): r for r in records if ("additions" in r) == adds}
        if not latest:
            self._missed.append(case)
        objections = {key: self._objection(case, record, needed) for key, record in latest.items()}
        if latest and all(objections.values()):
            self._reasons[next(iter(objections.values()))] += 1
        return {key: record for key, record in latest.items() if not objections[key]}

    def explain(self) -> None:
        """Once all cases are loaded, say why saved ones are not used."""
        for reason, count in self._reasons.items():
            logger.warning("%d saved cases are solved again, as %s.", count, reason)
        if self._inputs.opaque:
            logger.warning(
                "Whether an argument of the type %s has changed cannot be known, so no saved case "
                "is used and all are solved again.",
                some(dict.fromkeys(self._inputs.opaque)),
            )
        elif self._folder.names and len(self._missed) == len(self._cases):
            logger.warning(
                "No saved case is known to have this network, these parameters and these "
                "arguments, so all are solved again.%s",
                self._corrections_of_missed(),
            )

    def save(self, i: int, record: CaseRecord) -> None:
        """Write a solved case, beside any earlier file of it."""
        name = self._inputs.names(self._cases[i])[-1]
        own = {key: part for key, part in record.items() if key != "file"}
        stamp = {"versions": self._versions, "corrected_to": LATEST}
        self._folder.write(name, own | self._description(i, record) | stamp)

    def _description(self, i: int, record: CaseRecord) -> dict[str, Any]:
        """What it takes to judge a case again, and to show it without its network."""
        colours = self._inputs.n.c.carriers.static["color"].groupby(level="name").first()
        return {
            "study": self._inputs.label,
            "position": i,
            "case": {
                key: value if value is None or isinstance(value, int | float) else str(value)
                for key, value in self._cases[i].items()
            },
            "colours": colours[colours.index.isin(record["built"]["carrier"])].to_dict(),
            "looks": self._looks,
            "means": self._inputs.means,
        }

    @cached_property
    def _looks(self) -> Mapping[str, Any]:
        return looks_of(self._inputs.n)

    @cached_property
    def _old_names(self) -> OldNames:
        n = self._inputs.n
        return OldNames(at_input_costs(n), storage.load(n), self._inputs.arguments)

    def _old_records(self, i: int, name: str) -> list[CaseRecord]:
        """Those of versions 0.1 and 0.2 that no link leads to yet."""
        names = self._old_names.of(self._cases[i]) if self._unclaimed else []
        found = [r for old in names if old in self._unclaimed for r in self._folder.read(old)]
        found.sort(key=release_of)
        # An old name does not tell the networks apart that differ in what earlier solves carry.
        for record in [] if self._inputs.carried else found:
            link = {key: record[key] for key in ("file", "additions") if key in record}
            with suppress(OSError):  # the folder may be there for reading only
                self._folder.write(name, link | self._description(i, record), "link")
        return found

    def _objection(self, case: Case, record: CaseRecord, needed: str | None) -> str:
        if corrected := corrected_since(release_of(record), self._inputs.traits(case, record)):
            return f"later releases have corrected results of their kind: {'; '.join(corrected)}"
        if needed and needed not in record.get("plan", {}):
            return "they were saved without all that regret needs"
        if self._inputs.could_improve(record):
            return "they now have more time, another start or no named gap, and may get further"
        return ""

    def _corrections_of_missed(self) -> str:
        old = [record for name in self._folder.names[:20] for record in self._folder.read(name)]
        if not old:
            return ""
        try:
            kind = self._inputs.traits(self._missed[0], {})
            corrected = corrected_since(min(map(release_of, old)), kind, is_found=False)
        except LearningError:  # solving the case says what is wrong with it
            return ""
        hint = f" The cause may be what later releases have corrected: {'; '.join(corrected)}."
        return hint if corrected else ""


class SweepInputs:
    """All that decides the cases of a sweep, and the names that follow.

    What an `extra_functionality` does is not part of it: only a built model shows that.
    """

    def __init__(self, n: Network, job: CaseJob, cases: list[Case]) -> None:
        self.n, self._job, stored = n, job, storage.load(n)
        self._options = options_for(stored.options, job.arguments.get("learning"))
        self._snapshots = snapshots_of(n, job.arguments)
        self._periods = self._snapshots.unique("period") if n.has_periods else None
        self.carried = carried_over(n, None if self._periods is None else int(min(self._periods)))
        self.arguments = job.arguments | job.options.as_arguments(job.arguments)
        self._solver = self.arguments["solver_name"] or "highs"
        self._technologies, call = stored.technologies, Call.of(n, "__call__", **self.arguments)
        solver_options = (call.named["solver_options"] or {}) | call.others
        solver_options.pop("semantics", None)
        self.opaque: list[str] = []
        """The types of those arguments whose content cannot be read."""
        regions = {str(v) for case in cases for key, v in case.items() if key.endswith("by")}
        network = network_inputs(n, self._snapshots, regions)
        past = {"year": stored.year, "output": self._past_output()}
        settings = deciding_options(self._options) | self._arguments(call) | job.options.deciding
        digests = {key: self._digest_of(value) for key, value in settings.items()}
        readings = [
            (carried_in_0_3(self.carried), solver_in_0_3(self._solver, solver_options)),
            (self.carried, deciding_solver(self._solver, solver_options)),
        ]
        named = (
            fingerprint(
                network, past | {"carried": carried}, digests | {"solver": self._digest_of(solver)}
            )
            for carried, solver in readings
        )
        self._digests = list(dict.fromkeys(named))
        self.label = self._names(self._technologies)[-1][:8]
        """Tells the sweeps in one folder apart."""
        self.means: dict[str, Any] = {
            "start": self._start(),
            "time_limit": self._time_limit(solver_options),
            "named_gap": names_default_gap(self._options),
        }
        """What matters only to a case that fell short, and is saved beside it."""

    def names(self, case: Case) -> list[str]:
        """The last is today's, and any other that of 0.3. A case with a fault has none."""
        try:
            return self._names(technologies_of(self._technologies, case))
        except LearningError:
            return []

    def traits(self, case: Case, record: CaseRecord) -> CaseTraits:
        """For the question whether a later release has corrected the case."""
        return CaseTraits(
            n=self.n,
            options=self._options,
            solver=self._solver,
            arguments=self.arguments,
            is_carried_on=bool(self.carried),
            resolve=lambda: stored_membership(self._job.network_of(case), self._periods),
            condition=record.get("report", {}).get("condition"),
        )

    def could_improve(self, record: CaseRecord) -> bool:
        """Whether a case that fell short now has more time, a new start or no named gap."""
        report, had = record["report"], record.get("means", self.means)
        if report.get("condition") == "time_limit":
            now, then = (means["time_limit"] or math.inf for means in (self.means, had))
            if now > then:
                return True
        if had.get("named_gap") and not self.means["named_gap"]:
            return True
        total_cost = report["objective"] + record.get("plan", {}).get("constant", 0)
        gap = report.get("gap")
        is_proven = gap is not None and gap <= self._options.wanted_gap(total_cost)
        return not is_proven and self.means["start"] not in (None, had["start"])

    def _names(self, technologies: Mapping[str, Technology]) -> list[str]:
        stated = stated_technologies(technologies)
        return [fingerprint(digest, stated)[:32] for digest in self._digests]

    def _arguments(self, call: Call) -> dict[str, Any]:
        n, named = self.n, call.named
        restated = {
            "snapshots": None if self._snapshots.equals(n.snapshots) else self._snapshots,
            "one_period": (n.has_periods and not named["multi_investment_periods"]) or None,
            "no_constant": named.get("include_objective_constant") is False or None,
            "semantics": self.arguments.get("semantics"),
        }
        return {key: v for key, v in restated.items() if v is not None} | model_arguments(call)

    def _digest_of(self, value: Any) -> str:
        try:
            return fingerprint(value)
        except TypeError as error:
            self.opaque.append(str(error))
            return uuid.uuid4().hex

    def _past_output(self) -> dict[str, pd.DataFrame]:
        """An output of earlier solves, from which an output curve's experience goes on."""
        if self._periods is None or not (self.carried and self._job.with_output):
            return {}
        tables = {name: self.n.c[name].dynamic[key] for name, key in OUTPUT_VARIABLES.items()}
        past = self.n.snapshots.get_level_values("period") < min(self._periods)
        return {name: table[past] for name, table in tables.items() if not table.empty}

    def _start(self) -> str | None:
        if isinstance(start := self._options.start, str):
            try:
                start = Capacities(read_network(Path(start).expanduser()))
            except LearningError:  # each case that is solved says so
                return None
        return start and fingerprint(start.by_component)

    def _time_limit(self, solver_options: dict[str, Any]) -> float | None:
        limits = [self._options.time_limit, *time_limits(solver_options).values()]
        return min((seconds for seconds in limits if seconds and seconds < math.inf), default=None)


def open_sweep(folder: str | Path) -> xr.Dataset:
    """The dataset of the cases in a sweep's folder. It needs no network and solves nothing.

    Parameters
    ----------
    folder
        The `folder` of a sweep that has finished, was cut short or is still running.

    Returns
    -------
    xarray.Dataset
        As from `sweep`, without regret and without the cases that failed. If the folder holds
        several studies, the coordinate `study` tells them apart. Versions 0.1 and 0.2 saved no
        parameters, so their cases have none until the sweep has been repeated on the folder.

    Examples
    --------
    >>> import tempfile
    >>> import pypsa_learning
    >>> n = pypsa_learning.examples.village()
    >>> n.learning.add("solar", learning_rate=0.2, initial_experience=4)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = pypsa_learning.sweep(n, {"solar.floor": [0.1]}, folder=folder, workers=1)
    ...     dataset = pypsa_learning.open_sweep(folder)
    >>> dataset["solar.floor"].item(), dataset["condition"].item()
    (0.1, 'optimal')
    """
    try:
        records = _latest(CaseFolder(Path(folder).expanduser()))
    except OSError as error:
        raise LearningError(
            f"{folder} cannot be read ({error.strerror}). Give the `folder` of a sweep."
        ) from None
    if not records:
        raise LearningError(f"{folder} holds no saved case. Give the `folder` of a sweep.")
    colours = {key: colour for r in records for key, colour in r.get("colours", {}).items()}
    palette = Network()
    palette.add("Carrier", list(colours), color=list(colours.values()))
    looks = {name: look for r in records for name, look in r.get("looks", {}).items()}
    dataset = dataset_of(palette, [record.get("case", {}) for record in records], records, looks)
    _warn_of_old_cases(records)
    studies = _studies(records)
    if len(set(studies)) == 1:
        return dataset
    logger.warning(
        "The folder holds cases of %d studies, which differ in their networks or arguments. "
        "The coordinate `study` tells them apart.",
        len(set(studies)),
    )
    return dataset.assign_coords(study=("case", np.array(studies, dtype=str)))


def _latest(folder: CaseFolder) -> list[CaseRecord]:
    """The last revision of each case, by study and in the order of its sweep."""
    cases, linked = {}, set()
    for name in folder.names:
        for record in folder.read(name):
            cases[name, record.get("additions"), str(record.get("case"))] = record
            linked |= {record["file"]} if "case" in record else set()
    records = [r for r in cases.values() if "case" in r or r["file"] not in linked]
    return sorted(records, key=lambda r: (r.get("study", ""), r.get("position", 0), r["file"]))


def _studies(records: list[CaseRecord]) -> list[str]:
    """A label for each. An `extra_functionality` counts where it has changed for one case."""
    versions = {(r["study"], str(r["case"]), r.get("additions")) for r in records if "case" in r}
    changed = len({version[:2] for version in versions}) < len(versions)
    return [
        record.get("study", "unknown") + f"-{record.get('additions', '')[:8]}" * changed
        for record in records
    ]


def _warn_of_old_cases(records: list[CaseRecord]) -> None:
    if unnamed := sum("case" not in record for record in records):
        logger.warning(
            "%d cases were saved by version 0.1 or 0.2, without their parameters. Repeat the "
            "sweep on this folder once, which adds them.",
            unnamed,
        )
    if old := sum(release_of(record) < LATEST for record in records):
        logger.warning(
            "%d cases are as an earlier release saved them. Repeating the sweep solves those "
            "again whose results have been corrected since, which the changelog lists.",
            old,
        )
