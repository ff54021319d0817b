"""What all methods share: the solver, the best plan, the best bound and the cuts.

A method tells a `Search` what it has found, by `offer` and `prove`, and returns its `Ending`.
`difference` says when two of the plans that it met are different futures, and a `WarmStart` hands
its plans and cuts to the next search.
"""

from __future__ import annotations

import io
import json
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pypsa_learning.curves.cost_model import DRIVER, SPEND
from pypsa_learning.curves.curve import Array
from pypsa_learning.fingerprint import fingerprint
from pypsa_learning.formulation.piecewise import Pieces
from pypsa_learning.formulation.program import Program
from pypsa_learning.methods.problem import Plan, Problem, Task
from pypsa_learning.methods.proof.master import Master
from pypsa_learning.presolve.pipeline import Presolved, Violation
from pypsa_learning.settings import LEAST_GAP, MOST_SURCHARGE, Profile, profile_for
from pypsa_learning.solvers.interface import Clock, Outcome, Request, SolverChoice, release_memory
from pypsa_learning.solvers.selection import solver_for


def gap_divisor(objective: float, constant: float) -> float:
    """The cost of which a gap is a share: the objective with PyPSA's constant added back."""
    return max(abs(objective + constant), 1e-9)


def relative_gap(objective: float, lower_bound: float, constant: float) -> float:
    """The gap that a bound proves: equation (12). All three are in one unit of money.

    `constant` is what PyPSA has taken off the objective, `n.objective_constant`.
    """
    return float(max(objective - lower_bound, 0) / gap_divisor(objective, constant))


class Stop(Exception):
    """The search cannot go on, for the reason that this termination condition gives."""

    def __init__(self, condition: str) -> None:
        super().__init__(condition)
        self.condition = condition


class TooCoarse(Exception):
    """The presolve has changed the problem by too much for this search."""


@dataclass(frozen=True)
class Ending:
    """How a method ended."""

    condition: str = "optimal"
    cause: str | None = None
    """Why it is short of its target."""
    has_plan: bool = True
    interrupted: bool = False
    has_branched: bool = False
    """Whether it worked on a proof until that ended."""


Method = Callable[["Search"], Ending]


class Step(NamedTuple):
    """The state of a search after one solve, in the objective's own unit."""

    solves: int
    seconds: float
    objective: float
    lower_bound: float


class Milp(NamedTuple):
    """The piecewise curves of a MILP, and its own objective on them."""

    pieces: Pieces | None = None
    objective: float | None = None


