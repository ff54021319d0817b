"""The methods of PyPSA that we replace or wrap."""

from collections.abc import Callable
from typing import Any

from pypsa_learning.network import assigning, expressions, optimize, transfers, workflows

METHODS: dict[str, Callable[..., Any]] = {
    "__call__": optimize.optimize,
    "create_model": optimize.create_model,
    "solve_model": optimize.solve_model,
    "assign_solution": assigning.assign_solution,
    **workflows.workflow_methods(),
}
"""Of `n.optimize`, by name."""

WRAPPERS: dict[str, Callable[..., Any]] = {
    "pypsa:Network.import_from_csv_folder": transfers.imported,
    "pypsa:Network.import_from_excel": transfers.imported,
    "pypsa:Network.import_from_hdf5": transfers.imported,
    "pypsa:Network.import_from_netcdf": transfers.imported,
    "pypsa:Network.export_to_excel": transfers.exported_to_excel,
    "pypsa:Network.merge": transfers.merged,
    "pypsa.optimization.expressions:StatisticExpressionsAccessor.capex": expressions.capex,
}
"""Each is called with PyPSA's method, and then that method's arguments."""
