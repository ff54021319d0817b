"""A short digest of each part of a linopy model: its variables, its constraints and its objective.

They show what a user has edited by hand, and whether a near-optimal run has the model of its least
cost. A part's digest follows from its numbers and the names of its variables. It does not depend
on what else the model holds, on the order of terms, or on what linopy tidies away in a solve.

Each is a sum of hashes that wraps around, which takes a few passes over the model's arrays.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from linopy import Model

from pypsa_learning.compat.linopy_api import columns_in, objective_products, rows_in
from pypsa_learning.fingerprint import fingerprint

OBJECTIVE = "the objective"


def model_parts(model: Model, without: Collection[str]) -> dict[str, str]:
    """By a name such as "constraint 'cap'", `without` the variables and constraints named."""
    identity, parts = variable_identities(model), {}
    for name, variable in model.variables.items():
        if name not in without:
            labels, lower, upper, kind = columns_in(variable)
            columns = _mixed(_mixed(identity[labels], lower), upper)
            parts[f"variable {name!r}"] = _digest(columns, kind)
    for name, constraint in model.constraints.items():
        if name not in without:
            ends, labels, coefficients, sense, limit = rows_in(constraint)
            sums = _mixed(identity[labels], coefficients).cumsum()[ends - 1]
            # The running sums tell the rows apart, and give each its place.
            parts[f"constraint {name!r}"] = _digest(_mixed(sums + sense.view(np.uint32), limit))
    return parts | {OBJECTIVE: objective_part(model, identity)}


def objective_part(model: Model, identity: np.ndarray) -> str:
    """`identity` is `variable_identities` of the model."""
    factors, coefficients = objective_products(model)
    return _digest(_mixed(identity[factors].sum(axis=0), coefficients), model.objective.sense)


def variable_identities(model: Model) -> np.ndarray:
    """By label: 64 bits that follow from a variable's name and the place in it. -1 gives 0."""
    ranges = {name: variable.range for name, variable in model.variables.items()}
    places = np.zeros(max((end for _, end in ranges.values()), default=0) + 1, np.uint64)
    for name, (start, end) in ranges.items():
        places[start:end] = int(fingerprint(name)[:15], 16) + np.arange(end - start, dtype=np.int64)
    return pd.util.hash_array(places, categorize=False)


def _mixed(hashes: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Each hash with a number taken in. Adding 0 turns -0 into 0."""
    bits = np.add(numbers, 0, dtype=float).view(np.uint64)
    bits ^= hashes
    return pd.util.hash_array(bits, categorize=False)


def _digest(hashes: np.ndarray, *notes: Any) -> str:
    return fingerprint(str(hashes.sum()), notes)[:12]
