"""Small studies whose cost and optimum are worked out without the package.

One bus has a demand in each period. Whatever the plants do not cover, fuel does. The costs follow
the formulation page word for word, with quadrature for every mean.
"""

import itertools
import math
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pypsa
from scipy.integrate import quad
from scipy.optimize import minimize_scalar

import pypsa_learning  # noqa: F401
from pypsa_learning.members.experience import History
from pypsa_learning.members.membership import resolve_membership
from pypsa_learning.parameters.schema import Technology

BEYOND_OWN_BUILD = "regional_spillover", "learns_from", "forgetting"


@dataclass
class Plant:
    site: str
    year: int
    cost: float
    lifetime: float = math.inf
    most: float = math.inf
    carrier: str = "solar"
    country: str = "A"
    upkeep: float = 0.0

    @property
    def name(self):
        return f"{self.site}-{self.year}"


@dataclass
class Toy:
    years: list
    demand: list
    fuel: list
    plants: list
    technologies: dict = field(default_factory=dict)
    weights: list = None

    def __post_init__(self):
        self.weights = self.weights or [1.0] * len(self.years)

    def network(self, learning=True):
        n = pypsa.Network()
        n.set_snapshots(pd.MultiIndex.from_product([self.years, [0]]))
        n.investment_period_weightings = pd.DataFrame(
            {"objective": self.weights, "years": 10}, n.periods, dtype=float
        )
        countries = sorted({plant.country for plant in self.plants} | {"A"})
        n.add("Carrier", sorted({plant.carrier for plant in self.plants} | {"AC", "fuel"}))
        n.add("Bus", countries, country=countries)
        ample = max(1e4, *self.demand)
        for country in countries[1:]:
            n.add("Link", country, bus0=country, bus1="A", p_nom=ample, carrier="AC")
        n.add("Load", "load", bus="A", p_set=pd.Series(self.demand, n.snapshots, dtype=float))
        price = pd.Series(self.fuel, n.snapshots, dtype=float)
        n.add("Generator", "fuel", bus="A", carrier="fuel", p_nom=ample, marginal_cost=price)
        columns = {"bus": "country", "carrier": "carrier", "build_year": "year"}
        columns |= {"capital_cost": "cost", "lifetime": "lifetime", "p_nom_max": "most"}
        if any(plant.upkeep for plant in self.plants):
            columns["fom_cost"] = "upkeep"
        values = {key: [getattr(p, name) for p in self.plants] for key, name in columns.items()}
        n.add("Generator", [p.name for p in self.plants], p_nom_extendable=True, **values)
        technologies = self.technologies if learning else {}
        for name, parameters in technologies.items():
            n.learning.add(name, **without_teachers(parameters))
        for name, parameters in technologies.items():
            if "learns_from" in parameters:
                n.learning.add(name, overwrite=True, **parameters)
        return n

    def membership(self, n=None, history=None):
        """What the package makes of the technologies, on a network that need not hold them."""
        technologies = {name: Technology(**t) for name, t in self.technologies.items()}
        n = self.network(learning=False) if n is None else n
        return resolve_membership(n, technologies, history or History())

    def solved(self, **options):
        n = self.network()
        assert n.optimize(multi_investment_periods=True, learning=options)[0] == "ok"
        return n

    def built(self, n):
        return n.c.generators.static["p_nom_opt"][[p.name for p in self.plants]].to_numpy()

    def active(self, plant):
        return [plant.year <= year < plant.year + plant.lifetime for year in self.years]

    def cost(self, built):
        """The cost of a plan, or infinity if it breaks a limit."""
        supply = np.array(built) @ np.array([self.active(plant) for plant in self.plants])
        total = np.dot(self.weights, self.fuel * np.maximum(self.demand - supply, 0))
        weights = [np.dot(self.weights, self.active(plant)) for plant in self.plants]
        prices = [plant.cost + plant.upkeep for plant in self.plants]
        total += np.dot(weights, np.multiply(prices, built))
        own = {key: self._own_build(members, built) for key, members in self._curves().items()}
        for (name, region), members in self._curves().items():
            t = self.technologies[name]
            if not _within_limits(t, region, own[name, region]):
                return math.inf
            total += self._saving(t, members, built, weights, self._counted(name, region, own))
        return total

    def _curves(self):
        """The coupling factor of each member, by technology and region."""
        curves = {}
        for name, t in self.technologies.items():
            factors = t.get("members", {name: 1})
            for i, plant in enumerate(self.plants):
                if plant.carrier in factors:
                    key = name, plant.country if t.get("by") else ""
                    curves.setdefault(key, {})[i] = factors[plant.carrier]
        return curves

    def _period(self, i):
        return self.active(self.plants[i]).index(True)

    def _own_build(self, members, built):
        """z, listed from 0 at the start."""
        by_period = np.zeros(len(self.years) + 1)
        for i, coupling in members.items():
            by_period[self._period(i) + 1] += coupling * built[i]
        return by_period.cumsum()

    def _counted(self, name, region, own):
        """The builds, the initial experience and the world that count for one curve."""
        t, z, initial = self.technologies[name], 0, 0
        teachers = t.get("learns_from", {})
        for (other, place), path in own.items():
            source = self.technologies[other]
            if other == name:
                weight = 1 if place == region else t.get("regional_spillover", 0)
            else:
                elsewhere = source.get("by") == t.get("by") and place != region
                weight = 0 if elsewhere else teachers.get(other, 0)
            z = z + weight * path
            initial += weight * _regional(source["initial_experience"], place)
        worlds = [w * self._world(self.technologies[other]) for other, w in teachers.items()]
        return z, initial, self._world(t) + sum(worlds)

    def _world(self, t):
        path = t.get("rest_of_world", {0: 0})
        years = [*self.years, self.years[-1] + 10]
        return t.get("spillover", 1) * np.interp(years, list(path), list(path.values()))

    def _saving(self, t, members, built, weights, counted):
        def learns(plant):
            return self.years[self.active(plant).index(True)] >= t.get("from_year", 0)

        saving = 0.0
        for i in members:
            plant = self.plants[i]
            if not (built[i] and learns(plant)):
                continue
            vintages = [p for p in self.plants if p.site == plant.site and learns(p)]
            priced = [p for p in vintages if p.cost and p.year <= plant.year]
            first = min(priced, key=lambda p: p.year, default=plant)
            first = plant if t.get("vintage_costs") == "keep" else first
            factor = self.factor(t, self._period(i), *counted)
            investment = t.get("share", 1) * (first.cost * factor - plant.cost)
            upkeep = t.get("fom_share", 0) * plant.upkeep * (factor - 1)
            saving += weights[i] * built[i] * (investment + upkeep)
        return saving

    def _start(self, t, p, z, initial, world):
        """E at the start of period p."""
        experience = initial + world[0]
        for q in range(p):
            kept = (1 - t.get("forgetting", 0)) ** (self.years[q + 1] - self.years[q])
            experience = kept * (experience + z[q + 1] - z[q]) + world[q + 1] - world[q]
        return experience

    def _progress(self, t, first, p):
        """T_p."""
        stock = t.get("research", {0: 1})
        then, now = np.interp([self.years[first], self.years[p]], list(stock), list(stock.values()))
        by_research = (1 - t.get("research_rate", 0)) ** math.log2(now / then)
        return (1 - t.get("trend", 0)) ** (self.years[p] - self.years[first]) * by_research

    def factor(self, t, p, z, initial=None, world=None):
        """M_p, for the builds z that count, listed from 0 at the start."""
        if self.years[p] < t.get("from_year", 0):
            return 1.0
        outside = initial or t["initial_experience"], self._world(t) if world is None else world
        lag, world = t.get("lag", 0), outside[1]
        when = max(p - lag + 1, 0) if lag else p
        since = next(q for q, year in enumerate(self.years) if year >= t.get("from_year", 0))
        growth = (world[when + 1] - world[when]) * (t.get("rest_of_world_timing") == "average")
        start = self._start(t, when, z, *outside) - z[when]
        reference = self._start(t, since, [0] * len(z), *outside)
        progress = self._progress(t, since, p)

        def cost_at(experience):
            return unit_cost(t, experience / reference, progress)

        def mean_from(first, width):
            return mean(cost_at, start + first, start + first + width)

        if lag:
            return mean_from(z[when], growth)
        if "packages" not in t or any(map(t.get, BEYOND_OWN_BUILD)):
            return mean_of_sum(lambda e: cost_at(start + z[p] + e), z[p + 1] - z[p], growth)
        spent, first = 0.0, 0.0
        for size in t["packages"]:
            if z[p] - 1e-4 < first < z[p + 1] - 1e-4:
                own = 0 if t.get("package_price") == "first_unit" else size
                spent += size * mean_from(first, own + growth)
            first += size
        return spent / (z[p + 1] - z[p]) if spent else mean_from(z[p], growth)

    def optimum(self, levels=None):
        """The least cost on a grid that holds the corners, refined by a local search."""
        if levels is not None:
            return min(self.cost(built) for built in itertools.product(*levels))
        corners = {0, *self.demand, *(abs(a - b) for a in self.demand for b in self.demand)}
        top = np.array([min(plant.most, 4 * max(self.demand)) for plant in self.plants])
        axes = [sorted({min(c, most) for c in corners} | {most / 2}) for most in top]
        ranked = sorted(itertools.product(*axes), key=self.cost)
        return min(self._refined(np.array(built, dtype=float), top) for built in ranked[:2])

    def _refined(self, built, top):
        """Change one plant, or move capacity between two, for as long as that pays."""
        unit, cost = np.eye(len(built)), self.cost(built)
        for _ in range(4):
            before = cost
            for move in [*unit, *(a - b for a, b in itertools.combinations(unit, 2))]:

                def after(step, built=built, move=move):
                    return np.clip(built + step * move, 0, top)

                ends = np.sort(
                    (np.stack([0 * top, top]) - built)[:, move != 0] / move[move != 0], 0
                )
                found = minimize_scalar(
                    lambda step, after=after: min(self.cost(after(step)), 1e12),
                    bounds=(ends[0].max(), max(ends[1].min(), ends[0].max())),
                )
                if found.fun < cost:
                    built, cost = after(found.x), found.fun
            if cost > before * (1 - 1e-9):
                break
        return cost


