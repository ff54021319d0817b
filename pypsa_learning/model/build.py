"""Have PyPSA build its model, and remember what we have added to it."""

from __future__ import annotations

import logging
import pickle
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass

import pandas as pd
from pypsa import Network

from pypsa_learning.compat.networks import BUILD
from pypsa_learning.compat.pypsa_api import (
    check_consistency,
    chosen_snapshots,
    linopy_as_in_pypsa,
    model_snapshots,
    restore_snapshot_name,
)
from pypsa_learning.errors import raise_problems
from pypsa_learning.formulation.pieces import Pieces
from pypsa_learning.members.input_warnings import input_warnings
from pypsa_learning.members.membership import Membership
from pypsa_learning.model.attach import Attachment, attach
from pypsa_learning.model.call import Call, original
from pypsa_learning.model.site_limits import add_site_limits
from pypsa_learning.model.special_runs import MYOPIC, storage_cycling_by_period
from pypsa_learning.model.unbuilt_limits import check_limits_are_built
from pypsa_learning.parameters.options import FOR_ONE_CALL
from pypsa_learning.results import storage
from pypsa_learning.results.replay import continuity_warnings, stored_membership

logger = logging.getLogger(__name__)


@dataclass
class Build:
    """What we know of the model that a network holds at the moment."""

    attachment: Attachment | None = None
    """None if the model was built without learning."""
    pieces: Pieces | None = None
    switched_off: bool = False

    def __reduce__(self) -> tuple[type[bytes], tuple[bytes]]:
        """As bytes, so that a pickled network opens where this package is not installed."""
        held = self.attachment, self.pieces
        return bytes, (b"" if self.attachment is None else pickle.dumps(held),)


def build(call: Call) -> Attachment:
    """The model that a call is to solve, with the learning cost still to be defined."""
    n = call.n
    call.refuse_unknown_arguments()
    attachment = build_of(n).attachment
    if attachment is None or call.method == "__call__":
        check_consistency(n)
        with storage_cycling_by_period(n) if call.baseline == MYOPIC else nullcontext():
            attachment = model_with_learning(call.as_create_model())
    if call.named["extra_functionality"]:
        call.named["extra_functionality"](n, model_snapshots(n))
    check_limits_are_built(n)
    return attachment


def model_with_learning(call: Call) -> Attachment:
    n = call.n
    stored = {k: v for k, v in storage.load(n).options.items() if k not in FOR_ONE_CALL}
    options, snapshots = call.options(stored), chosen_snapshots(n, call.named["snapshots"])
    membership = _membership(n, snapshots, call.named["multi_investment_periods"])
    plain_model(call)
    with linopy_as_in_pypsa():
        attachment = build_of(n).attachment = attach(n, membership, options, snapshots)
    return attachment


def plain_model(call: Call) -> None:
    held = build_of(call.n)
    held.attachment = held.pieces = None
    restore_snapshot_name(call.n)
    original["create_model"](call.n.optimize, **call.named, **call.others)
    add_site_limits(call.n)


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


def _unpickled(held: bytes) -> Build:
    """The model of another version counts as built without learning, and is to be built again."""
    try:
        return Build(*pickle.loads(held))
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
