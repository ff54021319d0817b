"""A tree of outcomes as one task: the extensive form of a stochastic program.

A *node* is one period of the outcomes that share it, and has that period's columns and rows once.
A *leaf* is a set of outcomes that never part, and has its own curves and state.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from pypsa_learning.adaptive.patterns import Pattern, groups_of
from pypsa_learning.adaptive.study import Study
from pypsa_learning.adaptive.timing import row_periods
from pypsa_learning.curves.cost_model import DRIVER
from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.box import Box
from pypsa_learning.formulation.program import Positions, Program
from pypsa_learning.methods.problem import Start
from pypsa_learning.presolve.reduction import Layout


class Copies:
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
    """For a family of outcomes, with the probabilities that they have within it."""

    def __init__(self, study: Study, pattern: Pattern, family: Positions) -> None:
        self.family, self._study, self._pattern = family, study, pattern
        self._leaves = [family[at] for at in groups_of(pattern.tree[family, -1])]
        self._first = np.array([leaf[0] for leaf in self._leaves])
        self._leaf_of = np.searchsorted(self._first, pattern.tree[family, -1])
        chances = np.array([study.outcomes.probability[leaf].sum() for leaf in self._leaves])
        self.probability, self._chances = float(chances.sum()), chances / chances.sum()
        self._nodes = np.searchsorted(self._first, pattern.tree[self._first])
        one, periods = study.task, study.decided.copy()
        periods[one.state_columns] = pattern.periods - 1
        self._columns = Copies(self._nodes, periods, self._chances)
        by_row = np.maximum(row_periods(one.program, periods), 0)
        self._rows = Copies(self._nodes, by_row, self._chances)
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
        """The same for its rows. In a shared period, a price is the mean of the outcomes'."""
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
            spans = zip(
                pattern.earliest[self._first, k], pattern.latest[self._first, k], strict=True
            )
            reached, unpassed = np.stack([threshold.limits(*span) for span in spans], axis=1)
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
        """Nodes take the place of periods, so that each is pooled and cut by itself."""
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
