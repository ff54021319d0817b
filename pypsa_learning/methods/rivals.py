"""When two plans are different futures, and not the same one solved twice."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pypsa_learning.curves.cost_model import DRIVER, SPEND
from pypsa_learning.curves.curve import Array
from pypsa_learning.methods.search import Search

# A ratio between what two plans have built by some period, and the share of the whole cost that
# this difference must be worth. The first is beyond the noise of a descent on large LPs.
DIFFERENT, VERY_DIFFERENT = (1.25, 5e-4), (2.0, 5e-3)


class Difference(NamedTuple):
    """Where a plan differs most from another, and what each has built by then."""

    curve: int
    period: int
    own: float
    other: float


def difference(
    search: Search, state: Array, other: Array, degree: tuple[float, float] = DIFFERENT
) -> Difference | None:
    model, (ratio, share) = search.problem.model, degree
    own, others = model.reached(state[DRIVER]), model.reached(other[DRIVER])
    prices = model.most_weight * np.maximum(*(model.factors(s[DRIVER]) for s in (state, other)))
    # An output has no price of its own, and the purchases behind it show in the spend.
    amounts = np.where(model.from_output[:, None], [state[SPEND], other[SPEND]], [own, others])
    worth = prices * np.abs(amounts[0] - amounts[1])
    worth *= amounts.max(axis=0) >= ratio * amounts.min(axis=0)
    k, p = map(int, np.unravel_index(worth.argmax(), worth.shape))
    if worth[k, p] < share * search.size:
        return None
    pair = amounts[:, k, p]
    # An interior-point plan builds a trace of everything.
    return Difference(k, p, *np.where(pair > 1e-4 * pair.max(), pair, 0).tolist())


def nearest_rival(search: Search, gap: float) -> tuple[float, Difference] | None:
    """The cheapest very different plan that the search has met within a gap, and its extra cost."""
    for cost, state in sorted(search.met, key=lambda met: met[0]):
        if (extra := (cost - search.plan.cost) / search.size) > gap:
            break
        if found := difference(search, state, search.plan.state, VERY_DIFFERENT):
            return max(extra, 0), found
    return None
