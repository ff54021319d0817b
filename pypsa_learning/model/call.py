"""A call of `n.optimize`, `create_model` or `solve_model`, and the solver that it asks for.

A `Call` carries the user's arguments from the patched method down to the build and the solver.
`solver_choice` sorts them into what the solver and what linopy is to get, and leaves out what would
mean something else with learning. `open_solver` holds the licence and the limits on time and
threads. `write_files` leaves the files that the call asks for.
"""

from __future__ import annotations

import inspect
import logging
import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import linopy
import polars as pl
from linopy import Model
from linopy.io import get_printers
from pypsa import Network
from threadpoolctl import ThreadpoolController

from pypsa_learning.compat.linopy_api import SOLVE_ARGUMENTS, solver_units
from pypsa_learning.compat.pypsa_api import option
from pypsa_learning.errors import raise_problems, some, suggestion
from pypsa_learning.logs import only_errors
from pypsa_learning.methods.search import WarmStart
from pypsa_learning.model.outlook import with_outlook_read
from pypsa_learning.parameters.options import Options, options_for
from pypsa_learning.runtime import Signals
from pypsa_learning.solvers.highs import own_scheduler
from pypsa_learning.solvers.interface import Clock, SolverChoice
from pypsa_learning.solvers.option_names import (
    named,
    names_for,
    overridden,
    thread_limits,
    time_limits,
)
from pypsa_learning.solvers.selection import open_session
from pypsa_learning.solvers.through_linopy import solved_plainly

logger = logging.getLogger(__name__)

original: dict[str, Any] = {}
"""What `integration.patches` has replaced, by name."""

_PYPSAS_ARGUMENTS = {
    "assign_all_duals",
    "compute_infeasibilities",
    "extra_functionality",
    "log_to_console",
    "model_kwargs",
    "solver_name",
    "solver_options",
}


# Those of `Model.solve`, in any supported linopy. docs/solvers.md says what becomes of each.
ARGUMENTS = frozenset(
    {"env", "remote", "mock_solve", "reformulate_sos"}
    | {"io_api", "explicit_coordinate_names", "set_names", "slice_size", "progress"}
    | {"problem_fn", "solution_fn", "basis_fn", "warmstart_fn", "log_fn", "keep_files"}
    | {"sanitize_zeros", "sanitize_infinities"}
)
_WRITTEN_FILES = ("problem_fn", "solution_fn", "basis_fn", "log_fn")
_FOR_PROBLEM_FILE = ("explicit_coordinate_names", "slice_size", "progress")


@dataclass(frozen=True)
class Call:
    """What the user has asked for."""

    n: Network
    method: str
    """PyPSA's name of the method."""
    named: dict[str, Any]
    """The arguments that it names, defaults included."""
    others: dict[str, Any]
    """The keywords that it hands on to linopy."""
    learning: Any = None
    warm_start: WarmStart | None = None
    """The plans and cuts of other solves, if this one is to share them."""
    clock: Clock = field(default_factory=Clock)

    @classmethod
    def of(cls, n: Network, method: str, *args: Any, learning: Any = None, **kwargs: Any) -> Call:
        """Sort the arguments as PyPSA's method of this name would."""
        signature = inspect.signature(original[method])
        bound = signature.bind(None, *args, **kwargs)
        bound.apply_defaults()
        named = dict(list(bound.arguments.items())[1:])
        last = list(signature.parameters.values())[-1]
        others = named.pop(last.name) if last.kind is last.VAR_KEYWORD else {}
        return cls(n, method, named, others, with_outlook_read(learning))

    def options(self, defaults: Mapping[str, Any]) -> Options:
        """The call's learning options, over these."""
        return options_for(defaults, self.learning)

    def as_create_model(self) -> Call:
        """The call that PyPSA's `optimize` makes to `create_model`."""
        for_model = inspect.signature(original["create_model"]).parameters
        named = {key: value for key, value in self.named.items() if key in for_model}
        others = self.named["model_kwargs"]
        if others is None:
            others = option("params.optimize.model_kwargs")
        named["consistency_check"] = False
        return replace(self, method="create_model", named=named, others=others)

    def refuse_unknown_arguments(self) -> None:
        """A newer PyPSA may take an argument that would otherwise be dropped without a word."""
        parameters = inspect.signature(original[self.method]).parameters
        handled = _PYPSAS_ARGUMENTS.union(inspect.signature(original["create_model"]).parameters)
        raise_problems(
            [
                f"`{key}` is newer than this version of pypsa_learning, which would ignore it. "
                "Leave it out, or upgrade pypsa_learning."
                for key, value in self.named.items()
                if key not in handled and value is not parameters[key].default
            ]
        )


def with_options(arguments: dict[str, Any], **options: Any) -> dict[str, Any]:
    """The keywords of a call, with these learning options in place of any that it has.

    A `learning` that is no mapping stays as it is, to be refused later.
    """
    given = arguments.get("learning")
    if given is None or given is True:
        given = {}
    return arguments | {"learning": {**given, **options} if isinstance(given, Mapping) else given}


