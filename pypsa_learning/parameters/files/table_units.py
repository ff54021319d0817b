"""Which of the units that a table states holds for a cell."""

from __future__ import annotations

import re
from dataclasses import dataclass

from pypsa_learning.errors import LearningError, some
from pypsa_learning.parameters.files.labels import year_of
from pypsa_learning.parameters.files.table_layout import Statement
from pypsa_learning.parameters.files.units import (
    CAPACITIES,
    CAPACITY_UNIT,
    COST_UNIT,
    COSTS,
    is_unit,
    keys_for,
    shift,
    states_scale,
)

_MENTION = re.compile(
    rf"(?<![^\W_])(?<!/)(?:{COST_UNIT}|{CAPACITY_UNIT})(?![^\W_])|(?<=\bin )%|(?<=[(\[])%", re.I
)
_MULTIPLE = re.compile(
    r"\b(?:thousands?|millions?|billions?|mio|bn|1[., ]?000|10\^\d)\b|'000", re.I
)
_COST_BASE = re.compile(rf"(?:\bper\s+|/\s*){CAPACITY_UNIT}\b", re.I)


@dataclass(frozen=True)
class CaptionUnits:
    """What the titles and notes of a table say about units."""

    stated: list[str]
    mentioned: list[tuple[str, str]]
    """Units in passing, as in "737 GW" or "from GW", each with those words."""
    multiples: list[str]
    """Words such as "thousands", which would change what a unit means."""


def caption_units(captions: list[str]) -> CaptionUnits:
    found = CaptionUnits([], [], [])
    for text in captions:
        for match in _MENTION.finditer(text):
            words = text[max(0, match.start() - 40) : match.start()].lower().split()
            before = words[-1] if words else ""
            if before == "per" or not states_scale(match[0]):
                continue
            if _is_in_passing(before):
                found.mentioned.append((match[0], f"{before} {match[0]}"))
            else:
                found.stated.append(match[0])
        # "Costs per kW" and "kEUR/MW" speak of costs, but state no unit that is understood.
        rest = re.sub(rf"(?<![^\W_]){COST_UNIT}", "", text, flags=re.IGNORECASE)
        found.mentioned.extend(("EUR", words) for words in _COST_BASE.findall(rest))
        found.multiples.extend(_MULTIPLE.findall(text))
    return found


def _is_in_passing(word_before: str) -> bool:
    amount = word_before[-1:].isdigit() and not year_of(word_before[-4:])
    return amount or word_before in ("from", "to", "not")


def unit_of(statement: Statement, captions: CaptionUnits) -> str | None:
    """A heading's or a row's unit, or else a caption's."""
    key = statement.key
    shared = [unit for unit in statement.shared_units if key in keys_for(unit) or not is_unit(unit)]
    stated = [unit for unit in statement.units + shared if states_scale(unit)]
    return _agreed(key, stated) or _from_captions(key, captions)


def _from_captions(key: str, captions: CaptionUnits) -> str | None:
    unit = _agreed(key, [unit for unit in captions.stated if key in keys_for(unit)])
    unclear = [words for said, words in captions.mentioned if key in keys_for(said) and not unit]
    unclear += captions.multiples if key in CAPACITIES | COSTS else []
    if unclear:
        raise LearningError(
            f"the text around the table says {some(unclear)}, which leaves the unit of {key} "
            "open. State it in the heading, as in 'name (GW)', or in a `unit` column."
        )
    return unit


def _agreed(key: str, units: list[str]) -> str | None:
    if len({shift(key, unit, "MW") for unit in units}) > 1:
        raise LearningError(
            f"the units {some(dict.fromkeys(units))} are all stated for {key}. "
            "Keep one, or state each in its own heading."
        )
    return units[0] if units else None
