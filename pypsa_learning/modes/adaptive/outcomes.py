"""The outcomes of uncertain rates, and their tree as one task.

The first part says when each rate is revealed in each outcome, and which outcomes must therefore
act alike. Periods are positions there, and the number of periods stands for never.

The second writes the extensive form of a stochastic program. A *node* is one period of the outcomes
that share it, and has that period's columns and rows once. A *leaf* is a set of outcomes that never
part, and has its own curves and state. All are copies of the one model that was built, whose
outcomes differ only in their learning cost.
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
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pypsa_learning.curves.cost_model import DRIVER
from pypsa_learning.curves.curve import Array, Flags
from pypsa_learning.errors import LearningError, raise_problems, suggestion
from pypsa_learning.formulation.program import Box, Positions, Program
from pypsa_learning.members.curves import CurveEntry, cost_model_of
from pypsa_learning.members.membership import Membership
from pypsa_learning.methods.problem import Start, Task
from pypsa_learning.model.attach import Attachment
from pypsa_learning.model.matrices import Matrices
from pypsa_learning.modes.timing import decision_periods, row_periods
from pypsa_learning.parameters.fields import Amount, Count, Schema, salvage
from pypsa_learning.parameters.schema import Technology
from pypsa_learning.presolve.reduction import Layout
from pypsa_learning.settings import MOST_VIOLATION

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
        """The outcomes for the user's argument `revealed`, or an error that names its faults."""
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
        """The pattern in which all rates are told in this period, whatever is built."""
        always = np.full_like(self.earliest, period)
        return Pattern(self.differ, self.periods, always, always, binds=False)

    def admits(self, revealed: Positions) -> bool:
        """Whether a plan of this pattern that reveals the rates then acts on none too early."""
        apart = self.tree[:, None] != self.tree
        return not (apart & (np.arange(self.periods) < self._forks(revealed)[..., None])).any()

    def split(self, revealed: Positions) -> list[Pattern]:
        """The patterns that part this one, given when a plan of it really reveals the rates.

        It takes the first rate that the plan knows too early: that is revealed then, or later.
        """
        early = np.where(self.earliest < revealed, self.earliest, self.periods)
        at = np.unravel_index(early.argmin(), early.shape)
        latest, earliest = self.latest.copy(), self.earliest.copy()
        latest[at], earliest[at] = early[at], early[at] + 1
        halves = replace(self, latest=latest), replace(self, earliest=earliest)
        patterns = [half.propagated() for half in halves]
        return [pattern for pattern in patterns if (pattern.earliest <= pattern.latest).all()]

    def propagated(self) -> Pattern:
        """The same plans within narrower periods.

        Outcomes that act alike have the same experience. So two that differ in one rate alone reach
        its threshold together.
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


@dataclass(frozen=True)
class Threshold:
    """A rate is revealed in the first period in which `gained` @ plan reaches `needed`."""

    gained: sparse.csr_array
    needed: Array
    amount: float
    """The own experience that this stands for."""
    surely: int
    """The first period in which it is reached with nothing built."""
    drivers: Positions
    """The curves whose drivers add up to what is gained, if there are such."""
    missing: Array
    """What these lack in each period."""

    @classmethod
    def of(cls, matrices: Matrices, name: str, amount: float) -> Threshold:
        """The threshold at this own experience of a technology, summed over its regions."""
        attachment, membership = matrices.attachment, matrices.attachment.membership
        chosen = np.flatnonzero([curve.name == name for curve in membership.curves])
        curves, periods = [membership.curves[k] for k in chosen], membership.cost_model.size[1]
        missing = amount - np.sum([c.timeline.inside[c.timeline.past :] for c in curves], axis=0)
        surely = int(np.append(missing <= 0, True).argmax())
        if curves[0].by_record:
            labels, factors = attachment.variables.state[DRIVER, chosen[0]], np.eye(periods)
            missing = needed = np.full(periods, amount)
        else:
            labels, factors, constant = attachment.own_added(chosen)
            needed = missing - constant
        rows, at = np.nonzero(factors)
        entries = factors[rows, at], (rows, matrices.columns[labels][at])
        gained = sparse.csr_array(entries, shape=(periods, matrices.program.columns))
        drivers = chosen[:0] if curves[0].technology.beyond_own_build else chosen
        return cls(gained, needed, amount, surely, drivers, missing)

    def reached_in(self, primal: Array) -> int:
        """The first period in which a plan reaches it; the number of periods if it never does."""
        reached = self.gained @ primal >= self.needed - MOST_VIOLATION * self.amount
        return min(int(np.append(reached, True).argmax()), self.surely)

    def limits(self, earliest: Positions, latest: Positions) -> tuple[Flags, Flags]:
        """By leaf and period: where it must be reached, and where it must not be passed.

        The arguments are columns with each leaf's first and last period of revelation.
        """
        periods = np.arange(len(self.needed))
        is_due = (earliest == latest) & (latest < self.surely)
        return is_due & (periods == latest), periods < earliest


@dataclass(frozen=True)
class UncertainModel:
    """One built model, its outcomes, and the experience that reveals their rates.

    `task` is that of a single plan, in which every rate is uncertain for good.
    """

    task: Task
    attachment: Attachment
    share: float
    """The weight of the learning cost in the objective."""
    outcomes: Outcomes
    decided: Positions
    """The period of each column."""
    thresholds: dict[int, Threshold]
    """By the position of the technologies that experience reveals."""

    @classmethod
    def of(cls, matrices: Matrices, task: Task, outcomes: Outcomes) -> UncertainModel:
        thresholds = {
            k: Threshold.of(matrices, name, trigger.experience)
            for k, (name, trigger) in enumerate(outcomes.triggers.items())
            if trigger.experience is not None
        }
        decided = decision_periods(matrices)
        return cls(task, matrices.attachment, matrices.share, outcomes, decided, thresholds)

    @property
    def years(self) -> Positions:
        return self.attachment.membership.horizon.years

    @property
    def all_patterns(self) -> Pattern:
        earliest, latest = np.zeros((2, *self.outcomes.rates.shape), dtype=np.intp)
        for k, trigger in enumerate(self.outcomes.triggers.values()):
            if trigger.year is None:
                latest[:, k] = self.thresholds[k].surely
            else:
                earliest[:, k] = latest[:, k] = np.searchsorted(self.years, trigger.year)
        return Pattern(self.outcomes.differ, len(self.years), earliest, latest)

    def revealed(self, primals: Array) -> Positions:
        """The period in which each outcome's plan reveals each rate."""
        revealed = self.all_patterns.latest
        for k, threshold in self.thresholds.items():
            revealed[:, k] = [threshold.reached_in(primal) for primal in primals]
        return revealed


