"""Planes below the products x_p M_p on a box, from their convex envelope.

M_p is convex in the drivers y, so for any slope s the least of x M - s y over the box is concave
in x, and lies above its chord. That holds McCormick's bounds, and is far tighter where x is narrow.
"""

from __future__ import annotations

import numpy as np

from pypsa_learning.curves.cost_model import DRIVER, SPEND, CostModel
from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.box import Box

PLANES = 7
# A plane that rises faster with the driver than this many units of spend is left out.
STEEPEST = 1e7
# Tangents to M_p for each of the planes, along the diagonal of the box.
_TANGENTS_APART = 4
_ALONG = np.linspace(0, 1, _TANGENTS_APART * (PLANES - 1) + 1)[:, None, None]


def product_planes(model: CostModel, box: Box) -> tuple[Array, Array]:
    """Slopes and levels, by plane, curve and period: equation (19)."""
    by_driver, level, lowest = _factor_planes(model, box)
    least, most = box.lower[SPEND], box.upper[SPEND]
    steepest = np.abs(by_driver[0]).max(axis=-1) + 1e-11
    bounded = most < STEEPEST / steepest
    most = np.where(bounded, most, least)
    spend = most + (least - most) * _ALONG[::_TANGENTS_APART]
    along_driver = spend[..., None] * by_driver[::_TANGENTS_APART]
    at_least, at_most = (_least_of(x, by_driver, level, along_driver, box) for x in (least, most))
    chord = (at_most - at_least) / np.where(most > least, most - least, np.inf)
    # Over a very narrow range the chord's slope would be all rounding error.
    along_spend = np.where(most > least * (1 + 1e-7), np.clip(chord, lowest, None), lowest)
    slopes = np.zeros((PLANES, *model.size, 2, model.size[1]))
    slopes[..., SPEND, :] = along_spend[..., None] * np.eye(model.size[1])
    slopes[..., DRIVER, :] = along_driver
    weight = model.spend_weight
    return weight[..., None, None] * slopes, weight * (at_least - along_spend * least)


def _least_of(x: Array, by_driver: Array, level: Array, slopes: Array, box: Box) -> Array:
    """For each slope s, a bound on x M - s y over the box, by the best of the tangents to M."""
    rest = x[..., None] * by_driver - slopes[:, None]
    ends = np.where(rest >= 0, box.lower[DRIVER, :, None], box.upper[DRIVER, :, None])
    return (x * level + (rest * ends).sum(axis=-1)).max(axis=1)


def _factor_planes(model: CostModel, box: Box) -> tuple[Array, Array, Array]:
    """Planes in the drivers that lie below M_p on the box, and the lowest M_p there."""
    curves, start = model.curves, model.curves.start
    lower, upper = (model.reached(end[DRIVER]) for end in (box.lower, box.upper))
    finite = np.where(np.isinf(upper), lower, upper)
    y = (start + lower) * ((start + finite) / (start + lower)) ** _ALONG - start
    y[0], y[-1] = lower, finite
    ones = np.ones(model.size)
    first, last = (
        np.einsum("kpq,jkq->jkp", model.gather(*end), y)
        for end in ((ones, 0 * ones), (0 * ones, ones))
    )
    factors = curves.mean(first, last)
    # M never rises, but rounding on a flat floor can say so.
    slopes = np.minimum(model.gather(*curves.mean_gradient(first, last)), 0)
    levels = factors - np.einsum("jkpq,jkq->jkp", slopes, y)
    endless = np.isinf(model.priced_span(upper)).any(axis=0)
    lowest = np.where(endless, curves.limit, factors[-1])
    # A staircase is not convex, and an endless range has no last tangent: both get a flat plane.
    flat = np.zeros(levels.shape, dtype=bool)
    flat[-1], flat[:, list(curves.packages)] = endless, True
    slopes[flat], levels = 0, np.where(flat, lowest, levels)
    for k in np.flatnonzero(model.from_output).tolist():
        ends = box.lower[DRIVER, k], box.upper[DRIVER, k]
        by_output, level = _above_record(*ends, model.output_record[k])
        slopes[:, k], levels[:, k] = slopes[:, k] @ by_output, levels[:, k] + slopes[:, k] @ level
    return slopes, levels, lowest


def _above_record(lower: Array, upper: Array, record: float) -> tuple[Array, Array]:
    """A plane above each period's z = max(record, outputs so far) - record."""
    certain = np.maximum(np.maximum.accumulate(lower), record)[:, None]
    endless = np.isinf(upper)
    width = np.where(endless | (upper <= lower), 1, upper - lower)
    slopes = np.tril(np.where(endless, 1, np.maximum(upper - certain, 0) / width))
    return slopes, certain[:, 0] - record - slopes @ lower
