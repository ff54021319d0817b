"""The experience that a curve has in each period without the model building anything."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_learning.curves.curve import Array
from pypsa_learning.members.assets import Horizon
from pypsa_learning.parameters.schema import Technology


@dataclass(frozen=True)
class Timeline:
    """Outside experience for one curve, over the periods of earlier networks and of this one."""

    inside: Array
    """Inside the model's scope, at the start of each period."""
    world: Array
    """The part of the rest of the world that counts, at the start of each period."""
    growth: Array
    """Its growth within each period, where the cost is averaged over that."""
    past: int
    """How many of the periods belong to earlier networks."""

    @property
    def reference(self) -> float:
        """E_ref."""
        return float(self.inside[0] + self.world[0])

    def pricing(self, lag: int) -> tuple[Array, Array]:
        """The experience and the world's growth that price each of this network's periods."""
        periods = np.arange(self.past, len(self.inside))
        source = np.maximum(periods - max(lag - 1, 0), 0)
        return (self.inside + self.world)[source], self.growth[source]


def timeline_of(
    technology: Technology, horizon: Horizon, inside: Array, past_years: list[int]
) -> Timeline:
    """`inside` has an entry for each past and present period."""
    years = np.concatenate([past_years, horizon.years])
    ends = np.concatenate([years[1 : len(past_years) + 1], horizon.ends])
    path = technology.rest_of_world or {0: 0.0}
    world, world_at_end = (
        technology.spillover * np.interp(when, list(path), list(path.values()))
        for when in (years, ends)
    )
    averaged = technology.rest_of_world_timing == "average"
    growth = world_at_end - world if averaged else np.zeros(len(years))
    return Timeline(inside, world, growth, len(past_years))


def path_problems(technology: Technology, horizon: Horizon) -> list[str]:
    first_known = min(technology.rest_of_world or [horizon.years[0]])
    if not horizon.has_periods or first_known <= horizon.years[0]:
        return []
    return [
        f"rest_of_world starts in {first_known}, after the first period. "
        f"Add a value for {horizon.years[0]} or earlier."
    ]
