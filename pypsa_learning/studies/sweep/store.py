"""The finished cases of a sweep on disk, named after everything that decides their result."""

from __future__ import annotations

import hashlib
import json
import logging
from collections import defaultdict
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.atomic import atomic_path
from pypsa_learning.errors import LearningError, some
from pypsa_learning.results import storage
from pypsa_learning.results.replay import carried_over
from pypsa_learning.studies.sweep.cases import Case
from pypsa_learning.studies.sweep.job import Record
from pypsa_learning.studies.sweep.settings import LibraryOptions

logger = logging.getLogger(__name__)

FORMAT = 1
# A name spells out these defaults and leaves out all others, so new parameters change no name.
_NAMED_DEFAULTS: dict[str, Any] = {"technologies": {}, "options": {}, "year": None}
_NAMED_HISTORY: dict[str, Any] = {"years": [], "experience": {}, "first_costs": {}}
_NAMED_TECHNOLOGY = {
    **dict.fromkeys(("members", "assets", "initial_experience", "max_experience", "packages")),
    **dict.fromkeys(("share", "capital_cost", "overnight_cost", "rest_of_world", "by")),
    "floor": 0.0,
    "floor_mode": "asymptote",
    "spillover": 1.0,
    "rest_of_world_timing": "start",
    "lag": 0,
    "package_price": "average",
    "driver": "capacity",
    "vintage_costs": "replace",
}


class CaseStore:
    """A changed network or argument changes every name, so a stale case is never resumed.

    With an `extra_functionality`, a name ends in the digest of what that added to the model.
    """

    def __init__(
        self, folder: str | Path, n: Network, arguments: dict[str, Any], options: LibraryOptions
    ) -> None:
        self._folder = Path(folder)
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise LearningError(
                f"{folder} cannot be the sweep's folder ({error.strerror}). Choose another."
            ) from None
        self._versions = {name: version(name) for name in ("pypsa_learning", "pypsa", "linopy")}
        self._opaque: list[str] = []
        arguments = _deciding(arguments) | options.bearing_on(arguments)
        self._study = self._text([FORMAT, _inputs(n), _stated(n), n.risk_preference, arguments])
        self._saved: dict[str, list[Path]] = defaultdict(list)
        for path in sorted(self._folder.glob("*.json")):
            self._saved[path.stem.partition("-")[0]].append(path)
        if self._opaque:
            self._saved.clear()
            logger.warning(
                "Whether an argument of the type %s has changed cannot be known, so no saved case "
                "is used and all are solved again.",
                some(dict.fromkeys(self._opaque)),
            )

    @property
    def holds_cases(self) -> bool:
        return bool(self._saved)

    def load(self, case: Case) -> list[Record]:
        """The case as it was saved: once, or once for each `extra_functionality`."""
        records = map(self._read, self._saved.get(self._name(case), []))
        return [record for record in records if record]

    def save(self, case: Case, record: Record) -> None:
        additions = f"-{record['additions']}" if "additions" in record else ""
        with atomic_path(self._folder / f"{self._name(case)}{additions}.json") as draft:
            draft.write_text(json.dumps(record | {"versions": self._versions}), encoding="utf-8")

    def _read(self, path: Path) -> Record | None:
        try:
            record: Record = json.loads(path.read_text(encoding="utf-8"))
        except (OSError, ValueError):
            record = {}
        if not isinstance(record, dict) or not {"report", "results", "built"} <= set(record):
            logger.warning("%s is damaged, so its case is solved again.", path)
            return None
        if record.get("versions", self._versions) != self._versions:
            logger.warning("%s is from %s, so its case is solved again.", path, record["versions"])
            return None
        return record

    def _name(self, case: Case) -> str:
        return hashlib.sha256((self._study + self._text(case)).encode()).hexdigest()[:24]

    def _text(self, value: Any) -> str:
        return json.dumps(value, sort_keys=True, default=self._described)

    def _described(self, value: Any) -> Any:
        if isinstance(value, pd.DataFrame | pd.Series | pd.Index):
            rows = pd.util.hash_pandas_object(value).to_numpy().tobytes()
            columns = [str(column) for column in getattr(value, "columns", [])]
            return [hashlib.sha256(rows).hexdigest(), columns]
        if isinstance(value, np.ndarray):
            return value.tolist()
        if not isinstance(value, np.generic | Path | range | slice | pd.Timestamp):
            self._opaque.append(type(value).__name__)
        return repr(value)


def _deciding(arguments: dict[str, Any]) -> dict[str, Any]:
    """A `start` changes the time taken, and never what is proven."""
    deciding = dict(arguments)
    if arguments.get("extra_functionality"):
        deciding["extra_functionality"] = "by its additions"
    if isinstance(learning := arguments.get("learning"), Mapping):
        deciding["learning"] = {key: value for key, value in learning.items() if key != "start"}
    return deciding


def _stated(n: Network) -> dict[str, Any]:
    earlier_solves = {"solution", "record"}
    stated = storage.load(n).model_dump(mode="json", exclude=earlier_solves, exclude_defaults=True)
    technologies = {name: _NAMED_TECHNOLOGY | t for name, t in stated["technologies"].items()}
    stated |= carried_over(n)
    history = _NAMED_HISTORY | stated.get("history", {})
    return _NAMED_DEFAULTS | stated | {"technologies": technologies, "history": history}


def _inputs(n: Network) -> dict[str, Any]:
    tables = {
        "snapshots": n.snapshot_weightings,
        "periods": n.investment_period_weightings,
        "scenarios": n.scenario_weightings,
    }
    for c in n.components:
        if c.name in ("SubNetwork", "Shape") or c.static.empty:
            continue
        outputs = c.defaults.index[c.defaults["status"] == "Output"]
        tables[c.name] = c.static.drop(columns=outputs, errors="ignore").astype(str)
        series = {k: t for k, t in c.dynamic.items() if k not in outputs}
        for kind, group in (("series", series), ("piecewise", getattr(c, "piecewise", {}))):
            tables |= {f"{c.name} {kind} {key}": t for key, t in group.items() if not t.empty}
    return tables
