"""Bad input, and searches that are cut short."""

import math

import pytest
from adaptive_crosscheck import Case
from toy import Toy, vintages

from pypsa_learning import LearningError
from pypsa_learning.methods.search import Search
from pypsa_learning.modes.adaptive import search as planner
from pypsa_learning.solvers.interface import Clock

YEARS = [2020, 2030]
SOLAR = {"learning_rate": {0.0: 0.5, 0.35: 0.5}, "initial_experience": 1}
TOY = Toy(YEARS, [2, 6], [0.6, 1.1], vintages(YEARS, 1.5), {"solar": SOLAR})
CASE = Case(TOY, {"solar": {"experience": 2}}, [range(7)] * 2)
IN_2030 = {"solar": {"year": 2030}}


@pytest.fixture(scope="module")
def n():
    n = TOY.network()
    part = {"members": "solar", "initial_experience": 1, "share": 0.1}
    n.learning.add("solar", **SOLAR, share=0.5, overwrite=True)
    n.learning.add("certain", learning_rate=0.1, **part)
    n.learning.add("many", learning_rate={k / 200: 0.01 for k in range(100)}, **part)
    n.learning.add(
        "output", learning_rate={0: 0.5, 0.1: 0.5}, driver="output", lag=1, by="country", **part
    )
    return n


@pytest.mark.parametrize(
    ("revealed", "arguments", "message"),
    [
        ({}, {}, "Say which rates"),
        (["solar"], {}, "Say which rates"),
        ({"sollar": {"year": 2030}}, {}, "Did you mean 'solar'"),
        ({"solar": 2030}, {}, "give one thing"),
        ({"solar": {"year": 2030, "experience": 2}}, {}, "give one thing"),
        ({"solar": {"yaer": 2030}}, {}, "Did you mean 'year'"),
        ({"solar": {"experience": math.nan}, "certain": {"year": 1}}, {}, "(?s)finite.*is certain"),
        ({"output": {"experience": 2}}, {}, "driver='output' and `by`"),
        (IN_2030 | {"many": {"year": 2030}}, {}, "200 outcomes, and at most 64"),
        (IN_2030, {"learning": False}, "learning=False"),
        (
            IN_2030,
            {"learning": {"checkpoint": "a.npz"}, "keep_files": True},
            "(?s)checkpoint.*keep_f",
        ),
    ],
)
def test_bad_input_is_refused_before_a_model_is_built(n, revealed, arguments, message):
    with pytest.raises(LearningError, match=message):
        n.learning.optimize_adaptive(revealed, extra_functionality=pytest.fail, **arguments)


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.parametrize(
    ("row", "message"),
    [
        (lambda model: model["Generator-p"].sum() <= 1, "ended with 'infeasible'"),
        (lambda model: model.objective.expression <= 100, "limit on total cost"),
    ],
)
def test_a_model_that_has_no_such_plan_says_why(row, message):
    with pytest.raises(LearningError, match=message):
        TOY.network().learning.optimize_adaptive(
            IN_2030, extra_functionality=lambda n, _: n.model.add_constraints(row(n.model))
        )


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.parametrize(("by", "after"), [("clock", 2), ("Ctrl-C", 25)])
def test_a_search_that_is_cut_short_keeps_its_best_plan(monkeypatch, by, after):
    solve, count = Search.solve, []

    def counted(*arguments):
        if len(count) == after and by == "Ctrl-C":
            count.append(1)
            raise KeyboardInterrupt
        outcome = solve(*arguments)
        count.append(1)
        return outcome

    monkeypatch.setattr(Search, "solve", counted)
    monkeypatch.setattr(Clock, "elapsed", property(lambda _: len(count) if by == "clock" else 0))
    plan = CASE.solve(time_limit=after)
    assert (plan.report.condition, plan.report.interrupted) == {
        "clock": ("time_limit", False),
        "Ctrl-C": ("suboptimal", True),
    }[by]
    assert len(count) <= after + 3
    assert CASE.faults(plan, gap=math.inf) == []


@pytest.mark.slow
@pytest.mark.ci
def test_the_bound_covers_the_patterns_that_were_left_out(monkeypatch):
    monkeypatch.setattr(planner, "MOST_PATTERNS", 1)
    plan = CASE.solve(method="auto")
    assert "patterns of revelation" in plan.report.cause
    assert plan.lower_bound <= CASE.optimum() < plan.expected_cost