def without_teachers(t):
    return {key: value for key, value in t.items() if key != "learns_from"}


def _regional(value, region):
    return value[region] if isinstance(value, dict) else value


def _within_limits(t, region, z):
    most = _regional(t.get("max_experience", math.inf), region)
    edges = np.cumsum([0, *t.get("packages", [])])
    whole = "packages" not in t or all(np.abs(edges - level).min() <= 1e-5 for level in z)
    return whole and _regional(t["initial_experience"], region) + z[-1] <= most * (1 + 1e-6)


def unit_cost(t, r, progress=1.0):
    rates = t["learning_rate"]
    if isinstance(rates, dict):
        return sum(w * unit_cost(t | {"learning_rate": x}, r, progress) for x, w in rates.items())
    floor, mode = t.get("floor", 0), t.get("floor_mode", "asymptote")
    power, doublings = progress, math.log2(r)
    for stage in [*t.get("stages", []), {"doublings": math.inf, "learning_rate": rates}]:
        rate, within = stage["learning_rate"], min(doublings, stage["doublings"])
        b = math.log2(1 - (rate / (1 - floor) if mode == "same_doubling" else rate))
        power *= 2 ** (within * (b / (1 - floor) if mode == "same_slope" else b))
        doublings -= within
    return max(floor, power) if mode == "clip" else floor + (1 - floor) * power


