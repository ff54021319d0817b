"""One experience curve in a linopy model that PyPSA did not build."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, Literal

import linopy
import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from pypsa_learning.compat.linopy_api import HAS_SOS, TERM_DIM
from pypsa_learning.compat.support import require_interface
from pypsa_learning.curves.cost_model import CostModel
from pypsa_learning.curves.curve import Array, Curve, PeriodCurves, Shape, shape_of
from pypsa_learning.errors import LearningError, raise_problems
from pypsa_learning.formulation.linopy_io import columns_of, read_program, sum_of
from pypsa_learning.formulation.piecewise import Segmentation, piecewise_block
from pypsa_learning.formulation.program import Box, continuous_relaxation
from pypsa_learning.formulation.state import OwnBuild, StateMap, add_state, define_cost
from pypsa_learning.parameters.options import option_problems
from pypsa_learning.solvers.highs import HighsSolver
from pypsa_learning.solvers.interface import Request


def add_learning_curve(
    model: linopy.Model,
    new_capacity: linopy.Variable | linopy.LinearExpression,
    curve: Curve,
    weights: Any = 1.0,
    *,
    dim: Hashable | None = None,
    max_experience: float | None = None,
    segments: int | None = None,
    breakpoints: Literal["auto", "times"] = "auto",
    method: Literal["binary", "sos2"] = "binary",
    name: str | None = None,
) -> linopy.LinearExpression:
    """Add a piecewise experience curve to a model, and return its cost for the objective.

    The cost is never above the exact one, so the model's optimum bounds the true optimum from
    below. `curve.cumulative_cost` prices the resulting plan exactly.

    Parameters
    ----------
    model
        The model, with the constraints that limit the capacity already in it.
    new_capacity
        The capacity built in each period, which the curve keeps from being negative in total.
    curve
        The experience curve.
    weights
        What a unit built in each period costs at the curve's start, discounting included.
    dim
        The dimension of the periods, if there are several. The others are summed.
    max_experience
        A limit on the initial experience plus all that is built. By default, the most that the
        model's constraints allow.
    segments
        The number of chords in each period; 12 by default.
    breakpoints
        "auto" evens out the error, and "times" is TIMES's rule.
    method
        "binary", or "sos2" for a solver that has special ordered sets. linopy 0.5 has none, and
        gets the binary form.
    name
        The prefix of the new variables and constraints.

    Returns
    -------
    linopy.LinearExpression
        The total cost of the capacity. Add it to the objective, to be minimised.

    Examples
    --------
    >>> import linopy, pandas as pd, pypsa_learning
    >>> model = linopy.Model()
    >>> built = model.add_variables(4, 8, coords=[pd.Index([2030, 2040], name="period")])
    >>> curve = pypsa_learning.Curve(0.2, initial_experience=4)
    >>> model.add_objective(pypsa_learning.add_learning_curve(model, built, curve, weights=100))
    >>> _ = model.solve("highs", output_flag=False)
    >>> round(model.objective.value, -1)  # 800 without learning
    650.0
    """
    require_interface("linopy")
    built = _by_period(new_capacity, dim)
    given = {"segments": segments, "breakpoints": breakpoints, "method": method}
    _, problems = option_problems(given)
    if (
        method not in ("binary", "sos2")
        or isinstance(segments, dict)
        or not isinstance(breakpoints, str)
    ):
        problems.append(
            "add_learning_curve takes method='binary' or 'sos2', one segment count, "
            "and breakpoints='auto' or 'times'."
        )
    room = math.inf if max_experience is None else max_experience - curve.initial_experience
    if not room >= 0:
        problems.append("max_experience is below the curve's initial experience. Raise it.")
    numbered = (f"learning{i}" for i in itertools.count())
    name = name or next(free for free in numbered if f"{free}_state" not in model.variables)
    if f"{name}_state" in model.variables:
        problems.append(f"The model has a curve named {name!r} already. Choose another name.")
    cost_model = _cost_model(curve, _weights(weights, built, problems))
    raise_problems(problems)
    source = _cumulative(built)
    upper = np.zeros((2, *cost_model.size))
    upper[0] = room if math.isfinite(room) else _most_capacity(model, source)
    box = Box(np.zeros_like(upper), upper)
    grids = Segmentation(breakpoints, [segments], np.array([room])).grids(cost_model, box)
    variables = add_state(model, name, cost_model, source, np.array([room]))
    sos2 = method == "sos2" and HAS_SOS
    define_cost(model, variables, piecewise_block(cost_model, box, grids, sos2))
    return sum_of(model, np.array([variables.cost_unit]), np.array([variables.cost]))


def _by_period(
    new_capacity: linopy.Variable | linopy.LinearExpression, dim: Hashable | None
) -> linopy.LinearExpression:
    """The new capacity with the periods as its only dimension."""
    built = new_capacity.to_linexpr() if isinstance(new_capacity, linopy.Variable) else new_capacity
    dims = list(built.coord_dims)
    if not dims:
        return built.expand_dims(period=[0])
    dim = dim or (dims[0] if len(dims) == 1 else "period")
    if dim not in dims:
        raise LearningError(
            f"Say which of new_capacity's dimensions {dims} is the period, as dim=."
        )
    others = [other for other in dims if other != dim]
    return built.sum(others) if others else built


def _weights(weights: Any, built: linopy.LinearExpression, problems: list[str]) -> Array:
    """A weight for each period. Faulty ones add to `problems`, and are replaced by ones."""
    periods = built.indexes[built.coord_dims[0]]
    if isinstance(weights, xr.DataArray):
        weights = weights.to_pandas()
    if isinstance(weights, pd.Series | dict):
        weights = pd.Series(weights).reindex(periods)
    values = np.asarray(weights, float)
    if values.shape in ((), (len(periods),)) and (np.isfinite(values) & (values >= 0)).all():
        return np.broadcast_to(values, len(periods))
    problems.append(f"weights needs a number of 0 or more for each of the {len(periods)} periods.")
    return np.ones(len(periods))


def _cost_model(curve: Curve, weights: Array) -> CostModel:
    numbers = shape_of(curve.learning_rate, curve.floor, curve.floor_mode)
    shape = Shape(*np.array(numbers)[:, None, None])
    start = np.full((1, len(weights)), float(curve.initial_experience))
    curves = PeriodCurves(shape, start[:, :1], start, np.zeros_like(start))
    weights = weights[None]
    return CostModel(curves, np.zeros(1, dtype=np.intp), weights, weights, np.array([np.nan]))


def _cumulative(built: linopy.LinearExpression) -> StateMap:
    """The curve's state in the model's variables: all that is built by each period, then zeros."""
    labels, coefficients = (
        a.transpose(..., TERM_DIM).to_numpy() for a in (built.vars, built.coeffs)
    )
    used, periods = labels >= 0, len(labels)
    at = np.nonzero(used)[0], np.arange(used.sum())
    by_period = sparse.csr_array((coefficients[used], at), shape=(periods, used.sum()))
    running = np.vstack([np.tri(periods), np.zeros((periods, periods))])
    constant = running @ np.nan_to_num(built.const.to_numpy())
    matrix = sparse.csr_array(running) @ by_period
    own = OwnBuild(matrix[:periods], constant[:periods], np.array([False]), np.array([np.inf]), {})
    return StateMap(matrix, labels[used], constant, own)


def _most_capacity(model: linopy.Model, source: StateMap) -> Array:
    """The most that the model allows by each period, with integers relaxed."""
    program = continuous_relaxation(read_program(model))
    solver, columns, most = HighsSolver(program, {}), columns_of(model, source.labels), []
    for p in range(len(source.constant) // 2):
        cost = np.bincount(columns, -source.matrix[[p]].toarray()[0], program.columns)
        probe = replace(program, cost=cost.astype(float), offset=-source.constant[p])
        outcome = solver.solve(probe, Request())
        if outcome.primal is None:
            raise LearningError(
                f"No limit on the capacity follows from the model so far, which is "
                f"{outcome.condition}. Add the curve after the constraints, or give max_experience."
            )
        most.append(max(-outcome.lower_bound(probe), 0))
    return np.array(most)
