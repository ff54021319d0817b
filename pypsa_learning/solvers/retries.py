"""The one ladder of retries, which every solver climbs.

Fast settings sometimes end in a wrong verdict, or at a point that breaks a row. So a solver offers
a series of tries with ever safer settings, and `solve_with_retries` takes the first whose ending
can be believed. `settings_to_try` gives that series from a solver's option names. Only HiGHS makes
its own, as it also picks an algorithm for each program.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.program import Program
from pypsa_learning.solvers.interface import (
    CONVERGED,
    LIMITS,
    MILP_DUAL_TOLERANCE,
    Clock,
    Outcome,
    Request,
)
from pypsa_learning.solvers.option_names import OptionNames, Settings

Tries = Callable[[Program, Request, Clock], Iterator[Outcome]]
"""Solves a program once for each outcome that is asked of it, within what the clock has left.

It says "unbounded" only if it knows that the program has a plan.
"""

# Solvers give a number at least this large for a bound that they do not have yet.
_NO_BOUND = 1e20
# The user has ended the solve, so another try would go against their word.
_FINAL = ("time_limit", "user_interrupt", "terminated_by_limit")


def solve_with_retries(tries: Tries, program: Program, request: Request) -> Outcome:
    """The first outcome with a plan, or else the last. The tries share the request's time."""
    clock = Clock()
    clock.limit_to(request.seconds)
    outcome = _first_believed(tries, program, request, clock)
    if outcome.condition != "infeasible_or_unbounded":
        return outcome
    without_costs = replace(program, cost=np.zeros(program.columns), hessian=None)
    found = _first_believed(tries, without_costs, Request(), clock)
    if found.condition in ("infeasible", "user_interrupt"):
        return Outcome(found.condition)
    return outcome if found.primal is None else Outcome("unbounded")


def _first_believed(tries: Tries, program: Program, request: Request, clock: Clock) -> Outcome:
    outcome, remaining = Outcome("unknown"), tries(program, request, clock)
    while outcome.primal is None and outcome.condition not in _FINAL:
        # A verdict that there was no time to confirm is none.
        if clock.left <= 0:
            return Outcome("time_limit")
        if (stated := next(remaining, None)) is None:
            break
        outcome = _believed(program, stated)
    return outcome


def _believed(program: Program, stated: Outcome) -> Outcome:
    """Only those of a solver's point, duals and bound that its condition and our check support."""
    condition, primal = stated.condition, stated.primal
    if primal is not None and not is_plan(program, primal):
        primal = None
    if primal is None and condition == "optimal":
        condition = "imprecise"
    duals = stated.duals if primal is not None and condition in CONVERGED else None
    proven = condition in ("optimal", *LIMITS) and abs(stated.mip_bound) < _NO_BOUND
    return Outcome(condition, primal, duals, stated.mip_bound if proven else -math.inf)


def is_plan(program: Program, primal: Array) -> bool:
    """Whether a point breaks no row by more than a ten-thousandth of its terms."""
    return program.admits(primal, 1e-4)


def settings_to_try(
    names: OptionNames,
    users_value: Callable[[str], Any],
    program: Program,
    request: Request,
    large: bool,
) -> list[Settings]:
    """What each try sets over the user's options, from the fastest to the safest.

    `users_value` gives the value that the user has chosen for an option, or None.
    """
    defaults = dict(names.defaults)
    if not program.is_discrete:
        defaults |= {**names.for_duals, **(names.barrier if large else {})}
    elif names.mip_gap:
        defaults[names.mip_gap] = float(request.mip_gap)
    usual = {name: value for name, value in defaults.items() if users_value(name) is None}
    careful = usual | dict(names.careful)
    if any(users_value(name) == value for name, value in names.first_order.items()):
        careful |= names.barrier
    if program.is_discrete and names.dual_tolerance:
        tolerance = min(float(users_value(names.dual_tolerance) or math.inf), MILP_DUAL_TOLERANCE)
        usual[names.dual_tolerance] = careful[names.dual_tolerance] = tolerance
    if request.strict:
        return [careful | dict(names.strict), careful]
    if not (request.slack and large and program.is_linear and names.barrier_gap):
        return [usual, careful]
    gap = min(request.slack, names.loosest_barrier_gap)
    gap = max(gap, float(users_value(names.barrier_gap) or 0))
    return [usual | {**names.no_crossover, names.barrier_gap: gap}, usual, careful]
