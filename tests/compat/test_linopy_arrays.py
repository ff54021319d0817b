"""A model's arrays and solution, the same on every linopy. The expected values are by hand."""

import linopy
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pypsa_learning.compat import linopy_api

pytestmark = [pytest.mark.core, pytest.mark.filterwarnings("ignore:Variable .x. has absent")]


@pytest.fixture
def model():
    """With masked variables and rows, a removed variable, a repeated term and a row of none."""
    model, i = linopy.Model(), pd.RangeIndex(3, name="i")
    gone = model.add_variables(name="gone")
    x = model.add_variables(
        0, xr.DataArray([4, 5, 6], [i]), name="x", mask=xr.DataArray([1, 0, 1], [i]) > 0
    )
    y = model.add_variables(binary=True, name="y")
    z = model.add_variables(-2, 9, integer=True, name="z")
    model.variables.remove(gone.name)
    model.add_constraints(2 * x <= 7, name="each")
    model.add_constraints(x.sum() + 3 * y + y - z == 1, name="sum")
    mask = xr.DataArray([False, False, True], [i])
    model.add_constraints(xr.DataArray([1, 2, 3], [i]) * z >= -3, name="last", mask=mask)
    model.add_objective(5 * z * z + 2 * y + y - x.sum())
    return model


def test_matrices(model):
    found = linopy_api.matrices_of(model)
    rows = [[2, 0, 0, 0], [0, 2, 0, 0], [1, 1, 4, -1], [0, 0, 0, 3]]
    assert found.matrix.toarray().tolist() == rows
    assert (list(found.sense), list(found.limit)) == (list("<<=>"), [7, 7, 1, -3])
    assert (list(found.lower), list(found.upper)) == ([0, 0, 0, -2], [4, 6, 1, 9])
    assert list(found.kind) == list("CCBI")
    assert found.hessian.toarray().tolist() == np.diag([0, 0, 0, 10]).tolist()
    assert list(linopy_api.column_labels(model)) == [1, 3, 4, 5]
    assert list(linopy_api.column_positions(model)) == [-1, 0, -1, 1, 2, 3]
    assert list(linopy_api.row_labels(model)) == [0, 2, 3, 6]
    labels, coefficients = linopy_api.objective_terms(model)
    assert list(np.bincount(labels, coefficients, 6)) == [0, -1, 0, -1, 3, 0]


def test_a_solution_is_assigned_by_label(model):
    primal = np.array([np.nan, 1, np.nan, 3, 1, 7])
    linopy_api.assign_optimum(model, primal, np.array([1, np.nan, 2, 3, np.nan, np.nan, 4]), 8)
    np.testing.assert_array_equal(model.variables["x"].solution, [1, np.nan, 3])
    assert model.variables["z"].solution == 7
    np.testing.assert_array_equal(model.constraints["last"].dual, [np.nan, np.nan, 4])
    assert (model.status, model.objective.value) == ("ok", 8)