class Search:
    """The state of one solve, which methods read and add to. Costs are in multiples of `unit`."""

    def __init__(
        self,
        task: Task,
        presolved: Presolved,
        choice: SolverChoice,
        clock: Clock,
        solves: int = 0,
        *,
        profile: Profile | None = None,
        proves: bool = True,
    ) -> None:
        """`solves` are those of an earlier search in the same call.

        The `profile` follows from the program's size unless it is given. A search that `proves`
        nothing keeps no cuts.
        """
        self.task, self.presolved, self.choice, self.clock = task, presolved, choice, clock
        self.problem = problem = Problem.of(task, presolved)
        self.profile = profile or profile_for(problem.program.matrix.nnz)
        self.solver = solver_for(problem.program, choice)
        has_master = proves and problem.program.is_linear
        self.master = Master(problem, presolved.layout) if has_master else None
        self.unit = presolved.scaling.objective
        self.steps: list[Step] = []
        self.met: deque[tuple[float, Array]] = deque(maxlen=500)
        """The cost and state of the latest plans that were offered."""
        self._best: Plan | None = None
        self._bound, self._solves, self._milp = -math.inf, solves, Milp()
        self._strict = self._rejected = self._contradicted = False
        self._checked: tuple[object, Violation] = None, Violation()
        self._watchers: list[Callable[[Search], None]] = []

    @property
    def best(self) -> Plan | None:
        return self._best

    @property
    def plan(self) -> Plan:
        assert self._best is not None
        return self._best

    @property
    def solves(self) -> int:
        return self._solves

    @property
    def milp(self) -> Milp:
        return self._milp

    @property
    def size(self) -> float:
        """The best plan's total cost, of which gaps and tolerances are shares."""
        return gap_divisor(self.plan.cost, self.task.constant / self.unit)

    @property
    def bound(self) -> float:
        """No plan costs less. A plan that is feasible only within tolerances may, by a hair."""
        if self._contradicted:
            return -math.inf
        return self._bound if self._best is None else min(self._bound, self._best.cost)

    @property
    def reported(self) -> Step:
        """As the user is told it: without a credit, and then without a bound."""
        cost, bound = self.plan.cost * self.unit, self.bound * self.unit
        if credit := self.task.credit:
            at = self.presolved.columns[credit.columns]
            earned = float(self.problem.program.cost[at] @ self.plan.primal[at])
            cost, bound = cost - earned * self.unit - credit.offset, -math.inf
        return Step(self._solves, self.clock.elapsed, cost, bound)

    @property
    def is_contradicted(self) -> bool:
        """Whether a bound came out above a plan's cost. Then no bound is believed."""
        return self._contradicted

    @property
    def gap(self) -> float:
        """The proven gap, which is infinite without a bound."""
        return relative_gap(self.plan.cost, self.bound, self.task.constant / self.unit)

    @property
    def wanted_gap(self) -> float:
        """The relative gap that the options ask for. An absolute one needs a plan to become one."""
        total_cost = self.size * self.unit if self._best else math.inf
        return self.task.options.wanted_gap(total_cost)

    @property
    def is_proven(self) -> bool:
        return self.gap <= self.wanted_gap

    @property
    def violation(self) -> Violation:
        """Of the best plan, in the user's own model."""
        if self._checked[0] is not self.plan.primal:
            self._checked = self.plan.primal, self.presolved.violation(self.plan.primal)
        return self._checked[1]

    @property
    def is_feasible(self) -> bool:
        return self.violation.is_tolerable

    def solve(self, program: Program, request: Request | None = None) -> Outcome:
        """Solve a program that begins with the problem's rows and columns, and keep its cuts."""
        return self._counted(self.solver.solve(program, self._allowed(request or Request())))

    def solve_all(self, programs: Sequence[Program], request: Request) -> list[Outcome]:
        """The same for as many programs as the solver's `width`."""
        if len(programs) == 1:
            return [self.solve(programs[0], request)]
        return list(map(self._counted, self.solver.solve_all(programs, self._allowed(request))))

    def solve_apart(self, program: Program, request: Request) -> Outcome:
        """Solve any other program, on a solver of its own."""
        outcome = solver_for(program, self.choice).solve(program, self._allowed(request))
        self._solves += 1
        return outcome

    def release_solver(self) -> None:
        """Free what the solver holds. A further solve starts it afresh."""
        self.solver = solver_for(self.problem.program, self.choice)
        if self.profile.frees_memory:
            release_memory()

    @contextmanager
    def with_options(self, **changes: Any) -> Iterator[None]:
        """Search with other options within the block. A `gap` replaces an `absolute_gap` too."""
        task = self.task
        if "gap" in changes:
            changes = {"absolute_gap": None} | changes
        self.task = replace(task, options=task.options.model_copy(update=changes))
        try:
            yield
        finally:
            self.task = task

    def allowed_slack(self, wanted: float) -> float:
        """The relative gap at which an LP on the way may stop: 0 unless LPs are large."""
        exact = self.task.options.exact_steps or self._strict
        return wanted if self.profile.spares_lps and not exact else 0.0

    def check_time(self) -> None:
        if self.clock.left <= 0:
            raise Stop("time_limit")

    def offer(self, plan: Plan) -> bool:
        """Keep a plan if it is better, or as good and more exact. Returns whether it is better."""
        self.met.append((plan.cost, plan.state))
        # A loose LP's plan can be a little cheaper by being a little infeasible.
        margin = 1e-9 + (plan.slack / 3 if self._best and not self._best.slack else 0)
        better = self._best is None or plan.cost < self._best.cost - margin * self.size
        if better or self._rejected or self._is_as_good(plan):
            self._best, self._rejected = plan, False
            if plan.surcharge > min(MOST_SURCHARGE, self.wanted_gap / 4) * self.size:
                raise TooCoarse
        self._record()
        return better

    def reject_broken_plan(self) -> bool:
        """If the best plan is the first to fail its check, let the next replace it at any cost.

        All further solves are then tight.
        """
        if self._strict or self.is_feasible:
            return False
        self._strict = self._rejected = True
        return True

    def prove(self, bound: float) -> None:
        """Keep a lower bound on the cost of all plans, if it is the highest so far."""
        if bound > self._bound and math.isfinite(bound):
            self._bound = float(bound)
            self._record()

    def keep_milp(self, milp: Milp) -> None:
        self._milp = milp

    def watch(self, watcher: Callable[[Search], None]) -> None:
        """Have a function called at each `announce`, such as the log's or the checkpoint's."""
        self._watchers.append(watcher)

    def announce(self) -> None:
        """Tell the watchers, once a solve has been made use of."""
        for watcher in self._watchers if self._best else ():
            watcher(self)

    def _allowed(self, request: Request) -> Request:
        self.check_time()
        return replace(
            request,
            seconds=min(request.seconds, self.clock.left),
            slack=self.allowed_slack(request.slack),
            strict=request.strict or self._strict,
        )

    def _counted(self, outcome: Outcome) -> Outcome:
        self._solves += 1
        if self.master and outcome.primal is not None and outcome.duals is not None:
            self.master.learn(outcome.primal, outcome.duals)
        return outcome

    def _is_as_good(self, plan: Plan) -> bool:
        # A loose LP's plan is no answer, even if it happens to cost a little less.
        loose = self.plan.slack if plan.slack == 0 else 0
        margin = (loose + 1e-9) * self.size
        return plan.prices is not None and plan.cost <= self.plan.cost + margin

    def _record(self) -> None:
        if self._best is None:
            return
        if self._bound > self._best.cost + LEAST_GAP / 2 * self.size and self.is_feasible:
            self._contradicted = True
        if self.steps and self.steps[-1].solves == self._solves:
            self.steps.pop()
        self.steps.append(self.reported)


