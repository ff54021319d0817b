"""Read a parameter file of any kind, YAML, CSV or Excel, and write one that reads back exactly.

YAML is taken apart here, and tables in `tables.py`. What a file states is converted to the
network's units, and left for the schema to validate.
"""

from __future__ import annotations

import csv
import json
import logging
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import openpyxl
from openpyxl.utils.exceptions import IllegalCharacterError

from pypsa_learning.atomic import atomic_path
from pypsa_learning.errors import LearningError, raise_problems, some, suggestion
from pypsa_learning.parameters.files.grids import TEXT_TABLES, WORKBOOKS
from pypsa_learning.parameters.files.tables import Entries, path_in, table_entries
from pypsa_learning.parameters.files.text import YAML, dump_yaml, load_yaml, read_text
from pypsa_learning.parameters.files.values import (
    BY_YEAR,
    MEMBERS,
    PATH,
    TARGETS,
    Reading,
    key_of,
    linked_file,
    power_of,
    spelt_like,
    split_unit,
    unit_problem,
)
from pypsa_learning.parameters.options import Options
from pypsa_learning.parameters.presets import find_preset
from pypsa_learning.parameters.schema import TECHNOLOGY_KEYS, Technology

logger = logging.getLogger(__name__)

FORMAT = 1
_SECTIONS = ("format", "technologies", "options")
_KEYS = (*TECHNOLOGY_KEYS, *Options.model_fields)


_MOST_PROBLEMS = 20
_IN_YEARLY_COLUMNS = *BY_YEAR, TARGETS
_FORMULA_STARTS = tuple("=+-@\t\r")


@dataclass(frozen=True)
class ParameterFile:
    """What a file states, in the network's units but not yet validated."""

    technologies: Entries
    options: dict[str, Any] = field(default_factory=dict)
    rest_of_world: dict[str, dict[int, float]] = field(default_factory=dict)
    """Paths for technologies of which the file says nothing else."""

    def for_network(self, stated: Entries, carriers: Collection[str]) -> Entries:
        """The technologies to store, with names in the letter case that the network uses.

        `stated` are those that it has already. A path in `rest_of_world` goes to one of them.
        """
        named, problems = [], []
        for written, parameters in self.technologies.items():
            known = stated if MEMBERS & set(parameters) else [*stated, *carriers]
            named.append((spelt_like(written, known), _respelt(parameters, "members", carriers)))
        for written, path in self.rest_of_world.items():
            name = spelt_like(written, stated)
            named.append((name, stated.get(name, {}) | {PATH: path}))
            if name not in stated:
                problems.append(
                    f"The file has a path for {name!r}, but there is no such technology to give "
                    f"it to. Add that first, or take it out. {suggestion(name, stated)}"
                )
        names = [name for name, _ in named]
        twice = [name for name in names if names.count(name) > 1]
        problems += [
            f"The file has {name!r} twice, in different letter case. Keep one." for name in twice
        ]
        raise_problems(problems)
        return {name: _respelt(entry, "learns_from", [*stated, *names]) for name, entry in named}


def read_parameters(
    path: str | Path, *, unit: str = "MW", decimal: str | None = None, encoding: str | None = None
) -> ParameterFile:
    """Read a YAML, CSV or Excel file; docs/file-formats.md has the forms.

    `unit` is the network's unit of capacity. `decimal` and `encoding` settle ambiguous files.
    """
    problems = []
    if power_of(str(unit)) is None:
        problems.append(unit_problem(unit))
    if decimal not in (None, ".", ","):
        problems.append(f"decimal is {decimal!r}. Give '.' or ','.")
    raise_problems(problems)
    return _read(Path(path), Reading(unit, decimal, encoding))


def read_section(name: str, text: str) -> ParameterFile:
    """Read YAML that is a section of another file. It links files from the working directory."""
    return _read(Path(name), Reading("MW"), text)


def _read(path: Path, reading: Reading, yaml_text: str | None = None) -> ParameterFile:
    """What a file states, or `yaml_text` in its place. One error lists all problems."""
    entries, options, problems = Entries(), dict[str, Any](), list[str]()
    try:
        if yaml_text is None and path.suffix.lower() in YAML:
            yaml_text = read_text(path, reading.encoding)
        if yaml_text is None:
            entries = table_entries(path, reading, problems)
        else:
            entries, options = _yaml_sections(load_yaml(yaml_text), reading, problems)
    except LearningError as error:
        problems.append(str(error))
    for key in BY_YEAR:
        problems += _read_linked_paths(entries, key, path.parent, reading)
    if len(problems) > _MOST_PROBLEMS:
        problems[_MOST_PROBLEMS:] = [f"and {len(problems) - _MOST_PROBLEMS} more problems."]
    raise_problems([f"{path.name}: {problem}" for problem in problems])

    if isinstance(outlook := options.get("outlook"), str):
        options["outlook"] = str(path.parent / Path(outlook).expanduser())
    file = ParameterFile({}, options)
    for name, entry in entries.items():
        if set(entry) == {PATH} and entry[PATH] is not None:
            file.rest_of_world[name] = entry[PATH]
        else:
            file.technologies[name] = _with_preset_path(entry, reading)
    return file