def solver_choice(
    solver_name: str | None,
    solver_options: dict[str, Any] | None,
    log_to_console: bool | None,
    others: dict[str, Any],
) -> tuple[SolverChoice, float]:
    """The solver with its options and linopy's arguments, and its time limit in seconds.

    That limit is taken out of the options, as it holds for the whole call. It may be infinite.
    """
    name = solver_name or option("params.optimize.solver_name")
    if solver_options is None:
        solver_options = option("params.optimize.solver_options")
    if log_to_console is None:
        log_to_console = option("params.optimize.log_to_console")
    given = {**solver_options, **others}
    arguments = {k: v for k, v in given.items() if k in SOLVE_ARGUMENTS and v is not None}
    options = {key: value for key, value in given.items() if key not in SOLVE_ARGUMENTS}
    names = names_for(name)
    limits = time_limits(options, name)
    unreadable = [
        f"solver_options: {key}={options[key]!r} is no time limit. Give a number of seconds."
        for key, seconds in limits.items()
        if math.isnan(seconds)
    ]
    raise_problems(
        [*_solver_problems(name, arguments), *_argument_problems(arguments), *unreadable]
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
    return choice, min(limits.values(), default=math.inf)


def require_installed(solver_name: str) -> None:
    """Raise an error, with the names of the installed solvers, unless this is one."""
    raise_problems(_solver_problems(solver_name, {}))


def _solver_problems(name: str, arguments: dict[str, Any]) -> list[str]:
    if "remote" in arguments:
        known, fault = [solver.value for solver in linopy.solvers.SolverName], "known to linopy"
    else:
        known, fault = list(linopy.available_solvers), "installed"
    if name in known:
        return []
    return [f"The solver {name!r} is not {fault}. {suggestion(name, known)}"]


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


def _applicable(name: str, options: dict[str, Any]) -> dict[str, Any]:
    """Without the options that would mean something else in the LPs that we solve."""
    names = names_for(name)
    on_objective = named(options, names.on_objective.split())
    on_files = named(options, names.on_files.split())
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


@contextmanager
def open_solver(
    call: Call, options: Options, directory: Path | None = None
) -> Iterator[SolverChoice]:
    """The user's solver, ready to solve within the call's limits on time and threads."""
    keys = "solver_name", "solver_options", "log_to_console"
    name, solver_options, loud = map(call.named.get, keys)
    choice, seconds = solver_choice(name, solver_options, loud, call.others)
    call.clock.limit_to(min(options.time_limit or seconds, seconds))
    with open_session(choice, directory) as opened, own_scheduler(), _threads_within(choice):
        yield opened


@contextmanager
def _threads_within(choice: SolverChoice) -> Iterator[None]:
    """NumPy's own threads count towards the user's limit too. No pool gets more than it had."""
    limits = thread_limits(choice.options).values()
    with ExitStack() as stack:
        for pool in ThreadpoolController().lib_controllers if limits else ():
            if pool.num_threads > min(limits):
                stack.callback(pool.set_num_threads, pool.num_threads)
                pool.set_num_threads(min(limits))
        yield


def write_files(model: Model, choice: SolverChoice, signals: Signals) -> None:
    """Write the problem, solution and basis of the user's model, where the call asks for them.

    As in linopy, a problem or solution needs `keep_files`.
    """
    keep, solved = choice.arguments.get("keep_files"), model.status == "ok"
    wanted = {
        "problem_fn": (_write_problem, keep),
        "solution_fn": (_write_solution, keep and solved),
        "basis_fn": (_write_basis, solved and "basis_fn" in choice.arguments),
    }
    for argument, (write, is_wanted) in wanted.items():
        try:
            if is_wanted:
                with signals.released():
                    write(model, choice)
        # The plan is not in the network yet, and no file is worth losing it.
        except (Exception, KeyboardInterrupt) as error:
            logger.warning("%s was not written: %r", argument, error)


def _write_problem(model: Model, choice: SolverChoice) -> None:
    arguments = choice.arguments
    api = None if arguments.get("io_api") == "direct" else arguments.get("io_api")
    path = Path(arguments.get("problem_fn") or model.get_problem_file(io_api=api))
    with only_errors("linopy"):
        model.to_file(path, api, **{k: v for k, v in arguments.items() if k in _FOR_PROBLEM_FILE})
    logger.info("The model is in %s.", path)


def _write_solution(model: Model, choice: SolverChoice) -> None:
    """A name and a value in each line, as Gurobi, HiGHS and SCIP read a solution."""
    path = Path(choice.arguments.get("solution_fn") or model.get_solution_file())
    name_parts, _ = get_printers(model, choice.arguments.get("explicit_coordinate_names", False))
    heading = "# Objective value =" if choice.name == "gurobi" else "=obj="
    # In the units of the problem file.
    units = solver_units(model)
    objective = float(model.objective.value or 0) * (units.objective if units else 1)
    with path.open("w", encoding="utf-8") as file:
        file.write(f"{heading} {objective!r}\n")
        for _, variable in model.variables.items():
            labels = variable.labels.to_numpy()
            values = variable.solution.transpose(*variable.labels.dims).to_numpy()[labels >= 0]
            if len(labels := labels[labels >= 0]):
                values = values * (units.variables[labels] if units else 1)
                parts = name_parts(pl.Series("labels", labels))
                names = pl.select(pl.concat_str(parts)).to_series()
                lines = zip(names, values.tolist(), strict=True)
                file.writelines(f"{name.strip()} {value!r}\n" for name, value in lines)


def _write_basis(model: Model, choice: SolverChoice) -> None:
    """The bases of our own LPs are those of a reduced model, so this takes a further solve."""
    if model.type != "LP" or model.termination_condition != "optimal":
        logger.warning("basis_fn was not written: that takes an LP, and a call that ends optimal.")
        return
    logger.info("Solving the whole model at the plan's marginal prices, for basis_fn.")
    names = choice.arguments.get("explicit_coordinate_names", False)
    arguments = {"basis_fn": choice.arguments["basis_fn"], "explicit_coordinate_names": names}
    # The call's log would be overwritten.
    with solved_plainly(deepcopy(model), choice, **arguments, log_fn=None):
        pass
