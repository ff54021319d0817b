import pandas as pd
import pytest

from pypsa_learning import LearningError, fit
from pypsa_learning.cli.main import main


@pytest.fixture(autouse=True)
def histories(tmp_path, monkeypatch):
    """Experience doubles each year, and each doubling takes 20% off the cost."""
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame(
        {
            "Price ($/W, in 2020 $)": [100 * 0.8**i for i in range(8)],
            "Yearly output": [1, 3, 2, 4, 6, 5, 7, 8],
            "Cumulative output": [2**i for i in range(8)],
        },
        pd.Index(range(2000, 2008), name="Year"),
    )
    table[::-1].to_excel("history.xlsx")
    table.to_csv("history.csv", sep=";", decimal=",")
    table[:3].to_csv("short.csv")


def run(command):
    return main(command.split())


def test_a_fit_names_its_columns(capsys):
    assert run("fit history.csv") == 0
    printed = capsys.readouterr().out
    assert "against 'Cumulative output', by 'Year'" in printed
    assert "learning rate 20.0%" in printed


@pytest.mark.parametrize(
    "coming", ["--forecast 256 512", "--forecast 2008=256 2009=512", "--growth 1 --steps 2"]
)
def test_a_forecast_follows_the_curve(coming):
    assert run(f"fit history.xlsx {coming} -o forecast.csv") == 0
    forecast = pd.read_csv("forecast.csv", index_col=0)["cost"]
    assert forecast.to_dict() == pytest.approx({2008: 100 * 0.8**8, 2009: 100 * 0.8**9})


def test_uneven_dates_give_one_forecast_however_they_are_written(capsys):
    years = [1990, 2000, 2010, 2018, 2019, 2020]
    columns = {"cost": [50, 39, 15, 9, 8.6, 7.9], "experience": [1, 4, 30, 200, 250, 310]}

    def forecast(labels):
        return fit(**pd.DataFrame(columns, labels)).forecast([600]).to_numpy()

    expected = forecast(years)
    assert expected != pytest.approx(forecast(range(6)))
    assert forecast([f"31.12.{year}" for year in years]) == pytest.approx(expected)
    with pytest.raises(LearningError, match="'today' is none"):
        forecast([*(f"31.12.{year}" for year in years[:-1]), "today"])
    pd.DataFrame(columns, [f"01/07/{year}" for year in years]).to_csv("dated.csv")
    assert run("fit dated.csv") == 2
    assert run("fit dated.csv --dates day-first --forecast 600 -o out.csv") == 0
    assert "from 1990-07-01 to 2020-07-01" in capsys.readouterr().out
    assert pd.read_csv("out.csv", index_col=0).to_numpy() == pytest.approx(expected)


def test_a_fan_chart(tmp_path):
    assert run("fit history.csv --growth 0.2 --plot fan.svg") == 0
    assert "<!-- Price ($/W, in 2020 $) -->" in (tmp_path / "fan.svg").read_text().replace("\\", "")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("short.csv", "there are 3"),
        ("history.csv --experience yearly", "experience falls from 3 to 2 at 2002"),
        ("history.csv --forecast 100", "including the history's 128"),
        ("history.csv --growth 20", "as 0.2 is for 20%"),
        ("history.csv -o forecast.csv", "Add --forecast or --growth"),
        ("history.csv --growth 0.1 -o history.csv", "is the history itself"),
        ("none.csv", "cannot be opened"),
    ],
)
def test_a_users_mistake_gets_a_message(arguments, message, capsys):
    assert run(f"fit {arguments}") == 2
    assert message in capsys.readouterr().err


def test_a_control_is_held_apart(tmp_path, capsys):
    silicon = [9, 14, 30, 21, 8, 5, 7, 4]
    rows = [f"{2000 + k},{100 * 0.8**k * s**0.3},{2**k},{s}" for k, s in enumerate(silicon)]
    (file := tmp_path / "h.csv").write_text("\n".join(["year,cost,cumulative MW,silicon", *rows]))
    assert main(["fit", str(file), "--control", "silicon"]) == 0
    assert "20.0%" in capsys.readouterr().out
    assert main(["fit", str(file), "--control", "cost"]) == 2
    assert main(["fit", str(file), "--control", "silver"]) == 2
    assert "--control" in capsys.readouterr().err.splitlines()[-1]
