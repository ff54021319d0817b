"""Which assets a technology catches, with what coupling factor and in which region."""

from __future__ import annotations

import re
from collections.abc import Mapping
from fnmatch import translate

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pypsa import Network

from pypsa_learning.compat.pypsa_api import nominal_attrs
from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import some, suggestion
from pypsa_learning.parameters.schema import Technology

GLOBAL = "global"


def coupling_factors(
    name: str,
    technology: Technology,
    assets: pd.DataFrame,
    problems: list[str],
    lacking: list[str] | None = None,
) -> Array:
    """Each asset's coupling factor, which is 0 for those that are no members.

    A selector that catches nothing is a problem, unless there is a list of those `lacking`.
    """
    by_name = technology.assets is not None
    factors = np.zeros(len(assets))
    labels = assets["name" if by_name else "carrier"]
    for selector, factor in (technology.assets or technology.members or {name: 1.0}).items():
        caught = _matches(selector, labels, assets["component"], by_name)
        if not caught.any() and lacking is not None:
            lacking.append(selector)
        elif not caught.any():
            kind = "is named" if by_name else "has the carrier"
            hint = _hint(selector, assets, labels)
            problems.append(f"no asset with a capacity {kind} {selector!r}. {hint}")
        if not by_name:
            # Only a selector that names their component catches accessories.
            caught = caught & ~(assets["accessory"].to_numpy() & (labels == selector).to_numpy())
        clashing = caught & (factors > 0) & (factors != factor)
        if clashing.any():
            problems.append(
                f"{some(assets['name'][clashing].unique())} would get two coupling factors. "
                f"Narrow {selector!r} so that each asset is caught once."
            )
        factors[caught] = factor
    if technology.driver == "capacity":
        factors[_is_return_direction(assets)] = 0
    return factors


def _is_return_direction(assets: pd.DataFrame) -> NDArray[np.bool_]:
    """The second link of a two-way pair, if the first bears all the cost, is no second plant."""
    return (assets["reversed"] & (assets["cost"] == 0) & (assets["fom_cost"] == 0)).to_numpy()


def is_member(technologies: Mapping[str, Technology], assets: pd.DataFrame) -> NDArray[np.bool_]:
    """Whether any technology catches each asset; one that catches none is no error here."""
    factors = (coupling_factors(name, t, assets, [], []) for name, t in technologies.items())
    return sum(factors, np.zeros(len(assets))) > 0


def _matches(
    selector: str, labels: pd.Series, components: pd.Series, patterns: bool
) -> NDArray[np.bool_]:
    # A literal match comes first: real names contain brackets and colons.
    caught = (labels == selector).to_numpy()
    if caught.any():
        return caught
    component, _, rest = selector.partition(":")
    if component in nominal_attrs:
        return _matches(rest, labels, components, patterns) & (components == component).to_numpy()
    if patterns:
        matches = map(re.compile(translate(selector)).match, labels.tolist())
        return np.fromiter(map(bool, matches), dtype=bool, count=len(labels))
    return caught


def _hint(selector: str, assets: pd.DataFrame, labels: pd.Series) -> str:
    known = labels if ":" not in selector else assets["component"] + ":" + labels
    return suggestion(selector, known[labels != ""].unique())


def regions_of(n: Network, by: str | None, members: pd.DataFrame, problems: list[str]) -> NDArray:
    """Each member's region: that of its bus, or of its second bus if the first has none."""
    buses = n.c.buses.static
    regions = np.full(len(members), GLOBAL, dtype=object)
    if by is None:
        return regions
    names = buses.index.get_level_values("name")
    if by not in buses and by != "name":
        problems.append(f"by={by!r} is not a bus column. {suggestion(by, buses.columns)}")
        return regions
    column = pd.Series(names if by == "name" else buses[by].to_numpy(), names)[~names.duplicated()]
    column = column[column.notna() & (column != "")].astype(str)
    own, other = (members[end].map(column).to_numpy(dtype=object) for end in ("bus", "other_bus"))
    found = np.where(pd.isna(own), other, own)
    if pd.isna(found).any():
        unplaced = some(members["bus"][pd.isna(found)].unique())
        problems.append(f"the buses {unplaced} have members but no {by!r}. Fill in that column.")
    return np.where(pd.isna(found), GLOBAL, found)
