"""What PyPSA's workflows on top of `optimize` need in order to be right with learning."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.compat.networks import Optimizer, network_of, objective_of
from pypsa_learning.errors import LearningError, raise_problems, some
from pypsa_learning.members.assets import asset_table
from pypsa_learning.members.membership import members_of
from pypsa_learning.model.attach import Attachment
from pypsa_learning.model.build import build_of, switched_off
from pypsa_learning.model.call import Call, original
from pypsa_learning.model.recording import replace_report
from pypsa_learning.results import storage
from pypsa_learning.results.freshness import current_solution
from pypsa_learning.results.report import Report

ITERATIVE = "optimize_transmission_expansion_iteratively"
ROLLING = "optimize_with_rolling_horizon"
WORKFLOWS = (
    ITERATIVE,
    ROLLING,
    "optimize_mga",
    "optimize_mga_in_direction",
    "optimize_security_constrained",
)
MGA_BUDGET, MGA_WORKER = "_add_near_opt_constraint", "_solve_single_direction"


def workflow(name: str) -> Callable[..., Any]:
    """One of PyPSA's workflows, refused where it would be wrong and true to `learning=False`."""

    def run(self: Optimizer, *args: Any, **kwargs: Any) -> Any:
        n, off = network_of(self), kwargs.get("learning") is False
        if not off and storage.load(n).technologies:
            if name == ROLLING:
                _refuse_rolling_investment(n)
            if name == ITERATIVE:
                _refuse_learning_branches(n, Call.of(n, name, *args, **kwargs).named)
        with switched_off(n) if off else nullcontext():
            result = original[name](self, *args, **kwargs)
        if name == ITERATIVE:
            _follow_objective(n)
        return result

    return run


def in_worker(*args: Any, **kwargs: Any) -> Any:
    """Unpickling this makes PyPSA's worker processes import us, so that they learn too."""
    return original[MGA_WORKER](*args, **kwargs)


def _follow_objective(n: Network) -> None:
    """Iterative transmission expansion adds the cost of the branches it fixed afterwards."""
    solution = storage.load(n).solution
    if solution is not None and (shift := objective_of(n) - solution.report["objective"]):
        values = {
            key: solution.report[key] for key in ("objective", "lower_bound", "model_objective")
        }
        shifted = {key: float(value + shift) for key, value in values.items() if value is not None}
        replace_report(n, Report(**solution.report | shifted))


def limit_cost(self: Optimizer, *args: Any, **kwargs: Any) -> None:
    attachment = build_of(n := network_of(self)).attachment
    if attachment is None:
        original[MGA_BUDGET](self, *args, **kwargs)
        return
    solution = current_solution(n)
    if solution is None or solution.least_cost is None:
        raise LearningError(
            "A near-optimal run needs the optimum with learning. Call n.optimize()."
        )
    slack = Call.of(n, MGA_BUDGET, *args, **kwargs).named["slack"]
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


def _refuse_rolling_investment(n: Network) -> None:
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


def capex(expressions: Any, *args: Any, **kwargs: Any) -> Any:
    """The model has one variable for the cost on all curves, which cannot be split by asset."""
    expression = original["capex"](expressions, *args, **kwargs)
    attachment = build_of(network_of(expressions)).attachment
    if attachment is None:
        return expression
    given = inspect.signature(original["capex"]).bind(expressions, *args, **kwargs).arguments
    purchases = attachment.membership.purchases
    learns = _learns(purchases, given.get("cost_attribute", "capital_cost"))
    priced = purchases["name"][learns & np.isin(attachment.capacities, expression.vars)]
    if not priced.empty:
        raise LearningError(
            f"expressions.capex() would count {some(priced.unique())} at their costs before "
            "learning. Leave them out with carrier= or components=, or limit "
            "n.model.objective.expression, which holds the costs paid."
        )
    return expression


def _learns(purchases: pd.DataFrame, attribute: str) -> pd.Series | bool:
    if attribute == "fom_cost":
        return ~purchases["early"] & (purchases["learning_fom"] > 0)
    invested = ~purchases["early"] & (purchases["learning_cost"] + purchases["replaced_cost"] > 0)
    return attribute in ("capital_cost", "overnight_cost") and invested
