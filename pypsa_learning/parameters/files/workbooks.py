"""From an Excel workbook to rows of cells, as a spreadsheet program would show them.

pandas and calamine drop number formats, and with them the unit of a cell shown as "160 GW".
"""

from __future__ import annotations

import io
import logging
import re
import warnings
import zipfile
from decimal import Decimal
from pathlib import Path
from typing import Any

import openpyxl
from openpyxl.utils import range_boundaries

from pypsa_learning.errors import LearningError, some
from pypsa_learning.parameters.files.grids import Grid, make_grid
from pypsa_learning.parameters.files.quantities import Quantity
from pypsa_learning.parameters.files.text import MOST_BYTES, read_bytes
from pypsa_learning.parameters.files.units import keys_for, states_scale

logger = logging.getLogger(__name__)

MOST_UNPACKED, MOST_SHEETS, MOST_CELLS, MOST_MERGED = 5 * MOST_BYTES, 30, 200_000, 2000
_LITERAL = re.compile(r'"([^"]*)"|\\(.)')
Rows = dict[int, list[Any]]


def workbook_grids(path: Path) -> list[Grid]:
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
        raise _too_large(f"{MOST_UNPACKED // 10**6} MB when unpacked")
    # Programs that cannot calculate store 0 for each formula, and ask for a recalculation.
    stale = bool(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml")))
    values, formulas = (
        openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=cached)
        for cached in (True, False)
    )
    if len(values.worksheets) > MOST_SHEETS:
        raise _too_large(f"{MOST_SHEETS} sheets")
    grids = []
    for sheet in values.worksheets:
        if sheet.sheet_state != "visible":
            logger.warning("%s: sheet %r is hidden, and is skipped.", name, sheet.title)
            continue
        rows = _rows(sheet, formulas[sheet.title], stale)
        _fill_merged(rows, sheet)
        grids.append(make_grid(sheet.title, rows, None))
    return grids


def _rows(values: Any, formulas: Any, stale: bool) -> Rows:
    rows, uncalculated, visited = {}, [], 0
    for sheet in (values, formulas):
        # The size that a sheet declares is often wrong.
        sheet.reset_dimensions()
    for i, (cached, written) in enumerate(zip(values.rows, formulas.rows, strict=True), 1):
        visited += len(cached) + 1
        if visited > MOST_CELLS:
            raise _too_large(f"{MOST_CELLS} cells on a sheet, formatted empty ones included")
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
    """A merged cell holds for each row and column that it covers, unless it is a title."""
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
            raise _too_large(f"{MOST_MERGED} merged cells")
        for i in range(top, bottom + 1):
            rows[i] += [None] * (right - len(rows[i]))
            rows[i][left - 1 : right] = [first[left - 1]] * (right - left + 1)


def _too_large(limit: str) -> LearningError:
    return LearningError(f"it exceeds the limit of {limit}. Copy the table to a new workbook.")
