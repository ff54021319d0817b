"""What each outcome's network holds, and what becomes of the user's own constraints."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from networks import random_pathway
from toy import Toy, vintages

import pypsa_learning

RATES = {0.02: 0.25, 0.35: 0.75}
EXACT = {"method": "global", "gap": 1e-4}
YEARS = [2020, 2030, 2040]


def with_own_variables(n, snapshots):
    """A pipe that limits all gas, and a fee on the gas of all periods. Neither names a period."""
    gas = n.model["Generator-p"].sel(name=["gas a", "gas b"]).sum("name")
    pipe, total = (n.model.add_variables(0, name=name) for name in ("pipe", "total"))
    n.model.add_constraints(gas - pipe <= 0, name="pipe")
    n.model.add_constraints(gas.sum() - total == 0, name="total")
    n.model.objective.expression += 2 * pipe + 0.1 * total


ARGUMENTS = {"extra_functionality": with_own_variables, "learning": {"method": "sequential"}}


def uncertain_pathway():
    n = random_pathway()
    n.learning.add("solar", learning_rate=RATES, initial_experience=20, overwrite=True)
    return n


@pytest.fixture(scope="module")
def solved():
    n = uncertain_pathway()
    before = pickle.dumps(n.meta), n.c.generators.static.copy()
    plan = n.learning.optimize_adaptive({"solar": {"year": 2030}}, **ARGUMENTS)
    return n, before, plan


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.core
def test_the_users_network_is_as_it_was(solved):
    n, (meta, generators), _ = solved
    assert n.meta == pickle.loads(meta)
    pd.testing.assert_frame_equal(n.c.generators.static, generators)
    assert not n.is_solved


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.core
def test_outcomes_share_all_until_the_year_and_then_meet_the_load_apart(solved):
    slow, fast = solved[2].networks
    for component, key in (("Generator", "p"), ("Bus", "marginal_price")):
        one, other = (n.c[component].dynamic[key] for n in (slow, fast))
        pd.testing.assert_frame_equal(one.loc[2020], other.loc[2020])
        assert not np.allclose(one.loc[2040], other.loc[2040])
    for n in (slow, fast):
        fed = sum(n.c[c].dynamic["p"].sum(axis=1) for c in ("Generator", "StorageUnit", "Store"))
        lost = (n.c.links.dynamic["p0"] + n.c.links.dynamic["p1"]).sum(axis=1)
        np.testing.assert_allclose(fed - lost, n.c.loads.dynamic["p_set"].sum(axis=1))


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.core
def test_each_objective_is_what_its_network_pays(solved):
    plan = solved[2]
    gases = [n.c.generators.dynamic["p"][["gas a", "gas b"]].sum(axis=1) for n in plan.networks]
    pipe = max(gas.max() for gas in gases)
    for n, gas, rate, objective in zip(
        plan.networks, gases, RATES, plan.outcomes["objective"], strict=True
    ):
        paid = n.statistics.capex(round=12).sum() + n.statistics.opex(round=12).sum()
        own = 2 * pipe + 0.1 * gas.sum()
        assert objective == pytest.approx(paid.sum() + own)
        pd.testing.assert_frame_equal(n.learning.evaluate(), n.learning.results)
        assert n.learning.technologies.at["solar", "learning_rate"] == rate
        report = n.learning.report
        assert (report.objective, report.method, report.gap) == (n.objective, "adaptive", None)
    assert plan.expected_cost == pytest.approx(plan.outcomes["objective"] @ list(RATES.values()))


@pytest.mark.slow
def test_it_is_drawn_as_a_tree_and_can_be_stored(solved):
    plan = pickle.loads(pickle.dumps(solved[2]))
    (ax,) = plan.plot().axes
    ends = [line.get_ydata()[-1] for line in ax.lines if line.get_label().startswith("solar")]
    assert ends == [
        n.learning.results.loc["solar", "own_experience"].iloc[-1] for n in plan.networks
    ]
    assert sum(list(line.get_xdata()) == [2020] for line in ax.lines) == 1
    with pytest.raises(pypsa_learning.LearningError, match="Did you mean 'battery'"):
        plan.plot("batery")
    plt.close("all")
    assert "solar revealed" in repr(plan)


@pytest.mark.slow
def test_the_single_plan_is_that_of_an_ordinary_solve(solved):
    n, plan = uncertain_pathway(), solved[2]
    n.optimize(multi_investment_periods=True, **ARGUMENTS)
    assert plan.expected_cost + plan.value_of_adapting == pytest.approx(n.objective)


@pytest.mark.slow
def test_prices_are_each_outcomes_own_with_quadratic_costs():
    solar = {"learning_rate": RATES, "initial_experience": 1}
    toy = Toy(YEARS, [4, 6, 9], [0.5] * 3, vintages(YEARS, 1.5), {"solar": solar}, [3, 2, 1])
    n = toy.network()
    n.c.generators.static.loc["fuel", "marginal_cost_quadratic"] = 0.05
    plan = n.learning.optimize_adaptive({"solar": {"year": 2040}}, learning={"write_costs": True})
    for rate, outcome in zip(RATES, plan.networks, strict=True):
        fuel = outcome.c.generators.dynamic["p"]["fuel"].to_numpy()
        prices = outcome.c.buses.dynamic["marginal_price"]["A"].to_numpy()
        assert (fuel > 1e-3).sum() >= 1
        np.testing.assert_allclose(prices[fuel > 1e-3], 0.5 + 0.1 * fuel[fuel > 1e-3], 1e-2)
        toy.technologies = {"solar": solar | {"learning_rate": rate}}
        cost = toy.cost(toy.built(outcome)) + 0.05 * fuel**2 @ toy.weights
        assert outcome.objective == pytest.approx(cost, 1e-5)
        paid = 1.5 * outcome.learning.results["cost_factor"].to_numpy()
        np.testing.assert_allclose(outcome.c.generators.static["capital_cost"].iloc[1:], paid)


@pytest.mark.slow
def test_output_reveals_a_rate_once_it_has_been_that_high():
    solar = {
        "learning_rate": {0: 0.5, 0.4: 0.5},
        "initial_experience": 1,
        "driver": "output",
        "lag": 1,
    }
    plants = vintages(YEARS, 1.2, lifetime=10)
    n = Toy(YEARS, [2, 10, 10], [1] * 3, plants, {"solar": solar}).network()
    plan = n.learning.optimize_adaptive({"solar": {"experience": 2}}, learning=EXACT)
    # Two units in 2020 reveal the rate. At 0 the rest is fuel, and at 40% all is solar.
    fast = 2 * 1.2 + 10 * 1.2 * 0.6 + 10 * 1.2 * 10 ** np.log2(0.6)
    assert plan.outcomes["objective"].tolist() == pytest.approx([2 * 1.2 + 20, fast])
    assert plan.outcomes["solar revealed"].tolist() == [2020, 2020]
