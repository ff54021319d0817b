"""The options of a solve."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import pandas as pd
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
# A network that is passed on must not make its next solve read or write other files.
FOR_ONE_CALL = ("start", "checkpoint")
Segments = Annotated[Count, Field(ge=1, le=MOST_SEGMENTS)]


def _path_as_text(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


class Capacities:
    """The plan of a solved network, so that options never hold a network."""

    def __init__(self, n: Any) -> None:
        self.by_component: dict[str, pd.Series] = {
            c.name: c.static[column].groupby(level="name").first()
            for c in n.components
            for column in c.static.columns[c.static.columns.str.fullmatch("[pse]_nom_opt")]
        }
        self.is_solved = n.is_solved or any((s > 0).any() for s in self.by_component.values())


def _plan_or_path(value: Any) -> Any:
    if value is None or isinstance(value, str | os.PathLike | Capacities):
        return _path_as_text(value)
    if hasattr(value, "snapshots") and hasattr(value, "components"):
        return Capacities(value)
    raise ValueError("it should be a solved network, or the path of one")


class Options(Schema):
    """How to solve; docs/parameters.md has each field."""

    method: Literal["auto", "binary", "sos2", "sequential", "global"] = "auto"
    gap: Annotated[Number, Field(ge=0, lt=1)] = 0.01
    time_limit: Positive | None = None
    segments: Annotated[Segments | dict[str, Segments], BeforeValidator(by_name)] | None = None
    breakpoints: Literal["auto", "times"] = "auto"
    pool_vintages: bool = True
    warm_start: bool = True
    exact_steps: bool = False
    start: Annotated[Any, BeforeValidator(_plan_or_path)] = None
    checkpoint: Annotated[str, Field(min_length=1), BeforeValidator(_path_as_text)] | None = None


def options_for(defaults: Mapping[str, Any], learning: Any) -> Options:
    """The options of a call, over those stored with the network or its model."""
    if learning is None or learning is True:
        learning = {}
    return parse_options({**defaults, **learning} if isinstance(learning, Mapping) else learning)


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
