"""A study is a system, its technologies and one way to solve it, all drawn from one seed."""

from dataclasses import dataclass

from crosscheck.systems import HOURS, Dice, System, random_system

# PyPSA takes far longer to build a model than anyone to solve it, so studies share their systems.
STUDIES_PER_SYSTEM = 10
METHODS = ("global", "auto", "sequential", "binary", "global", "sos2", "global")
PATHS = ("simplex", "interior", "pypsa-eur")
OTHER_SOLVERS = ("gurobi", "cplex")
COUPLINGS = ("regional_spillover", "learns_from", "forgetting")
FURTHER_SHAPES = (
    *COUPLINGS,
    "stages",
    "trend",
    "research",
    "from_year",
    "fom_share",
    "probabilities",
)
# These have dice of their own, so leaving one out changes nothing else of a study.
ADDITIONS = ("growth", "min_experience", "cumulative_output")


@dataclass
class Study:
    seed: int
    system: System
    technologies: dict
    options: dict
    path: str
    head_start: str | None = None
    """Either "start" for a random first plan, or "checkpoint" to resume a finished call."""

    @property
    def stated(self):
        """The technologies as they are handed over: every fourth study uses the other spellings."""
        if self.seed % 4:
            return self.technologies
        return {name: _respelt(t) for name, t in self.technologies.items()}

    @property
    def can_be_decentralised(self):
        """An unpolished MILP plan is optimal only on its chords. No price acts at a weight of 0."""
        return self.options.get("warm_start", True) and 0 not in self.system.weights

    @property
    def features(self):
        names = {key for parameters in self.stated.values() for key in parameters}
        if any(isinstance(t["learning_rate"], dict) for t in self.technologies.values()):
            names.add("probabilities")
        names |= {t["driver"] for t in self.technologies.values() if "driver" in t}
        return sorted((names | self.system.features | {self.head_start}) - {None})


