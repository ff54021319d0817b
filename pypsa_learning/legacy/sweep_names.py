"""The names under which versions 0.1 and 0.2 saved a case.

They hashed the network's tables as they stood. The same script now makes slightly other tables,
so these are put back as each version had them. No such change alters what a network means.
"""

from __future__ import annotations

import hashlib
import itertools
import json
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pydantic import BaseModel
from pypsa import Network

Tables = dict[str, pd.DataFrame]

# A name spelled out these defaults, and left out all others.
_HISTORY: dict[str, Any] = {"years": [], "experience": {}, "first_costs": {}}
_STORED: dict[str, Any] = {"options": {}, "year": None, "history": _HISTORY}
_TECHNOLOGY = {
    **dict.fromkeys(("members", "assets", "initial_experience", "max_experience", "packages")),
    **dict.fromkeys(("share", "capital_cost", "overnight_cost", "rest_of_world", "by")),
    "floor": 0.0,
    "floor_mode": "asymptote",
    "spillover": 1.0,
    "rest_of_world_timing": "start",
    "lag": 0,
    "package_price": "average",
    "driver": "capacity",
    "vintage_costs": "replace",
}
SITE, _SITE_MAX = "pathway_site", "pathway_site_max"
_SITE_LIMITS = [_SITE_MAX, "pathway_site_min", "pathway_site_e_max", "pathway_site_e_min"]
_HELPERS_OF_0_2 = {SITE, "pathway_repeats", *_SITE_LIMITS}
NAME_LENGTH = 24
"""Of those versions' names of a case, and of their digests of an `extra_functionality`."""


class OldNames:
    """They leave out what earlier solves carry, so a case that rests on that must not be used."""

    def __init__(self, n: Network, stored: BaseModel, arguments: dict[str, Any]) -> None:
        """`stored` is the network's learning data, and `arguments` are those of `n.optimize`."""
        tables = _tables_of_0_2(n)
        rest = [_stated(stored), n.risk_preference, _arguments(arguments)]
        variants = [tables, *_tables_of_0_1(n, tables)]
        self._studies = list(dict.fromkeys(_text([1, own, *rest]) for own in variants))

    def of(self, case: Mapping[str, Any]) -> list[str]:
        """All names that a case with these parameters may have had."""
        text = _text(case)
        return [
            hashlib.sha256((s + text).encode()).hexdigest()[:NAME_LENGTH] for s in self._studies
        ]


def part_orders(parts: list[str], saved: Collection[str]) -> Iterator[tuple[str, ...]]:
    """The orders of a constraint's parts with which to look for `saved` digests of 0.2.

    That version took them in linopy's order, which differs from process to process.
    """
    if any(len(digest) == NAME_LENGTH for digest in saved):
        yield from itertools.permutations(parts)


def _text(value: Any) -> str:
    return json.dumps(value, sort_keys=True, default=_described)


def _described(value: Any) -> Any:
    if isinstance(value, pd.DataFrame | pd.Series | pd.Index):
        rows = pd.util.hash_pandas_object(value).to_numpy().tobytes()
        return [hashlib.sha256(rows).hexdigest(), [str(c) for c in getattr(value, "columns", [])]]
    return value.tolist() if isinstance(value, np.ndarray) else repr(value)


def _arguments(arguments: dict[str, Any]) -> dict[str, Any]:
    named = dict(arguments)
    if arguments.get("extra_functionality"):
        named["extra_functionality"] = "by its additions"
    if isinstance(learning := arguments.get("learning"), Mapping):
        named["learning"] = {key: value for key, value in learning.items() if key != "start"}
    return named


def _stated(stored: BaseModel) -> dict[str, Any]:
    parts = {"technologies", "options", "year"}
    stated = stored.model_dump(mode="json", include=parts, exclude_defaults=True)
    technologies = {name: _TECHNOLOGY | own for name, own in stated["technologies"].items()}
    return _STORED | stated | {"technologies": technologies}


def _tables_of_0_2(n: Network) -> Tables:
    tables = {
        "snapshots": n.snapshot_weightings,
        "periods": n.investment_period_weightings,
        "scenarios": n.scenario_weightings,
    }
    for c in n.components:
        if c.name in ("SubNetwork", "Shape") or c.static.empty:
            continue
        outputs = c.defaults.index[c.defaults["status"] == "Output"]
        newer = {key for key in c.static if str(key).startswith("pathway_")} - _HELPERS_OF_0_2
        tables[c.name] = c.static.drop(columns=[*outputs, *newer], errors="ignore").astype(str)
        series = {key: table for key, table in c.dynamic.items() if key not in outputs}
        for kind, group in (("series", series), ("piecewise", getattr(c, "piecewise", {}))):
            tables |= {f"{c.name} {kind} {key}": t for key, t in group.items() if not t.empty}
    return tables


def _tables_of_0_1(n: Network, tables: Tables) -> Iterator[Tables]:
    """Its `expand_to_periods` kept two things that are now lost, so the usual ones are tried."""
    expanded = [name for name, table in tables.items() if SITE in table]
    if not expanded:
        return
    tables = tables | {name: _sites_of_0_1(tables[name]) for name in expanded}
    if "GlobalConstraint" in tables:
        names = tables["GlobalConstraint"].index
        potentials = sorted(names[names.str.contains(" potential-")], key=lambda name: name[:-15])
        order = [*names.difference(potentials, sort=False), *potentials]
        tables["GlobalConstraint"] = tables["GlobalConstraint"].loc[order]
    for blank, kept in itertools.product(([], ["Line"], ["Line", "Link", "Store"]), (None, 1, 0)):
        own = {name: _blank_carriers(n, tables[name]) for name in blank if name in tables}
        for key, table in tables.items():
            if kept is not None and " series " in key and key.split()[0] in expanded:
                own[key] = table[_order_as_added(n.c[key.split()[0]].static, table.columns, kept)]
        yield tables | own


def _sites_of_0_1(static: pd.DataFrame) -> pd.DataFrame:
    """Only sites with a limit of their own were named, and all of their assets stated it."""
    most = _SITE_MAX
    if most not in static:
        return static if static.columns.isin(_SITE_LIMITS).any() else static.drop(columns=SITE)
    limits = static[most].astype(float).groupby(static[SITE])
    if (limits.nunique() > 1).any():
        return static
    limit = limits.transform("max")
    return static.assign(
        **{SITE: static[SITE].where(limit.notna(), ""), most: limit.fillna(np.inf).astype(str)}
    )


def _blank_carriers(n: Network, static: pd.DataFrame) -> pd.DataFrame:
    buses = n.c.buses.static["carrier"].groupby(level="name").first()
    of_bus = static["bus" if "bus" in static else "bus0"].map(buses).astype(object)
    return static.assign(carrier=static["carrier"].mask(static["carrier"] == of_bus, ""))


def _order_as_added(static: pd.DataFrame, columns: pd.Index, kept: int) -> list[str]:
    """`n.add` sorts the series of every call but the first. Vintages came last, unsorted."""
    assets = static.loc[columns]
    is_vintage = assets.filter(like="_extendable").any(axis=1) & (assets[SITE] != "")
    calls = itertools.groupby(columns[~is_vintage], key=assets["carrier"].get)
    added = [list(names) if i < kept else sorted(names) for i, (_, names) in enumerate(calls)]
    return [*itertools.chain(*added), *columns[is_vintage]]
