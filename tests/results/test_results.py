import logging
import subprocess
import sys
from logging.handlers import BufferingHandler
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa
import pytest
from networks import one_year
from toy import Plant, Toy, random_toy, vintages

from pypsa_learning import LearningError
from pypsa_learning.history.replay import stored_membership
from pypsa_learning.results.report import percent
from pypsa_learning.results.table import plan_warnings
from pypsa_learning.results.written_costs import write_costs
from pypsa_learning.saved.least_cost import least_cost

YEARS = [2020, 2030, 2040]
CURVE = {"learning_rate": 0.2, "initial_experience": 2}
MULTI = {"multi_investment_periods": True}
QUICK = {"learning": {"method": "sequential"}}
STORED = Path(__file__).parents[1] / "stored"


@pytest.mark.quick_cases(3)
@pytest.mark.parametrize("seed", [0, 1, 2, 5, 9, 14])
def test_the_marginal_cost_is_a_finite_difference(seed):
    toy = random_toy(seed)
    name, curve = next(iter(toy.technologies.items()))
    toy.technologies, toy.fuel = {name: curve}, [0] * len(toy.years)
    toy.plants = toy.plants[: len(toy.years)]
    built, n = np.array([2.0, 5, 3])[: len(toy.years)], toy.network()
    n.c.generators.static["p_nom_opt"] = [0, *built]
    results = n.learning.evaluate()
    for p, step in enumerate(1e-4 * np.eye(len(built))):
        slope = (toy.cost(built + step) - toy.cost(built - step)) / 2e-4
        row = results.iloc[p]
        assert row["last_unit_cost"] - row["learning_value"] == pytest.approx(slope, 1e-4, 1e-4)
        assert row["marginal_cost"] == pytest.approx(slope, 1e-4, 1e-4)


def test_the_last_unit_has_its_whole_price():
    curves = {"cells": CURVE | {"members": {"solar": 2}, "share": 0.5}}
    curves |= {"frames": CURVE | {"members": {"solar": 1}, "share": 0.2, "initial_experience": 3}}
    plants = [Plant("pv", 2020, 10, 10), Plant("dear", 2020, 30, 10), Plant("pv", 2030, 10, 10)]
    n = Toy(YEARS[:2], [0, 0], [0, 0], [*plants, Plant("dear", 2030, 30)], curves, [4, 1]).network()
    n.c.generators.static.loc["pv-2020", "p_nom_opt"] = 3
    # Cells double twice and frames once. In 2030 nothing is built, and the cheaper plant counts.
    price = 3 + 5 * 0.64 + 2 * 0.8
    expected = [4 * price / 2, price / 2, 4 * price, price]
    np.testing.assert_allclose(n.learning.evaluate()["last_unit_cost"], expected)


def test_the_value_of_learning_is_the_later_saving():
    n = Toy(YEARS[:2], [2, 6], [9, 9], vintages(YEARS[:2], 1), {"solar": CURVE}).network()
    n.c.generators.static["p_nom_opt"] = [0, 2.0, 4]
    # One more unit at first moves the second period's four units from 4..8 to 5..9.
    results = n.learning.evaluate()
    np.testing.assert_allclose(results["learning_value"], [0.8 - 0.64, 0], atol=1e-9)
    np.testing.assert_allclose(results["last_unit_cost"], [2 * 0.8, 0.64])


@pytest.mark.parametrize(
    ("curve", "plants", "built", "message"),
    [
        ({"max_experience": 5}, {}, [3, 0, 0], "reaches max_experience"),
        ({}, {"most": 2}, [2, 2, 2], "up to the bound of every member"),
        ({}, {}, [30, 0, 0], "massively and early"),
        ({"learning_rate": 0}, {"most": 1e4}, [1e4, 0, 0], None),
    ],
)
def test_plans_that_deserve_a_second_look(curve, plants, built, message):
    n = Toy(
        YEARS, [30] * 3, [9] * 3, vintages(YEARS, 1, **plants), {"solar": CURVE | curve}
    ).network()
    n.c.generators.static["p_nom_opt"] = [0.0, *built]
    warnings = plan_warnings(n, stored_membership(n), n.learning.evaluate(), True)
    assert [message in text and "growth" in text for text in warnings] == [True] * bool(message)


