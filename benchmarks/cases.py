"""What the benchmark runs: each study, and the runs that are held against plain PyPSA."""

import runpy
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pypsa

import pypsa_learning

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
NETWORKS = DATA / "networks"
PLAIN = "plain PyPSA"
SEQUENTIAL = {"method": "sequential"}
TEXTBOOK = {
    "method": "binary",
    "segments": 5,
    "breakpoints": "times",
    "pool_vintages": False,
    "warm_start": False,
}
# The fastest settings found for plain PyPSA, whose simplex does not finish on real networks.
HIPO = {"solver": "hipo", "run_crossover": "off"}
# PyPSA-Eur's option set "highs-default".
PYPSA_EUR = {
    "threads": 1,
    "solver": "ipm",
    "run_crossover": "off",
    "small_matrix_value": 1e-6,
    "large_matrix_value": 1e9,
    "primal_feasibility_tolerance": 1e-5,
    "dual_feasibility_tolerance": 1e-5,
    "ipm_optimality_tolerance": 1e-4,
    "parallel": "on",
    "random_seed": 123,
}


@dataclass
class Run:
    learning: dict | bool
    change: Callable = lambda n: None
    """Applied to the technologies of the study's parameter file."""


@dataclass
class Study:
    network: str | Callable
    """A file, or a function that gives a network with its curves, and arguments for its solve."""
    parameters: str | None
    runs: dict
    options: dict = field(default_factory=dict)
    """For the solver, in every run."""
    plain_options: dict | None = field(default_factory=dict)
    """Further ones for plain PyPSA, or None where it would take too long."""
    noisy: bool = False

    def all_runs(self):
        return ({} if self.plain_options is None else {PLAIN: Run(False)}) | self.runs

    def solver_options(self, run):
        return self.options | (self.plain_options if run == PLAIN else {})

    def load(self, run):
        return self.with_arguments(run)[0]

    def with_arguments(self, run):
        if callable(self.network):
            return self.network()
        n = pypsa.Network(NETWORKS / self.network)
        if self.noisy:
            add_noise(n)
        if run != PLAIN:
            n.learning.read(NETWORKS / self.parameters)
            self.runs[run].change(n)
        return n, {}


def pypsa_pl():
    """Instrat's sector-coupled Poland, with its own constraints and five curves."""
    sys.path.append(str(DATA / "pypsa_pl"))
    script = runpy.run_path(str(DATA / "pypsa_pl" / "run.py"))
    arguments = {"extra_functionality": script["HOOK"], "include_objective_constant": False}
    return script["study"](), arguments


def brown():
    """Tom Brown's lecture example: 50 periods, and one curve of cumulative output with a lag."""
    script = runpy.run_path(str(DATA / "brown" / "brown.py"))
    n = script["network"](coal=(15, 35))
    curve = {"learning_rate": script["RATE"], "floor": 35 / 150, "lag": 1}
    n.learning.add("CSP", driver="cumulative_output", initial_experience=1, **curve)
    return n, {"include_objective_constant": False}


def policy():
    """A sector-coupled Italy, in which half of an electrolyser's cost learns at home."""
    paths = {year: NETWORKS / f"italy_sector_{year}.nc" for year in (2030, 2040, 2050)}
    n = pypsa_learning.join_periods(paths)
    n.learning.add("solar", preset="solar", members=["solar", "solar-hsat", "solar rooftop"])
    n.learning.add("battery", preset="battery", members={"Store:battery": 0.25})
    half = {"members": "H2 Electrolysis", "share": 0.5}
    n.learning.add("electrolysis", preset="electrolysis", **half)
    n.learning.add("at home", learning_rate=0.15, initial_experience=200, floor=0.2, **half)
    return n, {}


def add_noise(n):
    """As PyPSA-Eur's `noisy_costs` does."""
    random = np.random.default_rng(0)
    for component in ("Generator", "Link", "StorageUnit", "Store"):
        static = n.c[component].static
        static["marginal_cost"] += random.uniform(0.009, 0.011, len(static))


def restated(**changes):
    """A change of the named technologies' parameters."""

    def change(n):
        stated = n.meta["pypsa_learning"]["technologies"]
        for name, parameters in changes.items():
            n.learning.add(name, **stated[name] | parameters, overwrite=True)

    return change


def solar_by_country(**spillover):
    """Modules learn globally, and the rest of a solar plant in each of the 33 countries."""

    def change(n):
        restated(solar={"capital_cost": None, "share": 0.5})(n)
        local = {"learning_rate": 0.13, "initial_experience": 5e3, "by": "country"}
        n.learning.add("balance of system", members="solar", share=0.5, **local, **spillover)

    return change


