"""Which saved cases a sweep may use, and what it saves with each.

Read the folder of a sweep without its network.
"""

from __future__ import annotations

import logging
from collections import Counter
from contextlib import suppress
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from pypsa import Network

from pypsa_learning.errors import LearningError, some
from pypsa_learning.studies.sweep.cases import Case
from pypsa_learning.studies.sweep.corrections import LATEST, Kind, corrected_since, release_of
from pypsa_learning.studies.sweep.dataset import dataset_of
from pypsa_learning.studies.sweep.folder import Folder
from pypsa_learning.studies.sweep.job import Record
from pypsa_learning.studies.sweep.old_names import OldNames
from pypsa_learning.studies.sweep.study import Study

logger = logging.getLogger(__name__)


class CaseStore:
    def __init__(self, folder: str | Path, study: Study, cases: list[Case]) -> None:
        try:
            (path := Path(folder).expanduser()).mkdir(parents=True, exist_ok=True)
            self._folder = Folder(path)
        except OSError as error:
            raise LearningError(
                f"{folder} cannot be the sweep's folder ({error.strerror}). Choose another."
            ) from None
        self._study, self._cases = study, cases
        self._versions = {name: version(name) for name in ("pypsa_learning", "pypsa", "linopy")}
        self._unclaimed = set(self._folder.old_names)
        self._missed: list[Case] = []
        self._reasons = Counter[str]()

    def load(self, i: int, needed: str | None) -> dict[str, Record]:
        """A case's usable records by their additions, which are "" if there are none.

        `needed` is a part of the plan that they must hold.
        """
        case, name = self._cases[i], self._study.name(self._cases[i])
        if name is None or self._study.opaque:
            return {}
        records = self._folder.read(name)
        self._unclaimed -= {record["file"][:24] for record in records}
        records = self._old_records(i, name) + records
        adds = bool(self._study.arguments.get("extra_functionality"))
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
        if self._study.opaque:
            logger.warning(
                "Whether an argument of the type %s has changed cannot be known, so no saved case "
                "is used and all are solved again.",
                some(dict.fromkeys(self._study.opaque)),
            )
        elif self._folder.names and len(self._missed) == len(self._cases):
            logger.warning(
                "No saved case is known to have this network, these parameters and these "
                "arguments, so all are solved again.%s",
                self._corrections_of_missed(),
            )

    def save(self, i: int, record: Record) -> None:
        name = self._study.name(self._cases[i])
        assert name is not None
        own = {key: part for key, part in record.items() if key != "file"}
        stamp = {"versions": self._versions, "corrected_to": LATEST}
        self._folder.write(name, own | self._description(i, record) | stamp)

    def _description(self, i: int, record: Record) -> dict[str, Any]:
        """What it takes to judge a case again, and to show it without its network."""
        colours = self._study.n.c.carriers.static["color"].groupby(level="name").first()
        return {
            "study": self._study.label,
            "position": i,
            "case": {
                key: value if value is None or isinstance(value, int | float) else str(value)
                for key, value in self._cases[i].items()
            },
            "colours": colours[colours.index.isin(record["built"]["carrier"])].to_dict(),
            "means": self._study.means,
        }

    @cached_property
    def _old_names(self) -> OldNames:
        return OldNames(self._study.n, self._study.arguments)

    def _old_records(self, i: int, name: str) -> list[Record]:
        """Those of versions 0.1 and 0.2 that no link leads to yet."""
        names = self._old_names.of(self._cases[i]) if self._unclaimed else []
        found = [r for old in names if old in self._unclaimed for r in self._folder.read(old)]
        found.sort(key=release_of)
        # An old name does not tell the networks apart that differ in what earlier solves carry.
        for record in [] if self._study.carried else found:
            link = {key: record[key] for key in ("file", "additions") if key in record}
            with suppress(OSError):  # the folder may be there for reading only
                self._folder.write(name, link | self._description(i, record), "link")
        return found

    def _objection(self, case: Case, record: Record, needed: str | None) -> str:
        if corrected := corrected_since(release_of(record), Kind(self._study, case, record)):
            return f"later releases have corrected results of their kind: {'; '.join(corrected)}"
        if needed and needed not in record.get("plan", {}):
            return "they were saved without all that regret needs"
        if self._study.could_improve(record):
            return "they fell short of their gap, and now have more time or another start"
        return ""

    def _corrections_of_missed(self) -> str:
        old = [
            record for name in sorted(self._unclaimed)[:20] for record in self._folder.read(name)
        ]
        if not old:
            return ""
        try:
            kind = Kind(self._study, self._missed[0], {})
            corrected = corrected_since(min(map(release_of, old)), kind, is_found=False)
        except LearningError:  # solving the case says what is wrong with it
            return ""
        return (
            f" The cause may be what later releases have corrected: {'; '.join(corrected)}."
            if corrected
            else ""
        )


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
        records = _latest(Folder(Path(folder).expanduser()))
    except OSError as error:
        raise LearningError(
            f"{folder} cannot be read ({error.strerror}). Give the `folder` of a sweep."
        ) from None
    if not records:
        raise LearningError(f"{folder} holds no saved case. Give the `folder` of a sweep.")
    colours = {key: colour for r in records for key, colour in r.get("colours", {}).items()}
    palette = Network()
    palette.add("Carrier", list(colours), color=list(colours.values()))
    dataset = dataset_of(palette, [record.get("case", {}) for record in records], records)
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


def _latest(folder: Folder) -> list[Record]:
    """The last revision of each case, by study and in the order of its sweep."""
    cases, linked = {}, set()
    for name in folder.names:
        for record in folder.read(name):
            cases[name, record.get("additions"), str(record.get("case"))] = record
            linked |= {record["file"]} if "case" in record else set()
    records = [r for r in cases.values() if "case" in r or r["file"] not in linked]
    return sorted(records, key=lambda r: (r.get("study", ""), r.get("position", 0), r["file"]))


def _studies(records: list[Record]) -> list[str]:
    """A label for each. An `extra_functionality` counts where it has changed for one case."""
    versions = {(r["study"], str(r["case"]), r.get("additions")) for r in records if "case" in r}
    changed = len({version[:2] for version in versions}) < len(versions)
    return [
        record.get("study", "unknown") + f"-{record.get('additions', '')[:8]}" * changed
        for record in records
    ]


def _warn_of_old_cases(records: list[Record]) -> None:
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
