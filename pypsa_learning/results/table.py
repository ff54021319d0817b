"""The table `n.learning.results`: a plan by technology, region and period.

It is worked out from the plan that a network holds, whichever method found that. Here too are what
the plan pays in mark-ups on growth, and the warnings about plans that deserve a second look.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from pypsa import Network

from pypsa_learning.curves.cost_model import DRIVER
from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import some
from pypsa_learning.members.assets import planned_capacity
from pypsa_learning.members.membership import Membership, new_capacity, own_added
from pypsa_learning.results.savings import Kinks, saving_by_curve, savings

INDEX = ["technology", "region", "period"]
COLUMNS = [
    "new_capacity",
    "experience",
    "cost_factor",
    "investment",
    "own_experience",
    "world_experience",
    "doublings",
    "last_unit_cost",
    "marginal_cost",
    "learning_value",
    "growth_cost",
    "target_price",
]
MOST_DOUBLINGS = 10


def results_table(
    n: Network,
    membership: Membership,
    state: Array,
    target_prices: Array | None = None,
    kinks: Kinks = (),
) -> pd.DataFrame:
    """The table of `n.learning.results`, for the network's plan and its state.

    `target_prices` are the duals of `min_experience` by curve and period, where a solve gave any.
    `kinks` say which slope counts where the plan stands on one.
    """
    if target_prices is None:
        target_prices = np.where(membership.targets > 0, np.nan, 0.0)
    model, purchases = membership.cost_model, membership.purchases
    bought = new_capacity(n, purchases)
    built = membership.by_curve_and_period(bought * purchases["coupling"])
    spent = membership.by_curve_and_period(bought * purchases["weight"])
    reached, factors = model.reached(state[DRIVER]), model.factors(state[DRIVER])
    timelines = [curve.timeline for curve in membership.curves]
    world = np.array([timeline.world[timeline.past :] for timeline in timelines])
    own = own_added(n, membership, state)
    own += [timeline.own_at_end for timeline in timelines]
    experience = reached + [timeline.at_end for timeline in timelines]
    last_factors = model.last_factors(state[DRIVER])
    saved = savings(membership, state, kinks=kinks)
    last_prices = _whole_prices(membership, last_factors)
    typical = _typical_unit(membership, bought, last_prices)
    marginal = typical(_whole_prices(membership, factors, saved.by_purchase))
    # On this curve alone: the last unit's price, less the price paid, plus what the unit saves.
    on_curve = typical(purchases["weight"]) * (last_factors - factors)
    value = np.where(model.from_output[:, None], 0, on_curve) + saving_by_curve(model, state, kinks)
    counted = (experience > 0) & [[not timeline.is_nominal] for timeline in timelines]
    doublings = np.log2(
        experience / model.curves.reference, out=np.zeros(model.size), where=counted
    )
    values = built, experience, factors, spent * factors, own, world, doublings
    haste = membership.by_curve_and_period(mark_ups(n, membership))
    columns = np.stack([*values, typical(last_prices), marginal, value, haste, target_prices])
    columns = columns.reshape(len(COLUMNS), -1).T
    return pd.DataFrame(columns + 0.0, table_index(membership), COLUMNS)


def table_index(membership: Membership) -> pd.MultiIndex:
    """The table's rows, in the order of a flattened array by curve and period."""
    years = membership.horizon.years.tolist()
    labels = [(curve.name, curve.region, year) for curve in membership.curves for year in years]
    return pd.MultiIndex.from_tuples(labels, names=INDEX)


def _whole_prices(membership: Membership, factors: Array, saved: Array | float = 0) -> pd.Series:
    """By purchase: what a unit of its asset adds to the objective, over all of its curves."""
    purchases = membership.purchases
    learnt = purchases["weight"] * factors[purchases["curve"], purchases["period"]]
    change = learnt - purchases["replaced"] - saved
    return purchases["whole"] + change.groupby(purchases["asset"]).transform("sum")


def _typical_unit(
    membership: Membership, bought: Array, prices: pd.Series
) -> Callable[[pd.Series], Array]:
    """A function from a value by purchase to its mean for a unit of each curve and period.

    The mean is over what was built, or else it is the value of the cheapest member at `prices`.
    """
    purchases = membership.purchases
    units = purchases[["curve", "period"]].assign(
        full=purchases["most"] <= purchases["existing"],
        price=prices / purchases["coupling"],
    )
    cheapest = units.sort_values(["full", "price"]).drop_duplicates(["curve", "period"]).index
    built = membership.by_curve_and_period(bought)[purchases["curve"], purchases["period"]]
    counted = np.where(built > 0, bought, purchases.index.isin(cheapest))
    total = membership.by_curve_and_period(counted * purchases["coupling"])
    total = np.where(total > 0, total, 1)
    return lambda values: membership.by_curve_and_period(counted * values) / total


def table_from(stored: dict[str, list] | None) -> pd.DataFrame:
    """The table from its stored columns; an empty one if there are none. A missing column is 0."""
    columns = stored or {name: [] for name in INDEX + COLUMNS}
    table = pd.DataFrame(columns).set_index(INDEX).astype(float)
    return table.reindex(columns=COLUMNS, fill_value=0.0)


