"""What releases have saved is still recognised. tests/saved_work.py made the samples."""

import logging
import shutil
from dataclasses import dataclass, field
from unittest import mock

import numpy as np
import pypsa
import pytest
import saved_work
from saved_work import STORED

from pypsa_learning import LearningError
from pypsa_learning.fingerprint import fingerprint
from pypsa_learning.formulation.program import Program
from pypsa_learning.model.build import build
from pypsa_learning.modes.by_period.planner import PeriodPlanner
from pypsa_learning.presolve.reduction import Layout
from pypsa_learning.saved.least_cost import least_cost
from pypsa_learning.studies.sweep import job

with_their_model = pytest.mark.skipif(
    not pypsa.__version__.startswith("1.4."), reason="a checkpoint holds PyPSA's own model"
)
each_release = pytest.mark.parametrize("release", ["0.3", "0.4"])


def instead_of_a_solve(mode, call):
    """A case with an `extra_functionality` is recognised while its model is built."""
    if call.named["extra_functionality"]:
        build(call)
    raise RuntimeError("solved again")


def test_a_digest_outlasts_new_and_reordered_fields():
    one, two, three = np.eye(3)

    def layout(**new):
        @dataclass
        class Layout:
            slot: np.ndarray
            capacity: np.ndarray
            period: np.ndarray
            note: str | None = None
            weight: np.ndarray = field(default_factory=lambda: np.ones((1, 1)))

        return fingerprint(Layout(three, two, one, **new))

    released = fingerprint([one, two, three])
    assert fingerprint(Layout(one, two, three)) == layout() == layout(weight=np.ones(4)) == released
    assert len({released, layout(note="new"), layout(weight=np.zeros(4))}) == 3
    parts = [*np.eye(7), 0.0, None, ()]
    assert fingerprint(Program(*parts)) == fingerprint(parts)


@with_their_model
@pytest.mark.ci_cases(1)
@pytest.mark.parametrize("kind", saved_work.CHECKPOINTS)
@each_release
def test_a_checkpoint_is_resumed(release, kind, tmp_path, caplog):
    path = shutil.copy(STORED / f"checkpoint_{release}_{kind}", tmp_path / "run")
    with caplog.at_level(logging.INFO, "pypsa_learning"):
        report = saved_work.CHECKPOINTS[kind](path)
    assert ("3 of 3 periods done" if "by_period" in kind else "resuming from") in caplog.text
    assert report.condition == "optimal"
    assert list(tmp_path.iterdir()) == [path]


@with_their_model
@pytest.mark.slow
def test_a_by_period_checkpoint_of_0_3_is_not_used_with_relaxed_commitment(tmp_path, caplog):
    path = shutil.copy(STORED / "checkpoint_0.3_by_period", tmp_path / "run")
    stopped = mock.patch.object(PeriodPlanner, "preview", side_effect=RuntimeError("anew"))
    with stopped, pytest.raises(RuntimeError, match="anew"):
        saved_work.run_by_period(saved_work.pathway(), path, linearized_unit_commitment=True)
    assert "from other inputs" in caplog.text


@with_their_model
@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("name", ["outlook", "shapes", "capped", "share", "fixed"])
@each_release
def test_a_sweep_is_not_solved_again(release, name, tmp_path):
    shutil.copytree(STORED / f"sweeps_{release}" / name, tmp_path, dirs_exist_ok=True)
    files = sorted(tmp_path.iterdir())
    assert saved_work.run_sweep(name, tmp_path)["error"].item() == ""
    assert sorted(tmp_path.iterdir()) == files


@with_their_model
@pytest.mark.ci_cases(1)
@pytest.mark.parametrize("kind", saved_work.CORRECTED_IN_0_4)
def test_a_case_of_0_3_is_solved_again_only_if_0_4_has_corrected_it(kind, tmp_path, caplog):
    shutil.copytree(STORED / "sweeps_0.3" / "corrected", tmp_path, dirs_exist_ok=True)
    with mock.patch.object(job, "run_mode", instead_of_a_solve):
        assert saved_work.run_corrected(kind, False, tmp_path)["error"].item() == ""
        assert "(in 0.4)" not in caplog.text
        assert "solved again" in saved_work.run_corrected(kind, True, tmp_path)["error"].item()
    assert "(in 0.4)" in caplog.text or "extra_functionality no longer makes" in caplog.text


@pytest.mark.slow
@each_release
def test_a_least_cost_holds_until_the_network_changes(release, caplog):
    n = pypsa.Network(STORED / f"least_cost_{release}.nc")
    weights = {"Generator": {"p_nom": dict.fromkeys(n.c.generators.extendables, 1)}}
    arguments = {"weights": weights, "multi_investment_periods": True}
    changed = n.copy()
    changed.c.loads.dynamic["p_set"] += 1
    with pytest.raises(LearningError, match="have changed"):
        changed.optimize.optimize_mga(**arguments)
    assert n.optimize.optimize_mga(**arguments)[0] == "ok"
    if pypsa.__version__.startswith("1.4."):
        assert ("least cost" in caplog.text) == (release == "0.3")


def test_format_4_opens_with_its_target_and_its_least_cost(caplog):
    n = pypsa.Network(STORED / "format4.nc")
    assert n.meta["pypsa_learning"]["format"] == 4
    assert n.learning.results.loc[("wind", "global", 2040), "own_experience"] >= 20 - 1e-6
    assert least_cost(n, n.snapshots) == pytest.approx(n.objective + n.objective_constant)
    assert "least cost" not in caplog.text
