"""Have PyPSA build its model, and remember what we have added to it."""

from __future__ import annotations

import logging
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
from pypsa import Network

from pypsa_learning.compat.pypsa_api import (
    BUILD,
    allow_partial_solve,
    check_consistency,
    chosen_snapshots,
    linopy_as_in_pypsa,
    model_snapshots,
    modelled,
    restore_snapshot_name,
)
from pypsa_learning.errors import LearningError, raise_problems
from pypsa_learning.formulation.piecewise import Pieces
from pypsa_learning.history import storage
from pypsa_learning.history.replay import continuity_warnings, stored_membership
from pypsa_learning.members.input_warnings import input_warnings
from pypsa_learning.members.membership import Membership
from pypsa_learning.model.attach import PREFIX, Attachment, attach, check_input_costs, withdraw
from pypsa_learning.model.call import Call, original
from pypsa_learning.model.site_limits import add_site_limits, check_limits_are_built, site_limits
from pypsa_learning.model.special_runs import MYOPIC, storage_cycling_by_period
from pypsa_learning.parameters.options import FOR_ONE_CALL, Options, options_for
from pypsa_learning.results.written_costs import has_written_costs, input_costs

logger = logging.getLogger(__name__)


@dataclass
class Build:
    """What we know of the model that a network holds at the moment."""

    attachment: Attachment | None = None
    """None while the model is without learning."""
    curves: Any = None
    """What the network stored of its technologies when they were attached."""
    options: dict[str, Any] = field(default_factory=dict)
    """Those that were given for this model, before its solve."""
    pieces: Pieces | None = None
    is_ours: bool = False
    """False if PyPSA built it before this package was imported."""
    declined: bool = False
    """Whether the user has asked for this model without learning."""
    recorded: float | None = None
    """The objective of the plan that we have taken from it into the network."""
    had_written_costs: bool = False
    switched_off: bool = False
    in_workflow: bool = False
    """Whether one of PyPSA's workflows is running, which may solve several times."""
    was_interrupted: bool = False
    """Whether a signal has ended one of its solves."""

    def __reduce__(self) -> tuple[type[bytes], tuple[bytes]]:
        """As bytes, so that a pickled network opens where this package is not installed."""
        lasting = "attachment", "curves", "options", "pieces", "is_ours", "declined"
        return bytes, (pickle.dumps({name: getattr(self, name) for name in lasting}),)


def build(call: Call) -> Attachment:
    """The model that a call is to solve, with the learning cost still to be defined.

    Technologies take part whenever they were added, even inside `extra_functionality`.
    """
    n = call.n
    call.refuse_unknown_arguments()
    if call.method == "__call__":
        check_consistency(n)
        with storage_cycling_by_period(n) if call.baseline == MYOPIC else nullcontext():
            model_with_learning(call.as_create_model())
    else:
        _current_attachment(n)
    if call.named["extra_functionality"]:
        call.named["extra_functionality"](n, model_snapshots(n))
    check_limits_are_built(n)
    return _current_attachment(n)


def options_of(call: Call) -> Options:
    """The call's own override those given for its model, which override the stored ones."""
    return call.options(_stored_options(call.n) | build_of(call.n).options)


def model_with_learning(call: Call) -> Attachment:
    n, snapshots = call.n, chosen_snapshots(call.n, call.named["snapshots"])
    call.options(_stored_options(n))
    membership = _membership(n, snapshots, call.named["multi_investment_periods"])
    plain_model(call)
    return _attached(n, membership, snapshots)


def plain_model(call: Call) -> None:
    n, held = call.n, build_of(call.n)
    held.attachment = held.pieces = held.recorded = None
    held.is_ours, held.declined = True, call.learning is False or held.switched_off
    held.options = options_for({}, call.learning or None).given()
    restore_snapshot_name(n)
    if call.named["snapshots"] is not None:
        allow_partial_solve(n)
    with from_input_costs(n), site_limits(n):
        original["create_model"](n.optimize, **call.named, **call.others)


def adopt_model(n: Network) -> None:
    """Add what our `create_model` would have, if PyPSA built the model before we were imported."""
    if not (held := build_of(n)).is_ours:
        if f"{PREFIX}_state" in n.model.variables:
            raise LearningError("Another version built this model. Call create_model() again.")
        add_site_limits(n)
        held.is_ours = True


@contextmanager
def from_input_costs(n: Network) -> Iterator[Callable[[], None]]:
    """As `input_costs`, and note for the solve that costs were written."""
    build_of(n).had_written_costs |= has_written_costs(n)
    with input_costs(n) as take_back:
        yield take_back


def build_of(n: Network) -> Build:
    held = vars(n.optimize).get(BUILD)
    if not isinstance(held, Build):
        held = _unpickled(held) if held and isinstance(held, bytes) else Build()
        setattr(n.optimize, BUILD, held)
    return held


@contextmanager
def switched_off(n: Network) -> Iterator[None]:
    """While PyPSA's own code builds and solves for a call with `learning=False`."""
    held = build_of(n)
    before, held.switched_off = held.switched_off, True
    try:
        yield
    finally:
        held.switched_off = before


def _stored_options(n: Network) -> dict[str, Any]:
    return {key: value for key, value in storage.load(n).options.items() if key not in FOR_ONE_CALL}


def _stored_curves(n: Network) -> Any:
    stored = storage.load(n)
    return stored.technologies, stored.history, stored.year


def _current_attachment(n: Network) -> Attachment:
    held = build_of(n)
    if held.attachment is not None and held.curves == _stored_curves(n):
        return held.attachment
    adopt_model(n)
    snapshots, with_periods = modelled(n)
    membership = _membership(n, snapshots, with_periods)
    if held.attachment is not None:
        withdraw(n.model, held.attachment)
        held.attachment = held.pieces = None
    check_input_costs(n.model, membership)
    return _attached(n, membership, snapshots)


def _attached(n: Network, membership: Membership, snapshots: pd.Index) -> Attachment:
    held = build_of(n)
    options = options_for(_stored_options(n), held.options)
    with linopy_as_in_pypsa():
        held.attachment, held.curves = attach(n, membership, options, snapshots), _stored_curves(n)
    return held.attachment


def _unpickled(held: bytes) -> Build:
    """The model of another version counts as built without learning, and is to be built again."""
    try:
        return Build(**pickle.loads(held))
    except (AttributeError, ImportError, TypeError):
        return Build()


def _membership(n: Network, snapshots: pd.Index, multi_investment_periods: bool) -> Membership:
    if n.has_periods and not multi_investment_periods:
        raise_problems(
            [
                "The network has investment periods, and learning needs them modelled. "
                "Pass multi_investment_periods=True, or learning=False."
            ]
        )
    membership = stored_membership(n, snapshots.unique("period") if n.has_periods else None)
    for warning in input_warnings(n, membership) + continuity_warnings(n, membership):
        logger.warning(warning)
    return membership
