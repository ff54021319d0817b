"""Gurobi: one environment and one model."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import gurobipy
import numpy as np
from gurobipy import GRB

from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.program import Program
from pypsa_learning.solvers.interface import SolverChoice
from pypsa_learning.solvers.native import LiveModel, Rows
from pypsa_learning.solvers.option_names import Settings, names_for

# From "Optimization Status Codes" in Gurobi's reference manual. Any other code is "unknown".
CONDITIONS = {
    GRB.OPTIMAL: "optimal",
    GRB.INFEASIBLE: "infeasible",
    GRB.INF_OR_UNBD: "infeasible_or_unbounded",
    GRB.UNBOUNDED: "unbounded",
    GRB.CUTOFF: "other",
    GRB.ITERATION_LIMIT: "iteration_limit",
    GRB.NODE_LIMIT: "terminated_by_limit",
    GRB.TIME_LIMIT: "time_limit",
    GRB.SOLUTION_LIMIT: "terminated_by_limit",
    GRB.INTERRUPTED: "user_interrupt",
    GRB.NUMERIC: "internal_solver_error",
    GRB.SUBOPTIMAL: "suboptimal",
    GRB.USER_OBJ_LIMIT: "terminated_by_limit",
    GRB.WORK_LIMIT: "terminated_by_limit",
    GRB.MEM_LIMIT: "resource_interrupt",
}
_ERRORS = {
    GRB.Error.OUT_OF_MEMORY: "resource_interrupt",
    GRB.Error.NO_LICENSE: "licensing_problems",
    GRB.Error.SIZE_LIMIT_EXCEEDED: "licensing_problems",
}
_COLUMN_ATTRIBUTES = {"cost": "Obj", "lower": "LB", "upper": "UB"}
_TYPES = np.array([GRB.CONTINUOUS, GRB.INTEGER, GRB.SEMICONT])


@contextmanager
def open_model(choice: SolverChoice) -> Iterator[LiveGurobi]:
    """In the user's environment, which stays open, or else in one that ends with the block."""
    with ExitStack() as stack:
        if not choice.is_loud:
            stack.enter_context(_no_python_log())
        env = choice.arguments.get("env")
        if env is None or isinstance(env, dict):
            env = stack.enter_context(gurobipy.Env(params=_console(choice) | (env or {})))
        model = LiveGurobi(stack.enter_context(gurobipy.Model(env=env)))
        log = {"LogFile": str(choice.arguments["log_fn"])} if "log_fn" in choice.arguments else {}
        model.accept(_console(choice) | choice.options | log)
        yield model


@contextmanager
def _no_python_log() -> Iterator[None]:
    """gurobipy hands every line to Python's logging too, whatever LogToConsole says."""

    def is_a_warning(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.WARNING

    logging.getLogger("gurobipy").addFilter(is_a_warning)
    try:
        yield
    finally:
        logging.getLogger("gurobipy").removeFilter(is_a_warning)


def _console(choice: SolverChoice) -> dict[str, Any]:
    return {key: value for key, value in choice.options.items() if key == "LogToConsole"}


class LiveGurobi(LiveModel):
    """Parameters are set on the model, which has its own copy of the environment's."""

    name = "Gurobi"
    errors = (gurobipy.GurobiError,)
    names = names_for("gurobi")

    def __init__(self, model: gurobipy.Model) -> None:
        super().__init__()
        self._model = model
        self._columns: list[gurobipy.Var] = []
        self._rows: list[gurobipy.Constr] = []

    def configure(self, settings: Settings, seconds: float) -> None:
        if settings != self._settings:
            # Or else Gurobi hands back the last solution of an unchanged model.
            self._model.reset()
        super().configure(settings, seconds)

    def parameter(self, name: str) -> Any:
        return self._model.getParamInfo(name)[2]

    def is_stated(self, name: str) -> bool:
        """In the options, or in the user's environment."""
        default = self._model.getParamInfo(name)[-1]
        return super().is_stated(name) or self._first_value(name) != default

    def set_parameter(self, name: str, value: Any) -> None:
        self._model.setParam(name, value)

    def truncate(self, rows: int, columns: int) -> None:
        self._model.remove([*self._rows[rows:], *self._columns[columns:]])
        del self._rows[rows:], self._columns[columns:]
        self._model.update()

    def add_columns(self, cost: Array, lower: Array, upper: Array) -> None:
        self._columns += self._model.addMVar(len(cost), lower, upper, cost).tolist()
        self._model.update()

    def change_columns(self, attribute: str, columns: list[int], values: Array) -> None:
        chosen = [self._columns[column] for column in columns]
        self._model.setAttr(_COLUMN_ATTRIBUTES[attribute], chosen, values.tolist())

    def set_offset(self, offset: float) -> None:
        self._model.ObjCon = offset

    def add_rows(self, rows: Rows) -> None:
        self._rows += self._model.addMConstr(rows.matrix, None, rows.sense, rows.limit).tolist()

    def change_rows(self, rows: list[int], senses: list[str], limits: list[float]) -> None:
        chosen = [self._rows[row] for row in rows]
        self._model.setAttr("Sense", chosen, senses)
        self._model.setAttr("RHS", chosen, limits)

    def change_entries(self, rows: list[int], columns: list[int], values: list[float]) -> None:
        for row, column, value in zip(rows, columns, values, strict=True):
            self._model.chgCoeff(self._rows[row], self._columns[column], value)

    def make_linear(self) -> None:
        model = self._model
        model.update()
        model.remove(model.getSOSs())
        model.setAttr("VType", self._columns, [GRB.CONTINUOUS] * len(self._columns))
        if model.NumQNZs:
            model.setMObjective(None, np.array(model.getAttr("Obj")), 0.0)  # type: ignore[call-overload]

    def add_structure(self, program: Program) -> None:
        self._model.setAttr("VType", self._columns, _TYPES[program.kind].tolist())
        for kind, columns in program.ordered_sets:
            self._model.addSOS(kind, [self._columns[column] for column in columns])
        if program.hessian is not None:
            self._model.setMObjective(program.hessian / 2, program.cost, float(program.offset))

    def set_start(self, start: Array) -> None:
        values = np.where(np.isnan(start), GRB.UNDEFINED, start)
        self._model.setAttr("Start", self._columns, values.tolist())

    def run(self) -> str:
        self._model.optimize()
        return CONDITIONS.get(self._model.Status, "unknown")

    def stop(self) -> None:
        self._model.terminate()

    def primal(self) -> Array | None:
        return self._values("X", self._columns) if self._model.SolCount else None

    def duals(self) -> Array | None:
        return self._values("Pi", self._rows)

    def mip_bound(self) -> float:
        return float(getattr(self._model, "ObjBound", -math.inf))

    def condition_of(self, error: Exception) -> str:
        return _ERRORS.get(getattr(error, "errno", 0), "internal_solver_error")

    def _values(self, attribute: str, items: list[Any]) -> Array | None:
        try:
            return np.array(self._model.getAttr(attribute, items), dtype=float)
        except gurobipy.GurobiError as error:
            if error.errno != GRB.Error.DATA_NOT_AVAILABLE:
                raise
            return None
