"""Each plan is held against the whole model as plain PyPSA builds it."""

import logging
import os
import signal
from functools import wraps
from unittest import mock

import numpy as np
import pandas as pd
import pypsa
import pytest
from networks import random_pathway
from scipy.optimize import LinearConstraint, milp
from stacks import needs_pypsa

from pypsa_learning import LearningError, examples
from pypsa_learning.compat.pypsa_api import ADJUSTMENT
from pypsa_learning.model.call import original
from pypsa_learning.modes.by_period.bound import period_cuts, proven_bound
from pypsa_learning.modes.by_period.planner import PeriodPlanner
from pypsa_learning.modes.by_period.sampling import Sample

MULTI = {"multi_investment_periods": True}
HOURS = 24
BUDGET = 300
SERIES = {"Link-p": "p0", "Line-s": "p0"}


def assert_feasible_at_its_cost(n, extra_functionality=None):
    """The outputs meet every row of the whole model, and cost the objective at the prices paid."""
    plain = n.copy()
    model = plain.optimize.create_model(learning=False, **MULTI)
    if extra_functionality:
        extra_functionality(plain, plain.snapshots)
    by_label = np.zeros(model.shape[1] + 1)
    for name, variable in model.variables.items():
        component, _, key = name.partition("-")
        if name == "objective_constant":
            values = n.objective_constant
        elif "snapshot" in variable.dims:
            values = n.c[component].dynamic[SERIES.get(name, key)][variable.indexes["name"]]
        else:
            values = n.c[component].static[f"{key}_opt"][variable.indexes["name"]]
        by_label[variable.labels.transpose(*sorted(variable.dims)[::-1]).to_numpy()] = values
    matrices = model.matrices
    slack = matrices.A @ by_label[matrices.vlabels] - matrices.b
    assert slack[matrices.sense != ">"].max() < 1e-5
    assert slack[matrices.sense != "<"].min() > -1e-5
    paid, weights = (
        matrices.c @ by_label[matrices.vlabels],
        n.investment_period_weightings["objective"],
    )
    for c in (n.c.generators, n.c.storage_units):
        years = sum(weight * c.get_active_assets(period) for period, weight in weights.items())
        paid += (years * c.static["p_nom_opt"] * c.static.get(ADJUSTMENT, 0)).sum()
    assert n.objective == n.learning.report.objective == pytest.approx(paid, 1e-8)


def tied_pathway(seed=0):
    """With a CO2 budget, a stock of fuel, and a cable that is sized once."""
    n = random_pathway(seed, HOURS)
    for component in ("Generator", "StorageUnit", "Store", "Link"):
        n.c[component].static["capital_cost"] *= HOURS / 2
    n.c.carriers.static.loc["gas", "co2_emissions"] = 1.0
    limit = {"carrier_attribute": "co2_emissions", "sense": "<=", "constant": BUDGET}
    n.add("GlobalConstraint", "budget", **limit)
    n.add("Store", "pile", bus="b", carrier="tank", e_nom=100, e_initial=100, standing_loss=0.001)
    n.remove("Link", ["cable-2030", "cable-2040"])
    n.c.links.static["lifetime"] = np.inf
    return n


def own_limits(n, snapshots):
    """One among capacities, one in every snapshot, and one over all periods."""
    model, output = n.model, n.model.variables["Generator-p"]
    solar = model.variables["Generator-p_nom"].sel(name="solar a-2020", drop=True)
    battery = model.variables["StorageUnit-p_nom"].sel(name="battery-2020", drop=True)
    model.add_constraints(battery >= 0.3 * solar, name="firming")
    gas = output.sel(name=["gas a", "gas b"])
    model.add_constraints(gas.sum("name") <= 30, name="pipeline")
    hours = n.snapshot_weightings["generators"].to_numpy()[:, None] * [1, 0]
    model.add_constraints((gas * gas.labels.copy(data=hours)).sum() <= 40, name="gas at a")


def by_year(frame):
    return frame.groupby(level="period").sum()


@pytest.fixture(scope="module")
def whole():
    n = tied_pathway()
    n.optimize(**MULTI, extra_functionality=own_limits, learning={"method": "sequential"})
    return n


