"""Turn the learning data of formats 1 and 2 into that of format 3.

Format 2 only added fields to format 1. Both kept experience as totals, without the assets.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pypsa_learning.members.experience import BUILT, COMMITTED, ENTRY, INITIAL

Data = dict[str, Any]
_NO_FORESIGHT = "myopic", "no learning"


def migrated(old: Data) -> Data:
    """Leaves its argument as it is."""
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
    """Format 1 tells builds from fixed assets only in its results; elsewhere all growth counts."""
    built = np.diff(path)
    if results:
        rows = zip(results["technology"], results["region"], results["own_experience"], strict=True)
        if at_end := [own for *curve, own in rows if curve == [name, region]]:
            built[-len(at_end) :] = np.subtract(at_end, path[-len(at_end) - 1 : -1])
    return built.tolist()
