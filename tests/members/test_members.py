"""Which asset pays what, in the cases that have tripped other learning models."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from networks import one_year, residual_load, solar_cost
from toy import Plant, Toy, vintages

from pypsa_learning import LearningError
from pypsa_learning.history.replay import stored_membership
from pypsa_learning.members.input_warnings import input_warnings

MULTI = {"multi_investment_periods": True}
CURVE = {"learning_rate": 0.2, "initial_experience": 2}
YEARS = [2020, 2030]


@pytest.mark.slow
@pytest.mark.ci
def test_results_capex_and_objective_agree_with_weights_and_fom():
    toy = Toy(YEARS, [0, 6], [9, 9], vintages(YEARS, 3, lifetime=10), {"solar": CURVE}, [10, 5])
    n = toy.network()
    n.c.generators.static["fom_cost"] = [0, 40, 0.5]
    n.learning.add("solar", overwrite=True, fom_share=0.5, **CURVE)
    n.optimize(**MULTI)
    investment = 5 * solar_cost(6, 3)
    learnt, fixed = 5 * solar_cost(6, 0.25), 5 * 0.25 * 6
    np.testing.assert_allclose(
        n.learning.results["investment"], [0, investment + learnt], atol=1e-9
    )
    assert n.statistics.capex().sum().sum() == pytest.approx(investment)
    assert n.statistics.fom().sum().sum() == pytest.approx(learnt + fixed)
    total = pytest.approx(investment + learnt + fixed)
    assert (n.objective, n.statistics.system_cost().sum().sum()) == (total, total)


@pytest.mark.slow
def test_units_do_not_change_the_plan():
    def solved(size, price):
        curve = CURVE | {
            "initial_experience": 2 * size,
            "rest_of_world": {2020: size, 2030: 3 * size},
        }
        plants = vintages(YEARS, 1.3 * price / size, most=5 * size)
        toy = Toy(YEARS, [3 * size, 12 * size], [price / size] * 2, plants, {"solar": curve})
        n = toy.solved(method="global", gap=1e-5)
        return [*toy.built(n) / size, n.objective / price]

    expected = solved(1, 1)
    for megawatts, money in [(1e-3, 1e3), (1e6, 1), (1e4, 1e-4)]:
        np.testing.assert_allclose(solved(megawatts, money), expected, 1e-7)


@pytest.mark.slow
@pytest.mark.ci
def test_overnight_costs_give_the_same_plan():
    annuity = 0.07 / (1 - 1.07**-25) * 4 / 8760
    n = one_year(capital_cost=0, overnight_cost=12 / annuity, discount_rate=0.07, lifetime=25)
    for amount in ({"share": 0.5}, {"overnight_cost": 6 / annuity}):
        n.learning.add("solar", overwrite=True, **CURVE, **amount)
        assert n.learning.members["learning_cost"].item() == pytest.approx(6)
    n.optimize()
    built = np.linspace(0, 80, 801)
    costs = solar_cost(built, 6) + 6 * built + 10 * residual_load(built).sum(axis=1)
    assert n.objective == pytest.approx(costs.min())


@pytest.mark.ci_cases(1)
@pytest.mark.parametrize("constant", [True, False])
def test_existing_capacity_is_neither_paid_as_new_nor_counted_twice(constant):
    n = one_year(p_nom=5, p_nom_min=5, p_nom_max=10, capital_cost=4)
    n.add("Generator", "old", bus="a", carrier="solar", p_nom=3, p_max_pu=0, capital_cost=7)
    n.learning.add("solar", overwrite=True, learning_rate=0.2)
    n.optimize(include_objective_constant=constant)
    a = np.log2(0.8) + 1
    new = 4 * 8 / a * ((13 / 8) ** a - 1)
    total = new + 4 * 5 + 10 * residual_load(10).sum()
    row, report = n.learning.results.iloc[0], n.learning.report
    assert [row["new_capacity"], row["experience"], row["investment"]] == pytest.approx(
        [5, 13, new]
    )
    assert n.objective == pytest.approx(total - 20 * constant)
    assert n.statistics.capex().sum() == pytest.approx(new + 4 * 5 + 7 * 3)
    assert report.gap == pytest.approx((report.objective - report.lower_bound) / total)


@pytest.mark.slow
@pytest.mark.ci
def test_each_asset_counts_in_its_first_active_period_at_its_own_weight():
    plants = [
        Plant("ancient", 0, 2.0),
        Plant("between", 2027, 3.0, 5),
        Plant("brief", 2025, 5.0, 3),
        Plant("never", 2026, 1.0, 2),
        Plant("off", 2025, 1.0),
    ]
    n = Toy([2025, 2030], [0, 0], [1, 1], plants, weights=[5, 4]).network()
    static = n.c.generators.static
    static["p_nom_min"] = [0, 1, 2, 3, 4, 5]
    static.loc["off-2025", "active"] = False
    n.learning.add("solar", **CURVE)
    n.optimize(**MULTI)
    first, second = np.diff(solar_cost([0, 4, 6], 1)) / [4, 2]
    np.testing.assert_allclose(n.learning.results["new_capacity"], [4, 2])
    assert n.objective == pytest.approx((1 * 2 * 9 + 3 * 5 * 5) * first + 2 * 3 * 4 * second)


def test_activity_is_pypsas():
    random = np.random.default_rng(0)
    plants = [
        Plant(f"s{i}", int(random.integers(2005, 2035)), 1, random.integers(1, 25))
        for i in range(40)
    ]
    n = Toy(YEARS, [1, 1], [1, 1], plants, {"solar": CURVE}, [1, 10]).network()
    weights = sum(
        w * n.c.generators.get_active_assets(year) for year, w in zip(YEARS, [1, 10], strict=True)
    )
    members = stored_membership(n).members
    np.testing.assert_array_equal(members["active_periods"], weights[members["name"]])


def test_fixed_capacity_that_appears_later_adds_experience_for_free():
    n = Toy(YEARS, [0, 0], [1, 1], vintages(YEARS, 1), {"solar": CURVE}).network()
    n.add("Generator", "planned", bus="A", carrier="solar", p_nom=6, build_year=2025)
    results = n.learning.evaluate()
    np.testing.assert_allclose(
        results[["experience", "cost_factor", "investment"]], [[2, 1, 0], [8, 0.64, 0]]
    )


def test_a_lag_starts_at_the_full_price():
    n = Toy(YEARS, [6, 6], [9, 9], vintages(YEARS, 1), {"solar": CURVE | {"lag": 1}}).network()
    n.c.generators.static["p_nom_opt"] = [0, 6.0, 0]
    np.testing.assert_allclose(n.learning.evaluate()["cost_factor"], [1, 0.64])


@pytest.mark.slow
def test_experience_is_summed_over_regions_and_components():
    n = Toy([2020], [0], [1], [Plant("pv", 2020, 1, country="B")]).network()
    common = {"carrier": "solar", "capital_cost": 1}
    n.add("Link", "l", bus0="A", bus1="B", p_nom_extendable=True, p_nom_min=1, **common)
    n.add("Line", "w", bus0="A", bus1="B", x=1, s_nom_extendable=True, s_nom_min=2, **common)
    n.add("Store", "s", bus="A", e_nom_extendable=True, e_nom_min=4, **common)
    n.c.generators.static.loc["pv-2020", "p_nom_min"] = 8
    n.learning.add("solar", **CURVE)
    n.optimize(**MULTI)
    assert n.objective == pytest.approx(solar_cost(15, 1))
    n.learning.add(
        "solar",
        overwrite=True,
        learning_rate=0.2,
        by="country",
        initial_experience={"A": 1, "B": 3},
    )
    assert n.learning.evaluate()["experience"].droplevel(["technology", "period"]).to_dict() == {
        "A": 8,
        "B": 11,
    }


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["pv 2020", "pv_2030", "roof-2020", "roof-2030"], [10, 10, 20, 20]),
        (["2020 a", "2030 a", "b", "b-2030"], [10, 10, 20, 20]),
        (["east0", "east1", "west0", "west1"], [10, 10, 20, 20]),
        (
            ["DE0 0 solar-2020", "DE0 0 solar-2030", "DE0 1 solar-2020", "DE0 1 solar-2030"],
            [10, 10, 20, 20],
        ),
        (["w", "x", "y", "z"], [10, 8, 20, 15]),
        (["early", "late"], [10, 10]),
        (["roof-2020", "field-2030"], [10, 8]),
    ],
)
def test_vintages_of_a_site_start_from_its_first_cost(names, expected):
    n = Toy(YEARS, [0, 0], [1, 1], [Plant("wind", 2020, 1, carrier="wind")]).network()
    costs, years = [10, 8, 20, 15][: len(names)], (YEARS * 2)[: len(names)]
    n.add(
        "Generator",
        names,
        bus="A",
        carrier="solar",
        p_nom_extendable=True,
        capital_cost=costs,
        build_year=years,
    )
    n.learning.add("solar", **CURVE)
    assert n.learning.members["learning_cost"].tolist() == expected


@pytest.mark.parametrize(("vintage_costs", "warnings"), [("keep", 0), ("replace", 1)])
def test_one_warning_says_that_falling_costs_were_replaced(vintage_costs, warnings):
    plants = [Plant("pv", 2020, 2), Plant("pv", 2030, 1)]
    toy = Toy(YEARS, [1, 2], [9, 9], plants, {"solar": CURVE | {"vintage_costs": vintage_costs}})
    n = toy.network(learning=False)
    assert "".join(input_warnings(n, toy.membership(n))).count("vintage_costs='keep'") == warnings


def test_all_problems_come_in_one_error_and_change_nothing():
    n = Toy(YEARS, [1, 1], [1, 1], vintages(YEARS, 1), {"solar": CURVE | {"share": 0.7}}).network()
    before = n.copy()
    with pytest.raises(LearningError) as caught:
        n.learning.add(
            "more",
            members=["solar", "sollar"],
            learning_rate=20,
            floor=1,
            share=0.5,
            spilover=1,
            rest_of_world={2025: 0, 2030: 5, 2040: 4},
        )
    for part in [
        "did you mean 0.2?",
        "floor must be at least 0 and below 1",
        "Did you mean 'solar'?",
        "Did you mean 'spillover'?",
        "add up to 1.2",
        "falls from 5 to 4",
        "starts in 2025, after the first period",
    ]:
        assert part in str(caught.value)
    assert n.equals(before)


@pytest.fixture(scope="module")
def refusing():
    """A refusal changes nothing, so one network serves them all."""
    n = one_year()
    n.c.buses.static["location"] = ""
    return n


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"capital_cost": 13}, "more than their whole cost"),
        ({"overnight_cost": 13}, "neither an overnight_cost nor a discount_rate"),
        ({"share": 0.5, "capital_cost": 1}, "exclude each other"),
        ({"by": "contrl"}, "Did you mean 'control'"),
        ({"by": "location"}, "have members but no 'location'"),
        ({"max_experience": 1}, "below the initial experience"),
        ({"driver": "output"}, "needs lag >= 1"),
        ({"driver": "output", "lag": 1, "packages": [1]}, "cannot be combined"),
        ({"packages": [1] * 10_000}, "at most 200"),
        ({"progress_ratio": 0.8}, "Give only one"),
        ({"assets": "PV*"}, "no asset with a capacity is named"),
        ({"preset": "solr"}, "Did you mean 'solar'"),
        ({"rest_of_world": {2020.5: 1}}, "not a year"),
        ({"initial_experience": float("nan")}, "finite"),
    ],
)
def test_refusals(refusing, parameters, message):
    with pytest.raises(LearningError, match=message):
        refusing.learning.add("solar", overwrite=True, **CURVE | parameters)


def test_a_piecewise_capital_cost_is_refused_by_name():
    n = one_year()
    n.add(
        "Generator",
        "steps",
        bus="a",
        carrier="solar",
        p_nom_extendable=True,
        p_nom_max=9,
        capital_cost={0: 1, 9: 2},
    )
    with pytest.raises(LearningError, match="'steps' have PyPSA's piecewise capital_cost"):
        n.optimize()


def test_periods_need_the_flag():
    with pytest.raises(LearningError, match="multi_investment_periods=True"):
        Toy(YEARS, [1, 1], [1, 1], vintages(YEARS, 1), {"solar": CURVE}).network().optimize()


def test_years_may_have_any_type():
    n = Toy(YEARS, [1, 1], [1, 1], vintages(YEARS, 1)).network()
    for year in (2030, 2030.0, "2030", np.int64(2030)):
        n.learning.add(
            "solar", overwrite=True, rest_of_world=pd.Series({2020: 0, year: 2}), **CURVE
        )
        np.testing.assert_allclose(n.learning.evaluate()["cost_factor"], [1, 0.8])


@pytest.mark.parametrize(("scale", "warned"), [(1, False), (1e-3, True)])
def test_a_world_in_gigawatts_draws_a_warning(scale, warned):
    n = pypsa.Network()
    n.add("Bus", "a")
    n.add("Load", "a", bus="a", p_set=8e4)
    n.add("Generator", "pv", bus="a", carrier="solar", p_nom_extendable=True, capital_cost=1)
    world = {2020: 580e3 * scale, 2050: 14e6 * scale}
    n.learning.add("solar", learning_rate=0.2, initial_experience=54e3, rest_of_world=world)
    assert ("Check its units" in "".join(input_warnings(n, stored_membership(n)))) == warned
