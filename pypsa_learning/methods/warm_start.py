"""Plans and cuts that one search leaves to the next.

Nothing here has to be trusted: a plan is checked against the model before it is used, and a cut is
computed anew from duals, which give a true one whatever they are.
"""

from __future__ import annotations

import io
import json
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pypsa_learning.curves.curve import Array
from pypsa_learning.fingerprint import fingerprint
from pypsa_learning.methods.search import Search

# The newest duals are kept, up to this many numbers.
MOST_NUMBERS = 8_000_000


@dataclass(frozen=True)
class WarmStart:
    """In the units of the user's model, and in the columns and rows of the presolved one."""

    shape: str = ""
    """A fingerprint of those columns and rows."""
    plans: list[Array] = field(default_factory=list)
    duals: list[Array] = field(default_factory=list)

    @classmethod
    def of(cls, search: Search, own_only: bool = False) -> WarmStart:
        """A search's plan and cuts, or only those cuts that it was not given."""
        scaling, master = search.presolved.scaling, search.master
        plans = [search.plan.primal * scaling.columns] if search.best else []
        duals = []
        if master:
            master.read_solutions()
            units = scaling.objective / scaling.rows[master.operation.rows]
            duals = [units * own for own in _newest(master.duals[master.inherited * own_only :])]
        return cls(shape_of(search), plans, duals)

    @classmethod
    def merged(cls, starts: Iterable[WarmStart]) -> WarmStart:
        """All that fit the last one which holds anything."""
        held = [start for start in starts if start.shape]
        like = [start for start in held if start.shape == held[-1].shape]
        plans, duals = ([a for m in like for a in getattr(m, part)] for part in ("plans", "duals"))
        return cls(held[-1].shape, _newest(plans), _newest(duals)) if held else cls()

    def give_to(self, search: Search, resumed: bool = False) -> None:
        """Add the cuts, and offer the cheapest plan that is feasible."""
        if self.shape != shape_of(search):
            return
        scaling, master = search.presolved.scaling, search.master
        if master:
            units = scaling.objective / scaling.rows[master.operation.rows]
            master.inherit([duals / units for duals in self.duals])
        plans = [search.problem.plan_of(primal / scaling.columns) for primal in self.plans]
        for plan in sorted(plans, key=lambda plan: plan.cost):
            if search.presolved.violation(plan.primal).is_tolerable:
                search.offer(replace(plan, is_resumed=resumed))
                break

    def to_bytes(self, **notes: Any) -> bytes:
        """NumPy's archive, which has a checksum. `notes` are JSON data."""
        file, header = io.BytesIO(), json.dumps({"shape": self.shape, **notes}).encode()
        arrays = {"plans": np.array(self.plans), "duals": np.array(self.duals)}
        np.savez(file, header=np.frombuffer(header, np.uint8), **arrays)  # type: ignore[arg-type]
        return file.getvalue()

    @classmethod
    def from_bytes(cls, data: bytes) -> WarmStart:
        """Runs no code. Raises ValueError if the data is damaged."""
        return read_archive(data)[0]


def read_archive(data: bytes) -> tuple[WarmStart, dict[str, Any]]:
    """A warm start and the notes that were saved with it."""
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            notes = json.loads(archive["header"].tobytes())
            plans, duals = (list(archive[part].astype(float)) for part in ("plans", "duals"))
        return WarmStart(str(notes.pop("shape")), plans, duals), notes
    # Damage shows in zipfile, NumPy or json, each with errors of its own.
    except Exception as error:
        raise ValueError(f"it is no whole archive of plans and cuts ({error})") from None


def shape_of(search: Search) -> str:
    rows = len(search.master.operation.rows) if search.master else 0
    return fingerprint(search.presolved.layout, rows)


def _newest(arrays: list[Array]) -> list[Array]:
    return arrays[-max(MOST_NUMBERS // max(len(arrays[0]), 1), 8) :] if arrays else []
