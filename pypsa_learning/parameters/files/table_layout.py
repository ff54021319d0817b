"""Turn a table of any layout into statements, each about one technology and one cell."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pypsa_learning.errors import LearningError, suggestion
from pypsa_learning.parameters.files.grids import Cell, Row
from pypsa_learning.parameters.files.labels import (
    NAMES,
    NOTES,
    PARAMETERS,
    UNITS,
    VALUES,
    YEARS,
    Label,
    is_field,
    label_of,
    parameter_and_year,
    split_unit,
)
from pypsa_learning.parameters.files.table_frame import Table, labels_of
from pypsa_learning.parameters.files.units import is_unit, keys_for
from pypsa_learning.parameters.schema import TECHNOLOGY_KEYS

UNNAMED = "value"


@dataclass(frozen=True)
class Statement:
    name: str
    label: Label
    cell: Cell
    units: list[str]
    """Stated for this parameter or year."""
    shared_units: list[str]
    """Stated for the whole technology, and so only for the parameters that they suit."""

    @property
    def key(self) -> str:
        return parameter_and_year(self.label)[0]


def statements(table: Table, problems: list[str]) -> list[Statement]:
    labels = labels_of(table.header)
    axis = _position(labels, YEARS | PARAMETERS)
    name_at = _position(labels, NAMES)
    if axis is not None and name_at is not None:
        return list(_long(table, name_at, axis, problems))
    if axis is None and name_at is None and is_field(labels[0]):
        raise LearningError(f"{table.header[0].place}: no column is headed `technology`. Add one.")
    if axis is None and (any(map(is_field, labels)) or not _has_fields_down(table)):
        return list(_wide(table.header, table.body, name_at or 0, problems))
    return list(_wide(*_turned(table, axis or 0), 0, problems))


def _turned(table: Table, axis: int) -> tuple[Row, list[Row]]:
    """A table with a column for each technology, as one with a row for each."""
    columns = [list(column) for column in zip(table.header, *table.body, strict=True)]
    header = columns.pop(axis)
    for i, row in enumerate(table.body, 1):
        if _holds_units(row, axis):
            header[i] = Cell("unit", header[i].place)
    return header, [column for column in columns if label_of(column[0].value) not in NOTES]


def _position(labels: list[Label], words: set[str]) -> int | None:
    return next((j for j, label in enumerate(labels) if label in words), None)


def _has_fields_down(table: Table) -> bool:
    return any(is_field(label_of(row[0].value)) for row in table.body)


def _wide(header: Row, body: list[Row], name_at: int, problems: list[str]) -> Iterator[Statement]:
    """A row for each technology, and a column for each parameter or year."""
    labels = labels_of(header)
    unit_rows = [row for row in body if _holds_units(row, name_at)]
    body = [row for row in body if row not in unit_rows]
    others = [j for j, label in enumerate(labels) if j != name_at and label not in NOTES | UNITS]
    fields = [j for j in others if _check_field(header[j], [row[j] for row in body], problems)]
    units = {
        j: _units(split_unit(header[j].value)[1], *(r[j].value for r in unit_rows)) for j in fields
    }
    seen = set()
    for row in body:
        name, unit = _name_and_unit(row[name_at], problems)
        if name in seen:
            problems.append(f"{row[name_at].place}: {name!r} is given twice. Keep one.")
        elif name is not None:
            seen.add(name)
            own = [cell.value for cell, label in zip(row, labels, strict=True) if label in UNITS]
            yield from (
                Statement(name, labels[j], row[j], units[j], _units(unit, *own)) for j in fields
            )


def _long(table: Table, name_at: int, axis: int, problems: list[str]) -> Iterator[Statement]:
    """A row for each technology and year, or for each technology and parameter."""
    # A heading may be no more than the unit.
    labels = [UNNAMED if split_unit(c.value)[0] == "" else label_of(c.value) for c in table.header]
    value_at = _position(labels, VALUES)
    for j, cell in enumerate(table.header):
        if j not in (name_at, axis, value_at) and labels[j] not in NOTES | UNITS:
            problems.append(_stray(cell, [row[j] for row in table.body], labels[axis]))
    if value_at is None:
        problems.append(f"{table.header[axis].place}: the header lacks a column `value`. Add it.")
        return
    unit_rows = [row for row in table.body if _holds_units(row, name_at)]
    common = [split_unit(table.header[value_at].value)[1], *(r[value_at].value for r in unit_rows)]
    named = table.body[0][name_at] if table.body else table.header[name_at]
    for row in (row for row in table.body if row not in unit_rows):
        # A name may be written only on the first of its rows.
        named = named if row[name_at].value is None else row[name_at]
        name, shared = _name_and_unit(named, problems)
        if name is not None and _check_field(row[axis], [row[value_at]], problems):
            own = [cell.value for cell, label in zip(row, labels, strict=True) if label in UNITS]
            units = _units(*common, split_unit(row[axis].value)[1], *own)
            yield Statement(name, label_of(row[axis].value), row[value_at], units, _units(shared))


def _holds_units(row: Row, name_at: int) -> bool:
    name = row[name_at].value
    if label_of(name) in UNITS:
        return True
    stated = _units(*(cell.value for j, cell in enumerate(row) if j != name_at))
    unnamed = name is None or label_of(name) in NAMES | YEARS
    return unnamed and all(map(is_unit, stated)) and any(map(keys_for, stated))


def _units(*stated: Any) -> list[str]:
    return [str(unit).strip("[]() ").removeprefix("in ") for unit in stated if unit is not None]


def _name_and_unit(cell: Cell, problems: list[str]) -> tuple[str | None, str | None]:
    if cell.value is None or str(cell.value).startswith("#"):
        problems.append(
            f"{cell.place}: a technology's name is missing. Add it, or if a number has a "
            "comma in it, put that in quotes or separate the cells with ';'."
        )
        return None, None
    if label_of(cell.value) in NAMES | YEARS | PARAMETERS:
        problems.append(f"{cell.place}: a second table begins. Give it a sheet or file of its own.")
        return None, None
    name, unit = split_unit(cell.value)
    # In "turbine 15 MW" the unit is part of the name.
    if not unit or not keys_for(unit) or re.search(rf"\d[\s_]*{re.escape(unit)}$", cell.value):
        return str(cell.value), None
    return name or UNNAMED, unit


def _check_field(heading: Cell, cells: list[Cell], problems: list[str]) -> bool:
    label = label_of(heading.value)
    if is_field(label):
        return True
    if heading.value is not None:
        hint = suggestion(label, TECHNOLOGY_KEYS)
        problems.append(
            f"{heading.place}: {heading.value!r:.60} is no parameter and no year. {hint}"
        )
    elif any(cell.value is not None for cell in cells):
        problems.append(_stray(heading, cells, label))
    return False


def _stray(heading: Cell, cells: list[Cell], axis: Label) -> str:
    if heading.value is not None:
        return (
            f"{heading.place}: {heading.value!r:.60} has no place in a table of technology, "
            f"{axis}, value and unit. Remove it, or head it `note`."
        )
    cell = next((cell for cell in cells if cell.value is not None), heading)
    return (
        f"{cell.place}: {cell.value!r:.60} has no heading. Add one, or if a number has a "
        "comma in it, put that in quotes or separate the cells with ';'."
    )
