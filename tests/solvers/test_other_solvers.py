"""Solvers as they are elsewhere: through linopy, on a GPU, in a newer build, and on Windows.

Those that need a licence or other hardware are played by HiGHS, under the option names of their
documentation.
"""

import copy
import math
import os
import shutil
import sys
from dataclasses import replace

import linopy
import numpy as np
import pytest
from networks import random_pathway
from packaging.version import Version
from scipy import optimize, sparse

from pypsa_learning import LearningError
from pypsa_learning.formulation.linopy_io import write_program
from pypsa_learning.formulation.program import Program, Writer, compact
from pypsa_learning.model.call import solver_choice
from pypsa_learning.solvers.interface import Clock, Request, SolverChoice
from pypsa_learning.solvers.native import NativeModel
from pypsa_learning.solvers.option_names import NAMES, deciding_solver, thread_limits, time_limits
from pypsa_learning.solvers.selection import open_session, solver_for


def needs(name):
    if name not in linopy.available_solvers:
        pytest.skip(f"needs {name}")


def small_program(kind=0):
    """The least of -x - 2y is -7, at x + y = 4, whose dual is -1."""
    writer = Writer(0)
    writer.rows((1, writer.columns(2, 0, 3, kind)), upper=4)
    return writer.program().with_values(np.arange(2), cost=[-1, -2])


def solved(choice, program, request=None):
    with open_session(choice) as opened:
        return solver_for(program, opened).solve(program, request or Request())


class OtherMachine:
    """Notes the options of each job, solves it with HiGHS, and lets a test alter the answer."""

    def __init__(self, alter=lambda model: None):
        self.jobs, self._alter = [], alter

    def solve_on_remote(self, model, solver_name, **options):
        self.jobs.append(options)
        model = copy.deepcopy(model)
        model.solve("highs", output_flag=False, progress=False)
        self._alter(model)
        return model


# Each solver's time limit, its relative gap, an option on the objective's value, and its threads.
DOCUMENTED = {
    "mosek": (
        "MSK_DPAR_OPTIMIZER_MAX_TIME",
        "MSK_DPAR_MIO_TOL_REL_GAP",
        "MSK_DPAR_UPPER_OBJ_CUT",
        "MSK_IPAR_NUM_THREADS",
    ),
    "knitro": ("maxtime", "mip_opt_gap_rel", "fstopval", "numthreads"),
    "mindopt": ("MaxTime", "MIP/GapRel", "MIP/Cutoff", "NumThreads"),
    "cupdlpx": ("TimeLimit", None, None, None),
    "cuopt": ("time_limit", "mip_relative_gap", "mip_absolute_gap", "num_cpu_threads"),
}
KNOWN = {solver.value for solver in linopy.solvers.SolverName}


def test_every_solver_that_linopy_can_run_has_its_names():
    assert KNOWN - {"pips"} <= {name for name, names in NAMES.items() if names.seconds}


@pytest.mark.parametrize("name", [name for name in DOCUMENTED if name in KNOWN])
def test_a_solver_gets_the_time_that_is_left_and_no_cutoff(name, monkeypatch, caplog):
    (limit, gap, cutoff, threads), remote = DOCUMENTED[name], OtherMachine()
    options = {key: 2 for key in (cutoff, threads) if key} | {limit: 1000.5}
    choice, seconds = solver_choice(name, options, False, {"remote": remote})
    assert seconds == 1000.5
    assert cutoff is None or f"'{cutoff}' is not used" in caplog.text
    monkeypatch.setattr(Clock, "elapsed", 10.0)
    solved(choice, small_program(kind=int(gap is not None)), Request(seconds=60, mip_gap=0.01))
    [job] = remote.jobs
    assert (job[limit], type(job[limit])) == (50, float)
    assert gap is None or job[gap] == 0.01
    assert cutoff not in job
    assert thread_limits(options) == ({threads: 2} if threads else {})
    assert len(deciding_solver(name, options)) == 1 + bool(cutoff)


