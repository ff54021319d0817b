"""The names of sites and vintages. `members.sites` decides which assets are one site."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from pypsa_learning.pathways.horizons import Listings

_YEAR = re.compile(r"[(\[](\d{4})[)\]]|(?<!\d)(\d{4})(?!\d)")
# As in "solar_30", or the financial year "solar 2030-31".
_OTHER_YEAR = r"(?<!\d)(?:{year}[-_/]{next}|{previous}[-_/]{short}|{short})(?!\d)"
_SEPARATORS = " -_."


def without_year(name: str, *choices: set[int]) -> str:
    """The name less its last year, out of the first set of years that it has any of."""
    found = list(_YEAR.finditer(name))
    for years in choices:
        for match in reversed(found):
            if int(match[1] or match[2]) in years:
                return _without(match)
    return name


def _without(match: re.Match[str]) -> str:
    before, after = match.string[: match.start()], match.string[match.end() :]
    stem = before.rstrip(_SEPARATORS) + after if before else after.lstrip(_SEPARATORS)
    return stem or match.string


def _without_other_year(name: str, year: int) -> str:
    short, following = f"{year % 100:02}", f"{(year + 1) % 100:02}"
    pattern = _OTHER_YEAR.format(year=year, previous=year - 1, short=short, next=following)
    found = list(re.finditer(pattern, name))
    return _without(found[-1]) if found else name


def carries_horizon(listings: Listings) -> pd.Series:
    """Whether a name holds its horizon's year, and no other horizon uses it."""
    horizons, names = listings.horizons, listings.names
    years = horizons.years[listings.period].tolist()
    dated = [without_year(name, {year}) != name for name, year in zip(names, years, strict=True)]
    return ~names.duplicated(keep=False) & np.array(dated) & horizons.names_carry_years


def names_by_period(listings: Listings, stems: pd.Series) -> pd.Series:
    """The stem and the year, or the row's own name if that says its horizon already."""
    years = pd.Series(listings.horizons.years[listings.period]).astype(str).astype(object)
    return listings.names.where(carries_horizon(listings), stems + "-" + years)


def name_sites(listings: Listings, site: pd.Series, extendable: pd.Series) -> pd.DataFrame:
    """For each row: its site's `label`, and its name's `stem`."""
    names, stems = listings.names, _stems(listings)
    renamed = names.groupby(site).transform("nunique") > 1
    # Less sure signs of a year count only where they are all that the names differ in.
    years = listings.horizons.years[listings.period[renamed]].tolist()
    other = pd.Series(map(_without_other_year, names[renamed], years), names.index[renamed], object)
    stems.update(other[other.groupby(site).transform("nunique") == 1])
    label = stems.where(renamed | (extendable & carries_horizon(listings)), names)
    return pd.DataFrame({"label": label.groupby(site).transform("first"), "stem": stems})


def _stems(listings: Listings) -> pd.Series:
    first = ~listings.names.duplicated()
    years, horizon_years = listings.horizons.years, set(listings.horizons.years.tolist())
    own, built = years[listings.period[first]].tolist(), listings.static["build_year"][first]
    stems = {
        name: without_year(name, {year}, {build_year}, horizon_years)
        for name, year, build_year in zip(listings.names[first], own, built, strict=True)
    }
    return listings.names.map(stems).astype(object)
