"""Yearly limits on what storage holds, in forms that plain PyPSA builds rightly for one period.

PyPSA does not know PyPSA-Eur's `co2_atmosphere`, and fails on a `primary_energy` limit of one
period that counts storage. Its `operational_limit` works, and counts the fall in a carrier's level.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.compat.pypsa_api import nominal_attrs
from pypsa_learning.errors import some
from pypsa_learning.members.pypsa_inputs import CAPACITY_LIMIT, OPERATIONAL_LIMIT, PRIMARY_ENERGY
from pypsa_learning.model.site_limits import ATMOSPHERE, SITE
from pypsa_learning.pathways.horizons import Findings
from pypsa_learning.pathways.limits import (
    combined,
    counted_by_energy,
)
from pypsa_learning.pathways.sites import CYCLIC, INITIAL

_REVERSED = {"<=": ">=", ">=": "<=", "==": "=="}


def restate_for_storage(pathway: Network, limits: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    """The limits, with those that count storage in forms that PyPSA builds rightly by period.

    Storage in `pathway` may get carriers of its own for that, and generators that meter it.
    """
    before = _extendable_carriers(pathway)
    limits = _with_known_attributes(pathway, limits, findings)
    limits = _restate_atmosphere(pathway, limits, findings)
    limits = _restate_primary_energy(pathway, limits, findings)
    limits = combined([limits, *_add_meters(pathway, limits, findings)])
    changed = before[before != _extendable_carriers(pathway)]
    lost = (limits["type"] == CAPACITY_LIMIT) & limits["carrier_attribute"].isin(changed)
    if lost.any():
        findings.problems.append(
            f"{some(limits.index[lost])} limit the capacity of storage whose level another global "
            "constraint counts, and PyPSA cannot do both by period. Use e_nom_max or p_nom_max."
        )
    return limits


def _extendable_carriers(pathway: Network) -> np.ndarray:
    tables = {component: pathway.c[component].static for component in CYCLIC}
    return np.concatenate(
        [t["carrier"][t[f"{nominal_attrs[c]}_extendable"]].to_numpy() for c, t in tables.items()]
    )


def restart_storage(pathway: Network, limits: pd.DataFrame, findings: Findings) -> None:
    """Each period stands for one year, so no energy passes from one to the next."""
    carriers = pathway.c.carriers.static
    named = set(limits["carrier_attribute"])
    attributes = carriers.columns.intersection([*named, "co2_emissions"])
    accounted = named | set(carriers.index[(carriers[attributes] != 0).any(axis=1)])
    for component, cyclic in CYCLIC.items():
        static = pathway.c[component].static
        static[f"{cyclic}_per_period"] = static[cyclic]
        static[f"{INITIAL[component]}_per_period"] = ~static[cyclic]
        # PyPSA warns if both flags are set, but counts a store's level unless this one is.
        static[cyclic] &= static["carrier"].isin(accounted)
    findings.notes.append(
        "storage cycles within each period, or starts each from its initial level"
    )


def _standing(assets: pd.DataFrame, year: int) -> pd.DataFrame:
    start = assets["build_year"]
    return assets[(start <= year) & (year < start + assets["lifetime"])]


def _factors(pathway: Network, attribute: str) -> pd.Series:
    factors = pathway.c.carriers.static[attribute].fillna(0)
    return factors[factors != 0]


def _with_known_attributes(
    pathway: Network, limits: pd.DataFrame, findings: Findings
) -> pd.DataFrame:
    by_attribute = limits["type"].isin([ATMOSPHERE, PRIMARY_ENERGY])
    unknown = by_attribute & ~limits["carrier_attribute"].isin(pathway.c.carriers.static.columns)
    if unknown.any():
        findings.problems.append(
            f"The global constraints {some(limits.index[unknown])} count "
            f"{some(limits['carrier_attribute'][unknown].unique())}, which is no column of the "
            "carriers. Correct their carrier_attribute."
        )
    return limits[~unknown]


def _restate_atmosphere(pathway: Network, limits: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    """As in PyPSA-Eur, the final level of each store on a bus of an emitting carrier is capped."""
    is_cap = limits["type"] == ATMOSPHERE
    if not is_cap.any():
        return limits
    assets = counted_by_energy(pathway)
    stores = assets[assets["component"] == "Store"]
    site_of = pathway.c.stores.static.get(SITE, {})
    stores = stores.assign(site=[site_of.get(name) or name for name in stores["name"]])
    bus_carrier = stores["bus"].map(pathway.c.buses.static["carrier"])
    caps = [limits[~is_cap]]
    for position, (name, cap) in enumerate(limits[is_cap].iterrows()):
        emitting = bus_carrier.isin(_factors(pathway, cap["carrier_attribute"]).index)
        sites = _standing(stores[emitting], cap["investment_period"]).groupby("site")
        if not len(sites):
            findings.problems.append(
                f"The global constraint {name!r} of type {ATMOSPHERE!r} would limit nothing: no "
                f"store that is not cyclic stands on a bus whose carrier has "
                f"{cap['carrier_attribute']}. Add one, or use the type {PRIMARY_ENERGY!r}."
            )
        stated = limits[is_cap].iloc[[position]]
        for label, held in sites:
            carrier = _own_carrier(pathway, limits, held, cap["investment_period"], findings)
            restated = stated.assign(
                type=OPERATIONAL_LIMIT,
                carrier_attribute=carrier,
                sense=_REVERSED[cap["sense"]],
                constant=held["initial"].sum() - cap["constant"],
            )
            caps.append(restated.set_axis([name if len(sites) == 1 else f"{name} {label}"]))
    findings.notes.append(
        f"{some(limits.index[is_cap])} become operational limits on the fall in the atmosphere's "
        "level, so their signs are reversed"
    )
    return combined(caps)


def _own_carrier(
    pathway: Network, limits: pd.DataFrame, held: pd.DataFrame, year: int, findings: Findings
) -> str:
    """A carrier that these stores share with nothing that an operational limit counts."""
    static, site = pathway.c.stores.static, held["site"].iloc[0]
    carrier = str(static.at[held["name"].iloc[0], "carrier"])
    if (_standing(counted_by_energy(pathway), year)["carrier"] == carrier).sum() == len(held):
        return carrier
    if carrier in _limited_carriers(pathway, limits, [OPERATIONAL_LIMIT, PRIMARY_ENERGY]):
        findings.problems.append(
            f"The atmosphere {site!r} shares the carrier {carrier!r} with other assets, and "
            "another global constraint counts them together. Give it a carrier of its own."
        )
    findings.notes.append(f"the store {site!r} gets a carrier of its own, for its cap")
    return _set_own_carrier(pathway, "Store", held["name"].tolist(), f"{site} level")


def _set_own_carrier(pathway: Network, component: str, names: list[str], carrier: str) -> str:
    if carrier not in pathway.c.carriers.static.index:
        _add_like(pathway, "Carrier", [carrier])
    pathway.c[component].static.loc[names, "carrier"] = carrier
    return carrier


def _add_like(pathway: Network, component: str, names: list[str], **attributes: Any) -> None:
    """`n.add`, with the user's own columns left blank and not NaN, which limits would count."""
    c = pathway.c[component]
    custom = c.static.columns.difference(c.defaults.index)
    blank = {"b": False, "O": "", "f": 0.0 if component == "Carrier" else np.nan}
    blanks = [blank.get(c.static[key].dtype.kind, 0) for key in custom]
    dtypes = c.static.dtypes[custom].to_dict()
    pathway.add(component, names, **attributes)
    c.static.loc[names, custom] = blanks
    c.static = c.static.astype(dtypes)


