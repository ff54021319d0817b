"""Bounds on the state."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_learning.curves.cost_model import DRIVER, SPEND, CostModel
from pypsa_learning.curves.curve import Array


@dataclass(frozen=True)
class Box:
    """The states between two arrays of shape (2, curves, periods); `upper` may be infinite."""

    lower: Array
    upper: Array

    @property
    def is_empty(self) -> bool:
        return bool((self.lower > self.upper + 1e-9 * np.abs(self.upper)).any())

    def capped(self, upper: Array) -> Box:
        return Box(self.lower, np.maximum(np.minimum(self.upper, upper), self.lower))

    def split(self, at: tuple[int, ...], below: float, above: float) -> tuple[Box, Box]:
        """The parts with one coordinate up to `below`, and from `above`."""
        upper, lower = self.upper.copy(), self.lower.copy()
        upper[at], lower[at] = below, above
        return Box(self.lower, upper), Box(lower, self.upper)

    def propagated(self, model: CostModel) -> Box:
        """Use that experience is lost only by forgetting, comes in packages, and bounds spend."""
        lower, upper = self.lower.copy(), self.upper.copy()
        grows = ~model.by_record
        kept = model.retained[grows]
        least, most = lower[DRIVER, grows] / kept, upper[DRIVER, grows] / kept
        lower[DRIVER, grows] = kept * np.maximum.accumulate(least, axis=1)
        upper[DRIVER, grows] = kept * np.minimum.accumulate(most[:, ::-1], axis=1)[:, ::-1]
        for k, packages in model.curves.packages.items():
            edges, slack = packages.edges, 1e-6 * np.diff(packages.edges).min()
            above = np.searchsorted(edges, lower[DRIVER, k] - slack)
            lower[DRIVER, k] = np.append(edges, np.inf)[above]
            upper[DRIVER, k] = edges[np.searchsorted(edges[1:], upper[DRIVER, k] + slack)]
        bounded = ~model.from_output[:, None] & (model.spend_weight > 0)
        if bounded.any():
            before = model.carried(np.minimum(lower[DRIVER], 1e300))
            built = np.maximum(upper[DRIVER][bounded] - before[bounded], 0)
            most = model.spend_per_unit[bounded] * built
            upper[SPEND][bounded] = np.minimum(upper[SPEND][bounded], most)
        return Box(lower, upper)
