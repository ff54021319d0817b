"""Every mode leaves what a plain solve leaves, but for what the manual's table of modes says."""

import logging

import numpy as np
import pytest
from networks import random_pathway

from pypsa_learning import LearningError, examples

MULTI = {"multi_investment_periods": True}
CO2_CAP, MOST_SOLAR_AT_B, MOST_GAS_AT_A = 25.0, 12.0, 14.0


def study():
    """With a cap on CO2 in one period, a limit on a carrier, mark-ups, and existing capacity."""
    n = random_pathway(1)
    n.remove("Store", n.c.stores.static.index)
    n.c.carriers.static.loc["gas", "co2_emissions"] = 1.0
    n.investment_period_weightings["years"] = 1.0
    cap = {"carrier_attribute": "co2_emissions", "investment_period": 2030}
    n.add("GlobalConstraint", "cap", sense="<=", constant=CO2_CAP, **cap)
    n.c.generators.static.loc["solar a-2020", ["p_nom", "p_nom_min"]] = 1.0
    haste = {"growth_costs": {0.02: 0.2}, "growth_start": 0.3}
    rates = {0.15: 0.5, 0.25: 0.5}
    n.learning.add("solar", learning_rate=rates, initial_experience=20, **haste, overwrite=True)
    return n


def village():
    n = examples.village()
    n.learning.add("solar", learning_rate={0.15: 0.5, 0.25: 0.5}, initial_experience=4)
    return n


def own_limits(n, _):
    sizes = n.model.variables["Generator-p_nom"].sel(name=[f"solar b-{p}" for p in n.periods])
    n.model.add_constraints(sizes.sum() <= MOST_SOLAR_AT_B, name="zone")
    gas = n.model.variables["Generator-p"].sel(name="gas a", drop=True)
    n.model.add_constraints(gas <= MOST_GAS_AT_A, name="pipeline")


def in_place(function):
    def solved(n, **arguments):
        assert function(n)(**arguments)[0] == "ok"
        return [n]

    return solved


MODES = {
    "auto": in_place(lambda n: lambda **arguments: n.optimize(**MULTI, **arguments)),
    "myopic": in_place(lambda n: n.learning.optimize_myopic),
    "market": in_place(lambda n: n.learning.optimize_market),
    "by period": in_place(lambda n: n.learning.optimize_by_period),
    "adaptive": lambda n, **arguments: (
        n.learning.optimize_adaptive({"solar": {"year": 2030}}, **arguments).networks
    ),
}
WITH_MODEL, WITH_GAP = {"auto", "myopic", "market"}, {"auto", "by period"}
ARGUMENTS = {"extra_functionality": own_limits, "assign_all_duals": True}


def outputs(n):
    return {
        (c.name, key)
        for c in n.components
        for key, frame in c.dynamic.items()
        if not frame.empty and "learning" not in key
    }


@pytest.fixture(scope="module")
def plain():
    n = study()
    assert n.optimize(learning=False, **MULTI, **ARGUMENTS) == ("ok", "optimal")
    return n


@pytest.mark.ci
@pytest.mark.quick_cases(3)
@pytest.mark.parametrize("mode", MODES)
def test_a_mode_leaves_what_a_plain_solve_leaves(mode, plain):
    for n in MODES[mode](study(), **ARGUMENTS):
        report, generators = n.learning.report, n.c.generators
        assert outputs(n) == outputs(plain)
        assert np.isfinite(n.c.buses.dynamic["marginal_price"]).all(axis=None)
        assert (report.method, report.objective) == (mode, n.objective)
        assert n.objective_constant == pytest.approx(plain.objective_constant)
        assert min(report.solves, report.seconds) > 0
        assert report.max_violation < 1e-6
        assert (report.gap is not None) == (mode in WITH_GAP)
        assert (n._model is not None) == (mode in WITH_MODEL)

        total = sum(getattr(n.statistics, k)(round=10).sum(axis=None) for k in ("capex", "opex"))
        assert total == pytest.approx(n.objective + n.objective_constant, rel=1e-7)
        assert n.learning.results["growth_cost"].sum() > 0
        assert n.learning.subsidies().index.equals(n.learning.costs().index)

        gas = generators.dynamic["p"][["gas a", "gas b"]]
        assert gas.loc[2030].sum(axis=None) == pytest.approx(CO2_CAP)
        assert n.c.global_constraints.static.loc["cap", "mu"] < 0
        assert gas["gas a"].max() == pytest.approx(MOST_GAS_AT_A)
        in_zone = generators.static["p_nom_opt"].filter(like="solar b").sum()
        assert in_zone == pytest.approx(MOST_SOLAR_AT_B)


