import logging

import numpy as np
import pytest
from horizons import QUIET, YEARS, blank, cap_atmosphere, cost, discounted, new, standing, yearly

from pypsa_learning import LearningError, expand_to_periods, join_periods

CO2 = {"carrier_attribute": "co2_emissions", "sense": "<="}


def island(n, name, load=10):
    """A bus of its own, so that one solve tries many cases."""
    n.add("Bus", name)
    n.add("Load", name, bus=name, p_set=load)
    n.add("Generator", f"backup {len(n.c.buses.static)}", bus=name, p_nom=99, marginal_cost=20)
    return name


def with_atmosphere(n, kind, cap=5):
    n.add("Carrier", "co2", co2_emissions=-1.0)
    n.add("Bus", ["gas", "air"], carrier=["gas", "co2"])
    n.add("Generator", "gas", bus="gas", p_nom=99, marginal_cost=1)
    n.add("Generator", "solar", bus="el", carrier="solar", **new(100))
    n.add("Link", "CCGT", bus0="gas", bus1="el", bus2="air", efficiency2=1.0, p_nom=99)
    n.add("Store", "air", bus="air", e_nom=1e3, e_min_pu=-1, e_initial=1)
    n.add("GlobalConstraint", "CO2Limit", type=kind, constant=cap, **CO2)
    return n


@pytest.mark.slow
@pytest.mark.core
def test_yearly_energy_of_either_sign_holds_in_each_period():
    networks = {year: blank(load=0) for year in YEARS[:2]}
    for step, n in enumerate(networks.values()):
        for name, carrier in (("own", "wood"), ("one", "straw"), ("other", "straw")):
            plant = new(0.1, e_sum_max=3 + step + len(name), p_nom=1, p_nom_min=1)
            n.add("Generator", name, bus=island(n, name), carrier=carrier, **plant)
        forced = new(0.1, e_sum_min=6 - step, marginal_cost=50, carrier="straw")
        n.add("Generator", "forced", bus=island(n, "forced"), **forced)
        n.add("Generator", "free", bus=island(n, "free"), **new(0, e_sum_max=2 + step))
        sink = {"p_nom": 9, "p_min_pu": -1, "p_max_pu": 0, "marginal_cost": 30}
        n.add("Generator", "exports", bus=island(n, "exports"), e_sum_min=-4 - step, **sink)
        fuel = {"e_nom": 9, "e_initial": 9 - 5 * step, "carrier": "oil"}
        n.add("Store", "oil", bus=island(n, "oil"), **fuel)
        limit = {"type": "operational_limit", "carrier_attribute": "oil", "sense": "<="}
        n.add("GlobalConstraint", "oil", constant=6, **limit)
    n = join_periods(networks)
    cost(n)
    output = yearly(n, n.c.generators.dynamic["p"].join(n.c.stores.dynamic["p"]))
    expected = {"own": [6, 7], "one": [6, 7], "other": [8, 9], "forced": [6, 5], "free": [2, 3]}
    for name, energy in (expected | {"exports": [-4, -5], "oil": [6, 4]}).items():
        np.testing.assert_allclose(output.filter(regex=rf"^{name}(-\d+)?$").sum(axis=1), energy)
    assert n.c.generators.static["pathway_site_e_max"].filter(regex="own|free").isna().all()


@pytest.mark.slow
@pytest.mark.core
@pytest.mark.parametrize("with_coal", [False, True])
def test_a_primary_energy_cap_counts_a_store_in_each_period(with_coal):
    n = with_atmosphere(blank(), "primary_energy")
    if with_coal:
        n.add("Carrier", "coal", co2_emissions=0.5)
        n.add("Generator", "coal", bus="el", carrier="coal", p_nom=2, marginal_cost=1)
    pathway = expand_to_periods(n, YEARS[:2], lifetimes=10, co2_limits={2030: 5, 2040: 3})
    fossil = np.array([5, 3]) + 2 * with_coal
    assert cost(pathway) == pytest.approx(discounted(fossil + 100 * (20 - fossil) / 2))


@pytest.mark.slow
def test_the_atmospheres_cap_is_on_its_level_whatever_shares_its_carrier():
    n = with_atmosphere(blank(), "co2_atmosphere")
    n.add("Generator", "vent", bus="air", carrier="co2", sign=-1, p_nom=1, marginal_cost=1)
    pathway = expand_to_periods(n, YEARS[:2], co2_limits={2030: 4})
    cost(pathway)
    np.testing.assert_allclose(yearly(pathway, pathway.c.links.dynamic["p0"])["CCGT"], 4 - 1 + 2)
    n.remove("Store", "air")
    with pytest.raises(LearningError, match=r"'CO2Limit-2030' of type .* would limit nothing"):
        expand_to_periods(n, YEARS[:2])


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.core
def test_each_site_keeps_to_its_own_limits_on_capacity():
    networks = {year: blank(load=0) for year in YEARS}
    for step, n in enumerate(networks.values()):
        most = [4, 7, 6][step]
        n.add("Generator", "alone", bus=island(n, "a"), carrier="a", **new(1, p_nom_max=most))
        island(n, "b")
        classes = new(1, p_nom_max=[most, 1], p_nom=[1, 0], p_nom_min=[1, 0], carrier="b")
        n.add("Generator", ["good", "poor"], bus="b", **classes)
        required = new(90, p_nom_min=[1, 3, 3][step], lifetime=20, carrier="b")
        n.add("Generator", "required", bus="b", **required)
        n.add("Generator", "source", bus="el", p_nom=99)
        n.add("Link", "cable", bus0="el", bus1=island(n, "c"), **new(1, p_nom_max=most))
        n.add("Link", "pipe", bus0="a", bus1=island(n, "d"), carrier="d", **new(1, p_nom_max=0.5))
        tank = {"e_nom_extendable": True, "e_nom_max": 2, "capital_cost": -1, "e_cyclic": True}
        n.add("Store", "tank", bus="d", carrier="d", **tank)
        n.add("Carrier", "e")
        n.add("Generator", "zoned", bus=island(n, "e"), carrier="e", **new(1, p_nom=1, p_nom_min=1))
        n.c.buses.static.loc["e", "nom_max_e"] = most
    networks[2040].c.generators.static.loc["good", "p_nom_max"] = 5
    n = join_periods(networks)
    cost(n)
    expected = {"alone": [4, 6, 6], "good": [4, 5, 6], "poor": [1] * 3, "required": [1, 3, 3]}
    for name, capacity in (expected | {"zoned": [4, 6, 6]}).items():
        assert standing(n, "Generator", name, "p_nom_opt") == pytest.approx(capacity)
    assert standing(n, "Link", "cable", "p_nom_opt") == pytest.approx([4, 6, 6])
    assert standing(n, "Store", "tank", "e_nom_opt") == pytest.approx([2, 2, 2])


