"""Slack is taken out of the columns that pay for an overrun, and out of no others."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from pypsa_learning.formulation.program import Program
from pypsa_learning.presolve.reduction import Overruns


@pytest.mark.parametrize("seed", range(5))
def test_overruns_fall_to_what_an_lp_leaves_of_them(seed):
    rng = np.random.default_rng(seed)
    # Three shared columns, one for each of four rows, and two that share the last row.
    own = np.zeros((5, 6))
    own[[0, 1, 2, 3, 4, 4], range(6)] = [-2, -1, 3, 1, -1, -1]
    matrix, x = np.hstack([rng.uniform(0.1, 1, (5, 3)), own]), rng.uniform(0.5, 2, 9)
    activity, room = matrix @ x, rng.uniform(0, 3, 5)
    lower = np.array([-np.inf, -np.inf, activity[2] - room[2], activity[3], -np.inf])
    upper = np.where([1, 1, 0, 0, 1], activity + room, [0, 0, np.inf, activity[3], 0])
    bounds = np.zeros(9), np.full(9, np.inf)
    program = Program(sparse.csr_array(matrix), lower, upper, *bounds, np.ones(9), np.zeros(9, int))

    tight = Overruns.of(program, np.ones(9, dtype=bool)).tightened(x)

    held = [(0, None) if i in (3, 4, 5) else (value, value) for i, value in enumerate(x)]
    sides = np.vstack([matrix[:2], -matrix[2]]), np.append(upper[:2], -lower[2])
    assert tight == pytest.approx(linprog(np.ones(9), *sides, bounds=held).x)
    assert tight.sum() < x.sum()
