"""Changes to a network's record: after a solve, and when its technologies change.

`storage` says what the record holds. The least cost is added to it by `saved.least_cost`.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd
from pypsa import Network

from pypsa_learning.curves.curve import Array
from pypsa_learning.history import storage
from pypsa_learning.history.inheritance import members_handed_on
from pypsa_learning.history.replay import history_after
from pypsa_learning.history.storage import Record
from pypsa_learning.members.experience import History
from pypsa_learning.members.membership import Membership
from pypsa_learning.parameters.schema import Technology
from pypsa_learning.results.paid_costs import book_plan


def record_plan(n: Network, membership: Membership, snapshots: pd.Index, factors: Array) -> Record:
    """Note the plan that the network holds, and return the record for the next of a chain.

    `factors` are the cost factors that it pays, by curve and period.
    """
    book_plan(n, membership, factors)
    if n.has_periods:
        first, since = int(membership.horizon.years[0]), storage.load(n).record.since
        storage.update_record(n, since=min(first, since or first))
    return handed_on(n, history_after(n, membership, snapshots))


def handed_on(n: Network, history: History) -> Record:
    """The record of the network that follows this one, whose plan ends this history."""
    members = members_handed_on(n, storage.load(n).technologies, history.years[-1])
    return Record(history=history, inherited=members)


def change_technologies(n: Network, technologies: Mapping[str, Technology], **others: Any) -> None:
    """The results go, as they were priced on other curves. What was built stays a fact."""
    storage.update(n, technologies=dict(technologies), solution=None, **others)
    storage.update_record(n, least_cost=None)
