"""`start` and `checkpoint` change the time taken, and never what is proven."""

import io
import logging
import math
import os
import pickle
import shutil
import signal

import numpy as np
import pypsa
import pytest
import saved_work
from networks import one_year, residual_load, solar_cost

from pypsa_learning import LearningError, examples
from pypsa_learning.methods.proof import tree
from pypsa_learning.methods.search import WarmStart, read_archive
from pypsa_learning.saved import checkpoint
from pypsa_learning.solvers.interface import Clock

GLOBAL = {"method": "global", "gap": 1e-5}
SEQUENTIAL = {"method": "sequential"}
# At this cost a descent ends in a local optimum.
TRAP = 2.4


def optimum(capital_cost=TRAP):
    built = np.linspace(0, 120, 1201)
    return (solar_cost(built, capital_cost) + 10 * residual_load(built).sum(axis=1)).min()


@pytest.fixture
def n():
    n = one_year(capital_cost=TRAP)
    n.optimize.create_model()
    return n


def solve(n, **learning):
    assert n.optimize.solve_model(learning=learning)[0] == "ok"
    assert n.learning.report.lower_bound <= optimum() * (1 + 1e-9)
    return n.learning.report


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.core
def test_a_start_is_a_candidate_as_a_network_or_as_a_file(n, tmp_path):
    assert solve(n, **SEQUENTIAL).objective > 1.01 * optimum()
    best = one_year(hours=8, capital_cost=2 * TRAP)
    best.optimize(learning=GLOBAL)
    best.export_to_netcdf(tmp_path / "best.nc")
    for start in (best, tmp_path / "best.nc"):
        assert solve(n, **SEQUENTIAL, start=start).objective == pytest.approx(optimum())


def test_a_poor_start_proves_nothing_false(n):
    poor = one_year()
    poor.c.generators.static["p_nom_opt"] = 1e4
    assert solve(n, **GLOBAL, start=poor).objective == pytest.approx(optimum())


def test_what_is_no_start_or_checkpoint_is_refused(n, tmp_path):
    for options, message in [
        ({"start": one_year()}, "holds no plan"),
        ({"start": tmp_path / "none.nc"}, "start: There is no network"),
        ({"start": 3}, "a solved network"),
        ({"checkpoint": tmp_path}, "is a folder"),
        ({"checkpoint": tmp_path / "none" / "run"}, "there is no folder"),
    ]:
        with pytest.raises(LearningError, match=message):
            n.optimize.solve_model(learning=options)
    (tmp_path / "l.yaml").write_text(
        "technologies:\n  solar: {learning_rate: 0.1}\noptions: {checkpoint: x}"
    )
    with pytest.raises(LearningError, match="`checkpoint` names a file of one run"):
        n.learning.read(tmp_path / "l.yaml")


@pytest.mark.core
def test_a_meshed_grid_has_the_same_cycles_however_its_names_are_hashed(monkeypatch):
    """Another process hashes them otherwise, and must still recognise the model."""

    def cycles(prefix):
        n, buses = pypsa.Network(), np.array([f"{prefix}{i:02}" for i in range(16)])
        square = buses.reshape(4, 4)
        starts, ends = np.append(square[:-1], square[:, :-1]), np.append(square[1:], square[:, 1:])
        n.add("Bus", buses)
        n.add("Line", [f"line {i}" for i in range(24)], bus0=starts, bus1=ends, x=0.1)
        return n.cycle_matrix().to_numpy()

    monkeypatch.delenv("PYTHONHASHSEED", raising=False)
    first = cycles("a")
    assert np.linalg.matrix_rank(first) == 9
    np.testing.assert_array_equal(first, cycles("b"))


@pytest.mark.quick_cases(1)
@pytest.mark.core
@pytest.mark.parametrize("method", ["global", "sequential", "binary"])
def test_a_finished_run_is_not_done_again(n, method, tmp_path):
    options = {"method": method, "gap": 1e-5, "checkpoint": tmp_path / "run"}
    first, again = solve(n, **options), solve(n, **options)
    assert again.solves <= 3 < first.solves
    assert again.condition == first.condition
    assert again.objective == pytest.approx(first.objective, 1e-9)
    assert again.lower_bound == pytest.approx(first.lower_bound, 1e-9)
    assert n.c.buses.dynamic["marginal_price"].notna().all(axis=None)
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


def test_a_finished_run_is_replayed_only_under_what_decides_it(n, tmp_path, monkeypatch):
    replays, replay = [], checkpoint.Notes.replay
    monkeypatch.setattr(checkpoint.Notes, "replay", lambda *a: replays.append(1) or replay(*a))
    milp = {"method": "binary", "warm_start": False, "segments": 20, "checkpoint": tmp_path / "run"}

    def is_replayed(solver_options, solver_name="highs", **learning):
        replays.clear()
        n.optimize.solve_model(
            solver_name=solver_name, solver_options=solver_options, learning=milp | learning
        )
        return bool(replays)

    assert not is_replayed({"mip_rel_gap": 0.9})
    assert is_replayed({"mip_rel_gap": 0.9, "threads": 1, "output_flag": True}, time_limit=1e6)
    assert not is_replayed({"mip_rel_gap": 1e-6})
    assert n.learning.report.gap < 0.01
    assert not is_replayed({})
    assert not is_replayed({}, "scip")


