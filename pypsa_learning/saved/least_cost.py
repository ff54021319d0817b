"""The least cost from which a near-optimal run takes its budget, and the test that it still holds.

It is stored in the network, which users export, import and annotate between the two runs. So the
test has two steps. PyPSA's own inputs must be the same, up to what a file rounds away. All else,
such as the user's columns and `extra_functionality`, is judged by the built model: it must have
every variable and constraint that the least cost was found with. Its own `extra_functionality` may
add more, which narrows the search and leaves the optimum as the yardstick.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.compat.pypsa_api import Components
from pypsa_learning.compat.support import installed
from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import LearningError, some
from pypsa_learning.fingerprint import fingerprint
from pypsa_learning.history import storage
from pypsa_learning.history.replay import current_solution
from pypsa_learning.history.storage import LeastCost
from pypsa_learning.legacy.digests import least_cost_inputs
from pypsa_learning.model.build import build_of, present_parts
from pypsa_learning.model.call import Call
from pypsa_learning.model.matrices import Matrices
from pypsa_learning.model.parts import OBJECTIVE, variable_identities
from pypsa_learning.saved.inputs import (
    ComponentInputs,
    is_default,
    model_arguments,
    network_inputs,
    stated_technologies,
)

logger = logging.getLogger(__name__)

BUDGET = "budget"
"""PyPSA's name of the constraint on the total cost."""
_NEEDS = "A near-optimal run needs the optimum with learning"
_CHANGED = (
    f"{_NEEDS}, and the network, its technologies or the snapshots have changed since it was "
    "found. Call n.optimize()."
)


def note_least_cost(
    n: Network, snapshots: pd.Index, call: Call | None, matrices: Matrices | None
) -> None:
    """Keep the total cost of the solution that was just stored, as the least of these snapshots.

    `call` is None if the solve was not ours, and `matrices` if it did not hold n's whole model.
    """
    solution = storage.load(n).solution
    if solution is None or solution.total_cost is None:
        return
    has_own = call is None or call.named.get("extra_functionality") or model_arguments(call)
    known: dict[str, Any] = _digests(n, snapshots) | {"is_plain": not has_own}
    report = solution.report
    known["is_cut_short"] = report["interrupted"] or report["condition"] == "time_limit"
    if matrices:
        objective = _checksum(matrices, matrices.program.cost)[0]
        # Nobody can have edited the model that this very call has built.
        parts = build_of(n).as_built if call and call.method == "__call__" else None
        known |= {"model": _compared(matrices, parts), "objective": objective}
    storage.update_record(n, least_cost=LeastCost(cost=solution.total_cost, **known))


def least_cost(n: Network, snapshots: pd.Index) -> float:
    """The objective plus its constant at the optimum of these snapshots, or an error.

    This is the first step of the test. `check_model` is the second, once the model is complete.
    """
    stored = storage.load(n)
    if current_solution(n) is None or (known := stored.record.least_cost) is None:
        raise LearningError(
            f"{_NEEDS}, which no myopic or other baseline run gives, nor one with an outlook or a "
            "short window. Call n.optimize()."
        )
    if known.own_inputs is not None:
        inputs = _digests(n, snapshots)["inputs"]
    else:
        inputs = known.inputs and least_cost_inputs(n, snapshots, stored.technologies, stored.year)
    if inputs != known.inputs:
        raise LearningError(_CHANGED)
    if known.own_inputs is None:
        logger.warning(
            "An earlier version found the least cost, so it cannot be checked against %s. If you "
            "have changed any of that since, or if it is from optimize_by_period with a window, "
            "call n.optimize() first.",
            "your own columns and constraints" if known.inputs else "the network",
        )
    if known.is_cut_short:
        logger.warning(
            "The least cost is from a search that was cut short, so the slack is too wide by "
            "whatever that has missed. Let n.optimize() finish first."
        )
    return known.cost


def check_model(matrices: Matrices, known: LeastCost) -> None:
    """Raise if a near-optimal run's model is not the one for which this least cost is `known`."""
    if known.own_inputs is None or BUDGET not in matrices.n.model.constraints:
        return
    differing = _differences(matrices, known.model) if known.model else []
    if known.model and not differing:
        _warn_of_own_costs(matrices, known)
        return
    now = _digests(matrices.n, matrices.attachment.snapshots)
    if differing and now["built_from"] == known.built_from:
        raise LearningError(
            f"{_NEEDS}, and its model differs from the one that this was found with, in: "
            f"{', '.join(differing[:4])}{', ...' * (len(differing) > 4)}. Give both runs the same "
            "network, extra_functionality and model arguments, and call n.optimize() first."
        )
    if now["own_inputs"] != known.own_inputs:
        raise LearningError(_CHANGED)
    if differing or not known.is_plain:
        logger.warning(
            "The least cost was found %s, so this model cannot be held against that one. If it "
            "lacks a constraint of yours or an argument, the slack is too wide.",
            f"under other versions or before an export, which may have changed {some(differing)}"
            if differing
            else "by period, or by a solve of your own",
        )


