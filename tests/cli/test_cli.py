import io
import sys

import matplotlib.pyplot as plt
import pypsa
import pytest
import xarray as xr
from networks import one_year, residual_load, solar_cost

from pypsa_learning import plot_sweep
from pypsa_learning.cli.main import main
from pypsa_learning.examples import europe

OPTIMUM = solar_cost(24) + 10 * residual_load(24).sum()
pytestmark = pytest.mark.usefixtures("files")


def run(command):
    return main(command.split())


@pytest.mark.slow
@pytest.mark.ci
def test_solve_and_continue(tmp_path, capsys):
    assert run("solve n.nc --learning l.yaml --output out.nc --method global --gap 1e-4") == 0
    assert pypsa.Network("out.nc").learning.report.objective == pytest.approx(OPTIMUM)
    assert f"{OPTIMUM:.7g}" in capsys.readouterr().out
    assert run("solve n.nc --previous out.nc --year 2030 --output next.nc --myopic") == 0
    assert pypsa.Network("next.nc").learning.results["own_experience"].item() >= 26 + 24 - 1e-6
    assert not list(tmp_path.glob(".*"))


def test_by_period_takes_its_window(monkeypatch):
    calls = []

    def by_period(self, window, **arguments):
        calls.append((window, arguments["learning"]))
        return "warning", "infeasible"

    monkeypatch.setattr(type(pypsa.Network().learning), "optimize_by_period", by_period)
    assert run("solve n.nc --learning l.yaml -o out.nc --by-period --window 2 --gap 0.1") == 1
    assert calls == [(2, {"gap": 0.1})]
    assert run("solve n.nc --learning l.yaml -o out.nc --window 2") == 2


def test_no_plan_leaves_the_old_output(tmp_path):
    (tmp_path / "out.nc").write_text("earlier")
    assert run("solve infeasible.nc --learning l.yaml --output out.nc") == 1
    assert (tmp_path / "out.nc").read_text() == "earlier"


@pytest.mark.slow
@pytest.mark.ci
def test_a_failed_export_leaves_the_old_output(tmp_path, monkeypatch):
    def half_written(self, path):
        path.write_text("half")
        raise OSError("disk full")

    (tmp_path / "out.nc").write_text("earlier")
    monkeypatch.setattr(pypsa.Network, "export_to_netcdf", half_written)
    assert run("solve n.nc --learning l.yaml --output out.nc") == 2
    assert (tmp_path / "out.nc").read_text() == "earlier"
    assert not list(tmp_path.glob(".*"))


@pytest.mark.slow
@pytest.mark.ci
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


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("vary", ["initial_experience=5GW", "capital_cost=5EUR/kW"])
def test_a_swept_value_is_not_converted_to_an_unknown_unit(vary, capsys):
    n = pypsa.Network("n.nc")
    n.learning.read("l.yaml")
    n.export_to_netcdf("own.nc")
    assert run(f"sweep own.nc -o s.nc --workers 1 --unit MWW --vary solar.{vary}") == 2
    assert "unit is 'MWW'" in capsys.readouterr().err


def test_init_writes_a_file_that_check_accepts(capsys):
    assert run("init n.nc --output new.yaml") == 0
    assert run("check n.nc --learning new.yaml") == 0
    [row] = [line for line in capsys.readouterr().out.splitlines() if "Generator" in line]
    assert row.split()[:4] == ["solar", "Generator", "solar", "global"]
    assert row.split()[-3:] == ["12", "1", "12"]


