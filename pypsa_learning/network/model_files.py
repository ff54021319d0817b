"""The files that a call asks for, written from the user's own model with its own names."""

from __future__ import annotations

import logging
from copy import deepcopy
from pathlib import Path

import numpy as np
import polars as pl
from linopy import Model
from linopy.io import get_printers

from pypsa_learning.formulation.linopy_io import quiet_linopy
from pypsa_learning.network.plain_solve import solved_plainly
from pypsa_learning.runtime.signals import sigterm_as_ctrl_c
from pypsa_learning.solvers.interface import SolverChoice

logger = logging.getLogger(__name__)

_FOR_PROBLEM_FILE = ("explicit_coordinate_names", "slice_size", "progress")


def write_files(model: Model, choice: SolverChoice, solved: bool) -> None:
    """As in linopy, the problem and the solution are kept only with `keep_files`."""
    keep = choice.arguments.get("keep_files")
    wanted = {
        "problem_fn": (_write_problem, keep),
        "solution_fn": (_write_solution, keep and solved),
        "basis_fn": (_write_basis, solved and "basis_fn" in choice.arguments),
    }
    for argument, (write, is_wanted) in wanted.items():
        try:
            if is_wanted:
                with sigterm_as_ctrl_c():
                    write(model, choice)
        # The plan is not in the network yet, and no file is worth losing it.
        except (Exception, KeyboardInterrupt) as error:
            logger.warning("%s was not written: %r", argument, error)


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
