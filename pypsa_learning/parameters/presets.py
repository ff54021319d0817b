"""Starting values for common technologies. docs/presets.md shows how each figure was derived."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import pandas as pd

from pypsa_learning.errors import suggestion

_REMIND = "REMIND, generisdata_tech.prn at commit 05334d2"
_NET_ZERO = "IEA, Net Zero by 2050 (2021), second-hand"
_OFFSHORE = "GWEC and IRENA, Global Offshore Wind Energy Compact (2021), second-hand"
_MATURE = "Our choice: by 2020 REMIND's curve is flatter than its rate, as this mode is"
_MW_PER_GW = 1e3


class Preset(NamedTuple):
    learning_rate: float
    floor: float
    floor_mode: str
    world_gw: dict[int, float]
    rate_source: str
    floor_source: str
    floor_mode_source: str
    world_source: str
    unit: str = "MW"
    """Of the world's path in a network: power, so it does not fit a Store."""


# REMIND starts solar and wind at far smaller capacities than today's, and so at higher costs.
# Their floors are fractions of its cost at the start of each path.
PRESETS = {
    "solar": Preset(
        0.25,
        0.07,
        "asymptote",
        {2020: 737, 2030: 4956, 2040: 10980, 2050: 14458},
        f"{_REMIND} (spv)",
        f"{_REMIND} (spv): 50 USD/kW, over its cost of 680 at 737 GW",
        _MATURE,
        _NET_ZERO,
    ),
    "onwind": Preset(
        0.12,
        0.13,
        "asymptote",
        {2020: 702, 2030: 2721, 2040: 5335, 2050: 6265},
        f"{_REMIND} (windon)",
        f"{_REMIND} (windon): 200 USD/kW, over its cost of 1541 at 702 GW",
        _MATURE,
        f"{_NET_ZERO}, all wind; our assumption: less the path of the offwind preset",
    ),
    "offwind": Preset(
        0.12,
        0.38,
        "asymptote",
        {2020: 35, 2030: 380, 2050: 2000},
        f"{_REMIND} (windoff)",
        f"{_REMIND} (windoff): 1000 USD/kW, over its cost of 2623 at 35 GW",
        _MATURE,
        _OFFSHORE,
    ),
    "battery": Preset(
        0.20,
        0.30,
        "same_slope",
        {2020: 18, 2030: 585, 2040: 2005, 2050: 3097},
        "Ziegler and Trancik (2021), lithium-ion cells; our assumption: it holds for whole plants",
        f"Our assumption, after {_REMIND} (storspv): 2280 of 7720 USD/kW",
        "Our choice: the curve starts at the observed rate",
        f"{_NET_ZERO}, batteries in the power sector",
    ),
    "electrolysis": Preset(
        0.15,
        0.11,
        "same_slope",
        {2020: 10, 2025: 10, 2050: 3585},
        f"{_REMIND} (elh2)",
        f"{_REMIND} (elh2): 150 of 1350 USD/kW at 10 GW",
        "REMIND's convention",
        f"2025: {_REMIND}; 2050: {_NET_ZERO}; our assumption: 2020 as 2025",
    ),
}
_OTHER_NAMES = {
    "solar pv": "solar",
    "onshore wind": "onwind",
    "offshore wind": "offwind",
    "batteries": "battery",
}


def apply_preset(values: dict[str, Any]) -> list[str]:
    """Replace the key "preset" by whatever of the preset the user has not stated."""
    if "preset" not in values:
        return []
    name = values.pop("preset")
    preset = find_preset(name)
    if "progress_ratio" not in values:
        # A rate even for an unknown name, lest one mistake be reported twice.
        values.setdefault("learning_rate", preset.learning_rate if preset else 0.0)
    if preset is None:
        return [f"there is no preset {name!r}. {suggestion(name, [*PRESETS, *_OTHER_NAMES])}"]
    values.setdefault("floor", preset.floor)
    values.setdefault("floor_mode", preset.floor_mode)
    values.setdefault("rest_of_world", _world(preset))
    return []


def find_preset(name: object) -> Preset | None:
    words = " ".join(re.split(r"[\s_-]+", str(name).strip().lower()))
    return PRESETS.get(_OTHER_NAMES.get(words, words))


def preset_table() -> pd.DataFrame:
    """The presets that `n.learning.add(name, preset=...)` knows, with their sources.

    `rest_of_world` is in `unit`. It is the world's total, the modelled region included.
    """
    rows = [preset._replace(world_gw=_world(preset)) for preset in PRESETS.values()]
    table = pd.DataFrame(rows, pd.Index(list(PRESETS), name="preset"))
    return table.rename(columns={"world_gw": "rest_of_world"})


def _world(preset: Preset) -> dict[int, float]:
    return {year: _MW_PER_GW * capacity for year, capacity in preset.world_gw.items()}
