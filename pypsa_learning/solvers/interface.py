"""What the methods ask of a solver, what it answers, and what all solvers share.

A method hands a `Solver` a `Program` with a `Request`, and gets an `Outcome`. What that outcome
proves is worked out here and not taken from the solver: weak duality holds for any duals, so no
bound on an LP rests on a solver having converged. Any solve can hear Ctrl-C.

Fast settings sometimes end in a wrong verdict, or at a point that breaks a row. So there is one
ladder of retries: a solver offers a series of tries with ever safer settings, and
`solve_with_retries` takes the first whose ending can be believed. `settings_to_try` gives that
series from a solver's option names. Only HiGHS makes its own, as it also picks an algorithm.
"""

from __future__ import annotations

import ctypes
import gc
import math
import signal
import sys
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import LearningError
from pypsa_learning.formulation.program import Program
from pypsa_learning.solvers.option_names import OptionNames, Settings

CONVERGED = ("optimal", "suboptimal", "imprecise")
"""The solver has a point and duals, though only the first vouches for them."""
LIMITS = (
    "time_limit",
    "iteration_limit",
    "terminated_by_limit",
    "resource_interrupt",
    "user_interrupt",
)
"""Stopped from outside: a MILP's plan and bound hold, and an LP's duals are no prices."""

# A solver's own bound is trusted up to this relative error.
SOLVER_MARGIN = 1e-7
# A MILP's bound is only as good as the duals behind it, so their tolerance is never wider.
MILP_DUAL_TOLERANCE = 1e-7
# A reduced cost below this share of its terms, or of 1 in the scaled program, is a rounded 0.
ROUNDING = 1e-11


@dataclass(frozen=True)
class SolverChoice:
    """The solver that the user named, with their options and their arguments for linopy."""

    name: str = "highs"
    options: dict[str, Any] = field(default_factory=dict)
    arguments: dict[str, Any] = field(default_factory=dict)
    session: Callable[[Program], Solver] | None = None
    """Makes solvers that share the call's one environment and model, if we drive it ourselves."""
    counts_as_large: bool = False
    """For small parts of a large model, which are too hard for HiGHS's simplex all the same."""
    directory: Path | None = None
    """For temporary files."""

    @property
    def is_loud(self) -> bool:
        """Whether the solver's log is to be shown."""
        return bool(self.arguments.get("log_to_console"))


@dataclass(frozen=True)
class Request:
    """How one program is to be solved."""

    seconds: float = math.inf
    slack: float = 0.0
    """The relative gap at which an LP may stop. With 0, it is solved to the user's options."""
    mip_gap: float = 1e-6
    start: Array | None = None
    strict: bool = False
    """To repair a plan or to confirm a verdict: the tightest tolerances, and a vertex."""
    needs_plan: bool = True
    """False if the caller checks what it takes. A point that breaks a row then costs no retry."""
    is_shortcut: bool = False
    """True if the caller has a safer way to its answer. The solver then gives up at any trouble."""


@dataclass(frozen=True)
class Outcome:
    """linopy's termination condition, with a feasible point and its duals if there are any.

    "infeasible" is the solver's certain verdict. A solve that ended on a limit, an error or
    doubtful numerics has another condition, and may still hold a point.
    """

    condition: str
    primal: Array | None = None
    duals: Array | None = None
    mip_bound: float = -math.inf
    """As the solver states it. Never worked out from the gap that it was asked for."""
    ray: Array | None = None
    """Duals that are to prove an LP infeasible."""

    def lower_bound(self, program: Program) -> float:
        """What this solve proves about the least objective of the program."""
        if program.is_discrete:
            if self.condition == "infeasible":
                return math.inf
            bound = self.mip_bound - SOLVER_MARGIN * abs(self.mip_bound)
        elif self.ray is not None and proves_infeasible(program, self.ray):
            return math.inf
        elif self.primal is None or self.duals is None:
            return -math.inf
        else:
            bound = program.offset + dual_terms(program, self.primal, self.duals).total
        return bound if math.isfinite(bound) else -math.inf


