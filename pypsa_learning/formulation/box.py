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
        """Use that capacity only grows, comes in packages, and brings a bounded spend."""
        lower, upper = self.lower.copy(), self.upper.copy()
        grows = ~model.from_output
        lower[DRIVER, grows] = np.maximum.accumulate(lower[DRIVER, grows], axis=1)
        upper[DRIVER, grows] = np.minimum.accumulate(upper[DRIVER, grows, ::-1], axis=1)[:, ::-1]
        for k, packages in model.curves.packages.items():
            edges, slack = packages.edges, 1e-6 * np.diff(packages.edges).min()
            above = np.searchsorted(edges, lower[DRIVER, k] - slack)
            lower[DRIVER, k] = np.append(edges, np.inf)[above]
            upper[DRIVER, k] = edges[np.searchsorted(edges[1:], upper[DRIVER, k] + slack)]
        bounded = grows[:, None] & (model.spend_weight > 0)
        if bounded.any():
            before = np.pad(lower[DRIVER, :, :-1], ((0, 0), (1, 0)))
            built = np.maximum(upper[DRIVER][bounded] - before[bounded], 0)
            most = model.spend_per_unit[bounded] * built
            upper[SPEND][bounded] = np.minimum(upper[SPEND][bounded], most)
        return Box(lower, upper)
