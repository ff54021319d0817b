"""What expanding and joining share: check the arguments, build the pathway, and check it.

`build_pathway` reads downwards: the periods, each component (`assets`), the global constraints
(`limits`, `store_limits`). `check_and_report` then runs the independent check in `differences`.
"""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import BaseModel, BeforeValidator, Field, ValidationError
from pypsa import Network

from pypsa_learning.compat.pypsa_api import (
    copy_without_model,
    cost_input,
    forget_solution,
    nominal_attrs,
)
from pypsa_learning.curves.curve import fraction_problem
from pypsa_learning.errors import raise_problems, some, suggestion
from pypsa_learning.history import storage
from pypsa_learning.members.pypsa_inputs import unknown_inputs
from pypsa_learning.parameters.fields import ByYear, Count, Number, as_list
from pypsa_learning.pathways.assets import join_assets, join_by_name
from pypsa_learning.pathways.differences.compare import pathway_differences
from pypsa_learning.pathways.differences.reasons import warnings_of
from pypsa_learning.pathways.differences.sides import ARGUMENTS
from pypsa_learning.pathways.horizons import Horizons, stack
from pypsa_learning.pathways.limits import (
    combined,
    limit_sites,
    stated_limits,
    without_existing,
    write_limits,
)
from pypsa_learning.pathways.store_limits import restart_storage, restate_for_storage

MOST_PERIODS = 200
# Years beyond these bounds are slips of the keyboard.
LAST_YEAR, MOST_YEARS_APART = 9999, 1000

Lifetime = Annotated[float, Field(gt=0)]


_JOINED_BY_NAME = (
    *("Bus", "Carrier", "Load", "ShuntImpedance"),
    *("LineType", "TransformerType", "Shape"),
)


class Arguments(BaseModel):
    periods: Annotated[
        list[Count], Field(min_length=1, max_length=MOST_PERIODS), BeforeValidator(as_list)
    ]
    discount_rate: Number
    lifetimes: Lifetime | dict[str, Lifetime] | None
    co2_limits: dict[Count, Number] | None
    demand: ByYear | None = None
    demand_by_carrier: dict[str, ByYear] | None = None


def parse_arguments(given: Mapping[str, Any], problems: list[str]) -> Arguments:
    """Raises at once, with the problems so far, if an argument is of the wrong kind."""
    plain = {
        key: value.to_dict() if isinstance(value, pd.Series) and key != "periods" else value
        for key, value in given.items()
    }
    try:
        arguments = Arguments(**plain)
    except ValidationError as error:
        faults = {
            str(detail["loc"][0]).removesuffix("_by_carrier"): detail["msg"]
            for detail in reversed(error.errors())
        }
        problems += [f"{key} cannot be used. {fault}." for key, fault in faults.items()]
        raise_problems(problems)
    if arguments.periods != sorted(set(arguments.periods)):
        problems.append(
            "periods must be different years in rising order, such as [2030, 2040, 2050]."
        )
    problems += _mistyped_years(arguments)
    if fault := fraction_problem("discount_rate", arguments.discount_rate):
        problems.append(fault)
    return arguments


def _mistyped_years(arguments: Arguments) -> list[str]:
    first, last = arguments.periods[0], arguments.periods[-1]
    if max(map(abs, arguments.periods)) > LAST_YEAR or last - first > MOST_YEARS_APART:
        return [
            f"periods must be years up to {LAST_YEAR}, and at most {MOST_YEARS_APART} apart, not "
            f"{some(arguments.periods, 8)}. Check them for a typing error."
        ]
    by_carrier = (arguments.demand_by_carrier or {}).values()
    paths = [("co2_limits", arguments.co2_limits), ("demand", arguments.demand)]
    return [
        f"{name} has the year {year}, which is over {MOST_YEARS_APART} years from the periods. "
        "Check it for a typing error."
        for name, path in [*paths, *(("demand", path) for path in by_carrier)]
        for year in path or ()
        if not first - MOST_YEARS_APART <= year <= last + MOST_YEARS_APART
    ]


def mismatches(arguments: Arguments, networks: Sequence[Network]) -> list[str]:
    """Arguments that would have no effect on these networks."""
    carriers = {
        carrier
        for n in networks
        for component in nominal_attrs
        for carrier in n.c[component].static.get("carrier", pd.Series()).unique()
    }
    problems = [
        f"lifetimes names {carrier!r}, which is no asset's carrier. {suggestion(carrier, carriers)}"
        for carrier in (arguments.lifetimes if isinstance(arguments.lifetimes, dict) else [])
        if carrier not in carriers
    ]
    emits = any(n.c.carriers.static["co2_emissions"].any() for n in networks)
    if arguments.co2_limits and not emits:
        problems.append("co2_limits would limit nothing: give the carriers their co2_emissions.")
    return problems


