"""Two small pathways that need no download: a village, and five European countries."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network
from scipy.optimize import brentq
from scipy.signal import lfilter

from pypsa_learning.accessor import LearningAccessor
from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import raise_problems, suggestion
from pypsa_learning.pathways.build import expand_to_periods

# Rounded approximations for about 2020: demand in TWh, capacity factors, and capacities in GW.
_COUNTRIES = pd.DataFrame(
    [
        (10.5, 51.2, 500, 0.11, 0.24, 0.42, 54, 54, 8),
        (2.5, 46.6, 450, 0.14, 0.25, 0.40, 12, 17, 0),
        (-2.0, 53.5, 310, 0.10, 0.28, 0.43, 13, 14, 10),
        (12.5, 42.8, 300, 0.16, 0.20, 0.30, 22, 11, 0),
        (-3.7, 40.3, 250, 0.19, 0.26, 0.35, 12, 27, 0),
    ],
    pd.Index(["DE", "FR", "GB", "IT", "ES"]),
    ["x", "y", "demand", "solar", "onwind", "offwind", "solar_gw", "onwind_gw", "offwind_gw"],
)
_BORDERS_GW = {("DE", "FR"): 5, ("FR", "GB"): 4, ("FR", "IT"): 4, ("FR", "ES"): 3, ("DE", "IT"): 3}
# Illustrative: EUR per MW and year in 2020, lifetime, and potential in multiples of mean demand.
_PLANTS = {"solar": (62e3, 30, 8), "onwind": (125e3, 30, 2.5), "offwind": (270e3, 30, 2)}
_COLOURS = {
    "solar": "#e8b90f",
    "onwind": "#235ebc",
    "offwind": "#6fb1d6",
    "battery": "#76b041",
    "electrolysis": "#bf13a0",
    "gas": "#a85522",
    "reforming": "#7a7a7a",
    "hydrogen": "#ea048a",
    "AC": "#70af1d",
    "DC": "#8a1caf",
}
_HOURS_A_STEP = 3
_CO2_CAPS = {2020: 700e6, 2030: 400e6, 2040: 170e6, 2050: 40e6}
_WORLD_GW = {
    "solar": {2020: 624, 2030: 4300, 2040: 9800, 2050: 13000},
    "onwind": {2020: 579, 2030: 2400, 2040: 4800, 2050: 5700},
    "offwind": {2020: 17, 2030: 300, 2050: 1700},
    "battery": {2020: 15, 2030: 520, 2040: 1800, 2050: 2800},
}


def village() -> Network:
    """The smallest pathway in which learning matters: diesel or solar, from 2030 to 2050.

    Each period is ten years of one average hour, without discounting. Demand doubles from 1 MW to
    2 and 4. Diesel costs 100 EUR/MWh, and solar 120 before it learns, with a life of ten years.

    Examples
    --------
    >>> import pypsa_learning
    >>> pypsa_learning.examples.village().c.generators.static.index.tolist()
    ['diesel', 'solar-2030', 'solar-2040', 'solar-2050']
    """
    years, n = [2030, 2040, 2050], Network()
    n.set_snapshots(pd.MultiIndex.from_product([years, [0]]))
    for weight in n.snapshot_weightings:
        n.snapshot_weightings[weight] = 8760.0
    n.investment_period_weightings = pd.DataFrame(10.0, n.periods, ["objective", "years"])
    n.add("Carrier", ["AC", "diesel", "solar"], color=["#70af1d", "#a85522", _COLOURS["solar"]])
    n.add("Bus", "village")
    n.add("Load", "village", bus="village", p_set=pd.Series([1.0, 2, 4], n.snapshots))
    n.add("Generator", "diesel", bus="village", carrier="diesel", p_nom=4, marginal_cost=100)
    solar: dict[str, Any] = {"bus": "village", "carrier": "solar", "p_max_pu": 0.25, "lifetime": 10}
    solar |= {"p_nom_extendable": True, "capital_cost": 120 * 0.25 * 8760}
    n.add("Generator", [f"solar-{year}" for year in years], build_year=years, **solar)
    return n


def europe(learning: bool = False, *, countries: Sequence[str] | None = None) -> Network:
    """Power and hydrogen in five countries from 2020 to 2050, under a falling CO2 cap.

    Countries, demand and mean capacity factors are real, though rounded. The weather is
    generated from a fixed seed, with one day for each season, and the costs are illustrative.

    Parameters
    ----------
    learning
        Whether to add curves for solar, onshore and offshore wind, batteries and electrolysis.
    countries
        Some of "DE", "FR", "GB", "IT" and "ES", for a smaller network with its share of the cap.

    Examples
    --------
    >>> import pypsa_learning
    >>> n = pypsa_learning.examples.europe(countries=["ES"])
    >>> n.periods.tolist()
    [2020, 2030, 2040, 2050]
    """
    known = _COUNTRIES.index
    chosen = [countries] if isinstance(countries, str) else list(countries or known)
    raise_problems(
        [f"There is no country {x!r}. {suggestion(x, known)}" for x in chosen if x not in known]
    )
    included = _COUNTRIES[known.isin(chosen)]
    share = included["demand"].sum() / _COUNTRIES["demand"].sum()
    caps = {year: share * cap for year, cap in _CO2_CAPS.items()}
    growth = {2020: 1.0, 2050: 1.5}
    n = expand_to_periods(_one_year(included), list(caps), demand=growth, co2_limits=caps)
    if learning:
        world = {name: 1e3 * pd.Series(path) for name, path in _WORLD_GW.items()}
        add = LearningAccessor(n).add
        add("solar", learning_rate=0.2, floor=0.25, rest_of_world=world["solar"])
        add("onwind", learning_rate=0.1, floor=0.4, rest_of_world=world["onwind"])
        add("offwind", learning_rate=0.12, floor=0.4, rest_of_world=world["offwind"])
        young: dict[str, Any] = {"floor": 0.2, "initial_experience": 3e3}
        add("battery", learning_rate=0.18, rest_of_world=world["battery"], **young)
        add("electrolysis", learning_rate=0.15, **young)
    return n


def _one_year(countries: pd.DataFrame) -> Network:
    n = Network(name="European countries, generated weather")
    days = pd.to_datetime(["2020-01-15", "2020-04-15", "2020-07-15", "2020-10-15"])
    hours = pd.to_timedelta(np.arange(0, 24, _HOURS_A_STEP), unit="h")
    n.set_snapshots(pd.DatetimeIndex([day + hour for day in days for hour in hours]))
    share = 8760 / len(n.snapshots)
    weights = {"objective": share, "stores": float(_HOURS_A_STEP), "generators": share}
    n.snapshot_weightings = pd.DataFrame(weights, n.snapshots)
    emissions = [0.2 * (carrier in ("gas", "reforming")) for carrier in _COLOURS]
    n.add("Carrier", list(_COLOURS), color=list(_COLOURS.values()), co2_emissions=emissions)
    names = countries.index
    weather = {key: profiles[names] for key, profiles in _weather(n.snapshots).items()}
    load = countries["demand"] * 1e6 / 8760
    n.add("Bus", names, carrier="AC", country=names, x=countries["x"], y=countries["y"])
    n.add("Load", names, bus=names, p_set=weather["demand"] * load)
    for carrier, (cost, lifetime, potential) in _PLANTS.items():
        built = 1e3 * countries[f"{carrier}_gw"]
        limits = {"p_nom": built, "p_nom_min": built, "p_nom_max": potential * load}
        plant = _extendable(carrier, cost, lifetime) | limits | {"build_year": min(_CO2_CAPS)}
        n.add("Generator", names, f" {carrier}", bus=names, p_max_pu=weather[carrier], **plant)
    gas: dict[str, Any] = {
        "carrier": "gas",
        "efficiency": 0.5,
        "marginal_cost": 65,
        "p_nom": 2.2 * load,
    }
    n.add("Generator", names, " gas", bus=names, **gas)
    cells = {"max_hours": 4, "efficiency_store": 0.95, "efficiency_dispatch": 0.95}
    battery = _extendable("battery", 130e3, 20) | cells
    n.add("StorageUnit", names, " battery", bus=names, cyclic_state_of_charge=True, **battery)
    _add_hydrogen(n, load)
    for (one, other), size in _BORDERS_GW.items():
        cable: dict[str, Any] = {"carrier": "DC", "p_nom": 1e3 * size, "p_min_pu": -1}
        if one in names and other in names:
            n.add("Link", f"{one}-{other}", bus0=one, bus1=other, **cable)
    return n


def _add_hydrogen(n: Network, load: pd.Series) -> None:
    """One market with ample storage, served by electrolysis or by reforming gas."""
    demand, names = 0.15 * load.sum(), load.index
    n.add("Bus", "hydrogen", carrier="hydrogen")
    n.add("Load", "hydrogen", bus="hydrogen", p_set=demand)
    n.add(
        "Store", "hydrogen", bus="hydrogen", carrier="hydrogen", e_nom=100 * demand, e_cyclic=True
    )
    reformer: dict[str, Any] = {"carrier": "reforming", "efficiency": 0.7, "marginal_cost": 50}
    n.add("Generator", "reforming", bus="hydrogen", p_nom=2 * demand, **reformer)
    electrolyser = _extendable("electrolysis", 190e3, 25)
    n.add(
        "Link", names, " electrolysis", bus0=names, bus1="hydrogen", efficiency=0.68, **electrolyser
    )


def _extendable(carrier: str, cost: float, lifetime: int) -> dict[str, Any]:
    return {
        "carrier": carrier,
        "p_nom_extendable": True,
        "capital_cost": cost,
        "lifetime": lifetime,
    }


def _weather(snapshots: pd.DatetimeIndex) -> dict[str, pd.DataFrame]:
    random = np.random.default_rng(2020)
    hour = snapshots.hour.to_numpy()[:, None] + _HOURS_A_STEP / 2
    winter = np.cos(2 * np.pi * snapshots.day_of_year.to_numpy() / 365)[:, None]

    def noise() -> Array:
        """Persistent over hours, and partly shared between countries."""
        shocks = random.normal(size=(len(snapshots), len(_COUNTRIES) + 1))
        return lfilter([0.5], [1, -0.7], shocks[:, 1:] + shocks[:, :1], axis=0)

    sun = np.maximum(np.cos((hour - 12) * np.pi / 12) - 0.25 * winter, 0) * np.exp(0.2 * noise())
    wind = np.exp(0.6 * noise() + 0.3 * winter)
    shapes = {"solar": sun, "onwind": wind, "offwind": wind**0.8 * np.exp(0.2 * noise())}
    profiles = {name: _with_means(shape, _COUNTRIES[name]) for name, shape in shapes.items()}
    demand = 1 + 0.1 * winter + 0.15 * np.cos((hour - 14) * np.pi / 12) + 0.02 * noise()
    profiles["demand"] = demand / demand.mean(axis=0)
    return {
        name: pd.DataFrame(values, snapshots, _COUNTRIES.index) for name, values in profiles.items()
    }


def _with_means(shapes: Array, means: pd.Series) -> Array:
    """Each column scaled so that, once cut off at 1, it has its mean."""

    def excess(scale: float, shape: Array, mean: float) -> float:
        return float(np.minimum(scale * shape, 1).mean() - mean)

    scales = [brentq(excess, 0, 100, args=pair) for pair in zip(shapes.T, means, strict=True)]
    return np.minimum(np.array(scales) * shapes, 1)