def mean(function, first, last):
    if last - first < 1e-9:
        return function(first)
    return quad(function, first, last, epsabs=0, epsrel=1e-9, limit=200, full_output=1)[0] / (
        last - first
    )


def mean_of_sum(function, one, other):
    """The mean of function(x + y), with x from 0 to `one` and y from 0 to `other`."""
    short, long = sorted([one, other])
    if short < 1e-9:
        return mean(function, 0, long)
    rising = mean(lambda s: s / short * function(s), 0, short)
    falling = mean(lambda s: (1 - s / short) * function(long + s), 0, short)
    return (short * (rising + falling) + (long - short) * mean(function, short, long)) / long


def vintages(years, cost, site="solar", **shared):
    return [Plant(site, year, cost, **shared) for year in years]


def random_toy(seed):
    """Any mixture of the features, with few enough plants to enumerate."""
    random = np.random.default_rng(seed)

    def pick(*options):
        return options[random.integers(len(options))]

    def curve(**extra):
        t = {"learning_rate": pick(0.1, 0.2, 0.3, 0.35), "initial_experience": pick(0.5, 2, 10)}
        t |= pick({}, {"floor": 0.3, "floor_mode": pick("asymptote", "clip", "same_slope")})
        t |= pick({}, {}, {"lag": 1}, {"vintage_costs": "keep"})
        if random.random() < 0.4:
            t["rest_of_world"] = {2020: pick(0, 3), 2050: pick(5, 40)}
            t |= {
                "rest_of_world_timing": pick("start", "start", "average"),
                "spillover": pick(1, 0.5),
            }
        return t | extra

    kind = pick("one", "one", "rivals", "unequal", "regions", "composite")
    years = [2020, 2030, 2040] if kind in ("one", "composite") else [2020, 2030]
    sites = {
        "rivals": [("solar", "solar", "A"), ("wind", "wind", "A")],
        "unequal": [("roof", "solar", "A"), ("field", "solar", "A")],
        "regions": [("north", "solar", "A"), ("south", "solar", "B")],
    }.get(kind, [("solar", "solar", "A")])
    plants = []
    for site, carrier, country in sites:
        cost, lifetime = random.uniform(0.9, 2.2), pick(10, 20, math.inf)
        most, trend = pick(math.inf, math.inf, 6.0, 15.0), pick(1, 1, 0.8)
        plants += [
            Plant(site, y, cost * trend**i, lifetime, most, carrier, country)
            for i, y in enumerate(years)
        ]
    technologies = {"solar": curve(**pick({}, {"share": 0.7}))}
    if kind == "rivals":
        technologies["wind"] = curve()
    if kind == "regions":
        technologies["solar"]["by"] = "country"
    if kind == "composite":
        technologies = {"solar": curve(share=0.6), "rest": curve(share=0.3, members={"solar": 2})}
    return Toy(
        years,
        demand=[float(pick(4, 10, 16)) for _ in years],
        fuel=list(random.uniform(0.7, 1.6, len(years))),
        plants=plants,
        technologies=technologies,
        weights=[float(pick(1, 2, 5, 10)) for _ in years],
    )


