"""Three real horizons in PyPSA-Eur's conventions, checked from the flows."""

import pypsa
import pytest
from horizons import QUIET, YEARS, standing, yearly

from pypsa_learning import join_periods, pathway_differences

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def horizons(shared_data):
    return {y: pypsa.Network(shared_data / "networks" / f"italy_sector_{y}.nc") for y in YEARS}


def delivered(n, carrier):
    """By period, what all links put on the buses of a carrier in a year."""
    links, buses = n.c.links, n.c.buses.static.query("carrier == @carrier").index
    flows = [links.dynamic[f"p{i}"].loc[:, links.static[f"bus{i}"].isin(buses)] for i in range(4)]
    return -sum(yearly(n, flow).sum(axis=1) for flow in flows)


def test_the_joined_pathway_learns_within_each_years_limits(horizons):
    n = join_periods(horizons)
    assert set(pathway_differences(n, horizons)["reason"]) == {"free capacity", "not yet built"}
    n.learning.add("solar", preset="solar", members=["solar", "solar-hsat"])
    n.learning.add("H2 Electrolysis", learning_rate=0.16, initial_experience=500)
    status = n.optimize(multi_investment_periods=True, learning={"method": "sequential"})
    assert status == ("ok", "optimal")
    assert delivered(n, "co2").tolist() == pytest.approx([40e6, 15e6, 0], abs=10)
    for year, own in horizons.items():
        limit = own.c.global_constraints.static.at["co2_sequestration_limit", "constant"]
        assert delivered(n, "co2 sequestered")[year] <= -limit + 10
        wood = own.c.generators.static.query("carrier == 'solid biomass'")["e_sum_max"].sum()
        assert 0 < -delivered(n, "solid biomass")[year] <= wood + 10
    existing = horizons[2030].c.generators.static.query("carrier == 'onwind'")["p_nom"].sum()
    assert standing(n, "Generator", "onwind")[0] == pytest.approx(existing)


def test_one_period_at_rate_zero_costs_what_plain_pypsa_gives(horizons):
    """The figure is that of the data's own description, for one year."""
    n = join_periods({2050: horizons[2050]})
    n.learning.add("solar", learning_rate=0)
    n.optimize(multi_investment_periods=True)
    weight = n.investment_period_weightings["objective"].item()
    assert (n.objective + n.objective_constant) / weight == pytest.approx(7.2512519e10, 1e-7)


def test_each_period_has_its_own_fleet_of_cars(shared_data):
    paths = {year: shared_data / "networks" / f"italy_transport_{year}.nc" for year in YEARS}
    horizons = {year: pypsa.Network(path) for year, path in paths.items()}
    n = join_periods(horizons)
    assert set(pathway_differences(n, horizons)["reason"]) == {"free capacity", "not yet built"}
    assert standing(n, "Link", "BEV charger") == pytest.approx([55e3, 192.5e3, 275e3])
    assert n.optimize(multi_investment_periods=True, **QUIET) == ("ok", "optimal")
