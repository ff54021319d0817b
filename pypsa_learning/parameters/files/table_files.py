"""The technologies of a CSV file, or of all sheets of a workbook."""

from __future__ import annotations

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pypsa_learning.errors import LearningError, suggestion
from pypsa_learning.parameters.files.grids import Grid, csv_grid
from pypsa_learning.parameters.files.labels import (
    PATH,
    RESEARCH,
    VALUES,
    is_heading,
    key_of,
    label_of,
    spelt_like,
)
from pypsa_learning.parameters.files.tables import Entries, read_table
from pypsa_learning.parameters.files.values import Reading
from pypsa_learning.parameters.files.workbooks import workbook_grids

logger = logging.getLogger(__name__)

TEXT_TABLES, WORKBOOKS = (".csv", ".tsv", ".txt"), (".xlsx", ".xlsm")


def file_grids(path: Path, encoding: str | None, is_heading: Callable[[str], bool]) -> list[Grid]:
    is_workbook = path.suffix.lower() in WORKBOOKS
    return workbook_grids(path) if is_workbook else [csv_grid(path, encoding, is_heading)]


def table_entries(
    path: Path, reading: Reading, encoding: str | None, problems: list[str], years_of: str = PATH
) -> Entries:
    if path.suffix.lower() not in TEXT_TABLES + WORKBOOKS:
        raise LearningError("its suffix is not known. Save it as .yaml, .csv or .xlsx.")
    entries: Entries = {}
    for grid in file_grids(path, encoding, is_heading):
        own_years = RESEARCH if label_of(grid.title) == RESEARCH else years_of
        found = read_table(grid, reading, own_years, problems)
        if found is None and grid.rows and grid.title:
            logger.warning(
                "%s: sheet %r has no parameters or years, and is skipped.", path.name, grid.title
            )
        earlier = list(entries)
        for name, parameters in (found or {}).items():
            entry = entries.setdefault(spelt_like(name, earlier), {})
            if twice := set(entry) & set(parameters):
                problems.append(
                    f"sheet {grid.title!r} repeats the {min(twice)} of {name!r}. Keep one."
                )
            entry |= parameters
    if not entries and not problems:
        raise LearningError(
            "no table was found. It needs a header with `technology` and parameters such as "
            "`learning_rate`, or with years, and rows below."
        )
    return entries


def path_in(entries: Entries, name: str, key: str) -> dict[int, float]:
    """A technology's `key` by year, or the only such path if that is not any technology's."""
    paths: dict[str, Any] = {
        owner: entry[key] for owner, entry in entries.items() if isinstance(entry.get(key), dict)
    }
    unnamed = len(entries) == len(paths) == 1 and key_of(next(iter(paths))) in VALUES | {key}
    owner = next(iter(paths)) if unnamed else spelt_like(name, paths)
    if owner not in paths:
        raise LearningError(f"it has no path for {name!r}. {suggestion(name, paths)}")
    return dict(paths[owner])