def _limited_carriers(pathway: Network, limits: pd.DataFrame, kinds: list[str]) -> set[str]:
    """The carriers that the limits of these types count."""
    stated = limits[limits["type"].isin(kinds)].drop_duplicates(["type", "carrier_attribute"])
    carriers: set[str] = set()
    for kind, name in stated[["type", "carrier_attribute"]].to_numpy():
        carriers.update(_factors(pathway, name).index if kind == PRIMARY_ENERGY else [name])
    return carriers


def _restate_primary_energy(
    pathway: Network, limits: pd.DataFrame, findings: Findings
) -> pd.DataFrame:
    """A limit that counts nothing but the storage of one carrier is an operational limit."""
    assets, limits = counted_by_energy(pathway), limits.copy()
    for attribute in limits["carrier_attribute"][limits["type"] == PRIMARY_ENERGY].unique():
        factors = _factors(pathway, attribute)
        counted = assets[assets["carrier"].isin(factors.index)]
        if counted["carrier"].nunique() != 1 or (counted["component"] == "Generator").any():
            continue
        carrier = counted["carrier"].iloc[0]
        chosen = (limits["type"] == PRIMARY_ENERGY) & (limits["carrier_attribute"] == attribute)
        limits.loc[chosen, ["type", "carrier_attribute"]] = OPERATIONAL_LIMIT, carrier
        limits.loc[chosen, "constant"] /= factors[carrier]
        if factors[carrier] < 0:
            limits.loc[chosen, "sense"] = limits["sense"][chosen].map(_REVERSED).to_numpy()
        findings.notes.append(
            f"{some(limits.index[chosen])} become operational limits on the fall in the level of "
            f"{carrier!r}, so their constants are divided by its {attribute}, {factors[carrier]:g}"
        )
    return limits


