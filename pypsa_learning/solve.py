"""One solve with learning, from the top down. Read this first.

`run_mode` prepares a call, lets a `Mode` search, and finishes what that has found. The class `Mode`
is itself the ordinary way to solve: the whole model, with foresight. Each other way, in `modes/`,
is a subclass that supplies its own `search`, and runs its LPs through the `Session`, which checks
every plan against the user's model.

Three words recur. A `Task` is a model as matrices with its exact cost function. A *method* looks
for plans and bounds for a task, and a `Search` keeps the best that it has offered.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

from pypsa import Network

from pypsa_learning.compat.pypsa_api import linopy_as_in_pypsa
from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import LearningError, raise_problems, some
from pypsa_learning.history import storage
from pypsa_learning.members.membership import planned_state
from pypsa_learning.methods.near_optimal import NearOptimal
from pypsa_learning.methods.problem import Task
from pypsa_learning.methods.run import METHODS, needs_careful_presolve, run
from pypsa_learning.methods.search import Ending, Method, Search, Stop, WarmStart, relative_gap
from pypsa_learning.model.attach import Attachment, add_curves, target_prices
from pypsa_learning.model.build import (
    build,
    build_of,
    from_input_costs,
    note_as_built,
    options_of,
    stored_options,
)
from pypsa_learning.model.call import Call, open_solver, write_files
from pypsa_learning.model.infeasibility import name_broken_limits
from pypsa_learning.model.matrices import Matrices, log_pooling
from pypsa_learning.model.outlook import steered
from pypsa_learning.model.write_back import (
    Answer,
    assign_plan,
    record,
    replace_report,
    report_of,
    write_failure,
    write_plan,
)
from pypsa_learning.parameters.options import Options
from pypsa_learning.results.report import Report, closing_line
from pypsa_learning.results.savings import kinks_of
from pypsa_learning.results.written_costs import write_costs
from pypsa_learning.runtime import Progress, Signals
from pypsa_learning.saved.checkpoint import Checkpoint
from pypsa_learning.saved.least_cost import check_model, note_least_cost
from pypsa_learning.settings import MOST_VIOLATION
from pypsa_learning.solvers.interface import Clock, SolverChoice

logger = logging.getLogger(__name__)


def run_mode(mode: Mode, call: Call) -> Found:
    """Solve a network in this mode, and leave the plan and its results in it."""
    call.refuse_unknown_arguments()
    raise_problems(_refusals(mode, call))
    with from_input_costs(call.n) as take_back, Signals() as signals:
        with mode.building(call) as built:
            attachment = build(built)
        if built.n is call.n and call.method == "__call__":
            note_as_built(call.n)
        with _prepared(mode, built, attachment, signals, call.n) as setup:
            try:
                found = mode.search(setup)
            except Stop as stop:
                found = Found(stop.condition)
            signals.hold()
        if found.report is None:
            _fail(call, setup, found.condition)
            take_back()
            return found
        report = _finish(call, setup, found, found.report)
    target = setup.options.wanted_gap(report.objective + setup.constant)
    has_target = mode.seeks_proof and setup.options.outlook is None
    logger.info(closing_line(report, target if has_target else None))
    return replace(found, report=report)


class Mode:
    """A way to solve. This one solves the whole model with foresight, as `n.optimize` does."""

    function = "n.optimize"
    """What the user calls, for messages."""
    name: str | None = None
    """What the report calls it, if not by the option `method`."""
    refuses: Mapping[str, str] = {}
    """The options and arguments that it cannot take, each with the reason."""
    cannot_limit_cost: str | None = None
    """The reason, if it cannot keep a constraint on the learning cost."""
    has_foresight = True
    """Whether its plans count on later savings."""
    seeks_proof = True
    """Whether it works on a bound until the option `gap` is reached."""

    def building(self, call: Call) -> AbstractContextManager[Call]:
        """The call whose model is built within the block. It may be one on a smaller network."""
        return nullcontext(call)

    def search(self, setup: Setup) -> Found:
        """Find the plans. Raising `Stop` says that there is none."""
        matrices = setup.matrices
        if matrices.limits_cost:
            if known := build_of(matrices.n).budget_from:
                check_model(matrices, known)
            return setup.found(*setup.search(setup.task, partial(_near_optimal, matrices)))
        task = steered(setup.task, matrices)
        method = METHODS[task.options.method]
        search, ending = setup.search(task, method, saves=True)
        notes = {"kinks": kinks} if (kinks := kinks_of(search)) else {}
        return setup.found(search, ending, is_least_cost=not task.credit, notes=notes)


@dataclass(frozen=True)
class Found:
    """What a mode's search has found."""

    condition: str
    """How it ended, in linopy's words."""
    report: Report | None = None
    """None without a plan. `run_mode` adds the mode's name, the gap, the solves and the time."""
    answers: Sequence[Answer] = ()
    """One for each network that is to hold a plan."""
    warm_start: WarmStart = field(default_factory=WarmStart)
    """The plans and cuts that the search has found, if the call shares them as a sweep does."""

    @property
    def status(self) -> tuple[str, str]:
        """The pair that `n.optimize` returns."""
        return "warning" if self.report is None else "ok", self.condition


