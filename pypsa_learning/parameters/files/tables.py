"""The technologies and their paths by year in a CSV file, or in all sheets of a workbook."""

from __future__ import annotations

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

from pypsa_learning.errors import LearningError, some, suggestion
from pypsa_learning.parameters.files.grids import TEXT_TABLES, WORKBOOKS, Grid, Row, file_grids
from pypsa_learning.parameters.files.table_layout import (
    CaptionUnits,
    Statement,
    caption_units,
    find_table,
    labels_of,
    statements,
    unit_of,
)
from pypsa_learning.parameters.files.values import (
    BY_YEAR,
    CAPACITIES,
    COLLECTIONS,
    COSTS,
    INDEXES,
    NUMBERS,
    PATH,
    RESEARCH,
    TARGETS,
    VALUES,
    Label,
    Reading,
    collection_in,
    decimal_mark,
    has_unit,
    is_field,
    is_heading,
    is_number,
    key_of,
    keys_for,
    label_of,
    linked_file,
    parameter_and_year,
    spelt_like,
)

logger = logging.getLogger(__name__)


Entries = dict[str, dict[str, Any]]
"""Parameters by technology and key."""


def table_entries(
    path: Path, reading: Reading, problems: list[str], years_of: str = PATH
) -> Entries:
    """By technology, the parameters in all tables of a file. Adds to `problems`.

    `years_of` is the parameter that a heading of no more than a year stands for.
    """
    if path.suffix.lower() not in TEXT_TABLES + WORKBOOKS:
        raise LearningError("its suffix is not known. Save it as .yaml, .csv or .xlsx.")
    entries: Entries = {}
    for grid in file_grids(path, reading.encoding, is_heading):
        own_years = RESEARCH if label_of(grid.title) == RESEARCH else years_of
        found = _read_table(grid, reading, own_years, problems)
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


def _read_table(grid: Grid, reading: Reading, years_of: str, problems: list[str]) -> Entries | None:
    """Each technology's parameters, or None if the grid holds no table.

    `years_of` is the parameter that a heading of no more than a year stands for.
    """
    table = find_table(grid.rows)
    if table is None:
        return None
    said = statements(table, problems)
    if years_of == RESEARCH:
        said = [
            replace(s, label=f"{RESEARCH}_{s.label}") if isinstance(s.label, int) else s
            for s in said
        ]
    by_label: dict[str, dict[Label, Any]] = {statement.name: {} for statement in said}
    filled = [statement for statement in said if statement.cell.value is not None]
    captions = caption_units([grid.title or "", *table.captions, *_corner(table.header)])
    numbers = (s.cell.value for s in filled if s.key in NUMBERS and s.key != "packages")
    reading = replace(reading, decimal=reading.decimal or decimal_mark(numbers, grid.usual_decimal))
    for statement in filled:
        try:
            if statement.label in by_label[statement.name]:
                raise LearningError(f"{statement.name!r} has {statement.label} twice. Keep one.")
            by_label[statement.name][statement.label] = _value(statement, captions, reading)
        except LearningError as error:
            problems.append(f"{statement.cell.place}: {error}")
    problems += _gaps_in_units(filled, captions) + _mixed_research_units(filled)
    return {name: _with_paths(name, values, problems) for name, values in by_label.items()}


def _corner(header: Row) -> list[str]:
    """The first heading as a caption, if it may state the table's unit as in "Technology (GW)"."""
    first, *others = labels_of(header)
    own_column = is_field(first) or set(others) & INDEXES
    return [] if own_column else [str(header[0].value or "")]


def _value(statement: Statement, captions: CaptionUnits, reading: Reading) -> Any:
    key, given = statement.key, statement.cell.value
    if statement.label in COLLECTIONS or key == TARGETS:
        given = collection_in(key, given)
    if statement.label in BY_YEAR and not isinstance(given, dict):
        return linked_file(key, given, next(iter(statement.units), None))
    if key == "stages":
        rate_unit = unit_of(replace(statement, label="learning_rate"), captions)
        return reading.value(key, given, rate_unit)
    needs_unit = key in NUMBERS - {RESEARCH} and not has_unit(given)
    return reading.value(key, given, unit_of(statement, captions) if needs_unit else None)


def _gaps_in_units(filled: list[Statement], captions: CaptionUnits) -> list[str]:
    """A problem for each parameter with a unit on only some rows, which may be meant for all."""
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


def _mixed_research_units(filled: list[Statement]) -> list[str]:
    """A problem for each stock of research in several units, as those cannot be converted."""
    units: dict[str, set[str]] = {}
    for statement in filled:
        if statement.key == RESEARCH:
            units.setdefault(statement.name, set()).add(" ".join(statement.units) or "none")
    return [
        f"the research of {name!r} is in the units {some(sorted(stated))}. Use one for all years."
        for name, stated in units.items()
        if len(stated) > 1
    ]


def _with_paths(name: str, values: dict[Label, Any], problems: list[str]) -> dict[str, Any]:
    """One technology's parameters, with the values of single years gathered into paths."""
    parameters: dict[str, Any] = {}
    paths: dict[str, dict[int, Any]] = {}
    for label, value in values.items():
        key, year = parameter_and_year(label)
        if year is None:
            parameters[key] = value
        else:
            paths.setdefault(key, {})[year] = value
    problems += [
        f"{name!r} has both years and a {key} cell. Keep one." for key in paths if key in parameters
    ]
    return parameters | {key: dict(sorted(path.items())) for key, path in paths.items()}
