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
    GrowthRate,
    Knowledge,
    MarkUps,
    Number,
    Positive,
    ProperFraction,
    Rates,
    Schema,
    Targets,
    Unit,
    Weights,
    as_list,
    not_a_flag,
    salvage,
)
from pypsa_learning.parameters.presets import apply_preset

MOST_PACKAGES = 200
MOST_STAGES = 20
Share = Annotated[Number, Field(gt=0, le=1)]
Year = Annotated[Count, Field(ge=0, le=9999)]
Sizes = Annotated[
    list[Positive], Field(min_length=1, max_length=MOST_PACKAGES), BeforeValidator(as_list)
]


class LearningStage(Schema):
    """A learning rate that holds for a number of doublings."""

    doublings: Annotated[Positive, Unit.PLAIN]
    learning_rate: Annotated[Number, Unit.FRACTION]


Stages = Annotated[list[LearningStage], Field(max_length=MOST_STAGES), BeforeValidator(as_list)]


class Technology(Schema):
    """One experience curve and the assets that share it.

    The fields' docstrings are the source of `n.learning.add`'s, and of the manual's table.
    """

    learning_rate: Annotated[Rates, Unit.FRACTION]
    """The fall in cost for each doubling of experience, from 0 to below 1. Or `{rate: probability}`
    for up to 100 rates, to minimise the expected cost."""
    members: Factors | None = None
    """The carriers whose assets share the curve: one, a list, or `{carrier: coupling factor}`. By
    default the technology's name. `"Link:battery"` keeps to one component."""
    assets: Factors | None = None
    """In place of `members`: names of assets or patterns such as `"Generator:PV_*"`, as a list or
    as `{pattern: coupling factor}`."""
    initial_experience: Annotated[ByRegion | None, Unit.CAPACITY] = None
    """All that was built inside the model before its first period. By default the members' existing
    capacity. With `by`: one number for every region, or a mapping by region."""
    share: Annotated[Share | None, Unit.FRACTION] = None
    """The fraction of each member's investment cost that is on this curve. By default all of it."""
    capital_cost: Annotated[Positive | None, Unit.COST] = None
    """In place of `share`: that part as an amount, in the units of PyPSA's `capital_cost`."""
    overnight_cost: Annotated[Positive | None, Unit.COST] = None
    """The same, in the units of PyPSA's `overnight_cost`."""
    floor: Annotated[Number, Unit.FRACTION] = 0.0
    """The lowest cost that learning can reach, as a fraction of the initial cost of that part."""
    floor_mode: FloorMode = "asymptote"
    """How the curve meets its floor. `"asymptote"`: the part above the floor learns at the rate.
    `"same_doubling"` and `"same_slope"`: the whole cost starts to fall at the rate. `"clip"`: it
    falls at the rate until it hits the floor."""
    rest_of_world: Annotated[ByYear | None, Unit.CAPACITY] = None
    """All that was built outside the model, by year: linear between the years, and constant after
    them."""
    spillover: Annotated[Fraction, Unit.FRACTION] = 1.0
    """The fraction of `rest_of_world` that counts as experience."""
    rest_of_world_timing: Literal["start", "average"] = "start"
    """Whether a period sees the world as in its first year, or averages its cost over the world's
    growth."""
    lag: Annotated[Count, Field(ge=0, le=1000), Unit.WHOLE] = 0
    """With 0, each unit makes the next one cheaper. With k, a period pays one price, which is set
    by what was built k or more periods before."""
    by: Annotated[str, Field(min_length=1)] | None = None
    """A column of the buses, such as `"country"`: each region gets a curve of its own. A link or
    line belongs to its `bus0`, or to `bus1` if the first has no region."""
    packages: Annotated[Sizes | None, Unit.CAPACITY] = None
    """Up to 200 sizes that are bought whole and in order. Their sum is a limit."""
    package_price: Literal["average", "first_unit"] = "average"
    """Whether a package costs the curve's mean over its units, or as much as its first unit."""
    driver: Literal["capacity", "output", "cumulative_output"] = "capacity"
    """What counts as experience: capacity, the highest yearly output so far, or all output so far.
    Both kinds of output need a `lag` and `initial_experience`."""
    max_experience: Annotated[ByRegion | None, Unit.CAPACITY] = None
    """A hard limit on `initial_experience` plus all that the model adds. With `by`: one number
    for every region, or a mapping by region."""
    min_experience: Annotated[Targets | None, Unit.CAPACITY] = None
    """`{year: amount}`: own experience is at least that by the end of the first period at or after
    the year. With `by`, an amount holds for every region, or is a mapping by region."""
    vintage_costs: Literal["replace", "keep"] = "replace"
    """For costs that already fall from vintage to vintage. `"replace"`: the curve starts from the
    first vintage's cost, in place of that fall. `"keep"`: it comes on top."""
    regional_spillover: Annotated[Fraction, Unit.FRACTION] = 0.0
    """With `by`: the fraction of the other regions' own experience that counts. 1 gives one global
    curve."""
    learns_from: Annotated[Weights | None, Unit.FRACTION] = None
    """`{technology: weight}`: that much of another technology's experience counts too, with its
    world's. If both have the same `by`, it is that of the same region."""
    forgetting: Annotated[ProperFraction, Unit.YEARLY_FRACTION] = 0.0
    """The fraction of experience that is lost each year. The cost can then rise above the initial
    cost."""
    stages: Stages | None = None
    """Up to 20 other rates for the first doublings, as `[{"doublings": 3, "learning_rate": 0.2}]`.
    The rates must not rise."""
    trend: Annotated[ProperFraction, Unit.YEARLY_FRACTION] = 0.0
    """A yearly fall in cost that needs no building."""
    research: Annotated[Knowledge | None, Unit.PLAIN] = None
    """A stock of knowledge by year, linear between the years and constant outside them."""
    research_rate: Annotated[ProperFraction | None, Unit.FRACTION] = None
    """The fall in cost for each doubling of `research`."""
    from_year: Annotated[Year | None, Unit.WHOLE] = None
    """The curve starts in the first period at or after this year. Earlier ones pay input costs, and
    add experience."""
    fom_share: Annotated[Fraction, Unit.FRACTION] = 0.0
    """The fraction of each member's `fom_cost` that learns too."""
    growth_rate: Annotated[GrowthRate | None, Unit.YEARLY_FRACTION] = None
    """The most by which the yearly additions may grow in a year, such as 0.3."""
    growth_seed: Annotated[ByRegion, Unit.YEARLY_CAPACITY] = 0.0
    """What may always be added to the yearly additions. One number for every region, or a mapping
    by region."""
    growth_start: Annotated[ByRegion | None, Unit.YEARLY_CAPACITY] = None
    """The yearly additions before the first period, by region likewise. Without it, that period may
    build any amount."""
    growth_of: Literal["additions", "capacity"] = "additions"
    """With `"capacity"`, the growth parameters speak of all active capacity, and not of
    additions."""
    growth_by: Annotated[str, Field(min_length=1)] | None = None
    """A column of the buses that gives each region its own limit, or `"global"`. By default as
    `by`."""
    growth_costs: Annotated[MarkUps | None, Unit.YEARLY_FRACTION] = None
    """`{rate: mark-up}`, both rising. What is built beyond the limit that a rate would set costs
    that fraction more."""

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

    def targets_in(self, region: str) -> dict[int, float]:
        """One region's `min_experience`, by year."""
        return {
            year: amount.get(region, 0.0) if isinstance(amount, dict) else amount
            for year, amount in (self.min_experience or {}).items()
        }

    @property
    def depends_on_year(self) -> bool:
        """Whether it matters in which year a period lies."""
        paths = self.rest_of_world, self.min_experience, self.research and self.research_rate
        return any((*paths, self.from_year, self.counts_years))

    @property
    def counts_years(self) -> bool:
        """Whether it matters how many years lie between two periods."""
        sums_output = self.driver == "cumulative_output"
        return any((self.forgetting, self.trend, self.has_growth, sums_output))

    @property
    def keeps_costs(self) -> bool:
        """Whether its members pay their input costs whatever is built, so that it only limits."""
        rates = [*self.rates, *(stage.learning_rate for stage in self.stages or ())]
        return self.vintage_costs == "keep" and not any([*rates, self.trend, self.research_rate])

    @property
    def has_growth(self) -> bool:
        return self.growth_rate is not None or self.growth_costs is not None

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
    """Give `values` a learning_rate, from its progress_ratio or else 0, and return any problems."""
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
    if 0 < number <= 1:
        # Rounded so that a ratio of 0.8 is exactly a rate of 0.2.
        values["learning_rate"] = round(1 - number, 15)
        return []
    values["learning_rate"] = 0.0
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
    if not {"growth_rate", "growth_costs"} & set(given):
        problems += [
            f"{key} has no effect alone. Give growth_rate or growth_costs too."
            for key in technology.stated()
            if key.startswith("growth_")
        ]
    return problems