@dataclass(frozen=True)
class Features:
    """What a solver, with the user's options, declares of itself to the methods."""

    width: int = 1
    """How many programs it best solves at once; the same on any machine, so that runs repeat."""
    advice: str | None = None
    """What the user should do to make it faster."""
    states_mip_bound: bool = True
    """False once it has solved a MILP and kept its bound to itself."""
    takes_shortcuts: bool = True
    """False if it is so unsteady on this model that an LP which is only a shortcut would fail."""


class Solver(ABC):
    """Solves one program after another, and gains what it can from their likeness."""

    features = Features()

    @abstractmethod
    def solve(self, program: Program, request: Request) -> Outcome:
        """Raises `Interrupted` on Ctrl-C."""

    def solve_all(self, programs: Sequence[Program], request: Request) -> list[Outcome]:
        """At most `features.width` programs, side by side if the solver can."""
        return [self.solve(program, request) for program in programs]


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a solve, with what the solver had found by then."""

    def __init__(self, outcome: Outcome) -> None:
        super().__init__()
        self.outcome = outcome


class Clock:
    """The time since a call began, and what is left of its limit."""

    def __init__(self) -> None:
        self._start, self._limit = time.perf_counter(), math.inf

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._start

    @property
    def left(self) -> float:
        return self._limit - self.elapsed

    def limit_to(self, seconds: float) -> None:
        """Let the call end this many seconds after it began, unless it is to end sooner."""
        self._limit = min(self._limit, seconds)

    def grant(self, seconds: float, and_no_more: bool = False) -> None:
        """Let the call last this long, whatever its limit was."""
        self._limit = seconds if and_no_more else max(self._limit, seconds)


class DualTerms(NamedTuple):
    """Duals of the right signs, and what each row and column adds to the bound they prove."""

    duals: Array
    reduced: Array
    by_row: Array
    by_column: Array
    """Minus infinity where a reduced cost points at a bound that does not exist."""

    @property
    def total(self) -> float:
        return float(self.by_row.sum() + self.by_column.sum())


def usable_duals(program: Program, duals: Array) -> Array:
    """The duals, with 0 for those that are not finite or point at a side that their row lacks."""
    side = np.where(duals > 0, program.row_lower, program.row_upper)
    return np.where(np.isfinite(side) & np.isfinite(duals), duals, 0)


def dual_terms(program: Program, primal: Array, duals: Array) -> DualTerms:
    """The bound that any duals prove, term by term, in the objective's units and without offset.

    `primal` is where a quadratic objective is linearised.
    """
    duals = usable_duals(program, duals)
    side = np.where(duals > 0, program.row_lower, program.row_upper)
    reduced = program.reduced_costs(primal, duals)
    end = np.where(reduced > 0, program.lower, program.upper)
    endless = np.isinf(end)
    by_column = reduced * np.where(endless, primal, end)
    doubtful = endless & (np.abs(reduced) > ROUNDING)
    if doubtful.any():
        terms = np.abs(program.cost) + np.abs(duals) @ abs(program.matrix)
        by_column[doubtful & (np.abs(reduced) > ROUNDING * terms)] = -np.inf
    if program.hessian is not None:
        by_column -= primal * (program.hessian @ primal) / 2
    return DualTerms(duals, reduced, duals * np.where(duals != 0, side, 0), by_column)


def dual_misfit(program: Program, primal: Array, duals: Array) -> float:
    """How far duals are from being a plan's prices, as a share of its cost.

    Each dual and reduced cost points at a limit, and counts times the plan's distance from that.
    A limit that is far off counts as near as the value's own size, or rounding would dominate.
    """
    values = np.append(primal, program.matrix @ primal)
    prices = np.append(program.reduced_costs(primal, duals), duals)
    lower = np.append(program.lower, program.row_lower)
    upper = np.append(program.upper, program.row_upper)
    distance = np.minimum(np.abs(values - np.where(prices > 0, lower, upper)), np.abs(values) + 1)
    return float(np.abs(prices) @ distance / (np.abs(program.cost) @ np.abs(primal) + 1))


def are_prices_of(program: Program, primal: Array, duals: Array) -> bool:
    """Whether the duals fit this plan to within 1% of its cost."""
    return dual_misfit(program, primal, duals) <= 0.01


def require_prices(solver: str, program: Program, primal: Array, duals: Array) -> None:
    """Raise an error that names the solver, unless its duals are prices of its plan."""
    if not are_prices_of(program, primal, duals):
        raise LearningError(
            f"The solver {solver!r} returned duals that do not fit its solution, so prices would "
            "be wrong. Turn off its presolve in solver_options, or use 'highs'."
        )


def proves_infeasible(program: Program, ray: Array) -> bool:
    """Farkas's certificate: duals that bound an objective of 0 by more than 0."""
    nothing = np.zeros(program.columns)
    program = replace(program, cost=nothing, hessian=None)
    ray = ray / max(np.abs(ray).max(initial=0), 1e-300)
    # Solvers differ in the sign that they give a ray.
    for terms in (dual_terms(program, nothing, sign * ray) for sign in (1, -1)):
        size = np.abs(terms.by_row).sum() + np.abs(terms.by_column).sum()
        if terms.total > ROUNDING * size:
            return True
    return False


