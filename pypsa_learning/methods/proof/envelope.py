"""A convex function that lies below the learning cost on a box, and meets it as the box shrinks.

Concave parts get their chords, convex parts their tangents, and the products x_p M_p planes of
their convex envelope. Further planes *lift* the chords, because experience cannot fall. A chord
prices y_p as a mixture of its range's two ends, but what was built earlier is in both, and what is
not built later is in neither. So each other period gives a plane: equation (19).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pypsa_learning.curves.cost_model import DRIVER, SPEND, CostModel
from pypsa_learning.curves.curve import Array, Flags
from pypsa_learning.formulation.program import Box, Positions
from pypsa_learning.methods.proof.ramps import Plane, Ramp
from pypsa_learning.settings import MOST_PERIODS_APART, WIDEST_RATIO

# Over a smaller share of the experience, a slope would be mostly rounding error.
_NARROW = 1e-5


class Pairs(NamedTuple):
    """For each plane: its curve, the period whose chord it lifts, and the other period."""

    curve: Positions
    period: Positions
    other: Positions


class Lifts(NamedTuple):
    """Each plane's height above the chord: level + by_own y_p + by_other y_q."""

    pairs: Pairs
    by_own: Array
    by_other: Array
    levels: Array
    """Minus infinity for a plane that adds nothing on the box."""

    def at(self, y: Array) -> Array:
        """By curve and period, the height of the highest plane, or 0."""
        k, p, q = self.pairs
        highest = np.zeros(y.shape)
        np.maximum.at(
            highest, (k, p), self.levels + self.by_own * y[k, p] + self.by_other * y[k, q]
        )
        return highest

    def slopes(self, shares: Array, size: tuple[int, int]) -> Array:
        """By curve and period, the slope of a mixture of the planes."""
        k, p, q = self.pairs
        slopes = np.zeros(size)
        np.add.at(slopes, (k, p), shares * self.by_own)
        np.add.at(slopes, (k, q), shares * self.by_other)
        return slopes


def learns(model: CostModel) -> Flags:
    """The curves on which building lowers a cost."""
    falls = model.curves.limit < model.curves.cost(np.zeros(model.size))
    return np.asarray((falls & (model.most_weight > 0)).any(axis=1))


def ordered_pairs(model: CostModel) -> Pairs:
    """Output can fall and a staircase is not concave, so those curves have none."""
    ordered = (model.weight > 0) & (learns(model) & ~model.from_output)[:, None]
    ordered[list(model.curves.packages)] = False
    periods = np.arange(model.size[1])
    apart = np.abs(periods[:, None] - periods)
    return Pairs(*np.nonzero(ordered[..., None] & (apart > 0) & (apart <= MOST_PERIODS_APART)))


def lifts(model: CostModel, pairs: Pairs, box: Box, slopes: Array, levels: Array) -> Lifts:
    """Above the chords of the model's concave parts, which have these slopes and levels."""
    k, p, q = pairs
    if not len(k):
        return Lifts(pairs, *np.empty((3, 0)))
    lower, upper = np.maximum(box.lower[DRIVER], 0), box.upper[DRIVER]
    least, most, earlier = lower[k, p], upper[k, p], q < p
    # Times this, y_q is at most y_p if it is earlier, and else at least.
    kept = model.retained[k, p] / model.retained[k, q]
    knee = kept * np.where(earlier, upper[k, q], lower[k, q])
    margin = _NARROW * (model.curves.start[k, p] + least)
    useful = (knee > least + margin) & (knee * (1 + _NARROW) + margin < most)
    knee = np.where(useful, knee, least)
    knees = np.repeat(lower[None], model.size[1], axis=0)
    knees[q, k, p] = knee
    height = np.maximum(model.concave_part(knees)[q, k, p] - slopes[k, p] * knee - levels[k, p], 0)
    # The concave part is above the tent with that height at the knee, and 0 at both ends.
    rise, fall = (height / np.where(useful, run, np.inf) for run in (knee - least, most - knee))
    by_own = np.where(earlier, -fall, rise)
    by_other = np.where(earlier, 1, -1) * (rise + fall)
    level = np.where(useful, height - (by_own + by_other) * knee, -np.inf)
    return Lifts(pairs, by_own, kept * by_other, level)


PLANES = 7
# A plane that rises faster with the driver than this many units of spend is left out.
STEEPEST = 1e7
# Tangents to M_p for each of the planes, along the diagonal of the box.
_TANGENTS_APART = 4
_ALONG = np.linspace(0, 1, _TANGENTS_APART * (PLANES - 1) + 1)[:, None, None]