OTHER_SHAPES = restated(
    solar={"stages": [{"doublings": 2, "learning_rate": 0.28}], "trend": 0.005},
    onwind={"forgetting": 0.02, "from_year": 2030},
    offwind={"learns_from": {"onwind": 0.2}, "learning_rate": {0.08: 0.5, 0.18: 0.5}},
    battery={"research": {2020: 1, 2050: 4}, "research_rate": 0.05},
)
PACE = {"growth_costs": {0.03: 0.1, 0.07: 0.5}, "growth_rate": 0.15}
GROWTH = restated(
    solar=PACE | {"growth_by": "country", "growth_start": 600, "growth_seed": 100},
    onwind=PACE | {"growth_start": 15e3},
    offwind=PACE | {"growth_start": 3e3},
    battery=PACE | {"growth_seed": 1e3},
    H2=PACE | {"growth_seed": 1e3},
)
EUROPE = "europe37_pathway.nc", "europe37.global.yaml"
STUDIES = {
    "pypsa_eur": Study(
        *EUROPE, {"sequential": Run(SEQUENTIAL), "default": Run({})}, PYPSA_EUR, noisy=True
    ),
    "pypsa_pl": Study(
        pypsa_pl,
        None,
        {
            "sequential": Run(SEQUENTIAL),
            "default": Run({}),
            "global": Run({"method": "global", "gap": 1e-3, "time_limit": 1200}),
        },
        HIPO | {"threads": 1},
    ),
    "policy": Study(policy, None, {"default": Run({}), "1%": Run({"gap": 0.01})}, {"threads": 1}),
    "brown": Study(brown, None, {"default": Run({})}, {"threads": 1}),
    "europe": Study(
        *EUROPE,
        {
            "sequential": Run(SEQUENTIAL),
            "default": Run({}),
            "global": Run({"method": "global", "time_limit": 1200}),
            "textbook": Run(TEXTBOOK | {"time_limit": 120}),
        },
        plain_options=HIPO,
    ),
    "shapes": Study(
        *EUROPE,
        {
            "sequential": Run(SEQUENTIAL),
            "other shapes": Run(SEQUENTIAL, OTHER_SHAPES),
            "by country": Run(SEQUENTIAL, solar_by_country()),
            "regional spillover": Run(SEQUENTIAL, solar_by_country(regional_spillover=0.3)),
        },
        {"threads": 1},
        plain_options=None,
    ),
    "options": Study(
        *EUROPE,
        {
            "default": Run({}),
            "growth": Run({}, GROWTH),
            "no exact prices": Run({"exact_prices": False}),
        },
        {"threads": 1},
        plain_options=None,
    ),
    "italy": Study(
        "italy_pathway.nc", "italy.yaml", {"sequential": Run(SEQUENTIAL)}, HIPO | {"threads": 1}
    ),
    "synthetic3": Study(
        "synthetic3.nc",
        "synthetic.local.yaml",
        {
            "global": Run({"method": "global"}),
            "binary": Run({"method": "binary", "time_limit": 30}),
            "textbook": Run(TEXTBOOK | {"time_limit": 30}),
        },
    ),
    "synthetic6": Study("synthetic6.nc", "synthetic.global.yaml", {"default": Run({})}),
}

# What makes the cost of a tiny study non-concave, and so its proof slow.
TINY = {
    "lag": {"by": "country", "lag": 1},
    "output": {"driver": "output", "lag": 1, "initial_experience": 1e6},
    "regional": {"by": "country"},
    "regional spillover": {"by": "country", "regional_spillover": 0.3},
}


def tiny_study(wind):
    """Two countries, three snapshots and three periods."""
    n = pypsa.Network(snapshots=range(3))
    n.snapshot_weightings[["objective", "generators"]] = 8760 / 3
    n.add("Carrier", ["AC", "gas", "solar", "wind"], co2_emissions=[0, 0.4, 0, 0])
    for country, load, price in (("north", 800, 75), ("south", 600, 65)):
        n.add("Bus", country, country=country)
        n.add("Load", country, bus=country, p_set=load)
        n.add(
            "Generator",
            f"{country} gas",
            bus=country,
            carrier="gas",
            p_nom=3e3,
            marginal_cost=price,
        )
        for carrier, cost, hours in (
            ("solar", 8e4, [0, 0.55, 0.15]),
            ("wind", 2e5, [0.4, 0.2, 0.3]),
        ):
            plant = {"carrier": carrier, "capital_cost": cost, "p_max_pu": hours}
            n.add("Generator", f"{country} {carrier}", bus=country, p_nom_extendable=True, **plant)
    n = pypsa_learning.expand_to_periods(
        n,
        [2030, 2040, 2050],
        lifetimes={"solar": 20, "wind": 30},
        demand={2030: 1, 2050: 1.4},
        co2_limits={2030: 4e6, 2050: 5e5},
    )
    n.learning.add("solar", learning_rate=0.2, initial_experience=2e3, floor=0.2)
    n.learning.add("wind", **{"learning_rate": 0.1, "initial_experience": 300} | wind)
    return n
