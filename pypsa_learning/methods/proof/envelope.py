"""A convex function that lies below the learning cost on a box, and meets it as the box shrinks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pypsa_learning.curves.cost_model import DRIVER, SPEND, CostModel
from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.box import Box

PLANES = 5


@dataclass(frozen=True)
class Envelope:
    """constant + prices . state + the sum over terms of the highest of each term's planes.

    A term belongs to one curve, so `slopes` has the shape (terms, PLANES, 2, periods).
    """

    prices: Array
    constant: float
    slopes: Array
    levels: Array
    """The planes at a state of 0; minus infinity for one that does not exist."""
    chord_levels: Array


def term_curves(model: CostModel) -> NDArray[np.intp]:
    """The curve of each term: first the convex parts of H_p, then the products x_p M_p."""
    return np.append(np.nonzero(_convex(model))[0], np.nonzero(model.spend_weight)[0])


def envelope(model: CostModel, box: Box) -> Envelope:
    """The box must be propagated, so that its bounds on capacity rise from period to period."""
    chord_slopes, chord_levels = _chords(model, box)
    slopes, levels = np.empty((0, PLANES, 2, model.size[1])), np.empty((0, PLANES))
    for planes, present in ((_tangents, _convex(model)), (_products, model.spend_weight > 0)):
        if present.any():
            more_slopes, more_levels = planes(model, box)
            slopes = np.concatenate([slopes, np.moveaxis(more_slopes, 0, 2)[present]])
            levels = np.concatenate([levels, np.moveaxis(more_levels, 0, 2)[present]])
    prices = np.stack([chord_slopes, np.zeros(model.size)])
    return Envelope(prices, float(chord_levels.sum()), slopes, levels, chord_levels)


def shortfalls(model: CostModel, below: Envelope, state: Array) -> tuple[Array, Array]:
    """By how much the envelope misses H_p, and x_p M_p, at a state."""
    z = np.maximum(state[DRIVER], 0)
    separable = model.separable_part(z) - below.prices[DRIVER] * z - below.chord_levels
    products = np.zeros(model.size)
    if len(below.levels):
        own = np.moveaxis(state, 1, 0)[term_curves(model)]
        terms = (np.einsum("tjsp,tsp->tj", below.slopes, own) + below.levels).max(axis=1)
        convex, spends = _convex(model), model.spend_weight > 0
        separable[convex] -= terms[: convex.sum()]
        exact = model.spend_weight * state[SPEND] * model.factors(state[DRIVER])
        products[spends] = exact[spends] - terms[convex.sum() :]
    return separable, products


def _convex(model: CostModel) -> NDArray[np.bool_]:
    convex = model.convex_weight > 0
    convex[list(model.curves.packages)] = False
    return convex


def _chords(model: CostModel, box: Box) -> tuple[Array, Array]:
    """The chord of each concave part; over an endless range, the slope it tends to."""
    lower, upper = np.maximum(box.lower[DRIVER], 0), box.upper[DRIVER]
    endless = np.isinf(upper)
    ends = np.stack([lower, np.where(endless, lower, np.maximum(upper, lower))])
    values, width = model.concave_part(ends), ends[1] - ends[0]
    # Any slope that the function has at or beyond the upper end is safe for a mere point.
    wide = width > 1e-9 * (model.curves.start + lower)
    final = (model.weight - model.matched_weight) * model.curves.limit
    slopes = np.where(wide, (values[1] - values[0]) / np.where(wide, width, 1), final)
    levels = values[0] - slopes * lower
    for k, packages in model.curves.packages.items():
        slopes[k], levels[k] = _below_steps(model.only(k), packages.edges, *ends[:, k])
    return slopes, levels


def _below_steps(curve: CostModel, edges: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The chord of H_p, lowered until it passes under every package edge in the box."""
    z = np.clip(edges[:, None], lower, upper)
    values = curve.separable_part(z[:, None])[:, 0]
    slopes = (values[-1] - values[0]) / np.where(upper > lower, upper - lower, 1)
    return slopes, (values - slopes * z).min(axis=0)


