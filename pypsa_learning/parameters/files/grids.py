"""Rows of cells that know their place, and how a CSV file is split into them."""

from __future__ import annotations

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from openpyxl.utils import get_column_letter

from pypsa_learning.errors import LearningError
from pypsa_learning.parameters.files.text import read_text

MOST_ROWS, MOST_CELLS = 2000, 50_000
# No-break and zero-width spaces, and the full-width characters of East Asian keyboards.
_PLAIN = {0xA0: " ", 0x200B: ""} | {0xFF01 + i: chr(0x21 + i) for i in range(94)}
_NOTHING = {"", "-", "\u2013", "\u2014", "na", "n/a", "n.a.", "nan", "none", "null"}


@dataclass(frozen=True)
class Cell:
    value: Any
    """None if the cell is empty."""
    place: str


Row = list[Cell]


@dataclass(frozen=True)
class Grid:
    """A table's rows, equally long and without the empty rows and columns."""

    title: str | None
    """The name of a workbook's sheet."""
    rows: list[Row]
    usual_decimal: str | None
    """The decimal mark to assume where the numbers do not show it."""


def csv_grid(path: Path, encoding: str | None, is_heading: Callable[[str], bool]) -> Grid:
    """`is_heading` knows the words of the header, which show the delimiter best."""
    text = read_text(path, encoding)
    if text.count("\n") > MOST_CELLS:
        raise _too_large()
    declared = re.match(r'"?sep=(.)"?[;, \t]*\n', text, re.IGNORECASE)
    if declared:
        text = "\n" + text[declared.end() :]
    try:
        delimiter = declared[1] if declared else _delimiter(text, is_heading)
        rows = _split(text, delimiter)
        # A spreadsheet that did not split the lines saves each as one quoted cell.
        if all(len(row) <= 1 for row in rows.values()) and '"' in text:
            text = "\n".join("".join(row) for row in rows.values())
            rows = _split(text, delimiter := _delimiter(text, is_heading))
    except (csv.Error, ValueError) as error:
        raise LearningError(f"it is not a table ({error}). Save it as CSV.") from None
    _check_quotes(text, delimiter, max(rows, default=1))
    return make_grid(None, rows, "." if delimiter == "," else None)


def _split(text: str, delimiter: str) -> dict[int, list[str]]:
    """Each row under the line on which it starts."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows, line = {}, 1
    for row in reader:
        rows[line], line = row, reader.line_num + 1
    return rows


def _check_quotes(text: str, delimiter: str, last_line: int) -> None:
    """A quote that is never closed swallows all later rows, as it does one added here."""
    *_, last = _split(text + "\nend", delimiter).values()
    if last != ["end"]:
        raise LearningError(f"line {last_line} opens a quote that is never closed. Close it.")


def _delimiter(text: str, is_heading: Callable[[str], bool]) -> str:
    """The one that splits most lines alike; a comma, which may be decimal, loses a tie.

    `csv.Sniffer` and CleverCSV take the comma for a table of semicolons whose titles have commas.
    """

    def fit(delimiter: str) -> int:
        rows = _split(text[:20_000], delimiter).values()
        return max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)

    def in_header(delimiter: str) -> bool:
        rows = _split(text[:20_000], delimiter).values()
        return any(len(row) > 1 and any(map(is_heading, row)) for row in rows)

    return max(";\t|,", key=lambda delimiter: (in_header(delimiter), fit(delimiter)))


def make_grid(title: str | None, rows: dict[int, list[Any]], usual_decimal: str | None) -> Grid:
    """The grid of some rows, each under its number in the file."""
    cleaned = {i: [_cleaned(value) for value in row] for i, row in rows.items()}
    filled = {i: row for i, row in cleaned.items() if any(value is not None for value in row)}
    used = sorted({j for row in filled.values() for j, v in enumerate(row) if v is not None})
    if len(filled) > MOST_ROWS or len(filled) * len(used) > MOST_CELLS:
        raise _too_large()
    cells = [
        [Cell(row[j] if j < len(row) else None, _place(title, i, j + 1)) for j in used]
        for i, row in filled.items()
    ]
    return Grid(title, cells, usual_decimal)


def _place(title: str | None, row: int, column: int) -> str:
    if title is None:
        return f"line {row}, column {column}"
    return f"sheet {title!r}, cell {get_column_letter(column)}{row}"


def _cleaned(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    text = unicodedata.normalize("NFC", value).translate(_PLAIN).strip()
    # Both ="..." and a leading apostrophe make a spreadsheet keep a cell as text.
    text = re.sub(r"""^="(.*)"$|^'(.*?)'?$""", r"\1\2", text)
    return None if text.lower() in _NOTHING else text


def _too_large() -> LearningError:
    return LearningError(
        f"it has more than {MOST_ROWS} rows or {MOST_CELLS} cells. Keep only the table in it."
    )
