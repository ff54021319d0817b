"""Each horizon's global constraints, restated for its period."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.compat.pypsa_api import capital_cost, nominal_attrs
from pypsa_learning.errors import some
from pypsa_learning.model.unbuilt_limits import ATMOSPHERE, CAPACITY_LIMIT, PYPSA_TYPES
from pypsa_learning.pathways.horizons import Horizons, set_static, stack, text_dtype
from pypsa_learning.pathways.names import names_by_period
from pypsa_learning.pathways.potentials import Sites
from pypsa_learning.pathways.sites import CYCLIC, INITIAL

PRIMARY_ENERGY, OPERATIONAL_LIMIT = "primary_energy", "operational_limit"
_VOLUME_LIMIT, _COST_LIMIT = (
    "transmission_volume_expansion_limit",
    "transmission_expansion_cost_limit",
)
_COLUMNS = ["type", "investment_period", "bus", "carrier_attribute", "sense", "constant"]
_BUS_LIMIT = re.compile(r"nom_(min|max)_(.+)")


def stated_limits(
    pathway: Network, horizons: Horizons, co2_limits: dict[int, float] | None
) -> pd.DataFrame:
    """By name in the pathway, each with its `investment_period` and its constant for one year."""
    limits = combined([_own_limits(pathway, horizons), _bus_limits(pathway, horizons)])
    foreign = ~limits["type"].isin([*PYPSA_TYPES, ATMOSPHERE])
    if foreign.any():
        horizons.findings.warnings.append(
            f"The global constraints {some(limits.index[foreign])} are of a type that PyPSA does "
            f"not build ({some(limits['type'][foreign].unique())}). Each keeps its constant for "
            "one year, and holds only if your extra_functionality builds it for its period."
        )
    if not foreign.all():
        horizons.findings.notes.append(
            f"the limits {some(limits.index[~foreign])} hold in each year of their period"
        )
    return _with_co2_limits(horizons, limits, co2_limits) if co2_limits else limits


def combined(tables: Iterable[pd.DataFrame]) -> pd.DataFrame:
    filled = [table for table in tables if len(table)]
    if not filled:
        return pd.DataFrame(columns=_COLUMNS).astype({"investment_period": int, "constant": float})
    limits = pd.concat(filled)
    return limits.assign(bus=limits["bus"].fillna("") if "bus" in limits else "")


def _own_limits(pathway: Network, horizons: Horizons) -> pd.DataFrame:
    listings = stack(horizons, "GlobalConstraint", pathway)
    if listings is None:
        return combined([])
    years, stated = horizons.years[listings.period], listings.static["investment_period"]
    applies = stated.isna() | (stated == years)
    horizons.findings.problems += listings.named(
        listings.names[~applies.groupby([listings.names, stated.fillna(0)]).transform("any")],
        "have an investment_period that is not their network's horizon. Clear it, or move them.",
    )
    limits = listings.static.assign(investment_period=years)
    return limits.set_axis(names_by_period(listings, listings.names))[applies.to_numpy()]


def _bus_limits(pathway: Network, horizons: Horizons) -> pd.DataFrame:
    """The bus columns `nom_min_<carrier>` and `nom_max_<carrier>` would bind all periods' sum."""
    limits, buses = {}, pathway.c.buses.static
    for column, match in [(key, m) for key in buses if (m := _BUS_LIMIT.fullmatch(key))]:
        del buses[column]
        for year, n in zip(horizons.years, horizons.networks, strict=True):
            carrier = match[2].removesuffix(f"_{year}")
            if column not in n.c.buses.static or carrier not in n.c.carriers.static.index:
                continue
            limited = n.c.buses.static[column].replace(np.inf, np.nan).dropna()
            sense = ">=" if match[1] == "min" else "<="
            for bus in limited.index.intersection(_buses_building(horizons, n, carrier, column)):
                row = [CAPACITY_LIMIT, year, bus, carrier, sense, limited[bus]]
                limits[f"{bus} {column}-{year}"] = row
    return pd.DataFrame.from_dict(limits, orient="index", columns=_COLUMNS)


def _buses_building(horizons: Horizons, n: Network, carrier: str, column: str) -> pd.Index:
    found = []
    for component, nominal in nominal_attrs.items():
        static = n.c[component].static
        chosen = (static.get("carrier") == carrier) & static[f"{nominal}_extendable"]
        if (chosen := chosen & static["active"]).any():
            found.append(static["bus"][chosen] if "bus" in static else None)
    if len(found) > 1 and found[0] is not None:
        horizons.findings.problems.append(
            f"The bus column {column!r} limits a carrier of several components, which PyPSA "
            "cannot do by period. Give each component a carrier of its own."
        )
    return pd.Index(found[0] if found and found[0] is not None else [])


