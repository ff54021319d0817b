"""Reduced-cost range reduction: what one LP's duals rule out of its own box.

No state costs less than the LP's bound, plus each coordinate's reduced cost times its distance
from the best end, plus the height of each concave part above its chord. For one coordinate that
sum is concave, so the values at which it passes the cutoff form one interval.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_learning.curves.cost_model import DRIVER, CostModel
from pypsa_learning.curves.curve import Array, Flags
from pypsa_learning.formulation.box import Box
from pypsa_learning.methods.proof.relaxation import Relaxed

_SAMPLES = np.linspace(0, 1, 17)[:, None, None, None]


@dataclass(frozen=True)
class Reduced:
    """A smaller box, and for each coordinate an interval within it that is ruled out too."""

    box: Box
    hole: Box
    """Empty where there is none."""


def reduce_ranges(model: CostModel, box: Box, relaxed: Relaxed, cutoff: float) -> Reduced:
    room, reduced = cutoff - relaxed.bound, relaxed.reduced
    if reduced is None or not 0 < room < np.inf:
        nothing = np.full(box.lower.shape, np.inf)
        return Reduced(box, Box(nothing, -nothing))
    finite = np.isfinite(box.upper)
    start, top = model.curves.start, np.where(finite, box.upper, box.lower)
    points = (start + box.lower) * ((start + top) / (start + box.lower)) ** _SAMPLES - start
    points[0], points[-1] = box.lower, top
    rise = np.where(reduced > 0, reduced * (points - box.lower), -reduced * (top - points))
    rise[:, DRIVER] += _above_chords(model, relaxed, points[:, DRIVER])
    over = rise > room * (1 + 1e-6)
    first = _crossing(points, rise, over, room)
    last = _crossing(points[::-1], rise[::-1], over[::-1], room)
    lower, upper = np.where(over[0], last, box.lower), np.where(over[-1], first, box.upper)
    beyond = ~finite & (reduced > 0)
    upper[beyond] = box.lower[beyond] + room * (1 + 1e-6) / reduced[beyond]
    inner = over.any(axis=0) & ~over[0] & ~over[-1]
    hole = Box(np.where(inner, first, np.inf), np.where(inner, last, -np.inf))
    return Reduced(Box(lower, upper), hole)


def _above_chords(model: CostModel, relaxed: Relaxed, y: Array) -> Array:
    below = relaxed.below
    height = below.separable.concave_part(y) - below.chord_slopes * y - below.chord_levels
    # A staircase is not concave.
    height[:, list(model.curves.packages)] = 0
    return height


def _crossing(points: Array, rise: Array, over: Flags, room: float) -> Array:
    """Where the line between samples first passes `room`. The concave sum is above that line."""
    after = over.argmax(axis=0)[None]
    ends = np.concatenate([np.maximum(after - 1, 0), after])
    (x0, x1), (y0, y1) = (np.take_along_axis(values, ends, axis=0) for values in (points, rise))
    share = np.divide(room * (1 + 1e-6) - y0, y1 - y0, out=np.zeros_like(y0), where=y1 > y0)
    return x0 + share * (x1 - x0)
