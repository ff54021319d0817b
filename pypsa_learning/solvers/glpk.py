"""GLPK, whose raw solution file has 15 digits, and whose log states a MILP's bound."""

from __future__ import annotations

import math
import re

import numpy as np

from pypsa_learning.solvers.executable import ExecutableModel
from pypsa_learning.solvers.interface import Outcome
from pypsa_learning.solvers.option_names import names_for

# GLPK drops nodes that would gain less than this share of 1 + the plan's cost.
_PRUNED = 1e-7
# The first that its log matches, for a solve that its file does not call optimal.
_ENDINGS = {
    "optimal": "MIP GAP TOLERANCE REACHED",
    "time_limit": "TIME LIMIT EXCEEDED",
    "infeasible": "HAS NO (PRIMAL |INTEGER )?FEASIBLE SOLUTION",
    "infeasible_or_unbounded": "UNBOUNDED|NO DUAL FEASIBLE|NO FEASIBLE PRIMAL/DUAL",
}
_PROGRESS = re.compile(r"^\+ *\d+: (?:mip =|>>>>>) .* >= +(tree is empty|\S+)", re.MULTILINE)


class GlpkModel(ExecutableModel):
    name, executable, dashes = "GLPK", "glpsol", "--"
    refusal = r"^Invalid option '--(\S+)'"
    names = names_for("glpk")

    def arguments(self, options: list[str]) -> list[str]:
        return ["--freemps", self._problem.name, "--write", self._solution.name, *options]

    def read(self, log: str) -> Outcome:
        lines = [line.split() for line in self._solution.read_text("ascii").splitlines()]
        _, kind, _, _, *letters, cost = next(line for line in lines if line[0] == "s")
        status = "".join(letters)
        matches = (condition for condition, words in _ENDINGS.items() if re.search(words, log))
        condition = "optimal" if status in ("o", "ff") else next(matches, "unknown")
        # A MILP's lines end in a value, and an LP's in a value and its dual.
        at = -1 if kind == "mip" else -2
        primal = np.array([float(line[at]) for line in lines if line[0] == "j"])
        if kind == "mip":
            found = status in ("o", "f")
            bound = _stated_bound(log, float(cost) if found else math.inf, status == "o")
            return Outcome(condition, primal if found else None, None, bound)
        if condition != "optimal" or self.program.is_discrete:
            return Outcome(condition if condition != "optimal" else "unknown")
        duals = np.array([float(line[-1]) for line in lines if line[0] == "i"])
        return Outcome(condition, primal, duals)


def _stated_bound(log: str, cost: float, is_complete: bool) -> float:
    """The best open node in the last line of progress, or the cost if no node is left."""
    open_nodes = [float(text) for text in _PROGRESS.findall(log) if text != "tree is empty"]
    bound = cost if is_complete else min([-math.inf, *open_nodes][-1], cost)
    return bound - _PRUNED * (1 + abs(bound))


open_model = GlpkModel.open
