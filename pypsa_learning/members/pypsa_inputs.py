"""Every input that PyPSA has, and what each part of this package does with it.

`INPUTS` and `LIMIT_TYPES` are the one list of them. The join takes its rules from it, and the
checks below refuse what it calls refused and warn of an input that it lacks.
tests/pathways/test_pypsa_inputs.py holds each entry against plain PyPSA, and fails when PyPSA gains
an input. To add one, read how PyPSA's model uses it, give it a row here, and a case there.
"""

from __future__ import annotations

import logging
import re
from collections.abc import Iterator
from enum import Enum
from typing import NamedTuple

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.compat.pypsa_api import Components, nominal_attrs
from pypsa_learning.errors import raise_problems, some
from pypsa_learning.members.membership import Membership

logger = logging.getLogger(__name__)


class Solve(Enum):
    """What a solve with learning does with an input."""

    HANDLED = "It acts as in plain PyPSA."
    UNREAD = "PyPSA's optimisation does not read it."
    NOT_FOR_MEMBERS = "It is refused where it would price a member without learning."


class Join(Enum):
    """What `join_periods` and `expand_to_periods` do with an input."""

    EACH_PERIOD = "Each period has its own network's value."
    AS_BUILT = "A vintage keeps its value, but follows a time series. A fixed asset gets a copy."
    INVESTMENT = "Each vintage has its own network's value. What is sized once has the first."
    RESTATED = "The vintages share it, or it is rewritten for a network with periods."
    DATES = "It acts on the periods, which it did not in a network of one year. That is warned of."
    SIZED_ONCE = "Two assets with it would not act like one, so the asset gets no vintages."
    YEARLY = "PyPSA would count it once for all years. It holds in each while we are imported."
    EACH_VINTAGE = "It holds for each vintage by itself. That is warned of."
    RUNS_ON = "A period goes on from the last snapshot of the one before. That is warned of."
    MUST_AGREE = "It is refused if it changes between the networks."
    FIRST = "The first network's value stands."


class Differences(Enum):
    """What `pathway_differences` does with an input."""

    COMPARED = "A change in it is listed."
    SKIPPED = "It has no effect in a network of one year."


class Sampled(Enum):
    """What `optimize_by_period` does with an input, in the samples of later periods."""

    HANDLED = "It acts on the sample's snapshots."
    RELAXED = "The samples leave it out or make it continuous. Each full period keeps it."
    REFUSED = "It is refused."


class Treatment(NamedTuple):
    """A row of the table."""

    join: Join
    solve: Solve = Solve.HANDLED
    differences: Differences = Differences.COMPARED
    sample: Sampled = Sampled.HANDLED


_LABEL = Treatment(Join.FIRST, Solve.UNREAD, Differences.SKIPPED)
_UNITS = "Generator Link Process"
_STORAGE = "StorageUnit Store"
_BRANCHES = "Line Transformer"
_ASSETS = f"{_UNITS} {_STORAGE} {_BRANCHES}"

