"""Choose a few snapshots that stand for all of a period's."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import fcluster, linkage

from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.program import Positions

# A sample has about a quarter of the snapshots, and of a long period four times their root.
LEAST_SIZE, MOST_SHARE, PER_ROOT = 8, 1 / 4, 4
# A short period gets half of its snapshots, up to this many.
SHORT_SIZE = 16
# Whole days are taken if the sample has room for this many.
LEAST_DAYS = 4
# The share of the sample that goes to the hardest hours, which decide what must be firm.
HARD_SHARE = 0.25
# Clustering takes memory by the square of this.
MOST_TO_CLUSTER = 2000


@dataclass(frozen=True)
class Sample:
    """Positions are those within the period."""

    chosen: Positions
    """In the order of time."""
    stand_in: Positions
    """For each snapshot, the place in `chosen` of the one that stands for it."""
    day: int = 1
    """The number of snapshots in each of its days, or 1 if it has single hours."""

    @classmethod
    def whole(cls, count: int) -> Sample:
        return cls(np.arange(count), np.arange(count))

    @classmethod
    def single(cls, count: int) -> Sample:
        return cls(np.zeros(1, dtype=np.intp), np.zeros(count, dtype=np.intp))

    @property
    def is_whole(self) -> bool:
        return len(self.chosen) == len(self.stand_in)

    def summed(self, weights: Array) -> Array:
        return np.bincount(self.stand_in, weights).astype(float)

    def with_same_mean(self, series: Array, weights: Array) -> Array:
        """The chosen rows of series in columns, changed so that they keep their means.

        Otherwise a plan would flock to the sites that the sample happens to flatter. Each day gets
        the mean of the days that it stands for, as a windy winter day is worth more than one in
        summer. Single hours would be left with too little variety, so they keep the period's mean.
        """
        values, shared = series[self.chosen], np.bincount(self.stand_in) > 1
        group = np.arange(len(shared)) // (self.day if self.day > 1 else len(shared))
        own_weights = self.summed(weights)
        for number in np.unique(group[shared]):
            own = shared & (group == number)
            if own_weights[own].sum() > 0:
                rows = own[self.stand_in]
                values[own] = _stretched(values[own], own_weights[own], series[rows], weights[rows])
        return values


def _stretched(values: Array, own: Array, series: Array, weights: Array) -> Array:
    """Values with `own` weights, stretched within the range of the series to have its sums."""
    least, span = series.min(axis=0), np.ptp(series, axis=0)
    above, wanted = values - least, weights @ (series - least)
    for _ in range(4):
        above = np.minimum(above * _ratio(wanted, own @ above), span)
    # What stretching has not reached comes off the room at the top. A night stays dark if it
    # can, as numbers near 0 upset the solver.
    missing, room = np.maximum(wanted - own @ above, 0), span - above
    lit = room * (above > 0)
    room = np.where(own @ lit >= missing - 1e-12 * wanted, lit, room)
    return least + above + room * np.minimum(_ratio(missing, own @ room), 1)


def choose_sample(series: Array, residual: Array, weights: Array, share: float = 1) -> Sample:
    """The hardest days or hours for themselves, and a typical one of each cluster of the rest.

    `residual` is the load that wind and sun leave, by bus. It gets this share of the usual size.
    """
    count = len(weights)
    usual = max(min(count // 2, SHORT_SIZE), min(MOST_SHARE * count, PER_ROOT * count**0.5))
    size = max(LEAST_SIZE, int(share * usual))
    if count <= size:
        return Sample.whole(count)
    total = residual.sum(axis=1, keepdims=True)
    hourly = np.hstack([_normalised(part) for part in (series, residual, total)])
    length = max(_day_length(hourly, size // LEAST_DAYS), -(-count // MOST_TO_CLUSTER))
    days, wanted = count // length, max(size // length, 2)
    daily = residual[: days * length].reshape(days, length, -1)
    # A day is hard by the power that it lacks at its peak, or by the energy that it lacks.
    lacks = np.column_stack([_shortage(daily).max(axis=1), _shortage(daily.mean(axis=1))])
    by_day = np.hstack(
        [hourly[: days * length].reshape(days, -1), *map(_normalised, lacks.T[..., None])]
    )
    ranked = pd.unique(np.argsort(-lacks[:, ::-1], axis=0, kind="stable").ravel())
    hard = max(round(HARD_SHARE * wanted), 1)
    rest, leader = np.sort(ranked[hard:]), np.arange(days)
    cluster = (_runs if length > 1 else _clusters)(by_day[rest], wanted - hard)
    for label in np.unique(cluster):
        members = rest[cluster == label]
        distances = ((by_day[members] - by_day[members].mean(axis=0)) ** 2).sum(axis=1)
        leader[members] = members[distances.argmin()]
    # The hours after the last whole day go with that day.
    day, hour = np.divmod(np.arange(count), length)
    stands_in = leader[np.minimum(day, days - 1)] * length + hour
    return Sample(*np.unique(stands_in, return_inverse=True), length)


def _clusters(features: Array, count: int) -> Positions:
    return np.asarray(fcluster(linkage(features, "ward"), count, "maxclust"))


def _runs(features: Array, count: int) -> Positions:
    """Ward's clusters, but only of neighbours in time.

    With the days of a whole winter sorted by kind, the dark ones would come in one long spell that
    no battery bridges, and the plan would build lines against it.
    """
    sums, sizes = list(features), [1] * len(features)

    def loss(i: int) -> float:
        first, second = sizes[i : i + 2]
        distance = ((sums[i] / first - sums[i + 1] / second) ** 2).sum()
        return float(first * second / (first + second) * distance)

    losses = [loss(i) for i in range(len(sizes) - 1)]
    while len(sizes) > count:
        i = int(np.argmin(losses))
        sums[i : i + 2], sizes[i : i + 2] = [sums[i] + sums[i + 1]], [sizes[i] + sizes[i + 1]]
        del losses[i]
        for neighbour in range(max(i - 1, 0), min(i + 1, len(losses))):
            losses[neighbour] = loss(neighbour)
    return np.arange(len(sizes)).repeat(sizes)


def _shortage(residual: Array) -> Array:
    """The mean of what the buses lack without a grid, and with one that has no limits."""
    return (np.maximum(residual, 0).sum(axis=-1) + np.maximum(residual.sum(axis=-1), 0)) / 2


def _normalised(features: Array) -> Array:
    """Each group of features counts the same, however many it holds."""
    centred = features - features.mean(axis=0)
    size = np.linalg.norm(centred)
    return centred / size if size > 0 else centred


def _day_length(features: Array, most: int) -> int:
    """The number of snapshots after which the series are most alike again, or 1 if they never are.

    Neither the labels nor the weights of snapshots can be trusted to tell.
    """
    changes = np.diff(features, axis=0)
    likeness = [(changes[lag:] * changes[:-lag]).sum() for lag in range(4, most + 1)]
    if not likeness or max(likeness) <= 0.4 * (changes**2).sum():
        return 1
    return 4 + int(np.argmax(np.array(likeness) > 0.9 * max(likeness)))


def _ratio(wanted: Array, found: Array) -> Array:
    return np.divide(wanted, found, out=np.ones_like(found), where=found > 0)
