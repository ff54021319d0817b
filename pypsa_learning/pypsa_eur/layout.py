"""All that we know of PyPSA-Eur's layout: its configuration, wildcards, files, scripts and names.

There are two layouts. Commit 16ed084 and PyPSA-DE have the wildcard `planning_horizons`. Commit
3a0c865 has `horizon`, and joins the horizons itself in its rule `compose_network`. In any other
layout, a study states its horizon and its previous result under `learning:`.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.errors import LearningError, raise_problems, suggestion


class _WorkflowNames(NamedTuple):
    wildcard: str
    horizons_setting: str
    myopic_rule: str


_COMPOSING = _WorkflowNames("horizon", "planning_horizons", "solve_network")
_LAYOUTS = (
    _COMPOSING,
    _WorkflowNames(
        "planning_horizons", "scenario: planning_horizons", "solve_sector_network_myopic"
    ),
)
_ELECTRICITY_WILDCARDS = {"clusters", "opts"}

SECTION = "learning"
LAYOUT_KEYS = ("horizon", "horizons", "previous")
"""What a study can state in that section in place of what we would infer."""
HOOK_SETTING = "solving: options: custom_extra_functionality"
ROLLING_SETTING = "solving: options: rolling_horizon"
PERFECT_SCRIPT = "scripts/prepare_perfect_foresight.py"
GERMAN_HOOK = "additional_functionality"

# Carriers.
SOLAR, TRACKING_SOLAR, CO2, GAS_BOILER = "solar", "solar-hsat", "co2", "gas boiler"
CAR_BATTERY, CO2_TANK, HYDROGEN_BOILER = "EV battery", "co2 stored", "retrofitted H2 boiler"

# What their solve adds to a pathway: constraints of the model, bus columns, global constraints.
SOLAR_POTENTIAL, BOILER_RETROFIT = "solar_potential", "gas_retrofit"
LAND_USE_PREFIX = "nom_max_"
SEQUESTRATION_LIMIT = "co2_sequestration_limit-{period}"
CO2_LIMIT_PREFIX, CO2_BUDGET_TYPE = "CO2Limit", "Co2Budget"

CAR_SHARE = "sector: land_transport_electric_share"
DEMAND_SHARES = {
    "land transport EV": CAR_SHARE,
    "land transport fuel cell": "sector: land_transport_fuel_cell_share",
    "land transport oil": "sector: land_transport_ice_share",
    "H2 for shipping": "sector: shipping_hydrogen_share",
    "shipping methanol": "sector: shipping_methanol_share",
    "shipping oil": "sector: shipping_oil_share",
    "agriculture machinery electric": "sector: agriculture_machinery_electric_share",
    "agriculture machinery oil": "sector: agriculture_machinery_oil_share",
}
"""By the carrier of a load, the share without which a horizon does not have that load."""

# Their constraints that add up all vintages, or all periods, as if they stood in one year.
_FOR_ONE_YEAR = (
    *(f"solving: constraints: {name}" for name in ("CCL", "EQ", "BAU", "SAFE")),
    "electricity: operational_reserve: activate",
    "sector: H2_retrofit",
)


@dataclass(frozen=True)
class WorkflowJob:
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

    def by_year(self, keys: str, years: pd.Index, default: float = np.nan) -> pd.Series:
        """A setting that is one number, or linear between the years that it lists."""
        value = self.setting(keys, default)
        listed = value if isinstance(value, Mapping) else {0: value}
        known, values = zip(*sorted((int(year), v) for year, v in listed.items()), strict=True)
        return pd.Series(np.interp(years, known, values), years)

    @property
    def section(self) -> Any:
        """What stands under `learning:`, at the top or under `solving:`."""
        top, inner = self.setting(SECTION), self.setting(f"solving: {SECTION}")
        if top and inner and top != inner:
            raise LearningError(
                f"The configuration has `{SECTION}:` both at the top and under `solving:`, and "
                "they differ. Keep it in one place, in your scenarios too."
            )
        return top or inner

    @property
    def wildcards(self) -> dict[str, str]:
        return {key: str(value) for key, value in self.snakemake.wildcards.items()}

    def filled(self, key: str, text: str, **further: Any) -> str:
        """The value of a key under `learning:`, with wildcards such as {run} filled in."""
        pattern = re.compile(r"\{(\w+)\}")
        values = self.wildcards | {name: str(value) for name, value in further.items()}
        raise_problems(
            [
                f"`{key}` has {{{name}}}, which is no wildcard of this rule. "
                f"{suggestion(name, values)}"
                for name in pattern.findall(text)
                if name not in values
            ]
        )
        return pattern.sub(lambda match: values[match[1]], text)

    # Which horizon this is, and where the one before it lies.

    @property
    def year(self) -> int:
        """The planning horizon. In the older layout, electricity alone has only a year of costs."""
        own = _year(self.wildcards[self._layout.wildcard], "The horizon") if self._layout else None
        if (stated := self._stated("horizon")) is not None:
            year = _year(self.filled("horizon", str(stated)), f"`{SECTION}: horizon`")
            if own not in (None, year):
                raise LearningError(
                    f"`{SECTION}: horizon` is {year}, but this job solves {own}. Leave it out."
                )
            return year
        if own is not None:
            return own
        if self._is_electricity_alone and (year := self.setting("costs: year")) is not None:
            return _year(year, "`costs: year`")
        raise LearningError(
            f"This job's year is unknown, as its wildcards {sorted(self.wildcards)} have neither "
            f"{' nor '.join(repr(layout.wildcard) for layout in _LAYOUTS)}. State it under "
            f'`{SECTION}:`, as `horizon: 2040` or by its wildcard, as `horizon: "{{year}}"`.'
        )

    @property
    def horizons(self) -> list[int]:
        """All of the study's, or none if they are unknown."""
        settings = [known.horizons_setting for known in (self._layout, *_LAYOUTS) if known]
        found = [self._stated("horizons"), *map(self.setting, settings)]
        years: Any = next((years for years in found if years is not None), [])
        return [_year(year, "A horizon") for year in np.atleast_1d(years).tolist()]

    @property
    def previous_result(self) -> Path | None:
        """The solved network of the horizon before, if this is a later one of a myopic run."""
        foresight, stated = self.setting("foresight"), self._stated("previous")
        if foresight in ("overnight", "perfect") or (self._is_electricity_alone and not stated):
            return None
        year, horizons = self.year, self.horizons
        if horizons[:1] == [year]:
            return None
        if stated and "{previous_horizon}" not in str(stated):
            return Path(self.filled("previous", str(stated)))
        if foresight != "myopic" and not stated:
            if year in horizons:
                raise _unknown_previous(f"`foresight` is {foresight!r}, which we do not know")
            return None
        if year not in horizons:
            raise LearningError(
                f"{year} is not among the horizons {horizons}, so the one before it is unknown. "
                f"List them all under `{SECTION}:`, as `horizons: [2030, 2040]`."
            )
        before = horizons[horizons.index(year) - 1]
        if stated:
            return Path(self.filled("previous", str(stated), previous_horizon=before))
        result = self._file("output")
        if result is None or not result.stem.endswith(str(year)):
            raise _unknown_previous(f"the name of this job's result does not end in {year}")
        return result.with_stem(f"{result.stem.removesuffix(str(year))}{before}")

    @property
    def solving_rule(self) -> str:
        known = self._layout.myopic_rule if self._layout else "RULE"
        return getattr(self.snakemake, "rule", known)

    @property
    def _layout(self) -> _WorkflowNames | None:
        return next((layout for layout in _LAYOUTS if layout.wildcard in self.wildcards), None)

    @property
    def _is_electricity_alone(self) -> bool:
        return self.wildcards.keys() - {"run"} == _ELECTRICITY_WILDCARDS

    def _stated(self, key: str) -> Any:
        return self.section.get(key) if isinstance(self.section, Mapping) else None

    def _file(self, side: str) -> Path | None:
        """The job's `network` among its "input" or "output"."""
        path = getattr(getattr(self.snakemake, side, None), "network", None)
        return Path(path) if isinstance(path, str | os.PathLike) else None

    # How it is solved.

    @property
    def hook_is_off(self) -> bool:
        """Whether the solve will call nothing, or their own function that does nothing."""
        if not (path := self.setting(HOOK_SETTING)):
            return True
        file = Path("rules", path)
        is_theirs = file.name == "custom_extra_functionality.py" and file.exists()
        return is_theirs and b"pypsa_learning" not in file.read_bytes()

    @property
    def is_german(self) -> bool:
        return self.setting("pypsa-de") is not None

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
        # Their script takes `enable` out of the settings if it is on.
        return list(sizes) if self.setting(f"{rounding}: enable", True) else []

    @property
    def model_arguments(self) -> dict[str, Any]:
        """Those with which their solve builds the model of a pathway."""
        keys = ("transmission_losses", "linearized_unit_commitment")
        options = {key: self.setting(f"solving: options: {key}", False) for key in keys}
        return options | {"multi_investment_periods": True}

    # Perfect foresight.

    @property
    def composes(self) -> bool:
        """Whether the workflow joins the horizons itself."""
        return self._layout is _COMPOSING or (not self._layout and bool(self._stated("horizon")))

    @property
    def input_network(self) -> Path | None:
        return self._file("input")

    @property
    def prepared_networks(self) -> dict[int, Path]:
        """What the older layout's rule joins. Only the first has the existing plants."""
        (first, *later), inputs = self.horizons, self.snakemake.input
        paths = {first: inputs["brownfield_network"]} | {y: inputs[f"network_{y}"] for y in later}
        return {year: Path(path) for year, path in paths.items()}

    def biomass_potentials(self, year: int) -> pd.DataFrame:
        """In MWh a year, by node and carrier. It is empty if their table is not found."""
        if self.input_network is None:
            return pd.DataFrame()
        path = self.input_network.parent.parent / f"biomass_potentials_{year}.csv"
        try:
            return pd.read_csv(path, index_col=0).select_dtypes("number")
        except (OSError, ValueError):
            return pd.DataFrame()

    @property
    def discount_rate(self) -> float:
        return self.setting("costs: social_discountrate")

    @property
    def co2_budget(self) -> float | None:
        """In tonnes over all periods, from an option such as `cb40`, which is in Gt."""
        options = self.wildcards.get("sector_opts", "").split("-")
        budgets = [option for option in options if re.fullmatch(r"cb\d+(\.\d+)?", option)]
        return 1e9 * float(budgets[0].removeprefix("cb")) if budgets else None

    def sequestration_potential(self, years: pd.Index) -> pd.Series:
        """In tonnes a year, and NaN if the configuration has none."""
        return 1e6 * self.by_year("sector: co2_sequestration_potential", years)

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

    @property
    def repeated_adjustments(self) -> list[str]:
        """Those that go wrong as `compose_network` applies them to earlier horizons again."""
        return [
            ": ".join(keys)
            for keys, values in _leaves(("adjustments",), self.setting("adjustments"))
            if ("factor" in keys and values != {1}) or len(values) > 1
        ]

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
    """From the potentials of wind and solar, as the older layout's myopic solve does."""
    _script("solve_network").add_land_use_constraint(n, str(year))


