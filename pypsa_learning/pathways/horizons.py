"""The networks from which a pathway is made, with each component's tables stacked into one.

The rest of the join works on those `Listings`, and reports to the `Findings`. This module also
names sites and vintages, and carries PyPSA's piecewise curves. `members.sites` decides which assets
are one site.
"""

from __future__ import annotations

import logging
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pypsa import Network

from pypsa_learning.compat.pypsa_api import HAS_PIECEWISE
from pypsa_learning.curves.curve import Array, Flags
from pypsa_learning.errors import some

logger = logging.getLogger(__name__)


PORT = re.compile(r"bus\d*")
# PyPSA gives these their bus's carrier when it solves, if they have none.
_CARRIER_OF_BUS = {"Line": "bus0", "Link": "bus0", "Store": "bus"}


@dataclass
class Findings:
    """What cannot be joined, what the user should check, and what is assumed."""

    problems: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def report(self) -> None:
        listed = "".join(f"\n- {note}" for note in dict.fromkeys(self.notes))
        logger.info("The pathway assumes:%s", listed)
        for warning in dict.fromkeys(self.warnings):
            logger.warning(warning)


@dataclass(frozen=True)
class Horizons:
    """A network for each period. Periods are counted by position."""

    years: NDArray[np.int64]
    networks: list[Network]
    names_carry_years: bool
    """Whether a name may say which horizon it is of, as "solar-2030" does."""
    weather_years: NDArray[np.float64] | float = 1.0
    """How many years of weather each network holds, if their costs had to be made alike."""
    findings: Findings = field(default_factory=Findings)

    def __len__(self) -> int:
        return len(self.years)

    @property
    def ends(self) -> NDArray[np.int64]:
        """The first year after each period. The last lasts as long as the one before it."""
        last_length = self.years[-1] - self.years[-2] if len(self) > 1 else 1
        return np.append(self.years[1:], self.years[-1] + last_length)


class Series(NamedTuple):
    """What the networks' time series of one attribute hold, for each row of the listings."""

    column: NDArray[np.intp]
    """In its own network's table, or -1."""
    varies: Flags
    lowest: Array
    mean: Array
    highest: Array


@dataclass(frozen=True)
class Listings:
    """One component's static tables, with a row for each name and horizon.

    A time series that is constant counts as its number, which `static` then holds.
    """

    component: str
    horizons: Horizons
    static: pd.DataFrame
    names: pd.Series
    period: pd.Series
    defaults: pd.DataFrame
    """PyPSA's description of the attributes, with the ports of all the horizons."""
    series: dict[str, Series]
    """By attribute, where any network has a time series of it."""

    def column(self, key: str, default: Any = np.nan) -> pd.Series:
        return self.static[key] if key in self.static else pd.Series(default, self.static.index)

    def varying_columns(self, key: str) -> NDArray[np.intp]:
        """Each row's column in its network's time series, or -1 unless that varies."""
        if key not in self.series:
            return np.full(len(self.names), -1)
        return np.where(self.series[key].varies, self.series[key].column, -1)

    def over_time(self, key: str, summary: Literal["lowest", "mean", "highest"]) -> pd.Series:
        """Each row's lowest, mean or highest value of an attribute over its network's snapshots."""
        static = self.column(key).astype(float)
        if (series := self.series.get(key)) is None:
            return static
        return static.mask(series.varies, getattr(series, summary))

    def states(self, *keys: str) -> pd.Series:
        """Whether each row has another value than PyPSA's default, in any key and snapshot."""
        stated = pd.Series(False, self.static.index)
        for key in self.defaults.index.intersection(list(keys)):
            for values in (self.over_time(key, "lowest"), self.over_time(key, "highest")):
                stated |= values.notna() & (values != self.defaults.at[key, "default"])
        return stated

    def note(self, names: Iterable[str], statement: str) -> None:
        """Tell the user what is assumed of these names, if there are any."""
        self.horizons.findings.notes += self._sentence(names, statement)

    def warn(self, names: Iterable[str], statement: str) -> None:
        """Ask the user to check these names, if there are any."""
        self.horizons.findings.warnings += self._sentence(names, statement)

    def refuse(self, names: Iterable[str], statement: str) -> None:
        """Let the join fail if there are any names. It goes on, to list all problems at once."""
        self.horizons.findings.problems += self._sentence(names, statement)

    def _sentence(self, names: Iterable[str], statement: str) -> list[str]:
        distinct = list(dict.fromkeys(names))
        return [f"{some(distinct)} ({self.component}) {statement}"] if distinct else []


def stack(horizons: Horizons, component: str, pathway: Network) -> Listings | None:
    """One component's tables from all the networks, or None if they are all empty.

    It also defines in `pathway` the ports, such as `bus2`, that only later networks use.
    """
    tables = {
        period: _with_carriers(n, component)
        for period, n in enumerate(horizons.networks)
        if component in n.all_components and not n.c[component].static.empty
    }
    if not tables:
        return None
    samples = {key: table[key] for table in reversed(tables.values()) for key in table}
    _add_ports(pathway, component, samples)
    defaults = pathway.c[component].defaults
    blanks = {key: _blank(defaults, key, sample) for key, sample in samples.items()}
    filled = {
        period: table.assign(**{key: blank for key, blank in blanks.items() if key not in table})
        for period, table in tables.items()
    }
    stacked = pd.concat(filled)
    period, names = (pd.Series(stacked.index.get_level_values(level)) for level in (0, 1))
    static = stacked.reset_index(drop=True)
    dynamic = {own: horizons.networks[own].c[component].dynamic for own in tables}
    outputs = defaults.index[defaults["status"] == "Output"]
    keys = {key for own in dynamic.values() for key, table in own.items() if not table.empty}
    series = {
        key: _series([(dynamic[own].get(key), table.index) for own, table in tables.items()])
        for key in sorted(keys.difference(outputs))
    }
    for key in static.columns.intersection(defaults.index).intersection(list(series)):
        constant = (series[key].column >= 0) & ~series[key].varies
        static[key] = static[key].astype(float).mask(constant, series[key].lowest)
    return Listings(component, horizons, static, names.astype(object), period, defaults, series)


