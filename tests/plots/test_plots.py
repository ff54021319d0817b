"""The figures of `n.learning.plot` show the results, in the right units and with room to read."""

from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pypsa
import pytest
from matplotlib.colors import to_hex
from networks import one_year
from toy import Plant, Toy, vintages

from pypsa_learning import LearningError, fit
from pypsa_learning.plots.style import looks_of

YEARS = [2020, 2030]
NAME = r"$\pv$"


@pytest.fixture(scope="module")
def n():
    curve = {"members": {"solar": 1}, "learning_rate": 0.2, "initial_experience": 2, "floor": 0.25}
    curve["rest_of_world"] = {2020: 2, 2030: 6}
    n = Toy(YEARS, [4, 8], [9, 9], vintages(YEARS, 1), {NAME: curve}).solved(
        method="binary", segments=3
    )
    n.c.carriers.static.loc["solar", "color"] = "#ffcc00"
    return n


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def heights(ax):
    return [bar.get_height() for bars in ax.containers for bar in bars]


def texts(ax):
    return [text.get_text() for text in ax.texts]


def assert_ticks_have_room(figure):
    figure.draw_without_rendering()
    for axis in (axis for ax in figure.axes for axis in (ax.xaxis, ax.yaxis)):
        labels = [label for label in axis.get_ticklabels(which="both") if label.get_text()]
        boxes = [label.get_window_extent().padded(1) for label in labels]
        assert not any(a.overlaps(b) for a, b in pairwise(boxes)), labels


def test_curve_has_the_periods_and_the_floor(n):
    figure = n.learning.plot.curve()
    figure.canvas.draw()
    [ax] = figure.axes
    line, periods, floor = ax.lines
    np.testing.assert_allclose(periods.get_xydata(), [[8, 0.85], [16, 0.73]])
    assert [text.get_text() for text in ax.texts] == ["2020", "2030"]
    assert (ax.get_xscale(), ax.get_yscale(), ax.get_xlabel()) == ("log", "log", "Experience (MW)")
    assert floor.get_ydata()[0] == 0.25
    assert to_hex(line.get_color()) == "#ffcc00"


def test_costs_deployment_and_convergence_show_the_results(n):
    np.testing.assert_allclose(
        n.learning.plot.costs().lines[0].get_ydata(), n.learning.results["cost_factor"]
    )
    [ax] = n.learning.plot.deployment(unit="kW").axes
    assert [bar.get_height() for bar in ax.patches] == pytest.approx([6, 10, 2, 6])
    assert ax.get_ylabel() == "Experience (kW)"
    plan, bound = (line.get_ydata()[-1] for line in n.learning.plot.convergence().lines)
    assert [plan, bound] == pytest.approx([n.objective, n.learning.report.lower_bound])


def test_chords_lie_below_the_exact_curve(n):
    exact, chords, _ = n.learning.plot.approximation().axes[0].lines
    assert len(chords.get_xdata()) == 4
    z = np.linspace(*chords.get_xdata()[[0, -1]], 50)
    assert (np.interp(z, *chords.get_data()) <= np.interp(z, *exact.get_data()) + 1e-3).all()


def test_plots_need_results(n):
    with pytest.raises(LearningError, match=r"Call n\.optimize"):
        one_year().learning.plot.costs()
    with pytest.raises(LearningError, match="no technology 'wind'"):
        n.learning.plot.curve("wind")


@pytest.mark.slow
def test_curves_follow_forgetting_a_trend_and_uncertain_rates():
    curve = {"learning_rate": {0.1: 0.5, 0.3: 0.5}, "initial_experience": 4}
    curve |= {"forgetting": 0.1, "trend": 0.01}
    n = Toy(YEARS, [4, 4], [9, 9], vintages(YEARS, 1), {"solar": curve}).solved(method="sequential")
    experience = n.learning.results["own_experience"].to_numpy().copy()
    experience[1] -= (1 - 0.9**10) * experience[0]
    doublings = np.log2(experience / 4)
    cost = np.array([1, 0.99**10]) * (0.9**doublings + 0.7**doublings) / 2

    [ax] = n.learning.plot.curve().axes
    np.testing.assert_allclose(ax.lines[1].get_xydata(), np.column_stack([experience, cost]))
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels == ["later periods", "each rate alone"]
    [ax] = n.learning.plot.deployment().axes
    np.testing.assert_allclose(ax.lines[0].get_ydata(), experience)
    costs = n.learning.plot.costs()
    assert costs.get_ylim()[1] > n.learning.results["cost_factor"].max()
    plan = n.learning.plot.approximation().axes[0].lines[-1].get_xdata()
    assert plan == pytest.approx(experience[1] - 4 * 0.9**10)


