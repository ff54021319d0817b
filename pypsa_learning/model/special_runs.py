"""Myopic, near-optimal and no-learning runs: what their methods need to know of a network."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
from pypsa import Network
from scipy import sparse

from pypsa_learning.errors import raise_problems, some
from pypsa_learning.members.assets import Horizon, asset_table
from pypsa_learning.methods.baselines import Myopic, WithoutLearning
from pypsa_learning.methods.near_optimal import NearOptimal
from pypsa_learning.methods.search import Ending, Method, Search
from pypsa_learning.model.matrices import Matrices
from pypsa_learning.results import storage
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
    period, rent = presolved.layout.period.copy(), np.ones(search.problem.program.columns)
    period[search.problem.state_columns] = np.arange(len(horizon.years))
    assets = asset_table(n).drop_duplicates(["component", "name"]).set_index("name")
    for name, variable in n.model.variables.items():
        own = assets[assets["component"] == name.partition("-")[0]]
        if variable.dims != ("name",) or own.empty:
            continue
        labels = variable.labels.to_numpy()
        own = own.reindex(variable.indexes["name"])[labels >= 0]
        activity = horizon.activity(own["build_year"].to_numpy(), own["lifetime"].to_numpy())
        first, lifelong = activity.argmax(axis=1), activity @ horizon.weights
        columns = presolved.columns[matrices.columns[labels[labels >= 0]]]
        period[columns] = first
        rent[columns] = horizon.weights[first] / np.where(lifelong > 0, lifelong, np.inf)
    weights = _by_column(matrices, search, "weight")
    return Myopic(horizon.years.tolist(), period, rent, weights)(search)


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
