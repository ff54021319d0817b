"""What counts as new, and which vintages form a site."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from networks import one_year, solar_cost
from stacks import needs_pypsa

from pypsa_learning.history.replay import stored_membership
from pypsa_learning.members.assets import Horizon
from pypsa_learning.members.experience import History
from pypsa_learning.members.input_warnings import input_warnings
from pypsa_learning.members.sites import site_labels

CURVE = {"learning_rate": 0.2, "initial_experience": 2}
NEW = {"bus": "a", "carrier": "solar", "p_nom_extendable": True}


def sites(names, years, buses="a", carriers="solar", history=None, periods=(2020, 2030)):
    """The sites' labels, without the cost of building a network."""
    starts, ones = np.array(periods), np.ones(len(periods))
    horizon = Horizon(starts, starts + 10.0, weights=ones, lengths=10 * ones, has_periods=True)
    columns = {"name": names, "build_year": years, "bus": buses, "carrier": carriers}
    assets = pd.DataFrame(columns).assign(component="Generator", other_bus="", older=False)
    assets["period"] = horizon.arrival(assets["build_year"].to_numpy())
    return site_labels(assets, horizon, history or History()).tolist()


def numbered(labels):
    return pd.factorize(np.array(labels))[0].tolist()


def pathway():
    n = pypsa.Network()
    n.investment_periods = [2020, 2030]
    n.add("Bus", "a")
    n.add("Load", "a", bus="a", p_set=[6.0, 10.0])
    return n


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("{}-2020", "{}-2030"),
        ("{}2020", "{}2030"),
        ("2020_{}", "2030_{}"),
        ("PV (2020) {}", "pv 2030, {}"),
        ("{} 2020-2029", "{} 2030-2039"),
        ("{} 2019-20", "{} 2029-30"),
        ("{}_20200101", "{}_20300701"),
        ("{}-2020-2020", "{}-2020-2030"),
        ("{} 2021", "{} 2031"),
        ("{}", "{} (2030)"),
        ("FY20 {} 3", "FY30 {} 3"),
        ("p1_{}_7", "p2_{}_7"),
        ("Süd {} 2020s", "Süd {} 2030s"),
    ],
)
def test_years_in_names(first, second):
    names = [pattern.format(site) for site in ("roof", "field") for pattern in (first, second)]
    assert numbered(sites(names, [2020, 2030] * 2)) == [0, 0, 1, 1]


def test_numbers_that_only_look_like_years_keep_sites_apart():
    years, buses = [2020, 2030] * 2, ["2020", "2020", "2030", "2030"]
    names = [f"{bus} solar-{year}" for bus, year in zip(buses, years, strict=True)]
    assert numbered(sites(names, years, buses)) == [0, 0, 1, 1]
    names = ["2000 kW-2020", "2000 kW-2030", "2030 kW-2020", "2030 kW-2030"]
    assert numbered(sites(names, years)) == [0, 0, 1, 1]


def test_buses_and_carriers_may_have_vintages_too():
    years = [2020, 2030]
    assert numbered(sites(["x", "y"], years, ["cell 2020", "cell 2030"])) == [0, 0]
    assert numbered(sites(["x-2020", "x-2030"], years, "a", ["PV2020", "PV2030"])) == [0, 0]
    assert numbered(sites(["x-2020", "x-2030"], years, ["a", "b"])) == [0, 1]


def test_a_chain_knows_its_sites_again():
    def later(past, present):
        known = dict.fromkeys(sites(past, 2020, periods=[2020]), (1, None))
        history = History(years=[2020], first_costs=known)
        labels = sites(present, 2030, history=history, periods=[2030])
        return [list(known).index(label) if label in known else None for label in labels]

    assert later(["roof-2020", "field-2020"], ["field-2030", "roof-2030"]) == [1, 0]
    assert later(["early"], ["late"]) == [0]
    assert later(["solar"], ["roof-2030", "solar-2030"]) == [None, 0]


def test_first_costs_with_old_plants_and_several_vintages_in_a_period():
    n = pathway()
    years = [2015, 2020, 2024, 2028]
    n.add(
        "Generator", [f"pv-{y}" for y in years], build_year=years, capital_cost=[9, 8, 7, 6], **NEW
    )
    n.add("Bus", "b")
    old = {"p_nom": [5, 0], "p_nom_min": [5, 0], "build_year": [2012, 2030]}
    n.add("Generator", ["old", "new"], capital_cost=[1, 10], **NEW | old | {"bus": "b"})
    n.learning.add("solar", **CURVE)
    assert n.learning.members["learning_cost"].tolist() == [9, 8, 8, 8, 1, 10]