@pytest.mark.slow
@pytest.mark.ci
def test_an_odd_name_on_a_windows_console_loses_no_result(tmp_path, monkeypatch):
    name, n = "(H\u2082/ü) $solar^$", one_year()
    n.learning.remove("solar")
    n.add("Carrier", name)
    n.c.generators.static.loc["solar", "carrier"] = name
    n.export_to_netcdf("bare.nc")
    n.learning.add(name, learning_rate=0.2, initial_experience=2)
    n.export_to_netcdf("n.nc")

    def printed(*words):
        monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252"))
        assert main(words) == 0
        console.flush()
        return console.buffer.getvalue()

    assert b"(H\\u2082/\xfc)" in printed("check", "n.nc")
    assert b"(H\\u2082/\xfc)" in printed("solve", "n.nc", "-o", "out.nc", "--write-costs")
    solved = pypsa.Network("out.nc").c.generators.static.loc["solar"]
    assert solved["capital_cost"] * solved["p_nom_opt"] == pytest.approx(solar_cost(24))
    technologies = printed("init", "bare.nc").partition(b"# options")[0]
    (tmp_path / "new.yaml").write_bytes(technologies.replace(b"#  ", b"  "))
    assert b"(H\\u2082/\xfc)" in printed("check", "bare.nc", "--learning", "new.yaml")

    more = ["--workers", "1", "--method", "sequential", "--plot", "s.png", "--regret-plot", "r.png"]
    vary = f"{name}.learning_rate=10%,0.2"
    assert b"least worst regret" in printed("sweep", "n.nc", "-o", "s.nc", "--vary", vary, *more)
    dataset = xr.load_dataset("s.nc")
    assert dataset["objective"][1] == pytest.approx(OPTIMUM)
    assert dataset["regret"].shape == (2, 2)
    assert dataset["_H\u2082_ü) $solar^$.learning_rate"].long_name == f"{name}.learning_rate"
    assert {path.name for path in tmp_path.glob("*.png")} == {"s.png", "r.png"}
    # Read as a formula, this unit could not be drawn.
    ax = plot_sweep(dataset, unit="$t^$")
    ax.figure.draw_without_rendering()
    assert ax.get_ylabel().endswith(r"(\$t^\$)")
    plt.close("all")


@pytest.mark.slow
def test_the_demo(monkeypatch, capsys):
    def small(learning):
        return europe(learning, countries=["ES"])

    monkeypatch.setattr("pypsa_learning.cli.solving.europe", small)
    assert run("demo") == 0
    assert "proven within" in capsys.readouterr().out


ODD_NAMES = [
    *(f"a{sign} b" for sign in "\n\r\t\x1a\x1b\x7f\x85\x9f\xa0\u2028\u2029\ufeff\uffff\U000e0001"),
    *("a:\xa0b", 'a" #\\', " a", "a ", "NO", "1.10", "<<", "*a", "a (GW)", "\U0001f31e"),
    "long " * 300 + "name",
]


def carriers_that_learn(n):
    return sorted(n.c.generators.static["carrier"][n.learning.members.index.unique("name")])


@pytest.mark.ci_cases(1)
@pytest.mark.parametrize("to_console", [False, True])
def test_init_keeps_any_carriers_name_as_it_is(tmp_path, monkeypatch, to_console):
    n, carriers = pypsa.Network(), ["solar", "offshore\x85wind", *ODD_NAMES]
    n.add("Bus", "grid")
    new = {"bus": "grid", "p_nom_extendable": True, "capital_cost": 1, "build_year": 2030}
    n.add("Generator", [f"g{i}" for i in range(len(carriers))], carrier=carriers, **new)
    n.export_to_netcdf("odd.nc")
    file = tmp_path / "new.yaml"
    if to_console:
        with file.open("w", encoding="ascii") as console:
            monkeypatch.setattr(sys, "stdout", console)
            assert run("init odd.nc") == 0
    else:
        assert run("init odd.nc -o new.yaml") == 0
    n.learning.read(file)
    assert carriers_that_learn(n) == sorted(carriers[:2])
    technologies = file.read_text("utf-8").partition("# options")[0]
    file.write_text(technologies.replace("\n#  ", "\n  "), "utf-8")
    n.learning.read(file)
    assert carriers_that_learn(n) == sorted(carriers)


@pytest.mark.slow
def test_a_target_of_experience_binds(tmp_path):
    parameters = "learning_rate: 0.2, initial_experience: 2, min_experience: {2030: 32}"
    (tmp_path / "push.yaml").write_text(f"technologies:\n  solar: {{{parameters}}}")
    assert run("solve n.nc --learning push.yaml --year 2030 -o out.nc") == 0
    learning = pypsa.Network("out.nc").learning
    assert learning.results["new_capacity"].item() == pytest.approx(30)
    assert learning.report.objective == pytest.approx(solar_cost(30) + 10 * residual_load(30).sum())


@pytest.mark.slow
@pytest.mark.ci
def test_the_market_builds_what_pays_at_the_price_that_it_brings_about():
    assert run("solve n.nc --learning l.yaml -o out.nc --market --write-costs") == 0
    solved = pypsa.Network("out.nc")
    assert solved.learning.report.lower_bound is None
    solar, plain = solved.c.generators.static.loc["solar"], pypsa.Network("n.nc")
    assert solar["capital_cost"] * solar["p_nom_opt"] == pytest.approx(
        solar_cost(solar["p_nom_opt"])
    )
    plain.c.generators.static.loc["solar", "capital_cost"] = solar["capital_cost"]
    plain.optimize()
    assert plain.objective == pytest.approx(solved.objective)
