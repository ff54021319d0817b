"""What happens when a solver's answer, or our own bound, is wrong."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from networks import one_year, residual_load, solar_cost
from toy import Toy, vintages

from pypsa_learning.methods.proof.relaxation import Relaxation
from pypsa_learning.solvers.highs import HighsSolver, SmallLpSolver
from pypsa_learning.solvers.interface import Outcome

YEARS = [2020, 2030, 2040]
BUILT = np.linspace(0, 120, 1201)
OPTIMUM = (solar_cost(BUILT) + 10 * residual_load(BUILT).sum(axis=1)).min()
GLOBAL = {"method": "global", "gap": 1e-4}


def serve_too_little(monkeypatch, even_when_strict):
    solve = HighsSolver.solve

    def careless(self, program, request):
        outcome = solve(self, program, request)
        if request.strict and not even_when_strict:
            return outcome
        return replace(outcome, primal=0.999 * outcome.primal)

    monkeypatch.setattr(HighsSolver, "solve", careless)


def test_a_plan_that_breaks_a_row_is_repaired(monkeypatch):
    serve_too_little(monkeypatch, even_when_strict=False)
    n = one_year()
    assert n.optimize(learning=GLOBAL) == ("ok", "optimal")
    assert n.objective == pytest.approx(OPTIMUM)
    assert n.learning.report.max_violation < 1e-9


def test_a_plan_that_stays_broken_is_not_optimal_and_its_row_is_named(monkeypatch, caplog):
    serve_too_little(monkeypatch, even_when_strict=True)
    n = one_year()
    assert n.optimize(learning={"method": "sequential"}) == ("ok", "suboptimal")
    assert n.learning.report.max_violation == pytest.approx(1e-3, 0.01)
    assert "Bus-nodal_balance[" in n.learning.report.cause
    assert "Bus-nodal_balance[" in caplog.text


@pytest.mark.core
def test_a_tiny_bus_is_served_beside_a_huge_one():
    n = one_year()
    n.c.loads.dynamic["p_set"] *= 1e6
    n.c.generators.static.loc["gas", "p_nom"] *= 1e6
    n.add("Bus", "isle")
    n.add("Load", "isle", bus="isle", p_set=0.003)
    n.add("Generator", ["cheap", "costly"], bus="isle", p_nom=[0.001, 5], marginal_cost=[20, 1e8])
    assert n.optimize(learning={"method": "sequential"}) == ("ok", "optimal")
    served = n.c.generators.dynamic["p"][["cheap", "costly"]]
    np.testing.assert_allclose(served, [[0.001, 0.002]] * 4, rtol=1e-5)


def test_a_bound_above_a_plan_is_withdrawn_and_not_clipped(monkeypatch, caplog):
    least = Relaxation.least_other_cost

    def boastful(self, *args):
        self.search.prove(1.01 * self.search.plan.cost)
        return least(self, *args)

    monkeypatch.setattr(Relaxation, "least_other_cost", boastful)
    n = one_year()
    assert n.optimize(learning=GLOBAL) == ("ok", "suboptimal")
    assert (n.learning.report.lower_bound, n.learning.report.gap) == (None, None)
    assert "withdrawn" in caplog.text


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("verdict", ["infeasible", "iteration_limit", "unknown"])
def test_a_master_lp_without_a_certificate_prunes_nothing(verdict, monkeypatch):
    """A descent is trapped here, so a box that is pruned in error hides the optimum."""
    solve, calls = SmallLpSolver.solve, iter(range(10**6))

    def often_failing(self, *args, **kwargs):
        return Outcome(verdict) if next(calls) % 2 else solve(self, *args, **kwargs)

    monkeypatch.setattr(SmallLpSolver, "solve", often_failing)
    n = one_year(capital_cost=2.4)
    n.optimize(learning=GLOBAL)
    optimum = (solar_cost(BUILT, 2.4) + 10 * residual_load(BUILT).sum(axis=1)).min()
    assert n.learning.report.lower_bound <= optimum


@pytest.mark.slow
def test_global_finishes_with_rising_weights_and_next_to_no_experience():
    curve = {"solar": {"learning_rate": 0.35, "initial_experience": 1e-3}}
    plants = vintages(YEARS, 30, lifetime=10)
    toy = Toy(YEARS, [10, 15, 20], [1.0, 1.0, 1.0], plants, curve, [10, 11, 12])
    report = toy.solved(**GLOBAL).learning.report
    assert report.condition == "optimal"
    assert report.lower_bound <= toy.optimum() <= report.objective * (1 + 1e-4)


@pytest.mark.slow
@pytest.mark.ci
def test_an_unrelated_integer_does_not_stall_the_descent():
    curve = {"solar": {"learning_rate": 0.2, "initial_experience": 0.5, "lag": 1}}
    toy = Toy(YEARS, [10, 15, 20], [1.0] * 3, vintages(YEARS, 1.5, lifetime=10), curve, [10, 7, 5])
    n = toy.network()
    n.add("Bus", "B")
    n.add("Load", "B", bus="B", p_set=pd.Series(1.0, n.snapshots))
    n.add("Generator", "unit", bus="B", p_nom_extendable=True, capital_cost=1, p_nom_mod=1)
    status = n.optimize(multi_investment_periods=True, learning={"method": "sequential"})
    assert status == ("ok", "optimal")
    built = toy.built(n)
    assert 0 < built[0] < 10, "the optimum lies between two corners of the LP"
    moves = [sign * 0.05 * unit for unit in np.eye(3) for sign in (1, -1)]
    assert toy.cost(built) <= min(toy.cost(np.maximum(built + move, 0)) for move in moves) + 1e-6