# Components, attributes and their treatment. "{nom}" is the component's capacity, and "bus",
# "efficiency", "rate", "delay" and "cyclic_delay" stand for those of all its ports.
_ROWS: list[tuple[str, str, Treatment]] = [
    # Where assets are, how large, and what they cost to build.
    (_ASSETS, "bus", Treatment(Join.MUST_AGREE)),
    (f"{_UNITS} {_STORAGE} Line", "carrier", Treatment(Join.MUST_AGREE)),
    (_ASSETS, "active {nom} {nom}_extendable {nom}_min {nom}_max", Treatment(Join.RESTATED)),
    (_ASSETS, "{nom}_mod", Treatment(Join.EACH_VINTAGE)),
    (_ASSETS, "{nom}_set", Treatment(Join.SIZED_ONCE)),
    (_ASSETS, "build_year", Treatment(Join.DATES, differences=Differences.SKIPPED)),
    (f"{_UNITS} {_STORAGE}", "lifetime", Treatment(Join.DATES)),
    (_BRANCHES, "lifetime", Treatment(Join.DATES, differences=Differences.SKIPPED)),
    (_ASSETS, "capital_cost overnight_cost discount_rate fom_cost", Treatment(Join.INVESTMENT)),
    (_ASSETS, "piecewise:capital_cost", Treatment(Join.SIZED_ONCE, Solve.NOT_FOR_MEMBERS)),
    # How they run.
    (f"{_UNITS} {_STORAGE}", "marginal_cost", Treatment(Join.EACH_PERIOD)),
    (f"{_UNITS} {_STORAGE}", "marginal_cost_quadratic", Treatment(Join.EACH_VINTAGE)),
    (f"{_UNITS} {_STORAGE}", "p_set piecewise:marginal_cost", Treatment(Join.SIZED_ONCE)),
    (f"{_UNITS} StorageUnit", "p_min_pu p_max_pu", Treatment(Join.EACH_PERIOD)),
    (f"Generator {_STORAGE}", "sign", Treatment(Join.AS_BUILT)),
    ("Generator", "e_sum_min e_sum_max", Treatment(Join.RESTATED)),
    ("Generator Link", "efficiency", Treatment(Join.AS_BUILT)),
    ("Generator Link", "piecewise:efficiency", Treatment(Join.SIZED_ONCE)),
    ("Process", "rate", Treatment(Join.AS_BUILT)),
    ("Process", "piecewise:rate", Treatment(Join.SIZED_ONCE)),
    ("Link Process", "delay cyclic_delay", Treatment(Join.AS_BUILT)),
    ("Link Line", "length", Treatment(Join.AS_BUILT)),
    # Ramping, unit commitment and maintenance.
    (_UNITS, "ramp_limit_up ramp_limit_down", Treatment(Join.AS_BUILT, sample=Sampled.RELAXED)),
    (_UNITS, "committable", Treatment(Join.EACH_VINTAGE, sample=Sampled.RELAXED)),
    (_UNITS, "stand_by_cost", Treatment(Join.EACH_PERIOD)),
    (_UNITS, "start_up_cost shut_down_cost", Treatment(Join.YEARLY, sample=Sampled.RELAXED)),
    (
        _UNITS,
        "min_up_time min_down_time up_time_before down_time_before p_init "
        "ramp_limit_start_up ramp_limit_shut_down",
        Treatment(Join.RUNS_ON, sample=Sampled.RELAXED),
    ),
    (_UNITS, "maintainable maintenance_events", Treatment(Join.YEARLY, sample=Sampled.REFUSED)),
    (
        _UNITS,
        "maintenance_duration maintenance_pu",
        Treatment(Join.AS_BUILT, sample=Sampled.REFUSED),
    ),
    # Storage.
    (_STORAGE, "marginal_cost_storage", Treatment(Join.EACH_PERIOD)),
    (_STORAGE, "standing_loss", Treatment(Join.AS_BUILT)),
    ("Store", "e_min_pu e_max_pu", Treatment(Join.EACH_PERIOD)),
    ("Store", "e_initial e_set", Treatment(Join.SIZED_ONCE)),
    ("Store", "e_cyclic", Treatment(Join.AS_BUILT)),
    (
        "Store",
        "e_cyclic_per_period e_initial_per_period",
        Treatment(Join.RESTATED, differences=Differences.SKIPPED),
    ),
    ("StorageUnit", "spill_cost", Treatment(Join.EACH_PERIOD)),
    (
        "StorageUnit",
        "inflow state_of_charge_initial state_of_charge_set p_dispatch_set p_store_set",
        Treatment(Join.SIZED_ONCE),
    ),
    (
        "StorageUnit",
        "max_hours efficiency_store efficiency_dispatch cyclic_state_of_charge",
        Treatment(Join.AS_BUILT),
    ),
    (
        "StorageUnit",
        "cyclic_state_of_charge_per_period state_of_charge_initial_per_period",
        Treatment(Join.RESTATED, differences=Differences.SKIPPED),
    ),
    # The grid.
    (_BRANCHES, "s_max_pu", Treatment(Join.EACH_PERIOD)),
    (_BRANCHES, "type x r num_parallel v_ang_max", Treatment(Join.AS_BUILT)),
    ("Transformer", "phase_shift", Treatment(Join.EACH_PERIOD)),
    (
        "Transformer",
        "tap_ratio tap_position phase_shift_min phase_shift_max",
        Treatment(Join.AS_BUILT),
    ),
    ("LineType", "r_per_length x_per_length", Treatment(Join.MUST_AGREE)),
    (
        "TransformerType",
        "s_nom vsc vscr phase_shift tap_neutral tap_step",
        Treatment(Join.MUST_AGREE),
    ),
    # What has no capacity.
    ("Bus", "carrier v_nom", Treatment(Join.MUST_AGREE)),
    ("Load", "bus sign", Treatment(Join.MUST_AGREE)),
    ("Load", "p_set active", Treatment(Join.EACH_PERIOD)),
    ("Carrier", "co2_emissions", Treatment(Join.MUST_AGREE)),
    ("Carrier", "max_growth max_relative_growth", Treatment(Join.DATES)),
    (
        "GlobalConstraint",
        "type carrier_attribute bus sense constant",
        Treatment(Join.RESTATED),
    ),
    ("GlobalConstraint", "investment_period", Treatment(Join.DATES)),
    # Read by a power flow, or by the iterations of transmission expansion.
    (f"Generator {_STORAGE}", "q_set", Treatment(Join.EACH_PERIOD, Solve.UNREAD)),
    ("Load", "q_set", Treatment(Join.EACH_PERIOD, Solve.UNREAD, Differences.SKIPPED)),
    ("Bus", "v_mag_pu_set", Treatment(Join.EACH_PERIOD, Solve.UNREAD, Differences.SKIPPED)),
    (f"{_UNITS} {_STORAGE}", "type", Treatment(Join.AS_BUILT, Solve.UNREAD)),
    (_BRANCHES, "g b v_ang_min", Treatment(Join.AS_BUILT, Solve.UNREAD)),
    ("Transformer", "tap_side", Treatment(Join.AS_BUILT, Solve.UNREAD)),
    ("LineType", "i_nom", Treatment(Join.MUST_AGREE, Solve.UNREAD)),
    ("Generator StorageUnit", "control", _LABEL),
    ("Generator", "weight", _LABEL),
    ("Link Process Line", "terrain_factor", _LABEL),
    ("Process", "length", Treatment(Join.AS_BUILT, Solve.UNREAD)),
    ("Bus", "type x y unit location v_mag_pu_min v_mag_pu_max", _LABEL),
    ("Load", "carrier type", _LABEL),
    ("Carrier", "color nice_name", _LABEL),
    ("ShuntImpedance", "bus g b sign active", _LABEL),
    ("LineType", "f_nom c_per_length mounting cross_section references", _LABEL),
    ("TransformerType", "f_nom v_nom_0 v_nom_1 pfe i0 tap_side tap_min tap_max references", _LABEL),
    ("Shape", "geometry component idx type", _LABEL),
]