# A ratio between what two plans have built by some period, and the share of the whole cost that
# this difference must be worth. The first is beyond the noise of a descent on large LPs.
DIFFERENT, VERY_DIFFERENT = (1.25, 5e-4), (2.0, 5e-3)


class Difference(NamedTuple):
    """Where a plan differs most from another, and what each has built by then."""

    curve: int
    period: int
    own: float
    other: float


def difference(
    search: Search, state: Array, other: Array, degree: tuple[float, float] = DIFFERENT
) -> Difference | None:
    """Where two states differ by most money, or None if that is less than `degree`.

    `degree` is the ratio of the two amounts, and the share of the total cost that is at stake.
    """
    model, (ratio, share) = search.problem.model, degree
    own, others = model.reached(state[DRIVER]), model.reached(other[DRIVER])
    prices = model.most_weight * np.maximum(*(model.factors(s[DRIVER]) for s in (state, other)))
    # An output has no price of its own, and the purchases behind it show in the spend.
    amounts = np.where(model.from_output[:, None], [state[SPEND], other[SPEND]], [own, others])
    worth = prices * np.abs(amounts[0] - amounts[1])
    worth *= amounts.max(axis=0) >= ratio * amounts.min(axis=0)
    k, p = map(int, np.unravel_index(worth.argmax(), worth.shape))
    if worth[k, p] < share * search.size:
        return None
    pair = amounts[:, k, p]
    # An interior-point plan builds a trace of everything.
    return Difference(k, p, *np.where(pair > 1e-4 * pair.max(), pair, 0).tolist())


