"""The costs paid, and the experience behind them, as a network is changed and solved again."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from networks import solar_cost
from pypsa.clustering.spatial import get_clustering_from_busmap
from stacks import needs_pypsa
from toy import Toy, vintages

from pypsa_learning import LearningError
from pypsa_learning.compat.pypsa_api import copy_without_model
from pypsa_learning.history.replay import continuity_warnings, stored_membership

CURVE = {"learning_rate": 0.2, "initial_experience": 2}
NEW = {"bus": "a", "carrier": "solar", "p_nom_extendable": True, "capital_cost": 12}
YEARS = (2020, 2030, 2040)
QUICK = {"learning": {"method": "sequential"}}


def horizon(year, load, **solar):
    n = pypsa.Network()
    n.add("Bus", "a")
    n.add("Load", "a", bus="a", p_set=load)
    n.add("Generator", f"solar-{year}", build_year=year, **NEW | solar)
    return n


def paid(n):
    """By generator, in the last period, as PyPSA's statistics have it."""
    capex = n.statistics.capex(groupby=False, round=10).loc["Generator"]
    return (capex.iloc[:, -1] if n.has_periods else capex).to_dict()


def fix(n, name, **values):
    static = n.c.generators.static
    for column, value in (values or {"p_nom": None, "p_nom_extendable": False}).items():
        static.loc[name, column] = static.loc[name, "p_nom_opt"] if value is None else value


@pytest.fixture(scope="module")
def solved():
    n = horizon(2020, 6)
    n.learning.add("solar", **CURVE)
    n.optimize(**QUICK)
    return n


@pytest.fixture
def first(solved):
    return copy_without_model(solved)


@pytest.mark.core
def test_a_chain_keeps_what_each_vintage_paid(first):
    second = horizon(2030, 10, capital_cost=9)
    # Only inputs go along, and under another name.
    old = {"bus": "a", "carrier": "solar", "capital_cost": 12, "build_year": 2020}
    second.add("Generator", "old", p_nom=6, **old)
    second.learning.continue_from(first)
    second.optimize(**QUICK)
    expected = {"old": solar_cost(6), "solar-2030": solar_cost(10) - solar_cost(6)}
    assert paid(second) == pytest.approx(expected)

    third = copy_without_model(second)
    fix(third, "solar-2030", p_nom_min=None)
    third.c.loads.static["p_set"] = 15.0
    third.learning.continue_from(second, year=2040)
    third.optimize(**QUICK)
    assert paid(third) == pytest.approx(expected | {"solar-2030": solar_cost(15) - solar_cost(6)})
    assert third.learning.results["experience"].item() == pytest.approx(17)


def test_a_chain_counts_repeated_capacity_once_and_a_planned_plant_too(first):
    second = horizon(2030, 10, p_nom=6, p_nom_min=6)
    second.add("Generator", "planned", bus="a", carrier="solar", p_nom=1, build_year=2027)
    second.learning.continue_from(first)
    assert stored_membership(second).curves[0].initial == pytest.approx(2 + 6 + 1)


@pytest.mark.core
def test_a_slice_solved_again_pays_input_costs(first):
    part = first.slice_network(["a"])
    part.optimize()
    assert paid(part) == pytest.approx({"solar-2020": 6 * 12})


@pytest.mark.core
def test_a_solved_network_can_be_clustered(first):
    first.add("Bus", ["b", "c"])
    first.add("Line", "line", bus0="b", bus1="c", x=1, s_nom=1, length=1)
    first.add("Generator", "other", **NEW | {"bus": "b"})
    clustered = get_clustering_from_busmap(
        first,
        pd.Series({"a": "a", "b": "a", "c": "c"}),
        aggregate_one_ports=["Generator"],
        bus_strategies=dict.fromkeys(["control", "generator", "sub_network"], "first"),
        with_time=False,
    ).n
    assert not np.any(clustered.c.generators.static.get("capital_cost_piecewise_opt", 0))


