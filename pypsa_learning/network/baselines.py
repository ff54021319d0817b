"""What the baseline methods need to know of a network, as arrays over the problem's columns."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from pypsa import Network
from scipy import sparse

from pypsa_learning.errors import raise_problems, some
from pypsa_learning.members.assets import Horizon, asset_table
from pypsa_learning.methods.baselines import Myopic, WithoutLearning
from pypsa_learning.network.attach import Attachment
from pypsa_learning.network.prepared import Prepared

logger = logging.getLogger(__name__)

_CYCLIC = {"StorageUnit": "cyclic_state_of_charge", "Store": "e_cyclic"}
_INITIAL = {"StorageUnit": "state_of_charge_initial", "Store": "e_initial"}


def no_learning_method(n: Network, attachment: Attachment, prepared: Prepared) -> WithoutLearning:
    weights = _by_column(attachment, prepared, "replaced")
    return WithoutLearning(weights @ np.ones(weights.shape[1]))


def myopic_method(n: Network, attachment: Attachment, prepared: Prepared) -> Myopic:
    horizon = attachment.membership.horizon
    if prepared.in_constraints or (n.has_risk_preference and len(horizon.years) > 1):
        raise_problems(
            [
                "A myopic run cannot honour a risk preference or a limit on total cost, as both "
                "span all periods. Drop it, or use n.optimize()."
            ]
        )
    period, rent = prepared.layout.period.copy(), np.ones(prepared.problem.program.columns)
    period[prepared.problem.state_columns] = np.arange(len(horizon.years))
    assets = asset_table(n).drop_duplicates(["component", "name"]).set_index("name")
    for name, variable in n.model.variables.items():
        own = assets[assets["component"] == name.partition("-")[0]]
        if variable.dims != ("name",) or own.empty:
            continue
        labels = variable.labels.to_numpy()
        own = own.reindex(variable.indexes["name"])[labels >= 0]
        activity = horizon.activity(own["build_year"].to_numpy(), own["lifetime"].to_numpy())
        first, lifelong = activity.argmax(axis=1), activity @ horizon.weights
        columns = prepared.columns(labels[labels >= 0])
        period[columns] = first
        rent[columns] = horizon.weights[first] / np.where(lifelong > 0, lifelong, np.inf)
    return Myopic(horizon.years.tolist(), period, rent, _by_column(attachment, prepared, "weight"))


def _by_column(attachment: Attachment, prepared: Prepared, weight: str) -> sparse.csr_array:
    """A column of the purchases as scaled costs, by program column and (curve, period)."""
    purchases, scaling = attachment.membership.purchases, prepared.scaling
    columns, size = prepared.columns(attachment.capacities), attachment.membership.cost_model.size
    values = purchases[weight].to_numpy() * prepared.share * scaling.columns[columns]
    factor = np.ravel_multi_index((purchases["curve"], purchases["period"]), size)
    shape = prepared.problem.program.columns, size[0] * size[1]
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
