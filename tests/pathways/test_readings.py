"""Networks that can be read in two ways, or that leave blank what a pathway needs."""

import logging

import numpy as np
import pytest
from horizons import QUIET, YEARS, blank, cost, new, standing

from pypsa_learning import expand_to_periods, join_periods, pathway_differences


def joined(networks, caplog, **arguments):
    with caplog.at_level(logging.WARNING):
        pathway = join_periods(networks, **arguments)
    assert "no rule explains" not in caplog.text
    return pathway


@pytest.mark.slow
@pytest.mark.ci
def test_fleets_and_projects(caplog):
    networks = {year: blank() for year in YEARS}
    for step, (year, n) in enumerate(networks.items()):
        rising, falling = [20, 70, 100][step], [50, 30, 40][step]
        plants = {
            "charger" + "-2030" * (step == 0): (rising, 2030 * (step == 0), 1),
            "cars": (5, 0, 10),
            "buses": (5, 2030, 1),
            "vans": (rising, 0, 15),
            f"auction-{year}": (falling, year, 30),
            f"fleet-{year}": (rising, year, 30),
            f"coal-{year}": (falling, 1990, 80),
        }
        size, built, life = (list(values) for values in zip(*plants.values(), strict=True))
        n.add("Generator", list(plants), bus="el", p_nom=size, build_year=built, lifetime=life)
    n = joined(networks, caplog)
    expected = dict.fromkeys(["charger", "vans", "fleet"], [20, 70, 100])  # noqa: RUF024
    expected |= {"cars": [5] * 3, "buses": [5] * 3, "auction": [50, 80, 120], "coal": [50, 30, 40]}
    assert {name: standing(n, "Generator", name) for name in expected} == expected
    # What has been replaced is all new, and of a fleet that lasts only the growth is.
    sizes = n.c.generators.static["p_nom"]
    assert [sizes.filter(like=name).sum() for name in ("charger", "fleet")] == [190, 100]
    assert "pathway_repeats" not in n.c.generators.static
    fleet, projects = (record.getMessage() for record in caplog.records)
    assert "'fleet-2050' (Generator) are read as one fleet" in fleet
    assert "'auction-2050' (Generator) are read as projects" in projects
    repeated = expand_to_periods(networks[2030], YEARS)
    assert standing(repeated, "Generator", "charger") == [20] * 3
    assert standing(repeated, "Generator", "cars") == [5, 0, 0]


def test_a_join_and_its_curves_see_the_same_sites(caplog):
    one_site = [
        ("DE_solar-2030", "DE solar-2040"),
        ("PV (2030) roof", "pv 2040, roof"),
        ("roof 2030-2039", "roof 2040-2049"),
        ("roof 2029-30", "roof 2039-40"),
        ("roof_20300101", "roof_20400701"),
        ("roof 2031", "roof 2041"),
        ("FY30 roof", "FY40 roof"),
        ("p1_roof", "p2_roof"),
        ("early", "late"),
    ]
    pairs = [*one_site, ("roof-2030", "field-2040"), ("small", "large")]
    places = [f"place {letter}" for letter in "abcdefghijk"]
    networks = {year: blank() for year in YEARS[:2]}
    for step, n in enumerate(networks.values()):
        n.add("Bus", places)
        names = [f"{place} {pair[step]}" for place, pair in zip(places, pairs, strict=True)]
        site = new(9 - step, p_nom_max=[20] * 10 + [20 + step], lifetime=30)
        n.add("Generator", names, bus=places, carrier="solar", **site)
    n = joined(networks, caplog)
    shared = n.c.global_constraints.static.set_index("bus")["constant"]
    assert shared.to_dict() == dict.fromkeys(places[:9], 20)
    n.learning.add("solar", learning_rate=0.2, initial_experience=1)
    first_costs = n.learning.members["learning_cost"].droplevel([0, 1])
    later = n.c.generators.static.query("build_year == 2040").sort_values("bus").index
    assert first_costs[later].tolist() == [9] * 9 + [8, 8]
    renamed, apart = (record.getMessage() for record in caplog.records)
    assert "'place i late' (Generator) are read as one site" in renamed
    assert "'place k large' (Generator) follow each other" in apart


@pytest.mark.slow
@pytest.mark.ci
def test_a_free_link_lasts_as_long_as_the_plant_that_it_is_part_of(caplog):
    networks = {year: blank() for year in YEARS[:2]}
    for step, n in enumerate(networks.values()):
        ends = ["battery", "cells", "tank", "abroad"]
        n.add("Bus", [*ends, "fuel"])
        losses = {"efficiency": 0.9 + 0.05 * step}
        there = new([5, 5, 0, 5], lifetime=[np.inf, 15, np.inf, 40], **losses)
        n.add("Link", [f"to {end}" for end in ends], bus0="el", bus1=ends, **there)
        back = new(0, p_nom_max=[np.inf, np.inf, np.inf, 9 - step], **losses)
        n.add("Link", [f"from {end}" for end in ends], bus0=ends, bus1="el", **back)
        n.add("Store", "tank", bus="tank", e_nom_extendable=True, capital_cost=1, lifetime=25)
        carriers = ["burner", "stove"]
        n.add("Link", carriers, bus0="fuel", bus1="el", carrier=carriers, **new(0, **losses))
    for lifetimes, battery, stove in ((20, 20, 10), ({"stove": 30}, np.inf, 30)):
        static = joined(networks, caplog, lifetimes=lifetimes).c.links.static
        expected = {"from battery": battery, "from cells": 15, "from tank": 25, "to tank": 25}
        expected |= {"from abroad": 10, "burner": 10, "stove": stove}
        assert {name: static.at[f"{name}-2030", "lifetime"] for name in expected} == expected


