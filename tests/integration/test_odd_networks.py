"""What plain PyPSA solves is solved with learning too."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from scipy.integrate import quad

YEARS = [2030, 2040]


def gas_and_solar(**solar):
    n = pypsa.Network()
    n.snapshots = pd.MultiIndex.from_product([YEARS, range(2)], names=["period", "timestep"])
    n.add("Bus", "grid")
    n.add("Load", "demand", bus="grid", p_set=100)
    n.add("Generator", "gas", bus="grid", carrier="gas", p_nom=1000, marginal_cost=500)
    plant = {"carrier": "solar", "p_nom_extendable": True, "capital_cost": 100}
    n.add("Generator", "solar", bus="grid", **plant | solar)
    return n


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("method", ["auto", "sequential", "global", "binary"])
def test_nothing_can_be_built_in_time(method):
    n = gas_and_solar(build_year=2050)
    n.learning.add("solar", learning_rate=0.2, initial_experience=100)
    n.optimize(multi_investment_periods=True, learning={"method": method})
    assert n.objective == pytest.approx(4 * 100 * 500)
    assert n.learning.report.lower_bound == pytest.approx(n.objective)


@pytest.mark.slow
def test_every_store_is_inactive():
    n = gas_and_solar(build_year=2030)
    n.add("Store", "battery", bus="grid", e_nom=10, active=False)
    n.learning.add("solar", learning_rate=0.2, initial_experience=100)
    n.optimize(multi_investment_periods=True)
    yearly = quad(lambda z: 100 * (z / 100) ** np.log2(0.8), 100, 200)[0]
    assert n.objective == pytest.approx(2 * yearly)


@pytest.mark.slow
@pytest.mark.ci
def test_output_of_a_snapshot_without_weight_leaves_the_proof_whole():
    n = gas_and_solar(build_year=2030, lifetime=10)
    plant = {"carrier": "solar", "p_nom_extendable": True, "capital_cost": 100}
    n.add("Generator", "later solar", bus="grid", build_year=2040, **plant)
    n.snapshot_weightings["generators"] = [2.0, 0, 2, 0]
    n.learning.add("solar", learning_rate=0.2, initial_experience=100, driver="output", lag=1)
    ending = n.optimize(multi_investment_periods=True, learning={"method": "global"})
    # The first period's 200 MWh double the record.
    assert ending == ("ok", "optimal")
    assert n.objective == pytest.approx(100 * 100 + 100 * 80)
    assert 0.99 * n.objective <= n.learning.report.lower_bound <= 18000 * (1 + 1e-9)
