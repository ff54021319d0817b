"""Tell the user how far pooling shrank the model, and what kept vintages apart."""

from __future__ import annotations

import logging

import numpy as np
import pandas as pd

from pypsa_learning.compat.pypsa_api import nominal_attrs
from pypsa_learning.model.matrices import Matrices
from pypsa_learning.presolve.blocks import Likeness
from pypsa_learning.presolve.pipeline import Presolved

logger = logging.getLogger(__name__)

MOST_GROUPS = 4


def log_pooling(matrices: Matrices, presolved: Presolved) -> None:
    n = matrices.n
    if presolved.likeness is None or not n.has_periods or not logger.isEnabledFor(logging.INFO):
        return
    before, after = presolved.sizes
    text = f"Pooling vintages leaves {after:,} of {before:,} variables."
    if presolved.is_levelled:
        text += " Marginal costs that are nearly alike count as their least until a plan is priced."
    apart = _kept_apart(_blocks(matrices, presolved.likeness), list(presolved.likeness.traits))
    listed = [
        f"{component} {carrier!r} ({columns:,} variables) by {reason}"
        for (component, carrier, reason), columns in apart.nlargest(MOST_GROUPS).items()  # type: ignore[misc]
    ]
    logger.info(text + f" Kept apart: {'; '.join(listed)}." * bool(listed))


def _blocks(matrices: Matrices, likeness: Likeness) -> pd.DataFrame:
    """A row for each block, with its asset's carrier and a name that its vintages share."""
    n, assets = matrices.n, []
    for component, nominal in nominal_attrs.items():
        if f"{component}-{nominal}" in n.model.variables:
            labels = n.model.variables[f"{component}-{nominal}"].labels.to_series()
            static = n.c[component].static.groupby(level="name").first().reindex(labels.index)
            site = labels.index.str.replace(r"(?<!\d)(?:19|20|21)\d\d(?!\d)", "", regex=True)
            carrier = np.asarray(static.get("carrier", ""))
            own = {"component": component, "carrier": carrier, "site": np.asarray(site)}
            assets.append(pd.DataFrame(own, labels.to_numpy())[labels.to_numpy() >= 0])
    table = pd.concat(assets).reindex(matrices.column_labels[likeness.capacity])
    return table.assign(period=likeness.period, columns=likeness.columns, **likeness.traits)


def _kept_apart(blocks: pd.DataFrame, traits: list[str]) -> pd.Series:
    """The variables that each trait costs, where it is the first in which vintages differ."""
    agreed, blamed = ["component", "carrier", "site", "period"], []
    for trait in traits:
        alike = blocks.duplicated(agreed)
        agreed.append(trait)
        blamed.append(blocks[alike & ~blocks.duplicated(agreed)].assign(reason=trait))
    return pd.concat(blamed).groupby(["component", "carrier", "reason"])["columns"].sum()
