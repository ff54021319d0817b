"""`n.learning.ledger()`: where each curve's own experience comes from."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.errors import LearningError
from pypsa_learning.members.history import (
    BUILT,
    COMMITTED,
    INHERITED,
    INITIAL,
    History,
    as_entries,
)
from pypsa_learning.results import storage
from pypsa_learning.results.freshness import current_solution
from pypsa_learning.results.history_after import history_after
from pypsa_learning.results.replay import continued_membership, opening_history

COLUMNS = ["technology", "region", "period", "component", "name", "origin", "experience"]
_ORDER = {INITIAL: 0, COMMITTED: 1, INHERITED: 2, BUILT: 3}


def ledger(n: Network) -> pd.DataFrame:
    """That of the last solve, or else what the next one starts from."""
    solution, technologies = current_solution(n), storage.load(n).technologies
    if solution is not None:
        history = _with_assets(n, solution)
    else:
        history = opening_history(n) if technologies else History()
    entries = as_entries(history.ledger)
    # Networks without a year of their own may seem to come before their predecessors.
    years = np.minimum.accumulate(np.array(history.years[::-1], dtype=int))[::-1]
    entries = entries.assign(
        period=years[entries["step"]],
        number=entries["technology"].map({name: k for k, name in enumerate(technologies)}),
        order=entries["origin"].map(_ORDER),
    ).dropna(subset="number")
    entries = entries.sort_values(["number", "region", "step", "order"], kind="stable")
    return entries[COLUMNS].reset_index(drop=True)


def _with_assets(n: Network, solution: storage.Solution) -> History:
    """Formats 1 and 2 kept totals. The network names the assets, if it still gives those."""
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
