"""The part of each member's costs that a curve multiplies, and the part that this replaces."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pypsa_learning.errors import some
from pypsa_learning.members.assets import Horizon
from pypsa_learning.members.history import History
from pypsa_learning.members.shares import first_costs, learning_shares, member_problems
from pypsa_learning.parameters.schema import Technology


def with_shares(
    technology: Technology,
    members: pd.DataFrame,
    horizon: Horizon,
    history: History,
    problems: list[str],
) -> pd.DataFrame:
    """Add s_a as `share` and c°_a as `basis`. Members before `from_year` are `early`."""
    buyable, early = members["buyable"].to_numpy(), np.zeros(len(members), dtype=bool)
    share = np.zeros(len(members))
    if technology.from_year:
        early = members["period"].to_numpy() < np.searchsorted(horizon.years, technology.from_year)
        members = _with_first_costs_from(technology.from_year, members, ~early, history)
        # They pay their input costs whatever their share, so it cannot be at fault.
        share[buyable & early] = learning_shares(technology, members[buyable & early], []).clip(
            0, 1
        )
    share[buyable & ~early] = learning_shares(technology, members[buyable & ~early], problems)
    problems += member_problems(members[buyable]) + _upkeep_problems(technology, members)
    replaces = ~early & (technology.vintage_costs == "replace")
    basis = np.where(replaces, members["first_cost"], members["cost"])
    return members.assign(share=share, basis=basis, early=early, fom_share=technology.fom_share)


def priced(buyable: pd.DataFrame) -> pd.DataFrame:
    """Add the costs per unit and period, and their weights in the objective: equation (11)."""
    totals = buyable.groupby(["asset", "early"])["share"].transform("sum")
    share = buyable["share"] / np.maximum(totals, 1)
    learning, replaced = share * buyable["basis"], share * buyable["cost"]
    upkeep = (buyable["fom_share"] * buyable["fom_cost"]).where(buyable["fom_share"] > 0, 0.0)
    counted = buyable["active_periods"] * buyable["probability"]
    return buyable.assign(
        learning_cost=learning,
        replaced_cost=replaced,
        learning_fom=upkeep,
        weight=(learning + upkeep) * counted,
        replaced=(replaced + upkeep) * counted,
        whole=(buyable["cost"] + buyable["fom_cost"]) * counted,
    )


def excess_upkeep_problems(members: pd.DataFrame) -> list[str]:
    """Assets whose `fom_share` add up to more than their upkeep, over all technologies."""
    if not members["fom_share"].any():
        return []
    total = members.groupby("asset")["fom_share"].transform("sum")
    over = members[(total > 1 + 1e-9) & members["buyable"] & (members["fom_share"] > 0)]
    if over.empty:
        return []
    return [
        f"the fom_share of {some(over['name'].unique())} in {some(over['technology'].unique())} "
        f"add up to {total[over.index].max():.6g}. Lower them until they total at most 1."
    ]


def _with_first_costs_from(
    year: int, members: pd.DataFrame, later: np.ndarray, history: History
) -> pd.DataFrame:
    """The vintages from a year on take their first costs from among themselves."""
    past = history.model_copy(update={"first_costs": history.first_costs_from.get(year, {})})
    costs = first_costs(members[later & members["site"].notna()], past)
    members = members.copy()
    members.loc[costs.index, costs.columns] = costs
    return members


def _upkeep_problems(technology: Technology, members: pd.DataFrame) -> list[str]:
    if not technology.fom_share:
        return []
    faulty = members["name"][members["buyable"] & ~members["fom_cost"].between(0, 1e300)]
    if faulty.empty:
        return []
    return [
        f"{some(faulty.unique())} have a negative or infinite fom_cost, of which fom_share cannot "
        "learn. Correct it, or leave them out with `assets`."
    ]
