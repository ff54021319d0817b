"""From a key and a value in a file to a parameter in the network's units."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass
from typing import Any

from pypsa_learning.errors import LearningError
from pypsa_learning.parameters.files.labels import BY_YEAR, RESEARCH, key_of, split_unit, year_of
from pypsa_learning.parameters.files.quantities import parse_quantity
from pypsa_learning.parameters.files.units import CAPACITIES, COSTS, FRACTIONS, shift

MEMBERS = {"members", "assets"}
NAME_LISTS = MEMBERS | {"learns_from"}
_COUNTS = {"lag", "segments", "from_year"}
NUMBERS = FRACTIONS | CAPACITIES | COSTS | _COUNTS | {RESEARCH, "doublings", "time_limit"}
_CHOICES = {
    *("floor_mode", "rest_of_world_timing", "package_price", "driver", "vintage_costs"),
    *("growth_of", "method", "breakpoints"),
}


@dataclass(frozen=True)
class Reading:
    """How to read the values of one file."""

    unit: str
    """The network's unit of capacity."""
    decimal: str | None

    def value(self, key: str, given: Any, unit: str | None = None) -> Any:
        """`unit` is what a heading or a title states; a value's own unit goes before it."""
        if key in _CHOICES and isinstance(given, str):
            return key_of(given)
        if key in NAME_LISTS:
            return self._names(key, given, unit)
        if key == "breakpoints" and isinstance(given, dict):
            return {
                name: [self._number("max_experience", point, unit) for point in _sizes(points)]
                for name, points in given.items()
            }
        if key == "stages" and isinstance(given, list):
            return [self._stage(stage, unit) for stage in given]
        if key not in NUMBERS or given is None:
            return given
        if isinstance(given, dict):
            return self._mapping(key, given, unit)
        if key == "packages":
            return [self._number(key, size, unit) for size in _sizes(given)]
        return (key == "from_year" and year_of(given)) or self._number(key, given, unit)

    def _mapping(self, key: str, given: dict[Any, Any], unit: str | None) -> dict[Any, Any]:
        """Numbers by year or region, or by rate."""
        if key == "growth_costs":
            labels = [self._number(key, rate, unit) for rate in given]
            numbers = [self._number(key, mark_up, unit) for mark_up in given.values()]
        elif key == "learning_rate":
            labels = [self._number(key, rate, unit) for rate in given]
            numbers = [self._number("share", probability, None) for probability in given.values()]
        else:
            labels = [year_of(label) or label if key in BY_YEAR else label for label in given]
            numbers = [self._number(key, entry, unit) for entry in given.values()]
        check_distinct(labels)
        return dict(zip(labels, numbers, strict=True))

    def _stage(self, given: Any, rate_unit: str | None) -> Any:
        if not isinstance(given, dict):
            return given
        headings = [(key_of(name), unit) for name, unit in map(split_unit, given)]
        check_distinct([key for key, _ in headings])
        return {
            key: self.value(key, value, unit or (rate_unit if key == "learning_rate" else None))
            for (key, unit), value in zip(headings, given.values(), strict=True)
        }

    def _number(self, key: str, given: Any, unit: str | None) -> float | int:
        quantity = parse_quantity(given, self.decimal)
        number, own_unit = quantity.number, quantity.unit
        # Only ratios of research count, so the unit that all its years share does not.
        power = shift(key, own_unit or (unit if key != RESEARCH else None) or "", self.unit)
        if key in FRACTIONS and power and not own_unit and 0 < number <= 1:
            raise LearningError(
                f"{number} is said to be in percent, but looks like a fraction. "
                f"Write {number}% or {float(100 * number):g}% in the cell."
            )
        # Decimal arithmetic makes 22% exactly the float 0.22.
        number = number.scaleb(power)
        whole = key in _COUNTS and number.is_finite() and number == int(number)
        return int(number) if whole else float(number)

    def _names(self, key: str, given: Any, unit: str | None) -> Any:
        if isinstance(given, dict):
            kind, unit = ("a factor", None) if key in MEMBERS else (key, unit)
            return {name: self._number(kind, factor, unit) for name, factor in given.items()}
        names = given if isinstance(given, list) else [given]
        if given is not None and not all(type(name) in (str, int) for name in names):
            raise LearningError(
                f"{given!r:.60} is not a list of names. Write [a, b], or {{a: 1, b: 0.5}}."
            )
        return str(given) if isinstance(given, int) else given


def check_distinct(labels: list[Any]) -> None:
    for label, count in Counter(labels).items():
        if count > 1:
            raise LearningError(f"{label!r} is given twice. Keep one.")


def linked_file(key: str, name: Any, unit: str | None) -> Any:
    """The name of a file that holds a path. Only that file can state the path's unit."""
    if unit and key != RESEARCH:
        raise LearningError(
            f"{unit} does not reach into {name!r:.60}. State the unit in that file."
        )
    return name


def _sizes(given: Any) -> list[Any]:
    if not isinstance(given, str):
        return given if isinstance(given, list) else [given]
    sizes = [size for size in re.split(r"[;|\n]|,\s", given) if size.strip()]
    if len(sizes) == 1 and "," in given:
        raise LearningError(f"{given!r} could be one size or several. Put ';' after each size.")
    return sizes
