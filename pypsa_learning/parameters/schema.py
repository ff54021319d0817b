"""The parameters of a technology and how they are checked."""

from __future__ import annotations

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from pypsa_learning.curves.curve import FloorMode, shape_problems
from pypsa_learning.parameters.fields import (
    ByRegion,
    ByYear,
    Count,
    Factors,
    Number,
    Positive,
    Schema,
    as_list,
    not_a_flag,
    salvage,
)
from pypsa_learning.parameters.presets import apply_preset

MOST_PACKAGES = 200
Sizes = Annotated[
    list[Positive], Field(min_length=1, max_length=MOST_PACKAGES), BeforeValidator(as_list)
]


class Technology(Schema):
    """One experience curve and the assets that share it; docs/parameters.md has each field."""

    learning_rate: Number
    members: Factors | None = None
    assets: Factors | None = None
    initial_experience: ByRegion | None = None
    share: Annotated[Number, Field(gt=0, le=1)] | None = None
    capital_cost: Positive | None = None
    overnight_cost: Positive | None = None
    floor: Number = 0.0
    floor_mode: FloorMode = "asymptote"
    rest_of_world: ByYear | None = None
    spillover: Annotated[Number, Field(ge=0, le=1)] = 1.0
    rest_of_world_timing: Literal["start", "average"] = "start"
    lag: Annotated[Count, Field(ge=0, le=1000)] = 0
    by: Annotated[str, Field(min_length=1)] | None = None
    packages: Sizes | None = None
    package_price: Literal["average", "first_unit"] = "average"
    driver: Literal["capacity", "output"] = "capacity"
    max_experience: ByRegion | None = None
    vintage_costs: Literal["replace", "keep"] = "replace"


TECHNOLOGY_KEYS = (*Technology.model_fields, "progress_ratio", "preset")


def parse_technology(name: str, given: Mapping[str, Any]) -> tuple[Technology, list[str]]:
    """A technology and its problems.

    Faulty values fall back to their defaults, so that the caller can go on to check the rest
    against the network and report everything at once.
    """
    values = {key: value for key, value in given.items() if value is not None}
    problems = apply_preset(values) + _resolve_rate(values)
    technology, faulty = salvage(Technology, values, TECHNOLOGY_KEYS, {"learning_rate": 0.0})
    shape = shape_problems(technology.learning_rate, technology.floor, technology.floor_mode)
    problems += faulty + shape + _conflicts(technology)
    if shape:
        technology = technology.model_copy(update={"learning_rate": 0.0, "floor": 0.0})
    return technology, [f"technology {name!r}: {problem}" for problem in problems]


def _resolve_rate(values: dict[str, Any]) -> list[str]:
    if "progress_ratio" not in values:
        if "learning_rate" in values:
            return []
        values["learning_rate"] = 0.0
        return ["learning_rate is missing. Give the cost reduction per doubling, such as 0.2."]
    ratio = values.pop("progress_ratio")
    if "learning_rate" in values:
        return ["learning_rate and progress_ratio say the same thing. Give only one."]
    try:
        number = float(not_a_flag(ratio))
    except (TypeError, ValueError):
        number = math.nan
    # Rounded so that a ratio of 0.8 is exactly a rate of 0.2.
    values["learning_rate"] = round(1 - number, 15) if 0 < number <= 1 else 0.0
    if 0 < number <= 1:
        return []
    remedy = f"did you mean {number / 100:g}?" if 1 < number <= 100 else "it is 1 - learning_rate."
    return [f"progress_ratio must be above 0 and at most 1, but is {ratio!r}: {remedy}"]


def _conflicts(technology: Technology) -> list[str]:
    """Values that are sound alone but not together."""
    problems = []
    for rivals in (("members", "assets"), ("share", "capital_cost", "overnight_cost")):
        stated = [key for key in rivals if getattr(technology, key) is not None]
        if len(stated) > 1:
            problems.append(f"{' and '.join(stated)} exclude each other. Give only one.")
    for key in ("initial_experience", "max_experience"):
        if isinstance(getattr(technology, key), dict) and technology.by is None:
            problems.append(f"{key} is given by region, but `by` is not set. Add by='country'.")
    for (_, before), (year, after) in pairwise((technology.rest_of_world or {}).items()):
        if after < before:
            problems.append(
                f"rest_of_world falls from {before:g} to {after:g} in {year}. Give cumulative "
                "capacity, from which retirement takes nothing away."
            )
    if technology.package_price != "average" and technology.packages is None:
        problems.append("package_price has no effect without packages. Give their sizes.")
    if technology.driver == "output":
        problems += _output_conflicts(technology)
    return problems


def _output_conflicts(technology: Technology) -> list[str]:
    problems = []
    if technology.lag == 0:
        problems.append("driver='output' needs lag >= 1: output follows the purchase. Set lag=1.")
    if technology.initial_experience is None:
        problems.append("driver='output' needs initial_experience: the yearly output so far.")
    if technology.packages is not None:
        problems.append(
            "packages cannot be combined with driver='output', as they are steps in cumulative "
            "capacity. Drop one, or use PyPSA's p_nom_mod for whole units."
        )
    return problems
