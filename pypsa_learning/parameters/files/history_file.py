"""A history of cost against cumulative production, from a CSV file or a workbook.

Its years and dates are read as people type them. A whole column shows the order of day and month.
"""

from __future__ import annotations

import logging
import math
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from pypsa_learning.errors import LearningError, some
from pypsa_learning.parameters.files.grids import (
    TEXT_TABLES,
    WORKBOOKS,
    Cell,
    Grid,
    Row,
    file_grids,
)
from pypsa_learning.parameters.files.table_layout import STRAY_COMMA, is_note
from pypsa_learning.parameters.files.values import (
    decimal_mark,
    is_number,
    key_of,
    parse_quantity,
    split_unit,
    year_of,
)

logger = logging.getLogger(__name__)


Time: TypeAlias = int | pd.Timestamp
ORDERS = {"day-first": "dmy", "month-first": "mdy", "year-first": "ymd"}

# How each month begins in English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTHS = (
    "jan|ene|gen",
    "feb|fev",
    "mar|maa|maer|mrz|mrt",
    "apr|avr|abr",
    "may|mai|mag|mei",
    "jun|juin|giu",
    "jul|juil|lug",
    "aug|aou|ago",
    "sep|set",
    "oct|okt|ott|out",
    "nov",
    "dec|dez|dic",
)
_YEAR = r"(1[789]\d\d|2[01]\d\d)"
_CLOCK = re.compile(r"[t\s,]+\d{1,2}:\d\d.*")
_FILLERS = re.compile(
    r"(?<=\d)(?:st|nd|rd|th|er)\b|\b(?:of|de|(?:mon|tue|wed|thu|fri|sat|sun)\w*)\b"
)
_LONGEST = 60


def read_times(values: Mapping[str, Any], order: str | None = None) -> list[Time | None]:
    """The year or date of each value, which is given under its place, or None if it is neither.

    `order` is a key of ORDERS. It is needed only where the dates themselves leave a doubt.
    """
    years = [_year(value) for value in values.values()]
    spans = [_first_of_two_years(value) for value in values.values()]
    # 2010/11 is a financial year only if its whole column looks like that.
    if all(span for span, value in zip(spans, values.values(), strict=True) if value is not None):
        return list(spans)
    readings = {place: _readings(value) for place, value in values.items()}
    chosen = _order(values, {place: found for place, found in readings.items() if found}, order)
    dates = [found.get(chosen) for found in readings.values()]
    return [moment or year for moment, year in zip(dates, years, strict=True)]


def is_date(value: Any) -> bool:
    """Whether a cell can be read as a year or a date."""
    return bool(_readings(value))


def _order(
    values: Mapping[str, Any], readings: dict[str, dict[str, Time]], order: str | None
) -> str:
    """The order that reads every date. Several are no doubt if they give the same dates."""
    fitting = [order] if order else list(ORDERS)
    for place, found in readings.items():
        before, fitting = fitting, [name for name in fitting if name in found]
        if not fitting:
            raise LearningError(
                f"{place}: {values[place]!r} is not written {' or '.join(before)}, as the other "
                "dates are taken to be. Write all dates as 2015-12-31."
            )
    # Dates with dots begin with the day wherever they are in use.
    if "day-first" in fitting and all("." in str(values[place]) for place in readings):
        return "day-first"
    for place, found in readings.items():
        if len(meanings := sorted({str(found[name])[:10] for name in fitting})) > 1:
            raise LearningError(
                f"{place}: {values[place]!r} could be {' or '.join(meanings)}. Write the dates as "
                f"2015-12-31, or on the command line add --dates {' or '.join(fitting)}."
            )
    return fitting[0]


def _year(value: Any) -> int | None:
    """The year in a cell, or None. It may have a mark, as in "FY2023", "2023e" or "2022*"."""
    marked = re.fullmatch(rf"(?:[cf]y\s?)?{_YEAR}\D*", str(value).lower())
    return int(marked[1]) if marked else year_of(value)


def _first_of_two_years(value: Any) -> int | None:
    match = re.fullmatch(rf"(?:fy\s?)?{_YEAR}\s?[-/\u2013]\s?(?:\d\d)?(\d\d)", str(value).lower())
    return int(match[1]) if match and (int(match[1]) + 1) % 100 == int(match[2]) else None


