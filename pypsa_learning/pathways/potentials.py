"""A site's limits on capacity and on yearly energy, shared by the assets that stand there."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pypsa_learning.curves.curve import Array
from pypsa_learning.members.sites import spelling
from pypsa_learning.pathways.horizons import Listings


@dataclass(frozen=True)
class Sites:
    """The assets of one component, by site and period."""

    listings: Listings
    rows: pd.DataFrame
    assets: pd.DataFrame

    @cached_property
    def active(self) -> NDArray[np.bool_]:
        """By asset and period."""
        years, assets = self.listings.horizons.years, self.assets
        start = assets["build_year"].to_numpy()[:, None]
        end = start + assets["lifetime"].to_numpy()[:, None]
        return (start <= years) & (years < end) & assets["active"].to_numpy(dtype=bool)[:, None]

    @cached_property
    def namesake(self) -> NDArray[np.intp]:
        """By asset: the buildable site whose name differs from its own by a year only, or -1."""
        buildable = self.rows[self.rows["buildable"]].iloc[::-1]
        sites = dict(zip(buildable["stem"].map(spelling), buildable["site"], strict=True))
        found = self.assets["stem"].map(lambda stem: sites.get(spelling(stem), -1)).astype(int)
        return found.where(found != self.assets["site"], -1).to_numpy()

    def table(self, fill: float) -> Array:
        return np.full((self.rows["site"].max() + 1, len(self.listings.horizons)), fill, float)

    def stated(self, rows: pd.DataFrame, column: str, fill: float) -> Array:
        table = self.table(fill)
        table[rows["site"], rows["period"]] = rows[column]
        return table

    def total(self, amounts: NDArray, site: NDArray[np.intp] | None = None) -> Array:
        """By site and period, the sum over the assets."""
        table = self.table(0)
        np.add.at(table, self.assets["site"].to_numpy() if site is None else site, amounts)
        return table

    def standing(self, values: pd.Series) -> Array:
        return np.where(self.active, values.to_numpy(dtype=float)[:, None], 0)


def share_capacity_limits(sites: Sites) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The vintages' own bounds, and the limits on their sums that those do not imply."""
    assets, is_vintage = sites.assets, sites.assets["vintage"].to_numpy(dtype=bool)
    vintages, lives = assets[is_vintage], sites.active[is_vintage]
    site, period = vintages["site"].to_numpy(), vintages["period"].to_numpy()
    beside_vintages = ~is_vintage & assets["site"].isin(site) & np.isfinite(assets["capacity"])
    existing = sites.total(sites.standing(assets["capacity"].where(beside_vintages, 0)))
    room = np.maximum(sites.stated(vintages, "most", np.inf) - existing - _unknown_plants(sites), 0)
    banned = vintages["banned"].to_numpy(dtype=bool)
    room[site[banned], period[banned]] = np.inf
    known = np.maximum(existing, sites.stated(vintages, "existing", 0))
    need = np.maximum(sites.stated(vintages, "least", 0) - known, 0)
    count = sites.total(sites.active & is_vintage[:, None])
    least = np.where(count[site, period] == 1, need[site, period], 0)
    most = np.where(banned, 0, np.where(lives, room[site], np.inf).min(axis=1, initial=np.inf))
    # Existing capacity above the potential stays.
    most = np.maximum(most, np.minimum(vintages["capacity"], least))
    sites.listings.horizons.findings.problems += sites.listings.named(
        vintages["label"][(most < least) & (least <= room[site, period])],
        "have a minimum capacity that outlasts a later horizon's lower maximum. Align them.",
    )
    bounds = pd.DataFrame({"least": least, "most": most}, vintages.index)
    assured = sites.total(sites.standing(bounds["least"].reindex(assets.index, fill_value=0)))
    too_much = (count > 1) & (room > 0) & np.isfinite(room) & ~_implied_by_next(sites, room)
    limits = [
        vintages.assign(sense=sense, bound=bound[site, period], beside=existing[site, period])[
            binding[site, period]
        ]
        for sense, bound, binding in (("<=", room, too_much), (">=", need, need > assured))
    ]
    return bounds, pd.concat(limits)


def _unknown_plants(sites: Sites) -> Array:
    """Older plants of a site's name use up the potential of the networks that do not list them."""
    assets, periods = sites.assets, np.arange(len(sites.listings.horizons))
    older = (sites.namesake >= 0) & ~assets["extendable"] & np.isfinite(assets["capacity"])
    unknown = (older & assets["carried"]).to_numpy()[:, None] & (
        periods > sites.rows["period"].to_numpy()[assets["row"]][:, None]
    )
    limited = sites.rows["site"][np.isfinite(sites.rows["most"])]
    sites.listings.horizons.findings.notes += sites.listings.named(
        assets["name"][older & np.isin(sites.namesake, limited)],
        "are fixed, and use up the potential of their name's site only in periods whose network "
        "does not list them",
    )
    return sites.total(np.where(unknown, sites.standing(assets["capacity"]), 0), sites.namesake)


def _implied_by_next(sites: Sites, room: Array) -> NDArray[np.bool_]:
    """PyPSA is slow to build limits. One follows from the next if no vintage retires between."""
    vintages = sites.active & sites.assets["vintage"].to_numpy(dtype=bool)[:, None]
    implied = np.zeros(room.shape, dtype=bool)
    retiring = np.zeros_like(vintages)
    retiring[:, :-1] = vintages[:, :-1] & ~vintages[:, 1:]
    implied[:, :-1] = (sites.total(retiring) == 0)[:, :-1] & (room[:, 1:] <= room[:, :-1])
    return implied


def share_energy_limits(sites: Sites) -> pd.DataFrame:
    """The yearly limits of sites where `e_sum_min` and `e_sum_max` cannot say them.

    They can where each period has one generator of its own. A row for each site and period.
    """
    assets, rows = sites.assets, sites.rows[sites.rows["energy_limited"] & sites.rows["active"]]
    count = sites.total(sites.active)
    lasting = sites.total(sites.active & (sites.active.sum(axis=1) > 1)[:, None])
    shared = np.zeros(len(count), dtype=bool)
    shared[rows["site"]] = ((count > 1) | (lasting > 0))[rows["site"]].any(axis=1)
    site, period = np.nonzero(shared[:, None] & (count > 0))
    described = assets.drop_duplicates("site").set_index("site").loc[site, ["label", "carrier"]]
    limits = []
    for sense, column in (("<=", "most_energy"), (">=", "least_energy")):
        stated = pd.DataFrame(sites.stated(rows, column, np.nan)[shared], np.flatnonzero(shared))
        bound = stated.ffill(axis=1).loc[site].to_numpy()[np.arange(len(site)), period]
        limits.append(described.reset_index().assign(period=period, sense=sense, bound=bound))
    return pd.concat(limits, ignore_index=True)
