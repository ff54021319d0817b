"""Whole calls on each solver, against a search along the one capacity of a small network."""

import copy

import linopy
import numpy as np
import pytest
from networks import one_year, random_pathway, residual_load, solar_cost
from toy import Toy, vintages

from pypsa_learning import LearningError
from pypsa_learning.formulation.program import Writer
from pypsa_learning.solvers.interface import Interrupted, Request, SolverChoice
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


@pytest.mark.core
@pytest.mark.parametrize("name", SESSIONS)
def test_milps_share_the_session_and_a_log(n, name, opened, tmp_path, capfd):
    log = tmp_path / "solver.log"
    n.optimize.solve_model(solver_name=name, log_fn=log, learning={"method": "sos2"})
    assert n.learning.report.lower_bound <= LEAST_COST == pytest.approx(n.objective)
    assert opened == SESSIONS[name]
    heading = {"gurobi": "Optimize a model", "cplex": "Version identifier"}[name]
    assert log.read_text().count(heading) >= n.learning.report.solves > 1
    assert heading not in capfd.readouterr().out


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
    solver = LinopySolver(program, SolverChoice("scip", {}, {"log_fn": log}), tmp_path)
    for strict in (False, True):
        outcome = solver.solve(program, Request(strict=strict))
        assert outcome.primal == pytest.approx([1, 3])
        assert outcome.lower_bound(program) == pytest.approx(-7)
    assert log.read_text().count("SCIP Status") == 2
    outcome = solver.solve(program, Request(seconds=0))
    assert outcome.condition == "time_limit"
    assert outcome.lower_bound(program) <= -7


def test_linopy_s_infeasible_for_cplex_out_of_time_is_no_proof():
    pytest.importorskip("cplex")
    program = ranged_program(kind=1)
    outcome = LinopySolver(program, SolverChoice("cplex")).solve(program, Request(seconds=0))
    assert (outcome.condition, outcome.lower_bound(program)) == ("time_limit", -np.inf)


def test_a_solver_that_hears_ctrl_c_itself_interrupts_the_search(monkeypatch):
    monkeypatch.setattr(linopy.Model, "solve", lambda *_, **__: ("aborted", "user_interrupt"))
    with pytest.raises(Interrupted):
        LinopySolver(ranged_program(), SolverChoice("scip")).solve(ranged_program(), Request())
