"""The rates that will be revealed, what reveals each, and the outcomes that they make.

When each rate is revealed in each outcome, and which outcomes must therefore act alike.

Periods are positions here, and the number of periods stands for never.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field
from scipy.sparse.csgraph import connected_components

from pypsa_learning.curves.curve import Array, Flags
from pypsa_learning.errors import LearningError, raise_problems, suggestion
from pypsa_learning.formulation.program import Positions
from pypsa_learning.members.curves import CurveEntry, cost_model_of
from pypsa_learning.members.membership import Membership
from pypsa_learning.parameters.fields import Amount, Count, Schema, salvage
from pypsa_learning.parameters.schema import Technology

# Each outcome has its own copy of the later periods, and of the network.
MOST_OUTCOMES = 64
_EXAMPLE = "{'year': 2040} or {'experience': 50e3}"


class Trigger(Schema):
    """What reveals one technology's rate."""

    year: Annotated[Count, Field(ge=0, le=9999)] | None = None
    experience: Amount | None = None


@dataclass(frozen=True)
class Outcomes:
    """Every combination of one rate for each technology that has a trigger."""

    triggers: dict[str, Trigger]
    rates: Array
    """By outcome and technology."""
    probability: Array

    @classmethod
    def of(cls, revealed: Any, technologies: Mapping[str, Technology]) -> Outcomes:
        triggers = _triggers(revealed, technologies)
        chances = [technologies[name].rates for name in triggers]
        if (count := math.prod(map(len, chances))) > MOST_OUTCOMES:
            raise LearningError(
                f"These rates make {count:,} outcomes, and at most {MOST_OUTCOMES} are solved. "
                "Name fewer technologies, or give each fewer rates."
            )
        table = np.array(list(itertools.product(*(chance.items() for chance in chances))))
        return cls(triggers, table[..., 0], table[..., 1].prod(axis=1))

    def __len__(self) -> int:
        return len(self.probability)

    @cached_property
    def differ(self) -> Flags:
        """For each pair of outcomes, the technologies whose rates tell them apart."""
        return self.rates[:, None] != self.rates

    def given(self, name: str, technology: Technology, among: Positions) -> Technology:
        """A technology once it is known that one of these outcomes has come true."""
        if name not in self.triggers:
            return technology
        rates = self.rates[among, list(self.triggers).index(name)].tolist()
        chances = pd.Series(self.probability[among]).groupby(rates).sum()
        left = rates[0] if len(chances) == 1 else (chances / chances.sum()).to_dict()
        return technology.model_copy(update={"learning_rate": left})

    def membership(self, whole: Membership, groups: list[Positions]) -> Membership:
        """A set of curves for each group of outcomes, weighted by its share of their probability.

        Only the curves and the cost model are repeated, and the tables stay those of one set.
        """
        chances = np.array([self.probability[group].sum() for group in groups])
        curves: list[CurveEntry] = []
        purchases, own = [], whole.purchases
        for group, share in zip(groups, chances / chances.sum(), strict=True):
            moved = {key: own[key] + len(curves) for key in ("curve", "payer")}
            purchases.append(own.assign(weight=share * own["weight"], **moved))
            curves += [
                replace(curve, technology=self.given(curve.name, curve.technology, group))
                for curve in whole.curves
            ]
        exchange = np.kron(np.eye(len(groups)), whole.cost_model.exchange.toarray())
        model = cost_model_of(curves, exchange, pd.concat(purchases))
        return replace(whole, curves=curves, cost_model=model)


def _triggers(revealed: Any, technologies: Mapping[str, Technology]) -> dict[str, Trigger]:
    if not isinstance(revealed, Mapping) or not revealed:
        raise LearningError(
            "Say which rates are revealed, and by what: map the name of each technology to "
            f"{_EXAMPLE}."
        )
    triggers, problems = {}, []
    for name, given in revealed.items():
        if name not in technologies:
            problems.append(f"There is no technology {name!r}. {suggestion(name, technologies)}")
            continue
        stated = dict(given) if isinstance(given, Mapping) else {}
        triggers[name], faults = salvage(Trigger, stated, tuple(Trigger.model_fields), {})
        faults = faults or _trigger_problems(triggers[name], technologies[name])
        problems += [f"technology {name!r}: {fault}" for fault in faults]
    raise_problems(problems)
    return triggers


def _trigger_problems(trigger: Trigger, technology: Technology) -> list[str]:
    problems = []
    if len(trigger.stated()) != 1:
        problems.append(f"give one thing that reveals its rate, as {_EXAMPLE}.")
    if not isinstance(technology.learning_rate, dict):
        problems.append(
            "its rate is certain, so there is nothing to reveal. Give it rates with "
            "probabilities, as in learning_rate={0.1: 0.5, 0.2: 0.5}."
        )
    if trigger.experience is not None and technology.driver == "output" and technology.by:
        problems.append(
            "experience cannot reveal the rate of a technology with both driver='output' and "
            "`by`, as the regions' highest outputs fall in different periods. Give a year."
        )
    return problems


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
