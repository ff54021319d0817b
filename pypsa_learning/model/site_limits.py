"""Make the network's limits hold in the model that PyPSA builds.

`site_limits` adds what a joined pathway needs and PyPSA cannot build. Its global constraints cannot
tell apart sites of one bus and carrier, with scenarios it has no limits on capacity at all, and it
counts maintenance and start-ups once for all years.

The checks then see that every global constraint is in the model, and that no constraint of the
user's counts a member at its cost before learning.
"""

from __future__ import annotations

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager

import linopy
import numpy as np
import pandas as pd
from pypsa import Network
from scipy import sparse

from pypsa_learning.compat.linopy_api import objective_terms, rows_in
from pypsa_learning.compat.pypsa_api import linopy_as_in_pypsa, model_snapshots, nominal_attrs
from pypsa_learning.errors import raise_problems, some
from pypsa_learning.formulation.linopy_io import expression_of, sum_of
from pypsa_learning.members.assets import Horizon
from pypsa_learning.members.pypsa_inputs import CAPACITY_LIMIT, LIMIT_TYPES, repriced
from pypsa_learning.model.attach import Attachment

logger = logging.getLogger(__name__)


ATMOSPHERE = "co2_atmosphere"
_NOT_THE_USERS = ("Kirchhoff", "CVaR", "site_", "learning")
_ON_SIZE = re.compile(r"-ext-._nom-|-growth_limit")

# Columns that `expand_to_periods` and `join_periods` leave on the assets of such sites.
SITE = "pathway_site"
CAPACITY_COLUMNS = {"<=": "pathway_site_max", ">=": "pathway_site_min"}
"""Bounds on the site's active capacity, in the asset's first period."""
ENERGY_COLUMNS = {"<=": "pathway_site_e_max", ">=": "pathway_site_e_min"}
"""Bounds on the site's yearly output, while the asset is its newest."""
YEARLY = "pathway_yearly"
"""Is 1 where an asset's maintenance events and start-ups are those of each year of a period."""
_KINDS = {"<=": "potential", ">=": "minimum", "==": "size"}
_STATED = ["carrier_attribute", "bus", "investment_period", "sense", "constant"]
_COUNTED = ["carrier", "at", "build_year", "lifetime", "label"]


@contextmanager
def site_limits(n: Network) -> Iterator[None]:
    """Around PyPSA's `create_model`, whose model then gets these limits."""
    static = n.c.global_constraints.static
    ours = np.zeros(len(static), dtype=bool)
    if n.has_scenarios and n.has_periods and len(static):
        ours = ((static["type"] == CAPACITY_LIMIT) & static["investment_period"].notna()).to_numpy()
    if not ours.any():
        yield
    else:
        n.c.global_constraints.static = static[~ours]
        try:
            yield
        finally:
            n.c.global_constraints.static = static
        _limit_capacity_in_all_scenarios(n, static[ours])
    _warn_of_unknown_types(n)
    add_site_limits(n)


def _warn_of_unknown_types(n: Network) -> None:
    """The user's own constraints are not in the model yet, so these are of a newer PyPSA."""
    limits = n.c.global_constraints.static
    unknown = limits.index[~limits["type"].isin(LIMIT_TYPES)].unique(-1)
    if built := [name for name in unknown if f"GlobalConstraint-{name}" in n.model.constraints]:
        logger.warning(
            f"PyPSA builds {some(built)} by a type that this version of pypsa_learning does not "
            "know. If it counts costs, those are the costs before learning. Upgrade "
            "pypsa_learning, or check the result."
        )


def _limit_capacity_in_all_scenarios(n: Network, limits: pd.DataFrame) -> None:
    """Capacity is built once, so it keeps to the limits of every scenario."""
    tables = []
    for component, nominal in nominal_attrs.items():
        static, name = n.c[component].static, f"{component}-{nominal}"
        if name in n.model.variables and "carrier" in static:
            labels = n.model.variables[name].labels.to_pandas()
            assets = static[static["active"]].groupby(level="name").first()
            assets = assets.assign(at=assets["bus" if "bus" in assets else "bus0"], label=labels)
            tables.append(assets.loc[assets["label"] >= 0, _COUNTED])
    if not tables:
        return
    assets = pd.concat(tables, ignore_index=True)
    stated = limits.reindex(columns=_STATED).fillna({"bus": ""}).drop_duplicates()
    terms = stated.reset_index(drop=True).reset_index(names="limit")
    terms = terms.merge(
        assets.reset_index(names="column"), left_on="carrier_attribute", right_on="carrier"
    )
    age = terms["investment_period"] - terms["build_year"]
    counted = (age >= 0) & (age < terms["lifetime"])
    counted &= (terms["bus"] == "") | (terms["bus"] == terms["at"])
    labels = assets["label"].to_numpy(dtype=int)
    for sense, chosen in terms[counted].groupby("sense"):
        row, used = pd.factorize(chosen["limit"])
        sums = sparse.csr_array(
            (np.ones(len(row)), (row, chosen["column"])), (len(used), len(assets))
        )
        name = f"site_{_KINDS[str(sense)]}_by_carrier"
        _add_rows(n.model, sums, labels, str(sense), stated["constant"].iloc[used], name)


