"""The kinds of value that parameters take, and how a faulty one is explained."""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Mapping
from enum import Enum, auto
from typing import Annotated, Any, TypeVar

import numpy as np
import pandas as pd
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from pypsa_learning.errors import suggestion

MOST_RATES = 100
MOST_MARK_UPS = 20


class Unit(Enum):
    """What a field's numbers count. The field states it, and the file readers convert by it."""

    FRACTION = auto()
    YEARLY_FRACTION = auto()
    CAPACITY = auto()
    YEARLY_CAPACITY = auto()
    COST = auto()
    WHOLE = auto()
    """A count or a year."""
    PLAIN = auto()
    """A number that is taken as it is."""


def not_a_flag(value: Any) -> Any:
    """The value, unless it is True or False, which pydantic would take for 1 or 0."""
    if isinstance(value, bool | np.bool_):
        raise ValueError("it should be a number")
    return value.item() if isinstance(value, np.generic) else value


def _factors(value: Any) -> Any:
    """One name or a list of names stands for coupling factors of 1."""
    if isinstance(value, Mapping | pd.Series):
        return {str(name): factor for name, factor in value.items()}
    if isinstance(value, list | tuple | set | pd.Index | np.ndarray):
        return dict.fromkeys(map(str, sorted(value) if isinstance(value, set) else value), 1.0)
    return {value: 1.0} if isinstance(value, str) else value


def _by_year(value: Any) -> Any:
    if not isinstance(value, Mapping | pd.Series):
        raise ValueError("it should map years to capacities, as in {2020: 580e3, 2050: 14e6}")
    path = {}
    for label, capacity in value.items():
        stated: Any = getattr(label, "year", label)
        try:
            year = float(stated)
        except (TypeError, ValueError):
            year = math.nan
        if not year.is_integer():
            raise ValueError(f"{label!r} is not a year; use whole years as keys")
        if int(year) in path:
            raise ValueError(f"the year {int(year)} is given twice; keep one")
        path[int(year)] = capacity
    return dict(sorted(path.items()))


def _knowledge_by_year(value: Any) -> Any:
    if not isinstance(value, Mapping | pd.Series):
        raise ValueError("it should map years to a stock of knowledge, as in {2020: 1, 2050: 3}")
    return _by_year(value)


def _targets(value: Any) -> Any:
    """`min_experience` by year and then region, also from a table or with the regions first."""
    if isinstance(value, pd.DataFrame):
        value = {label: row.dropna() for label, row in value.iterrows()}
    if not isinstance(value, Mapping | pd.Series):
        raise ValueError("it should map years to own experience, as in {2030: 5e3}")
    given = {label: by_name(entry) for label, entry in value.items()}
    nested = all(isinstance(entry, dict) for entry in given.values())
    if nested and not all(map(_is_year, given)):
        by_region, given = {region: _by_year(value[region]) for region in given}, {}
        for region, path in by_region.items():
            for year, amount in path.items():
                given.setdefault(year, {})[region] = amount
    return _by_year(given)


def _is_year(label: Any) -> bool:
    """Whether a key is a year. Regions may be numbered, but hardly with four digits."""
    return re.fullmatch(r"\d{4}(\.0)?", str(getattr(label, "year", label))) is not None


def _by_rate(value: Any, entries: str = "probabilities") -> Any:
    """A mapping with its keys as rates, which files hold as text. Anything else stays as it is."""
    if not isinstance(value, Mapping | pd.Series):
        return value
    probabilities = {}
    for label, probability in value.items():
        try:
            rate = float(not_a_flag(label))
        except (TypeError, ValueError):
            raise ValueError(
                f"{label!r} is not a rate; map rates to {entries}, as in {{0.1: 0.5, 0.2: 0.5}}"
            ) from None
        if rate in probabilities:
            raise ValueError(f"the rate {rate:g} is given twice; keep one")
        probabilities[rate] = probability
    return probabilities


def _mark_ups(value: Any) -> Any:
    if not isinstance(value, Mapping | pd.Series):
        raise ValueError("it should map rates of growth to mark-ups, as in {0.2: 0.1, 0.4: 0.5}")
    return dict(sorted(_by_rate(value, "mark-ups").items()))


def by_name(value: Any) -> Any:
    """A mapping or Series as a dict with text keys. Anything else stays as it is."""
    is_table = isinstance(value, Mapping | pd.Series)
    return {str(name): entry for name, entry in value.items()} if is_table else value


def as_list(value: Any) -> Any:
    """An array, Series or Index as a list. Anything else stays as it is."""
    return list(value) if isinstance(value, np.ndarray | pd.Series | pd.Index) else value


