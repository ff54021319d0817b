"""Every change to the record: after a solve, and when the technologies change."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd
from pypsa import Network

from pypsa_learning.curves.curve import Array
from pypsa_learning.members.history import History
from pypsa_learning.members.membership import Membership
from pypsa_learning.parameters.schema import Technology
from pypsa_learning.results import storage
from pypsa_learning.results.history_after import history_after
from pypsa_learning.results.inheritance import bequest
from pypsa_learning.results.least_cost import least_cost_of
from pypsa_learning.results.paid_costs import book_plan
from pypsa_learning.results.record import Record


def record_plan(
    n: Network,
    membership: Membership,
    snapshots: pd.Index,
    factors: Array,
    least_cost: float | None,
) -> Record:
    """Note the plan that the network holds, and return the record for the next of a chain.

    `least_cost` is None unless the solve minimised cost with foresight.
    """
    book_plan(n, membership, factors)
    changes: dict[str, Any] = {}
    if n.has_periods:
        first, since = int(membership.horizon.years[0]), storage.load(n).record.since
        changes["since"] = min(first, since or first)
    if least_cost is not None:
        changes["least_cost"] = least_cost_of(n, snapshots, least_cost)
    storage.update_record(n, **changes)
    return handed_on(n, history_after(n, membership, snapshots))


def handed_on(n: Network, history: History) -> Record:
    """The record of the network that follows this one, whose plan ends this history."""
    members = bequest(n, storage.load(n).technologies, history.years[-1])
    return Record(history=history, inherited=members)


def change_technologies(n: Network, technologies: Mapping[str, Technology], **others: Any) -> None:
    """The results go, as they were priced on other curves. What was built stays a fact."""
    storage.update(n, technologies=dict(technologies), solution=None, **others)
    storage.update_record(n, least_cost=None)
