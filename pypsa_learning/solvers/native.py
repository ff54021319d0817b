"""How we drive a solver ourselves, since linopy would state too few bounds and keep no model.

A solver's own file supplies a `NativeModel`, which takes a program and runs it. If it can also be
told only how a program differs from the last, it is a `LiveModel`. `NativeSolver` turns either
into the `Solver` that the methods use, with retries, a time limit and Ctrl-C.
"""

from __future__ import annotations

import logging
import sys
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar, TextIO

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import raise_problems
from pypsa_learning.formulation.program import SEMI_CONTINUOUS, Positions, Program
from pypsa_learning.settings import is_large
from pypsa_learning.solvers.interface import (
    CONVERGED,
    LIMITS,
    Clock,
    Interrupted,
    Outcome,
    Request,
    Solver,
    SolverChoice,
    is_plan,
    require_prices,
    run_interruptibly,
    settings_to_try,
    solve_with_retries,
)
from pypsa_learning.solvers.option_names import OptionNames, Settings, overridden, plain_name

logger = logging.getLogger(__name__)


@contextmanager
def log_streams(choice: SolverChoice) -> Iterator[list[TextIO]]:
    """Where the user wants the solver's log: the console, the file `log_fn`, both or neither."""
    console = [sys.stdout] if choice.is_loud else []
    if "log_fn" not in choice.arguments:
        yield console
        return
    with Path(choice.arguments["log_fn"]).open("w", encoding="utf-8") as file:
        yield [*console, file]


def without_ranges(program: Program) -> tuple[Program, Positions]:
    """The upper ends of ranges become rows at the end. Also returns each row's origin."""
    lower, upper = program.row_lower, program.row_upper
    ranged = np.isfinite(lower) & np.isfinite(upper) & (lower != upper)
    at = np.flatnonzero(ranged)
    if len(at):
        program = replace(program, row_upper=np.where(ranged, np.inf, upper))
        program = program.with_rows(program.matrix[at], np.full(len(at), -np.inf), upper[at])
    return program, np.append(np.arange(len(lower)), at)


@dataclass(frozen=True)
class Rows:
    """`matrix x sense limit`, where the sense is "<", ">" or "="."""

    matrix: sparse.csr_array
    sense: NDArray[np.str_]
    limit: Array
    origin: Positions
    """The program's row for each of these."""

    @classmethod
    def of(cls, program: Program) -> Rows:
        program, origin = without_ranges(program)
        lower, upper, matrix = program.row_lower, program.row_upper, program.matrix
        has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
        free = ~(has_lower | has_upper)
        if free.any() or not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
            # A free row keeps its place and its pattern, as 0 <= 0.
            matrix.data[np.repeat(free, np.diff(matrix.indptr))] = 0
        sense = np.where(lower == upper, "=", np.where(has_lower, ">", "<"))
        return cls(matrix, sense, np.where(has_lower, lower, np.where(has_upper, upper, 0)), origin)

    def __getitem__(self, at: slice) -> Rows:
        return Rows(self.matrix[at], self.sense[at], self.limit[at], self.origin[at])

    def __len__(self) -> int:
        return len(self.limit)


SENSE_LETTERS = {"<": "L", ">": "G", "=": "E"}
"""As MPS files, CPLEX and Xpress spell the sense of a row."""
QUADRATIC, SETS, SWITCHES = "quadratic costs", "special ordered sets", "semi-continuous variables"