def random_study(seed, without=()):
    """`without` names any of `ADDITIONS` and `FURTHER_SHAPES` to leave out."""
    system, dice = random_system(seed // STUDIES_PER_SYSTEM), Dice(2, seed)
    technologies = random_technologies(seed, dice, system, without)
    if "cumulative_output" not in without:
        _accumulate_output(Dice(11, seed), technologies)
    if "min_experience" not in without:
        _add_targets(Dice(12, seed), system, technologies)
    method, path = METHODS[seed % len(METHODS)], PATHS[seed % len(PATHS)]
    head_start = Dice(5, seed).pick(*[None] * 17, "start", "start", "checkpoint")
    return Study(seed, system, technologies, random_options(dice, method), path, head_start)


def random_technologies(seed, dice, system, without=()):
    technologies = {name: t | _curve(dice, system, t) for name, t in _groups(dice, system).items()}
    for shape in _further_shapes(dice):
        if shape not in without:
            _add_shape(Dice(3, seed, FURTHER_SHAPES.index(shape)), system, technologies, shape)
    if "growth" not in without and (own := Dice(10, seed)).chance(0.25):
        for position, t in enumerate(technologies.values()):
            t |= _growth(own, system) if position == 0 or own.chance(0.4) else {}
    return technologies


def _accumulate_output(dice, technologies):
    for t in technologies.values():
        if "driver" in t and dice.chance(0.5):
            t["driver"] = "cumulative_output"
            t |= dice.pick({}, {"forgetting": 0.05})
            t |= dice.pick({}, {"regional_spillover": 0.5}) if "by" in t else {}


def _add_targets(dice, system, technologies):
    """A highest output could be reached in any period, which is no linear row."""
    for t in technologies.values():
        if dice.chance(0.15) and t.get("driver") != "output":
            initial = t.get("initial_experience", 0)
            initial = min(initial.values()) if isinstance(initial, dict) else initial
            unit = system.power * (HOURS if "driver" in t else 1)
            years = sorted({dice.pick(*system.years) - dice.pick(0, 0, 3) for _ in range(2)})
            amounts = sorted(initial + dice.between(0.1, 1.5) * unit for _ in years)
            t["min_experience"] = dict(zip(years, amounts, strict=True))


def _growth(dice, system):
    costs = dice.pick({0.0: 0.2}, {0.01: 0.1, 0.04: 0.5})
    rate = {"growth_rate": dice.pick(0.05, 0.1)}
    t = dice.pick(rate, {"growth_costs": costs}, rate | {"growth_costs": costs})
    unit = system.power / 10
    if dice.chance(0.3):
        t, unit = t | {"growth_of": "capacity"}, system.power
    if dice.chance(0.6):
        t["growth_seed"] = dice.pick(0.05, 0.3) * unit
    if dice.chance(0.7):
        t["growth_start"] = dice.pick(0.3, 0.6) * unit
    return t | dice.pick({}, {}, {"growth_by": "country"})


def _respelt(t):
    t = dict(t)
    t["assets"] = {f"* {carrier}-*": factor for carrier, factor in t.pop("members").items()}
    if not isinstance(t["learning_rate"], dict):
        t["progress_ratio"] = 1 - t.pop("learning_rate")
    return t


def random_options(dice, method):
    options = {"method": method, "gap": dice.pick(1e-2, 1e-2, 1e-3)}
    if method == "global":
        options["gap"] = dice.pick(1e-2, 1e-3, 1e-3, 1e-4)
    if dice.chance(0.15):
        options["pool_vintages"] = False
    if method in ("binary", "sos2"):
        options |= dice.pick({}, {"segments": 3}, {"segments": 5, "breakpoints": "times"})
        options |= dice.pick({}, {}, {"warm_start": False})
    return options


def _groups(dice, system):
    """Which carriers learn together, and with which shares."""
    others = sorted({asset.carrier for asset in system.assets} - {"pv"})
    alone = {"pv": {"members": {"pv": 1.0}}}
    modules = {"members": {"pv": 1.0}, "share": 0.6}
    if not others:
        return dice.pick(alone, alone, {"pv": modules, "rest": _part(pv=2.0)})
    other = dice.pick(*others)
    rivals = alone | {other: {"members": {other: 1.0}}}
    cluster = {"cluster": {"members": {"pv": 1.0, other: 0.5}}}
    shared = {"pv": modules, "inverter": _part(**{"pv": 0.8, other: 1.0})}
    return dice.pick(alone, rivals, rivals, rivals, cluster, shared)


def _part(**members):
    return {"members": members, "share": 0.3}


def _curve(dice, system, group):
    members = [asset for asset in system.assets if asset.carrier in group["members"]]
    t = {"learning_rate": dice.pick(0.0, 0.05, 0.1, 0.1, 0.2, 0.2, 0.25, 0.3, 0.35)}
    t |= dice.pick({}, {}, {}, {"lag": 1}, {"lag": dice.pick(1, 2)})
    unit = system.power
    if "tank" not in group["members"] and dice.chance(0.12):
        t |= {"driver": "output", "lag": dice.pick(1, 1, 2)}
        unit *= HOURS / 3
    t |= _experience(dice, system, members, unit, "driver" in t)
    if dice.chance(0.45):
        mode = dice.pick("asymptote", "same_doubling", "same_slope", "clip")
        t |= {"floor": dice.pick(0.1, 0.3, 0.5), "floor_mode": mode}
    if dice.chance(0.4):
        first = dice.pick(0, 0.3, 3) * unit
        t["rest_of_world"] = {2020: first, dice.pick(2035, 2050): first + dice.pick(0.5, 5) * unit}
        t |= dice.pick({}, {"spillover": 0.5})
        t |= dice.pick({}, {}, {"rest_of_world_timing": "average"})
    if dice.chance(0.25):
        t["vintage_costs"] = "keep"
    if "share" not in group:
        t |= dice.pick({}, {}, {}, {"share": 0.7}, _amount(system, members, group["members"]))
    return t


def _amount(system, members, couplings):
    """The part on the curve as an amount, which no member's cost is below."""
    if system.has_overnight_costs:
        key, costs = "overnight_cost", [a.overnight_cost / couplings[a.carrier] for a in members]
    else:
        key, costs = "capital_cost", [a.cost / couplings[a.carrier] for a in members]
    return {key: 0.7 * min(costs)} if min(costs) else {}


def _experience(dice, system, members, unit, is_output):
    levels = (1e-4, 0.01, 0.05, 0.05, 0.2, 0.2, 1, 1, 5)
    countries = sorted({asset.country for asset in members})
    initial = {country: dice.pick(*levels) * unit for country in countries}
    t = {"initial_experience": max(initial.values())}
    if len(countries) > 1 and dice.chance(0.6):
        t = {"by": "country"} | dice.pick(t, {"initial_experience": initial})
    if is_output:
        return t
    at_start = any(asset.existing and asset.is_active(system.years[0]) for asset in members)
    if at_start and "by" not in t and dice.chance(0.3):
        return {}
    if dice.chance(0.12):
        t["max_experience"] = max(initial.values()) + dice.between(0.8, 4) * unit
    elif dice.chance(0.1):
        t["packages"] = [dice.pick(0.5, 1, 1.5) * unit for _ in range(dice.pick(2, 3, 4))]
        t |= dice.pick({}, {"package_price": "first_unit"})
    return t


def _further_shapes(dice):
    """None, one alone, or several together."""
    count = dice.pick(0, 0, 1, 1, 2, 4, 7)
    drawn = {dice.pick(*FURTHER_SHAPES, *COUPLINGS) for _ in range(count)}
    return [shape for shape in FURTHER_SHAPES if shape in drawn]


def _add_shape(dice, system, technologies, shape):
    for position, (name, t) in enumerate(technologies.items()):
        if position == 0 or dice.chance(0.5):
            others = {other: values for other, values in technologies.items() if other != name}
            t |= _shape(dice, system, t, others, shape)


def _may_couple(t):
    """The product refuses the other cases by name."""
    stepped = "package_price" in t or ("packages" in t and "rest_of_world_timing" in t)
    return "driver" not in t and (not stepped or "lag" in t)


def _shape(dice, system, t, others, shape):
    rate = t["learning_rate"]
    if shape in COUPLINGS and not _may_couple(t):
        return {}
    match shape:
        case "regional_spillover" if "by" in t:
            return {shape: dice.pick(0.1, 0.5, 1.0)}
        case "learns_from":
            teachers = [name for name, other in others.items() if "driver" not in other]
            return {shape: {name: dice.pick(0.2, 1.0) for name in teachers}} if teachers else {}
        case "forgetting":
            return {shape: dice.pick(0.01, 0.05, 0.15)}
        case "stages":
            rates = dice.pick([0.38], [0.38, rate + 0.02])
            return {shape: [{"doublings": dice.pick(1, 2, 3), "learning_rate": r} for r in rates]}
        case "trend":
            return {shape: dice.pick(0.005, 0.02)}
        case "research":
            stock = {2022: 10.0, 2038: dice.pick(8.0, 15.0, 40.0)}
            return {shape: stock, "research_rate": dice.pick(0.05, 0.13)}
        case "from_year":
            return {shape: dice.pick(*system.years) - dice.pick(0, 3)}
        case "fom_share" if any(asset.fom for asset in system.assets):
            return {shape: dice.pick(0.5, 1.0) * t.get("share", 1)}
        case "probabilities" if rate:
            return {"learning_rate": {dice.pick(0.0, rate / 2): 0.4, rate: 0.6}}
    return {}
