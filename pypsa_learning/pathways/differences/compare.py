"""`pathway_differences`, which gathers all the differences between a pathway and its networks.

Snapshots, demand, buses, carriers and types are compared here, as they are known by their names.
Assets are compared in `capacity` and `running`, and global constraints in `limits`.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.compat.pypsa_api import read_network
from pypsa_learning.errors import LearningError
from pypsa_learning.pathways.differences import reasons
from pypsa_learning.pathways.differences.capacity import capacity_differences
from pypsa_learning.pathways.differences.limits import limit_differences, paired_limits
from pypsa_learning.pathways.differences.reasons import (
    COLUMNS,
    first_reason,
    furthest_apart,
    rows,
    same,
)
from pypsa_learning.pathways.differences.running import running_differences
from pypsa_learning.pathways.differences.sides import Sides, along, reach, read_sides, words
from pypsa_learning.results.written_costs import at_input_costs

Source = Network | str | PathLike[str]
_BY_NAME = {
    "Bus": ["carrier", "v_nom"],
    "Load": ["bus"],
    "Carrier": ["max_growth", "max_relative_growth"],
    "LineType": ["r_per_length", "x_per_length", "i_nom"],
    "TransformerType": ["s_nom", "vsc", "vscr", "phase_shift", "tap_neutral", "tap_step"],
}


def pathway_differences(pathway: Source, networks: Mapping[int, Source]) -> pd.DataFrame:
    """Hold each period of a pathway against its own network, and list what differs.

    It compares what stands, what may be built, demand, time series, costs and limits. Nothing is
    solved or changed. `join_periods` and `expand_to_periods` run it, and warn of what matters.

    Parameters
    ----------
    pathway
        A network with investment periods, or its path.
    networks
        For each period, the network without periods that it stands for, or its path.

    Returns
    -------
    pandas.DataFrame
        A row for each difference, with `period`, `component`, `name`, `attribute`, `in_network`,
        `in_pathway` and `reason`. The reason is a rule from the page on pathways, or "" if none
        explains it. Capacities are sums over the assets of one name. A time series is shown at
        the snapshot in which it differs most.

    Examples
    --------
    >>> import pypsa, pypsa_learning
    >>> n = pypsa.Network()
    >>> _ = n.add("Bus", "grid")
    >>> _ = n.add("Generator", "coal", bus="grid", p_nom=50, build_year=1995, lifetime=40)
    >>> pathway = pypsa_learning.expand_to_periods(n, [2030, 2040])
    >>> pypsa_learning.pathway_differences(pathway, {2030: n, 2040: n}).iloc[0].tolist()[1:]
    ['Generator', 'coal', 'p_nom', 50.0, 0.0, 'retired']
    """
    pathway = _opened(pathway, "The pathway")
    if not pathway.has_periods:
        raise LearningError(
            "The pathway has no investment periods. Pass it first, then the networks."
        )
    sides = read_sides(pathway, _for_each_period(networks, pathway.periods.tolist()))
    pairs, added = paired_limits(sides)
    sites = reach(sides, added)
    found = [
        *_setting_differences(sides),
        *capacity_differences(sides, sites),
        *running_differences(sides),
        *limit_differences(sides, pairs, added.drop(sites.of_a_site)),
    ]
    table = pd.concat(found) if found else pd.DataFrame(columns=COLUMNS, dtype=object)
    table = table.astype({"period": int})
    return table.sort_values(["period", "component", "name"], kind="stable", ignore_index=True)


def _opened(source: object, subject: str) -> Network:
    n = read_network(Path(source)) if isinstance(source, str | PathLike) else source
    if not isinstance(n, Network):
        raise LearningError(f"{subject} is a {type(n).__name__}. Pass a Network or its path.")
    if n.has_scenarios:
        raise LearningError(f"{subject} has scenarios. Pass one of them, from n.get_scenario().")
    return at_input_costs(n)


def _for_each_period(networks: object, periods: list[int]) -> list[Network]:
    given = networks.items() if isinstance(networks, Mapping) else []
    by_year = {str(year).removesuffix(".0"): source for year, source in given}
    if sorted(by_year) != sorted(map(str, periods)):
        raise LearningError(
            f"pathway_differences needs a network for each of the periods {periods} and no other, "
            f"as in {{{periods[0]}: n, ...}}."
        )
    opened = [_opened(by_year[str(year)], f"The network of {year}") for year in periods]
    for year, n in zip(periods, opened, strict=True):
        if n.has_periods:
            raise LearningError(f"The network of {year} has investment periods. Pass one without.")
    return opened


def _setting_differences(sides: Sides) -> Iterator[pd.DataFrame]:
    pathway = sides.pathway
    demand = _demand(pathway)
    for period, (year, n) in enumerate(zip(sides.years, sides.networks, strict=True)):
        hours = sides.snapshots[period]
        if len(hours) != len(n.snapshots):
            yield rows(year, "Network", "snapshots", "count", len(n.snapshots), len(hours), "")
        else:
            yield from _weightings(sides, period)
            yield from _loads(sides, period, demand.iloc[hours])
        counted = n.c.global_constraints.static["carrier_attribute"]
        factors = n.c.carriers.static.columns.intersection(["co2_emissions", *counted])
        for component, keys in (_BY_NAME | {"Carrier": [*factors, *_BY_NAME["Carrier"]]}).items():
            yield from _named(year, component, keys, n, pathway)


def _weightings(sides: Sides, period: int) -> Iterator[pd.DataFrame]:
    own = sides.networks[period].snapshot_weightings
    joined = sides.pathway.snapshot_weightings[own.columns].iloc[sides.snapshots[period]]
    stated, found = furthest_apart(own.to_numpy(dtype=float), joined.to_numpy(dtype=float))
    if (differs := ~same(stated, found)).any():
        scaled = (own.columns == "objective") & same(stated, found * sides.weather_years[period])
        values = own.columns, stated, found, first_reason((reasons.WEATHER_YEARS, scaled))
        year = sides.years[period]
        yield rows(year, "Network", "snapshot_weightings", *(v[differs] for v in values))


def _demand(n: Network) -> pd.DataFrame:
    loads = n.c.loads.static
    demand = n.get_switchable_as_dense("Load", "p_set")[loads.index]
    factors = (-loads["sign"] * loads["active"]).to_numpy(dtype=float)
    return pd.DataFrame(np.nan_to_num(demand.to_numpy(dtype=float)) * factors, columns=loads.index)


def _loads(sides: Sides, period: int, demand: pd.DataFrame) -> Iterator[pd.DataFrame]:
    n, year = sides.networks[period], sides.years[period]
    own = _demand(n)
    names = own.columns.union(demand.columns, sort=False)
    asked, met = (t.reindex(columns=names, fill_value=0.0).to_numpy() for t in (own, demand))
    stated, found = furthest_apart(asked, met)
    if (differs := ~same(stated, found)).any():
        factors = _factors(n, sides.given("demand") or {}, year, names)
        scaled = same(asked * factors, met).all(axis=0)
        values = stated, found, first_reason((reasons.GIVEN_DEMAND, scaled))
        yield rows(year, "Load", names[differs], "p_set", *(v[differs] for v in values))


def _factors(n: Network, given: Mapping, year: int, names: pd.Index) -> np.ndarray:
    if given and not any(isinstance(path, Mapping) for path in given.values()):
        return along(given, year)
    loads = n.c.loads.static
    of_bus = loads["bus"].map(n.c.buses.static["carrier"])
    carrier = of_bus.where(words(loads, "carrier") == "", loads["carrier"])
    factors = {name: float(along(path, year)) for name, path in given.items()}
    return np.array([factors.get(name, 1.0) for name in carrier.reindex(names)])


def _named(
    year: int, component: str, keys: list[str], n: Network, pathway: Network
) -> Iterator[pd.DataFrame]:
    """A load or a carrier that the pathway lacks shows in its demand or its factors."""
    own, joined = n.c[component].static, pathway.c[component].static
    at = joined.index.get_indexer(own.index)
    for key in keys:
        if own[key].dtype.kind in "fi":
            stated = np.nan_to_num(own[key].to_numpy(dtype=float), posinf=np.inf)
            values = joined[key].to_numpy(dtype=float) if key in joined else np.zeros(len(joined))
            blank = n.c[component].defaults["default"].get(key, 0)
            found = np.nan_to_num(np.append(values, blank)[at], posinf=np.inf)
            differs = ~same(stated, found)
        else:
            stated, found = words(own, key), np.append(words(joined, key), "")[at]
            differs = (stated != found) & ((at >= 0) | (component == "Bus"))
        if differs.any():
            yield rows(
                year, component, own.index[differs], key, stated[differs], found[differs], ""
            )