@pytest.fixture(scope="module")
def resumed(tmp_path_factory):
    """Ended by SIGTERM before its last period, and called again. Also the models' snapshots."""
    n, built, advance = tied_pathway(), [], PeriodPlanner.advance
    arguments = {"extra_functionality": own_limits, "assign_all_duals": True}
    arguments["learning"] = {"checkpoint": tmp_path_factory.mktemp("run") / "run.ckpt"}
    create_model = original["create_model"]

    @wraps(create_model)
    def counted(optimizer, **given):
        built.append(by_year(optimizer._n.snapshot_weightings["stores"] > 0).tolist())
        return create_model(optimizer, **given)

    def ended(planner, course):
        if len(course.settled) == 2:
            os.kill(os.getpid(), signal.SIGTERM)
        return advance(planner, course)

    with mock.patch.dict(original, create_model=counted):
        with mock.patch.object(PeriodPlanner, "advance", ended), pytest.raises(KeyboardInterrupt):
            n.learning.optimize_by_period(**arguments)
        assert n.equals(tied_pathway())
        assert n.learning.optimize_by_period(**arguments) == ("ok", "optimal")
    return n, built


@pytest.mark.slow
@pytest.mark.ci
def test_the_plan_is_feasible_in_the_whole_model_and_near_its_optimum(resumed, whole):
    n, report = resumed[0], resumed[0].learning.report
    assert_feasible_at_its_cost(n, own_limits)
    assert report.lower_bound <= whole.objective <= n.objective <= 1.02 * whole.objective
    assert report.gap == pytest.approx(1 - report.lower_bound / n.objective)
    assert report.max_violation < 1e-6


@pytest.mark.slow
@pytest.mark.ci
def test_each_period_is_solved_once_and_alone_though_the_run_was_resumed(resumed):
    """Each call also builds every period once, to hold the checkpoint against the constraints."""
    full = [
        [count == HOURS for count in counts] for counts in resumed[1] if max(counts) > HOURS / 2
    ]
    assert full == np.eye(3, dtype=bool)[[0, 1, 2, 0, 1, 0, 1, 2, 2]].tolist()


@pytest.mark.slow
@pytest.mark.ci
def test_the_budget_is_not_used_up_first(resumed, whole):
    gas, expected = (
        by_year(n.c.generators.dynamic["p"].filter(like="gas")) for n in (resumed[0], whole)
    )
    assert 10 * gas.sum(axis=None) == pytest.approx(BUDGET)
    assert gas.loc[2040].sum() > 0.75 * expected.loc[2040].sum() > 0


@pytest.mark.slow
@pytest.mark.ci
def test_it_leaves_the_outputs_of_a_whole_solve(resumed, whole, tmp_path):
    n = resumed[0]
    for c in whole.components:
        for key, frame in c.dynamic.items():
            if not frame.empty:
                assert n.c[c.name].dynamic[key].columns.equals(frame.columns), (c.name, key)
    prices = [
        own.c.buses.dynamic["marginal_price"].groupby(level="period").mean() for own in (n, whole)
    ]
    np.testing.assert_allclose(*prices, rtol=0.3)
    assert n.c.global_constraints.static.at["budget", "mu"] < 0
    n.export_to_netcdf(tmp_path / "solved.nc")
    opened = pypsa.Network(tmp_path / "solved.nc")
    pd.testing.assert_frame_equal(opened.learning.results, n.learning.evaluate())


@pytest.mark.slow
def test_a_gap_that_is_asked_for_gets_a_closer_bound_that_is_true(monkeypatch):
    def discounted_limit(n, _):
        weights = n.investment_period_weightings["objective"]
        gas = n.model.variables["Generator-p"].sel(name=["gas a", "gas b"]).sum("name")
        n.model.add_constraints(gas <= 30 * weights.sum() / total, name="pipeline")

    total = tied_pathway().investment_period_weightings["objective"].sum()
    best, reports = tied_pathway(), []
    best.optimize(**MULTI, extra_functionality=discounted_limit, learning={"method": "sequential"})
    monkeypatch.setattr("pypsa_learning.settings.MOST_SIMPLEX_ENTRIES", 0)
    for learning in ({}, {"gap": 1e-3}):
        n = tied_pathway()
        n.learning.optimize_by_period(learning=learning, extra_functionality=discounted_limit)
        reports.append(n.learning.report)
    assert_feasible_at_its_cost(n, discounted_limit)
    assert reports[0].lower_bound < reports[1].lower_bound <= best.objective
    assert reports[1].objective == reports[0].objective <= 1.02 * best.objective
    assert reports[1].solves == reports[0].solves + 3


