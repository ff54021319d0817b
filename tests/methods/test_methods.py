import io
import math
import signal
import threading
import time

import numpy as np
import pytest
from toy import Toy, random_toy, vintages

from pypsa_learning import LearningError
from pypsa_learning import runtime as progress
from pypsa_learning.methods import sequential
from pypsa_learning.methods.proof import tree
from pypsa_learning.solvers import through_linopy
from pypsa_learning.solvers.interface import Clock

YEARS = [2020, 2030, 2040]
METHODS = ["auto", "sequential", "global", "binary", "sos2"]
MULTI = {"multi_investment_periods": True}


def two_curves():
    plants = vintages(YEARS, 1.3, most=5) + vintages(YEARS, 1.6, "wind", carrier="wind")
    curves = {
        "solar": {"learning_rate": 0.2, "initial_experience": 2},
        "wind": {"learning_rate": 0.25, "initial_experience": 1, "max_experience": 30},
    }
    return Toy(YEARS, [6, 12, 20], [1.2, 1.2, 1.2], plants, curves, [10, 8, 6])


def test_rate_zero_is_plain_pypsa():
    toy = two_curves()
    for curve in toy.technologies.values():
        curve["learning_rate"] = 0
    plain, n = toy.network(learning=False), toy.network()
    plain.c.generators.static["capital_cost"] *= 0.7
    n.c.generators.static["capital_cost"] *= 0.7
    plain.optimize(**MULTI)
    for method in METHODS:
        assert n.optimize(**MULTI, learning={"method": method}) == ("ok", "optimal")
        assert n.objective == pytest.approx(plain.objective, 1e-9)
        assert n.learning.report.gap < 1e-6
    np.testing.assert_allclose(toy.built(n), toy.built(plain), atol=1e-7)


@pytest.mark.ci_cases(1)
@pytest.mark.parametrize("solver", ["highs", "gurobi"])
def test_binaries_and_sos2_agree_with_three_and_six_segments(solver):
    toy, values = two_curves(), {}
    options = {"segments": {"solar": 3, "wind": 6}, "breakpoints": "times", "warm_start": False}
    for method in ("binary", "sos2"):
        n = toy.network()
        n.optimize(**MULTI, solver_name=solver, learning=options | {"method": method, "gap": 0})
        values[method] = n.learning.report.model_objective
        assert bool(len(n.model.variables.sos)) == (method == "sos2" and solver == "gurobi")
        assert n.c.buses.dynamic["marginal_price"].gt(0).all().all()

    def chords(t, z, most, segments):
        a = np.log2(1 - t["learning_rate"]) + 1
        start = t["initial_experience"]
        costs = (2.0 ** np.arange(segments + 1) - 1) / (2**segments - 1)
        costs *= start / a * ((1 + most / start) ** a - 1)
        return np.interp(z, start * ((1 + costs * a / start) ** (1 / a) - 1), costs)

    built = toy.built(n).reshape(2, 3)
    solar = np.diff(chords(toy.technologies["solar"], built[0].cumsum(), 15, 3), prepend=0)
    wind = np.diff(chords(toy.technologies["wind"], built[1].cumsum(), 29, 6), prepend=0)
    fuel = np.maximum(toy.demand - built.sum(axis=0).cumsum(), 0)
    expected = (1.3 * solar + 1.6 * wind) @ [24, 14, 6] + 1.2 * fuel @ toy.weights
    assert values["binary"] == pytest.approx(expected) == values["sos2"]


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("method", ["sequential", "global"])
def test_another_solver_finds_the_same_plan(method):
    toy, n = two_curves(), two_curves().network()
    assert n.optimize(**MULTI, solver_name="gurobi", learning={"method": method})[1] == "optimal"
    assert n.objective == pytest.approx(toy.solved(method="global", gap=1e-5).objective, 1e-5)


def test_a_solver_whose_duals_are_no_prices_is_refused(monkeypatch):
    read = through_linopy._by_label

    def without_duals(container, attribute, labels):
        return read(container, attribute, labels) * (attribute != "dual")

    monkeypatch.setattr(through_linopy, "_by_label", without_duals)
    monkeypatch.setattr("pypsa_learning.solvers.selection._NATIVE", ())
    with pytest.raises(LearningError, match="duals that do not fit"):
        two_curves().network().optimize(**MULTI, solver_name="scip")


@pytest.mark.slow
@pytest.mark.ci
def test_the_default_gives_the_same_answer_on_every_run():
    first, second = (two_curves().solved() for _ in range(2))
    assert first.learning.results.equals(second.learning.results)
    assert first.learning.report.lower_bound == second.learning.report.lower_bound
    assert first.learning.report.gap <= 0.01


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("method", METHODS)
def test_a_marginal_cost_of_50_is_a_price_of_50(method):
    curve = {"solar": {"learning_rate": 0.2, "initial_experience": 1}}
    toy = Toy(YEARS, [9, 9, 9], [50, 50, 50], vintages(YEARS, 20, most=2), curve, [10, 5, 2])
    np.testing.assert_allclose(toy.solved(method=method).c.buses.dynamic["marginal_price"], 50)


