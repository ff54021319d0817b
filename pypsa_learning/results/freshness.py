"""Whether the stored results still describe the plan that a network holds."""

from __future__ import annotations

import math
from dataclasses import asdict

import numpy as np
from pypsa import Network

from pypsa_learning.errors import LearningError
from pypsa_learning.members.assets import planned_capacity
from pypsa_learning.results import storage
from pypsa_learning.results.earlier_plans import remembered_assets, stored_members
from pypsa_learning.results.report import Report

STALE = (
    "This network was solved again without pypsa_learning, so its learning results describe "
    "another plan. Solve it with the package imported, or price the plan it holds with "
    "n.learning.evaluate()."
)


def current_solution(n: Network) -> storage.Solution | None:
    """The last solve with learning, or an error if another has replaced its plan."""
    solution = storage.load(n).solution
    if solution is None:
        return None
    if not _solved_since(n, solution):
        return _with_moved_constant(n, solution)
    if not holds_fixed_plan(n):
        raise LearningError(STALE)
    return solution.model_copy(
        update={"report": asdict(Report("dispatch", float(n.objective or 0)))}
    )


def is_stale(n: Network) -> bool:
    """Whether a solve that we did not see has replaced the plan."""
    solution = storage.load(n).solution
    return solution is not None and _solved_since(n, solution) and not holds_fixed_plan(n)


def holds_fixed_plan(n: Network) -> bool:
    """Whether the members stand fixed at the capacities that the stored results describe."""
    stored = storage.load(n)
    if stored.solution is None:
        return False
    members = stored_members(n)
    if members["extendable"].any():
        return False
    # After a solve that we did not see, `*_nom_opt` agrees with any fixed capacity.
    assets = remembered_assets(n, stored, None)
    resized = assets["bought_in"].notna() & ~assets["decided"]
    return not resized.any() and np.allclose(members["installed"], planned_capacity(n, members))


def _solved_since(n: Network, solution: storage.Solution) -> bool:
    """Every solve that we see leaves the report with the network's objective."""
    objective, reported = n.objective if n.is_solved else None, solution.report["objective"]
    if objective is None or reported is None or math.isnan(objective):
        return False
    return not (math.isclose(objective, reported, rel_tol=1e-9) or _moved_constant(n, solution))


def _moved_constant(n: Network, solution: storage.Solution) -> float:
    """What iterative transmission expansion moved from the objective's constant into it.

    It does so after its last solve, and in PyPSA-Eur it starts before we are imported.
    """
    reported = solution.report["objective"]
    if not n.is_solved or n.objective is None or None in (reported, solution.total_cost):
        return 0.0
    total = n.objective + (n.objective_constant or 0)
    same_plan = math.isclose(total, solution.total_cost or 0, rel_tol=1e-12)
    moved = same_plan and not math.isclose(n.objective, reported, rel_tol=1e-9)
    return float(n.objective - reported) if moved else 0.0


def _with_moved_constant(n: Network, solution: storage.Solution) -> storage.Solution:
    if not (moved := _moved_constant(n, solution)):
        return solution
    costs = {key: solution.report[key] for key in ("objective", "lower_bound", "model_objective")}
    shifted = {key: value + moved for key, value in costs.items() if value is not None}
    return solution.model_copy(update={"report": solution.report | shifted})
