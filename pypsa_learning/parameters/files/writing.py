"""Write parameter files that read back exactly."""

from __future__ import annotations

import csv
import json
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import openpyxl
from openpyxl.utils.exceptions import IllegalCharacterError

from pypsa_learning.atomic import atomic_path
from pypsa_learning.errors import LearningError, some
from pypsa_learning.parameters.files.parameter_file import FORMAT, read_parameters
from pypsa_learning.parameters.files.tables import Entries
from pypsa_learning.parameters.files.text import YAML, dump_yaml
from pypsa_learning.parameters.files.values import BY_YEAR, TARGETS
from pypsa_learning.parameters.schema import Technology

logger = logging.getLogger(__name__)

_IN_YEARLY_COLUMNS = *BY_YEAR, TARGETS
_FORMULA_STARTS = tuple("=+-@\t\r")


def write_parameters(
    path: str | Path, technologies: Mapping[str, Technology], options: Mapping[str, Any]
) -> None:
    """Write YAML, CSV or Excel, by the path's suffix. Only YAML holds the options."""
    path = Path(path)
    if path.suffix.lower() not in (*YAML, ".csv", ".xlsx"):
        raise LearningError(f"{path.name!r} must end in .yaml, .csv or .xlsx.")
    stated = {name: technology.stated() for name, technology in technologies.items()}
    try:
        with atomic_path(path) as draft:
            if path.suffix.lower() in YAML:
                _write_yaml(draft, stated, options)
            else:
                _write_table(draft, stated, options)
    except OSError as error:
        raise LearningError(
            f"{path} cannot be written ({error.strerror}). Check the folder."
        ) from None


def _write_yaml(path: Path, stated: Entries, options: Mapping[str, Any]) -> None:
    data = {"format": FORMAT, "technologies": stated}
    text = dump_yaml(data | ({"options": dict(options)} if options else {}))
    path.write_text(text, encoding="utf-8")


def _write_table(path: Path, stated: Entries, options: Mapping[str, Any]) -> None:
    """Reading tidies a table, so a name such as "NA" or "# 2" would not come back."""
    if not stated:
        raise LearningError("A file without technologies is written as YAML only. Add one first.")
    save = _save_csv if path.suffix.lower() == ".csv" else _save_workbook
    try:
        save(path, _rows(stated))
        back = read_parameters(path).technologies
    except (LearningError, IllegalCharacterError):
        back = {}
    if changed := [name for name in stated if back.get(name) != stated[name]]:
        raise LearningError(
            f"A table cannot hold the names and values of {some(changed)} exactly. Write .yaml."
        )
    if options:
        logger.warning("A table holds no options. Write .yaml to keep %s.", some(options))


def _rows(stated: Entries) -> list[list[Any]]:
    """A row for each technology, and a column for each parameter and each year of a path."""
    cells = {name: _cells(parameters) for name, parameters in stated.items()}
    used = dict.fromkeys(heading for row in cells.values() for heading in row)
    yearly = sorted(heading for heading in used if heading.partition(" ")[0] in _IN_YEARLY_COLUMNS)
    headings = [heading for heading in used if heading not in yearly] + yearly
    rows = [[name, *map(row.get, headings)] for name, row in cells.items()]
    return [["technology", *headings], *rows]


def _cells(parameters: dict[str, Any]) -> dict[str, Any]:
    cells: dict[str, Any] = {}
    for key, value in parameters.items():
        if key in _IN_YEARLY_COLUMNS:
            cells |= {f"{key} {year}": amount for year, amount in value.items()}
        else:
            cells[key] = value
    return {
        heading: json.dumps(value, ensure_ascii=False) if isinstance(value, dict | list) else value
        for heading, value in cells.items()
    }


def _save_csv(path: Path, rows: list[list[Any]]) -> None:
    """With the byte-order mark by which Excel knows UTF-8."""
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        csv.writer(file).writerows([_never_a_formula(value) for value in row] for row in rows)


def _never_a_formula(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value


def _save_workbook(path: Path, rows: list[list[Any]]) -> None:
    book = openpyxl.Workbook()
    for i, row in enumerate(rows, 1):
        for j, value in enumerate(row, 1):
            # openpyxl saves 16 digits, and some floats need 17.
            exact = not isinstance(value, float) or float(f"{value:.16g}") == value
            cell = book.active.cell(i, j, value if exact else repr(value))
            if isinstance(cell.value, str):
                cell.data_type = "s"
    book.save(path)
