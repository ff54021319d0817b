"""Prices after large LPs are those at the plan's own marginal costs."""

import numpy as np
import pytest
from networks import one_year

SUN = np.random.default_rng(0).uniform(0, 1, 150) ** 2


def test_solar_earns_its_marginal_cost_or_the_report_says_by_how_much_it_misses(monkeypatch):
    monkeypatch.setattr("pypsa_learning.settings.MOST_SIMPLEX_ENTRIES", 0)
    n, missed = one_year(len(SUN), p_max_pu=SUN, capital_cost=300), {}
    n.optimize.create_model()
    for exact in (True, False):
        n.optimize.solve_model(learning={"method": "sequential", "exact_prices": exact})
        built = n.c.generators.static.loc["solar", "p_nom_opt"]
        earned = n.c.buses.dynamic["marginal_price"]["a"] @ SUN
        missed[exact] = abs(earned / (300 * (1 + built / 2) ** np.log2(0.8)) - 1)
        assert missed[exact] <= 2 * n.learning.report.price_error + 2e-4
        assert ("prices may be off" in repr(n.learning.report)) != exact
    assert missed[True] == pytest.approx(0, abs=1e-5)
    assert missed[False] > 2e-4
