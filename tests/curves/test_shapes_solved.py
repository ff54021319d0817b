"""Every method optimises shared experience and the other shapes, with a true bound."""

import itertools

import numpy as np
import pytest
from toy import Plant, Toy, vintages

YEARS = [2020, 2030]
EXACT = {"method": "global", "gap": 1e-4}


def check(toy, optimum, *others):
    n = toy.network()
    n.optimize.create_model(multi_investment_periods=True)
    for options in (*others, EXACT):
        assert n.optimize.solve_model(learning=options) == ("ok", "optimal")
        report = n.learning.report
        assert report.objective == pytest.approx(toy.cost(toy.built(n)), 1e-6)
        assert report.lower_bound <= optimum * (1 + 1e-8)
    assert report.objective <= optimum * (1 + 1e-4)
    return n


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.core
def test_all_parameters_together():
    plants = vintages(YEARS, 1.9, lifetime=10) + vintages(
        YEARS, 1.5, "wind", carrier="wind", most=6
    )
    solar = {"learning_rate": {0.1: 0.5, 0.3: 0.5}, "initial_experience": 1, "forgetting": 0.05}
    solar |= {"stages": [{"doublings": 1, "learning_rate": 0.35}], "trend": 0.01, "floor": 0.1}
    wind = {"learning_rate": 0.15, "initial_experience": 3, "learns_from": {"solar": 0.4}}
    wind |= {"research": {2020: 1, 2030: 2}, "research_rate": 0.1, "from_year": 2030}
    toy = Toy(YEARS, [4, 16], [1.1, 1.3], plants, {"solar": solar, "wind": wind}, [2, 5])
    levels = [[0, 4], [0, 10, 16], [0, 4], [0, 6]]
    check(toy, toy.optimum(levels), {"method": "sequential"}, {"method": "binary"})


@pytest.mark.slow
def test_limits_and_packages_stay_on_a_curves_own_build():
    plants = vintages(YEARS, 1.3, "north") + vintages(YEARS, 1.45, "south", country="B")
    curve = {"learning_rate": 0.25, "initial_experience": 1, "by": "country", "packages": [2, 3, 4]}
    curve |= {"regional_spillover": 0.6, "forgetting": 0.02, "max_experience": {"A": 6.5, "B": 50}}
    toy = Toy(YEARS, [4, 14], [1.1, 1.4], plants, {"solar": curve})
    steps = [(a, b - a) for a, b in itertools.combinations_with_replacement([0, 2, 5, 9], 2)]
    n = check(toy, min(toy.cost([*north, *south]) for north in steps for south in steps))
    own = n.learning.results["own_experience"].xs(2030, level="period")
    np.testing.assert_allclose(own, [6, 10])


@pytest.mark.slow
def test_a_free_period_rising_weights_and_next_to_no_experience():
    years = [2020, 2030, 2040]
    plants = [Plant("solar", 2020, 400, 10, most=1e-3), *vintages(years[1:], 400, lifetime=10)]
    curve = {"solar": {"learning_rate": 0.2, "initial_experience": 1e-7}}
    toy = Toy(years, [5, 8, 20], [1, 1, 1], plants, curve, [0, 7, 9])
    check(toy, toy.optimum([[0, 1e-3], [0, 8], [0, 20]]))


@pytest.mark.slow
def test_a_myopic_investor_sees_what_is_left_of_a_neighbours_experience():
    plants = [Plant("north", 2020, 0.5, 10), Plant("south", 2030, 1.2, country="B")]
    curve = {"learning_rate": 0.2, "initial_experience": 1, "by": "country"}
    curve |= {"regional_spillover": 0.5, "forgetting": 1 - 0.5**0.1}
    toy = Toy(YEARS, [9, 3], [1, 1], plants, {"solar": curve})
    n = toy.network()
    assert n.learning.optimize_myopic() == ("ok", "optimal")
    # B starts with 1.5 and keeps half of 1.5 + 9 / 2: one doubling.
    assert n.c.buses.dynamic["marginal_price"]["A"].iloc[1] == pytest.approx(1.2 * 0.8)
    assert n.objective == pytest.approx(toy.cost([9, 3]))
