"""Make a pathway: `expand_to_periods` from a network of one year, `join_periods` from several.

Both check their arguments, bring the costs to one year each, and call `_build_pathway`. That reads
downwards: the periods, each component (`assets`), the global constraints (`limits`,
`store_limits`). `_check_and_report` then runs the independent check in `differences`.
"""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pydantic import BaseModel, BeforeValidator, Field, ValidationError
from pypsa import Network

from pypsa_learning.compat.pypsa_api import (
    copy_without_model,
    cost_input,
    forget_solution,
    nominal_attrs,
    read_network,
)
from pypsa_learning.curves.curve import fraction_problem
from pypsa_learning.errors import LearningError, raise_problems, some, suggestion
from pypsa_learning.history import storage
from pypsa_learning.members.pypsa_inputs import COST_LIMIT, unknown_inputs
from pypsa_learning.parameters.fields import ByYear, Count, Number, as_list
from pypsa_learning.pathways.assets import join_assets, join_by_name
from pypsa_learning.pathways.differences.compare import pathway_differences
from pypsa_learning.pathways.differences.reasons import NOT_YET, RETIRED, warnings_of
from pypsa_learning.pathways.differences.sides import ARGUMENTS
from pypsa_learning.pathways.horizons import Findings, Horizons, stack
from pypsa_learning.pathways.limits import (
    combined,
    limit_sites,
    stated_limits,
    without_existing,
    write_limits,
)
from pypsa_learning.pathways.store_limits import restart_storage, restate_for_storage
from pypsa_learning.results.written_costs import at_input_costs

MOST_PERIODS = 200
# Years beyond these bounds are slips of the keyboard.
LAST_YEAR, MOST_YEARS_APART = 9999, 1000

Lifetime = Annotated[float, Field(gt=0)]


_JOINED_BY_NAME = (
    *("Bus", "Carrier", "Load", "ShuntImpedance"),
    *("LineType", "TransformerType", "Shape"),
)


class Arguments(BaseModel):
    """The arguments of `expand_to_periods` and `join_periods`, once their kinds are checked."""

    periods: Annotated[
        list[Count], Field(min_length=1, max_length=MOST_PERIODS), BeforeValidator(as_list)
    ]
    discount_rate: Number
    lifetimes: Lifetime | dict[str, Lifetime] | None
    co2_limits: dict[Count, Number] | None
    demand: ByYear | None = None
    demand_by_carrier: dict[str, ByYear] | None = None


def _parse_arguments(given: Mapping[str, Any], problems: list[str]) -> Arguments:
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


def _mismatches(arguments: Arguments, networks: Sequence[Network]) -> list[str]:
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


def _build_pathway(horizons: Horizons, arguments: Arguments) -> Network:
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
    """Store the arguments in `meta`, so that `pathway_differences` knows what was asked for."""
    given = arguments.model_dump(exclude={"periods", "discount_rate"}, exclude_none=True)
    if "demand_by_carrier" in given:
        given["demand"] = given.pop("demand_by_carrier")
    pathway.meta.pop(ARGUMENTS, None)
    if given:
        pathway.meta[ARGUMENTS] = json.loads(json.dumps(given))


def _check_and_report(
    pathway: Network, horizons: Horizons, networks: list[Network], expected: Iterable[str] = ()
) -> None:
    """Hold the pathway against the user's networks. The `expected` reasons get no warning."""
    raise_problems(horizons.findings.problems)
    by_year = dict(zip(horizons.years.tolist(), networks, strict=True))
    horizons.findings.warnings += warnings_of(pathway_differences(pathway, by_year), expected)
    horizons.findings.report()


Factors = Mapping[int, float]


