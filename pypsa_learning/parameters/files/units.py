"""Which units a parameter may have, and how they convert to the network's.

pint knows neither GWp nor MW_el, and reads letter case, which tables do not keep.
"""

from __future__ import annotations

import re

from pypsa_learning.errors import LearningError

_YEARLY_FRACTIONS = {"forgetting", "trend", "growth_rate", "growth_costs"}
FRACTIONS = {
    *("learning_rate", "progress_ratio", "research_rate", "share", "fom_share", "floor"),
    *("spillover", "regional_spillover", "learns_from", "gap", *_YEARLY_FRACTIONS),
}
_YEARLY_CAPACITIES = {"growth_seed", "growth_start"}
CAPACITIES = {
    "initial_experience",
    "max_experience",
    "packages",
    "rest_of_world",
    *_YEARLY_CAPACITIES,
}
COSTS = {"capital_cost", "overnight_cost"}

CAPACITY_UNIT = (
    r"(?:[kmgt]wh?(?:_?(?:p|el|e|th|dc|ac))?|[kmg]va|(?:kilo|mega|giga|tera)watts?(?:[ -]hours?)?)"
)
_CURRENCY = r"(?:euros?|eur|usd|gbp|chf|currency|[€$£])(?:[ _]?\d{4})?"
_PER = r"\s*(?:/|\bper\b)\s*"
_YEARLY = rf"{_PER}(?:a|yr|year)"
COST_UNIT = rf"(?:{_CURRENCY}(?:{_PER}(?:{CAPACITY_UNIT}|w[hp]?))?(?:{_YEARLY})?)"
YEARLY_PERCENT = rf"%(?:{_YEARLY}|\s*p\.\s?a\.)"
YEARLY_CAPACITY = rf"{CAPACITY_UNIT}{_YEARLY}"
_POWERS = {"w": 0, "k": 3, "m": 6, "g": 9, "t": 12}
_PERCENT = {"%", "percent", "per cent", "pct"}
_NONE = {"", "-", "1", "fraction", "pu", "p.u.", "per unit", "period", "periods"}


def power_of(unit: str) -> int | None:
    """The power of ten of a unit of capacity, such as 9 for GW; None for anything else."""
    unit = unit.strip().lower()
    return _POWERS[unit[0]] if re.fullmatch(rf"{CAPACITY_UNIT}|w[hp]?", unit) else None


def keys_for(unit: str) -> set[str]:
    """The parameters that can be given in a unit."""
    if unit.strip().lower() in _PERCENT:
        return FRACTIONS
    if re.fullmatch(YEARLY_PERCENT, unit.strip(), re.IGNORECASE):
        return _YEARLY_FRACTIONS
    if re.fullmatch(COST_UNIT, unit.strip(), re.IGNORECASE):
        return COSTS
    if re.fullmatch(YEARLY_CAPACITY, unit.strip(), re.IGNORECASE):
        return _YEARLY_CAPACITIES
    return set() if power_of(unit) is None else CAPACITIES


def states_scale(unit: str) -> bool:
    """False for a mere currency, which must not overrule a heading's "per kW"."""
    return not re.fullmatch(rf"{_CURRENCY}(?:{_YEARLY})?", unit.strip(), re.IGNORECASE)


def is_unit(text: str) -> bool:
    return text.strip().lower() in _NONE or bool(keys_for(text))


def shift(key: str, unit: str, network_unit: str) -> int:
    """The power of ten that takes a parameter from a stated unit to the network's."""
    stated, network = unit.strip().lower(), power_of(network_unit) or 0
    if stated in _NONE:
        return 0
    if key not in keys_for(stated) or (key == "overnight_cost" and re.search(_YEARLY, stated)):
        raise LearningError(
            f"the unit {unit!r:.60} is not understood for {key}. Use one such as GW, EUR/kW or %, "
            "or give the value in the network's units without one."
        )
    if key in FRACTIONS:
        return -2
    if key in CAPACITIES:
        return (power_of(re.split(_PER, stated)[0]) or 0) - network
    powers = [power_of(part) for part in re.split(_PER, stated)]
    return next((network - power for power in powers if power is not None), 0)