@pytest.fixture(scope="module")
def logged():
    """A solved pathway of two technologies, and what its solve logged."""
    plants = vintages(YEARS[:2], 1) + vintages(YEARS[:2], 1.1, "wind", carrier="wind")
    wind = {"learning_rate": 0.1, "initial_experience": 3, "rest_of_world": {2020: 9, 2040: 90}}
    n = Toy(YEARS[:2], [2, 6], [9, 9], plants, {"solar": CURVE, "wind": wind}, [9, 7]).network()
    n.learning.add("<b>pv</b>", members="solar", share=1e-7, **CURVE)
    assert "Not solved yet" in repr(n.learning)
    root, log = logging.getLogger(), BufferingHandler(10_000)
    level = root.level
    root.addHandler(log)
    root.setLevel(logging.INFO)
    try:
        n.optimize(**MULTI, **QUICK)
    finally:
        root.removeHandler(log)
        root.setLevel(level)
    return n, [entry.getMessage() for entry in log.buffer]


@pytest.mark.slow
@pytest.mark.ci
def test_one_closing_line(logged):
    n, messages = logged
    [line] = [message for message in messages if "on the exact curves" in message]
    assert f"cost {n.objective:.7g}" in line
    assert percent(n.learning.report.gap) in line
    assert ("'method': 'global'" in line) == (n.learning.report.gap > 1e-6)
    assert not any("could not be mapped" in message for message in messages)


def test_a_printed_gap_is_rounded_up():
    gaps = 0.012301, 0.01, 0, np.float64(0.5)
    assert [percent(gap) for gap in gaps] == ["1.24%", "1%", "0%", "50%"]


def test_printing_keeps_names_as_text(logged):
    n, _ = logged
    assert "&lt;b&gt;pv" in n.learning._repr_html_()
    assert f"{n.objective:.7g}" in repr(n.learning)
    assert n.learning.technologies.loc["<b>pv</b>", "learning_rate"] == 0.2


@pytest.mark.core
def test_everything_survives_copies_and_files(logged, tmp_path):
    n, _ = logged
    pd.testing.assert_frame_equal(n.learning.evaluate(), n.learning.results)
    n.meta = {"from": "a workflow that replaces meta"}
    n.export_to_netcdf(tmp_path / "n.nc")
    n.export_to_csv_folder(tmp_path / "csv")
    for other in (n.copy(), pypsa.Network(tmp_path / "csv"), pypsa.Network(tmp_path / "n.nc")):
        pd.testing.assert_frame_equal(other.learning.technologies, n.learning.technologies)
        pd.testing.assert_frame_equal(other.learning.results, n.learning.results)
        pd.testing.assert_frame_equal(other.learning.ledger(), n.learning.ledger())
        assert other.learning.report == n.learning.report
        # The inputs are the same, so a solve would be.
        assert least_cost(other, other.snapshots) == pytest.approx(n.objective)
    other.optimize(**MULTI, **QUICK)
    pd.testing.assert_frame_equal(other.learning.results, n.learning.results)


@pytest.mark.slow
def test_plain_pypsa_shows_the_costs_paid_once(logged, tmp_path):
    n = logged[0].copy()
    n.export_to_netcdf(tmp_path / "kept.nc")
    write_costs(n)
    n.export_to_netcdf(tmp_path / "written.nc")
    program = (
        "import pypsa, sys\n"
        "for path in sys.argv[1:]: print(pypsa.Network(path).statistics.capex().sum().sum())"
    )
    plain = subprocess.run(
        [sys.executable, "-c", program, *tmp_path.glob("*.nc")], capture_output=True, check=True
    )
    paid = n.objective - n.statistics.opex().sum().sum()
    assert list(map(float, plain.stdout.split())) == pytest.approx([paid] * 2)


def test_format_1_opens_whole():
    n = pypsa.Network(STORED / "format1.nc")
    assert n.meta["pypsa_learning"]["format"] == 1
    assert n.learning.report.objective == pytest.approx(n.objective)
    # Until 0.3, these two left out the part of the price that does not learn.
    difference = (n.learning.evaluate() - n.learning.results).round(9)
    for corrected in ("last_unit_cost", "marginal_cost"):
        assert difference.pop(corrected).tolist() == [1, 0.5, 1.2, 0.6]
    assert not difference.any(axis=None)
    stored = n.learning.technologies
    n.learning.read(STORED / "format1.yaml")
    pd.testing.assert_frame_equal(n.learning.technologies, stored)


@pytest.mark.parametrize(("data", "message"), [({"format": 99}, "Upgrade"), ("text", "damaged")])
def test_unreadable_stored_data_is_refused(data, message):
    n = one_year()
    n.meta["pypsa_learning"] = data
    with pytest.raises(LearningError, match=message):
        n.optimize()
