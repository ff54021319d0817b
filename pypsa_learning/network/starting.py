"""Read the plan of the network that the option `start` names."""

from __future__ import annotations

import logging
from pathlib import Path

import numpy as np
from pypsa import Network

from pypsa_learning.compat.network_files import read_network
from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import LearningError, some
from pypsa_learning.members.membership import Membership
from pypsa_learning.methods.start import Start
from pypsa_learning.network.attach import Attachment
from pypsa_learning.network.prepared import Prepared
from pypsa_learning.parameters.options import Capacities

logger = logging.getLogger(__name__)


def start_capacities(given: Capacities | str, membership: Membership) -> Array:
    """What the start has of each purchase, found by name. One that it lacks builds nothing."""
    plan = given if isinstance(given, Capacities) else Capacities(_opened(given))
    if not plan.is_solved:
        raise LearningError("start: that network holds no plan. Give one that has been solved.")
    purchases = membership.purchases
    found = np.full(len(purchases), np.nan)
    for component, optimal in plan.by_component.items():
        chosen = (purchases["component"] == component).to_numpy()
        found[chosen] = optimal.reindex(purchases["name"][chosen]).to_numpy(dtype=float)
    if len(missing := purchases["name"][np.isnan(found)].unique()):
        logger.warning("start: that network has no %s, so they start unbuilt.", some(missing))
    return np.fmax(found, purchases["existing"].to_numpy())


def start_for(capacities: Array, attachment: Attachment, prepared: Prepared) -> Start:
    membership, columns = attachment.membership, prepared.columns(attachment.capacities)
    state = membership.state_matrix @ (capacities - membership.purchases["existing"].to_numpy())
    scaled = capacities / prepared.scaling.columns[columns]
    return Start(columns, scaled, state.reshape(2, *membership.cost_model.size))


def _opened(given: str) -> Network:
    try:
        return read_network(Path(given).expanduser())
    except LearningError as error:
        raise LearningError(f"start: {error}") from None
