"""Tables of what the user has stated and of what it caught."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pypsa_learning.errors import some
from pypsa_learning.members.membership import Membership
from pypsa_learning.parameters.schema import Technology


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
