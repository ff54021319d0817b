"""Planes that lift a chord, because experience cannot fall from one period to the next.

A chord prices y_p as a mixture of its range's two ends. But what was built earlier is in both,
and what is not built later is in neither. So each other period gives a plane: equation (19).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pypsa_learning.curves.cost_model import DRIVER, CostModel
from pypsa_learning.curves.curve import Array, Flags
from pypsa_learning.formulation.box import Box
from pypsa_learning.formulation.program import Positions
from pypsa_learning.settings import MOST_PERIODS_APART

# Over a smaller share of the experience, a slope would be mostly rounding error.
_NARROW = 1e-5


class Pairs(NamedTuple):
    """For each plane: its curve, the period whose chord it lifts, and the other period."""

    curve: Positions
    period: Positions
    other: Positions


class Lifts(NamedTuple):
    """Each plane's height above the chord: level + by_own y_p + by_other y_q."""

    pairs: Pairs
    by_own: Array
    by_other: Array
    levels: Array
    """Minus infinity for a plane that adds nothing on the box."""

    def at(self, y: Array) -> Array:
        """By curve and period, the height of the highest plane, or 0."""
        k, p, q = self.pairs
        highest = np.zeros(y.shape)
        np.maximum.at(
            highest, (k, p), self.levels + self.by_own * y[k, p] + self.by_other * y[k, q]
        )
        return highest

    def slopes(self, shares: Array, size: tuple[int, int]) -> Array:
        """By curve and period, the slope of a mixture of the planes."""
        k, p, q = self.pairs
        slopes = np.zeros(size)
        np.add.at(slopes, (k, p), shares * self.by_own)
        np.add.at(slopes, (k, q), shares * self.by_other)
        return slopes


def learns(model: CostModel) -> Flags:
    """The curves on which building lowers a cost."""
    falls = model.curves.limit < model.curves.cost(np.zeros(model.size))
    return np.asarray((falls & (model.most_weight > 0)).any(axis=1))


def ordered_pairs(model: CostModel) -> Pairs:
    """Output can fall and a staircase is not concave, so those curves have none."""
    ordered = (model.weight > 0) & (learns(model) & ~model.from_output)[:, None]
    ordered[list(model.curves.packages)] = False
    periods = np.arange(model.size[1])
    apart = np.abs(periods[:, None] - periods)
    return Pairs(*np.nonzero(ordered[..., None] & (apart > 0) & (apart <= MOST_PERIODS_APART)))


def lifts(model: CostModel, pairs: Pairs, box: Box, slopes: Array, levels: Array) -> Lifts:
    """Above the chords of the model's concave parts, which have these slopes and levels."""
    k, p, q = pairs
    if not len(k):
        return Lifts(pairs, *np.empty((3, 0)))
    lower, upper = np.maximum(box.lower[DRIVER], 0), box.upper[DRIVER]
    least, most, earlier = lower[k, p], upper[k, p], q < p
    # Times this, y_q is at most y_p if it is earlier, and else at least.
    kept = model.retained[k, p] / model.retained[k, q]
    knee = kept * np.where(earlier, upper[k, q], lower[k, q])
    margin = _NARROW * (model.curves.start[k, p] + least)
    useful = (knee > least + margin) & (knee * (1 + _NARROW) + margin < most)
    knee = np.where(useful, knee, least)
    knees = np.repeat(lower[None], model.size[1], axis=0)
    knees[q, k, p] = knee
    height = np.maximum(model.concave_part(knees)[q, k, p] - slopes[k, p] * knee - levels[k, p], 0)
    # The concave part is above the tent with that height at the knee, and 0 at both ends.
    rise, fall = (height / np.where(useful, run, np.inf) for run in (knee - least, most - knee))
    by_own = np.where(earlier, -fall, rise)
    by_other = np.where(earlier, 1, -1) * (rise + fall)
    level = np.where(useful, height - (by_own + by_other) * knee, -np.inf)
    return Lifts(pairs, by_own, kept * by_other, level)
