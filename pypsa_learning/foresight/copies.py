"""Build the models of a pathway's small copies, and see that they are all of one pathway."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from pypsa import Network

from pypsa_learning.compat.linopy_arrays import forget_coefficients
from pypsa_learning.compat.pypsa_api import linopy_as_in_pypsa
from pypsa_learning.errors import LearningError, raise_problems, some
from pypsa_learning.fingerprint import fingerprint
from pypsa_learning.foresight.sampling import Sample
from pypsa_learning.foresight.split import Split
from pypsa_learning.foresight.stand_in import StandIns
from pypsa_learning.formulation.program import Positions, Program
from pypsa_learning.memory import release_memory
from pypsa_learning.model.build import build
from pypsa_learning.model.call import Call
from pypsa_learning.model.matrices import Matrices
from pypsa_learning.parameters.options import Options
from pypsa_learning.results import storage
from pypsa_learning.settings import FIRST_SHARE, profile_for
from pypsa_learning.solvers.interface import SolverChoice

_REMEDY = (
    "optimize_by_period calls it on copies of the network with fewer snapshots. State it from the "
    "`n` and `snapshots` that it is given, and for each period by itself, or use n.optimize()."
)


class Copies:
    """The first copy has a sample of every period, and the others are held against it."""

    def __init__(self, call: Call, options: Options, solver: SolverChoice) -> None:
        self.stand_ins, self._solver = StandIns(call.n), solver
        self._function = call.named["extra_functionality"]
        guarded = self._guarded if self._function else None
        self._call = replace(
            call, named=call.named | {"extra_functionality": guarded, "snapshots": None}
        )
        self.periods = range(len(call.n.periods))
        self.first_samples = [self.stand_ins.sample(p, None, FIRST_SHARE) for p in self.periods]
        first = Split.of(self._matrices(self.first_samples, self.periods))
        self.ties = first.ties
        self._last = {fingerprint(self.first_samples, list(self.periods)): first}
        self.fingerprint = fingerprint(
            first.program,
            first.matrices.attachment.membership.cost_model,
            list(self.stand_ins.series()),
            [c.static.index for c in call.n.components if c.name != "SubNetwork"],
        )
        whole = first.matrices.task(options)
        self.skeleton = replace(
            whole,
            program=first.skeleton,
            layout=first.layout.subset(first.shared),
            state_columns=np.searchsorted(first.shared, whole.state_columns),
        )
        """The pathway without its operation."""
        self.attachment, self.share = first.matrices.attachment, first.matrices.share
        self.objective_constant = first.matrices.n.objective_constant
        _refuse_spanning_costs(first)
        if self._function:
            kept = dict(self._last)
            self._try_function(first)
            self._last = kept

    def build(self, samples: Sequence[Sample], paid: range) -> Split:
        """Only the costs of the `paid` periods count."""
        if (key := fingerprint(list(samples), list(paid))) in self._last:
            return self._last[key]
        self.release()
        # The first copy has said all that there is to say of the inputs.
        with quiet():
            split = Split.of(self._matrices(samples, paid), self.ties)
        found, expected = split.skeleton, self.skeleton.program
        if found.matrix.shape != expected.matrix.shape or paid == self.periods:
            _compare(split, np.flatnonzero(split.row_period < 0), found, expected)
        self._last[key] = split
        return split

    def release(self) -> None:
        """Free the last copy."""
        if self._last and profile_for(self._last.popitem()[1].program.matrix.nnz).frees_memory:
            release_memory()

    def single(self, period: int) -> Sample:
        return Sample.single(len(self.stand_ins.rows[period]))

    def _matrices(self, samples: Sequence[Sample], paid: range) -> Matrices:
        small = self.stand_ins.network(samples, paid)
        attachment = build(replace(self._call, n=small))
        with linopy_as_in_pypsa():
            matrices = Matrices(small, attachment, self._solver)
        forget_coefficients(small.model)
        return matrices

    def _guarded(self, small: Network, snapshots: Any) -> None:
        technologies = storage.load(small).technologies
        weights = small.investment_period_weightings["objective"].copy()
        # Its constraints must be the pathway's, whichever periods are paid for.
        whole = self._call.n.investment_period_weightings["objective"]
        small.investment_period_weightings["objective"] = whole
        try:
            self._function(small, snapshots)
        except Exception as error:
            raise LearningError(f"extra_functionality failed with {error!r}. {_REMEDY}") from error
        small.investment_period_weightings["objective"] = weights
        if storage.load(small).technologies != technologies:
            problem = "extra_functionality changes the technologies, but only those of a copy."
            raise_problems([f"{problem} Add them before calling optimize_by_period."])

    def _try_function(self, first: Split) -> None:
        """What it states for a period must not depend on the snapshots of the others."""
        for kept in (self.periods[::2], self.periods[1::2]):
            samples = [self.first_samples[p] if p in kept else self.single(p) for p in self.periods]
            split = self.build(samples, self.periods)
            for period in kept:
                rows = np.flatnonzero(split.row_period == period)
                _compare(split, rows, _alone(split, period), _alone(first, period))


@contextmanager
def quiet() -> Iterator[None]:
    loggers = [logging.getLogger(name) for name in ("pypsa", "linopy", "pypsa_learning")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def _alone(split: Split, period: int) -> Program:
    columns = np.append(split.shared, np.flatnonzero(split.layout.period == period))
    return split.program.subset(np.flatnonzero(split.row_period == period), columns)


def _compare(split: Split, rows: Positions, found: Program, expected: Program) -> None:
    """`found` has these rows of the split."""

    def differ(key: str) -> np.ndarray:
        return ~np.isclose(getattr(found, key), getattr(expected, key), rtol=1e-9, atol=0)

    if found.matrix.shape != expected.matrix.shape:
        what = "the number of variables or constraints"
    elif any(np.any(differ(key)) for key in ("cost", "offset", "lower", "upper")):
        what = "the objective or a variable's bounds"
    else:
        change, size = abs(found.matrix - expected.matrix), abs(expected.matrix)
        unlike = (change - 1e-9 * size > 0).sum(axis=1) > 0
        unlike |= differ("row_lower") | differ("row_upper")
        if not unlike.any():
            return
        what = some(split.row_names[rows[unlike]].unique())
    raise_problems(
        [f"extra_functionality makes {what} depend on the snapshots of other periods. {_REMEDY}"]
    )


def _refuse_spanning_costs(split: Split) -> None:
    program, period = split.program, split.layout.period
    spans = any(np.ptp(period[members]) for _, members in program.ordered_sets)
    if program.hessian is not None:
        spans |= bool(np.not_equal(*period[np.array(program.hessian.nonzero())]).any())
    if spans or split.matrices.limits_cost:
        raise_problems(
            [
                "optimize_by_period cannot keep a limit on the total cost, or quadratic costs or "
                "ordered sets across periods, as extra_functionality adds here. Use n.optimize()."
            ]
        )
