"""The curves' past: a ledger of own experience, from which every path and limit is summed."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pydantic import BaseModel, ConfigDict

Columns = dict[str, list[Any]]
SiteCosts = dict[str, tuple[float, float | None]]

ENTRY = ["technology", "region", "step", "component", "name", "origin", "experience"]
"""`step` is the period's position among those of earlier solves and then this one's."""
INITIAL, COMMITTED, INHERITED, BUILT = "initial", "committed", "inherited", "built"
PURCHASES = INHERITED, BUILT
"""The origins that count from the end of their period. The others count from its start."""


class History(BaseModel):
    """The curves' past, up to the end of a solve."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    years: list[int] = []
    """The periods so far. They may repeat where networks have no year."""
    ledger: Columns = {}
    """The columns of `ENTRY`."""
    first_costs: SiteCosts = {}
    """By site: the capital and the overnight cost of its first vintage."""
    first_costs_from: dict[int, SiteCosts] = {}
    """By `from_year`: `first_costs` among the vintages from that year on."""
    pace: dict[str, dict[str, tuple[int, float]]] = {}
    """By technology and growth region: the last period's year, and the quantity that may grow."""

    @property
    def technologies(self) -> set[str]:
        return set(self.ledger.get("technology", ()))

    def entries(self) -> pd.DataFrame:
        """The ledger as a later solve sees it, to which all that was built is inherited."""
        entries = as_entries(self.ledger)
        return entries.assign(origin=entries["origin"].mask(entries["origin"] == BUILT, INHERITED))


def as_entries(columns: Columns) -> pd.DataFrame:
    kinds = dict.fromkeys(ENTRY, object) | {"step": int, "experience": float}
    return pd.DataFrame({key: pd.Series(columns.get(key, []), dtype=kinds[key]) for key in ENTRY})


def entries_for(
    members: pd.DataFrame, now: int, origin: ArrayLike, experience: ArrayLike
) -> pd.DataFrame:
    """An entry for each member with any experience, in its `period` after `now` earlier ones."""
    entries = members[["technology", "region", "component", "name"]].assign(
        step=now + members["period"], origin=origin, experience=np.asarray(experience, dtype=float)
    )
    entries = entries.loc[entries["experience"] != 0, ENTRY]
    if not members["scenario"].any():
        return entries
    return entries.groupby(ENTRY[:-1], sort=False, as_index=False).sum()
