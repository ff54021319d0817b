"""Solve on a native model: the settings to try, what an ending is worth, and Ctrl-C."""

from __future__ import annotations

import logging
import math
import time
from dataclasses import replace

import numpy as np

from pypsa_learning.formulation.program import Program
from pypsa_learning.settings import is_large
from pypsa_learning.solvers.interface import (
    MILP_DUAL_TOLERANCE,
    Interrupted,
    Outcome,
    Request,
    Solver,
)
from pypsa_learning.solvers.interruptible import run_interruptibly
from pypsa_learning.solvers.native_model import NativeModel, Settings
from pypsa_learning.solvers.statuses import CONVERGED, LIMITS, NO_BOUND, USABLE

logger = logging.getLogger(__name__)


class NativeSolver(Solver):
    """All the solvers of a call share one model, and take turns on it."""

    def __init__(self, model: NativeModel, program: Program) -> None:
        self._model, self._stopped = model, False
        self._large = is_large(program.matrix.nnz)

    def solve(self, program: Program, request: Request) -> Outcome:
        self._stopped = False
        outcome, heard = run_interruptibly(lambda: self._guarded(program, request), self._stop)
        # A solver may catch Ctrl-C itself, and tell of it by its status alone.
        if heard or outcome.condition == "user_interrupt":
            raise Interrupted(outcome)
        return outcome

    def _stop(self) -> None:
        self._stopped = True
        self._model.stop()

    def _guarded(self, program: Program, request: Request) -> Outcome:
        """A solver's error is raised as in plain PyPSA, unless that would lose a plan."""
        model = self._model
        try:
            deadline = time.perf_counter() + request.seconds
            outcome = self._run(program, request, deadline)
            if "unbounded" in outcome.condition:
                outcome = self._infeasible_or_unbounded(program, deadline)
        except model.errors as error:
            if not model.has_found_a_plan:
                raise
            logger.warning("%s failed: %s", model.name, str(error).strip())
            return Outcome(model.condition_of(error))
        model.has_found_a_plan |= outcome.primal is not None
        return outcome

    def _infeasible_or_unbounded(self, program: Program, deadline: float) -> Outcome:
        """Even "unbounded" says only that there is a ray, and not that there is a plan."""
        without_costs = replace(program, cost=np.zeros(program.columns), hessian=None)
        found = self._run(without_costs, Request(), deadline)
        if found.condition in ("infeasible", "user_interrupt"):
            return Outcome(found.condition)
        return Outcome("infeasible_or_unbounded" if found.primal is None else "unbounded")

    def _run(self, program: Program, request: Request, deadline: float) -> Outcome:
        """Try ever safer settings until an ending can be believed."""
        model = self._model
        model.load(program)
        for settings in self._attempts(program, request):
            if (seconds := deadline - time.perf_counter()) <= 0:
                return Outcome("time_limit")
            model.configure(settings, seconds)
            if program.is_discrete:
                unknown = np.full(program.columns, np.nan)
                model.set_start(unknown if request.start is None else request.start)
            if self._stopped:
                return Outcome("user_interrupt")
            outcome = self._outcome(program, model.run())
            if outcome.primal is not None or outcome.condition in (*LIMITS, "unbounded"):
                break
        return outcome

    def _attempts(self, program: Program, request: Request) -> list[Settings]:
        model, names = self._model, self._model.parameters
        defaults = dict(names.defaults)
        if program.is_discrete:
            defaults[names.mip_gap] = request.mip_gap
        else:
            defaults |= {**names.for_duals, **(names.barrier if self._large else {})}
        usual = {name: value for name, value in defaults.items() if not model.is_stated(name)}
        careful = usual | dict(names.careful)
        if program.is_discrete and names.dual_tolerance:
            tolerance = min(model.users_value(names.dual_tolerance), MILP_DUAL_TOLERANCE)
            usual[names.dual_tolerance] = careful[names.dual_tolerance] = tolerance
        if request.strict:
            return [careful | dict(names.strict), careful]
        if not (request.slack and self._large and program.is_linear and names.barrier_gap):
            return [usual, careful]
        gap = max(
            min(request.slack, names.loosest_barrier_gap), model.users_value(names.barrier_gap)
        )
        return [usual | {**names.no_crossover, names.barrier_gap: gap}, usual, careful]

    def _outcome(self, program: Program, condition: str) -> Outcome:
        model = self._model
        primal = model.primal() if condition in (*CONVERGED, *LIMITS) else None
        if primal is not None and not program.admits(primal, USABLE):
            primal = None
        if primal is None and condition == "optimal":
            condition = "imprecise"
        if not program.is_discrete:
            priced = primal is not None and condition in CONVERGED
            return Outcome(condition, primal, model.program_duals() if priced else None)
        bound = model.mip_bound() if condition in ("optimal", *LIMITS) else -math.inf
        return Outcome(condition, primal, None, bound if abs(bound) < NO_BOUND else -math.inf)
