"""Prices after large LPs are those at the plan's own marginal costs."""

from dataclasses import replace

import numpy as np
import pytest
from networks import one_year, random_pathway

from pypsa_learning.methods import duals
from pypsa_learning.methods.search import Search

SUN = np.random.default_rng(0).uniform(0, 1, 150) ** 2


@pytest.mark.slow
@pytest.mark.ci
def test_solar_earns_its_marginal_cost_or_the_report_says_by_how_much_it_misses(monkeypatch):
    monkeypatch.setattr("pypsa_learning.settings.MOST_SIMPLEX_ENTRIES", 0)
    n, missed = one_year(len(SUN), p_max_pu=SUN, capital_cost=300), {}
    n.optimize.create_model()
    for exact in (True, False):
        n.optimize.solve_model(learning={"method": "sequential", "exact_prices": exact})
        built = n.c.generators.static.loc["solar", "p_nom_opt"]
        earned = n.c.buses.dynamic["marginal_price"]["a"] @ SUN
        missed[exact] = abs(earned / (300 * (1 + built / 2) ** np.log2(0.8)) - 1)
        assert missed[exact] <= 2 * n.learning.report.price_error + 2e-4
        assert ("prices may be off" in repr(n.learning.report)) != exact
    assert missed[True] == pytest.approx(0, abs=1e-5)
    assert missed[False] > 2e-4


@pytest.fixture
def narrow_lps(monkeypatch):
    """Whether the duals of each narrow LP were used."""
    monkeypatch.setattr("pypsa_learning.settings.MOST_SIMPLEX_ENTRIES", 0)
    used, solve = [], duals.narrow_prices

    def recorded(*arguments):
        found = solve(*arguments)
        used.append(found is not None)
        return found

    monkeypatch.setattr(duals, "narrow_prices", recorded)
    return used


def add_idle_hydrogen(n):
    """A chain that is too dear to build, so that nothing pins its prices down."""
    n.add("Carrier", ["hydrogen", "electrolysis"])
    n.add("Bus", "hydrogen", carrier="hydrogen")
    option = {"p_nom_extendable": True, "build_year": 2020, "lifetime": 30, "capital_cost": 60}
    n.add("Link", "electrolysis", bus0="a", bus1="hydrogen", carrier="electrolysis", **option)
    n.add("Link", "turbine", bus0="hydrogen", bus1="b", carrier="hydrogen", **option)
    n.learning.add("electrolysis", learning_rate=0.05, initial_experience=100)


def prices_of(seed, solver="highs", **learning):
    n = random_pathway(seed, hours=24)
    add_idle_hydrogen(n)
    learning |= {"method": "sequential"}
    n.optimize(multi_investment_periods=True, solver_name=solver, learning=learning)
    assert n.learning.report.price_error == 0
    return n.c.buses.dynamic["marginal_price"].to_numpy()


def assert_those_of_the_whole_lp(prices, seed, monkeypatch, solver="highs"):
    monkeypatch.setattr(duals, "narrow_prices", lambda *_: None)
    whole = prices_of(seed, solver)
    assert (np.abs(prices - whole).sum(axis=0) <= 0.01 * np.abs(whole).sum(axis=0)).all()


@pytest.mark.ci_cases(1)
@pytest.mark.parametrize(
    ("seed", "solver"), [(0, "highs"), (1, "highs"), (2, "highs"), (0, "scip")]
)
def test_a_narrow_lp_gives_the_prices_of_the_whole_one(seed, solver, narrow_lps, monkeypatch):
    prices = prices_of(seed, solver)
    assert narrow_lps == [True]
    assert_those_of_the_whole_lp(prices, seed, monkeypatch, solver)


@pytest.mark.slow
def test_an_lp_on_which_highs_is_unsteady_gets_exact_prices_from_the_whole(narrow_lps, monkeypatch):
    monkeypatch.setattr("pypsa_learning.solvers.highs._HUGE", 0)
    monkeypatch.setattr("pypsa_learning.solvers.highs._LONG", 30)
    assert np.isfinite(prices_of(0)).all()
    assert narrow_lps == []


@pytest.mark.slow
def test_duals_of_a_narrow_lp_that_are_off_give_way_to_the_whole_one(narrow_lps, monkeypatch):
    solve = Search.solve_apart

    def off(search, program, request):
        outcome = solve(search, program, request)
        return replace(outcome, duals=outcome.duals + 0.2 * search.plan.prices.duals)

    monkeypatch.setattr(Search, "solve_apart", off)
    prices = prices_of(0)
    assert narrow_lps == [False]
    assert_those_of_the_whole_lp(prices, 0, monkeypatch)
