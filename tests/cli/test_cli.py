import pypsa
import pytest
import xarray as xr
from networks import residual_load, solar_cost

from pypsa_learning.cli.main import main

OPTIMUM = solar_cost(24) + 10 * residual_load(24).sum()
pytestmark = pytest.mark.usefixtures("files")


def run(command):
    return main(command.split())


def test_solve_and_continue(tmp_path, capsys):
    assert run("solve n.nc --learning l.yaml --output out.nc --method global --gap 1e-4") == 0
    assert pypsa.Network("out.nc").learning.report.objective == pytest.approx(OPTIMUM)
    assert f"{OPTIMUM:.7g}" in capsys.readouterr().out
    assert run("solve n.nc --previous out.nc --year 2030 --output next.nc --myopic") == 0
    assert pypsa.Network("next.nc").learning.results["own_experience"].item() >= 26 + 24 - 1e-6
    assert not list(tmp_path.glob(".*"))


def test_no_plan_leaves_the_old_output(tmp_path):
    (tmp_path / "out.nc").write_text("earlier")
    assert run("solve infeasible.nc --learning l.yaml --output out.nc") == 1
    assert (tmp_path / "out.nc").read_text() == "earlier"


def test_a_failed_export_leaves_the_old_output(tmp_path, monkeypatch):
    def half_written(self, path):
        path.write_text("half")
        raise OSError("disk full")

    (tmp_path / "out.nc").write_text("earlier")
    monkeypatch.setattr(pypsa.Network, "export_to_netcdf", half_written)
    assert run("solve n.nc --learning l.yaml --output out.nc") == 2
    assert (tmp_path / "out.nc").read_text() == "earlier"
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("check n.nc --learning bad.yaml", "did you mean 0.2"),
        ("check n.nc --learning none.yaml", "cannot be opened"),
        ("check none.nc", "no network at"),
        ("check bad.nc", "not a PyPSA network"),
        ("check n.nc", "no technologies"),
        ("solve n.nc --learning l.yaml --output no/out.nc", "cannot be written to"),
        ("solve n.nc --learning l.yaml --output out.nc --method best", "'auto'"),
        ("init n.nc --output l.yaml", "exists already"),
        ("sweep n.nc --learning l.yaml --output s.nc --vary solar.floor=low", "not a number"),
    ],
)
def test_a_users_mistake_gets_a_message(command, message, capsys):
    assert run(command) == 2
    assert message in capsys.readouterr().err


def test_init_writes_a_file_that_check_accepts(capsys):
    assert run("init n.nc --output new.yaml") == 0
    assert run("check n.nc --learning new.yaml") == 0
    [row] = [line for line in capsys.readouterr().out.splitlines() if "Generator" in line]
    assert row.split()[:4] == ["solar", "Generator", "solar", "global"]
    assert row.split()[-3:] == ["12", "1", "12"]


def test_sweep(tmp_path, capsys):
    vary = "--vary solar.learning_rate=10%,0.2 --workers 1 --plot s.png --regret-plot r.png"
    assert run(f"sweep n.nc --learning l.yaml --output s.nc {vary}") == 0
    assert xr.load_dataset("s.nc")["objective"][1] == pytest.approx(OPTIMUM)
    assert (tmp_path / "s.png").exists()
    assert (tmp_path / "r.png").exists()
    assert xr.load_dataset("s.nc")["regret"].shape == (2, 2)
    assert "has the least worst regret" in capsys.readouterr().out
