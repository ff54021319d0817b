"""Sort PyPSA's solver arguments into what the solver and what linopy is to get."""

from __future__ import annotations

import logging
import math
from pathlib import Path
from typing import Any

import linopy

from pypsa_learning.compat.linopy_api import SOLVE_ARGUMENTS
from pypsa_learning.compat.pypsa_api import option
from pypsa_learning.errors import raise_problems, some, suggestion
from pypsa_learning.solvers.interface import SolverChoice
from pypsa_learning.solvers.option_names import named, names_for, overridden

logger = logging.getLogger(__name__)

# Those of `Model.solve`, in any supported linopy. docs/solvers.md says what becomes of each.
ARGUMENTS = frozenset(
    {"env", "remote", "mock_solve", "reformulate_sos"}
    | {"io_api", "explicit_coordinate_names", "set_names", "slice_size", "progress"}
    | {"problem_fn", "solution_fn", "basis_fn", "warmstart_fn", "log_fn", "keep_files"}
    | {"sanitize_zeros", "sanitize_infinities"}
)
_WRITTEN_FILES = ("problem_fn", "solution_fn", "basis_fn", "log_fn")


def solver_choice(
    solver_name: str | None,
    solver_options: dict[str, Any] | None,
    log_to_console: bool | None,
    others: dict[str, Any],
) -> tuple[SolverChoice, float]:
    """The choice, and the solver's time limit, which is taken to mean the whole call."""
    name = solver_name or option("params.optimize.solver_name")
    if solver_options is None:
        solver_options = option("params.optimize.solver_options")
    if log_to_console is None:
        log_to_console = option("params.optimize.log_to_console")
    given = {**solver_options, **others}
    arguments = {k: v for k, v in given.items() if k in SOLVE_ARGUMENTS and v is not None}
    options = {key: value for key, value in given.items() if key not in SOLVE_ARGUMENTS}
    names = names_for(name)
    limits = named(options, [names.seconds, *names.other_seconds.split()])
    raise_problems(
        [*_solver_problems(name, arguments), *_argument_problems(arguments), *_not_seconds(limits)]
    )
    if "warmstart_fn" in arguments:
        logger.warning(
            "warmstart_fn is not used: with learning the solver gets a reduced model, which that "
            "basis does not fit. To begin from a solved network, pass learning={'start': ...}."
        )
    loud = bool(options.pop("log_to_console", log_to_console))
    options = _applicable(name, {k: v for k, v in options.items() if k not in limits})
    options = overridden(_log_options(name, loud, options, arguments), options)
    # A switch among the solver's own options wins.
    loud = any(named(options, [names.console]).values()) if names.console else loud
    choice = SolverChoice(name, options, arguments | {"log_to_console": loud})
    return choice, min(map(float, limits.values()), default=math.inf)


def require_installed(solver_name: str) -> None:
    raise_problems(_solver_problems(solver_name, {}))


def _solver_problems(name: str, arguments: dict[str, Any]) -> list[str]:
    if "remote" in arguments:
        known, fault = [solver.value for solver in linopy.solvers.SolverName], "known to linopy"
    else:
        known, fault = list(linopy.available_solvers), "installed"
    return (
        [] if name in known else [f"The solver {name!r} is not {fault}. {suggestion(name, known)}"]
    )


def _argument_problems(arguments: dict[str, Any]) -> list[str]:
    problems = [
        f"Learning does not know linopy's argument {key}. Leave it out, or pass learning=False."
        for key in sorted(arguments.keys() - ARGUMENTS)
    ]
    if arguments.get("mock_solve"):
        problems.append(
            "mock_solve gives no plan that the curves could price. Pass learning=False with it."
        )
    if (api := arguments.get("io_api", "lp")) not in linopy.solvers.IO_APIS:
        problems.append(f"There is no io_api {api!r}. {suggestion(api, linopy.solvers.IO_APIS)}")
    # With `remote`, these name files on the other machine.
    files = {} if "remote" in arguments else arguments
    problems += [
        f"{key}: there is no folder {str(Path(files[key]).parent)!r}. Create it first."
        for key in _WRITTEN_FILES
        if key in files and not Path(files[key]).parent.is_dir()
    ]
    if "warmstart_fn" in files and not Path(files["warmstart_fn"]).is_file():
        problems.append(
            f"warmstart_fn: there is no file {str(files['warmstart_fn'])!r}. Remove it."
        )
    return problems


def _not_seconds(limits: dict[str, Any]) -> list[str]:
    def is_seconds(value: Any) -> bool:
        try:
            return float(value) >= 0
        except (TypeError, ValueError):
            return False

    return [
        f"solver_options: {key}={value!r} is no time limit. Give a number of seconds."
        for key, value in limits.items()
        if not is_seconds(value)
    ]


def _applicable(name: str, options: dict[str, Any]) -> dict[str, Any]:
    """Without the options that would mean something else in the LPs that we solve."""
    names = names_for(name)
    on_objective, on_files = (
        named(options, n.split()) for n in (names.on_objective, names.on_files)
    )
    if on_objective:
        logger.warning(
            "solver_options: %s is not used, as with learning the solver's objective is scaled "
            "and changes from solve to solve. To say when to stop, pass learning={'gap': ...}.",
            some(on_objective),
        )
    if on_files:
        logger.warning(
            "solver_options: %s is not used, as with learning the solver gets a reduced model. "
            "For files of your own model, pass problem_fn or solution_fn with keep_files=True.",
            some(on_files),
        )
    return {key: value for key, value in options.items() if key not in on_objective | on_files}


def _log_options(
    name: str, loud: bool, options: dict[str, Any], arguments: dict[str, Any]
) -> dict[str, Any]:
    """Dozens of solver logs would bury the progress line, so they are shown only on request."""
    if name == "highs":
        log = {"log_file": str(arguments["log_fn"])} if "log_fn" in arguments else {}
        wanted = loud or bool(log) or "log_file" in options
        return {"log_to_console": loud, "output_flag": wanted} | log
    names = names_for(name)
    if names.console:
        return {names.console: int(loud)}
    return {} if loud or "log_fn" in arguments else dict(names.silence)
