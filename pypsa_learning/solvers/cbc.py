"""CBC, whose binary solution file has every digit, and whose log states a MILP's bound.

The releases up to 2.10 and the newer builds word their logs differently. Both begin their text
solution with the same status, so that is read with the log.
"""

from __future__ import annotations

import math
import re
import subprocess
from functools import cached_property
from typing import Any

import numpy as np

from pypsa_learning.solvers.executable import ExecutableModel
from pypsa_learning.solvers.interface import Outcome
from pypsa_learning.solvers.option_names import names_for

# CBC drops nodes that would gain less than its `increment`, and leaves them out of its bound.
_INCREMENT = 1e-9
# The first that its log or its status matches. Any other ending is "unknown".
_ENDINGS = {
    "user_interrupt": r"^Result - User ctrl-c|^Stopped on ctrl-c",
    "terminated_by_limit": r"^Result - Stopped on (node|solution)",
    "time_limit": r"^(Result - )?Stopped on time",
    "iteration_limit": r"^(Result - )?Stopped on iter",
    "optimal": r"^Optimal.* - objective value",
    "infeasible_or_unbounded": r"^(Result|Problem is|Pre-processing says).*unbounded|^Unbounded - ",
    "infeasible": r"^(Infeasible|Integer infeasible) - ",
}
_NUMBER = r"(-?\d[\d.]*(?:e[-+]?\d+)?)"


class CbcModel(ExecutableModel):
    name, executable, dashes = "CBC", "cbc", "-"
    refusal = r"^(?:No match for|Unrecognized parameter -) ([^\s,]+)"
    names = names_for("cbc")

    def set_parameter(self, name: str, value: Any) -> None:
        # The bound is read from the log, so that stays as it is.
        if not name.lower().startswith(("log", "mess")):
            super().set_parameter(name, value)

    @cached_property
    def _no_tightening(self) -> list[str]:
        """Newer builds tighten the bounds first, and then return the duals of that other LP."""
        command = [self.path, "-help"]
        listed = subprocess.run(command, input="", capture_output=True, errors="replace").stdout
        switches = [name for name in ("-boundPropLevel", "-singletonBounds") if name in listed]
        return [word for name in switches for word in (name, "off")]

    def arguments(self, options: list[str]) -> list[str]:
        ours = [*self._no_tightening, "-increment", str(_INCREMENT), "-solve"]
        files = ["-saveSolution", self._solution.name, "-solution", "status"]
        return ["-import", self._problem.name, *options, *ours, *files]

    def read(self, log: str) -> Outcome:
        if (status := self._solution.with_name("status")).exists():
            with status.open(errors="replace") as file:
                log += "\n" + file.readline()
            status.unlink()
        matches = (c for c, words in _ENDINGS.items() if re.search(words, log, re.MULTILINE))
        condition = next(matches, "unknown")
        # Two counts, the objective, the rows' values and duals, and the columns' values.
        rows, columns = np.fromfile(self._solution, np.intc, 2)
        values = np.fromfile(self._solution, float, offset=2 * np.dtype(np.intc).itemsize)
        duals, primal = values[1 + rows : 1 + 2 * rows], values[1 + 2 * rows :][:columns]
        if not self.program.is_discrete:
            is_solved = condition == "optimal"
            return Outcome(condition, primal, duals) if is_solved else Outcome(condition)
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
    bounds = bounds or _summarised_bound(log, cost)
    if condition == "optimal" and "within gap tolerance" not in log:
        bounds.append(cost)
    return min(*bounds, cost) - _INCREMENT if bounds else -math.inf


def _summarised_bound(log: str, cost: float) -> list[float]:
    """From the closing lines of a newer build, less what their six digits may have rounded away.

    The bound in its table of progress is no bound: it leaves out the nodes within the gap.
    """
    found = re.search(rf"^Lower bound: +{_NUMBER}(?:\s+Gap: +{_NUMBER})?", log, re.MULTILINE)
    if not found:
        return []
    bound = float(found[1])
    # The older releases print three decimals, and too few of the gap.
    if re.fullmatch(r"-?\d+\.\d{3}", found[1]):
        return [bound - max(5e-4, 5e-6 * abs(bound))]
    gap = abs(float(found[2] or "inf")) * (1 + 2e-5) * max(abs(bound), abs(cost))
    return [max(bound - 5e-6 * abs(bound), cost - gap if gap < math.inf else -math.inf)]


open_model = CbcModel.open
