import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from toy import mean, unit_cost

from pypsa_learning import Curve, LearningError
from pypsa_learning.curves.curve import PeriodCurves, Shape, shape_of

shapes = st.fixed_dictionaries(
    {
        "learning_rate": st.sampled_from([0, 1e-9, 0.5]) | st.floats(0, 0.58),
        "floor": st.floats(0, 0.4),
        "floor_mode": st.sampled_from(["asymptote", "same_doubling", "same_slope", "clip"]),
    }
)
sizes = st.sampled_from([0, 1e-9, 1e-4]) | st.floats(0.01, 100)


@given(shapes, st.floats(0.01, 1e6), st.floats(1, 1000))
def test_cumulative_cost_is_the_integral_of_the_cost(shape, start, multiple):
    curve = Curve(initial_experience=start, **shape)
    assert curve.cost(start * multiple) == pytest.approx(unit_cost(shape, multiple))
    integral = start * (multiple - 1) * mean(lambda r: unit_cost(shape, r), 1, multiple)
    assert curve.cumulative_cost(start * multiple) == pytest.approx(integral, 1e-6, 1e-9 * start)


@given(shapes)
def test_cost_starts_at_one_and_falls_to_no_less_than_the_floor(shape):
    curve = Curve(initial_experience=7, **shape)
    costs = curve.cost(7 * 2.0 ** np.arange(40))
    assert costs[0] == pytest.approx(1)
    assert curve.cumulative_cost(7) == 0
    assert (np.diff(costs) <= 1e-15).all()
    assert costs[-1] >= shape["floor"] - 1e-12


@given(shapes, sizes, sizes, sizes)
def test_mean_over_own_and_world_growth_matches_quadrature(shape, first, built, growth):
    one = np.ones((1, 1))
    curves = PeriodCurves(
        Shape(*np.array(shape_of(**shape))[:, None, None]), one, one, growth * one
    )
    expected = mean(
        lambda z: mean(lambda r: unit_cost(shape, r), 1 + z, 1 + z + growth), first, first + built
    )
    assert curves.mean(first * one, (first + built) * one).item() == pytest.approx(expected, 1e-6)


@pytest.mark.parametrize("rate", [0.5, 0.75])
def test_exponents_of_minus_one_and_below(rate):
    expected = quad(lambda e: (e / 2) ** np.log2(1 - rate), 2, 50)[0]
    assert Curve(rate, 2).cumulative_cost(50) == pytest.approx(expected)


@pytest.mark.parametrize("kind", [np.array, pd.Series, pd.DataFrame, xr.DataArray])
def test_containers_keep_their_type(kind):
    experience, curve = kind([100, 200, 400]), Curve(0.2, 100)
    assert (
        type(curve.cost(experience)) is type(curve.cumulative_cost(experience)) is type(experience)
    )
    np.testing.assert_allclose(np.ravel(curve.cost(experience)), [1, 0.8, 0.64])


def test_all_faults_of_a_curve_come_in_one_error():
    with pytest.raises(LearningError, match=r"(?s)3 problems.*did you mean 0.2\?.*floor.*above 0"):
        Curve(20, 0, floor=1)