@dataclass(frozen=True)
class Envelope:
    """constant + prices . state + the lifts + the highest of each term's planes.

    A term belongs to one curve, so `slopes` has the shape (terms, PLANES, 2, periods).
    """

    prices: Array
    constant: float
    slopes: Array
    levels: Array
    """The planes at a state of 0; minus infinity for one that does not exist."""
    chord_slopes: Array
    chord_levels: Array
    lifts: Lifts
    separable: CostModel
    """The model whose H_p the chords and tangents lie below: lighter, if the box is wide."""
    lowest: Array | None
    """In that case, the factors at which the rest of the weights is charged."""
    to_blame: NDArray[np.intp] | None
    """And for each period, the wide one that made its weight lighter."""
    totals: list[Plane]
    """Planes below the sum of a curve's terms."""


def term_curves(model: CostModel) -> NDArray[np.intp]:
    """The curve of each term: first the convex parts of H_p, then the products x_p M_p."""
    return np.append(np.nonzero(_convex(model))[0], np.nonzero(model.spend_weight)[0])


def envelope(model: CostModel, box: Box, ramps: Sequence[Ramp] = ()) -> Envelope:
    """The box must be propagated, so that its bounds on experience follow from period to period."""
    separable, to_blame = _without_wide_tangents(model, box)
    chord_slopes, chord_levels = _chords(separable, box)
    slopes, levels = np.empty((0, PLANES, 2, model.size[1])), np.empty((0, PLANES))
    terms = (_tangents, separable, _convex(model)), (_product_planes, model, model.spend_weight > 0)
    for planes, of, present in terms:
        if present.any():
            more_slopes, more_levels = planes(of, box)
            slopes = np.concatenate([slopes, np.moveaxis(more_slopes, 0, 2)[present]])
            levels = np.concatenate([levels, np.moveaxis(more_levels, 0, 2)[present]])
    prices, lowest = np.stack([chord_slopes, np.zeros(model.size)]), None
    if separable is not model:
        lowest = model.lowest_factors(box.upper[DRIVER])
        prices[DRIVER] += model.prices_of_gain((model.weight - separable.weight) * lowest)
    lifted = lifts(separable, ordered_pairs(model), box, chord_slopes, chord_levels)
    parts = chord_slopes, chord_levels, lifted, separable, lowest, to_blame
    totals = [ramp.plane(box) for ramp in ramps]
    return Envelope(prices, float(chord_levels.sum()), slopes, levels, *parts, totals)


def shortfalls(model: CostModel, below: Envelope, state: Array) -> tuple[Array, Array]:
    """By how much the envelope misses the cost at a state: due to each y_p, and in x_p M_p."""
    y = np.maximum(state[DRIVER], 0)
    separable = below.separable.separable_part(y) - below.chord_slopes * y - below.chord_levels
    separable -= below.lifts.at(y)
    products = np.zeros(model.size)
    if len(below.levels):
        own = np.moveaxis(state, 1, 0)[term_curves(model)]
        terms = (np.einsum("tjsp,tsp->tj", below.slopes, own) + below.levels).max(axis=1)
        convex, spends, factors = _convex(model), model.spend_weight > 0, model.factors(y)
        separable[convex] -= terms[: convex.sum()]
        exact = model.spend_weight * state[SPEND] * factors
        products[spends] = exact[spends] - terms[convex.sum() :]
        for plane in below.totals:
            left = max(exact[plane.curve].sum() - plane.at(state), 0)
            if (missed := products[plane.curve].sum()) > left:
                products[plane.curve] *= left / missed
        if below.lowest is not None and below.to_blame is not None:
            rest = (model.weight - below.separable.weight) * model.gain(y)
            at = np.arange(len(y))[:, None], below.to_blame
            np.add.at(separable, at, rest * (factors - below.lowest))
    return separable, products


