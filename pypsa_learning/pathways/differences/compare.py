"""All the differences between a pathway and its networks."""

from __future__ import annotations

from collections.abc import Mapping
from os import PathLike
from pathlib import Path

import pandas as pd
from pypsa import Network

from pypsa_learning.compat.network_files import read_network
from pypsa_learning.errors import LearningError
from pypsa_learning.pathways.differences.capacity import capacity_differences
from pypsa_learning.pathways.differences.limits import limit_differences, paired_limits
from pypsa_learning.pathways.differences.reach import reach
from pypsa_learning.pathways.differences.reasons import COLUMNS
from pypsa_learning.pathways.differences.running import running_differences
from pypsa_learning.pathways.differences.setting import setting_differences
from pypsa_learning.pathways.differences.sides import read_sides
from pypsa_learning.results.written_costs import at_input_costs

Source = Network | str | PathLike[str]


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
        *setting_differences(sides),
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