Result = TypeVar("Result")


def run_interruptibly(work: Callable[[], Result], stop: Callable[[], None]) -> tuple[Result, bool]:
    """The result, and whether Ctrl-C came. Never returns or raises while the work still runs."""
    with _held_back() as raised, ThreadPoolExecutor(1) as pool:
        future = pool.submit(work)
        while not future.done():
            try:
                # Repeated, because a solver that has yet to start forgets the request.
                if raised:
                    stop()
                # Short waits, as a long one is deaf to signals on Windows.
                wait([future], timeout=0.1)
            except BaseException as error:
                raised.append(error)
    for other in (error for error in raised if not isinstance(error, KeyboardInterrupt)):
        raise other
    return future.result(), bool(raised)


@contextmanager
def _held_back() -> Iterator[list[BaseException]]:
    """Collect what signal handlers raise. Raised as a thread starts, it would lose that thread."""
    raised: list[BaseException] = []

    def collecting(handler: Callable[..., Any]) -> Callable[..., None]:
        def collect(*arguments: Any) -> None:
            try:
                handler(*arguments)
            except BaseException as error:
                raised.append(error)

        return collect

    in_main = threading.current_thread() is threading.main_thread()
    with ExitStack() as stack:
        for number in (signal.SIGINT, signal.SIGTERM) if in_main else ():
            if callable(handler := signal.getsignal(number)):
                stack.callback(signal.signal, number, handler)
                signal.signal(number, collecting(handler))
        yield raised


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
    if request.is_shortcut:
        return _believed(program, next(tries(program, request, clock)), request)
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
        outcome = _believed(program, stated, request)
    return outcome


def _believed(program: Program, stated: Outcome, request: Request) -> Outcome:
    """Only those of a solver's point, duals and bound that its condition and our check support."""
    condition, primal = stated.condition, stated.primal
    if primal is not None and request.needs_plan and not is_plan(program, primal, request.slack):
        primal = None
    if primal is None and condition == "optimal":
        condition = "imprecise"
    duals = stated.duals if primal is not None and condition in CONVERGED else None
    proven = condition in ("optimal", *LIMITS) and abs(stated.mip_bound) < _NO_BOUND
    return Outcome(condition, primal, duals, stated.mip_bound if proven else -math.inf)


def is_plan(program: Program, primal: Array, slack: float = 0.0) -> bool:
    """Whether a point breaks no row by more than a ten-thousandth of its terms.

    That of a rough LP may break one by a third of its `slack`, as it only leads to the answer.
    """
    return program.admits(primal, max(1e-4, slack / 3))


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


def release_memory() -> None:
    """Give back the memory of networks and solvers that are done with, but linger in cycles."""
    gc.collect()
    trim_heap()


def trim_heap() -> None:
    """glibc keeps what NumPy has freed from a solver in another thread, and the other way round."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
