"""Any other solver that linopy knows, here or on a remote machine, through a flat linopy model."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import linopy
import numpy as np
from scipy import sparse

from pypsa_learning.compat.linopy_api import reported_mip_bound
from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.linopy_io import expression_of, quiet_linopy, sum_of, write_program
from pypsa_learning.formulation.program import Positions, Program
from pypsa_learning.solvers.highs import own_scheduler
from pypsa_learning.solvers.interface import (
    CONVERGED,
    LIMITS,
    NO_BOUND,
    USABLE,
    Features,
    Interrupted,
    Outcome,
    Request,
    Solver,
    SolverChoice,
    are_prices_of,
    require_prices,
)
from pypsa_learning.solvers.native import without_ranges
from pypsa_learning.solvers.option_names import named, names_for, overridden

logger = logging.getLogger(__name__)

# The other arguments name files of the user's own model, or change it.
_HANDOVER = ("io_api", "env", "remote", "log_fn", "set_names", "slice_size")


def handover_arguments(choice: SolverChoice) -> dict[str, Any]:
    """The user's arguments of `Model.solve` that say how any model reaches the solver."""
    return {key: value for key, value in choice.arguments.items() if key in _HANDOVER}


@contextmanager
def solved_plainly(copy: linopy.Model, choice: SolverChoice, **arguments: Any) -> Iterator[None]:
    """Solve a copy of the user's model as plain PyPSA would, and release it after the block."""
    arguments = handover_arguments(choice) | {"progress": False} | arguments
    with own_scheduler():
        try:
            with quiet_linopy():
                copy.solve(choice.name, **arguments, **choice.options)
            yield
        finally:
            copy.solver_model = None


class LinopySolver(Solver):
    """Writes the program anew for every solve."""

    def __init__(self, program: Program, choice: SolverChoice) -> None:
        self._choice, self._directory, self._has_found_a_plan = choice, choice.directory, False
        self._names = names_for(choice.name)

    def solve(self, program: Program, request: Request) -> Outcome:
        one_sided, origin = without_ranges(program)
        outcome = self._solve(one_sided, request)
        if outcome.duals is not None:
            outcome = replace(outcome, duals=np.bincount(origin, outcome.duals).astype(float))
        self._has_found_a_plan |= outcome.primal is not None
        if outcome.condition == "user_interrupt":
            raise Interrupted(outcome)
        return outcome

    def _solve(self, program: Program, request: Request) -> Outcome:
        model = linopy.Model(solver_dir=str(self._directory) if self._directory else None)
        columns, rows = write_program(model, program, np.empty(0, dtype=np.intp), "x")
        model.add_objective(_objective(model, program, columns))
        options = self._options(program, request)
        try:
            condition = self._run(model, options, request.seconds)
            primal = _plan(model, program, columns)
            if primal is None:
                return Outcome("imprecise" if condition == "optimal" else condition)
            # linopy has no word for some statuses that come with a plan.
            condition = condition if condition in (*CONVERGED, *LIMITS) else "suboptimal"
            if program.is_discrete:
                return Outcome(condition, primal, None, self._mip_bound(model, condition))
            duals = _by_label(model.constraints, "dual", rows)
            return Outcome(condition, primal, self._prices(program, primal, duals, condition))
        finally:
            # Releases the licence, which linopy would keep.
            model.solver_model = None

    def _run(self, model: linopy.Model, options: dict[str, Any], seconds: float) -> str:
        """The termination condition, where linopy's can be believed."""
        name, arguments = self._choice.name, handover_arguments(self._choice)
        deadline = time.perf_counter() + seconds
        try:
            # linopy reports every solve, in the units of our scaled program.
            with quiet_linopy(), _appending(arguments.get("log_fn")):
                condition = str(model.solve(name, progress=False, **arguments, **options)[1])
        except Exception as error:
            # linopy asks some solvers for a solution though they stopped without one.
            if time.perf_counter() > deadline:
                return "time_limit"
            if not self._has_found_a_plan:
                raise
            logger.warning("The solver %r failed: %s", name, error)
            return "internal_solver_error"
        # For CPLEX and GLPK, linopy reads "out of time without a plan" as infeasible.
        if "infeasible" in condition and time.perf_counter() > deadline:
            return "time_limit"
        # And for Gurobi, it reads a stop at the limit on solutions as optimal.
        if condition == "optimal" and model.type != "LP" and named(options, ["SolutionLimit"]):
            return "terminated_by_limit"
        return condition

    def _prices(
        self, program: Program, primal: Array, duals: Array, condition: str
    ) -> Array | None:
        if condition == "optimal":
            require_prices(self._choice.name, program, primal, duals)
        return duals if condition in CONVERGED and are_prices_of(program, primal, duals) else None

    def _mip_bound(self, model: linopy.Model, condition: str) -> float:
        """The gap that we asked for says nothing: a solver's other options may have ended it."""
        bound = reported_mip_bound(model)
        self.features = Features(states_mip_bound=bound is not None)
        if bound is None or condition not in ("optimal", *LIMITS) or abs(bound) >= NO_BOUND:
            return -math.inf
        return bound

    def _options(self, program: Program, request: Request) -> dict[str, Any]:
        names = self._names
        ours = {} if program.is_discrete else dict(names.for_duals)
        if names.mip_gap and program.is_discrete:
            ours[names.mip_gap] = request.mip_gap
        if names.seconds and math.isfinite(request.seconds):
            ours[names.seconds] = max(math.ceil(request.seconds), 0)
        options = overridden(ours, self._choice.options)
        return overridden(options, names.strict) if request.strict else options


@contextmanager
def _appending(log: str | Path | None) -> Iterator[None]:
    """Keep the log of the solves so far, which some solvers would overwrite."""
    path = Path(log or "")
    earlier = path.read_bytes() if path.is_file() else b""
    try:
        yield
    finally:
        if earlier and path.is_file() and not (new := path.read_bytes()).startswith(earlier):
            path.write_bytes(earlier + new)


def _plan(model: linopy.Model, program: Program, columns: Positions) -> Array | None:
    """linopy calls a limit "ok" even if the solver has no plan."""
    if model.status != "ok" or not np.isfinite(model.objective.value or 0):
        return None
    primal = _by_label(model.variables, "solution", columns)
    # A variable in no row comes back as 0, which its bounds may not allow.
    idle = (np.bincount(program.matrix.indices, minlength=len(primal)) == 0) & (primal == 0)
    primal[idle] = np.clip(0, program.lower, program.upper)[idle]
    return primal if program.admits(primal, USABLE) else None


def _objective(model: linopy.Model, program: Program, labels: Positions) -> Any:
    # The offset matters to a relative gap, and linopy's objective has no constant.
    one = model.add_variables(1, 1, name="one").labels.item()
    linear = sum_of(model, np.append(program.cost, program.offset), np.append(labels, one))
    if program.hessian is None:
        return linear
    used = np.flatnonzero(np.diff(program.hessian.indptr))
    identity = sparse.eye_array(program.columns, format="csr")
    halves = program.hessian[used] / 2, identity[used]
    left, right = (expression_of(model, half, labels, "square") for half in halves)
    return (left * right).sum() + linear


def _by_label(container: Any, attribute: str, labels: Positions) -> Array:
    values = np.zeros(max(item.range[1] for _, item in container.items()) + 1)
    for _, item in container.items():
        if attribute in item.data:
            values[item.labels.to_numpy()] = item.data[attribute].to_numpy()
    # Solvers leave out variables that appear nowhere.
    return np.nan_to_num(values[labels])
