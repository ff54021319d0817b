"""What investors would need. Plain PyPSA and the toys' own cost function are the judges."""

import logging
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa
import pytest
from networks import one_year
from toy import Plant, Toy, vintages

from pypsa_learning import LearningError, join_periods
from pypsa_learning.history.replay import stored_membership
from pypsa_learning.results.subsidies import given_subsidies

YEARS = [2020, 2030, 2040]
CURVE = {"learning_rate": 0.2, "initial_experience": 2}
MULTI = {"multi_investment_periods": True}
QUICK = {"learning": {"method": "sequential"}}


def two_countries():
    """Global modules and local installers, with unequal weights and lifetimes."""
    plants = vintages(YEARS, 4, lifetime=20, most=3) + vintages(YEARS, 5, "b", country="B")
    solar = {"members": {"solar": 1}} | CURVE
    local = {"by": "country", "regional_spillover": 0.3, "learning_rate": 0.1, "share": 0.3}
    curves = {"modules": solar | {"share": 0.6}, "installers": solar | local}
    return Toy(YEARS, [5, 9, 16], [9] * 3, plants, curves, [9, 7, 5])


@pytest.fixture(scope="module")
def solved():
    toy = two_countries()
    return toy, toy.solved(method="sequential")


def forgone(n):
    """What investors in the decentralised network gain by leaving the plan, as a share."""
    market = n.learning.decentralised()
    assert market.optimize(multi_investment_periods=True)[1] == "optimal"
    subsidised = n.objective + n.learning.accounts()["net"].xs("state", level="party").sum()
    return (subsidised - market.objective) / n.objective


def test_the_marginal_cost_is_a_finite_difference_over_all_curves(solved):
    toy, n = solved
    table, built = n.learning.subsidies().droplevel(["component", "carrier"]), toy.built(n)
    toy = two_countries()
    toy.fuel = [0] * 3
    for plant, step in zip(toy.plants, 1e-5 * np.eye(len(built)), strict=True):
        slope = (toy.cost(built + step) - toy.cost(built)) / 1e-5
        weight = np.dot(toy.weights, toy.active(plant))
        found = table.at[(plant.country, plant.year), "marginal_cost"]
        assert found * weight == pytest.approx(slope, rel=1e-4)
    assert table["subsidy"].tolist() == pytest.approx(table["paid_cost"] - table["marginal_cost"])
    assert table["paid_cost"].tolist() == pytest.approx(n.learning.costs()["paid_cost"].tolist())


def test_results_have_the_same_marginal_cost_however_a_curve_is_split():
    def marginal_costs(shares):
        parts = {f"p{s}": CURVE | {"members": "solar", "share": s} for s in shares}
        n = Toy(YEARS, [0] * 3, [0] * 3, vintages(YEARS, 1), parts).network()
        n.c.generators.static["p_nom_opt"] = [0, 2.0, 4, 8]
        return n.learning.evaluate()["marginal_cost"].tolist()

    assert marginal_costs([0.7, 0.3]) == pytest.approx(2 * marginal_costs([1]))


def test_what_is_saved_elsewhere_is_the_change_in_the_others_bill(solved):
    n = solved[1].copy()
    table = n.learning.subsidies(by="country").droplevel(["component", "carrier"])

    def bill_of_b():
        own = n.learning.evaluate()
        local = own.loc["installers"].loc["B"]
        # Modules are twice the share of the installers, and pay the global factor.
        weights = local["investment"] / local["cost_factor"]
        return local["investment"].sum() + 2 * weights @ own.loc["modules"]["cost_factor"].values

    before = bill_of_b()
    n.c.generators.static.loc["solar-2020", "p_nom_opt"] += 1e-6
    saved = (before - bill_of_b()) / 1e-6 / (9 + 7)
    assert 0 < saved < table.at[("A", 2020), "subsidy"]
    assert table.at[("A", 2020), "saved_elsewhere"] == pytest.approx(saved, rel=1e-4)


def test_the_plan_is_optimal_in_plain_pypsa(solved):
    n = solved[1]
    inputs = n.c.generators.static.copy()
    assert "pypsa_learning" not in n.learning.decentralised().meta
    assert forgone(n) == pytest.approx(0, abs=1e-6)
    pd.testing.assert_frame_equal(n.c.generators.static, inputs)


@pytest.mark.ci_cases(1)
@pytest.mark.parametrize(
    "curve",
    [
        # It pays to build for the learning alone, up to the very point where the curve is flat.
        {"lag": 1, "floor": 0.7, "floor_mode": "clip"},
        {"growth_costs": {0.02: 0.3}, "growth_start": 0.1},
        {"lag": 1, "stages": [{"doublings": 2, "learning_rate": 0.3}], "learning_rate": 0.02},
        {"lag": 1},
        {"lag": 1, "growth_rate": 0.2, "growth_start": 0.02},
        {"lag": 1, "driver": "output"},
        {"lag": 1, "driver": "cumulative_output"},
        {"min_experience": {2020: 9}},
        {"max_experience": 30},
    ],
    ids=str,
)
def test_each_kind_of_curve_and_limit_is_decentralised(curve):
    plants = vintages(YEARS, 4, lifetime=10)
    toy = Toy(YEARS, [1, 60, 70], [5] * 3, plants, {"solar": CURVE | curve}, [9, 7, 5])
    assert forgone(toy.solved(gap=1e-4)) == pytest.approx(0, abs=2e-4)


