"""The part of each member's costs that a curve multiplies, and the part that this replaces.

`first_costs` finds the cost from which each site's curve starts, `with_shares` how much of it is on
each curve, and `priced` what that weighs in the objective.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import some
from pypsa_learning.members.assets import Horizon
from pypsa_learning.members.experience import History
from pypsa_learning.parameters.schema import Technology


def first_costs(vintages: pd.DataFrame, history: History) -> pd.DataFrame:
    """The `first_cost` and `first_overnight_cost` of each row's site, in this chain of networks."""
    columns = ["first_cost", "first_overnight_cost"]
    own = vintages[["cost", "overnight_cost"]].to_numpy()[_first_vintages(vintages)]
    costs = pd.DataFrame(own, vintages.index, columns)
    if history.first_costs:
        past = pd.DataFrame.from_dict(history.first_costs, "index", float, columns)
        known = vintages["site"].isin(past.index[past["first_cost"] > 0])
        costs.loc[known] = past.loc[vintages["site"][known]].to_numpy()
    return costs


def _first_vintages(vintages: pd.DataFrame) -> NDArray[np.intp]:
    """For each row, the position of its site's first vintage in the same scenario.

    Several in the site's first period are each their own, and later ones follow the newest.
    A vintage without a cost is a gift or a placeholder, and says nothing of the later ones.
    """
    site = vintages.groupby(["site", "scenario"], sort=False).ngroup().to_numpy()
    period = vintages["period"].to_numpy()
    free = vintages["cost"].to_numpy() <= 0
    order = np.lexsort((-vintages["build_year"].to_numpy(), period, free, site))
    first = order[np.searchsorted(site[order], site)]
    return np.where(period <= period[first], np.arange(len(first)), first)


def _learning_shares(technology: Technology, members: pd.DataFrame, problems: list[str]) -> Array:
    """s_a for the rows of a technology's buyable members."""
    amount = technology.capital_cost or technology.overnight_cost
    if amount is None:
        return np.full(len(members), technology.share or 1.0)
    column = "first_cost" if technology.capital_cost else "first_overnight_cost"
    whole = members[column].to_numpy()
    usable = whole > 0
    # A vintage without room is never bought, so it needs no cost.
    whole = np.where(usable | (members["most"] > members["existing"]), whole, 1.0)
    if np.isnan(whole).any():
        problems.append(
            f"overnight_cost cannot be compared with {_names(members, np.isnan(whole))}, which "
            "have neither an overnight_cost nor a discount_rate. Give capital_cost or share."
        )
    elif (whole <= 0).any():
        problems.append(
            f"{_names(members, whole <= 0)} have no investment cost to take {amount:g} from. "
            "Give the members their whole cost, the learning part included."
        )
    return np.where(usable, members["coupling"] * amount / np.where(usable, whole, 1), 0)


def _member_problems(technology: Technology, members: pd.DataFrame) -> list[str]:
    """Buyable members that cannot be priced on a curve."""
    cost, existing = members["cost"], members["existing"]
    negative = (cost < 0) & (not technology.keeps_costs)
    bad_upkeep = ~members["fom_cost"].between(0, 1e300) & bool(technology.fom_share)
    faults = {
        "have PyPSA's piecewise capital_cost, which cannot be combined with learning. Give them "
        "a plain capital_cost, or leave them out with `assets`.": members["piecewise"],
        "have a negative or missing investment cost. Correct it, or leave them out with "
        "`assets`.": ~np.isfinite(cost) | negative,
        "have a negative nominal or minimum capacity. Set it to 0 or more.": existing < 0,
        "have a negative or infinite fom_cost, of which fom_share cannot learn. Correct it, or "
        "leave them out with `assets`.": bad_upkeep,
    }
    return [f"{_names(members, rows)} {fault}" for fault, rows in faults.items() if rows.any()]


def excess_share_problems(members: pd.DataFrame) -> list[str]:
    """Assets whose shares add up to more than their cost, over all technologies."""
    total = members.groupby("asset")["share"].transform("sum")
    # An amount copied from a rounded cost may exceed it by a hair.
    over = members[total > 1 + 1e-6]
    if over.empty:
        return []
    return [
        f"the shares of {some(over['name'].unique())} in {some(over['technology'].unique())} add "
        f"up to {total.max():.6g}, more than their whole cost. Lower `share`, `capital_cost` or "
        "`overnight_cost` until they total at most 1, and check their units."
    ]


def _names(members: pd.DataFrame, rows: pd.Series | np.ndarray) -> str:
    return some(members["name"][rows].unique())


def with_shares(
    technology: Technology,
    members: pd.DataFrame,
    horizon: Horizon,
    history: History,
    problems: list[str],
) -> pd.DataFrame:
    """Add s_a as `share` and c°_a as `basis`. Members before `from_year` are `early`.

    A part that is given as an amount `takes_fall`: see `_replaced_by_amounts`.
    """
    buyable, early = members["buyable"].to_numpy(), np.zeros(len(members), dtype=bool)
    share = np.zeros(len(members))
    # A subsidy can exceed a cost. That does no harm where no curve multiplies it.
    subsidised = technology.keeps_costs & (members["cost"] < 0).to_numpy()
    if technology.from_year:
        early = members["period"].to_numpy() < np.searchsorted(horizon.years, technology.from_year)
        members = _with_first_costs_from(technology.from_year, members, ~early, history)
        # They pay their input costs whatever their share, so it cannot be at fault.
        unchecked = _learning_shares(technology, members[buyable & early], [])
        share[buyable & early] = unchecked.clip(0, 1)
    learns = buyable & ~early & ~subsidised
    share[learns] = _learning_shares(technology, members[learns], problems)
    problems += _member_problems(technology, members[buyable])
    replaces = ~early & (technology.vintage_costs == "replace")
    basis = np.where(replaces, members["first_cost"], members["cost"])
    is_amount = bool(technology.capital_cost or technology.overnight_cost)
    return members.assign(
        share=share,
        basis=basis,
        early=early,
        takes_fall=replaces & is_amount,
        fom_share=technology.fom_share,
    )


def priced(buyable: pd.DataFrame) -> pd.DataFrame:
    """Add the costs per unit and period, and their weights in the objective: equation (11)."""
    totals = buyable.groupby(["asset", "early"])["share"].transform("sum")
    share = buyable["share"] / np.maximum(totals, 1)
    learning, replaced = share * buyable["basis"], share * buyable["cost"]
    if buyable["takes_fall"].any():
        replaced = replaced.mask(buyable["takes_fall"], _replaced_by_amounts(buyable, share))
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


def _replaced_by_amounts(buyable: pd.DataFrame, share: pd.Series) -> pd.Series:
    """What is left of each amount in a later vintage's input cost.

    Costs fall through the part that learns, so the amounts take all of the fall since the first
    vintage that the asset's shares do not. A rise is none of their doing, and stays in the rest.
    """
    assets, takes_fall = [buyable["asset"], buyable["early"]], buyable["takes_fall"]
    amounts, others = (
        share.where(rows, 0).groupby(assets).transform("sum") for rows in (takes_fall, ~takes_fall)
    )
    fall = (buyable["basis"] - buyable["cost"]).clip(lower=0) * (1 - others)
    return share * (buyable["basis"] - fall / amounts.where(amounts > 0, 1)).clip(lower=0)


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
