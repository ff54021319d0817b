"""What one network of a myopic chain hands to the next."""

from __future__ import annotations

from pydantic import BaseModel, ConfigDict

Paths = dict[str, dict[str, list[float]]]
SiteCosts = dict[str, tuple[float, float | None]]


class History(BaseModel):
    """The curves' past, up to the end of a solve."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    years: list[int] = []
    """The periods so far."""
    experience: Paths = {}
    """By technology and region: experience inside the model at each period's start, then now."""
    first_costs: SiteCosts = {}
    """By site: the capital and the overnight cost of its first vintage."""
    built: Paths = {}
    """By technology and region: the part of `experience` that each period's plan added."""
    first_costs_from: dict[int, SiteCosts] = {}
    """By `from_year`: `first_costs` among the vintages from that year on."""