def build_pathway(horizons: Horizons, arguments: Arguments) -> Network:
    """What cannot be joined is collected in `horizons.findings`, for the caller to report."""
    pathway, findings = _empty_periods(horizons, arguments.discount_rate), horizons.findings
    for n in horizons.networks if horizons.names_carry_years else horizons.networks[:1]:
        findings.warnings += unknown_inputs(n)
    for component in _JOINED_BY_NAME:
        if listings := stack(horizons, component, pathway):
            join_by_name(pathway, listings)
    components = {
        component: join_assets(pathway, listings, arguments.lifetimes)
        for component in nominal_attrs
        if (listings := stack(horizons, component, pathway))
    }
    _join_technologies(pathway, horizons)
    _check_periods(pathway, horizons)
    limits = stated_limits(pathway, horizons, arguments.co2_limits)
    if not all(pathway.c[component].static.index.is_unique for component in components):
        raise_problems(findings.problems)
    limits = restate_for_storage(pathway, without_existing(limits, components), findings)
    limits = combined([limits, *limit_sites(pathway, components)])
    restart_storage(pathway, limits, findings)
    write_limits(pathway, horizons, limits)
    forget_solution(pathway)
    _record_arguments(pathway, arguments)
    return pathway


def _empty_periods(horizons: Horizons, discount_rate: float) -> Network:
    """The first network, with the snapshots and weights of all and without time series."""
    pathway, years = copy_without_model(horizons.networks[0]), horizons.years
    for c in pathway.components.values():
        for key, table in c.dynamic.items():
            c.dynamic[key] = table.iloc[:, :0]
    weights = [n.snapshot_weightings for n in horizons.networks]
    weightings = pd.concat(weights, keys=years, names=["period", "timestep"])
    pathway.set_snapshots(weightings.index)
    pathway.snapshot_weightings = weightings.set_axis(pathway.snapshots)
    lengths = horizons.ends - years
    factors = (1 + discount_rate) ** -np.arange(lengths.sum(), dtype=float)
    table = {"objective": np.add.reduceat(factors, years - years[0]), "years": lengths}
    pathway.investment_period_weightings = pd.DataFrame(table, pathway.periods, dtype=float)
    horizons.findings.notes.append(
        f"periods of {lengths.tolist()} years, discounted to {years[0]} "
        f"at {discount_rate:.1%} a year"
    )
    return pathway


def _join_technologies(pathway: Network, horizons: Horizons) -> None:
    stored = [storage.load(n) for n in horizons.networks if storage.KEY in n.meta]
    if not stored:
        return
    technologies: dict[str, Any] = {}
    options: dict[str, Any] = {}
    for own in stored:
        changed = [k for k, t in own.technologies.items() if technologies.setdefault(k, t) != t]
        options = own.options | options
        if changed:
            horizons.findings.problems.append(
                f"The technologies {some(changed)} differ between the networks. Remove them "
                "from all but one, or add them after joining."
            )
    storage.update(pathway, technologies=technologies, options=options)
    storage.forget_plan(pathway)


def _check_periods(pathway: Network, horizons: Horizons) -> None:
    carriers, findings = pathway.c.carriers.static, horizons.findings
    if len(limited := carriers.index[np.isfinite(carriers["max_growth"])]):
        findings.warnings.append(
            f"The max_growth of {some(limited)} binds in each period of the pathway, though "
            "PyPSA ignores it in a network without periods."
        )
    annuitised = any(
        cost_input(pathway.c[c], "overnight_cost").notna().any() for c in nominal_attrs
    )
    if annuitised and not np.allclose(pathway.nyears, np.max(pathway.nyears), rtol=1e-9):
        findings.problems.append(
            "PyPSA cannot annuitise an overnight_cost over periods whose snapshot weightings add "
            "up differently. Give all networks the same total, or state capital_cost."
        )


def _record_arguments(pathway: Network, arguments: Arguments) -> None:
    """So that `pathway_differences` can tell what was asked for, in a file too."""
    given = arguments.model_dump(exclude={"periods", "discount_rate"}, exclude_none=True)
    if "demand_by_carrier" in given:
        given["demand"] = given.pop("demand_by_carrier")
    pathway.meta.pop(ARGUMENTS, None)
    if given:
        pathway.meta[ARGUMENTS] = json.loads(json.dumps(given))


def check_and_report(
    pathway: Network, horizons: Horizons, networks: list[Network], expected: Iterable[str] = ()
) -> None:
    """Hold the pathway against the user's networks. The `expected` reasons get no warning."""
    raise_problems(horizons.findings.problems)
    by_year = dict(zip(horizons.years.tolist(), networks, strict=True))
    horizons.findings.warnings += warnings_of(pathway_differences(pathway, by_year), expected)
    horizons.findings.report()
