"""Each solver on bare programs, against SciPy's solvers and enumeration."""

import math
import os
import signal
import threading
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module

import linopy
import numpy as np
import pytest
from scipy import optimize, sparse

from pypsa_learning import LearningError
from pypsa_learning.formulation.program import Program
from pypsa_learning.model.call import solver_choice
from pypsa_learning.solvers import native as live_model
from pypsa_learning.solvers.interface import Interrupted, Request
from pypsa_learning.solvers.native import QUADRATIC, SETS, SWITCHES, NativeModel
from pypsa_learning.solvers.selection import open_session, solver_for

LIVE = ["gurobi", "cplex"]
NATIVE = [*LIVE, "xpress", "copt", "scip", "cbc", "glpk"]
live = pytest.mark.parametrize("name", LIVE, indirect=True)
with_highs = pytest.mark.parametrize("name", ["highs", *NATIVE], indirect=True)
BARRIER = {
    "gurobi": {"method": 2, "crossover": 0, "Presolve": 0},
    "cplex": {"lpmethod": 4, "solutiontype": 2, "preprocessing.presolve": 0},
}


@pytest.fixture(params=NATIVE)
def name(request):
    if request.param not in linopy.available_solvers:
        pytest.skip(f"needs {request.param}")
    return request.param


@contextmanager
def solver_of(name, program, **options):
    threads = {} if name in ("scip", "cbc", "glpk") else {"threads": 1}
    with open_session(solver_choice(name, threads | options, False, {})[0]) as choice:
        yield solver_for(program, choice)


def solved(name, program, request=None, **options):
    with solver_of(name, program, **options) as solver:
        return solver.solve(program, request or Request())


def live_class(name):
    module = import_module(f"pypsa_learning.solvers.{name}")
    own = [x for x in vars(module).values() if getattr(x, "__module__", "") == module.__name__]
    return next(x for x in own if isinstance(x, type) and issubclass(x, NativeModel))


def random_rows(random, rows, columns):
    """Of every kind: from below, from above, ranged, equal and free. x = 1 meets them."""
    matrix = sparse.csr_array(random.integers(-3, 4, (rows, columns)).astype(float))
    middle, kind = matrix @ np.ones(columns), random.integers(0, 5, rows)
    below = np.array([1, np.inf, 1, 0, np.inf])[kind]
    above = np.array([np.inf, 1, 2, 0, np.inf])[kind]
    return matrix, middle - below, middle + above


def random_program(random, rows=5, columns=8):
    bounds = np.zeros(columns), np.full(columns, 4.0)
    costs, kind = random.normal(size=columns), np.zeros(columns, np.int32)
    return Program(*random_rows(random, rows, columns), *bounds, costs, kind, random.normal())


