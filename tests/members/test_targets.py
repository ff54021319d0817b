"""`min_experience`, held against enumerated plans and finite differences."""

import logging

import numpy as np
import pandas as pd
import pytest
from networks import one_year
from toy import Plant, Toy

from pypsa_learning import LearningError, sweep

YEARS = [2020, 2030, 2040]
PATHWAY = {"multi_investment_periods": True}


def study(countries="A", most=np.inf, **parameters):
    """Solar is too dear to be built unasked."""
    plants = [Plant(c, year, 20, 20, most, country=c) for c in countries for year in YEARS]
    solar = {"learning_rate": 0.15, "initial_experience": 2} | parameters
    return Toy(YEARS, [10, 10, 10], [3, 4, 5], plants, {"solar": solar}, [1, 0.7, 0.5])


def own_experience(n):
    return n.learning.results["own_experience"].unstack("period").to_numpy()


def prices(n):
    return n.learning.results["target_price"].unstack("period").to_numpy()


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("method", ["auto", "sequential", "global", "binary", "sos2"])
def test_every_method_meets_a_target_at_the_least_cost(method):
    toy = study(min_experience={2025: 6, 2040: 7})
    n = toy.solved(method=method, gap=1e-4)
    plans = [(a, b - a, c - b) for a in range(7) for b in (4, 5, 6) for c in (5, 6) if a <= b <= c]
    assert n.objective == pytest.approx(min(map(toy.cost, plans)), rel=1e-6)
    np.testing.assert_allclose(own_experience(n), [[2, 6, 7]], atol=1e-6)


@pytest.mark.ci_cases(1)
@pytest.mark.parametrize(
    "shape",
    [
        {},
        {"lag": 1},
        {"forgetting": 0.03, "members": {"solar": 2}},
        {"driver": "output", "lag": 1},
    ],
    ids=str,
)
def test_the_price_of_a_target_is_the_slope_of_the_objective(shape):
    def solved(amount):
        return study(min_experience={2030: amount}, **shape).solved(gap=1e-6, method="global")

    slope = (solved(6.01).objective - solved(5.99).objective) / 0.02
    assert slope > 1
    np.testing.assert_allclose(prices(solved(6)), [[0, slope, 0]], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.ci
def test_a_record_of_output_may_be_set_before_the_year_of_its_target():
    toy = study(min_experience={2040: 6}, driver="output", lag=1)
    toy.plants = [Plant("A", 2020, 20, 10), Plant("B", 2040, 200, 10)]
    np.testing.assert_allclose(toy.built(toy.solved()), [6, 0], atol=1e-6)


@pytest.mark.ci_cases(1)
@pytest.mark.parametrize(
    ("targets", "expected"),
    [
        ({2030: 5}, [[2, 5, 5], [2, 5, 5]]),
        ({2030: {"B": 5}, 2040: 3}, [[2, 2, 3], [2, 5, 5]]),
        ({"A": {2020: 3}, "B": {2040: 4}}, [[3, 3, 3], [2, 2, 4]]),
        (pd.DataFrame({"A": {2020: 3}, "B": {2040: 4}}), [[3, 3, 3], [2, 2, 4]]),
    ],
)
def test_targets_by_region_count_own_experience_alone(targets, expected):
    toy = study("AB", by="country", regional_spillover=0.5, min_experience=targets)
    np.testing.assert_allclose(own_experience(toy.solved(method="sequential")), expected, atol=1e-6)


@pytest.mark.ci_cases(1)
@pytest.mark.parametrize("shape", [{}, {"driver": "output", "lag": 1}], ids=str)
@pytest.mark.parametrize("mode", ["optimize_by_period", "optimize_myopic"])
def test_every_mode_meets_a_target_and_prices_it(mode, shape):
    toy = study(min_experience={2030: 6}, **shape)
    n = toy.network()
    assert getattr(n.learning, mode)()[0] == "ok"
    np.testing.assert_allclose(own_experience(n), [[2, 6, 6]], atol=1e-5)
    # A myopic period weighs its own year alone: a unit at today's price, less the fuel it saves.
    expected = [[0, 0.7 * (20 - 4), 0]] if mode == "optimize_myopic" else prices(toy.solved())
    np.testing.assert_allclose(prices(n), expected, rtol=1e-4)


@pytest.mark.slow
def test_each_outcome_of_an_adaptive_plan_meets_a_target():
    n = study(learning_rate={0.05: 0.5, 0.15: 0.5}, min_experience={2030: 6}).network()
    plan = n.learning.optimize_adaptive({"solar": {"year": 2030}})
    alone = [study(learning_rate=rate).cost([0, 4, 0]) for rate in (0.05, 0.15)]
    assert plan.expected_cost == pytest.approx(np.mean(alone))


@pytest.mark.slow
@pytest.mark.ci
def test_a_sweep_gives_the_cost_of_each_push():
    toy = study()
    cases = {"solar.min_experience": [{2030: 4}, {2030: 6}]}
    found = sweep(toy.network(), cases, workers=1)
    np.testing.assert_allclose(found["objective"], [toy.cost([0, x, 0]) for x in (2, 4)])
    assert (found["target_price"].sel(period=2030) > 0).all()


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("mode", [None, "optimize_myopic", "optimize_by_period"])
def test_a_target_that_other_limits_rule_out_is_named(mode, caplog):
    n = study(min_experience={2030: 6}, growth_rate=0, growth_start=0.1).network()
    status, _ = getattr(n.learning, mode)() if mode else n.optimize(**PATHWAY)
    assert status == "warning"
    assert "min_experience" in caplog.text


@pytest.mark.slow
def test_a_myopic_period_builds_what_a_later_one_cannot():
    n = study(most=3, min_experience={2030: 6}).network()
    n.learning.optimize_myopic()
    np.testing.assert_allclose(own_experience(n), [[3, 6, 6]], atol=1e-6)


@pytest.mark.slow
@pytest.mark.ci
def test_a_chain_meets_each_target_in_its_own_year():
    previous, reached = None, []
    for year in YEARS:
        n = one_year(capital_cost=99, build_year=year, lifetime=10)
        parameters = {"learning_rate": 0.1, "initial_experience": 2, "overwrite": True}
        n.learning.add("solar", min_experience={2025: 6, 2030: 5}, **parameters)
        if previous is not None:
            n.learning.continue_from(previous)
        n.optimize(learning={"method": "sequential"})
        previous = n
        reached.append((own_experience(n).item(), prices(n).item() > 0))
    assert reached == [(2, False), (pytest.approx(6), True), (pytest.approx(6), False)]


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.parametrize(
    ("limit", "named"),
    [
        ({"most": 1}, "members that can be built by then allow only 4"),
        ({"max_experience": 5}, "max_experience allows only 5"),
        ({"packages": [1, 2]}, "packages allow only 5"),
    ],
)
def test_a_target_out_of_reach_is_named(limit, named):
    with pytest.raises(LearningError, match=f"min_experience of solar in 2030 .* {named}"):
        study(min_experience={2030: 6}, **limit).solved()


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"min_experience": 5}, "map years"),
        ({"min_experience": {2030: -1}}, "greater than or equal to 0"),
        ({"min_experience": {"A": 5}, "by": "country"}, "not a year"),
        ({"min_experience": {2030: {"A": 5}}}, "`by` is not set"),
        ({"min_experience": {2030: {"AA": 5}}, "by": "country"}, "region 'AA'"),
    ],
)
def test_faulty_targets_are_explained(parameters, message):
    with pytest.raises(LearningError, match=message):
        study(**parameters).network()


