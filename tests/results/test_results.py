import logging
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa
import pytest
from networks import one_year, random_pathway
from toy import Toy, random_toy, vintages

from pypsa_learning import LearningError
from pypsa_learning.results.report import percent

YEARS = [2020, 2030, 2040]
CURVE = {"learning_rate": 0.2, "initial_experience": 2}
MULTI = {"multi_investment_periods": True}
STORED = Path(__file__).parents[1] / "stored"


@pytest.mark.parametrize("seed", [0, 1, 2, 5, 9, 14])
def test_the_marginal_cost_is_a_finite_difference(seed):
    toy = random_toy(seed)
    name, curve = next(iter(toy.technologies.items()))
    toy.technologies, toy.fuel = {name: curve}, [0] * len(toy.years)
    toy.plants = toy.plants[: len(toy.years)]
    built, n = np.array([2.0, 5, 3])[: len(toy.years)], toy.network()
    n.c.generators.static["p_nom_opt"] = [0, *built]
    results = n.learning.evaluate()
    for p, (plant, step) in enumerate(zip(toy.plants, 1e-4 * np.eye(len(built)), strict=True)):
        own = np.dot(toy.weights, toy.active(plant)) * plant.cost * (1 - curve.get("share", 1))
        slope = (toy.cost(built + step) - toy.cost(built - step)) / 2e-4 - own
        row = results.iloc[p]
        assert row["last_unit_cost"] - row["learning_value"] == pytest.approx(slope, 1e-4, 1e-4)


def test_the_value_of_learning_is_the_later_saving():
    n = Toy(YEARS[:2], [2, 6], [9, 9], vintages(YEARS[:2], 1), {"solar": CURVE}).solved()
    # One more unit at first moves the second period's four units from 4..8 to 5..9.
    np.testing.assert_allclose(n.learning.results["learning_value"], [0.8 - 0.64, 0], atol=1e-9)
    np.testing.assert_allclose(n.learning.results["last_unit_cost"], [2 * 0.8, 0.64])
    pd.testing.assert_frame_equal(n.learning.evaluate(), n.learning.results)


@pytest.mark.parametrize(
    ("curve", "plants", "message"),
    [
        ({"max_experience": 5}, {}, "reaches max_experience"),
        ({}, {"most": 2}, "up to the bound of every member"),
        ({}, {}, "massively and early"),
    ],
)
def test_plans_that_deserve_a_second_look(curve, plants, message, caplog):
    Toy(YEARS, [30] * 3, [9] * 3, vintages(YEARS, 1, **plants), {"solar": CURVE | curve}).solved()
    [warning] = [
        entry.message
        for entry in caplog.records
        if entry.name.startswith("pypsa_learning") and entry.levelno == logging.WARNING
    ]
    assert message in warning
    assert "max_growth" in warning


def test_one_closing_line(caplog):
    with caplog.at_level(logging.INFO):
        n = random_pathway()
        n.optimize(**MULTI, learning={"method": "sequential"})
    [line] = [entry.message for entry in caplog.records if "on the exact curves" in entry.message]
    assert f"cost {n.objective:.7g}" in line
    assert percent(n.learning.report.gap) in line
    assert "'method': 'global'" in line
    assert "could not be mapped" not in caplog.text


def test_a_printed_gap_is_rounded_up():
    gaps = 0.012301, 0.01, 0, np.float64(0.5)
    assert [percent(gap) for gap in gaps] == ["1.24%", "1%", "0%", "50%"]


def test_printing_keeps_names_as_text():
    n = one_year()
    n.learning.remove("solar")
    n.learning.add("<b>pv</b>", members="solar", **CURVE)
    assert "Not solved yet" in repr(n.learning)
    n.optimize()
    assert "&lt;b&gt;pv" in n.learning._repr_html_()
    assert f"{n.objective:.7g}" in repr(n.learning)
    assert n.learning.technologies.loc["<b>pv</b>", "learning_rate"] == 0.2


def test_everything_survives_copies_and_files(tmp_path):
    n = random_pathway()
    n.learning.add(
        "cable", learning_rate=0.1, initial_experience=3, rest_of_world={2020: 9, 2040: 90}
    )
    n.optimize(**MULTI, learning={"method": "sequential"})
    n.meta = {"from": "a workflow that replaces meta"}
    n.export_to_netcdf(tmp_path / "n.nc")
    n.export_to_csv_folder(tmp_path / "csv")
    for other in (n.copy(), pypsa.Network(tmp_path / "n.nc"), pypsa.Network(tmp_path / "csv")):
        pd.testing.assert_frame_equal(other.learning.technologies, n.learning.technologies)
        pd.testing.assert_frame_equal(other.learning.results, n.learning.results)
        assert other.learning.report == n.learning.report
        other.optimize(**MULTI, learning={"method": "sequential"})
        pd.testing.assert_frame_equal(other.learning.results, n.learning.results)
    program = "import pypsa, sys; print(pypsa.Network(sys.argv[1]).statistics.capex().sum().sum())"
    plain = subprocess.run(
        [sys.executable, "-c", program, tmp_path / "n.nc"], capture_output=True, check=True
    )
    assert float(plain.stdout) == pytest.approx(n.statistics.capex().sum().sum())


def test_format_1_opens_whole():
    n = pypsa.Network(STORED / "format1.nc")
    assert n.meta["pypsa_learning"]["format"] == 1
    assert n.learning.report.objective == pytest.approx(n.objective)
    pd.testing.assert_frame_equal(n.learning.evaluate(), n.learning.results)
    stored = n.learning.technologies
    n.learning.read(STORED / "format1.yaml")
    pd.testing.assert_frame_equal(n.learning.technologies, stored)


@pytest.mark.parametrize(("data", "message"), [({"format": 99}, "Upgrade"), ("text", "damaged")])
def test_unreadable_stored_data_is_refused(data, message):
    n = one_year()
    n.meta["pypsa_learning"] = data
    with pytest.raises(LearningError, match=message):
        n.optimize()
