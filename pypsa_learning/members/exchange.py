"""Whose experience counts for which curve: `regional_spillover` and `learns_from`."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np

from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import suggestion
from pypsa_learning.members.assets import Horizon
from pypsa_learning.members.own_experience import OwnExperience
from pypsa_learning.members.timeline import Inflow, Timeline, timeline_of, world_in
from pypsa_learning.parameters.schema import Technology


def exchange_matrix(stocks: list[OwnExperience], technologies: Mapping[str, Technology]) -> Array:
    """A, the weight of each own experience in each E: equation (2)."""
    names, regions = np.array([(s.name, s.region) for s in stocks], dtype=object).T
    exchange = np.eye(len(stocks))
    for k, stock in enumerate(stocks):
        technology, at_home = technologies[stock.name], regions == stock.region
        exchange[k, (names == stock.name) & ~at_home] = technology.regional_spillover
        for name, weight in _teachers(stock.name, technologies).items():
            same_regions = technologies[name].by == technology.by
            exchange[k, (names == name) & (at_home | (not same_regions))] = weight
    return exchange


def timelines(
    stocks: list[OwnExperience],
    exchange: Array,
    technologies: Mapping[str, Technology],
    horizon: Horizon,
    past_years: list[int],
) -> list[Timeline]:
    """The timeline of each curve, with what it gains from the others."""
    years = np.concatenate([past_years, horizon.years])
    ends = np.concatenate([years[1 : len(past_years) + 1], horizon.ends])
    inside, built = np.zeros((2, len(stocks), len(years)))
    for k, stock in enumerate(stocks):
        since = len(years) - len(stock.inside)
        inside[k, since:], built[k, since:] = stock.inside, stock.built
    worlds = {name: world_in(t, np.stack([years, ends])) for name, t in technologies.items()}
    found = []
    for stock, weights in zip(stocks, exchange, strict=True):
        taught = _teachers(stock.name, technologies).items()
        world, at_end = worlds[stock.name] + sum(weight * worlds[name] for name, weight in taught)
        own = slice(len(years) - len(stock.inside), None)
        parts = years, weights @ inside + world, weights @ built, at_end - world
        inflow, own_world = Inflow(*(part[own] for part in parts)), worlds[stock.name][0, own]
        technology = technologies[stock.name]
        past = len(stock.inside) - len(horizon.years)
        found.append(timeline_of(technology, inflow, stock.inside, stock.built, own_world, past))
    return found


def teacher_problems(technologies: Mapping[str, Technology], awaited: Collection[str]) -> list[str]:
    """What is wrong with each `learns_from`. The technologies that are `awaited` may be missing."""
    return [
        f"technology {name!r}: {problem}"
        for name in technologies
        for problem in _problems_of(name, technologies, awaited)
    ]


def _problems_of(
    name: str, technologies: Mapping[str, Technology], awaited: Collection[str]
) -> list[str]:
    problems = []
    for teacher, weight in (technologies[name].learns_from or {}).items():
        if teacher == name:
            problems.append(
                "learns_from names the technology itself. Leave it out; for its other regions, "
                "use regional_spillover."
            )
        elif teacher not in technologies and teacher not in awaited:
            others = [other for other in technologies if other != name]
            problems.append(
                f"learns_from names {teacher!r}, which is no technology. Add it, or leave it out. "
                + (suggestion(teacher, others) if others else "There are no others yet.")
            )
        elif weight and teacher in technologies and technologies[teacher].driver == "output":
            problems.append(
                f"learns_from cannot be combined with the driver='output' of {teacher!r}, as a "
                "highest output so far is no stock that can be passed on. Drop one of them."
            )
    return problems


def _teachers(name: str, technologies: Mapping[str, Technology]) -> dict[str, float]:
    teachers = technologies[name].teachers.items()
    return {other: weight for other, weight in teachers if other in technologies and other != name}