class NativeModel(ABC):
    """One program at a time, and the solver's parameters. The subclass owns the licence."""

    name: ClassVar[str]
    names: ClassVar[OptionNames]
    errors: ClassVar[tuple[type[Exception], ...]]
    takes: ClassVar[tuple[str, ...]] = ()
    """What it solves beyond linear programs with integers."""
    has_doubtful_duals: ClassVar[bool] = False
    """Whether some settings make it return the duals of a program that it has changed."""

    def __init__(self) -> None:
        self._held: tuple[Program, Rows] | None = None
        self._stated: set[str] = set()
        self._first_values: dict[str, Any] = {}
        self._settings: Settings = {}
        self.has_found_a_plan = False

    def accept(self, options: Settings) -> None:
        """Set the user's options, with all that the solver refuses in one error."""
        problems = []
        refusals: tuple[type[Exception], ...] = (AttributeError, LookupError, TypeError, ValueError)
        refusals += self.errors
        for key, value in overridden(options, self.names.no_cutoffs).items():
            try:
                self.set_parameter(key, value)
            except refusals:
                problems.append(
                    f"solver_options: {self.name} does not accept {key}={value!r}. "
                    "Correct or remove it."
                )
        raise_problems(problems)
        self._stated = {plain_name(key) for key in options}

    def users_value(self, name: str) -> Any:
        """The value that the user has chosen for a parameter, or None."""
        return self._first_value(name) if self.is_stated(name) else None

    def is_stated(self, name: str) -> bool:
        """Whether the user has set this parameter, in any spelling."""
        return plain_name(name) in self._stated

    def _first_value(self, name: str) -> Any:
        """A parameter as the user's options and environment left it."""
        return self._first_values.setdefault(name, self.parameter(name))

    def configure(self, settings: Settings, seconds: float) -> None:
        """Apply these settings in place of the last ones, over the user's."""
        limit = self.names.seconds
        wanted = {name: self._first_value(name) for name in (*self._settings, *settings, limit)}
        wanted |= {**settings, limit: min(max(seconds, 0), wanted[limit])}
        self._settings = settings
        for name, value in wanted.items():
            if self.parameter(name) != value:
                self.set_parameter(name, value)

    def load(self, program: Program) -> None:
        """Hold this program in place of the last."""
        needs = {
            QUADRATIC: program.hessian is not None,
            SETS: bool(program.ordered_sets),
            SWITCHES: (program.kind == SEMI_CONTINUOUS).any(),
        }
        raise_problems(
            [
                f"The model has {what}, which {self.name} cannot be given. Choose another solver."
                for what, needed in needs.items()
                if needed and what not in self.takes
            ]
        )
        # After an error halfway, nothing is known to be held, and the next program starts afresh.
        held, self._held = self._held, None
        rows = Rows.of(program)
        self.replace(program, rows, held)
        self._held = program, rows

    @property
    def program(self) -> Program:
        assert self._held is not None
        return self._held[0]

    def program_duals(self) -> Array | None:
        """The duals by the rows of the program."""
        assert self._held is not None
        duals = self.duals()
        return None if duals is None else np.bincount(self._held[1].origin, duals).astype(float)

    def condition_of(self, error: Exception) -> str:
        """linopy's word for one of the solver's errors."""
        return "internal_solver_error"

    @abstractmethod
    def parameter(self, name: str) -> Any: ...

    @abstractmethod
    def set_parameter(self, name: str, value: Any) -> None: ...

    @abstractmethod
    def replace(self, program: Program, rows: Rows, held: tuple[Program, Rows] | None) -> None:
        """Hand the solver this program, with these rows in place of its own."""

    def set_start(self, start: Array) -> None:  # noqa: B027
        """A MILP's first plan, with NaN for what is unknown. A solver may do without."""

    @abstractmethod
    def run(self) -> str:
        """Solve, and return linopy's word for the status."""

    @abstractmethod
    def stop(self) -> None:
        """Called from another thread than `run`, again and again until that has ended."""

    @abstractmethod
    def primal(self) -> Array | None: ...

    @abstractmethod
    def duals(self) -> Array | None: ...

    @abstractmethod
    def mip_bound(self) -> float:
        """As the solver states it, and minus infinity if it states none."""


# Past this many, adding the rows anew is quicker than changing their entries one by one.
MOST_CHANGED_ENTRIES = 10_000


class LiveModel(NativeModel):
    """A model that stays in the solver, and is told only how each program differs from the last."""

    takes = (QUADRATIC, SETS, SWITCHES)

    def replace(self, program: Program, rows: Rows, held: tuple[Program, Rows] | None) -> None:
        last, last_rows = held or (_EMPTY, Rows.of(_EMPTY))
        restructured = held is None or not _same_structure(program, last)
        if restructured:
            self.make_linear()
        kept = _rows_in_common(rows.matrix, last_rows.matrix)
        self.truncate(kept, min(program.columns, last.columns))
        self._update_columns(program, last)
        self._update_rows(rows, last_rows, kept)
        if restructured and not program.is_linear:
            self.add_structure(program)

    def _update_columns(self, program: Program, last: Program) -> None:
        shared = min(program.columns, last.columns)
        for attribute in ("cost", "lower", "upper"):
            new, old = getattr(program, attribute), getattr(last, attribute)
            if len(at := np.flatnonzero(new[:shared] != old[:shared])):
                self.change_columns(attribute, at.tolist(), new[at])
        if program.columns > shared:
            self.add_columns(program.cost[shared:], program.lower[shared:], program.upper[shared:])
        self.set_offset(float(program.offset))

    def _update_rows(self, rows: Rows, last: Rows, kept: int) -> None:
        matrix = rows.matrix
        if len(at := _changed_entries(matrix, last.matrix, kept)):
            row = np.searchsorted(matrix.indptr, at, side="right") - 1
            self.change_entries(row.tolist(), matrix.indices[at].tolist(), matrix.data[at].tolist())
        moved = (rows.sense[:kept] != last.sense[:kept]) | (rows.limit[:kept] != last.limit[:kept])
        if len(at := np.flatnonzero(moved)):
            self.change_rows(at.tolist(), rows.sense[at].tolist(), rows.limit[at].tolist())
        if len(rows) > kept:
            self.add_rows(rows[kept:])

    @abstractmethod
    def truncate(self, rows: int, columns: int) -> None:
        """Keep only so many of the first rows and columns."""

    @abstractmethod
    def add_columns(self, cost: Array, lower: Array, upper: Array) -> None: ...

    @abstractmethod
    def change_columns(self, attribute: str, columns: list[int], values: Array) -> None:
        """The attribute is "cost", "lower" or "upper"."""

    @abstractmethod
    def set_offset(self, offset: float) -> None: ...

    @abstractmethod
    def add_rows(self, rows: Rows) -> None: ...

    @abstractmethod
    def change_rows(self, rows: list[int], senses: list[str], limits: list[float]) -> None: ...

    @abstractmethod
    def change_entries(self, rows: list[int], columns: list[int], values: list[float]) -> None: ...

    @abstractmethod
    def make_linear(self) -> None:
        """Drop integrality, ordered sets and quadratic costs."""

    @abstractmethod
    def add_structure(self, program: Program) -> None:
        """Add the program's integrality, ordered sets and quadratic costs."""


