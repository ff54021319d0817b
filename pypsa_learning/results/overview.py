"""Tables that show the user what was stated, and what we made of it.

They are `n.learning.technologies`, `members` and `ledger()`, and need no solve.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.errors import LearningError, some
from pypsa_learning.history import storage
from pypsa_learning.history.earlier_plans import current_solution
from pypsa_learning.history.replay import continued_membership, history_after, opening_history
from pypsa_learning.members.experience import (
    BUILT,
    COMMITTED,
    INHERITED,
    INITIAL,
    History,
    as_entries,
)
from pypsa_learning.members.membership import Membership
from pypsa_learning.parameters.schema import Technology

_LEDGER = ["technology", "region", "period", "component", "name", "origin", "experience"]
_ORDER = {INITIAL: 0, COMMITTED: 1, INHERITED: 2, BUILT: 3}


def technology_table(technologies: Mapping[str, Technology], brief: bool = False) -> pd.DataFrame:
    """A row for each technology. `brief` keeps to the stated parameters, as short text."""
    rows = []
    for name, technology in technologies.items():
        row = technology.stated() if brief else technology.model_dump()
        if technology.assets is None:
            row["members"] = technology.members or {name: 1.0}
        if not (brief or technology.capital_cost or technology.overnight_cost):
            row["share"] = technology.share or 1.0
        rows.append({key: _short(key, value) for key, value in row.items()} if brief else row)
    columns = [key for key in Technology.model_fields if not brief or any(key in r for r in rows)]
    table = pd.DataFrame(rows, pd.Index(list(technologies), name="technology"), columns)
    return table.fillna("") if brief else table


def _short(key: str, value: Any) -> str:
    if key == "learning_rate" and isinstance(value, dict):
        return f"{min(value):g} to {max(value):g}"
    if key == "stages":
        return ", ".join(f"{stage['learning_rate']:g}" for stage in value)
    if key in ("rest_of_world", "research"):
        return f"{value[max(value)]:g} by {max(value)}"
    if key in ("members", "assets", "learns_from"):
        return some(value, most=2).replace("'", "")
    if isinstance(value, dict | list):
        return f"{len(value)} values"
    return f"{value:g}" if isinstance(value, float) else str(value)


def member_table(membership: Membership) -> pd.DataFrame:
    """A row for each technology and member; costs are per unit and period, as `capital_cost`."""
    members = membership.members.assign(learning_cost=membership.buyable["learning_cost"])
    members = members.drop_duplicates(["technology", "component", "name"])
    years = np.append(membership.horizon.years, np.nan)
    table = members.assign(
        region=np.array([curve.region for curve in membership.curves])[members["curve"]],
        period=pd.array(years[members["period"]], dtype="Int64"),
        extendable=members["buyable"],
        capital_cost=members["cost"],
        share=members["share"].where(members["buyable"]),
    )
    columns = ["region", "period", "extendable", "coupling", "existing", "capital_cost", "share"]
    return table.set_index(["technology", "component", "name"])[[*columns, "learning_cost"]]


def ledger(n: Network) -> pd.DataFrame:
    """Where each curve's own experience comes from: in the last solve, or else in the next."""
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
    return entries[_LEDGER].reset_index(drop=True)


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
