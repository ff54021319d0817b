"""What each family of the pathway can have and produce, under the limits that it shares."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pypsa_learning.pathways.differences.sides import Sides


@dataclass(frozen=True)
class Reach:
    """By family and period. Capacities are beyond the existing one."""

    room: np.ndarray
    need: np.ndarray
    e_sum_max: np.ndarray
    e_sum_min: np.ndarray
    of_a_site: pd.Index
    """The global constraints that these include."""


def reach(sides: Sides, limits: pd.DataFrame) -> Reach:
    """`limits` are the pathway's global constraints that no network has."""
    own = np.where(sides.standing["site"] != "", sides.standing["site"], sides.standing["asset"])
    site = sides.standing.assign(site=pd.factorize(own)[0]).groupby(["family", "site"]).ngroup()
    assets = sides.standing.assign(site=site)
    assets["cell"] = assets["site"] * len(sides.years) + assets["period"]
    on_capacity = _of_one_site(
        limits[limits["type"] == "tech_capacity_expansion_limit"],
        assets[assets["extendable"]],
        "bus",
    )
    on_energy = _of_one_site(
        limits[limits["type"] == "operational_limit"], assets[assets["component"] == "Generator"]
    )
    family = assets.groupby("site")["family"].first().to_numpy(dtype=int)

    def by_family(by_site: np.ndarray) -> np.ndarray:
        table = np.zeros(sides.shape)
        with np.errstate(invalid="ignore"):
            np.add.at(table, family, by_site)
        return table

    sites = _Sites(assets, (len(family), len(sides.years)))
    return Reach(
        room=by_family(sites.room(on_capacity)),
        need=by_family(sites.need(on_capacity)),
        e_sum_max=by_family(sites.energy(on_energy, "max")),
        e_sum_min=by_family(sites.energy(on_energy, "min")),
        of_a_site=on_capacity.index.union(on_energy.index),
    )


def _of_one_site(limits: pd.DataFrame, assets: pd.DataFrame, *keys: str) -> pd.DataFrame:
    """The limits that count one site only, with its `cell`."""
    keys = ("period", "carrier", *keys)
    counted = assets[[*keys, "cell"]].drop_duplicates().drop_duplicates(list(keys), keep=False)
    stated = limits[limits["sense"] != "=="].reset_index(names="limit")
    return stated.merge(counted, on=list(keys)).set_index("limit")


@dataclass(frozen=True)
class _Sites:
    """Its tables are by site and period."""

    assets: pd.DataFrame
    shape: tuple[int, int]

    def table(
        self, combine: np.ufunc, start: float, cells: pd.Series, values: object
    ) -> np.ndarray:
        table = np.full(self.shape, start, dtype=float)
        with np.errstate(invalid="ignore"):
            combine.at(
                table.reshape(-1), cells.to_numpy(dtype=int), np.asarray(values, dtype=float)
            )
        return table

    def total(self, values: pd.Series, chosen: pd.Series | bool = True) -> np.ndarray:
        return self.table(np.add, 0, self.assets["cell"], np.where(chosen, values, 0))

    def tightest(self, side: str, limits: pd.DataFrame, in_columns: pd.Series) -> np.ndarray:
        combine, sense, start = (
            (np.fmin, "<=", np.inf) if side == "max" else (np.fmax, ">=", -np.inf)
        )
        limits = limits[limits["sense"] == sense]
        return combine(
            self.table(combine, start, limits["cell"], limits["constant"]),
            self.table(combine, start, self.assets["cell"], in_columns),
        )

    def capacity_limit(self, side: str, limits: pd.DataFrame) -> np.ndarray:
        """A column counts the site's fixed capacity too, and holds when its asset arrives."""
        assets = self.assets
        fixed = self.total(assets["existing"], ~assets["extendable"]).reshape(-1)[assets["cell"]]
        stated = assets[f"pathway_site_{side}"].where(assets["period"] == assets["first"]) - fixed
        limit = self.tightest(side, limits, stated.clip(lower=0))
        return limit - self.total(assets["existing"], assets["extendable"])

    def room(self, limits: pd.DataFrame) -> np.ndarray:
        assets = self.assets
        own = (assets["most"] - assets["existing"]).clip(lower=0)
        room = np.fmin(self.total(own, assets["extendable"]), self.capacity_limit("max", limits))
        retiring = self.total(own, assets["extendable"] & (assets["period"] == assets["last"]))
        # What does not retire must fit into the next period too.
        for period in reversed(range(self.shape[1] - 1)):
            room[:, period] = np.fmin(room[:, period], room[:, period + 1] + retiring[:, period])
        return room

    def need(self, limits: pd.DataFrame) -> np.ndarray:
        own = (self.assets["least"] - self.assets["existing"]).clip(lower=0)
        return np.fmax(
            self.total(own, self.assets["extendable"]), self.capacity_limit("min", limits)
        )

    def energy(self, limits: pd.DataFrame, side: str) -> np.ndarray:
        """NaN where PyPSA would sum an asset's own limit over several periods."""
        assets, own = self.assets, self.assets[f"e_sum_{side}"]
        own = own.mask(np.isfinite(own) & (own != 0) & (assets["first"] < assets["last"]))
        stated = assets[f"pathway_site_e_{side}"]
        built = assets["build_year"].where(stated.notna())
        newest = built == built.groupby(assets["cell"]).transform("max")
        shared = self.tightest(side, limits, stated.where(newest))
        return (np.minimum if side == "max" else np.maximum)(self.total(own), shared)
