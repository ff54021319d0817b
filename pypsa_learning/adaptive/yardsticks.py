"""The plans that an adaptive one is held against: one that never learns, and one that knows."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

from pypsa_learning.adaptive.branch import Branch, Policy, Session
from pypsa_learning.adaptive.patterns import Pattern
from pypsa_learning.adaptive.study import Study
from pypsa_learning.compat.pypsa_api import linopy_as_in_pypsa
from pypsa_learning.errors import LearningError
from pypsa_learning.methods.search import Stop
from pypsa_learning.model.call import Call
from pypsa_learning.model.solver_session import open_solver
from pypsa_learning.settings import LEAST_GAP
from pypsa_learning.solvers.interface import Clock

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Yardsticks:
    """Each is solved when it is asked for, on the matrices and with the options of the call."""

    call: Call
    study: Study
    policy: Policy

    def single(self) -> float:
        """The expected cost of the best plan that is the same in all outcomes."""
        pattern = self.policy.pattern
        if not pattern.tree.any():
            return self.policy.cost
        return self._least_cost(pattern.granted(pattern.periods), "the best single plan")

    def clairvoyant(self) -> float:
        """The mean cost of the best plans for known rates."""
        told = self.policy.pattern.granted(0)
        if not self.study.all_patterns.latest.any():
            return self.policy.cost
        return self._least_cost(told, "the plans for known rates")

    def _least_cost(self, pattern: Pattern, what: str) -> float:
        logger.info("Learning: solving %s.", what)
        call, options = replace(self.call, clock=Clock()), self.study.task.options
        task = replace(self.study.task, options=options.model_copy(update={"exact_prices": False}))
        study = replace(self.study, task=task)
        with open_solver(call, options) as solver, linopy_as_in_pypsa():
            branch = Branch(study, pattern, session := Session(solver, call.clock))
            try:
                branch.plan([self.policy.primals[:, task.state_columns]])
                if branch.has_plan:
                    room = max(task.options.gap, LEAST_GAP) * abs(branch.cost + task.constant)
                    branch.prove(branch.cost - room)
                session.check_limits()
                cause = branch.cause if task.options.method in ("auto", "global") else None
            except Stop as stop:
                cause = f"the search ended with {stop.condition!r}"
        if not branch.has_plan:
            raise LearningError(f"There is no cost for {what}: {cause or 'the solver found none'}.")
        if cause:
            logger.warning("The cost of %s is not proven within the gap: %s.", what, cause)
        return branch.cost