def _yaml_sections(
    data: Any, reading: Reading, problems: list[str]
) -> tuple[Entries, dict[str, Any]]:
    """The technologies and the options."""
    sections = {key: value for key, _, value in _items(data or {}, "the file", problems)}
    _check_format(sections.get("format", FORMAT))
    unknown = [key for key in sections if key not in _SECTIONS]
    problems += [f"{key!r} is not a section. {suggestion(key, _SECTIONS)}" for key in unknown]
    listed = sections.get("technologies")
    if not isinstance(listed, dict):
        raise LearningError("it needs `technologies:`, with each name and its parameters below.")
    technologies = {
        name: _values(given, f"technology {name!r}", reading, problems)
        for name, given in listed.items()
    }
    return technologies, _values(sections.get("options") or {}, "options", reading, problems)


def _check_format(version: Any) -> None:
    try:
        number = float(version)
    except (TypeError, ValueError):
        number = 0
    if number > FORMAT:
        raise LearningError(
            f"it has format {version}, but this release reads up to {FORMAT}. "
            "Please upgrade pypsa_learning."
        )
    if number != FORMAT:
        raise LearningError(f"{version!r:.40} is not a format. Write `format: {FORMAT}`.")


def _items(data: Any, what: str, problems: list[str]) -> list[tuple[str, str | None, Any]]:
    """Each key with its unit, if it states one, and its value."""
    if not isinstance(data, dict):
        problems.append(f"{what} must consist of `key: value` lines, not {data!r:.40}.")
        return []
    items: dict[str, tuple[str, str | None, Any]] = {}
    for written, value in data.items():
        name, unit = split_unit(written)
        key = key_of(name)
        if key in items:
            problems.append(f"{what} has {key} twice, in different spellings. Keep one.")
        items[key] = (key, unit, value)
    return list(items.values())


def _values(data: Any, what: str, reading: Reading, problems: list[str]) -> dict[str, Any]:
    values = {}
    for key, unit, value in _items(data, what, problems):
        try:
            values[key] = _value(key, unit, value, reading)
        except LearningError as error:
            problems.append(f"{what}, {key}: {error}")
    return values


def _value(key: str, unit: str | None, value: Any, reading: Reading) -> Any:
    # Between braces, "floor: 0,2" is a floor of 0 and a key 2 without a value.
    parts = value if isinstance(value, list) else [value]
    unfinished = any(isinstance(part, dict) and None in part.values() for part in parts)
    if unfinished or (value is None and key not in _KEYS):
        raise LearningError(
            "a key has no value. Write `key: value` with a space after the colon, and numbers "
            "without commas."
        )
    if key in BY_YEAR and isinstance(value, str):
        return linked_file(key, value, unit)
    return reading.value(key, value, unit)


def _read_linked_paths(entries: Entries, key: str, folder: Path, reading: Reading) -> list[str]:
    """Replace each file name under `key` by that file's values by year. Return any problems."""
    problems: list[str] = []
    tables: dict[str, Entries | None] = {}
    what = "capacities" if key == PATH else "stocks of knowledge"
    for name, entry in entries.items():
        link = entry.get(key)
        if link is None or isinstance(link, dict):
            continue
        if not str(link).lower().endswith(TEXT_TABLES + WORKBOOKS):
            problems.append(
                f"the {key} of {name!r} is {link!r:.60}. Give {what} by year, or the name "
                "of a .csv or .xlsx file that has them."
            )
            continue
        found: list[str] = []
        try:
            if link not in tables:
                tables[link] = None
                file = folder / link.replace("\\", "/")
                table = table_entries(file, reading, found, key)
                tables[link] = None if found else table
            if (sound := tables[link]) is not None:
                entry[key] = path_in(sound, name, key)
        except LearningError as error:
            found.append(str(error))
        problems += [f"{key} in {link}: {problem}" for problem in found]
    return problems


def _with_preset_path(entry: dict[str, Any], reading: Reading) -> dict[str, Any]:
    """The entry with its preset's world path converted, if the network's unit is not MW."""
    preset = find_preset(entry.get("preset"))
    if preset is None or entry.get(PATH) is not None or power_of(reading.unit) == power_of("MW"):
        return entry
    return entry | {PATH: reading.value(PATH, preset.world_gw, "GW")}


def _respelt(parameters: dict[str, Any], key: str, known: Collection[str]) -> dict[str, Any]:
    """The parameters, with the names under `key` in the letter case of the known ones."""
    names = parameters.get(key)
    if not isinstance(names, str | list | dict):
        return parameters
    if not isinstance(names, dict):
        names = dict.fromkeys([names] if isinstance(names, str) else names, 1.0)
    respelt = {spelt_like(name, known): factor for name, factor in names.items()}
    # Two spellings of one name stay as they are, for validation to refuse.
    return parameters | {key: respelt if len(respelt) == len(names) else names}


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
                data = {"format": FORMAT, "technologies": stated}
                text = dump_yaml(data | ({"options": dict(options)} if options else {}))
                draft.write_text(text, encoding="utf-8")
            else:
                _write_table(draft, stated, options)
    except OSError as error:
        raise LearningError(
            f"{path} cannot be written ({error.strerror}). Check the folder."
        ) from None


def _write_table(path: Path, stated: Entries, options: Mapping[str, Any]) -> None:
    """Write a CSV file or a workbook, and refuse it unless it reads back exactly.

    Reading tidies a table, so a name such as "NA" or "# 2" would not come back.
    """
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
    """Save the rows with the byte-order mark by which Excel knows UTF-8."""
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
