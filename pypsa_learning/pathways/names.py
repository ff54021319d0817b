"""Which names in different horizons stand for one site."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from pypsa_learning.pathways.horizons import Listings

_YEAR = re.compile(r"[(\[](\d{4})[)\]]|(?<!\d)(\d{4})(?!\d)")
_SEPARATORS = " -_."


def without_year(name: str, *choices: set[int]) -> str:
    """The name less its last year, out of the first set of years that it has any of."""
    found = list(_YEAR.finditer(name))
    for years in choices:
        for match in reversed(found):
            if int(match[1] or match[2]) in years:
                before, after = name[: match.start()], name[match.end() :]
                stem = before.rstrip(_SEPARATORS) + after if before else after.lstrip(_SEPARATORS)
                return stem or name
    return name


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
    names, stems = listings.names, _stems(listings)
    may_be_dated = extendable.groupby(names).transform("any") | carries_horizon(listings)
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
    renamed = (names.groupby(site).transform("nunique") > 1) | (
        extendable & carries_horizon(listings)
    )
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
