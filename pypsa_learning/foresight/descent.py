"""The methods that solve a stage. Together, the steps of a run make one descent."""

from __future__ import annotations

import numpy as np

from pypsa_learning.curves.cost_model import DRIVER
from pypsa_learning.curves.curve import Array
from pypsa_learning.methods.problem import Plan
from pypsa_learning.methods.search import Ending, Search
from pypsa_learning.methods.sequential import descend, expected_gains, hopeful_step, sequential
from pypsa_learning.methods.steps import step
from pypsa_learning.settings import (
    LEAST_GAIN_TO_REPRICE,
    MOST_REPRICINGS,
    NICHE,
    PREVIEW_SLACK,
    STEP_SLACK,
)
from pypsa_learning.solvers.option_names import sets_precision


def first_guess(search: Search, slack: float = PREVIEW_SLACK) -> Ending:
    _hopeful_step(search, np.zeros((2, *search.problem.model.size)), slack)
    return Ending()


def second_guess(known: Array, search: Search) -> Ending:
    if not search.profile.spares_lps:
        return sequential(search)
    _hopeful_step(search, known, PREVIEW_SLACK)
    return Ending()


def next_step(known: Array, period: int, search: Search) -> Ending:
    """A large LP is solved again only for what this period buys: later steps mend the rest."""
    model = search.problem.model
    if not search.profile.spares_lps:
        descend(search, step(search, model.gradient(known), around=known))
        return sequential(search)
    slack = _slack(search)
    plan = _hopeful_step(search, known, slack)
    for _ in range(MOST_REPRICINGS):
        if expected_gains(model, plan)[period] <= LEAST_GAIN_TO_REPRICE * search.size:
            break
        plan = step(search, model.gradient(plan.state), slack, around=plan.state)
    if search.plan.slack and not search.is_feasible:
        step(search, model.gradient(search.plan.state), around=search.plan.state)
    if search.reject_broken_plan():
        step(search, model.gradient(search.plan.state), around=search.plan.state)
    return Ending()


def _slack(search: Search) -> float:
    """A step's plan is an answer, so the user's word on its precision holds."""
    is_given = sets_precision(search.choice.options)
    return 0 if is_given or search.task.options.exact_prices else STEP_SLACK


def _hopeful_step(search: Search, known: Array, slack: float) -> Plan:
    reached = search.problem.model.reached(known[DRIVER])[:, -1]
    return hopeful_step(search, known, reached <= NICHE * search.task.far_drivers[:, -1], slack)