def add_site_limits(n: Network) -> None:
    """Add to the network's model what the columns of a joined pathway state."""
    for component in nominal_attrs if n.has_periods else []:
        static = n.c[component].static
        if YEARLY in static:
            names = static.index[static[YEARLY] == 1].unique(-1)
            with linopy_as_in_pypsa():
                _maintain_each_year(n, component, names)
                _pay_starts_each_year(n, component, names)
        if SITE not in static:
            continue
        for sense, column in CAPACITY_COLUMNS.items():
            if column in static:
                _limit_capacity(n, component, sense, _standing(n, component, column))
        for sense, column in ENERGY_COLUMNS.items():
            if column in static:
                _limit_energy(n, sense, _standing(n, component, column))


def _modelled_periods(n: Network) -> np.ndarray:
    """The period of each snapshot of the model."""
    return np.array([snapshot[0] for snapshot in model_snapshots(n)])


def _maintain_each_year(n: Network, component: str, names: pd.Index) -> None:
    """PyPSA counts the events of all periods together, and lets one run on into the next."""
    model, count = n.model, f"{component}-maint-event-count"
    if count not in model.constraints:
        return
    starts, ongoing = (model[f"{component}-maintenance{end}"] for end in ("_start", ""))
    events, periods = model.constraints[count].rhs, _modelled_periods(n)
    yearly = events["name"].isin(names.to_numpy())
    model.remove_constraints(count)
    if not yearly.all():
        model.add_constraints(starts.sum("snapshot") == events, name=count, mask=~yearly)
    for period in pd.unique(periods):
        own = np.flatnonzero(periods == period)
        first = starts.isel(snapshot=own[:1]).sum("snapshot")
        due = yearly & (starts.labels.isel(snapshot=own) >= 0).any("snapshot")
        if due.any():
            in_period = starts.isel(snapshot=own).sum("snapshot")
            model.add_constraints(in_period == events, name=f"{count}-{period}", mask=due)
            begun_before = ongoing.isel(snapshot=own[:1]).sum("snapshot") - first
            name = f"{component}-maint-within-{period}"
            model.add_constraints(begun_before == 0, name=name, mask=due)


def _pay_starts_each_year(n: Network, component: str, names: pd.Index) -> None:
    """PyPSA does not multiply the costs of starting and stopping by their period's weight."""
    if f"{component}-start_up" not in n.model.variables:
        return
    weights = n.investment_period_weightings["objective"].loc[_modelled_periods(n)].to_numpy()
    labels, costs = objective_terms(n.model)
    for switch in ("start_up", "shut_down"):
        every = n.model[f"{component}-{switch}"].labels
        own = (
            every.isel(name=every.indexes["name"].isin(names)).transpose(..., "snapshot").to_numpy()
        )
        weight = pd.Series(np.broadcast_to(weights, own.shape)[own >= 0], own[own >= 0])
        if (paid := np.isin(labels, weight.index)).any():
            further = costs[paid] * (weight.loc[labels[paid]].to_numpy() - 1)
            n.model.objective.expression += sum_of(n.model, further, labels[paid])


def _standing(n: Network, component: str, column: str) -> pd.DataFrame:
    """A row for each asset of a site and period in which it is active."""
    static = n.c[component].static
    assets = static[(static[SITE].fillna("") != "") & static["active"]]
    assets = assets.groupby(level="name", sort=False).first()
    lives = assets["build_year"].to_numpy(), assets["lifetime"].to_numpy()
    asset, period = np.nonzero(Horizon.of_periods(n, n.periods).activity(*lives))
    columns = {
        "name": assets.index[asset],
        "period": period,
        "site_period": pd.factorize(assets[SITE])[0][asset] * len(n.periods) + period,
        "capacity": assets[nominal_attrs[component]].to_numpy()[asset],
        "build_year": lives[0][asset],
        "bound": assets[column].to_numpy(dtype=float)[asset],
    }
    return pd.DataFrame(columns)


