"""From a CSV file or an Excel workbook to rows of cells that know their place.

A workbook's cells are read as a spreadsheet program would show them. pandas and calamine drop
number formats, and with them the unit of a cell that is shown as "160 GW".
"""

from __future__ import annotations

import csv
import io
import logging
import re
import unicodedata
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

import openpyxl
from openpyxl.utils import get_column_letter, range_boundaries

from pypsa_learning.errors import LearningError, some
from pypsa_learning.parameters.files.text import MOST_BYTES, read_bytes, read_text
from pypsa_learning.parameters.files.values import Quantity, keys_for, states_scale

logger = logging.getLogger(__name__)


TEXT_TABLES, WORKBOOKS = (".csv", ".tsv", ".txt"), (".xlsx", ".xlsm")
MOST_ROWS, MOST_CELLS = 2000, 50_000
# No-break and zero-width spaces, and the full-width characters of East Asian keyboards.
_PLAIN = {0xA0: " ", 0x200B: ""} | {0xFF01 + i: chr(0x21 + i) for i in range(94)}
_NOTHING = {"", "-", "\u2013", "\u2014", "na", "n/a", "n.a.", "nan", "none", "null"}


@dataclass(frozen=True)
class Cell:
    """A value, and its place in the words that an error uses."""

    value: Any
    """None if the cell is empty."""
    place: str


Row = list[Cell]
Rows = dict[int, list[Any]]
"""The values of each row, under its number in the file."""


@dataclass(frozen=True)
class Grid:
    """A table's rows, equally long and without the empty rows and columns."""

    title: str | None
    """The name of a workbook's sheet."""
    rows: list[Row]
    usual_decimal: str | None
    """The decimal mark to assume where the numbers do not show it."""


def file_grids(path: Path, encoding: str | None, is_heading: Callable[[str], bool]) -> list[Grid]:
    """A grid for each visible sheet of a workbook, or the one of a CSV file.

    `is_heading` knows the header's words, which show the delimiter of a CSV file.
    """
    if path.suffix.lower() in WORKBOOKS:
        return _workbook_grids(path)
    return [_csv_grid(read_text(path, encoding), is_heading)]


def _csv_grid(text: str, is_heading: Callable[[str], bool]) -> Grid:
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
    return _make_grid(None, rows, "." if delimiter == "," else None)


