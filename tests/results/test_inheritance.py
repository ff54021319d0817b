"""What a network of a chain is taken to continue, of one that built 100 and had a fleet of 40."""

import pandas as pd
import pypsa
import pytest

from pypsa_learning import LearningError
from pypsa_learning.compat.pypsa_api import copy_without_model
from pypsa_learning.history.replay import continuity_warnings, stored_membership
from pypsa_learning.members.input_warnings import input_warnings

QUICK = {"learning": {"method": "sequential"}}
DEFAULTS = {"bus": "a", "carrier": "solar", "p_nom": 0.0, "p_nom_min": 0.0, "lifetime": 25.0}
DEFAULTS |= {"p_nom_extendable": False, "capital_cost": 10.0, "build_year": 2040, "p_max_pu": 0.0}
NEW = {"p_nom_extendable": True, "p_max_pu": 1.0}
BUILT = {"p_nom": 100, "build_year": 2030}


def network(plants):
    n = pypsa.Network()
    n.add("Bus", ["a", "b"])
    n.add("Load", "a", bus="a", p_set=100)
    table = pd.DataFrame([DEFAULTS | plant for plant in plants.values()], list(plants))
    n.add("Generator", table.index, **table)
    return n


@pytest.fixture(scope="module")
def first():
    plants = {"pv": NEW, "fleet-2030": {"p_nom": 40}, "roofs": {"p_nom": 8, "build_year": 0}}
    plants |= {"wind": NEW | {"carrier": "wind", "p_nom_min": 3, "p_max_pu": 0}}
    n = network({name: {"build_year": 2030} | plant for name, plant in plants.items()})
    n.learning.add("solar", learning_rate=0.2, initial_experience=50, learns_from={"wind": 1})
    n.learning.add("wind", learning_rate=0.1, initial_experience=7, growth_rate=1)
    n.optimize(**QUICK)
    return n


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.parametrize(
    ("plants", "year", "existing", "committed", "reading"),
    [
        ({"pv": NEW | {"p_nom_min": 100}}, 2040, 100, 0, None),
        ({"pv": NEW | {"p_nom_min": 120, "build_year": 2030}}, 2040, 100, 0, "for new capacity"),
        ({"pv-2040": NEW | {"p_nom_min": 80}}, 2040, 80, 0, "for new capacity"),
        ({"pv-2040": NEW | {"p_nom_min": 80}, "pv": BUILT}, 2040, 0, 0, None),
        ({"pv": NEW | {"p_nom_min": 80, "build_year": 2060}}, 2060, 0, 0, None),
        ({"pv": NEW | {"p_nom_min": 130, "p_nom": 130}}, 2040, 130, 30, None),
        ({"fleet-2040": {"p_nom": 50}}, 2040, 0, 10, "one fleet"),
        ({"fleet-2040": {"p_nom": 30}}, 2040, 0, 30, "projects that add up"),
        ({"fleet-2060": {"p_nom": 50, "build_year": 2060}}, 2060, 0, 50, None),
        ({"fleet-2040": {"p_nom": 50}, "fleet-2030": BUILT | {"p_nom": 40}}, 2040, 0, 50, None),
        ({"park": {"p_nom": 100}}, 2040, 0, 0, "as they have its size"),
        ({"park": {"p_nom": 100}, "pv": BUILT}, 2040, 0, 100, None),
        ({"roofs": {"p_nom": 160, "build_year": 0}}, 2040, 0, 12, "are larger"),
        ({"roofs": {"p_nom": 148, "build_year": 0}}, 2040, 0, 0, None),
        ({"roofs": {"p_nom": 10, "build_year": 0}}, 2040, 0, 2, "are larger"),
        ({"moved": BUILT | {"bus": "b", "p_nom": 148.1}}, 2040, 0, 0, None),
        ({"found": BUILT | {"p_nom": 500}}, 2040, 0, 0, "give them a later build_year"),
    ],
)
def test_each_unit_comes_back_once(first, plants, year, existing, committed, reading):
    n = network(plants | {"field": NEW | {"bus": "b", "build_year": year}})
    n.learning.continue_from(first, year=year)
    membership = stored_membership(n)
    assert membership.buyable["existing"].sum() == pytest.approx(existing)
    assert membership.curves[0].initial == pytest.approx(150 + committed)
    warnings = continuity_warnings(n, membership)
    assert [reading in warning for warning in warnings] == [True] * bool(reading)


@pytest.mark.ci_cases(1)
@pytest.mark.parametrize(("carried", "committed"), [(90, 0), (100, 10)])
def test_existing_capacity_that_each_vintage_states_comes_back_once(carried, committed):
    standing = NEW | {"p_nom": 10, "p_nom_min": 10}
    before = network({"pv-2030": standing | {"build_year": 2030}})
    before.learning.add("solar", learning_rate=0.2, initial_experience=50)
    before.optimize(**QUICK)
    n = network({"pv-2040": standing, "pv-2030": BUILT | {"p_nom": carried}})
    n.learning.continue_from(before)
    membership = stored_membership(n)
    assert membership.curves[0].initial == pytest.approx(50 + 90 + committed)
    warnings = continuity_warnings(n, membership)
    assert ["out of one of them" in warning for warning in warnings] == [True] * bool(committed)


@pytest.mark.slow
@pytest.mark.ci
def test_a_technology_without_members_waits_and_still_teaches(first):
    second = network({"pv": NEW})
    second.learning.continue_from(first)
    membership = stored_membership(second)
    assert membership.curves[0].timeline.start[-1] == pytest.approx(150 + 10)
    assert "has no 'wind' for 'wind'" in input_warnings(second, membership)[0]

    # Neither has members in this network, which plain PyPSA solves.
    second = network({"gas": NEW | {"carrier": "gas"}})
    second.learning.continue_from(first, year=2040)
    with pytest.raises(LearningError, match="no learning results"):
        network({"pv": NEW}).learning.continue_from(second)
    second.optimize()
    third = network({"wind": NEW | {"carrier": "wind", "build_year": 2050}})
    third.learning.continue_from(second)
    assert third.learning.ledger().query("technology == 'wind'").to_numpy().tolist() == [
        ["wind", "global", 2030, "", "", "initial", 7],
        ["wind", "global", 2030, "Generator", "wind", "inherited", pytest.approx(3)],
    ]


@pytest.mark.slow
@pytest.mark.ci
def test_a_network_with_nothing_to_build_still_adds_its_fixed_capacity(first):
    second = network({"park": {"p_nom": 120, "p_max_pu": 1, "marginal_cost": 1}})
    second.learning.continue_from(first, year=2040)
    second.optimize()
    third = network({"pv": NEW | {"build_year": 2050}, "park": {"p_nom": 120}})
    third.learning.continue_from(second)
    assert stored_membership(third).curves[0].initial == pytest.approx(150 + 120)


def test_what_is_handed_on_is_what_was_solved_however_the_network_is_edited(first):
    n = copy_without_model(first)
    edits = {"p_nom_min": 100, "build_year": 2040, "p_nom_opt": 0}
    n.c.generators.static.loc["pv", list(edits)] = list(edits.values())
    n.learning.continue_from(n)
    assert n.learning.members.loc[("solar", "Generator", "pv"), "existing"] == pytest.approx(100)