@pytest.mark.slow
@pytest.mark.ci
def test_a_target_after_the_last_period_gets_a_warning(caplog):
    with caplog.at_level(logging.WARNING):
        study(min_experience={2050: 6}).network().optimize.create_model(**PATHWAY)
    assert "'solar' for 2050 is after 2040" in caplog.text


@pytest.mark.parametrize("suffix", ["yaml", "csv", "xlsx"])
def test_targets_come_back_from_a_file(tmp_path, suffix):
    toy = study("AB", by="country", min_experience={2030: {"B": 5}, 2040: 6})
    toy.network().learning.write(tmp_path / f"t.{suffix}")
    n = toy.network(learning=False)
    n.learning.read(tmp_path / f"t.{suffix}")
    assert n.learning.technologies.at["solar", "min_experience"] == {2030: {"B": 5}, 2040: 6}


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("t.csv", "min experience 2030 (GW)\nsolar,0.1,2,country,A=0.005"),
        ("t.csv", 'min_experience\nsolar,0.1,2,country,"{A: {2030: 5000 kW}}"'),
        ("t.yaml", "min_experience (kW): {2030: {A: 5000}}"),
    ],
)
def test_targets_are_read_with_their_units(tmp_path, name, text):
    start = {
        "t.csv": "technology,learning_rate,initial_experience,by,",
        "t.yaml": "technologies:\n solar:\n  learning_rate: 0.1\n  initial_experience: 2\n"
        "  by: country\n  ",
    }
    (tmp_path / name).write_text(start[name] + text)
    n = study().network(learning=False)
    n.learning.read(tmp_path / name)
    assert n.learning.technologies.at["solar", "min_experience"] == {2030: {"A": 5}}