def random_extended_toy(seed):
    """`random_toy` with shared experience, other shapes and members that cost nothing."""
    toy, random = random_toy(seed), np.random.default_rng([seed, 1])

    def pick(*options):
        return options[random.integers(len(options))]

    def sometimes(**parameters):
        return parameters if random.random() < 0.3 else {}

    for name, t in toy.technologies.items():
        rate, others = t["learning_rate"], [other for other in toy.technologies if other != name]
        stages = [{"doublings": pick(0.5, 2), "learning_rate": rate + x} for x in (0.1, 0.05)]
        t |= sometimes(stages=stages[pick(0, 1) :], learning_rate=pick(0, rate, rate))
        t |= sometimes(learning_rate={0: 0.1, rate / 2: 0.5, rate: 0.4})
        t |= sometimes(forgetting=pick(0.02, 0.1, 0.25)) | sometimes(trend=pick(0.005, 0.03))
        t |= sometimes(research={2025: 2, 2040: pick(1, 9)}, research_rate=0.15)
        t |= sometimes(from_year=pick(2025, 2030, 2040)) | sometimes(max_experience=22)
        if t.get("by"):
            t["regional_spillover"] = pick(0.05, 0.5, 1)
        if others and random.random() < 0.7:
            t["learns_from"] = {others[0]: pick(0.2, 1)}
    if random.random() < 0.2:
        free = pick(*toy.plants)
        free.cost, free.most = 0.0, 3.0
    return toy
