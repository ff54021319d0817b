"""The one record of what earlier solves have left, from which all that is carried is derived.

- A chain starts from the record that the previous network's solve has handed on.
- A loop over periods replays `purchases` into a `History` like that of a chain.
- Sweeps and myopic runs take it as it is: it holds what was built, whatever the curves.
- A near-optimal run takes `least_cost`, while the inputs are the same.
"""

from __future__ import annotations

from pydantic import BaseModel, ConfigDict

from pypsa_learning.members.history import Columns, History

ASSET = ["component", "scenario", "name"]
"""What tells the rows of the record's tables apart."""


class LeastCost(BaseModel):
    """The objective plus its constant, of the last solve that minimised cost with foresight."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    cost: float
    inputs: str | None
    """A digest of what it was solved for, which formats 1 and 2 lack."""


class Record(BaseModel):
    """What the next solve of a network starts from."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    history: History = History()
    """The curves' past in the earlier networks of a chain."""
    inherited: Columns | None = None
    """The previous network's members, with their capacities and the costs they paid."""
    purchases: Columns = {}
    """What the solves of this network have bought, and at what cost."""
    since: int | None = None
    """The first of its periods that was solved with learning."""
    least_cost: LeastCost | None = None
