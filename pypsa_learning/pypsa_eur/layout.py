"""All that we know of PyPSA-Eur's layout: its configuration, wildcards, files, scripts and names.

It describes commit 16ed084. When PyPSA-Eur renames something, only this module has to follow.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.errors import LearningError, some

HOOK_SETTING = "solving: options: custom_extra_functionality"
ROLLING_SETTING = "solving: options: rolling_horizon"
HORIZONS_SETTING = "scenario: planning_horizons"
MYOPIC_RULE = "solve_sector_network_myopic"
PERFECT_SCRIPT = "scripts/prepare_perfect_foresight.py"
_YEAR_WILDCARD = "planning_horizons"
_ELECTRICITY_WILDCARDS = {"clusters", "opts"}

# Carriers.
SOLAR, TRACKING_SOLAR, CO2, GAS_BOILER = "solar", "solar-hsat", "co2", "gas boiler"

# What their solve adds to a pathway: constraints of the model, bus columns, a global constraint.
SOLAR_POTENTIAL, BOILER_RETROFIT = "solar_potential", "gas_retrofit"
LAND_USE_PREFIX = "nom_max_"
SEQUESTRATION_LIMIT = "co2_sequestration_limit-{period}"

# Their constraints that add up all vintages, or all periods, as if they stood in one year.
_FOR_ONE_YEAR = (
    *(f"solving: constraints: {name}" for name in ("CCL", "EQ", "BAU", "SAFE")),
    "electricity: operational_reserve: activate",
    "sector: H2_retrofit",
)


@dataclass(frozen=True)
class Job:
    """One job of their workflow, read from the `snakemake` object of its script.

    Their scripts write the scenario and the wildcards into its configuration before they call us.
    """

    snakemake: Any

    def setting(self, keys: str, default: Any = None) -> Any:
        """The value under keys such as "solving: solver: name"."""
        value = self.snakemake.config
        for key in keys.split(": "):
            if not isinstance(value, Mapping) or key not in value:
                return default
            value = value[key]
        return value

    @property
    def wildcards(self) -> dict[str, str]:
        return {key: str(value) for key, value in self.snakemake.wildcards.items()}

    @property
    def horizons(self) -> list[int]:
        return [int(year) for year in np.atleast_1d(self.setting(HORIZONS_SETTING, []))]

    @property
    def hook_is_off(self) -> bool:
        """Whether the solve will call nothing, or their own function that does nothing."""
        if not (path := self.setting(HOOK_SETTING)):
            return True
        file = Path("rules", path)
        is_theirs = file.name == "custom_extra_functionality.py" and file.exists()
        return is_theirs and b"pypsa_learning" not in file.read_bytes()

    @property
    def is_rolling(self) -> bool:
        return bool(self.setting(ROLLING_SETTING))

    @property
    def is_iterative(self) -> bool:
        return not self.setting("solving: options: skip_iterations", True)

    @property
    def discretised_links(self) -> list[str]:
        """The carriers that iterative expansion fixes for its last solve, beside lines and DC."""
        rounding = "solving: options: post_discretization"
        sizes = self.setting(f"{rounding}: link_unit_size") or ()
        return list(sizes) if self.setting(f"{rounding}: enable") else []

    @property
    def year(self) -> int | None:
        """The planning horizon. A run of electricity alone has only the year of its costs."""
        year = self.wildcards.get(_YEAR_WILDCARD) or self.setting("costs: year")
        return None if year is None else int(year)

    @property
    def previous_result(self) -> Path | None:
        """The solved network of the horizon before, if this is a later one of a myopic run."""
        wildcards = self.wildcards
        electricity_alone = wildcards.keys() - {"run"} == _ELECTRICITY_WILDCARDS
        if self.setting("foresight") != "myopic" or electricity_alone:
            return None
        if _YEAR_WILDCARD not in wildcards:
            raise _other_layout(f"its wildcards {some(wildcards)} lack {_YEAR_WILDCARD!r}")
        year, horizons = int(wildcards[_YEAR_WILDCARD]), self.horizons
        if year not in horizons:
            raise LearningError(
                f"{year} is not among the horizons {horizons}, so the one before it is unknown. "
                f"Add it to `{HORIZONS_SETTING}`."
            )
        if year == horizons[0]:
            return None
        result = Path(self.snakemake.output.network)
        if not result.stem.endswith(str(year)):
            raise _other_layout(f"the name of its result {result.name} does not end in {year}")
        before = horizons[horizons.index(year) - 1]
        return result.with_stem(f"{result.stem.removesuffix(str(year))}{before}")

    @property
    def prepared_networks(self) -> dict[int, Path]:
        """What their rule for perfect foresight joins. Only the first has the existing plants."""
        (first, *later), inputs = self.horizons, self.snakemake.input
        paths = {first: inputs["brownfield_network"]} | {y: inputs[f"network_{y}"] for y in later}
        return {year: Path(path) for year, path in paths.items()}

    @property
    def discount_rate(self) -> float:
        return self.setting("costs: social_discountrate")

    @property
    def co2_budget(self) -> float | None:
        """In tonnes over all periods, from an option such as `cb40`, which is in Gt."""
        options = self.wildcards.get("sector_opts", "").split("-")
        budgets = [option for option in options if re.fullmatch(r"cb\d+(\.\d+)?", option)]
        return 1e9 * float(budgets[0].removeprefix("cb")) if budgets else None

    @property
    def tracking_land_use(self) -> float:
        """The land that a MW of tracking solar takes, in MW of fixed solar."""
        density = "renewable: {}: capacity_per_sqkm"
        return self.setting(density.format(SOLAR)) / self.setting(density.format(TRACKING_SOLAR))

    @property
    def settings_for_one_year(self) -> list[str]:
        """Those in use whose constraints would be wrong on a pathway."""
        used = [keys for keys in _FOR_ONE_YEAR if self.setting(keys)]
        imports = "sector: imports: enable"
        if self.setting(imports) and np.isfinite(self.setting("sector: imports: limit", np.inf)):
            used.append("sector: imports: limit")
        return used

    def sequestration_potential(self, year: int) -> float:
        """In tonnes a year. It is one number of Mt, or linear between the years given."""
        potential = self.setting("sector: co2_sequestration_potential")
        if not isinstance(potential, Mapping):
            return 1e6 * potential
        years, amounts = zip(*sorted((int(y), mt) for y, mt in potential.items()), strict=True)
        return 1e6 * float(np.interp(year, years, amounts))

    def start_script(self) -> None:
        """What each of their scripts does first: open the log, apply scenario and wildcards."""
        helpers = _script("_helpers")
        helpers.configure_logging(self.snakemake)
        helpers.set_scenario_config(self.snakemake)
        helpers.update_config_from_wildcards(self.snakemake.config, self.snakemake.wildcards)

    def finish_script(self, n: Network, notes: Mapping[str, Any]) -> None:
        """What each does last: tidy the network, and write it with the configuration."""
        _script("_helpers").sanitize_custom_columns(n)
        _script("add_electricity").sanitize_carriers(n, self.snakemake.config)
        n.meta = {**self.snakemake.config, "wildcards": self.wildcards, **notes}
        n.export_to_netcdf(self.snakemake.output[0])


def subtract_existing_plants(n: Network, year: int) -> None:
    """From the potentials of wind and solar, as their myopic solve does."""
    _script("solve_network").add_land_use_constraint(n, str(year))


def solar_sites(names: pd.Index) -> pd.Index:
    """The region and resource class, such as "DE0 1 0" of "DE0 1 0 solar-2030"."""
    return names.str.replace(f" {SOLAR}.*", "", regex=True)


def _script(name: str) -> Any:
    try:
        return import_module(f"scripts.{name}")
    except ModuleNotFoundError as error:
        if not str(error.name).startswith("scripts"):
            raise
        raise LearningError(
            f"PyPSA-Eur's scripts/{name}.py was not found. Call this from its {PERFECT_SCRIPT}, "
            "under Snakemake."
        ) from None


def _other_layout(sign: str) -> LearningError:
    return LearningError(
        f"The previous horizon of this myopic run cannot be found, as {sign}. Upgrade "
        "pypsa_learning for this version of PyPSA-Eur, or call n.learning.continue_from(previous) "
        "in a custom_extra_functionality of your own."
    )