def test_blank_dates_are_no_dates():
    n = blank()
    n.add("Generator", ["blank", "zero"], bus="el", **new(1))
    n.add("Generator", ["fixed", "ageless"], bus="el", p_nom=3)
    n.c.generators.static["lifetime"] = [np.nan, 0, np.nan, 0]
    n.c.generators.static["build_year"] = [np.nan, 0, 2000, np.nan]
    pathway = expand_to_periods(n, YEARS[:2], lifetimes=25)
    assert pathway.c.generators.static["lifetime"].tolist() == [np.inf] * 2 + [25] * 4
    assert set(pathway_differences(pathway, dict.fromkeys(YEARS[:2], n))["reason"]) == {
        "given lifetimes"
    }


@pytest.mark.slow
@pytest.mark.ci
def test_a_later_ban_leaves_earlier_periods_alone(caplog):
    networks = {year: blank() for year in YEARS}
    for step, n in enumerate(networks.values()):
        most = [[9, 9, 9], [9, 0, 9], [0, 12, 2]][step]
        site = new(1, p_nom=[0, 0, 2], p_nom_min=[0, 0, 2], p_nom_max=most, lifetime=30)
        n.add("Generator", ["late", "lifted", "kept"], bus="el", carrier=list("abc"), **site)
        n.add("Bus", "far")
        line = {"s_nom": 1, "s_nom_min": 1, "s_nom_max": [9, 9, 1][step], "capital_cost": 1}
        n.add("Line", "line", bus0="el", bus1="far", x=1, s_nom_extendable=True, **line)
    n = joined(networks, caplog)
    most = n.c.generators.static.query("p_nom_extendable")["p_nom_max"]
    assert most.tolist() == [9, 9, 0, 9, 0, 12, 7, 7, 0]
    limits = n.c.global_constraints.static[["carrier_attribute", "investment_period", "constant"]]
    assert limits.to_numpy().tolist() == [["a", 2040, 9], ["b", 2050, 12], ["c", 2040, 7]]
    assert n.c.lines.static.at["line", "s_nom_max"] == 9
    assert "read as a ban on new capacity" in caplog.text


@pytest.mark.slow
def test_networks_of_several_weather_years_cost_what_one_year_does(caplog):
    def network(years, hours=8760):
        n = blank(hours=1)
        n.snapshot_weightings.loc[:, :] = hours * years
        n.add("Carrier", "gas", co2_emissions=1)
        n.add("Generator", "gas", bus="el", carrier="gas", p_nom=99, marginal_cost=1)
        n.add("Generator", "solar", bus="el", **new(2e4 * years, lifetime=20))
        return n

    networks = {2030: network(1), 2040: network(2)}
    caps = {2030: 6 * 8760, 2040: 3 * 8760}
    n = joined(networks, caplog, discount_rate=0, co2_limits=caps)
    assert cost(n) == pytest.approx(10 * ((6 + 3) * 8760 + (4 + 7) * 2e4))
    assert networks[2040].c.generators.static.at["solar", "capital_cost"] == 4e4
    assert "(8760 in 2030, 17520 in 2040). As in PyPSA" in caplog.text
    joined({2030: networks[2030], 2040: network(1, hours=168)}, caplog)
    assert "(8760 in 2030, 168 in 2040), yet each counts as one year" in caplog.text


@pytest.mark.core
def test_potentials_hold_with_scenarios():
    n = blank()
    n.add("Generator", "gas", bus="el", carrier="gas", p_nom=99, marginal_cost=50)
    sites = new([1, 900], p_nom_max=[6, np.inf], p_nom_min=[0, 1], lifetime=15)
    n.add("Generator", ["solar", "wind"], bus="el", carrier=["solar", "wind"], **sites)
    pathway = expand_to_periods(n, YEARS)
    pathway.set_scenarios({"calm": 0.5, "windy": 0.5})
    before = pathway.c.global_constraints.static.copy()
    assert pathway.optimize(multi_investment_periods=True, **QUIET) == ("ok", "optimal")
    built = pathway.c.generators.static.loc["calm"]["p_nom_opt"]
    for name, size in (("solar", 6), ("wind", 1)):
        assert built.filter(like=name).rolling(2, 1).sum().tolist() == pytest.approx([size] * 3)
    assert pathway.c.global_constraints.static.equals(before)
