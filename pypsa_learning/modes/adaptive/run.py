"""One call of `optimize_adaptive`, from the top down.

One model is built, on a copy of the network. The search (`search`) solves all outcomes together
(`extensive`), and each outcome's share of the plan then goes to a network of its own.
"""

from __future__ import annotations

import logging
import math
from dataclasses import replace
from typing import Any

import numpy as np
from pypsa import Network

from pypsa_learning.compat.pypsa_api import (
    borrowed_model,
    copy_without_model,
    linopy_as_in_pypsa,
    with_objective_constant,
)
from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import LearningError
from pypsa_learning.formulation.linopy_io import write_solution
from pypsa_learning.history import storage
from pypsa_learning.integration.optimize import call_for
from pypsa_learning.methods.search import Stop
from pypsa_learning.model.attach import target_prices
from pypsa_learning.model.recording import Answer, assign_plan
from pypsa_learning.modes.adaptive.extensive import UncertainModel
from pypsa_learning.modes.adaptive.outcomes import Outcomes
from pypsa_learning.modes.adaptive.plan import AdaptivePlan
from pypsa_learning.modes.adaptive.search import PatternTree, Yardsticks
from pypsa_learning.results.report import Report
from pypsa_learning.solve import Found, Mode, Setup, run_mode

logger = logging.getLogger(__name__)


_FILES = "problem_fn", "solution_fn", "basis_fn", "keep_files"


def optimize_adaptive(n: Network, revealed: Any, arguments: dict[str, Any]) -> AdaptivePlan:
    """`revealed` says what reveals each uncertain rate. The network stays as it is."""
    Outcomes.of(revealed, storage.load(n).technologies)
    call = call_for(n, arguments)
    call = replace(call, n=copy_without_model(n), named=with_objective_constant(call.named))
    found = run_mode(mode := Adaptive(revealed), call)
    if found.report is None:
        is_late = found.condition == "time_limit"
        remedy = "Allow more time." if is_late else "Get n.optimize() to succeed first."
        raise LearningError(
            f"There is no adaptive plan: the search ended with {found.condition!r}. {remedy}"
        )
    networks = [answer.n for answer in found.answers]
    # The model is large, and the user's function would keep the plan from being pickled.
    call = replace(call, n=networks[0], named=call.named | {"extra_functionality": None})
    return AdaptivePlan(found.report, networks, Yardsticks(call, mode.study, mode.policy))


class Adaptive(Mode):
    """The plan of least expected cost that adapts once rates are revealed."""

    function = "optimize_adaptive"
    refuses = {
        "checkpoint": "a checkpoint holds the search for one plan",
        "outlook": "that values experience on one set of curves, and each outcome has its own",
    } | dict.fromkeys(_FILES, "no linopy model holds all outcomes")
    cannot_limit_cost = "each outcome has a learning cost of its own"

    def __init__(self, revealed: Any) -> None:
        self._revealed = revealed

    def search(self, setup: Setup) -> Found:
        outcomes = Outcomes.of(self._revealed, storage.load(setup.call.n).technologies)
        self.study = UncertainModel.of(setup.matrices, setup.task, outcomes)
        tree = PatternTree(self.study, setup.session, setup.progress)
        ending = tree.run()
        if tree.best is None or not ending.has_plan:
            raise Stop(ending.condition)
        self.policy = best = tree.best
        report = Report(
            method=setup.options.method,
            objective=best.cost,
            lower_bound=tree.bound if math.isfinite(tree.bound) else None,
            model_objective=best.model_objective,
            interrupted=ending.interrupted,
            max_violation=best.violation,
            cause=ending.cause,
            price_error=best.price_error,
        )
        answers = [self._answer(setup, k, ending.condition) for k in range(len(outcomes))]
        return Found(ending.condition, report, answers)

    def _answer(self, setup: Setup, outcome: int, condition: str) -> Answer:
        """A network with the outcome's rates. No bound holds for that outcome alone."""
        study, call, matrices = self.study, setup.call, setup.matrices
        n, alone = copy_without_model(call.n), np.array([outcome])
        primal, duals = self.policy.primals[outcome], self.policy.duals[outcome]
        stated = storage.load(n).technologies
        known = {name: study.outcomes.given(name, stated[name], alone) for name in stated}
        storage.update(n, technologies=known, solution=None)
        membership = study.outcomes.membership(study.attachment.membership, [alone])
        learning_cost = membership.cost_model.cost(primal[study.task.state_columns])
        objective = study.task.program.objective(primal) + study.share * learning_cost

        def assign() -> Array:
            values, prices = (matrices.column_labels, primal), (matrices.row_labels, duals)
            with linopy_as_in_pypsa():
                write_solution(call.n.model, values, prices, objective, condition)
            with borrowed_model(n, call.n):
                assign_plan(n, call.named["assign_all_duals"])
            return target_prices(call.n.model, study.attachment)

        unproven = dict.fromkeys(["lower_bound", "gap", "model_objective"])
        own = {"method": "adaptive", "objective": objective, **unproven}
        return Answer(n, replace(study.attachment, membership=membership), assign, own_report=own)
