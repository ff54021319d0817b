"""Which differences between plans are smaller than their gaps, and so prove nothing.

Each plan's cost is exact, but a plan that is cheaper by up to its gap may exist. The studies log
what these functions find, and the plots mark it.
"""

from __future__ import annotations

import logging

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import some
from pypsa_learning.results.report import money, percent

logger = logging.getLogger(__name__)

FORESIGHT = "foresight"
"""The row of `compare` against which the others are measured."""
CLOSED = 1e-6
"""No solve is asked for a smaller relative gap, so one of this size counts as none."""


def plans_within_gap(table: pd.DataFrame) -> pd.Index:
    """The rows of `compare` whose cost differs from that with foresight by less than its gap."""
    gap = table["gap"].get(FORESIGHT, np.nan)
    near = (table["relative_extra_cost"].abs() < gap) & (gap > CLOSED)
    return table.index[near & (table.index != FORESIGHT)]


def cases_within_gaps(sweep: xr.Dataset) -> NDArray[np.bool_]:
    """By case: whether it is not proven which of it and some other case has the lower optimum."""
    cost, gaps = sweep["objective"].to_numpy(), _open_gaps(sweep)
    # A case's range, from its bound to its cost, holds the costs of these cases in rising order.
    order = np.argsort(cost)
    first = np.searchsorted(cost[order], cost - gaps, side="right")
    last = np.searchsorted(cost[order], cost, side="right")
    within = np.zeros(len(cost), dtype=bool)
    for case in np.flatnonzero((gaps > 0) & (last - first > 1)):
        within[order[first[case] : last[case]]] = True
    return within


def regrets_within_gaps(sweep: xr.Dataset) -> NDArray[np.bool_]:
    """By plan and case: whether the regret of another case's plan is less than this case's gap."""
    regret = sweep["regret"].transpose("plan", "case").to_numpy()
    is_other = sweep["plan"].to_numpy()[:, None] != sweep["case"].to_numpy()
    gaps = _open_gaps(sweep)
    return (regret < gaps) & (gaps > 0) & is_other


def alternatives_within_gap(plans: xr.Dataset) -> NDArray[np.bool_]:
    """By plan: whether it costs more than the cheapest by less than the gap of that one."""
    if "objective" not in plans:
        return np.zeros(plans.sizes["plan"], dtype=bool)
    cost = plans["objective"].to_numpy()
    gap = cost.min() - plans.attrs.get("lower_bound", np.nan)
    is_open = gap > CLOSED * abs(cost.min())
    return (cost - cost.min() < gap) & is_open & (np.arange(len(cost)) != cost.argmin())


def warn_of_close_plans(table: pd.DataFrame) -> None:
    """Log the plans of `compare` that the gap does not tell from the one with foresight."""
    if len(near := plans_within_gap(table)):
        differences = table.loc[near, "relative_extra_cost"].abs()
        logger.warning(
            "The cost of %s differs from that with foresight by less than its gap of %s. So "
            "foresight may be worth more than the table shows, by up to that gap. %s",
            some(near),
            percent(table.loc[FORESIGHT, "gap"]),
            _remedy("gap", differences.to_numpy(), table.loc[FORESIGHT, "gap"]),
        )


def warn_of_close_cases(sweep: xr.Dataset) -> None:
    """Log the cases of a sweep, and its regrets, that differ by less than their gaps."""
    cost = sweep["objective"].to_numpy()
    if (near := cases_within_gaps(sweep)).any():
        logger.warning(
            "The costs of the cases %s differ from another's by less than their gaps of up to %s. "
            "So their order is not proven, and what they build may differ by chance. %s",
            some(sweep["case"].to_numpy()[near], 8).replace("'", ""),
            percent(sweep["gap"][near].max().item()),
            _remedy("absolute_gap", np.diff(np.sort(cost[near])), _open_gaps(sweep)[near].max()),
        )
    if "regret" in sweep and (small := regrets_within_gaps(sweep)).any():
        logger.warning(
            "%d of the regrets are less than their case's gap of up to %s in the objective's "
            "units. Against the true optimum, each may be higher by that gap.",
            small.sum(),
            money(_open_gaps(sweep)[small.any(axis=0)].max()),
        )


def warn_of_close_alternatives(plans: xr.Dataset) -> None:
    """Log the alternatives that cost more than the cheapest by less than its gap."""
    if (near := alternatives_within_gap(plans)).any():
        cost = plans["objective"].to_numpy()
        gap = cost.min() - plans.attrs["lower_bound"]
        logger.warning(
            "%d of the other plans cost more than the cheapest by less than its gap of %s in the "
            "objective's units. So the optimum may look like any of them. %s",
            near.sum(),
            money(gap),
            _remedy("absolute_gap", cost[near] - cost.min(), gap),
        )


def _open_gaps(sweep: xr.Dataset) -> Array:
    """By case, in the objective's units; 0 where the gap is closed or none is proven."""
    gaps = (sweep["objective"] - sweep["lower_bound"]).where(sweep["gap"] > CLOSED, 0)
    return gaps.to_numpy()


def _remedy(option: str, differences: Array, gap: float) -> str:
    """The option that would settle the differences, but for those that are next to nothing."""
    target = differences[differences > gap / 100].min(initial=gap) / 2
    return f"To prove more, pass learning={{'method': 'global', {option!r}: {target:.2g}}}."
