"""Our versions of `n.optimize()`, `create_model()`, `solve_model()` and `assign_solution()`.

Each decides whether anything learns. If so it hands the call to `solve.py`, and otherwise to PyPSA.
Technologies may also appear while PyPSA's own `optimize` is running. The model is then taken over
(see `model.build.Turn`), so that PyPSA's call of `model.solve()` comes to us.
"""

from __future__ import annotations

import inspect
import logging
import weakref
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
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
from pypsa_learning.errors import LearningError
from pypsa_learning.history import storage
from pypsa_learning.history.replay import holds_fixed_plan, stored_members
from pypsa_learning.integration.version_check import require_supported_versions
from pypsa_learning.members.membership import planned_state
from pypsa_learning.model.attach import Attachment, add_curves, detach, target_prices, withdraw
from pypsa_learning.model.build import (
    Turn,
    adopt_model,
    build_of,
    changing_curves,
    from_input_costs,
    handover_of,
    model_with_learning,
    note_as_built,
    plain_model,
    switched_off,
    warn_of_unseen_edits,
)
from pypsa_learning.model.call import Call, original
from pypsa_learning.model.outlook import with_outlook_read
from pypsa_learning.model.write_back import (
    Answer,
    assign_capacities,
    record,
    replace_report,
    warn_of_made_up_bounds,
)
from pypsa_learning.parameters.options import options_for
from pypsa_learning.results.paid_costs import book_plain_plan
from pypsa_learning.results.report import Report
from pypsa_learning.results.written_costs import write_costs
from pypsa_learning.saved.least_cost import note_least_cost
from pypsa_learning.solve import Mode, run_mode

logger = logging.getLogger(__name__)


def optimize(self: Optimizer, *args: Any, **kwargs: Any) -> tuple[str, str]:
    """`n.optimize()`. Without learning, PyPSA runs it, and may yet hand the model to us."""
    call = Call.of(n := network_of(self), "__call__", *args, **kwargs)
    call = replace(call, named=with_objective_constant(call.named))
    if (workflow := build_of(n).workflow) and workflow.heard:
        raise KeyboardInterrupt
    if learns(n, call.learning):
        return run_mode(Mode(), call).status

    def then_take_over(n: Network, snapshots: pd.Index) -> None:
        if call.named["extra_functionality"]:
            call.named["extra_functionality"](n, snapshots)
        take_over(n, call.learning)
        note_as_built(n)
        _say_why_nothing_learns(n, call.learning)

    named = call.named | {"extra_functionality": then_take_over}
    declined = switched_off(n) if call.learning is False else nullcontext()
    with declined, from_input_costs(n) as take_back:
        build_of(n).is_unfinished = True
        try:
            status = original["__call__"](self, **named, **call.others)
        finally:
            build_of(n).is_unfinished = False
        if status[0] != "ok":
            take_back()
    return status


def create_model(self: Optimizer, *args: Any, **kwargs: Any) -> Any:
    """`create_model()`. With learning, the model is whole, with its curves in linear pieces."""
    call = Call.of(n := network_of(self), "create_model", *args, **kwargs)
    call = replace(call, named=with_objective_constant(call.named))
    if learns(n, call.learning):
        build_of(n).pieces = add_curves(n, model_with_learning(call))
    else:
        plain_model(call)
    if not build_of(n).is_unfinished:
        note_as_built(n)
    return n.model


def solve_model(self: Optimizer, *args: Any, **kwargs: Any) -> tuple[str, str]:
    """`solve_model()`, with the technologies as they are now, whenever the model was built."""
    call = Call.of(n := network_of(self), "solve_model", *args, **kwargs)
    build = build_of(n)
    handover_of(n.model).turn = Turn.THEIRS
    if build.attachment is not None and call.learning is False:
        with changing_curves(n):
            detach(n.model, build.attachment)
            build.attachment, build.declined = None, True
    extra_functionality = call.named["extra_functionality"]
    if extra_functionality and build.attachment is None and call.learning is not False:
        # It may add the first technologies.
        extra_functionality(n, model_snapshots(n))
        call = replace(call, named=call.named | {"extra_functionality": None})
    if _model_learns(n, call.learning):
        status = run_mode(Mode(), call).status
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
        handover = handover_of(n.model)
        handover.turn, handover.network = Turn.TAKEN_OVER, weakref.ref(n)


