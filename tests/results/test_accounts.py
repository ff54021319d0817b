"""Who pays. The objective, a hand calculation and zero profit are the judges."""

import logging

import numpy as np
import pandas as pd
import pypsa
import pytest
from horizons import cap_atmosphere
from networks import YEARS, one_year, random_pathway
from toy import Toy, vintages

import pypsa_learning

MULTI = {"multi_investment_periods": True}
QUICK = {"learning": {"method": "sequential"}}
CURVE = {"learning_rate": 0.2, "initial_experience": 2}


def net_of(n, by=None):
    """By party, once it is known that the transfers cancel and the rest is the system's cost."""
    table, cost = n.learning.accounts(by), n.objective + n.objective_constant
    assert -table["net"].sum() == pytest.approx(cost, rel=1e-6)
    transfers = table[["revenue", "subsidy"]].groupby("period").sum()
    np.testing.assert_allclose(transfers, 0, atol=1e-6 * cost)
    return table["net"].groupby("party").sum() / cost


def grid():
    """Lines, a link, storage, a store and a cap on CO2, with unequal weights of all kinds."""
    n = random_pathway()
    n.snapshot_weightings["objective"], n.snapshot_weightings["generators"] = 2.0, 3.0
    n.add("Bus", "c")
    n.c.buses.static["country"] = ["A", "B", "B"]
    n.add("Load", "c", bus="c", p_set=4.0)
    n.add("Load", "closed", bus="c", p_set=9.0, active=False)
    line = {"x": 0.1, "length": 2.0, "s_nom_extendable": True, "capital_cost": 0.2}
    n.add("Line", "bc", bus0="b", bus1="c", carrier="AC", **line)
    n.add("Generator", "oil", bus="c", p_nom=99, marginal_cost=30)
    n.c.carriers.static.loc["gas", "co2_emissions"] = 0.2
    n.c.generators.static.loc["gas b", "efficiency"] = 0.5
    n.c.generators.static.loc[["gas a", "gas b"], "marginal_cost"] = [0.8, 1.0]
    n.c.stores.static["marginal_cost_storage"] = 0.01
    n.add("GlobalConstraint", "co2", sense="<=", constant=30.0, investment_period=2040)
    return n


@pytest.fixture(scope="module")
def solved():
    n = grid()
    n.optimize(**MULTI, **QUICK)
    return n


@pytest.mark.core
def test_owners_break_even_and_the_cap_earns_its_rent(solved):
    net, cap = net_of(solved), solved.c.global_constraints.static.loc["co2"]
    owners = ["solar", "battery", "cable", "tank", "AC", "gas", "Generator"]
    np.testing.assert_allclose(net[owners], 0, atol=1e-4)
    assert net["limits"] * solved.objective == pytest.approx(-cap["mu"] * 30)
    assert net["limits"] > 1e-3
    budget = solved.learning.subsidies()["budget"].sum()
    assert net["state"] * solved.objective == pytest.approx(-budget)


def test_regions_and_files_keep_the_sums(solved, tmp_path):
    solved.export_to_netcdf(tmp_path / "n.nc")
    table = pypsa.Network(tmp_path / "n.nc").learning.accounts(by="country")
    whole = solved.learning.accounts().droplevel("region")
    pd.testing.assert_frame_equal(table.groupby(["period", "party"]).sum(), whole, atol=1e-8)
    prices, load = solved.c.buses.dynamic["marginal_price"], solved.c.loads.dynamic["p_set"]
    bill = 7 * 2 * prices.loc[2030, "a"] @ load.loc[2030, "a"]
    assert table.at[(2030, "A", "consumers"), "revenue"] == pytest.approx(-bill)


