"""Branch and bound over the patterns of revelation.

With years alone there is one pattern. Where experience reveals a rate, the search begins with all
patterns at once, as if each rate were known as soon as it can be. A plan that acts on a rate
without having built enough to know it splits its pattern in two.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pypsa_learning.adaptive.branch import Branch, Part, Policy, Session
from pypsa_learning.adaptive.extensive import ExtensiveForm
from pypsa_learning.adaptive.patterns import Pattern
from pypsa_learning.adaptive.study import Study
from pypsa_learning.curves.curve import Array
from pypsa_learning.methods.search import Ending, Stop
from pypsa_learning.settings import LEAST_GAP, MOST_VIOLATION, profile_for

# Only "global" goes on beyond this. The stochastic GENIE needs about a fifth as many.
MOST_PATTERNS = 100


class Planner:
    """Costs are expected costs, in the objective's unit."""

    def __init__(self, study: Study, session: Session) -> None:
        self._study, self._session, self._options = study, session, study.task.options
        self.best: Policy | None = None
        self.patterns = 0
        """How many have been searched."""
        self._open: list[Branch] = []
        # The least bound of all that has been set aside, and one that holds for every pattern.
        self._closed, self._floor = math.inf, -math.inf
        self._clairvoyant: Branch | None = None
        self._only: Pattern | None = None
        """The pattern, if there is but one."""
        self._starts: list[Array] = []
        self._cause: str | None = None
        self._failure = "unknown"

    @property
    def size(self) -> float:
        """The divisor of the gap: the best cost, with PyPSA's objective constant left out."""
        assert self.best is not None
        return max(abs(self.best.cost + self._study.task.constant), 1e-9)

    @property
    def bound(self) -> float:
        """No plan that keeps to what it knows costs less, in any pattern."""
        assert self.best is not None
        bound = max(min([self._closed, *(branch.bound for branch in self._open)]), self._floor)
        is_contradicted = bound > self.best.cost + LEAST_GAP * self.size
        return -math.inf if is_contradicted else min(bound, self.best.cost)

    def run(self) -> Ending:
        """A limit or Ctrl-C ends the search, and leaves its best plan."""
        root = self._study.all_patterns
        self._only = root if root.is_settled else None
        self._open = [Branch(self._study, root, self._session)]
        try:
            self._search(root)
            if self.best is None or self.bound < self._target or self._session.interrupted:
                self._session.check_limits()
        except Stop as stop:
            has_plan = self.best is not None and "unbounded" not in stop.condition
            return Ending(stop.condition, has_plan=has_plan)
        except KeyboardInterrupt:
            if self.best is None:
                raise
            return Ending("suboptimal", interrupted=True)
        if self.best is None:
            return Ending(self._failure, has_plan=False)
        doubt = self._doubt(self.best)
        return Ending("suboptimal", doubt) if doubt else Ending()

    def _search(self, root: Pattern) -> None:
        is_cheap = not profile_for(self._study.task.program.matrix.nnz).spares_lps
        leaves, families = len(np.unique(root.tree[:, -1])), len(root.families)
        # A single plan suits every pattern, so a search that is cut short has at least that.
        if leaves > 1 and (is_cheap or families > 1 or not root.is_settled):
            if not self._planned(root.granted(root.periods)).has_plan:
                return
            root = self._only or self._reachable(root)
        is_clairvoyant = root.is_settled and families == len(self._study.outcomes)
        if leaves > 1 and is_cheap and not is_clairvoyant:
            self._clairvoyant = self._planned(root.granted(0))
            self._raise_floor(briefly=True)
        self._open = [Branch(self._study, root, self._session)]
        self._explore()
        self._raise_floor()
        while self._open and self.best is not None:
            self._prove(min(self._open, key=lambda branch: branch.cost))
            self._explore()

    @property
    def _target(self) -> float:
        """The bound that proves the gap, with a hair to spare for rounding."""
        assert self.best is not None
        return self.best.cost - max(self._options.gap, LEAST_GAP) * (1 - 1e-6) * self.size

    def _planned(self, pattern: Pattern) -> Branch:
        """For a pattern beside the tree, whose plan is a start for those in it."""
        branch = Branch(self._study, pattern, self._session)
        if policy := self._plan(branch):
            self._starts.append(self._states(policy))
        return branch

    def _plan(self, branch: Branch) -> Policy | None:
        starts = [*self._starts, *([self._states(self.best)] if self.best else [])]
        # The single plan is searched as an ordinary solve would, so that ours is no worse.
        is_thorough = branch.pattern is self._only or not branch.pattern.tree.any()
        branch.plan(starts, quickly=not is_thorough)
        if not branch.has_plan:
            self._failure = branch.parts[-1].ending.condition
            return None
        return self._offer(branch)

    def _offer(self, branch: Branch) -> Policy:
        policy, best = branch.policy(), self.best
        if policy.is_allowed and (best is None or _rank(policy) <= _rank(best)):
            self.best = policy
            self._session.watcher()
        return policy

    def _states(self, policy: Policy) -> Array:
        return policy.primals[:, self._study.task.state_columns]

    def _reachable(self, root: Pattern) -> Pattern:
        """Without the first periods, as far as no plan can reveal a rate in them."""
        assert self.best is not None
        earliest, known = root.earliest.copy(), self.best.revealed[0]
        for k in self._study.thresholds:
            while earliest[0, k] < known[k] and self._is_too_early(root, k, earliest[0, k]):
                earliest[:, k] += 1
        return replace(root, earliest=earliest)

    def _is_too_early(self, root: Pattern, k: int, period: int) -> bool:
        self._session.check_limits()
        earliest, latest = np.zeros_like(root.earliest), np.full_like(root.latest, root.periods)
        earliest[:, k] = latest[:, k] = period
        alone = Pattern(root.differ[:1, :1], root.periods, earliest[:1], latest[:1])
        form = ExtensiveForm(self._study, alone, np.array([0]))
        return Part(form, self._session).is_infeasible()

    def _explore(self) -> None:
        """Find a plan for each open pattern, and split it while it promises more than the best."""
        while True:
            for branch in [branch for branch in self._open if not branch.parts]:
                self.patterns += 1
                if not self._plan(branch):
                    self._close(branch)
            if not self._open or not self._may_split:
                return
            lowest = min(self._open, key=lambda branch: branch.cost)
            if not self._is_promising(lowest):
                return
            halves = lowest.pattern.split(lowest.policy().revealed)
            self._open += [
                Branch(self._study, half, self._session, lowest.bound) for half in halves
            ]
            self._open.remove(lowest)

    @property
    def _may_split(self) -> bool:
        return self._options.method == "global" or self.patterns < MOST_PATTERNS

    def _is_promising(self, branch: Branch) -> bool:
        if self.best and branch.cost >= self.best.cost - LEAST_GAP / 10 * self.size:
            return False
        return not branch.policy().is_allowed

    def _raise_floor(self, briefly: bool = False) -> None:
        """No plan beats knowing the rates, and that bound takes only one outcome at a time."""
        known = self._clairvoyant
        if known is None or not known.has_plan or self.best is None:
            return
        if briefly:
            known.prove(known.cost - (self.best.cost - self._target), briefly=True)
        elif known.cost - self._target > (self.best.cost - self._target) / 4:
            known.prove(self._target)
        self._floor = known.bound

    def _prove(self, branch: Branch) -> None:
        """A pattern whose proof finds a better plan stays open, to be split or proven anew."""
        assert self.best is not None
        before, room = branch.cost, self.best.cost - self._target
        wants_milp = self._options.method in ("binary", "sos2") and before <= self.best.cost
        if wants_milp or not self._is_bounded(branch):
            branch.prove(min(self._target, self._closed, before - room))
            self._offer(branch)
            self._cause = self._cause or branch.cause
        has_moved = branch.cost < before - LEAST_GAP * self.size
        has_work_left = not branch.cause or self._is_promising(branch)
        if self._is_bounded(branch) or not (has_moved and has_work_left):
            self._close(branch)

    def _is_bounded(self, branch: Branch) -> bool:
        """Once one pattern has fallen short, the others need prove no more than it has."""
        return max(branch.bound, self._floor) >= min(self._target, self._closed)

    def _close(self, branch: Branch) -> None:
        self._closed = min(self._closed, branch.bound)
        self._open.remove(branch)

    def _doubt(self, best: Policy) -> str | None:
        if best.violation > MOST_VIOLATION:
            return "the plan fails the check against your model"
        if self.bound >= self._target - LEAST_GAP * 1e-3 * self.size:
            return None
        if not self._may_split:
            return f"it has searched {MOST_PATTERNS} patterns of revelation"
        if self._options.method in ("auto", "global"):
            return self._cause or "the solver's answers are not exact enough to prove more"
        return best.doubt


def _rank(policy: Policy) -> tuple[bool, float]:
    return policy.violation > MOST_VIOLATION, policy.cost