def _tangents(model: CostModel, box: Box) -> tuple[Array, Array]:
    """Tangents to the convex part of H_p, spread over the box in equal ratios of experience."""
    following = model.curves.following
    lower, upper = (following.start + end[DRIVER] for end in (box.lower, box.upper))
    upper = np.where(np.isinf(upper), 1e6 * lower, upper)
    z = lower * (upper / lower) ** np.linspace(0, 1, PLANES)[:, None, None] - following.start
    by_z = -model.convex_weight * following.cost(z)
    slopes = np.zeros((PLANES, *model.size, 2, model.size[1]))
    slopes[..., DRIVER, :] = by_z[..., None] * np.eye(model.size[1])
    return slopes, -model.convex_weight * following.integral(z) - by_z * z


def _products(model: CostModel, box: Box) -> tuple[Array, Array]:
    """McCormick's two bounds on x M, with tangent planes of the convex M in the place of M."""
    curves, periods = model.curves, model.size[1]
    lower, upper = (model.reached(end[DRIVER]) for end in (box.lower, box.upper))
    finite = np.where(np.isinf(upper), lower, upper)
    highest = curves.mean(*model.priced_span(lower))
    endless = np.isinf(model.priced_span(upper)[1])
    lowest = np.where(endless, curves.limit, curves.mean(*model.priced_span(finite)))
    touching = [_factor_plane(model, box, z) for z in (lower, (lower + finite) / 2, finite)]
    flat = np.zeros((*model.size, periods)), lowest
    least, most = box.lower[SPEND], box.upper[SPEND]
    pairs = [(lowest, least, plane) for plane in (flat, *touching[1:])]
    pairs += [(highest, most, plane) for plane in touching[:2]]
    slopes = np.zeros((PLANES, *model.size, 2, periods))
    levels = np.empty((PLANES, *model.size))
    for j, (factor, spend, (by_driver, level)) in enumerate(pairs):
        known = np.where(np.isinf(spend), 0, spend) * model.spend_weight
        slopes[j, :, :, SPEND] = (factor * model.spend_weight)[..., None] * np.eye(periods)
        slopes[j, :, :, DRIVER] = known[..., None] * by_driver
        levels[j] = np.where(np.isinf(spend), -np.inf, known * (level - factor))
    return slopes, levels


def _factor_plane(model: CostModel, box: Box, z: Array) -> tuple[Array, Array]:
    """A plane in the drivers that lies below M_p on the box: slopes and level."""
    span = model.priced_span(z)
    slopes = model.gather(*model.curves.mean_gradient(*span))
    levels = model.curves.mean(*span) - np.einsum("kpq,kq->kp", slopes, z)
    for k in model.curves.packages:
        # A staircase is not convex; only its lowest step in the box is safe.
        top = model.priced_span(box.upper[DRIVER, k : k + 1].repeat(len(z), axis=0))
        slopes[k], levels[k] = 0, model.curves.mean(*top)[k]
    for k in np.flatnonzero(model.from_output).tolist():
        by_output, level = _above_record(
            box.lower[DRIVER, k], box.upper[DRIVER, k], model.output_record[k]
        )
        slopes[k], levels[k] = slopes[k] @ by_output, levels[k] + slopes[k] @ level
    return slopes, levels


def _above_record(lower: Array, upper: Array, record: float) -> tuple[Array, Array]:
    """A plane above each period's z = max(record, outputs so far) - record."""
    certain = np.maximum(np.maximum.accumulate(lower), record)[:, None]
    endless = np.isinf(upper)
    width = np.where(endless | (upper <= lower), 1, upper - lower)
    slopes = np.tril(np.where(endless, 1, np.maximum(upper - certain, 0) / width))
    return slopes, certain[:, 0] - record - slopes @ lower