def changed(random, p):
    some = random.choice(p.columns, 2, replace=False)
    _, lower, upper = random_rows(random, p.rows, p.columns)
    middle = p.matrix @ np.ones(p.columns)
    changes = [
        lambda: p.with_values(some, cost=random.normal(size=2)),
        lambda: p.with_values(some, lower=-random.integers(3), upper=1 + random.integers(3)),
        lambda: p.with_values(some, kind=1),
        lambda: replace(p, kind=0 * p.kind, offset=random.normal()),
        lambda: p.with_rows(*random_rows(random, 2, p.columns)),
        lambda: p.with_columns(np.zeros(2), np.ones(2), cost=-1),
        lambda: p.subset(np.arange(p.rows // 2), np.arange(p.columns)),
        lambda: replace(
            p, matrix=p.matrix * 2, row_lower=p.row_lower * 2, row_upper=2 * p.row_upper + 1
        ),
        lambda: replace(
            p,
            row_lower=np.where(np.isinf(lower), lower, middle - 1),
            row_upper=np.where(np.isinf(upper), upper, middle),
        ),
        lambda: random_program(random, random.integers(7), random.integers(4, 10)),
    ]
    return changes[random.integers(len(changes))]()


def least_cost(p):
    rows = [optimize.LinearConstraint(p.matrix, p.row_lower, p.row_upper)] if p.rows else []
    found = optimize.milp(
        p.cost,
        constraints=rows,
        integrality=p.kind,
        bounds=(p.lower, p.upper),
        options={"mip_rel_gap": 0},
    )
    return found.fun + p.offset


def market_split(rows=5):
    """Any plan is found at once, and no solver proves the best in minutes."""
    columns = 10 * rows
    weights = np.random.default_rng(0).integers(0, 100, (rows, columns)).astype(float)
    matrix = sparse.csr_array(np.hstack([weights, np.eye(rows), -np.eye(rows)]))
    half, is_choice = weights.sum(axis=1) // 2, np.arange(12 * rows) < columns
    bounds = np.zeros(12 * rows), np.where(is_choice, 1, np.inf)
    return Program(matrix, half, half, *bounds, 1.0 * ~is_choice, is_choice.astype(np.int32), 7)


@pytest.mark.core
@pytest.mark.parametrize(
    ("name", "most_changed"),
    [*((name, 2) for name in LIVE), *((name, 1000) for name in NATIVE)],
    indirect=["name"],
)
def test_one_model_follows_any_sequence_of_programs(name, most_changed, monkeypatch, capfd):
    monkeypatch.setattr(live_model, "MOST_CHANGED_ENTRIES", most_changed)
    random = np.random.default_rng(most_changed)
    program = random_program(random)
    with solver_of(name, program) as solver:
        for _ in range(40 if name in LIVE else 25):
            outcome = solver.solve(program, Request(mip_gap=0, strict=random.random() < 0.2))
            expected = pytest.approx(least_cost(program), abs=1e-5)
            assert outcome.condition == "optimal"
            assert program.admits(outcome.primal, 1e-6)
            assert program.objective(outcome.primal) == expected
            assert outcome.lower_bound(program) == expected
            program = changed(random, program)
    assert capfd.readouterr() == ("", "")


def knapsack(seed, offset):
    """Fourteen blocks of nearly one price for each unit, and the least cost by enumeration."""
    random = np.random.default_rng(seed)
    size = random.integers(20, 100, 14) * 1.0
    cost, need = size * (50 + 3 * random.random(14)), np.array([size.sum() // 2 + 0.5])
    bounds, kind = (np.zeros(14), np.ones(14)), np.ones(14, np.int32)
    plans = np.arange(2**14)[:, None] >> np.arange(14) & 1
    least = offset + (plans @ cost)[plans @ size >= need].min()
    return Program(
        sparse.csr_array([size]), need, need + np.inf, *bounds, cost, kind, offset
    ), least


# Each lets its solver stop, or drop nodes, earlier than the gap that we ask for.
LOOSE = {
    "highs": {"mip_rel_gap": 0.2},
    "gurobi": {"mip_gap": 0.2},
    "cplex": {"mip.tolerances.mipgap": 0.2},
    "xpress": {"MIPRELSTOP": 0.2, "MIPRELCUTOFF": 0.1},
    "copt": {"RelGap": 0.2},
    "scip": {"limits/gap": 0.2, "setHeuristics": "off"},
    "cbc": {"ratio": 0.2, "inc": 500, "heuristicsOnOff": "off", "cutsOnOff": "off", "log": 0},
    "glpk": {"mipgap": 0.2},
}


@with_highs
def test_a_milp_s_bound_is_true_however_early_the_solver_stops(name):
    for options in ({}, LOOSE[name]):
        with solver_of(name, knapsack(0, 0)[0], **options) as solver:
            for seed in range(int(os.environ.get("SOLVER_SEEDS", 2))):
                for offset, gap in ((0, 1e-2), (1e7, 1e-6), (-1e4, 0)):
                    program, least = knapsack(seed, offset)
                    outcome = solver.solve(program, Request(mip_gap=gap))
                    cost, bound = program.objective(outcome.primal), outcome.lower_bound(program)
                    assert outcome.condition == "optimal"
                    assert bound <= least <= cost + 1e-6 * abs(cost)
                    assert cost - bound <= (0.25 if options else 1.02 * gap + 1e-6) * abs(cost)


@pytest.mark.parametrize("name", [*LIVE, "xpress", "copt"], indirect=True)
def test_the_user_s_options_outlast_a_change_of_program(name):
    with solver_of(name, knapsack(0, 0)[0]) as solver:
        for program in (knapsack(0, 0)[0], random_program(np.random.default_rng(0))):
            solver.solve(program, Request())
            assert solver._model.parameter("threads") == 1


@live
def test_only_new_prices_are_passed_between_lps(name, monkeypatch):
    program, calls = random_program(np.random.default_rng(0)), []
    with solver_of(name, program) as solver:
        solver.solve(program, Request())
        for method in ("add_columns", "add_rows", "change_rows", "change_entries", "make_linear"):
            monkeypatch.setattr(live_class(name), method, None)
        monkeypatch.setattr(live_class(name), "change_columns", lambda _, *a: calls.append(a[:2]))
        solver.solve(program.with_values(np.array([3]), cost=9), Request())
    assert calls == [("cost", [3])]


def test_quadratic_costs_sets_and_switches_come_and_go(name):
    matrix, free = sparse.csr_array(np.ones((1, 3))), np.array([np.inf])
    costs, kind = np.array([-3.0, -1, -2]), np.zeros(3, np.int32)
    lp = Program(matrix, -free, np.array([5.0]), np.zeros(3), np.full(3, 2.0), costs, kind, 10)
    square = replace(lp, hessian=sparse.csr_array(2 * np.eye(3)))
    costs = [
        (lp, -1),
        (square, 6.5),
        (square.with_values(np.array([1]), cost=-2), 5.75),
        (square.with_values(np.arange(3), kind=1), 7),
        (replace(lp, ordered_sets=((2, np.arange(3)),)), 2),
        (replace(lp, ordered_sets=((1, np.arange(3)),)), 4),
        (lp.with_values(np.array([1]), kind=2, lower=1.8), -0.2),
        (lp, -1),
    ]
    with solver_of(name, lp) as solver:
        for program, cost in costs:
            needs = {QUADRATIC} if program.hessian is not None else set()
            needs |= {SETS} if program.ordered_sets else {SWITCHES} if 2 in program.kind else set()
            if not needs <= set(live_class(name).takes):
                with pytest.raises(LearningError, match=f"{needs.pop()}.*another solver"):
                    solver.solve(program, Request())
                continue
            outcome = solver.solve(program, Request())
            assert program.objective(outcome.primal) == pytest.approx(cost, abs=1e-5)
            assert (
                cost - (1e-2 if name == "scip" else 1e-3)
                < outcome.lower_bound(program)
                <= cost + 1e-9
            )


@pytest.mark.parametrize("kind", [0, 1])
@pytest.mark.parametrize(
    ("name", "barrier"),
    [*((name, False) for name in NATIVE), *((name, True) for name in LIVE)],
    indirect=["name"],
)
def test_infeasible_and_unbounded_are_told_apart(name, kind, barrier):
    matrix, free = sparse.csr_array([[1.0, -1, 0], [-1, 1, 0]]), np.full(3, np.inf)
    parts = free[:2], np.zeros(3), free, -np.ones(3), np.full(3, kind, np.int32)
    options = BARRIER[name] if barrier else {}
    infeasible = Program(matrix, np.ones(2), *parts)
    assert solved(name, infeasible, **options).condition == "infeasible"
    outcome = solved(name, endless := Program(matrix, -np.ones(2), *parts), **options)
    assert outcome.condition == "unbounded"
    assert outcome.lower_bound(endless) == -math.inf


def test_a_solve_out_of_time_proves_nothing(name):
    lp = random_program(np.random.default_rng(0), 30, 40)
    for program in (lp, market_split()):
        outcome = solved(name, program, Request(seconds=0))
        assert (outcome.condition, outcome.duals) == ("time_limit", None)
        assert outcome.lower_bound(program) <= (7 if program.is_discrete else -math.inf)


@pytest.mark.slow
@pytest.mark.ci
def test_a_milp_out_of_time_keeps_its_plan_and_its_bound(name):
    program = market_split()
    # A slow machine needs longer for the first plan and bound. None comes near the proof.
    for seconds in 0.2 * 2.0 ** np.arange(12):
        outcome = solved(name, program, Request(seconds=seconds))
        bound = outcome.lower_bound(program)
        assert outcome.condition == "time_limit"
        assert bound <= 7 + 1e-4
        if outcome.primal is not None and bound > 7 - 1e-4:
            break
    assert program.admits(outcome.primal, 1e-6)
    assert bound == pytest.approx(7, abs=1e-4)


@live
def test_a_milp_stopped_by_a_limit_keeps_its_start_and_its_bound(name):
    program = market_split()
    start = np.zeros(program.columns)
    start[50:55] = program.row_lower
    limit = {"gurobi": {"SolutionLimit": 1}, "cplex": {"mip.limits.solutions": 1}}[name]
    outcome = solved(name, program, Request(start=start), **limit)
    assert outcome.condition == "terminated_by_limit"
    assert program.objective(outcome.primal) <= program.objective(start)
    assert outcome.lower_bound(program) <= 7
    limit = {"gurobi": {"NodeLimit": 5}, "cplex": {"mip.limits.nodes": 5}}[name]
    outcome = solved(name, program, **limit)
    assert outcome.condition == "terminated_by_limit"
    assert outcome.lower_bound(program) == pytest.approx(7, abs=1e-4)


def test_a_barrier_that_cannot_converge_still_gives_a_plan_and_a_true_bound():
    pytest.importorskip("gurobipy")
    program = random_program(np.random.default_rng(1), 30, 40)
    outcome = solved("gurobi", program, BarConvTol=0, **BARRIER["gurobi"])
    assert outcome.condition == "suboptimal"
    assert program.objective(outcome.primal) == pytest.approx(least_cost(program))
    assert outcome.lower_bound(program) <= least_cost(program) + 1e-9


@live
def test_slack_and_strictness_last_for_one_solve(name, monkeypatch):
    monkeypatch.setattr("pypsa_learning.settings.MOST_SIMPLEX_ENTRIES", 0)
    program = random_program(np.random.default_rng(1), 30, 40)
    least, errors = least_cost(program), []
    with solver_of(name, program, **BARRIER[name]) as solver:
        for request in (Request(), Request(slack=0.1), Request(strict=True), Request()):
            outcome = solver.solve(program, request)
            errors.append(least - outcome.lower_bound(program))
    users, loose, strict, again = errors
    assert loose > users > 10 * abs(strict)
    assert again == pytest.approx(users)


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.skipif(os.name == "nt", reason="sends POSIX signals")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_a_long_solve_with_its_plan(name, number, monkeypatch):
    run, program = live_class(name).run, market_split()

    def signalled(model):
        threading.Timer(0.1, os.kill, (os.getpid(), number)).start()
        return run(model)

    monkeypatch.setattr(live_class(name), "run", signalled)
    start = np.zeros(program.columns)
    start[50:55] = program.row_lower
    before = signal.signal(number, signal.default_int_handler)
    try:
        with pytest.raises(Interrupted) as caught:
            # The signal ends it. The limit only keeps a deaf solver from hanging the tests.
            solved(name, program, Request(seconds=600, start=start))
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(number)
    finally:
        signal.signal(number, before)
    outcome = caught.value.outcome
    assert outcome.condition == "user_interrupt"
    assert outcome.primal is None or program.admits(outcome.primal, 1e-6)


@live
def test_an_error_is_raised_unless_a_plan_would_be_lost(name, caplog):
    small = random_program(np.random.default_rng(0))
    concave = replace(small, hessian=sparse.csr_array(-np.eye(small.columns)))
    with solver_of(name, small) as solver:
        with pytest.raises(live_class(name).errors):
            solver.solve(concave, Request())
        assert solver.solve(small, Request()).condition == "optimal"
        outcome = solver.solve(concave, Request())
    assert (outcome.condition, outcome.primal) == ("internal_solver_error", None)
    assert "failed" in caplog.text


def test_an_unknown_option_is_named(name):
    with pytest.raises(LearningError, match="speed"):
        solved(name, knapsack(0, 0)[0], speed=1)


@live
def test_all_refused_options_are_named_at_once(name):
    method = next(iter(BARRIER[name]))
    with pytest.raises(LearningError, match=rf"(?s)2 problems.*speed=1.*{method}=77"):
        solved(name, market_split(), speed=1, **{method: 77})


def test_only_a_verdict_of_cplex_is_infeasible():
    cplex = pytest.importorskip("cplex")
    conditions = import_module("pypsa_learning.solvers.cplex").CONDITIONS
    with cplex.Cplex() as model:
        codes = {getattr(model.solution.status, name): c for name, c in conditions.items()}
    assert {code for code, condition in codes.items() if condition == "infeasible"} == {3, 103}
    assert {code for code, condition in codes.items() if condition == "optimal"} == {1, 101, 102}