@pytest.mark.slow
@pytest.mark.ci
def test_a_pathway_by_hand():
    n = pypsa_learning.examples.village()
    n.learning.add("solar", learning_rate=0.2, initial_experience=4)
    assert n.learning.accounts().empty
    n.optimize(**MULTI)
    last = n.learning.accounts().loc[2050, "global"]
    # The last unit costs 120 EUR/MWh after three doublings, and the mean is Wright's integral.
    bill, power = 120 * 0.8**3 * 4 * 87600, 1 + np.log2(0.8)
    paid = 120 * 87600 * (8**power - 4**power) / power
    assert last.at["consumers", "net"] == pytest.approx(-bill)
    assert last.loc["solar"].tolist() == pytest.approx([bill, 0, paid, paid - bill, 0], abs=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "carrier", "constant", "period"),
    [
        ("operational_limit", "gas", 3000, np.nan),
        ("tech_capacity_expansion_limit", "solar", 5, 2030),
        ("transmission_volume_expansion_limit", "AC", 5, np.nan),
        ("transmission_expansion_cost_limit", "AC, cable", 9, np.nan),
    ],
)
def test_each_kind_of_limit_takes_its_rent_from_the_owners(kind, carrier, constant, period):
    n = grid()
    n.remove("GlobalConstraint", "co2")
    if carrier == "solar":
        # Without the cap, none is built beside cheap gas.
        n.c.generators.static.loc[["gas a", "gas b"], "marginal_cost"] = 3.0
    limit = {"carrier_attribute": carrier, "constant": constant, "investment_period": period}
    n.add("GlobalConstraint", "limit", type=kind, sense="<=", **limit)
    n.optimize(**MULTI, **QUICK)
    net, mu = net_of(n), n.c.global_constraints.static.at["limit", "mu"]
    assert mu < 0
    assert net["limits"] * n.objective == pytest.approx(-mu * constant)
    np.testing.assert_allclose(net.drop(["limits", "state", "consumers"]), 0, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("factor", [-1, 0.5])
def test_pypsa_eurs_cap_on_the_atmosphere_earns_its_rent(factor):
    """Its row is on the store's level, whatever factor marks the carrier."""
    n = one_year()
    n.remove("Generator", "gas")
    n.add("Carrier", "co2", co2_emissions=factor)
    n.add("Bus", ["fuel", "air"], carrier=["gas", "co2"])
    n.add("Generator", "fuel", bus="fuel", carrier="gas", p_nom=99, marginal_cost=1)
    ports = {"bus0": "fuel", "bus1": "a", "bus2": "air", "efficiency2": 0.2}
    n.add("Link", "turbine", carrier="gas", p_nom=99, **ports)
    n.add("Store", "air", bus="air", carrier="co2", e_nom=np.inf, e_min_pu=-1)
    n.add("GlobalConstraint", "CO2Limit", type="co2_atmosphere", sense="<=", constant=4)
    n.optimize(extra_functionality=cap_atmosphere, **QUICK)
    net, mu = net_of(n), n.c.global_constraints.static.at["CO2Limit", "mu"]
    assert mu < 0
    assert net["limits"] * n.objective == pytest.approx(-mu * 4)
    np.testing.assert_allclose(net[["co2", "gas", "solar"]], 0, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("run", ["optimize_myopic", "optimize_by_period"])
def test_other_runs_add_up(run):
    n = grid()
    n.learning.add("solar", **CURVE, growth_costs={0.01: 0.2}, growth_start=0.5, overwrite=True)
    getattr(n.learning, run)()
    net, mu = net_of(n, "country"), n.c.global_constraints.static.at["co2", "mu"]
    assert n.learning.results["growth_cost"].sum() > 0
    assert net["limits"] * n.objective == pytest.approx(-mu * 30, rel=1e-4)
    assert net["gas"] == pytest.approx(0, abs=1e-4)
    assert n.learning.subsidies()["budget"].sum() == pytest.approx(-net["state"] * n.objective)


@pytest.mark.slow
@pytest.mark.parametrize("driver", ["output", "cumulative_output"])
def test_a_subsidy_on_output_lets_producers_break_even(driver):
    curve = CURVE | {"driver": driver, "lag": 1}
    n = Toy(YEARS, [3, 9, 20], [5] * 3, vintages(YEARS, 4), {"solar": curve}, [9, 7, 5]).solved()
    net = net_of(n)
    assert net["state"] < -0.01
    assert net["solar"] == pytest.approx(0, abs=1e-4)
    assert n.learning.subsidies()["output_subsidy"].iloc[0] > 0


@pytest.mark.slow
def test_scenarios_count_by_their_probability():
    n = one_year()
    n.set_scenarios({"cheap": 0.3, "dear": 0.7})
    n.c.generators.static.loc[("dear", "gas"), "marginal_cost"] = 25.0
    n.optimize(**QUICK)
    np.testing.assert_allclose(net_of(n)[["solar", "gas"]], 0, atol=1e-5)


@pytest.mark.slow
def test_unit_commitment_and_existing_capacity_add_up():
    n = one_year(p_nom=1, p_nom_min=1)
    costs = {"marginal_cost": 3, "start_up_cost": 2, "stand_by_cost": 1, "capital_cost": 50}
    steam = {"p_nom": 5, "p_min_pu": 0.5, "committable": True, "up_time_before": 0}
    n.add("Generator", "steam", bus="a", carrier="state", **steam, **costs)
    n.optimize(**QUICK)
    assert net_of(n)["state (carrier)"] > 0


@pytest.mark.slow
@pytest.mark.ci
def test_a_cost_that_the_accounts_cannot_see_is_named(caplog):
    n = one_year()
    n.optimize(**QUICK)
    n.c.generators.static.loc["gas", "marginal_cost"] = 11.0
    with caplog.at_level(logging.WARNING):
        n.learning.accounts()
    assert "The accounts add up to" in caplog.text
    n.learning.add("solar", **CURVE, overwrite=True)
    assert n.learning.accounts().empty


@pytest.mark.slow
@pytest.mark.parametrize("part", [0, 0.5, 1])
def test_after_a_market_run_the_state_pays_what_was_given(part, tmp_path):
    n = Toy(YEARS, [3, 9, 20], [5] * 3, vintages(YEARS, 4, lifetime=20), {"solar": CURVE}).solved()
    given = part * n.learning.subsidies()["subsidy"].iloc[:2]
    n.learning.optimize_market(subsidies=given if part else None)
    n.export_to_netcdf(tmp_path / "n.nc")
    n = pypsa.Network(tmp_path / "n.nc")
    net, built = net_of(n), n.learning.subsidies()["new_capacity"]
    assert -net["state"] * n.objective == pytest.approx(2 * (given * built).sum())
    assert net["solar"] == pytest.approx(0, abs=1e-3)


@pytest.mark.slow
def test_each_step_of_a_study_adds_up():
    n = one_year()
    n.learning.year = 2030
    n.optimize(learning={"method": "sequential", "write_costs": True})
    assert net_of(n)["solar"] == pytest.approx(0, abs=1e-5)
    following = one_year()
    following.c.loads.dynamic["p_set"] *= 2
    following.learning.continue_from(n, year=2040)
    following.optimize(**QUICK)
    assert net_of(following)["solar"] == pytest.approx(0, abs=1e-5)
    assert "earlier solves, for 2030" in following.learning.describe()
    plain = n.learning.decentralised()
    plain.optimize()
    assert net_of(plain)["state"] == 0
    n.optimize.fix_optimal_capacities()
    n.optimize()
    assert net_of(n)["state"] == 0


@pytest.mark.slow
def test_a_network_without_loads_or_anything_to_build_adds_up():
    n = one_year()
    n.remove("Load", "a")
    n.add("Generator", "demand", bus="a", p_nom=9, p_min_pu=-1, p_max_pu=-1)
    n.c.generators.static.loc["solar", ["p_nom", "p_nom_extendable"]] = 3.0, False
    n.optimize(**QUICK)
    assert net_of(n, "carrier")["consumers"] == 0
    assert n.learning.subsidies().empty