def test_a_large_world_does_not_hide_the_models_own_building():
    curve = {"learning_rate": 0.2, "initial_experience": 2, "rest_of_world": {2020: 4e5, 2030: 8e5}}
    curve |= {"min_experience": {2025: 13, 2040: 99}}
    n = Toy(YEARS, [4, 8], [9, 9], vintages(YEARS, 1), {"solar": curve}).solved(method="sequential")
    own, world = n.learning.plot.deployment().axes
    built = n.c.generators.static["p_nom_opt"].drop("fuel").to_numpy()
    assert heights(own) == pytest.approx([2 + built[0], 13])
    assert own.get_ylim()[1] < 2 * 13
    assert world.lines[0].get_ydata() == pytest.approx([400, 800])
    assert (own.get_ylabel(), world.get_ylabel()) == (
        "Own experience (MW)",
        "Rest of the world (GW)",
    )
    assert texts(world) == [f"+{amount:g}" for amount in built if amount]
    [target] = own.collections[0].get_segments()
    assert target.mean(axis=0) == pytest.approx([1, 13])


@pytest.mark.slow
@pytest.mark.ci
def test_regions_are_stacked_and_their_subsidies_shown():
    room = {"A": 2, "B": 3}
    plants = [Plant(c, year, 1, most=room[c], country=c) for c in room for year in YEARS]
    curve = {
        "learning_rate": 0.2,
        "initial_experience": 2,
        "by": "country",
        "regional_spillover": 0.5,
    }
    curve["min_experience"] = {2030: {"A": 5}}
    n = Toy(YEARS, [5, 10], [9, 9], plants, {"solar": curve}).solved(method="sequential")
    [ax] = n.learning.plot.deployment().axes
    assert [bars.get_label() for bars in ax.containers] == ["B", "A"]
    assert heights(ax) == pytest.approx([5, 8, 4, 6])
    assert ax.collections[0].get_segments()[0].mean(axis=0) == pytest.approx([1, 8 + 5])

    table = n.learning.subsidies("country").droplevel(["component", "carrier"])
    shown = table[["subsidy", "saved_elsewhere"]]
    [ax] = n.learning.plot.subsidies(by="country", currency="$").axes
    assert heights(ax) == pytest.approx((0.4 * shown.loc["A"] + 0.6 * shown.loc["B"]).unstack())
    assert ax.get_ylabel() == r"Yearly subsidy (\$/MW)"
    [ax] = n.learning.plot.subsidies("solar", by="country", region="B").axes
    assert heights(ax) == pytest.approx(shown.loc["B"].unstack())
    assert float(texts(ax)[0][:-1]) == pytest.approx(100 * table.loc[("B", 2020), "share"], 0.05)
    with pytest.raises(LearningError, match="Did you mean 'solar'"):
        n.learning.plot.subsidies("sollar")


@pytest.mark.slow
def test_a_comparison_shows_when_each_plan_builds(tmp_path):
    curve = {"members": "solar", "learning_rate": 0.2, "initial_experience": 2}
    curve["rest_of_world"] = {2020: 0, 2030: 1}
    n = Toy(YEARS, [4, 8], [1, 1], vintages(YEARS, 1.03), {NAME: curve}).network()
    table = n.learning.compare(learning={"method": "global", "gap": 1e-6})
    columns = ["objective", "extra_cost", "relative_extra_cost", "gap", f"new_capacity {NAME}"]
    assert list(table) == [*columns, "condition"]
    figure = n.learning.plot.comparison(table)
    assert_ticks_have_room(figure)
    costs, built = figure.axes
    assert heights(costs) == pytest.approx(table["relative_extra_cost"])
    # Over both periods a plant of 2020 costs 2.06 and saves 2, until learning lowers its price.
    assert heights(built) == pytest.approx([0, 0, 0, 8, 4, 4])
    assert not any(bar.get_hatch() for bar in costs.patches)

    assert heights(n.learning.plot.comparison(table[::-1][:2]).axes[1]) == pytest.approx(
        [4, 4, 0, 8]
    )
    pd.concat([table, table]).iloc[:3].to_csv(tmp_path / "plans.csv")
    read = pd.read_csv(tmp_path / "plans.csv", index_col=0)
    assert heights(n.learning.plot.comparison(read).axes[1]) == pytest.approx([0, 8, 8])

    table.loc["foresight", "gap"] = table["relative_extra_cost"][:2].mean()
    costs = n.learning.plot.comparison(table).axes[0]
    assert [bool(bar.get_hatch()) for bar in costs.containers[0]] == [False, True, False]
    assert "less than the gap" in texts(costs)[-1]