def test_each_solver_s_way_to_say_no_time_limit_is_read():
    given = {"MSK_DPAR_OPTIMIZER_MAX_TIME": -1, "MAXTIME": -30, "maxtime": 0, "seco": "5", "gap": 1}
    assert list(time_limits(given).values()) == [math.inf, 30, math.inf, 5]
    assert time_limits(given, "cbc") == {"seco": 5}
    with pytest.raises(LearningError, match="TimeLimit=-1 is no time limit"):
        solver_choice("gurobi", {"TimeLimit": -1}, False, {"remote": object()})


def test_mosek_accepts_all_that_we_set():
    """It checks options without a licence."""
    names, task = NAMES["mosek"], pytest.importorskip("mosek").Task()
    numbers = [*names.all_seconds, names.threads, names.mip_gap, *names.on_objective.split()]
    settings = {**dict.fromkeys(numbers, 1), **names.silence, **names.careful, **names.strict}
    for name, value in settings.items():
        task.putparam(name, str(value))
    assert task.getdouparam(sys.modules["mosek"].dparam.optimizer_max_time) == 1


def times(factor):
    def alter(model):
        for _, constraint in model.constraints.items():
            constraint.dual = factor * constraint.dual

    return alter


@pytest.mark.parametrize("sign", [1, -1])
def test_duals_of_either_sign_give_the_prices_and_the_bound(sign):
    """Knitro's have the opposite sign. In the second program every variable is at a bound."""
    choice = SolverChoice("knitro", {}, {"remote": OtherMachine(times(sign))})
    at_bounds = replace(small_program(), row_upper=np.array([3.0]))
    for program, least in ((small_program(), -7), (at_bounds, -6)):
        outcome = solved(choice, program)
        assert -2 <= outcome.duals.item() <= -1
        assert outcome.lower_bound(program) == pytest.approx(least)


def test_duals_that_fit_with_neither_sign_are_an_error():
    with pytest.raises(LearningError, match="duals that do not fit"):
        solved(SolverChoice("knitro", {}, {"remote": OtherMachine(times(0))}), small_program())


def ending(condition, status="warning"):
    def alter(model):
        model.status, model.termination_condition = status, condition

    return alter


def test_a_false_verdict_from_another_machine_is_put_right_by_a_careful_solve():
    remote = OtherMachine(lambda model: len(remote.jobs) > 1 or ending("infeasible")(model))
    choice = SolverChoice("mosek", {"MSK_IPAR_INTPNT_BASIS": 0}, {"remote": remote})
    assert solved(choice, small_program()).primal == pytest.approx([1, 3])
    assert [job["MSK_IPAR_INTPNT_BASIS"] for job in remote.jobs] == [0, "MSK_BI_ALWAYS"]


def test_another_machine_s_verdict_on_a_program_without_a_plan_arrives():
    choice = SolverChoice("mosek", {}, {"remote": OtherMachine()})
    program = replace(small_program(), row_upper=np.array([-1.0]))
    assert solved(choice, program).condition == "infeasible"


def test_knitro_s_infeasible_which_linopy_calls_unbounded_is_not_taken_for_that():
    choice = SolverChoice("knitro", {}, {"remote": OtherMachine(ending("unbounded"))})
    assert solved(choice, small_program()).condition == "infeasible_or_unbounded"


