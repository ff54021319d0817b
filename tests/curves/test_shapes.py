"""Shared experience and the other shapes of learning, against figures worked out by hand."""

import math
from dataclasses import replace

import numpy as np
import pytest
from stacks import needs_pypsa
from toy import Plant, Toy, vintages

from pypsa_learning import LearningError
from pypsa_learning.curves.cost_model import DRIVER
from pypsa_learning.formulation.program import Box
from pypsa_learning.history.replay import history_after
from pypsa_learning.members.curves import shape_for
from pypsa_learning.members.membership import planned_state
from pypsa_learning.methods.proof.relaxation import within_budget
from pypsa_learning.parameters.schema import Technology
from pypsa_learning.results.table import results_table

YEARS = [2020, 2030, 2040]
CURVE = {"learning_rate": 0.2, "initial_experience": 4}
REGIONAL = CURVE | {"by": "country"}
PLANTS = [
    *vintages(YEARS, 1.2, "north"),
    *vintages(YEARS, 1.2, "south", country="B"),
    *vintages(YEARS, 1.5, "wind", carrier="wind"),
]
TOY = Toy(YEARS, [0] * 3, [0] * 3, PLANTS, weights=[5, 3, 2])
BUILT = np.array([4.0, 0, 2, 1, 6, 3, 2, 2, 0])


@pytest.fixture(scope="module")
def network():
    return TOY.network()


def plan_on(n, toy, built, history=None):
    """The membership and the results of a plan, without a solve."""
    n.c.generators.static.loc[[plant.name for plant in toy.plants], "p_nom_opt"] = built
    membership = toy.membership(n, history)
    return membership, results_table(n, membership, planned_state(n, membership, n.snapshots))


def results_of(n, built=BUILT, **technologies):
    return plan_on(n, replace(TOY, technologies=technologies), built)[1]


def test_stages_hold_for_their_doublings():
    stages = [{"doublings": 1, "learning_rate": 0.5}, {"doublings": 2, "learning_rate": 0.2}]
    shape = shape_for(Technology(learning_rate=0.1, stages=stages))
    costs = shape.cost([0.5, 1, 2, 4, 8, 16])
    np.testing.assert_allclose(costs, [2, 1, 0.5, 0.4, 0.32, 0.288])


def test_uncertain_rates_give_the_mean_curve_and_progress_acts_inside_the_floor():
    mixed = shape_for(Technology(learning_rate={0.1: 0.25, 0.3: 0.75}))
    assert mixed.cost(4) == pytest.approx(0.25 * 0.81 + 0.75 * 0.49)
    assert shape_for(Technology(learning_rate=0.2, floor=0.5), 0.5).cost(2) == pytest.approx(0.7)
    clipped = shape_for(Technology(learning_rate=0.2, floor=0.35, floor_mode="clip"), 0.5)
    np.testing.assert_allclose(clipped.cost([1, 2, 4]), [0.5, 0.4, 0.35])


def test_time_changes_the_cost_of_a_curve_on_which_nothing_is_built(network):
    def factors(**parameters):
        return results_of(network, 0 * BUILT, wind=CURVE | parameters)["cost_factor"].tolist()

    assert factors(trend=0.01) == pytest.approx([1, 0.99**10, 0.99**20])
    research = {"research": {2030: 3, 2035: 12}, "research_rate": 0.1}
    assert factors(**research) == pytest.approx([1, 1, 0.81])
    assert factors(forgetting=1 - 0.5**0.1) == pytest.approx([1, 1 / 0.8, 1 / 0.64])
    assert factors(trend=0.01, from_year=2025) == pytest.approx([1, 1, 0.99**10])


def test_experience_counts_others_once_and_is_forgotten(network):
    solar = REGIONAL | {"regional_spillover": 0.5, "learns_from": {"wind": 0.25}}
    wind = CURVE | {"learns_from": {"solar": 0.1}, "rest_of_world": {2020: 8}}
    results = results_of(network, solar=solar, wind=wind | {"forgetting": 1 - 0.5**0.1})
    assert results.loc[("solar", "A", 2020), "experience"] == 8 + 0.5 * 5 + 0.25 * (6 + 8)
    first = 6 + 8 + 0.1 * (8 + 5)
    expected = [first, first / 2 + 2 + 0.6, (first / 2 + 2.6) / 2 + 0.5]
    assert results.loc["wind", "experience"].tolist() == pytest.approx(expected)
    assert results.loc["wind", "own_experience"].tolist() == [6, 8, 8]


@pytest.mark.parametrize("more", [{}, {"lag": 1}, {"forgetting": 0.05, "rest_of_world": {2020: 9}}])
def test_full_spillover_is_the_global_curve(network, more):
    regional = replace(TOY, technologies={"solar": REGIONAL | more | {"regional_spillover": 1}})
    membership, shared = plan_on(network, regional, BUILT)
    one = results_of(network, solar=CURVE | more | {"initial_experience": 8}).loc["solar"]
    for region in "AB":
        for column in ("experience", "cost_factor", "marginal_cost", "learning_value"):
            np.testing.assert_allclose(
                shared.loc[("solar", region), column], one[column], atol=1e-12
            )
    assert shared["investment"].sum() == pytest.approx(one["investment"].sum())
    assert membership.cost_model.is_concave == ("lag" not in more)


