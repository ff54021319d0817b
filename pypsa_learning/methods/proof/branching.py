"""Where to split a box."""

from __future__ import annotations

import math

import numpy as np

from pypsa_learning.curves.cost_model import DRIVER, SPEND, CostModel
from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.box import Box

# Splitting at the state removes its error whole; leaning to the middle keeps both parts shrinking.
TOWARDS_STATE = 0.8


def split(
    model: CostModel, box: Box, state: Array, separable: Array, products: Array
) -> tuple[Box, Box]:
    """Split the coordinate that is most to blame for the envelope's errors at a state."""
    k, p = map(int, np.unravel_index(np.argmax(np.maximum(separable, products)), model.size))
    at = (DRIVER, k, p) if separable[k, p] >= products[k, p] else _widest_factor(model, box, k, p)
    lower, upper, value = box.lower[at], box.upper[at], state[at]
    if at[0] == DRIVER and k in model.curves.packages:
        edges = model.curves.packages[k].edges
        below = min(np.abs(edges - value).argmin(), np.abs(edges - upper).argmin() - 1)
        return box.split(at, edges[below], edges[below + 1])
    start = model.curves.start[k, p]
    far = upper if math.isfinite(upper) else 16 * (start + max(value, lower))
    middle = math.sqrt((start + lower) * (start + far)) - start
    point = TOWARDS_STATE * min(max(value, lower), far) + (1 - TOWARDS_STATE) * middle
    return box.split(at, point, point)


def _widest_factor(model: CostModel, box: Box, k: int, p: int) -> tuple[int, int, int]:
    """Of x_p and the drivers that set M_p, the one with the widest relative range."""
    ends = sorted({int(periods[k, p]) for periods in model.span_periods} - {-1})
    periods = range(max(ends, default=-1) + 1) if model.from_output[k] else ends
    start = model.curves.start[k, p]
    widths = {
        (DRIVER, k, q): 1 - (start + box.lower[DRIVER, k, q]) / (start + box.upper[DRIVER, k, q])
        for q in periods
    }
    if k not in model.curves.packages or not any(widths.values()):
        widths[SPEND, k, p] = 1 - box.lower[SPEND, k, p] / max(box.upper[SPEND, k, p], 1e-300)
    return max(widths, key=lambda at: widths[at])