def test_a_cost_written_off_takes_its_discount_along(first):
    fix(first, "solar-2020")
    first.c.generators.static["capital_cost"] = 0.0
    first.c.loads.static["p_set"] = 7.0
    first.add("Generator", "more", **NEW)
    first.optimize(learning=False)
    assert paid(first) == pytest.approx({"more": 12})


def test_a_merge_keeps_no_results_that_miss_members(first, caplog):
    other = pypsa.Network()
    other.add("Bus", "b")
    assert first.merge(other).learning.report == first.learning.report
    other.add("Generator", "pv", **NEW | {"bus": "b"})
    other.learning.add("pv", members="solar", **CURVE)
    assert first.merge(other).learning.report is None
    assert first.learning.report is not None
    assert "not the other's 'pv'" in caplog.text


def test_a_loop_over_one_network_without_periods_is_told_how_to_go_on(first, caplog):
    fix(first, "solar-2020")
    first.add("Generator", "solar-2030", build_year=2030, **NEW)
    first.optimize.create_model()
    assert "An earlier solve built 'solar-2020'" in caplog.text
    first.learning.continue_from(first)
    assert stored_membership(first).curves[0].initial == pytest.approx(8)


@pytest.mark.core
def test_the_capex_expression_refuses_members_only(solved):
    with pytest.raises(LearningError, match="'solar-2020' at their costs before learning"):
        solved.optimize.expressions.capex()
    n = copy_without_model(solved)
    n.add("Generator", "wind", **NEW | {"carrier": "wind", "capital_cost": 7})
    n.optimize.create_model()
    assert n.optimize.expressions.capex(carrier="wind").coeffs.max() == 7


def solve(n, *years):
    snapshots = n.snapshots[n.snapshots.get_level_values("period").isin(years)]
    return n.optimize(snapshots, multi_investment_periods=True, **QUICK)


@pytest.fixture(scope="module")
def two_periods():
    """Solved for two periods, of which only the first is then kept."""
    n = pypsa.Network()
    n.investment_periods = YEARS
    n.add("Bus", "a")
    n.add("Load", "a", bus="a", p_set=[6.0, 10, 15])
    names, costs = [f"solar-{year}" for year in YEARS], {"capital_cost": [12, 10, 8]}
    n.add("Generator", names, build_year=list(YEARS), **NEW | costs)
    n.learning.add("solar", **CURVE)
    solve(n, 2020, 2030)
    return n


@pytest.fixture
def looked_ahead(two_periods):
    return copy_without_model(two_periods)


@pytest.mark.slow
@pytest.mark.core
def test_each_period_of_a_loop_goes_on_from_the_last(looked_ahead):
    n = looked_ahead
    fix(n, "solar-2020")
    solve(n, 2030)
    fix(n, "solar-2030", p_nom_min=None, p_nom_max=None)
    n.c.generators.static.loc["solar-2040", "p_nom_max"] = 1
    assert solve(n, 2040)[1] == "infeasible"
    n.c.generators.static.loc["solar-2040", "p_nom_max"] = np.inf
    solve(n, 2040)
    assert n.learning.results["experience"].item() == pytest.approx(17)
    np.testing.assert_allclose(list(paid(n).values()), np.diff(solar_cost([0, 6, 10, 15])))


@pytest.mark.slow
def test_a_fixed_period_counts_in_a_solve_of_all(looked_ahead):
    n = looked_ahead
    fix(n, "solar-2020")
    solve(n, *YEARS)
    np.testing.assert_allclose(list(paid(n).values()), np.diff(solar_cost([0, 6, 10, 15])))


@pytest.mark.slow
@pytest.mark.ci
def test_curves_that_start_anew_say_so(looked_ahead):
    n = looked_ahead
    del n.meta["pypsa_learning"]
    n.learning.add("solar", **CURVE)
    [warning] = continuity_warnings(n, stored_membership(n, n.periods[1:]))
    assert "The curves start anew in 2030" in warning


