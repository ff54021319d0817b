import logging

import numpy as np
import pandas as pd
import pypsa
import pytest
from horizons import (
    YEARS,
    blank,
    cap_atmosphere,
    cost,
    discounted,
    new,
    sector_network,
    standing,
    yearly,
)
from stacks import needs_pypsa

from pypsa_learning import LearningError, expand_to_periods, join_periods, pathway_differences


@pytest.mark.slow
@pytest.mark.core
def test_periods_that_share_no_asset_cost_what_their_networks_do(tmp_path):
    first, last = sector_network(2030), sector_network(2050)
    before = first.copy()
    last.export_to_netcdf(tmp_path / "2050.nc")
    given = {"2050": tmp_path / "2050.nc", np.float64(2030): first}
    join_periods(given).export_to_netcdf(tmp_path / "joined.nc")
    assert first.equals(before)
    n = pypsa.Network(tmp_path / "joined.nc")
    assert not [key for c in n.components for key in c.static if key.startswith("pathway_site_")]
    assert "" not in set(pathway_differences(n, given)["reason"])
    own_costs = [cost(own, extra_functionality=cap_atmosphere) for own in (first, last)]
    assert cost(n) == pytest.approx(discounted(own_costs, years=20))
    links = yearly(n, n.c.links.dynamic["p0"])
    captured = links.filter(like="capture").sum(axis=1)
    np.testing.assert_allclose(captured, [4, 3])
    np.testing.assert_allclose(0.2 * links.filter(like="CHP").sum(axis=1) - captured, [6, -2])
    wood = yearly(n, n.c.generators.dynamic["p"])
    np.testing.assert_allclose(wood.filter(like="north").sum(axis=1), [9, 11])
    np.testing.assert_allclose(wood.filter(like="south").sum(axis=1), [5, 3])


@pytest.mark.slow
@pytest.mark.ci
def test_one_period_is_the_network_itself():
    n = blank()
    plant = new(3, p_nom=4, p_nom_min=2, marginal_cost=1, build_year=2000, lifetime=20)
    n.add("Generator", "gas", bus="el", **plant)
    n.add("Generator", "old", bus="el", p_nom=3, build_year=1960, lifetime=40)
    n.add("Generator", "solar-2035", bus="el", **new(1, p_nom_max=1, build_year=2035))
    joined = join_periods({2030: n})
    assert cost(joined) == pytest.approx(1 + 6 * 3 + 6 * 2)
    assert joined.c.generators.static["p_nom"].to_dict()["gas-2030"] == 4


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.core
def test_joining_copies_is_expanding():
    n, arguments = sector_network(2030), {"lifetimes": 25, "co2_limits": {2030: 5, 2050: 1}}
    joined = join_periods(dict.fromkeys(YEARS, n), **arguments)
    assert joined.equals(expand_to_periods(n, YEARS, **arguments))
    assert "solar-2030-2040" in joined.c.generators.static.index


@pytest.mark.slow
def test_a_vintage_keeps_its_technology_and_runs_in_each_periods_conditions():
    n = join_periods({year: sector_network(year, lifetime=30) for year in YEARS})
    generators, links = n.c.generators, n.c.links

    def in_2050(component, key):
        return n.get_switchable_as_dense(component, key).loc[2050].iloc[0]

    assert generators.static["capital_cost"].filter(like="solar").tolist() == [40, 35, 30]
    assert links.static["build_year"].filter(like="CHP").to_dict() == {f"CHP-{y}": y for y in YEARS}
    efficiency = in_2050("Link", "efficiency")
    np.testing.assert_allclose(efficiency.filter(like="CHP"), [0.4, 0.45, 0.5])
    np.testing.assert_allclose(efficiency[["heat pump-2030", "wood north"]], [3.4, 0.7])
    assert in_2050("Generator", "p_max_pu")["solar-2030"] == pytest.approx(0.8)
    assert in_2050("Generator", "marginal_cost")["gas-2030"] == 4