def _split(text: str, delimiter: str) -> dict[int, list[str]]:
    """Each row under the line on which it starts."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows, line = {}, 1
    for row in reader:
        rows[line], line = row, reader.line_num + 1
    return rows


def _check_quotes(text: str, delimiter: str, last_line: int) -> None:
    """Refuse a quote that is never closed. It swallows all later rows, such as one added here."""
    *_, last = _split(text + "\nend", delimiter).values()
    if last != ["end"]:
        raise LearningError(f"line {last_line} opens a quote that is never closed. Close it.")


def _delimiter(text: str, is_heading: Callable[[str], bool]) -> str:
    """The delimiter that splits the header, and of those the one that splits most lines alike.

    A comma, which may be decimal, loses a tie.
    `csv.Sniffer` and CleverCSV take the comma for a table of semicolons whose titles have commas.
    """

    def fit(delimiter: str) -> tuple[bool, int]:
        rows = [row for row in _split(text[:20_000], delimiter).values() if len(row) > 1]
        splits_header = any(is_heading(cell) for row in rows for cell in row)
        return splits_header, max(Counter(map(len, rows)).values(), default=0)

    return max(";\t|,", key=fit)


def _make_grid(title: str | None, rows: Rows, usual_decimal: str | None) -> Grid:
    """The grid of these rows, with their values tidied."""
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


MOST_UNPACKED, MOST_SHEETS, MOST_WORKBOOK_CELLS, MOST_MERGED = 5 * MOST_BYTES, 30, 200_000, 2000
_LITERAL = re.compile(r'"([^"]*)"|\\(.)')


def _workbook_grids(path: Path) -> list[Grid]:
    data = read_bytes(path)
    try:
        with warnings.catch_warnings():
            # About styles and extensions, which have no bearing on values.
            warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
            return _grids(data, path.name)
    except LearningError:
        raise
    except Exception as error:  # openpyxl passes on whatever its ZIP and XML readers raise
        raise LearningError(f"it is not an Excel workbook ({error}). Save it as .xlsx.") from None


def _grids(data: bytes, name: str) -> list[Grid]:
    archive = zipfile.ZipFile(io.BytesIO(data))
    if sum(part.file_size for part in archive.infolist()) > MOST_UNPACKED:
        raise _workbook_too_large(f"{MOST_UNPACKED // 10**6} MB when unpacked")
    # Programs that cannot calculate store 0 for each formula, and ask for a recalculation.
    stale = bool(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml")))
    values, formulas = (
        openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=cached)
        for cached in (True, False)
    )
    if len(values.worksheets) > MOST_SHEETS:
        raise _workbook_too_large(f"{MOST_SHEETS} sheets")
    grids = []
    for sheet in values.worksheets:
        if sheet.sheet_state != "visible":
            logger.warning("%s: sheet %r is hidden, and is skipped.", name, sheet.title)
            continue
        rows = _rows(sheet, formulas[sheet.title], stale)
        _fill_merged(rows, sheet)
        grids.append(_make_grid(sheet.title, rows, None))
    return grids


def _rows(values: Any, formulas: Any, stale: bool) -> Rows:
    rows, uncalculated, visited = {}, [], 0
    for sheet in (values, formulas):
        # The size that a sheet declares is often wrong.
        sheet.reset_dimensions()
    for i, (cached, written) in enumerate(zip(values.rows, formulas.rows, strict=True), 1):
        visited += len(cached) + 1
        if visited > MOST_WORKBOOK_CELLS:
            raise _workbook_too_large(
                f"{MOST_WORKBOOK_CELLS} cells on a sheet, formatted empty ones included"
            )
        uncalculated += [
            source.coordinate
            for cell, source in zip(cached, written, strict=True)
            if source.data_type == "f" and _lacks_value(cell, stale)
        ]
        rows[i] = [_as_shown(cell) for cell in cached]
    if uncalculated:
        raise LearningError(
            f"sheet {values.title!r} has formulas without a value, in {some(uncalculated)}. "
            "Recalculate the workbook in a spreadsheet program, and save it."
        )
    return rows


def _lacks_value(cell: Any, stale: bool) -> bool:
    return (cell.value is None and cell.data_type != "str") or (stale and cell.value == 0)


def _as_shown(cell: Any) -> Any:
    """A number with the percent sign or the unit that its format shows."""
    if type(cell.value) not in (int, float):
        return cell.value
    number, layout = Decimal(repr(cell.value)), cell.number_format.split(";")[0]
    digits = _LITERAL.sub("", layout).strip()
    if "%" in digits:
        return Quantity(number.scaleb(2), "%")
    unit = "".join(map("".join, _LITERAL.findall(layout))).strip()
    # A comma at the end shows thousands, so the unit is not that of the stored number.
    shown = keys_for(unit) and states_scale(unit) and not digits.endswith(",")
    return Quantity(number, unit) if shown else cell.value


def _fill_merged(rows: Rows, sheet: Any) -> None:
    """Copy a merged cell's value to all the cells that it covers, unless it is a title."""
    # openpyxl lists merged cells only outside its read-only mode, where their size is unbounded.
    with sheet._get_source() as source:
        areas = re.findall(rb"""mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""", source.read())
    width, covered = max(map(len, rows.values()), default=0), 0
    for area in areas:
        left, top, right, bottom = range_boundaries(area.decode())
        first = rows.get(top, [])
        if len(first) < left or sum(value is not None for value in first) < 2:
            continue
        right, bottom = min(right, width), min(bottom, len(rows))
        covered += (right - left + 1) * (bottom - top + 1)
        if covered > MOST_MERGED:
            raise _workbook_too_large(f"{MOST_MERGED} merged cells")
        for i in range(top, bottom + 1):
            rows[i] += [None] * (right - len(rows[i]))
            rows[i][left - 1 : right] = [first[left - 1]] * (right - left + 1)


def _workbook_too_large(limit: str) -> LearningError:
    return LearningError(f"it exceeds the limit of {limit}. Copy the table to a new workbook.")
