"""Gaps as a share and in money: which one ends a proof, and how they are told."""

import logging

import numpy as np
import pytest
from networks import one_year, random_pathway, residual_load, solar_cost
from toy import Toy, vintages

from pypsa_learning import LearningError
from pypsa_learning.methods.search import Search, relative_gap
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


@pytest.mark.ci_cases(1)
@pytest.mark.parametrize("method", ["auto", "global", "binary"])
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


@pytest.mark.slow
@pytest.mark.ci
def test_the_default_goes_on_past_one_percent_unless_a_gap_is_named():
    built, n, reports = np.linspace(0, 120, 12001), one_year(), []
    for learning in ({"gap": 0.01}, {}):
        assert n.optimize(learning=learning) == ("ok", "optimal")
        reports.append(n.learning.report)
    named, unnamed = reports
    assert unnamed.gap <= 2e-4 < named.gap <= 0.01
    assert unnamed.lower_bound <= (solar_cost(built) + 10 * residual_load(built).sum(axis=1)).min()


def with_a_vast_market(hours=40):
    """Sales that could earn a fortune by their bounds alone leave the cuts with no useful floor."""
    n = one_year(hours, p_max_pu=np.random.default_rng(0).uniform(0, 1, hours), capital_cost=100)
    n.add("Bus", "abroad")
    n.add("Link", "cable", bus0="a", bus1="abroad", p_nom=1)
    n.add("Generator", "sales", bus="abroad", p_nom=1e9, p_min_pu=-1, p_max_pu=0, marginal_cost=1)
    return n


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.parametrize("most_entries", [0, 100_000])
def test_a_bound_says_something_where_the_cuts_alone_do_not(most_entries, monkeypatch):
    monkeypatch.setattr("pypsa_learning.settings.MOST_SIMPLEX_ENTRIES", most_entries)
    monkeypatch.setattr("pypsa_learning.methods.proof.relaxation.needs_no_master", lambda *_: False)
    n, gaps = with_a_vast_market(), []
    monkeypatch.setattr(Search, "announce", lambda search: gaps.append(search.gap))
    n.optimize(learning={"method": "sequential"})
    built = np.linspace(0, 200, 2001)
    lack = n.c.loads.dynamic["p_set"]["a"].to_numpy() - np.outer(
        built, n.c.generators.dynamic["p_max_pu"]["solar"]
    )
    costs = solar_cost(built, 100) + (10 * lack.clip(0) + lack.clip(-1, 0)).sum(axis=1)
    assert 0 < n.learning.report.lower_bound <= costs.min()
    if most_entries == 0:
        assert gaps[0] > 1 > gaps[1], "the second large LP gives the bound"


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("factor", [1e-9, 1e-6, 1e6])
def test_a_proof_does_not_depend_on_the_unit_of_experience(factor):
    curve = {"learning_rate": 0.25, "initial_experience": 1.5 * factor, "lag": 1}
    years, technologies = [2020, 2030, 2040], {"solar": curve | {"members": {"solar": factor}}}
    toy = Toy(years, [4, 10, 10], [4, 4, 4], vintages(years, 5.5, lifetime=10), technologies)
    report = toy.solved(gap=1e-4).learning.report
    assert report.gap <= 1e-4
    assert report.lower_bound <= toy.cost([4, 10, 10]) == pytest.approx(report.objective)
