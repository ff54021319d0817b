"""The technologies of a CSV file, or of all sheets of a workbook."""

from __future__ import annotations

import logging
from pathlib import Path
from typing import Any

from pypsa_learning.errors import LearningError, suggestion
from pypsa_learning.parameters.files.grids import csv_grid
from pypsa_learning.parameters.files.labels import PATH, VALUES, key_of, spelt_like
from pypsa_learning.parameters.files.tables import Entries, read_table
from pypsa_learning.parameters.files.values import Reading
from pypsa_learning.parameters.files.workbooks import workbook_grids

logger = logging.getLogger(__name__)

TEXT_TABLES, WORKBOOKS = (".csv", ".tsv", ".txt"), (".xlsx", ".xlsm")


def table_entries(
    path: Path, reading: Reading, encoding: str | None, problems: list[str]
) -> Entries:
    suffix = path.suffix.lower()
    if suffix not in TEXT_TABLES + WORKBOOKS:
        raise LearningError("its suffix is not known. Save it as .yaml, .csv or .xlsx.")
    entries: Entries = {}
    for grid in workbook_grids(path) if suffix in WORKBOOKS else [csv_grid(path, encoding)]:
        found = read_table(grid, reading, problems)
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


def path_in(entries: Entries, name: str) -> dict[int, float]:
    """A technology's path, or the only one if that is not any technology's."""
    paths: dict[str, Any] = {
        key: entry[PATH] for key, entry in entries.items() if isinstance(entry.get(PATH), dict)
    }
    unnamed = len(entries) == len(paths) == 1 and key_of(next(iter(paths))) in VALUES
    key = next(iter(paths)) if unnamed else spelt_like(name, paths)
    if key not in paths:
        raise LearningError(f"it has no path for {name!r}. {suggestion(name, paths)}")
    return dict(paths[key])
