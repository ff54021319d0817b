"""What must not matter to a join or an expansion, and what must follow from what."""

import logging

import numpy as np
import pandas as pd
import pytest
from horizons import YEARS, blank, new, standing

from pypsa_learning import LearningError, expand_to_periods, join_periods, pathway_differences
from pypsa_learning.compat.pypsa_api import nominal_attrs

PLACES = {"Generator": {"bus": "el"}, "StorageUnit": {"bus": "el"}, "Store": {"bus": "el"}}
PLACES |= {"Link": {"bus0": "fuel", "bus1": "el"}}


def varying_inputs(c):
    return c.defaults.index[c.defaults["varying"] & (c.defaults["status"] != "Output")]


def random_networks(seed, *, as_series):
    """Assets of all kinds, whose inputs are mostly defaults, and change between the years."""
    random, networks = np.random.default_rng(seed), {year: blank() for year in YEARS}
    for n in networks.values():
        n.add("Bus", "fuel")
    for component, place in PLACES.items():
        nominal, count = nominal_attrs[component], 12
        names = [f"{component} {chr(97 + i)}" for i in range(count)]
        kinds = {
            f"{nominal}_extendable": random.random(count) < 0.6,
            nominal: random.choice([0, 5], count),
            "lifetime": random.choice([10, 25, np.inf], count),
            "capital_cost": random.choice([0, 3, 3], count),
        }
        for year, n in networks.items():
            n.add(component, names, carrier=names, **place, **kinds)
            c = n.c[component]
            if year == YEARS[0]:
                old = {nominal: 4, "build_year": 2015, "lifetime": 40, "carrier": names[0]}
                n.add(component, f"{names[0]}-2015", **place, **old)
            for key in varying_inputs(c):
                # What has set points is sized once, and its other data may then not change.
                if not key.endswith("_set") and key != "inflow":
                    chosen = random.random(len(c.static)) < 0.15
                    c.static.loc[chosen, key] = random.choice([0.25, 0.5])
                chosen = c.static[key][random.random(len(c.static)) < 0.5]
                if as_series:
                    c.dynamic[key] = pd.DataFrame([chosen] * 2, n.snapshots, dtype=float)
                    if np.isfinite(c.defaults.at[key, "default"]):
                        c.static.loc[chosen.index, key] = 0.75
    return networks


def assert_same_model(one, other):
    for component in [*PLACES, "GlobalConstraint"]:
        pd.testing.assert_frame_equal(one.c[component].static, other.c[component].static)
    for component in PLACES:
        c = one.c[component]
        active = pd.DataFrame({year: c.get_active_assets(year) for year in YEARS}).T
        active = active.loc[one.snapshots.get_level_values("period")].to_numpy()
        for key in varying_inputs(c):
            dense = [n.get_switchable_as_dense(component, key).where(active) for n in (one, other)]
            pd.testing.assert_frame_equal(*dense, obj=f"{component} {key}")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_constant_series_is_its_number_and_one_of_defaults_is_none(seed):
    numbers, series = (random_networks(seed, as_series=flag) for flag in (False, True))
    joined = join_periods(numbers), join_periods(series)
    assert_same_model(*joined)
    rows = [pathway_differences(joined[0], networks) for networks in (numbers, series)]
    pd.testing.assert_frame_equal(*rows)
    assert "" not in set(rows[0]["reason"])
    assert_same_model(*(expand_to_periods(own[2030], YEARS) for own in (numbers, series)))


def test_an_inflow_of_zeros_and_the_initial_level_of_cyclic_storage_have_no_effect():
    n = blank()
    tank = {"e_nom_extendable": True, "capital_cost": 1, "lifetime": 10, "e_initial": 3}
    n.add("Store", ["cyclic", "filled"], bus="el", e_cyclic=[True, False], **tank)
    n.add("StorageUnit", "battery", bus="el", inflow=[0, 0], **new(1, lifetime=10))
    pathway = expand_to_periods(n, YEARS[:2])
    assert set(pathway.c.stores.static.index) == {"cyclic-2030", "cyclic-2040", "filled"}
    assert pathway.c.storage_units.static["lifetime"].tolist() == [10, 10]


def test_an_old_plant_pays_its_sites_running_costs_or_is_warned_of(caplog):
    networks = {year: blank() for year in YEARS}
    for year, fuel in {2030: 50, 2040: [150, 130]}.items():
        site = new(10, carrier="gas", lifetime=25, marginal_cost=fuel, p_max_pu=year / 2040)
        networks[year].add("Generator", "gas", bus="el", **site)
    old = {"bus": "el", "p_nom": 9, "build_year": 2015, "lifetime": 45, "carrier": "gas"}
    names = ["gas-2015", "gas-2010", "Drax"]
    networks[2030].add("Generator", names, marginal_cost=[50, 60, 50], **old)
    networks[2030].add("Generator", "dam", marginal_cost=3, **old | {"carrier": "hydro"})
    pathway = join_periods(networks)
    costs = pathway.get_switchable_as_dense("Generator", "marginal_cost")
    assert costs["gas-2015"].tolist() == [50, 50, 150, 130, 150, 130]
    assert costs["gas-2010"].tolist() == [60] * 6
    assert "'gas-2010', 'Drax' (Generator) keep their marginal_cost" in caplog.text
    assert "no rule explains" not in caplog.text