def nearest_rival(search: Search, gap: float) -> tuple[float, Difference] | None:
    """The cheapest very different plan that the search has met within a gap, and its extra cost."""
    for cost, state in sorted(search.met, key=lambda met: met[0]):
        if (extra := (cost - search.plan.cost) / search.size) > gap:
            break
        if found := difference(search, state, search.plan.state, VERY_DIFFERENT):
            return max(extra, 0), found
    return None


# The newest duals are kept, up to this many numbers.
MOST_NUMBERS = 8_000_000


@dataclass(frozen=True)
class WarmStart:
    """Plans and cuts in the units of the user's model, and in the presolved one's columns and rows.

    Nothing here has to be trusted: a plan is checked against the model before it is used, and a cut
    is computed anew from duals, which give a true one whatever they are.
    """

    shape: str = ""
    """A fingerprint of those columns and rows."""
    plans: list[Array] = field(default_factory=list)
    duals: list[Array] = field(default_factory=list)

    @classmethod
    def of(cls, search: Search, own_only: bool = False) -> WarmStart:
        """A search's plan and cuts, or only those cuts that it was not given."""
        scaling, master = search.presolved.scaling, search.master
        plans = [search.plan.primal * scaling.columns] if search.best else []
        duals = []
        if master:
            master.read_solutions()
            units = scaling.objective / scaling.rows[master.operation.rows]
            duals = [units * own for own in _newest(master.duals[master.inherited * own_only :])]
        return cls(shape_of(search), plans, duals)

    @classmethod
    def merged(cls, starts: Iterable[WarmStart]) -> WarmStart:
        """All that fit the last one which holds anything."""
        held = [start for start in starts if start.shape]
        like = [start for start in held if start.shape == held[-1].shape]
        plans, duals = ([a for m in like for a in getattr(m, part)] for part in ("plans", "duals"))
        return cls(held[-1].shape, _newest(plans), _newest(duals)) if held else cls()

    def give_to(self, search: Search, resumed: bool = False) -> None:
        """Add the cuts, and offer the cheapest plan that is feasible."""
        if self.shape != shape_of(search):
            return
        scaling, master = search.presolved.scaling, search.master
        if master:
            units = scaling.objective / scaling.rows[master.operation.rows]
            master.inherit([duals / units for duals in self.duals])
        plans = [search.problem.plan_of(primal / scaling.columns) for primal in self.plans]
        for plan in sorted(plans, key=lambda plan: plan.cost):
            if search.presolved.violation(plan.primal).is_tolerable:
                search.offer(replace(plan, is_resumed=resumed))
                break

    def to_bytes(self, **notes: Any) -> bytes:
        """NumPy's archive, which has a checksum. `notes` are JSON data."""
        file, header = io.BytesIO(), json.dumps({"shape": self.shape, **notes}).encode()
        arrays = {"plans": np.array(self.plans), "duals": np.array(self.duals)}
        np.savez(file, header=np.frombuffer(header, np.uint8), **arrays)  # type: ignore[arg-type]
        return file.getvalue()

    @classmethod
    def from_bytes(cls, data: bytes) -> WarmStart:
        """Runs no code. Raises ValueError if the data is damaged."""
        return read_archive(data)[0]


def read_archive(data: bytes) -> tuple[WarmStart, dict[str, Any]]:
    """A warm start and the notes that were saved with it."""
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            notes = json.loads(archive["header"].tobytes())
            plans, duals = (list(archive[part].astype(float)) for part in ("plans", "duals"))
        return WarmStart(str(notes.pop("shape")), plans, duals), notes
    # Damage shows in zipfile, NumPy or json, each with errors of its own.
    except Exception as error:
        raise ValueError(f"it is no whole archive of plans and cuts ({error})") from None


def shape_of(search: Search) -> str:
    rows = len(search.master.operation.rows) if search.master else 0
    return fingerprint(search.presolved.layout, rows)


def _newest(arrays: list[Array]) -> list[Array]:
    return arrays[-max(MOST_NUMBERS // max(len(arrays[0]), 1), 8) :] if arrays else []
