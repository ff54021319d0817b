"""Costs and options that only some versions of PyPSA have."""

import pickle

import pytest
from networks import one_year, solar_cost
from toy import Toy, vintages

from pypsa_learning.compat.pypsa_api import copy_without_model, option

pytestmark = pytest.mark.core


def test_statistics_show_the_costs_paid_however_they_are_asked():
    n = one_year()
    n.c.generators.static["other_cost"] = 2.0
    n.optimize()
    built = n.c.generators.static["p_nom_opt"]
    inputs, paid = n.c.generators.static.copy(), solar_cost(built["solar"])
    assert n.statistics.capex().sum() == pytest.approx(paid)
    assert n.statistics.capex("Generator", groupby=False)["solar"] == pytest.approx(paid)
    assert n.statistics()["Capital Expenditure"].sum() == pytest.approx(paid)
    assert n.statistics.system_cost().sum() == pytest.approx(n.objective)
    assert n.statistics.capex(cost_attribute="other_cost").sum() == pytest.approx(2 * built.sum())
    assert n.c.generators.static.equals(inputs)
    n.add("Generator", "later", bus="a", carrier="gas", capital_cost=3)
    n.c.generators.static.loc["later", "p_nom_opt"] = 2
    assert n.statistics.capex().sum() == pytest.approx(paid + 6)


@pytest.mark.slow
def test_copies_and_pickles_of_a_solved_pathway_solve_again():
    years, curve = [2020, 2030], {"solar": {"learning_rate": 0.2, "initial_experience": 2}}
    toy = Toy(years, [3, 8], [2, 2], vintages(years, 1.5), curve)
    n = toy.solved()
    for again in (n.copy(), pickle.loads(pickle.dumps(copy_without_model(n)))):
        assert again.statistics.capex().equals(n.statistics.capex())
        again.optimize(multi_investment_periods=True)
        assert again.objective == pytest.approx(toy.optimum())


def test_an_option_that_this_version_lacks_has_the_default():
    assert option("params.optimize.solver_name", "other") == "highs"
    assert option("params.optimize.unheard_of", 3) == option("nor.this", 3) == 3
