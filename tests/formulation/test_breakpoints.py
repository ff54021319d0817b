"""Breakpoints that the user gives, and those that periods share."""

import itertools

import numpy as np
import pytest
from toy import Toy, vintages

from pypsa_learning import LearningError
from pypsa_learning.formulation import piecewise as breakpoints

YEARS = [2020, 2030]
CURVE = {"learning_rate": 0.3, "initial_experience": 1}


def toy(**more):
    return Toy(YEARS, [4, 30], [0.9, 0.4], vintages(YEARS, 1.4, most=60), {"solar": CURVE | more})


def on_chords(points, built):
    """The toy's cost, with the curve's integral interpolated between the points."""
    power, points, total = 1 + np.log2(0.7), np.array(points, dtype=float), np.cumsum(built)
    spent = 1.4 * np.interp(1 + total, points, (points**power - 1) / power)
    return spent.sum() + np.dot([0.9, 0.4], np.maximum([4, 30] - total, 0))


@pytest.fixture(scope="module")
def built():
    n = toy().network()
    n.optimize.create_model(multi_investment_periods=True)
    return n


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("points", [[1, 3, 12, 200], [1, 2000], [0, 5, 9, 1e3]])
def test_the_model_objective_is_the_optimum_on_the_given_chords(built, points):
    """On the long chord that is a plan which in truth is far dearer than the best."""
    options = {"method": "binary", "gap": 1e-6, "breakpoints": {"solar": np.array(points)}}
    assert built.optimize.solve_model(learning=options) == ("ok", "optimal")
    plans, report = list(itertools.product(range(31), repeat=2)), built.learning.report
    expected = min(on_chords(np.maximum(points, 1), plan) for plan in plans)
    assert report.model_objective == pytest.approx(expected, 1e-5)
    assert report.lower_bound <= toy().optimum() <= report.objective * (1 + 1e-7)


def test_scarce_breakpoints_are_shared_by_the_periods_and_still_bound_the_cost(built, monkeypatch):
    grids, place = [], breakpoints.shared_breakpoints

    def recorded(*arguments):
        grids.append(place(*arguments))
        return grids[-1]

    monkeypatch.setattr(breakpoints, "MOST_SEGMENTS_IN_ALL", 0)
    monkeypatch.setattr(breakpoints, "shared_breakpoints", recorded)
    monkeypatch.setattr("pypsa_learning.methods.milp.by_optimisation", lambda *_, **__: None)
    built.optimize.solve_model(learning={"method": "binary", "gap": 1e-4})
    (first, second), report = grids[0].T, built.learning.report
    assert set(first[first < first[-1]]) <= set(second)
    assert 0.98 * toy().optimum() <= report.lower_bound <= toy().optimum() * (1 + 1e-9)
    assert report.objective == pytest.approx(toy().optimum())


@pytest.mark.slow
def test_the_last_breakpoint_is_no_limit():
    study = Toy(YEARS, [4, 30], [2, 2], vintages(YEARS, 1.4), {"solar": CURVE})
    n = study.solved(method="binary", warm_start=False, breakpoints={"solar": [2, 5]})
    assert study.built(n).sum() == pytest.approx(30)
    assert n.learning.report.lower_bound <= study.optimum() * (1 + 1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"breakpoints": "time"}, "'auto', 'times', or a list"),
        ({"breakpoints": [1, 2]}, "for each technology"),
        ({"breakpoints": {"solar": 5}}, "for each technology"),
        ({"breakpoints": {"solar": []}}, "for each technology"),
        ({"breakpoints": {"solar": [1, 9, 9]}}, "9 follows 9"),
        ({"breakpoints": {"solar": [-1, 9]}}, "greater than or equal to 0"),
        ({"breakpoints": {"solar": [1, np.nan]}}, "finite"),
        ({"breakpoints": {"solar": [1, "many"]}}, "valid number"),
        ({"breakpoints": {"solar": range(1, 999)}}, "at most 201"),
        ({"breakpoints": {"sollar": [1, 9]}}, "no technology.*solar"),
        ({"breakpoints": {"solar": [0.1, 0.9]}}, "experience starts at 1"),
        ({"breakpoints": {"solar": [1, 9]}, "segments": {"solar": 3}}, "Keep one"),
    ],
)
def test_faulty_breakpoints(built, options, message):
    with pytest.raises(LearningError, match=message):
        built.optimize.solve_model(learning={"method": "binary"} | options)


@pytest.mark.slow
def test_packages_take_no_breakpoints():
    with pytest.raises(LearningError, match="has packages"):
        toy(packages=[2, 4]).solved(method="binary", breakpoints={"solar": [1, 9]})


def test_a_parameter_file_holds_them_with_units(tmp_path):
    n, path = toy().network(learning=False), tmp_path / "learning.yaml"
    path.write_text(
        "technologies:\n  solar: {learning_rate: 0.3, initial_experience: 1}\n"
        "options:\n  breakpoints:\n    solar: [1, 500 MW, 2 GW]\n"
    )
    n.learning.read(path)
    n.learning.write(path)
    again = toy().network(learning=False)
    again.learning.read(path)
    assert again.meta["pypsa_learning"]["options"]["breakpoints"] == {"solar": [1, 500, 2000]}
