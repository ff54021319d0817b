"""Choose a few snapshots that stand for all of a period's, and let storage keep its meaning there.

On a sample, a snapshot lasts as long as all that it stands for. That suits a store which fills once
a year, but would make a battery useless. So within a day of the sample, storage runs on real hours,
and the day's last level is the one after all the days that it stands for. That suits both.

A sample of single hours has no such days. Storage that cycles often then runs on shorter
snapshots, and gets a row more that balances its year.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from pypsa import Network
from scipy import sparse
from scipy.cluster.hierarchy import fcluster, linkage

from pypsa_learning.curves.curve import Array, Flags
from pypsa_learning.formulation.linopy_io import columns_of
from pypsa_learning.formulation.program import Positions, Program, compact
from pypsa_learning.members.assets import peak_load
from pypsa_learning.model.attach import snapshot_periods
from pypsa_learning.modes.by_period.split import Split, rows_of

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
    """The snapshots that stand for all of a period's, by their positions within the period."""

    chosen: Positions
    """In the order of time."""
    representative: Positions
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
        return len(self.chosen) == len(self.representative)

    def summed(self, weights: Array) -> Array:
        """For each chosen snapshot, the sum of the weights of those that it stands for."""
        return np.bincount(self.representative, weights).astype(float)

    def with_same_mean(self, series: Array, weights: Array) -> Array:
        """The chosen rows of series in columns, changed so that they keep their means.

        Otherwise a plan would flock to the sites that the sample happens to flatter. Each day gets
        the mean of the days that it stands for, as a windy winter day is worth more than one in
        summer. Single hours would be left with too little variety, so they keep the period's mean.
        """
        values, shared = series[self.chosen], np.bincount(self.representative) > 1
        group = np.arange(len(shared)) // (self.day if self.day > 1 else len(shared))
        own_weights = self.summed(weights)
        for number in np.unique(group[shared]):
            own = shared & (group == number)
            if own_weights[own].sum() > 0:
                rows = own[self.representative]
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


_LEVEL = {"Store": "e", "StorageUnit": "state_of_charge"}
# A storage unit is seasonal if it takes more than this many of a sample's snapshots to empty.
LEAST_SNAPSHOTS = 3
# A store has no hours of its own. It is seasonal if a plan fills it less often than this.
LEAST_CYCLES = 2
# To storage that cycles often, a single hour of a sample lasts this many snapshots, as calm hours
# come in spells. With 1, the large Europe's plan builds hydrogen too late, and costs 0.4% more.
SPELL = 2
# Storage that holds less than this many hours of the peak load tells nothing of its kind.
LEAST_HOURS = 1e-3


class _DispatchColumns(NamedTuple):
    """Where one component's storage is in a program: by snapshot and asset, or -1 for nowhere."""

    kind: Positions
    levels: Positions
    balances: Positions
    hours: Array
    """How long each lasts at full power, or NaN."""


