"""What a network remembers of learning: plain JSON data under one key of `n.meta`.

PyPSA copies and exports `meta` with the network, and opens such files without this package.
All that is carried from one solve to the next is derived from the one `Record`:

- A chain starts from the record that the previous network's solve has handed on.
- A loop over periods replays `purchases` into a `History` like that of a chain.
- Sweeps and myopic runs take it as it is: it holds what was built, whatever the curves.
- A near-optimal run takes `least_cost`, while the inputs are the same.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationError
from pypsa import Network

from pypsa_learning.errors import LearningError
from pypsa_learning.legacy.networks import migrated
from pypsa_learning.members.experience import Columns, History
from pypsa_learning.parameters.schema import Technology

ASSET = ["component", "scenario", "name"]
"""What tells the rows of the record's tables apart."""


class LeastCost(BaseModel):
    """The objective plus its constant, of the last solve that minimised cost with foresight."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    cost: float
    inputs: str | None
    """A digest of what it was solved for, which formats 1 and 2 lack."""
    own_inputs: str | None = None
    """A digest of the user's own columns. Format 3 lacks this and all that follows."""
    model: dict[str, str] = {}
    """A digest of each variable and constraint, if the solve held the whole model."""
    built_from: str | None = None
    """A digest of all that has to be exactly the same for those to be compared."""
    objective: float | None = None
    """A checksum of that model's objective."""
    is_plain: bool = True
    """Whether the call had no `extra_functionality`, and no argument that shapes the model."""
    is_cut_short: bool = False
    """Whether a time limit or the user has ended its search."""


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


KEY = "pypsa_learning"
FORMAT = 4
# Later formats only add fields to this one. Their number lets an older version ask for an upgrade.
_READ_AS_IT_IS = 3
# An Excel cell holds 32,767 characters, and escaping a part can double its length.
_PART_LENGTH = 16_000


class Solution(BaseModel):
    """The outcome of the last solve."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    results: Columns
    costs: Columns | None = None
    """The table of `n.learning.costs()`, which format 1 lacks."""
    report: dict[str, Any]
    steps: list[tuple[int, float, float, float | None]]
    """After each solve: its number, the seconds, the best objective and the best bound."""
    breakpoints: list[list[list[float]]] | None
    """Of a MILP: by curve, breakpoint and period."""
    handed_on: Record
    """What the next network of a chain starts from. Its ledger is that of these results."""
    total_cost: float | None
    """The objective plus its constant."""
    subsidies: Columns | None = None
    """After a market run: the `amount` of each subsidy that an asset was given."""
    run: dict[str, Any] = {}
    """How it was solved: the `solver`, the `versions`, and any `outlook`, `window` or `sees`."""


class Stored(BaseModel):
    """All that a network remembers."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    technologies: dict[str, Technology] = {}
    options: dict[str, Any] = {}
    record: Record = Record()
    """Unlike `solution`, it outlasts the next solve and a change of the technologies."""
    year: int | None = None
    """Of a network without periods, where the user has stated it."""
    solution: Solution | None = None

    @property
    def history(self) -> History:
        return self.record.history


def load(n: Network) -> Stored:
    """What the network holds, in today's format. Its `meta` stays as it is."""
    if KEY not in n.meta:
        return Stored()
    try:
        data = dict(_joined(n.meta))
        version = data.pop("format")
        if version <= FORMAT:
            return Stored.model_validate(data if version >= _READ_AS_IT_IS else migrated(data))
    except (ValidationError, AttributeError, LookupError, TypeError, ValueError) as error:
        cut_off = isinstance(n.meta[KEY], str) and n.meta[KEY].startswith("{")
        cause = "cut off, as by an export to Excel without this package" if cut_off else error
        raise LearningError(
            f"The learning data in n.meta[{KEY!r}] is damaged ({cause}). "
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
    others = {key: value for key, value in n.meta.items() if not _is_part(key)}
    n.meta = {**others, KEY: {"format": FORMAT, **data}}


def update_record(n: Network, **changes: Any) -> None:
    """Change these fields of the network's `Record`."""
    update(n, record=load(n).record.model_copy(update=changes))


def forget_plan(n: Network) -> None:
    """Keep the curves, and drop what describes the plan and year of the network they came with."""
    if KEY in n.meta:
        record = load(n).record
        chain = Record(history=record.history, inherited=record.inherited)
        update(n, solution=None, record=chain, year=None)


def entries(meta: Mapping[str, Any]) -> dict[str, Any]:
    """Our part of a network's `meta`."""
    if KEY not in meta:
        return {}
    return {key: value for key, value in meta.items() if key == KEY or _is_part(key)}


def split_for_excel(meta: dict[str, Any]) -> dict[str, Any]:
    """A `meta` in which each entry of ours fits in a cell."""
    text = json.dumps(meta.get(KEY), default=str)
    if len(text) <= 2 * _PART_LENGTH:
        return meta
    # As mappings, since bare text could be taken for a formula or a number.
    parts = {
        f"{KEY}.{number}": {"text": text[start : start + _PART_LENGTH]}
        for number, start in enumerate(range(0, len(text), _PART_LENGTH))
    }
    return {**meta, KEY: {"format": FORMAT, "parts": len(parts)}, **parts}


def rejoin(n: Network) -> None:
    """Undo `split_for_excel`."""
    if any(map(_is_part, n.meta)):
        update(n)


def _joined(meta: Mapping[str, Any]) -> Any:
    if not isinstance(meta[KEY], Mapping) or "parts" not in meta[KEY]:
        return meta[KEY]
    parts = (meta[f"{KEY}.{number}"]["text"] for number in range(meta[KEY]["parts"]))
    return json.loads("".join(parts))


def _is_part(key: object) -> bool:
    stem, _, number = str(key).partition(".")
    return stem == KEY and number.isdigit()