@pytest.mark.parametrize(("condition", "status"), [("infeasible", "warning"), ("unknown", "ok")])
def test_whatever_linopy_calls_a_solve_that_ran_out_of_time_is_a_time_limit(
    condition, status, monkeypatch
):
    """It reads CPLEX's as infeasible, and has no word for MOSEK's, which may have a plan."""
    remote, program = OtherMachine(ending(condition, status)), small_program(kind=1)
    monkeypatch.setattr(Clock, "elapsed", property(lambda _: 100 * len(remote.jobs)))
    outcome = solved(SolverChoice("mosek", {}, {"remote": remote}), program, Request(seconds=60))
    assert (outcome.condition, outcome.lower_bound(program)) == ("time_limit", -math.inf)
    assert (outcome.primal is not None) == (status == "ok")


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("kind", [0, 1])
@pytest.mark.parametrize(
    "name", ["highs", "gurobi", "cplex", "xpress", "copt", "scip", "cbc", "glpk"]
)
def test_a_solver_s_settings_also_work_through_linopy(name, kind):
    """As they must on another machine."""
    needs(name)
    if name == "cbc" and Version(linopy.__version__) < Version("0.6.4"):
        pytest.skip("an older linopy may not read a negative objective from CBC")

    class Here:
        def solve_on_remote(self, model, solver_name, **options):
            model.solve(solver_name, **options)
            return model

    program = small_program(kind)
    solver = solver_for(program, SolverChoice(name, {}, {"remote": Here()}))
    for strict in (False, True):
        outcome = solver.solve(program, Request(seconds=1e5, strict=strict))
        assert outcome.primal == pytest.approx([1, 3])
        assert kind or outcome.lower_bound(program) == pytest.approx(-7)


def test_a_long_row_does_not_pad_the_short_ones():
    """With 32-bit indices, 100,000 rows times 30,000 terms overflow."""
    rows, longest = 100_000, 30_000
    cap = sparse.csr_array((np.ones(longest), np.arange(longest), [0, longest]), (1, rows))
    matrix = compact(sparse.vstack([sparse.eye_array(rows), cap], format="csr"))
    sides, columns = np.ones(rows + 1), np.ones(rows)
    kind = np.zeros(rows, np.int32)
    program = Program(matrix, -np.inf * sides, sides, 0 * columns, columns, columns, kind)
    write_program(model := linopy.Model(), program, np.empty(0, np.intp), "x")
    assert sum(constraint.coeffs.size for _, constraint in model.constraints.items()) == matrix.nnz


# Gradient methods without crossover. The first two are PyPSA-Eur's, here without a GPU.
GRADIENT = {
    "xpress": {"lpflags": 4, "crossover": 0, "baralg": 4, "barhggpu": 1, "barhgreltol": 1e-5},
    "copt": {"LpMethod": 6, "GPUMode": 0, "PDLPTol": 1e-5, "Crossover": 0},
    "gurobi": {"Method": 6, "Crossover": 0, "PDHGRelTol": 1e-5},
    "highs": {"solver": "pdlp", "run_crossover": "off", "kkt_tolerance": 1e-5},
}
TOO_WIDE = {
    "xpress": {"barhgreltol": 0.1, "presolve": 0},
    "copt": {"PDLPTol": 1e-4, "Presolve": 0},
    "gurobi": {"PDHGIterLimit": 5, "Presolve": 0},
    "highs": {"kkt_tolerance": 0.1, "presolve": "off"},
}


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("name", GRADIENT)
def test_a_gradient_method_that_gives_no_plan_is_left(name, large, monkeypatch):
    needs(name)
    if large:
        monkeypatch.setattr("pypsa_learning.settings.MOST_SIMPLEX_ENTRIES", 0)
    random = np.random.default_rng(0)
    matrix = sparse.csr_array(random.normal(size=(30, 50)) * 10 ** random.uniform(-2, 2, 50))
    sides, cost, ones = matrix @ random.random(50), random.random(50), np.ones(50)
    program = Program(matrix, sides, sides, 0 * ones, ones, cost, np.zeros(50, np.int32))
    least = optimize.linprog(cost, A_eq=matrix, b_eq=sides, bounds=(0, 1)).fun
    choice = solver_choice(name, GRADIENT[name] | TOO_WIDE[name], False, {})[0]
    for strict, error in ((False, 1e-2), (True, 1e-7)):
        outcome = solved(choice, program, Request(strict=strict))
        assert program.objective(outcome.primal) == pytest.approx(least, error)
        assert program.admits(outcome.primal, error / 10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"),
    [
        pytest.param("xpress", GRADIENT["xpress"], marks=pytest.mark.ci),
        ("xpress", {"lpflags": 4, "crossover": 0, "bargaptarget": 1e-5, "baralg": 2}),
        ("copt", {"LpMethod": 2, "Crossover": 0, "RelGap": 1e-6, "Dualize": 0}),
        *((name, GRADIENT[name]) for name in ("copt", "gurobi", "highs")),
    ],
)
def test_whole_calls_with_gradient_methods_and_pypsa_eur_s_other_options(name, options):
    needs(name)
    n = random_pathway()
    n.optimize(multi_investment_periods=True, learning={"gap": 1e-3})
    exact = n.learning.report
    arguments = {"solver_name": name, "solver_options": options, "learning": {"gap": 0.01}}
    assert n.optimize.solve_model(**arguments) == ("ok", "optimal")
    assert n.learning.report.lower_bound <= exact.objective
    assert exact.lower_bound * (1 - 1e-6) <= n.objective <= 1.01 * exact.objective


