"""The MILP block holds every plan of its box, in any units and at a solver's own tolerances."""

from dataclasses import replace

import numpy as np
import pytest

from pypsa_learning.curves.cost_model import DRIVER, SPEND, CostModel
from pypsa_learning.curves.curve import PeriodCurves, Shape, shape_of
from pypsa_learning.formulation.piecewise import Segmentation, in_units, piecewise_block
from pypsa_learning.formulation.program import Box
from pypsa_learning.solvers.highs import HighsSolver
from pypsa_learning.solvers.interface import Request

PERIODS = 3


def random_case(seed):
    """One curve, a plan, the units in which it is near 1, and a box that is far wider."""
    random = np.random.default_rng(seed)
    from_output, size = seed % 2, 10.0 ** random.integers(-3, 7)
    units = size * np.array([[8760.0 if from_output else 1.0], [1.0]]) * np.ones(PERIODS)
    start = np.full((1, PERIODS), units[DRIVER, 0] * 10.0 ** random.integers(-5, 2))
    shape = shape_of(random.choice([0.1, 0.3]), random.choice([0, 0.3]), "same_slope")
    curves = PeriodCurves(Shape(*np.array(shape)[:, None, None]), start[:, :1], start, 0 * start)
    least = random.uniform(20, 200, (1, PERIODS)) / size
    lag = np.array([random.integers(from_output, 3)])
    record = np.array([start[0, 0] if from_output else np.nan])
    model = CostModel(curves, lag, least, least * random.choice([1, 1.5]), record)
    built = random.exponential(size, PERIODS)
    driver = random.exponential(units[DRIVER]) if from_output else built.cumsum()
    state = np.stack([driver[None], model.spend_per_unit * built * random.random(PERIODS)])
    upper = (state + units[:, None]) * 10.0 ** random.integers(0, 6, (2, 1, PERIODS))
    upper[SPEND] *= model.spend_weight > 0
    return model, state, units[:, None], Box(0 * upper, upper).propagated(model)


@pytest.mark.parametrize("seed", range(40))
def test_a_wide_box_keeps_every_plan_at_no_more_than_its_cost(seed):
    model, state, units, box = random_case(seed)
    rule = "times" if seed % 4 > 1 else "auto"
    grids = Segmentation(rule, [4], np.array([1e30 if seed % 8 > 5 else np.inf])).grids(model, box)
    block = in_units(piecewise_block(model, box, grids, False), np.append(units, 1))
    # As HiGHS reads it by default.
    matrix = block.matrix.copy()
    matrix.data[np.abs(matrix.data) <= 1e-9] = 0
    matrix.eliminate_zeros()
    fixed, columns = (state / units).ravel(), np.arange(state.size)
    block = replace(block, matrix=matrix).with_values(columns, lower=fixed, upper=fixed)
    block = block.with_values(np.array([state.size]), cost=1)
    outcome = HighsSolver(block, {}).solve(block, Request(mip_gap=1e-6))
    assert outcome.lower_bound(block) <= model.cost(state) * (1 + 1e-6)