def _series(tables: list[tuple[pd.DataFrame | None, pd.Index]]) -> Series:
    """Summarise one attribute, from each network's time series (or None) and its assets' names."""
    parts = []
    for table, names in tables:
        if table is None or table.empty:
            table = pd.DataFrame([[]])
        values, column = table.to_numpy(dtype=float), table.columns.get_indexer(names)
        low, high, blank = np.fmin.reduce(values), np.fmax.reduce(values), np.isnan(values)
        varies = (low < high) | (blank.any(axis=0) & ~blank.all(axis=0))
        with np.errstate(invalid="ignore"):
            summaries = [np.append(v, np.nan)[column] for v in (low, values.mean(axis=0), high)]
        parts.append([column, np.append(varies, False)[column], *summaries])
    return Series._make(map(np.concatenate, zip(*parts, strict=True)))


def _with_carriers(n: Network, component: str) -> pd.DataFrame:
    static = n.c[component].static
    if component not in _CARRIER_OF_BUS:
        return static
    of_bus = static[_CARRIER_OF_BUS[component]].map(n.c.buses.static["carrier"])
    blank = (static["carrier"].fillna("") == "") & of_bus.notna()
    return static.assign(carrier=static["carrier"].mask(blank, of_bus))


def _add_ports(pathway: Network, component: str, columns: Iterable[str]) -> None:
    """PyPSA defines a further port's attributes only when a component that uses it is added."""
    known = pathway.c[component].defaults.index
    ports = [key for key in columns if PORT.fullmatch(key) and key not in known]
    if ports and "bus1" in known and len(buses := pathway.c.buses.static.index):
        everywhere = dict.fromkeys(["bus0", "bus1", *ports], buses[0])
        pathway.add(component, "ports", overwrite=True, **everywhere)


def _blank(defaults: pd.DataFrame, key: str, sample: pd.Series) -> Any:
    if key in defaults.index:
        return defaults.at[key, "default"]
    return {"b": False, "O": ""}.get(sample.dtype.kind, np.nan)


def set_static(pathway: Network, component: str, static: pd.DataFrame, names: Any) -> None:
    """Replace a component's table in the pathway, with these names as its index."""
    pathway.c[component].static = static.set_axis(pd.Index(names, text_dtype(pathway), name="name"))


def text_dtype(n: Network) -> Any:
    """What PyPSA holds names in, which depends on pandas and on an option."""
    names = n.c.buses.static.index
    return names.dtype if len(names) else object


def fingerprints(table: pd.DataFrame) -> pd.Series:
    """A number for each row, the same for rows that agree to about seven digits."""
    with np.errstate(over="ignore"):
        columns = [
            values.to_numpy(dtype=np.float32) if values.dtype.kind == "f" else values.to_numpy()
            for _, values in table.items()
        ]
    number = np.zeros(len(table), dtype=np.int64)
    for values in columns:
        number = pd.factorize(number * (len(table) + 1) + pd.factorize(values)[0] + 1)[0]
    return pd.Series(number, table.index)


def differs(table: pd.DataFrame, group: pd.Series) -> pd.Series:
    """Whether the rows of each row's group disagree."""
    return fingerprints(table).groupby(group).transform("nunique") > 1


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


def piecewise_data(listings: Listings) -> pd.Series:
    """For each row a number that stands for its curves, and 0 if it has none."""
    numbers = pd.Series(0, listings.static.index)
    for row, curves in _curves(listings).items():
        numbers[row] = hash(tuple((key, curve.to_numpy().tobytes()) for key, curve in curves))
    return numbers


def join_piecewise(pathway: Network, listings: Listings, assets: pd.DataFrame) -> None:
    """Give each of the pathway's assets the piecewise curves of the `row` that it comes from."""
    curves = _curves(listings)
    by_attribute: dict[str, dict[str, pd.DataFrame]] = {}
    for name, row in assets.loc[assets["row"].isin(list(curves)), ["name", "row"]].to_numpy():
        for key, curve in curves[row]:
            by_attribute.setdefault(key, {})[name] = curve
    for key, by_name in by_attribute.items():
        pathway.c[listings.component].piecewise[key] = pd.concat(by_name, axis=1, names=["name"])


def _curves(listings: Listings) -> dict[int, list[tuple[str, pd.DataFrame]]]:
    curves: dict[int, list[tuple[str, pd.DataFrame]]] = {}
    for period, n in enumerate(listings.horizons.networks if HAS_PIECEWISE else []):
        for key, table in n.c[listings.component].piecewise.items():
            if not table.empty:
                has = (listings.period == period) & listings.names.isin(table.columns.unique(0))
                for row, name in zip(has.index[has], listings.names[has], strict=True):
                    curves.setdefault(row, []).append((key, table[name].dropna()))
    return curves
