"""Our versions of `n.optimize()`, `create_model()` and `solve_model()`."""

from __future__ import annotations

import inspect
import logging
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

from pypsa import Network

from pypsa_learning.compat.networks import Optimizer, network_of
from pypsa_learning.compat.pypsa_api import (
    check_consistency,
    chosen_snapshots,
    linopy_as_in_pypsa,
    model_snapshots,
    option,
    restore_snapshot_name,
    verify_if_debugging,
    with_objective_constant,
)
from pypsa_learning.errors import raise_problems
from pypsa_learning.members.membership import members_of
from pypsa_learning.model.site_limits import add_site_limits
from pypsa_learning.model.unbuilt_limits import check_limits_are_built
from pypsa_learning.network.assigning import assign_capacities
from pypsa_learning.network.attach import Attachment, attach, detach
from pypsa_learning.network.baselines import storage_cycling_by_period
from pypsa_learning.network.build import add_curves, membership_to_solve
from pypsa_learning.network.current_model import build_of, switched_off
from pypsa_learning.network.infeasibility import log_infeasibilities
from pypsa_learning.network.patches import arguments_of, original
from pypsa_learning.network.recording import record
from pypsa_learning.network.searching import MYOPIC
from pypsa_learning.network.solver_arguments import solver_choice
from pypsa_learning.network.solver_session import solver_session
from pypsa_learning.network.solving import Solved, solve_attached
from pypsa_learning.network.trial import require_supported_versions
from pypsa_learning.parameters.options import FOR_ONE_CALL, options_for
from pypsa_learning.results import storage
from pypsa_learning.results.freshness import holds_fixed_plan
from pypsa_learning.results.report import Report, closing_line
from pypsa_learning.runtime.signals import signals_deferred
from pypsa_learning.solvers.interface import Clock

logger = logging.getLogger(__name__)

_SOLVE_ARGUMENTS = {
    "assign_all_duals",
    "compute_infeasibilities",
    "extra_functionality",
    "log_to_console",
    "model_kwargs",
    "solver_name",
    "solver_options",
}


@dataclass(frozen=True)
class Call:
    """One call of PyPSA's `optimize`, `create_model` or `solve_model`."""

    n: Network
    named: dict[str, Any]
    """The arguments that PyPSA's method names, defaults included."""
    others: dict[str, Any]
    """The keywords that it hands on to linopy."""
    learning: Any
    baseline: str | None = None
    clock: Clock = field(default_factory=Clock)


def optimize(self: Optimizer, *args: Any, learning: Any = None, **kwargs: Any) -> tuple[str, str]:
    named, others = arguments_of("__call__", *args, **kwargs)
    call = Call(network_of(self), with_objective_constant(named), others, learning)
    if _learns(call.n, learning):
        return _optimize(call)
    with switched_off(self):
        return original["__call__"](self, **call.named, **others)


def optimize_baseline(n: Network, baseline: str, arguments: dict[str, Any]) -> tuple[str, str]:
    """`n.optimize(**arguments)`, but without foresight of learning."""
    arguments = {"multi_investment_periods": n.has_periods} | arguments
    learning = arguments.pop("learning", None)
    if learning is False:
        raise_problems([f"A {baseline!r} run is priced on the curves. Leave out learning=False."])
    require_supported_versions()
    return _optimize(Call(n, *arguments_of("__call__", **arguments), learning, baseline))


def create_model(self: Optimizer, *args: Any, learning: Any = None, **kwargs: Any) -> Any:
    named, others = arguments_of("create_model", *args, **kwargs)
    call = Call(network_of(self), with_objective_constant(named), others, learning)
    build = build_of(self)
    if not _learns(call.n, learning):
        build.attachment = None
        return _pypsa_model(call)
    attachment = _build(call)
    build.pieces = add_curves(call.n, attachment)
    return call.n.model


def solve_model(
    self: Optimizer, *args: Any, learning: Any = None, **kwargs: Any
) -> tuple[str, str]:
    n, build = network_of(self), build_of(self)
    if build.attachment is not None and learning is False:
        detach(n.model, build.attachment)
        build.attachment = None
    if build.attachment is not None:
        call = Call(n, *arguments_of("solve_model", *args, **kwargs), learning)
        _refuse_unknown_arguments(call, "solve_model")
        status = _solve(call, build.attachment)
        verify_if_debugging(n)
        return status
    if learning is not False and _learns(n, learning):
        logger.warning("This model was built without learning. Call create_model() again for it.")
    return original["solve_model"](self, *args, **kwargs)


