"""A joined pathway is damaged in many places at once, and each must show in its own row."""

import logging

import numpy as np
import pypsa
import pytest
from horizons import YEARS, blank, new, sector_network

from pypsa_learning import LearningError, expand_to_periods, join_periods, pathway_differences
from pypsa_learning.pathways import build


def horizon(year):
    n, step = sector_network(year, lifetime=30), YEARS.index(year)
    n.add("Bus", "far")
    n.add("Line", "line", bus0="el", bus1="far", x=1, s_nom_extendable=True, capital_cost=3)
    plants = ["coal", "hydro", "idle", "early", "gone", "moved", "dirty", "windy"]
    n.add("Generator", plants, bus="far", p_nom=5 + step, carrier=plants)
    n.add("Generator", "fleet", bus="el", p_nom=5, lifetime=1)
    n.add("Generator", "wave", bus="el", p_nom=2)
    n.add("Generator", f"wave-{year}", bus="el", marginal_cost=3, **new(1, p_nom=1, p_nom_min=1))
    sites = ["roof", "field", "lake", "hill", "shore", "plain", "dune"]
    site = new(2, p_nom=2, p_nom_min=[2] * 6 + [4], p_nom_max=9, lifetime=40)
    n.add("Generator", sites, bus="far", carrier=["pv", "pv", *sites[2:]], **site)
    n.add(
        "Link",
        "cable",
        bus0="el",
        bus1="far",
        carrier="DC",
        length=2,
        **new(1, p_nom=1, p_nom_min=1),
    )
    kinds = ["transmission_volume_expansion_limit", "operational_limit", "operational_limit"]
    limits = {"carrier_attribute": ["DC", "coal", "hydro"], "sense": "<=", "constant": 50}
    n.add("GlobalConstraint", ["volume", "coal", "water"], type=kinds, **limits)
    if step == 0:
        n.add("Generator", "oil", bus="el", p_nom=4)
    return n


@pytest.fixture(scope="module")
def networks():
    return {year: horizon(year) for year in YEARS}


@pytest.fixture(scope="module")
def pathway(networks):
    return join_periods(networks)


def found(differences):
    keys = ["period", "name", "attribute"]
    return set(map(tuple, differences.query("reason == ''")[keys].to_numpy()))


@pytest.mark.core
def test_a_sound_pathway_differs_by_its_rules_alone_even_from_a_file(pathway, networks, tmp_path):
    pathway.export_to_netcdf(tmp_path / "pathway.nc")
    differences = pathway_differences(tmp_path / "pathway.nc", networks)
    assert found(differences) == set()
    assert set(differences["reason"]) == {"as built", "free capacity"}
    kept = differences.query("name == 'CHP-2030' and period == 2050")
    assert kept.to_numpy().tolist() == [
        [2050, "Link", "CHP-2030", "efficiency", 0.5, 0.4, "as built"]
    ]