def test_the_marginal_cost_counts_what_other_curves_save(network):
    solar = REGIONAL | {"regional_spillover": 0.3, "forgetting": 0.04}
    toy = replace(TOY, technologies={"solar": solar, "wind": CURVE | {"learns_from": {"solar": 1}}})
    built, steps = BUILT + 1, 1e-4 * np.eye(len(BUILT))
    slopes = [(toy.cost(built + step) - toy.cost(built - step)) / 2e-4 for step in steps]
    np.testing.assert_allclose(plan_on(network, toy, built)[1]["marginal_cost"], slopes, 1e-5)


@needs_pypsa("1.1")
def test_upkeep_learns_and_early_vintages_keep_their_costs():
    plants = [Plant("solar", y, c, 10, upkeep=0.5) for y, c in zip(YEARS, [9, 2, 1], strict=True)]
    curve = CURVE | {"lag": 1, "from_year": 2030, "fom_share": 0.4, "share": 0.5}
    toy = Toy(YEARS, [0] * 3, [0] * 3, plants, {"solar": curve})
    results = plan_on(toy.network(learning=False), toy, [4, 8, 1])[1]
    expected = [4 * (4.5 + 0.2), 8 * (1 + 0.2) * 0.8, 1 * (1 + 0.2) * 0.64]
    assert results["investment"].tolist() == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.ci
def test_a_chain_carries_every_parameter():
    solar = REGIONAL | {"regional_spillover": 0.3, "forgetting": 0.03, "from_year": 2030}
    solar |= {"trend": 0.01, "rest_of_world": {2020: 1, 2050: 30}}
    wind = CURVE | {"learns_from": {"solar": 0.5}, "forgetting": 0.05, "lag": 2}
    wind |= {"research": {2020: 1, 2040: 3}, "research_rate": 0.1}
    plants = [replace(p, cost=p.cost * 2020 / p.year, lifetime=10) for p in PLANTS]
    whole = Toy(YEARS, [0] * 3, [0] * 3, plants, {"solar": solar, "wind": wind})
    expected, history = plan_on(whole.network(learning=False), whole, BUILT)[1], None
    for p, year in enumerate(YEARS):
        toy = Toy([year], [0], [0], plants[p::3], whole.technologies)
        n = toy.network(learning=False)
        membership, results = plan_on(n, toy, BUILT[p::3], history)
        history = history_after(n, membership, n.snapshots)
        columns = ["experience", "own_experience", "doublings", "cost_factor", "investment"]
        # Until `from_year`, a chain does not know the experience that doublings count from.
        columns = columns if p else [column for column in columns if column != "doublings"]
        np.testing.assert_allclose(results[columns], expected.loc[results.index, columns])


@pytest.mark.parametrize("others", [[], [Plant("paid", 2020, 1.0, 10)]])
@pytest.mark.parametrize(("cost", "weight"), [(0, 1), (1, 0)])
def test_what_costs_nothing_is_not_charged_and_still_leaves_a_cap(cost, weight, others):
    plants = [Plant("early", 2020, cost, 10, most=5), *others[: bool(weight)]]
    plants += vintages(YEARS[1:], 2, lifetime=10)
    curve = {"learning_rate": 0.35, "initial_experience": 1e-9}
    toy = Toy(YEARS, [0] * 3, [0] * 3, plants, {"solar": curve}, [weight, 7, 9])
    membership, built = toy.membership(), np.full(len(plants), 3.0)
    model, state = membership.cost_model, (membership.state_matrix @ built).reshape(2, 1, 3)
    power, edges = 1 + math.log2(0.65), 1e-9 + np.append(0, state[DRIVER])
    totals = np.diff(edges**power) / power * 1e-9 ** (1 - power)
    exact = totals @ [0.5 * (len(plants) - 3), 14, 18]
    assert model.cost(state) == pytest.approx(exact)
    box = within_budget(model, Box(0 * state, np.full(state.shape, np.inf)), exact)
    assert (state <= box.upper).all()
    assert box.upper[DRIVER].max() < 1e5


def test_one_error_lists_every_faulty_parameter(network):
    faulty = {"learning_rate": {0.1: 0.5, 0.3: 0.4}, "forgetting": 5, "trend": -0.1, "fom_share": 2}
    faulty |= {"stages": [{"doublings": 2, "learning_rate": 0.2}], "regional_spillover": 0.5}
    faulty |= {"research": {2020: 1}, "from_year": "soon", "learns_from": {"wnid": 0.5}}
    with pytest.raises(LearningError, match="9 problems") as error:
        network.learning.add("solar", initial_experience=1, **faulty)
    for words in ("add up to 0.9", "mean 0.05", "must not rise", "needs regions", "'wnid'"):
        assert words in str(error.value)
    assert network.learning.technologies.empty


@pytest.mark.parametrize(
    ("parameters", "words"),
    [
        ({"driver": "output", "lag": 1, "forgetting": 0.1}, "forgetting.*driver='output'"),
        ({"packages": [1], "package_price": "first_unit", "forgetting": 0.1}, "first_unit.*forget"),
        ({"learns_from": {"solar": 1}}, "itself"),
        ({"forgetting": 0.9}, "each year, not each period"),
        ({"stages": [{"doublings": 1}]}, "entry 1 of stages, learning_rate is missing"),
    ],
)
def test_what_cannot_work_is_refused_by_name(network, parameters, words):
    with pytest.raises(LearningError, match=words):
        network.learning.add("solar", **CURVE, **parameters)
