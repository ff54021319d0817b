"""What PyPSA keeps private of a network: its objective, its model and its solution."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd
from pypsa import Network

from pypsa_learning.compat.pypsa_api import model_snapshots, repair_copy

Optimizer = Any
"""PyPSA's `n.optimize`."""
BUILD = "_learning"
"""Our attribute of `n.optimize`, which is copied and pickled with the model but never exported."""


def network_of(optimizer: Optimizer) -> Network:
    """Found by its type, as every solve passes here, whatever PyPSA calls the attribute."""
    return next(value for value in vars(optimizer).values() if isinstance(value, Network))


def objective_of(n: Network) -> float:
    """`n.objective`, as a number and without the warning of an unsolved network."""
    return float("nan" if n._objective is None else n._objective)


def set_objective(n: Network, value: float) -> None:
    n._objective = value


def hold_plan_without_model(n: Network, objective: float, constant: float | None) -> None:
    """For a pathway that was solved in parts. Any model that it has is of an earlier solve."""
    n._model, n._multi_invest = None, 1
    n._objective, n._objective_constant = objective, constant
    vars(n.optimize).pop(BUILD, None)


def copy_without_model(n: Network) -> Network:
    """`n.copy()`, which would copy the model too, or refuse if a solver holds it."""
    model, build = n._model, vars(n.optimize).pop(BUILD, None)
    n._model = None
    try:
        copied = n.copy()
    finally:
        n._model = model
        if build is not None:
            setattr(n.optimize, BUILD, build)
    repair_copy(copied)
    return copied


@contextmanager
def borrowed_model(copied: Network, original: Network) -> Iterator[None]:
    """Let a copy without a model read its solution from the original's."""
    copied._model = original._model
    try:
        yield
    finally:
        copied._model = None


def forget_solution(n: Network) -> None:
    """Reset all outputs to their defaults."""
    n._objective = n._objective_constant = None
    n.remove("SubNetwork", n.c.sub_networks.static.index)
    for c in n.components:
        outputs = c.defaults[c.defaults["status"] == "Output"]
        for key in outputs.index.intersection(list(c.dynamic)):
            c.dynamic[key] = c.dynamic[key].iloc[:, :0]
        for key in c.static.columns[c.static.columns.str.contains(r"_opt$|^mu$")]:
            c.static[key] = 0.0


def modelled(n: Network) -> tuple[pd.Index, bool]:
    """The snapshots of the network's model, and whether that was built with its periods."""
    return n.snapshots[n.snapshots.get_indexer(list(model_snapshots(n)))], bool(n._multi_invest)
