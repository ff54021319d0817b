"""Starting values for common technologies. docs/presets.md shows how each figure was derived."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import pandas as pd

from pypsa_learning.errors import raise_problems, suggestion

_REMIND = "REMIND, generisdata_tech.prn at commit 05334d2"
_NET_ZERO = "IEA, Net Zero by 2050 (2021), second-hand"
_OFFSHORE = "GWEC and IRENA, Global Offshore Wind Energy Compact (2021), second-hand"
_MATURE = "Our choice: by 2020 REMIND's curve is flatter than its rate, as this mode is"
_MW_PER_GW = 1e3


class Preset(NamedTuple):
    """The published parameters of a technology, and the source of each."""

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
# In GW. IEA, World Energy Outlook 2025, from a third party's copy of its free table.
_OUTLOOK_YEARS = (2024, 2035, 2050)
_OUTLOOK = {
    "solar": {"stated policies": (2164, 8855, 16209), "net zero": (2164, 12499, 24201)},
    "wind": {"stated policies": (1131, 2763, 3985), "net zero": (1131, 4494, 8001)},
    "battery": {"stated policies": (166, 1652, 3380), "net zero": (166, 2885, 5716)},
}


def apply_preset(values: dict[str, Any]) -> list[str]:
    """Replace the key "preset" by what the user has not stated, and return any problems."""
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
    """The preset of this name, however it is spelt, or None."""
    return PRESETS.get(_plain(name))


def _plain(name: object) -> str:
    words = " ".join(re.split(r"[\s_-]+", str(name).strip().lower()))
    return _OTHER_NAMES.get(words, words)


def world_path(technology: str, scenario: str = "stated policies") -> pd.Series:
    """The world's capacity in MW by year, in a scenario of the IEA's World Energy Outlook 2025.

    It is the world's total, so take off the modelled region before you use it as `rest_of_world`.
    The figures are second-hand: look them up before you quote them.

    Parameters
    ----------
    technology
        "solar", "wind" (onshore and offshore together) or "battery" (by power).
    scenario
        "stated policies" or "net zero".

    Examples
    --------
    >>> import pypsa_learning
    >>> pypsa_learning.world_path("solar", "net zero").to_dict()
    {2024: 2164000.0, 2035: 12499000.0, 2050: 24201000.0}
    """
    name, future, problems = _plain(technology), _plain(scenario), []
    if name in ("onwind", "offwind"):
        problems.append(
            f"There is no world path for {technology!r} alone. Take your share of 'wind', which "
            "is onshore and offshore together."
        )
    elif name not in _OUTLOOK:
        problems.append(f"There is no world path for {technology!r}. {suggestion(name, _OUTLOOK)}")
    if future not in (known := _OUTLOOK["solar"]):
        problems.append(f"There is no scenario {scenario!r}. {suggestion(future, known)}")
    raise_problems(problems)
    years = pd.Index(_OUTLOOK_YEARS, name="year")
    return _MW_PER_GW * pd.Series(_OUTLOOK[name][future], years, name=name)


def preset_table() -> pd.DataFrame:
    """The presets that `n.learning.add(name, preset=...)` knows, with their sources.

    `rest_of_world` is in `unit`. It is the world's total, the modelled region included.

    Examples
    --------
    >>> import pypsa_learning
    >>> float(pypsa_learning.preset_table().loc["solar", "learning_rate"])
    0.25
    """
    rows = [preset._replace(world_gw=_world(preset)) for preset in PRESETS.values()]
    table = pd.DataFrame(rows, pd.Index(list(PRESETS), name="preset"))
    return table.rename(columns={"world_gw": "rest_of_world"})


def _world(preset: Preset) -> dict[int, float]:
    return {year: _MW_PER_GW * capacity for year, capacity in preset.world_gw.items()}