class StorageKinds:
    """Tells seasonal storage from that which cycles often, and restates each for a sample.

    A kind is a carrier of one component, so that vintages go on operating alike.
    """

    def __init__(self, n: Network) -> None:
        self.count, self._least = 0, LEAST_HOURS * peak_load(n)
        self._kinds: dict[str, pd.Series] = {}
        for component in _LEVEL:
            carriers = n.c[component].static["carrier"].mask(_is_stock(n, component))
            kinds, found = pd.factorize(carriers)
            kinds = np.where(kinds < 0, -1, self.count + kinds)
            self._kinds[component] = pd.Series(kinds, carriers.index)
            self.count += len(found)

    def seasonal(
        self, split: Split, samples: Sequence[Sample], primal: Array, before: Flags
    ) -> Flags:
        """Whether a plan runs each kind as seasonal. One that it hardly uses is as `before`."""
        moved, held = np.zeros((2, self.count + 1))
        periods = snapshot_periods(split.matrices.attachment.snapshots)
        values = np.append(primal, 0)
        for storage in self._operations(split):
            for period in np.flatnonzero(_is_sampled(samples)):
                levels = values[storage.levels[periods == period]]
                np.add.at(moved, storage.kind, np.abs(np.diff(levels, axis=0)).sum(axis=0) / 2)
                np.add.at(held, storage.kind, np.ptp(levels, axis=0))
        return np.where(held[:-1] > self._least, (moved < LEAST_CYCLES * held)[:-1], before)

    def on_real_hours(
        self, split: Split, samples: Sequence[Sample], seasonal: Flags
    ) -> tuple[Program, Positions]:
        """The split's program with its samples' storage rewritten, and the added rows' periods."""
        program, periods = split.program, snapshot_periods(split.matrices.attachment.snapshots)
        stretch = np.ones(program.rows)
        weights = split.matrices.n.snapshot_weightings["stores"].to_numpy()
        spans: list[Positions] = []
        in_days: list[bool] = []
        is_level = np.arange(program.columns + 1) >= split.matrices.program.columns
        for storage in self._operations(split):
            is_level[storage.levels] = True
            for period in np.flatnonzero(_is_sampled(samples)).tolist():
                sample, balances = samples[period], storage.balances[periods == period]
                has_days, stands_for = sample.day > 1, np.bincount(sample.representative)
                chosen = (storage.kind >= 0) & (balances >= 0).all(axis=0)
                lasts = storage.hours > LEAST_SNAPSHOTS * weights[periods == period].mean()
                by_plan = np.append(seasonal, True)[storage.kind]
                is_seasonal = np.where(np.isnan(storage.hours), by_plan, lasts)
                rows = balances[:, chosen & (has_days | ~is_seasonal)].T
                # Or else storage would spend in a heavy hour what it got cheaply in a light one.
                most = np.inf if has_days else max(stands_for.mean() / SPELL, 1)
                stretch[rows] = np.minimum(stands_for, most)
                own = list(rows.reshape(-1, sample.day if has_days else len(balances)))
                spans, in_days = spans + own, in_days + [has_days] * len(own)
        if not spans:
            return program, np.empty(0, dtype=np.intp)
        last, is_day = np.array([span[-1] for span in spans]), np.array(in_days)
        both = _shortened(program, stretch, is_level).with_rows(*_summed(program, spans))
        # The sum of a day takes the place of its last balance, and that of a year is a further row.
        order, sums = np.arange(program.rows), program.rows + np.arange(len(spans))
        order[last[is_day]] = sums[is_day]
        operated = both.subset(np.append(order, sums[~is_day]), np.arange(both.columns))
        return operated, split.row_period[last[~is_day]]

    def _operations(self, split: Split) -> Iterator[_DispatchColumns]:
        matrices, model = split.matrices, split.matrices.n.model
        for component, level in _LEVEL.items():
            if f"{component}-energy_balance" in model.constraints:
                balances = model.constraints[f"{component}-energy_balance"].labels
                balances = balances.transpose("snapshot", "name")
                names, static = balances.get_index("name"), matrices.n.c[component].static
                levels = model.variables[f"{component}-{level}"].labels.sel(name=names)
                yield _DispatchColumns(
                    self._kinds[component].reindex(names, fill_value=-1).to_numpy(),
                    columns_of(model, levels.transpose("snapshot", "name").to_numpy()),
                    rows_of(matrices, balances.to_numpy()),
                    static.reindex(names, columns=["max_hours"]).to_numpy(dtype=float)[:, 0],
                )


def _is_sampled(samples: Sequence[Sample]) -> Flags:
    return np.array([len(sample.chosen) > 1 and not sample.is_whole for sample in samples])


def _is_stock(n: Network, component: str) -> pd.Series:
    """Whether its level counts a yearly amount, as of CO2 or fuel, which must keep its scale."""
    static, level = n.c[component].static, _LEVEL[component]
    stock = static[f"{level}_initial"] != 0
    for key in static.columns.intersection(["e_min_pu", "e_max_pu", f"{level}_set"]):
        values = n.get_switchable_as_dense(component, key)
        stock |= values.notna().any() if key.endswith("_set") else values.max() > values.min()
        stock |= values.min() < 0
    limits, carriers = n.c.global_constraints.static, n.c.carriers.static
    counted = carriers.reindex(columns=limits["carrier_attribute"].unique(), fill_value=0)
    stock |= static["carrier"].isin(carriers.index[(counted != 0).any(axis=1)])
    limited = limits["carrier_attribute"][limits["type"] == "operational_limit"]
    stock |= static["carrier"].isin(limited)
    cyclic = "e_cyclic" if component == "Store" else "cyclic_state_of_charge"
    return stock & ~(static[cyclic] | static[f"{cyclic}_per_period"])


def _summed(program: Program, spans: list[Positions]) -> tuple[sparse.csr_array, Array, Array]:
    """For each span of balances their sum, in which the levels between them cancel."""
    rows, starts = np.concatenate(spans), np.cumsum([0, *map(len, spans)])
    sums = sparse.csr_array((np.ones(len(rows)), rows, starts), (len(spans), program.rows))
    matrix = compact(sums) @ program.matrix
    inflow = np.add.reduceat(program.row_upper[rows], starts[:-1])
    matrix.eliminate_zeros()
    return matrix, inflow, inflow


def _shortened(program: Program, stretch: Array, is_level: Flags) -> Program:
    """With the snapshot of each balance shorter by its `stretch`."""
    matrix, by_entry = program.matrix.copy(), stretch[program.row_of_entries()]
    at = np.flatnonzero(by_entry > 1)
    values, times = matrix.data[at], by_entry[at]
    # A level's coefficient is what the standing loss leaves of it.
    kept = np.sign(values) * np.abs(values) ** (1 / times)
    matrix.data[at] = np.where(is_level[matrix.indices[at]], kept, values / times)
    lower, upper = program.row_lower / stretch, program.row_upper / stretch
    return replace(program, matrix=matrix, row_lower=lower, row_upper=upper)