def _compared(matrices: Matrices, parts: dict[str, str] | None = None) -> dict[str, str]:
    """The digests of the model's parts, with that of the cost function for the objective's."""
    parts = parts or present_parts(matrices.n)
    cost = {"the learning cost": fingerprint(matrices.attachment.membership.cost_model)[:12]}
    return cost | {name: digest for name, digest in parts.items() if name != OBJECTIVE}


def _differences(matrices: Matrices, known: dict[str, str]) -> list[str]:
    """The known parts that the model lacks, and any further ones that the network has caused."""
    parts, names = _compared(matrices), list(matrices.n.model.constraints)
    present = set(parts.values())
    # PyPSA adds the budget before it calls `extra_functionality`.
    of_network = [f"constraint {name!r}" for name in names[: names.index(BUDGET)]]
    further = [name for name in of_network if name in parts and name not in known]
    return [name for name, digest in known.items() if digest not in present] + further


def _warn_of_own_costs(matrices: Matrices, known: LeastCost) -> None:
    """The budget is PyPSA's objective, before any `extra_functionality` could add to it."""
    row = np.searchsorted(matrices.row_labels, matrices.n.model.constraints[BUDGET].range[0])
    costs = matrices.program.matrix[[row]].toarray().ravel()
    costs[matrices.columns[matrices.attachment.variables.cost]] = 0
    checksum, size = _checksum(matrices, costs)
    if not math.isclose(checksum, known.objective or 0, rel_tol=0, abs_tol=1e-12 * size):
        logger.warning(
            "The least cost was found with your own changes to the objective, which the budget "
            "of a near-optimal run does not count. Its slack is off by as much."
        )


def _checksum(matrices: Matrices, costs: Array) -> tuple[float, float]:
    """A weighted sum of costs by column, and the sum of their sizes, on which its error depends."""
    # The binaries that stand for ordered sets have labels beyond the model's own, and no cost.
    identities = variable_identities(matrices.n.model).take(matrices.column_labels, mode="clip")
    weights = 1 + identities / 2.0**64
    return float(costs @ weights), float(np.abs(costs).sum())


def _digests(n: Network, snapshots: pd.Index) -> dict[str, Any]:
    """Those fields of `LeastCost` that follow from the network."""
    stored, inputs = storage.load(n), network_inputs(n, snapshots)
    rounded: dict[str, Any] = {}
    exact: dict[str, Any] = {}
    own: dict[str, Any] = {}
    for name, part in inputs.items():
        if not isinstance(part, ComponentInputs):
            rounded[name] = exact[name] = part
            if isinstance(part, pd.DataFrame):
                rounded[name] = _single(part.sort_index(axis=1).to_numpy(dtype=float))
            continue
        # A carrier is in the model only through its attributes, and through assets that name it.
        exact[name] = None if name == "Carrier" else part.names
        for kind, key, names, values in _stated(n.c[name], part):
            label, digest = f"{name} {kind} {key}", fingerprint(names, _single(values))
            if key in n.c[name].defaults.index:
                rounded[label], exact[label] = digest, fingerprint(values)
            else:
                own[label] = digest
    learning = stated_technologies(stored.technologies), stored.year
    solved = np.flatnonzero(n.snapshots.isin(snapshots)), list(n.periods)
    versions = [installed(name) for name in ("pypsa", "linopy", "pypsa_learning")]
    digests = {
        "inputs": fingerprint(rounded, learning, solved),
        "own_inputs": fingerprint(own),
        "built_from": fingerprint(exact, versions),
    }
    return {field: digest[:32] for field, digest in digests.items()}


def _stated(
    c: Components, inputs: ComponentInputs
) -> Iterator[tuple[str, str, pd.Index, np.ndarray]]:
    """By kind of table and attribute: the names and values that an export keeps, by name."""
    order, not_default = inputs.names.argsort(), {}
    for key, values in inputs.static.items():
        kept = order[~is_default(c, key, values)[order]]
        not_default[key] = inputs.names[kept]
        yield "static", key, not_default[key], values[kept]
    for key, table in inputs.series.items():
        values = (table := table.sort_index(axis=1)).to_numpy()
        values = values.astype(str) if values.dtype == object else values
        overrides = table.columns.isin(not_default.get(key, []))
        if (kept := ~is_default(c, key, values).all(axis=0) | overrides).any():
            yield "series", key, table.columns[kept], values[:, kept]
    for key, table in inputs.piecewise.items():
        table = table.sort_index(axis=1)
        yield "pieces", key, table.columns, table.to_numpy(dtype=float)


def _single(values: np.ndarray) -> np.ndarray:
    """Numbers in single precision, which every kind of file keeps."""
    if values.dtype.kind == "U":
        return values
    with np.errstate(over="ignore"):
        return np.where(np.isnan(values), np.nan, values.astype(np.float32) + 0)
