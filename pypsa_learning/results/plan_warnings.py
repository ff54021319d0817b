"""Plans that are optimal but should not be believed without a second look."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pypsa import Network

from pypsa_learning.errors import some
from pypsa_learning.members.assets import planned_capacity
from pypsa_learning.members.membership import Membership

MOST_DOUBLINGS = 10


def plan_warnings(
    n: Network, membership: Membership, results: pd.DataFrame, foresight: bool
) -> list[str]:
    """The warnings to give after a solve."""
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
