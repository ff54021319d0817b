"""What myopic, steered, near-optimal and no-learning runs need to know of a network."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from pypsa import Network
from scipy import sparse

from pypsa_learning.errors import raise_problems, some
from pypsa_learning.history import storage
from pypsa_learning.members.assets import Horizon, asset_table
from pypsa_learning.members.membership import retirable_assets
from pypsa_learning.methods.baselines import Myopic, WithoutLearning
from pypsa_learning.methods.near_optimal import NearOptimal
from pypsa_learning.methods.problem import Task
from pypsa_learning.methods.search import Ending, Method, Search
from pypsa_learning.model.matrices import Matrices
from pypsa_learning.model.outlook import read_outlook, with_credit
from pypsa_learning.results.table import planned_state

logger = logging.getLogger(__name__)

MYOPIC, NO_LEARNING = BASELINES = "myopic", "no learning"
_CYCLIC = {"StorageUnit": "cyclic_state_of_charge", "Store": "e_cyclic"}
_INITIAL = {"StorageUnit": "state_of_charge_initial", "Store": "e_initial"}


def special_method(matrices: Matrices, baseline: str | None) -> Method | None:
    """None for a run that minimises cost with foresight, as usual."""
    if baseline:
        return partial(_myopic if baseline == MYOPIC else _without_learning, matrices)
    return partial(_near_optimal, matrices) if matrices.limits_cost else None


def steered(task: Task, matrices: Matrices, baseline: str | None) -> Task:
    """The task with the credit of its `outlook`, if it has one and minimises cost."""
    options, membership = task.options, matrices.attachment.membership
    if options.outlook is None or baseline == NO_LEARNING or task.limits_cost:
        return task
    rent = None
    if baseline == MYOPIC:
        purchases, rent = membership.purchases, np.ones(membership.cost_model.size)
        lifelong = purchases["active_periods"].groupby([purchases["curve"], purchases["period"]])
        for (k, p), weight in lifelong.median().items():  # type: ignore[misc]
            rent[k, p] = membership.horizon.weights[p] / (weight or np.inf)
    if options.method == "auto":
        # A proof would be one of the steered cost, which is of no use.
        task = replace(task, options=options.model_copy(update={"method": "sequential"}))
    return with_credit(task, read_outlook(options.outlook), matrices.n, membership, rent)


def _near_optimal(matrices: Matrices, search: Search) -> Ending:
    n, attachment = matrices.n, matrices.attachment
    column = int(search.presolved.columns[matrices.columns[attachment.variables.cost]])
    unit = attachment.variables.cost_unit * search.presolved.scaling.columns[column]
    start = search.task.start.state if search.task.start else None
    if start is None and storage.load(n).solution:
        start = planned_state(n, attachment.membership, attachment.snapshots)
    return NearOptimal(attachment.membership.cost_model, column, unit, start)(search)


def _without_learning(matrices: Matrices, search: Search) -> Ending:
    weights = _by_column(matrices, search, "replaced")
    return WithoutLearning(weights @ np.ones(weights.shape[1]))(search)


def _myopic(matrices: Matrices, search: Search) -> Ending:
    n, horizon, presolved = matrices.n, matrices.attachment.membership.horizon, search.presolved
    if matrices.limits_cost or (n.has_risk_preference and len(horizon.years) > 1):
        raise_problems(
            [
                "A myopic run cannot honour a risk preference or a limit on total cost, as both "
                "span all periods. Drop it, or use n.optimize()."
            ]
        )
    layout, state, count = presolved.layout, search.problem.state_columns, len(horizon.years)
    period, rents = layout.period.copy(), np.ones((len(layout.period), count))
    period[state], sized_once = np.arange(count), np.zeros(len(period), dtype=bool)
    assets = asset_table(n).drop_duplicates(["component", "name"])
    assets = assets.assign(once=_is_sized_once(assets, horizon)).set_index("name")
    for name, variable in n.model.variables.items():
        own = assets[assets["component"] == name.partition("-")[0]]
        if variable.dims != ("name",) or own.empty:
            continue
        labels = variable.labels.to_numpy()
        own = own.reindex(variable.indexes["name"])[labels >= 0]
        activity = horizon.activity(own["build_year"].to_numpy(), own["lifetime"].to_numpy())
        lifelong = (activity @ horizon.weights)[:, None]
        columns = presolved.columns[matrices.columns[labels[labels >= 0]]]
        period[columns] = activity.argmax(axis=1)
        sized_once[columns] = own["once"].to_numpy(dtype=bool) & (activity.sum(axis=1) > 1)
        rents[columns] = activity * horizon.weights / np.where(lifelong > 0, lifelong, np.inf)
    if sized_once.any():
        # The state and the sums of pooled capacities rise with it.
        sized_once[state] = True
        sized_once |= (layout.period >= 0) & ~layout.operating
    for excess in (rows.excess for rows in matrices.attachment.growth):
        columns = presolved.columns[matrices.columns[excess.index]]
        period[columns] = excess["period"]
        rents[columns] = horizon.weights / excess[["active_periods"]].to_numpy()
    weights = _by_column(matrices, search, "weight")
    return Myopic(horizon.years.tolist(), period, rents, sized_once, weights)(search)


def _is_sized_once(assets: pd.DataFrame, horizon: Horizon) -> pd.Series:
    """Whether an asset is no vintage: not named for its year, and the last at its place."""
    place = [assets[key] for key in ("component", "carrier", "bus", "other_bus")]
    arrival = pd.Series(horizon.arrival(assets["build_year"].to_numpy()), assets.index)
    latest = (
        arrival.where(assets["extendable"] & assets["active"], 0).groupby(place).transform("max")
    )
    years = zip(assets["build_year"], assets["name"], strict=True)
    named = np.array([year > 0 and f"{year:.0f}" in str(name) for year, name in years], dtype=bool)
    is_branch = assets["component"].isin(["Line", "Transformer"])
    return (is_branch | (arrival >= latest) & ~named) & ~retirable_assets(assets, horizon.years[0])


def _by_column(matrices: Matrices, search: Search, weight: str) -> sparse.csr_array:
    """A column of the purchases as scaled costs, by program column and (curve, period)."""
    membership, scaling = matrices.attachment.membership, search.presolved.scaling
    purchases, size = membership.purchases, membership.cost_model.size
    columns = search.presolved.columns[matrices.columns[matrices.attachment.capacities]]
    values = purchases[weight].to_numpy() * matrices.share * scaling.columns[columns]
    factor = np.ravel_multi_index((purchases["curve"], purchases["period"]), size)
    shape = search.problem.program.columns, size[0] * size[1]
    return sparse.csr_array((values / scaling.objective, (columns, factor)), shape=shape)


@contextmanager
def storage_cycling_by_period(n: Network) -> Iterator[None]:
    """While a myopic model is built: a first period cannot borrow energy from the last."""
    originals, changed = {}, []
    try:
        for component, cyclic in _CYCLIC.items() if n.has_periods else ():
            static, flag = n.c[component].static, f"{cyclic}_per_period"
            lives = static["build_year"].to_numpy(), static["lifetime"].to_numpy()
            spans = Horizon.of_periods(n, n.periods).activity(*lives).sum(axis=1) > 1
            restarts = static[flag] | static[f"{_INITIAL[component]}_per_period"]
            affected = static[cyclic] & ~restarts & spans
            originals[component, flag] = static[flag].copy()
            static[flag] = static[flag] | affected
            changed += list(static.index[affected].unique("name"))
        if changed:
            logger.warning(
                "%s cycle over the whole horizon, which a myopic run cannot see. Here they cycle "
                "within each period; set that on the network for a like-for-like comparison.",
                some(changed),
            )
        yield
    finally:
        for (component, flag), original in originals.items():
            n.c[component].static[flag] = original
