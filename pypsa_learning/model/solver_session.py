"""Around one call's solves: its limits, the solver's licence, and the files that it asks for."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from pathlib import Path

import numpy as np
import polars as pl
from linopy import Model
from linopy.io import get_printers
from threadpoolctl import ThreadpoolController

from pypsa_learning.compat.pypsa_api import linopy_as_in_pypsa
from pypsa_learning.formulation.linopy_io import quiet_linopy
from pypsa_learning.model import infeasibility
from pypsa_learning.model.attach import Attachment, add_curves
from pypsa_learning.model.call import Call
from pypsa_learning.model.solver_arguments import solver_choice
from pypsa_learning.parameters.options import Options
from pypsa_learning.runtime.signals import Signals
from pypsa_learning.solvers.highs_model import own_scheduler
from pypsa_learning.solvers.interface import SolverChoice
from pypsa_learning.solvers.option_names import named
from pypsa_learning.solvers.selection import open_session
from pypsa_learning.solvers.through_linopy import solved_plainly

logger = logging.getLogger(__name__)

_FOR_PROBLEM_FILE = ("explicit_coordinate_names", "slice_size", "progress")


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
def solver_session(
    call: Call, attachment: Attachment, options: Options, signals: Signals
) -> Iterator[SolverChoice]:
    """The same for the network's model. If the block fails, it leaves the model whole."""
    model = call.n.model
    # An earlier plain solve may still hold a licence, and a solver's model that is now stale.
    model.solver_model, model.status = None, "initialized"
    infeasibility.forget(model)
    with open_solver(call, options, model.solver_dir) as choice:
        try:
            with linopy_as_in_pypsa():
                yield choice
        except BaseException as error:
            add_curves(call.n, attachment)
            if isinstance(error, Exception):
                write_files(model, choice, signals)
            raise


def write_files(model: Model, choice: SolverChoice, signals: Signals) -> None:
    """From the user's own model. As in linopy, a problem or solution needs `keep_files`."""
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


@contextmanager
def _threads_within(choice: SolverChoice) -> Iterator[None]:
    """NumPy's own threads count towards the user's limit too. No pool gets more than it had."""
    limits = [int(count) for count in named(choice.options, ["threads"]).values() if int(count) > 0]
    with ExitStack() as stack:
        for pool in ThreadpoolController().lib_controllers if limits else ():
            if pool.num_threads > min(limits):
                stack.callback(pool.set_num_threads, pool.num_threads)
                pool.set_num_threads(min(limits))
        yield


def _write_problem(model: Model, choice: SolverChoice) -> None:
    arguments = choice.arguments
    api = None if arguments.get("io_api") == "direct" else arguments.get("io_api")
    path = Path(arguments.get("problem_fn") or model.get_problem_file(io_api=api))
    with quiet_linopy():
        model.to_file(path, api, **{k: v for k, v in arguments.items() if k in _FOR_PROBLEM_FILE})
    logger.info("The model is in %s.", path)


def _write_solution(model: Model, choice: SolverChoice) -> None:
    """A name and a value in each line, as Gurobi, HiGHS and SCIP read a solution."""
    path = Path(choice.arguments.get("solution_fn") or model.get_solution_file())
    name_parts, _ = get_printers(model, choice.arguments.get("explicit_coordinate_names", False))
    heading = "# Objective value =" if choice.name == "gurobi" else "=obj="
    with path.open("w", encoding="utf-8") as file:
        file.write(f"{heading} {float(model.objective.value or 0)!r}\n")
        for _, variable in model.variables.items():
            labels = variable.labels.to_numpy()
            values = variable.solution.transpose(*variable.labels.dims).to_numpy()[labels >= 0]
            if len(values):
                parts = name_parts(pl.Series("labels", np.ravel(labels[labels >= 0])))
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
