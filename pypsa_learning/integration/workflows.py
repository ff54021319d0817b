"""What PyPSA's workflows on top of `optimize` need in order to be right with learning."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.compat.pypsa_api import Optimizer, network_of
from pypsa_learning.errors import LearningError, some
from pypsa_learning.history import storage
from pypsa_learning.history.replay import stored_members
from pypsa_learning.members.assets import asset_table
from pypsa_learning.model.attach import Attachment
from pypsa_learning.model.build import build_of, holds_model, note_as_built, switched_off
from pypsa_learning.model.call import Call, original
from pypsa_learning.model.write_back import replace_report
from pypsa_learning.runtime import Signals
from pypsa_learning.saved.least_cost import BUDGET, least_cost

ITERATIVE = "optimize_transmission_expansion_iteratively"
ROLLING = "optimize_with_rolling_horizon"
WORKFLOWS = (
    ITERATIVE,
    ROLLING,
    "optimize_mga",
    "optimize_mga_in_direction",
    "optimize_security_constrained",
)
_SET_BY_ITERATIONS = [
    "x",
    "r",
    "num_parallel",
    "s_nom",
    "s_nom_extendable",
    "p_nom",
    "p_nom_extendable",
]
MGA_BUDGET, MGA_WORKER = "_add_near_opt_constraint", "_solve_single_direction"


def workflow(name: str) -> Callable[..., Any]:
    """One of PyPSA's workflows, refused where it would be wrong and true to `learning=False`."""

    def run(self: Optimizer, *args: Any, **kwargs: Any) -> Any:
        n, theirs = network_of(self), partial(original[name], self, *args, **kwargs)
        off = kwargs.get("learning") is False
        learns = not off and bool(storage.load(n).technologies)
        if learns and name == ROLLING:
            _refuse_rolling_investment(n)
        if learns and name == ITERATIVE:
            sized_links = Call.of(n, name, *args, **kwargs).named["link_unit_size"]
            refuse_learning_branches(n, sized_links or ())
            result = _iterate(n, theirs)
        else:
            with switched_off(n) if off else nullcontext():
                result = theirs()
        if holds_model(n):
            # What the workflow has added to its model is no edit of the user's.
            note_as_built(n)
        return result

    return run


def _iterate(n: Network, solves: Callable[[], tuple[str, str]]) -> tuple[str, str]:
    """A signal ends all iterations with the last plan, and the branches' inputs as they were."""
    held, branches = build_of(n), {c: n.c[c].static.copy() for c in ("Line", "Link")}
    first = storage.load(n).solution
    try:
        with Signals() as held.workflow:
            return solves()
    except KeyboardInterrupt:
        for component, before in branches.items():
            inputs = before.columns.intersection(_SET_BY_ITERATIONS)
            n.c[component].static[inputs] = before[inputs]
        if (solution := storage.load(n).solution) is None or solution == first:
            raise
        replace_report(n, interrupted=True, condition="suboptimal")
        return "ok", "suboptimal"
    finally:
        held.workflow = None


def in_worker(*args: Any, **kwargs: Any) -> Any:
    """Unpickling this makes PyPSA's worker processes import us, so that they learn too."""
    return original[MGA_WORKER](*args, **kwargs)


def limit_cost(self: Optimizer, *args: Any, **kwargs: Any) -> None:
    """Our version of the budget of PyPSA's near-optimal runs, which counts the costs paid."""
    attachment = build_of(n := network_of(self)).attachment
    if attachment is None:
        original[MGA_BUDGET](self, *args, **kwargs)
        return
    slack = Call.of(n, MGA_BUDGET, *args, **kwargs).named["slack"]
    _add_cost_budget(n, attachment, least_cost(n, attachment.snapshots), slack)
    build_of(n).budget_from = storage.load(n).record.least_cost


def _add_cost_budget(n: Network, attachment: Attachment, optimum: float, slack: float) -> None:
    """Hold the total cost, with learning, within a slack of the optimum.

    PyPSA's own budget applies the period weights twice and leaves out `fom_cost`.
    """
    assets, horizon = asset_table(n), attachment.membership.horizon
    fixed = assets[assets["active"] & ~assets["extendable"]]
    activity = horizon.activity(fixed["build_year"].to_numpy(), fixed["lifetime"].to_numpy())
    yearly = (fixed["cost"] + fixed["fom_cost"]) * fixed["existing"] * fixed["probability"]
    sunk = float(np.nansum(yearly * (activity @ horizon.weights)))
    limit = (1 + slack) * (optimum + sunk) - sunk - (n.objective_constant or 0)
    n.model.add_constraints(n.model.objective.expression <= limit, name=BUDGET)


def _refuse_rolling_investment(n: Network) -> None:
    if stored_members(n)["extendable"].any():
        raise LearningError(
            "A rolling horizon would build and learn anew in every window. Solve with "
            "n.optimize() and call n.optimize.fix_optimal_capacities() first, or pass "
            "learning=False."
        )


def refuse_learning_branches(n: Network, link_carriers: Iterable[str]) -> None:
    """Raise if a branch learns that iterative transmission expansion would fix.

    That fixes lines, DC links, and the links of these carriers.
    """
    members = stored_members(n)
    links = (members["component"] == "Link") & members["carrier"].isin({"DC", *link_carriers})
    branches = members[members["extendable"] & (links | (members["component"] == "Line"))]
    if not branches.empty:
        raise LearningError(
            f"{some(branches['name'].unique())} learn, but iterative transmission expansion "
            "fixes them for its last solve, which would drop their learning. Take them out "
            "of their technology, or use n.optimize()."
        )


def capex(expressions: Any, *args: Any, **kwargs: Any) -> Any:
    """Our version of `expressions.capex()`, which refuses assets whose cost learns.

    The model has one variable for the cost on all curves, which cannot be split by asset.
    """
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
    """For each purchase, whether this cost attribute of it follows a curve."""
    if attribute == "fom_cost":
        return ~purchases["early"] & (purchases["learning_fom"] > 0)
    invested = ~purchases["early"] & (purchases["learning_cost"] + purchases["replaced_cost"] > 0)
    return attribute in ("capital_cost", "overnight_cost") and invested
