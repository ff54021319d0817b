"""Whole calls on each solver, against a search along the one capacity of a small network."""

import copy
import logging
from importlib import import_module

import highspy
import linopy
import numpy as np
import pytest
from networks import one_year, random_pathway, residual_load, solar_cost
from toy import Toy, vintages

from pypsa_learning import LearningError
from pypsa_learning.formulation.program import Writer
from pypsa_learning.model.call import solver_choice
from pypsa_learning.solvers.interface import Interrupted, Request, SolverChoice
from pypsa_learning.solvers.selection import open_session, solver_for
from pypsa_learning.solvers.through_linopy import LinopySolver

BUILT = np.linspace(0, 100, 100_001)
LEAST_COST = (solar_cost(BUILT) + 10 * residual_load(BUILT).sum(axis=1)).min()

# The option sets of PyPSA-Eur's config/config.default.yaml.
BARRIER = {"method": 2, "crossover": 0, "BarConvTol": 1e-5, "Seed": 123}
HOMOGENEOUS = BARRIER | {"threads": 8, "BarHomogeneous": 1}
PYPSA_EUR = {
    "gurobi-default": BARRIER
    | {"threads": 32, "AggFill": 0, "PreDual": 0, "GURO_PAR_BARDENSETHRESH": 200, "IISMethod": 1},
    "gurobi-numeric-focus": HOMOGENEOUS
    | {"NumericFocus": 3, "FeasibilityTol": 1e-4, "OptimalityTol": 1e-4, "ObjScale": -0.5},
    "gurobi-fallback": HOMOGENEOUS | {"FeasibilityTol": 1e-5, "OptimalityTol": 1e-5},
    "cplex-default": {"threads": 4, "lpmethod": 4, "solutiontype": 2}
    | {"barrier.convergetol": 1e-5, "feasopt.tolerance": 1e-6},
}


@pytest.fixture(scope="module")
def n():
    n = one_year()
    n.optimize.create_model()
    return n


@pytest.fixture(scope="module")
def pathway():
    """With the plan that HiGHS finds, and its proven bound."""
    n = random_pathway(hours=2)
    n.optimize(multi_investment_periods=True, learning={"method": "global", "gap": 1e-3})
    return n, n.learning.report


@pytest.fixture
def opened(monkeypatch):
    """Gurobi's environments and models and CPLEX's models, as they are made."""
    gurobipy, cplex, made = pytest.importorskip("gurobipy"), pytest.importorskip("cplex"), []
    for package, name in ((gurobipy, "Env"), (gurobipy, "Model"), (cplex, "Cplex")):

        class Watched(getattr(package, name)):
            def __enter__(self, kind=name):
                made.append(kind)
                return super().__enter__()

            def __exit__(self, *error, kind=name):
                made.append(f"/{kind}")
                return super().__exit__(*error)

        monkeypatch.setattr(package, name, Watched)
    return made


SESSIONS = {"gurobi": ["Env", "Model", "/Model", "/Env"], "cplex": ["Cplex", "/Cplex"]}


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("option_set", PYPSA_EUR)
def test_pypsa_eur_s_options_prove_the_same_plan_in_one_session(pathway, option_set, opened):
    (n, highs), name = pathway, option_set.partition("-")[0]
    learning = {"method": "global", "gap": 1e-3}
    solver = {"solver_name": name, "solver_options": PYPSA_EUR[option_set]}
    assert n.optimize.solve_model(**solver, learning=learning) == ("ok", "optimal")
    assert n.objective == pytest.approx(highs.objective, 1e-3)
    assert n.learning.report.lower_bound <= highs.objective
    assert n.learning.report.solves > 1
    assert opened == SESSIONS[name]


@pytest.mark.parametrize("option_set", ["gurobi-default", "cplex-default"])
def test_a_barrier_s_false_verdict_is_put_right_by_a_second_solve(n, option_set, monkeypatch):
    """Without crossover, a barrier may call a feasible LP infeasible. Here it always does."""
    name = option_set.partition("-")[0]
    pytest.importorskip({"gurobi": "gurobipy", "cplex": "cplex"}[name])
    live = getattr(import_module(f"pypsa_learning.solvers.{name}"), f"Live{name.title()}")
    run, verdicts = live.run, []

    def doubtful(model):
        [(switch, off)] = live.names.no_crossover.items()
        verdicts.append("infeasible" if model.parameter(switch) == off else run(model))
        return verdicts[-1]

    monkeypatch.setattr(live, "run", doubtful)
    solver = {"solver_name": name, "solver_options": PYPSA_EUR[option_set]}
    assert n.optimize.solve_model(**solver, learning={"method": "sequential"}) == ("ok", "optimal")
    assert n.objective == pytest.approx(LEAST_COST)
    assert verdicts[:2] == ["infeasible", "optimal"]


HEADINGS = {
    "highs": "Model status",
    "gurobi": "Optimize a model",
    "cplex": "Version identifier",
    "xpress": "Minimizing",
    "copt": "Minimizing",
    "scip": "SCIP Status",
    "cbc": "Total time (CPU seconds)",
    "glpk": "GLPSOL",
}


