"""What a network remembers of learning: plain JSON data under one key of `n.meta`.

PyPSA copies and exports `meta` with the network, and opens such files without this package.
"""

from __future__ import annotations

from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationError
from pypsa import Network

from pypsa_learning.errors import LearningError
from pypsa_learning.members.history import History
from pypsa_learning.parameters.schema import Technology

KEY = "pypsa_learning"
FORMAT = 1


class Solution(BaseModel):
    """The outcome of the last solve."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    results: dict[str, list[Any]]
    report: dict[str, Any]
    steps: list[tuple[int, float, float, float | None]]
    """After each solve: its number, the seconds, the best objective and the best bound."""
    breakpoints: list[list[list[float]]] | None
    """Of a MILP: by curve, breakpoint and period."""
    history: History
    """For the next network of a chain."""
    least_cost: float | None
    """The objective plus its constant, of the last solve that minimised cost."""


class Stored(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    technologies: dict[str, Technology] = {}
    options: dict[str, Any] = {}
    history: History = History()
    """From the previous network of a chain."""
    year: int | None = None
    """Of a network without periods, where the user has stated it."""
    solution: Solution | None = None


def load(n: Network) -> Stored:
    if KEY not in n.meta:
        return Stored()
    try:
        data = dict(n.meta[KEY])
        version = data.pop("format")
        if version <= FORMAT:
            return Stored.model_validate(data)
    except (ValidationError, KeyError, TypeError, ValueError) as error:
        raise LearningError(
            f"The learning data in n.meta[{KEY!r}] is damaged ({error}). "
            f"Delete it with `del n.meta[{KEY!r}]` and add the technologies again."
        ) from None
    raise LearningError(
        f"This network holds learning data of format {version}, and this version of "
        f"pypsa_learning reads up to {FORMAT}. Upgrade pypsa_learning."
    )


def update(n: Network, **changes: Any) -> None:
    """Change parts of what is stored, in a new `meta`: the old one may be shared."""
    stored = load(n).model_copy(update=changes)
    data = stored.model_dump(mode="json", exclude_defaults=True)
    n.meta = {**n.meta, KEY: {"format": FORMAT, **data}}
