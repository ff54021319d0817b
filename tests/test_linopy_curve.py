import linopy
import numpy as np
import pandas as pd
import pytest

from pypsa_learning import Curve, LearningError, add_learning_curve

PERIODS = pd.Index(range(2020, 2070, 10), name="period")
FINE = Curve(0.15, 9.569184)


@pytest.mark.parametrize(("method", "solver"), [("binary", "highs"), ("sos2", "gurobi")])
def test_fine_in_a_bare_model(method, solver):
    model = linopy.Model()
    built = model.add_variables(
        0.5, coords=[PERIODS, pd.Index(["a", "b"], name="site")], name="built"
    )
    times = {"segments": 4, "breakpoints": "times", "max_experience": 58.52369}
    model.add_objective(add_learning_curve(model, built, FINE, method=method, **times))
    model.solve(solver)
    assert model.objective.value == pytest.approx(4.6906658, abs=1e-7)


def test_two_curves_with_bounds_from_the_constraints():
    model, weights = linopy.Model(), pd.Series([1.0, 3, 2, 2, 1], PERIODS)
    first, second = (model.add_variables(0, coords=[PERIODS], name=name) for name in "ab")
    model.add_constraints(first + second == 4)
    curves = Curve(0.1, 1), Curve(0.3, 1)
    costs = [
        add_learning_curve(model, x, c, weights, segments=40)
        for x, c in zip((first, second), curves, strict=True)
    ]
    model.add_objective(costs[0] + costs[1])
    model.solve("highs", mip_rel_gap=1e-6)
    exact = weights @ np.diff(curves[1].cumulative_cost(1 + 4 * np.arange(6)))
    np.testing.assert_allclose(second.solution, 4)
    assert 0.998 * exact < model.objective.value <= exact * (1 + 1e-12)


def test_an_unlimited_capacity_needs_max_experience():
    model = linopy.Model()
    with pytest.raises(LearningError, match="give max_experience"):
        add_learning_curve(model, model.add_variables(0, coords=[PERIODS], name="built"), FINE)
    assert list(model.variables) == ["built"]
