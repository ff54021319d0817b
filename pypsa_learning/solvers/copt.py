"""COPT: one environment and one model, into which each program is loaded anew."""

from __future__ import annotations

import io
import os
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, redirect_stdout
from typing import Any

import coptpy
import numpy as np
from coptpy import COPT
from scipy import sparse

from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.program import Program
from pypsa_learning.solvers.interface import SolverChoice
from pypsa_learning.solvers.native import QUADRATIC, NativeModel, Rows
from pypsa_learning.solvers.option_names import named, names_for, overridden

# From "Solution status" in COPT's user guide. Any other code is "unknown".
_CONDITIONS = {
    1: "optimal",
    2: "infeasible",
    3: "unbounded",
    4: "infeasible_or_unbounded",
    5: "internal_solver_error",
    6: "terminated_by_limit",
    7: "imprecise",
    8: "time_limit",
    10: "user_interrupt",
    11: "iteration_limit",
}
_LOG_SWITCHES = {"LogToConsole": 0, "Logging": 1}


@contextmanager
def open_model(choice: SolverChoice) -> Iterator[CoptModel]:
    """In the user's environment, which stays open, or else in one that ends with the block."""
    with ExitStack() as stack:
        # COPT prints a notice of its licence.
        with nullcontext() if choice.is_loud else _no_output():
            if (env := choice.arguments.get("env")) is None:
                env = coptpy.Envr()
                stack.callback(env.close)
            problem = env.createModel()
            if "log_fn" in choice.arguments:
                problem.setLogFile(str(choice.arguments["log_fn"]))
            is_on = all(named(choice.options, ["Logging"]).values())
            problem.setLogCallback(log := _CoptLog(is_shown=choice.is_loud and is_on))
            model = CoptModel(problem, log)
            model.accept(overridden(choice.options, _LOG_SWITCHES))
        yield model


@contextmanager
def _no_output() -> Iterator[None]:
    """From Python, and from a library that writes past it."""
    sys.stdout.flush()
    with ExitStack() as stack, redirect_stdout(io.StringIO()):
        stack.callback(os.close, console := os.dup(1))
        stack.callback(os.close, nowhere := os.open(os.devnull, os.O_WRONLY))
        stack.callback(os.dup2, console, 1)
        os.dup2(nowhere, 1)
        yield


class _CoptLog(coptpy.LogCallback):
    """COPT holds Python's lock while it solves, so SIGTERM can be heard only in a callback.

    That is why its log is always on. This takes the console's place, and may show nothing.
    """

    def __init__(self, is_shown: bool) -> None:
        super().__init__()
        self._is_shown = is_shown

    def Display(self, msg: str) -> None:
        if self._is_shown:
            print(msg.rstrip("\n"))
        time.sleep(0)


class CoptModel(NativeModel):
    name = "COPT"
    errors = (coptpy.CoptError,)
    takes = (QUADRATIC,)
    names = names_for("copt")

    def __init__(self, model: coptpy.Model, log: _CoptLog) -> None:
        super().__init__()
        # COPT does not keep its callback alive.
        self._model, self._log = model, log
        self._values: dict[str, Any] = {}

    def parameter(self, name: str) -> Any:
        return self._model.getParam(name)

    def set_parameter(self, name: str, value: Any) -> None:
        self._model.setParam(name, value)
        self._values = overridden(self._values, {name: value})

    def replace(self, program: Program, rows: Rows, held: object) -> None:
        most, model = COPT.INFINITY, self._model
        sides = (
            np.where(rows.sense == "<", -most, rows.limit),
            np.where(rows.sense == ">", most, rows.limit),
        )
        bounds = np.maximum(program.lower, -most), np.minimum(program.upper, most)
        types = np.where(program.kind, COPT.INTEGER, COPT.CONTINUOUS).tolist()
        model.clear()
        model.setLogCallback(self._log)
        # Clearing has reset all parameters too. Those of the log now suit our callback.
        for name, value in self._values.items():
            if name not in _LOG_SWITCHES:
                model.setParam(name, value)
        arrays: list[Any] = [program.cost, sparse.csc_matrix(rows.matrix), *sides, *bounds, types]
        model.loadMatrix(*arrays)
        if program.hessian is not None:
            model.loadQ(sparse.coo_matrix(program.hessian / 2))
        model.setObjConst(float(program.offset))

    def set_start(self, start: Array) -> None:
        if len(known := np.flatnonzero(~np.isnan(start))):
            columns = [self._model.getVar(column) for column in known.tolist()]
            self._model.setMipStart(columns, start[known].tolist())
            self._model.loadMipStart()

    def run(self) -> str:
        self._model.reset()
        self._model.solve()
        return _CONDITIONS.get(self._model.status, "unknown")

    def stop(self) -> None:
        self._model.interrupt()

    def primal(self) -> Array | None:
        found = self._model.getAttr("HasMipSol" if self.program.is_discrete else "HasLpSol")
        return np.array(self._model.getValues(), dtype=float) if found else None

    def duals(self) -> Array | None:
        return np.array(self._model.getDuals(), dtype=float)

    def mip_bound(self) -> float:
        return float(self._model.getAttr("BestBnd"))
