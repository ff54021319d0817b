"""Technologies take part whenever they were added, and a user's names are never taken for ours."""

import os
import signal

import pytest
from networks import one_year, residual_load, solar_cost

from pypsa_learning import LearningError
from pypsa_learning.integration.optimize import take_over
from pypsa_learning.model.call import original

CURVE = {"learning_rate": 0.2, "initial_experience": 2}
SEQUENTIAL = {"method": "sequential"}
OPTIMUM = solar_cost(24) + 10 * residual_load(24).sum()


def add_solar(n, snapshots=None):
    n.learning.add("solar", **CURVE, overwrite=True)


@pytest.fixture
def n():
    n = one_year()
    n.meta.clear()
    return n


@pytest.mark.core
def test_added_and_changed_after_the_model_was_built(n):
    n.optimize.create_model()
    n.learning.add("solar", learning_rate=0.05, initial_experience=50)
    n.optimize.solve_model(learning=SEQUENTIAL)
    assert n.objective > 1.1 * OPTIMUM
    n.optimize.solve_model(learning=SEQUENTIAL, extra_functionality=add_solar)
    assert n.objective == pytest.approx(OPTIMUM)
    n.learning.remove("solar")
    n.optimize.solve_model()
    assert n.objective == pytest.approx(12 * 10 + 10 * residual_load(10).sum())


@pytest.mark.core
@pytest.mark.parametrize("imported_late", [False, True])
def test_added_inside_extra_functionality(n, imported_late):
    def hook(n, snapshots):
        add_solar(n)
        take_over(n, SEQUENTIAL)

    if imported_late:
        status = original["__call__"](n.optimize, extra_functionality=hook)
    else:
        status = n.optimize(extra_functionality=add_solar, learning=SEQUENTIAL)
    assert (status, n.learning.report.method) == (("ok", "optimal"), "sequential")
    assert n.objective == pytest.approx(OPTIMUM)
    assert n.c.buses.dynamic["marginal_price"].iloc[-1, 0] == pytest.approx(10)


def test_a_model_that_no_longer_fits_is_refused(n):
    model = n.optimize.create_model()
    plain = model.objective.expression
    model.objective = 2 * plain
    add_solar(n)
    with pytest.raises(LearningError, match="does not hold the costs that 'solar'"):
        n.optimize.solve_model()
    model.objective = plain
    n.optimize.solve_model(learning=SEQUENTIAL)
    model.add_constraints(model.objective.expression <= 1e6, name="budget")
    n.learning.add("solar", learning_rate=0.1, initial_experience=2, overwrite=True)
    with pytest.raises(LearningError, match="'budget' were built on their cost"):
        n.optimize.solve_model()


@pytest.mark.slow
@pytest.mark.ci
def test_names_like_ours_and_a_kind_of_component_that_is_all_inactive():
    def cap(n, snapshots):
        for name in ("learning_curve_cap", "learning_curve_rows_0", "learning_limits_cap"):
            n.model.add_constraints(n.model["Generator-p_nom"].sum() <= 4, name=name)

    n = one_year()
    n.add("Store", "tank", bus="a", e_nom=10, active=False)
    n.optimize(extra_functionality=cap, learning=SEQUENTIAL)
    n.optimize.solve_model(learning={"method": "binary"})
    assert n.objective == pytest.approx(solar_cost(4) + 10 * residual_load(4).sum())
    assert n.model.constraints["learning_curve_rows_0"].rhs.item() == 4


@pytest.mark.slow
@pytest.mark.ci
def test_costs_stay_written_until_the_next_solve_with_learning():
    n = one_year()
    n.optimize(learning=SEQUENTIAL | {"write_costs": True})
    paid = pytest.approx(solar_cost(24) / 24)
    assert n.c.generators.static.loc["solar", "capital_cost"] == paid
    assert n.optimize.solve_model(learning={"time_limit": 1e-9})[0] == "warning"
    assert n.c.generators.static.loc["solar", "capital_cost"] == paid
    n.optimize(learning=SEQUENTIAL)
    assert n.objective == pytest.approx(OPTIMUM)
    assert n.c.generators.static.loc["solar", "capital_cost"] == 12


@pytest.mark.slow
@pytest.mark.ci
def test_sigterm_ends_all_iterations_of_transmission_expansion(monkeypatch):
    n, solves = one_year(), []
    n.add("Bus", "b")
    n.add("Load", "b", bus="b", p_set=3)
    n.add("Line", "ab", bus0="a", bus1="b", x=0.1, r=0.01, s_nom=1, s_nom_extendable=True)
    n.c.lines.static["capital_cost"] = 1.0
    finish = type(n.optimize).post_processing

    def ended_meanwhile(self):
        solves.append(os.kill(os.getpid(), signal.SIGTERM))
        finish(self)

    monkeypatch.setattr(type(n.optimize), "post_processing", ended_meanwhile)
    status = n.optimize.optimize_transmission_expansion_iteratively(learning=SEQUENTIAL)
    assert (status, len(solves), n.learning.report.interrupted) == (("ok", "suboptimal"), 1, True)
    assert n.c.lines.static.loc["ab", ["x", "s_nom", "s_nom_opt"]].tolist() == [0.1, 1, 3]


def test_help_shows_the_options(n):
    assert "learning : dict" in n.optimize.__call__.__doc__
    assert "gap : default 0.01" in n.optimize.__doc__
