"""Upper bounds on the state that follow from a limit on the learning cost."""

from __future__ import annotations

import math

import numpy as np
from scipy.optimize import brentq

from pypsa_learning.curves.cost_model import DRIVER, SPEND, CostModel
from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.box import Box

# An upper bound this many times the reference experience says no more than none.
ENDLESS = 1e7


def within_budget(model: CostModel, box: Box, budget: float) -> Box:
    """The part of a box in which no single curve costs more than the budget."""
    most = [_most_affordable(model.only(k), budget) for k in range(model.size[0])]
    return box.capped(np.stack(most, axis=1)).propagated(model)


def _most_affordable(curve: CostModel, budget: float) -> Array:
    """The largest driver and spend of one curve whose cost can stay within a budget."""
    most = np.full((2, curve.size[1]), np.inf)
    if not math.isfinite(budget):
        return most
    budget = max(budget, 0) * (1 + 1e-6)
    least_price = (curve.spend_weight * curve.curves.limit)[0]
    np.divide(budget, least_price, out=most[SPEND], where=least_price > 0)
    weights = curve.least_weight[curve.most_weight > 0]
    if curve.from_output.all() or not len(weights):
        return most
    # No unit is cheaper than on the last period's curve at the least weight.
    last = curve.curves.take(np.array([-1]))

    def excess(z: float) -> float:
        return weights.min() * last.integral(np.array([[z]])).item() - budget

    far = ENDLESS * curve.curves.reference.item()
    if excess(far) > 0:
        most[DRIVER] = brentq(excess, 0, far) * (1 + 1e-6) + 1e-9 * curve.curves.reference.item()
    return most
