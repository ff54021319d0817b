"""Open the networks of earlier releases, from files and from pickles.

Learning data of formats 1 and 2 is turned into that of format 3. Format 2 only added fields to
format 1. Both kept experience as totals, without the assets.

Pickles of version 0.1 name classes that have moved since. That version left its notes on the last
model in any network that it had solved, even once the model was deleted. They are of no use without
it, so a placeholder takes them in and `build_of` discards them.
"""

from __future__ import annotations

import math
import sys
from types import ModuleType
from typing import Any

import numpy as np

from pypsa_learning.members.experience import BUILT, COMMITTED, ENTRY, INITIAL

Data = dict[str, Any]
_NO_FORESIGHT = "myopic", "no learning"
# Columns that format 2 lacks, with their values. They are added where the record is read, as a
# migration would change the digests by which its saved sweeps are found.
LACKING_IN_INHERITED = {"lifetime": math.inf, "least": math.nan, "fom_change": 0.0}
LACKING_IN_PURCHASES = {"fom_change": 0.0}


def migrated(old: Data) -> Data:
    """Learning data of format 1 or 2 as that of format 3. The argument stays as it is."""
    data = dict(old)
    record = {
        "history": _history(data.pop("history", {}), None),
        "inherited": data.pop("inherited", None),
        "purchases": data.pop("purchases", {}),
    }
    if data.get("solution"):
        solution = data["solution"] = dict(data["solution"])
        solution["handed_on"] = {"history": _history(solution.pop("history"), solution["results"])}
        solution["total_cost"] = cost = solution.pop("least_cost")
        if cost is not None and solution["report"]["method"] not in _NO_FORESIGHT:
            record["least_cost"] = {"cost": cost, "inputs": None}
    return data | {"record": record}


def _history(old: Data, results: Data | None) -> Data:
    history = dict(old)
    paths, builds, rows = history.pop("experience", {}), history.pop("built", {}), []
    for name, regions in paths.items():
        for region, path in regions.items():
            built = builds.get(name, {}).get(region) or _built(name, region, path, results)
            first = len(history["years"]) - len(built)
            arrived = np.diff(path)[:-1] - built[:-1]
            amounts = [
                *((step, COMMITTED, amount) for step, amount in enumerate(arrived, first + 1)),
                *((step, BUILT, amount) for step, amount in enumerate(built, first)),
            ]
            rows.append((name, region, first, "", "", INITIAL, path[0]))
            rows += [
                (name, region, step, "", "", origin, float(amount))
                for step, origin, amount in amounts
                if abs(amount) > 1e-14 * path[-1]
            ]
    return history | {"ledger": dict(zip(ENTRY, map(list, zip(*rows, strict=True)), strict=False))}


def _built(name: str, region: str, path: list[float], results: Data | None) -> list[float]:
    """What a curve built in each period, for format 1, which stored only its path.

    Only the results tell builds from fixed assets; elsewhere all growth counts.
    """
    built = np.diff(path)
    if results:
        rows = zip(results["technology"], results["region"], results["own_experience"], strict=True)
        if at_end := [own for *curve, own in rows if curve == [name, region]]:
            built[-len(at_end) :] = np.subtract(at_end, path[-len(at_end) - 1 : -1])
    return built.tolist()


_PICKLED = {
    "cost_model": ["CostModel", "Packages", "PeriodCurves"],
    "curve": ["Shape"],
    "formulation.box": ["Box"],
    "formulation.pieces": ["Pieces"],
    "formulation.state": ["StateMap", "StateVariables"],
    "link": [],
    "link.attach": ["Link"],
    "link.current_model": ["Build"],
    "members.assets": ["Horizon"],
    "members.curves": ["CurveEntry"],
    "members.fleet": ["Fleet"],
    "members.history": ["History"],
    "members.timeline": ["Timeline"],
    "parameters.schema": ["Options", "Technology"],
}


class _Placeholder:
    def __new__(cls, *fields: Any) -> _Placeholder:
        return super().__new__(cls)

    def __setstate__(self, state: Any) -> None:
        """Keeps nothing."""

    def __reduce__(self) -> tuple[type[bytes], tuple[()]]:
        return bytes, ()


def register_old_classes() -> None:
    """Put a placeholder where `pickle` will look for each moved class. Call it after imports."""
    for path, classes in _PICKLED.items():
        name = f"pypsa_learning.{path}"
        module = sys.modules.setdefault(name, ModuleType(name))
        for missing in set(classes) - set(vars(module)):
            setattr(module, missing, _Placeholder)
