import logging

import numpy as np
import pypsa
import pytest
from horizons import QUIET, blank, new, standing
from networks import one_year

from pypsa_learning import LearningError, expand_to_periods

MULTI = {"multi_investment_periods": True}
YEARS = [2030, 2040, 2045]


def study():
    n = one_year(p_nom=2, p_nom_min=2, p_nom_max=15, capital_cost=5)
    n.learning.remove("solar")
    n.c.carriers.static.loc["gas", "co2_emissions"] = 1
    n.add("Bus", "b")
    n.add("Line", "ab", bus0="a", bus1="b", x=1, s_nom_extendable=True, capital_cost=0.1)
    cells = {"p_nom_extendable": True, "capital_cost": 12, "cyclic_state_of_charge": True}
    n.add("StorageUnit", "battery", bus="b", **cells)
    n.add("Store", "stock", bus="a", e_nom=1, e_initial=1)
    n.add("GlobalConstraint", "CO2", carrier_attribute="co2_emissions", sense="<=", constant=15)
    return n


@pytest.mark.slow
def test_equal_periods_repeat_the_optimum_of_the_year(caplog):
    n = study()
    limit = {"type": "tech_capacity_expansion_limit", "carrier_attribute": "solar", "sense": "<="}
    n.add("GlobalConstraint", "land", constant=13, **limit)
    n.optimize(**QUIET)
    n.model.solver_model = None
    before = n.copy()
    with caplog.at_level(logging.INFO):
        pathway = expand_to_periods(n, YEARS, discount_rate=0.05)
    assert n.equals(before)
    assert not pathway.is_solved
    assert "discounted to 2030 at 5.0%" in caplog.text
    weights = pathway.investment_period_weightings
    assert weights["years"].tolist() == [10, 5, 5]
    assert weights.loc[2040, "objective"] == pytest.approx(sum(1.05**-t for t in range(10, 15)))
    assert list(pathway.c.lines.static.index) == ["ab"]
    assert pathway.c.generators.static["p_nom"].to_dict() == {"gas": 30, "solar": 2} | {
        f"solar-{y}": 0 for y in YEARS
    }
    pathway.optimize(**MULTI, **QUIET)
    assert standing(pathway, "Generator", "solar", "p_nom_opt") == pytest.approx([13] * 3)
    assert pathway.objective == pytest.approx(n.objective * sum(1.05**-t for t in range(20)))


@pytest.mark.slow
def test_active_vintages_share_the_potential():
    n = blank(hours=1)
    n.add("Bus", "alone")
    n.add("Load", "alone", bus="alone", p_set=10)
    n.add("Generator", ["gas", "oil"], bus=["el", "alone"], p_nom=99, marginal_cost=10)
    sites = new([1, 2, 1], p_nom=[2, 0, 2], p_nom_min=[2, 0, 2], p_nom_max=[9, 1, 9])
    n.add(
        "Generator", ["field", "roof", "lake"], bus=["el", "el", "alone"], carrier="solar", **sites
    )
    n.learning.add("solar", learning_rate=0.2, initial_experience=2)
    pathway = expand_to_periods(n, YEARS, lifetimes={"solar": 12}, demand={2030: 1, 2045: 2.5})
    for learning in ({"method": "sequential"}, False):
        pathway.optimize(**MULTI, **QUIET, learning=learning)
        for site, potential in {"field": 9, "roof": 1, "lake": 9}.items():
            assert standing(pathway, "Generator", site, "p_nom_opt") == pytest.approx(
                [potential] * 3
            )
    assert pathway.c.loads.dynamic["p_set"]["el"].tolist() == [10, 20, 25]


@pytest.mark.slow
@pytest.mark.ci
def test_co2_limits_are_yearly_and_linear_between_their_years():
    pathway = expand_to_periods(study(), YEARS, co2_limits={2030: 20, 2050: 8})
    limits = pathway.c.global_constraints.static.query("type == 'primary_energy'")
    np.testing.assert_allclose(limits["constant"], [20 * 10, 14 * 5, 11 * 5])


def test_all_faults_come_in_one_error():
    with pytest.raises(
        LearningError, match=r"(?s)rising order.*did you mean 0.03.*Did you mean 'solar'"
    ):
        expand_to_periods(study(), [2040, 2030], discount_rate=3, lifetimes={"solr": 20})


@pytest.mark.slow
@pytest.mark.ci
def test_the_new_components_api():
    with pypsa.option_context("api.new_components_api", True):
        assert "battery-2040" in expand_to_periods(study(), YEARS).c.storage_units.static.index


def test_demand_grows_by_the_carrier_of_a_load_or_its_bus():
    n = blank(hours=1)
    n.add("Bus", "heat", carrier="heat")
    n.add("Load", ["heat", "cars"], bus=["heat", "el"], carrier=["", "transport"], p_set=1)
    demand = {"heat": {2030: 1, 2050: 0.6}, "transport": {2040: 3}}
    loads = expand_to_periods(n, YEARS, demand=demand).get_switchable_as_dense("Load", "p_set")
    np.testing.assert_allclose(loads, [[10, 1, 3], [10, 0.8, 3], [10, 0.7, 3]])
    with pytest.raises(LearningError, match="Did you mean 'transport'"):
        expand_to_periods(n, YEARS, demand={"transprot": {2030: 2}})


def test_demand_that_is_no_load_does_not_retire(caplog):
    n = blank()
    n.remove("Load", "el")
    stock = {"bus": "el", "build_year": 2023, "lifetime": 1, "p_nom": 100}
    n.add("Generator", "final use", sign=-1, p_set=[10.0, 12.0], **stock)
    n.add("Generator", "coal", **stock)
    with caplog.at_level(logging.WARNING):
        pathway = expand_to_periods(n, YEARS, demand={2030: 2})
    assert standing(pathway, "Generator", "final use") == [100] * 3
    assert standing(pathway, "Generator", "coal") == [0] * 3
    for words in ("stand for demand", "'coal' (Generator) have existing", "has no loads"):
        assert words in caplog.text