@pytest.mark.slow
@pytest.mark.ci
def test_the_price_is_the_marginal_cost_of_learning():
    curve = {"solar": {"learning_rate": 0.2, "initial_experience": 1}}
    n = Toy([2020], [7], [50], vintages([2020], 20), curve).solved(method="binary", segments=2)
    assert n.c.buses.dynamic["marginal_price"].iloc[0, 0] == pytest.approx(20 * 0.8**3)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("method", ["auto", "binary"])
def test_infeasible_leaves_no_stale_results(method):
    n = two_curves().solved()
    n.c.loads.dynamic["p_set"] *= 1e6
    n.c.generators.static["p_nom_max"] = 10.0
    assert n.optimize(**MULTI, learning={"method": method}) == ("warning", "infeasible")
    assert n.learning.report is None
    assert n.learning.results.empty


@pytest.mark.slow
@pytest.mark.ci
def test_learning_that_makes_endless_building_pay_is_unbounded():
    curve = {"solar": {"learning_rate": 0.3, "initial_experience": 1}}
    n = Toy([2020], [50], [9], vintages([2020], 2), curve).network()
    n.add(
        "Generator",
        "sales",
        bus="A",
        p_nom_extendable=True,
        p_min_pu=-1,
        p_max_pu=0,
        marginal_cost=1,
    )
    status, condition = n.optimize(**MULTI)
    assert status == "warning"
    assert "unbounded" in condition


@pytest.mark.slow
@pytest.mark.ci
def test_a_time_limit_without_a_plan_is_not_ok():
    n = two_curves().solved()
    assert n.optimize(**MULTI, learning={"time_limit": 1e-6}) == ("warning", "time_limit")
    assert n.learning.report is None


@pytest.mark.slow
@pytest.mark.ci
def test_a_time_limit_keeps_the_best_plan_and_a_bound(monkeypatch):
    def out_of_time(search, plan):
        search.clock.limit_to(0)
        search.check_time()

    toy, optimum = two_curves(), two_curves().solved().objective
    monkeypatch.setattr(sequential, "descend", out_of_time)
    monkeypatch.setattr(
        Clock, "grant", lambda clock, *_, grant=Clock.grant, **__: grant(clock, math.inf)
    )
    n = toy.network()
    assert n.optimize(**MULTI, learning={"time_limit": 1e6}) == ("ok", "time_limit")
    assert n.objective == pytest.approx(toy.cost(toy.built(n)))
    assert 0 < n.learning.report.lower_bound <= optimum


@pytest.mark.slow
@pytest.mark.ci
def test_ctrl_c_keeps_the_best_plan(monkeypatch):
    def press_ctrl_c(*_):
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(sequential, "_best_mixture", press_ctrl_c)
    monkeypatch.setattr(tree.BranchAndBound, "run", press_ctrl_c)
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("signals reach the main thread only")
    toy = random_toy(2)
    n = toy.network()
    assert n.optimize(**MULTI) == ("ok", "suboptimal")
    assert n.learning.report.interrupted
    assert n.objective == pytest.approx(toy.cost(toy.built(n)))


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_on_a_terminal_only(terminal, monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", screen)
    monkeypatch.setattr(progress, "SECONDS_BEFORE_SHOWING", 0.01)
    with progress.Progress() as line:
        line.show("iteration 3, cost 1234.5, gap 1.23%", 0, False)
        for _ in range(6000 if terminal else 5):
            time.sleep(0.1 * ("gap" not in screen.getvalue()))
    assert ("iteration 3, cost 1234.5, gap 1.23%" in screen.getvalue()) == terminal


@pytest.mark.slow
@pytest.mark.ci
def test_the_users_solver_options_win(tmp_path):
    n, log = two_curves().network(), tmp_path / "highs.log"
    options = {"solver": "ipx", "presolve": "off"}
    n.optimize(**MULTI, solver_options=options, log_fn=log, learning={"method": "sequential"})
    assert "IPX" in log.read_text()
    assert n.objective == pytest.approx(two_curves().solved().objective)


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"learning": {"metod": "auto", "gap": 5}}, r"(?s)Did you mean 0.05\?.*'method'"),
        ({"learning": {"segments": 10**9}}, "less than or equal to 200"),
        ({"learning": {"segments": {"slar": 3}}}, "Did you mean 'solar'"),
        ({"learning": "global"}, "mapping of options"),
        ({"solver_name": "hihgs"}, "Did you mean 'highs'"),
        ({"solver_options": {"presolv": "on"}}, "does not accept presolv"),
    ],
)
def test_bad_options(arguments, message):
    with pytest.raises(LearningError, match=message):
        two_curves().network().optimize(**MULTI, **arguments)
