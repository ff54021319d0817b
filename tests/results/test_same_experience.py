"""A chain, a loop over periods and a myopic run count the same experience, and the ledger too.

Each bus has one site and no other supply, so the plan follows from the demand and the lifetimes.
Set EXPERIENCE_EXAMPLES to try more studies.
"""

import math
import os

import numpy as np
import pandas as pd
import pypsa
import pytest

from pypsa_learning import join_periods
from pypsa_learning.compat.pypsa_api import copy_without_model
from pypsa_learning.history import storage

YEARS = [2020, 2030, 2040]
BUSES = ["A", "B", "C"]
QUICK = {"learning": {"method": "sequential"}}
SEEDS = range(int(os.environ.get("EXPERIENCE_EXAMPLES", 3)))
PARAMETERS = [
    {"forgetting": 0.03},
    {"lag": 2},
    {"by": "country", "regional_spillover": 0.4},
    {"rest_of_world": {2020: 3, 2050: 60}},
    {"members": {"solar": 1.5}},
    {"max_experience": 1000},
    {"initial_experience": None},
    {"from_year": 2030},
    {"share": 0.6},
    {"growth_rate": 2},
    {"growth_rate": 2, "growth_of": "capacity"},
]


class Study:
    def __init__(self, seed):
        random, shape = np.random.default_rng(seed), (len(YEARS), len(BUSES))
        self.curve = {"learning_rate": 0.2, "initial_experience": 7}
        for parameters in PARAMETERS:
            self.curve |= parameters if random.random() < 0.4 else {}
        self.handed_on_as = random.permutation(["fixed", "renamed", "minimum"])
        self.lifetime = np.where(
            self.handed_on_as == "minimum", math.inf, random.choice([10, 15, 20, 40], len(BUSES))
        )
        self.demand = random.uniform(1, 9, shape).cumsum(axis=0)
        self.cost = random.uniform(5, 12, shape)
        self.listed_as = random.permutation(["projects", "dated fleet", "undated fleet"])
        self.committed = random.uniform(1, 3, shape) * (random.random(shape) < 0.7)
        self.committed[0] += 1
        self.built = np.zeros(shape)
        for p in range(len(YEARS)):
            self.built[p] = self.demand[p] - (self.built * self.alive(p)).sum(axis=0)

    def alive(self, p):
        return np.add.outer(YEARS, self.lifetime) > YEARS[p]

    def network(self, p):
        """Without what earlier horizons built."""
        n, year = pypsa.Network(), YEARS[p]
        n.add("Bus", BUSES, country=["north", "north", "south"])
        n.add("Load", BUSES, bus=BUSES, p_set=self.demand[p])
        plants = []
        for b, bus in enumerate(BUSES):
            new = {"p_nom_extendable": True, "capital_cost": self.cost[p, b], "p_max_pu": 1}
            plants.append((f"pv {bus}-{year}", bus, 0, year, self.lifetime[b], new))
            sizes = self.committed[: p + 1, b]
            plants += {
                "projects": [
                    (f"{name} farm", bus, size, built, 50, {})
                    for name, size, built in zip(["Ash", "Elm", "Oak"], sizes, YEARS, strict=False)
                    if size
                ],
                "dated fleet": [(f"fleet-{year}", bus, sizes.sum(), year, 50, {})],
                "undated fleet": [("roofs", bus, sizes.sum(), 0, math.inf, {})],
            }[self.listed_as[b]]
        keys = "name", "bus", "p_nom", "build_year", "lifetime"
        idle = {"p_nom_extendable": False, "capital_cost": 0, "p_max_pu": 0}
        table = pd.DataFrame([dict(zip(keys, p, strict=False)) | idle | p[-1] for p in plants])
        n.add("Generator", table["name"].tolist(), carrier="solar", **table.set_index("name"))
        return n

    def hand_on(self, n, p):
        for b, (bus, how) in enumerate(zip(BUSES, self.handed_on_as, strict=True)):
            if how == "minimum":
                least = self.built[:p, b].sum()
                n.c.generators.static.loc[f"pv {bus}-{YEARS[p]}", "p_nom_min"] = least
                continue
            kept = np.flatnonzero(self.alive(p)[:p, b])
            names = [f"pv {bus}-{YEARS[q]}" if how == "fixed" else f"old {p}.{q}" for q in kept]
            old = {"p_nom": self.built[kept, b], "build_year": np.take(YEARS, kept)}
            n.add("Generator", names, bus=bus, carrier="solar", lifetime=self.lifetime[b], **old)

    def own_experience(self):
        """By region and period."""
        coupling = self.curve.get("members", {"solar": 1})["solar"]
        regions = [[0, 1], [2]] if "by" in self.curve else [[0, 1, 2]]
        paths = []
        for buses in regions:
            added = coupling * (self.built + self.committed)[:, buses].sum(axis=1)
            standing = coupling * self.committed[0, buses].sum()
            paths += list(
                added.cumsum() - standing + (self.curve["initial_experience"] or standing)
            )
        return paths


def audited(n):
    results, ledger = n.learning.results, n.learning.ledger()
    for (_, region, period), own in results["own_experience"].items():
        so_far = ledger[(ledger["region"] == region) & (ledger["period"] <= period)]
        assert so_far["experience"].sum() == pytest.approx(own)
    built = ledger["experience"][ledger["origin"] == "built"].sum()
    assert built == pytest.approx(results["new_capacity"].sum())
    bought = n.learning.costs().eval("paid_cost * new_capacity").groupby(["region", "period"]).sum()
    return results.assign(paid=bought.reindex(results.index.droplevel("technology")).to_numpy())


def pace(n):
    return pd.DataFrame(storage.load(n).solution.handed_on.history.pace.get("solar", {}))


def as_chain(study, networks):
    for p, n in enumerate(networks):
        if p:
            study.hand_on(n, p)
            n.learning.continue_from(networks[p - 1])
        n.optimize(**QUICK)
        yield audited(n)


def as_loop(n):
    for p, year in enumerate(YEARS):
        n.optimize(n.snapshots[p : p + 1], multi_investment_periods=True, **QUICK)
        yield audited(n)
        plants = n.c.generators.static
        new = (plants["build_year"] == year) & plants["p_nom_extendable"]
        plants.loc[new, "p_nom"] = plants["p_nom_opt"]
        plants.loc[new, "p_nom_extendable"] = False


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.ci] * (seed == 0)) for seed in SEEDS]
)
def test_a_chain_a_loop_and_a_myopic_run_agree(seed):
    study = Study(seed)
    networks = [study.network(p) for p in range(len(YEARS))]
    networks[0].learning.add("solar", **study.curve)
    pathway = join_periods(dict(zip(YEARS, networks, strict=True)))
    myopic = copy_without_model(pathway)
    myopic.learning.optimize_myopic()
    expected = audited(myopic)
    np.testing.assert_allclose(expected["own_experience"], study.own_experience(), 1e-6)
    columns = ["new_capacity", "own_experience", "experience", "cost_factor", "paid"]
    for solves in (as_chain(study, networks), as_loop(pathway)):
        found = pd.concat(solves).loc[expected.index]
        np.testing.assert_allclose(found[columns], expected[columns], 1e-6)
    for last in (networks[-1], pathway):
        pd.testing.assert_frame_equal(pace(last), pace(myopic))
