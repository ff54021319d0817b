"""The settings of "Coming from other models" against the formulas in WITCH's and NEMS's source."""

import math

import numpy as np
import pytest
from toy import Toy, vintages

YEARS = [2020, 2025, 2030, 2035, 2040]


def factors_paid(technologies, built):
    """The cost factor by period of each technology, for new capacities given by carrier."""
    plants = [plant for name in built for plant in vintages(YEARS, 1.0, name, carrier=name)]
    n = Toy(YEARS, [1] * 5, [1] * 5, plants, technologies).network()
    names = [plant.name for plant in plants]
    n.c.generators.static.loc[names, "p_nom_opt"] = np.concatenate(list(built.values()))
    factors = n.learning.evaluate()["cost_factor"]
    return {name: factors[name].to_numpy() for name in technologies}


def before_each_period(initial, built):
    return initial + np.cumsum([0, *built[:-1]])


def test_witchs_wind_learns_from_the_other_kind_down_to_its_floor():
    built = {"on": [300.0, 900, 4000, 30000, 10], "off": [20.0, 200, 100, 900, 10]}
    initial, rate = {"on": 700, "off": 35}, {"on": 0.23, "off": 0.10}
    cost_in_2020, floor_cost = {"on": 1.5, "off": 3.0}, {"on": 0.5, "off": 0.9}
    other = {"on": "off", "off": "on"}
    technologies = {
        kind: {"learning_rate": rate[kind], "initial_experience": initial[kind], "lag": 1}
        | {"floor": floor_cost[kind] / cost_in_2020[kind], "floor_mode": "clip"}
        | {"learns_from": {other[kind]: 0.8}}
        for kind in built
    }
    paid = factors_paid(technologies, built)
    wcum = {kind: before_each_period(initial[kind], built[kind]) for kind in built}
    for kind in built:
        shared = wcum[kind] + 0.8 * wcum[other[kind]]
        on_curve = cost_in_2020[kind] * (shared / shared[0]) ** math.log2(1 - rate[kind])
        expected = np.maximum(floor_cost[kind], on_curve)
        np.testing.assert_allclose(cost_in_2020[kind] * paid[kind], expected, rtol=1e-10)
    assert paid["on"][-1] == pytest.approx(0.5 / 1.5)


def test_witchs_two_factor_curve():
    lbd, lbr, gap = -0.160, -0.193, 10
    stock = {2010: 1.0, 2015: 1.2, 2020: 2.0, 2025: 2.5, 2030: 4.0}
    built = [10.0, 50, 0, 400, 10]
    technology = {"learning_rate": 1 - 2**lbd, "research_rate": 1 - 2**lbr, "lag": 1}
    technology |= {
        "research": {year + gap: k for year, k in stock.items()},
        "initial_experience": 20,
    }
    knowledge = np.array([stock[year - gap] for year in YEARS])
    expected = (knowledge / stock[2010]) ** lbr * (before_each_period(20, built) / 20) ** lbd
    paid = factors_paid({"battery": technology}, {"battery": built})
    np.testing.assert_allclose(paid["battery"], expected, rtol=1e-10)


def nems_factor(capacity, initial, doublings, rates, most_learning):
    """Power laws A N^-B that meet at the breakpoints."""
    exponents = [-math.log2(1 - rate) for rate in rates]
    starts = initial * 2.0 ** np.cumsum([0, *doublings])
    intercepts = [initial ** exponents[0]]
    for start, before, after in zip(starts[1:], exponents, exponents[1:], strict=False):
        intercepts.append(intercepts[-1] * start**-before / start**-after)
    step = np.searchsorted(starts, capacity, side="right") - 1
    return max(intercepts[step] * capacity ** -exponents[step], 1 - most_learning)


def test_nems_components_of_each_maturity():
    built, abroad = [1500.0, 20e3, 400e3, 9e6, 10], {2020: 0, 2040: 8000}
    components = {
        "revolutionary": ([3, 5], [0.2, 0.1, 0.01], 0.7),
        "evolutionary": ([5], [0.1, 0.01], 0.5),
        "conventional": ([], [0.01], 0.1),
    }
    technologies = {}
    for name, (doublings, rates, most) in components.items():
        stages = [
            {"doublings": d, "learning_rate": r} for d, r in zip(doublings, rates, strict=False)
        ]
        technologies[name] = (
            {"members": {"plant": 0.5}, "share": 0.3, "initial_experience": 500, "lag": 1}
            | {"learning_rate": rates[-1], "floor": 1 - most, "floor_mode": "clip"}
            | {"rest_of_world": abroad, "spillover": 0.25}
            | ({"stages": stages} if stages else {})
        )
    paid = factors_paid(technologies, {"plant": built})
    capacities = before_each_period(500, 0.5 * np.array(built)) + 0.25 * np.linspace(0, 8000, 5)
    for name, parameters in components.items():
        expected = [nems_factor(capacity, 500, *parameters) for capacity in capacities]
        np.testing.assert_allclose(paid[name], expected, rtol=1e-10)
