"""Check what `expand_to_periods` and `join_periods` are given."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import BaseModel, BeforeValidator, Field, ValidationError
from pypsa import Network

from pypsa_learning.compat.pypsa_api import nominal_attrs
from pypsa_learning.curves.curve import fraction_problem
from pypsa_learning.errors import raise_problems, suggestion
from pypsa_learning.parameters.fields import ByYear, Count, Number, as_list

MOST_PERIODS = 200

Lifetime = Annotated[float, Field(gt=0)]


class Arguments(BaseModel):
    periods: Annotated[
        list[Count], Field(min_length=1, max_length=MOST_PERIODS), BeforeValidator(as_list)
    ]
    discount_rate: Number
    lifetimes: Lifetime | dict[str, Lifetime] | None
    co2_limits: dict[Count, Number] | None
    demand: ByYear | None = None
    demand_by_carrier: dict[str, ByYear] | None = None


def parse_arguments(given: Mapping[str, Any], problems: list[str]) -> Arguments:
    """Raises at once, with the problems so far, if an argument is of the wrong kind."""
    plain = {
        key: value.to_dict() if isinstance(value, pd.Series) and key != "periods" else value
        for key, value in given.items()
    }
    try:
        arguments = Arguments(**plain)
    except ValidationError as error:
        faults = {
            str(detail["loc"][0]).removesuffix("_by_carrier"): detail["msg"]
            for detail in reversed(error.errors())
        }
        problems += [f"{key} cannot be used. {fault}." for key, fault in faults.items()]
        raise_problems(problems)
    if (np.diff(arguments.periods) <= 0).any():
        problems.append(
            "periods must be different years in rising order, such as [2030, 2040, 2050]."
        )
    if fault := fraction_problem("discount_rate", arguments.discount_rate):
        problems.append(fault)
    return arguments


def mismatches(arguments: Arguments, networks: Sequence[Network]) -> list[str]:
    """Arguments that would have no effect on these networks."""
    carriers = {
        carrier
        for n in networks
        for component in nominal_attrs
        for carrier in n.c[component].static.get("carrier", pd.Series()).unique()
    }
    problems = [
        f"lifetimes names {carrier!r}, which is no asset's carrier. {suggestion(carrier, carriers)}"
        for carrier in (arguments.lifetimes if isinstance(arguments.lifetimes, dict) else [])
        if carrier not in carriers
    ]
    emits = any(n.c.carriers.static["co2_emissions"].any() for n in networks)
    if arguments.co2_limits and not emits:
        problems.append("co2_limits would limit nothing: give the carriers their co2_emissions.")
    return problems
