"""The pace of building, against its rule written out by hand."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from networks import one_year
from scipy.optimize import linprog
from toy import Plant, Toy, vintages

from pypsa_learning import LearningError
from pypsa_learning.plots.style import literal

YEARS, SPANS, WEIGHTS = [2020, 2025, 2035], np.array([10, 5, 10]), [10, 6, 3]
MULTI = {"multi_investment_periods": True}
CURVE = {"learning_rate": 0.2, "initial_experience": 2}
PACE = {"growth_rate": 0.1, "growth_seed": 0.05, "growth_start": 0.1}
HASTE = {"growth_costs": {0.02: 0.1, 0.06: 0.4}}


def beyond(built, rate, t, lifetime=np.inf):
    """What each period builds beyond the limit of a rate."""
    age = np.subtract.outer(YEARS, YEARS)
    by_capacity = t.get("growth_of") == "capacity"
    a = ((age >= 0) & (age < lifetime)) @ built if by_capacity else built / SPANS
    before = np.append(t.get("growth_start", np.inf), a[:-1])
    excess = a - (1 + rate) ** SPANS * before - t.get("growth_seed", 0)
    return excess if by_capacity else excess * SPANS


def mark_ups(built, t, prices, lifetime=np.inf):
    paid, last = np.zeros(3), 0
    for rate, mark_up in t.get("growth_costs", {}).items():
        paid += (mark_up - last) * prices * np.maximum(beyond(built, rate, t, lifetime), 0)
        last = mark_up
    return paid


def study(**parameters):
    return Toy(YEARS, [6, 12, 30], [1.0] * 3, vintages(YEARS, 1.0), {"solar": parameters}, WEIGHTS)


def total_cost(toy, built):
    t = toy.technologies["solar"]
    if (beyond(built, t["growth_rate"], t) > 1e-7).any():
        return np.inf
    return toy.cost(built) + mark_ups(built, t, np.array([19.0, 9, 3])).sum()


@pytest.mark.slow
@pytest.mark.ci
@settings(max_examples=12)
@given(st.integers(0, 10**6))
def test_limits_and_mark_ups_of_any_plan(seed):
    random = np.random.default_rng(seed)
    t = CURVE | PACE | HASTE | {"growth_of": str(random.choice(["additions", "capacity"]))}
    t |= {"growth_by": "country", "growth_start": {"A": 0.3}}
    plants = [Plant(c, y, cost, 15, country=c) for c, cost in (("A", 2), ("B", 3)) for y in YEARS]
    toy = Toy(YEARS, [1] * 3, [1] * 3, plants, {"solar": t}, WEIGHTS)
    (growth,), built = toy.membership().growth, random.uniform(0, 9, (2, 3))
    for region, start in enumerate([0.3, np.inf]):
        own, prices = t | {"growth_start": start}, (2 + region) * np.array([16.0, 9, 3])
        excess = growth.excess(growth.rows(0.1), built.ravel())[region]
        np.testing.assert_allclose(excess, beyond(built[region], 0.1, own, 15))
        paid = growth.mark_ups(built.ravel()).reshape(2, 3)[region]
        np.testing.assert_allclose(paid, mark_ups(built[region], own, prices, 15))


@pytest.mark.slow
@pytest.mark.ci
def test_every_method_keeps_the_pace_and_pays_for_haste():
    toy = study(**CURVE, **PACE, **HASTE)
    grid = itertools.product(np.linspace(0, 3.1, 7), np.linspace(0, 2.8, 6), np.linspace(0, 15, 7))
    enumerated = min(total_cost(toy, np.array(built)) for built in grid)
    n = toy.network()
    n.optimize.create_model(**MULTI)
    for method in ("binary", "sequential", "global"):
        n.optimize.solve_model(learning={"method": method, "gap": 1e-5})
        built, results = toy.built(n), n.learning.results
        assert n.objective == pytest.approx(total_cost(toy, built))
        assert n.learning.report.lower_bound <= n.objective <= enumerated
    paid = mark_ups(built, toy.technologies["solar"], np.array([19.0, 9, 3]))
    assert paid.any()
    np.testing.assert_allclose(results["growth_cost"], paid, atol=1e-7)
    capex = n.statistics.capex(round=10).sum().sum()
    assert capex == pytest.approx(results["investment"].sum() + paid.sum())
    at_limit = np.flatnonzero(beyond(built, 0.1, toy.technologies["solar"]) > -1e-6)
    lines = n.learning.plot.deployment().axes[0].get_lines()
    (marks,) = [line for line in lines if line.get_label() == literal("growth at its limit")]
    assert marks.get_xdata().tolist() == at_limit.tolist()


def test_only_a_flat_curve_can_do_without_experience():
    with pytest.raises(LearningError, match="no initial experience"):
        study(learning_rate=0.1, growth_rate=0.05).network()


@pytest.mark.slow
@pytest.mark.ci
def test_a_limit_on_capacity_without_learning_is_a_plain_lp():
    toy = study(learning_rate=0, growth_of="capacity", growth_rate=0.05, growth_start=2)
    toy.plants = vintages(YEARS, 0.5)
    # The columns are each period's capacity, which costs 0.5 and saves 1.
    rows = np.eye(3) - np.diag(1.05 ** SPANS[1:], -1)
    best = linprog(
        -0.5 * np.array(WEIGHTS), rows, [2 * 1.05**10, 0, 0], bounds=[(0, 6), (0, 12), (0, 30)]
    )
    n = toy.solved()
    assert n.objective == pytest.approx(np.dot(WEIGHTS, toy.demand) + best.fun)
    np.testing.assert_allclose(n.learning.results["experience"], best.x)
    assert not n.learning.results["doublings"].any()
    assert n.learning.plot.curve().axes


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.core
def test_a_myopic_run_a_loop_and_a_fixed_period_carry_the_pace():
    toy = study(**CURVE, **PACE)
    toy.plants = vintages(YEARS, 0.5)
    first = 10 * (0.1 * 1.1**10 + 0.05)
    second = 5 * (first / 10 * 1.1**5 + 0.05)
    fastest = [first, second, 10 * (second / 5 * 1.1**10 + 0.05)]
    n = toy.network()
    n.learning.optimize_myopic()
    np.testing.assert_allclose(toy.built(n), fastest)
    n, static = toy.network(), None
    for periods in ([2020], YEARS, [2035]):
        chosen = n.snapshots[n.snapshots.get_level_values(0).isin(periods)]
        n.optimize(chosen, **MULTI, learning={"method": "sequential"})
        static, name = n.c.generators.static, f"solar-{periods[len(periods) // 2]}"
        static.loc[name, ["p_nom", "p_nom_extendable"]] = static.loc[name, "p_nom_opt"], False
    np.testing.assert_allclose(static["p_nom"].iloc[1:], fastest)


@pytest.mark.slow
@pytest.mark.parametrize("growth_of", ["additions", "capacity"])
def test_a_purchase_that_is_kept_by_its_minimum_pays_no_second_mark_up(growth_of):
    toy = study(**CURVE, **HASTE, growth_start=0.1, growth_of=growth_of)
    n = toy.network()
    n.optimize(**MULTI, learning={"method": "sequential"})
    paid, static = n.learning.results["growth_cost"].to_numpy(), n.c.generators.static
    static.loc["solar-2020", ["p_nom", "p_nom_min"]] = static.at["solar-2020", "p_nom_opt"]
    n.optimize(**MULTI, learning={"method": "sequential"})
    assert paid[0] > 1
    assert n.learning.results["growth_cost"].tolist() == pytest.approx([0, *paid[1:]], abs=1e-6)
    kept, n.c.generators.static.loc["solar-2020", "p_nom_extendable"] = n.objective, False
    n.optimize(**MULTI, learning={"method": "sequential"})
    assert kept == pytest.approx(n.objective)


@pytest.mark.slow
def test_a_chain_carries_the_pace():
    first, second = one_year(build_year=2030), one_year(build_year=2035)
    pace = {"growth_rate": 0.2, "growth_start": 0.5}
    first.learning.add("solar", **CURVE, **pace, overwrite=True)
    first.optimize(learning={"method": "sequential"})
    second.learning.remove("solar")
    second.learning.continue_from(first)
    second.optimize(learning={"method": "sequential"})
    built = [n.learning.results["new_capacity"].item() for n in (first, second)]
    assert built == pytest.approx([0.6, 5 * 0.6 * 1.2**5])


@pytest.mark.slow
@pytest.mark.ci
def test_a_limit_that_makes_the_study_infeasible_is_named(caplog):
    n = study(**CURVE, growth_rate=0.1, growth_start=0.1).network()
    n.c.generators.static.loc["fuel", "p_nom"] = 3.0
    n.c.loads.dynamic["p_set"]["load"] = [6.0, 4, 4]
    assert n.optimize(**MULTI) == ("warning", "infeasible")
    assert f"allows of solar, 2020 (by {3 - 1.1**10:.4g})" in caplog.text


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"growth_rate": 30}, r"Did you mean 0\.3"),
        ({"growth_seed": 3}, "no effect alone"),
        ({"growth_costs": {0.1: 0.5, 0.2: 0.1}}, "must rise"),
        ({"growth_costs": 0.2}, "rates of growth to mark-ups"),
        ({"growth_rate": 0.1, "growth_by": "contry"}, "growth_by='contry' is not a bus column"),
        ({"growth_rate": 0.1, "growth_seed": {"A": 1}}, "by region, but there are none"),
    ],
)
def test_bad_parameters(parameters, message):
    with pytest.raises(LearningError, match=message):
        study(**CURVE, **parameters).network()


def test_files_hold_the_parameters(tmp_path):
    n = study(**CURVE, **PACE, **HASTE, growth_of="capacity").network()
    stated = n.learning.technologies
    (tmp_path / "typed.csv").write_text(
        "technology;learning rate;initial experience;growth rate [%/a];growth seed (kW/a);"
        "growth start;growth of;growth costs\nsolar;0.2;2;10;50;0.1 MW/a;Capacity;2%=10%|6%=40%\n"
    )
    for name in ("typed.csv", "l.yaml", "l.csv", "l.xlsx"):
        if name != "typed.csv":
            n.learning.write(tmp_path / name)
        n.learning.read(tmp_path / name)
        assert n.learning.technologies.equals(stated), name
