"""Tell a table's header and body from the titles and notes around them."""

from __future__ import annotations

import logging
import re
from dataclasses import dataclass

from pypsa_learning.errors import LearningError
from pypsa_learning.parameters.files.grids import Row
from pypsa_learning.parameters.files.labels import (
    NAMES,
    NOTES,
    PARAMETERS,
    UNITS,
    YEARS,
    Label,
    is_field,
    label_of,
    split_unit,
)
from pypsa_learning.parameters.files.quantities import is_number
from pypsa_learning.parameters.schema import TECHNOLOGY_KEYS

logger = logging.getLogger(__name__)

_MOST_TITLE_ROWS = 50


@dataclass(frozen=True)
class Table:
    header: Row
    body: list[Row]
    captions: list[str]
    """The text above, below and between the rows."""


def labels_of(row: Row) -> list[Label]:
    return [label_of(cell.value) for cell in row]


def find_table(rows: list[Row]) -> Table | None:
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
    if first in ("", "index") and counted and set(others) & (NAMES | YEARS | PARAMETERS):
        return header[1:], [row[1:] for row in body]
    return header, body