@pytest.mark.slow
@pytest.mark.ci
def test_potentials_in_the_columns_of_the_first_release_hold():
    n = blank()
    n.set_investment_periods(YEARS[:2])
    n.add("Generator", "backup", bus="el", p_nom=99, marginal_cost=20)
    site = {"bus": "el", "pathway_site": "roof", "pathway_site_max": 5.0}
    n.add("Generator", "roof", p_nom=2, build_year=2010, lifetime=25, **site)
    n.add("Generator", ["roof-2030", "roof-2040"], build_year=YEARS[:2], **site, **new(1))
    cost(n)
    assert standing(n, "Generator", "roof", "p_nom_opt") == pytest.approx([5, 5])


def test_limits_on_transmission_still_count_what_exists():
    n = blank()
    n.add("Bus", "far")
    cable = new(2, p_nom=3, p_nom_min=3, length=10, carrier="DC")
    n.add("Link", "cable", bus0="far", bus1="el", **cable)
    kinds = ["transmission_volume_expansion_limit", "transmission_expansion_cost_limit"]
    limit = {"carrier_attribute": "AC, DC", "sense": "<=", "constant": 50}
    n.add("GlobalConstraint", ["volume", "cost"], type=kinds, **limit)
    n.add("GlobalConstraint", "later", type=kinds[0], investment_period=2040, **limit)
    constants = expand_to_periods(n, YEARS[:2]).c.global_constraints.static["constant"]
    assert constants.to_dict() == {"later-2040": 20} | {
        f"{name}-{year}": room
        for year in YEARS[:2]
        for name, room in (("volume", 20), ("cost", 44))
    }


@pytest.mark.slow
@pytest.mark.ci
def test_a_limit_that_the_model_lacks_stops_a_solve_with_learning(caplog):
    n = with_atmosphere(blank(), "co2_atmosphere")
    n.learning.add("solar", learning_rate=0, initial_experience=1)
    n.optimize.create_model()
    with pytest.raises(LearningError, match=r"'co2_atmosphere', so 'CO2Limit' would not hold"):
        n.optimize.solve_model(**QUIET)
    n.model.add_constraints(n.model["Link-p"].sum() <= 70, name="unrelated")
    with pytest.raises(LearningError, match="extra_functionality"):
        n.optimize.solve_model(**QUIET)
    n.optimize.solve_model(extra_functionality=cap_atmosphere, **QUIET)
    assert n.c.links.dynamic["p0"]["CCGT"].sum() == pytest.approx(4)
    n.model.remove_constraints("GlobalConstraint-CO2Limit")
    n.model.add_constraints(n.model["Link-p"].sum() <= 5, name="my cap")
    with caplog.at_level(logging.WARNING):
        assert n.optimize.solve_model(**QUIET)[0] == "ok"
    assert "only if your constraint 'my cap' states it" in caplog.text


@pytest.mark.parametrize("other", ["Generator", "Link"])
def test_a_bus_column_on_a_carrier_of_several_components_is_refused(other):
    n = blank()
    n.add("Carrier", "H2")
    n.add("Bus", "H2", carrier="H2", nom_max_H2=5.0)
    n.add("Store", "tank", bus="H2", carrier="H2", e_nom_extendable=True, capital_cost=1)
    buses = {"bus0": "el", "bus1": "H2"} if other == "Link" else {"bus": "H2"}
    n.add(other, "supply", carrier="H2", **buses, **new(1))
    with pytest.raises(LearningError, match="'nom_max_H2' limits a carrier of several components"):
        expand_to_periods(n, YEARS[:2])


def test_a_limit_of_the_users_own_type_is_carried_with_a_warning(caplog):
    with caplog.at_level(logging.WARNING):
        n = expand_to_periods(with_atmosphere(blank(), "my_budget"), YEARS[:2])
    assert "'CO2Limit-2030', 'CO2Limit-2040' are of a type that PyPSA does not" in caplog.text
    assert n.c.global_constraints.static["constant"].tolist() == [5, 5]


@pytest.mark.slow
@pytest.mark.ci
def test_a_period_can_be_solved_alone_when_all_limits_lie_in_others():
    n = blank()
    n.investment_periods = [2030, 2040]
    n.add("Generator", "gas", bus="el", carrier="gas", **new(3))
    supply = {"type": "operational_limit", "carrier_attribute": "gas", "sense": "<="}
    n.add("GlobalConstraint", "supply", investment_period=2040, constant=1, **supply)
    n.learning.add("gas", learning_rate=0, initial_experience=1)
    n.optimize(n.snapshots[:2], multi_investment_periods=True, **QUIET)
    assert n.objective == pytest.approx(30)
