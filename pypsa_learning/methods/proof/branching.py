"""Where to split a box."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pypsa_learning.curves.cost_model import DRIVER, SPEND, CostModel
from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.box import Box
from pypsa_learning.methods.proof.tightening import Reduced
from pypsa_learning.settings import MOST_TRIED, SPEND_FIRST, TOWARDS_STATE, TRIALS, UNTRIED_WEIGHT

Coordinate = tuple[int, int, int]


class Branch(NamedTuple):
    """One side of a split, and the envelope's error that it was to remove."""

    box: Box
    at: tuple[int, int, int, int]
    error: float


class Brancher:
    """Reliability branching: errors count by how much of such errors has turned into bound.

    Until that is known of a coordinate, its split is tried out.
    """

    def __init__(self, model: CostModel) -> None:
        self._model = model
        self._gains, self._counts = np.full((2, 2, 2, *model.size), UNTRIED_WEIGHT)
        self._trials = np.zeros((2, *model.size))

    def learn(self, branch: Branch, gain: float) -> None:
        self._gains[branch.at] += min(max(gain, 0) / branch.error, 2)
        self._counts[branch.at] += 1

    def split(
        self,
        reduced: Reduced,
        state: Array,
        blame: Array,
        gain_of: Callable[[Box], float] | None = None,
    ) -> list[Branch]:
        """Split the coordinate whose share of the errors at a state promises the most bound."""
        score = self._scores(blame)
        for place in np.argsort(-score, axis=None)[:MOST_TRIED]:
            at = np.unravel_index(place, score.shape)
            if gain_of and self._trials[at] < TRIALS and score[at] > score.max() / 10:
                self._trials[at] += 1
                for branch in self._branches(reduced, state, blame, place):
                    self.learn(branch, gain_of(branch.box))
        return self._branches(reduced, state, blame, np.argmax(self._scores(blame)))

    def _scores(self, blame: Array) -> Array:
        return blame * np.sqrt((self._gains / self._counts).prod(axis=0))

    def _branches(
        self, reduced: Reduced, state: Array, blame: Array, place: np.intp
    ) -> list[Branch]:
        kind, k, p = map(int, np.unravel_index(place, blame.shape))
        parts = _split_at(self._model, reduced, state, (kind, k, p))
        error = max(float(blame[kind, k, p]), 1e-300)
        return [Branch(box, (side, kind, k, p), error) for side, box in enumerate(parts)]


def blame_for(model: CostModel, box: Box, separable: Array, products: Array) -> Array:
    """Each coordinate's share of the errors. That of x_p M_p falls on its widest factor."""
    blame = np.stack([separable, np.zeros(model.size)])
    for k, p in zip(*np.nonzero(products > max(products.max(), separable.max()) / 20), strict=True):
        widths = _factor_widths(model, box, k, p)
        for at, width in widths.items():
            blame[at] += products[k, p] * width / max(*widths.values(), 1e-300)
    return np.where(box.upper > box.lower, blame, 0)


def _factor_widths(model: CostModel, box: Box, k: int, p: int) -> dict[Coordinate, float]:
    """The relative ranges of x_p and of the drivers that set M_p."""
    ends = sorted({int(periods[k, p]) for periods in model.span_periods} - {-1})
    periods = range(max(ends, default=-1) + 1) if model.from_output[k] else ends
    start = model.curves.start[k, p]
    widths = {
        (DRIVER, k, q): 1 - (start + box.lower[DRIVER, k, q]) / (start + box.upper[DRIVER, k, q])
        for q in periods
    }
    if k not in model.curves.packages or not any(widths.values()):
        widths[SPEND, k, p] = SPEND_FIRST * (
            1 - box.lower[SPEND, k, p] / max(box.upper[SPEND, k, p], 1e-300)
        )
    return widths


def _split_at(model: CostModel, reduced: Reduced, state: Array, at: Coordinate) -> tuple[Box, Box]:
    box, (kind, k, p) = reduced.box, at
    lower, upper, value = box.lower[at], box.upper[at], state[at]
    if kind == DRIVER and k in model.curves.packages:
        edges = model.curves.packages[k].edges
        below = min(np.abs(edges - value).argmin(), np.abs(edges - upper).argmin() - 1)
        return box.split(at, edges[below], edges[below + 1])
    start, value = model.curves.start[k, p], min(max(value, lower), upper)
    far = upper if start + upper < 1e3 * (start + value) else 16 * (start + value)
    middle = math.sqrt((start + lower) * (start + far)) - start
    if kind == SPEND:
        middle = (lower + far) / 2
    point = TOWARDS_STATE * value + (1 - TOWARDS_STATE) * middle
    first, last = reduced.hole.lower[at], reduced.hole.upper[at]
    if first <= last:
        return box.split(at, min(first, upper), max(last, lower))
    return box.split(at, point, point)
