"""One way to ask any supported HiGHS for the rows that make a model infeasible."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import highspy


def conflicting_rows(highs: highspy.Highs, options: Mapping[str, Any]) -> list[int]:
    """The rows of an irreducible infeasible subsystem; none if the model's LP is feasible."""
    # In newer versions a strategy is a sum of flags, and `getIis` returns what it has found.
    strategies = {name: int(value) for name, value in highspy.IisStrategy.__members__.items()}
    flags = "kIisStrategyIrreducible" in strategies
    names = ("FromLp", "Irreducible") if flags else ("FromLpRowPriority",)
    strategy = sum(strategies[f"kIisStrategy{name}"] for name in names)
    for key, value in {"output_flag": False, "iis_strategy": strategy, **options}.items():
        highs.setOptionValue(key, value)
    if flags:
        return list(highs.getIis()[1].row_index_)
    found = highspy.HighsIis()  # type: ignore[attr-defined]
    highs.getIis(found)  # type: ignore[call-arg]
    return list(found.row_index)  # type: ignore[attr-defined]
