"""Solve a copy of the user's model as plain PyPSA would, for what only that can give."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from linopy import Model

from pypsa_learning.formulation.linopy_io import quiet_linopy
from pypsa_learning.solvers.highs_model import own_scheduler
from pypsa_learning.solvers.interface import SolverChoice
from pypsa_learning.solvers.through_linopy import handover_arguments


@contextmanager
def solved_plainly(copy: Model, choice: SolverChoice, **arguments: Any) -> Iterator[None]:
    """With the user's solver, options and environment, and released when the block ends."""
    arguments = handover_arguments(choice) | {"progress": False} | arguments
    with own_scheduler():
        try:
            with quiet_linopy():
                copy.solve(choice.name, **arguments, **choice.options)
            yield
        finally:
            copy.solver_model = None
