"""Read from PyPSA's variable names what each column of the model stands for."""

from __future__ import annotations

import linopy
import numpy as np
import pandas as pd

from pypsa_learning.compat.linopy_arrays import column_labels
from pypsa_learning.compat.pypsa_api import nominal_attrs
from pypsa_learning.formulation.linopy_io import columns_of
from pypsa_learning.formulation.program import Positions
from pypsa_learning.presolve.reduction import Layout


def snapshot_periods(snapshots: pd.Index) -> Positions:
    """The position of each snapshot's period among the modelled ones."""
    if not isinstance(snapshots, pd.MultiIndex):
        return np.zeros(len(snapshots), dtype=np.intp)
    return np.unique(snapshots.get_level_values("period"), return_inverse=True)[1]


def layout_of(model: linopy.Model, snapshots: pd.Index) -> Layout:
    """Only a hint: pooling and cuts are decided by coefficients, and stay exact if it is wrong."""
    period, capacity, slot = np.full((3, len(column_labels(model)) + 1), -1)
    periods, slots = snapshot_periods(snapshots), 0
    for name, variable in model.variables.items():
        component = name.partition("-")[0]
        per_asset = component in nominal_attrs and "name" in variable.dims
        if variable.sizes.get("snapshot") == len(snapshots):
            labels = variable.labels.transpose("snapshot", ..., *["name"] * per_asset).to_numpy()
            at = columns_of(
                model, labels.reshape(len(snapshots), -1, labels.shape[-1] if per_asset else 1)
            )
            period[at] = periods[:, None, None]
            slot[at] = slots + np.arange(at[..., 0].size).reshape(*at.shape[:2], 1)
            slots += at[..., 0].size
            if per_asset:
                capacity[at] = _capacity_columns(model, component, variable.indexes["name"])
    # Masked labels were written to the spare last entry.
    return Layout(period[:-1], capacity[:-1], slot[:-1])


def _capacity_columns(model: linopy.Model, component: str, names: pd.Index) -> Positions:
    name = f"{component}-{nominal_attrs[component]}"
    if name not in model.variables:
        return np.full(len(names), -1)
    variable = model.variables[name]
    labels = np.append(variable.labels.to_numpy(), -1)
    return columns_of(model, labels[variable.indexes["name"].get_indexer(names)])
