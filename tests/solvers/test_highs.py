"""How HiGHS is run on LPs that count as large, and on quadratic costs."""

import logging
import os
import signal
from dataclasses import replace
from importlib.util import find_spec
from itertools import groupby

import highspy
import numpy as np
import pytest
from networks import one_year, random_pathway
from scipy import sparse

from pypsa_learning import LearningError
from pypsa_learning.formulation.program import Writer
from pypsa_learning.solvers import highs
from pypsa_learning.solvers.interface import Interrupted, Outcome, Request, solve_with_retries

pytestmark = pytest.mark.core
needs_hipo = pytest.mark.skipif(not find_spec("highspy_extras"), reason="needs highspy[extras]")


@pytest.fixture(scope="module")
def n():
    n = one_year()
    n.optimize.create_model()
    return n


@pytest.fixture
def runs(monkeypatch):
    """The options of each run on the whole model, all of which are large."""
    seen, outcome = [], highs.LiveHighs.outcome
    keys = "solver", "threads", "run_crossover", "ipm_optimality_tolerance"

    def recorded(live):
        options = {key: live.highs.getOptionValue(key)[1] for key in keys}
        if options["solver"] != "simplex":
            seen.append(options | {"instance": live})
        return outcome(live)

    monkeypatch.setattr("pypsa_learning.settings.MOST_SIMPLEX_ENTRIES", 0)
    monkeypatch.setattr(highs.LiveHighs, "outcome", recorded)
    return seen


@pytest.mark.slow
@pytest.mark.ci
def test_one_thread_means_one_instance_and_each_lp_is_logged(runs, caplog):
    n, multi = random_pathway(), {"multi_investment_periods": True}
    with caplog.at_level(logging.INFO, "pypsa_learning"):
        n.optimize(**multi, solver_options={"threads": 1}, learning={"method": "global"})
    assert {run["threads"] for run in runs} == {1}
    # An instance may be released for a new one, but no two take turns.
    in_turn = [instance for instance, _ in groupby(run["instance"] for run in runs)]
    assert len(in_turn) == len(set(in_turn))
    lines = [text for text in caplog.messages if text.startswith("Learning after")]
    assert len(lines) == n.learning.report.solves
    assert all("cost" in line and "gap" in line for line in lines)


def test_the_answer_is_solved_to_the_user_s_options_and_so_are_all_steps_on_request(n, runs):
    options = {"ipm_optimality_tolerance": 1e-9, "run_crossover": "on"}
    n.optimize.solve_model(solver_options=options, learning={"method": "sequential"})
    assert runs[0]["run_crossover"] == "off"
    assert runs[-1].items() >= options.items()
    runs.clear()
    n.optimize.solve_model(solver_options=options, learning={"exact_steps": True})
    assert all(run.items() >= options.items() for run in runs)


@needs_hipo
def test_with_hipo_it_runs_and_the_log_gives_no_advice(n, runs, caplog):
    assert n.optimize.solve_model(learning={"method": "sequential"}) == ("ok", "optimal")
    assert runs[0]["solver"] == "hipo"
    assert "highspy[extras]" not in caplog.text


def test_without_hipo_ipx_runs_and_the_log_says_so(n, runs, monkeypatch, caplog):
    set_option = highspy.Highs.setOptionValue

    def without_extras(self, key, value):
        return highspy.HighsStatus.kError if value == "hipo" else set_option(self, key, value)

    if find_spec("highspy_extras"):
        monkeypatch.setattr(highspy.Highs, "setOptionValue", without_extras)
    assert n.optimize.solve_model(learning={"method": "sequential"}) == ("ok", "optimal")
    assert {run["solver"] for run in runs} == {"ipx"}
    assert 'pip install "highspy[extras]"' in caplog.text
    with pytest.raises(LearningError, match=r"solver='hipo'.*highspy\[extras\]"):
        highs.HighsSolver(squares(3), {"solver": "hipo"})


def test_a_run_that_fails_and_leaves_the_model_scaled_spoils_no_other(monkeypatch):
    writer, run = Writer(0), highspy.Highs.run
    writer.rows(([1, 2], writer.columns(2)), lower=128)
    program = replace(writer.program(), cost=np.ones(2))

    def fail_once(self):
        monkeypatch.setattr(highspy.Highs, "run", run)
        self.changeRowBounds(0, 1, np.inf)

    monkeypatch.setattr(highspy.Highs, "run", fail_once)
    outcome = highs.HighsSolver(program, {}).solve(program, Request())
    assert outcome.primal == pytest.approx([0, 64])


@pytest.mark.parametrize(("needs_plan", "point"), [(True, 1.0), (False, 0.9)])
def test_a_point_that_breaks_a_row_is_tried_again_only_if_a_plan_is_needed(needs_plan, point):
    writer = Writer(0)
    writer.rows((1, writer.columns(1)), lower=1)
    tries = (Outcome("optimal", np.array([x]), np.ones(1)) for x in (0.9, 1.0))
    found = solve_with_retries(lambda *_: tries, writer.program(), Request(needs_plan=needs_plan))
    assert found.primal.tolist() == [point]


@pytest.mark.parametrize(
    ("slack", "first", "is_kept"),
    [(3e-3, 0.999, True), (3e-3, 0.99, False), (1e-4, 0.999, False), (0, 0.999, False)],
)
def test_a_point_may_be_as_rough_as_its_lp(slack, first, is_kept):
    writer = Writer(0)
    writer.rows((1, writer.columns(1)), lower=1)
    tries = (Outcome("optimal", np.array([x]), np.ones(1)) for x in (first, 1.0))
    found = solve_with_retries(lambda *_: tries, writer.program(), Request(slack=slack))
    assert found.primal.tolist() == [first if is_kept else 1.0]


