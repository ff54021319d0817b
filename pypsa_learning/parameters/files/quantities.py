"""Numbers as people write them."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from pypsa_learning.errors import LearningError
from pypsa_learning.parameters.files.units import (
    CAPACITY_UNIT,
    COST_UNIT,
    YEARLY_CAPACITY,
    YEARLY_PERCENT,
    states_scale,
)

_LONGEST = 60
_QUANTITY = re.compile(
    rf"(?P<sign>[-+]?)(?P<digits>[\d.,]*\d[\d.,]*)(?P<exponent>e[-+]?\d{{1,3}})?"
    rf"\s*(?P<unit>%|{YEARLY_PERCENT}|{CAPACITY_UNIT}|{YEARLY_CAPACITY}|{COST_UNIT})?",
    re.IGNORECASE,
)
_SPACED_THOUSANDS = re.compile(r"(?<=\d)[\s'\u2019_](?=\d{3}(?!\d))")
# Groups of three, or India's groups of two before a last one of three.
_GROUPED = {
    mark: re.compile(rf"[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+|[1-9]\d?(?:,\d\d)+[{mark}]\d{{3}}")
    for mark in ".,"
}


@dataclass(frozen=True)
class Quantity:
    number: Decimal
    unit: str | None

    def __repr__(self) -> str:
        return f"{self.number} {self.unit or ''}".strip()


def decimal_mark(cells: Iterable[Any], usual: str | None) -> str | None:
    """The mark that a table's unambiguous numbers agree on; without commas, the `usual` one."""
    parts = (_parts(cell) for cell in cells if isinstance(cell, str))
    numbers = [part["digits"] for part in parts if part]
    readings = [_readings(digits) for digits in numbers]
    marks = {next(iter(reading)) for reading in readings if len(reading) == 1}
    if len(marks) == 1:
        return marks.pop()
    return None if any("," in digits for digits in numbers) else usual


def is_number(cell: Any) -> bool:
    return isinstance(cell, int | float | Quantity) or bool(isinstance(cell, str) and _parts(cell))


def has_unit(cell: Any) -> bool:
    parts = _parts(cell) if isinstance(cell, str) else None
    return isinstance(cell, Quantity) or bool(parts and _unit(parts))


def parse_quantity(cell: Any, decimal: str | None) -> Quantity:
    """A cell's number, and the unit or percent sign written after it."""
    if isinstance(cell, Quantity):
        return cell
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return Quantity(Decimal(repr(cell)), None)
    parts = _parts(cell) if isinstance(cell, str) else None
    readings = _readings(parts["digits"]) if parts else {}
    if parts is None or not readings:
        raise LearningError(f"{cell!r:.60} is not a number. Write one such as 0.2, 20% or 160e3.")
    if len(set(readings.values())) > 1 and decimal is None:
        raise LearningError(
            f"{cell!r} could be {' or '.join(readings.values())}. Write it without a thousands "
            "separator, or state the decimal mark with decimal='.' or ','."
        )
    digits = readings.get(decimal or "") or next(iter(readings.values()))
    return Quantity(Decimal(parts["sign"] + digits + (parts["exponent"] or "")), _unit(parts))


def _unit(parts: re.Match[str]) -> str | None:
    return parts["unit"] if parts["unit"] and states_scale(parts["unit"]) else None


def _parts(cell: str) -> re.Match[str] | None:
    text = _SPACED_THOUSANDS.sub("", cell.strip().replace("\u2212", "-"))
    text = re.sub(r"^([€$£])\s*(.*)", r"\2\1", text)
    return _QUANTITY.fullmatch(text) if len(text) <= _LONGEST else None


def _readings(digits: str) -> dict[str, str]:
    """What the digits mean under each decimal mark with which they make sense."""
    readings = {}
    for mark, separator in (".,", ",."):
        whole, _, fraction = digits.partition(mark)
        plain = not whole or whole.isdigit()
        if (plain or _GROUPED[separator].fullmatch(whole)) and (not fraction or fraction.isdigit()):
            readings[mark] = whole.replace(separator, "") + ("." + fraction if fraction else "")
    return readings