def _optimize(call: Call) -> tuple[str, str]:
    n = call.n
    _refuse_unknown_arguments(call, "__call__")
    check_consistency(n)
    with storage_cycling_by_period(n) if call.baseline == MYOPIC else nullcontext():
        attachment = _build(_as_create_model(call))
    status = _solve(call, attachment)
    if status[1] == "infeasible" and call.named["compute_infeasibilities"]:
        log_infeasibilities(n.model)
    return status


def _refuse_unknown_arguments(call: Call, method: str) -> None:
    """A newer PyPSA may take an argument that would otherwise be dropped without a word."""
    parameters = inspect.signature(original[method]).parameters
    handled = _SOLVE_ARGUMENTS.union(inspect.signature(original["create_model"]).parameters)
    raise_problems(
        [
            f"`{key}` is newer than this version of pypsa_learning, which would ignore it. Leave "
            "it out, or upgrade pypsa_learning."
            for key, value in call.named.items()
            if key not in handled and value is not parameters[key].default
        ]
    )


def _as_create_model(call: Call) -> Call:
    """The call that PyPSA's `optimize` makes to `create_model`."""
    for_model = inspect.signature(original["create_model"]).parameters
    named = {key: value for key, value in call.named.items() if key in for_model}
    others = call.named["model_kwargs"]
    if others is None:
        others = option("params.optimize.model_kwargs")
    return replace(call, named=named | {"consistency_check": False}, others=others)


def _build(call: Call) -> Attachment:
    n, build = call.n, build_of(call.n.optimize)
    stored = {k: v for k, v in storage.load(n).options.items() if k not in FOR_ONE_CALL}
    options = options_for(stored, call.learning)
    snapshots = chosen_snapshots(n, call.named["snapshots"])
    membership = membership_to_solve(n, snapshots, call.named["multi_investment_periods"])
    build.attachment = build.pieces = None
    _pypsa_model(call)
    with linopy_as_in_pypsa():
        build.attachment = attach(n, membership, options, snapshots)
    return build.attachment


def _pypsa_model(call: Call) -> Any:
    restore_snapshot_name(call.n)
    model = original["create_model"](call.n.optimize, **call.named, **call.others)
    add_site_limits(call.n)
    return model


def _solve(call: Call, attachment: Attachment) -> tuple[str, str]:
    n, named, clock = call.n, call.named, call.clock
    options = options_for(attachment.options.stated(), call.learning)
    solver = named["solver_name"], named["solver_options"], named.get("log_to_console")
    choice, solver_limit = solver_choice(*solver, call.others)
    clock.limit = min(options.time_limit or solver_limit, solver_limit)
    if named["extra_functionality"]:
        named["extra_functionality"](n, model_snapshots(n))
    check_limits_are_built(n)
    with linopy_as_in_pypsa(), solver_session(n.model, attachment, choice) as opened:
        solved = solve_attached(n, attachment, options, opened, clock, call.baseline)
    if not isinstance(solved, Solved):
        storage.update(n, solution=None)
        return solved
    with signals_deferred():
        report = _hand_over(call, attachment, solved)
    logger.info(closing_line(report, None if call.baseline else options.gap))
    return "ok", report.condition


def _hand_over(call: Call, attachment: Attachment, solved: Solved) -> Report:
    """Take the solution from the model into the network."""
    n = call.n
    build_of(n.optimize).pieces = solved.pieces
    assign_capacities(n)
    n.optimize.assign_duals(call.named["assign_all_duals"])
    n.optimize.post_processing()
    report = replace(solved.report, seconds=call.clock.elapsed)
    record(n, attachment, replace(solved, report=report))
    return report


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
    require_supported_versions()
    if members_of(n, technologies)["extendable"].any():
        return True
    level = logging.INFO if holds_fixed_plan(n) else logging.WARNING
    logger.log(level, "No member of a technology is extendable, so nothing learns in this run.")
    return False