# The component, name, attribute and wrong value; then the periods, name and attribute that show it.
DAMAGE = [
    ("Generator", "coal 2040 to 2050", "p_nom", 3, YEARS[1:], "coal", "p_nom"),
    ("Generator", "idle 2030 to 2050", "active", False, YEARS, "idle", "p_nom"),
    ("Generator", "early 2030 to 2050", "lifetime", 2045, [2050], "early", "p_nom"),
    ("Generator", "hydro 2050 to 2050", "build_year", 2040, [2040], "hydro", "p_nom"),
    ("Generator", "fleet-2040", "active", False, [2040], "fleet", "p_nom"),
    ("Generator", "oil", "lifetime", 2050, [2040], "oil", "p_nom"),
    ("Generator", "dirty 2050 to 2050", "carrier", "coal", [2050], None, "carrier"),
    ("Generator", "windy 2040 to 2050", "marginal_cost", 7, YEARS[1:], None, "marginal_cost"),
    ("Generator", "lake-2030", "p_nom_max", 3, [2030], "lake", "p_nom_max"),
    ("Generator", "roof-2050", "pathway_site_max", 12, YEARS[1:], "roof", "p_nom_max"),
    ("Generator", "hill-2050", "p_nom_min", 1, [2050], "hill", "p_nom_min"),
    ("Generator", "dune-2030", "p_nom_min", 0, YEARS, "dune", "p_nom_min"),
    ("Generator", "shore-2040", "capital_cost", 1, [2040], None, "capital_cost"),
    ("Generator", "shore-2050", "lifetime", 20, [2050], None, "lifetime"),
    ("Generator", "field-2030", "efficiency", 0.5, YEARS, None, "efficiency"),
    ("Generator", "wood north-2040", "e_sum_max", 99, [2040], "wood north", "e_sum_max"),
    ("Generator", "wood south-2030", "e_sum_min", 0, [2030], "wood south", "e_sum_min"),
    ("Link", "CHP-2050", "bus2", "gas", [2050], None, "bus2"),
    ("Link", "heat pump-2040", "active", False, [2040], None, "p_nom_extendable"),
    ("Line", "line", "x", 2, YEARS, None, "x"),
    ("Line", "line", "s_nom_max", 2, YEARS, None, "s_nom_max"),
    ("Store", "imports-2040", "e_initial", 1, [2040], None, "e_initial"),
    ("Store", "air", "e_initial_per_period", False, YEARS, None, "e_initial_per_period"),
    ("Store", "tank-2050", "e_cyclic_per_period", False, [2050], None, "e_cyclic"),
    ("Carrier", "co2", "co2_emissions", -2, YEARS, None, "co2_emissions"),
    ("GlobalConstraint", "CO2Limit-2040", "constant", 20, [2040], "CO2Limit", "constant"),
    ("GlobalConstraint", "coal-2030", "constant", 50, [2030], "coal", "constant"),
    ("GlobalConstraint", "coal-2040", "sense", ">=", [2040], "coal", "sense"),
    ("GlobalConstraint", "volume-2050", "constant", 50, [2050], "volume", "constant"),
    (
        "GlobalConstraint",
        "Generator plain potential-2050",
        "constant",
        8,
        YEARS[1:],
        "plain",
        "p_nom_max",
    ),
]


@pytest.mark.core
def test_each_damage_is_found_where_it_is_and_no_rule_excuses_it(pathway, networks):
    n, expected = pathway.copy(), set()
    for component, name, key, value, periods, shown_as, attribute in DAMAGE:
        assert n.c[component].static.at[name, key] != value
        n.c[component].static.at[name, key] = value
        expected |= {(period, shown_as or name, attribute) for period in periods}
    n.c.loads.dynamic["p_set"].loc[(2040, n.snapshots[4][1]), "el"] += 0.01
    sun = n.c.generators.dynamic["p_max_pu"]
    sun.loc[2050, "solar-2030"] = sun.loc[2050, "solar-2030"].to_numpy()[::-1]
    n.c.links.dynamic["efficiency"].loc[2040, "heat pump-2030"] = 3.0
    n.snapshot_weightings.loc[2050, "stores"] = 1.0
    n.remove("Generator", n.c.generators.static.filter(like="gone", axis=0).index)
    n.remove("GlobalConstraint", "water-2050")
    n.remove("Load", "heat")
    n.c.generators.static.loc["moved 2050 to 2050", "bus"] = "el"
    n.add("GlobalConstraint", "stray", carrier_attribute="co2_emissions", investment_period=2030)
    expected |= {
        (2040, "el", "p_set"),
        (2050, "solar-2030", "p_max_pu"),
        (2040, "heat pump-2030", "efficiency"),
        (2050, "snapshot_weightings", "stores"),
        (2050, "water", "constant"),
        (2030, "stray", "constant"),
        (2050, "moved", "p_nom"),
        (2050, "moved 2050 to 2050", "p_nom"),
        # A store that does not cycle would have to restart.
        (2050, "tank-2050", "e_initial_per_period"),
        *((year, *what) for year in YEARS for what in [("gone", "p_nom"), ("heat", "p_set")]),
    }
    assert found(pathway_differences(n, networks)) == expected


