"""The period in which each variable of a model is decided.

A solve with foresight decides all at once. Myopic and adaptive plans must know what comes first,
for the user's own variables too.
"""

from __future__ import annotations

import logging

import numpy as np
import pandas as pd
import xarray as xr

from pypsa_learning.compat.pypsa_api import nominal_attrs
from pypsa_learning.formulation.linopy_io import columns_of
from pypsa_learning.formulation.program import Positions, Program
from pypsa_learning.model.attach import PREFIX
from pypsa_learning.model.matrices import Matrices

logger = logging.getLogger(__name__)


def decision_periods(matrices: Matrices) -> Positions:
    """By column: the position of its period. The log tells where that is inferred."""
    stated = stated_periods(matrices)
    periods = completed_periods(matrices.program, stated)
    _log_inferred(matrices, np.where(stated < 0, periods, -1))
    return periods


def row_periods(program: Program, periods: Positions) -> Positions:
    """The last period among each row's columns; -1 if none has one."""
    last = np.full(program.rows, -1)
    np.maximum.at(last, program.row_of_entries(), periods[program.matrix.indices])
    return last


def stated_periods(matrices: Matrices) -> Positions:
    """By column: the position of the period that its variable names, or -1 if it names none."""
    n, attachment = matrices.n, matrices.attachment
    horizon = attachment.membership.horizon
    last = len(horizon.years) - 1
    # Masked labels are written to a spare last entry.
    periods = np.append(matrices.layout.period, -1)
    capacities = {f"{component}-{key}": component for component, key in nominal_attrs.items()}
    for name, variable in n.model.variables.items():
        labels = variable.labels
        if name in capacities:
            built = n.c[capacities[name]].static["build_year"].groupby(level="name").min()
            years = xr.DataArray(built[labels.indexes["name"]].to_numpy(), dims="name")
        elif "period" in labels.coords and pd.api.types.is_numeric_dtype(labels["period"].dtype):
            years = labels["period"]
        else:
            continue
        by_label = years.variable.set_dims(dict(labels.sizes)).to_numpy().ravel()
        at = columns_of(n.model, labels.to_numpy().ravel())
        periods[at] = np.minimum(horizon.arrival(by_label), last)
    periods[matrices.columns[attachment.variables.state]] = np.arange(last + 1)
    return periods[:-1]


def completed_periods(program: Program, stated: Positions) -> Positions:
    """The stated periods, and for each other column the first in which a row needs it.

    So a size that limits dispatch is chosen before it, and a total of dispatch after it.
    """
    periods, rows, columns = stated.copy(), program.row_of_entries(), program.matrix.indices
    while True:
        by_entry = row_periods(program, periods)[rows]
        reached = (periods[columns] < 0) & (by_entry >= 0)
        if not reached.any():
            return np.maximum(periods, 0)
        periods[columns[reached]] = by_entry.max()
        np.minimum.at(periods, columns[reached], by_entry[reached])


def _log_inferred(matrices: Matrices, inferred: Positions) -> None:
    model, years = matrices.n.model, matrices.attachment.membership.horizon.years
    for name, variable in model.variables.items():
        found = np.append(inferred, -1)[columns_of(model, variable.labels.to_numpy())]
        if (found >= 0).any() and not name.startswith((PREFIX, "objective_constant")):
            logger.info(
                "Learning: the variable %r names no period. It is decided when a constraint "
                "first needs it: in %s.",
                name,
                ", ".join(map(str, years[np.unique(found[found >= 0])])),
            )
