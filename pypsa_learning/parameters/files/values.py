"""From a key and a value in a file to a parameter in the network's units.

`Reading` does that for YAML and tables alike. Above it stand its parts: units, keys and headings
however they are spelt, and numbers as people write them. The units are matched here because pint
knows neither GWp nor MW_el, and reads letter case, which tables do not keep.
"""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from typing import Any, Literal, get_origin

from pypsa_learning.errors import LearningError
from pypsa_learning.parameters.fields import Unit
from pypsa_learning.parameters.files.text import load_yaml
from pypsa_learning.parameters.options import Options
from pypsa_learning.parameters.schema import TECHNOLOGY_KEYS, LearningStage, Technology


def _keys_in(*units: Unit) -> set[str]:
    return {
        key for schema in (Technology, LearningStage, Options) for key in schema.keys_in(*units)
    }


_YEARLY_FRACTIONS = _keys_in(Unit.YEARLY_FRACTION)
_YEARLY_CAPACITIES = _keys_in(Unit.YEARLY_CAPACITY)
FRACTIONS = _keys_in(Unit.FRACTION, Unit.YEARLY_FRACTION) | {"progress_ratio"}
CAPACITIES = _keys_in(Unit.CAPACITY, Unit.YEARLY_CAPACITY)
COSTS = _keys_in(Unit.COST)

CAPACITY_UNIT = (
    r"(?:[kmgt]wh?(?:_?(?:p|el|e|th|dc|ac))?|[kmg]va|(?:kilo|mega|giga|tera)watts?(?:[ -]hours?)?)"
)
_CURRENCY = r"(?:euros?|eur|usd|gbp|chf|currency|[€$£])(?:[ _]?\d{4})?"
_PER = r"\s*(?:/|\bper\b)\s*"
_YEARLY = rf"{_PER}(?:a|yr|year)"
COST_UNIT = rf"(?:{_CURRENCY}(?:{_PER}(?:{CAPACITY_UNIT}|w[hp]?))?(?:{_YEARLY})?)"
YEARLY_PERCENT = rf"%(?:{_YEARLY}|\s*p\.\s?a\.)"
YEARLY_CAPACITY = rf"{CAPACITY_UNIT}{_YEARLY}"
_POWERS = {"w": 0, "k": 3, "m": 6, "g": 9, "t": 12}
_PERCENT = {"%", "percent", "per cent", "pct"}
_NONE = {"", "-", "1", "fraction", "pu", "p.u.", "per unit", "period", "periods"}


def power_of(unit: str) -> int | None:
    """The power of ten of a unit of capacity, such as 9 for GW; None for anything else."""
    unit = unit.strip().lower()
    return _POWERS[unit[0]] if re.fullmatch(rf"{CAPACITY_UNIT}|w[hp]?", unit) else None


def keys_for(unit: str) -> set[str]:
    """The parameters that can be given in a unit."""
    unit = unit.strip()
    if unit.lower() in _PERCENT:
        return FRACTIONS
    if re.fullmatch(YEARLY_PERCENT, unit, re.IGNORECASE):
        return _YEARLY_FRACTIONS
    if re.fullmatch(COST_UNIT, unit, re.IGNORECASE):
        return COSTS
    if re.fullmatch(YEARLY_CAPACITY, unit, re.IGNORECASE):
        return _YEARLY_CAPACITIES
    return set() if power_of(unit) is None else CAPACITIES


def states_scale(unit: str) -> bool:
    """Whether a unit is more than a currency, which must not overrule a heading's "per kW"."""
    return not re.fullmatch(rf"{_CURRENCY}(?:{_YEARLY})?", unit.strip(), re.IGNORECASE)


def is_unit(text: str) -> bool:
    """Whether the text is a unit that is understood, or says that there is none, as "-" does."""
    return text.strip().lower() in _NONE or bool(keys_for(text))


def shift(key: str, unit: str, network_unit: str) -> int:
    """The power of ten that takes a parameter from a stated unit to the network's."""
    stated, network = unit.strip().lower(), power_of(network_unit)
    if stated in _NONE:
        return 0
    if key not in keys_for(stated) or (key == "overnight_cost" and re.search(_YEARLY, stated)):
        raise LearningError(
            f"the unit {unit!r:.60} is not understood for {key}. Use one such as GW, EUR/kW or %, "
            "or give the value in the network's units without one."
        )
    if key in FRACTIONS:
        return -2
    powers = [power for part in re.split(_PER, stated) if (power := power_of(part)) is not None]
    if not powers:
        return 0
    if network is None:
        raise LearningError(unit_problem(network_unit))
    return powers[0] - network if key in CAPACITIES else network - powers[0]


