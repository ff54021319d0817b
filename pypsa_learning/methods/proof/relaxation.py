"""Lower bounds on boxes of states, from the envelope and the master or the model itself.

No maximum of experience is guessed. `within_budget` makes the first box finite, as no curve of a
better plan can cost more than the best plan leaves for it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import shortest_path

from pypsa_learning.curves.cost_model import DRIVER, SPEND, CostModel
from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.program import Box, Program, continuous_relaxation
from pypsa_learning.methods.problem import Problem
from pypsa_learning.methods.proof.dual_repair import proven_bound, proven_terms
from pypsa_learning.methods.proof.envelope import Envelope, envelope, shortfalls
from pypsa_learning.methods.proof.ramps import Ramp, close_ramps
from pypsa_learning.methods.search import Search, Stop
from pypsa_learning.settings import (
    BEYOND_THE_PLAN,
    ENTRIES_IN_A_UNIT_OF_WORK,
    FIRST_SLACK,
    LEAST_GAP,
    PROBE_WORK,
    ROUGH,
    ROWS_IN_A_UNIT_OF_WORK,
    WEAK_GAP,
    WEAK_TIMES_LEARNING,
    needs_no_master,
)
from pypsa_learning.solvers.highs import Basis, SmallLpSolver
from pypsa_learning.solvers.interface import Outcome, Request

# Solvers take a bound of 1e20 for none.
LARGEST_CAP = 1e18
_ROUNDS, _POINTS = 3, 48


def within_budget(model: CostModel, box: Box, budget: float) -> Box:
    """The part of a box in which no single curve costs more than the budget."""
    box = box.propagated(model)
    if not math.isfinite(budget):
        return box
    budget, most = max(budget, 0) * (1 + 1e-6), box.upper.copy()
    most[DRIVER] = np.minimum(most[DRIVER], _most_in_total(model, budget))
    for p in range(model.size[1]):
        most[DRIVER, :, p] = _most_in_period(model, most[DRIVER], p, budget)
    least_price = model.spend_weight * model.lowest_factors(most[DRIVER])
    most[SPEND] = np.inf
    np.divide(budget, least_price, out=most[SPEND], where=least_price * LARGEST_CAP > budget)
    return box.capped(most).propagated(model)


def _most_in_total(model: CostModel, budget: float) -> Array:
    """The largest drivers, as no unit so far was cheaper than at the least weight on one curve.

    That curve is the period's own, so the bound holds only while no earlier one was lower.
    """
    curves = model.curves
    weights = np.minimum.accumulate(np.where(model.idle, np.inf, model.least_weight), axis=1)
    usable = model.only_falls & np.isfinite(weights) & ~model.from_output[:, None]
    weights = np.where(usable, weights, 0)
    return _largest_within(lambda y: weights * curves.integral(y), budget, curves.start)


def _most_in_period(model: CostModel, most: Array, p: int, budget: float) -> Array:
    """The largest drivers of period p, given those before: equation (25)."""
    column, exchange = slice(p, p + 1), model.exchange
    curves, first = model.curves.take(np.array([p])), model.priced_span(model.reached(most))[0]
    first, top, lagged = first[:, column], most[:, column], model.lag[:, None] > 0
    paid, free = (
        np.broadcast_to(a, model.size)[:, column] for a in (model.least_paid, model.most_free)
    )
    unpaid = model.carried(most)[:, column] + exchange @ free

    def most_built(others: Array, per_unit: Array | float) -> Array:
        def cost(built: Array) -> Array:
            last = np.where(lagged, first, np.minimum(others + per_unit * built, top))
            factor = curves.mean_or_limit(np.minimum(first, last), last)
            return np.where(np.isinf(paid), 0, paid) * built * factor

        return np.where(np.isinf(paid), 0, _largest_within(cost, budget, curves.start))

    # The curve that builds most gains at most its row sum of A for each unit of its own.
    built = most_built(unpaid, exchange.sum(axis=1).reshape(-1, 1))
    if exchange.nnz > len(built):
        depends_on = np.isfinite(shortest_path(exchange.toarray() > 0, unweighted=True))
        built = np.minimum(np.where(depends_on, built.T, 0).max(axis=1, keepdims=True), top)
        from_others = exchange.copy()
        from_others.setdiag(0)
        from_others.eliminate_zeros()
        built = np.minimum(built, most_built(unpaid + from_others @ built, 1))
    cap = np.where(model.from_output[:, None], np.inf, unpaid + exchange @ built)
    return np.minimum(top, cap)[:, 0]


def _largest_within(cost: Callable[[Array], Array], budget: float, scale: Array) -> Array:
    """For rising costs, an amount just beyond the largest that each keeps within a budget."""
    low, high = 1e-9 * scale, np.full(scale.shape, LARGEST_CAP)
    bounded = cost(high) > budget
    for _ in range(_ROUNDS):
        amounts = np.geomspace(low, high, _POINTS)
        over = np.where(bounded, (cost(amounts) > budget).argmax(axis=0), _POINTS - 1)
        low, high = np.take_along_axis(amounts, np.stack([np.maximum(over - 1, 0), over]), axis=0)
    return np.where(bounded, high, np.inf)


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
        self._ramps: list[Ramp] = []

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
        """From the small LP, whose simplex may begin at the basis of a box nearby."""
        search, small, below = self.search, self.small, envelope(self.model, box, self._ramps)
        program = small.relaxed(box, below)
        outcome = self._solve(self._solver, program, start, self._cutoff)
        relaxed = _relaxed(small.problem, program, outcome, below)
        claimed = search.plan.cost if outcome.primal is None else program.objective(outcome.primal)
        if relaxed.bound < claimed - LEAST_GAP / 10 * search.size:
            # A basis that has been through many boxes can end on duals that prove little.
            self._solver = SmallLpSolver()
            outcome = self._solve(self._solver, program, cutoff=self._cutoff)
            again = _relaxed(small.problem, program, outcome, below)
            relaxed = max(again, relaxed, key=lambda found: found.bound)
        return replace(relaxed, basis=self._solver.basis())

    def whole_bound(self, box: Box, request: Request) -> Relaxed:
        """From the whole model, which also yields a plan and cuts."""
        search, below = self.search, envelope(self.model, box, self._ramps)
        program = search.problem.relaxed(box, below)
        outcome = search.solve(program, request)
        if outcome.primal is not None:
            plan = search.problem.plan_of(outcome.primal)
            search.offer(replace(plan, slack=search.allowed_slack(request.slack)))
        if outcome.condition == "time_limit":
            raise Stop(outcome.condition)
        if "infeasible" in outcome.condition and not program.is_discrete:
            outcome = SmallLpSolver().solve(continuous_relaxation(program), cutoff=self._cutoff)
            proven = proven_bound(outcome, program) if outcome.primal is None else -math.inf
            return Relaxed(proven, below)
        if search.master is None or outcome.primal is None:
            return _relaxed(search.problem, program, outcome, below)
        # The master's optimum can be a face, whose other corners show no error to branch on.
        state = search.problem.state_of(outcome.primal)
        errors = shortfalls(self.model, below, state)
        return replace(self.small_bound(box), state=state, errors=errors)

    def prove_at_root(self) -> None:
        """What the cuts prove without any branching, after one LP more if that says little."""
        search = self.search
        if search.master is None:
            return
        box = self._prove_by_cuts(search.task.box)
        learning = self.model.cost(search.plan.state) / search.size
        is_weak = search.gap > np.clip(WEAK_TIMES_LEARNING * learning, WEAK_GAP, 1)
        if is_weak and not search.master.knows_lowest_prices:
            # Cuts from near the plan promise each further unit the same gain, without an end.
            lowest = self.model.prices_at(self.model.lowest_factors(box.upper[DRIVER]))
            search.announce()
            request = Request(slack=FIRST_SLACK, needs_plan=False)
            search.solve(search.problem.priced(lowest), request)
            search.master.knows_lowest_prices = True
            self._prove_by_cuts(box)

    def _prove_by_cuts(self, box: Box) -> Box:
        """Returns the part of the box that a better plan could afford."""
        search = self.search
        box = self.affordable(box, search.plan.cost, may_solve=False)
        search.prove(min(self.small_bound(box).bound, search.plan.cost))
        return box

    def affordable(self, box: Box, cutoff: float, may_solve: bool = True) -> Box:
        """Cap each curve where its cost alone would lift any plan above the cutoff."""
        cutoff, budget = cutoff + LEAST_GAP * self.search.size, math.inf
        # The cuts can prove more on a smaller box, which then shrinks again.
        while True:
            budget, before = cutoff - self.least_other_cost(box, may_solve, cutoff), budget
            box = within_budget(self.model, box, budget)
            if not self.search.size < budget < before / 2:
                return box

    def add_ramps(self, box: Box, most_work: float) -> None:
        """Raise the bounds of all further boxes, which must lie within this one."""
        if self.search.master is None:
            return
        last = self.work + most_work

        def least_of(k: int, functions: Array) -> Array:
            if self.work + PROBE_WORK * self.work_of_one * len(functions) > last:
                return np.full(len(functions), -np.inf)
            problem, program = self.small
            free = replace(problem.within(program, box), cost=np.zeros(program.columns), offset=0.0)
            at, units = problem.state_columns[:, k], problem.units[:, k]
            aims = (free.with_values(at, cost=slopes * units) for slopes in functions)
            return np.array([proven_bound(self.probe(aim), aim) for aim in aims])

        self._ramps = close_ramps(self.model, self.search.plan.state, least_of)

    def probe(self, program: Program, start: Basis | None = None) -> Outcome:
        """On a solver of its own, as these LPs have a row more."""
        self._count(PROBE_WORK)
        return self._probe.solve(program, start, is_feasible=True)

    @property
    def work_of_one(self) -> float:
        """What one small LP counts for, by its size."""
        master = self.search.master
        if master is None or self.is_direct:
            return max(self.search.problem.program.rows / ROWS_IN_A_UNIT_OF_WORK, 1)
        return max(master.entries / ENTRIES_IN_A_UNIT_OF_WORK, 1) ** 2

    def least_other_cost(self, box: Box, may_solve: bool = True, beyond: float = math.inf) -> float:
        """A bound on all but the learning cost, and so on the whole, as that is never negative.

        No plan outside the box costs less than `beyond`.
        """
        search, bound = self.search, self._least_other_cost_by_cuts(box)
        if bound == -math.inf and may_solve and np.isinf(box.upper).any():
            program = continuous_relaxation(search.problem.within(search.problem.program, box))
            outcome = search.solve(program, Request(slack=ROUGH))
            if search.master:
                bound = self._least_other_cost_by_cuts(box)
            else:
                bound = proven_bound(outcome, program)
        search.prove(min(bound, beyond))
        return bound if math.isfinite(bound) else -math.inf

    def _least_other_cost_by_cuts(self, box: Box) -> float:
        if not (master := self.search.master):
            return -math.inf
        problem, program = self.small
        terms = np.arange(problem.program.columns, program.columns)
        program = problem.within(program, box).with_values(terms, cost=0)
        bound = proven_bound(self._solve(SmallLpSolver(), program), program)
        if box is self.search.task.box:
            # On an endless box, rounding in a new cut can lose what the earlier ones proved.
            bound = master.least_other_cost = max(bound, master.least_other_cost)
        return bound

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
        return solver.solve(program, start, cutoff=cutoff)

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
