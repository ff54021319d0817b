"""`min_experience`: what a plan must add to each curve's own experience, and by when.

`model.attach` writes these amounts as rows of the model, so every method and mode keeps to them.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import suggestion
from pypsa_learning.members.assets import ROUNDING, Horizon
from pypsa_learning.members.curves import CurveEntry
from pypsa_learning.members.experience import OwnExperience
from pypsa_learning.parameters.schema import Technology

if TYPE_CHECKING:
    from pypsa_learning.members.membership import Membership


def shortfalls(curve: CurveEntry, years: NDArray[np.int64], settled_until: float) -> Array:
    """By period: the own experience that a solve must add by its end; 0 where no target asks.

    A target up to the year `settled_until` was an earlier solve's. If that has missed it by more
    than a rounding, it falls to this solve's first period.
    """
    held, lacking = curve.timeline.own_at_end, np.zeros(len(years))
    for year, amount in curve.technology.targets_in(curve.region).items():
        if (period := int(np.searchsorted(years, year))) < len(years):
            tolerance = ROUNDING if year <= settled_until else 0
            if held[period] < amount * (1 - tolerance):
                lacking[period] = max(lacking[period], amount - held[period])
    return lacking


def reachable_targets(membership: Membership) -> tuple[Array, list[str]]:
    """The targets to write into a model, and a problem for each that no plan can meet.

    A target that is out of reach only by how an earlier plan was fixed is cut to what can be built.
    """
    purchases, members, targets = membership.purchases, membership.members, membership.targets
    room = np.maximum(purchases["most"] - purchases["existing"], 0) * purchases["coupling"]
    potential = membership.by_curve_and_period(room).cumsum(axis=1)
    potential[membership.cost_model.from_output] = np.inf
    most = np.minimum(potential, membership.own_limits[:, None])
    unseen = members["coupling"] * (members["uncounted"] + ROUNDING * members["bought"])
    slack = np.bincount(members["curve"], unseen * members["probability"], len(targets))
    problems = []
    for k, p in np.argwhere(targets * (1 - 1e-9) > most + slack[:, None]):
        curve, held = membership.curves[k], membership.curves[k].timeline.own_at_end[p]
        if most[k, p] == potential[k, p]:
            limit = "the members that can be built by then allow"
            remedy = "raise their *_nom_max, or add an extendable member"
        elif most[k, p] == max(curve.room, 0) and curve.technology.max_experience is not None:
            limit, remedy = "max_experience allows", "raise that"
        else:
            limit, remedy = "the packages allow", "add some"
        problems.append(
            f"The min_experience of {target_name(membership, k, p)} cannot be met: it is "
            f"{held + targets[k, p]:g}, and {limit} only {held + most[k, p]:g}. "
            f"Lower it, or {remedy}."
        )
    return np.minimum(targets, most), problems


def target_name(membership: Membership, curve: int, period: int) -> str:
    """The target of a curve and a period, both by position, as a message names it."""
    return f"{membership.curves[curve].label} in {membership.horizon.years[period]}"


def memberless_problems(
    name: str,
    technology: Technology,
    own: Mapping[tuple[str, str], OwnExperience],
    present: Collection[tuple[str, str]],
    horizon: Horizon,
) -> list[str]:
    """Targets that are due where this network has no member. Later ones may yet get some."""
    known = {region: stock for (owner, region), stock in own.items() if owner == name}
    named = [
        r for a in (technology.min_experience or {}).values() if isinstance(a, dict) for r in a
    ]
    problems = []
    for region in dict.fromkeys([*known, *named]):
        due = [a for year, a in technology.targets_in(region).items() if year <= horizon.years[-1]]
        if not any(due) or (name, region) in present:
            continue
        if region not in known:
            problems.append(
                f"min_experience names the region {region!r}, which has no members. "
                + suggestion(region, known)
            )
        elif (held := known[region].inside[-1]) < max(due) * (1 - ROUNDING):
            problems.append(
                f"min_experience cannot be met: it is {max(due):g}, but only {held:g} was built, "
                f"and this network has no member{f' in {region}' * bool(technology.by)}. Add one."
            )
    return problems


def prices_of_steps(membership: Membership, by_step: list[Array], bought: Array) -> Array:
    """The targets' prices for a plan that was settled one period after another.

    Each takes its price from the step that bought its last unit, as later steps find it met.
    `by_step` has each step's prices by curve and period, and `bought` each purchase's new capacity.
    """
    built = membership.by_curve_and_period(bought * membership.purchases["coupling"])
    curves, periods = np.indices(built.shape)
    decides = (built > 1e-6 * built.sum(axis=1, keepdims=True)) | membership.cost_model.from_output[
        :, None
    ]
    step = np.maximum.accumulate(np.where(decides, periods, 0), axis=1)
    return np.array(by_step)[step, curves, periods]