def _limit_capacity(n: Network, component: str, sense: str, standing: pd.DataFrame) -> None:
    """Bound the active capacity of each site, in the periods in which a vintage arrives."""
    name = f"{component}-{nominal_attrs[component]}"
    if name not in n.model.variables:
        return
    variable = n.model.variables[name]
    standing["column"] = variable.indexes["name"].get_indexer(standing["name"])
    arriving = standing[~standing["name"].duplicated() & np.isfinite(standing["bound"])]
    bounds = arriving.groupby("site_period")["bound"].agg("min" if sense == "<=" else "max")
    fixed = standing[standing["column"] < 0].groupby("site_period")["capacity"].sum()
    new = standing[(standing["column"] >= 0) & standing["site_period"].isin(bounds.index)]
    row, limited = pd.factorize(new["site_period"])
    sums = sparse.csr_array(
        (np.ones(len(new)), (row, new["column"])), (len(limited), variable.size)
    )
    room = (bounds[limited] - fixed.reindex(limited, fill_value=0)).clip(lower=0)
    kind = _KINDS[sense]
    _add_rows(n.model, sums, variable.labels.to_numpy(), sense, room, f"site_{kind}_{component}")


def _limit_energy(n: Network, sense: str, standing: pd.DataFrame) -> None:
    """Bound the yearly output of each site's generators, in each period and scenario."""
    variable = n.model.variables["Generator-p"]
    snapshots = n.snapshots.get_indexer(list(model_snapshots(n)))
    weights = n.snapshot_weightings["generators"].to_numpy()[snapshots]
    periods = n.periods.get_indexer(n.snapshots.get_level_values("period")[snapshots])
    stated = standing.dropna(subset="bound").sort_values("build_year")
    bounds = stated.groupby("site_period")["bound"].last()
    limited = standing["site_period"].isin(bounds.index[np.isfinite(bounds)])
    terms = standing[limited].merge(pd.DataFrame({"period": periods}).reset_index(names="snapshot"))
    count = variable.sizes["name"]
    column = terms["snapshot"] * count + variable.indexes["name"].get_indexer(terms["name"])
    row, used = pd.factorize(terms["site_period"])
    shape = (len(used), len(snapshots) * count)
    sums = sparse.csr_array((weights[terms["snapshot"]], (row, column)), shape)
    by_scenario = (
        variable.labels.transpose(..., "snapshot", "name").to_numpy().reshape(-1, shape[1])
    )
    scenarios = len(by_scenario)
    sums = sparse.block_diag([sums] * scenarios, "csr")
    bounds = pd.concat([bounds[used]] * scenarios)
    name = "site_e_sum_max" if sense == "<=" else "site_e_sum_min"
    _add_rows(n.model, sums, by_scenario.ravel(), sense, bounds, name)


def _add_rows(
    model: linopy.Model,
    sums: sparse.csr_array,
    labels: np.ndarray,
    sense: str,
    bounds: pd.Series,
    name: str,
) -> None:
    if len(bounds):
        total = expression_of(model, sums, labels, "site_period")
        limit = bounds.reset_index(drop=True).rename_axis("site_period")
        model.add_constraints(total, sense, limit, name=name)


def check_limits_are_built(n: Network) -> None:
    """Call once the user's own constraints are in the model, as those may build such a limit."""
    if n.c.global_constraints.static.empty:
        return
    limits = n.c.global_constraints.static.groupby(level="name", sort=False).first()
    modelled = list(_modelled_periods(n)) if n.has_periods else []
    period = limits["investment_period"]
    limits = limits[period.isna() | period.isin(modelled) | ~period.isin(n.periods)]
    limits = limits.loc[
        [f"GlobalConstraint-{name}" not in n.model.constraints for name in limits.index]
    ]
    foreign = limits[~limits["type"].isin(LIMIT_TYPES) & np.isfinite(limits["constant"])]
    missing = foreign[~_built_under_other_names(n, foreign)]
    problems = [_remedy(n, str(kind), rows.index) for kind, rows in missing.groupby("type")]
    raise_problems(problems + _skipped_capacity_limits(n, limits))