@pytest.mark.core
def test_a_network_of_one_year_pays_the_mean_and_needs_the_last_units_price():
    n = one_year()
    n.optimize(**QUICK)
    [row] = n.learning.subsidies().to_dict("records")
    last = 12 * (1 + row["new_capacity"] / 2) ** np.log2(0.8)
    assert (row["marginal_cost"], row["last_unit_cost"]) == pytest.approx((last, last))
    assert row["budget"] == pytest.approx((row["paid_cost"] - last) * row["new_capacity"])
    assert n.learning.decentralised().c.generators.static.at["solar", "capital_cost"] == (
        pytest.approx(last)
    )


def test_the_table_outlasts_a_file_and_a_fixed_plan(solved, tmp_path):
    expected = solved[1].learning.subsidies(by="country")
    solved[1].export_to_netcdf(tmp_path / "n.nc")
    n = pypsa.Network(tmp_path / "n.nc")
    pd.testing.assert_frame_equal(n.learning.subsidies(by="country"), expected)
    n.optimize.fix_optimal_capacities()
    pd.testing.assert_frame_equal(n.learning.subsidies(by="country"), expected)


def test_a_changed_network_is_refused_and_an_unsolved_one_has_no_rows(solved):
    toy, n = solved[0], solved[1].copy()
    n.c.generators.static["capital_cost"] *= 2
    with pytest.raises(LearningError, match="changed since the solve"):
        n.learning.subsidies()
    with pytest.raises(LearningError, match="Did you mean 'country'"):
        n.learning.subsidies(by="contry")
    unsolved = toy.network()
    assert unsolved.learning.subsidies().empty
    with pytest.raises(LearningError, match="no plan with learning yet"):
        unsolved.learning.decentralised()


def test_rows_find_their_assets_whichever_column_they_are_by(solved):
    n = solved[1].copy()
    n.c.buses.static["zone"] = ["north", "south"]
    membership, by_zone = stored_membership(n), n.learning.subsidies(by="zone")["subsidy"]
    given = given_subsidies(n, membership, by_zone.iloc[[4]])
    assert (given["name"], given["amount"]) == (["b-2030"], [by_zone.iloc[4]])
    faulty = {
        "must be a Series": by_zone.droplevel(0),
        "no finite number": by_zone * np.nan,
        "several values": by_zone.iloc[[0, 0]],
        "no member of a curve on output": by_zone.rename("output_subsidy"),
        "no member can be built": by_zone.rename({2030: 2031}),
    }
    for message, subsidies in faulty.items():
        with pytest.raises(LearningError, match=message):
            given_subsidies(n, membership, subsidies)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("curve", "run", "message"),
    [({"packages": [3, 3]}, "optimize", "whole packages"), ({}, "optimize_myopic", "(myopic)")],
)
def test_a_plan_that_prices_may_not_support_is_warned_of(curve, run, message, caplog):
    n = Toy(YEARS[:1], [4], [9], [Plant("pv", 2020, 1)], {"solar": CURVE | curve}).network()
    n.optimize(**MULTI) if run == "optimize" else n.learning.optimize_myopic()
    with caplog.at_level(logging.WARNING):
        n.learning.decentralised()
    assert message in caplog.text


@pytest.mark.slow
def test_the_subsidy_for_electrolysis_in_italy(shared_data):
    files = {y: shared_data / "networks" / f"italy_sector_{y}.nc" for y in (2030, 2040, 2050)}
    n = join_periods({year: pypsa.Network(path) for year, path in files.items()})
    n.learning.add("solar", preset="solar", members=["solar", "solar-hsat", "solar rooftop"])
    n.learning.add("battery", preset="battery", members={"Store:battery": 0.25})
    half = {"members": "H2 Electrolysis", "share": 0.5}
    n.learning.add("stacks", preset="electrolysis", **half)
    n.learning.add("plants", learning_rate=0.15, initial_experience=200, floor=0.2, **half)
    n.optimize(**MULTI, **QUICK)
    subsidy = n.learning.subsidies()["subsidy"]["Link", "H2 Electrolysis", "global"]
    assert subsidy[[2040, 2050]].tolist() == pytest.approx([13593, 3421], rel=1e-3)
    net = n.learning.accounts()["net"].groupby("party").sum()
    assert -net.sum() == pytest.approx(n.objective + n.objective_constant)
    assert net["H2 Electrolysis"] == pytest.approx(0, abs=1e-5 * n.objective)
    assert net["co2"] == pytest.approx(0, abs=1e-5 * n.objective)
    assert net["limits"] > 0


@pytest.mark.slow
def test_a_network_that_an_earlier_release_solved_has_subsidies_and_accounts():
    n = pypsa.Network(Path(__file__).parents[1] / "stored" / "format1.nc")
    assert n.learning.subsidies().index.equals(n.learning.costs().index)
    total = n.objective + n.objective_constant
    assert -n.learning.accounts()["net"].sum() == pytest.approx(total)
    assert "were not stored" in n.learning.describe()
