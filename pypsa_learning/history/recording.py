"""Changes to a network's record: after a solve, on a change of its technologies, and along a chain.

In a myopic chain, each network is handed the curves as the one before has left them. `storage` says
what the record holds. The least cost is added to it by `saved.least_cost`.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd
from pydantic import TypeAdapter, ValidationError
from pypsa import Network

from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import LearningError, raise_problems
from pypsa_learning.history import storage
from pypsa_learning.history.inheritance import handed_on
from pypsa_learning.history.replay import (
    check_technologies,
    continued_membership,
    current_solution,
    history_after,
    opening_history,
    stored_members,
)
from pypsa_learning.history.storage import Record
from pypsa_learning.legacy.solutions import record_with_members
from pypsa_learning.members.experience import History
from pypsa_learning.members.membership import Membership
from pypsa_learning.parameters.fields import Count
from pypsa_learning.parameters.schema import Technology
from pypsa_learning.results.paid_costs import book_plan


def record_plan(n: Network, membership: Membership, snapshots: pd.Index, factors: Array) -> Record:
    """Note the plan that the network holds, and return the record for the next of a chain.

    `factors` are the cost factors that it pays, by curve and period.
    """
    book_plan(n, membership, factors)
    if n.has_periods:
        first, since = int(membership.horizon.years[0]), storage.load(n).record.since
        storage.update_record(n, since=min(first, since or first))
    return handed_on(n, history_after(n, membership, snapshots))


def change_technologies(n: Network, technologies: Mapping[str, Technology], **others: Any) -> None:
    """Store these technologies, and `others` of the stored fields.

    The results go, as they were priced on other curves. What was built stays a fact.
    """
    storage.update(n, technologies=dict(technologies), solution=None, **others)
    storage.update_record(n, least_cost=None)


def continue_from(n: Network, previous: Network, year: int | None) -> None:
    """Make `n` the network of `year` that follows the solved `previous` in a chain.

    It gets that one's technologies, options and record. Technologies that `n` has already take the
    place of those of the same name.
    """
    before, own, record = storage.load(previous), storage.load(n), _record_after(previous)
    technologies = before.technologies | own.technologies
    last, year = record.history.years[-1], checked_year(n, year)
    # A copy of the previous network still has that one's year.
    if year is None and own.year is not None and own.year > last:
        year = own.year
    options = before.options | own.options
    stored = storage.Stored(technologies=technologies, options=options, record=record, year=year)
    if not (n.has_periods and previous.has_periods):
        _refuse_limits_on_summed_output(technologies)
    first = int(check_technologies(n, stored, []).years[0])
    needs_years = any(technology.depends_on_year for technology in technologies.values())
    if first <= last and (n.has_periods or year is not None or needs_years):
        raise LearningError(
            f"This network starts in {first}, which is not after the previous one's {last}. "
            "Give its planning horizon as year=, or as the build_year of its new assets."
        )
    # A path is held at its first value, but a count of years would run from the year 0.
    if last == 0 and any(technology.counts_years for technology in technologies.values()):
        raise LearningError(
            f"The previous network has no year, so the time from it to {first} is unknown. "
            "Set its n.learning.year, or --year, and solve it again."
        )
    storage.update(n, **dict(stored))


def _refuse_limits_on_summed_output(technologies: dict[str, Technology]) -> None:
    raise_problems(
        [
            f"technology {name!r}: {key} cannot be combined with driver='cumulative_output' in a "
            "chain of networks without periods, as each is solved before it is known how many "
            "years it stands for. Give each network one investment period with its `years`."
            for name, technology in technologies.items()
            for key in ("min_experience", "max_experience")
            if technology.driver == "cumulative_output" and getattr(technology, key)
        ]
    )


def _record_after(previous: Network) -> Record:
    """What a solved network hands on to the next of its chain."""
    if (solution := current_solution(previous)) is not None:
        return record_with_members(previous, solution)
    # With nothing to build, a network is solved as plain PyPSA, and hands on what it got.
    has_curves = storage.load(previous).technologies and previous.is_solved
    if has_curves and not stored_members(previous)["extendable"].any():
        return handed_on(previous, _passed_through(previous))
    raise LearningError(
        "The previous network has no learning results. Solve it with its technologies first."
    )


def _passed_through(n: Network) -> History:
    """The history after a network with nothing to build, whose fixed members still count."""
    if stored_members(n).empty:
        history = opening_history(n)
        return history.model_copy(update={"pace": {name: {} for name in history.pace}})
    return history_after(n, continued_membership(n), n.snapshots)


def checked_year(n: Network, year: Any) -> int | None:
    """The planning horizon of a network without periods, as a whole number."""
    if year is None:
        return None
    if n.has_periods:
        raise LearningError("`year` is for networks without periods. Leave it out.")
    try:
        return TypeAdapter(Count).validate_python(year)
    except ValidationError:
        raise LearningError(f"`year` must be a whole year such as 2030, not {year!r}.") from None