@dataclass
class Session:
    """Runs and checks the searches of one call, which share its solver and its time."""

    solver: SolverChoice
    clock: Clock
    solves: int = 0
    interrupted: bool = False

    def run(
        self,
        search: Search,
        attempt: Callable[[Search], Ending],
        anew: Callable[[Search], Search] | None = None,
    ) -> tuple[Search, Ending]:
        """Make an attempt, and a second one if the presolve may have spoilt the first one's plan.

        `anew` makes the search for that, with a careful presolve. Returns the better of the two.
        """
        if search.solver.features.advice and not self.solves:
            logger.warning(search.solver.features.advice)
        tried: list[tuple[Search, Ending]] = []
        while True:
            before = search.solves
            tried.append((search, ending := attempt(search)))
            self.solves += search.solves - before
            self.interrupted |= ending.interrupted
            if not needs_careful_presolve(search, ending):
                return tried[0] if tried[0][1].has_plan and not ending.has_plan else tried[-1]
            logger.info("Learning: solving again with exact costs, and in finer units.")
            search = (anew or _careful_search)(search)

    def check_limits(self) -> None:
        """Between two searches: raise if the user has interrupted one, or if the time is up."""
        if self.interrupted:
            raise KeyboardInterrupt
        if self.clock.left <= 0:
            raise Stop("time_limit")


@dataclass
class Setup:
    """What a mode is given: a built model with its curves, and a solver that is ready."""

    mode: Mode
    call: Call
    """The call whose model was built. In a by-period run, that is one on a smaller network."""
    attachment: Attachment
    options: Options
    session: Session
    signals: Signals
    progress: Progress

    @cached_property
    def matrices(self) -> Matrices:
        """The model as arrays, which are read when they are first needed."""
        matrices = Matrices(self.call.n, self.attachment, self.session.solver)
        if matrices.limits_cost and (reason := self.mode.cannot_limit_cost):
            raise LearningError(
                f"{self.mode.function} cannot keep a limit on total cost: {reason}. Drop that "
                "constraint, or use n.optimize()."
            )
        return matrices

    @property
    def task(self) -> Task:
        """The whole model, as the methods take it."""
        return self.matrices.task(self.options)

    @property
    def constant(self) -> float:
        """What PyPSA has taken off the objective. Gaps are shares of the cost before that."""
        return self.attachment.share_in(self.call.n.model) * (self.call.n.objective_constant or 0)

    def search(self, task: Task, method: Method, saves: bool = False) -> tuple[Search, Ending]:
        """Presolve a task of the whole model, and run a method on it in view of the user.

        If it `saves`, the option `checkpoint` holds for it. Raises `Stop` if it finds no plan.
        """
        checkpoint = self._checkpoint(task, saves)
        presolved = checkpoint.presolve(task) if checkpoint else task.presolve()
        log_pooling(self.matrices, presolved)

        def attempt(search: Search) -> Ending:
            search.watch(self.progress.follow)
            replay = checkpoint.resume(search) if checkpoint else None
            if self.call.warm_start:
                self.call.warm_start.give_to(search)
            ending = run(replay or method, search)
            if checkpoint and ending.has_plan and not replay:
                checkpoint.save(search, ending)
            return ending

        first = Search(task, presolved, self.session.solver, self.session.clock)
        search, ending = self.session.run(first, attempt)
        if not ending.has_plan:
            if "infeasible" in ending.condition:
                name_broken_limits(self.matrices, search)
            raise Stop(ending.condition)
        return search, ending

    def found(
        self, search: Search, ending: Ending, is_least_cost: bool = False, **fields: Any
    ) -> Found:
        """Wrap what `search` has returned for `run_mode`. `fields` are further ones of `Answer`."""

        def assign() -> Array:
            write_plan(self.matrices, search, ending.condition)
            write_files(self.call.n.model, self.session.solver, self.signals)
            assign_plan(self.call.n, self.call.named["assign_all_duals"])
            return target_prices(self.call.n.model, self.attachment)

        answer = Answer(
            self.call.n,
            self.attachment,
            assign,
            is_least_cost=is_least_cost and math.isclose(self.matrices.share, 1),
            steps=search.steps,
            pieces=search.milp.pieces,
            **fields,
        )
        found = Found(ending.condition, report_of(self.matrices, search, ending), [answer])
        if self.call.warm_start is None:
            return found
        return replace(found, warm_start=WarmStart.of(search, own_only=True))

    def _checkpoint(self, task: Task, saves: bool) -> Checkpoint | None:
        if (path := task.options.checkpoint) is None:
            return None
        checkpoint = Checkpoint(path)
        if not saves:
            logger.warning("The checkpoint is not used in a myopic, market or near-optimal run.")
            return None
        checkpoint.open(task.program, self.matrices.share, self.attachment.membership.cost_model)
        return checkpoint