def solve_linopy_model(model: linopy.Model, *args: Any, **kwargs: Any) -> tuple[str, str]:
    """Our version of `model.solve()`, which is linopy's unless the model has been taken over."""
    handover = handover_of(model)
    n = handover.network() if handover.turn is Turn.TAKEN_OVER else None
    handover.turn = Turn.THEIRS
    if n is None or n.model is not model:
        return original["solve"](model, *args, **kwargs)
    given = dict(zip(list(inspect.signature(original["solve"]).parameters)[1:], args, strict=False))
    given |= kwargs
    call = Call.of(n, "solve_model", solver_name=given.pop("solver_name", None), solver_options={})
    return run_mode(Mode(), replace(call, others=given)).status


def assign_result(model: linopy.Model, *args: Any, **kwargs: Any) -> Any:
    """Newer versions of linopy let a solution reach a model without `model.solve()`."""
    handover_of(model).turn = Turn.THEIRS
    return original["assign_result"](model, *args, **kwargs)


def assign_solution(self: Optimizer) -> None:
    """Reached by solves that we did not run: without learning, or by `n.model.solve()`."""
    build = build_of(n := network_of(self))
    if build.attachment and handover_of(n.model).turn is Turn.RECORDED:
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


def call_for(n: Network, arguments: dict[str, Any]) -> Call:
    """`n.optimize(**arguments)` as our own functions make it: with all periods, and learning."""
    call = Call.of(n, "__call__", **{"multi_investment_periods": n.has_periods} | arguments)
    if call.learning is False:
        raise LearningError("This run is priced on the curves. Leave out learning=False.")
    require_supported_versions()
    warn_of_unseen_edits(n)
    return call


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
    """Whether the model as it stands is to be solved with learning. If not, it loses its curves."""
    build = build_of(n)
    if build.attachment is not None and build.curves[0] == storage.load(n).technologies:
        return True
    if learns(n, learning) and not build.declined:
        return True
    if build.attachment is not None:
        with changing_curves(n):
            withdraw(n.model, build.attachment)
            build.attachment = None
    return False


def _say_why_nothing_learns(n: Network, learning: Any) -> None:
    if learning is False or build_of(n).switched_off:
        return
    if not (technologies := storage.load(n).technologies):
        if learning:
            logger.warning("The network has no technologies to learn. Use n.learning.add(...).")
    elif not learns(n, learning):
        level = logging.INFO if holds_fixed_plan(n) else logging.WARNING
        logger.log(level, "No member of a technology is extendable, so nothing learns in this run.")
        if level == logging.WARNING and any(t.min_experience for t in technologies.values()):
            logger.warning("Nor is any min_experience enforced, as nothing can be built for it.")
    elif build_of(n).declined:
        logger.warning("This model was built without learning. Call create_model() again for it.")


def _price_external_plan(n: Network, attachment: Attachment) -> None:
    """Store the results of a plan from `n.model.solve()`, with its cost on the exact curves."""
    variables, share = attachment.variables, attachment.share_in(n.model)
    modelled = n.model.variables[variables.variable].solution[-1].item() * variables.cost_unit
    state, own = planned_state(n, attachment.membership, attachment.snapshots), objective_of(n)
    exact = own + share * (attachment.membership.cost_model.cost(state) - modelled)
    set_objective(n, exact)
    warn_of_made_up_bounds(attachment, pieces := build_of(n).pieces, state)
    report = Report("external", exact, model_objective=own, condition="suboptimal")
    prices = partial(target_prices, n.model, attachment)
    record([Answer(n, attachment, prices, pieces=pieces)], report)
    if share == 1:
        note_least_cost(n, attachment.snapshots, None, None)
    logger.info("The plan is priced on the exact curves. For a proven gap, use solve_model().")
