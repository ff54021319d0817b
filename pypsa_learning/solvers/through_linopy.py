"""Any solver that linopy knows, through a flat linopy model of the program."""

from __future__ import annotations

import math
from typing import Any

import linopy
import numpy as np
from linopy.solvers import SolverFeature, SolverName
from scipy import sparse

from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import LearningError, raise_problems, suggestion
from pypsa_learning.formulation.linopy_io import expression_of, quiet_linopy, sum_of, write_program
from pypsa_learning.formulation.program import Positions, Program
from pypsa_learning.solvers.highs import MOST_SIMPLEX_ENTRIES
from pypsa_learning.solvers.interface import Outcome, Request, SolverChoice

# Each solver's names for the relative MIP gap and the time limit.
OPTION_NAMES = {
    "highs": ("mip_rel_gap", "time_limit"),
    "gurobi": ("MIPGap", "TimeLimit"),
    "cplex": ("mip.tolerances.mipgap", "timelimit"),
    "scip": ("limits/gap", "limits/time"),
    "xpress": ("miprelstop", "timelimit"),
    "copt": ("RelGap", "TimeLimit"),
    "cbc": ("ratioGap", "sec"),
    "glpk": ("mipgap", "tmlim"),
}
# SCIP has duals only for rows that reach its LP solver.
_SCIP_WITH_DUALS = {
    "presolving/maxrounds": 0,
    "propagating/maxrounds": 0,
    "propagating/maxroundsroot": 0,
}


def has_native_sos(name: str) -> bool:
    if name not in linopy.available_solvers:
        hint = suggestion(name, linopy.available_solvers)
        raise_problems([f"The solver {name!r} is not installed. {hint}"])
    return bool(
        getattr(linopy.solvers, SolverName(name).name).supports(SolverFeature.SOS_CONSTRAINTS)
    )


class LinopySolver:
    """Writes the program anew for every solve."""

    def __init__(self, program: Program, choice: SolverChoice) -> None:
        self._choice = choice
        self.is_large = program.matrix.nnz > MOST_SIMPLEX_ENTRIES

    def solve(self, program: Program, request: Request) -> Outcome:
        model = linopy.Model()
        columns, rows = write_program(model, program, np.empty(0, dtype=np.intp), "x")
        model.add_objective(_objective(model, program, columns))
        options = self._options(program, request)
        # linopy reports every solve, in the units of our scaled program.
        with quiet_linopy():
            status, condition = model.solve(self._choice.name, **self._choice.arguments, **options)
        usable = condition == "optimal" or program.is_discrete
        if status != "ok" or not usable:
            return Outcome(condition)
        primal = _by_label(model.variables, "solution", columns)
        # A variable in no row comes back as 0, which its bounds may not allow.
        idle = (np.bincount(program.matrix.indices, minlength=len(primal)) == 0) & (primal == 0)
        primal[idle] = np.clip(0, program.lower, program.upper)[idle]
        # linopy calls a time limit "ok" even if the solver has no plan.
        if not program.admits(primal, 1e-4):
            return Outcome("unknown" if condition == "optimal" else condition)
        if program.is_discrete:
            return Outcome(condition, primal, None, self._mip_bound(model, options))
        duals = _by_label(model.constraints, "dual", rows)
        if not _are_prices_of(program, primal, duals):
            raise LearningError(
                f"The solver {self._choice.name!r} returned duals that do not fit its solution, so "
                "prices would be wrong. Turn off its presolve in solver_options, or use 'highs'."
            )
        return Outcome(condition, primal, duals)

    def _mip_bound(self, model: linopy.Model, options: dict[str, Any]) -> float:
        """The solver's own bound, or else what the gap at which it stopped implies."""
        report = model.solver.report if model.solver else None
        if report and report.dual_bound is not None:
            return report.dual_bound
        gap = options.get(OPTION_NAMES.get(self._choice.name, ("", ""))[0])
        if gap is None or model.termination_condition != "optimal":
            return -math.inf
        value = float(model.objective.value or 0)
        return value - float(gap) * abs(value)

    def _options(self, program: Program, request: Request) -> dict[str, Any]:
        ours: dict[str, Any] = {}
        if self._choice.name == "scip" and not program.is_discrete:
            ours |= _SCIP_WITH_DUALS
        if names := OPTION_NAMES.get(self._choice.name):
            if program.is_discrete:
                ours[names[0]] = request.mip_gap
            if math.isfinite(request.seconds):
                ours[names[1]] = math.ceil(request.seconds)
        theirs = {key.lower() for key in self._choice.options}
        return {key: ours[key] for key in ours if key.lower() not in theirs} | self._choice.options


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


def _are_prices_of(program: Program, primal: Array, duals: Array) -> bool:
    """Whether variables between their bounds have next to no reduced cost."""
    distance = np.abs([primal - program.lower, program.upper - primal]).min(axis=0)
    distance = np.where(np.isinf(distance), np.abs(primal), distance)
    misfit = np.abs(program.reduced_costs(primal, duals)) @ distance
    return bool(misfit <= 0.01 * (np.abs(program.cost) @ np.abs(primal) + 1))


def _by_label(container: Any, attribute: str, labels: Positions) -> Array:
    values = np.zeros(max(item.range[1] for _, item in container.items()) + 1)
    for _, item in container.items():
        if attribute in item.data:
            values[item.labels.to_numpy()] = item.data[attribute].to_numpy()
    # Solvers leave out variables that appear nowhere.
    return np.nan_to_num(values[labels])
