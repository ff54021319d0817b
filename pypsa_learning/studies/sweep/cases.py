"""The cases of a sweep: a grid, a seeded sample or a list."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network
from scipy.stats import qmc, uniform

from pypsa_learning.errors import LearningError, raise_problems, suggestion
from pypsa_learning.history import storage
from pypsa_learning.history.recording import change_technologies
from pypsa_learning.parameters.schema import TECHNOLOGY_KEYS, Technology, parse_technology

MOST_CASES = 100_000
Case = dict[str, Any]
"""Values by "technology.parameter"."""

_RIVALS = (
    ("learning_rate", "progress_ratio"),
    ("members", "assets"),
    ("share", "capital_cost", "overnight_cost"),
)


def list_cases(
    cases: Any, samples: int | None, seed: int, technologies: Collection[str]
) -> list[Case]:
    if isinstance(cases, pd.DataFrame):
        cases = [row.dropna().to_dict() for _, row in cases.iterrows()]
    if isinstance(cases, Mapping):
        listed = _grid(cases) if samples is None else _sample(cases, samples, seed)
    elif (
        samples is None
        and isinstance(cases, list | tuple)
        and all(isinstance(c, Mapping) for c in cases)
    ):
        listed = [dict(case) for case in cases]
    else:
        raise LearningError(
            "cases must map 'technology.parameter' to its values, or, without `samples`, be a "
            "list of mappings or a DataFrame with a row for each case."
        )
    problems = [] if any(listed) else ["There are no cases. Give at least one parameter a value."]
    for key in dict.fromkeys(key for case in listed for key in case):
        name, _, parameter = str(key).rpartition(".")
        if name not in technologies:
            hint = suggestion(name or key, technologies)
            problems.append(f"{key!r} must be 'technology.parameter'. {hint}")
        elif parameter not in TECHNOLOGY_KEYS:
            problems.append(f"{key!r} names no parameter. {suggestion(parameter, TECHNOLOGY_KEYS)}")
    raise_problems(problems)
    return [{key: _plain(value) for key, value in case.items()} for case in listed]


def apply_case(n: Network, case: Case) -> None:
    change_technologies(n, technologies_of(storage.load(n).technologies, case))


def technologies_of(stated: Mapping[str, Technology], case: Case) -> dict[str, Technology]:
    """All changed at once, as they may share costs or learn from each other."""
    changes: dict[str, dict[str, Any]] = {}
    for key, value in case.items():
        name, _, parameter = key.rpartition(".")
        changes.setdefault(name, {})[parameter] = value
    technologies, problems = dict(stated), []
    for name, changed in changes.items():
        replaced = {key for group in _RIVALS if set(group) & set(changed) for key in group}
        replaced |= {"learning_rate", "floor", "rest_of_world"} if "preset" in changed else set()
        kept = {k: v for k, v in technologies[name].stated().items() if k not in replaced}
        technologies[name], found = parse_technology(name, kept | changed)
        problems += found
    raise_problems(problems)
    return technologies


def _grid(values: Mapping[str, Any]) -> list[Case]:
    axes = [_axis(key, given) for key, given in values.items()]
    _check_count(math.prod(map(len, axes)))
    return [dict(zip(values, point, strict=True)) for point in itertools.product(*axes)]


def _axis(key: str, given: Any) -> list[Any]:
    if not isinstance(given, list | tuple | range | np.ndarray | pd.Index):
        return [given]
    are_stages = str(key).endswith(".stages") and all(isinstance(x, Mapping) for x in given)
    return [list(given)] if are_stages else list(given)


def _sample(ranges: Mapping[str, Any], count: int, seed: int) -> list[Case]:
    """A Latin hypercube, which covers each range evenly however few the samples."""
    _check_count(count)
    shares = qmc.LatinHypercube(len(ranges), rng=seed).random(count)
    columns = {}
    for (key, given), share in zip(ranges.items(), shares.T, strict=True):
        if not hasattr(given, "ppf") and (np.shape(given) != (2,) or not given[0] < given[1]):
            raise LearningError(
                f"To be sampled, {key!r} needs (low, high) or a scipy distribution."
            )
        spread = given if hasattr(given, "ppf") else uniform(given[0], given[1] - given[0])
        columns[key] = spread.ppf(share)
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _check_count(count: int) -> None:
    if not 0 < count <= MOST_CASES:
        raise LearningError(f"A sweep takes 1 to {MOST_CASES} cases, not {count}.")


def _plain(value: Any) -> Any:
    if isinstance(value, pd.Series):
        return value.to_dict()
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value
