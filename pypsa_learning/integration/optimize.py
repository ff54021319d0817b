"""Our versions of `n.optimize()`, `create_model()`, `solve_model()` and `assign_solution()`."""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import Any

from pypsa import Network

from pypsa_learning.compat.networks import Optimizer, network_of, objective_of, set_objective
from pypsa_learning.compat.pypsa_api import verify_if_debugging, with_objective_constant
from pypsa_learning.errors import raise_problems
from pypsa_learning.integration.version_check import require_supported_versions
from pypsa_learning.members.membership import members_of
from pypsa_learning.model.attach import Attachment, add_curves, detach
from pypsa_learning.model.build import build_of, model_with_learning, plain_model, switched_off
from pypsa_learning.model.call import Call, original
from pypsa_learning.model.recording import assign_capacities, replace_report, store_results
from pypsa_learning.model.write_back import warn_of_made_up_bounds
from pypsa_learning.parameters.options import options_for
from pypsa_learning.results import storage
from pypsa_learning.results.freshness import holds_fixed_plan
from pypsa_learning.results.paid_costs import book_plain_plan
from pypsa_learning.results.report import Report
from pypsa_learning.results.table import planned_state
from pypsa_learning.solve import solve

logger = logging.getLogger(__name__)


def optimize(self: Optimizer, *args: Any, **kwargs: Any) -> tuple[str, str]:
    call = Call.of(network_of(self), "__call__", *args, **kwargs)
    call = replace(call, named=with_objective_constant(call.named))
    if learns(call.n, call.learning):
        return solve(call)[:2]
    with switched_off(call.n):
        return original["__call__"](self, **call.named, **call.others)


def create_model(self: Optimizer, *args: Any, **kwargs: Any) -> Any:
    call = Call.of(n := network_of(self), "create_model", *args, **kwargs)
    call = replace(call, named=with_objective_constant(call.named))
    if learns(n, call.learning):
        build_of(n).pieces = add_curves(n, model_with_learning(call))
    else:
        plain_model(call)
    return n.model


def solve_model(self: Optimizer, *args: Any, **kwargs: Any) -> tuple[str, str]:
    call = Call.of(n := network_of(self), "solve_model", *args, **kwargs)
    build = build_of(n)
    if build.attachment is not None and call.learning is False:
        detach(n.model, build.attachment)
        build.attachment = None
    if build.attachment is not None:
        status = solve(call)[:2]
        verify_if_debugging(n)
        return status
    if learns(n, call.learning):
        logger.warning("This model was built without learning. Call create_model() again for it.")
    return original["solve_model"](self, **call.named, **call.others)


def assign_solution(self: Optimizer) -> None:
    """Reached by solves that we did not run: without learning, or by `n.model.solve()`."""
    n = network_of(self)
    if storage.KEY not in n.meta:
        original["assign_solution"](self)
        book_plain_plan(n)
    elif attachment := build_of(n).attachment:
        assign_capacities(n)
        _price_external_plan(n, attachment)
    elif holds_fixed_plan(n):
        original["assign_solution"](self)
        replace_report(n, Report("dispatch", objective_of(n)))
    else:
        assign_capacities(n)
        book_plain_plan(n)
        storage.update(n, solution=None)


def call_for(n: Network, arguments: dict[str, Any], baseline: str | None = None) -> Call:
    """`n.optimize(**arguments)` as our own functions make it: with all periods, and learning."""
    call = Call.of(n, "__call__", **{"multi_investment_periods": n.has_periods} | arguments)
    if call.learning is False:
        raise_problems(["This run is priced on the curves. Leave out learning=False."])
    require_supported_versions()
    return replace(call, baseline=baseline)


def learns(n: Network, learning: Any) -> bool:
    """Whether a model of this network has anything to learn about."""
    if learning is False or build_of(n).switched_off:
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


def _price_external_plan(n: Network, attachment: Attachment) -> None:
    variables, share = attachment.variables, attachment.share_in(n.model)
    modelled = n.model.variables[variables.variable].solution[-1].item() * variables.cost_unit
    state, own = planned_state(n, attachment.membership, attachment.snapshots), objective_of(n)
    exact = own + share * (attachment.membership.cost_model.cost(state) - modelled)
    set_objective(n, exact)
    warn_of_made_up_bounds(attachment, pieces := build_of(n).pieces, state)
    report = Report("external", exact, model_objective=own, condition="suboptimal")
    store_results(n, attachment, report, share == 1, pieces=pieces)
    logger.info("The plan is priced on the exact curves. For a proven gap, use solve_model().")
