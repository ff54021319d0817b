"""The documented import path of `AdaptivePlan`. The mode itself is in `modes/adaptive/`."""

from pypsa_learning.modes.adaptive.plan import AdaptivePlan

__all__ = ["AdaptivePlan"]
