"""The rest of PyPSA with learning: each right by enumeration, or refused."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from networks import assert_feasible, one_year, residual_load, solar_cost
from stacks import has_pypsa, needs_pypsa
from toy import Toy, vintages

from pypsa_learning import LearningError

EXACT = {"learning": {"method": "global", "gap": 1e-5}}
MULTI = {"multi_investment_periods": True}
BUILT = np.linspace(0, 120, 12001)
COSTS = solar_cost(BUILT) + 10 * residual_load(BUILT).sum(axis=1)
LOSSES = {"mode": "tangents", "segments": 3} if has_pypsa("1.1") else 3
YEARS = [2020, 2030, 2040]
CURVE = {"solar": {"learning_rate": 0.2, "initial_experience": 2}}


def built(n):
    return n.c.generators.static["p_nom_opt"].iloc[1]


@pytest.mark.slow
@pytest.mark.ci
def test_other_networks_are_solved_as_before():
    n = one_year()
    n.optimize()
    assert n.objective == pytest.approx(COSTS.min())
    plain_optimum = (12 * BUILT + 10 * residual_load(BUILT).sum(axis=1)).min()
    assert n.optimize(learning=False) == ("ok", "optimal")
    assert n.objective == pytest.approx(plain_optimum)
    assert n.statistics.capex().sum() == pytest.approx(12 * built(n))
    assert n.learning.report is None
    assert n.model.solver_model is not None
    assert not [name for name in n.model.variables if "learning" in name]
    other = pypsa.Network()
    assert other.learning.technologies.empty
    assert other.meta == {}


@pytest.mark.slow
@pytest.mark.ci
def test_the_created_model_holds_the_curves():
    n = one_year()
    model = n.optimize.create_model()
    assert model.type == "MILP"
    model.solve("highs", log_to_console=False)
    n.optimize.assign_solution()
    assert n.learning.report.model_objective <= n.objective == pytest.approx(COSTS.min())
    assert n.learning.report.lower_bound is None
    assert n.optimize.solve_model() == ("ok", "optimal")
    assert n.learning.report.lower_bound <= n.objective == pytest.approx(COSTS.min())
    n.optimize.solve_model(learning=False)
    assert n.objective == pytest.approx((12 * BUILT + 10 * residual_load(BUILT).sum(axis=1)).min())


@pytest.mark.slow
@pytest.mark.ci
def test_an_assumed_bound_never_limits_the_plan_silently(caplog):
    n = one_year()
    n.add("Generator", "sales", bus="a", p_nom=1e6, p_min_pu=-1, p_max_pu=0, marginal_cost=9)
    n.optimize.create_model().solve("highs", log_to_console=False)
    n.optimize.assign_solution()
    assert "a bound that had to be assumed" in caplog.text
    n.optimize.solve_model(learning={"method": "binary"})
    assert built(n) > 1e6


def test_extra_functionality_may_change_the_objective():
    def double_and_tax(n, snapshots):
        tax = 3 * n.model.variables["Generator-p_nom"].sum()
        n.model.objective = 2 * n.model.objective.expression + tax

    n = one_year()
    n.optimize(extra_functionality=double_and_tax, **EXACT)
    assert n.objective == pytest.approx((2 * COSTS + 3 * BUILT).min())


def test_a_failing_extra_functionality_changes_no_input():
    n = one_year()
    before = n.c.generators.static.copy(), dict(n.meta)
    with pytest.raises(ZeroDivisionError):
        n.optimize(extra_functionality=lambda n, snapshots: 1 / 0)
    assert n.c.generators.static.equals(before[0])
    assert n.meta == before[1]


def test_maximising_is_refused():
    def maximise(n, snapshots):
        n.model.add_objective(-n.model.objective.expression, overwrite=True, sense="max")

    with pytest.raises(LearningError, match="minimised"):
        one_year().optimize(extra_functionality=maximise)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("risk", [None, {"alpha": 0.8, "omega": 0.5}])
def test_stochastic_networks_learn_once(risk):
    n = one_year()
    n.set_scenarios({"mid": 0.5, "high": 0.2, "low": 0.3})
    static = n.c.generators.static
    static.loc[(slice(None), "gas"), "marginal_cost"] = [10, 25, 4]
    static.loc[("high", "solar"), "capital_cost"] = 22
    if risk:
        n.set_risk_preference(**risk)
    assert n.optimize(**EXACT) == ("ok", "optimal")
    price = 11.2 if risk is None else 0.5 * 11.2 + 0.5 * 25
    costs = solar_cost(BUILT, 14) + price * residual_load(BUILT).sum(axis=1)
    assert n.objective == pytest.approx(costs.min())
    assert n.learning.results["new_capacity"].item() == pytest.approx(BUILT[costs.argmin()])
    assert list(n.scenarios) == ["mid", "high", "low"]
    assert n.statistics.capex().xs("high", level="scenario").sum() == pytest.approx(
        solar_cost(built(n), 22)
    )


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("method", ["auto", "global", "binary", "sequential"])
def test_unit_commitment(method):
    n = one_year()
    n.c.generators.static.loc["gas", ["committable", "stand_by_cost"]] = True, 30
    n.optimize(learning={"method": method, "gap": 1e-4})
    costs = COSTS + 30 * (residual_load(BUILT) > 1e-9).sum(axis=1)
    assert n.objective == pytest.approx(costs.min(), 1e-4 if method != "sequential" else 0.1)
    assert (n.learning.report.lower_bound or 0) <= costs.min()
    assert n.c.buses.dynamic["marginal_price"].iloc[3, 0] == pytest.approx(10)
    assert_feasible(n.model)


@pytest.mark.slow
def test_modular_capacities():
    n = one_year(p_nom_mod=7)
    n.optimize(**EXACT)
    assert n.objective == pytest.approx(COSTS[::700].min())


@pytest.mark.slow
@pytest.mark.ci
def test_quadratic_costs():
    n = one_year()
    n.c.generators.static.loc["gas", "marginal_cost_quadratic"] = 0.6
    costs = COSTS + 0.6 * (residual_load(BUILT) ** 2).sum(axis=1)
    for solver in ("highs", "gurobi"):
        n.optimize(solver_name=solver, learning={"method": "global", "gap": 1e-3})
        assert n.learning.report.lower_bound <= costs.min() == pytest.approx(n.objective, 1e-5)
    with pytest.raises(LearningError, match="HiGHS cannot solve quadratic costs together"):
        n.optimize(learning={"method": "binary"})


@pytest.mark.slow
@needs_pypsa("1.3")
def test_pypsas_piecewise_costs_on_other_assets():
    n = one_year()
    n.add(
        "Generator",
        "steps",
        bus="a",
        p_nom_extendable=True,
        p_nom_max=2,
        capital_cost={0: 0, 1: 9, 2: 1},
    )
    n.optimize(**EXACT)
    plain = n.learning.exogenous(n.learning.results)
    plain.c.generators.static.loc["solar", ["p_nom_min", "p_nom_max"]] = built(n)
    plain.optimize(reformulate_sos="auto")
    assert n.objective == pytest.approx(plain.objective)
    assert n.statistics.capex().sum() == pytest.approx(plain.statistics.capex().sum())


@pytest.mark.slow
def test_a_subset_of_snapshots():
    n = one_year()
    n.optimize(n.snapshots[:3], **EXACT)
    assert n.objective == pytest.approx(COSTS.min() - 60)
    toy = Toy(YEARS, [3, 8, 99], [2, 2, 2], vintages(YEARS, 1.5), CURVE)
    n = toy.network()
    n.optimize(n.snapshots[:2], **MULTI, **EXACT)
    assert n.objective == pytest.approx(
        Toy(YEARS[:2], [3, 8], [2, 2], vintages(YEARS[:2], 1.5), CURVE).optimum()
    )


@pytest.mark.slow
def test_growth_limits():
    n = Toy(YEARS, [9, 9, 20], [2, 2, 2], vintages(YEARS, 1.5), CURVE).network()
    n.c.carriers.static.loc["solar", "max_growth"] = 4
    n.optimize(**MULTI, **EXACT)
    assert n.objective == pytest.approx(
        Toy(YEARS, [9, 9, 20], [2, 2, 2], vintages(YEARS, 1.5, most=4), CURVE).optimum()
    )


def meshed():
    n = one_year()
    n.add("Bus", ["b", "c"])
    n.c.generators.static.loc["solar", "bus"] = "b"
    grid = {"x": 0.1, "r": 0.01, "s_nom": 6, "s_nom_min": 6, "s_nom_max": 40, "capital_cost": 0.5}
    n.add(
        "Line",
        ["ab", "bc", "ca"],
        bus0=list("abc"),
        bus1=list("bca"),
        s_nom_extendable=True,
        **grid,
    )
    return n


@pytest.mark.ci_cases(1)
@pytest.mark.parametrize(
    "run",
    [
        lambda n, **more: n.optimize(transmission_losses=LOSSES, **more),
        lambda n, **more: n.optimize.optimize_security_constrained(**more),
    ],
    ids=["losses", "security"],
)
def test_grid_workflows_agree_with_plain_pypsa_at_the_paid_prices(run):
    n, plain = meshed(), meshed()
    assert run(n, **EXACT) == ("ok", "optimal")
    assert n.learning.report.objective == pytest.approx(n.objective)
    assert built(n) >= 10
    fixed = [built(n), built(n), solar_cost(built(n)) / built(n)]
    plain.c.generators.static.loc["solar", ["p_nom_min", "p_nom_max", "capital_cost"]] = fixed
    run(plain, learning=False)
    assert plain.learning.report is None
    assert n.objective == pytest.approx(plain.objective, 1e-6)


@pytest.mark.slow
def test_iterative_expansion_pays_for_solar_on_its_curve():
    n = meshed()
    status = n.optimize.optimize_transmission_expansion_iteratively(max_iterations=1, **EXACT)
    assert status == ("ok", "optimal")
    wires = 0.5 * (n.c.lines.static["s_nom_opt"] - 6).sum()
    cost = solar_cost(built(n)) + 10 * n.c.generators.dynamic["p"]["gas"].sum() + wires
    assert min(built(n), wires) > 0
    assert n.learning.report.objective == n.objective == pytest.approx(cost)
    assert n.learning.report.lower_bound == pytest.approx(cost, 1e-4)


def test_iterative_expansion_refuses_lines_that_learn():
    n = meshed()
    n.learning.add("wires", assets="ab", learning_rate=0.1)
    with pytest.raises(LearningError, match="'ab' learn"):
        n.optimize.optimize_transmission_expansion_iteratively()


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("method", ["auto", "sequential", "global"])
def test_near_optimal_runs_keep_the_exact_cost_within_the_budget(method):
    n = one_year()
    n.optimize(**EXACT)
    allowed = BUILT[1.1 * COSTS.min() >= COSTS]
    for sense, extreme in [("max", allowed.max()), ("min", allowed.min())]:
        weights = {"Generator": {"p_nom": {"solar": 1}}}
        status = n.optimize.optimize_mga(
            weights=weights, sense=sense, slack=0.1, learning={"method": method}
        )
        assert status == ("ok", "optimal")
        assert built(n) == pytest.approx(extreme, abs=0.011)
        assert n.statistics.capex().sum() + n.statistics.opex().sum() == pytest.approx(
            1.1 * COSTS.min()
        )


@pytest.mark.slow
def test_near_optimal_runs_over_weighted_periods():
    toy = Toy(YEARS, [3, 8, 12], [1.2] * 3, vintages(YEARS, 1.3), CURVE, [10, 8, 6])
    n = toy.solved(method="global", gap=1e-5)
    n.optimize.optimize_mga(**MULTI, sense="max", slack=0.05)
    assert toy.cost(toy.built(n)) == pytest.approx(1.05 * toy.optimum(), 1e-6)


@pytest.mark.slow
@pytest.mark.ci
def test_near_optimal_runs_learn_in_worker_processes():
    n = one_year()
    n.optimize(**EXACT)
    dimensions = {"solar": {"Generator": {"p_nom": {"solar": 1}}}}
    _, found = n.optimize.optimize_mga_in_multiple_directions(
        [{"solar": 1}], dimensions, slack=0.1, max_parallel=1
    )
    assert found["solar"].item() == pytest.approx(
        BUILT[1.1 * COSTS.min() >= COSTS].max(), abs=0.011
    )


@pytest.mark.slow
def test_dispatch_after_fixing_the_plan_keeps_the_costs_paid():
    n = one_year()
    with pytest.raises(LearningError, match="fix_optimal_capacities"):
        n.optimize.optimize_with_rolling_horizon(horizon=2)
    n.optimize()
    results, capex = n.learning.results, solar_cost(built(n))
    n.optimize.fix_optimal_capacities()
    assert n.optimize() == ("ok", "optimal")
    assert n.objective == n.learning.report.objective == pytest.approx(COSTS.min() - capex)
    n.optimize.optimize_with_rolling_horizon(horizon=2)
    assert n.statistics.capex().sum() + n.statistics.opex().sum() == pytest.approx(COSTS.min())
    pd.testing.assert_frame_equal(n.learning.results, results)


@pytest.mark.slow
@pytest.mark.ci
@needs_pypsa("1.3")
def test_the_new_components_api_and_flat_snapshots():
    toy = Toy(YEARS, [3, 8, 12], [1.2] * 3, vintages(YEARS, 1.3), CURVE)
    with pypsa.option_context(
        "api.new_components_api", True, "optimization.model_snapshot_index", "flat"
    ):
        assert toy.solved(**EXACT["learning"]).objective == pytest.approx(toy.optimum())
