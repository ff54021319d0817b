"""The options of a solve."""

from __future__ import annotations

import os
from collections.abc import Mapping
from itertools import pairwise
from typing import Annotated, Any, Literal

import pandas as pd
from pydantic import AfterValidator, BeforeValidator, Field

from pypsa_learning.errors import raise_problems
from pypsa_learning.parameters.fields import (
    Amount,
    Count,
    Number,
    Positive,
    Schema,
    Unit,
    as_list,
    by_name,
    salvage,
)
from pypsa_learning.settings import LEAST_GAP

MOST_SEGMENTS = 200
# A network that is passed on must not make its next solve read or write other files.
FOR_ONE_CALL = ("start", "checkpoint")
Segments = Annotated[Count, Field(ge=1, le=MOST_SEGMENTS)]
SegmentsByName = Annotated[Segments | dict[str, Segments], BeforeValidator(by_name)]


def _rising(points: list[float]) -> list[float]:
    for before, after in pairwise(points):
        if after <= before:
            raise ValueError(f"each point must be above the last, but {after:g} follows {before:g}")
    return points


def _rule_or_points(value: Any) -> Any:
    value = by_name(value)
    if isinstance(value, dict):
        value = {name: as_list(points) for name, points in value.items()}
        if all(isinstance(points, list | tuple | range) and points for points in value.values()):
            return value
    elif isinstance(value, str) and value in ("auto", "times"):
        return value
    raise ValueError(
        "it should be 'auto', 'times', or a list of experience for each technology, "
        f"as in {{'solar': [1e3, 5e3, 2e4]}}, and not {value!r:.60}"
    )


Points = Annotated[list[Amount], Field(max_length=MOST_SEGMENTS + 1), AfterValidator(_rising)]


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


def _pathway_or_path(value: Any) -> Any:
    # A network, or the `Outlook` that has been read from one.
    if hasattr(value, "snapshots") or hasattr(value, "unit_weights"):
        return value
    if value is None or isinstance(value, str | os.PathLike):
        return _path_as_text(value)
    raise ValueError("it should be a solved pathway, or the path of one")


class Options(Schema):
    """How to solve. The fields' docstrings are what `help(n.optimize)` and the manual show."""

    method: Literal["auto", "binary", "sos2", "sequential", "global"] = "auto"
    """`"auto"` finds a plan and proves what it can with a limited amount of work. `"sequential"`
    stops at a local optimum. `"global"` goes on until `gap` is proven. `"binary"` and `"sos2"`
    solve one MILP."""
    gap: Annotated[Number, Field(ge=0, lt=1), Unit.FRACTION] = 0.01
    """How near the optimum the plan is to be proven, as a share of the cost; below 1e-6 it counts
    as 1e-6. If you name no gap, `"auto"` goes on past the default while that is cheap. For a MILP
    it is the solver's MIP gap, unless `solver_options` sets that."""
    absolute_gap: Annotated[Amount | None, Unit.PLAIN] = None
    """The same in the objective's units. It takes the place of the default `gap`. With both given,
    the first to be reached ends the proof."""
    time_limit: Annotated[Positive | None, Unit.PLAIN] = None
    """Seconds for the whole call. A time limit in `solver_options` is taken to mean the same."""
    segments: Annotated[SegmentsByName | None, Unit.WHOLE] = None
    """For a MILP: the number of straight pieces of a curve, up to 200, or a mapping by technology.
    By default it follows from `gap`."""
    breakpoints: Annotated[str | dict[str, Points], BeforeValidator(_rule_or_points)] = "auto"
    """For a MILP: where those pieces meet. `"times"` is the rule of TIMES. Or give rising
    values of own experience for some technologies, as in `{"solar": [1e3, 5e3, 2e4]}`."""
    pool_vintages: bool = True
    """Let vintages that operate alike share their dispatch variables, which is faster."""
    warm_start: bool = True
    """For a MILP: start from the plan of `"sequential"`, and improve the result afterwards."""
    exact_steps: bool = False
    """Solve every LP to your `solver_options`, and not only the one that gives the answer."""
    exact_prices: bool = True
    """Solve one more LP where the nodal and CO2 prices need it, as they often do in a large model.
    Without it, `report.price_error` says how far off they may be."""
    write_costs: bool = False
    """After the solve, put the costs paid into `capital_cost` (or `overnight_cost`) and
    `fom_cost`, for scripts that do not import this package. The next solve starts from the inputs
    again."""
    outlook: Annotated[Any, BeforeValidator(_pathway_or_path)] = None
    """A solved pathway with this solve's periods and later ones, or its path. What is built now is
    credited with what it saves there. The credit only steers: reported costs are true ones, and
    no gap is proven."""
    start: Annotated[Any, BeforeValidator(_plan_or_path)] = None
    """A solved network, or the path of one, whose plan is tried first."""
    checkpoint: Annotated[str, Field(min_length=1), BeforeValidator(_path_as_text)] | None = None
    """A file in which the search is saved as it goes, and from which the same call resumes."""

    def given(self) -> dict[str, Any]:
        """The options that were given, even if at their defaults."""
        return {key: getattr(self, key) for key in self.model_fields_set}

    @property
    def names_a_gap(self) -> bool:
        """Whether `gap` or `absolute_gap` was given. Even `gap=0.01` differs from naming none."""
        return "gap" in self.model_fields_set or self.absolute_gap is not None

    def wanted_gap(self, total_cost: float) -> float:
        """The relative gap that ends a proof, from `gap` and `absolute_gap` together.

        `total_cost` is the plan's objective plus PyPSA's objective constant.
        """
        if self.absolute_gap is None:
            return max(self.gap, LEAST_GAP)
        share = self.absolute_gap / max(abs(total_cost), 1e-300)
        return max(share, self.gap * ("gap" in self.model_fields_set), LEAST_GAP)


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
