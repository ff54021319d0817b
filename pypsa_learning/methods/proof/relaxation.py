"""Lower bounds on boxes of states."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.box import Box
from pypsa_learning.formulation.program import Program, continuous_relaxation
from pypsa_learning.methods.problem import Problem
from pypsa_learning.methods.proof.affordable import within_budget
from pypsa_learning.methods.proof.dual_repair import proven_bound, proven_terms
from pypsa_learning.methods.proof.envelope import Envelope, envelope, shortfalls
from pypsa_learning.methods.proof.master import Master
from pypsa_learning.methods.search import Search, Stop
from pypsa_learning.settings import LEAST_GAP, PROBE_WORK, ROUGH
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

    @property
    def error(self) -> float:
        return float(sum(part.sum() for part in self.errors))


class Relaxation:
    """Bounds from the master LP where the model is linear, else from the model itself."""

    def __init__(self, search: Search) -> None:
        self.search, self.model = search, search.problem.model
        self.master_solves = 0.0
        self._solver, self._probe = SmallLpSolver(), SmallLpSolver()

    def master_bound(self, master: Master, box: Box, start: Basis | None = None) -> Relaxed:
        below = envelope(self.model, box)
        program = master.problem.relaxed(box, below, master.with_cuts)
        outcome = self.solve_master(self._solver, program, start)
        relaxed = _relaxed(master.problem, program, outcome, below)
        claimed = math.inf if outcome.primal is None else program.objective(outcome.primal)
        if relaxed.bound < claimed - LEAST_GAP / 10 * self.search.size:
            # A basis that has been through many boxes can end on duals that prove little.
            self._solver = SmallLpSolver()
            outcome = self.solve_master(self._solver, program)
            again = _relaxed(master.problem, program, outcome, below)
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
            outcome = SmallLpSolver().solve(continuous_relaxation(program))
            return Relaxed(
                outcome.lower_bound(program) if outcome.primal is None else -math.inf, below
            )
        if search.master is None or outcome.primal is None:
            return _relaxed(search.problem, program, outcome, below)
        # The master's optimum can be a face, whose other corners show no error to branch on.
        state = search.problem.state_of(outcome.primal)
        errors = shortfalls(self.model, below, state)
        return replace(self.master_bound(search.master, box), state=state, errors=errors)

    def prove_at_root(self) -> None:
        """What the cuts prove without any branching."""
        if master := self.search.master:
            box = self.affordable(self.search.task.box, self.search.plan.cost, may_solve=False)
            self.search.prove(min(self.master_bound(master, box).bound, self.search.plan.cost))

    def affordable(self, box: Box, cutoff: float, may_solve: bool = True) -> Box:
        """Cap each curve where its cost alone would lift any plan above the cutoff."""
        least = self.least_other_cost(box, may_solve)
        return within_budget(self.model, box, cutoff - least + LEAST_GAP * self.search.size)

    def probe(self, program: Program) -> Outcome:
        """On a solver of its own, as these LPs have a row more."""
        return self.solve_master(self._probe, program, work=PROBE_WORK)

    def solve_master(
        self, solver: SmallLpSolver, program: Program, start: Basis | None = None, work: float = 1
    ) -> Outcome:
        self.search.check_time()
        self.master_solves += work
        return solver.solve(program, start)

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
        if not (master := self.search.master):
            return -math.inf
        terms = np.arange(master.problem.program.columns, master.with_cuts.columns)
        program = master.problem.within(master.with_cuts, box).with_values(terms, cost=0)
        return proven_bound(self.solve_master(SmallLpSolver(), program), program)


def _relaxed(problem: Problem, program: Program, outcome: Outcome, below: Envelope) -> Relaxed:
    if outcome.primal is None:
        return Relaxed(outcome.lower_bound(program), below)
    state, reduced = problem.state_of(outcome.primal), None
    if outcome.duals is None or program.is_discrete:
        bound = outcome.lower_bound(program)
    else:
        terms = proven_terms(program, outcome.primal, outcome.duals)
        bound = program.offset + terms.total
        reduced = _on_box(problem, program, terms.reduced[problem.state_columns])
    errors = shortfalls(problem.model, below, state)
    return Relaxed(
        bound if bound < math.inf else -math.inf, below, outcome.primal, state, reduced, errors
    )


def _on_box(problem: Problem, program: Program, reduced: Array) -> Array:
    """Per unit of the state. One that points at a bound of the model, and not of the box, is 0."""
    at, own = problem.state_columns, problem.program
    of_model = np.where(
        reduced > 0, program.lower[at] == own.lower[at], program.upper[at] == own.upper[at]
    )
    return np.where(of_model, 0, reduced) / problem.units
