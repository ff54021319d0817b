"""Have PyPSA build its model with our curves in it, and remember where that model stands.

Two notes hold all that outlives a call. A network's `Build` says what its model contains. The
model's own `Handover` says whose solve comes next or came last, since PyPSA's code runs between our
steps when learning is added from inside `extra_functionality`.
"""

from __future__ import annotations

import logging
import pickle
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

import linopy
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
from pypsa_learning.errors import LearningError
from pypsa_learning.formulation.piecewise import Pieces
from pypsa_learning.formulation.state import StateVariables
from pypsa_learning.history import storage
from pypsa_learning.history.replay import continuity_warnings, stored_membership
from pypsa_learning.members.input_warnings import input_warnings
from pypsa_learning.members.membership import Membership
from pypsa_learning.members.pypsa_inputs import check_inputs
from pypsa_learning.model.attach import PREFIX, Attachment, attach, check_input_costs, withdraw
from pypsa_learning.model.call import Call, original
from pypsa_learning.model.parts import OBJECTIVE, model_parts, objective_part, variable_identities
from pypsa_learning.model.site_limits import (
    add_site_limits,
    check_limits_are_built,
    site_limits,
    warn_of_input_costs,
)
from pypsa_learning.parameters.options import FOR_ONE_CALL, Options, options_for
from pypsa_learning.results.written_costs import has_written_costs, input_costs
from pypsa_learning.runtime import Signals
from pypsa_learning.solvers.interface import SolverChoice

logger = logging.getLogger(__name__)


@dataclass
class Build:
    """What we know of the model that a network holds at the moment."""

    attachment: Attachment | None = None
    """None while the model is without learning."""
    curves: Any = None
    """What the network stored of its technologies when they were attached."""
    options: dict[str, Any] = field(default_factory=dict)
    """The learning options that were given for this model, before its solve."""
    pieces: Pieces | None = None
    """The breakpoints of the piecewise curves that the model was last built or solved with."""
    is_ours: bool = False
    """False if PyPSA built it before this package was imported."""
    declined: bool = False
    """Whether the user has asked for this model without learning."""
    as_built: dict[str, str] | None = None
    """The digests of its parts before the user could edit it: empty while it is being built, and
    None if they are not known."""
    left_over: set[str] = field(default_factory=set)
    """The variables and constraints that stay of curves which were taken out again."""
    is_unfinished: bool = False
    """Whether `create_model` is only a step of PyPSA's `optimize`, which goes on building."""
    budget_from: storage.LeastCost | None = None
    """In a near-optimal run, the optimum from which its budget is taken."""
    had_written_costs: bool = False
    """Whether the assets held the costs paid, by `write_costs`, when this solve began."""
    switched_off: bool = False
    """True while PyPSA's own code runs for a call with `learning=False`."""
    workflow: Signals | None = None
    """What has been heard during a workflow of PyPSA's that solves several times."""

    def __reduce__(self) -> tuple[type[bytes], tuple[bytes]]:
        """As bytes, so that a pickled network opens where this package is not installed."""
        lasting = "attachment curves options pieces is_ours declined as_built left_over"
        return bytes, (pickle.dumps({name: getattr(self, name) for name in lasting.split()}),)


class Turn(Enum):
    """Whose solve a model has had, or is about to have."""

    THEIRS = auto()
    """Any solution is from PyPSA or linopy, and has yet to be priced on the curves."""
    TAKEN_OVER = auto()
    """The next `model.solve()` is to be ours."""
    RECORDED = auto()
    """The solution is ours, and the network has its results."""


@dataclass
class Handover:
    """Our note on a linopy model. It goes with neither a copy nor a pickle of that."""

    turn: Turn = Turn.THEIRS
    network: Callable[[], Network | None] = lambda: None
    """A weak reference to the network that has had the model taken over."""
    infeasible: tuple[StateVariables, SolverChoice] | None = None
    """What `compute_infeasibilities` needs, if our solve has found no feasible plan."""

    def __reduce__(self) -> tuple[type[bytes], tuple[()]]:
        return bytes, ()


def handover_of(model: linopy.Model) -> Handover:
    """The note is kept on the model's variables, as a model itself takes no attribute."""
    notes = vars(model.variables)
    if not isinstance(notes.get(BUILD), Handover):
        notes[BUILD] = Handover()
    return notes[BUILD]  # type: ignore[no-any-return]


def build(call: Call) -> Attachment:
    """The model that a call is to solve, with the learning cost still to be defined.

    Technologies take part whenever they were added, even inside `extra_functionality`.
    """
    n, is_new = call.n, call.method == "__call__"
    if is_new:
        check_consistency(n)
        model_with_learning(call.as_create_model())
    else:
        _current_attachment(n)
    if call.named["extra_functionality"]:
        call.named["extra_functionality"](n, model_snapshots(n))
    check_limits_are_built(n)
    attachment = _current_attachment(n)
    warn_of_input_costs(n, attachment)
    # An earlier plain solve may still hold a licence, and a solver's model that is now stale.
    n.model.solver_model, n.model.status = None, "initialized"
    vars(n.model.variables)[BUILD] = Handover()
    return attachment


