"""What PyPSA's workflows on top of `optimize` need in order to be right with learning."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
from pypsa import Network

from pypsa_learning.compat.networks import Optimizer, network_of, objective_of
from pypsa_learning.errors import LearningError, raise_problems, some
from pypsa_learning.members.assets import asset_table
from pypsa_learning.members.membership import members_of
from pypsa_learning.network.attach import Attachment
from pypsa_learning.network.current_model import build_of, switched_off
from pypsa_learning.network.patches import MGA_BUDGET, arguments_of, original
from pypsa_learning.network.recording import replace_report
from pypsa_learning.results import storage
from pypsa_learning.results.freshness import current_solution
from pypsa_learning.results.report import Report

Check = Callable[[Network, dict[str, Any]], None]
ITERATIVE = "optimize_transmission_expansion_iteratively"


def workflow_methods() -> dict[str, Callable[..., Any]]:
    """Our versions of the workflows, by PyPSA's names."""
    unchecked = "optimize_mga", "optimize_mga_in_direction", "optimize_security_constrained"
    rolling = "optimize_with_rolling_horizon"
    return {name: _workflow(name) for name in unchecked} | {
        rolling: _workflow(rolling, _refuse_rolling_investment),
        ITERATIVE: _expand_iteratively,
        MGA_BUDGET: _limit_cost,
    }


def _workflow(name: str, check: Check | None = None) -> Callable[..., Any]:
    """One of PyPSA's workflows, refused where `check` says so and true to `learning=False`."""

    def run(self: Optimizer, *args: Any, **kwargs: Any) -> Any:
        n, off = network_of(self), kwargs.get("learning") is False
        if check and not off and storage.load(n).technologies:
            check(n, arguments_of(name, *args, **kwargs)[0])
        with switched_off(self) if off else nullcontext():
            return original[name](self, *args, **kwargs)

    return run


def _expand_iteratively(self: Optimizer, *args: Any, **kwargs: Any) -> Any:
    status = _workflow(ITERATIVE, _refuse_learning_branches)(self, *args, **kwargs)
    _follow_objective(network_of(self))
    return status


def _follow_objective(n: Network) -> None:
    """Iterative transmission expansion adds the cost of the branches it fixed afterwards."""
    solution = storage.load(n).solution
    if solution is not None and (shift := objective_of(n) - solution.report["objective"]):
        values = {
            key: solution.report[key] for key in ("objective", "lower_bound", "model_objective")
        }
        shifted = {key: float(value + shift) for key, value in values.items() if value is not None}
        replace_report(n, Report(**solution.report | shifted))


def _limit_cost(self: Optimizer, *args: Any, **kwargs: Any) -> None:
    n, attachment = network_of(self), build_of(self).attachment
    if attachment is None:
        original[MGA_BUDGET](self, *args, **kwargs)
        return
    solution = current_solution(n)
    if solution is None or solution.least_cost is None:
        raise LearningError(
            "A near-optimal run needs the optimum with learning. Call n.optimize()."
        )
    slack = arguments_of(MGA_BUDGET, *args, **kwargs)[0]["slack"]
    _add_cost_budget(n, attachment, solution.least_cost, slack)


def _add_cost_budget(n: Network, attachment: Attachment, least_cost: float, slack: float) -> None:
    """Hold the total cost, with learning, within a slack of the optimum.

    PyPSA's own budget applies the period weights twice and leaves out `fom_cost`.
    """
    assets, horizon = asset_table(n), attachment.membership.horizon
    fixed = assets[assets["active"] & ~assets["extendable"]]
    activity = horizon.activity(fixed["build_year"].to_numpy(), fixed["lifetime"].to_numpy())
    yearly = (fixed["cost"] + fixed["fom_cost"]) * fixed["existing"] * fixed["probability"]
    sunk = float(np.nansum(yearly * (activity @ horizon.weights)))
    limit = (1 + slack) * (least_cost + sunk) - sunk - (n.objective_constant or 0)
    n.model.add_constraints(n.model.objective.expression <= limit, name="budget")


def _refuse_rolling_investment(n: Network, arguments: dict[str, Any]) -> None:
    members = members_of(n, storage.load(n).technologies)
    if members["extendable"].any():
        raise_problems(
            [
                "A rolling horizon would build and learn anew in every window. Solve with "
                "n.optimize() and call n.optimize.fix_optimal_capacities() first, or pass "
                "learning=False."
            ]
        )


def _refuse_learning_branches(n: Network, arguments: dict[str, Any]) -> None:
    link_carriers = arguments["link_unit_size"] or ()
    members = members_of(n, storage.load(n).technologies)
    links = (members["component"] == "Link") & members["carrier"].isin({"DC", *link_carriers})
    branches = members[members["extendable"] & (links | (members["component"] == "Line"))]
    if not branches.empty:
        raise_problems(
            [
                f"{some(branches['name'].unique())} learn, but iterative transmission expansion "
                "fixes them for its last solve, which would drop their learning. Take them out "
                "of their technology, or use n.optimize()."
            ]
        )
