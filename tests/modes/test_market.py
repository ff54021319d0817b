"""Plain PyPSA is the judge: at the prices that a market's plan brings about, it must be optimal."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from networks import YEARS, random_pathway
from scipy.integrate import quad
from scipy.optimize import brentq
from toy import Plant, Toy, vintages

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


@pytest.mark.slow
@pytest.mark.ci
def test_a_start_chooses_among_equilibria():
    best, n = village(), village()
    best.optimize(**MULTI)
    n.learning.optimize_market()
    assert n.learning.results["new_capacity"].tolist() == [0, 0, 0]
    n.learning.optimize_market(learning={"start": best})
    assert n.objective < 0.9 * 8760 * 100 * 70


@pytest.mark.ci_cases(1)
@pytest.mark.parametrize("sees", [None, "name"])
@pytest.mark.parametrize("shape", SHAPES[:5])
def test_with_its_subsidies_the_best_plan_is_an_equilibrium(shape, sees):
    """The two sites' solar differs in its lifetime, so a row without `by` is a mean."""
    best, n = pathway(1, **shape), pathway(1, **shape)
    best.optimize(learning={"method": "sequential"}, **MULTI)
    paid = best.learning.subsidies(by=sees)["saved_elsewhere" if sees else "subsidy"]
    assert n.learning.optimize_market(sees, paid, learning={"start": best}) == ("ok", "optimal")
    assert n.objective == pytest.approx(best.objective, rel=1e-6)
    if shape is SHAPES[0]:
        n.learning.optimize_market(sees, learning={"start": best})
        assert n.objective > best.objective * (1 + 1e-6)


def paid_by_state(n):
    return -n.learning.accounts()["net"].xs("state", level="party").sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    "curve",
    [
        {"lag": 1, "driver": "output"},
        {"lag": 1, "driver": "cumulative_output", "assets": {"solar-*": 1, "b-*": 1.5}},
        # These two build for the learning alone, the first up to a kink.
        {"lag": 1, "floor": 0.7, "floor_mode": "clip"},
        {"lag": 1},
        {"growth_costs": {0.02: 0.3}, "growth_start": 0.1, "assets": {"solar-*": 1, "b-*": 2}},
    ],
    ids=str,
)
def test_with_the_whole_table_each_asset_gets_what_it_needs(curve, caplog):
    plants = vintages(YEARS, 4, lifetime=10) + vintages(YEARS, 4.5, "b", lifetime=20, most=9)
    solar = {"learning_rate": 0.2, "initial_experience": 2} | curve
    toy = Toy(YEARS, [1, 60, 70], [5] * 3, plants, {"solar": solar}, [9, 7, 5])
    best, n = toy.solved(gap=1e-4), toy.network()
    status = n.learning.optimize_market(None, best.learning.subsidies(), learning={"start": best})
    assert status == ("ok", "optimal")
    assert n.objective == pytest.approx(best.objective, rel=1e-6)
    assert paid_by_state(n) == pytest.approx(paid_by_state(best), rel=1e-3)
    assert "subsid" not in caplog.text


@pytest.mark.slow
def test_a_start_keeps_the_output_that_it_made_for_the_learning_alone():
    curve = {
        "learning_rate": 0.2,
        "initial_experience": 20,
        "driver": "cumulative_output",
        "lag": 1,
    }
    plants = [Plant("none", 2020, 4, most=0), *vintages(YEARS[1:], 4, lifetime=10)]
    n = Toy(YEARS, [30, 60, 70], [5] * 3, plants, {"solar": curve}, [9, 7, 5]).network()
    dear = {"p_nom": 30, "build_year": 2020, "lifetime": 10, "marginal_cost": 9}
    n.add("Generator", "old", bus="A", carrier="solar", **dear)
    best = n.copy()
    best.optimize(learning={"method": "sequential"}, **MULTI)
    assert 1 < best.c.generators.dynamic["p"]["old"].iloc[0] < 29
    status = n.learning.optimize_market(None, best.learning.subsidies(), learning={"start": best})
    assert status == ("ok", "optimal")
    assert n.objective == pytest.approx(best.objective, rel=1e-6)