@pytest.mark.core
@pytest.mark.parametrize("name", HEADINGS)
def test_every_solver_proves_the_optimum_quietly_and_keeps_its_logs(
    n, name, tmp_path, capfd, caplog
):
    if name not in linopy.available_solvers:
        pytest.skip(f"needs {name}")
    # The first HiGHS of a process prints its name before it can be told not to.
    highspy.Highs()
    capfd.readouterr()
    caplog.set_level(logging.INFO)
    log, learning = tmp_path / "a solver.log", {"method": "sos2", "gap": 1e-4}
    ending = n.optimize.solve_model(solver_name=name, log_fn=log, learning=learning)
    assert ending == ("ok", "optimal")
    assert 0.999 * LEAST_COST < n.learning.report.lower_bound <= LEAST_COST
    assert n.objective == pytest.approx(LEAST_COST)
    # Gas sets the price at night and in the morning, and solar is spilled at noon.
    prices = n.c.buses.dynamic["marginal_price"]["a"]
    assert prices[[0, 1, 3]].tolist() == pytest.approx([10, 0, 10], abs=1e-6)
    assert log.read_text().count(HEADINGS[name]) > 1
    assert capfd.readouterr().out == ""
    assert HEADINGS[name] not in caplog.text
    loud = solver_choice(name, {}, True, {})[0]
    with open_session(loud) as choice:
        solver_for(ranged_program(), choice).solve(ranged_program(), Request())
    assert HEADINGS[name] in capfd.readouterr().out


@pytest.mark.parametrize("name", SESSIONS)
def test_milps_share_the_session(n, name, opened):
    n.optimize.solve_model(solver_name=name, learning={"method": "sos2"})
    assert n.learning.report.solves > 1
    assert opened == SESSIONS[name]


@pytest.mark.slow
def test_myopic_stages_share_the_user_s_environment_which_stays_as_it_was(opened):
    gurobipy, years = pytest.importorskip("gurobipy"), [2020, 2030]
    curves = {"solar": {"learning_rate": 0.2, "initial_experience": 2}}
    n = Toy(years, [6, 12], [1.2, 1.2], vintages(years, 1), curves).network()
    with gurobipy.Env(params={"OutputFlag": 0, "Threads": 1, "Cutoff": -1}) as env:
        opened.clear()
        assert n.learning.optimize_myopic(solver_name="gurobi", env=env, Seed=5)[0] == "ok"
        assert opened == ["Model", "/Model"]
        with gurobipy.Model(env=env) as model:
            assert (model.Params.Threads, model.Params.Cutoff, model.Params.Seed) == (1, -1, 0)


@pytest.mark.parametrize("name", SESSIONS)
def test_the_licence_is_released_after_an_error(n, name, opened):
    with pytest.raises(LearningError, match="does not accept speed=1"):
        n.optimize.solve_model(solver_name=name, speed=1)
    assert opened == SESSIONS[name]


def test_a_remote_solver_need_not_be_installed(n):
    asked = []

    class Remote:
        def solve_on_remote(self, model, solver_name, **arguments):
            asked.append((solver_name, arguments["Threads"]))
            solved = copy.deepcopy(model)
            solved.solve("highs", output_flag=False)
            return solved

    solver = {"solver_name": "copt", "remote": Remote(), "Threads": 3}
    n.optimize.solve_model(learning={"method": "sequential"})
    local = n.objective
    assert n.optimize.solve_model(**solver, learning={"method": "sequential"}) == ("ok", "optimal")
    assert n.objective == pytest.approx(local)
    assert asked == [("copt", 3)] * n.learning.report.solves
    # It was asked for a gap of 0, but has not said what it proved.
    program = ranged_program(kind=1)
    remote = LinopySolver(program, SolverChoice("copt", {"Threads": 3}, {"remote": Remote()}))
    outcome = remote.solve(program, Request(mip_gap=0))
    assert (outcome.condition, outcome.lower_bound(program)) == ("optimal", -np.inf)
    assert not remote.features.states_mip_bound


def ranged_program(kind=0):
    """The least of -x - 2y is -7, at the upper end of 1 <= x + y <= 4."""
    writer = Writer(0)
    writer.rows((1, writer.columns(2, 0, 3, kind)), lower=1, upper=4)
    return writer.program().with_values(np.arange(2), cost=[-1, -2])


@pytest.mark.core
@pytest.mark.parametrize("kind", [0, 1])
def test_scip_through_linopy_keeps_ranges_and_every_log(kind, tmp_path):
    pytest.importorskip("pyscipopt")
    program, log = ranged_program(kind), tmp_path / "scip.log"
    solver = LinopySolver(program, SolverChoice("scip", {}, {"log_fn": log}, directory=tmp_path))
    for strict in (False, True):
        outcome = solver.solve(program, Request(strict=strict))
        assert outcome.primal == pytest.approx([1, 3])
        assert outcome.lower_bound(program) in (pytest.approx(-7), -np.inf if kind else -7)
    assert log.read_text().count("SCIP Status") == 2
    outcome = solver.solve(program, Request(seconds=0))
    assert outcome.condition == "time_limit"
    assert outcome.lower_bound(program) <= -7


def test_a_solver_that_hears_ctrl_c_itself_interrupts_the_search(monkeypatch):
    monkeypatch.setattr(linopy.Model, "solve", lambda *_, **__: ("aborted", "user_interrupt"))
    with pytest.raises(Interrupted):
        LinopySolver(ranged_program(), SolverChoice("scip")).solve(ranged_program(), Request())