@pytest.mark.slow
def test_cuts_do_not_use_up_the_work_of_the_bound(monkeypatch):
    """On a real network they hold far more entries than all else, and yet its LPs are quick."""
    monkeypatch.setattr("pypsa_learning.settings.MOST_SIMPLEX_ENTRIES", 0)
    with mock.patch("pypsa_learning.modes.by_period.run.proven_bound", wraps=proven_bound) as spy:
        n = tied_pathway()
        n.learning.optimize_by_period()
    skeleton, so_far, limit = spy.call_args.args
    entries = skeleton.program.matrix.nnz + sum(len(period.rows) for period in so_far.settled)
    unit = "pypsa_learning.methods.proof.relaxation.ENTRIES_IN_A_UNIT_OF_WORK"
    monkeypatch.setattr(unit, entries)
    assert proven_bound(skeleton, so_far, limit) == pytest.approx(n.learning.report.lower_bound)
    monkeypatch.setattr(unit, 1)
    assert proven_bound(skeleton, so_far, limit) < 0.999 * n.learning.report.lower_bound


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(int(os.environ.get("BY_PERIOD_SEEDS", 1))))
def test_varied_prices_give_true_cuts_that_are_higher_somewhere(seed, monkeypatch):
    """SciPy finds the capacities at which each cut comes nearest to the cost of operation."""
    steps, random = [], np.random.default_rng(seed)

    def kept(stage, search, outcomes, period):
        steps.append((stage, period, period_cuts(stage, search, outcomes, period)))
        return steps[-1][-1]

    monkeypatch.setattr("pypsa_learning.modes.by_period.planner.period_cuts", kept)
    monkeypatch.setattr("pypsa_learning.settings.MOST_SIMPLEX_ENTRIES", 0)
    tied_pathway(seed).learning.optimize_by_period()
    for stage, period, cuts in steps:
        (rows, columns), count = stage.of_period(period), len(stage.shared)
        lp = stage.task.program.subset(rows, np.append(stage.shared, columns))
        lp = lp.with_values(np.arange(count), lower=-1e4, upper=1e4)
        limits = LinearConstraint(lp.matrix, lp.row_lower, lp.row_upper)
        for cut in cuts:
            cost = np.append(-cut[:-1], lp.cost[count:])
            least = milp(cost, constraints=limits, bounds=(lp.lower, lp.upper)).fun
            assert least >= cut[-1] - 1e-7 * abs(cuts[:, -1]).max()
        heights = cuts @ np.vstack([random.uniform(0, 20, (count, 200)), np.ones(200)])
        assert heights.argmax(axis=0).max() >= len(cuts) - 24 > 0


def village(**solar):
    n = examples.village()
    n.learning.add("solar", **{"learning_rate": 0.2, "initial_experience": 12} | solar)
    return n


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.core
def test_only_a_window_that_reaches_the_savings_pays_for_learning():
    """By Wright's law, no period's solar beats diesel by itself, and that of all three does."""
    n, a = village(), 1 + np.log2(0.8)
    n.learning.optimize_by_period(window=0)
    assert n.objective == pytest.approx(7 * 100 * 87600)
    n.learning.optimize_by_period(learning={"write_costs": True})
    assert n.objective == pytest.approx(120 * 0.25 * 87600 * 12 / a * ((40 / 12) ** a - 1))
    assert n.learning.report.lower_bound == pytest.approx(n.objective, 0.01)
    assert n.c.generators.static.at["solar-2050", "capital_cost"] < 0.8 * 120 * 0.25 * 8760


@pytest.mark.slow
@pytest.mark.ci
def test_settled_periods_are_taken_only_under_the_options_that_decided_them(tmp_path, caplog):
    def resumes(threads=1, solver_options=(), **learning):
        caplog.clear()
        village().learning.optimize_by_period(
            learning={"checkpoint": tmp_path / "run.ckpt", "time_limit": 1e-9} | learning,
            solver_options={"threads": threads, **dict(solver_options)},
        )
        if other := next(tmp_path.glob("*.other"), None):
            other.rename(tmp_path / "run.ckpt")
        return "resuming with 3 of 3 periods done" in caplog.text

    caplog.set_level(logging.INFO, "pypsa_learning")
    assert not resumes(time_limit=None)
    assert resumes(threads=2, gap=0.1)
    assert not resumes(solver_options={"dual_feasibility_tolerance": 1e-9})
    assert not resumes(exact_prices=True)
    assert not resumes(gap=1e-6)


