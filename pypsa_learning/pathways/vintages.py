"""Turn each extendable asset of a one-year network into vintages."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.compat.pypsa_api import cost_input, nominal_attrs
from pypsa_learning.errors import raise_problems, some

SITE_COLUMNS = ["component", "name", "site", "carrier", "bus", "potential", "existing"]


def settle_lifetimes(
    n: Network, first: int, lifetimes: float | dict[str, float] | None
) -> list[str]:
    """Give lifetimes where there are none, and a start to assets of unknown age."""
    endless, undated, retired = set[str](), 0, 0
    for component, nominal in nominal_attrs.items():
        static = n.c[component].static
        extendable = static[f"{nominal}_extendable"]
        carriers = static.get("carrier", pd.Series("", static.index))
        given = carriers.map(lifetimes) if isinstance(lifetimes, dict) else lifetimes or np.nan
        # With an overnight cost the lifetime sets the annuity, so an endless one is meant.
        unset = (
            extendable
            & np.isinf(static["lifetime"])
            & cost_input(n.c[component], "overnight_cost").isna()
        )
        static["lifetime"] = static["lifetime"].mask(unset & pd.notna(given), given).astype(float)
        endless |= set(carriers[extendable & np.isinf(static["lifetime"])])
        ageless = (static["build_year"] == 0) & np.isfinite(static["lifetime"])
        static.loc[ageless, "build_year"] = first
        undated += int((ageless & (static[nominal] > 0)).sum())
        retired += int((~extendable & (static["build_year"] + static["lifetime"] <= first)).sum())
    notes = {
        f"new {some(sorted(endless), 8)} never retire; pass `lifetimes` if they should": endless,
        f"{undated} existing assets without a build_year are new in {first}": undated,
        f"{retired} existing assets have retired by {first}": retired,
    }
    return [note for note, applies in notes.items() if applies]


def add_vintages(n: Network, periods: pd.Index) -> tuple[pd.DataFrame, list[str]]:
    """Returns a row for each vintage and for each site's existing capacity, and the notes."""
    sites, notes = [pd.DataFrame(columns=SITE_COLUMNS)], []
    for component, nominal in nominal_attrs.items():
        static = n.c[component].static
        extendable = static[f"{nominal}_extendable"] & static["active"]
        whole = extendable & _cannot_be_split(n, component)
        if whole.any():
            # They are paid for while they last, so they must last.
            static.loc[whole & cost_input(n.c[component], "overnight_cost").isna(), "lifetime"] = (
                np.inf
            )
            notes.append(
                f"{some(static.index[whole])} ({component}) are sized once for all periods, as "
                "vintages would change their impedance, inflow, set points or piecewise data"
            )
        if (extendable & ~whole).any():
            sites.append(_split(n, component, static[extendable & ~whole].copy(), periods))
    return pd.concat(sites, ignore_index=True), notes


def _cannot_be_split(n: Network, component: str) -> pd.Series:
    c = n.c[component]
    static = c.static
    whole = pd.Series(component in n.passive_branch_components, static.index)
    for key in ("p_set", "e_set", "state_of_charge_set", "p_dispatch_set", "p_store_set"):
        whole |= static[key].notna() if key in static else False
        whole |= static.index.isin(c.dynamic[key].columns) if key in c.dynamic else False
    for key in ("inflow", "state_of_charge_initial", "e_initial"):
        whole |= static[key] != 0 if key in static else False
        whole |= static.index.isin(c.dynamic[key].columns) if key in c.dynamic else False
    for table in c.piecewise.values():
        whole |= static.index.isin(table.columns.get_level_values("name"))
    return whole | static[f"{nominal_attrs[component]}_set"].notna()


def _split(n: Network, component: str, sites: pd.DataFrame, periods: pd.Index) -> pd.DataFrame:
    nominal, c = nominal_attrs[component], n.c[component]
    existing = np.minimum(sites[nominal], sites[f"{nominal}_min"]).clip(lower=0)
    left = (sites[f"{nominal}_max"] - existing).clip(lower=0)
    # A site with a build year to come has no earlier vintages.
    pairs = pd.MultiIndex.from_product([sites.index, periods], names=["site", "period"]).to_frame(
        False
    )
    pairs = pairs[pairs["period"] >= pairs["site"].map(sites["build_year"])]
    names = pd.Index(pairs["site"] + "-" + pairs["period"].astype(str), name="name")
    if len(taken := names.intersection(c.static.index)):
        raise_problems([f"The vintages' names {some(taken)} are in use. Rename those assets."])
    vintages = sites.loc[pairs["site"]].set_axis(names)
    first = ~pairs["site"].duplicated().to_numpy()
    vintages[f"{nominal}_min"] = (
        first * (sites[f"{nominal}_min"] - existing)[pairs["site"]].to_numpy()
    )
    vintages[nominal], vintages["build_year"] = 0.0, pairs["period"].to_numpy()
    lasts = (sites["build_year"] + sites["lifetime"])[pairs["site"]].to_numpy() > pairs["period"]
    room = np.where(lasts, left[pairs["site"]], sites[f"{nominal}_max"][pairs["site"]])
    vintages[f"{nominal}_max"] = room
    series = {key: table for key, table in c.dynamic.items() if not table.empty}
    n.add(component, names, **vintages)
    for key, table in series.items():
        has = pairs["site"].isin(table.columns).to_numpy()
        copies = table[pairs["site"][has]].set_axis(names[has], axis=1)
        c.dynamic[key] = pd.concat([table, copies], axis=1)
    kept = sites.index[existing > 0]
    c.static.loc[kept, nominal] = existing[kept]
    c.static.loc[kept, f"{nominal}_extendable"] = False
    n.remove(component, sites.index.difference(kept))
    site = pd.Index([*pairs["site"], *kept])
    described = sites.loc[site]
    columns = {
        "component": component,
        "name": [*names, *kept],
        "site": site,
        "carrier": described["carrier"].to_numpy(),
        "bus": described["bus" if "bus" in sites else "bus0"].to_numpy(),
        "potential": described[f"{nominal}_max"].to_numpy(),
        "existing": np.append(np.zeros(len(names)), existing[kept]),
    }
    return pd.DataFrame(columns)
