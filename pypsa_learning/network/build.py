"""Before PyPSA builds its model, and right after."""

from __future__ import annotations

import logging

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.compat.linopy_api import HAS_SOS
from pypsa_learning.errors import raise_problems
from pypsa_learning.formulation.pieces import WIDEST_RANGE, Pieces
from pypsa_learning.formulation.piecewise import piecewise_block
from pypsa_learning.formulation.state import define_cost
from pypsa_learning.members.input_warnings import input_warnings
from pypsa_learning.members.membership import Membership
from pypsa_learning.network.attach import Attachment, capacity_scale
from pypsa_learning.results.replay import continuity_warnings, stored_membership

logger = logging.getLogger(__name__)

# Without a plan to bound it, the model's curves end at this many times the capacity scale.
ASSUMED_RANGE = 100


def membership_to_solve(
    n: Network, snapshots: pd.Index, multi_investment_periods: bool
) -> Membership:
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


def add_curves(n: Network, attachment: Attachment) -> Pieces:
    """Define the learning cost by piecewise curves, so that the model is whole without us."""
    model, purchases = attachment.membership.cost_model, attachment.membership.purchases
    most = np.full(len(attachment.source.labels), np.inf)
    most[: len(purchases)] = purchases["most"]
    scale = np.maximum(capacity_scale(n, attachment.membership), model.curves.reference[:, 0])
    stated = np.where(np.isinf(attachment.room), 0, attachment.room)
    widest = np.clip(stated, ASSUMED_RANGE * scale, WIDEST_RANGE * scale)
    box = attachment.source.box(model, most, attachment.room)
    pieces = Pieces.on(model, box, widest, attachment.segmentation(attachment.options))
    sos2 = attachment.options.method == "sos2" and HAS_SOS
    block = piecewise_block(model, pieces.box, pieces.grids, sos2)
    define_cost(n.model, attachment.variables, block)
    return pieces
