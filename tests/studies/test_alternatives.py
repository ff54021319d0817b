"""Solar and wind cost nearly the same, and learning makes the winner take all."""

import numpy as np
import pytest
import xarray as xr
from toy import Toy, vintages

from pypsa_learning import LearningError, plot_alternatives

YEARS, DEMAND = [2020, 2030], [10, 20]
CURVE = {"learning_rate": 0.2, "initial_experience": 2}
PLANTS = vintages(YEARS, 1.0) + vintages(YEARS, 1.005, "wind", carrier="wind")
TOY = Toy(YEARS, DEMAND, [5, 5], PLANTS, {"solar": CURVE, "wind": CURVE})
SOLAR, WIND = TOY.cost([10, 10, 0, 0]), TOY.cost([0, 0, 10, 10])


@pytest.mark.core
def test_both_futures_are_found_and_the_network_stays_unsolved():
    n = TOY.network()
    plans = n.learning.alternatives()
    np.testing.assert_allclose(plans["objective"], [SOLAR, WIND])
    built = plans["new_capacity"].sel(region="global").transpose("plan", "technology", "period")
    np.testing.assert_allclose(built, [[[10, 10], [0, 0]], [[0, 0], [10, 10]]], atol=1e-9)
    np.testing.assert_allclose(plans["investment"].sum(built.dims[1:]).squeeze(), [SOLAR, WIND])
    assert (n.is_solved, n.learning.report) == (False, None)
    assert [len(ax.get_lines()) for ax in plot_alternatives(plans).axes] == [2, 2]
    assert n.learning.alternatives(slack=0.004).sizes["plan"] == 1


@pytest.mark.slow
def test_the_report_tells_of_a_rival_within_the_gap():
    n = TOY.solved()
    assert "costs 0.5% more" in n.learning.report.alternative
    n.optimize.solve_model(learning={"method": "global", "gap": 1e-3})
    assert n.learning.report.alternative is None


def test_of_many_plans_the_most_different_are_drawn():
    built = np.append(np.linspace(10, 11, 11), 0).reshape(12, 1, 1, 1)
    plans = xr.Dataset(
        {
            "new_capacity": (["plan", "technology", "region", "period"], built),
            "relative_extra_cost": ("plan", np.arange(12) / 1000),
        },
        {"plan": range(12), "technology": ["solar"], "period": [2030]},
    )
    labels = [line.get_label() for line in plot_alternatives(plans).axes[0].get_lines()]
    assert (len(labels), labels[0], labels[-1]) == (8, "the cheapest", "1.1% more")


def test_bad_input():
    with pytest.raises(LearningError, match="slack is 5"):
        TOY.network().learning.alternatives(slack=5)
    with pytest.raises(LearningError, match="draws the result"):
        plot_alternatives(None)