def _readings(value: Any) -> dict[str, Time]:
    """The date that a value would be in each order that can read it."""
    if isinstance(value, date) and not pd.isna(value):
        return dict.fromkeys(ORDERS, pd.Timestamp(value).tz_localize(None))
    if not isinstance(value, str | int) or len(str(value)) > _LONGEST:
        return {}
    letters = unicodedata.normalize("NFKD", str(value).lower())
    text = "".join(letter for letter in letters if not unicodedata.combining(letter))
    text = _FILLERS.sub(" ", _CLOCK.sub("", text))
    if plain := _unambiguous(text):
        return dict.fromkeys(ORDERS, plain)
    match = re.fullmatch(r"(\d\d?)([-./ ]) ?(\d\d?)\2 ?(\d\d|\d{4})\.?", text.strip())
    if match is None:
        return {}
    parts = match.group(1, 3, 4)
    dates = {name: _date(**dict(zip(roles, parts, strict=True))) for name, roles in ORDERS.items()}
    # Where a short year stands first, it does so with hyphens, after the ISO form.
    if match[2] != "-" and (dates["day-first"] or dates["month-first"]):
        del dates["year-first"]
    return {name: moment for name, moment in dates.items() if moment}


def _unambiguous(text: str) -> pd.Timestamp | None:
    """A date with its month by name, with a whole year first, or without a day."""
    numbers, words = re.findall(r"\d+", text), re.findall(r"[a-z]+", text)
    if not words and len(numbers) == 1 and re.fullmatch(rf"{_YEAR}\d{{4}}", text):
        return _date(text[:4], text[4:6], text[6:])
    if numbers and len(numbers[0]) != 4 and (words or len(numbers) == 2):
        numbers.reverse()
    if words in (["q"], ["h"], ["m"]) and len(numbers) == 2:
        months = {"q": 3, "h": 6, "m": 1}[words[0]]
        return _date(numbers[0], str(months * (int(numbers[1]) - 1) + 1))
    if len(words) == 1 and len(numbers) in (1, 2):
        named = [i for i, starts in enumerate(_MONTHS, 1) if re.match(starts, words[0])]
        return _date(numbers[0], str(named[0]), *numbers[1:]) if named else None
    if words or len(numbers) not in (2, 3) or len(numbers[0]) != 4:
        return None
    # 2015.5 is a number, and 2015.05 a month.
    is_decimal = re.fullmatch(r"\d{4}[.,]\d|\d+,\d+|\d[.,]\d+", text)
    return None if is_decimal else _date(*numbers)


def _date(y: str, m: str, d: str = "1") -> pd.Timestamp | None:
    year = int(y)
    if len(y) == 2:
        # A history lies in the past.
        latest = date.today().year + 1
        year = latest - (latest - year) % 100
    try:
        return pd.Timestamp(year, int(m), int(d)) if 1700 <= year < 2200 else None
    except (ValueError, OverflowError):
        return None


_WORDS = {
    "cost": re.compile(r"cost|price|capex|lcoe"),
    "experience": re.compile(r"(?<![a-z])cum(?:ul|(?![a-z]))|accumul|experience|previous"),
}
_TIME = re.compile(
    r"(?:(?:calendar|fiscal|financial|report|reporting)_)?"
    r"(?:years?|yr|dates?|time|timestamp|period|month|quarter|jahr|datum|année|año|anno|fecha)"
)
# A spreadsheet shows a date without its format as the days since this one.
_DAY_ZERO = pd.Timestamp("1899-12-30")
_GAPS = {"#N/A", "..", "...", ":", "?"}
_TOTALS = {"total", "totals", "sum", "mean", "average"}


@dataclass(frozen=True)
class _Column:
    heading: str
    cells: list[Cell]


