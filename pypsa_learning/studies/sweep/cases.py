"""The cases of a sweep, from a grid, a seeded sample or a list, and the dataset of outcomes."""

from __future__ import annotations

import itertools
import json
import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pypsa import Network
from scipy.stats import qmc, uniform

from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import LearningError, raise_problems, suggestion
from pypsa_learning.history import storage
from pypsa_learning.history.recording import change_technologies
from pypsa_learning.parameters.schema import TECHNOLOGY_KEYS, Technology, parse_technology
from pypsa_learning.plots.style import carrier_colours
from pypsa_learning.results.table import dataset_along, table_from
from pypsa_learning.saved.case_files import CaseRecord

MOST_CASES = 100_000
Case = dict[str, Any]
"""Values by "technology.parameter"."""

_RIVALS = (
    ("learning_rate", "progress_ratio"),
    ("members", "assets"),
    ("share", "capital_cost", "overnight_cost"),
)
_NUMBERS = ["objective", "lower_bound", "gap", "max_violation", "solves", "seconds"]


def list_cases(
    cases: Any, samples: int | None, seed: int, technologies: Collection[str]
) -> list[Case]:
    """The cases, from any form that `sweep` takes. Each key must name a technology's parameter."""
    if isinstance(cases, pd.DataFrame):
        # A blank cell leaves a parameter as it is.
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
    """Give the network's technologies the case's values."""
    change_technologies(n, technologies_of(storage.load(n).technologies, case))


def technologies_of(stated: Mapping[str, Technology], case: Case) -> dict[str, Technology]:
    """The stated technologies with a case's values, or an error that names the faults.

    All are changed at once, as they may share costs or learn from each other.
    """
    changes: dict[str, dict[str, Any]] = {}
    for key, value in case.items():
        name, _, parameter = key.rpartition(".")
        changes.setdefault(name, {})[parameter] = value
    technologies, problems = dict(stated), []
    for name, changed in changes.items():
        if name not in technologies:
            raise LearningError(f"The technology {name!r} is swept, and must not be removed.")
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


def dataset_of(
    n: Network, cases: list[Case], records: list[CaseRecord], looks: Mapping[str, Any]
) -> xr.Dataset:
    """What `sweep` returns.

    `n` gives the carriers' colours, and any technologies as stated. `looks` are theirs in plots.
    """
    index = pd.RangeIndex(len(cases), name="case")
    reports = pd.DataFrame([record.get("report", {}) for record in records], index)
    dataset = reports.reindex(columns=_NUMBERS).astype(float).to_xarray()
    dataset["absolute_gap"] = (dataset["objective"] - dataset["lower_bound"]).clip(min=0)
    texts = {key: [record.get(key, "") for record in records] for key in ("error", "warnings")}
    texts["condition"] = [record.get("report", {}).get("condition", "failed") for record in records]
    dataset = dataset.assign(
        {key: ("case", np.array(text, dtype=str)) for key, text in texts.items()}
    )
    if solved := {i: record for i, record in enumerate(records) if "results" in record}:
        results = {i: table_from(record["results"]) for i, record in solved.items()}
        built = {i: _by_carrier(record["built"]) for i, record in solved.items()}
        dataset = dataset.assign(dataset_along(index, results)).assign(dataset_along(index, built))
        colours = carrier_colours(n, dataset["carrier"].to_numpy().tolist())
        dataset.coords["color"] = "carrier", np.array(list(colours.values()), dtype=str)
    keys = list(dict.fromkeys(key for case in cases for key in case))
    stated, outcomes = storage.load(n).technologies, zip(cases, records, strict=True)
    parameters = pd.DataFrame([_labels(keys, *pair, stated) for pair in outcomes], index, keys)
    dataset.attrs["looks"] = json.dumps(looks)
    dataset.attrs["parameters"] = json.dumps(list(parameters))
    return dataset.assign_coords(
        {key: ("case", _coordinate(values)) for key, values in parameters.items()}
    )


def with_regret(dataset: xr.Dataset, regret: Array) -> xr.Dataset:
    """The dataset with the regret by plan and case, each plan's worst, and the least of those.

    A plan that does not fit every solved case has no worst regret, and cannot be chosen.
    """
    solved = dataset["objective"].notnull().to_numpy()
    worst = regret[:, solved].max(axis=1) if solved.any() else np.full(len(regret), np.nan)
    return dataset.assign_coords(plan=dataset["case"].to_numpy()).assign(
        regret=(("plan", "case"), regret),
        worst_regret=("plan", worst),
        least_regret_plan=-1 if np.isnan(worst).all() else int(np.nanargmin(worst)),
    )


def _by_carrier(built: dict[str, list[Any]]) -> pd.DataFrame:
    """The capacity built of each carrier. Stores count energy, so they stand apart."""
    table = pd.DataFrame(built)
    label = table["carrier"].mask(table["component"] == "Store", "Store:" + table["carrier"])
    return table.groupby(label)["new"].sum().to_frame("built")


def _labels(
    keys: list[str], case: Case, record: CaseRecord, stated: Mapping[str, Technology]
) -> Case:
    """The values with which a case was solved, also where it names none or takes one away."""
    labels = {key: value for key, value in case.items() if value is not None}
    if len(labels) == len(keys):
        return labels
    try:
        solved = solved_technologies(record) or technologies_of(stated, case)
    except LearningError:
        solved = dict(stated)
    for key in (key for key in keys if key not in labels):
        name, _, parameter = key.rpartition(".")
        if name in solved and (key not in case or "results" in record):
            values = solved[name].model_dump()
            if not isinstance(rate := values["learning_rate"], dict):
                values["progress_ratio"] = round(1 - rate, 15)
            labels[key] = values.get(parameter)
        elif key in case:
            field = Technology.model_fields.get(parameter)
            labels[key] = None if field is None or field.is_required() else field.default
    return labels


def solved_technologies(record: CaseRecord) -> dict[str, Technology]:
    """Those with which a case was solved. Versions before 0.4 saved none."""
    return {name: Technology(**own) for name, own in record.get("technologies", {}).items()}


def _coordinate(values: pd.Series) -> np.ndarray:
    """Numbers as they are and all else as text, with NaN or "None" for a parameter not set."""
    if values.dtype.kind in "if":
        return values.to_numpy()
    return np.array([str(value) for value in values.astype(object).where(values.notna(), "None")])