def expand_to_periods(
    n: Network,
    periods: Sequence[int],
    *,
    discount_rate: float = 0.02,
    lifetimes: float | Mapping[str, float] | None = None,
    demand: Factors | Mapping[str, Factors] | None = None,
    co2_limits: Mapping[int, float] | None = None,
) -> Network:
    """A new multi-period network in which each period repeats the year of `n`.

    Each extendable asset becomes a vintage for each period, named "name-period", and its existing
    capacity stays once under the old name. Yearly limits hold in every year. The assumptions are
    logged, and `pathway_differences` checks the result.

    Parameters
    ----------
    n
        A network without periods. It is not changed.
    periods
        The first year of each period. The last lasts as long as the one before it.
    discount_rate
        The social discount rate behind the period weights.
    lifetimes
        Years, for all new assets or by carrier, where the network has no finite lifetime.
    demand
        A factor on all loads by year, or `{load carrier: {year: factor}}`; linear between years,
        and held outside them. A load without a carrier has its bus's.
    co2_limits
        The CO2 cap by year, over the snapshots of `n` as its own cap is; linear between years.

    Examples
    --------
    >>> import pypsa, pypsa_learning
    >>> n = pypsa.Network()
    >>> _ = n.add("Bus", "grid")
    >>> _ = n.add("Generator", "solar", bus="grid", p_nom_extendable=True, capital_cost=50)
    >>> pathway = pypsa_learning.expand_to_periods(n, [2030, 2040], lifetimes=25)
    >>> pathway.c.generators.static["build_year"].to_dict()
    {'solar-2030': 2030, 'solar-2040': 2040}
    """
    problems = []
    if n.has_periods:
        problems.append("The network has investment periods already. Solve it as it is.")
    if n.has_scenarios:
        problems.append("A stochastic network cannot be expanded. Expand one of its scenarios.")
    given = {"periods": periods, "discount_rate": discount_rate, "lifetimes": lifetimes}
    arguments = _parse_arguments(given | {"co2_limits": co2_limits} | _as_given(demand), problems)
    carriers = [] if n.has_scenarios else _load_carriers(n).unique().tolist()
    problems += [
        f"demand names {carrier!r}, which is no load's carrier. {suggestion(carrier, carriers)}"
        for carrier in arguments.demand_by_carrier or []
        if carrier not in carriers
    ]
    raise_problems(problems + _mismatches(arguments, [n]))
    years = np.array(arguments.periods)
    horizons = Horizons(years, [at_input_costs(n)] * len(years), names_carry_years=False)
    pathway = _build_pathway(horizons, arguments)
    _scale_demand(pathway, arguments, horizons.findings)
    # Assets that come and go by their own dates are what an expansion is for.
    _check_and_report(pathway, horizons, horizons.networks, expected=[RETIRED, NOT_YET])
    return pathway


def _as_given(demand: object) -> dict[str, object]:
    demand = demand.to_dict() if isinstance(demand, pd.DataFrame) else demand
    paths = demand.values() if isinstance(demand, Mapping) else []
    by_carrier = any(isinstance(path, Mapping | pd.Series) for path in paths)
    return {"demand_by_carrier" if by_carrier else "demand": demand}


def _load_carriers(n: Network) -> pd.Series:
    loads = n.c.loads.static
    stated = loads["carrier"].fillna("")
    return stated.where(stated != "", loads["bus"].map(n.c.buses.static["carrier"]))


def _scale_demand(n: Network, arguments: Arguments, findings: Findings) -> None:
    carriers = _load_carriers(n)
    paths = arguments.demand_by_carrier
    if arguments.demand:
        paths = dict.fromkeys(carriers.unique(), arguments.demand)
    if paths is None:
        findings.notes.append("the same demand in every period")
        return
    if not paths:
        findings.warnings.append("`demand` has no effect, as the network has no loads.")
        return
    years = n.snapshots.get_level_values("period")
    demand = n.get_switchable_as_dense("Load", "p_set")
    factors = np.ones(demand.shape)
    for carrier, path in paths.items():
        growth = np.interp(years, list(path), list(path.values()))
        factors[:, carriers[demand.columns].isin([carrier])] = growth[:, None]
    n.c.loads.dynamic["p_set"] = demand * factors
    findings.notes.append(f"loads grow by the factors {arguments.demand or paths}")


_HOURS_A_YEAR = 8760
# Wide enough for a leap day, and for 52 weeks.
_SAME_SPAN = 0.01
# The costs that the snapshot weightings do not multiply.
_UNWEIGHTED_COSTS = ["capital_cost", "fom_cost", "start_up_cost", "shut_down_cost"]