def _built_under_other_names(n: Network, limits: pd.DataFrame) -> np.ndarray:
    """A constraint of the user's that has a limit's name or its constant is taken to be it."""
    found = np.zeros(len(limits), dtype=bool)
    if limits.empty:
        return found
    own = _users_constraints(n)
    for row, (name, constant) in enumerate(limits["constant"].items()):
        if any(str(name) == added.removeprefix("GlobalConstraint_") for added in own):
            found[row] = True
        elif alike := [added for added in own if _has_constant(n, added, constant)]:
            found[row] = True
            logger.warning(
                f"PyPSA does not build the global constraint {name!r}. It holds only if your "
                f"constraint {alike[0]!r} states it; name that 'GlobalConstraint-{name}' to say so."
            )
    return found


def _users_constraints(n: Network) -> list[str]:
    known = {f"GlobalConstraint-{name}" for name in n.c.global_constraints.static.index}
    prefixes = (*(f"{c}-" for c in n.all_components - {"GlobalConstraint"}), *_NOT_THE_USERS)
    return [
        name for name in n.model.constraints if not name.startswith(prefixes) and name not in known
    ]


def _has_constant(n: Network, constraint: str, constant: float) -> bool:
    stated = n.model.constraints[constraint].rhs.to_numpy()
    return bool(np.isclose(np.abs(stated), abs(constant), atol=0).any())


def _remedy(n: Network, kind: str, names: pd.Index) -> str:
    restate = ""
    if kind == ATMOSPHERE and not n.has_periods:
        restate = " let join_periods or `pypsa-learning join` restate it, even for one year,"
    return (
        f"PyPSA does not build global constraints of type {kind!r}, so {some(names)} would not "
        f"hold. Add a constraint named 'GlobalConstraint-{names[0]}' in extra_functionality "
        f"(--extra-functionality on the command line),{restate} or remove it from the network."
    )


def _skipped_capacity_limits(n: Network, unbuilt: pd.DataFrame) -> list[str]:
    """Older versions of PyPSA pass over such a limit if it has no period."""
    carriers = {
        carrier
        for component, nominal in nominal_attrs.items()
        if "carrier" in (static := n.c[component].static)
        for carrier in static["carrier"][
            static[f"{nominal}_extendable"] & static["active"]
        ].unique()
    }
    skipped = (unbuilt["type"] == CAPACITY_LIMIT) & unbuilt["investment_period"].isna()
    skipped &= unbuilt["carrier_attribute"].isin(carriers)
    if not skipped.any():
        return []
    return [
        f"This version of PyPSA does not build {some(unbuilt.index[skipped])}, as they have no "
        "investment_period. Upgrade PyPSA, or let join_periods give them one."
    ]


def warn_of_input_costs(n: Network, attachment: Attachment) -> None:
    """Warn of the user's constraints whose coefficient on a member is that member's input cost.

    That may be chance, so it is not refused. A limit on the objective holds the costs paid.
    """
    # Users name theirs like PyPSA's, too. Of PyPSA's own, only those on dispatch are large.
    limits, users = n.c.global_constraints.static, _users_constraints(n)
    built = limits.index[limits["type"].isin(LIMIT_TYPES)].unique(-1)
    known = attachment.own_names | {f"GlobalConstraint-{name}" for name in built}
    names = [
        name
        for name, rows in n.model.constraints.items()
        if name in users or not (name in known or "snapshot" in rows.dims or _ON_SIZE.search(name))
    ]
    if not names:
        return
    chosen = repriced(attachment.membership)
    members, labels = attachment.membership.purchases[chosen], attachment.capacities[chosen]
    yearly = np.column_stack([members["cost"], members["cost"] + members["fom_cost"]])
    weighted = yearly * members[["active_periods"]].to_numpy()
    costs = np.column_stack([yearly, weighted, members["overnight_cost"]])
    # Any sum of capacities would look like a cost of 1.
    costs[costs == 1] = np.nan
    by_label = pd.DataFrame(costs, labels).groupby(level=0).first()
    for name in names:
        _, variables, coefficients, *_ = rows_in(n.model.constraints[name])
        on_member = np.isin(variables, labels)
        if not on_member.any() or attachment.variables.cost in variables:
            continue
        coefficients = np.abs(coefficients[on_member])
        stated = by_label.loc[variables[on_member]]
        priced = stated.index[np.isclose(stated, coefficients[:, None], 1e-9, 0).any(axis=1)]
        if len(priced):
            logger.warning(
                f"Your constraint {name!r} seems to count "
                f"{some(members['name'][np.isin(labels, priced)].unique())} at their costs before "
                "learning. To limit what is paid, limit n.model.objective.expression."
            )
