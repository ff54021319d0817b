"""Our versions of `n.optimize()`, `create_model()` and `solve_model()`."""

from __future__ import annotations

import inspect
import logging
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import pypsa
from pypsa import Network
from pypsa.common import as_index

from pypsa_learning.errors import raise_problems
from pypsa_learning.members.membership import members_of
from pypsa_learning.network.assigning import assign_capacities
from pypsa_learning.network.attach import Attachment, attach, detach
from pypsa_learning.network.baselines import storage_cycling_by_period
from pypsa_learning.network.build import add_curves, membership_to_solve, options_for
from pypsa_learning.network.current_model import build_of, switched_off
from pypsa_learning.network.patches import (
    Optimizer,
    arguments_of,
    linopy_as_in_pypsa,
    model_snapshots,
    network_of,
    original,
    resolve_objective_constant,
)
from pypsa_learning.network.recording import holds_fixed_plan, record
from pypsa_learning.network.site_limits import add_site_limits
from pypsa_learning.network.solver_arguments import solver_choice
from pypsa_learning.network.solving import MYOPIC, Solved, solve_attached
from pypsa_learning.results import storage
from pypsa_learning.results.report import closing_line
from pypsa_learning.solvers.interface import Clock

logger = logging.getLogger(__name__)


def optimize(self: Optimizer, *args: Any, learning: Any = None, **kwargs: Any) -> tuple[str, str]:
    clock, (named, others) = Clock(), arguments_of("__call__", *args, **kwargs)
    # Resolved here so that PyPSA's notice about its default points at the caller, as before.
    constant = resolve_objective_constant(named["include_objective_constant"])
    named["include_objective_constant"] = constant
    n = network_of(self)
    if _learns(n, learning):
        return _optimize(n, named, others, learning, clock, None)
    with switched_off(self):
        return original["__call__"](self, **named, **others)


def optimize_baseline(n: Network, baseline: str, arguments: dict[str, Any]) -> tuple[str, str]:
    """`n.optimize(**arguments)`, but without foresight of learning."""
    arguments = {"multi_investment_periods": n.has_periods} | arguments
    learning = arguments.pop("learning", None)
    if learning is False:
        raise_problems([f"A {baseline!r} run is priced on the curves. Leave out learning=False."])
    return _optimize(n, *arguments_of("__call__", **arguments), learning, Clock(), baseline)


def _optimize(
    n: Network,
    named: dict[str, Any],
    others: dict[str, Any],
    learning: Any,
    clock: Clock,
    baseline: str | None,
) -> tuple[str, str]:
    n.consistency_check(strict=["unknown_buses", "maintenance", "phase_shift_bounds"])
    for_model = inspect.signature(original["create_model"]).parameters
    model_kwargs = named["model_kwargs"]
    if model_kwargs is None:
        model_kwargs = pypsa.options.params.optimize.model_kwargs
    arguments = {key: value for key, value in named.items() if key in for_model}
    with storage_cycling_by_period(n) if baseline == MYOPIC else nullcontext():
        _build(n, arguments | {"consistency_check": False}, model_kwargs, learning)
    status = _solve(n, named, others, None, clock, baseline)
    if status[1] == "infeasible" and named["compute_infeasibilities"]:
        # Only a solve through linopy leaves the solver's model behind for it to examine.
        n.model.solve(named["solver_name"] or pypsa.options.params.optimize.solver_name)
        logger.info(n.model.format_infeasibilities())
    return status


def create_model(self: Optimizer, *args: Any, learning: Any = None, **kwargs: Any) -> Any:
    named, others = arguments_of("create_model", *args, **kwargs)
    constant = resolve_objective_constant(named["include_objective_constant"])
    named["include_objective_constant"] = constant
    n, build = network_of(self), build_of(self)
    if not _learns(n, learning):
        build.attachment = None
        return _pypsa_model(n, named, others)
    attachment = _build(n, named, others, learning)
    build.pieces = add_curves(n, attachment)
    return n.model


def _build(n: Network, named: dict[str, Any], others: dict[str, Any], learning: Any) -> Attachment:
    options, build = options_for(storage.load(n).options, learning), build_of(n.optimize)
    snapshots = as_index(n, named["snapshots"], "snapshots")
    membership = membership_to_solve(n, snapshots, named["multi_investment_periods"])
    build.attachment = build.pieces = None
    _pypsa_model(n, named, others)
    with linopy_as_in_pypsa():
        build.attachment = attach(n, membership, options, snapshots)
    return build.attachment


def _pypsa_model(n: Network, named: dict[str, Any], others: dict[str, Any]) -> Any:
    model = original["create_model"](n.optimize, **named, **others)
    add_site_limits(n)
    return model


def solve_model(
    self: Optimizer, *args: Any, learning: Any = None, **kwargs: Any
) -> tuple[str, str]:
    n, build = network_of(self), build_of(self)
    if build.attachment is not None and learning is False:
        detach(n.model, build.attachment)
        build.attachment = None
    if build.attachment is not None:
        return _solve(n, *arguments_of("solve_model", *args, **kwargs), learning, Clock(), None)
    if learning is not False and _learns(n, learning):
        logger.warning("This model was built without learning. Call create_model() again for it.")
    return original["solve_model"](self, *args, **kwargs)


def _solve(
    n: Network,
    named: dict[str, Any],
    others: dict[str, Any],
    learning: Any,
    clock: Clock,
    baseline: str | None,
) -> tuple[str, str]:
    build = build_of(n.optimize)
    attachment = build.attachment
    assert attachment is not None
    options = options_for(attachment.options.stated(), learning)
    solver = named["solver_name"], named["solver_options"], named["log_to_console"]
    choice, solver_limit = solver_choice(*solver, others)
    clock.limit = min(options.time_limit or solver_limit, solver_limit)
    if named["extra_functionality"]:
        named["extra_functionality"](n, model_snapshots(n))
    with linopy_as_in_pypsa():
        solved = solve_attached(n, attachment, options, choice, clock, baseline)
    if not isinstance(solved, Solved):
        storage.update(n, solution=None)
        return solved
    build.pieces = solved.pieces
    assign_capacities(n)
    n.optimize.assign_duals(named["assign_all_duals"])
    n.optimize.post_processing()
    solved = replace(solved, report=replace(solved.report, seconds=clock.elapsed))
    record(n, attachment, solved)
    logger.info(closing_line(solved.report, None if baseline else options.gap))
    return "ok", solved.report.condition


def _learns(n: Network, learning: Any) -> bool:
    """Whether a model of this network has anything to learn about."""
    if learning is False or build_of(n.optimize).switched_off:
        return False
    technologies = storage.load(n).technologies
    if not technologies:
        if learning:
            options_for({}, learning)
            logger.warning("The network has no technologies to learn. Use n.learning.add(...).")
        return False
    if members_of(n, technologies)["extendable"].any():
        return True
    level = logging.INFO if holds_fixed_plan(n) else logging.WARNING
    logger.log(level, "No member of a technology is extendable, so nothing learns in this run.")
    return False
