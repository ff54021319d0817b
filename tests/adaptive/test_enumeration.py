"""Adaptive plans against backward induction, on grids that hold the optimum."""

import os
from dataclasses import replace

import numpy as np
import pytest
from adaptive_crosscheck import Case, random_case
from toy import Toy, vintages

YEARS = [2020, 2030, 2040]
RATES = {0.0: 0.3, 0.15: 0.3, 0.35: 0.4}
EXAMPLES = int(os.environ.get("ADAPTIVE_EXAMPLES", "2"))


def solar_case(trigger, **parameters):
    """Whole numbers of demand and a concave cost put the optimum on whole capacities."""
    solar = {"learning_rate": RATES, "initial_experience": 1} | parameters
    toy = Toy(YEARS, [2, 3, 6], [0.6, 1, 1.1], vintages(YEARS, 1.5), {"solar": solar})
    return Case(toy, {"solar": trigger}, [range(7)] * 3)


def assert_optimal(case, plan):
    assert case.faults(plan) == []
    assert plan.expected_cost == pytest.approx(case.optimum(), 1e-7)
    assert plan.report.condition == "optimal"


@pytest.fixture(scope="module")
def grid():
    return solar_case({"year": 2020}).grid


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    "trigger",
    [{"year": 2020}, {"year": 2031}, {"year": 2041}, {"experience": 2}],
    ids=["at once", "in 2040", "never", "by experience"],
)
def test_it_equals_enumeration_and_so_do_its_values(grid, trigger):
    case = solar_case(trigger)
    case.grid = grid
    assert_optimal(case, plan := case.solve())
    known, adaptive, single = case.clairvoyant(), case.optimum(), case.single()
    assert plan.value_of_adapting == pytest.approx(single - adaptive, abs=1e-6)
    assert plan.value_of_information == pytest.approx(adaptive - known, abs=1e-6)
    assert (adaptive > known + 1e-3) == (trigger != {"year": 2020})
    assert (adaptive < single - 1e-3) == (trigger != {"year": 2041})
    if "experience" in trigger:
        # At a rate of 0 a plant never pays: it was built in order to find out.
        assert case.toy.built(plan.networks[0]).sum() == pytest.approx(1)


@pytest.mark.slow
def test_two_rates_and_a_third_that_stays_uncertain():
    years = YEARS[:2]
    plants = [*vintages(years, 1.5), *vintages(years, 1.2, "wind", carrier="wind")]
    technologies = {
        "solar": {"learning_rate": {0.0: 0.5, 0.45: 0.5}, "initial_experience": 1, "share": 0.9},
        "wind": {"learning_rate": {0.0: 0.6, 0.3: 0.4}, "initial_experience": 2},
        "frames": {"learning_rate": {0.1: 0.5, 0.3: 0.5}, "initial_experience": 3, "share": 0.1},
    }
    technologies["frames"]["members"] = {"solar": 1}
    toy = Toy(years, [1, 3], [0.8, 1.1], plants, technologies)
    case = Case(toy, {"solar": {"experience": 2}, "wind": {"experience": 3}}, [range(4)] * 4)
    assert_optimal(case, plan := case.solve())
    assert case.clairvoyant() + 1e-3 < plan.expected_cost < case.single() - 1e-3
    rates = plan.networks[1].learning.technologies["learning_rate"]
    assert rates.to_dict() == {"solar": 0, "wind": 0.3, "frames": {0.1: 0.5, 0.3: 0.5}}


@pytest.mark.slow
def test_packages_pass_the_threshold_in_whole_steps():
    case = solar_case({"experience": 1.5}, packages=[1, 2, 3])
    case = replace(case, levels=[[0, 1, 2, 3, 5, 6]] * 3)
    assert_optimal(case, case.solve())


@pytest.mark.slow
def test_a_milp_finds_it_and_claims_no_more_than_is_true(grid):
    case = solar_case({"experience": 2})
    case.grid = grid
    plan = case.solve(method="binary", gap=0.01)
    assert case.faults(plan, gap=np.inf) == []
    assert plan.expected_cost == pytest.approx(case.optimum(), 1e-7)
    assert plan.report.model_objective <= plan.expected_cost * (1 + 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(EXAMPLES))
def test_any_mixture_of_parameters(seed):
    case = random_case(seed)
    assert case.faults(case.solve(gap=1e-3), 1e-3) == []
