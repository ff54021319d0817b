"""Each model's own equations and numbers, stated here without the package."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import dblquad
from toy import Plant, Toy, vintages

from pypsa_learning import Curve, LearningError
from pypsa_learning.history.replay import stored_membership

MULTI = {"multi_investment_periods": True}
YEARS = [2020, 2030, 2040]


def priced(toy, built):
    """The results of a given plan."""
    n = toy.network()
    n.c.generators.static.loc[[plant.name for plant in toy.plants], "p_nom_opt"] = built
    return n.learning.evaluate()


def simple(curves, plants=None):
    return Toy(YEARS, [1, 1, 1], [1, 1, 1], plants or vintages(YEARS, 1.0, lifetime=10), curves)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("method", ["binary", "sos2"])
@pytest.mark.parametrize("solver", ["highs", "gurobi"])
def test_times_as_fine_has_it(method, solver):
    years = list(range(2020, 2070, 10))
    curve = {"progress_ratio": 0.85, "initial_experience": 9.569184, "max_experience": 58.52369}
    toy = Toy(
        years, [1] * 5, [99] * 5, vintages(years, 0.1, lifetime=10), {"solar": curve}, [10] * 5
    )
    n, options = toy.network(), {"method": method, "segments": 4, "breakpoints": "times"}
    assert n.optimize(**MULTI, solver_name=solver, learning=options) == ("ok", "optimal")
    assert n.learning.report.model_objective == pytest.approx(4.6906658, abs=1e-7)
    assert n.objective == pytest.approx(4.7451223, abs=1e-7)
    np.testing.assert_allclose(n.learning.results["new_capacity"], 1)
    breakpoints = np.array(n.meta["pypsa_learning"]["solution"]["breakpoints"])[0, :, 0] + 9.569184
    np.testing.assert_allclose(
        breakpoints, [9.569184, 12.142483, 17.681212, 30.028657, 58.52369], 1e-6
    )


@pytest.mark.ci
@pytest.mark.slow
def test_times_cluster_takes_the_key_cost_out_of_its_members():
    n = simple({}, [Plant("ccgt", 2020, 100, 10, carrier="CCGT")]).network()
    n.add("Bus", "fuel")
    link = {
        "bus0": "fuel",
        "bus1": "A",
        "build_year": 2020,
        "lifetime": 10,
        "capital_cost": 60,
    }
    n.add("Link", "chp", carrier="CHP", p_nom_extendable=True, p_nom_min=2, p_nom_max=2, **link)
    n.c.generators.static.loc["ccgt-2020", ["p_nom_min", "p_nom_max"]] = 5
    key = {"members": {"CCGT": 0.6, "Link:CHP": 1}, "capital_cost": 40}
    n.learning.add("turbine", progress_ratio=0.9, initial_experience=10, **key)
    n.optimize(**MULTI)
    b = -np.log2(0.9)
    total_cost = [
        40 * 10**b / (1 - b) * c ** (1 - b) for c in (10, 10 + 0.6 * 5 + 2)
    ]  # equation 11-2
    own = 5 * (100 - 0.6 * 40) + 2 * (60 - 40)
    assert n.objective == pytest.approx(own + total_cost[1] - total_cost[0] + 2)


def test_times_exogenous_alternative():
    toy = simple({"solar": {"learning_rate": 0.2, "initial_experience": 2, "share": 0.5}})
    n = toy.network()
    plain = n.learning.exogenous({"solar": {2020: 4, 2040: 12}})
    a = np.log2(0.8) + 1
    means = np.diff(2 / a * (np.array([2, 4, 8, 12]) / 2) ** a) / [2, 4, 4]
    np.testing.assert_allclose(plain.c.generators.static["capital_cost"][1:], 0.5 + 0.5 * means)
    assert plain.meta == {}
    assert (n.c.generators.static["capital_cost"][1:] == 1).all()
    with pytest.raises(LearningError, match="below the existing 2"):
        n.learning.exogenous({"solar": {2020: 1, 2040: 12}})


@pytest.mark.slow
def test_an_exogenous_copy_of_a_solved_plan_costs_the_same():
    n = Toy(
        YEARS,
        [3, 5, 9],
        [9] * 3,
        vintages(YEARS, 1.0),
        {"solar": {"learning_rate": 0.2, "initial_experience": 2}},
    ).solved()
    plain = n.learning.exogenous(n.learning.results)
    static = plain.c.generators.static
    static["p_nom_min"] = static["p_nom_max"] = n.c.generators.static["p_nom_opt"]
    plain.optimize(**MULTI)
    assert plain.objective == pytest.approx(n.objective)


@pytest.mark.parametrize(
    ("initial", "floor", "rate", "doubled", "hundredfold"),
    [
        (5160, 50, 0.25, 3871.7, 791.7),
        (2400, 500, 0.17, 2001.5, 897.8),
        (3500, 130, 0.15, 2976.6, 1228.0),
    ],
)
def test_remind_numbers(initial, floor, rate, doubled, hundredfold):
    curve = Curve(rate, 3, floor / initial, "same_slope")
    np.testing.assert_allclose(initial * curve.cost([6, 300]), [doubled, hundredfold], atol=0.05)


def test_remind_figure_and_its_limit():
    plain, doubling, slope = (
        Curve(0.2, 1, floor, mode)
        for floor, mode in [(0, "asymptote"), (0.6, "same_doubling"), (0.6, "same_slope")]
    )
    assert doubling.cost(2) == pytest.approx(plain.cost(2)) == pytest.approx(0.8)
    assert doubling.cost(4) == pytest.approx(0.7)
    assert (1 - slope.cost(1 + 1e-7)) / (1 - plain.cost(1 + 1e-7)) == pytest.approx(1, 1e-5)
    with pytest.raises(LearningError, match=r"learning_rate / \(1 - floor\) below 1"):
        Curve(0.4, 1, 0.6, "same_doubling")


def test_open_prom():
    plants = vintages(YEARS, 1.0, lifetime=10) + vintages(
        YEARS, 1.0, "south", lifetime=10, country="B"
    )
    # A minimum of 0.4 of the whole cost is (0.4 - 0.25) / 0.75 of its learnable part.
    curve = {"share": 0.75, "learning_rate": 0.2, "lag": 1, "floor": 0.2, "floor_mode": "clip"}
    toy = simple({"solar": curve | {"initial_experience": 10}}, plants)
    factors = priced(toy, [4, 9000, 1, 6, 0, 0])["cost_factor"].to_numpy()
    np.testing.assert_allclose(0.25 + 0.75 * factors, [1, 0.85, 0.4])


@pytest.mark.slow
def test_eps_hard_and_soft_costs_with_a_share_of_the_world():
    world, own = pd.Series({2020: 100, 2040: 900}), pd.Series({2020: 10, 2040: 50})
    curve = {"learning_rate": 0.2, "initial_experience": 10, "lag": 1, "share": 0.6}
    curve |= {"rest_of_world": world - own, "spillover": 0.5}
    plants = [Plant("solar", year, cost, 10) for year, cost in zip(YEARS, [10, 8, 7], strict=True)]
    multiplier = 0.8 ** np.log2(np.array([10 + 45, 12 + 235, 15 + 425]) / 55)
    for mode, hard in [("replace", np.full(3, 10)), ("keep", np.array([10, 8, 7]))]:
        n = Toy(
            YEARS, [2, 3, 4], [99] * 3, plants, {"solar": curve | {"vintage_costs": mode}}
        ).network()
        n.c.generators.static["p_nom_max"] = [np.inf, 2, 3, 4]
        n.optimize(**MULTI)
        paid = 0.6 * hard * multiplier + 0.4 * np.array([10, 8, 7])
        assert n.objective == pytest.approx(paid @ [2, 3, 4])


def test_eps_batteries_of_grid_and_vehicles_share_a_curve():
    n = simple({}).network()
    new = {"bus": "A", "build_year": 2020, "lifetime": 10}
    n.add(
        "StorageUnit",
        "grid",
        carrier="grid",
        max_hours=4,
        capital_cost=50,
        p_nom_extendable=True,
        **new,
    )
    n.add("Store", "cars", carrier="EV", e_nom=60, bus="A", build_year=2030)
    cells = {"members": {"grid": 4, "EV": 1}, "capital_cost": 10, "lag": 1}
    n.learning.add("cells", learning_rate=0.18, initial_experience=20, **cells)
    n.c.storage_units.static["p_nom_opt"] = 20.0
    results = n.learning.evaluate()
    np.testing.assert_allclose(results["cost_factor"], [1, 0.82**3, 0.82**3])
    assert results["investment"].iloc[0] == pytest.approx(20 * 4 * 10)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("method", ["global", "sequential", "binary", "sos2"])
def test_eps_carbon_capture_learns_from_output_and_never_slides_back(method):
    years, demand = [2020, 2030, 2040, 2050], np.array([8.0, 2, 16, 4])
    curve = {"learning_rate": 0.2, "initial_experience": 4, "lag": 1, "driver": "output"}
    toy = Toy(years, demand, [0.9, 9, 0.7, 9], vintages(years, 1.0, lifetime=10), {"solar": curve})
    n = toy.solved(method=method, gap=1e-5)
    first, third = np.meshgrid(np.linspace(0, 8, 161), np.linspace(0, 16, 161))
    output = np.stack([first, 0 * first + 2, third, 0 * first + 4], axis=-1)
    record = np.maximum.accumulate(np.insert(output, 0, 4, axis=-1), axis=-1)[..., :-1]
    costs = (output * 0.8 ** np.log2(record / 4) + toy.fuel * (demand - output)).sum(axis=-1)
    report = n.learning.report
    assert report.lower_bound is None or report.lower_bound <= costs.min() + 1e-9
    at = np.abs(output - toy.built(n)).sum(axis=-1).argmin()
    assert n.objective == pytest.approx(costs.flat[at])
    assert method == "sequential" or n.objective == pytest.approx(costs.min(), 1e-5)
    assert n.learning.results["cost_factor"].is_monotonic_decreasing


@pytest.mark.slow
def test_eps_warns_of_a_technology_too_young_for_a_curve(caplog):
    simple({"solar": {"learning_rate": 0.2, "initial_experience": 1e-4}}).solved()
    assert "over 10 doublings of 'solar'" in caplog.text


@pytest.mark.parametrize("timing", ["start", "average"])
def test_straus_composite_curve(timing):
    world = {2020: 50, 2030: 200, 2040: 300, 2050: 700}
    common = {"members": "solar", "initial_experience": 10}
    modules = {
        "share": 0.6,
        "learning_rate": 0.2,
        "rest_of_world": world,
        "rest_of_world_timing": timing,
    }
    toy = simple(
        {"modules": modules | common, "balance": {"share": 0.4, "learning_rate": 0.13} | common}
    )
    paid = priced(toy, [5, 20, 10])["investment"].groupby("period").sum()

    def equation_5(outside, inside):
        return 0.6 * ((outside + inside) / 60) ** np.log2(0.8) + 0.4 * (inside / 10) ** np.log2(
            0.87
        )

    for year, first, last in zip(YEARS, [10, 15, 35], [15, 35, 45], strict=True):
        width = world[year + 10] - world[year] if timing == "average" else 1e-7
        equation_6 = dblquad(equation_5, first, last, world[year], world[year] + width)[0] / width
        assert paid[year] == pytest.approx(equation_6, 1e-6)


def test_straus_package_prices():
    sizes, world, b = np.array([2.0, 4, 8]), np.array([50, 200, 300, 300]), np.log2(0.8)
    start, a = 10 + np.array([0, 2, 6]), b + 1

    def equation_19(first, last):
        return ((last / 60) ** a - (first / 60) ** a) / (a * (last - first) / 60)

    first = world[:3, None] + start
    expected = {
        ("first_unit", "start"): (first / 60) ** b,  # equation 21
        ("average", "start"): equation_19(first, first + sizes),  # equation 22
        ("average", "average"): equation_19(first, world[1:, None] + start + sizes),  # equation 23
    }
    for (price, timing), prices in expected.items():
        curve = {
            "learning_rate": 0.2,
            "initial_experience": 10,
            "packages": sizes,
            "package_price": price,
        }
        curve |= {
            "rest_of_world": dict(zip(YEARS, world[:3], strict=True)),
            "rest_of_world_timing": timing,
        }
        toy = simple({"solar": curve})
        np.testing.assert_allclose(
            stored_membership(toy.network()).cost_model.curves.packages[0].prices[:, :3], prices
        )
        paid = priced(toy, [2, 12, 0])["investment"]
        np.testing.assert_allclose(paid, [2 * prices[0, 0], sizes[1:] @ prices[1, 1:], 0])


def test_a_region_that_is_a_fixed_share_of_the_world():
    share, world_start, built = 0.2, 500, np.array([30.0, 50, 90])
    toy = simple({"solar": {"learning_rate": 0.2, "initial_experience": share * world_start}})
    a, world = np.log2(0.8) + 1, world_start + np.append(0, built.cumsum()) / share
    worldwide_cost = np.diff(world_start / a * (world / world_start) ** a)
    np.testing.assert_allclose(priced(toy, built)["investment"], share * worldwide_cost)