@pytest.mark.slow
@pytest.mark.ci
def test_a_failed_run_says_where_and_changes_nothing(caplog):
    n = village()
    assert n.learning.optimize_by_period(learning={"time_limit": 1e-9}) == ("warning", "time_limit")
    n.c.generators.static.loc[:, ["p_nom", "p_nom_max"]] = 1.5, 1.0
    before = n.copy()
    assert n.learning.optimize_by_period() == ("warning", "infeasible")
    assert "Period 2040 is infeasible" in caplog.text
    assert n.equals(before)


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ({"window": -1}, "window"),
        ({"window": 1.5}, "window"),
        ({"learning": {"method": "global"}}, "'global'"),
        ({"learning": False}, "learning=False"),
        ({"snapshots": pd.MultiIndex.from_tuples([(2030, 0)])}, "`snapshots`"),
        ({"problem_fn": "model.lp"}, "`problem_fn`"),
        ({"extra_functionality": lambda n, _: n.model.variables["none"]}, "extra_functionality"),
    ],
)
def test_what_cannot_work_is_refused_by_name(arguments, named):
    with pytest.raises(LearningError, match=named):
        village().learning.optimize_by_period(**arguments)


def dark_village():
    """Of 24 hours a period, with a shortage in one that is not among the hardest by its load."""
    n = village()
    n.set_snapshots(pd.MultiIndex.from_product([n.periods, range(HOURS)]))
    n.snapshot_weightings.iloc[:] = 8760 / HOURS
    load = np.outer([1, 2, 4], 1 + np.sin(np.arange(HOURS)) / 4).ravel()
    n.c.loads.dynamic["p_set"]["village"] = load
    n.c.generators.static.loc["diesel", "p_nom"] = 9
    return n


def peaky_pathway():
    n = pypsa.Network(snapshots=range(HOURS))
    n.investment_periods = [2030, 2040]
    n.add("Bus", "grid")
    load = np.random.default_rng(0).uniform(80, 120, 2 * HOURS)
    n.add("Load", "demand", bus="grid", p_set=pd.Series(load, n.snapshots))
    plant = {"bus": "grid", "carrier": "plant", "p_nom_extendable": True, "lifetime": 10}
    n.add("Generator", ["2030", "2040"], build_year=[2030, 2040], capital_cost=100, **plant)
    n.learning.add("plant", learning_rate=0.1, initial_experience=500)
    return n


@pytest.mark.ci_cases(1)
@pytest.mark.parametrize(
    ("measure", "as_coefficient"),
    [(np.max, False), (np.max, True), (lambda load: 10 * np.std(load) + np.median(load), False)],
)
def test_a_reserve_on_each_period_s_own_load_counts_all_its_hours(measure, as_coefficient):
    def reserve(n, _):
        for year in n.periods:
            needed = 1.1 * measure(n.c.loads.dynamic["p_set"].loc[year, "demand"])
            size = n.model.variables["Generator-p_nom"].sel(name=str(year), drop=True)
            row = size / needed >= 1 if as_coefficient else size >= needed
            n.model.add_constraints(row, name=f"reserve-{year}")

    n = peaky_pathway()
    assert n.learning.optimize_by_period(extra_functionality=reserve) == ("ok", "optimal")
    needed = [1.1 * measure(n.c.loads.dynamic["p_set"].loc[year, "demand"]) for year in n.periods]
    assert n.c.generators.static["p_nom_opt"].tolist() == pytest.approx(needed)


@pytest.mark.slow
@pytest.mark.ci
def test_a_constraint_on_the_hours_of_several_periods_is_refused():
    def reserve(n, _):
        peaks = n.c.loads.dynamic["p_set"]["demand"].groupby(level="period").max().sum()
        n.model.add_constraints(n.model.variables["Generator-p_nom"].sum() >= peaks, name="reserve")

    with pytest.raises(LearningError, match="'reserve' depend on the snapshots of several periods"):
        peaky_pathway().learning.optimize_by_period(extra_functionality=reserve)


@pytest.mark.slow
def test_a_budget_for_transmission_counts_the_periods_beyond_the_window():
    """The cable of 2030 is paid for in both periods, so the budget buys 1,000 / (2 * 10) of it."""
    n = peaky_pathway()
    n.add("Bus", "hill")
    n.add("Generator", "river", bus="hill", p_nom=200)
    n.add("Link", "cable", bus0="hill", bus1="grid", p_nom_extendable=True, capital_cost=10)
    budget = {"type": "transmission_expansion_cost_limit", "sense": "<=", "constant": 1000}
    n.add("GlobalConstraint", "budget", carrier_attribute="AC", **budget)
    assert n.learning.optimize_by_period(window=0) == ("ok", "optimal")
    assert n.c.links.static.at["cable", "p_nom_opt"] == pytest.approx(50)


def test_a_long_minimum_time_is_refused_though_its_plant_stands_in_one_period_only():
    """In a copy, the state before the first period would reach into the second."""
    n = peaky_pathway()
    n.c.generators.static[["committable", "min_up_time"]] = True, 4
    with pytest.raises(LearningError, match=r"min_up_time .* as '2040' \(Generator\) have"):
        n.learning.optimize_by_period()