@pytest.mark.core
def test_a_retirable_plant_is_existing_capacity():
    n = pathway()
    n.add("Generator", ["pv-2020", "pv-2030"], build_year=[2020, 2030], capital_cost=3, **NEW)
    old = {"p_nom": [2, 1, 5], "p_nom_max": [2, 1, 5], "build_year": [2012, 0, 2001]}
    n.add("Generator", ["old", "undated", "costly"], capital_cost=[0.1, 0.1, 9], **old, **NEW)
    n.learning.add("solar", learning_rate=0.2)
    n.optimize(multi_investment_periods=True)
    np.testing.assert_allclose(n.c.generators.static["p_nom_opt"], [3, 4, 2, 1, 0], atol=1e-6)
    np.testing.assert_allclose(
        n.learning.results[["new_capacity", "experience"]], [[3, 11], [4, 15]]
    )
    # Wright's law from 8 units, which is that from 2 at a quarter of the size.
    first, second = np.diff(4 * solar_cost(np.array([0, 3, 7]) / 4, 3))
    assert n.objective + n.objective_constant == pytest.approx(2 * first + second + 2 * 0.3)


def test_a_blank_carrier_is_that_of_the_bus_before_a_solve_as_after():
    n = one_year()
    n.add("Bus", "h", carrier="H2")
    n.add("Link", ["out", "in"], bus0=["h", "a"], bus1=["a", "h"], p_nom=1)
    n.add("Store", "tank", bus="h")
    n.add("Generator", "source", bus="h")
    n.learning.add("H2", **CURVE)
    before = n.learning.members
    n.calculate_dependent_values()
    assert sorted(before.loc["H2"].index.unique("name")) == ["out", "tank"]
    pd.testing.assert_frame_equal(n.learning.members, before)


@needs_pypsa("1.1")
def test_a_fixed_overnight_cost_needs_no_equal_periods():
    n = pathway()
    n.snapshot_weightings["objective"] = [8760.0, 2 * 8760.0]
    n.add("Generator", "pv", capital_cost=3, **NEW)
    n.add("StorageUnit", "dam", bus="a", p_nom=5, overnight_cost=9, discount_rate=0.05, lifetime=80)
    n.learning.add("solar", **CURVE)
    assert n.learning.members["learning_cost"].tolist() == [3]


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"members": "Store:battery"}, "is in MW, but the Stores 'cells' count MWh"),
        ({"members": {"Store:battery": 0.25}}, None),
        ({"members": "StorageUnit:battery"}, None),
        ({"rest_of_world": {2020: 99}}, "adds the MWh of the Stores 'cells' to the MW of 'plant'"),
        ({"members": "StorageUnit:battery", "driver": "output", "lag": 1}, "counts MWh a year"),
    ],
)
def test_power_and_energy_are_not_mixed_silently(parameters, message):
    n = one_year()
    common = {"bus": "a", "carrier": "battery", "capital_cost": 1}
    n.add("Store", "cells", e_nom_extendable=True, **common)
    n.add("StorageUnit", "plant", p_nom_extendable=True, **common)
    n.learning.add("battery", preset="battery", initial_experience=1, **parameters)
    warnings = input_warnings(n, stored_membership(n))
    assert [message in warning for warning in warnings] == [True] * bool(message)


def test_the_year_of_a_network_without_periods():
    n = one_year(p_nom=3, build_year=2001)
    n.set_snapshots(pd.date_range("2013-01-01", periods=2))
    n.learning.add("solar", overwrite=True, preset="solar")
    unclear, weather = input_warnings(n, stored_membership(n))
    assert "may both retire and grow" in unclear
    assert "takes its year, 2013, from its snapshots" in weather
    n.learning.year = "2030"
    assert n.learning.evaluate()["world_experience"].to_dict() == {
        ("solar", "global", 2030): 4956e3
    }
    with pytest.raises(ValueError, match="whole year"):
        n.learning.year = 2030.5
    with pytest.raises(ValueError, match="without periods"):
        pathway().learning.year = 2030