_NONE = np.empty(0)
_EMPTY = Program(sparse.csr_array((0, 0)), _NONE, _NONE, _NONE, _NONE, _NONE, np.empty(0, np.int32))


def _same_structure(program: Program, last: Program) -> bool:
    if program.is_linear and last.is_linear:
        return True
    return (
        np.array_equal(program.kind, last.kind)
        and program.hessian is last.hessian
        and program.ordered_sets is last.ordered_sets
    )


def _rows_in_common(matrix: sparse.csr_array, last: sparse.csr_array) -> int:
    """How many of the first rows have the same pattern, and few other values."""
    count = min(matrix.shape[0], last.shape[0])
    count = _first(matrix.indptr[1 : count + 1] != last.indptr[1 : count + 1], count)
    size = matrix.indptr[count]
    end = _first(matrix.indices[:size] != last.indices[:size], size)
    if len(changed := _changed_entries(matrix, last, count)) > MOST_CHANGED_ENTRIES:
        end = min(end, changed[0])
    return count if end == size else int(np.searchsorted(matrix.indptr, end, side="right") - 1)


def _changed_entries(matrix: sparse.csr_array, last: sparse.csr_array, rows: int) -> Positions:
    size = matrix.indptr[rows]
    return np.flatnonzero(matrix.data[:size] != last.data[:size])


def _first(mask: NDArray[np.bool_], default: int) -> int:
    return int(mask.argmax()) if mask.any() else default


class NativeSolver(Solver):
    """All the solvers of a call share one model, and take turns on it."""

    def __init__(self, model: NativeModel, program: Program) -> None:
        self._model, self._stopped = model, False
        self._large = is_large(program.matrix.nnz)

    def solve(self, program: Program, request: Request) -> Outcome:
        self._stopped = False
        outcome, heard = run_interruptibly(lambda: self._guarded(program, request), self._stop)
        # A solver may catch Ctrl-C itself, and tell of it by its status alone.
        if heard or outcome.condition == "user_interrupt":
            raise Interrupted(outcome)
        return outcome

    def _stop(self) -> None:
        self._stopped = True
        self._model.stop()

    def _guarded(self, program: Program, request: Request) -> Outcome:
        """A solver's error is raised as in plain PyPSA, unless that would lose a plan."""
        model = self._model
        try:
            outcome = solve_with_retries(self._tries, program, request)
        except model.errors as error:
            if not model.has_found_a_plan:
                raise
            logger.warning("%s failed: %s", model.name, str(error).strip())
            return Outcome(model.condition_of(error))
        model.has_found_a_plan |= outcome.primal is not None
        return outcome

    def _tries(self, program: Program, request: Request, clock: Clock) -> Iterator[Outcome]:
        model = self._model
        model.load(program)
        ladder = settings_to_try(model.names, model.users_value, program, request, self._large)
        for settings in ladder:
            model.configure(settings, clock.left)
            if program.is_discrete:
                unknown = np.full(program.columns, np.nan)
                model.set_start(unknown if request.start is None else request.start)
            yield Outcome("user_interrupt") if self._stopped else self._outcome(model.run())

    def _outcome(self, condition: str) -> Outcome:
        """A solver raises an error if it is asked for what its status says that it lacks."""
        model = self._model
        if condition not in (*CONVERGED, *LIMITS):
            # Even "unbounded" says only that there is a ray, and not that there is a plan.
            return Outcome("infeasible_or_unbounded" if condition == "unbounded" else condition)
        primal = model.primal()
        if model.program.is_discrete:
            return Outcome(condition, primal, None, model.mip_bound())
        if primal is None or condition not in CONVERGED:
            return Outcome(condition, primal)
        duals = model.program_duals()
        if model.has_doubtful_duals and duals is not None and is_plan(model.program, primal):
            require_prices(model.name, model.program, primal, duals)
        return Outcome(condition, primal, duals)