def test_what_the_networks_repeat_counts_once():
    patterns = ["a", "b-{year}", "{year} c", "d ({year}) east", "e_{short}"]
    networks = {year: blank() for year in YEARS}
    for year, n in networks.items():
        site = new(1, p_nom=2, p_nom_min=2, p_nom_max=9, build_year=year, lifetime=40)
        names = [name.format(year=year, short=year % 100) for name in patterns]
        n.add("Generator", names, bus="el", carrier=list("abcde"), **site)
    n = join_periods(networks)
    existing = n.c.generators.static["p_nom"]
    assert existing[existing > 0].to_dict() == dict.fromkeys(["a", "b", "c", "d east", "e"], 2)
    assert len(existing) == 5 * 4
    limits = n.c.global_constraints.static[["investment_period", "constant"]]
    assert limits.to_numpy().tolist() == [[2050, 7]] * 5


@pytest.mark.slow
@pytest.mark.ci
def test_existing_capacity_follows_the_networks():
    networks = {year: blank() for year in YEARS}
    for (year, n), size in zip(networks.items(), [10, 6, 8], strict=True):
        n.add("Generator", "coal", bus="el", p_nom=size)
        n.add("Generator", f"hydro-{year}", bus="el", p_nom=3, build_year=year, lifetime=80)
        n.add("Generator", "aged", bus="el", p_nom=5, build_year=2005, lifetime=40)
        n.add("Generator", "paused", bus="el", p_nom=1, active=year != 2040)
        n.add("Generator", "retirable", bus="el", **new(1, p_nom=size, p_nom_max=size))
        n.add("Generator", f"wind-{year}", bus="el", **new(1, p_nom_max=20, lifetime=10))
        n.add("StorageUnit", "dam", bus="el", p_nom=2, max_hours=size)
    networks[2030].add("Generator", "oil", bus="el", p_nom=4)
    first_only = {"p_nom": 7, "p_max_pu": [0.3, 0.5], "build_year": 2015, "lifetime": 30}
    networks[2030].add("Generator", "wind-2015", bus="el", **first_only)
    n = join_periods(networks)
    expected = {"coal": [10, 6, 8], "hydro": [3, 3, 3], "aged": [5, 5, 0], "paused": [1, 0, 1]}
    expected |= {"oil": [4, 0, 0], "wind-2015": [7, 7, 0], "retirable": [10, 6, 8]}
    assert {name: standing(n, "Generator", name) for name in expected} == expected
    static = n.c.generators.static
    assert static["p_nom"].filter(regex="coal|hydro").sum() == 10 + 2 + 3
    assert standing(n, "Generator", "retirable", "p_nom_max") == [10, 6, 8]
    assert static["p_nom_max"].filter(regex="wind-20[345]").tolist() == [20, 13, 20]
    assert n.c.generators.dynamic["p_max_pu"].loc[2040, "wind-2015"].tolist() == [0.3, 0.5]
    assert standing(n, "StorageUnit", "dam", "max_hours") == [10, 6, 8]
    assert n.c.storage_units.static["pathway_repeats"].tolist() == [False, True, True]


@pytest.mark.slow
@pytest.mark.core
def test_assets_and_buses_of_some_horizons():
    first, second = blank(), blank(hours=3)
    for n in (first, second):
        n.add("Generator", "backup", bus="el", p_nom=99, marginal_cost=9)
    first.add("Bus", "abroad")
    first.add("Load", "abroad", bus="abroad", p_set=1)
    first.add("Generator", "imports", bus="abroad", marginal_cost=1, **new(0))
    first.add("Line", "border", bus0="abroad", bus1="el", x=1, s_nom=99)
    first.add("Generator", "wind", bus="el", **new(0.5, p_nom_max=4, lifetime=20))
    second.add("Bus", ["H2", "heat"])
    second.add("Load", ["H2", "heat"], bus=["H2", "heat"], p_set=1)
    ports = {"bus0": "el", "bus1": "H2", "bus2": "heat", "efficiency": 0.5, "efficiency2": 0.5}
    second.add("Link", "electrolysis", **ports, **new(2))
    n = join_periods({2030: first, 2040: second})
    assert cost(n) == pytest.approx(discounted([4 * 0.5 + 2 * 7, 4 * 0.5 + 2 * 2 + 3 * 8 * 9]))