def unit_problem(unit: Any) -> str:
    """What to say of a network's unit to which no capacity can be converted."""
    return f"unit is {unit!r}. Give the network's, such as 'kW', 'MW' or 'GW'."


PATH, RESEARCH = "rest_of_world", "research"
BY_YEAR = (PATH, RESEARCH)
TARGETS = "min_experience"
NAMES = {"technology", "technologies", "technology_name", "name", "tech", "carrier"}
YEARS = {"year", "years", "period"}
PARAMETERS = {"parameter", "parameters"}
INDEXES = NAMES | YEARS | PARAMETERS
"""The headings of columns that say what their row is about."""
VALUES = {"value", "capacity", "cumulative_capacity", "world", "world_capacity", PATH}
UNITS = {"unit", "units"}
NOTES = {
    *("source", "sources", "note", "notes", "comment", "comments", "remark", "remarks"),
    *("description", "further_description", "reference", "references"),
}
Label = str | int
"""A key, or a year. A year of research is a key too, such as "research_2030"."""

_LONGEST = 200
_KEYS = {key.replace("_", ""): key for key in TECHNOLOGY_KEYS} | {"restoftheworld": PATH}
_WITH_UNIT = re.compile(
    rf"(?P<name>.*?)(?:[(\[](?:in\s+)?(?P<bracketed>[^()\[\]]*)[)\]]"
    rf"|(?:(?:^|[\s_,/])(?:in[\s_])?|(?=%))(?P<trailing>%|{COST_UNIT}|{CAPACITY_UNIT}))",
    re.IGNORECASE | re.DOTALL,
)


def key_of(label: Any) -> str:
    """The key of a heading: "Learning rate", "learningRate" and "LEARNING-RATE" are one."""
    key = re.sub(r"[\W_]+", "_", str(label).lower()).strip("_")
    return _KEYS.get(key.replace("_", ""), key)


def split_unit(label: Any) -> tuple[Any, str | None]:
    """A label such as "solar (GW)" as its name and its unit."""
    short = isinstance(label, str) and len(label) <= _LONGEST
    match = _WITH_UNIT.fullmatch(label.strip()) if short else None
    if match is None:
        return label, None
    return match["name"].rstrip(" \t\n_,/"), match["trailing"] or match["bracketed"]


def year_of(label: Any) -> int | None:
    """The year from 1900 to 2300 that a label such as 2030, "Y2030" or "2.030" names, or None."""
    if isinstance(label, date):
        return label.year if (label.month, label.day) == (1, 1) else None
    match = re.fullmatch(
        r"(?:[xy]|year[\s_]?)?([12][.,'\u2019\s]?\d{3})(?:[.,]0{1,2}|-01-01(?:[ t]00:00.*)?)?",
        str(label).strip().lower(),
    )
    year = int(re.sub(r"\D", "", match[1])) if match else 0
    return year if 1900 <= year <= 2300 else None


def label_of(heading: Any) -> Label:
    """A heading's year, or else its key; empty for no heading."""
    name = "" if heading is None else split_unit(heading)[0]
    key = key_of(name)
    # pandas calls a column without a heading "Unnamed: 0".
    return (
        year_of(name) or year_of(key.removeprefix(f"{PATH}_")) or re.sub(r"^unnamed_\d+$", "", key)
    )


def is_field(label: Label) -> bool:
    """Whether a label names something that a technology has: a parameter or a year."""
    return parameter_and_year(label)[0] in TECHNOLOGY_KEYS


def parameter_and_year(label: Label) -> tuple[str, int | None]:
    """The parameter that a heading is for, and its year if it has one, as "research_2030" does."""
    if isinstance(label, int):
        return PATH, label
    for key in (RESEARCH, TARGETS):
        if year := year_of(label.removeprefix(f"{key}_")):
            return key, year
    return label, None


def is_heading(text: str) -> bool:
    """Whether the text could stand in the header of a table of parameters."""
    label = label_of(text)
    return is_field(label) or label in INDEXES