def with_option(component="Generator", **option):
    """A plant that ends in 2045, and an option with its dates."""
    n, dates = blank(), {"build_year": 2015, "lifetime": 30}
    n.add("Bus", "fuel")
    n.add("Generator", "turbine", bus="el", carrier="gas", p_nom=100, **dates)
    n.add(component, "retrofit", carrier="H2", **PLACES[component], **new(5, **dates | option))
    return n


def ends(pathway, component="Generator"):
    static = pathway.c[component].static.filter(like="retrofit", axis=0)
    return dict(zip(static["build_year"], static["build_year"] + static["lifetime"], strict=True))


@pytest.mark.parametrize("component", ["Generator", "Link"])
@pytest.mark.parametrize("sign", ["maximum", "later dates", "dropped"])
@pytest.mark.quick_cases(2)
def test_an_option_that_is_dated_like_its_plant_ends_with_it(component, sign, caplog):
    n = with_option(component, p_nom_max=100 if sign == "maximum" else np.inf, p_nom_min=1)
    if sign == "later dates":
        n.add("Generator", "solar", bus="el", **new(5, build_year=2030, lifetime=30))
    if sign == "dropped":
        pathway = join_periods({2030: n, 2040: n, 2050: blank()})
    else:
        pathway = expand_to_periods(n, YEARS)
    assert ends(pathway, component) == {2030: 2045, 2040: 2045}
    assert "read as options to convert it" in caplog.text
    assert "no rule explains" not in caplog.text


def test_an_option_that_is_sized_once_ends_with_its_plant_too(caplog):
    n = with_option(p_nom_max=100, p_set=[np.nan, 3])
    assert ends(expand_to_periods(n, YEARS)) == {2015: 2045}
    assert "read as options to convert it" in caplog.text
    assert "no rule explains" not in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("size", [50, 80])
def test_a_fleet_that_may_retire_adds_its_growth_whatever_else_changes(size):
    for hours in (2, 4):
        networks = {year: blank() for year in YEARS[:2]}
        for n, fleet, own in zip(networks.values(), (50, size), (2, hours), strict=True):
            battery = {"bus": "el", "carrier": "battery"}
            n.add("Generator", "gas", bus="el", p_nom=99, marginal_cost=1)
            standing_fleet = new(0, p_nom=fleet, p_nom_max=fleet, max_hours=own)
            n.add("StorageUnit", "fleet", **battery, **standing_fleet)
            n.add("StorageUnit", "new", **battery, **new(1e4, lifetime=10))
        pathway = join_periods(networks)
        pathway.learning.add("battery", learning_rate=0.2, initial_experience=100)
        pathway.optimize(multi_investment_periods=True, extra_functionality=keep_the_fleet)
        assert pathway.learning.results["experience"].tolist() == pytest.approx([100, 50 + size])


def keep_the_fleet(n, _):
    most = n.c.storage_units.static["p_nom_max"].filter(like="fleet")
    kept = n.model["StorageUnit-p_nom"].sel(name=list(most.index)).sum()
    n.model.add_constraints(kept >= most.sum(), name="kept")


@pytest.mark.slow
@pytest.mark.ci
def test_a_network_that_is_stamped_with_one_date_gets_its_vintages(caplog):
    assert ends(expand_to_periods(with_option(), YEARS)) == {y: y + 30 for y in YEARS}
    assert "read as new plants, which outlast it" in caplog.text
    caplog.clear()
    other_dates = with_option(p_nom_max=100, lifetime=25)
    assert ends(expand_to_periods(other_dates, YEARS)) == {y: y + 25 for y in YEARS}
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


@pytest.mark.slow
@pytest.mark.ci
def test_a_name_that_holds_its_year_stays():
    networks = {year: blank() for year in YEARS}
    for step, (year, n) in enumerate(networks.items()):
        yearly = {"bus": "el", "build_year": year, "lifetime": 1}
        n.add("Generator", f"gas supply {year}", p_nom=999, marginal_cost=9 + step, **yearly)
        n.add("Generator", f"{year}_wood", bus="el", p_nom=5, e_sum_max=3 + step)
        n.add("Generator", f"PV ({year})", bus="el", **new(5))
    pathway = join_periods(networks)
    names = {name for n in networks.values() for name in n.c.generators.static.index}
    assert set(pathway.c.generators.static.index) == names
    assert standing(pathway, "Generator", "supply 2040") == [0, 999, 0]


@pytest.mark.parametrize(
    "arguments",
    [
        {"periods": [2030, 2040205020]},
        {"periods": [2030, 10**30]},
        {"periods": [203, 2040]},
        {"periods": [20300]},
        {"periods": YEARS, "demand": {2030: 1, 20500: 2}},
        {"periods": YEARS, "demand": {"AC": {203: 1, 2050: 2}}},
        {"periods": YEARS, "co2_limits": {2030: 9, 20500: 0}},
    ],
)
def test_a_mistyped_year_is_refused(arguments):
    n = blank()
    with pytest.raises(LearningError, match="year"):
        expand_to_periods(n, **arguments)
    if list(arguments) == ["periods"]:
        with pytest.raises(LearningError, match="typing error"):
            join_periods(dict.fromkeys(arguments["periods"], n))