# Runs the installed CBC, and answers with the log that the test has left beside it. Like a newer
# build, it has two switches that must be off, or its duals would be those of tighter bounds.
OTHER_CBC = """#!{python} -S
import pathlib, subprocess, sys
words = sys.argv[1:]
if words == ["-help"]:
    sys.exit(print("-boundPropLevel -singletonBounds"))
for switch in ("-boundPropLevel", "-singletonBounds"):
    at = words.index(switch)
    assert words[at + 1] == "off"
    del words[at : at + 2]
# On Windows, CBC takes a path with a drive letter after this option for a relative one.
at = words.index("-saveSolution") + 1
words[at] = "./" + words[at]
subprocess.run([{cbc!r}, *words], stdout=subprocess.DEVNULL)
sys.stdout.buffer.write(pathlib.Path(__file__).with_name("log").read_bytes())
"""


@pytest.fixture
def solved_with_log(tmp_path, monkeypatch):
    needs("cbc")
    if os.name == "nt":
        pytest.skip("needs a script as a program")
    (tmp_path / "cbc").write_text(OTHER_CBC.format(python=sys.executable, cbc=shutil.which("cbc")))
    (tmp_path / "cbc").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")

    def solve(program, log):
        (tmp_path / "log").write_text(log, encoding="utf-8")
        return solved(SolverChoice("cbc"), program)

    return solve


def test_cbc_solves_an_lp_on_windows_however_its_log_is_worded(solved_with_log):
    outcome = solved_with_log(small_program(), "✔ Optimal — Obj: -7   Iters: 1\n")
    assert (outcome.condition, outcome.lower_bound(small_program())) == ("optimal", -7)


@pytest.mark.parametrize("name", ["cbc", "glpk", "scip"])
def test_duals_of_another_lp_are_an_error_and_no_prices(name, monkeypatch):
    needs(name)
    monkeypatch.setattr(NativeModel, "program_duals", lambda _: np.array([-2.0]))
    with pytest.raises(LearningError, match="duals that do not fit"):
        solved(SolverChoice(name), small_program())


def test_the_bound_of_cbc_s_newer_log_allows_for_its_rounding(solved_with_log):
    """The search has proven 999,992.6 of 999,993, which its table and six digits round up."""
    program = replace(small_program(kind=1), offset=1e6)
    log = (
        "✔ Optimal — Obj: 999993   Bound: 999993   Gap: 0.00%\n"
        "Result - Optimal solution found (within gap tolerance)\n"
        "Objective value:   999993\nLower bound:   999993\nGap:   4.00003e-07\n"
    )
    assert 999_992.599 < solved_with_log(program, log).mip_bound <= 999_992.6


def test_an_option_that_cbc_s_newer_builds_lack_is_named(solved_with_log):
    with pytest.raises(LearningError, match="does not accept speed"):
        solved_with_log(small_program(), "Unrecognized parameter - speed, exiting...\n")
