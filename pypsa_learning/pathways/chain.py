"""Hand the curves from one network of a myopic chain to the next."""

from __future__ import annotations

from pypsa import Network

from pypsa_learning.errors import LearningError, raise_problems
from pypsa_learning.members.membership import resolve_membership
from pypsa_learning.results import storage


def continue_from(n: Network, previous: Network, year: int | None) -> None:
    """Technologies that `n` has already take the place of those of the same name."""
    before, own = storage.load(previous), storage.load(n)
    if before.solution is None:
        raise LearningError(
            "The previous network has no learning results. Solve it with its technologies first."
        )
    if year is not None and n.has_periods:
        raise_problems(["`year` is for networks without periods. Leave it out."])
    history, technologies = before.solution.history, before.technologies | own.technologies
    year = None if year is None else int(year)
    membership = resolve_membership(n, technologies, history, None, year)
    first, last = int(membership.horizon.years[0]), history.years[-1]
    dated = n.has_periods or year is not None
    if first <= last and (dated or any(t.rest_of_world for t in technologies.values())):
        raise_problems(
            [
                f"This network starts in {first}, which is not after the previous one's {last}. "
                "Give its planning horizon as year=, or as the build_year of its new assets."
            ]
        )
    options = before.options | own.options
    storage.update(
        n, technologies=technologies, options=options, history=history, year=year, solution=None
    )
