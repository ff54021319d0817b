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
    Fraction,
    Knowledge,
    Number,
    Positive,
    ProperFraction,
    Rates,
    Schema,
    Weights,
    as_list,
    not_a_flag,
    salvage,
)
from pypsa_learning.parameters.presets import apply_preset

MOST_PACKAGES = 200
MOST_STAGES = 20
Sizes = Annotated[
    list[Positive], Field(min_length=1, max_length=MOST_PACKAGES), BeforeValidator(as_list)
]


class Stage(Schema):
    """A learning rate that holds for a number of doublings."""

    doublings: Positive
    learning_rate: Number


Stages = Annotated[list[Stage], Field(max_length=MOST_STAGES), BeforeValidator(as_list)]


class Technology(Schema):
    """One experience curve and the assets that share it; docs/parameters.md has each field."""

    learning_rate: Rates
    members: Factors | None = None
    assets: Factors | None = None
    initial_experience: ByRegion | None = None
    share: Annotated[Number, Field(gt=0, le=1)] | None = None
    capital_cost: Positive | None = None
    overnight_cost: Positive | None = None
    floor: Number = 0.0
    floor_mode: FloorMode = "asymptote"
    rest_of_world: ByYear | None = None
    spillover: Fraction = 1.0
    rest_of_world_timing: Literal["start", "average"] = "start"
    lag: Annotated[Count, Field(ge=0, le=1000)] = 0
    by: Annotated[str, Field(min_length=1)] | None = None
    packages: Sizes | None = None
    package_price: Literal["average", "first_unit"] = "average"
    driver: Literal["capacity", "output"] = "capacity"
    max_experience: ByRegion | None = None
    vintage_costs: Literal["replace", "keep"] = "replace"
    regional_spillover: Fraction = 0.0
    learns_from: Weights | None = None
    forgetting: ProperFraction = 0.0
    stages: Stages | None = None
    trend: ProperFraction = 0.0
    research: Knowledge | None = None
    research_rate: ProperFraction | None = None
    from_year: Annotated[Count, Field(ge=0, le=9999)] | None = None
    fom_share: Fraction = 0.0

    @property
    def rates(self) -> dict[float, float]:
        """The probability of each learning rate that can occur."""
        if not isinstance(self.learning_rate, dict):
            return {self.learning_rate: 1.0}
        total = sum(self.learning_rate.values())
        return {rate: share / total for rate, share in self.learning_rate.items() if share > 0}

    @property
    def teachers(self) -> dict[str, float]:
        """The entries of `learns_from` that count."""
        return {name: weight for name, weight in (self.learns_from or {}).items() if weight > 0}

    @property
    def depends_on_year(self) -> bool:
        """Whether it matters in which year a period lies."""
        paths = self.rest_of_world, self.research and self.research_rate
        return any((*paths, self.forgetting, self.trend, self.from_year))

    @property
    def beyond_own_build(self) -> list[str]:
        """The parameters in use that make experience differ from what a curve itself has built."""
        values = self.regional_spillover, self.teachers, self.forgetting
        keys = "regional_spillover", "learns_from", "forgetting"
        return [key for key, value in zip(keys, values, strict=True) if value]


TECHNOLOGY_KEYS = (*Technology.model_fields, "progress_ratio", "preset")


def parse_technology(name: str, given: Mapping[str, Any]) -> tuple[Technology, list[str]]:
    """A technology and its problems.

    Faulty values fall back to their defaults, so that the caller can go on to check the rest
    against the network and report everything at once.
    """
    values = {key: value for key, value in given.items() if value is not None}
    problems = apply_preset(values) + _resolve_rate(values)
    technology, faulty = salvage(Technology, values, TECHNOLOGY_KEYS, {"learning_rate": 0.0})
    shape = _rate_problems(technology)
    problems += faulty + shape + _conflicts(technology) + _missing_partners(technology, values)
    if shape:
        sound = {"learning_rate": 0.0, "floor": 0.0, "stages": None}
        technology = technology.model_copy(update=sound)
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


def _rate_problems(technology: Technology) -> list[str]:
    """What is wrong with the rates, their probabilities and their stages."""
    given, floor = technology.learning_rate, (technology.floor, technology.floor_mode)
    probabilities = given if isinstance(given, dict) else {given: 1.0}
    problems = [problem for rate in probabilities for problem in shape_problems(rate, *floor)]
    if not math.isclose(total := sum(probabilities.values()), 1, abs_tol=1e-6):
        problems.append(
            f"the probabilities of learning_rate add up to {total:.7g}. Make them add up to 1."
        )
    early = [stage.learning_rate for stage in technology.stages or ()]
    for position, rate in enumerate(early, 1):
        own = [problem for problem in shape_problems(rate, *floor) if "learning_rate" in problem]
        problems += [f"in entry {position} of stages, {problem}" for problem in own]
    final = max((rate for rate, share in probabilities.items() if share > 0), default=0)
    problems += [
        f"the rate rises from {before:g} to {after:g} along stages, after which learning_rate "
        "holds. Rates must not rise: put the highest first."
        for before, after in pairwise([*early, final])
        if before < after < 1
    ]
    return problems


def _missing_partners(technology: Technology, given: Mapping[str, Any]) -> list[str]:
    """Parameters that need another. One that was given but is faulty has its own message."""
    problems = []
    if technology.regional_spillover and "by" not in given:
        problems.append("regional_spillover needs regions, but `by` is not set. Add by='country'.")
    if "research" in given and "research_rate" not in given:
        problems.append("research needs research_rate: the cost reduction per doubling of it.")
    if technology.research_rate and "research" not in given:
        problems.append("research_rate needs research: the stock of knowledge by year.")
    return problems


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
    return problems + _package_conflicts(technology)


def _package_conflicts(technology: Technology) -> list[str]:
    """Two ways to price a package need the experience at its first unit to be known beforehand."""
    if not (technology.packages and technology.beyond_own_build) or technology.lag:
        return []
    has_world = technology.rest_of_world or technology.teachers
    stepwise = {
        "package_price='first_unit'": technology.package_price == "first_unit",
        "rest_of_world_timing='average'": has_world
        and technology.rest_of_world_timing == "average",
    }
    return [
        f"packages with {setting} cannot be combined with "
        f"{' and '.join(technology.beyond_own_build)}: each package is then priced from the "
        f"experience at its first unit, which its place in the order no longer fixes. Drop "
        f"{setting}, or set lag=1."
        for setting, chosen in stepwise.items()
        if chosen
    ]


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
    return problems + [
        f"{key} cannot be combined with driver='output', as a highest output so far is no stock "
        "that can be added to or run down. Drop one of them."
        for key in technology.beyond_own_build
    ]