Number = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(not_a_flag)]
Positive = Annotated[Number, Field(gt=0)]
Amount = Annotated[Number, Field(ge=0)]
Fraction = Annotated[Number, Field(ge=0, le=1)]
ProperFraction = Annotated[Number, Field(ge=0, lt=1)]
Count = Annotated[int, BeforeValidator(not_a_flag)]
Factors = Annotated[dict[str, Positive], Field(min_length=1), BeforeValidator(_factors)]
ByRegion = Annotated[Amount | dict[str, Amount], BeforeValidator(by_name)]
ByYear = Annotated[dict[int, Amount], Field(min_length=1), BeforeValidator(_by_year)]
Knowledge = Annotated[dict[int, Positive], Field(min_length=1), BeforeValidator(_knowledge_by_year)]
Targets = Annotated[dict[int, ByRegion], BeforeValidator(_targets)]
Weights = Annotated[dict[str, Amount], BeforeValidator(_factors)]
Probabilities = Annotated[dict[float, Fraction], Field(min_length=1, max_length=MOST_RATES)]
Rates = Annotated[Number | Probabilities, BeforeValidator(lambda value: _by_rate(value))]
# Nothing grows sixfold each year, and such a number is a percentage by mistake.
GrowthRate = Annotated[Number, Field(ge=0, lt=5)]
MarkUps = Annotated[
    dict[GrowthRate, Annotated[Number, Field(ge=0, le=1000)]],
    Field(min_length=1, max_length=MOST_MARK_UPS),
    BeforeValidator(_mark_ups),
]


class Schema(BaseModel):
    """A frozen set of parameters that refuses unknown ones, and keeps its fields' docstrings."""

    model_config = ConfigDict(frozen=True, extra="forbid", use_attribute_docstrings=True)

    def stated(self) -> dict[str, Any]:
        """The values that differ from their defaults, as plain Python data."""
        return self.model_dump(exclude_defaults=True)

    @classmethod
    def keys_in(cls, *units: Unit) -> set[str]:
        """The fields that have one of these units."""
        fields = cls.model_fields.items()
        return {key for key, field in fields if any(unit in field.metadata for unit in units)}


def describe(schema: type[Schema], indent: int) -> str:
    """Each field and its meaning, as the parameters of a docstring."""
    lines = []
    for name, field in schema.model_fields.items():
        has_default = not field.is_required() and field.default is not None
        lines.append(" " * (indent - 4) + name + f" : default {field.default!r}" * has_default)
        margin = " " * indent
        lines += textwrap.wrap(
            field.description or "", 92, initial_indent=margin, subsequent_indent=margin
        )
    return "\n".join(lines)


SchemaT = TypeVar("SchemaT", bound=Schema)


def salvage(
    schema: type[SchemaT], values: dict[str, Any], known: tuple[str, ...], required: dict[str, Any]
) -> tuple[SchemaT, list[str]]:
    """The validated `values`, with defaults in place of the faulty ones, and their problems.

    `known` are the keys to suggest for a misspelt one. `required` stands in for faulty values that
    have no default.
    """
    try:
        return schema.model_validate(values), []
    except ValidationError as error:
        worst: dict[Any, Any] = {}
        for detail in error.errors():
            # Each branch of a union complains; the one that accepts the type knows best.
            key = detail["loc"][0]
            if key not in worst or worst[key]["type"].endswith("_type"):
                worst[key] = detail
    sound = {key: value for key, value in values.items() if key not in worst}
    fractions = schema.keys_in(Unit.FRACTION, Unit.YEARLY_FRACTION)
    problems = [_explain(key, detail, known, key in fractions) for key, detail in worst.items()]
    return schema.model_validate(required | sound), problems


def _explain(
    key: Any, detail: Mapping[str, Any], known: tuple[str, ...], is_fraction: bool = False
) -> str:
    """One of pydantic's errors as a sentence with a remedy."""
    if key == "stages" and key in known and detail["type"] != "too_long":
        return _explain_stage(detail)
    if detail["type"] in ("extra_forbidden", "invalid_key"):
        return f"{key!r} is not a parameter. {suggestion(key, known)}"
    given, message = detail["input"], detail["msg"]
    if detail["type"] == "value_error":
        return f"{key} cannot be read: {detail['ctx']['error']}."
    if detail["type"] == "too_long":
        return f"{key} has {len(given)} entries. Give at most {detail['ctx']['max_length']}."
    remedy = ""
    if is_fraction and isinstance(given, int | float) and 1 < given <= 100:
        remedy = f" Did you mean {given / 100:g}?"
    return f"{key} has the value {given!r:.60}, but the {message[0].lower()}{message[1:]}.{remedy}"


def _explain_stage(detail: Mapping[str, Any]) -> str:
    example = "Give a list such as [{'doublings': 3, 'learning_rate': 0.2}]."
    if len(detail["loc"]) < 3:
        return f"stages cannot be read from {detail['input']!r:.60}. {example}"
    _, position, key = detail["loc"][:3]
    if detail["type"] == "missing":
        fault = f"{key} is missing. {example}"
    else:
        fault = _explain(key, detail, ("doublings", "learning_rate"))
    return f"in entry {position + 1} of stages, {fault}"