def spelt_like(name: str, known: Collection[str]) -> str:
    """The one known name that differs at most in letter case, or else the name itself."""
    alike = {other for other in known if _folded(other) == _folded(name)}
    return alike.pop() if len(alike) == 1 else name


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", str(name)).casefold()


_LONGEST_NUMBER = 60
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
    """A number as it was written, with the unit that stood behind it."""

    number: Decimal
    unit: str | None

    def __repr__(self) -> str:
        return f"{self.number} {self.unit or ''}".strip()


def decimal_mark(cells: Iterable[Any], usual: str | None) -> str | None:
    """The decimal mark that a table's unambiguous numbers agree on.

    Failing that, it is the `usual` one if no number has a comma, and else None.
    """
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
    return _QUANTITY.fullmatch(text) if len(text) <= _LONGEST_NUMBER else None


def _readings(digits: str) -> dict[str, str]:
    """What the digits mean under each decimal mark with which they make sense."""
    readings = {}
    for mark, separator in (".,", ",."):
        whole, _, fraction = digits.partition(mark)
        plain = not whole or whole.isdigit()
        if (plain or _GROUPED[separator].fullmatch(whole)) and (not fraction or fraction.isdigit()):
            readings[mark] = whole.replace(separator, "") + ("." + fraction if fraction else "")
    return readings


MEMBERS = {"members", "assets"}
NAME_LISTS = MEMBERS | {"learns_from"}
_COUNTS = _keys_in(Unit.WHOLE)
NUMBERS = _keys_in(*Unit) | FRACTIONS
_CHOICES = {"breakpoints"} | {
    key
    for key, field in (Technology.model_fields | Options.model_fields).items()
    if get_origin(field.annotation) is Literal
}


@dataclass(frozen=True)
class Reading:
    """How to read the values of one file."""

    unit: str
    """The network's unit of capacity."""
    decimal: str | None = None
    """The decimal mark, for numbers that could be read either way."""
    encoding: str | None = None
    """That of a text file without a byte-order mark. By default it is guessed."""

    def value(self, key: str, given: Any, unit: str | None = None) -> Any:
        """The value of the parameter `key` in the network's units, from what the file has `given`.

        `unit` is what a heading or a title states; a value's own unit goes before it.
        """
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
        elif key == TARGETS:
            labels = [year_of(label) or label for label in given]
            numbers = [self.value(key, entry, unit) for entry in given.values()]
        else:
            labels = [year_of(label) or label if key in BY_YEAR else label for label in given]
            numbers = [self._number(key, entry, unit) for entry in given.values()]
        _check_distinct(labels)
        return dict(zip(labels, numbers, strict=True))

    def _stage(self, given: Any, rate_unit: str | None) -> Any:
        if not isinstance(given, dict):
            return given
        headings = [(key_of(name), unit) for name, unit in map(split_unit, given)]
        _check_distinct([key for key, _ in headings])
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


def _check_distinct(labels: list[Any]) -> None:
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


COLLECTIONS = NAME_LISTS | CAPACITIES | {RESEARCH, "learning_rate", "stages", "growth_costs"}


def collection_in(key: str, given: Any) -> Any:
    """The mapping or list in a cell, with its numbers still as text; or else the cell as it is.

    It reads "CCGT=0.65; OCGT", "DE=54; FR=12", and a list or mapping as Python prints it.
    """
    text = str(given)
    if text[0] + text[-1] in ("[]", "{}"):
        return load_yaml(text)
    if key not in NAME_LISTS and "=" not in text:
        return given
    # Where nothing else separates them, commas do, unless they are a number's decimal mark.
    separator = r"[;|\n]" if re.search(r"[;|\n]", text) else r",(?!\d+\s*%?(?:,|$))"
    entries = [entry.partition("=") for entry in re.split(separator, text) if entry.strip()]
    if key == "stages":
        return [{"doublings": count, "learning_rate": rate} for count, _, rate in entries]
    _check_distinct([name.strip() for name, _, _ in entries])
    # A weight that is left out is 1, whatever unit the heading states.
    whole = "100%" if key == "learns_from" else 1
    return {
        name.strip(): number if equals or key not in NAME_LISTS else whole
        for name, equals, number in entries
    }
