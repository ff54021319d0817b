"""The methods of `n.optimize` that we replace."""

from collections.abc import Callable
from typing import Any

from pypsa_learning.network import assigning, optimize, workflows

METHODS: dict[str, Callable[..., Any]] = {
    "__call__": optimize.optimize,
    "create_model": optimize.create_model,
    "solve_model": optimize.solve_model,
    "assign_solution": assigning.assign_solution,
    **workflows.workflow_methods(),
}
