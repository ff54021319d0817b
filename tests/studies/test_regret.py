import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pypsa
import pytest
import xarray as xr
from networks import one_year, random_pathway, residual_load
from toy import Toy, vintages

from pypsa_learning import LearningError, open_sweep, sweep
from pypsa_learning.compat.pypsa_api import copy_without_model
from pypsa_learning.history import storage
from pypsa_learning.plots.studies import plot_regret
from pypsa_learning.studies.sweep import job, regret
from pypsa_learning.studies.sweep.cases import apply_case
from pypsa_learning.studies.sweep.schedule import Schedule


def cost(built, rate, share=1):
    """Of `one_year`, by Wright's law."""
    a = np.log2(1 - rate) + 1
    solar = share * 24 / a * ((1 + built / 2) ** a - 1) + (1 - share) * 12 * built
    return solar + 10 * residual_load(built).sum(axis=-1)


@pytest.fixture(scope="module")
def dataset():
    cases = [
        {"solar.learning_rate": 0.05, "solar.share": 0.5},
        {"solar.learning_rate": 0.3},
        {"solar.learning_rate": 0.3, "solar.max_experience": 14},
        {"solar.packages": [10, 14]},
        {"solar.learning_rate": 7},
    ]
    yield sweep(one_year(), cases, workers=1, regret=True)
    plt.close("all")


