"""The experience that a curve has in each period without the model building anything."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_learning.curves.curve import Array
from pypsa_learning.members.assets import Horizon
from pypsa_learning.parameters.schema import Technology


@dataclass(frozen=True)
class Timeline:
    """One curve over the periods of earlier networks and of this one, at the start of each."""

    inside: Array
    """O: the curve's own experience inside the model's scope, with nothing forgotten."""
    built: Array
    """What earlier solves bought of it within each period, in this network too."""
    world: Array
    """W: the part of the rest of the world that counts."""
    start: Array
    """E: all that counts for the curve."""
    gained: Array
    """What their purchases, on all curves, add to E within each period."""
    growth: Array
    """The world's growth within each period, where the cost is averaged over that."""
    retention: Array
    """The share of the period before's experience that is not forgotten."""
    progress: Array
    """T_p, or NaN before `from_year`."""
    reference: float
    """E_ref."""
    past: int
    """How many of the periods belong to earlier networks."""
    is_nominal: bool = False
    """Whether E_ref is a stand-in. A curve whose rates are all 0 needs no experience."""

    @property
    def own_at_end(self) -> Array:
        """O at the end of each of this network's periods."""
        return (self.inside + self.built)[self.past :]

    @property
    def at_end(self) -> Array:
        """E at the end of each of this network's periods, but for the world's growth in it."""
        return (self.start + self.gained)[self.past :]

    def pricing(self, lag: int) -> tuple[Array, Array]:
        """The experience and the world's growth that price each of this network's periods."""
        periods = np.arange(self.past, len(self.inside))
        source = np.maximum(periods - max(lag - 1, 0), 0)
        # Experience prices nothing on a flat curve or before `from_year`, so there may be none.
        unused = (self.is_nominal | np.isnan(self.progress[periods])) & (self.start[source] <= 0)
        return np.where(unused, self.reference, self.start[source]), self.growth[source]


@dataclass(frozen=True)
class Inflow:
    """All that counts for one curve, by period, before any of it is forgotten."""

    years: Array
    total: Array
    """At the start of each period."""
    built: Array
    """The part of it that an earlier solve added within each period."""
    growth: Array


def timeline_of(
    technology: Technology, inflow: Inflow, inside: Array, built: Array, world: Array, past: int
) -> Timeline:
    """The timeline of a curve whose own experience is `inside`, after earlier solves' `built`."""
    years = inflow.years
    retention = (1 - technology.forgetting) ** np.diff(years, prepend=years[0])
    learns = years >= (technology.from_year or -np.inf)
    first = int(learns.argmax()) if learns.any() else len(years) - 1
    unbuilt = inflow.total - (inflow.built.cumsum() - inflow.built)
    averaged = technology.rest_of_world_timing == "average"
    reference = float(_remembered(unbuilt, np.zeros(len(years)), retention)[first])
    rates = [*technology.rates, *(stage.learning_rate for stage in technology.stages or ())]
    is_nominal = reference <= 0 and not any(rates)
    return Timeline(
        inside,
        built,
        world,
        start=_remembered(inflow.total, inflow.built, retention),
        gained=inflow.built,
        growth=inflow.growth if averaged else np.zeros(len(years)),
        retention=retention,
        progress=np.where(learns, _progress(technology, np.maximum(years, years[first])), np.nan),
        reference=1.0 if is_nominal else reference,
        past=past,
        is_nominal=is_nominal,
    )


def _remembered(total: Array, built: Array, retention: Array) -> Array:
    """E at the start of each period: equation (3)."""
    if (retention == 1).all():
        return total
    start, arrivals = total.copy(), np.maximum(np.diff(total) - built[:-1], 0)
    for p in range(1, len(start)):
        start[p] = retention[p] * (start[p - 1] + built[p - 1]) + arrivals[p - 1]
    return start


def _progress(technology: Technology, years: Array) -> Array:
    """T_p, counted from the first of these years: equation (7)."""
    knowledge = _along(technology.research or {0: 1.0}, years)
    exponent = np.log2(1 - (technology.research_rate or 0))
    return (1 - technology.trend) ** (years - years[0]) * (knowledge / knowledge[0]) ** exponent


def world_in(technology: Technology, years: Array) -> Array:
    """W, the part of the rest of the world that counts."""
    return technology.spillover * _along(technology.rest_of_world or {0: 0.0}, years)


def _along(path: dict[int, float], years: Array) -> Array:
    return np.interp(years, list(path), list(path.values()))


def path_problems(technology: Technology, horizon: Horizon) -> list[str]:
    first_known = min(technology.rest_of_world or [horizon.years[0]])
    if not horizon.has_periods or first_known <= horizon.years[0]:
        return []
    return [
        f"rest_of_world starts in {first_known}, after the first period. "
        f"Add a value for {horizon.years[0]} or earlier."
    ]