def dataset_along(index: pd.Index, tables: dict[int, pd.DataFrame]) -> xr.Dataset:
    """The tables of several plans as one dataset, in which a plan without a table has NaN."""
    table = pd.concat(tables, names=[index.name]).to_xarray().reindex({index.name: index})
    labelled = set(table.dims) - {index.name, "period"}
    return table.assign_coords({dim: table[dim].to_numpy().astype(str) for dim in labelled})


def mark_ups(n: Network, membership: Membership) -> pd.Series:
    """What each purchase adds to the objective in mark-ups."""
    paid = pd.Series(0.0, membership.members.index)
    for growth in membership.growth:
        paid[growth.members.index] = growth.mark_ups(planned_capacity(n, growth.members))
    return paid[membership.purchases.index]


def asset_mark_ups(n: Network, membership: Membership, assets: pd.DataFrame) -> Array:
    """For rows of `buyable`: the asset's mark-ups, in money for each period of its life."""
    if not any(growth.steps for growth in membership.growth):
        return np.zeros(len(assets))
    names, purchases = ["component", "name"], membership.purchases
    paid = mark_ups(n, membership).groupby([purchases[key] for key in names]).sum()
    paid = paid.reindex(pd.MultiIndex.from_frame(assets[names])).to_numpy()
    return paid / np.where(assets["active_periods"] > 0, assets["active_periods"], np.inf)


def unit_mark_ups(n: Network, membership: Membership) -> Array:
    """By row of `buyable`: those mark-ups for each new unit; 0 if it buys no more than a trace."""
    paid = asset_mark_ups(n, membership, membership.buyable)
    built = new_capacity(n, membership.buyable)
    largest = planned_capacity(n, membership.members).max()
    return paid / np.where(built > 1e-9 * largest, built, np.inf)


def pace_after(n: Network, membership: Membership) -> dict[str, dict[str, tuple[int, float]]]:
    """By technology and region: the last period's year and its a. Where nothing stands, a is 0."""
    year = int(membership.horizon.years[-1])
    paces: dict[str, dict[str, tuple[int, float]]] = {}
    for growth in membership.growth:
        last = np.maximum(growth.pace(planned_capacity(n, growth.members))[:, -1], 0)
        paces[growth.name] = {
            r: (year, float(a)) for r, a in zip(growth.regions, last, strict=True)
        }
    return paces


def limited_periods(n: Network, membership: Membership) -> dict[str, np.ndarray]:
    """By technology: the years in which `growth_rate` holds back any of its regions."""
    years = membership.horizon.years
    return {
        growth.name: years[growth.binds(planned_capacity(n, growth.members)).any(axis=0)]
        for growth in membership.growth
    }


def plan_warnings(
    n: Network, membership: Membership, results: pd.DataFrame, foresight: bool
) -> list[str]:
    """The warnings to give after a solve, from its table of results."""
    model = membership.cost_model
    built, experience, own, doublings, factors = (
        results[column].to_numpy().reshape(model.size)
        for column in ("new_capacity", "experience", "own_experience", "doublings", "cost_factor")
    )
    added = own[:, -1] - [curve.timeline.own_at_end[-1] for curve in membership.curves]
    # A curve that the plan does not move, as at a rate of 0, explains nothing about the plan.
    moved = (factors < model.factors(np.zeros(model.size)) * (1 - 1e-9)).any(axis=1)
    stretched = (doublings[:, -1] > MOST_DOUBLINGS) & (factors < 1 - 1e-9).any(axis=1)
    limited = added >= membership.own_limits * (1 - 1e-6)
    sudden = (built > 2 / 3 * built.sum(axis=1, keepdims=True)) & (built > 0.75 * experience)
    early = sudden[:, :-1].any(axis=1) & ~model.from_output & moved & foresight
    bounded = (_at_potential(n, membership) & (built > 0)).any(axis=1) & moved
    findings = {
        f"makes over {MOST_DOUBLINGS} doublings of {{}}, which stretches the curve beyond any "
        "data. Check initial_experience; a technology this young is better given exogenous "
        "costs.": stretched,
        "reaches max_experience, or the last package, of {}: that bound decides how much is "
        "built. Raise it, or limit the pace with growth_rate.": limited,
        "builds {} massively and early, as foresight of learning tends to. If industry could "
        "not grow that fast, limit its pace with growth_rate, or make haste cost more with "
        "growth_costs.": early,
        "builds {} up to the bound of every member in a period, so those bounds decide and not "
        "the curve. Check them, or limit the pace with growth_rate.": bounded,
    }
    return [
        "The plan " + text.format(some(membership.curves[k].label for k in np.flatnonzero(found)))
        for text, found in findings.items()
        if found.any()
    ]


def _at_potential(n: Network, membership: Membership) -> NDArray[np.bool_]:
    purchases = membership.purchases
    has_room = planned_capacity(n, purchases) < purchases["most"].to_numpy() * (1 - 1e-6)
    return membership.by_curve_and_period(has_room.astype(float)) == 0