def _conflicts(technology: Technology) -> list[str]:
    """Values that are sound alone but not together."""
    problems = []
    for rivals in (("members", "assets"), ("share", "capital_cost", "overnight_cost")):
        stated = [key for key in rivals if getattr(technology, key) is not None]
        if len(stated) > 1:
            problems.append(f"{' and '.join(stated)} exclude each other. Give only one.")
    regional: dict[str, list[Any]] = {
        "initial_experience": [technology.initial_experience],
        "max_experience": [technology.max_experience],
        "min_experience": list((technology.min_experience or {}).values()),
    }
    for key, amounts in regional.items():
        if technology.by is None and any(isinstance(amount, dict) for amount in amounts):
            problems.append(f"{key} is given by region, but `by` is not set. Add by='country'.")
    has_regions = technology.by or technology.growth_by
    for key in ("growth_seed", "growth_start"):
        if isinstance(getattr(technology, key), dict) and not has_regions:
            problems.append(
                f"{key} is given by region, but there are none. Add growth_by='country'."
            )
    for (_, before), (rate, after) in pairwise((technology.growth_costs or {}).items()):
        if after < before:
            problems.append(
                f"growth_costs falls from {before:g} to {after:g} at the rate {rate:g}. A mark-up "
                "is the whole of it and not a step, so it must rise with the rate."
            )
    for (_, before), (year, after) in pairwise((technology.rest_of_world or {}).items()):
        if after < before:
            problems.append(
                f"rest_of_world falls from {before:g} to {after:g} in {year}. Give cumulative "
                "capacity, from which retirement takes nothing away."
            )
    if technology.package_price != "average" and technology.packages is None:
        problems.append("package_price has no effect without packages. Give their sizes.")
    if technology.driver != "capacity":
        problems += _output_conflicts(technology)
    return problems + _package_conflicts(technology)


def _package_conflicts(technology: Technology) -> list[str]:
    """Problems of those ways to price a package that need the experience at its first unit.

    That is known beforehand only if a curve's experience is what it has built itself.
    """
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
    driver, by_record = f"driver={technology.driver!r}", technology.driver == "output"
    problems = []
    if technology.lag == 0:
        problems.append(f"{driver} needs lag >= 1: output follows the purchase. Set lag=1.")
    if technology.initial_experience is None:
        output = "the yearly output" if by_record else "all output"
        problems.append(f"{driver} needs initial_experience: {output} so far.")
    if technology.packages is not None:
        problems.append(
            f"packages cannot be combined with {driver}, as they are steps in cumulative "
            "capacity. Drop one, or use PyPSA's p_nom_mod for whole units."
        )
    return problems + [
        f"{key} cannot be combined with {driver}, as a highest output so far is no stock that "
        "can be added to or run down. Drop one of them, or use driver='cumulative_output'."
        for key in technology.beyond_own_build
        if by_record
    ]
