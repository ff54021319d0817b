"""Plain PyPSA is the judge: at the prices that a market's plan brings about, it must be optimal."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from networks import random_pathway
from scipy.optimize import brentq

import pypsa_learning
from pypsa_learning import LearningError

MULTI = {"multi_investment_periods": True}
SHAPES = [
    {"learning_rate": 0.35, "initial_experience": 20},
    {"lag": 1},
    {"floor": 0.3, "share": 0.7},
    {"by": "name", "regional_spillover": 0.4, "initial_experience": {"a": 3, "b": 5}},
    {"learning_rate": 0.1, "initial_experience": 2},
    {"driver": "output", "initial_experience": 9, "lag": 1},
]


def pathway(seed, **solar):
    n = random_pathway(seed)
    stated = {"learning_rate": 0.2, "initial_experience": 20} | solar
    n.learning.add("solar", **stated, overwrite=True)
    return n


def village(**solar):
    n = pypsa_learning.examples.village()
    n.learning.add("solar", **{"learning_rate": 0.2, "initial_experience": 4} | solar)
    return n


@pytest.mark.ci_cases(1)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("seed", range(4))
def test_the_plan_is_optimal_at_the_prices_that_it_brings_about(seed, shape):
    n = pathway(seed, **shape)
    assert n.learning.optimize_market() == ("ok", "optimal")
    assert (n.learning.report.lower_bound, n.learning.report.price_error) == (None, 0)
    plain = n.learning.exogenous(n.learning.results)
    plain.optimize(**MULTI)
    assert plain.objective == pytest.approx(n.objective, rel=1e-7)


@pytest.mark.slow
@pytest.mark.ci
def test_where_steps_go_round_the_plan_is_a_mixture():
    """Building in 2030 pays unless it makes 2040's plants so cheap that waiting does."""
    n = pypsa.Network()
    n.investment_periods = [2030, 2040]
    n.add("Bus", "grid")
    n.add("Load", "demand", bus="grid", p_set=10)
    n.add(
        "Generator", "gas", bus="grid", p_nom=10, marginal_cost=pd.Series([120, 999], n.snapshots)
    )
    solar = {"bus": "grid", "carrier": "solar", "p_nom_extendable": True, "capital_cost": 100}
    n.add("Generator", ["early", "late"], build_year=[2030, 2040], lifetime=20, **solar)
    n.learning.add("solar", learning_rate=0.2, initial_experience=2, lag=1)
    assert n.learning.optimize_market() == ("ok", "optimal")
    early = brentq(lambda x: 120 + 100 * (1 + x / 2) ** np.log2(0.8) - 200, 0, 10)
    built = n.c.generators.static["p_nom_opt"][["early", "late"]]
    assert built.tolist() == pytest.approx([early, 10 - early], rel=1e-5)

    n.c.generators.static["p_nom_mod"] = [0, 10, 10]
    assert n.learning.optimize_market() == ("ok", "suboptimal")
    assert "no equilibrium was found" in n.learning.report.cause
    assert n.learning.report.price_error > 0.4


def test_a_start_chooses_among_equilibria():
    best, n = village(), village()
    best.optimize(**MULTI)
    n.learning.optimize_market()
    assert n.learning.results["new_capacity"].tolist() == [0, 0, 0]
    n.learning.optimize_market(learning={"start": best})
    assert n.objective < 0.9 * 8760 * 100 * 70


@pytest.mark.ci_cases(1)
@pytest.mark.parametrize("sees", ["name", None])
@pytest.mark.parametrize("shape", SHAPES[:5])
def test_with_its_subsidies_the_best_plan_is_an_equilibrium(shape, sees):
    best, n = pathway(1, **shape), pathway(1, **shape)
    best.optimize(learning={"method": "sequential"}, **MULTI)
    # A row is a mean over its assets, and the two sites' solar differs in its lifetime.
    paid = best.learning.subsidies(by="name")["saved_elsewhere" if sees else "subsidy"]
    assert n.learning.optimize_market(sees, paid, learning={"start": best}) == ("ok", "optimal")
    assert n.objective == pytest.approx(best.objective, rel=1e-6)
    if shape is SHAPES[0]:
        n.learning.optimize_market(sees, learning={"start": best})
        assert n.objective > best.objective * (1 + 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [SHAPES[0], SHAPES[-1]])
def test_one_region_that_sees_all_builds_the_best_plan(shape):
    best, n = pathway(1, **shape), pathway(1, **shape)
    best.optimize(learning={"method": "sequential"}, **MULTI)
    n.c.buses.static["country"] = "one"
    assert n.learning.optimize_market("country", learning={"start": best}) == ("ok", "optimal")
    assert n.objective == pytest.approx(best.objective, rel=1e-6)


def test_a_subsidy_moves_the_plan_and_is_not_taken_off_its_cost():
    n = village()
    n.optimize(**MULTI)
    least, first = n.objective, n.learning.subsidies()["paid_cost"].iloc[:1] / 2
    assert n.learning.optimize_market(subsidies=first) == ("ok", "optimal")
    assert n.objective == pytest.approx(least)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"sees": "contry"}, "not a bus column"), ({"subsidies": 3}, "must be a Series")],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(LearningError, match=message):
        village().learning.optimize_market(**arguments)