class NodeCopies:
    """The columns or rows of the model, once for each node of their period."""

    def __init__(self, nodes: Positions, periods: Positions, chances: Array) -> None:
        """`nodes` names the first leaf of each leaf's node, by period."""
        leaders = nodes[:, periods]
        is_own = leaders == np.arange(len(nodes))[:, None]
        self.leaf, self.source = np.nonzero(is_own)
        """For each copy, its first leaf and what it is a copy of."""
        numbers = is_own.cumsum().reshape(is_own.shape) - 1
        self.of_leaf: Positions = np.take_along_axis(numbers, leaders, axis=0)
        """By leaf and original, the copy."""
        self.chance = np.bincount(self.of_leaf.ravel(), chances.repeat(len(periods)))


class ExtensiveForm:
    """One task for a family of outcomes, with the probabilities that they have within it."""

    def __init__(self, study: UncertainModel, pattern: Pattern, family: Positions) -> None:
        self.family, self._study, self._pattern = family, study, pattern
        self._leaves = [family[at] for at in groups_of(pattern.tree[family, -1])]
        self._first = np.array([leaf[0] for leaf in self._leaves])
        self._leaf_of = np.searchsorted(self._first, pattern.tree[family, -1])
        chances = np.array([study.outcomes.probability[leaf].sum() for leaf in self._leaves])
        self.probability, self._chances = float(chances.sum()), chances / chances.sum()
        self._nodes = np.searchsorted(self._first, pattern.tree[self._first])
        one, periods = study.task, study.decided.copy()
        periods[one.state_columns] = pattern.periods - 1
        self._columns = NodeCopies(self._nodes, periods, self._chances)
        by_row = np.maximum(row_periods(one.program, periods), 0)
        self._rows = NodeCopies(self._nodes, by_row, self._chances)
        membership = study.outcomes.membership(study.attachment.membership, self._leaves)
        program, box = self._within_thresholds(self._program())
        self.task = replace(
            one,
            program=program,
            layout=self._layout(),
            state_columns=_side_by_side(self._columns.of_leaf[:, one.state_columns]),
            model=membership.cost_model.times(study.share),
            box=box.propagated(membership.cost_model),
            scale=np.tile(one.scale, len(self._leaves)),
            segmentation=replace(study.attachment, membership=membership).segmentation(one.options),
            start=one.start and self._start(one.start),
        )

    def state_of(self, by_outcome: Array) -> Array:
        """The task's state from one for each outcome of the study."""
        return _side_by_side(by_outcome[self._first])

    def primals(self, primal: Array) -> Array:
        """For each outcome of the family, the values of the model's own columns."""
        return primal[self._columns.of_leaf[self._leaf_of]]

    def duals(self, duals: Array) -> Array:
        """For each outcome of the family, the duals of the model's own rows.

        In a shared period, a price is the mean of the outcomes'.
        """
        rows = self._rows.of_leaf[self._leaf_of]
        return duals[rows] / self._rows.chance[rows]

    def _program(self) -> Program:
        one, columns, rows = self._study.task.program, self._columns, self._rows
        hessian, count = one.hessian, len(self._leaves)
        if hessian is not None:
            picks = [self._placed(sparse.eye_array(one.columns), leaf) for leaf in range(count)]
            terms = [p * at.T @ hessian @ at for p, at in zip(self._chances, picks, strict=True)]
            hessian = sparse.csr_array(sum(terms[1:], terms[0]))
        sets = {(kind, *own[at]) for kind, at in one.ordered_sets for own in columns.of_leaf}
        return Program(
            self._placed(one.matrix[rows.source], rows.leaf),
            one.row_lower[rows.source],
            one.row_upper[rows.source],
            one.lower[columns.source],
            one.upper[columns.source],
            one.cost[columns.source] * columns.chance,
            one.kind[columns.source],
            one.offset,
            hessian,
            tuple((kind, np.array(members)) for kind, *members in sorted(sets)),
        )

    def _placed(self, rows: sparse.sparray, leaves: Positions | int) -> sparse.csr_array:
        """Rows over the model's columns, each moved to the copies that its leaf has."""
        entries = sparse.coo_array(rows)
        row, column = entries.coords
        column = self._columns.of_leaf[np.broadcast_to(leaves, rows.shape[0])[row], column]
        shape = rows.shape[0], len(self._columns.source)
        return sparse.csr_array((entries.data, (row, column)), shape=shape)

    def _within_thresholds(self, program: Program) -> tuple[Program, Box]:
        """The rows that make experience follow the pattern, and the states that they leave."""
        pattern, box = self._pattern, self._study.task.box
        lower, upper = (np.stack([end] * len(self._leaves)) for end in (box.lower, box.upper))
        for k, threshold in self._study.thresholds.items() if pattern.binds else ():
            earliest, latest = pattern.earliest[self._first, k], pattern.latest[self._first, k]
            reached, unpassed = threshold.limits(earliest[:, None], latest[:, None])
            leaf, period = np.nonzero(reached | unpassed)
            program = program.with_rows(
                self._placed(threshold.gained[period], leaf),
                np.where(reached, threshold.needed, -np.inf)[leaf, period],
                np.where(unpassed, threshold.needed, np.inf)[leaf, period],
            )
            for curve in threshold.drivers:
                at = slice(None), DRIVER, curve
                upper[at] = np.minimum(upper[at], np.where(unpassed, threshold.missing, np.inf))
                if len(threshold.drivers) == 1:
                    lower[at] = np.maximum(lower[at], np.where(reached, threshold.missing, 0))
        return program, Box(_side_by_side(lower), _side_by_side(upper))

    def _layout(self) -> Layout:
        """The task's layout, with nodes for periods, so that each is pooled and cut by itself."""
        one, leaf, source = self._study.task.layout, self._columns.leaf, self._columns.source
        copied = replace(one, **{key: part[source] for key, part in vars(one).items()})
        period, capacity, slot = copied.period, copied.capacity, copied.slot
        by_period = self._nodes + len(self._nodes) * np.arange(self._pattern.periods)
        node = np.unique(by_period, return_inverse=True)[1].reshape(by_period.shape)
        return replace(
            copied,
            period=np.where(period >= 0, node[leaf, period], -1),
            capacity=np.where(capacity >= 0, self._columns.of_leaf[leaf, capacity], -1),
            slot=np.where(slot >= 0, slot + leaf * (slot.max() + 1), -1),
        )

    def _start(self, start: Start) -> Start:
        count = len(self._leaves)
        columns = self._columns.of_leaf[:, start.columns].ravel()
        return Start(columns, np.tile(start.capacities, count), np.tile(start.state, (count, 1)))


def _side_by_side(states: np.ndarray) -> np.ndarray:
    """From a state for each leaf to one state with all their curves."""
    return np.concatenate(list(states), axis=1)