@pytest.mark.core
def test_costs_are_those_of_a_whole_unit():
    n = pypsa.Network()
    n.add("Bus", ["a", "b"], country=["A", "B"])
    n.add("Load", "a", bus="a", p_set=6)
    sizes = {"capital_cost": [10, 20, 30], "p_nom_max": [2, 9, 9], "bus": ["a", "a", "b"]}
    n.add("Generator", ["roof", "field", "far"], **NEW | sizes)
    n.learning.add("panels", members="solar", share=0.5, **CURVE)
    n.learning.add("labour", members="solar", share=0.25, by="country", **CURVE)
    assert n.learning.costs().empty
    n.optimize(**QUICK)
    n.optimize.fix_optimal_capacities()
    costs, factor = n.learning.costs(), solar_cost(6, 1) / 6
    assert costs.index.names == ["component", "carrier", "region", "period"]
    assert costs.index.tolist() == [("Generator", "solar", region, 0) for region in "AB"]
    np.testing.assert_allclose(costs["input_cost"], [100 / 6, 30])
    # Where nothing is built, the price is that of the next unit on each curve.
    expected = [100 / 6 * (0.25 + 0.75 * factor), 30 * (0.5 + 0.5 * factor)]
    np.testing.assert_allclose(costs["paid_cost"], expected)
    assert costs["paid_cost"] @ costs["new_capacity"] == pytest.approx(n.objective)


@pytest.mark.slow
@pytest.mark.ci
@needs_pypsa("1.1")
def test_upkeep_that_learns_is_in_costs_statistics_and_exogenous_copies():
    n = horizon(2020, 6, fom_cost=4)
    n.learning.add("solar", fom_share=0.5, **CURVE)
    n.optimize(**QUICK)
    factor, row = solar_cost(6, 1) / 6, n.learning.costs().iloc[0]
    expected = pytest.approx([12 * factor, 2 + 2 * factor])
    assert [row["paid_cost"], row["paid_fom_cost"]] == expected
    assert n.statistics.capex().sum() + n.statistics.fom().sum() == pytest.approx(n.objective)
    priced = n.learning.exogenous(n.learning.results).c.generators.static.iloc[0]
    assert [priced["capital_cost"], priced["fom_cost"]] == expected


@pytest.mark.ci_cases(1)
@pytest.mark.parametrize(
    ("standing", "options"), [(0, {}), (5, {}), (0, {"write_costs": True})], ids=str
)
def test_a_mark_up_shows_in_a_period_that_buys_nothing(standing, options):
    curve = {"learning_rate": 0.1, "initial_experience": 50, "growth_of": "capacity"}
    curve |= {"growth_start": 10, "growth_costs": {0.05: 0.1}}
    n = Toy(
        [2030, 2040], [100] * 2, [50] * 2, vintages([2030, 2040], 200), {"solar": curve}, [3, 2]
    )
    n = n.network()
    n.c.generators.static.loc["solar-2040", ["p_nom", "p_nom_min"]] = standing
    n.add("Generator", "park", bus="A", carrier="solar", p_nom=50, build_year=2040, lifetime=30)
    n.optimize(multi_investment_periods=True, learning={"method": "sequential"} | options)
    # Nothing stood in 2030, so all capacity of 2040 pays a tenth of 200, with the weight 2.
    mark_up = (50 + standing) * 20 * 2
    assert n.learning.results["growth_cost"].tolist() == pytest.approx([0, mark_up])
    capex = n.statistics.capex().sum().sum()
    assert capex == pytest.approx(mark_up + standing * 200 * 2)
    assert n.learning.accounts()["capex"].sum() == pytest.approx(capex)
    n.optimize(multi_investment_periods=True, learning=False)
    assert n.statistics.capex().sum().sum() == pytest.approx(standing * 200 * 2)
