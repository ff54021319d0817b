"""The files in a sweep's folder. None is ever written over.

A case is `NAME[-ADDITIONS][.REVISION].json`, of which the last revision counts. One that version
0.1 or 0.2 saved has another name. Once found, it gets a note `NAME[-ADDITIONS].link` that leads to
it, and that holds what those versions did not save.
"""

from __future__ import annotations

import json
import logging
import re
from collections import defaultdict
from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, FiniteFloat, ValidationError, model_validator

from pypsa_learning.atomic import atomic_path
from pypsa_learning.errors import LearningError
from pypsa_learning.legacy.digests import NAME_LENGTH

logger = logging.getLogger(__name__)

FORMAT = 2
_FILE = re.compile(r"([0-9a-f]{24}|[0-9a-f]{32})(?:-([0-9a-f]+))?(?:\.(\d+))?\.(?:json|link)")

CaseRecord = dict[str, Any]
"""The outcome of a case as JSON data: an `error`, or else its report, results and plan."""


class CaseFolder:
    """The cases that a folder held when it was opened, and those written through this since."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._files: dict[str, list[Path]] = defaultdict(list)
        found = [(match, file) for file in path.iterdir() if (match := _FILE.fullmatch(file.name))]
        for match, file in sorted(found, key=lambda pair: _age(*pair)):
            self._files[match[1]].append(file)

    @property
    def names(self) -> list[str]:
        return sorted(self._files)

    @property
    def old_names(self) -> list[str]:
        """Those that version 0.1 or 0.2 gave."""
        return [name for name in self.names if len(name) == NAME_LENGTH]

    def read(self, name: str) -> list[CaseRecord]:
        """Every whole record of this name, oldest first, each with its `file`."""
        return [record for file in self._files.get(name, []) if (record := self._read(file))]

    def write(self, name: str, record: CaseRecord, suffix: str = "json") -> None:
        """Add a file, as a further revision if that name has one already."""
        stem = name + (f"-{record['additions']}" if "additions" in record else "")
        revisions = (_FILE.fullmatch(file.name) for file in self._files[name])
        revision = max((int(match[3] or 0) for match in revisions if match), default=0)
        while (file := self._path / f"{stem}{f'.{revision}' * bool(revision)}.{suffix}").exists():
            revision += 1
        with atomic_path(file) as draft:
            draft.write_text(json.dumps(record | {"format": FORMAT}), encoding="utf-8")
        self._files[name].append(file)

    def _read(self, file: Path) -> CaseRecord | None:
        record = _mapping_in(file)
        if isinstance(number := record.get("format", 1), int) and number > FORMAT:
            raise LearningError(
                f"{file} is a case of format {number}, and this version of pypsa_learning reads "
                f"up to {FORMAT}. Upgrade pypsa_learning, or choose another folder."
            )
        if file.suffix == ".link" and _FILE.fullmatch(str(record.get("file"))):
            record = _mapping_in(self._path / record["file"]) | record
        try:
            return {"file": file.name} | _checked(record)
        except ValueError as fault:
            logger.warning(
                "%s is damaged (%s), and is not used. Repeating the sweep solves its case again.",
                file,
                fault if record else "it holds no JSON mapping",
            )
            return None


def _age(match: re.Match[str], file: Path) -> tuple[bool, int]:
    return file.suffix == ".json", int(match[3] or 0)


def _mapping_in(file: Path) -> dict[str, Any]:
    try:
        data = json.loads(file.read_bytes())
    except (OSError, ValueError, RecursionError):
        return {}
    return data if isinstance(data, dict) else {}


class _SavedPart(BaseModel):
    model_config = ConfigDict(extra="allow", defer_build=True)


class _SavedTable(_SavedPart):
    @model_validator(mode="after")
    def _is_rectangular(self) -> Self:
        if len({len(column) for _, column in self}) > 1:
            raise ValueError("its columns differ in length")
        return self


class _SavedReport(_SavedPart):
    objective: FiniteFloat
    lower_bound: FiniteFloat | None
    gap: FiniteFloat | None
    max_violation: float | None = None
    solves: int
    seconds: FiniteFloat
    condition: str


class _SavedResults(_SavedTable):
    __pydantic_extra__: dict[str, list[float | None]]
    technology: list[str]
    region: list[str]
    period: list[int]
    new_capacity: list[FiniteFloat]
    experience: list[FiniteFloat]
    cost_factor: list[FiniteFloat]
    investment: list[FiniteFloat]


class _SavedBuilt(_SavedTable):
    __pydantic_extra__: dict[str, list[Any]]
    component: list[str]
    carrier: list[str]
    new: list[FiniteFloat]


class _SavedPlan(_SavedPart):
    capacity: dict[str, list[float]]
    output: dict[str, list[list[float]]] = {}
    constant: FiniteFloat = 0


class _SavedCase(_SavedPart):
    """What a case must hold to be used. Whatever else it holds is kept as it is."""

    report: _SavedReport
    results: _SavedResults
    built: _SavedBuilt
    plan: _SavedPlan | None = None
    technologies: dict[str, dict[str, Any]] = {}
    looks: dict[str, list[str]] = {}
    position: int = 0
    corrected_to: list[int] = []


def _checked(record: CaseRecord) -> CaseRecord:
    """With numbers as numbers. Raises a ValueError that names the first entry at fault."""
    try:
        return _SavedCase.model_validate(record).model_dump(exclude_unset=True)
    except ValidationError as error:
        first = error.errors()[0]
        raise ValueError(f"{'.'.join(map(str, first['loc']))}: {first['msg']}") from None
