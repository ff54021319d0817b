"""One solve with learning, from the top down. Read this first."""

from __future__ import annotations

import logging
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from pypsa_learning.methods.problem import Task
from pypsa_learning.methods.run import METHODS, needs_careful_presolve, run
from pypsa_learning.methods.search import Ending, Method, Search, WarmStart
from pypsa_learning.model.build import build, from_input_costs, options_of
from pypsa_learning.model.call import Call
from pypsa_learning.model.infeasibility import name_growth_limits
from pypsa_learning.model.matrices import Matrices, log_pooling
from pypsa_learning.model.recording import record
from pypsa_learning.model.solver_session import solver_session, write_files
from pypsa_learning.model.special_runs import special_method, steered
from pypsa_learning.model.write_back import postsolve, write_failure
from pypsa_learning.results.report import closing_line
from pypsa_learning.runtime import Progress, Signals
from pypsa_learning.saved.checkpoint import Checkpoint

logger = logging.getLogger(__name__)


class Solved(NamedTuple):
    """PyPSA's status and condition, and what the call has added to its `warm_start`."""

    status: str
    condition: str
    found: WarmStart = WarmStart()


def solve(call: Call) -> Solved:
    """Solve a network with learning, and leave the plan and its results in it."""
    with from_input_costs(call.n) as take_back, Signals() as signals:
        # Build: PyPSA's model, with the curves' state and the user's own constraints.
        attachment, options = build(call), options_of(call)
        with solver_session(call, attachment, options, signals) as solver:
            # Extract: the model as matrices, and the learning cost as a function of them.
            matrices = Matrices(call.n, attachment, solver)
            task = steered(matrices.task(options), matrices, call.baseline)
            special = special_method(matrices, call.baseline)
            checkpoint = _checkpoint(matrices, task, bool(special))

            # Presolve: pool the vintages, and scale.
            presolved = checkpoint.presolve(task) if checkpoint else task.presolve(careful=False)
            log_pooling(matrices, presolved)

            # Run the method, which finds a plan and proves its gap.
            attempt = partial(
                watched, special or METHODS[task.options.method], checkpoint, call.warm_start
            )
            search = Search(task, presolved, solver, call.clock)
            ending = attempt(search)

            # Check the plan against the user's own model.
            search, ending = check(search, ending, attempt)
            if "infeasible" in ending.condition and not ending.has_plan:
                name_growth_limits(matrices, search)
            signals.hold()

        # Postsolve: the plan and its prices, in the user's own variables.
        if not ending.has_plan:
            write_failure(call, attachment, solver, ending.condition)
            write_files(call.n.model, solver, signals)
            take_back()
            return Solved("warning", ending.condition)
        report = postsolve(matrices, search, ending, call.baseline or options.method)
        write_files(call.n.model, solver, signals)

        # Record: PyPSA takes the solution from the model, and we add our results.
        report = record(call, attachment, report, search, signals)
    logger.info(closing_line(report, None if call.baseline or task.credit else options.gap))
    found = WarmStart() if call.warm_start is None else WarmStart.of(search, own_only=True)
    return Solved("ok", report.condition, found)


def watched(
    method: Method, checkpoint: Checkpoint | None, warm_start: WarmStart | None, search: Search
) -> Ending:
    """Run a method from what earlier solves have left, and show and save how it gets on."""
    if search.solver.features.advice and not search.solves:
        logger.warning(search.solver.features.advice)
    with Progress() as progress:
        search.watch(progress.follow)
        replay = checkpoint.resume(search) if checkpoint else None
        if warm_start:
            warm_start.give_to(search)
        ending = run(replay or method, search)
    if checkpoint and ending.has_plan and not replay:
        checkpoint.save(search, ending)
    return ending


def check(
    search: Search, ending: Ending, attempt: Callable[[Search], Ending]
) -> tuple[Search, Ending]:
    """Search once more, with a careful presolve, if the first one may have spoilt the plan."""
    if not needs_careful_presolve(search, ending):
        return search, ending
    logger.info("Learning: solving again with exact costs, and in finer units.")
    presolved = search.task.presolve(careful=True)
    second = Search(search.task, presolved, search.choice, search.clock, search.solves)
    again = attempt(second)
    return (second, again) if again.has_plan or not ending.has_plan else (search, ending)


def _checkpoint(matrices: Matrices, task: Task, is_special: bool) -> Checkpoint | None:
    if (path := task.options.checkpoint) is None:
        return None
    checkpoint = Checkpoint(path)
    if is_special:
        logger.warning("The checkpoint is not used in a myopic or near-optimal run.")
        return None
    checkpoint.open(task.program, matrices.share, matrices.attachment.membership.cost_model)
    return checkpoint