def test_a_fault_in_the_joining_is_warned_of(monkeypatch, caplog):
    def forget_solution(n):
        n.c.loads.static["p_set"] *= 2

    monkeypatch.setattr(build, "forget_solution", forget_solution)
    with caplog.at_level(logging.WARNING):
        expand_to_periods(blank(), YEARS[:2])
    assert "'el' (Load) differ from their networks, and no rule explains it" in caplog.text
    assert "In 2030, the p_set of 'el' is 10 in the network and 20 in the pathway" in caplog.text


@pytest.mark.slow
@pytest.mark.ci
def test_rules_that_change_what_a_period_can_do_are_named_and_warned_of(caplog):
    networks = {year: blank() for year in YEARS}
    for step, n in enumerate(networks.values()):
        sites = ["banned", "falling", "zoned"]
        most = [[9, 9, np.inf], [9, 4, np.inf], [0, 4, np.inf]][step]
        n.add("Generator", sites, bus="el", carrier=sites, **new(1, p_nom_max=most, lifetime=15))
        dates = {"build_year": [2000, 0, 2035], "lifetime": [45, 15, 50]}
        n.add("Generator", ["old", "undated", "planned"], bus="el", p_nom=3, **dates)
    zone = {"type": "tech_capacity_expansion_limit", "carrier_attribute": "zoned", "sense": "<="}
    networks[2050].add("GlobalConstraint", "zone", constant=2, **zone)
    networks[2030].add("Generator", "first", bus="el", p_nom=7, build_year=2020, lifetime=25)
    with caplog.at_level(logging.WARNING):
        pathway = join_periods(networks)
    differences = pathway_differences(pathway, networks).drop(columns="component")
    assert differences.to_numpy().tolist() == [
        [2030, "falling", "p_nom_max", 9, 4, "later limit"],
        [2030, "planned", "p_nom", 3, 0, "not yet built"],
        [2040, "first", "p_nom", 0, 7, "left by an earlier period"],
        [2040, "zone", "constant", np.inf, 2, "later limit"],
        [2050, "banned", "p_nom_max", 0, 9, "ban on new capacity"],
        [2050, "old", "p_nom", 3, 0, "retired"],
        [2050, "undated", "p_nom", 3, 0, "retired at an assumed age"],
    ]
    warned = {record.getMessage().split("'")[1] for record in caplog.records}
    assert warned == set(differences["name"]) - {"first"}


def test_what_the_arguments_ask_for_is_explained_and_nothing_else(caplog):
    n = blank()
    n.add("Carrier", "gas", co2_emissions=1)
    n.add("Generator", "gas", bus="el", carrier="gas", **new(1))
    asked = {"demand": {"AC": {2030: 1, 2050: 3}}, "co2_limits": {2030: 8}, "lifetimes": 20}
    with caplog.at_level(logging.WARNING):
        pathway = expand_to_periods(n, YEARS[:2], **asked)
    assert not caplog.records
    networks = dict.fromkeys(YEARS[:2], n)
    reasons = set(pathway_differences(pathway, networks)["reason"])
    assert reasons == {"given demand", "given co2_limits", "given lifetimes"}
    pathway.c.loads.dynamic["p_set"].loc[2040] = 30.0
    pathway.c.global_constraints.static.loc["CO2Limit-2030", "constant"] = 8
    pathway.c.generators.static.loc["gas-2040", "lifetime"] = 25
    assert found(pathway_differences(pathway, networks)) == {
        (2040, "el", "p_set"),
        (2030, "CO2Limit-2030", "constant"),
        (2040, "gas-2040", "lifetime"),
    }


def test_what_cannot_be_compared_is_refused(pathway, networks):
    for arguments, message in [
        ((networks[2030], networks), "no investment periods"),
        ((pathway, {2030: networks[2030]}), r"each of the periods \[2030, 2040, 2050\]"),
        ((pathway, networks | {2040: pathway}), "2040 has investment periods"),
        ((pathway, networks | {2050: pypsa}), "2050 is a module"),
    ]:
        with pytest.raises(LearningError, match=message):
            pathway_differences(*arguments)
