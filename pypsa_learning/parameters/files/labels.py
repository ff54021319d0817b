"""Keys, headings and names, however they are spelt."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection
from datetime import date
from typing import Any

from pypsa_learning.parameters.files.units import CAPACITY_UNIT, COST_UNIT
from pypsa_learning.parameters.schema import TECHNOLOGY_KEYS

PATH, RESEARCH = "rest_of_world", "research"
BY_YEAR = (PATH, RESEARCH)
NAMES = {"technology", "technologies", "technology_name", "name", "tech", "carrier"}
YEARS = {"year", "years", "period"}
PARAMETERS = {"parameter", "parameters"}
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
    if isinstance(label, int):
        return PATH, label
    year = year_of(label.removeprefix(f"{RESEARCH}_"))
    return (RESEARCH, year) if year else (label, None)


def is_heading(text: str) -> bool:
    label = label_of(text)
    return is_field(label) or label in NAMES | YEARS | PARAMETERS


def spelt_like(name: str, known: Collection[str]) -> str:
    """The one known name that differs at most in letter case, or else the name itself."""
    alike = {other for other in known if _folded(other) == _folded(name)}
    return alike.pop() if len(alike) == 1 else name


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", str(name)).casefold()
