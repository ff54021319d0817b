"""The limits on sites that PyPSA cannot build.

Its global constraints cannot tell apart sites of one bus and carrier, and with scenarios it has
no limits on capacity at all.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import linopy
import numpy as np
import pandas as pd
from pypsa import Network
from scipy import sparse

from pypsa_learning.compat.pypsa_api import model_snapshots, nominal_attrs
from pypsa_learning.formulation.linopy_io import expression_of
from pypsa_learning.members.assets import Horizon
from pypsa_learning.model.unbuilt_limits import CAPACITY_LIMIT

# Columns that `expand_to_periods` and `join_periods` leave on the assets of such sites.
SITE = "pathway_site"
CAPACITY_COLUMNS = {"<=": "pathway_site_max", ">=": "pathway_site_min"}
"""Bounds on the site's active capacity, in the asset's first period."""
ENERGY_COLUMNS = {"<=": "pathway_site_e_max", ">=": "pathway_site_e_min"}
"""Bounds on the site's yearly output, while the asset is its newest."""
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
    add_site_limits(n)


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
    for component in nominal_attrs if n.has_periods else []:
        static = n.c[component].static
        if SITE not in static:
            continue
        for sense, column in CAPACITY_COLUMNS.items():
            if column in static:
                _limit_capacity(n, component, sense, _standing(n, component, column))
        for sense, column in ENERGY_COLUMNS.items():
            if column in static:
                _limit_energy(n, sense, _standing(n, component, column))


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
    sums, bounds = (
        sparse.block_diag([sums] * scenarios, "csr"),
        pd.concat([bounds[used]] * scenarios),
    )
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