def test_a_first_lp_that_falls_a_little_short_is_not_repeated_or_the_answer(runs, monkeypatch):
    usual, spoilt, outcome = one_year(), one_year(), highs.LiveHighs.outcome

    def short_at_first(live):
        found = outcome(live)
        is_first = len(runs) == 1 and runs[0]["instance"] is live
        return replace(found, primal=found.primal * 0.9993) if is_first else found

    usual.optimize(learning={"method": "sequential"})
    runs.clear()
    monkeypatch.setattr(highs.LiveHighs, "outcome", short_at_first)
    assert spoilt.optimize(learning={"method": "sequential"}) == ("ok", "optimal")
    assert len(runs) == spoilt.learning.report.solves == usual.learning.report.solves
    assert spoilt.objective == pytest.approx(usual.objective, rel=1e-5)
    assert spoilt.learning.report.max_violation < 1e-6


def test_a_shortcut_gets_one_try():
    writer = Writer(0)
    writer.rows((1, writer.columns(1)), lower=1)
    tries = iter([Outcome("unknown"), Outcome("optimal", np.ones(1), np.ones(1))])
    found = solve_with_retries(lambda *_: tries, writer.program(), Request(is_shortcut=True))
    assert (found.condition, found.primal) == ("unknown", None)


@needs_hipo
def test_a_shortcut_ends_where_hipo_would_hand_over_to_ipx():
    """The rows are those of Hilbert's matrix, which are nearly dependent."""
    writer, rows = Writer(0), 1 / (1 + np.arange(12)[:, None] + np.arange(24))
    writer.rows((rows, writer.columns(24)), lower=rows.sum(axis=1), upper=rows.sum(axis=1))
    program = replace(writer.program(), cost=1 + np.cos(np.arange(24)))

    def iterations_of_ipx(request):
        solver, counts = highs.HighsSolver(program, {}, large=True), []
        solver._live.highs.cbIpmInterrupt += lambda e: counts.append(e.data_out.ipm_iteration_count)
        solver.solve(program, request)
        return int(((np.array(counts) >= 0) & (counts < np.maximum.accumulate(counts))).sum())

    if not iterations_of_ipx(Request()):
        pytest.skip("this HiPO solves the LP by itself")
    assert iterations_of_ipx(Request(is_shortcut=True)) == 0


def squares(count):
    """The least of the sum of x_i^2 / i, where the x_i add up to the sum of i, is at x_i = i."""
    writer, weights = Writer(0), np.arange(1.0, count + 1)
    writer.rows((1, writer.columns(count)), lower=weights.sum())
    return replace(writer.program(), hessian=sparse.diags_array(2 / weights, format="csr"))


@pytest.mark.parametrize(
    ("options", "by_hipo"),
    [
        ({}, False),
        ({"solver": "simplex"}, False),
        pytest.param({"solver": "hipo"}, True, marks=needs_hipo),
        pytest.param({"solver": "ipm"}, True, marks=needs_hipo),
        pytest.param({"qp_iteration_limit": 1}, True, marks=needs_hipo),
    ],
)
def test_quadratic_costs_go_to_the_user_s_algorithm_or_to_one_that_ends(options, by_hipo):
    solver = highs.HighsSolver(program := squares(5), options)
    outcome = solver.solve(program, Request())
    assert outcome.primal == pytest.approx([1, 2, 3, 4, 5], abs=1e-3)
    assert (solver._live.highs.getInfo().ipm_iteration_count > 0) == by_hipo


@pytest.mark.skipif(
    not hasattr(highspy.cb.HighsCallbackType, "kHighsCallbackQpInterrupt"),
    reason="needs HiGHS 1.16",
)
@pytest.mark.parametrize("algorithm", ["choose", pytest.param("hipo", marks=needs_hipo)])
def test_a_solve_with_quadratic_costs_hears_sigterm(algorithm, monkeypatch):
    run, solver = (
        highspy.Highs.run,
        highs.HighsSolver(program := squares(300), {"solver": algorithm}),
    )

    def signalled(self):
        signal.raise_signal(signal.SIGTERM)
        solver._stop.wait(600)
        return run(self)

    monkeypatch.setattr(highspy.Highs, "run", signalled)
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with pytest.raises(Interrupted) as caught:
            solver.solve(program, Request())
    finally:
        signal.signal(signal.SIGTERM, before)
    assert caught.value.outcome.condition == "user_interrupt"


def test_a_later_plain_solve_may_choose_its_own_threads(n):
    n.optimize.solve_model(solver_options={"threads": 1}, learning={"method": "sequential"})
    plain = highspy.Highs()
    plain.setOptionValue("output_flag", False)
    plain.setOptionValue("threads", os.cpu_count() + 1)
    plain.addVariable(0, 1, 1)
    try:
        assert plain.run() == highspy.HighsStatus.kOk
    finally:
        highspy.Highs.resetGlobalScheduler(True)


def test_a_program_that_differs_only_in_its_rows_upper_ends_is_solved_anew():
    writer = Writer(0)
    writer.rows((1, writer.columns(1)), upper=4)
    program = replace(writer.program(), cost=np.array([-1.0]))
    solver = highs.HighsSolver(program, {})
    assert solver.solve(program, Request()).primal == pytest.approx([4])
    wider = replace(program, row_upper=np.array([5.0]))
    assert solver.solve(wider, Request()).primal == pytest.approx([5])