def read_history(
    path: Path,
    headings: dict[str, str | None],
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    dates: str | None = None,
) -> tuple[pd.Series, pd.Series]:
    """The cost and the experience, named by their headings and indexed by time if it is given.

    `headings` has the "cost" and "experience" columns' headings, or None to go by their words.
    `dates` is "day-first", "month-first" or "year-first", for dates that leave a doubt.
    """
    try:
        if path.suffix.lower() not in TEXT_TABLES + WORKBOOKS:
            raise LearningError("its suffix is not known. Save it as .csv or .xlsx.")
        grids = file_grids(path, encoding, lambda text: _roles_named([text], headings) > 0)
        grid, columns = _chosen_table(grids, sheet, headings)
        cost, experience = (_column_of(role, headings[role], columns) for role in _WORDS)
        if cost is experience:
            raise LearningError(
                f"{cost.heading!r} cannot be both. Name two columns with --cost and --experience."
            )
        _check_alignment(columns)
        others = [column for column in columns if column not in (cost, experience)]
        time, index = _times(others, cost, experience, dates)
        values = (cell.value for column in columns if column is not time for cell in column.cells)
        decimal = decimal or decimal_mark(values, grid.usual_decimal)
        return _numbers(cost, decimal, index), _numbers(experience, decimal, index)
    except LearningError as error:
        raise LearningError(f"{path.name}: {error}") from None


def _chosen_table(
    grids: list[Grid], sheet: str | None, headings: dict[str, str | None]
) -> tuple[Grid, list[_Column]]:
    titles = [grid.title for grid in grids if grid.title]
    if sheet is not None:
        grids = [grid for grid in grids if key_of(grid.title or "") == key_of(sheet)]
        if not grids:
            raise LearningError(f"it has no sheet {sheet!r}. Its sheets are: {some(titles, 30)}.")
    tables = [(grid, columns) for grid in grids if (columns := _columns(grid.rows, headings))]
    named = [t for t in tables if _roles_named([c.heading for c in t[1]], headings) == len(_WORDS)]
    tables = named or tables
    if not tables:
        raise LearningError(
            "no history was found. It needs a header such as `year, cost, cumulative production`, "
            "and rows of numbers below."
        )
    if len(tables) > 1:
        sheets = some(grid.title for grid, _ in tables)
        raise LearningError(f"the sheets {sheets} each have a table. Choose one with --sheet.")
    return tables[0]


def _columns(rows: list[Row], headings: dict[str, str | None]) -> list[_Column]:
    """The columns of a table that runs down the page, or the rows of one that runs across it."""
    rows = [row for row in rows if not is_note(row)]
    kinds = is_number, is_date
    wide = [row for row in rows if any(sum(kind(c.value) for c in row) > 1 for kind in kinds)]
    turned = [list(column) for column in zip(*wide, strict=True)]
    layouts = (_columns_down(rows, headings), _columns_down(turned, headings))
    return max(layouts, key=lambda t: (_roles_named([c.heading for c in t], headings), bool(t)))


def _columns_down(rows: list[Row], headings: dict[str, str | None]) -> list[_Column]:
    counts = [sum(is_number(cell.value) for cell in row) for row in rows]
    first = next((i for i, count in enumerate(counts) if count > 1), 0)
    texts = {i: _texts(row) for i, row in enumerate(rows[:first]) if len(_texts(row)) > 1}
    if not texts:
        return []
    # Titles stand above the header, and a row of units may stand below it.
    start = max(texts, key=lambda i: (_roles_named(texts[i], headings), len(texts[i]), i))
    body = [row for i, row in enumerate(rows) if i > start and counts[i] and not _is_total(row)]
    return [
        _Column(" ".join(_texts([heading])), cells)
        for heading, *cells in zip(rows[start], *body, strict=True)
    ]


def _texts(row: Row) -> list[str]:
    filled = (cell.value for cell in row if cell.value is not None)
    return [" ".join(str(value).split()) for value in filled if not is_number(value)]


def _is_total(row: Row) -> bool:
    if total := _TOTALS & set(map(key_of, _texts(row))):
        logger.info("%s: the row %r is left out.", row[0].place, min(total))
    return bool(total)


def _roles_named(texts: list[str], headings: dict[str, str | None]) -> int:
    """How many of the two roles, cost and experience, have a heading among these texts."""
    return sum(any(_names(text, role, headings[role]) for text in texts) for role in _WORDS)


def _names(heading: str, role: str, wanted: str | None) -> bool:
    if wanted is None:
        return bool(_WORDS[role].search(key_of(split_unit(heading)[0])))
    return (key_of(wanted) or wanted) in (key_of(heading) or heading)


