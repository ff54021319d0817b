"""Work out from a network what its solution of format 1 or 2 has not stored.

`networks` migrates the stored data alone. These parts need the assets too.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import LearningError
from pypsa_learning.history import storage
from pypsa_learning.history.inheritance import handed_on
from pypsa_learning.history.replay import continued_membership, history_after
from pypsa_learning.members.experience import BUILT, INHERITED, History, as_entries
from pypsa_learning.members.membership import Membership
from pypsa_learning.results.table import table_index


def cost_factors(n: Network, results: pd.DataFrame) -> tuple[Membership, Array]:
    """What `cost_table` needs, from the table of results. Format 1 stored no costs."""
    membership = continued_membership(n, results.index.unique("period") if n.has_periods else None)
    factors = results["cost_factor"].reindex(table_index(membership)).to_numpy()
    if np.isnan(factors).any() or (membership.buyable.empty and results["new_capacity"].any()):
        raise LearningError(
            "An earlier version solved this network without storing its costs, and its members "
            "have been fixed or changed since. Make them extendable as they were, or solve again."
        )
    return membership, factors.reshape(membership.cost_model.size)


def record_with_members(n: Network, solution: storage.Solution) -> storage.Record:
    """The record that a solution hands on. Formats 1 and 2 left its members in the network."""
    record = solution.handed_on
    return handed_on(n, record.history) if record.inherited is None else record


def history_with_assets(n: Network, solution: storage.Solution) -> History:
    """The history that a solution hands on, with a ledger by asset.

    Formats 1 and 2 kept totals. The network names the assets, if it still gives those totals.
    """
    stored = solution.handed_on.history
    if solution.handed_on.inherited is not None:
        return stored
    periods = pd.Index(solution.results["period"]).unique()
    try:
        membership = continued_membership(n, periods if n.has_periods else None)
    except LearningError:
        membership = None
    if membership is not None and set(periods) == set(membership.horizon.years):
        chosen = n.snapshots.get_level_values(0).isin(periods) if n.has_periods else slice(None)
        named = history_after(n, membership, n.snapshots[chosen])
        one, other = _totals(named).align(_totals(stored), fill_value=0)
        if np.allclose(one, other, rtol=1e-9, atol=1e-12 * other.max()):
            return named
    entries = as_entries(stored.ledger)
    earlier = (entries["origin"] == BUILT) & (entries["step"] < len(stored.years) - len(periods))
    entries = entries.assign(origin=entries["origin"].mask(earlier, INHERITED))
    return stored.model_copy(update={"ledger": entries.to_dict("list")})


def _totals(history: History) -> pd.Series:
    return history.entries().groupby(["technology", "region", "step", "origin"])["experience"].sum()
