"""The variables that tie the cost model to a linopy model, and the limits on them."""

from __future__ import annotations

from dataclasses import dataclass

import linopy
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy import sparse

from pypsa_learning.curves.cost_model import DRIVER, CostModel
from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.linopy_io import Part
from pypsa_learning.formulation.piecewise import in_units
from pypsa_learning.formulation.program import INTEGER, Box, Positions, Program, Term, Writer


@dataclass(frozen=True)
class OwnBuild:
    """z = matrix @ (a state map's variables) + constant, flattened over curves and periods.

    Targets, `max_experience` and packages speak of z, which need not be the driver.
    """

    matrix: sparse.csr_array
    constant: Array
    indirect: NDArray[np.bool_]
    """The curves whose driver is not their z."""
    limits: Array
    """The most z of each curve."""
    packages: dict[int, Array]
    """The sizes of the packages, by curve."""


@dataclass(frozen=True)
class StateMap:
    """state = matrix @ (the variables with these labels) + constant, flattened."""

    matrix: sparse.csr_array
    labels: Positions
    constant: Array
    own: OwnBuild

    def box(self, model: CostModel, most: Array, room: Array) -> Box:
        """The states that upper bounds on those variables and `max_experience` allow."""
        upper = (self.matrix @ most + self.constant).reshape(2, *model.size)
        limits = _driver_limits(model, room)[:, None]
        if (own := self.own).indirect.any():
            z = np.minimum(
                (own.matrix @ most + own.constant).reshape(model.size), own.limits[:, None]
            )
            limits = np.where(own.indirect[:, None], model.exchange @ z, limits)
        upper[DRIVER] = np.minimum(upper[DRIVER], limits)
        return Box(np.zeros_like(upper), np.maximum(upper, 0)).propagated(model)


@dataclass(frozen=True)
class StateVariables:
    """The labels of the state, and of the learning cost in multiples of `cost_unit`."""

    variable: str
    """The name of the variable that holds both."""
    state: Positions
    cost: int
    cost_unit: float
    limits: Part
    """The rows that define the state and limit it."""
    curve: Part
    """The block that defines the cost at the moment."""

    @property
    def labels(self) -> Positions:
        return np.append(self.state, self.cost)


def add_state(
    model: linopy.Model, name: str, cost_model: CostModel, source: StateMap, room: Array
) -> StateVariables:
    """Add the state, a variable for the learning cost, and the limits on each curve.

    The cost is left undefined until `define_cost` adds a block for it.
    """
    count = len(source.constant)
    coords = [pd.RangeIndex(count + 1, name=f"{name}_state_0")]
    variable = model.add_variables(
        xr.DataArray(np.full(count + 1, -np.inf), coords), name=f"{name}_state"
    )
    labels = variable.labels.to_numpy()
    definition = _definition(source)
    writer = Writer(shared=definition.columns)
    driver = np.arange(count).reshape(2, *cost_model.size)[DRIVER]
    direct_room = np.where(source.own.indirect, np.inf, room)
    _limit_experience(writer, cost_model, driver, direct_room)
    for k, packages in cost_model.curves.packages.items():
        _buy_packages(writer, (1, driver[k, :, None]), 0, np.diff(packages.edges), len(driver[k]))
    _limit_own_build(writer, source.own, count, cost_model.size[1])
    definition = definition.with_block(writer.program(), np.arange(definition.columns))
    limits = Part(f"{name}_limits")
    limits.write(model, definition, np.append(labels[:-1], source.labels))
    weights = cost_model.most_weight[cost_model.most_weight > 0]
    unit = 2.0 ** round(np.log2(np.median(weights))) if len(weights) else 1.0
    state = labels[:-1].reshape(2, *cost_model.size)
    return StateVariables(
        variable.name, state, int(labels[-1]), unit, limits, Part(f"{name}_curve")
    )


def define_cost(
    model: linopy.Model, variables: StateVariables, block: Program
) -> tuple[Program, Positions, Positions]:
    """Define the learning cost by a block, in place of any other.

    Returns the block as it was written, with its column and row labels.
    """
    block = in_units(block, np.append(np.ones(variables.state.size), variables.cost_unit))
    return block, *variables.curve.write(model, block, variables.labels)


def _driver_limits(model: CostModel, room: Array) -> Array:
    """The largest driver of each curve that stays within its `max_experience`."""
    return np.maximum(room, 0) + np.nan_to_num(model.output_record)


def _definition(source: StateMap) -> Program:
    """The rows that define the state. Their columns are the state, and then its variables."""
    matrix = sparse.hstack([sparse.eye_array(len(source.constant)), -source.matrix], format="csr")
    empty = Writer(shared=matrix.shape[1]).program()
    return empty.with_rows(matrix, source.constant, source.constant)


def _limit_experience(writer: Writer, cost_model: CostModel, z: Positions, room: Array) -> None:
    limit = _driver_limits(cost_model, room)
    limited = np.isfinite(limit)
    writer.rows((1, z[limited].reshape(-1, 1)), upper=np.repeat(limit[limited], z.shape[1]))


def _limit_own_build(writer: Writer, own: OwnBuild, first_column: int, periods: int) -> None:
    for k in np.flatnonzero(own.indirect & np.isfinite(own.limits)).tolist():
        rows = slice(k * periods, (k + 1) * periods)
        used = np.unique(own.matrix[rows].indices)
        z, constant = (own.matrix[rows].toarray()[:, used], first_column + used), own.constant[rows]
        if len(used):
            writer.rows(z, upper=own.limits[k] - constant)
        if len(used) and k in own.packages:
            _buy_packages(writer, z, constant, own.packages[k], periods)


def _buy_packages(
    writer: Writer, z: Term, constant: Array | float, sizes: Array, periods: int
) -> None:
    """z plus a constant is a sum of whole packages, none owned before the one ahead of it."""
    owned = writer.columns(periods * len(sizes), upper=1, kind=INTEGER).reshape(periods, -1)
    writer.rows((-z[0], z[1]), (sizes, owned), lower=constant, upper=constant)
    for before, after in ((owned[:, 1:], owned[:, :-1]), (owned[:-1], owned[1:])):
        writer.rows((1, before.reshape(-1, 1)), (-1, after.reshape(-1, 1)), upper=0)
