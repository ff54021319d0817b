"""Every method reports a bound, which lies below the enumerated optimum."""

import math
import os

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from networks import one_year, residual_load, solar_cost
from toy import Toy, random_extended_toy, random_toy, vintages

from pypsa_learning.formulation.program import Writer
from pypsa_learning.solvers.interface import Outcome

EXACT = {"method": "global", "gap": 1e-5}
SEQUENTIAL, BINARY = {"method": "sequential"}, {"method": "binary"}
METHODS = [EXACT, {}, SEQUENTIAL, BINARY, {"method": "sos2"}]
YEARS = [2020, 2030, 2040]
SEEDS = int(os.environ.get("SEEDS", 8))


def check_all_methods(toy, optimum, methods=(EXACT, SEQUENTIAL, BINARY)):
    """A plan that beats the enumeration, which is finite, lowers the bar for every bound."""
    n = toy.network()
    n.optimize.create_model(multi_investment_periods=True)
    for options in methods:
        assert n.optimize.solve_model(learning=options)[0] == "ok"
        report = n.learning.report
        assert report.objective == n.objective == pytest.approx(toy.cost(toy.built(n)), 1e-6)
        optimum = min(optimum, toy.cost(toy.built(n)))
        # The one method that the manual lets off.
        if not (options is SEQUENTIAL and any("packages" in t for t in toy.technologies.values())):
            assert -math.inf < report.lower_bound <= optimum * (1 + 1e-8)
            assert report.gap <= (0.01 if options == {} else 1)
        assert n.c.buses.dynamic["marginal_price"].notna().all().all()
        if options is EXACT:
            assert report.gap <= 1e-5
            assert report.objective <= optimum * (1 + 1e-5)
    return n


@pytest.fixture
def on_the_master(monkeypatch):
    """As a model with many snapshots is proven."""
    monkeypatch.setattr("pypsa_learning.methods.proof.relaxation.needs_no_master", lambda *_: False)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("seed", range(0, SEEDS, 2))
def test_random_cases_against_enumeration(seed):
    toy = (random_extended_toy if seed % 4 else random_toy)(seed)
    textbook = {"method": "binary", "segments": 3, "breakpoints": "times", "warm_start": False}
    check_all_methods(toy, toy.optimum(), [EXACT, SEQUENTIAL, BINARY, textbook])


@pytest.mark.ci_cases(1)
@pytest.mark.usefixtures("on_the_master")
@pytest.mark.parametrize("seed", range(1, SEEDS, 2))
def test_random_cases_on_the_master(seed):
    toy = (random_extended_toy if seed % 4 == 1 else random_toy)(seed)
    check_all_methods(toy, toy.optimum())


@pytest.mark.slow
def test_a_first_vintage_that_costs_nothing():
    toy = random_extended_toy(7)
    assert any(plant.cost == 0 for plant in toy.plants)
    check_all_methods(toy, toy.optimum(), [EXACT])


@given(st.lists(st.floats(-5, 5), min_size=2, max_size=2))
def test_any_duals_prove_a_true_bound(duals):
    writer = Writer(shared=0)
    x = writer.columns(2, upper=10)
    writer.rows(([1, 1], x), lower=4)
    writer.rows(([1, -1], x), upper=1)
    program = writer.program().with_values(x, cost=[1, 2])
    outcome = Outcome("optimal", np.array([2.5, 1.5]), np.array(duals))
    assert outcome.lower_bound(program) <= 5.5 + 1e-12


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("seed", [3, 8])
def test_bounds_from_inexact_interior_point_solutions(seed, monkeypatch):
    monkeypatch.setattr("pypsa_learning.settings.MOST_SIMPLEX_ENTRIES", 0)
    toy = random_toy(seed)
    report, optimum = toy.solved(method="global", gap=2e-3).learning.report, toy.optimum()
    assert report.lower_bound <= optimum <= report.objective * (1 + 1e-7)
    assert report.gap <= 2e-3


