import re
import signal

import pypsa
import pytest
import xarray as xr
from networks import residual_load, solar_cost

from pypsa_learning.cli.main import main
from pypsa_learning.methods import run as methods_run

pytestmark = pytest.mark.usefixtures("files")
STUDY = "n.nc --learning l.yaml -o out.nc"
CAPPED = solar_cost(10) + 10 * residual_load(10).sum()


def run(command):
    return main(command.split())


@pytest.mark.core
def test_extra_functionality_binds_the_plan_of_a_dated_network():
    assert run(f"solve {STUDY} --extra-functionality scripts/own.py:cap_solar --year 2035") == 0
    learning = pypsa.Network("out.nc").learning
    assert (learning.report.objective, learning.year) == (pytest.approx(CAPPED), 2035)


def test_sigterm_keeps_the_plan_and_a_second_one_the_file(tmp_path, monkeypatch):
    def after_sigterm(function):
        def call(*arguments):
            signal.raise_signal(signal.SIGTERM)
            return function(*arguments)

        return call

    handler = signal.getsignal(signal.SIGTERM)
    for owner, name in (
        (methods_run, "repair_plan"),
        (methods_run, "price_plan"),
        (pypsa.Network, "export_to_netcdf"),
    ):
        monkeypatch.setattr(owner, name, after_sigterm(getattr(owner, name)))
    assert run(f"solve {STUDY} --checkpoint progress") == 130
    report = pypsa.Network("out.nc").learning.report
    assert report.interrupted
    assert report.objective == pytest.approx(solar_cost(24) + 10 * residual_load(24).sum())
    assert (tmp_path / "progress").exists()
    assert signal.getsignal(signal.SIGTERM) is handler


@pytest.mark.slow
def test_extra_functionality_reaches_the_workers_of_a_sweep():
    own = "--extra-functionality scripts/own.py:cap_solar"
    assert run(f"sweep {STUDY} {own} --vary solar.learning_rate=0.2 --workers 2") == 0
    assert xr.load_dataset("out.nc")["objective"].item() == pytest.approx(CAPPED)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--extra-functionality scripts/own.py", "name a file and a function"),
        ("--extra-functionality none.py:f", "there is no file none.py"),
        ("--extra-functionality scripts/own.py:cap_sola", "Did you mean 'cap_solar'"),
        ("--extra-functionality scripts/own.py:of_a_workflow", "must take (n, snapshots)"),
        ("--extra-functionality scripts/own.py:faulty", "own.py, line 9: KeyError"),
        ("--extra-functionality scripts/typo.py:f", "typo.py is not Python"),
        ("--start none.nc", "start: There is no network at none.nc"),
        ("--solver-options threads", "Write it as in --solver-options threads=4"),
        ("--solver-options threads=1 threads=2", "'threads' is given twice"),
        ("--solver-options l.yaml", "must consist of `option: value` lines"),
    ],
)
def test_a_faulty_argument_gets_a_message(arguments, message, capsys, tmp_path):
    assert run(f"solve {STUDY} {arguments}") == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out.nc").exists()


def test_solver_options_arrive_with_their_types(tmp_path, calls):
    (tmp_path / "set.yaml").write_text("threads: 8\nrun_crossover: off\nsmall_matrix_value: 1.e-6")
    named = "threads=1 parallel=on output_flag=false ipm_optimality_tolerance=1e-4"
    assert run(f"solve {STUDY} --solver-options {named} set.yaml") == 1
    assert repr(calls[0]["solver_options"]) == (
        "{'threads': 1, 'run_crossover': 'off', 'small_matrix_value': 1e-06, 'parallel': 'on', "
        "'output_flag': False, 'ipm_optimality_tolerance': 0.0001}"
    )


@pytest.mark.slow
@pytest.mark.ci
def test_a_limit_that_pypsa_does_not_build_is_refused_even_if_nothing_learns(capsys):
    n = pypsa.Network("n.nc")
    n.c.generators.static["p_nom_extendable"] = False
    n.add("GlobalConstraint", "CO2Limit", type="co2_atmosphere", sense="<=", constant=5)
    n.export_to_netcdf("n.nc")
    assert run("check n.nc --learning l.yaml") == 0
    assert "Warning: PyPSA does not build 'CO2Limit'" in capsys.readouterr().out
    assert run(f"solve {STUDY}") == 2
    assert "'CO2Limit' would not hold" in capsys.readouterr().err


@pytest.fixture
def calls(monkeypatch):
    """The keywords of each `n.optimize`, which solves nothing."""
    made = []

    def optimize(self, **arguments):
        made.append(arguments)
        return "warning", "infeasible"

    monkeypatch.setattr(type(pypsa.Network().optimize), "__call__", optimize)
    return made


def test_an_absolute_gap_comes_without_the_default_gap(calls):
    assert run(f"solve {STUDY} --absolute-gap 2e8") == 1
    assert calls[0]["learning"] == {"absolute_gap": 2e8}


@pytest.mark.ci_cases(1)
@pytest.mark.parametrize(
    ("meta", "column", "words"),
    [
        ({"build_shape_options": {}}, "a", "PyPSA-Earth.*battery.*sequestration.*land use"),
        ({"model_topology": {}}, "a", "PyPSA-USA.*land use"),
        ({}, "land_region", "PyPSA-USA.*land use"),
        ({"pypsa_eur": {}}, "a", "PyPSA-Eur.*battery"),
    ],
)
def test_the_constraints_that_a_workflows_file_lacks_are_named(
    meta, column, words, calls, caplog, capsys
):
    run(f"solve {STUDY}")
    n = pypsa.Network("n.nc")
    n.meta, n.c.generators.static[column] = meta, "north"
    n.export_to_netcdf("n.nc")
    run(f"solve {STUDY} --extra-functionality scripts/own.py:cap_solar")
    assert "solve script" not in caplog.text
    run(f"solve {STUDY}")
    assert re.search(words, caplog.text)
    assert run("check n.nc --learning l.yaml") == 0
    assert re.search(words, capsys.readouterr().out)


@pytest.mark.slow
@pytest.mark.ci
def test_a_real_network_of_pypsa_earth_is_recognised(shared_data, capsys):
    assert (
        main(["check", str(shared_data / "networks/earth_kenya.nc"), "--learning", "l.yaml"]) == 0
    )
    assert "from PyPSA-Earth" in capsys.readouterr().out
