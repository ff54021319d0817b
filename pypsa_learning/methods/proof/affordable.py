"""Upper bounds on the state that follow from a limit on the learning cost."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy.sparse.csgraph import shortest_path

from pypsa_learning.curves.cost_model import DRIVER, SPEND, CostModel
from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.box import Box

# Solvers take a bound of 1e20 for none.
LARGEST_CAP = 1e18
_ROUNDS, _POINTS = 3, 48


def within_budget(model: CostModel, box: Box, budget: float) -> Box:
    """The part of a box in which no single curve costs more than the budget."""
    box = box.propagated(model)
    if not math.isfinite(budget):
        return box
    budget, most = max(budget, 0) * (1 + 1e-6), box.upper.copy()
    most[DRIVER] = np.minimum(most[DRIVER], _most_in_total(model, budget))
    for p in range(model.size[1]):
        most[DRIVER, :, p] = _most_in_period(model, most[DRIVER], p, budget)
    least_price = model.spend_weight * model.lowest_factors(most[DRIVER])
    most[SPEND] = np.inf
    np.divide(budget, least_price, out=most[SPEND], where=least_price * LARGEST_CAP > budget)
    return box.capped(most).propagated(model)


def _most_in_total(model: CostModel, budget: float) -> Array:
    """The largest drivers, as no unit so far was cheaper than at the least weight on one curve.

    That curve is the period's own, so the bound holds only while no earlier one was lower.
    """
    curves = model.curves
    weights = np.minimum.accumulate(np.where(model.idle, np.inf, model.least_weight), axis=1)
    # With the same retention throughout, a ratio of at most 1 means that T_p does not rise.
    falls = np.pad(
        np.broadcast_to(model.curvature_ratio, model.size)[:, :-1] <= 1,
        ((0, 0), (1, 0)),
        constant_values=True,
    )
    usable = np.logical_and.accumulate(falls & (model.retention == 1), axis=1)
    weights = np.where(usable & np.isfinite(weights) & ~model.from_output[:, None], weights, 0)
    return _largest_within(lambda y: weights * curves.integral(y), budget, curves.start)


def _most_in_period(model: CostModel, most: Array, p: int, budget: float) -> Array:
    """The largest drivers of period p, given those before: equation (22)."""
    column, exchange = slice(p, p + 1), model.exchange
    curves, first = model.curves.take(np.array([p])), model.priced_span(model.reached(most))[0]
    first, top, lagged = first[:, column], most[:, column], model.lag[:, None] > 0
    paid, free = (
        np.broadcast_to(a, model.size)[:, column] for a in (model.least_paid, model.most_free)
    )
    unpaid = model.carried(most)[:, column] + exchange @ free

    def most_built(others: Array, per_unit: Array | float) -> Array:
        def cost(built: Array) -> Array:
            last = np.where(lagged, first, np.minimum(others + per_unit * built, top))
            factor = curves.mean_or_limit(np.minimum(first, last), last)
            return np.where(np.isinf(paid), 0, paid) * built * factor

        return np.where(np.isinf(paid), 0, _largest_within(cost, budget, curves.start))

    # The curve that builds most gains at most its row sum of A for each unit of its own.
    built = most_built(unpaid, exchange.sum(axis=1).reshape(-1, 1))
    if exchange.nnz > len(built):
        depends_on = np.isfinite(shortest_path(exchange.toarray() > 0, unweighted=True))
        built = np.minimum(np.where(depends_on, built.T, 0).max(axis=1, keepdims=True), top)
        from_others = exchange.copy()
        from_others.setdiag(0)
        from_others.eliminate_zeros()
        built = np.minimum(built, most_built(unpaid + from_others @ built, 1))
    cap = np.where(model.from_output[:, None], np.inf, unpaid + exchange @ built)
    return np.minimum(top, cap)[:, 0]


def _largest_within(cost: Callable[[Array], Array], budget: float, scale: Array) -> Array:
    """For rising costs, an amount just beyond the largest that each keeps within a budget."""
    low, high = 1e-9 * scale, np.full(scale.shape, LARGEST_CAP)
    bounded = cost(high) > budget
    for _ in range(_ROUNDS):
        amounts = np.geomspace(low, high, _POINTS)
        over = np.where(bounded, (cost(amounts) > budget).argmax(axis=0), _POINTS - 1)
        low, high = np.take_along_axis(amounts, np.stack([np.maximum(over - 1, 0), over]), axis=0)
    return np.where(bounded, high, np.inf)
