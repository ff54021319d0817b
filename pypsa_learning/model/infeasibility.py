"""Why a model with learning is infeasible.

If targets or limits on growth are to blame, one more LP finds which. For all else there is linopy's
`compute_infeasibilities`. That asks the solver that last held the model, and ours held a reduced
one. So the user's model goes to a solver if and when its infeasibilities are asked for.
"""

from __future__ import annotations

import logging
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pandas as pd
from linopy import Model
from scipy import sparse

from pypsa_learning.compat.linopy_api import row_labels, rows_in
from pypsa_learning.compat.support import conflicting_rows
from pypsa_learning.formulation.state import StateVariables
from pypsa_learning.methods.search import Search, Stop
from pypsa_learning.model.build import handover_of
from pypsa_learning.model.call import original
from pypsa_learning.model.matrices import Matrices
from pypsa_learning.presolve.pipeline import Presolved
from pypsa_learning.settings import SMALL_RANGE
from pypsa_learning.solvers.highs import own_scheduler
from pypsa_learning.solvers.interface import Request, SolverChoice
from pypsa_learning.solvers.through_linopy import solved_plainly

logger = logging.getLogger(__name__)

# For every other solver, HiGHS finds the rows.
_WITH_OWN_SEARCH = ("gurobi", "xpress")
_TARGET_IS_MISSED = (
    "A min_experience cannot be met within the other limits. The best plan falls short of %s. "
    "Lower it, give it a later year, or widen the limits on building."
)
_GROWTH_IS_EXCEEDED = (
    "The limit on growth makes this study infeasible. It would need more than growth_rate allows "
    "of %s. Raise growth_rate, growth_seed or growth_start, or use growth_costs."
)


def name_broken_limits(matrices: Matrices, search: Search) -> None:
    """Find the least by which targets and limits on growth would have to give, and name them."""
    targets = matrices.attachment.targets.rows["name"]
    limits = [own for own in (targets, *(r.limits for r in matrices.attachment.growth)) if len(own)]
    if not limits:
        return
    names, program = pd.concat(limits), matrices.program
    is_target = names.index.isin(targets.index)
    rows, count = pd.Index(matrices.row_labels).get_indexer(names.index), len(names)
    program = replace(program, cost=np.zeros(program.columns), hessian=None)
    # A target gives way first.
    costs, signs = np.where(is_target, 0.01, 1), np.where(is_target, -1.0, 1)
    program = program.with_columns(np.zeros(count), np.full(count, np.inf), costs)
    slack = np.arange(matrices.program.columns, program.columns)
    giving = sparse.csr_array((signs, (rows, slack)), shape=program.matrix.shape)
    program, layout = replace(program, matrix=program.matrix - giving), matrices.layout
    presolved = Presolved(
        program, layout.with_unknown(count), 1, pool=True, level=False, careful=False
    )
    with suppress(Stop):
        primal = search.solve_apart(presolved.program, Request(mip_gap=0.01)).primal
        if primal is None or primal[presolved.columns[slack]].max() < SMALL_RANGE:
            return
        short = pd.Series(presolved.restore_primal(primal)[slack], names.to_numpy())
        is_short = short > 1e-3 * short.max()
        for chosen, message in ((is_target, _TARGET_IS_MISSED), (~is_target, _GROWTH_IS_EXCEEDED)):
            if len(worst := short[chosen & is_short].nlargest(5)):
                logger.warning(message, "; ".join(f"{k} (by {by:.4g})" for k, by in worst.items()))


def compute_infeasibilities(model: Model) -> list[int]:
    """Our version of linopy's method: the labels of rows that conflict."""
    ours = handover_of(model).infeasible
    if ours is None or model.status == "ok" or getattr(model, "solver_model", None) is not None:
        return original["compute_infeasibilities"](model)
    labels = _conflict(_without_idle_curves(model, ours[0]), ours[1])
    if not labels:
        logger.warning(
            "No conflict among the constraints was found. Look at the variables' bounds, at "
            "integer variables or, after a myopic run, at what earlier periods have built."
        )
    return labels


def _without_idle_curves(model: Model, variables: StateVariables) -> Model:
    """A copy to search for a conflict. It keeps the curves only if a constraint limits the cost."""
    copy = deepcopy(model)
    variables.curve.remove_from(copy)
    if any(variables.cost in rows_in(rows)[1] for _, rows in copy.constraints.items()):
        return deepcopy(model)
    # Without its curves the cost has no lower end, which would let the solver call it unbounded.
    copy.objective = 0 * copy.objective.expression
    return copy


def _conflict(copy: Model, choice: SolverChoice) -> list[int]:
    if choice.name in _WITH_OWN_SEARCH and "remote" not in choice.arguments:
        with solved_plainly(copy, choice):
            return [] if copy.status == "ok" else copy.compute_infeasibilities()
    with own_scheduler():
        rows = conflicting_rows(copy.to_highspy(), choice.options if choice.name == "highs" else {})
    labels: list[int] = np.sort(row_labels(copy)[rows]).tolist()
    return labels