@pytest.mark.slow
def test_rising_period_weights():
    curve = {"solar": {"learning_rate": 0.3, "initial_experience": 1}}
    toy = Toy(
        YEARS, [2, 4, 16], [1.0, 1.0, 1.0], vintages(YEARS, 2.2, lifetime=10), curve, [1, 3, 10]
    )
    n = check_all_methods(toy, toy.optimum(), METHODS)
    assert toy.built(n)[0] > 2, "it pays to build early for the learning alone"


def test_global_escapes_where_sequential_is_trapped():
    built = np.linspace(0, 120, 1201)
    costs = solar_cost(built, 2.4) + 10 * residual_load(built).sum(axis=1)
    n = one_year(capital_cost=2.4)
    n.optimize(learning={"method": "sequential"})
    assert n.learning.report.lower_bound <= costs.min() < n.objective / 1.01
    assert n.optimize.solve_model(learning=EXACT) == ("ok", "optimal")
    assert n.learning.report.lower_bound <= costs.min() == pytest.approx(n.objective)


@pytest.mark.ci_cases(1)
@pytest.mark.parametrize("lag", [1, 2])
def test_lag(lag):
    curve = {"learning_rate": 0.3, "initial_experience": 1, "lag": lag}
    curve["rest_of_world"] = {2020: 1, 2040: 4}
    toy = Toy(YEARS, [3, 8, 16], [1.0, 1.0, 1.0], vintages(YEARS, 1.3), {"solar": curve})
    check_all_methods(toy, toy.optimum())


@pytest.mark.ci_cases(1)
@pytest.mark.parametrize(
    "pricing",
    [
        {"package_price": "first_unit"},
        {"package_price": "average"},
        {"rest_of_world_timing": "average"},
        {"lag": 1},
    ],
)
def test_packages(pricing):
    curve = {"learning_rate": 0.25, "initial_experience": 2, "packages": [1, 2, 3, 6]} | pricing
    curve["rest_of_world"] = {2020: 1, 2050: 9}
    plants = vintages(YEARS, 1.4, lifetime=20)
    toy = Toy(YEARS, [2, 7, 11], [1.1, 0.8, 1.2], plants, {"solar": curve}, [3, 5, 4])
    check_all_methods(toy, toy.optimum(levels=[range(13)] * 3))


@pytest.mark.slow
def test_packages_of_members_with_unequal_costs():
    plants = vintages(YEARS[:2], 1.2, "roof", most=2) + vintages(YEARS[:2], 1.5, "field")
    curve = {"solar": {"learning_rate": 0.25, "initial_experience": 2, "packages": [3, 3, 4]}}
    toy = Toy(YEARS[:2], [4, 9], [1.1, 1.2], plants, curve)
    check_all_methods(toy, toy.optimum(levels=[range(3), range(3), range(11), range(11)]), METHODS)


@pytest.mark.slow
def test_composite_and_regional_curves():
    plants = vintages(YEARS[:2], 1.5, "north", most=6) + vintages(
        YEARS[:2], 1.7, "south", country="B"
    )
    modules = {"share": 0.5, "learning_rate": 0.2, "rest_of_world": {2020: 10, 2030: 40}}
    local = {"share": 0.5, "learning_rate": 0.3, "by": "country"}
    common = {"members": {"solar": 1}, "initial_experience": 1}
    curves = {"modules": modules | common, "balance": local | common}
    toy = Toy(YEARS[:2], [5, 16], [1.2, 1.2], plants, curves)
    check_all_methods(toy, toy.optimum())


@pytest.mark.slow
def test_a_bounded_cumulative_cost_needs_no_bound_on_capacity():
    curve = {"solar": {"learning_rate": 0.6, "initial_experience": 1}}
    toy = Toy(YEARS[:2], [500, 900], [0.1, 0.1], vintages(YEARS[:2], 30), curve)
    report = toy.solved(**EXACT).learning.report
    # Building all at once costs 2 * 30 * the integral of r^b from 1 to 901.
    b = math.log2(0.4)
    assert report.lower_bound <= toy.optimum() <= 60 * (901 ** (b + 1) - 1) / (b + 1) + 1e-6
    assert report.objective == pytest.approx(toy.optimum(), 1e-5)
