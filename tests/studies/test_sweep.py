import _thread
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import Future
from types import SimpleNamespace

import linopy
import numpy as np
import pypsa
import pytest
import xarray as xr
from networks import one_year, residual_load
from scipy import stats

from pypsa_learning import LearningError, open_sweep, plot_sweep, sweep
from pypsa_learning.studies.sweep.cases import list_cases
from pypsa_learning.studies.sweep.run import share_threads
from pypsa_learning.studies.sweep.schedule import Processes

RATES = [0.05, 0.2, 0.3]
CASES = {"solar.learning_rate": RATES}


def optimum(rate):
    built, a = np.array([0, 10, 24, 80]), np.log2(1 - rate) + 1
    return (24 / a * ((1 + built / 2) ** a - 1) + 10 * residual_load(built).sum(axis=1)).min()


def dies_at(rate, marker=None):
    """An extra_functionality that ends its process in one case; with a marker, only once."""

    def maybe_die(n, snapshots):
        if n.learning.technologies.loc["solar", "learning_rate"] == rate and not (
            marker and marker.exists()
        ):
            if marker:
                marker.touch()
            os._exit(1)

    return maybe_die


@pytest.mark.slow
@pytest.mark.ci
def test_a_grid_with_a_failed_case_is_resumed_and_opened(tmp_path):
    n, folder = one_year(), tmp_path / "cases"
    first = sweep(n, {"solar.learning_rate": RATES[:2]}, workers=1, folder=folder)
    dataset = sweep(n, {"solar.learning_rate": [*RATES, 20]}, workers=1, folder=folder)
    np.testing.assert_allclose(dataset["objective"], [*map(optimum, RATES), np.nan])
    assert dataset["seconds"][:2].equals(first["seconds"])
    assert len(list(folder.iterdir())) == 3
    xr.testing.assert_identical(open_sweep(folder), dataset.isel(case=slice(3)))
    assert "did you mean 0.2" in dataset["error"][3].item()
    assert dataset["new_capacity"].dims == ("case", "technology", "region", "period")
    np.testing.assert_allclose(
        dataset["built"].sel(carrier="solar"), dataset["new_capacity"].squeeze()
    )
    assert n.learning.report is None
    dataset.to_netcdf(tmp_path / "sweep.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "sweep.nc"), dataset)


@pytest.mark.slow
@pytest.mark.ci
def test_processes_have_our_options_and_survive_a_case_that_kills_its_worker():
    die = dies_at(0.3)

    def check_and_die(n, snapshots):
        assert pypsa.options.params.statistics.round == 3
        assert linopy.options["display_max_rows"] == 5
        die(n, snapshots)

    with pypsa.option_context("params.statistics.round", 3), linopy.options:
        linopy.options(display_max_rows=5)
        arguments = {"extra_functionality": check_and_die, "learning": {"gap": 1e-3}}
        dataset = sweep(one_year(), CASES, workers=2, **arguments)
    np.testing.assert_allclose(dataset["objective"], [optimum(0.05), optimum(0.2), np.nan])
    assert dataset["condition"].to_numpy().tolist() == ["optimal", "optimal", "failed"]


STUDY_THAT_HANGS = """
import os, pathlib, sys, threading
from networks import one_year
from pypsa_learning import sweep

def hang(n, snapshots):
    if n.learning.technologies.loc["solar", "learning_rate"] == 0.3:
        pathlib.Path(sys.argv[1], "hangs").touch()
        threading.Event().wait()

cases = {"solar.learning_rate": [0.2, 0.3]}
try:
    sweep(one_year(), cases, workers=2, folder=sys.argv[1], extra_functionality=hang)
except KeyboardInterrupt:
    sys.exit(3)
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="sends signals to a group of processes")
@pytest.mark.parametrize(
    ("to_all", "name"), [pytest.param(True, "SIGTERM", marks=pytest.mark.ci), (False, "SIGKILL")]
)
def test_a_signal_ends_the_workers_and_keeps_the_finished_cases(to_all, name, tmp_path):
    psutil = pytest.importorskip("psutil")
    command = [sys.executable, "-c", STUDY_THAT_HANGS, tmp_path]
    paths = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    with subprocess.Popen(command, env=paths, start_new_session=True) as study:
        while not ((tmp_path / "hangs").exists() and list(tmp_path.glob("[!.]*.json"))):
            assert study.poll() is None
            time.sleep(0.1)
        workers = psutil.Process(study.pid).children()
        (os.killpg if to_all else os.kill)(study.pid, getattr(signal, name))
    assert study.returncode in (3, -getattr(signal, name))
    assert len(workers) >= 2
    for _ in range(200):  # only a guard against hanging
        _, left = psutil.wait_procs(workers, timeout=1)
        if not (left := [worker for worker in left if worker.status() != psutil.STATUS_ZOMBIE]):
            break
    assert left == []
    assert open_sweep(tmp_path)["objective"].item() == pytest.approx(optimum(0.2))


@pytest.mark.slow
@pytest.mark.ci
def test_ctrl_c_ends_a_sweep_in_this_process(tmp_path):
    def interrupt(n, snapshots):
        if list(tmp_path.iterdir()):
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        sweep(one_year(), CASES, workers=1, folder=tmp_path, extra_functionality=interrupt)
    assert open_sweep(tmp_path).sizes["case"] == 1


def test_ctrl_c_is_heard_by_a_wait_that_no_signal_ends(monkeypatch):
    """As on Windows, `interrupt_main` only sets a flag, which is read between two waits."""
    case = Future()
    monkeypatch.setattr(Processes, "_new_pool", lambda _: SimpleNamespace(submit=lambda _: case))
    workers = Processes(1)
    workers.submit(0, dict)
    ctrl_c = threading.Timer(0.05, _thread.interrupt_main)
    guard_against_hanging = threading.Timer(60, case.set_result, [{}])
    guard_against_hanging.start()
    with pytest.raises(KeyboardInterrupt):
        ctrl_c.start(), workers.next_finished()
    guard_against_hanging.cancel()
    assert not case.done()


@pytest.mark.slow
@pytest.mark.ci
def test_labels_are_the_values_that_were_solved(tmp_path):
    n = one_year()
    n.learning.add("solar", learning_rate=0.2, initial_experience=2, floor=0.6, overwrite=True)
    cases = [
        {"solar.floor": None, "solar.max_experience": 99},
        {"solar.progress_ratio": 0.7},
        {"solar.learning_rate": 7},
    ]
    dataset = sweep(n, cases, workers=1, folder=tmp_path)
    assert dataset["objective"][0] == pytest.approx(optimum(0.2))
    expected = {
        "solar.floor": [0, 0.6, 0.6],
        "solar.max_experience": [99, np.nan, np.nan],
        "solar.progress_ratio": [0.8, 0.7, 0.8],
        "solar.learning_rate": [0.2, 0.3, 7],
    }
    for key, values in expected.items():
        np.testing.assert_array_equal(dataset[key], values)
    np.testing.assert_array_equal(open_sweep(tmp_path)["solar.floor"], [0, 0.6])


def test_an_argument_that_cannot_be_sent_is_named(caplog):
    n, lock = one_year(), threading.Lock()
    arguments = {"extra_functionality": lambda *_: lock.locked()}
    with pytest.raises(LearningError, match="'extra_functionality' cannot be sent"):
        sweep(n, CASES, workers=2, **arguments)
    dataset = sweep(n, {"solar.learning_rate": [0.2, 9]}, **arguments)
    assert dataset["objective"][0] == pytest.approx(optimum(0.2))
    assert "this one does all" in caplog.text


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_midway(tmp_path):
    distributed = pytest.importorskip("distributed")
    marker = tmp_path / "died"
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        dataset = sweep(one_year(), CASES, client=client, extra_functionality=dies_at(0.3, marker))
    assert marker.exists()
    np.testing.assert_allclose(dataset["objective"], list(map(optimum, RATES)))


@pytest.mark.parametrize(
    ("threads", "workers", "expected"), [(8, 3, (3, 2)), (2, 4, (2, 1)), (1, None, (1, 1))]
)
def test_workers_share_the_threads(threads, workers, expected):
    count, arguments = share_threads({"solver_options": {"Threads": threads}}, workers, 16)
    assert (count, arguments["solver_options"]["Threads"]) == expected
    count, arguments = share_threads({"solver_options": {}, "threads": threads}, workers, 16)
    assert (count, arguments["threads"]) == expected


def test_samples_are_seeded_and_even():
    ranges = {"a.floor": (0.1, 0.3), "a.learning_rate": stats.norm(0.2, 0.01)}
    cases = list_cases(ranges, 10, 7, ["a"])
    assert cases == list_cases(ranges, 10, 7, ["a"]) != list_cases(ranges, 10, 8, ["a"])
    assert sorted(int((case["a.floor"] - 0.1) / 0.02) for case in cases) == list(range(10))


def test_misspelt_parameters_stop_it_at_once():
    with pytest.raises(LearningError, match=r"(?s)'solar'.*'floor'"):
        sweep(one_year(), {"sollar.floor": [0], "solar.flor": [0]})


@pytest.mark.slow
def test_the_plot_marks_where_the_plan_tips():
    n = one_year()
    n.add(
        "Generator",
        "wind",
        bus="a",
        carrier="wind",
        p_nom_extendable=True,
        capital_cost=12,
        p_max_pu=[0.1, 1, 0.5, 0],
    )
    n.learning.add("wind", learning_rate=0.15, initial_experience=2)
    dataset = sweep(n, {"solar.learning_rate": [0.05, 0.1, 0.2], "solar.floor": [0]}, workers=1)
    [span] = plot_sweep(dataset).patches
    assert [span.get_x(), span.get_x() + span.get_width()] == pytest.approx([0.1, 0.2])
    legend = plot_sweep(dataset, "solar.learning_rate", "solar.floor").get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["solar", "wind"]
