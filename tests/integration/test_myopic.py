import numpy as np
import pypsa
import pytest
from networks import assert_feasible, one_year, random_pathway, solar_cost
from toy import Toy, vintages

from pypsa_learning import LearningError

YEARS = [2020, 2030, 2040]
CURVE = {"learning_rate": 0.2, "initial_experience": 2}


@pytest.mark.ci
@pytest.mark.slow
def test_a_myopic_investor_waits_for_the_price():
    curve = CURVE | {"rest_of_world": {2020: 0, 2030: 2}}
    toy = Toy(YEARS, [6, 10, 14], [1, 1, 1], vintages(YEARS, 1.2), {"solar": curve}, [10, 8, 6])
    n = toy.network()
    inputs = n.c.generators.static.filter(regex="^(?!.*_opt$)").drop(columns="control").copy()
    assert n.learning.optimize_myopic() == ("ok", "optimal")
    # 1.2 is costlier than fuel, and 1.2 * 0.8 is not.
    np.testing.assert_allclose(toy.built(n), [0, 10, 4])
    assert n.objective == n.learning.report.objective == pytest.approx(toy.cost([0, 10, 4]))
    assert n.c.buses.dynamic["marginal_price"].iloc[:2, 0].tolist() == pytest.approx([1, 0.96])
    assert n.c.generators.static[inputs.columns].equals(inputs)


@pytest.mark.ci
@pytest.mark.slow
def test_it_does_not_see_later_prices():
    toy = Toy(YEARS, [5, 5, 5], [2, 0, 0], vintages(YEARS, 1.5), {"solar": CURVE})
    n = toy.network()
    n.learning.optimize_myopic()
    np.testing.assert_allclose(toy.built(n), [5, 0, 0])
    assert toy.built(toy.solved()).sum() == 0


@pytest.mark.slow
@pytest.mark.ci
def test_a_period_that_earlier_ones_leave_short_is_named(caplog):
    n = Toy(YEARS, [1, 1, 5], [9, 9, 9], vintages(YEARS[:1], 1), {"solar": CURVE}).network()
    n.c.generators.static.loc["fuel", "p_nom"] = 1
    assert n.learning.optimize_myopic() == ("warning", "infeasible")
    assert "Period 2040 is infeasible" in caplog.text


@pytest.mark.ci
@pytest.mark.slow
def test_a_myopic_plan_is_feasible_in_the_whole_model(caplog):
    n = random_pathway()
    n.c.carriers.static.loc["solar", ["max_growth", "max_relative_growth"]] = 10, 1
    n.c.stores.static[["e_cyclic", "e_cyclic_per_period"]] = True, False
    n.learning.add("cable", learning_rate=0.1, initial_experience=3, packages=[2, 4, 8])
    assert n.learning.optimize_myopic() == ("ok", "optimal")
    assert_feasible(n.model)
    assert "cycle over the whole horizon" in caplog.text
    assert not n.c.stores.static["e_cyclic_per_period"].any()


@pytest.mark.slow
def test_compare_prices_three_plans_on_the_exact_curves():
    curve = CURVE | {"rest_of_world": {2020: 0, 2030: 2}}
    toy = Toy(YEARS, [6, 10, 14], [1, 1, 1], vintages(YEARS, 1.2), {"solar": curve})
    n = toy.network()
    table = n.learning.compare()
    costs = np.array([30, toy.cost([0, 10, 4]), toy.optimum()])
    assert list(table.index) == ["no learning", "myopic", "foresight"]
    np.testing.assert_allclose(table["objective"], costs)
    np.testing.assert_allclose(table["relative_extra_cost"], costs / costs[2] - 1, atol=1e-7)
    np.testing.assert_allclose(table["new_capacity solar"], [0, 14, 14])
    assert n.learning.report is None
    assert not n.is_solved


def horizon(year, least, cost=12):
    n = one_year(p_nom_min=least, p_nom_max=least, build_year=year, capital_cost=cost)
    n.learning.remove("solar")
    return n


@pytest.mark.ci_cases(1)
@pytest.mark.parametrize("lag", [0, 1, 2])
def test_a_chain_of_networks_equals_one_pathway(lag):
    curve = CURVE | {"rest_of_world": {2020: 1, 2040: 9}, "lag": lag}
    sizes, previous, paid = [3, 5, 4], None, []
    for i, (year, cost) in enumerate(zip(YEARS, [12, 10, 7], strict=True)):
        n = horizon(year, sizes[i], cost)
        n.add(
            "Generator",
            [f"old {y}" for y in YEARS[:i]],
            bus="a",
            carrier="solar",
            p_nom=sizes[:i],
            build_year=YEARS[:i],
        )
        n.learning.continue_from(previous) if previous else n.learning.add("solar", **curve)
        n.optimize()
        previous = n
        paid.append(n.learning.results["investment"].item())
    toy, z = Toy(YEARS, [0] * 3, [0] * 3, vintages(YEARS, 12)), [0, 3, 8, 12]
    np.testing.assert_allclose(paid, [12 * sizes[p] * toy.factor(curve, p, z) for p in range(3)])


