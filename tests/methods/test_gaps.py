"""Gaps as a share and in money: which one ends a proof, and how they are told."""

import logging

import pytest
from networks import random_pathway

from pypsa_learning import LearningError
from pypsa_learning.methods.search import relative_gap
from pypsa_learning.parameters.options import Options
from pypsa_learning.results.report import Report, money


def solved(**learning):
    n = random_pathway()
    n.optimize(multi_investment_periods=True, learning=learning)
    return n.learning.report


@pytest.mark.parametrize(
    ("given", "wanted", "named"),
    [
        ({}, 0.01, False),
        ({"gap": 0.01}, 0.01, True),
        ({"absolute_gap": 2}, 0.002, True),
        ({"absolute_gap": 50}, 0.05, True),
        ({"absolute_gap": 2, "gap": 0.01}, 0.01, True),
        ({"absolute_gap": 50, "gap": 0.01}, 0.05, True),
        ({"absolute_gap": 0}, 1e-6, True),
    ],
)
def test_the_first_gap_to_be_reached_counts(given, wanted, named):
    options = Options(**given)
    assert options.wanted_gap(total_cost=1000) == pytest.approx(wanted)
    assert options.names_a_gap == named


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("method", ["global", "auto", "binary"])
def test_an_absolute_gap_is_proven_and_told(method, caplog):
    with caplog.at_level(logging.INFO, "pypsa_learning"):
        report = solved(method=method, absolute_gap=2)
    assert report.objective > 2000, "so the default 1% would not do"
    assert report.condition == "optimal"
    assert report.absolute_gap == pytest.approx(report.objective - report.lower_bound)
    # A MILP's chords add their own error.
    assert report.absolute_gap <= (4 if method == "binary" else 2)
    assert money(report.absolute_gap) in repr(report)
    assert f"{money(report.absolute_gap)} in money" in caplog.text


def test_a_negative_absolute_gap_is_refused():
    with pytest.raises(LearningError, match="absolute_gap"):
        solved(absolute_gap=-1)


def test_money_is_rounded_up_and_needs_a_bound():
    assert [money(gap) for gap in (1.0501e10, 200e6, 0.12341, 0)] == [
        "1.06e+10",
        "2e+08",
        "0.124",
        "0",
    ]
    assert Report("sequential", 5.0).absolute_gap is None


def test_a_gap_is_a_share_of_the_cost_with_its_constant():
    assert relative_gap(objective=-10, lower_bound=-12, constant=110) == pytest.approx(0.02)