@pytest.mark.slow
def test_a_new_start_reopens_a_finished_run_that_is_not_proven(n, tmp_path):
    options, better = SEQUENTIAL | {"checkpoint": tmp_path / "run"}, one_year()
    better.c.generators.static["p_nom_opt"] = 80.0
    assert solve(n, **options).objective > 1.01 * optimum()
    assert solve(n, **options, start=better).objective == pytest.approx(optimum())


@pytest.mark.ci_cases(1)
@pytest.mark.skipif(not pypsa.__version__.startswith("1.4."), reason="it holds PyPSA's own model")
@pytest.mark.parametrize("release", ["0.2", "0.3", "0.4"])
def test_a_checkpoint_of_a_release_is_used_whole(release, tmp_path, monkeypatch):
    path = shutil.copy(saved_work.STORED / f"checkpoint_{release}", tmp_path / "run")
    saved, notes = read_archive(path.read_bytes())
    given, give = [], WarmStart.give_to

    def give_and_count(start, search, **how):
        give(start, search, **how)
        given.append((search.best is not None, search.master.inherited))

    monkeypatch.setattr(WarmStart, "give_to", give_and_count)
    n = saved_work.pathway()
    report = saved_work.run_with_checkpoint(n, path)
    assert given == [(True, len(saved.duals))]
    assert report.solves <= 2
    assert report.condition == "optimal"
    assert report.lower_bound == pytest.approx(notes["lower_bound"], 1e-9)
    # Saved again in today's format, it keeps its columns.
    for gap in (9e-5, 8e-5) * (release == "0.2"):
        n.optimize.solve_model(learning={"method": "global", "gap": gap, "checkpoint": path})
    assert given[-1][0]
    assert given[-1][1] >= len(saved.duals)
    assert list(tmp_path.iterdir()) == [path]


def test_a_killed_run_goes_on_from_what_it_had_saved(n, tmp_path, monkeypatch, caplog):
    save, left = checkpoint.Checkpoint.save, tmp_path / "left"

    def save_and_copy_the_first(self, *args):
        save(self, *args)
        if not left.exists():
            shutil.copy(tmp_path / "run", left)

    monkeypatch.setattr(checkpoint.Checkpoint, "save", save_and_copy_the_first)
    solve(n, **GLOBAL, checkpoint=tmp_path / "run")
    with caplog.at_level(logging.INFO, "pypsa_learning"):
        report = solve(n, **GLOBAL, checkpoint=left)
    assert "resuming from the checkpoint" in caplog.text
    assert (report.condition, report.objective) == ("optimal", pytest.approx(optimum()))


def test_sigterm_keeps_the_plan_and_the_same_call_finishes_it(n, tmp_path, monkeypatch):
    def end_the_job(_):
        signal.raise_signal(signal.SIGTERM)

    # After a signal, the prices and a first bound get a second or so, which a slow machine misses.
    grant = Clock.grant
    monkeypatch.setattr(Clock, "grant", lambda clock, *_, **__: grant(clock, math.inf))
    options = GLOBAL | {"checkpoint": tmp_path / "run"}
    with monkeypatch.context() as patched:
        patched.setattr(tree.BranchAndBound, "_restart", end_the_job)
        cut_short = solve(n, **options)
    assert (cut_short.interrupted, cut_short.condition) == (True, "suboptimal")
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    assert solve(n, **options).objective == pytest.approx(optimum())


@pytest.mark.slow
def test_a_checkpoint_of_other_inputs_is_set_aside(n, tmp_path, caplog):
    """Its bound is above the optimum of the cheaper study."""
    costlier = one_year(capital_cost=2 * TRAP)
    costlier.optimize(learning=GLOBAL | {"checkpoint": tmp_path / "run"})
    saved = (tmp_path / "run").read_bytes()
    assert solve(n, **GLOBAL, checkpoint=tmp_path / "run").objective == pytest.approx(optimum())
    assert "from other inputs" in caplog.text
    assert (tmp_path / "run.other").read_bytes() == saved


@pytest.mark.slow
@pytest.mark.ci
def test_a_search_that_an_outlook_steered_proves_nothing_of_the_true_cost(tmp_path, caplog):
    n, path = examples.village(), tmp_path / "run"
    n.learning.add("solar", learning_rate=0.2, initial_experience=4)
    outlook = n.copy()
    outlook.optimize(multi_investment_periods=True)
    n.optimize.create_model(n.snapshots[:2], multi_investment_periods=True)
    for given in ({"outlook": outlook}, {"outlook": None}):
        n.optimize.solve_model(learning=GLOBAL | {"checkpoint": path} | given)
    assert caplog.text.count("from other inputs") == 1


class MakesAFolder:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_a_damaged_checkpoint_is_set_aside_and_runs_no_code(n, tmp_path, caplog):
    path, code = tmp_path / "run", MakesAFolder(tmp_path / "ran")
    solve(n, **SEQUENTIAL, checkpoint=path)
    whole, with_objects = path.read_bytes(), io.BytesIO()
    np.savez(with_objects, header=np.array([code], dtype=object))
    flipped = whole.replace(b'"lower_bound": ', b'"lower_bound":9')
    damaged = [b"", whole[: len(whole) // 2], flipped, pickle.dumps(code), with_objects.getvalue()]
    for content in damaged:
        path.write_bytes(content)
        solve(n, **SEQUENTIAL, checkpoint=path)
    assert caplog.text.count("is damaged") == len(damaged)
    assert {kept.read_bytes() for kept in tmp_path.glob("run.damaged*")} == set(damaged)
    assert not (tmp_path / "ran").exists()
