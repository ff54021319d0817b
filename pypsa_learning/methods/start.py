"""The plan of another solve as a first candidate."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.program import Positions
from pypsa_learning.methods.search import Search
from pypsa_learning.methods.steps import STEP_MIP_GAP
from pypsa_learning.solvers.interface import Request


@dataclass(frozen=True)
class Start:
    """The members' capacities, by column and in the problem's units, and the state they give."""

    columns: Positions
    capacities: Array
    state: Array


def try_start(search: Search, start: Start) -> None:
    """Offer the best plan with the start's capacities, unless it cannot beat the one we have."""
    if _is_no_better(search, start.state):
        return
    program, at = search.problem.program, start.columns
    # An interior-point plan is feasible only within a tolerance.
    lower, upper = (
        np.clip(start.capacities * factor, program.lower[at], program.upper[at])
        for factor in (1 - 1e-8, 1 + 1e-8)
    )
    fixed = program.with_values(at, lower=lower, upper=upper)
    outcome = search.solve(fixed, Request(mip_gap=STEP_MIP_GAP))
    if outcome.primal is not None:
        search.offer(search.problem.plan_of(outcome.primal))


def _is_no_better(search: Search, state: Array) -> bool:
    """The best plan is the cheapest at its LP's prices, so only the curves could favour another."""
    plan, model = search.plan, search.problem.model
    if plan.priced_at is None or model.from_output.any():
        return False
    linear = float((plan.priced_at * (state - plan.state)).sum())
    tolerance = (1e-5 if search.solver.is_large else 1e-9) * search.size
    return model.cost(state) - model.cost(plan.state) - linear >= -tolerance
