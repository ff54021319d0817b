"""Branch and bound on the state, which proves a gap on the exact curves.

The box with the lowest bound is examined next. Where the envelope is what keeps its bound low,
the box is split. Where it is the master that knows too little, the whole model is solved at the
marginal prices of the state in question: that yields cuts, and may yield a better plan.
"""

from __future__ import annotations

import heapq
import itertools
import math
from dataclasses import dataclass

from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.box import Box
from pypsa_learning.methods.proof.branching import split
from pypsa_learning.methods.proof.envelope import shortfalls
from pypsa_learning.methods.proof.relaxation import Relaxation, Relaxed
from pypsa_learning.methods.search import Search
from pypsa_learning.methods.sequential import descend, plan_from
from pypsa_learning.solvers.highs import Basis
from pypsa_learning.solvers.interface import ROUGH, Request

# Solver tolerances leave about this much of any gap unproven.
LEAST_GAP = 1e-6
# While the tree has fewer boxes than this, new cuts are worth a fresh, tighter start.
MOST_BOXES_TO_RESTART = 30


@dataclass(frozen=True)
class WorkLimit:
    """Limits on work that do not depend on the clock."""

    solves: float = math.inf
    small_solves: float = math.inf


class BranchAndBound:
    """One proof, on a search that has a plan already."""

    def __init__(self, search: Search, box: Box, gap: float, limit: WorkLimit) -> None:
        self._search, self._root, self._gap = search, box, max(gap, LEAST_GAP)
        self._relaxation, self._model = Relaxation(search), search.problem.model
        self._last_solve, self._most_small = search.solves + limit.solves, limit.small_solves
        self._order = itertools.count()
        self._open: list[tuple[float, int, Box, Basis | None]] = []
        # The least bound of all that has been set aside.
        self._closed = math.inf

    def run(self) -> None:
        search, relaxation = self._search, self._relaxation
        if search.bound >= self._target or not self._can_go_on:
            return
        self._root = relaxation.affordable(self._root, search.plan.cost, self._may_solve)
        self._restart()
        while True:
            search.prove(min(self._open[0][0] if self._open else math.inf, self._closed))
            if not self._open or self._open[0][0] >= self._target or not self._can_go_on:
                return
            bound, _, box, basis = heapq.heappop(self._open)
            best = search.plan
            self._examine(box, bound, basis)
            if search.plan.cost < best.cost - LEAST_GAP * search.size:
                descend(search, search.plan)

    @property
    def _target(self) -> float:
        """The bound that proves the gap, with a hair to spare for rounding."""
        return self._search.plan.cost - self._gap * (1 - 1e-4) * self._search.size

    @property
    def _may_solve(self) -> bool:
        return self._search.solves < self._last_solve

    @property
    def _can_go_on(self) -> bool:
        if self._search.master is None:
            return self._may_solve
        return self._relaxation.small_solves < self._most_small

    def _restart(self) -> None:
        """Begin from the root box, less the parts in which no plan is below the target."""
        search, relaxation, cutoff = self._search, self._relaxation, self._target
        root: Box | None = self._root
        if search.master:
            search.prove(
                min(relaxation.master_bound(search.master, self._root).bound, self._closed)
            )
            if search.bound < cutoff:
                spare = (self._most_small - relaxation.small_solves) / 4
                root = relaxation.tighten(self._root, cutoff, spare)
                self._closed = min(self._closed, cutoff)
        self._open = []
        if root is not None:
            self._root = root
            self._push(root, search.bound, None)

    def _examine(self, box: Box, bound: float, basis: Basis | None) -> None:
        master = self._search.master
        relaxed = self._relaxation.master_bound(master, box, basis) if master else None
        if relaxed and self._lacks_cuts(relaxed):
            if relaxed.state is not None and self._cut_off(relaxed.state):
                self._push(box, max(bound, relaxed.bound), relaxed.basis)
                if len(self._open) < MOST_BOXES_TO_RESTART:
                    self._restart()
                return
            relaxed = None
        relaxed = relaxed or self._relaxation.exact_bound(box, self._gap / 4)
        bound = max(bound, relaxed.bound)
        if bound < self._target and relaxed.state is not None:
            errors = shortfalls(self._model, relaxed.below, relaxed.state)
            if max(part.max() for part in errors) > 1e-3 * LEAST_GAP * self._search.size:
                for part in split(self._model, box, relaxed.state, *errors):
                    self._push(part, bound, relaxed.basis)
                return
        self._closed = min(self._closed, bound)

    def _lacks_cuts(self, relaxed: Relaxed) -> bool:
        """Whether the master thinks a state good that no splitting would rule out."""
        if not self._may_solve or relaxed.bound >= self._target:
            return False
        if relaxed.state is None:
            return True
        error = sum(part.sum() for part in shortfalls(self._model, relaxed.below, relaxed.state))
        estimate = relaxed.bound + error
        # Waiting until the envelope is fairly tight aims the solve at the master's worst spot.
        return estimate < self._wanted and error < 2 * (self._search.plan.cost - estimate)

    @property
    def _wanted(self) -> float:
        """Cuts that only just reach the target would leave a very deep tree."""
        margin = 0.25 if self._search.solver.is_large else 0.5
        return self._target + margin * (self._search.plan.cost - self._target)

    def _cut_off(self, state: Array) -> bool:
        """Solve at a state's marginal prices. Returns whether that settles the state."""
        search, problem = self._search, self._search.problem
        prices, incumbent = self._model.gradient(state), self._model.gradient(search.plan.state)
        # A second core tries the prices half way, whose cuts serve the states in between.
        programs = [problem.priced(p) for p in (prices, (prices + incumbent) / 2)[: search.width]]
        outcomes = search.solve_all(programs, Request(slack=min(self._gap / 30, ROUGH)))
        for program, outcome in zip(programs, outcomes, strict=True):
            if outcome.primal is not None:
                search.offer(plan_from(search, program, outcome))
        other_cost = outcomes[0].lower_bound(programs[0]) - float((prices * state).sum())
        return other_cost + self._model.cost(state) > self._wanted + 0.1 * self._gap * search.size

    def _push(self, box: Box, bound: float, basis: Basis | None) -> None:
        box = box.propagated(self._model)
        if not box.is_empty:
            heapq.heappush(self._open, (bound, -next(self._order), box, basis))
