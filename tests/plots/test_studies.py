"""Plots and logs of many plans, on datasets that are written out here."""

import json
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pypsa_learning import LearningError, plot_alternatives, plot_regret, plot_sweep
from pypsa_learning.results import report

CELLS = "_$cells^$"
RESULT = ["case", "technology", "region", "period"]
RATES, FLOORS = [0.1, 0.2, 0.1, 0.2], [0, 0, 0.3, 0.3]
# By case and period, in each of two regions.
BUILT = np.array([[0, 10], [4, 8], [0, 10], [1, 10]])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def sweep():
    """Solar leads in every case, and varies by more than the cells, whose curve is swept."""
    solar = 500 + 100 * np.arange(8).reshape(4, 2)
    new = np.stack([solar, BUILT], axis=1)[:, :, None].repeat(2, axis=2).astype(float)
    objective = np.array([100, 80, 101, 90.0])
    return xr.Dataset(
        {
            "objective": ("case", objective),
            "lower_bound": ("case", objective - 2),
            "gap": ("case", 2 / objective),
            "new_capacity": (RESULT, new),
            "cost_factor": (RESULT, 1 / (1 + new * [[1], [2]])),
            "built": (["case", "carrier"], new.sum(axis=(2, 3))),
        },
        {
            "case": range(4),
            "technology": ["solar", CELLS],
            "region": ["north", "south"],
            "period": [2030, 2040],
            "carrier": ["solar", "Store:cells"],
            "color": ("carrier", ["gold", "green"]),
            f"{CELLS}.learning_rate": ("case", RATES),
            f"{CELLS}.floor": ("case", FLOORS),
        },
        {
            "parameters": json.dumps([f"{CELLS}.learning_rate", f"{CELLS}.floor"]),
            "looks": json.dumps({CELLS: [CELLS, "Store:cells", "green", "{0}h", "{0}h"]}),
        },
    )


def lines(ax):
    ax.figure.draw_without_rendering()
    drawn = [line for line in ax.lines if line.get_linestyle() != "None"]
    return {line.get_label(): list(line.get_ydata()) for line in drawn}


def test_unasked_a_map_shows_the_swept_technology_when_it_moved_most(sweep):
    ax = plot_sweep(sweep)
    ax.figure.draw_without_rendering()
    squares, rings = ax.collections
    assert ax.get_title() == r" _\$cells^\$, 2030"
    assert squares.get_offsets().tolist() == np.column_stack([RATES, FLOORS]).tolist()
    assert squares.get_array().tolist() == [0, 8, 0, 2]
    assert squares.colorbar.ax.get_ylabel() == "New capacity (MWh)"
    assert rings.get_offsets().tolist() == [[0.1, 0], [0.1, 0.3]]


def test_along_one_parameter_each_period_is_a_line(sweep):
    ax = plot_sweep(sweep.isel(case=[0, 1]))
    assert lines(ax) == {"2030": [0, 8], "2040": [20, 16], "all periods": [20, 24]}
    assert not ax.texts


def test_what_is_asked_for_is_drawn(sweep):
    two = sweep.isel(case=[0, 1])
    [solar] = lines(plot_sweep(two, technology="solar", period=2040)).values()
    assert solar == [1200, 1600]
    [mean] = lines(plot_sweep(two, value="cost_factor", period="2030")).values()
    assert mean == pytest.approx([1, (1 / 5 + 1 / 9) / 2])
    ax = plot_sweep(two, value="objective", currency="$")
    assert (*lines(ax).values(), ax.get_ylabel()) == ([100, 80], r"Objective (\$)")
    assert [bar[:, 1].tolist() for bar in ax.collections[0].get_segments()] == [[98, 100], [78, 80]]
    assert plot_sweep(two, carriers=["Store:cells"]).get_ylabel().endswith("(MWh)")


def test_if_no_plan_moves_the_objective_is_drawn(sweep):
    sweep["new_capacity"][:] = sweep["new_capacity"][0] + 1e-9 * sweep["case"]
    assert plot_sweep(sweep, f"{CELLS}.floor").get_ylabel() == "Objective (currency)"


