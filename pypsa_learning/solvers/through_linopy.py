"""Any solver that we do not drive ourselves, here or on a remote machine.

Each program is written into a flat linopy model, which linopy hands to the solver. That works for
every solver that linopy knows, but keeps nothing between solves, and seldom gives a MILP's bound.
"""

from __future__ import annotations

import logging
import math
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
from pypsa_learning.formulation.linopy_io import expression_of, sum_of, write_program
from pypsa_learning.formulation.program import Positions, Program
from pypsa_learning.logs import only_errors
from pypsa_learning.settings import is_large
from pypsa_learning.solvers.highs import own_scheduler
from pypsa_learning.solvers.interface import (
    CONVERGED,
    LIMITS,
    Clock,
    Features,
    Interrupted,
    Outcome,
    Request,
    Solver,
    SolverChoice,
    are_prices_of,
    dual_misfit,
    is_plan,
    require_prices,
    settings_to_try,
    solve_with_retries,
)
from pypsa_learning.solvers.native import without_ranges
from pypsa_learning.solvers.option_names import Settings, named, names_for, overridden

logger = logging.getLogger(__name__)

# The other arguments name files of the user's own model, or change it.
_HANDOVER = ("io_api", "env", "remote", "log_fn", "set_names", "slice_size")


def _handover_arguments(choice: SolverChoice) -> dict[str, Any]:
    """The user's arguments of `Model.solve` that say how any model reaches the solver."""
    return {key: value for key, value in choice.arguments.items() if key in _HANDOVER}


@contextmanager
def solved_plainly(copy: linopy.Model, choice: SolverChoice, **arguments: Any) -> Iterator[None]:
    """Solve a copy of the user's model as plain PyPSA would, and release it after the block."""
    arguments = _handover_arguments(choice) | {"progress": False} | arguments
    with own_scheduler():
        try:
            with only_errors("linopy"):
                copy.solve(choice.name, **arguments, **choice.options)
            yield
        finally:
            copy.solver_model = None


class LinopySolver(Solver):
    """Writes the program anew for every solve."""

    def __init__(self, program: Program, choice: SolverChoice) -> None:
        self._choice, self._names, self._has_found_a_plan = choice, names_for(choice.name), False
        self._large = is_large(program.matrix.nnz)

    def solve(self, program: Program, request: Request) -> Outcome:
        one_sided, origin = without_ranges(program)
        outcome = solve_with_retries(self._tries, one_sided, request)
        if outcome.duals is not None:
            outcome = replace(outcome, duals=np.bincount(origin, outcome.duals).astype(float))
        self._has_found_a_plan |= outcome.primal is not None
        if outcome.condition == "user_interrupt":
            raise Interrupted(outcome)
        return outcome

    def _tries(self, program: Program, request: Request, clock: Clock) -> Iterator[Outcome]:
        directory = self._choice.directory
        model = linopy.Model(solver_dir=str(directory) if directory else None)
        columns, rows = write_program(model, program, np.empty(0, dtype=np.intp), "x")
        model.add_objective(_objective(model, program, columns))
        ladder = settings_to_try(self._names, self._users_value, program, request, self._large)
        for settings in ladder:
            try:
                condition = self._run(model, self._options(settings, clock.left), clock)
                outcome = self._outcome(model, program, condition, columns, rows)
            finally:
                # Releases the licence, which linopy would keep.
                model.solver_model = None
            yield outcome

    def _users_value(self, name: str) -> Any:
        return next(iter(named(self._choice.options, [name]).values()), None)

    def _options(self, settings: Settings, seconds: float) -> dict[str, Any]:
        # linopy cannot pass a flag without a value.
        ours = {name: value for name, value in settings.items() if value != ""}
        if self._names.seconds and math.isfinite(seconds):
            # GLPK takes only whole numbers, and Knitro only floats.
            whole = max(math.ceil(seconds), 1)
            ours[self._names.seconds] = whole if self._choice.name == "glpk" else float(whole)
        return overridden(self._choice.options, ours)

    def _run(self, model: linopy.Model, options: dict[str, Any], clock: Clock) -> str:
        """The termination condition, where linopy's can be believed."""
        name, arguments = self._choice.name, _handover_arguments(self._choice)
        model.status, model.termination_condition = "initialized", "unknown"
        try:
            # linopy reports every solve, in the units of our scaled program.
            with only_errors("linopy"), _appending(arguments.get("log_fn")):
                condition = str(model.solve(name, progress=False, **arguments, **options)[1])
        except Exception as error:
            # linopy asks for a solution where there is none: after any such ending on another
            # machine, and of some solvers that ran out of time.
            if model.status == "warning" or clock.left <= 0:
                condition = model.termination_condition
            elif self._has_found_a_plan:
                logger.warning("The solver %r failed: %s", name, error)
                return "internal_solver_error"
            else:
                raise
        # linopy has no word for MOSEK's time limit, and reads CPLEX's and GLPK's as infeasible.
        if condition not in ("optimal", "user_interrupt") and clock.left <= 0:
            return "time_limit"
        # For Gurobi, it reads a stop at the limit on solutions as optimal.
        if condition == "optimal" and model.type != "LP" and named(options, ["SolutionLimit"]):
            return "terminated_by_limit"
        # And for Knitro, it reads "infeasible" as unbounded.
        return "infeasible_or_unbounded" if condition == "unbounded" else condition

    def _outcome(
        self,
        model: linopy.Model,
        program: Program,
        condition: str,
        columns: Positions,
        rows: Positions,
    ) -> Outcome:
        if (primal := _point(model, program, columns)) is None:
            return Outcome(condition)
        # linopy has no word for some statuses that come with a plan.
        condition = condition if condition in (*CONVERGED, *LIMITS) else "suboptimal"
        if program.is_discrete:
            # The gap that we asked for says nothing: a solver's other options may have ended it.
            bound = reported_mip_bound(model)
            self.features = Features(states_mip_bound=bound is not None)
            return Outcome(condition, primal, None, -math.inf if bound is None else bound)
        # Solvers differ in the sign of their duals, and linopy passes Knitro's on as they are.
        given = _by_label(model.constraints, "dual", rows)
        duals = min(given, -given, key=lambda signed: dual_misfit(program, primal, signed))
        if condition == "optimal" and is_plan(program, primal):
            require_prices(self._choice.name, program, primal, duals)
        return Outcome(condition, primal, duals if are_prices_of(program, primal, duals) else None)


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


def _point(model: linopy.Model, program: Program, columns: Positions) -> Array | None:
    """linopy calls a limit "ok" even if the solver has no plan."""
    if model.status != "ok" or not np.isfinite(model.objective.value or 0):
        return None
    primal = _by_label(model.variables, "solution", columns)
    # A variable in no row comes back as 0, which its bounds may not allow.
    idle = (np.bincount(program.matrix.indices, minlength=len(primal)) == 0) & (primal == 0)
    primal[idle] = np.clip(0, program.lower, program.upper)[idle]
    return primal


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