@needs_pypsa("1.1")
@pytest.mark.slow
def test_the_big_m_of_a_copy_gives_neither_a_false_bound_nor_a_refusal():
    """With a smaller M, a plant must be on to a greater degree, and pays more for standing by."""
    n = peaky_pathway()
    n.c.loads.dynamic["p_set"].loc[2030] = 5 * n.c.loads.dynamic["p_set"].loc[[2030]].to_numpy()
    n.c.generators.static[["committable", "stand_by_cost"]] = True, 1e4
    whole, linear = n.copy(), {"linearized_unit_commitment": True}
    whole.optimize(**MULTI, **linear)
    for function in (None, lambda n, snapshots: None):
        assert n.learning.optimize_by_period(extra_functionality=function, **linear)[0] == "ok"
        assert (n.learning.report.lower_bound or 0) <= whole.objective * (1 + 1e-9)


@pytest.mark.slow
def test_a_budget_is_kept_for_dark_hours_that_the_sample_hides(caplog, monkeypatch):
    n, blind = dark_village(), Sample(np.array([10, 20]), np.arange(HOURS) // 12)
    monkeypatch.setattr("pypsa_learning.modes.by_period.copies.choose_sample", lambda *_: blind)
    n.c.carriers.static.loc["diesel", "co2_emissions"] = 1.0
    n.c.generators.static.loc["diesel", "marginal_cost"] = 10.0
    n.add("GlobalConstraint", "budget", carrier_attribute="co2_emissions", sense="<=", constant=9e4)
    n.investment_period_weightings["objective"] = [10.0, 5, 1]
    sun = np.where(np.arange(3 * HOURS) < 3 * HOURS - 2, 0.25, 0)
    n.c.generators.dynamic["p_max_pu"]["solar-2050"] = sun
    with caplog.at_level(logging.INFO, "pypsa_learning"):
        assert n.learning.optimize_by_period() == ("ok", "optimal")
    assert "the steps begin again" in caplog.text
    assert_feasible_at_its_cost(n)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(int(os.environ.get("BY_PERIOD_SEEDS", 1))))
def test_any_pathway_gets_a_feasible_plan_and_a_true_bound(seed):
    n, random = tied_pathway(seed + 1), np.random.default_rng(seed)
    n.c.generators.static["marginal_cost"] += random.uniform(0, 1e-3, len(n.c.generators.static))
    n.c.generators.static.loc["gas a", ["ramp_limit_up", "ramp_limit_down"]] = 0.1
    n.c.links.static["p_min_pu"] = -1.0
    if seed % 2 == 0:
        n.c.storage_units.static["cyclic_state_of_charge_per_period"] = False
        n.c.storage_units.static["cyclic_state_of_charge"] = bool(random.integers(2))
        n.learning.add(
            "solar",
            learning_rate=0.2,
            initial_experience=900,
            driver="output",
            lag=1,
            overwrite=True,
        )
    best = n.copy()
    best.optimize(**MULTI, learning={"method": "sequential"})
    assert n.learning.optimize_by_period(window=[1, None, 0][seed % 3])[0] == "ok"
    assert_feasible_at_its_cost(n)
    assert n.learning.report.lower_bound <= min(best.objective, n.objective)
    assert n.objective <= (1.3 if seed % 3 == 2 else 1.03) * best.objective


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2, 3])
def test_storage_that_cycles_over_the_whole_horizon_leaves_a_bound_that_means_something(seed):
    n = random_pathway(seed, HOURS)
    for component in ("Generator", "StorageUnit", "Store", "Link"):
        n.c[component].static["capital_cost"] *= HOURS / 2
    n.c.storage_units.static[["cyclic_state_of_charge_per_period", "cyclic_state_of_charge"]] = [
        False,
        True,
    ]
    if seed % 2:
        n.c.stores.static[["e_cyclic_per_period", "e_cyclic"]] = [False, True]
    whole = n.copy()
    whole.optimize(**MULTI)
    n.learning.optimize_by_period()
    assert 0.7 * whole.objective < n.learning.report.lower_bound <= whole.objective


@pytest.mark.slow
def test_overnight_costs_suit_weights_that_are_not_exact_in_binary():
    n = peaky_pathway()
    n.snapshot_weightings = n.snapshot_weightings * (8760 / 7 / HOURS)
    n.c.generators.static[["capital_cost", "overnight_cost", "discount_rate"]] = [0.0, 900.0, 0.05]
    whole = n.copy()
    whole.optimize(**MULTI)
    assert n.learning.optimize_by_period() == ("ok", "optimal")
    assert n.objective == pytest.approx(whole.objective)