def _with_co2_limits(
    horizons: Horizons, limits: pd.DataFrame, co2_limits: dict[int, float]
) -> pd.DataFrame:
    """The new caps count what the networks' own caps count."""
    is_cap = limits["type"].isin([PRIMARY_ENERGY, ATMOSPHERE]) & (limits["sense"] != ">=")
    is_cap &= limits["carrier_attribute"] == "co2_emissions"
    path = dict(sorted(co2_limits.items()))
    constants = np.interp(horizons.years, list(path), list(path.values())) * horizons.weather_years
    caps = {}
    for year, constant in zip(horizons.years, constants, strict=True):
        own = limits[is_cap & (limits["investment_period"] == year)].drop_duplicates("type")
        usual = next(iter(limits["type"][is_cap]), PRIMARY_ENERGY)
        for name, kind in (own["type"].to_dict() or {f"CO2Limit-{year}": usual}).items():
            caps[name] = [kind, year, "", "co2_emissions", "<=", constant]
    horizons.findings.notes.append("co2_limits takes the place of the networks' CO2 caps")
    return combined([limits[~is_cap], pd.DataFrame.from_dict(caps, "index", columns=_COLUMNS)])


def without_existing(limits: pd.DataFrame, components: dict[str, Sites]) -> pd.DataFrame:
    """Limits on capacity count extendable assets only, which existing capacity no longer is."""
    constants = limits["constant"].to_numpy(dtype=float, copy=True)
    for component, sites in components.items():
        was_extendable = sites.assets["buildable"] & ~sites.assets["vintage"]
        if not was_extendable.any():
            continue
        assets = sites.assets[was_extendable]
        standing = sites.standing(sites.assets["capacity"])[was_extendable]
        for kind, per_unit in _counted_per_unit(component, sites, assets).items():
            amounts = pd.DataFrame(standing * per_unit, columns=sites.listings.horizons.years)
            totals = amounts.groupby([assets[key].to_numpy() for key in ("carrier", "bus")]).sum()
            for row in np.flatnonzero(limits["type"] == kind):
                constants[row] -= _counted(totals, limits.iloc[row])
    return limits.assign(constant=constants)


def _counted_per_unit(component: str, sites: Sites, assets: pd.DataFrame) -> dict[str, np.ndarray]:
    """By type of limit, asset and period."""
    per_unit = {CAPACITY_LIMIT: np.ones((len(assets), 1))}
    if component == "Link":
        listings = sites.listings
        costs = np.concatenate([capital_cost(n.c.links) for n in listings.horizons.networks])
        for kind, values in ((_COST_LIMIT, costs), (_VOLUME_LIMIT, listings.static["length"])):
            stated = pd.DataFrame(sites.stated(sites.rows.assign(value=values), "value", np.nan))
            per_unit[kind] = stated.ffill(axis=1).fillna(0).to_numpy()[assets["site"]]
    return per_unit


def _counted(totals: pd.DataFrame, limit: pd.Series) -> float:
    carrier, bus = (totals.index.get_level_values(level) for level in (0, 1))
    if limit["type"] == CAPACITY_LIMIT:
        chosen = (carrier == limit["carrier_attribute"]) & (
            (bus == limit["bus"]) | (not limit["bus"])
        )
    else:
        listed = re.sub(r"[\[\]()]", "", limit["carrier_attribute"]).split(",")
        chosen = carrier.isin([name.strip() for name in listed])
    return float(totals.loc[chosen, limit["investment_period"]].sum())


def counted_by_energy(n: Network) -> pd.DataFrame:
    """What PyPSA's limits on energy count: generators, and storage that is not cyclic."""
    tables = []
    for component in ("Generator", *CYCLIC):
        static = n.c[component].static
        chosen = static["active"] & ~static.get(CYCLIC.get(component), np.False_)
        columns = static.loc[chosen, ["carrier", "bus", "build_year", "lifetime"]]
        columns = columns.assign(
            initial=static[INITIAL[component]][chosen] if component in INITIAL else 0.0
        )
        tables.append(columns.reset_index().assign(component=component))
    return pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)


def write_limits(pathway: Network, horizons: Horizons, limits: pd.DataFrame) -> None:
    if len(taken := limits.index[limits.index.duplicated()]):
        horizons.findings.problems.append(
            f"The names {some(taken)} would be given to two global constraints. Rename yours."
        )
    # PyPSA sums these over all the years of a period.
    summed = limits["type"].isin([PRIMARY_ENERGY, OPERATIONAL_LIMIT]).to_numpy()
    lengths = pathway.investment_period_weightings["years"][limits["investment_period"]].to_numpy()
    template = pathway.c.global_constraints.static
    static = limits.reindex(columns=template.columns.union(limits.columns, sort=False)).assign(
        constant=limits["constant"].to_numpy(dtype=float) * np.where(summed, lengths, 1),
        investment_period=limits["investment_period"].astype(float),
        mu=0.0,
    )
    words = dict.fromkeys(["type", "bus", "carrier_attribute", "sense"], text_dtype(pathway))
    set_static(pathway, "GlobalConstraint", static.astype(words), limits.index)
