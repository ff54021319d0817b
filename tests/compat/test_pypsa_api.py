"""Costs and options that only some versions of PyPSA have."""

import pytest
from networks import one_year, solar_cost

from pypsa_learning.compat.pypsa_api import option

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


def test_an_option_that_this_version_lacks_has_the_default():
    assert option("params.optimize.solver_name", "other") == "highs"
    assert option("params.optimize.unheard_of", 3) == option("nor.this", 3) == 3
