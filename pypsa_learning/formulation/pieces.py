"""A finite range and breakpoints for every curve."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_learning.curves.cost_model import CostModel
from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.box import Box
from pypsa_learning.formulation.breakpoints import Segmentation
from pypsa_learning.formulation.program import Positions


@dataclass(frozen=True)
class Pieces:
    """The box and the breakpoints of a piecewise block."""

    box: Box
    grids: list[Array]
    made_up: Array
    """Those upper bounds of the box that are assumed and not proven; elsewhere infinity."""

    @classmethod
    def on(
        cls,
        model: CostModel,
        box: Box,
        widest: Array,
        segmentation: Segmentation,
        around: Array | None = None,
        error: float | None = None,
    ) -> Pieces:
        """Cut the box off at each curve's `widest` where it reaches further."""
        cap = np.broadcast_to(widest[:, None], box.upper.shape)
        if around is not None:
            cap = np.maximum(cap, 4 * around.max(axis=(0, 2))[:, None])
        finite = box.capped(cap).propagated(model)
        made_up = np.where(box.upper > cap, finite.upper, np.inf)
        return cls(finite, segmentation.grids(model, finite, around, error), made_up)

    @property
    def cover_all_plans(self) -> bool:
        """Whether a bound for these pieces is a bound for the problem."""
        return bool(np.isinf(self.made_up).all())

    def limiting(self, state: Array) -> Positions:
        """The curves on which a state reaches a bound that was made up."""
        return np.flatnonzero((state >= self.made_up * (1 - 1e-6)).any(axis=(0, 2)))
