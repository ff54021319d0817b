"""What each purchase weighs in the objective, and how that is split over the state."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from pypsa_learning.curves.cost_model import CostModel
from pypsa_learning.curves.curve import Array
from pypsa_learning.members.curves import CurveEntry
from pypsa_learning.members.shapes import curvature_ratios, period_curves


def payers(curves: list[CurveEntry], exchange: Array) -> NDArray[np.intp]:
    """The curve whose state carries each curve's purchases.

    Regions that share all their experience pay the same factors. Put on the first of them,
    their purchases are those of one global curve, and as easy to bound.
    """
    first: dict[tuple, int] = {}
    keys = (
        (c.name, weights.tobytes(), c.timeline.start.tobytes(), c.timeline.reference)
        for c, weights in zip(curves, exchange, strict=True)
    )
    return np.array([first.setdefault(key, k) for k, key in enumerate(keys)])


def cost_model_of(curves: list[CurveEntry], exchange: Array, purchases: pd.DataFrame) -> CostModel:
    """`purchases` names the `curve` that each adds to and the `payer` that carries its cost."""
    priced = period_curves(curves)
    size = priced.start.shape
    curve, payer, period = (purchases[key].to_numpy() for key in ("curve", "payer", "period"))
    coupling = purchases["coupling"].to_numpy()
    per_unit = purchases["weight"].to_numpy() / coupling
    least, least_paid = np.full((2, *size), np.inf)
    most, most_free, adding, paying = np.zeros((4, *size))
    np.minimum.at(least, (payer, period), per_unit)
    np.maximum.at(most, (payer, period), per_unit)
    np.minimum.at(least_paid, (curve, period), np.where(per_unit > 0, per_unit, np.inf))
    potential = coupling * np.maximum(purchases["most"] - purchases["existing"], 0).to_numpy()
    np.add.at(most_free, (curve, period), np.where(per_unit > 0, 0, potential))
    np.add.at(adding, (curve, period), 1)
    np.add.at(paying, (payer, period), 1)
    adding = (exchange > 0) @ adding
    return CostModel(
        priced,
        lag=np.array([c.technology.lag for c in curves]),
        # Experience that another curve's members can add costs this curve nothing.
        least_weight=np.where(adding > paying, 0, np.minimum(least, most)),
        most_weight=most,
        output_record=np.array([c.initial if c.from_output else np.nan for c in curves]),
        retention=np.array([c.timeline.retention[c.timeline.past :] for c in curves]),
        curvature_ratio=np.array([curvature_ratios(c) for c in curves]),
        idle=adding == 0,
        least_paid=least_paid,
        most_free=most_free,
        exchange=sparse.csr_array(exchange),
    )


def spend_matrix(model: CostModel, purchases: pd.DataFrame) -> sparse.csr_array:
    """The flattened x as a function of each purchase's new capacity: equation (13)."""
    at = purchases["payer"].to_numpy(), purchases["period"].to_numpy()
    coupling, weight = (purchases[key].to_numpy() for key in ("coupling", "weight"))
    excess, unit = weight - model.weight[at] * coupling, model.spend_weight[at]
    spends = np.flatnonzero((unit > 0) & (excess > 1e-13 * weight))
    rows = np.ravel_multi_index(at, model.size)[spends]
    shape = model.least_weight.size, len(purchases)
    return sparse.csr_array((excess[spends] / unit[spends], (rows, spends)), shape=shape)
