"""Turn a table of any layout into statements, each about one technology and one cell.

`find_table` tells the header and the body from the titles and notes around them, `statements` reads
the body, and `unit_of` says which of the units that the table states holds for a cell.
"""

from __future__ import annotations

import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pypsa_learning.errors import LearningError, some, suggestion
from pypsa_learning.parameters.files.grids import Cell, Row
from pypsa_learning.parameters.files.values import (
    CAPACITIES,
    CAPACITY_UNIT,
    COST_UNIT,
    COSTS,
    INDEXES,
    NAMES,
    NOTES,
    PARAMETERS,
    UNITS,
    VALUES,
    YEARS,
    Label,
    is_field,
    is_number,
    is_unit,
    keys_for,
    label_of,
    parameter_and_year,
    shift,
    split_unit,
    states_scale,
    year_of,
)
from pypsa_learning.parameters.schema import TECHNOLOGY_KEYS

logger = logging.getLogger(__name__)


_MOST_TITLE_ROWS = 50
STRAY_COMMA = "or if a number has a comma in it, put that in quotes or separate the cells with ';'."


@dataclass(frozen=True)
class Table:
    """The rows of a grid, sorted by their role."""

    header: Row
    body: list[Row]
    captions: list[str]
    """The text above, below and between the rows."""


def labels_of(row: Row) -> list[Label]:
    return [label_of(cell.value) for cell in row]


def find_table(rows: list[Row]) -> Table | None:
    """The table in these rows, or None if none of them is a header."""
    start = _header_at(rows)
    if start is None:
        return None
    header, body, captions = rows[start], [], []
    for row in rows[:start]:
        _check_title(row, header)
        captions.append(_text(row))
    headings = _headings(header)
    for row in rows[start + 1 :]:
        if is_note(row):
            logger.info("%s is read as a note: %s", row[0].place, _text(row))
            # The units in a row that is commented out are that row's own.
            captions += [] if _numbers(row) else [_text(row)]
        elif _headings(row) != headings:
            body.append(row)
    return Table(*_without_row_count(header, body), captions)


def _header_at(rows: list[Row]) -> int | None:
    candidates = [i for i, row in enumerate(rows[:_MOST_TITLE_ROWS]) if _could_be_header(row)]
    sure = (i for i in candidates if _is_header(rows[i], rows[i + 1 : i + 3]))
    # With every other heading misspelt, the table is still found and gets its suggestions.
    likely = (i for i in candidates if set(labels_of(rows[i])) & (NAMES | YEARS))
    return next(sure, next(likely, None))


def _could_be_header(row: Row) -> bool:
    filled = [cell.value for cell in row if cell.value is not None]
    if len(filled) == 1:
        return len(row) == 2 and row[0].value is None
    described = str(filled[0]).endswith(":") or label_of(filled[0]) in UNITS | NOTES
    return not (described and len(filled) == 2) and not str(filled[0]).startswith("# ")


def _is_header(row: Row, below: list[Row]) -> bool:
    labels = labels_of(row)
    named = bool(set(labels) & NAMES) or row[0].value is None
    fields = [label for label in labels if is_field(label)]
    # Beside a title, a lone year is a date and no heading.
    if len(fields) > 1 or (fields and named) or set(labels[1:]) & set(TECHNOLOGY_KEYS):
        return True
    if all(is_number(cell.value) for cell in row[1:] if cell.value is not None):
        return False
    firsts = [label_of(later[0].value) for later in below]
    return bool(set(labels) & (YEARS | PARAMETERS)) or any(map(is_field, firsts[: 1 + named]))


def _check_title(row: Row, header: Row) -> None:
    if _numbers(row) > (0 if is_field(label_of(row[0].value)) else 1) and not is_note(row):
        raise LearningError(
            f"{row[0].place}: {_text(row)!r:.60} has numbers, but stands above the header at "
            f"{header[0].place}. Move it below, or check the spelling of the header."
        )


def is_note(row: Row) -> bool:
    """Whether a row is a comment or prose, and no data."""
    filled = [str(cell.value) for cell in row if cell.value is not None]
    # "#REF!" and its like are a spreadsheet's errors, not comments.
    if re.match(r"#(?![A-Z/0]+[!?]|N/A)|//", filled[0]):
        return True
    if _numbers(row):
        return False
    first, *words = re.split(r"[\s;|]+", filled[0])
    if first.endswith(":") or first.startswith("*"):
        return len(filled) == 1 or label_of(first) in NOTES | UNITS
    # A row with the wrong delimiter is one cell too, but mostly of numbers.
    prose = len(words) > 1 and sum(map(is_number, words)) < len(words) / 2
    return len(filled) == 1 and prose


def _numbers(row: Row) -> int:
    return sum(is_number(cell.value) for cell in row)


def _text(row: Row) -> str:
    return ", ".join(str(cell.value) for cell in row if cell.value is not None)


def _headings(row: Row) -> list[tuple[Label, str | None]]:
    return [(label_of(cell.value), split_unit(cell.value)[1]) for cell in row]


def _without_row_count(header: Row, body: list[Row]) -> tuple[Row, list[Row]]:
    """Drop the unnamed index that pandas and R save."""
    counted = all(re.fullmatch(r"\d{1,3}", str(row[0].value)) for row in body)
    first, *others = labels_of(header)
    if first in ("", "index") and counted and set(others) & INDEXES:
        return header[1:], [row[1:] for row in body]
    return header, body