def _add_meters(pathway: Network, limits: pd.DataFrame, findings: Findings) -> list[pd.DataFrame]:
    """Let a generator stand in for storage that PyPSA's limits would count wrongly.

    They also count the initial level of storage that is not active in their period.
    """
    assets, years = counted_by_energy(pathway), pathway.periods
    storage = assets[assets["component"] != "Generator"]
    always = storage.index.isin(_standing(_standing(storage, years[0]), years[-1]).index)
    miscounted = storage["carrier"].isin(_limited_carriers(pathway, limits, [OPERATIONAL_LIMIT]))
    miscounted &= (storage["initial"] != 0) & ~always
    miscounted |= storage["carrier"].isin(_limited_carriers(pathway, limits, [PRIMARY_ENERGY]))
    if miscounted.any():
        findings.notes.append(
            f"{some(storage['name'][miscounted])} get carriers of their own, and limits count the "
            "generators '... meter' in their place"
        )
    return [_add_meter(pathway, store) for _, store in storage[miscounted].iterrows()]


def _add_meter(pathway: Network, store: pd.Series) -> pd.DataFrame:
    """A generator of the store's carrier whose yearly output is the fall in the store's level.

    It shares a bus with a counterpart only, which an operational limit holds to that level.
    """
    meter = f"{store['name']} meter"
    level = _set_own_carrier(pathway, store["component"], [store["name"]], f"{store['name']} level")
    _add_like(pathway, "Bus", [meter], carrier=level)
    dates = {"build_year": store["build_year"], "lifetime": store["lifetime"]}
    unlimited = {"bus": meter, "p_nom": np.inf, "p_min_pu": -1.0} | dates
    names = [meter, f"{meter} counterpart"]
    _add_like(pathway, "Generator", names, carrier=[store["carrier"], level], **unlimited)
    age = pathway.periods - store["build_year"]
    years = pathway.periods[(age >= 0) & (age < store["lifetime"])].tolist()
    balance = {"type": OPERATIONAL_LIMIT, "carrier_attribute": level, "sense": "=="}
    names = [f"{meter}-{year}" for year in years]
    return pd.DataFrame(balance, names).assign(constant=0.0, investment_period=years)
