"""Lower bounds on boxes of states."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pypsa_learning.curves.cost_model import DRIVER
from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.box import Box
from pypsa_learning.formulation.program import Program, continuous_relaxation
from pypsa_learning.methods.problem import Problem
from pypsa_learning.methods.proof.affordable import within_budget
from pypsa_learning.methods.proof.dual_repair import proven_bound, proven_terms
from pypsa_learning.methods.proof.envelope import Envelope, envelope, shortfalls
from pypsa_learning.methods.search import Search, Stop
from pypsa_learning.settings import (
    BEYOND_THE_PLAN,
    LEAST_GAP,
    PROBE_WORK,
    ROUGH,
    ROWS_IN_A_UNIT_OF_WORK,
    needs_no_master,
)
from pypsa_learning.solvers.highs_small import Basis, SmallLpSolver
from pypsa_learning.solvers.interface import Outcome, Request


@dataclass(frozen=True)
class Relaxed:
    """The least cost on a box under the envelope, and the point that has it, if any."""

    bound: float
    below: Envelope
    primal: Array | None = None
    state: Array | None = None
    reduced: Array | None = None
    """The state's reduced costs under the duals that prove the bound."""
    errors: tuple[Array, Array] = (np.zeros(0), np.zeros(0))
    """By how much the envelope misses the cost at the state, as `shortfalls` has it."""
    basis: Basis | None = None
    on_chords: Array | float = 1.0
    """The share of each concave part that those duals price by its chord, and not by a lift."""
    prices: Array | None = None
    """The envelope's prices of the state, with those of the lifts in that mixture."""

    @property
    def error(self) -> float:
        return float(sum(part.sum() for part in self.errors))


class SmallLp(NamedTuple):
    """The LP that bounds boxes: a problem, and its `with_planes` with any cuts."""

    problem: Problem
    program: Program

    def relaxed(self, box: Box, below: Envelope) -> Program:
        return self.problem.relaxed(box, below, self.program)


