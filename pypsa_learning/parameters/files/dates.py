"""Years and dates as people type them. A whole column shows the order of day and month."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping
from datetime import date
from typing import Any, TypeAlias

import pandas as pd

from pypsa_learning.errors import LearningError
from pypsa_learning.parameters.files.labels import year_of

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
    """It may have a mark, as in "FY2023", "2023e" or "2022*"."""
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
    is_number = re.fullmatch(r"\d{4}[.,]\d|\d+,\d+|\d[.,]\d+", text)
    return None if is_number else _date(*numbers)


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