@pytest.mark.ci_cases(2)
@pytest.mark.parametrize("mode", [mode for mode in MODES if mode != "adaptive"])
def test_a_mode_without_a_plan_leaves_no_results(mode):
    def impossible(n, _):
        n.model.add_constraints(n.model.variables["Generator-p"] <= 0, name="nothing runs")

    n = village()
    n.optimize(**MULTI)
    with pytest.raises(AssertionError):
        MODES[mode](n, extra_functionality=impossible)
    assert n.learning.report is None


@pytest.mark.parametrize("mode", [mode for mode in MODES if mode != "auto"])
def test_a_limit_on_total_cost_is_refused_by_name(mode):
    def budget(n, _):
        n.model.add_constraints(n.model.objective.expression <= 1e9, name="budget")

    with pytest.raises(LearningError, match="cannot keep a limit on total cost"):
        MODES[mode](village(), extra_functionality=budget)


@pytest.mark.ci_cases(1)
@pytest.mark.parametrize("window", [1, 0])
def test_a_plan_that_did_not_see_the_end_is_no_least_cost(window):
    n = village()
    n.learning.optimize_by_period(window)
    weights = {"Generator": {"p_nom": {"solar-2030": 1}}}
    with pytest.raises(LearningError, match=r"Call n\.optimize"):
        n.optimize.optimize_mga(weights=weights, **MULTI)


def add_a_constraint(model):
    model.add_constraints(model.variables["Generator-p_nom"].sum() <= 9, name="own")


def lower_a_bound(model):
    model.variables["Generator-p"].upper = 50


def tax_output(model):
    model.objective += model.variables["Generator-p"].sum()


EDITS = {
    "constraint 'own'": add_a_constraint,
    "variable 'Generator-p'": lower_a_bound,
    "the objective": tax_output,
    "constraint 'Generator-fix-p-upper'": lambda m: m.remove_constraints("Generator-fix-p-upper"),
}


@pytest.mark.ci_cases(1)
@pytest.mark.parametrize("named", EDITS)
@pytest.mark.parametrize("mode", ["myopic", "by period", "market", "adaptive"])
def test_a_mode_that_builds_anew_names_the_edits_that_it_lacks(mode, named, caplog):
    n = village()
    EDITS[named](n.optimize.create_model(**MULTI))
    MODES[mode](n)
    (warning,) = [entry for entry in caplog.messages if "builds its own model" in entry]
    assert f"in it: {named}." in warning


@pytest.mark.slow
@pytest.mark.ci
def test_our_own_changes_to_a_model_are_no_edits(caplog):
    n = village()
    n.optimize.create_model(**MULTI)
    n.learning.add("solar", learning_rate=0.1, initial_experience=9, overwrite=True)
    n.optimize.solve_model()
    with caplog.at_level(logging.WARNING):
        n.learning.optimize_myopic(extra_functionality=lambda n, _: add_a_constraint(n.model))
        n.learning.optimize_market()
    assert "builds its own model" not in caplog.text


def test_a_solution_from_outside_is_priced_anew_even_at_the_same_cost():
    n = village()
    n.optimize(**MULTI)
    n.optimize.assign_solution()
    assert n.learning.report.method == "auto"
    n.model.solve(solver_name="highs", log_to_console=False)
    n.optimize.assign_solution()
    assert n.learning.report.method == "external"
