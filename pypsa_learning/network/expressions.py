"""`n.optimize.expressions.capex()` knows only input costs, so it must not price what learns."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pypsa_learning.compat.networks import network_of
from pypsa_learning.errors import LearningError, some
from pypsa_learning.network.current_model import build_of


def capex(original: Callable[..., Any], expressions: Any, *args: Any, **kwargs: Any) -> Any:
    """The model has one variable for the cost on all curves, which cannot be split by asset."""
    expression = original(expressions, *args, **kwargs)
    attachment = build_of(network_of(expressions).optimize).attachment
    if attachment is None:
        return expression
    given = inspect.signature(original).bind(expressions, *args, **kwargs).arguments
    purchases = attachment.membership.purchases
    learns = _learns(purchases, given.get("cost_attribute", "capital_cost"))
    priced = purchases["name"][learns & np.isin(attachment.capacities, expression.vars)]
    if not priced.empty:
        raise LearningError(
            f"expressions.capex() would count {some(priced.unique())} at their costs before "
            "learning. Leave them out with carrier= or components=, or limit "
            "n.model.objective.expression, which holds the costs paid."
        )
    return expression


def _learns(purchases: pd.DataFrame, attribute: str) -> pd.Series | bool:
    if attribute == "fom_cost":
        return ~purchases["early"] & (purchases["learning_fom"] > 0)
    invested = ~purchases["early"] & (purchases["learning_cost"] + purchases["replaced_cost"] > 0)
    return attribute in ("capital_cost", "overnight_cost") and invested
