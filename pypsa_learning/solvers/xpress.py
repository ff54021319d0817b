"""FICO Xpress: one problem, into which each program is loaded anew."""

from __future__ import annotations

import ctypes
import math
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import xpress
from scipy import sparse

from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.program import Program
from pypsa_learning.solvers.interface import SolverChoice
from pypsa_learning.solvers.native import QUADRATIC, SENSE_LETTERS, SETS, NativeModel, Rows
from pypsa_learning.solvers.option_names import names_for

_STOPS = {
    "TIMELIMIT": "time_limit",
    "ITERLIMIT": "iteration_limit",
    "NODELIMIT": "terminated_by_limit",
    "SOLLIMIT": "terminated_by_limit",
    "WORKLIMIT": "terminated_by_limit",
    "MEMORYERROR": "resource_interrupt",
    "CTRLC": "user_interrupt",
    "USER": "user_interrupt",
    "LICENSELOST": "licensing_problems",
}
_VERDICTS = {"OPTIMAL": "optimal", "INFEASIBLE": "infeasible", "UNBOUNDED": "unbounded"}
# From Python's stable C interface, as `signal.signal` works only in the main thread.
_get_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
_set_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(
    ("PyOS_setsig", ctypes.pythonapi)
)


@contextmanager
def open_model(choice: SolverChoice) -> Iterator[XpressModel]:
    with xpress.problem() as problem:  # type: ignore[attr-defined]
        problem.setOutputEnabled(choice.is_loud)
        if "log_fn" in choice.arguments:
            problem.setLogFile(str(choice.arguments["log_fn"]))
        model = XpressModel(problem)
        model.accept(choice.options)
        yield model


class XpressModel(NativeModel):
    name = "Xpress"
    errors = (xpress.SolverError, xpress.ModelError, xpress.InterfaceError)
    takes = (QUADRATIC, SETS)
    names = names_for("xpress")

    def __init__(self, problem: xpress.problem) -> None:
        super().__init__()
        self._problem, self._handler = problem, None
        problem.addCheckTimeCallback(self._put_back_ctrl_c)

    def parameter(self, name: str) -> Any:
        return self._problem.getControl(name)

    def set_parameter(self, name: str, value: Any) -> None:
        self._problem.setControl(name, value)

    def replace(self, program: Program, rows: Rows, held: object) -> None:
        problem, matrix = self._problem, rows.matrix.tocsc()
        whole = np.flatnonzero(program.kind)
        arrays: dict[str, Any] = {
            "rowtype": [SENSE_LETTERS[sense] for sense in rows.sense],
            "rhs": rows.limit,
            "objcoef": program.cost,
            "start": matrix.indptr,
            "rowind": matrix.indices,
            "rowcoef": matrix.data,
            "lb": np.maximum(program.lower, -xpress.infinity),
            "ub": np.minimum(program.upper, xpress.infinity),
        }
        if len(whole):
            arrays |= {"coltype": ["I"] * len(whole), "entind": whole}
        if program.hessian is not None:
            half = sparse.triu(program.hessian, format="coo")
            arrays |= {"objqcol1": half.row, "objqcol2": half.col, "objqcoef": half.data}
        problem.loadMIQP("learning", **arrays)
        # Column -1 holds the negative of the objective's constant.
        problem.chgObj([-1], [-float(program.offset)])
        for kind, columns in program.ordered_sets:
            problem.addSOS(columns.tolist(), list(range(1, len(columns) + 1)), type=kind)

    def set_start(self, start: Array) -> None:
        if len(known := np.flatnonzero(~np.isnan(start))):
            self._problem.addMipSol(start[known].tolist(), known.tolist())

    def run(self) -> str:
        self._handler = _get_handler(signal.SIGINT)
        ended, found = self._problem.optimize()
        if ended == xpress.SolveStatus.COMPLETED:
            return _VERDICTS.get(xpress.SolStatus(found).name, "unknown")
        stop = xpress.StopType(self._problem.attributes.stopstatus).name
        return "optimal" if stop == "MIPGAP" else _STOPS.get(stop, "unknown")

    def _put_back_ctrl_c(self, *_: object) -> None:
        """`optimize` takes Python's handler away, so Ctrl-C would kill the process."""
        if self._handler is not None:
            _set_handler(signal.SIGINT, self._handler)
            self._handler = None

    def stop(self) -> None:
        self._problem.interrupt()

    def primal(self) -> Array | None:
        found = xpress.SolStatus(self._problem.attributes.solstatus).name
        return np.array(self._problem.getSolution()) if found in ("OPTIMAL", "FEASIBLE") else None

    def duals(self) -> Array | None:
        return np.array(self._problem.getDuals() if self._problem.attributes.inputrows else [])

    def mip_bound(self) -> float:
        attributes = self._problem.attributes
        # Until the root is solved, `bestbound` is no bound.
        early = ("NOT_LOADED", "LP_NOT_OPTIMAL")
        if xpress.MIPStatus(attributes.mipstatus).name in early:
            return -math.inf
        return float(attributes.bestbound)