class Relaxation:
    """Bounds from a small LP where the model is linear, else from the model on its own solver.

    The small LP is the master, or the model itself if that is not much larger.
    """

    def __init__(self, search: Search) -> None:
        self.search, self.model = search, search.problem.model
        self.work = 0.0
        """The small LPs so far, weighed by their size."""
        self._solver, self._probe = SmallLpSolver(), SmallLpSolver()

    @property
    def is_direct(self) -> bool:
        """Whether the small LP is the model itself, which it becomes if the cuts pile up."""
        master, program = self.search.master, self.search.problem.program
        return master is not None and needs_no_master(program.matrix.nnz, program.rows, master.rows)

    @property
    def small(self) -> SmallLp:
        problem, master = self.search.problem, self.search.master
        assert master is not None
        if not self.is_direct:
            return SmallLp(master.problem, master.with_cuts)
        return SmallLp(problem, problem.with_planes)

    def small_bound(self, box: Box, start: Basis | None = None) -> Relaxed:
        small, below = self.small, envelope(self.model, box)
        program = small.relaxed(box, below)
        outcome = self._solve(self._solver, program, start, self._cutoff)
        relaxed = _relaxed(small.problem, program, outcome, below)
        claimed = (
            self.search.plan.cost if outcome.primal is None else program.objective(outcome.primal)
        )
        if relaxed.bound < claimed - LEAST_GAP / 10 * self.search.size:
            # A basis that has been through many boxes can end on duals that prove little.
            self._solver = SmallLpSolver()
            outcome = self._solve(self._solver, program, cutoff=self._cutoff)
            again = _relaxed(small.problem, program, outcome, below)
            relaxed = max(again, relaxed, key=lambda found: found.bound)
        return replace(relaxed, basis=self._solver.basis())

    def whole_bound(self, box: Box, request: Request) -> Relaxed:
        """From the whole model, which also yields a plan and cuts."""
        search, below = self.search, envelope(self.model, box)
        program = search.problem.relaxed(box, below)
        outcome = search.solve(program, request)
        if outcome.primal is not None:
            plan = search.problem.plan_of(outcome.primal)
            search.offer(replace(plan, slack=search.allowed_slack(request.slack)))
        if outcome.condition == "time_limit":
            raise Stop(outcome.condition)
        if "infeasible" in outcome.condition and not program.is_discrete:
            outcome = SmallLpSolver().solve(
                continuous_relaxation(program), None, False, self._cutoff
            )
            proven = proven_bound(outcome, program) if outcome.primal is None else -math.inf
            return Relaxed(proven, below)
        if search.master is None or outcome.primal is None:
            return _relaxed(search.problem, program, outcome, below)
        # The master's optimum can be a face, whose other corners show no error to branch on.
        state = search.problem.state_of(outcome.primal)
        errors = shortfalls(self.model, below, state)
        return replace(self.small_bound(box), state=state, errors=errors)

    def prove_at_root(self) -> None:
        """What the cuts prove without any branching."""
        if self.search.master:
            box = self.affordable(self.search.task.box, self.search.plan.cost, may_solve=False)
            self.search.prove(min(self.small_bound(box).bound, self.search.plan.cost))

    def affordable(self, box: Box, cutoff: float, may_solve: bool = True) -> Box:
        """Cap each curve where its cost alone would lift any plan above the cutoff."""
        least = self.least_other_cost(box, may_solve)
        return within_budget(self.model, box, cutoff - least + LEAST_GAP * self.search.size)

    def probe(self, program: Program, start: Basis | None = None) -> Outcome:
        """On a solver of its own, as these LPs have a row more."""
        self._count(PROBE_WORK)
        return self._probe.solve(program, start, True)

    @property
    def work_of_one(self) -> float:
        rows = self.search.problem.program.rows
        return max(rows / ROWS_IN_A_UNIT_OF_WORK, 1) if self.is_direct else 1

    def least_other_cost(self, box: Box, may_solve: bool = True) -> float:
        """A bound on all but the learning cost, and so on the whole, as that is never negative."""
        search, bound = self.search, self._least_other_cost_by_cuts(box)
        if bound == -math.inf and may_solve and np.isinf(box.upper).any():
            program = continuous_relaxation(search.problem.within(search.problem.program, box))
            outcome = search.solve(program, Request(slack=ROUGH))
            by_cuts = search.master is not None
            bound = (
                self._least_other_cost_by_cuts(box) if by_cuts else proven_bound(outcome, program)
            )
        search.prove(bound)
        return bound if math.isfinite(bound) else -math.inf

    def _least_other_cost_by_cuts(self, box: Box) -> float:
        if not self.search.master:
            return -math.inf
        problem, program = self.small
        terms = np.arange(problem.program.columns, program.columns)
        program = problem.within(program, box).with_values(terms, cost=0)
        return proven_bound(self._solve(SmallLpSolver(), program), program)

    @property
    def _cutoff(self) -> float:
        """A bound that rules a box out, with room for what the duals' errors take off it."""
        return self.search.plan.cost + BEYOND_THE_PLAN * self.search.size

    def _solve(
        self,
        solver: SmallLpSolver,
        program: Program,
        start: Basis | None = None,
        cutoff: float = math.inf,
    ) -> Outcome:
        self._count(1)
        return solver.solve(program, start, False, cutoff)

    def _count(self, lps: float) -> None:
        self.search.check_time()
        self.work += lps * self.work_of_one


def _relaxed(problem: Problem, program: Program, outcome: Outcome, below: Envelope) -> Relaxed:
    if outcome.primal is None:
        return Relaxed(proven_bound(outcome, program), below)
    state = problem.state_of(outcome.primal)
    errors = shortfalls(problem.model, below, state)
    found = Relaxed(-math.inf, below, outcome.primal, state, errors=errors)
    if outcome.duals is None or program.is_discrete:
        bound = outcome.lower_bound(program)
    else:
        terms = proven_terms(program, outcome.primal, outcome.duals)
        bound = program.offset + terms.total
        reduced = _on_box(problem, program, terms.reduced[problem.state_columns])
        on_chords, lifted = np.ones(problem.model.size), problem.is_lifted
        on_chords[lifted] = terms.reduced[problem.lift_columns[lifted]].clip(0, 1)
        prices = below.prices.copy()
        prices[DRIVER] += below.lifts.slopes(terms.duals[problem.lift_rows], problem.model.size)
        found = replace(found, reduced=reduced, on_chords=on_chords, prices=prices)
    return replace(found, bound=bound) if bound < math.inf else found


def _on_box(problem: Problem, program: Program, reduced: Array) -> Array:
    """Per unit of the state. One that points at a bound of the model, and not of the box, is 0."""
    at, own = problem.state_columns, problem.program
    of_model = np.where(
        reduced > 0, program.lower[at] == own.lower[at], program.upper[at] == own.upper[at]
    )
    return np.where(of_model, 0, reduced) / problem.units
