"""CPLEX: one environment and one model."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import reduce
from itertools import pairwise
from typing import Any, TextIO

import cplex
import numpy as np
from cplex.exceptions import CplexError, CplexSolverError, error_codes
from scipy import sparse

from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.program import Program
from pypsa_learning.solvers.interface import SolverChoice
from pypsa_learning.solvers.native import SENSE_LETTERS, LiveModel, Rows, log_streams
from pypsa_learning.solvers.option_names import names_for

# By CPLEX's names for its solution statuses. Any other is "unknown". In those of a MILP that was
# stopped, "infeasible" means only that no plan had been found.
_STATUSES = {
    "optimal": "optimal MIP_optimal optimal_tolerance",
    "suboptimal": "num_best feasible first_order MIP_feasible fail_feasible",
    "imprecise": "optimal_infeasible MIP_optimal_infeasible",
    "infeasible": "infeasible MIP_infeasible",
    "unbounded": "unbounded MIP_unbounded",
    "infeasible_or_unbounded": "infeasible_or_unbounded MIP_infeasible_or_unbounded",
    "time_limit": "abort_time_limit MIP_time_limit_feasible MIP_time_limit_infeasible",
    "iteration_limit": "abort_iteration_limit",
    "terminated_by_limit": "solution_limit node_limit_feasible node_limit_infeasible "
    "abort_dettime_limit MIP_dettime_limit_feasible MIP_dettime_limit_infeasible",
    "resource_interrupt": "mem_limit_feasible mem_limit_infeasible fail_feasible_no_tree "
    "fail_infeasible_no_tree",
    "user_interrupt": "abort_user MIP_abort_feasible MIP_abort_infeasible",
    "internal_solver_error": "fail_infeasible",
}
CONDITIONS = {name: condition for condition, names in _STATUSES.items() for name in names.split()}
_ERRORS = {
    error_codes.CPXERR_NO_MEMORY: "resource_interrupt",
    error_codes.CPXERR_RESTRICTED_VERSION: "licensing_problems",
}
_TYPES = np.array(["C", "I", "S"])
# CPLEX takes Python lists, which for a whole model would need more memory than solving it.
_ROWS_AT_ONCE = 50_000


@contextmanager
def open_model(choice: SolverChoice) -> Iterator[LiveCplex]:
    """The model ends with the block, and with it its environment."""
    with log_streams(choice) as streams, cplex.Cplex() as problem:
        model = LiveCplex(problem, _Log(streams) if streams else None)
        model.accept(choice.options)
        yield model


class _Log:
    """CPLEX writes each channel to one stream only."""

    def __init__(self, streams: list[TextIO]) -> None:
        self._streams = streams

    def write(self, text: str) -> None:
        for stream in self._streams:
            stream.write(text)

    def flush(self) -> None:
        for stream in self._streams:
            stream.flush()


class LiveCplex(LiveModel):
    """Parameters have linopy's names: their path below `parameters`, with dots."""

    name = "CPLEX"
    errors = (CplexError,)
    names = names_for("cplex")

    def __init__(self, model: cplex.Cplex, log: _Log | None) -> None:
        super().__init__()
        self._model = model
        self._aborter = model.use_aborter(cplex.Aborter())
        for channel in ("results", "log", "warning", "error"):
            getattr(model, f"set_{channel}_stream")(log)

    def parameter(self, name: str) -> Any:
        return self._parameter(name).get()

    def set_parameter(self, name: str, value: Any) -> None:
        self._parameter(name).set(value)

    def truncate(self, rows: int, columns: int) -> None:
        model = self._model
        for items, kept in ((model.linear_constraints, rows), (model.variables, columns)):
            if items.get_num() > kept:
                items.delete(kept, items.get_num() - 1)

    def add_columns(self, cost: Array, lower: Array, upper: Array) -> None:
        self._model.variables.add(cost.tolist(), _bounds(lower), _bounds(upper))

    def change_columns(self, attribute: str, columns: list[int], values: Array) -> None:
        setters = {
            "cost": self._model.objective.set_linear,
            "lower": self._model.variables.set_lower_bounds,
            "upper": self._model.variables.set_upper_bounds,
        }
        setters[attribute](zip(columns, _bounds(values), strict=True))

    def set_offset(self, offset: float) -> None:
        self._model.objective.set_offset(offset)

    def add_rows(self, rows: Rows) -> None:
        for first in range(0, len(rows), _ROWS_AT_ONCE):
            part = rows[first : first + _ROWS_AT_ONCE]
            senses = "".join(SENSE_LETTERS[sense] for sense in part.sense)
            self._model.linear_constraints.add(_pairs(part.matrix), senses, part.limit.tolist())

    def change_rows(self, rows: list[int], senses: list[str], limits: list[float]) -> None:
        constraints = self._model.linear_constraints
        constraints.set_senses(zip(rows, (SENSE_LETTERS[sense] for sense in senses), strict=True))
        constraints.set_rhs(zip(rows, limits, strict=True))

    def change_entries(self, rows: list[int], columns: list[int], values: list[float]) -> None:
        self._model.linear_constraints.set_coefficients(zip(rows, columns, values, strict=True))

    def make_linear(self) -> None:
        self._model.set_problem_type(self._model.problem_type.LP)

    def add_structure(self, program: Program) -> None:
        if program.is_discrete:
            self._model.variables.set_types(enumerate(_TYPES[program.kind].tolist()))
        for kind, columns in program.ordered_sets:
            order = np.arange(1.0, len(columns) + 1).tolist()
            self._model.SOS.add(str(kind), [columns.tolist(), order])
        if program.hessian is not None:
            self._model.objective.set_quadratic(_pairs(program.hessian))

    def set_start(self, start: Array) -> None:
        starts = self._model.MIP_starts
        starts.delete()
        if len(known := np.flatnonzero(~np.isnan(start))):
            starts.add([known.tolist(), start[known].tolist()], starts.effort_level.auto)

    def run(self) -> str:
        self._aborter.clear()
        with _python_hears_ctrl_c():
            self._model.solve()
        solution = self._model.solution
        return CONDITIONS.get(solution.status[solution.get_status()], "unknown")

    def stop(self) -> None:
        self._aborter.abort()

    def primal(self) -> Array | None:
        solution = self._model.solution
        if solution.get_solution_type() == solution.type.none:
            return None
        return np.array(solution.get_values(), dtype=float)

    def duals(self) -> Array | None:
        solution = self._model.solution
        if solution.get_solution_type() == solution.type.primal:
            return None
        return np.array(solution.get_dual_values(), dtype=float)

    def mip_bound(self) -> float:
        try:
            return float(self._model.solution.MIP.get_best_objective())
        except CplexSolverError:
            return -math.inf

    def condition_of(self, error: Exception) -> str:
        code = error.args[2] if isinstance(error, CplexSolverError) else 0
        return _ERRORS.get(code, "internal_solver_error")

    def _parameter(self, name: str) -> Any:
        return reduce(getattr, name.split("."), self._model.parameters)


@contextmanager
def _python_hears_ctrl_c() -> Iterator[None]:
    """CPLEX's own handler loses a Ctrl-C that comes as a solve ends, and ours end often.

    Its public switch, CPLEX_PY_DISABLE_SIGHANDLER, would last for later plain solves too.
    """
    names = vars(sys.modules.get("cplex._internal._procedural", cplex))
    if "SigIntHandler" not in names:
        yield
        return
    handler, names["SigIntHandler"] = names["SigIntHandler"], nullcontext
    try:
        yield
    finally:
        names["SigIntHandler"] = handler


def _bounds(values: Array) -> list[float]:
    finite: list[float] = np.clip(values, -cplex.infinity, cplex.infinity, dtype=float).tolist()
    return finite


def _pairs(matrix: sparse.csr_array) -> list[list[list[Any]]]:
    """Each row as its columns and its values."""
    columns, values = matrix.indices.tolist(), matrix.data.tolist()
    return [[columns[a:b], values[a:b]] for a, b in pairwise(matrix.indptr.tolist())]