def solar_sites(names: pd.Index) -> pd.Index:
    """The region and resource class, such as "DE0 1 0" of "DE0 1 0 solar-2030"."""
    return names.str.replace(f" {SOLAR}.*", "", regex=True)


def undated(names: pd.Index) -> pd.Index:
    """What the vintages of a site have in common, such as "DE0 1 0 solar"."""
    return names.astype(str).str.replace(r"-\d{4}$", "", regex=True)


def _year(value: Any, subject: str) -> int:
    if not re.fullmatch(r"\d{4}(\.0)?", str(value)):
        raise LearningError(
            f"{subject} is {value!r}, which is no year. Give one such as 2040, or a wildcard in "
            'quotes, such as "{year}".'
        )
    return int(float(value))


def _leaves(keys: tuple[str, ...], value: Any) -> Iterator[tuple[tuple[str, ...], set[Any]]]:
    """Each adjusted attribute's keys, with its one value or those of all its years."""
    is_attribute = len(keys) == len(("adjustments", "sector", "factor", "Link", "DC", "length"))
    if is_attribute:
        yield keys, set(value.values()) if isinstance(value, Mapping) else {value}
    elif isinstance(value, Mapping):
        for key, entry in value.items():
            yield from _leaves((*keys, str(key)), entry)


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


def _unknown_previous(sign: str) -> LearningError:
    return LearningError(
        f"The previous horizon's result cannot be found, as {sign}. State it under `{SECTION}:`, "
        'as `previous: "results/solved_{previous_horizon}.nc"`.'
    )
