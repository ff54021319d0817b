"""Around one call's solves: the solver's licence, and what a plain solve would leave behind."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from linopy import Model

from pypsa_learning.network import infeasibility
from pypsa_learning.network.attach import Attachment
from pypsa_learning.network.model_files import write_files
from pypsa_learning.solvers.interface import SolverChoice
from pypsa_learning.solvers.selection import open_session


@contextmanager
def solver_session(
    model: Model, attachment: Attachment, choice: SolverChoice
) -> Iterator[SolverChoice]:
    """The choice, ready to solve. The block leaves the model whole, and its ending in it."""
    # An earlier plain solve may still hold a licence, and a solver's model that is now stale.
    model.solver_model = None
    infeasibility.forget(model)
    with open_session(choice, model.solver_dir) as opened:
        try:
            yield opened
        except Exception:
            write_files(model, choice, solved=False)
            raise
    if "infeasible" in model.termination_condition:
        infeasibility.remember(model, attachment.variables, choice)
    write_files(model, choice, solved=model.status == "ok")