@pytest.mark.slow
def test_only_a_subsidy_that_is_truly_above_the_price_makes_endless_building_pay(caplog):
    curve = {"learning_rate": 0.2, "initial_experience": 2, "lag": 1}
    toy = Toy(YEARS, [1, 60, 70], [5] * 3, vintages(YEARS, 4, lifetime=10), {"solar": curve})
    best, n = toy.solved(gap=1e-4), toy.network()
    needed, start = best.learning.subsidies()["subsidy"], {"learning": {"start": best}}
    assert needed.iloc[0] == pytest.approx(4)
    assert n.learning.optimize_market(None, needed * (1 + 1e-6), **start) == ("ok", "optimal")
    assert n.objective == pytest.approx(best.objective)
    assert n.learning.optimize_market(None, needed * 1.1, **start) == ("warning", "unbounded")
    assert "Lower the subsidies" in caplog.text


@pytest.mark.slow
def test_any_other_number_goes_to_the_assets_of_a_row_alike(caplog):
    n = pathway(1, **SHAPES[0])
    n.optimize(learning={"method": "sequential"}, **MULTI)
    half = n.learning.subsidies()["subsidy"].xs("solar", level="carrier", drop_level=False) / 2
    assert n.learning.optimize_market(subsidies=half) == ("ok", "optimal")
    assert "get the same subsidy, though they differ" in caplog.text
    plain = n.learning.exogenous(n.learning.results)
    plants = plain.c.generators.static
    plants["capital_cost"] -= plants["build_year"].map(half.droplevel([0, 1, 2])).fillna(0)
    plain.optimize(**MULTI)
    assert plain.objective == pytest.approx(n.objective - paid_by_state(n), rel=1e-7)


@pytest.mark.slow
def test_a_subsidy_on_output_that_is_left_out_or_has_no_row_is_warned_of(caplog):
    plants = [Plant("old", 2020, 4, 20), Plant("new", 2040, 4)]
    curve = {"learning_rate": 0.2, "initial_experience": 2, "driver": "cumulative_output", "lag": 1}
    toy = Toy(YEARS, [3, 9, 20], [5] * 3, plants, {"solar": curve})
    toy.solved(method="sequential").learning.subsidies()
    assert "Output needs a subsidy in \"('Generator', 'solar', 'global', 2030)" in caplog.text
    caplog.clear()
    toy.plants.append(Plant("none", 2030, 4, most=0))
    n = toy.solved(method="sequential")
    table = n.learning.subsidies()
    assert "subsid" not in caplog.text
    assert table["output_subsidy"].iloc[1] > 0
    n.learning.optimize_market(subsidies=table["subsidy"])
    assert "pass the whole table" in caplog.text


@pytest.mark.slow
def test_investors_meet_a_target_at_the_price_of_their_loss():
    n = village(learning_rate=0.05, min_experience={2030: 6})
    assert n.learning.optimize_market() == ("ok", "optimal")
    first = n.learning.results.iloc[0]
    assert n.learning.results["new_capacity"].tolist() == pytest.approx([2, 0, 0])
    # A MW makes a quarter of a MW for ten years, at the mean of Wright's curve less diesel's cost.
    mean = quad(lambda x: 120 * (x / 4) ** np.log2(0.95), 4, 6)[0] / 2
    assert first["target_price"] == pytest.approx((mean - 100) * 0.25 * 87600)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [SHAPES[0], SHAPES[-1]])
def test_one_region_that_sees_all_builds_the_best_plan(shape):
    best, n = pathway(1, **shape), pathway(1, **shape)
    best.optimize(learning={"method": "sequential"}, **MULTI)
    n.c.buses.static["country"] = "one"
    assert n.learning.optimize_market("country", learning={"start": best}) == ("ok", "optimal")
    assert n.objective == pytest.approx(best.objective, rel=1e-6)


@pytest.mark.slow
@pytest.mark.ci
def test_a_subsidy_moves_the_plan_and_is_not_taken_off_its_cost():
    n = village()
    n.optimize(**MULTI)
    least, first = n.objective, n.learning.subsidies()["paid_cost"].iloc[:1] / 2
    assert n.learning.optimize_market(subsidies=first) == ("ok", "optimal")
    assert n.objective == pytest.approx(least)


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"sees": "contry"}, "not a bus column"), ({"subsidies": 3}, "must be a Series")],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(LearningError, match=message):
        village().learning.optimize_market(**arguments)