UNNAMED = "value"


@dataclass(frozen=True)
class Statement:
    """One cell, with the technology and the parameter or year that it is for."""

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
    """What each cell of the body states, whichever way the table runs. Adds to `problems`."""
    labels = labels_of(table.header)
    axis = _position(labels, YEARS | PARAMETERS)
    name_at = _position(labels, NAMES)
    if axis is not None and name_at is not None:
        return list(_long(table, name_at, axis, problems))
    if axis is None and name_at is None and is_field(labels[0]):
        raise LearningError(f"{table.header[0].place}: no column is headed `technology`. Add one.")
    has_fields_down = any(is_field(label_of(row[0].value)) for row in table.body)
    if axis is None and (any(map(is_field, labels)) or not has_fields_down):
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
    """Whether a row of the body gives the units of the columns, in place of data."""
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
        problems.append(f"{cell.place}: a technology's name is missing. Add it, {STRAY_COMMA}")
        return None, None
    if label_of(cell.value) in INDEXES:
        problems.append(f"{cell.place}: a second table begins. Give it a sheet or file of its own.")
        return None, None
    name, unit = split_unit(cell.value)
    # In "turbine 15 MW" the unit is part of the name.
    if not unit or not keys_for(unit) or re.search(rf"\d[\s_]*{re.escape(unit)}$", cell.value):
        return str(cell.value), None
    return name or UNNAMED, unit


def _check_field(heading: Cell, cells: list[Cell], problems: list[str]) -> bool:
    """Whether a heading is a parameter or a year. If not, that is a problem unless all is empty."""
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
    """The problem of a column that has no heading, or no place in a table with rows by `axis`."""
    if heading.value is not None:
        return (
            f"{heading.place}: {heading.value!r:.60} has no place in a table of technology, "
            f"{axis}, value and unit. Remove it, or head it `note`."
        )
    cell = next((cell for cell in cells if cell.value is not None), heading)
    return f"{cell.place}: {cell.value!r:.60} has no heading. Add one, {STRAY_COMMA}"


_MENTION = re.compile(
    rf"(?<![^\W_])(?<!/)(?:{COST_UNIT}|{CAPACITY_UNIT})(?![^\W_])|(?<=\bin )%|(?<=[(\[])%", re.I
)
_MULTIPLE = re.compile(
    r"\b(?:thousands?|millions?|billions?|mio|bn|1[., ]?000|10\^\d)\b|'000", re.I
)
_COST_BASE = re.compile(rf"(?:\bper\s+|/\s*){CAPACITY_UNIT}\b", re.I)


@dataclass(frozen=True)
class CaptionUnits:
    """What the titles and notes of a table say about units."""

    stated: list[str]
    mentioned: list[tuple[str, str]]
    """Units in passing, as in "737 GW" or "from GW", each with those words."""
    multiples: list[str]
    """Words such as "thousands", which would change what a unit means."""


def caption_units(captions: list[str]) -> CaptionUnits:
    """The units that these titles and notes state or mention."""
    found = CaptionUnits([], [], [])
    for text in captions:
        for match in _MENTION.finditer(text):
            words = text[max(0, match.start() - 40) : match.start()].lower().split()
            before = words[-1] if words else ""
            if before == "per" or not states_scale(match[0]):
                continue
            if _is_in_passing(before):
                found.mentioned.append((match[0], f"{before} {match[0]}"))
            else:
                found.stated.append(match[0])
        # "Costs per kW" and "kEUR/MW" speak of costs, but state no unit that is understood.
        rest = re.sub(rf"(?<![^\W_]){COST_UNIT}", "", text, flags=re.IGNORECASE)
        found.mentioned.extend(("EUR", words) for words in _COST_BASE.findall(rest))
        found.multiples.extend(_MULTIPLE.findall(text))
    return found


def _is_in_passing(word_before: str) -> bool:
    amount = word_before[-1:].isdigit() and not year_of(word_before[-4:])
    return amount or word_before in ("from", "to", "not")


def unit_of(statement: Statement, captions: CaptionUnits) -> str | None:
    """The unit of a cell: its heading's or its row's, or else a caption's."""
    key = statement.key
    shared = [unit for unit in statement.shared_units if key in keys_for(unit) or not is_unit(unit)]
    stated = [unit for unit in statement.units + shared if states_scale(unit)]
    return _agreed(key, stated) or _from_captions(key, captions)


def _from_captions(key: str, captions: CaptionUnits) -> str | None:
    unit = _agreed(key, [unit for unit in captions.stated if key in keys_for(unit)])
    unclear = [words for said, words in captions.mentioned if key in keys_for(said) and not unit]
    unclear += captions.multiples if key in CAPACITIES | COSTS else []
    if unclear:
        raise LearningError(
            f"the text around the table says {some(unclear)}, which leaves the unit of {key} "
            "open. State it in the heading, as in 'name (GW)', or in a `unit` column."
        )
    return unit


def _agreed(key: str, units: list[str]) -> str | None:
    if len({shift(key, unit, "MW") for unit in units}) > 1:
        raise LearningError(
            f"the units {some(dict.fromkeys(units))} are all stated for {key}. "
            "Keep one, or state each in its own heading."
        )
    return units[0] if units else None
