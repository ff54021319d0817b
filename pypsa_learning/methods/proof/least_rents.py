"""Magnanti and Wong's choice among duals: the least rent for a capacity, at given prices.

A solver may give an asset that is not built any rent up to its cost, which would make it look all
but profitable. What a unit of it earns by running alone at the prices is enough.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_learning.curves.curve import Array, Flags
from pypsa_learning.formulation.program import Positions, Program
from pypsa_learning.presolve.blocks import private_rows
from pypsa_learning.solvers.highs_small import SmallLpSolver


def with_least_rents(
    program: Program, capacity: Positions, operating: Flags, duals: Array
) -> Array:
    """`capacity` is that of each column whose asset is meant, and else -1."""
    rows = np.flatnonzero(private_rows(program, capacity, np.arange(program.columns)) >= 0)
    if not len(rows):
        return duals
    shared = duals.copy()
    shared[rows] = 0
    priced = replace(program, cost=program.cost - shared @ program.matrix)
    alone = priced.subset(rows, np.flatnonzero(capacity >= 0))
    room = program.matrix[rows] @ (~operating).astype(float)
    alone = replace(alone, row_lower=alone.row_lower - room, row_upper=alone.row_upper - room)
    found = SmallLpSolver(presolve=True).solve(alone).duals
    if found is None:
        return duals
    shared[rows] = found
    return shared
