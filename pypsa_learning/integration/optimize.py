"""Our versions of `n.optimize()`, `create_model()`, `solve_model()` and `assign_solution()`."""

from __future__ import annotations

import inspect
import logging
import weakref
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import linopy
import pandas as pd
from pypsa import Network

from pypsa_learning.compat.pypsa_api import (
    Optimizer,
    model_snapshots,
    network_of,
    objective_of,
    set_objective,
    verify_if_debugging,
    with_objective_constant,
)
from pypsa_learning.errors import raise_problems
from pypsa_learning.history import storage
from pypsa_learning.history.earlier_plans import holds_fixed_plan, stored_members
from pypsa_learning.integration.version_check import require_supported_versions
from pypsa_learning.model.attach import Attachment, add_curves, detach, withdraw
from pypsa_learning.model.build import (
    adopt_model,
    build_of,
    from_input_costs,
    model_with_learning,
    plain_model,
    switched_off,
)
from pypsa_learning.model.call import Call, original
from pypsa_learning.model.outlook import with_outlook_read
from pypsa_learning.model.recording import assign_capacities, replace_report, store_results
from pypsa_learning.model.write_back import warn_of_made_up_bounds
from pypsa_learning.parameters.options import options_for
from pypsa_learning.results.paid_costs import book_plain_plan
from pypsa_learning.results.report import Report
from pypsa_learning.results.table import planned_state
from pypsa_learning.results.written_costs import write_costs
from pypsa_learning.solve import solve

logger = logging.getLogger(__name__)

# By the identity of a model's variables, as a model takes no attribute and no weak reference.
_taken_over: dict[int, weakref.ref[Network]] = {}


def optimize(self: Optimizer, *args: Any, **kwargs: Any) -> tuple[str, str]:
    call = Call.of(n := network_of(self), "__call__", *args, **kwargs)
    call = replace(call, named=with_objective_constant(call.named))
    if build_of(n).in_workflow and build_of(n).was_interrupted:
        raise KeyboardInterrupt
    if learns(n, call.learning):
        return solve(call)[:2]

    def then_take_over(n: Network, snapshots: pd.Index) -> None:
        if call.named["extra_functionality"]:
            call.named["extra_functionality"](n, snapshots)
        take_over(n, call.learning)
        _say_why_nothing_learns(n, call.learning)

    named = call.named | {"extra_functionality": then_take_over}
    declined = switched_off(n) if call.learning is False else nullcontext()
    with declined, from_input_costs(n) as take_back:
        status = original["__call__"](self, **named, **call.others)
        if status[0] != "ok":
            take_back()
    return status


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
    _taken_over.pop(id(n.model.variables), None)
    if build.attachment is not None and call.learning is False:
        detach(n.model, build.attachment)
        build.attachment, build.declined = None, True
    if (
        build.attachment is None
        and call.learning is not False
        and call.named["extra_functionality"]
    ):
        # It may add the first technologies.
        call.named["extra_functionality"](n, model_snapshots(n))
        call = replace(call, named=call.named | {"extra_functionality": None})
    if _model_learns(n, call.learning):
        status = solve(call)[:2]
        verify_if_debugging(n)
        return status
    _say_why_nothing_learns(n, call.learning)
    return original["solve_model"](self, **call.named, **call.others)


def take_over(n: Network, learning: Any = None) -> None:
    """Make the next solve of the network's model ours, even by `n.model.solve()`.

    That is how PyPSA's own `n.optimize()` goes on after `extra_functionality` has imported us, or
    has added the first technologies. `learning` holds options for that solve.
    """
    if learning is False or build_of(n).switched_off:
        return
    adopt_model(n)
    build_of(n).options |= options_for({}, with_outlook_read(learning)).given()
    if _model_learns(n, learning):
        _taken_over[id(n.model.variables)] = weakref.ref(n)
        weakref.finalize(n.model.variables, _taken_over.pop, id(n.model.variables), None)


def solve_linopy_model(model: linopy.Model, *args: Any, **kwargs: Any) -> tuple[str, str]:
    owner = _taken_over.pop(id(model.variables), None)
    if (n := owner() if owner else None) is None or n.model is not model:
        return original["solve"](model, *args, **kwargs)
    given = dict(zip(list(inspect.signature(original["solve"]).parameters)[1:], args, strict=False))
    given |= kwargs
    call = Call.of(n, "solve_model", solver_name=given.pop("solver_name", None), solver_options={})
    return solve(replace(call, others=given))[:2]


def assign_solution(self: Optimizer) -> None:
    """Reached by solves that we did not run: without learning, or by `n.model.solve()`."""
    build = build_of(n := network_of(self))
    if build.attachment and build.recorded == n.model.objective.value:
        assign_capacities(n)
        return
    if storage.KEY not in n.meta:
        original["assign_solution"](self)
        book_plain_plan(n)
    elif build.attachment:
        assign_capacities(n)
        _price_external_plan(n, build.attachment)
    elif holds_fixed_plan(n):
        original["assign_solution"](self)
        replace_report(n, Report("dispatch", objective_of(n)))
    else:
        assign_capacities(n)
        book_plain_plan(n)
        storage.update(n, solution=None)
    stored = storage.load(n).options if storage.KEY in n.meta else {}
    if (stored | build.options).get("write_costs", build.had_written_costs):
        write_costs(n)
    build.had_written_costs = False


def call_for(n: Network, arguments: dict[str, Any], baseline: str | None = None) -> Call:
    """`n.optimize(**arguments)` as our own functions make it: with all periods, and learning."""
    call = Call.of(n, "__call__", **{"multi_investment_periods": n.has_periods} | arguments)
    if call.learning is False:
        raise_problems(["This run is priced on the curves. Leave out learning=False."])
    require_supported_versions()
    return replace(call, baseline=baseline)


def learns(n: Network, learning: Any) -> bool:
    """Whether a new model of this network has anything to learn about."""
    if learning is False or build_of(n).switched_off:
        return False
    options_for({}, learning or None)
    if not storage.load(n).technologies:
        return False
    require_supported_versions()
    return bool(stored_members(n)["extendable"].any())


def _model_learns(n: Network, learning: Any) -> bool:
    build = build_of(n)
    if build.attachment is not None and build.curves[0] == storage.load(n).technologies:
        return True
    if learns(n, learning) and not build.declined:
        return True
    if build.attachment is not None:
        withdraw(n.model, build.attachment)
        build.attachment = None
    return False


def _say_why_nothing_learns(n: Network, learning: Any) -> None:
    if learning is False or build_of(n).switched_off:
        return
    if not storage.load(n).technologies:
        if learning:
            logger.warning("The network has no technologies to learn. Use n.learning.add(...).")
    elif not learns(n, learning):
        level = logging.INFO if holds_fixed_plan(n) else logging.WARNING
        logger.log(level, "No member of a technology is extendable, so nothing learns in this run.")
    elif build_of(n).declined:
        logger.warning("This model was built without learning. Call create_model() again for it.")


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
