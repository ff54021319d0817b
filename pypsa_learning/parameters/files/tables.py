"""Technologies and rest-of-world paths from a table."""

from __future__ import annotations

import re
from typing import Any

from pypsa_learning.errors import LearningError
from pypsa_learning.parameters.files.grids import Grid, Row
from pypsa_learning.parameters.files.labels import NAMES, PARAMETERS, PATH, YEARS, Label, is_field
from pypsa_learning.parameters.files.quantities import decimal_mark, has_unit, is_number
from pypsa_learning.parameters.files.table_frame import find_table, labels_of
from pypsa_learning.parameters.files.table_layout import Statement, statements
from pypsa_learning.parameters.files.table_units import CaptionUnits, caption_units, unit_of
from pypsa_learning.parameters.files.units import CAPACITIES, COSTS, keys_for
from pypsa_learning.parameters.files.values import (
    MEMBERS,
    NUMBERS,
    Reading,
    check_distinct,
    linked_file,
)
from pypsa_learning.parameters.files.yaml_text import load_yaml

Entries = dict[str, dict[str, Any]]


def read_table(grid: Grid, reading: Reading, problems: list[str]) -> Entries | None:
    """Each technology's parameters, or None if the grid holds no table."""
    table = find_table(grid.rows)
    if table is None:
        return None
    said = statements(table, problems)
    by_label: dict[str, dict[Label, Any]] = {statement.name: {} for statement in said}
    filled = [statement for statement in said if statement.cell.value is not None]
    captions = caption_units([grid.title or "", *table.captions, *_corner(table.header)])
    reading = Reading(reading.unit, reading.decimal or _decimal(filled, grid.usual_decimal))
    for statement in filled:
        try:
            if statement.label in by_label[statement.name]:
                raise LearningError(f"{statement.name!r} has {statement.label} twice. Keep one.")
            by_label[statement.name][statement.label] = _value(statement, captions, reading)
        except LearningError as error:
            problems.append(f"{statement.cell.place}: {error}")
    problems += _gaps_in_units(filled, captions)
    return {name: _with_path(name, values, problems) for name, values in by_label.items()}


def _corner(header: Row) -> list[str]:
    """The first heading may state the table's unit, as in "Technology (GW)"."""
    first, *others = labels_of(header)
    own_column = is_field(first) or set(others) & (NAMES | YEARS | PARAMETERS)
    return [] if own_column else [str(header[0].value or "")]


def _decimal(filled: list[Statement], usual: str | None) -> str | None:
    cells = [s.cell.value for s in filled if s.key in NUMBERS and s.key != "packages"]
    commas = any("," in cell for cell in cells if isinstance(cell, str) and is_number(cell))
    return decimal_mark(cells) or (None if commas else usual)


def _value(statement: Statement, captions: CaptionUnits, reading: Reading) -> Any:
    key, given = statement.key, statement.cell.value
    if key in MEMBERS or (isinstance(statement.label, str) and key in CAPACITIES):
        given = _collection(key, given)
    if statement.label == PATH and not isinstance(given, dict):
        return linked_file(given, next(iter(statement.units), None))
    needs_unit = key in NUMBERS and not has_unit(given)
    return reading.value(key, given, unit_of(statement, captions) if needs_unit else None)


def _collection(key: str, given: Any) -> Any:
    """A cell such as "CCGT=0.65; OCGT", "DE=54; FR=12" or a list as Python prints it."""
    text = str(given)
    if text[0] + text[-1] in ("[]", "{}"):
        return load_yaml(text)
    if key not in MEMBERS and "=" not in text:
        return given
    # Where nothing else separates them, commas do, unless they are a factor's decimal mark.
    separator = r"[;|\n]" if re.search(r"[;|\n]", text) else r",(?!\d+\s*(?:,|$))"
    entries = [entry.partition("=") for entry in re.split(separator, text) if entry.strip()]
    check_distinct([name.strip() for name, _, _ in entries])
    return {
        name.strip(): number if equals or key not in MEMBERS else 1
        for name, equals, number in entries
    }


def _gaps_in_units(filled: list[Statement], captions: CaptionUnits) -> list[str]:
    """A unit on only some rows may be meant for all of them."""
    problems = []
    for key in sorted(CAPACITIES | COSTS):
        plain = [s for s in filled if s.key == key and is_number(s.cell.value)]
        bare = [s for s in plain if not (s.units or s.shared_units or has_unit(s.cell.value))]
        stated = [unit for s in plain for unit in s.units + s.shared_units if key in keys_for(unit)]
        if bare and stated and not any(key in keys_for(unit) for unit in captions.stated):
            problems.append(
                f"{bare[0].cell.place}: {bare[0].cell.value!r} has no unit, but other values of "
                f"{key} are in {stated[0]}. State the unit for each."
            )
    return problems


def _with_path(name: str, values: dict[Label, Any], problems: list[str]) -> dict[str, Any]:
    path = {year: value for year, value in values.items() if isinstance(year, int)}
    parameters = {key: value for key, value in values.items() if isinstance(key, str)}
    if path and PATH in parameters:
        problems.append(f"{name!r} has both years and a {PATH} cell. Keep one.")
    return parameters | ({PATH: dict(sorted(path.items()))} if path else {})
