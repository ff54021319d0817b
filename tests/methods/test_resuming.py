"""`start` and `checkpoint` change the time taken, and never what is proven."""

import io
import logging
import os
import pickle
import shutil
import signal
import time

import numpy as np
import pytest
from networks import one_year, residual_load, solar_cost

from pypsa_learning import LearningError
from pypsa_learning.methods.proof import tree
from pypsa_learning.runtime import checkpoint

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
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(5)

    options = GLOBAL | {"checkpoint": tmp_path / "run"}
    with monkeypatch.context() as patched:
        patched.setattr(tree.BranchAndBound, "_restart", end_the_job)
        cut_short = solve(n, **options)
    assert (cut_short.interrupted, cut_short.condition) == (True, "suboptimal")
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    assert solve(n, **options).objective == pytest.approx(optimum())


def test_a_checkpoint_of_other_inputs_is_set_aside(n, tmp_path, caplog):
    """Its bound is above the optimum of the cheaper study."""
    costlier = one_year(capital_cost=2 * TRAP)
    costlier.optimize(learning=GLOBAL | {"checkpoint": tmp_path / "run"})
    saved = (tmp_path / "run").read_bytes()
    assert solve(n, **GLOBAL, checkpoint=tmp_path / "run").objective == pytest.approx(optimum())
    assert "from other inputs" in caplog.text
    assert (tmp_path / "run.other").read_bytes() == saved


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
