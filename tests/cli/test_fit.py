import pandas as pd
import pytest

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
