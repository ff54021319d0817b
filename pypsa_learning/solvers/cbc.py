"""CBC, whose binary solution file has every digit, and whose log states a MILP's bound."""

from __future__ import annotations

import math
import re
from typing import Any

import numpy as np

from pypsa_learning.solvers.executable import ExecutableError, ExecutableModel
from pypsa_learning.solvers.interface import Outcome
from pypsa_learning.solvers.native import Parameters

# CBC drops nodes that would gain less than its `increment`, and leaves them out of its bound.
_INCREMENT = 1e-9
# The first that its log matches. Any other ending is "unknown".
_ENDINGS = {
    "optimal": r"^Result - Optimal solution found|^Optimal objective",
    "time_limit": r"^Result - Stopped on time",
    "user_interrupt": r"^Result - User ctrl-c",
    "terminated_by_limit": r"^Result - Stopped on (node|solution)",
    "iteration_limit": r"^Result - Stopped on iter|^Stopped objective",
    "infeasible_or_unbounded": r"^(Result|Problem is|Pre-processing says).*unbounded",
    "infeasible": r"^(Result|Problem is).*infeasible",
}
_NUMBER = r"(-?\d[\d.]*(?:e[-+]?\d+)?)"


class CbcModel(ExecutableModel):
    name, dashes = "CBC", "-"
    parameters = Parameters(
        seconds="sec",
        mip_gap="ratioGap",
        defaults={"timeMode": "elapsed"},
        careful={"presolve": "off", "preprocess": "off"},
        strict={"primalTolerance": 1e-9, "dualTolerance": 1e-9, "integerTolerance": 1e-9},
    )

    def set_parameter(self, name: str, value: Any) -> None:
        # The bound is read from the log, so that stays as it is.
        if not name.lower().startswith(("log", "mess")):
            super().set_parameter(name, value)

    def command(self, options: list[str]) -> list[str]:
        ours = ["-increment", str(_INCREMENT), "-solve"]
        files = ["-saveSolution", str(self._solution)]
        return ["cbc", "-import", str(self._problem), *options, *ours, *files]

    def read(self, log: str) -> Outcome:
        if refused := re.search(r"^No match for (\S+)", log, re.MULTILINE):
            raise ExecutableError(
                f"solver_options: CBC does not accept {refused[1]}. Correct or remove it."
            )
        matches = (c for c, words in _ENDINGS.items() if re.search(words, log, re.MULTILINE))
        condition = next(matches, "unknown")
        # Two counts, the objective, the rows' values and duals, and the columns' values.
        rows, columns = np.fromfile(self._solution, np.intc, 2)
        values = np.fromfile(self._solution, float, offset=2 * np.dtype(np.intc).itemsize)
        duals, primal = values[1 + rows : 1 + 2 * rows], values[1 + 2 * rows :][:columns]
        if not self.program.is_discrete:
            return (
                Outcome(condition, primal, duals) if condition == "optimal" else Outcome(condition)
            )
        # Without a plan, the file holds the relaxation's point.
        if not re.search(r"^Objective value:", log, re.MULTILINE):
            return Outcome(condition, mip_bound=_stated_bound(log, math.inf, condition))
        cost = self.program.objective(primal[: self.program.columns])
        return Outcome(condition, primal, None, _stated_bound(log, cost, condition))


def _stated_bound(log: str, cost: float, condition: str) -> float:
    """The least of what the log says. A search that CBC has restarted has several endings."""
    gaps = re.findall(rf"Exiting as integer gap of {_NUMBER}", log)
    left = re.findall(rf"Partial search - best objective \S+ \(best possible {_NUMBER}\)", log)
    bounds = [cost - float(gap) for gap in gaps] + [float(bound) for bound in left]
    if condition == "optimal" and "within gap tolerance" not in log:
        bounds.append(cost)
    return min(*bounds, cost) - _INCREMENT if bounds else -math.inf


open_model = CbcModel.open
