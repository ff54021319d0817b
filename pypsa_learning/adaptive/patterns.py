"""When each rate is revealed in each outcome, and which outcomes must therefore act alike.

Periods are positions here, and the number of periods stands for never.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components

from pypsa_learning.curves.curve import Flags
from pypsa_learning.formulation.program import Positions


@dataclass(frozen=True)
class Pattern:
    """All plans that reveal each rate between two periods, by outcome and technology.

    Where the two differ, the pattern is a relaxation: it lets outcomes part at the earliest.
    """

    differ: Flags
    """For each pair of outcomes, the technologies whose rates tell them apart."""
    periods: int
    earliest: Positions
    latest: Positions
    binds: bool = True
    """Whether experience must be what the periods say. If not, they are simply granted."""

    @property
    def is_settled(self) -> bool:
        return bool((self.earliest == self.latest).all())

    @cached_property
    def tree(self) -> Positions:
        """By outcome and period, the first outcome with which it shares its decisions."""
        forks, leaders = self._forks(self.earliest), []
        for period in range(self.periods):
            group = connected_components(forks > period, directed=False)[1]
            leaders.append(np.unique(group, return_index=True)[1][group])
        return np.column_stack(leaders)

    @property
    def families(self) -> list[Positions]:
        """The sets of outcomes that share no period with each other."""
        return groups_of(self.tree[:, 0])

    def granted(self, period: int) -> Pattern:
        """All rates are told in this period, whatever is built."""
        always = np.full_like(self.earliest, period)
        return Pattern(self.differ, self.periods, always, always, binds=False)

    def admits(self, revealed: Positions) -> bool:
        """Whether a plan of this pattern that reveals the rates then acts on none too early."""
        apart = self.tree[:, None] != self.tree
        return not (apart & (np.arange(self.periods) < self._forks(revealed)[..., None])).any()

    def split(self, revealed: Positions) -> list[Pattern]:
        """On the first rate that such a plan knows too early: it is revealed then, or later."""
        early = np.where(self.earliest < revealed, self.earliest, self.periods)
        at = np.unravel_index(early.argmin(), early.shape)
        latest, earliest = self.latest.copy(), self.earliest.copy()
        latest[at], earliest[at] = early[at], early[at] + 1
        halves = replace(self, latest=latest), replace(self, earliest=earliest)
        patterns = [half.propagated() for half in halves]
        return [pattern for pattern in patterns if (pattern.earliest <= pattern.latest).all()]

    def propagated(self) -> Pattern:
        """Use that outcomes which act alike have the same experience.

        So two that differ in one rate alone reach its threshold together.
        """
        alone = (self.differ.sum(axis=-1, keepdims=True) == self.differ).astype(bool)
        shared = (self.tree[:, None] == self.tree).sum(axis=-1, keepdims=True)
        shared = np.where(alone, self.periods, shared)
        earliest = np.minimum(self.earliest, shared).max(axis=1)
        latest = np.where(self.latest < shared, self.latest, self.periods).min(axis=1)
        if (earliest == self.earliest).all() and (latest == self.latest).all():
            return self
        return replace(self, earliest=earliest, latest=latest).propagated()

    def _forks(self, revealed: Positions) -> Positions:
        """For each pair of outcomes, the first period in which both know a rate that differs."""
        both = np.maximum(revealed[:, None], revealed)
        return np.where(self.differ, both, self.periods).min(axis=-1)


def groups_of(leaders: Positions) -> list[Positions]:
    """The positions that have the same leader."""
    return [np.flatnonzero(leaders == leader) for leader in np.unique(leaders)]
