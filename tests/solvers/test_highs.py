"""How HiGHS is run on LPs that count as large."""

import logging
import os

import highspy
import pytest
from networks import one_year, random_pathway

from pypsa_learning.solvers import highs

pytestmark = pytest.mark.core
MULTI = {"multi_investment_periods": True}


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


def test_one_thread_means_one_instance_and_each_lp_is_logged(runs, caplog):
    n = random_pathway()
    with caplog.at_level(logging.INFO, "pypsa_learning"):
        n.optimize(**MULTI, solver_options={"threads": 1}, learning={"method": "global"})
    assert len({(run["instance"], run["threads"]) for run in runs}) == runs[0]["threads"] == 1
    lines = [text for text in caplog.messages if text.startswith("Learning after")]
    assert len(lines) == n.learning.report.solves
    assert all("cost" in line and "gap" in line for line in lines)


def test_the_answer_is_solved_to_the_user_s_options_and_so_are_all_steps_on_request(runs):
    n, options = one_year(), {"ipm_optimality_tolerance": 1e-9, "run_crossover": "on"}
    n.optimize(solver_options=options, learning={"method": "sequential"})
    assert runs[0]["run_crossover"] == "off"
    assert runs[-1].items() >= options.items()
    runs.clear()
    n.optimize.solve_model(solver_options=options, learning={"exact_steps": True})
    assert all(run.items() >= options.items() for run in runs)


def test_without_hipo_ipx_runs_and_the_log_says_so(runs, monkeypatch, caplog):
    monkeypatch.setattr(highs, "has_hipo", lambda: False)
    assert one_year().optimize(learning={"method": "sequential"}) == ("ok", "optimal")
    assert {run["solver"] for run in runs} == {"ipx"}
    assert 'pip install "highspy[extras]"' in caplog.text


def test_a_later_plain_solve_may_choose_its_own_threads():
    one_year().optimize(solver_options={"threads": 1})
    plain = highspy.Highs()
    plain.setOptionValue("output_flag", False)
    plain.setOptionValue("threads", os.cpu_count() + 1)
    plain.addVariable(0, 1, 1)
    try:
        assert plain.run() == highspy.HighsStatus.kOk
    finally:
        highspy.Highs.resetGlobalScheduler(True)
