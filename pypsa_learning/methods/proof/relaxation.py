"""Lower bounds on boxes of states, and the shrinking of a box around the plans worth having."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pypsa_learning.curves.cost_model import CostModel
from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.box import Box
from pypsa_learning.formulation.program import SEMI_CONTINUOUS, Program
from pypsa_learning.methods.problem import Problem
from pypsa_learning.methods.proof.affordable import ENDLESS, within_budget
from pypsa_learning.methods.proof.envelope import Envelope, envelope
from pypsa_learning.methods.proof.master import Master
from pypsa_learning.methods.search import Search
from pypsa_learning.solvers.highs import Basis, SmallLpSolver
from pypsa_learning.solvers.interface import ROUGH, Outcome, Request

MOST_ROUNDS = 4


@dataclass(frozen=True)
class Relaxed:
    """The least cost on a box under the envelope, and the state that has it, if any."""

    bound: float
    below: Envelope
    state: Array | None = None
    basis: Basis | None = None


class Relaxation:
    """Bounds from the master LP where the model is linear, else from the model itself."""

    def __init__(self, search: Search) -> None:
        self.search, self.model = search, search.problem.model
        self.small_solves = 0
        self._solver, self._probe = SmallLpSolver(), SmallLpSolver()

    def master_bound(self, master: Master, box: Box, start: Basis | None = None) -> Relaxed:
        below = envelope(self.model, box)
        program = master.problem.relaxed(box, below, master.with_cuts)
        outcome = self._small(self._solver, program, start)
        return _relaxed(master.problem, program, outcome, below, self._solver.basis())

    def exact_bound(self, box: Box, mip_gap: float) -> Relaxed:
        """From the whole model, which also yields a plan and cuts."""
        search, below = self.search, envelope(self.model, box)
        program = search.problem.relaxed(box, below)
        outcome = search.solve(program, Request(mip_gap=mip_gap))
        if outcome.primal is not None:
            search.offer(search.problem.plan_of(outcome.primal))
        return _relaxed(search.problem, program, outcome, below, None)

    def affordable(self, box: Box, cutoff: float, may_solve: bool = True) -> Box:
        """Cap each curve where its cost alone would lift any plan above the cutoff."""
        if np.isfinite(box.upper).all():
            return box
        return within_budget(self.model, box, cutoff - self._least_other_cost(box, may_solve))

    def tighten(self, box: Box, cutoff: float, most_solves: float = math.inf) -> Box | None:
        """The part of a box that can hold a plan below the cutoff, or None if none can."""
        master, last = self.search.master, self.small_solves + most_solves
        free = np.stack([np.ones(self.model.size, bool), self.model.spend_weight > 0])
        for _ in range(MOST_ROUNDS):
            wanted = np.stack([free & (box.upper > box.lower)] * 2)
            if master is None or self.small_solves + wanted.sum() > last:
                break
            program = master.problem.relaxed(box, envelope(self.model, box), master.with_cuts)
            probe = partial(self._small, self._probe)
            smaller = _extremes(master.problem, program, box, cutoff, wanted, probe)
            if smaller is None:
                return None
            box, before = smaller, _spread(self.model, box)
            if _spread(self.model, box) > 0.9 * before:
                break
        return box

    def made_finite(self, box: Box, cutoff: float) -> Box:
        """Bound what is still endless by LPs of the whole model, as far as it has bounds."""
        problem = self.search.problem
        wanted = np.stack([np.zeros(box.upper.shape, bool), np.isinf(box.upper)])
        if not wanted.any():
            return box
        program = continuous_relaxation(problem.relaxed(box, envelope(self.model, box)))
        return _extremes(problem, program, box, cutoff, wanted, self.search.solve) or box

    def _least_other_cost(self, box: Box, may_solve: bool) -> float:
        search, bound = self.search, -math.inf
        if master := search.master:
            terms = np.arange(master.problem.program.columns, master.with_cuts.columns)
            program = master.problem.within(master.with_cuts, box).with_values(terms, cost=0)
            bound = self._small(self._solver, program).lower_bound(program)
        if math.isfinite(bound) or not may_solve:
            return bound
        program = continuous_relaxation(search.problem.within(search.problem.program, box))
        return search.solve(program, Request(slack=ROUGH)).lower_bound(program)

    def _small(
        self, solver: SmallLpSolver, program: Program, start: Basis | None = None
    ) -> Outcome:
        self.search.check_time()
        self.small_solves += 1
        return solver.solve(program, start)


def continuous_relaxation(program: Program) -> Program:
    """A linear program with no higher objective, given that the quadratic part is convex."""
    lower = np.where(program.kind == SEMI_CONTINUOUS, 0, program.lower)
    kind = np.zeros_like(program.kind)
    return replace(program, lower=lower, kind=kind, hessian=None, ordered_sets=())


def _relaxed(
    problem: Problem, program: Program, outcome: Outcome, below: Envelope, basis: Basis | None
) -> Relaxed:
    state = None if outcome.primal is None else problem.state_of(outcome.primal)
    return Relaxed(outcome.lower_bound(program), below, state, basis)


def _extremes(
    problem: Problem,
    program: Program,
    box: Box,
    cutoff: float,
    wanted: NDArray[np.bool_],
    solve: Callable[[Program], Outcome],
) -> Box | None:
    """Minimise (`wanted[0]`) and maximise (`wanted[1]`) coordinates, at a cost below the cutoff."""
    limit = np.array([-np.inf]), np.array([cutoff - program.offset])
    program = program.with_rows(sparse.csr_array(program.cost[None]), *limit)
    program = replace(program, cost=np.zeros(program.columns), offset=0.0)
    ends = np.stack([box.lower, -box.upper])
    for side, *place in zip(*np.nonzero(wanted), strict=True):
        at = tuple(place)
        if not wanted[side][at]:
            continue
        probe = program.with_values(problem.state_columns[at], cost=1 - 2 * side)
        outcome = solve(probe)
        if outcome.condition == "infeasible":
            return None
        if outcome.primal is not None:
            proven = outcome.lower_bound(probe) * problem.units[at]
            ends[side][at] = max(ends[side][at], proven - 1e-6 * (abs(proven) + problem.units[at]))
            # A solution that touches a bound shows that the bound cannot move.
            state = problem.state_of(outcome.primal)
            wanted = wanted & (np.stack([state, -state]) > ends + 1e-6 * problem.units)
    smaller = Box(ends[0], -ends[1]).propagated(problem.model)
    return None if smaller.is_empty else smaller


def _spread(model: CostModel, box: Box) -> float:
    """The size of a box, in doublings of experience."""
    start = model.curves.start
    upper = np.minimum(box.upper, ENDLESS * start)
    return float(np.log2((start + upper) / (start + np.maximum(box.lower, 0))).sum())