def join_periods(
    networks: Mapping[int, Network | str | PathLike[str]],
    *,
    discount_rate: float = 0.02,
    lifetimes: float | Mapping[str, float] | None = None,
    co2_limits: Mapping[int, float] | None = None,
) -> Network:
    """A new multi-period network from one network for each planning horizon.

    Each period has its own network's snapshots, demand, weather, running costs and limits, and
    that network's extendable assets as its vintages. Existing capacity and potentials that the
    networks repeat count once. The assumptions are logged, and `pathway_differences` checks the
    result.

    Parameters
    ----------
    networks
        By the first year of each period, a network without periods or the path of one. They are
        not changed. The last period lasts as long as the one before it.
    discount_rate
        The social discount rate behind the period weights.
    lifetimes
        Years, for all new assets or by carrier, where a network has no finite lifetime.
    co2_limits
        The CO2 cap by year, in place of the networks' own; linear between years.

    Examples
    --------
    >>> import pypsa, pypsa_learning
    >>> networks = {2030: pypsa.Network(), 2040: pypsa.Network()}
    >>> for n, cost in zip(networks.values(), [50, 40]):
    ...     _ = n.add("Bus", "grid")
    ...     _ = n.add("Generator", "solar", bus="grid", p_nom_extendable=True, capital_cost=cost)
    >>> pypsa_learning.join_periods(networks).c.generators.static["capital_cost"].to_dict()
    {'solar-2030': 50.0, 'solar-2040': 40.0}
    """
    if not isinstance(networks, Mapping) or not networks:
        raise LearningError(
            "join_periods needs a network for each year, as in {2030: n30, 2040: 'n40.nc'}."
        )
    problems: list[str] = []
    by_year = sorted(networks.items(), key=lambda item: _sort_key(item[0]))
    given = {"periods": [year for year, _ in by_year], "discount_rate": discount_rate}
    arguments = _parse_arguments(
        given | {"lifetimes": lifetimes, "co2_limits": co2_limits}, problems
    )
    opened = []
    for year, (_, source) in zip(arguments.periods, by_year, strict=True):
        try:
            opened.append(_horizon(source))
        except LearningError as error:
            problems.append(f"{year}: {error}")
    if len(opened) == len(by_year):
        problems += _mismatches(arguments, opened) + _unlike_snapshots(opened)
    raise_problems(problems)
    horizons = _horizons_of_one_year(np.array(arguments.periods), opened)
    pathway = _build_pathway(horizons, arguments)
    _check_and_report(pathway, horizons, opened)
    return pathway


def _sort_key(year: Any) -> float:
    try:
        return float(year)
    except (TypeError, ValueError):
        return np.inf


def _horizon(source: object) -> Network:
    n = read_network(Path(source)) if isinstance(source, str | PathLike) else source
    if not isinstance(n, Network):
        raise LearningError(f"A {type(n).__name__} is no network. Pass a Network or its path.")
    if n.has_periods:
        raise LearningError("The network has investment periods already. Pass one without.")
    if n.has_scenarios:
        raise LearningError("A stochastic network cannot be joined. Pass one of its scenarios.")
    return at_input_costs(n)


def _unlike_snapshots(networks: list[Network]) -> list[str]:
    if len({n.snapshots.dtype.kind.replace("f", "i") for n in networks}) == 1:
        return []
    return [
        "The networks label their snapshots in different ways, which one index cannot hold. "
        "Use dates in all of them, or numbers in all."
    ]


def _horizons_of_one_year(years: NDArray[np.int64], networks: list[Network]) -> Horizons:
    """Periods are weighted by their years, so each network's costs must be those of one year."""
    hours = np.array([n.snapshot_weightings["objective"].sum() for n in networks])
    as_given = Horizons(years, networks, names_carry_years=True)
    if np.allclose(hours, hours.max(), _SAME_SPAN, 0):
        return as_given
    spans = np.round(hours / _HOURS_A_YEAR).clip(min=1)
    stated = ", ".join(f"{h:g} in {year}" for year, h in zip(years, hours, strict=True))
    stated = f"The networks' snapshots stand for different numbers of hours ({stated})"
    if not np.allclose(hours, spans * _HOURS_A_YEAR, _SAME_SPAN, 0):
        as_given.findings.warnings.append(
            f"{stated}, yet each counts as one year. If that is not meant, scale their snapshot "
            "weightings, capital costs and yearly limits to the same span."
        )
        return as_given
    yearly = [_costs_of_one_year(n, span) for n, span in zip(networks, spans, strict=True)]
    horizons = Horizons(years, yearly, names_carry_years=True, weather_years=spans)
    horizons.findings.warnings.append(
        f"{stated}. As in PyPSA, a capital_cost is read as that of all its network's years, and "
        "all costs are divided by their number. If yours is that of one year, multiply it first. "
        "Sums of energy, and so the experience of curves that learn from output, still cover all "
        "the years."
    )
    return horizons


def _costs_of_one_year(n: Network, span: float) -> Network:
    """A network of `span` years of weather, with its costs divided by that.

    Energy keeps its weightings, so that storage and limits mean what they did.
    """
    if span == 1:
        return n
    n = copy_without_model(n)
    n.snapshot_weightings["objective"] /= span
    for component in nominal_attrs:
        c = n.c[component]
        for key in c.static.columns.intersection(_UNWEIGHTED_COSTS):
            c.static[key] = c.static[key] / span
            if key in c.dynamic:
                c.dynamic[key] = c.dynamic[key] / span
        curves = getattr(c, "piecewise", {}).get("capital_cost")
        if curves is not None and not curves.empty:
            costs = curves.columns.get_level_values(1) == "capital_cost"
            c.piecewise["capital_cost"] = curves / np.where(costs, span, 1)
    limits = n.c.global_constraints.static
    limits.loc[limits["type"] == COST_LIMIT, "constant"] /= span
    return n