def options_of(call: Call) -> Options:
    """The options of a call, over those given for its model, over the stored ones."""
    return call.options(stored_options(call.n) | build_of(call.n).options)


def model_with_learning(call: Call) -> Attachment:
    """Build for a call of `create_model`, and attach the curves."""
    n, snapshots = call.n, chosen_snapshots(call.n, call.named["snapshots"])
    # Faulty options are refused before the long build.
    call.options(stored_options(n))
    membership = _membership(n, snapshots, call.named["multi_investment_periods"])
    plain_model(call)
    return _attached(n, membership, snapshots)


def plain_model(call: Call) -> None:
    """Build for a call of `create_model`: at the input costs, and with the limits on sites."""
    n, held = call.n, build_of(call.n)
    held.attachment = held.pieces = held.budget_from = None
    held.as_built, held.left_over = {}, set()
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


def from_input_costs(n: Network) -> AbstractContextManager[Callable[[], None]]:
    """As `input_costs`, and note for the solve that costs were written."""
    build_of(n).had_written_costs |= has_written_costs(n)
    return input_costs(n)


def build_of(n: Network) -> Build:
    """The note on the network's model, which is an empty one if we have built none."""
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


def holds_model(n: Network) -> bool:
    """Whether the network has a linopy model. `n.model` would warn if it has none."""
    return any(isinstance(value, linopy.Model) for value in vars(n).values())


def present_parts(n: Network) -> dict[str, str]:
    """The digests of the objective, and of each variable and constraint that is not ours."""
    return model_parts(n.model, _own_names(n))


def note_as_built(n: Network) -> None:
    """Whatever is changed in the network's model from now on is an edit by hand.

    A model without learning is noted too, as its network may get technologies afterwards.
    """
    build_of(n).as_built = _parts_if_readable(n)


@contextmanager
def changing_curves(n: Network) -> Iterator[None]:
    """While we put curves into a finished model or take them out, which is no edit by hand."""
    held, model = build_of(n), n.model
    theirs = {*model.variables, *model.constraints} - _own_names(n)
    objective = objective_part(model, variable_identities(model))
    try:
        yield
    finally:
        held.left_over |= {*model.variables, *model.constraints} - _own_names(n) - theirs
        if held.as_built and held.as_built[OBJECTIVE] == objective:
            held.as_built[OBJECTIVE] = objective_part(model, variable_identities(model))


def warn_of_unseen_edits(n: Network) -> None:
    """Before a function of ours builds anew: name what the user has done to the present model."""
    if not holds_model(n) or (before := build_of(n).as_built) == {}:
        return
    if before is None or (now := _parts_if_readable(n)) is None:
        edited = ["whatever that may be, as we have no record of how it was built"]
    else:
        edited = [name for name in now | before if now.get(name) != before.get(name)]
    if edited:
        logger.warning(
            "This run builds its own model, and lacks what you have added to n.model or changed "
            "in it: %s. Make those changes in a function, and pass it as extra_functionality.",
            ", ".join(edited[:5]) + ", ..." * (len(edited) > 5),
        )


def _parts_if_readable(n: Network) -> dict[str, str] | None:
    """A solve without learning must work even on a linopy whose models we cannot read."""
    try:
        return present_parts(n)
    except (AttributeError, LookupError, TypeError, ValueError):
        return None


def _own_names(n: Network) -> set[str]:
    held = build_of(n)
    return held.left_over | (held.attachment.own_names if held.attachment else set())


def stored_options(n: Network) -> dict[str, Any]:
    """The options that were saved with the network, and hold for all its solves."""
    return {key: value for key, value in storage.load(n).options.items() if key not in FOR_ONE_CALL}


def _stored_curves(n: Network) -> Any:
    stored = storage.load(n)
    return stored.technologies, stored.history, stored.year


def _current_attachment(n: Network) -> Attachment:
    """The model's attachment, which is made anew if the technologies have changed since."""
    held = build_of(n)
    if held.attachment is not None and held.curves == _stored_curves(n):
        return held.attachment
    adopt_model(n)
    snapshots, with_periods = modelled(n)
    membership = _membership(n, snapshots, with_periods)
    with changing_curves(n):
        if held.attachment is not None:
            withdraw(n.model, held.attachment)
            held.attachment = held.pieces = None
        check_input_costs(n.model, membership)
        return _attached(n, membership, snapshots)


def _attached(n: Network, membership: Membership, snapshots: pd.Index) -> Attachment:
    held = build_of(n)
    options = options_for(stored_options(n), held.options)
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
        raise LearningError(
            "The network has investment periods, and learning needs them modelled. "
            "Pass multi_investment_periods=True, or learning=False."
        )
    membership = stored_membership(n, snapshots.unique("period") if n.has_periods else None)
    check_inputs(n, membership)
    for warning in input_warnings(n, membership) + continuity_warnings(n, membership):
        logger.warning(warning)
    return membership
