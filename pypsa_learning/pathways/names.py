"""Which names in different horizons stand for one site."""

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


def _stems_by_other_years(listings: Listings) -> pd.Series:
    """Less sure signs of a year count only where the stem recurs in another horizon."""
    patterns = [
        re.compile(
            _OTHER_YEAR.format(
                year=year,
                previous=year - 1,
                short=f"{year % 100:02}",
                next=f"{(year + 1) % 100:02}",
            )
        )
        for year in listings.horizons.years.tolist()
    ]
    once = ~listings.names.duplicated(keep=False)
    stems = pd.Series(
        {
            row: _without(found[-1])
            for row, name, period in zip(
                once.index[once], listings.names[once], listings.period[once], strict=True
            )
            if (found := list(patterns[period].finditer(name)))
        },
        dtype=object,
    )
    recurs = listings.period[stems.index].groupby(stems).transform("nunique") > 1
    return stems[recurs].reindex(listings.names.index)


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


def find_sites(listings: Listings, extendable: pd.Series) -> pd.DataFrame:
    """For each row: the number of its `site`, that site's `label`, and its name's `stem`."""
    names, other_stems = listings.names, _stems_by_other_years(listings)
    stems = _stems(listings).where(other_stems.isna(), other_stems)
    dated = carries_horizon(listings)
    may_be_dated = extendable.groupby(names).transform("any") | dated | other_stems.notna()
    key = stems.where(may_be_dated & listings.horizons.names_carry_years, names)
    # Two rows of one horizon are never one site. Tell them apart by as little as it takes.
    for chosen, instead in (
        (~extendable, "fixed\x1f" + stems),
        (names.duplicated(keep=False), "name\x1f" + names),
        (True, "name\x1f" + names),
    ):
        clashing = pd.concat([key, listings.period], axis=1).duplicated()
        key = key.mask(key.isin(key[clashing]) & chosen, instead)
    site = pd.Series(pd.factorize(key)[0])
    renamed = (names.groupby(site).transform("nunique") > 1) | (extendable & dated)
    label = stems.where(renamed, names).groupby(site).transform("first")
    return pd.DataFrame({"site": site, "label": label, "stem": stems})


def _stems(listings: Listings) -> pd.Series:
    first = ~listings.names.duplicated()
    years, horizon_years = listings.horizons.years, set(listings.horizons.years.tolist())
    own, built = years[listings.period[first]].tolist(), listings.static["build_year"][first]
    stems = {
        name: without_year(name, {year}, {build_year}, horizon_years)
        for name, year, build_year in zip(listings.names[first], own, built, strict=True)
    }
    return listings.names.map(stems).astype(object)
