"""Vintages that are nearly alike are pooled, and the answer is still that of the real costs."""

import logging

import numpy as np
import pytest
from networks import assert_feasible, assert_optimal, random_pathway

MULTI = {"multi_investment_periods": True}
EXACT = {"method": "global", "gap": 1e-6, "pool_vintages": False}


def noisy_pathway(seed):
    """Costs of the size of real ones, with PyPSA-Eur's noise."""
    n, random = random_pathway(seed), np.random.default_rng(seed)
    for component in ("Generator", "Link", "StorageUnit", "Store"):
        static = n.c[component].static
        static[["capital_cost", "marginal_cost"]] *= 20
        static["marginal_cost"] += random.uniform(0.009, 0.011, len(static))
    n.c.links.static["p_min_pu"] = -1.0 * (seed % 2)
    return n


@pytest.mark.slow
@pytest.mark.parametrize("seed", [pytest.param(0, marks=[pytest.mark.core, pytest.mark.ci]), 1])
def test_noise_is_pooled_away_and_paid_all_the_same(seed):
    n = noisy_pathway(seed)
    n.optimize.create_model(**MULTI)
    n.optimize.solve_model(learning=EXACT)
    exact = n.learning.report
    n.optimize.solve_model(learning={"method": "global", "gap": 1e-3})
    report, matrices = n.learning.report, n.model.matrices
    assert exact.presolved_variables == exact.variables
    assert report.presolved_variables < 0.7 * report.variables
    assert report.lower_bound <= exact.objective <= report.objective <= 1.001 * exact.objective
    assert report.objective == pytest.approx(matrices.c @ matrices.sol, 1e-9)
    assert_feasible(n.model)


@pytest.mark.slow
def test_the_log_says_what_keeps_vintages_apart(caplog):
    n = noisy_pathway(0)
    n.c.links.static["efficiency"] = [0.9, 0.92, 0.95]
    n.c.generators.static.loc["solar a-2030", "marginal_cost"] = 7.0
    with caplog.at_level(logging.INFO, "pypsa_learning"):
        n.optimize(**MULTI, learning={"method": "sequential"})
    assert "Link 'cable' (8 variables) by their efficiencies" in caplog.text
    assert "Generator 'solar' (8 variables) by their marginal costs" in caplog.text
    assert f"leaves {n.learning.report.presolved_variables} of" in caplog.text


@pytest.mark.slow
def test_capacity_that_costs_nothing_is_sized_for_its_dispatch():
    n = random_pathway()
    n.c.links.static["capital_cost"] = 0.0
    n.optimize(**MULTI, learning={"method": "sequential"}, assign_all_duals=True)
    assert_optimal(n.model)
    flows = n.c.links.dynamic["p0"]
    assert flows.max(axis=None) > 1
    np.testing.assert_allclose(n.c.links.static["p_nom_opt"], flows.max(), atol=1e-9)
