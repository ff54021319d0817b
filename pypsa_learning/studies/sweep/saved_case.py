"""What a saved case must hold to be used. Whatever else it holds is kept as it is."""

from __future__ import annotations

from typing import Any, Self

from pydantic import BaseModel, ConfigDict, FiniteFloat, ValidationError, model_validator

from pypsa_learning.studies.sweep.job import Record


class _Part(BaseModel):
    model_config = ConfigDict(extra="allow", defer_build=True)


class _Table(_Part):
    @model_validator(mode="after")
    def _is_rectangular(self) -> Self:
        if len({len(column) for _, column in self}) > 1:
            raise ValueError("its columns differ in length")
        return self


class _Report(_Part):
    objective: FiniteFloat
    lower_bound: FiniteFloat | None
    gap: FiniteFloat | None
    max_violation: float | None = None
    solves: int
    seconds: FiniteFloat
    condition: str


class _Results(_Table):
    __pydantic_extra__: dict[str, list[float]]
    technology: list[str]
    region: list[str]
    period: list[int]
    new_capacity: list[FiniteFloat]
    experience: list[FiniteFloat]
    cost_factor: list[FiniteFloat]
    investment: list[FiniteFloat]


class _Built(_Table):
    __pydantic_extra__: dict[str, list[Any]]
    component: list[str]
    carrier: list[str]
    new: list[FiniteFloat]


class _Plan(_Part):
    capacity: dict[str, list[float]]
    output: dict[str, list[list[float]]] = {}
    constant: FiniteFloat = 0


class _SavedCase(_Part):
    report: _Report
    results: _Results
    built: _Built
    plan: _Plan | None = None
    position: int = 0
    corrected_to: list[int] = []


def checked(record: Record) -> Record:
    """With numbers as numbers. Raises a ValueError that names the first entry at fault."""
    try:
        return _SavedCase.model_validate(record).model_dump(exclude_unset=True)
    except ValidationError as error:
        first = error.errors()[0]
        raise ValueError(f"{'.'.join(map(str, first['loc']))}: {first['msg']}") from None
