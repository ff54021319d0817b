"""The proof for a lag over many periods, against sampling and against SciPy."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import minimize
from toy import Plant, Toy, random_extended_toy, vintages

from pypsa_learning.formulation.program import Box, Writer
from pypsa_learning.methods.problem import Problem
from pypsa_learning.methods.proof import ramps
from pypsa_learning.methods.proof.envelope import envelope, shortfalls
from pypsa_learning.solvers.highs import SmallLpSolver

YEARS = list(range(2020, 2044, 2))
BROWN = Path(__file__).parents[2] / "examples" / "brown.py"


def lagged_model(seed):
    """Any curve, on vintages of any cost, of which some are missing."""
    random, drawn = np.random.default_rng(seed), random_extended_toy(seed).technologies["solar"]
    curve = {k: v for k, v in drawn.items() if k not in ("packages", "learns_from", "members")}
    curve |= {"lag": 1 + (seed % 7 == 6), "vintage_costs": "keep"}
    if seed % 2:
        curve["driver"] = "output" if seed % 5 == 4 else "cumulative_output"
    costs = random.uniform(1, 1 + seed % 3, len(YEARS))
    plants = [Plant("solar", year, cost) for year, cost in zip(YEARS, costs, strict=True)]
    plants = [plant for plant in plants if plant.year == YEARS[0] or random.random() > 0.1]
    ones, weights = np.ones(len(YEARS)), list(0.9 ** np.arange(len(YEARS)))
    return Toy(YEARS, ones, ones, plants, {"solar": curve}, weights).membership().cost_model


def state_of(model, built):
    """Each unit is fully used."""
    built = built * (model.spend_weight > 0)
    gained = built.cumsum(axis=1) * model.years_counted if model.from_output[0] else built
    return np.stack([model.driver_of(gained), built])


@pytest.mark.quick_cases(12)
@pytest.mark.parametrize("seed", range(60))
def test_no_state_of_a_box_costs_less_than_its_planes(seed, monkeypatch):
    monkeypatch.setattr(ramps, "MOST_RAMP_ERROR", 1e9)
    random, model = np.random.default_rng(seed), lagged_model(seed)
    planned = random.uniform(0.01, 1) * random.uniform(1, 1.5) ** np.arange(len(YEARS))
    plan = state_of(model, planned)
    for spread in (0, 0.01, 0.1, 0.1, 0.5, 0.5, 3, 3):
        state = state_of(model, planned * random.lognormal(0, spread, len(YEARS)))
        # Idle capacity, and experience that no purchase has brought.
        state[0] *= random.choice([1, 1, 0.8, 1.2])
        found = ramps.close_ramps(model, plan, lambda k, f, s=state: np.tensordot(f, s[:, k]))
        for below, above in ((1, 1), (0.9, 1.1), (0, 10), (0.5, np.inf)):
            box = Box(below * state, above * (state + 1e-12))
            for ramp in found:
                assert ramp.plane(box).at(state) <= model.cost(state) * (1 + 1e-10)


@pytest.mark.parametrize("driver", ["capacity", "cumulative_output"])
def test_the_lp_of_a_wide_box_misses_far_less_of_a_smooth_ramp(driver):
    curve = {"learning_rate": 0.2, "initial_experience": 50, "lag": 1, "driver": driver}
    ones, weights = np.ones(len(YEARS)), list(0.9 ** np.arange(len(YEARS)))
    toy = Toy(YEARS, ones, ones, vintages(YEARS, 1), {"solar": curve}, weights)
    model = toy.membership().cost_model
    plan = state_of(model, 1.3 ** np.arange(len(YEARS)))
    found = ramps.close_ramps(model, plan, lambda k, functions: np.zeros(len(functions)))
    box, writer = Box(plan * [[[0.8]], [[0]]], plan * [[[1.25]], [[9]]]), Writer(shared=0)
    columns = writer.columns(plan.size).reshape(plan.shape)
    problem, missed = Problem(writer.program(), columns, np.full(plan.shape, 4.0), model), []
    for below in (envelope(model, box), envelope(model, box, found)):
        fixed = problem.within(problem.relaxed(box, below), Box(plan, plan))
        missed.append(model.cost(plan) - fixed.objective(SmallLpSolver().solve(fixed).primal))
        assert missed[-1] == pytest.approx(sum(map(np.sum, shortfalls(model, below, plan))))
    assert 0 < missed[1] < missed[0] / 3


@pytest.mark.slow
@pytest.mark.ci_cases(1)
@pytest.mark.parametrize("second_yield", [1, 1.5])
@pytest.mark.parametrize("driver", ["cumulative_output", "capacity"])
def test_a_close_proof_over_many_periods_holds_against_local_searches(driver, second_yield):
    """A second site that yields more for its money must not be lost by what holds for the first."""
    count, weights = len(YEARS), 0.9 ** np.arange(len(YEARS))
    initial = 30 if driver == "cumulative_output" else 0.5
    curve = {"learning_rate": 0.2, "initial_experience": initial, "lag": 1, "driver": driver}
    plants = vintages(YEARS, 1.5) + vintages(YEARS[3:], 1.5, site="hill", most=0.2)
    n = Toy(YEARS, [10] * count, [1] * count, plants, {"solar": curve}, list(weights)).network()
    yields = np.where([plant.site == "hill" for plant in plants], second_yield, 1)
    n.c.generators.static.loc[[plant.name for plant in plants], "p_max_pu"] = yields
    stands = np.array([[plant.year <= year for plant in plants] for year in YEARS])

    def cost(built):
        output = np.minimum(stands @ (built * yields), 10)
        so_far = 10 * output.cumsum() if driver == "cumulative_output" else stands @ built
        factors = (1 + np.append(0, so_far[:-1]) / initial) ** np.log2(0.8)
        paid = 1.5 * (weights @ stands) * factors[stands.argmax(axis=0)]
        return paid @ built + weights @ (10 - output)

    starts = np.random.default_rng(0).uniform(0, 0.2, (5, len(plants))) * [[1], [1], [5], [5], [9]]
    limits = [(0, min(plant.most, 10)) for plant in plants]
    best = min(minimize(cost, start, bounds=limits, method="SLSQP").fun for start in starts)
    n.optimize(multi_investment_periods=True, learning={"method": "global", "gap": 0.005})
    assert best * 0.99 <= n.learning.report.lower_bound <= best
    assert n.objective <= best * 1.005


@pytest.mark.slow
@pytest.mark.ci
def test_the_default_proves_one_percent_on_browns_example():
    n = runpy.run_path(str(BROWN))["network"]("a budget, and learning")
    assert n.optimize(multi_investment_periods=True) == ("ok", "optimal")
    assert n.learning.report.gap <= 0.01


@pytest.mark.slow
def test_so_it_does_where_a_free_asset_counts_the_output(shared_data):
    brown = runpy.run_path(str(shared_data / "brown" / "brown.py"))
    n = brown["network"]((15, 35))
    tie = brown["with_meter"](n)
    assert n.optimize(multi_investment_periods=True, extra_functionality=tie) == ("ok", "optimal")
    assert round(n.objective + brown["sunk"]((15, 35))) == 1020
