"""Where a descent is heading, judged from prices alone. It spares large LPs, and proves nothing."""

from __future__ import annotations

import numpy as np

from pypsa_learning.curves.cost_model import DRIVER, SPEND, CostModel
from pypsa_learning.curves.curve import Array
from pypsa_learning.methods.problem import Plan

# By how many percent a purchase is expected to rise when its price falls by one.
ELASTICITY = 4
# A state goes on by at most this share of its last move.
LONGEST_LEAP = 1.0


def expected_gain(model: CostModel, plan: Plan) -> float:
    """What the next step should gain, from how far the plan's prices are from those of its LP."""
    if plan.priced_at is None:
        return 0.0
    moves = _weighed(model, plan, model.gradient(plan.state) - plan.priced_at)
    return float(ELASTICITY / 2 * (moves**2).sum())


def extrapolated_prices(model: CostModel, before: Plan, plan: Plan) -> Array:
    """Anderson's acceleration: the prices where steps end that go on shrinking as the last did."""
    earlier, marginal = model.gradient(before.state), model.gradient(plan.state)
    if before.priced_at is None or plan.priced_at is None:
        return marginal
    last = _weighed(model, plan, marginal - plan.priced_at)
    change = _weighed(model, plan, earlier - before.priced_at) - last
    along, size = (last * change).sum(axis=1), (change**2).sum(axis=1) + 1e-300
    # A technology that is dropping out moves faster than the rest.
    leap = np.maximum(along / size, along.sum() / size.sum())[:, None]
    state = plan.state + np.clip(leap, 0, LONGEST_LEAP) * (plan.state - before.state)
    return model.gradient(np.maximum(state, 0))


def _weighed(model: CostModel, plan: Plan, change: Array) -> Array:
    """By curve and period: the relative change in the price, times the root of what is paid."""
    driver, spend = plan.state
    built = np.diff(driver, prepend=0)
    # A unit built in one period raises the driver in all later ones.
    moved = built * change[DRIVER, :, ::-1].cumsum(axis=1)[:, ::-1] + spend * change[SPEND]
    paid = (model.weight * built + model.spend_weight * spend) * model.factors(driver)
    return moved / np.sqrt(np.where(paid > 0, paid, np.inf))
