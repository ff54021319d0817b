"""The finished cases of a sweep on disk, named after everything that decides their result."""

from __future__ import annotations

import hashlib
import inspect
import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.atomic import atomic_path
from pypsa_learning.results import storage
from pypsa_learning.studies.sweep.cases import Case
from pypsa_learning.studies.sweep.workers import Record


class CaseStore:
    """A changed network or argument changes every name, so a stale case is never resumed."""

    def __init__(self, folder: str | Path, n: Network, arguments: dict[str, Any]) -> None:
        self._folder = Path(folder)
        self._folder.mkdir(parents=True, exist_ok=True)
        stated = storage.load(n).model_dump(mode="json", exclude={"solution"})
        self._study = _text([storage.FORMAT, _inputs(n), stated, n.risk_preference, arguments])

    def load(self, case: Case) -> Record | None:
        try:
            record: Record = json.loads(self._path(case).read_text(encoding="utf-8"))
        except (OSError, ValueError):
            return None
        return record

    def save(self, case: Case, record: Record) -> None:
        with atomic_path(self._path(case)) as draft:
            draft.write_text(json.dumps(record), encoding="utf-8")

    def _path(self, case: Case) -> Path:
        digest = hashlib.sha256((self._study + _text(case)).encode()).hexdigest()
        return self._folder / f"{digest[:24]}.json"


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
        for kind, group in (("series", series), ("piecewise", c.piecewise)):
            tables |= {f"{c.name} {kind} {key}": t for key, t in group.items() if not t.empty}
    return tables


def _text(value: Any) -> str:
    return json.dumps(value, sort_keys=True, default=_described)


def _described(value: Any) -> Any:
    if isinstance(value, pd.DataFrame | pd.Series | pd.Index):
        rows = hashlib.sha256(pd.util.hash_pandas_object(value).to_numpy().tobytes()).hexdigest()
        return [rows, [str(column) for column in getattr(value, "columns", [])]]
    if isinstance(value, np.ndarray):
        return value.tolist()
    if inspect.isfunction(value):
        closed_over = [repr(cell.cell_contents) for cell in value.__closure__ or ()]
        constants = [repr(c) for c in value.__code__.co_consts if not inspect.iscode(c)]
        code = value.__code__
        return [code.co_code.hex(), code.co_names, constants, closed_over, repr(value.__defaults__)]
    return repr(value)
