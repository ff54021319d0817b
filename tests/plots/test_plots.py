import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_hex
from networks import one_year
from toy import Toy, vintages

from pypsa_learning import LearningError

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
    yield n
    plt.close("all")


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
    plt.close("all")
