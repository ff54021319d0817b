"""Every change to the record: after a solve, and when the technologies change.

The least cost that a near-optimal run starts from, which holds only for the same inputs.
"""

from __future__ import annotations

import hashlib
import logging
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.compat.pypsa_api import Components
from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import LearningError
from pypsa_learning.history import storage
from pypsa_learning.history.earlier_plans import current_solution
from pypsa_learning.history.inheritance import bequest
from pypsa_learning.history.replay import history_after
from pypsa_learning.history.storage import LeastCost, Record
from pypsa_learning.members.assets import COSTS, input_cost
from pypsa_learning.members.experience import History
from pypsa_learning.members.membership import Membership
from pypsa_learning.parameters.schema import Technology
from pypsa_learning.results.paid_costs import book_plan

logger = logging.getLogger(__name__)


# PyPSA sets `control` when it solves. The others are for maps and plots.
_IDLE = {"name", "control", "color", "nice_name", "unit", "location"}
_COORDINATES = {"x", "y"}
_OWN_LIMITS = "nom_min_", "nom_max_", "pathway_", "reversed"


def least_cost_of(n: Network, snapshots: pd.Index, cost: float) -> LeastCost:
    """For the record, after a solve of these snapshots that minimised cost with foresight."""
    return LeastCost(cost=cost, inputs=_digest(n, snapshots))


def least_cost(n: Network, snapshots: pd.Index) -> float:
    """The objective plus its constant at the optimum, or an error if that is not known."""
    known = storage.load(n).record.least_cost
    if current_solution(n) is None or known is None:
        raise LearningError(
            "A near-optimal run needs the optimum with learning, which no myopic or other "
            "baseline run gives, nor one with an outlook. Call n.optimize()."
        )
    if known.inputs is None:
        logger.warning(
            "An earlier version found the least cost, so it cannot be checked against the "
            "network. If you have changed the network since, call n.optimize() first."
        )
    elif known.inputs != _digest(n, snapshots):
        raise LearningError(
            "A near-optimal run needs the optimum with learning, and the network, its "
            "technologies or the snapshots have changed since it was found. Call n.optimize()."
        )
    return known.cost


def _digest(n: Network, snapshots: pd.Index) -> str:
    """The same after an export and import, which drop defaults and may reorder and round."""
    stored, digest = storage.load(n), hashlib.sha256()
    stated = {name: sorted(t.stated().items()) for name, t in stored.technologies.items()}
    digest.update(repr((sorted(stated.items()), stored.year)).encode())
    digest.update(_numbers(np.flatnonzero(n.snapshots.isin(snapshots))))
    for weights in (n.snapshot_weightings, n.investment_period_weightings, n.scenario_weightings):
        digest.update(_numbers(weights.sort_index(axis=1)))
    digest.update(_numbers([*n.periods, *(n.risk_preference or {}).values()]))
    regions = {technology.by for technology in stored.technologies.values()}
    for c in sorted(n.components, key=lambda c: c.name):
        if not c.static.empty and c.name not in ("SubNetwork", "Shape", "LineType"):
            for label, values in _inputs(c, regions):
                digest.update(f"{c.name} {label}".encode() + values)
    return digest.hexdigest()[:32]


def _inputs(c: Components, regions: set[str | None]) -> Iterator[tuple[str, bytes]]:
    """The values that differ from their defaults."""
    inputs = c.defaults["default"][c.defaults["status"] != "Output"]
    idle = _IDLE | _COORDINATES if c.name == "Bus" else _IDLE
    inputs = inputs[~inputs.index.isin(idle - regions)].to_dict()
    own = [key for key in c.static if key in regions or str(key).startswith(_OWN_LIMITS)]
    static = c.static.sort_index()
    for key in sorted({*inputs, *own}.intersection(static)):
        column = input_cost(c, key).reindex(static.index) if key in COSTS else static[key]
        column = column[column.notna() & (column != inputs.get(key, ""))]
        if len(column):
            numeric = pd.api.types.is_numeric_dtype(column.infer_objects())
            values = _numbers(column) if numeric else repr(column.tolist()).encode()
            yield f"{key} {column.index.tolist()}", values
    for key in sorted(set(inputs).intersection(c.dynamic)):
        table = c.dynamic[key].sort_index(axis=1)
        table = table.loc[:, (table.notna() & (table != inputs[key])).any()]
        if not table.empty:
            yield f"{key} in time {table.columns.tolist()}", _numbers(table)
    for key, table in sorted(getattr(c, "piecewise", {}).items()):
        if not table.empty:
            yield f"{key} in pieces", _numbers(table.sort_index(axis=1))


def _numbers(values: object) -> bytes:
    with np.errstate(over="ignore"):
        return np.nan_to_num(np.asarray(values, dtype=np.float32) + 0, nan=-1e-30).tobytes()


def record_plan(
    n: Network,
    membership: Membership,
    snapshots: pd.Index,
    factors: Array,
    least_cost: float | None = None,
) -> Record:
    """Note the plan that the network holds, and return the record for the next of a chain.

    `least_cost` is None unless the solve minimised cost with foresight.
    """
    book_plan(n, membership, factors)
    changes: dict[str, Any] = {}
    if n.has_periods:
        first, since = int(membership.horizon.years[0]), storage.load(n).record.since
        changes["since"] = min(first, since or first)
    if least_cost is not None:
        changes["least_cost"] = least_cost_of(n, snapshots, least_cost)
    storage.update_record(n, **changes)
    return handed_on(n, history_after(n, membership, snapshots))


def handed_on(n: Network, history: History) -> Record:
    """The record of the network that follows this one, whose plan ends this history."""
    members = bequest(n, storage.load(n).technologies, history.years[-1])
    return Record(history=history, inherited=members)


def change_technologies(n: Network, technologies: Mapping[str, Technology], **others: Any) -> None:
    """The results go, as they were priced on other curves. What was built stays a fact."""
    storage.update(n, technologies=dict(technologies), solution=None, **others)
    storage.update_record(n, least_cost=None)
