"""The rules that may explain a difference, and the table in which differences are listed."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pypsa_learning.errors import some

COLUMNS = ["period", "component", "name", "attribute", "in_network", "in_pathway", "reason"]

LEFT = "left by an earlier period"
AS_BUILT = "as built"
RETIRED = "retired"
ASSUMED_AGE = "retired at an assumed age"
NOT_YET = "not yet built"
BAN = "ban on new capacity"
LATER_LIMIT = "later limit"
SIZED_ONCE = "sized once"
ROOM_OF_RETIRED = "room of retired capacity"
FREE = "free capacity"
ENDS_WITH_PLANT = "ends with its plant"
EACH_VINTAGE = "each vintage by itself"
RUNS_ON = "runs on from the period before"
METER = "meter"
WEATHER_YEARS = "weather years"
GIVEN_LIFETIMES = "given lifetimes"
GIVEN_DEMAND = "given demand"
GIVEN_CO2_LIMITS = "given co2_limits"

# The joining itself warns of what is sized once or ends with its plant, and of weather years.
_WARNINGS = {
    "": "differ from their networks, and no rule explains it. Please report this, and do not rely "
    "on the pathway until you have checked them.",
    RETIRED: "have retired by their build_year and lifetime, though that period's network uses "
    "them. Lengthen their lifetime if they should stay.",
    ASSUMED_AGE: "have existing capacity without a build_year. It counts as new when it is first "
    "stated, and retires though a later network uses it. Give it a build_year, or a lifetime of "
    "inf.",
    NOT_YET: "wait for their build_year, though an earlier period's network uses them. Lower it if "
    "they should be there.",
    BAN: "have a maximum that falls to their existing capacity. It is read as a ban on new "
    "capacity, so what earlier periods built stays. To close that too, shorten its lifetime.",
    EACH_VINTAGE: "are one unit in their network and several in the pathway, each with its own "
    "commitment, maintenance, modules or quadratic cost. To keep one, make it fixed.",
    RUNS_ON: "begin each later period as they ended the one before, or switched off if they are "
    "new, and not as their network says. That changes the first snapshots of those periods.",
    LATER_LIMIT: "have less room than their own network gives them, as what is built must also fit "
    "under a later period's lower limit. To ban only new capacity there, set its maximum to 0.",
}


def rows(*columns: Any) -> pd.DataFrame:
    """Differences, from a value or an array for each of `COLUMNS`."""
    arrays = np.broadcast_arrays(*(np.atleast_1d(np.asarray(c, dtype=object)) for c in columns))
    return pd.DataFrame(np.column_stack(arrays), columns=COLUMNS, dtype=object)


def first_reason(*cases: tuple[str, Any]) -> np.ndarray:
    """The first reason whose condition holds, or ""."""
    conditions = [np.asarray(condition, dtype=bool) for _, condition in cases]
    return np.select(conditions, [reason for reason, _ in cases], "").astype(object)


def same(one: Any, other: Any) -> np.ndarray:
    """Whether values agree to the seven digits that a file of single precision keeps."""
    return np.isclose(one, other, rtol=1e-6, atol=1e-12, equal_nan=True)


def at_most(one: Any, other: Any) -> np.ndarray:
    """Whether one is below the other, or the `same`."""
    return (one <= other) | same(one, other)


def furthest_apart(stated: np.ndarray, found: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each column, both values in the row in which they differ most."""
    with np.errstate(invalid="ignore"):
        gap = np.where(same(stated, found), 0, np.nan_to_num(np.abs(stated - found), nan=np.inf))
    at = gap.argmax(axis=0), np.arange(gap.shape[1])
    return stated[at], found[at]


def warnings_of(differences: pd.DataFrame, expected: Iterable[str] = ()) -> list[str]:
    """A sentence for each rule that changes what a period can do, and for what none explains."""
    sentences = []
    chosen = differences[differences["reason"].isin(set(_WARNINGS).difference(expected))]
    for (reason, component), found in chosen.groupby(["reason", "component"]):
        first = found.iloc[0]
        sentences.append(
            f"{some(found['name'].unique())} ({component}) {_WARNINGS[str(reason)]} In "
            f"{first['period']}, the {first['attribute']} of {first['name']!r} is "
            f"{_shown(first['in_network'])} in the network and {_shown(first['in_pathway'])} in "
            "the pathway. pypsa_learning.pathway_differences lists all."
        )
    return sentences


def _shown(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else repr(value)
