"""What a solver must offer to be driven by us, and not through linopy."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import raise_problems
from pypsa_learning.fingerprint import plain_name
from pypsa_learning.formulation.program import SEMI_CONTINUOUS, Program
from pypsa_learning.solvers.rows import Rows

Settings = Mapping[str, Any]
QUADRATIC, SETS, SWITCHES = "quadratic costs", "special ordered sets", "semi-continuous variables"


@dataclass(frozen=True)
class Parameters:
    """A solver's names and values for what a `Request` can ask. Blank for what it lacks."""

    seconds: str
    mip_gap: str
    dual_tolerance: str = ""
    barrier_gap: str = ""
    loosest_barrier_gap: float = 0.0
    """Beyond this, the barrier may stop at a point that is not feasible."""
    defaults: Settings = field(default_factory=dict)
    for_duals: Settings = field(default_factory=dict)
    """What it needs to return the duals of a continuous program."""
    barrier: Settings = field(default_factory=dict)
    no_crossover: Settings = field(default_factory=dict)
    careful: Settings = field(default_factory=dict)
    """A vertex at the solver's standard tolerances, without reductions that blur a verdict."""
    strict: Settings = field(default_factory=dict)


class NativeModel(ABC):
    """One program at a time, and the solver's parameters. The subclass owns the licence."""

    name: ClassVar[str]
    parameters: ClassVar[Parameters]
    errors: ClassVar[tuple[type[Exception], ...]]
    takes: ClassVar[tuple[str, ...]] = ()
    """What it solves beyond linear programs with integers."""

    def __init__(self) -> None:
        self._held: tuple[Program, Rows] | None = None
        self._stated: set[str] = set()
        self._users_values: dict[str, Any] = {}
        self._settings: Settings = {}
        self.has_found_a_plan = False

    def accept(self, options: Settings) -> None:
        """Set the user's options, with all that the solver refuses in one error."""
        problems = []
        refusals: tuple[type[Exception], ...] = (AttributeError, LookupError, TypeError, ValueError)
        refusals += self.errors
        for key, value in options.items():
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
        """A parameter as the user's options and environment left it."""
        return self._users_values.setdefault(name, self.parameter(name))

    def is_stated(self, name: str) -> bool:
        return plain_name(name) in self._stated

    def configure(self, settings: Settings, seconds: float) -> None:
        """Apply these settings in place of the last ones, over the user's."""
        limit = self.parameters.seconds
        wanted = {name: self.users_value(name) for name in (*self._settings, *settings, limit)}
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
