"""Spatial branch and bound on the state, which proves a gap on the exact curves.

The box with the lowest bound is examined next. Where the envelope is what keeps its bound low,
the box is split. Where it is the master that knows too little, the whole model is solved at the
prices of the box in question: that yields cuts, and may yield a better plan. A small model needs
no master, and each box's point is a plan.
"""

from __future__ import annotations

import heapq
import itertools
import math
from dataclasses import replace

import numpy as np

from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.program import Box
from pypsa_learning.methods.problem import Plan
from pypsa_learning.methods.proof.master import Master
from pypsa_learning.methods.proof.relaxation import Relaxation, Relaxed
from pypsa_learning.methods.proof.tightening import (
    Brancher,
    Child,
    Shrunk,
    at_node,
    blame_for,
    by_optimisation,
    reduce_ranges,
)
from pypsa_learning.methods.search import Ending, Search
from pypsa_learning.methods.sequential import descend, plan_from
from pypsa_learning.settings import (
    LEAST_GAP,
    MOST_BOXES_TO_RESTART,
    MOST_COLUMNS_TO_PROBE,
    ROUGH,
    SLACK_OF_GAP,
    WEAK_GAP,
    WorkLimit,
)
from pypsa_learning.solvers.highs import Basis
from pypsa_learning.solvers.interface import Request, is_plan


