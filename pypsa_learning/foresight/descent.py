"""The methods that solve a stage. Together, the steps of a run make one descent."""

from __future__ import annotations

import re

import numpy as np

from pypsa_learning.curves.cost_model import DRIVER
from pypsa_learning.curves.curve import Array
from pypsa_learning.methods.problem import Plan
from pypsa_learning.methods.search import Ending, Search
from pypsa_learning.methods.sequential import descend, expected_gains, sequential
from pypsa_learning.methods.steps import step
from pypsa_learning.settings import (
    LEAST_GAIN_TO_REPRICE,
    MOST_REPRICINGS,
    NICHE,
    PREVIEW_SLACK,
    ROUGH,
    STEP_SLACK,
)


def first_guess(search: Search, slack: float = PREVIEW_SLACK) -> Ending:
    _hopeful_step(search, np.zeros((2, *search.problem.model.size)), slack)
    return Ending()


def rough_guess(search: Search) -> Ending:
    return first_guess(search, ROUGH)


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
    is_given = any(re.search("tol|crossover", key, re.IGNORECASE) for key in search.choice.options)
    return 0 if is_given or search.task.options.exact_prices else STEP_SLACK


def _hopeful_step(search: Search, known: Array, slack: float) -> Plan:
    """At marginal prices, but with the curves that have next to nothing built at their best.

    That gives them a chance, and if they do not take it, the duals prove them not worth it.
    """
    model, task = search.problem.model, search.task
    best = model.curves.mean(np.zeros(model.size), model.reached(task.far_drivers))
    is_niche = model.reached(known[DRIVER])[:, -1:] <= NICHE * task.far_drivers[:, -1:]
    hopeful = np.where(is_niche, model.prices_at(best), model.gradient(known))
    return step(search, hopeful, slack, around=known)