def test_failed_cases_and_parameters_that_are_no_numbers(sweep):
    key = f"{CELLS}.learning_rate"
    sweep = sweep.assign_coords({key: ("case", ["nan", "{2030: 5000.0}", "$x^$", "failed"])})
    sweep = sweep.where(sweep["case"] < 3)
    for y in (None, f"{CELLS}.floor"):
        ax = plot_sweep(sweep, key, y)
        ax.figure.draw_without_rendering()
        labels = [label.get_text() for label in ax.get_xticklabels()]
        assert labels == ["none", "5,000 by 2030", r"\$x^\$"]


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"value": "capacity"}, "Did you mean 'new_capacity'"),
        ({"technology": "sollar", "period": 2035}, "2 problems"),
        ({"technology": ["solar"]}, "Did you mean 'solar'"),
        ({"value": "objective", "period": 2030}, "has no technology or period"),
        ({"value": "gap", "carriers": ["solar"]}, "goes with value='built'"),
    ],
)
def test_what_a_sweep_does_not_have(sweep, asked, message):
    with pytest.raises(LearningError, match=message):
        plot_sweep(sweep, **asked)


def test_cases_are_within_gaps_just_where_their_ranges_overlap():
    random = np.random.default_rng(0)
    for _ in range(100):
        cost, gap = random.integers(1, 12, 5).astype(float), random.choice([0, 1, 2.5, np.nan], 5)
        cost[0] = random.choice([cost[0], np.nan])
        columns = {"objective": cost, "lower_bound": cost - gap, "gap": gap / cost}
        expected = np.zeros(5, dtype=bool)
        for pair in combinations(range(5), 2):
            if any(cost[i] - gap[i] < cost[j] <= cost[i] for i, j in (pair, pair[::-1])):
                expected[list(pair)] = True
        found = report.cases_within_gaps(pd.DataFrame(columns).rename_axis("case").to_xarray())
        assert found.tolist() == expected.tolist()


def test_small_regrets_are_hatched_and_logged(sweep, caplog):
    regret = 5 * (1 - np.eye(4))
    regret[1, 3] = 1
    sweep = sweep.assign_coords(plan=range(4)).assign(
        regret=(["plan", "case"], regret), worst_regret=("plan", [5] * 4), least_regret_plan=0
    )
    ax = plot_regret(sweep)
    ax.figure.draw_without_rendering()
    [hatched] = [patch for patch in ax.patches if patch.get_hatch()]
    assert hatched.get_path().vertices[:4].mean(axis=0).tolist() == [3, 1]
    report.warn_of_close_cases(sweep)
    assert "cases 0, 2 differ from another's by less than their gaps of up to 2%" in caplog.text
    assert "'absolute_gap': 0.5" in caplog.text
    assert "1 of the regrets" in caplog.text
    caplog.clear()
    report.warn_of_close_cases(sweep.assign(lower_bound=sweep["objective"], gap=0 * sweep["gap"]))
    assert not caplog.text


def test_alternatives_within_the_gap_are_dashed_and_logged(sweep, caplog):
    plans = sweep[["new_capacity"]].isel(case=[0, 1, 2], drop=True).rename(case="plan")
    plans["objective"] = "plan", [100, 100.5, 103]
    plans["relative_extra_cost"] = plans["objective"] / 100 - 1
    plans.attrs["lower_bound"] = 99
    solar, cells = plot_alternatives(plans).axes
    assert [line.get_linestyle() for line in solar.lines] == ["-", "--", "-"]
    assert cells.get_ylabel() == "Built so far (MWh)"
    report.warn_of_close_alternatives(plans)
    assert "1 of the other plans cost more than the cheapest by less than its gap" in caplog.text


@pytest.mark.parametrize(("gap", "named"), [(0.01, "'myopic' differs"), (1e-7, ""), (np.nan, "")])
def test_compared_plans_within_the_gap_are_logged(gap, named, caplog):
    columns = {"relative_extra_cost": [0.05, 0, 0], "gap": [np.nan, np.nan, gap]}
    report.warn_of_close_plans(pd.DataFrame(columns, ["no learning", "myopic", "foresight"]))
    assert named in caplog.text if named else not caplog.text
