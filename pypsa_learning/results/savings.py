"""What one more unit saves on all purchases by lowering their prices.

It is the part of the cost's derivative that an investor who takes prices as given does not see.
The results, the subsidies and the market mode all take it from here.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from pypsa_learning.curves.cost_model import DRIVER, CostModel
from pypsa_learning.curves.curve import Array
from pypsa_learning.members.membership import Membership

if TYPE_CHECKING:
    from pypsa_learning.methods.search import Search

Kinks = Sequence[tuple[int, int, float]]
"""Where a plan stands on a kink: the curve, the period, and the weight of the steeper slope."""


class Savings(NamedTuple):
    """What one more unit saves, in the objective's units."""

    by_purchase: Array
    """For a unit of capacity, by row of `Membership.purchases`. An asset's rows add up."""
    by_output: Array
    """For a MWh of yearly output, by row of `Membership.producers` and period."""


def savings(
    membership: Membership,
    state: Array,
    built: Array | None = None,
    regions: pd.Series | None = None,
    kinks: Kinks = (),
) -> Savings:
    """The savings at a state: all of them, or those in each asset's own region.

    For the second, give the new capacity of each purchase, and the regions by `asset`.
    """
    model, purchases, producers = membership.cost_model, membership.purchases, membership.producers
    buying, producing = purchases["curve"].to_numpy(), producers["curve"].to_numpy()
    periods = purchases["period"].to_numpy()
    if built is None or regions is None:
        saving = saving_by_curve(model, state, kinks)
        by_purchase, by_output = saving[buying, periods], saving[producing]
    else:
        # In this model the second half of the state is all that is bought, at m = 1.
        none, ones = np.zeros(model.size), np.ones(model.size)
        spending = replace(model, least_weight=none, most_weight=ones)
        buyers, makers = (regions[rows["asset"]].to_numpy() for rows in (purchases, producers))
        by_purchase, by_output = np.zeros(len(buyers)), np.zeros((len(makers), model.size[1]))
        for region in pd.unique(buyers):
            buys, makes = buyers == region, makers == region
            spent = membership.by_curve_and_period(built * purchases["weight"] * buys)
            saving = saving_by_curve(spending, np.stack([state[DRIVER], spent]), kinks)
            by_purchase[buys] = saving[buying[buys], periods[buys]]
            by_output[makes] = saving[producing[makes]]
    return Savings(
        by_purchase * purchases["coupling"].to_numpy() * ~model.from_output[buying],
        by_output * producers["coupling"].to_numpy()[:, None],
    )


def saving_by_curve(model: CostModel, state: Array, kinks: Kinks = ()) -> Array:
    """What a unit of each curve's own building in each period saves, or a MWh of yearly output."""
    effect = model.learning_effect(state)
    if len(kinks):
        steep, flat = model.effects_beside(state)
        for k, p, weight in kinks:
            effect[k, p] = weight * steep[k, p] + (1 - weight) * flat[k, p]
    return -model.effect_of_own(effect)


def kinks_of(search: Search) -> Kinks:
    """The kinks that a search's plan stands on.

    With a lag, it can pay to build exactly up to a clipped floor or the end of a stage. Any slope
    between those on its two sides is then a derivative. The one that supports the plan is in the
    duals of the LP that gave its prices.
    """
    plan, problem = search.plan, search.problem
    if plan.prices is None or plan.priced_at is None or not problem.model.lag.any():
        return []
    model, columns = problem.model, problem.state_columns[DRIVER]
    steep, flat = model.effects_beside(plan.state)
    supporting = plan.priced_at[DRIVER] - plan.prices.reduced[columns] / problem.units[DRIVER]
    return [
        (k, p, float(np.clip((flat[k, p] - supporting[k, p]) / (flat - steep)[k, p], 0, 1)))
        for k, p in np.argwhere(model.is_on_kink(plan.state) & np.isfinite(supporting)).tolist()
    ]