def storage(**parameters):
    n = pypsa.Network()
    n.add("Bus", "b")
    n.add(
        "Store",
        ["a", "b"],
        bus="b",
        carrier=["cells", "tank"],
        e_nom_extendable=True,
        e_nom_min=8,
        capital_cost=1,
    )
    n.add(
        "StorageUnit",
        "c",
        bus="b",
        carrier="packs",
        p_nom_extendable=True,
        max_hours=4,
        capital_cost=1,
    )
    n.add(
        "Generator",
        "d",
        bus="b",
        carrier="solar",
        p_nom_extendable=True,
        capital_cost=1,
        marginal_cost=1,
    )
    n.learning.add("it", learning_rate=0.2, initial_experience=4, **parameters)
    return n


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.parametrize(
    ("parameters", "capacity", "experience"),
    [
        ({"members": "cells"}, "MWh", "MWh"),
        ({"members": {"Store:cells": 0.25}}, "MW", "MW"),
        ({"members": {"cells": 1, "tank": 0.5}}, "MWh", "MWh"),
        ({"members": {"cells": 1, "packs": 4}}, "MWh", "MWh"),
        ({"members": {"cells": 0.25, "packs": 1}}, "MW", "MW"),
        ({"members": {"packs": 4}}, "MWh", "MWh"),
        ({"members": {"packs": 0.5}}, "MW", "MW"),
        ({"members": ["cells", "packs"]}, "MW or MWh", "MW or MWh"),
        ({"members": "solar", "driver": "output", "lag": 1}, "MW", "MWh a year"),
        ({"members": "solar", "driver": "cumulative_output", "lag": 1}, "MW", "MWh"),
    ],
)
def test_units_follow_what_a_curve_counts(parameters, capacity, experience):
    look = looks_of(storage(**parameters))["it"]
    assert look.capacity_scale(1, "MW") == (1, capacity)
    assert look.experience_scale(1e5, "MW") == (1e3, experience.replace("M", "G"))
    assert look.experience_scale(1, {"it": "t"}) == (1, "t")


@pytest.mark.slow
@pytest.mark.ci
def test_every_plot_of_a_battery_counted_in_power_says_so():
    n = storage(members={"Store:cells": 0.25})
    n.optimize(learning={"method": "sequential"})
    plot = n.learning.plot
    for figure in (plot.curve(), plot.deployment(), plot.approximation()):
        [ax] = figure.axes
        assert "(MW)" in ax.get_xlabel() + ax.get_ylabel()
        assert "Wh" not in ax.get_xlabel() + ax.get_ylabel()
    # A price is for a unit of the Store itself.
    assert plot.subsidies().axes[0].get_ylabel() == "Yearly subsidy (currency/MWh)"


@pytest.mark.slow
@pytest.mark.ci
def test_ticks_have_room_on_any_logarithmic_axis():
    random = np.random.default_rng(0)
    for _ in range(12):
        low, ratio = 10 ** random.uniform([-5, -1.5], [9, 1])
        experience = low * np.geomspace(1, 10**ratio, 6)
        ax = plt.subplots(figsize=(random.uniform(3, 7), 2.5), layout="constrained")[1]
        fit(cost=experience**-0.3, experience=experience).plot(ax).get_legend().remove()
        assert_ticks_have_room(ax.figure)
        assert len(ax.get_xticks()) >= 2


@pytest.mark.slow
def test_ticks_have_room_for_many_periods():
    years = list(range(2020, 2044))
    curve = {"members": "solar", "learning_rate": 0.2, "initial_experience": 4e3, "share": 0.3}
    toy = Toy(
        years, np.linspace(1e3, 9e3, 24), [9] * 24, vintages(years, 1), dict.fromkeys("abc", curve)
    )
    plot = toy.solved(method="sequential").learning.plot
    for draw in (plot.curve, plot.costs, plot.deployment, plot.subsidies, plot.approximation):
        assert_ticks_have_room(draw().figure)
