"""Small random energy systems, as plain PyPSA networks."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pypsa

HOURS = 8760
ISLAND = "island"
DISCOUNT_RATE = 0.07
# By carrier: the component, a typical yearly cost and the availability by day and at night.
PLANTS = {
    "pv": ("Generator", 2.2e5, (0.7, 0.0)),
    "wind": ("Generator", 3e5, (0.25, 0.55)),
    "battery": ("StorageUnit", 6e4, None),
    "tank": ("Store", 1.5e4, None),
    "electrolysis": ("Link", 2e5, None),
}


class Dice:
    def __init__(self, *seed):
        self._random = np.random.default_rng(seed)

    def pick(self, *options):
        return options[self._random.integers(len(options))]

    def chance(self, probability):
        return self._random.random() < probability

    def between(self, low, high):
        return float(f"{self._random.uniform(low, high):.3g}")


@dataclass
class Asset:
    """A plant that a technology may take as a member."""

    site: str
    carrier: str
    country: str
    build_year: int
    lifetime: float
    cost: float
    fom: float = 0.0
    existing: float = 0.0
    extendable: bool = True

    @property
    def name(self):
        return f"{self.site}-{self.build_year}"

    @property
    def component(self):
        return PLANTS[self.carrier][0]

    @property
    def nominal(self):
        return "e_nom" if self.component == "Store" else "p_nom"

    @property
    def annuity(self):
        return DISCOUNT_RATE / (1 - (1 + DISCOUNT_RATE) ** -self.lifetime)

    @property
    def overnight_cost(self):
        return self.cost / self.annuity

    def is_active(self, year):
        return self.build_year <= year < self.build_year + self.lifetime


@dataclass
class System:
    """`power` is about the load, and `money` the factor on costs in euros."""

    years: list
    weights: list
    last_span: int
    power: float
    money: float
    island_power: float = 0.0
    has_overnight_costs: bool = False
    assets: list = field(default_factory=list)
    components: list = field(default_factory=list)
    features: set = field(default_factory=set)
    first_span: int = 0
    """The `years` weighting of the first period."""
    single_year: int | None = None
    """The period that a network without periods stands for, which then lasts one year."""
    hours: list = field(default_factory=list)
    """The weight of each snapshot."""

    def add(self, component, name, **attributes):
        self.components.append((component, name, attributes))

    def weight_of(self, asset):
        return np.dot(self.weights, [asset.is_active(year) for year in self.years])

    def network(self, periods=None, is_flat=False):
        """Of some periods, or of one as a network without periods."""
        n, periods = pypsa.Network(), list(periods or range(len(self.years)))
        years, snapshots = (
            np.take(self.years, periods),
            [2 * p + h for p in periods for h in (0, 1)],
        )
        n.set_snapshots([0, 1] if is_flat else pd.MultiIndex.from_product([years, [0, 1]]))
        for column in ("objective", "generators"):
            n.snapshot_weightings[column] = np.take(self.hours, snapshots)
        n.snapshot_weightings["stores"] = 3.0
        if not is_flat:
            table = {"objective": self.weights, "years": [*np.diff(self.years), self.last_span]}
            weightings = pd.DataFrame(table, dtype=float).iloc[periods]
            n.investment_period_weightings = weightings.set_axis(n.periods)
        for component, name, attributes in self.components:
            stated = {}
            for key, value in attributes.items():
                if isinstance(value, tuple):
                    value = pd.Series(np.resize(value, len(self.hours))[snapshots], n.snapshots)
                stated[key.removesuffix("_per_period") if is_flat else key] = value
            n.add(component, name, **stated)
        return n


def random_system(seed):
    dice = Dice(1, seed)
    years = dice.pick([2030], *[[2020, 2030]] * 3, *[[2020, 2030, 2040]] * 4, [2025, 2030, 2045])
    shape = dice.pick("falling", "falling", "falling", "flat", "rising", "irregular", "zero")
    power, money = (10.0 ** dice.pick(-4, -2, 0, 0, 2, 3, 5) for _ in range(2))
    system = System(years, _weights(dice, shape, len(years)), dice.pick(5, 10), power, money)
    system.features.add(f"{shape} weights")
    system.first_span = [*np.diff(years).tolist(), system.last_span][0]
    system.hours = [HOURS / 2] * 2 * len(years)
    system.has_overnight_costs = Dice(4, seed).chance(0.15) and _has_cost_parts()
    sites = [("A", "pv")]
    sites += dice.pick(
        [],
        [("A", "wind")],
        [("B", "pv")],
        [("B", "pv")],
        [("A roof", "pv")],
        [("A", "battery")],
        [("A", "tank")],
        [("A", "electrolysis")],
        [("B", "pv"), ("B", "wind")],
        [("B", "wind"), ("A", "battery")],
    )
    _add_grid(system, dice, sites)
    _add_gas(system, dice)
    for place, carrier in sites:
        _add_site(system, dice, place, carrier)
    _add_limits(system, dice, sorted({carrier for _, carrier in sites}))
    if dice.chance(0.5):
        _add_shedding(system, dice)
    if dice.chance(0.4):
        _add_noise(system, dice)
    if (odd := Dice(9, seed)).chance(0.3):
        _add_idle_parts(system, odd)
    if odd.chance(0.15):
        # Still a whole year, over which PyPSA annuitises.
        snapshot = odd.pick(*range(len(system.hours)))
        system.hours[snapshot], system.hours[snapshot ^ 1] = 0.0, float(HOURS)
        system.features.add("a snapshot of weight zero")
    return system


def _weights(dice, shape, count):
    if shape == "irregular":
        return [dice.pick(1.0, 2.0, 5.0, 10.0) for _ in range(count)]
    step = {"flat": 1.0, "rising": dice.pick(1.1, 1.5)}.get(shape, dice.pick(0.6, 0.82))
    weights = [10 * step**p for p in range(count)]
    if shape == "zero" and count > 1:
        weights[dice.pick(*range(count))] = 0.0
    return weights


def _add_load(system, dice, bus, country, level):
    growth = dice.pick(0.8, 1, 1.3, 1.8)
    demand = [
        level * growth**p * dice.between(0.6, 1.2) for p in range(len(system.years)) for _ in "dn"
    ]
    system.add("Bus", bus, country=country, carrier="AC")
    system.add("Load", f"{bus} load", bus=bus, p_set=tuple(demand))


def _add_grid(system, dice, sites):
    power, money = system.power, system.money
    _add_load(system, dice, "A", "A", power)
    if any(place == "B" for place, _ in sites):
        _add_load(system, dice, "B", "B", power * dice.pick(0.1, 0.5))
        size = dice.pick(
            {"p_nom": 2 * power}, {"p_nom_extendable": True, "capital_cost": 3e4 * money}
        )
        system.add("Link", "AB", bus0="A", bus1="B", carrier="AC", p_min_pu=-1.0, **size)
        system.features.add("links")
    if ("A", "electrolysis") in sites:
        _add_load(system, dice, "H2", "A", 0.4 * power)
        price = dice.between(110, 170) * money
        system.add("Generator", "H2 import", bus="H2", p_nom=5 * power, marginal_cost=price)
        system.features.add("links")
    if dice.chance(0.12):
        small = system.island_power = power * dice.pick(1e-3, 1e-6, 1e-9)
        _add_load(system, dice, ISLAND, "C", small)
        for name, size, price in (("diesel", 0.4, 100), ("backup", 10, dice.pick(1e3, 1e7))):
            plant = {"bus": ISLAND, "p_nom": size * small, "marginal_cost": price * money}
            system.add("Generator", f"{ISLAND} {name}", **plant)
        system.features.add("a small bus")


def _add_gas(system, dice):
    power, money = system.power, system.money
    price = tuple(dice.between(45, 110) * money for _ in range(2 * len(system.years)))
    shared = {"bus": "A", "carrier": "gas", "efficiency": 0.5}
    size = dice.pick({"p_nom": 8 * power}, {"p_nom_extendable": True, "capital_cost": 5e4 * money})
    integers = dice.pick(*[None] * 10, "modules", "commitment")
    if integers == "modules":
        size = {"p_nom_extendable": True, "capital_cost": 9e4 * money, "p_nom_mod": 0.4 * power}
    if integers == "commitment":
        unit = {"p_nom": 0.7 * power, "p_min_pu": 0.6, "marginal_cost": 40 * money}
        system.add("Generator", "steam", committable=True, **shared, **unit)
    system.features |= {"integers"} if integers else set()
    system.add("Generator", "gas", marginal_cost=price, **shared, **size)


def _add_site(system, dice, place, carrier):
    site, country, power = f"{place} {carrier}", place[0], system.power
    operation = _operation(system, dice, country, carrier)
    cost = PLANTS[carrier][1] * dice.between(0.5, 1.6) * system.money
    trend, lifetime = dice.pick(1, 1, 0.8, 1.1), dice.pick(10, 20, 25, np.inf)
    most, fom = dice.pick(np.inf, np.inf, 0.8, 3) * power, dice.pick(0, 0.1, 0.3) * cost
    module = 0.5 * power * (carrier == "pv" and dice.chance(0.06))
    system.features |= {"integers"} if module else set()
    for p, year in enumerate(system.years):
        if p and dice.chance(0.07):
            continue
        life = lifetime if dice.chance(0.85) else dice.pick(10, 20, 30)
        asset = Asset(site, carrier, country, year - dice.pick(0, 0, 0, 2), life, cost * trend**p)
        asset.fom = fom if _has_cost_parts() else 0.0
        if p and dice.chance(0.03):
            asset.cost = 0.0
        if not module and dice.chance(0.08):
            asset.existing = 0.2 * power
            system.features.add("existing capacity")
        weight = system.weight_of(asset)
        # Free experience without a limit would leave the least cost unattained.
        limits = {"max": most if weight * asset.cost else min(most, 2 * power), "mod": module}
        _add_asset(system, asset, operation, limits | {"min": asset.existing, "extendable": True})
    if dice.chance(0.3):
        year, size = dice.pick(system.years[0] - 5, system.years[-1] - 1), 0.3 * power
        fixed = Asset(site, carrier, country, year, 20, cost, existing=size, extendable=False)
        _add_asset(system, fixed, operation, {})
        system.features.add("existing capacity")


def _has_cost_parts():
    """Whether PyPSA knows `overnight_cost` and `fom_cost`."""
    return tuple(map(int, pypsa.__version__.split(".")[:2])) >= (1, 1)


def _operation(system, dice, bus, carrier):
    component, _, profile = PLANTS[carrier]
    if component == "Generator":
        return {"bus": bus, "p_max_pu": tuple(x * dice.between(0.8, 1.2) for x in profile)}
    if component == "Link":
        return {"bus0": bus, "bus1": "H2", "efficiency": 0.7}
    system.features.add("storage")
    cyclic = dice.chance(0.8)
    if component == "Store":
        return {"bus": bus, "e_cyclic_per_period": cyclic, "standing_loss": 0.01}
    losses = {"efficiency_store": 0.9, "efficiency_dispatch": 0.95}
    return {"bus": bus, "max_hours": 4.0, "cyclic_state_of_charge_per_period": cyclic} | losses


def _add_asset(system, asset, operation, limits):
    system.assets.append(asset)
    overnight = {"overnight_cost": asset.overnight_cost, "discount_rate": DISCOUNT_RATE}
    system.add(
        asset.component,
        asset.name,
        carrier=asset.carrier,
        build_year=asset.build_year,
        lifetime=asset.lifetime,
        **(overnight if system.has_overnight_costs else {"capital_cost": asset.cost}),
        **({"fom_cost": asset.fom} if asset.fom else {}),
        **{asset.nominal: asset.existing},
        **{f"{asset.nominal}_{key}": value for key, value in limits.items()},
        **operation,
    )


def _add_limits(system, dice, carriers):
    system.add("Carrier", ["AC", "gas"], co2_emissions=[0.0, 0.2])
    for carrier in carriers:
        growth = {}
        if dice.chance(0.25):
            growth["max_growth"] = dice.between(0.6, 2) * system.power
            growth["max_relative_growth"] = dice.pick(0.0, 0.0, 1.0)
            system.features.add("growth limits")
        system.add("Carrier", carrier, **growth)
    if dice.chance(0.35):
        unabated = 0.4 * HOURS * system.last_span * system.power
        cap = {"sense": "<=", "constant": dice.between(0.3, 1.2) * unabated}
        cap |= {"carrier_attribute": "co2_emissions", "investment_period": system.years[-1]}
        system.add("GlobalConstraint", "co2", type="primary_energy", **cap)
        system.features.add("CO2 caps")
        if dice.chance(0.8):
            clean = {"p_nom": 8 * system.power, "marginal_cost": 250 * system.money}
            system.add("Generator", "biogas", bus="A", **clean)


def _add_shedding(system, dice):
    price = dice.pick(1e3, 1e5, 1e7, 1e9, 1e9) * min(system.money, 1)
    plant = {"p_nom": 10 * system.power, "marginal_cost": max(price, 1e3 * system.money)}
    for bus in [name for component, name, _ in system.components if component == "Bus"]:
        if bus != ISLAND:
            system.add("Generator", f"{bus} shedding", bus=bus, **plant)
    system.features.add("load shedding")


def _add_idle_parts(system, dice):
    """What takes no part in a plan: inactive assets, some alone of their kind, and empty ones."""
    power, first = system.power, system.years[0]
    new = {"capital_cost": 1e3 * system.money, "active": False}
    plant = {"bus": "A", "carrier": "pv", "p_nom_extendable": True}
    parts = [
        ("Generator", f"A idle pv-{first}", plant | new | {"build_year": first, "p_nom": power}),
        ("Generator", "closed", {"bus": "A", "p_nom": power, "build_year": 1980, "lifetime": 20}),
        ("Generator", "nothing", {"bus": "A", "p_nom": 0.0}),
        ("Generator", "no room", {"bus": "A", "p_nom_extendable": True, "p_nom_max": 0.0}),
        ("Store", "idle store", new | {"bus": "A", "e_nom_extendable": True}),
        ("StorageUnit", "idle unit", {"bus": "A", "p_nom": power, "active": False}),
        ("Link", "idle link", new | {"bus0": "A", "bus1": "empty", "p_nom_extendable": True}),
        ("Line", "idle line", new | {"bus0": "A", "bus1": "empty", "x": 0.1, "s_nom": power}),
        ("Load", "idle load", {"bus": "A", "p_set": (power, power), "active": False}),
    ]
    system.add("Bus", "empty", country="A", carrier="AC")
    for component, name, attributes in parts:
        if dice.chance(0.35):
            system.add(component, name, **attributes)
    system.features.add("inactive and empty parts")


def _add_noise(system, dice):
    """What PyPSA-Eur's `noisy_costs` does to marginal costs."""
    for component, _, attributes in system.components:
        cost = attributes.get("marginal_cost", 0.0)
        if component in ("Generator", "StorageUnit", "Store", "Link") and np.isscalar(cost):
            attributes["marginal_cost"] = cost + dice.between(0.009, 0.011) * system.money
    system.features.add("noisy costs")
