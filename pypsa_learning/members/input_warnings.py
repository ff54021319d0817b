"""Inputs that are legal but probably not what the user meant."""

from __future__ import annotations

import numpy as np
from pypsa import Network

from pypsa_learning.errors import some
from pypsa_learning.members.assets import peak_load
from pypsa_learning.members.membership import Membership


def input_warnings(n: Network, membership: Membership) -> list[str]:
    """The warnings to give before a solve."""
    return (
        _replaced_trends(membership) + _idle_technologies(membership) + _small_worlds(n, membership)
    )


def _replaced_trends(membership: Membership) -> list[str]:
    buyable = membership.buyable
    changed = buyable[~np.isclose(buyable["learning_cost"], buyable["replaced_cost"], 1e-9, 0)]
    if changed.empty:
        return []
    return [
        f"The costs of {some(changed['technology'].unique())} already change by vintage, as for "
        f"{some(changed['name'].unique(), 2)}. So as not to count the fall twice, the learning "
        "part starts from the cost of each site's first vintage. "
        "Set vintage_costs='keep' to have both."
    ]


def _idle_technologies(membership: Membership) -> list[str]:
    costed = set(membership.purchases["technology"][membership.purchases["weight"] > 0].unique())
    idle = dict.fromkeys(curve.name for curve in membership.curves if curve.name not in costed)
    if not idle:
        return []
    return [
        f"Learning changes nothing for {some(idle)}: no member is both extendable and has an "
        "investment cost in the modelled periods. Check `members`, and keep the capital costs."
    ]


def _small_worlds(n: Network, membership: Membership) -> list[str]:
    """A world in GW beside a network in MW is smaller than the network itself."""
    with_world = [curve for curve in membership.curves if curve.technology.rest_of_world]
    if not with_world:
        return []
    peak = peak_load(n)
    small = {}
    for curve in with_world:
        path = list((curve.technology.rest_of_world or {}).values())
        scale = max(curve.initial, 0 if curve.from_output else peak)
        tiny_start = 0 < path[0] < 0.02 * curve.initial and path[-1] < curve.initial
        if tiny_start or 0 < path[-1] < 0.1 * scale:
            small[curve.name] = (
                f"The rest_of_world of {curve.name!r} reaches only {path[-1]:g}, beside an initial "
                f"experience of {curve.initial:g} and a peak load of {peak:g}. Check its units: "
                "it must be in the network's, so a path in GW needs a factor of 1000 for MW."
            )
    return list(small.values())