@pytest.mark.core
def test_regret_is_the_cost_on_other_curves_or_nan_past_their_limits(dataset, tmp_path):
    built = np.array([10, 24, 12, 24, np.nan])
    np.testing.assert_allclose(dataset["new_capacity"].squeeze(), built)
    curves = [(0.05, 0.5), (0.3, 1), (0.3, 1), (0.2, 1), (np.nan, 1)]
    costs = np.column_stack([cost(built, *curve) for curve in curves])
    costs[[1, 3], 2] = costs[2, 3] = np.nan
    expected = costs - np.diag(costs)
    np.testing.assert_allclose(dataset["regret"].transpose("plan", "case"), expected, atol=1e-6)
    np.testing.assert_allclose(dataset["worst_regret"], [expected[0, 1], *[np.nan] * 4])
    assert dataset["least_regret_plan"] == 0
    dataset.to_netcdf(tmp_path / "sweep.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "sweep.nc"), dataset)


def test_the_heat_map_has_plans_down_and_frames_the_choice(dataset):
    ax = plot_regret(dataset)
    ax.figure.canvas.draw()
    np.testing.assert_allclose(ax.images[0].get_array().filled(np.nan)[:, :-1], dataset["regret"])
    assert ax.patches[0].get_y() == -0.5
    with pytest.raises(LearningError, match="regret=True"):
        plot_regret(dataset.drop_vars("regret"))


def test_output_counts_in_its_own_period_whatever_the_order_of_the_snapshots():
    n = pypsa.Network()
    n.set_snapshots(pd.MultiIndex.from_product([[2020, 2030], [0]]))
    n.snapshot_weightings["generators"] = [10.0, 100.0]
    n.add("Generator", "solar")
    n.c.generators.dynamic["p"] = pd.DataFrame({"solar": [1.0, 2.0]}, n.snapshots)
    backwards = n.snapshots[::-1]
    plan = job._extract(n, {"snapshots": backwards}, with_output=True)
    plans = regret._Plans([plan], regret._hours_by_period(n, backwards))
    output = plans.yearly_output(pd.DataFrame({"component": ["Generator"], "row": [0]}))
    assert output.ravel().tolist() == [10, 200]


@pytest.mark.slow
def test_a_plan_is_priced_on_output_and_lagged_curves(tmp_path):
    years, curve = [2020, 2030], {"learning_rate": 0.2, "initial_experience": 2, "lag": 1}
    n = Toy(years, [4, 8], [9, 9], vintages(years, 1), {"solar": curve}).solved()
    cases = [{"solar.lag": 0}, {"solar.driver": "output"}]
    sweep(n, cases, workers=1, folder=tmp_path)
    dataset = sweep(n, cases, workers=1, folder=tmp_path, regret=True)
    # Both cases build the same, so each plan must come out at the other's objective.
    np.testing.assert_allclose(*dataset["new_capacity"])
    assert dataset["objective"][1] > 1.01 * dataset["objective"][0]
    np.testing.assert_allclose(dataset["regret"], 0, atol=1e-6)
    assert dataset["solves"].equals(sweep(n, cases, workers=1, folder=tmp_path)["solves"])


@pytest.mark.slow
@pytest.mark.ci
def test_a_target_is_swept_with_its_price_and_holds_for_other_plans(tmp_path):
    n = one_year()
    n.learning.year = 2030
    cases = {"solar.learning_rate": [0.05], "solar.min_experience": [None, {2030: 18}]}
    dataset = sweep(n, cases, workers=1, regret=True, folder=tmp_path)
    assert dataset["solar.min_experience"].to_numpy().tolist() == ["None", "{2030: 18}"]
    np.testing.assert_allclose(dataset["objective"], [cost(10, 0.05), cost(16, 0.05)])
    slope = (cost(16.001, 0.05) - cost(15.999, 0.05)) / 0.002
    np.testing.assert_allclose(dataset["target_price"].squeeze(), [0, slope], rtol=1e-3)
    expected = [[0, np.nan], [cost(16, 0.05) - cost(10, 0.05), 0]]
    np.testing.assert_allclose(dataset["regret"], expected, atol=1e-6)
    xr.testing.assert_identical(open_sweep(tmp_path)["target_price"], dataset["target_price"])


@pytest.mark.slow
def test_each_case_prices_all_plans_at_once_as_evaluate_prices_each(monkeypatch):
    """Every kind of curve, on a pathway with storage and two regions."""
    n, calls, priced = random_pathway(), [], regret._priced
    n.c.buses.static["country"] = ["DE", "DK"]
    output = {"solar.lag": 1, "solar.initial_experience": 9}
    cases = [
        {"solar.by": "country", "solar.regional_spillover": 0.3, "battery.forgetting": 0.02},
        output | {"solar.driver": "output"},
        output | {"solar.driver": "cumulative_output", "battery.learning_rate": 0.4},
        {"solar.growth_start": 0.1, "solar.growth_costs": {0.01: 0.1, 0.05: 0.3}},
    ]
    monkeypatch.setattr(regret, "_priced", lambda *given: calls.append(1) or priced(*given))
    learning = {"method": "sequential"}
    dataset = sweep(n, cases, workers=1, regret=True, share=False, learning=learning)
    assert len(calls) == len(cases)

    def paid(solved, case):
        apply_case(other := copy_without_model(n), case)
        solved.learning.remove("solar"), solved.learning.remove("battery")
        for name, technology in storage.load(other).technologies.items():
            solved.learning.add(name, **technology.stated())
        return solved.learning.evaluate()[["investment", "growth_cost"]].to_numpy().sum()

    apply_case(solved := copy_without_model(n), cases[0])
    solved.optimize(multi_investment_periods=True, learning=learning)
    costs = np.array([paid(solved, case) for case in cases], dtype=float)
    found = (dataset["regret"].sel(plan=0) + dataset["objective"]).to_numpy()
    np.testing.assert_allclose(found - found[0], costs - costs[0], atol=1e-6 * found[0])


@pytest.mark.slow
def test_regret_counts_mark_ups_and_keeps_to_growth_limits():
    pace = {"solar.learning_rate": 0.3, "solar.growth_start": 10}
    cases = [
        {"solar.learning_rate": 0.3},
        pace | {"solar.growth_rate": 0.2},
        pace | {"solar.growth_costs": {0.2: 0.5}},
    ]
    n = one_year()
    n.learning.year = 2030
    dataset = sweep(n, cases, workers=1, regret=True)
    np.testing.assert_allclose(dataset["new_capacity"].squeeze(), [24, 12, 12])
    np.testing.assert_allclose(dataset["growth_cost"], 0, atol=1e-6)
    # The first plan builds 12 beyond the limit, each at half of the input cost of 12.
    expected = [0, np.nan, cost(24, 0.3) + 72 - cost(12, 0.3)]
    np.testing.assert_allclose(dataset["regret"].sel(plan=0), expected, atol=1e-6)


@pytest.mark.ci_cases(1)
@pytest.mark.parametrize("solve_fails", [False, True])
def test_a_case_with_a_costlier_plan_than_another_gets_that_one(monkeypatch, solve_fails):
    solve_all = Schedule.solve_all

    def with_a_poor_plan(schedule):
        solve_all(schedule)
        poor = schedule.records[1]
        poor["plan"]["capacity"]["Generator"][1] = 10
        poor["report"] |= {"objective": float(cost(10, 0.3)), "lower_bound": 1.0}

    monkeypatch.setattr(Schedule, "solve_all", with_a_poor_plan)
    if solve_fails:
        monkeypatch.setattr(Schedule, "solve_again", lambda *_: {1: {"error": "no time"}})
    dataset = sweep(one_year(), {"solar.learning_rate": [0.2, 0.3]}, workers=1, regret=True)
    np.testing.assert_allclose(dataset["objective"], [cost(24, 0.2), cost(24, 0.3)])
    np.testing.assert_allclose(dataset["new_capacity"].squeeze(), 24)
    np.testing.assert_allclose(dataset["regret"], 0, atol=1e-6)
    np.testing.assert_allclose(
        dataset["gap"], 1 - dataset["lower_bound"] / dataset["objective"], atol=1e-9
    )


@pytest.mark.slow
def test_limits_that_extra_functionality_sets_by_case_are_not_guessed(caplog):
    def cap(n, snapshots):
        rate = n.learning.technologies.loc["solar", "learning_rate"]
        n.model.add_constraints(n.model["Generator-p_nom"].sum() <= (20 if rate < 0.3 else 8))

    rates = {"solar.learning_rate": [0.05, 0.25, 0.3]}
    table = sweep(one_year(), rates, workers=1, regret=True, extra_functionality=cap)["regret"]
    assert table[0, 1] == pytest.approx(cost(10, 0.25) - cost(20, 0.25))
    assert table[:2, 2].isnull().all()
    assert "extra_functionality differs between cases" in caplog.text