def _refusals(mode: Mode, call: Call) -> list[str]:
    """A message for each option or argument that the call gives and the mode cannot take."""
    given = call.options(stored_options(call.n)).given() | call.named | call.others
    return [
        f"{mode.function} cannot take `{key}`: {reason}. Leave it out, or use n.optimize()."
        for key, reason in mode.refuses.items()
        if given.get(key) is not None and given[key] is not False
    ]


@contextmanager
def _prepared(
    mode: Mode, built: Call, attachment: Attachment, signals: Signals, users: Network
) -> Iterator[Setup]:
    """Open the solver. If the block raises, a model of the user's own network is left whole."""
    options = options_of(built)
    model = built.n.model
    with open_solver(built, options, model.solver_dir) as solver, Progress() as progress:
        try:
            with linopy_as_in_pypsa():
                session = Session(solver, built.clock)
                yield Setup(mode, built, attachment, options, session, signals, progress)
        except BaseException as error:
            if built.n is users:
                add_curves(users, attachment)
                if isinstance(error, Exception):
                    write_files(model, solver, signals)
            raise


def _fail(call: Call, setup: Setup, condition: str) -> None:
    """Leave the network without results, and tell its model how the search has ended."""
    targets, hint = setup.attachment.targets.rows["name"].unique(), ""
    if "infeasible" in condition and len(targets):
        hint = f" Check that the min_experience of {some(targets)} can be met."
    logger.warning("Learning: no plan was found, as the solver ended with %r.%s", condition, hint)
    storage.update(call.n, solution=None)
    if setup.call.n is call.n:
        write_failure(call, setup.attachment, setup.session.solver, condition)
        write_files(call.n.model, setup.session.solver, setup.signals)


def _finish(call: Call, setup: Setup, found: Found, report: Report) -> Report:
    """Complete the report, say what is in doubt, and give each plan to its network."""
    mode, session, options, signals = setup.mode, setup.session, setup.options, setup.signals
    report = replace(
        report,
        method=mode.name or options.method,
        condition=found.condition,
        solves=session.solves,
        interrupted=report.interrupted or session.interrupted,
    )
    if report.lower_bound is not None:
        gap = relative_gap(report.objective, report.lower_bound, setup.constant)
        report = replace(report, gap=gap)
    if (report.max_violation or 0) > MOST_VIOLATION:
        logger.warning(
            "Not optimal: %s. Tighten the solver's tolerances or allow more time.", report.cause
        )
    if found.answers and report.price_error is None:
        logger.warning("An LP that gives marginal prices did not finish, so they are NaN.")
    has_outlook = options.outlook is not None
    record(
        found.answers, report, mode.has_foresight, solver=session.solver.name, outlook=has_outlook
    )
    for answer in found.answers:
        if options.write_costs:
            write_costs(answer.n)
        if answer.is_least_cost:
            whole = setup.matrices if answer.n is setup.call.n else None
            note_least_cost(answer.n, answer.attachment.snapshots, call, whole)
    closing: dict[str, Any] = {
        "seconds": session.clock.elapsed,
        "interrupted": report.interrupted or signals.heard,
    }
    for answer in found.answers:
        replace_report(answer.n, **closing)
        build_of(answer.n).had_written_costs = False
    return replace(report, **closing)


def _careful_search(search: Search) -> Search:
    presolved = search.task.presolve(careful=True)
    return Search(search.task, presolved, search.choice, search.clock, search.solves)


def _near_optimal(matrices: Matrices, search: Search) -> Ending:
    """The method for a model that limits the learning cost. It starts from the last plan."""
    n, attachment = matrices.n, matrices.attachment
    column = int(search.presolved.columns[matrices.columns[attachment.variables.cost]])
    unit = attachment.variables.cost_unit * search.presolved.scaling.columns[column]
    start = search.task.start.state if search.task.start else None
    if start is None and storage.load(n).solution:
        start = planned_state(n, attachment.membership, attachment.snapshots)
    return NearOptimal(attachment.membership.cost_model, column, unit, start)(search)