INPUTS: dict[tuple[str, str], Treatment] = {
    (component, attribute): treatment
    for components, attributes, treatment in _ROWS
    for component in components.split()
    for attribute in attributes.format(nom=nominal_attrs.get(component, "p_nom")).split()
}
"""By component and attribute."""

PRIMARY_ENERGY, OPERATIONAL_LIMIT = "primary_energy", "operational_limit"
CAPACITY_LIMIT = "tech_capacity_expansion_limit"
VOLUME_LIMIT = "transmission_volume_expansion_limit"
COST_LIMIT = "transmission_expansion_cost_limit"
LIMIT_TYPES: dict[str, Treatment] = {
    PRIMARY_ENERGY: Treatment(Join.RESTATED),
    OPERATIONAL_LIMIT: Treatment(Join.RESTATED),
    CAPACITY_LIMIT: Treatment(Join.RESTATED),
    VOLUME_LIMIT: Treatment(Join.RESTATED),
    COST_LIMIT: Treatment(Join.RESTATED, Solve.NOT_FOR_MEMBERS),
}
"""The types of global constraint that PyPSA builds."""

_PORT_NUMBER = re.compile(r"(bus|efficiency|rate|delay)\d+$")


def without_port(attribute: str) -> str:
    """An attribute as `INPUTS` names it: "efficiency" for "efficiency2"."""
    return _PORT_NUMBER.sub(r"\1", attribute)


def joined_as(component: str, attribute: str) -> Join | None:
    """The join's rule for an attribute, or None if it is no input that we know."""
    treatment = INPUTS.get((component, without_port(attribute)))
    return treatment.join if treatment else None


def attributes_joined_as(component: str, *rules: Join) -> list[str]:
    """A component's attributes with one of these rules, without ports and piecewise curves."""
    return [
        attribute
        for (own, attribute), treatment in INPUTS.items()
        if own == component and treatment.join in rules and ":" not in attribute
    ]


def inputs_of(c: Components) -> list[str]:
    """The attributes that the installed PyPSA lists as inputs of a component, but for its name."""
    is_input = c.defaults["status"].str.startswith("Input")
    curves = [f"piecewise:{key}" for key in getattr(c, "piecewise", {})]
    return [key for key in c.defaults.index[is_input] if key != "name"] + curves


