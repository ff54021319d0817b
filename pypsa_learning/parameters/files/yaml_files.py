"""The sections of a YAML parameter file."""

from __future__ import annotations

from typing import Any

from pypsa_learning.errors import LearningError, suggestion
from pypsa_learning.parameters.files.labels import BY_YEAR, key_of, split_unit
from pypsa_learning.parameters.files.tables import Entries
from pypsa_learning.parameters.files.values import Reading, linked_file
from pypsa_learning.parameters.options import Options
from pypsa_learning.parameters.schema import TECHNOLOGY_KEYS

FORMAT = 1
_SECTIONS = ("format", "technologies", "options")
_KEYS = (*TECHNOLOGY_KEYS, *Options.model_fields)


def yaml_sections(
    data: Any, reading: Reading, problems: list[str]
) -> tuple[Entries, dict[str, Any]]:
    """The technologies and the options."""
    sections = {key: value for key, _, value in _items(data or {}, "the file", problems)}
    _check_format(sections.get("format", FORMAT))
    unknown = [key for key in sections if key not in _SECTIONS]
    problems += [f"{key!r} is not a section. {suggestion(key, _SECTIONS)}" for key in unknown]
    listed = sections.get("technologies")
    if not isinstance(listed, dict):
        raise LearningError("it needs `technologies:`, with each name and its parameters below.")
    technologies = {
        name: _values(given, f"technology {name!r}", reading, problems)
        for name, given in listed.items()
    }
    return technologies, _values(sections.get("options") or {}, "options", reading, problems)


def _check_format(version: Any) -> None:
    try:
        number = float(version)
    except (TypeError, ValueError):
        number = 0
    if number > FORMAT:
        raise LearningError(
            f"it has format {version}, but this release reads up to {FORMAT}. "
            "Please upgrade pypsa_learning."
        )
    if number != FORMAT:
        raise LearningError(f"{version!r:.40} is not a format. Write `format: {FORMAT}`.")


def _items(data: Any, what: str, problems: list[str]) -> list[tuple[str, str | None, Any]]:
    """Each key with its unit, if it states one, and its value."""
    if not isinstance(data, dict):
        problems.append(f"{what} must consist of `key: value` lines, not {data!r:.40}.")
        return []
    items: dict[str, tuple[str, str | None, Any]] = {}
    for written, value in data.items():
        name, unit = split_unit(written)
        key = key_of(name)
        if key in items:
            problems.append(f"{what} has {key} twice, in different spellings. Keep one.")
        items[key] = (key, unit, value)
    return list(items.values())


def _values(data: Any, what: str, reading: Reading, problems: list[str]) -> dict[str, Any]:
    values = {}
    for key, unit, value in _items(data, what, problems):
        try:
            values[key] = _value(key, unit, value, reading)
        except LearningError as error:
            problems.append(f"{what}, {key}: {error}")
    return values


def _value(key: str, unit: str | None, value: Any, reading: Reading) -> Any:
    # Between braces, "floor: 0,2" is a floor of 0 and a key 2 without a value.
    parts = value if isinstance(value, list) else [value]
    unfinished = any(isinstance(part, dict) and None in part.values() for part in parts)
    if unfinished or (value is None and key not in _KEYS):
        raise LearningError(
            "a key has no value. Write `key: value` with a space after the colon, and numbers "
            "without commas."
        )
    if key in BY_YEAR and isinstance(value, str):
        return linked_file(key, value, unit)
    return reading.value(key, value, unit)
