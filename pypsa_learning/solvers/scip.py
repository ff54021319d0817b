"""SCIP: a new model for each solve, read from a file."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyscipopt

from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.program import Program
from pypsa_learning.solvers.executable import scratch_folder, write_mps
from pypsa_learning.solvers.interface import LIMITS, SolverChoice
from pypsa_learning.solvers.native import QUADRATIC, NativeModel, Rows
from pypsa_learning.solvers.option_names import Settings, names_for

_STATUSES = {
    "optimal": "optimal gaplimit",
    "infeasible": "infeasible",
    "unbounded": "unbounded",
    "infeasible_or_unbounded": "inforunbd",
    "time_limit": "timelimit",
    "terminated_by_limit": "nodelimit totalnodelimit stallnodelimit sollimit bestsollimit "
    "restartlimit",
    "resource_interrupt": "memlimit",
    "user_interrupt": "userinterrupt terminate",
}
_CONDITIONS = {name: condition for condition, names in _STATUSES.items() for name in names.split()}
# Options of linopy's own, each of which sets many of SCIP's.
_GROUPS = {
    "setEmphasis": pyscipopt.SCIP_PARAMEMPHASIS,
    "setHeuristics": pyscipopt.SCIP_PARAMSETTING,
    "setPresolve": pyscipopt.SCIP_PARAMSETTING,
}


class ScipError(Exception):
    """PySCIPOpt raises a bare Exception."""


@contextmanager
def open_model(choice: SolverChoice) -> Iterator[ScipModel]:
    with scratch_folder(choice) as folder:
        model = ScipModel(folder / "model.mps", choice)
        groups = {key: value for key, value in choice.options.items() if key in _GROUPS}
        # Python is to hear Ctrl-C, and stops SCIP as it does on SIGTERM.
        model.accept(groups | choice.options | {"misc/catchctrlc": False})
        try:
            yield model
        finally:
            model.close()


class ScipModel(NativeModel):
    name = "SCIP"
    errors = (ScipError,)
    takes = (QUADRATIC,)
    has_doubtful_duals = True
    names = names_for("scip")

    def __init__(self, path: Path, choice: SolverChoice) -> None:
        super().__init__()
        self._path, self._model, self._solving = path, pyscipopt.Model(), False
        self._primal: Array | None = None
        self._model.hideOutput(not choice.is_loud)
        if "log_fn" in choice.arguments:
            self._model.setLogfile(str(choice.arguments["log_fn"]))

    def close(self) -> None:
        self._model.setLogfile(None)

    def parameter(self, name: str) -> Any:
        return self._model.getParam(name)

    def set_parameter(self, name: str, value: Any) -> None:
        if name in _GROUPS:
            getattr(self._model, name)(getattr(_GROUPS[name], value.upper()))
        else:
            self._model.setParam(name, value)

    def replace(self, program: Program, rows: Rows, held: object) -> None:
        write_mps(self._path, program, rows)

    def configure(self, settings: Settings, seconds: float) -> None:
        # Some parameters are fixed while a problem is held.
        self._model.freeProb()
        super().configure(settings, seconds)

    def run(self) -> str:
        condition, program, self._primal = self._solve(self._path), self.program, None
        if self._model.getNSols():
            best: Any = self._model.getBestSol()
            values = {column.name: best[column] for column in self._model.getVars()}
            self._primal = np.array([values[f"x{j}"] for j in range(program.columns)])
        if condition == "optimal" and program.hessian is not None and not program.is_discrete:
            # SCIP has no duals for quadratic costs, but the tangent at the optimum has the same.
            slope = program.cost + program.hessian @ self._primal
            tangent = replace(program, cost=slope, hessian=None)
            path = self._path.with_stem("tangent")
            write_mps(path, tangent, Rows.of(tangent))
            if (ending := self._solve(path)) != "optimal":
                return ending if ending in LIMITS else "suboptimal"
        return condition

    def _solve(self, path: Path) -> str:
        try:
            self._model.freeProb()
            self._model.readProblem(str(path))
            self._solving = True
            self._model.optimizeNogil()
        except Exception as error:
            raise ScipError(str(error)) from error
        finally:
            self._solving = False
        return _CONDITIONS.get(self._model.getStatus(), "unknown")

    def stop(self) -> None:
        # In the short stages between these two, SCIP would answer with an error.
        stages = pyscipopt.SCIP_STAGE.PRESOLVING, pyscipopt.SCIP_STAGE.SOLVING
        if self._solving and self._model.getStage() in stages:
            self._model.interruptSolve()

    def primal(self) -> Array | None:
        return self._primal

    def duals(self) -> Array | None:
        if self._model.getStatus() not in ("optimal", "gaplimit"):
            return None
        rows = {row.name: row for row in self._model.getConss(False)}
        return np.array([self._model.getDualSolVal(rows[f"r{i}"]) for i in range(len(rows))])

    def mip_bound(self) -> float:
        return float(self._model.getDualbound())