def test_what_cannot_be_joined_is_listed_in_one_error():
    first, second = blank(), blank(hours=3)
    for n, number in ((first, 1), (second, 2)):
        n.add("Carrier", "gas", co2_emissions=number)
        n.add("Bus", ["a", "b"], carrier=["AC", f"kind {number}"])
        n.add("Generator", "moved", bus="ab"[number - 1], p_nom=1)
        n.add(
            "Line", "rewired", bus0="el", bus1="a", x=number, s_nom_extendable=True, capital_cost=1
        )
        n.add("Generator", "wind-2030", bus="el", build_year=2030, p_nom_extendable=number == 1)
    first.add("Generator", "solar", bus="el", p_max_pu=[0.0, 1], **new(1, lifetime=30))
    first.add("GlobalConstraint", "late", carrier_attribute="co2_emissions", investment_period=2045)
    with pytest.raises(LearningError) as raised:
        join_periods({2030: first, 2040: second})
    for name in ("gas", "b", "moved", "rewired", "wind-2030", "solar", "late"):
        assert f"\n- {name!r} (" in str(raised.value)


def test_unusable_networks_are_named_by_year(tmp_path):
    (tmp_path / "text.nc").write_text("no network")
    periodic = blank()
    periodic.set_investment_periods([2030])
    given = {2030: periodic, 2040: tmp_path / "none.nc", 2050: tmp_path / "text.nc", 2060: 5}
    with pytest.raises(LearningError, match=r"(?s)2030: .*periods.*2040: .*2050: .*2060: "):
        join_periods(given)
    with pytest.raises(LearningError, match="a network for each year"):
        join_periods([blank()])
    with pytest.raises(LearningError, match="different years"):
        join_periods({2030: blank(), "2030": blank()})


def test_a_line_is_sized_once_within_every_horizons_limits(caplog):
    networks = {year: blank() for year in YEARS[:2]}
    for n, (least, most) in zip(networks.values(), [(1, 9), (3, 20)], strict=True):
        n.add("Bus", "far")
        limits = {"s_nom_min": least, "s_nom_max": most, "capital_cost": most}
        n.add("Line", "line", bus0="el", bus1="far", x=1, s_nom_extendable=True, **limits)
    with caplog.at_level(logging.WARNING):
        lines = join_periods(networks).c.lines.static
    assert lines[["s_nom_min", "s_nom_max", "capital_cost"]].to_numpy().tolist() == [[3, 9, 9]]
    assert "'line' (Line) are sized once" in caplog.text


def test_technologies_come_from_any_network():
    networks = {year: blank() for year in YEARS[:2]}
    for n in networks.values():
        n.add("Generator", "solar", bus="el", carrier="solar", **new(1))
    networks[2040].learning.add("solar", learning_rate=0.2, initial_experience=1)
    assert len(join_periods(networks).learning.members) == 2
    networks[2030].learning.add("solar", learning_rate=0.1, initial_experience=1)
    with pytest.raises(LearningError, match="'solar' differ between the networks"):
        join_periods(networks)


@needs_pypsa("1.3")
def test_piecewise_curves_follow_their_period():
    networks = {year: blank() for year in YEARS[:2]}
    for n, price in zip(networks.values(), [2.0, 5.0], strict=True):
        curve = pd.DataFrame({"p_pu": [0, 0.5, 1], "marginal_cost": [0, price, 2 * price]})
        n.add("Generator", "gas", bus="el", p_nom=20, marginal_cost=curve)
    curves = join_periods(networks).c.generators.piecewise["marginal_cost"]
    for year, n in networks.items():
        assert curves[f"gas-{year}"].equals(n.c.generators.piecewise["marginal_cost"]["gas"])