@pytest.mark.slow
def test_a_chain_counts_capacity_carried_on_an_extendable_asset_once():
    first = one_year(p_nom_min=6, p_nom_max=6)
    first.optimize()
    second = one_year(p_nom=6, p_nom_min=6, p_nom_max=10, capital_cost=12)
    second.learning.continue_from(first, year=2030)
    second.optimize()
    assert second.learning.results["experience"].item() == pytest.approx(12)
    assert second.learning.results["investment"].item() == pytest.approx(
        solar_cost(10) - solar_cost(6)
    )


@pytest.mark.slow
def test_a_chain_needs_a_solved_network_and_a_later_year():
    first = horizon(2030, 1)
    first.learning.add("solar", **CURVE, rest_of_world={2030: 1})
    with pytest.raises(LearningError, match="Solve it"):
        horizon(2040, 1).learning.continue_from(first)
    first.optimize()
    with pytest.raises(LearningError, match="not after the previous one's 2030"):
        horizon(0, 1).learning.continue_from(first)


@pytest.mark.ci
@pytest.mark.slow
def test_what_is_sized_once_grows_and_is_priced_as_in_the_whole_model():
    plants = vintages(YEARS, 0.5, country="B")
    toy = Toy(YEARS, [2, 6, 4], [9] * 3, plants, {"solar": CURVE | {"learning_rate": 0}}, [3, 2, 1])
    n = toy.network()
    n.remove("Link", "B")
    n.add("Line", "line", bus0="B", bus1="A", x=0.1, s_nom_extendable=True, capital_cost=0.1)
    n.learning.optimize_myopic()
    np.testing.assert_allclose(toy.built(n), [2, 4, 0])
    assert n.c.lines.static["s_nom_opt"].item() == pytest.approx(6)
    assert n.objective == pytest.approx(toy.cost([2, 4, 0]) + 6 * 0.1 * 6)
    assert_feasible(n.model)


def zone(row):
    """Wind that is worth building at once, and upgrades that only a constraint asks for."""
    n = pypsa.Network()
    n.investment_periods = [2030, 2040]
    n.add("Bus", ["grid", "unconnected"])
    n.add("Load", "demand", bus="grid", p_set=200)
    n.add("Generator", "gas", bus="grid", p_nom=200, marginal_cost=500)
    new = {"p_nom_extendable": True, "build_year": [2030, 2040], "lifetime": 30}
    n.add("Generator", ["w0", "w1"], bus="grid", carrier="wind", capital_cost=100, **new)
    n.add("Generator", ["u0", "u1"], bus="unconnected", capital_cost=20, **new)
    n.learning.add("wind", learning_rate=0.1, initial_experience=50)

    def limits(n, _):
        sizes = n.model.variables["Generator-p_nom"]
        for constraint in row(*(sizes.sel(name=k, drop=True) for k in ("w0", "w1", "u0", "u1"))):
            n.model.add_constraints(constraint)

    assert n.learning.optimize_myopic(extra_functionality=limits)[0] == "ok"
    return n.c.generators.static["p_nom_opt"][["w0", "w1", "u0", "u1"]].tolist()


@pytest.mark.ci_cases(3)
@pytest.mark.parametrize(
    ("row", "expected"),
    [
        (lambda w0, w1, u0, u1: [w0 + w1 - u0 - u1 <= 50, u0 + u1 <= 30], [80, 0, 30, 0]),
        (lambda w0, w1, u0, u1: [u0 + u1 - w0 - w1 >= -50], [200, 0, 150, 0]),
        (lambda w0, w1, u0, u1: [u0 + u1 >= 40], [200, 0, 0, 40]),
        (lambda w0, w1, u0, u1: [u1 - w0 >= 0], [200, 0, 0, 200]),
    ],
    ids=["limited upgrades", "unlimited upgrades", "a later target", "a later duty"],
)
def test_a_period_makes_its_own_room_and_leaves_later_duties_to_later(row, expected):
    assert zone(row) == pytest.approx(expected, abs=1e-6)