def _without_wide_tangents(model: CostModel, box: Box) -> tuple[CostModel, NDArray[np.intp] | None]:
    """Lower the weights until no H_p has a convex part over a wide range: equation (20)."""
    convex, start = _convex(model), model.curves.start
    wide = convex & (start + box.upper[DRIVER] > WIDEST_RATIO * (start + box.lower[DRIVER]))
    if not wide.any():
        return model, None
    weight, to_blame = model.weight.copy(), np.zeros(model.size, dtype=np.intp)
    lightened = wide.any(axis=1, keepdims=True) & (wide | ~convex)
    for p in range(model.size[1] - 1):
        most = np.where(lightened, model.matchable(weight), np.inf)[:, p]
        weight[:, p + 1] = np.minimum(weight[:, p + 1], most)
        to_blame[:, p + 1] = np.where(wide[:, p], p, to_blame[:, p])
    return replace(model, least_weight=weight, idle=np.zeros(model.size, dtype=bool)), to_blame


def _convex(model: CostModel) -> NDArray[np.bool_]:
    convex = model.convex_weight > 0
    convex[list(model.curves.packages)] = False
    return convex


def _chords(model: CostModel, box: Box) -> tuple[Array, Array]:
    """The chord of each concave part, or the slope that it tends to: equation (18)."""
    lower, upper = np.maximum(box.lower[DRIVER], 0), box.upper[DRIVER]
    endless = np.isinf(upper)
    ends = np.stack([lower, np.where(endless, lower, np.maximum(upper, lower))])
    values, width = model.concave_part(ends), ends[1] - ends[0]
    # Any slope that the function has at or beyond the upper end is safe for a mere point.
    wide = width > 1e-9 * (model.curves.start + lower)
    later = model.matched_weight * model.next_retention * model.curves.following.limit
    final = model.weight * model.curves.limit - later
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
    start = model.curves.following.start / model.next_retention
    lower, upper = (start + end[DRIVER] for end in (box.lower, box.upper))
    upper = np.where(np.isinf(upper), lower, upper)
    z = lower * (upper / lower) ** np.linspace(0, 1, PLANES)[:, None, None] - start
    by_z = -model.convex_weight * model.next_cost(z)
    slopes = np.zeros((PLANES, *model.size, 2, model.size[1]))
    slopes[..., DRIVER, :] = by_z[..., None] * np.eye(model.size[1])
    return slopes, -model.convex_weight * model.next_integral(z) - by_z * z


def _product_planes(model: CostModel, box: Box) -> tuple[Array, Array]:
    """Slopes and levels, by plane, curve and period: equation (21).

    M_p is convex in y, so for any slope s the least of x M - s y over the box is concave in x, and
    lies above its chord. That holds McCormick's bounds, and is far tighter where x is narrow.
    """
    by_driver, level, lowest = _factor_planes(model, box)
    least, most = box.lower[SPEND], box.upper[SPEND]
    steepest = np.abs(by_driver[0]).max(axis=-1) + 1e-11
    bounded = most < STEEPEST / steepest
    most = np.where(bounded, most, least)
    spend = most + (least - most) * _ALONG[::_TANGENTS_APART]
    along_driver = spend[..., None] * by_driver[::_TANGENTS_APART]
    at_least, at_most = _least_of(np.stack([least, most]), by_driver, level, along_driver, box)
    chord = (at_most - at_least) / np.where(most > least, most - least, np.inf)
    # Over a very narrow range the chord's slope would be all rounding error.
    along_spend = np.where(most > least * (1 + 1e-7), np.clip(chord, lowest, None), lowest)
    slopes = np.zeros((PLANES, *model.size, 2, model.size[1]))
    slopes[..., SPEND, :] = along_spend[..., None] * np.eye(model.size[1])
    slopes[..., DRIVER, :] = along_driver
    weight = model.spend_weight
    return weight[..., None, None] * slopes, weight * (at_least - along_spend * least)


def _least_of(spends: Array, by_driver: Array, level: Array, slopes: Array, box: Box) -> Array:
    """For each spend x and slope s, a bound on x M - s y over the box, by M's best tangent."""
    # Most factors depend on two drivers at most, and a long pathway has many.
    matters = by_driver.any(axis=0)
    at = np.argsort(~matters, axis=-1, kind="stable")[..., : matters.sum(axis=-1).max()]
    by_driver, slopes = (np.take_along_axis(part, at[None], -1) for part in (by_driver, slopes))
    lower, upper = (
        np.take_along_axis(end[DRIVER, :, None], at, -1) for end in (box.lower, box.upper)
    )
    x = spends[:, None, None]
    rest = x[..., None] * by_driver - slopes[:, None]
    return (x * level + (rest * np.where(rest >= 0, lower, upper)).sum(axis=-1)).max(axis=2)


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
    for k in np.flatnonzero(model.by_record).tolist():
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
