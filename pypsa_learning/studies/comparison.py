"""What it costs to plan without foresight of learning."""

from __future__ import annotations

import logging
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.compat.networks import copy_without_model
from pypsa_learning.errors import LearningError
from pypsa_learning.integration.optimize import call_for
from pypsa_learning.model.special_runs import MYOPIC, NO_LEARNING
from pypsa_learning.results import storage
from pypsa_learning.solve import solve
from pypsa_learning.studies.arguments import with_options

logger = logging.getLogger(__name__)

FORESIGHT = "foresight"
BUILT = "new_capacity "
"""Followed by a technology's name, a column of the table."""


def compare(n: Network, arguments: dict[str, Any]) -> pd.DataFrame:
    rows, conditions, arguments = {}, {}, with_options(arguments, exact_prices=False)
    from_scratch = with_options(arguments, start=None, checkpoint=None)
    for plan in (NO_LEARNING, MYOPIC, FORESIGHT):
        copy = copy_without_model(n)
        if plan == FORESIGHT:
            status = copy.optimize(**{"multi_investment_periods": n.has_periods} | arguments)
        else:
            status = solve(call_for(copy, from_scratch, plan))[:2]
        rows[plan], conditions[plan] = _row(copy), status[1]
    if not rows[FORESIGHT]:
        raise LearningError(
            f"There is no plan to compare with: the solve ended with {conditions[FORESIGHT]!r}. "
            "Get n.optimize() to succeed first."
        )
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="plan"))
    extra = table["objective"] - table.loc[FORESIGHT, "objective"]
    size = abs(rows[FORESIGHT]["objective"] + (copy.objective_constant or 0))
    table.insert(1, "extra_cost", extra)
    table.insert(2, "relative_extra_cost", extra / size)
    if (extra < -1e-6 * size).any():
        logger.warning("A plan without foresight is cheaper. Compare again with a smaller gap.")
    return table.assign(condition=pd.Series(conditions))


def _row(n: Network) -> dict[str, float]:
    solution = storage.load(n).solution
    if solution is None:
        return {}
    if solution.report["interrupted"]:
        raise KeyboardInterrupt
    results = pd.DataFrame(solution.results)
    built = results.groupby("technology", sort=False)["new_capacity"].sum().add_prefix(BUILT)
    gap = solution.report["gap"]
    return {
        "objective": solution.report["objective"],
        "gap": np.nan if gap is None else gap,
        **built,
    }
