"""Sort PyPSA's solver arguments into what the solver and what linopy is to get."""

from __future__ import annotations

import inspect
import math
from typing import Any

import linopy
import pypsa

from pypsa_learning.solvers.interface import SolverChoice
from pypsa_learning.solvers.through_linopy import OPTION_NAMES

_FOR_LINOPY = set(inspect.signature(linopy.Model.solve).parameters) - {"self", "solver_options"}
# These only steer how linopy hands a model over, which HiGHS in memory has no use for.
_HANDOVER = {
    "io_api",
    "explicit_coordinate_names",
    "set_names",
    "keep_files",
    "env",
    "sanitize_zeros",
    "sanitize_infinities",
    "slice_size",
    "progress",
    "reformulate_sos",
}


def solver_choice(
    solver_name: str | None,
    solver_options: dict[str, Any] | None,
    log_to_console: bool | None,
    others: dict[str, Any],
) -> tuple[SolverChoice, float]:
    """The choice, and the solver's time limit, which is taken to mean the whole call."""
    defaults = pypsa.options.params.optimize
    name = solver_name or defaults.solver_name
    given = {**(defaults.solver_options if solver_options is None else solver_options), **others}
    arguments = {k: v for k, v in given.items() if k in _FOR_LINOPY and v is not None}
    options = {key: value for key, value in given.items() if key not in _FOR_LINOPY}
    limit_name = OPTION_NAMES.get(name, ("", ""))[1].lower()
    limits = [float(options.pop(key)) for key in list(options) if key.lower() == limit_name]
    # Dozens of solver logs would bury the progress line, so they are shown only on request.
    loud = bool(options.pop("log_to_console", log_to_console))
    if name == "highs" and set(arguments) <= _HANDOVER | {"log_fn"}:
        log = {"log_file": str(arguments["log_fn"])} if "log_fn" in arguments else {}
        wanted = loud or bool(log) or "log_file" in options
        options, arguments = {"log_to_console": loud, "output_flag": wanted} | log | options, {}
    elif name == "highs":
        options = {"log_to_console": loud} | options
    elif name == "gurobi":
        # Reading a file for every solve is slow, and Gurobi would print that it does.
        options, arguments = {"LogToConsole": int(loud)} | options, {"io_api": "direct"} | arguments
    elif name == "scip" and not loud:
        options = {"display/verblevel": 0} | options
    return SolverChoice(name, options, arguments), min(limits, default=math.inf)
