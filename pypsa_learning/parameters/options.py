"""The options of a solve."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from pypsa_learning.errors import raise_problems
from pypsa_learning.parameters.fields import (
    Count,
    Number,
    Positive,
    Schema,
    by_name,
    salvage,
)

MOST_SEGMENTS = 200
Segments = Annotated[Count, Field(ge=1, le=MOST_SEGMENTS)]


class Options(Schema):
    """How to solve; docs/parameters.md has each field."""

    method: Literal["auto", "binary", "sos2", "sequential", "global"] = "auto"
    gap: Annotated[Number, Field(ge=0, lt=1)] = 0.01
    time_limit: Positive | None = None
    segments: Annotated[Segments | dict[str, Segments], BeforeValidator(by_name)] | None = None
    breakpoints: Literal["auto", "times"] = "auto"
    pool_vintages: bool = True
    warm_start: bool = True


def parse_options(given: Any) -> Options:
    """Validate the options of a solve, with all problems in one error."""
    if not isinstance(given, Mapping):
        raise_problems([f"learning must be a mapping of options or False, not {given!r}."])
    options, problems = option_problems(given)
    raise_problems(problems)
    return options


def option_problems(given: Mapping[str, Any]) -> tuple[Options, list[str]]:
    """The options, with defaults in place of faulty values, and their problems."""
    options, problems = salvage(Options, dict(given), tuple(Options.model_fields), {})
    return options, [f"learning options: {problem}" for problem in problems]