def _column_of(role: str, wanted: str | None, columns: list[_Column]) -> _Column:
    filled = [column for column in columns if any(is_number(c.value) for c in column.cells)]
    found = [column for column in filled if _names(column.heading, role, wanted)]
    for spelling in (str, key_of, lambda text: key_of(split_unit(text)[0])):
        if wanted and (exact := [c for c in found if spelling(c.heading) == spelling(wanted)]):
            found = exact
            break
    if len(found) == 1:
        return found[0]
    what = "unit cost" if role == "cost" else "cumulative production"
    if found:
        fault = f"{some((c.heading for c in found), 30)} could each be the {what}"
    else:
        choices = some((c.heading for c in filled), 30)
        fault = f"none of {choices} is headed {f'{wanted!r}' if wanted else f'as the {what}'}"
    raise LearningError(f"{fault}. Name the column with --{role}.")


def _check_alignment(columns: list[_Column]) -> None:
    """Refuse a number beyond the last heading, where a comma in another has pushed it."""
    last = columns[-1]
    if not last.heading and (stray := [cell for cell in last.cells if is_number(cell.value)]):
        raise LearningError(
            f"{stray[0].place}: {stray[0].value!r} has no heading. Add one, {STRAY_COMMA}"
        )


def _numbers(column: _Column, decimal: str | None, index: pd.Index) -> pd.Series:
    numbers, units = [], {}
    for cell in column.cells:
        if _is_gap(cell):
            numbers.append(math.nan)
            continue
        try:
            quantity = parse_quantity(cell.value, decimal)
        except LearningError as error:
            raise LearningError(f"{cell.place}: {error}") from None
        numbers.append(float(quantity.number))
        if quantity.unit:
            units[quantity.unit.lower()] = quantity.unit
    if len(units) > 1:
        raise LearningError(f"{column.heading!r} mixes {some(units.values())}. Use one unit.")
    return pd.Series(numbers, index, name=column.heading)


def _is_gap(cell: Cell) -> bool:
    return cell.value is None or cell.value in _GAPS


def _times(
    others: list[_Column], cost: _Column, experience: _Column, order: str | None
) -> tuple[_Column | None, pd.Index]:
    """The column with a year or date for every observation, or else the rows' places.

    Equal steps in place of the true ones would change a forecast. So a column that is meant
    as the time, and cannot be read, is an error.
    """
    pairs = enumerate(zip(cost.cells, experience.cells, strict=True))
    observed = [i for i, (a, b) in pairs if not (_is_gap(a) or _is_gap(b))]
    meant = [column for column in others if _is_meant_as_time(column)]
    unread = None
    for column in meant or others:
        times = _column_times(column, order, is_meant=bool(meant))
        kinds = [type(times[i]) for i in observed]
        if set(kinds) in ({int}, {pd.Timestamp}):
            return column, pd.Index(times, name=column.heading or "year")
        if meant and unread is None and not _counts_steps([column.cells[i] for i in observed]):
            odd = type(None) if type(None) in kinds else min(kinds, key=kinds.count)
            unread = column.heading, column.cells[observed[kinds.index(odd)]]
    if unread:
        heading, cell = unread
        raise LearningError(
            f"{cell.place}: {cell.value or ''!r} does not say when its row was. Write "
            f"all of {heading!r} as years, or as dates such as 2015-12-31."
        )
    return None, pd.Index([cell.place for cell in experience.cells])


def _is_meant_as_time(column: _Column) -> bool:
    values = [cell.value for cell in column.cells if cell.value is not None]
    dated = sum(is_date(value) and not is_number(value) for value in values)
    headed = _TIME.fullmatch(key_of(split_unit(column.heading)[0]))
    return bool(values and headed) or dated > len(values) / 2


def _column_times(column: _Column, order: str | None, is_meant: bool) -> list[Time | None]:
    values = {cell.place: cell.value for cell in column.cells}
    days = {
        place: _DAY_ZERO + pd.Timedelta(days=int(match[1]))
        for place, value in values.items()
        if (match := re.fullmatch(r"([1-6]\d{4})(?:[.,]0+)?", str(value)))
    }
    return read_times(values | days if is_meant else values, order)


def _counts_steps(cells: list[Cell]) -> bool:
    """Whether they are 1, 2, 3 or the like, which says no more than the order of the rows."""
    if not all(re.fullmatch(r"-?\d{1,3}", str(cell.value)) for cell in cells):
        return False
    return len({int(b.value) - int(a.value) for a, b in pairwise(cells)}) <= 1
