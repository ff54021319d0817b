"""A component's input costs, whether or not the costs paid have been written over them.

The inputs wait in columns of their own, so they go wherever an asset is copied, renamed or merged.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.compat.pypsa_api import (
    HAS_OVERNIGHT_COST,
    Components,
    annuity,
    capital_cost,
    cost_input,
)
from pypsa_learning.compat.statistics import ADJUSTMENT, FOM_ADJUSTMENT, output_column
from pypsa_learning.curves.curve import Array

COSTS = "capital_cost", "overnight_cost", "fom_cost"
INPUT = {cost: f"learning_input_{cost}" for cost in COSTS}
WRITTEN = {cost: f"learning_written_{cost}" for cost in COSTS}
"""What was written. A cost that differs from it has been edited since, and is the new input."""


def input_cost(c: Components, cost: str) -> pd.Series:
    """One of `COSTS`, as the user gave it."""
    shown = _shown(c, cost)
    return shown.mask(is_written(c, cost), c.static[INPUT[cost]]) if _kept(c, cost) else shown


def is_written(c: Components, cost: str) -> pd.Series:
    """Whether each asset's cost is still the one that was written."""
    if not _kept(c, cost):
        return pd.Series(False, c.static.index)
    written = c.static[WRITTEN[cost]].astype(float)
    # A text file may change the last digit.
    return (_shown(c, cost) - written).abs() <= 1e-12 * written.abs()


def input_capital_cost(n: Network, c: Components) -> Array:
    """What PyPSA charges for a unit at the input costs, annuity included and `fom_cost` not."""
    overnight = input_cost(c, "overnight_cost")
    # PyPSA has no annuity for periods of unequal length, but needs none for fixed assets.
    unequal = overnight.notna().any() and np.ptp(np.asarray(n.nyears)) > 0
    if not (unequal or _kept(c, "capital_cost") or _kept(c, "overnight_cost")):
        return capital_cost(c).to_numpy(dtype=float)
    annuitised = overnight * annuity_factor(n, c)
    return np.where(overnight.notna(), annuitised, input_cost(c, "capital_cost"))


def annuity_factor(n: Network, c: Components) -> pd.Series:
    """The `capital_cost` that stands for an `overnight_cost` of 1."""
    years = np.mean(n.nyears) if HAS_OVERNIGHT_COST else np.nan
    return annuity(cost_input(c, "discount_rate"), c.static["lifetime"]) * years


def cost_changes(n: Network, c: Components) -> tuple[Array, Array]:
    """The cost paid less the input cost of a unit of each asset, and the upkeep's part of that."""
    change, upkeep = (output_column(c.static, key) for key in (ADJUSTMENT, FOM_ADJUSTMENT))
    if any(_kept(c, cost) for cost in COSTS):
        capital, overnight, fom = (_shown(c, cost) - input_cost(c, cost) for cost in COSTS)
        invested = capital.where(overnight.isna(), overnight * annuity_factor(n, c))
        change, upkeep = change + invested.fillna(0) + fom.fillna(0), upkeep + fom.fillna(0)
    return change.to_numpy(), upkeep.to_numpy()


def _shown(c: Components, cost: str) -> pd.Series:
    return c.static[cost] if cost == "capital_cost" else cost_input(c, cost)


def _kept(c: Components, cost: str) -> bool:
    return INPUT[cost] in c.static and WRITTEN[cost] in c.static