def unknown_inputs(n: Network) -> list[str]:
    """A warning for each component that sets an input which `INPUTS` lacks."""
    warnings = []
    for c in n.components:
        unknown = [key for key in inputs_of(c) if (c.name, without_port(key)) not in INPUTS]
        if used := {key: names for key in unknown if len(names := _stated(c, key))}:
            names = dict.fromkeys(name for own in used.values() for name in own)
            warnings.append(
                f"{some(names)} ({c.name}) set {some(used)}, which this version of pypsa_learning "
                "does not know. PyPSA builds it as usual, but the costs paid, joined pathways and "
                "samples may be wrong for it. Upgrade pypsa_learning, or check the result."
            )
    return warnings


def _stated(c: Components, key: str) -> pd.Index:
    """The names whose value of an input is not always its default."""
    if key.startswith("piecewise:"):
        curves = c.piecewise[key.removeprefix("piecewise:")]
        return curves.columns if curves.empty else curves.columns.unique("name")
    default, names = c.defaults.at[key, "default"], c.static.index[:0]
    if key in c.static:
        names = c.static.index[c.static[key].notna() & (c.static[key] != default)]
    if key in c.dynamic and not (series := c.dynamic[key]).empty:
        names = names.union(series.columns[(series.notna() & (series != default)).any()])
    return names.unique(-1)


def check_inputs(n: Network, membership: Membership) -> None:
    """Before a solve: refuse what would misprice a member, and warn of unknown inputs."""
    raise_problems(list(_limits_on_input_costs(n, membership)))
    for warning in unknown_inputs(n):
        logger.warning(warning)


def repriced(membership: Membership) -> np.ndarray:
    """For each row of `membership.purchases`, whether it may pay another than its capital cost."""
    purchases, model = membership.purchases, membership.cost_model
    ends = model.factors(np.zeros(model.size)), model.lowest_factors(np.full(model.size, np.inf))
    is_flat = np.asarray(np.isclose(ends, 1, 1e-9, 0).all(axis=0))
    moves = ~is_flat[purchases["curve"], purchases["period"]]
    learns, replaced = purchases["learning_cost"], purchases["replaced_cost"]
    differs = (moves & (learns > 0)) | ~np.isclose(learns, replaced, 1e-9, 0)
    return np.asarray(differs & ~purchases["early"] & (purchases["most"] > purchases["existing"]))


def _limits_on_input_costs(n: Network, membership: Membership) -> Iterator[str]:
    """The model has one variable for the cost on all curves, so a limit cannot count a part."""
    limits = n.c.global_constraints.static
    limits = limits[(limits["type"] == COST_LIMIT) & np.isfinite(limits["constant"])]
    if limits.empty:
        return
    assets = membership.purchases[repriced(membership)]
    assets = assets[assets["component"].isin(["Line", "Link"])]
    for name, limit in zip(limits.index.get_level_values("name"), limits.itertuples(), strict=True):
        counted = assets["carrier"].isin(listed_carriers(limit.carrier_attribute))
        if n.has_periods and not np.isnan(limit.investment_period):
            age = limit.investment_period - assets["build_year"]
            counted &= (age >= 0) & (age < assets["lifetime"])
        if len(names := assets["name"][counted].unique()):
            yield (
                f"The global constraint {name!r} would count {some(names)} at their costs before "
                f"learning. Use the type {VOLUME_LIMIT!r}, or take their "
                "carrier out of its carrier_attribute or out of the technology's members."
            )


def listed_carriers(carrier_attribute: str) -> list[str]:
    """The carriers that a limit on transmission counts, as in "AC, DC"."""
    return [name.strip() for name in re.sub(r"[][()]", "", carrier_attribute).split(",")]


def sample_problems(n: Network) -> list[str]:
    """A sentence for each component with inputs that `optimize_by_period` cannot sample."""
    problems = []
    for component in nominal_attrs:
        c, static = n.c[component], n.c[component].static
        if "committable" in static:
            later = np.any([c.get_active_assets(period) for period in n.periods[1:]], axis=0)
            longest = static[["min_up_time", "min_down_time"]].max(axis=1)
            if (slow := static["committable"] & (longest > 2) & later).any():
                problems.append(
                    "optimize_by_period cannot keep a min_up_time or min_down_time of over two "
                    f"snapshots, as {some(static.index[slow])} ({component}) have: only a period's "
                    "last snapshot reaches the next. Shorten those times, or use n.optimize()."
                )
        if "maintainable" in static and (due := static["maintainable"] & static["active"]).any():
            problems.append(
                f"optimize_by_period cannot schedule the maintenance of {some(static.index[due])} "
                f"({component}), as a sample has no spells of consecutive hours. Put it into their "
                "p_max_pu and set maintainable=False, or use n.optimize()."
            )
    return problems