class BranchAndBound:
    """One proof, on a search that has a plan already."""

    def __init__(self, search: Search, limit: WorkLimit, gap: float | None = None) -> None:
        """It aims at the relative `gap`, or else at the one that the options ask for."""
        self._search, self._root, self._own_gap = search, search.task.box, gap
        self._relaxation, self._model = Relaxation(search), search.problem.model
        self._last_solve = search.solves + limit.solves
        self._most_work = limit.small_lps
        self._order = itertools.count()
        self._open: list[tuple[float, int, Box, Basis | None, Child | None]] = []
        self._brancher = Brancher(self._model)
        # The least bound of all that has been set aside.
        self._closed = math.inf

    def run(self) -> Ending:
        search, relaxation = self._search, self._relaxation
        if search.bound < self._target and self._can_go_on:
            if search.gap > WEAK_GAP and self._may_solve:
                relaxation.prove_at_root()
            self._root = relaxation.affordable(self._root, search.plan.cost, self._may_solve)
            relaxation.add_ramps(self._root, self._spare_work)
            self._restart()
            while self._goes_on():
                self._examine(*heapq.heappop(self._open))
                search.announce()
        if search.is_proven:
            return Ending(has_branched=True)
        return Ending("suboptimal", self._cause(), has_branched=True)

    @property
    def work(self) -> float:
        """The small LPs that it has solved, weighed by their size."""
        return self._relaxation.work

    @property
    def work_left(self) -> WorkLimit:
        """The part of its limit that it has not used."""
        solves = self._last_solve - self._search.solves
        return WorkLimit(solves, self._most_work - self.work)

    def _goes_on(self) -> bool:
        lowest = self._open[0][0] if self._open else math.inf
        self._search.prove(min(lowest, self._closed))
        return lowest < self._target and self._can_go_on and not self._search.is_contradicted

    def _cause(self) -> str:
        search = self._search
        if search.is_contradicted:
            return "the bound was withdrawn"
        if not self._can_go_on:
            return "the work that this method allows itself is used up"
        if search.problem.program.is_discrete and not search.solver.features.states_mip_bound:
            return "this solver does not state a MILP's bound"
        if self._closed == -math.inf:
            return "the relaxation has no finite bound; limit the curves with max_experience"
        return "the solver's answers are not exact enough to prove more"

    @property
    def _gap(self) -> float:
        return self._own_gap or self._search.wanted_gap

    @property
    def _target(self) -> float:
        """The bound that proves the gap, with a hair to spare for rounding.

        A loose LP's plan will give way to an exact one, which may cost its slack more.
        """
        plan = self._search.plan
        gap = self._gap * (1 - 1e-4) - min(plan.slack, SLACK_OF_GAP * self._gap)
        return plan.cost - gap * self._search.size

    @property
    def _wanted(self) -> float:
        """Cuts that only just reach the target would leave a very deep tree."""
        margin = self._search.profile.cut_margin
        return self._target + margin * (self._search.plan.cost - self._target)

    @property
    def _spare_work(self) -> float:
        """What a step before the first split may take."""
        return (self._most_work - self.work) / 4

    @property
    def _may_solve(self) -> bool:
        return self._search.solves < self._last_solve

    @property
    def _can_go_on(self) -> bool:
        if self._search.master is None:
            return self._may_solve
        return self._relaxation.work < self._most_work

    def _restart(self) -> None:
        """Begin from the root box, less the parts in which no plan is below the target."""
        search, relaxation, cutoff = self._search, self._relaxation, self._target
        root: Box | None = self._root
        if search.master:
            bound = relaxation.small_bound(self._root).bound
            search.prove(min(bound, self._closed))
            if search.bound < cutoff:
                root = by_optimisation(relaxation, self._root, cutoff, self._spare_work)
                self._closed = min(self._closed, cutoff)
        self._open = []
        if root is not None:
            self._root = root
            self._push(root, search.bound, None)

    def _examine(
        self, bound: float, _: int, box: Box, basis: Basis | None, branch: Child | None
    ) -> None:
        master, best = self._search.master, self._search.plan
        relaxed = self._bounded(box, basis) if master else None
        if relaxed and branch:
            self._brancher.learn(branch, min(relaxed.bound, self._target) - bound)
        if master and relaxed and self._lacks_cuts(relaxed):
            if self._cut_off(master, relaxed):
                self._push(box, max(bound, relaxed.bound), relaxed.basis)
                self._follow(best)
                if len(self._open) < MOST_BOXES_TO_RESTART:
                    self._restart()
                return
            relaxed = None
        request = Request(slack=self._slack, mip_gap=self._gap / 4)
        relaxed = relaxed or self._relaxation.whole_bound(box, request)
        if self._is_stuck(relaxed, bound) and self._may_solve:
            relaxed = self._relaxation.whole_bound(box, Request(mip_gap=self._gap / 4, strict=True))
        self._branch(box, relaxed, max(bound, relaxed.bound))
        self._follow(best)

    def _bounded(self, box: Box, start: Basis | None) -> Relaxed:
        search, relaxed = self._search, self._relaxation.small_bound(box, start)
        better = relaxed.bound + relaxed.error < search.plan.cost - LEAST_GAP / 2 * search.size
        if better and relaxed.primal is not None and self._relaxation.is_direct and self._may_solve:
            search.offer(search.problem.plan_of(relaxed.primal))
        return relaxed

    def _branch(self, box: Box, relaxed: Relaxed, bound: float, probed: bool = False) -> None:
        if bound >= self._target or relaxed.state is None or self._is_stuck(relaxed, bound):
            self._closed = min(self._closed, bound)
            return
        self._closed = min(self._closed, self._target)
        reduced = reduce_ranges(self._model, box, relaxed, self._target)
        blame = blame_for(self._model, box, *relaxed.errors)
        if self._probes and not probed:
            smaller = at_node(self._relaxation, reduced.box, relaxed, self._target, blame)
            if smaller is None:
                return
            reduced = replace(reduced, box=smaller)
            # The smaller box has a higher bound, and its point shows better where to split.
            again = self._bounded(smaller, relaxed.basis) if self._relaxation.is_direct else None
            if again and not self._is_stuck(again, bound):
                self._branch(smaller, again, max(bound, again.bound), probed=True)
                return
        for branch in self._split(reduced, relaxed, blame):
            self._push(branch.box, bound, relaxed.basis, branch)

    @property
    def _probes(self) -> bool:
        master = self._search.master
        few = master is not None and master.problem.program.columns <= MOST_COLUMNS_TO_PROBE
        return few or self._relaxation.is_direct

    def _split(self, reduced: Shrunk, relaxed: Relaxed, blame: Array) -> list[Child]:
        def gain_of(part: Box) -> float:
            part = part.propagated(self._model)
            bound = math.inf if part.is_empty else self._bounded(part, relaxed.basis).bound
            return min(bound, self._target) - relaxed.bound

        assert relaxed.state is not None
        tries = self._relaxation.is_direct and math.isfinite(relaxed.bound)
        return self._brancher.split(reduced, relaxed.state, blame, gain_of if tries else None)

    def _follow(self, before: Plan) -> None:
        """A better plan is the start of a new descent, and a loose one needs an exact LP."""
        search, plan = self._search, self._search.plan
        if plan is not before and (plan.slack or plan.cost < before.cost - LEAST_GAP * search.size):
            descend(search, plan)

    def _is_stuck(self, relaxed: Relaxed, bound: float) -> bool:
        """Whether a box is still open, and splitting it would not help."""
        if max(bound, relaxed.bound) >= self._target:
            return False
        return relaxed.state is None or relaxed.error < 1e-3 * LEAST_GAP * self._search.size

    def _lacks_cuts(self, relaxed: Relaxed) -> bool:
        """Whether the master thinks a state good that no splitting would rule out."""
        if not self._may_solve or relaxed.bound >= self._target or self._relaxation.is_direct:
            return False
        if relaxed.state is None:
            return True
        error = relaxed.error
        estimate = relaxed.bound + error
        # Waiting until the envelope is fairly tight aims the solve at the master's worst spot.
        return estimate < self._wanted and error < 2 * (self._search.plan.cost - estimate)

    @property
    def _slack(self) -> float:
        return self._search.allowed_slack(min(SLACK_OF_GAP * self._gap, ROUGH))

    def _cut_off(self, master: Master, relaxed: Relaxed) -> bool:
        """Solve at a box's prices. Returns whether the new cuts rule the master's point out."""
        if relaxed.state is None or relaxed.primal is None or relaxed.prices is None:
            return False
        search, problem, rows = self._search, self._search.problem, master.with_cuts.rows
        marginal, model = self._model.gradient(relaxed.state), self._model
        # Cuts at the envelope's slopes serve the whole box. A second core tries the state's own.
        on_chords = ~(model.spend_weight + model.convex_weight).any(axis=1, keepdims=True)
        tried = [np.where(on_chords, relaxed.prices, marginal)]
        if search.solver.features.width > 1:
            same = np.allclose(tried[0], marginal)
            tried.append((marginal + model.gradient(search.plan.state)) / 2 if same else marginal)
        programs = [problem.priced(p) for p in tried]
        request = Request(slack=self._slack, needs_plan=not self._slack)
        outcomes = search.solve_all(programs, request)
        for at, program, outcome in zip(tried, programs, outcomes, strict=True):
            has_plan = outcome.primal is not None and is_plan(program, outcome.primal)
            plan = plan_from(search, program, outcome) if has_plan else None
            # An equal plan would bring duals that belong to other prices than its own.
            if plan and plan.cost < search.plan.cost - LEAST_GAP * search.size:
                search.offer(replace(plan, priced_at=at, slack=self._slack))
        lacking = self._wanted - relaxed.bound - relaxed.error
        return master.rise_at(relaxed.primal, rows) > max(lacking / 2, self._gap * search.size / 50)

    def _push(
        self, box: Box, bound: float, basis: Basis | None, branch: Child | None = None
    ) -> None:
        box = box.propagated(self._model)
        if not box.is_empty:
            heapq.heappush(self._open, (bound, -next(self._order), box, basis, branch))
