"""Small copies of a pathway, in which each period is whole, a sample, or a single snapshot."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.compat.networks import copy_without_model
from pypsa_learning.curves.curve import Array
from pypsa_learning.foresight.sampling import Sample, choose_sample
from pypsa_learning.results.written_costs import restore_input_costs

# What is demanded and what nature gives keep their yearly sums.
_AVERAGED = {
    "Load": ("p_set",),
    "Generator": ("p_max_pu", "p_min_pu"),
    "StorageUnit": ("inflow",),
}
# What is left of the weight of a period that does not count. With 0, the model would lose columns.
_UNSEEN = 1e-9
# A limit on what is stored at the end of a year stays at its end.
_LEVELS = ("e_min_pu", "e_max_pu", "e_set", "state_of_charge_set")


class StandIns:
    """Makes such copies. The pathway itself is only read."""

    def __init__(self, n: Network) -> None:
        self._n, periods = n, n.snapshots.get_level_values("period")
        self.rows = [np.flatnonzero(periods == period) for period in n.periods]
        """The positions of each period's snapshots."""
        self._bare = copy_without_model(n)
        drop_output_series(self._bare)
        restore_input_costs(self._bare)
        self._inputs = [
            (c.name, key)
            for c in self._bare.components
            for key, frame in c.dynamic.items()
            if not frame.empty
        ]
        self._bare.set_snapshots(n.snapshots[[rows[0] for rows in self.rows]])

    def series(self) -> Iterator[pd.DataFrame]:
        """All inputs that vary in time."""
        yield self._n.snapshot_weightings
        for component, key in self._inputs:
            yield self._frame(component, key)

    def sample(self, period: int, capacities: Array | None, share: float = 1) -> Sample:
        """Chosen by the load that generators of these capacities leave, if a plan is known."""
        rows = self.rows[period]
        series = np.hstack([_spread(frame.iloc[rows]) for frame in self.series()])
        residual = self._residual_loads(period, capacities)
        return choose_sample(series, residual, self._weights(period), share)

    def network(self, samples: Sequence[Sample], paid: range) -> Network:
        """With a sample of each period. Only the costs of the `paid` ones count."""
        n, small = self._n, copy_without_model(self._bare)
        chosen = np.concatenate(
            [rows[s.chosen] for rows, s in zip(self.rows, samples, strict=True)]
        )
        small.set_snapshots(n.snapshots[chosen].remove_unused_levels())
        for key, weights in n.snapshot_weightings.items():
            periods = zip(self.rows, samples, strict=True)
            summed = [sample.summed(weights.to_numpy()[rows]) for rows, sample in periods]
            small.snapshot_weightings[key] = np.concatenate(summed)
        for component, key in self._inputs:
            parts = [self._sampled(component, key, *part) for part in enumerate(samples)]
            columns = self._frame(component, key).columns
            frame = pd.DataFrame(np.concatenate(parts), small.snapshots, columns)
            small.c[component].dynamic[key] = frame
        unseen = n.periods.delete(list(paid))
        small.investment_period_weightings.loc[unseen, "objective"] *= _UNSEEN
        return small

    def _frame(self, component: str, key: str) -> pd.DataFrame:
        return self._n.c[component].dynamic[key]

    def _weights(self, period: int) -> Array:
        return self._n.snapshot_weightings["generators"].to_numpy(dtype=float)[self.rows[period]]

    def _sampled(self, component: str, key: str, period: int, sample: Sample) -> Array:
        series = self._frame(component, key).iloc[self.rows[period]].to_numpy()
        values = series[sample.chosen]
        if key in _LEVELS:
            values[-1] = series[-1]
        elif key in _AVERAGED.get(component, ()) and not sample.is_whole:
            values, finite = values.astype(float), np.isfinite(series).all(axis=0)
            # Equal series must stay equal to the last bit, or their vintages cannot be pooled.
            distinct, copy_of = np.unique(series[:, finite], axis=1, return_inverse=True)
            means = sample.with_same_mean(distinct.astype(float), self._weights(period))
            values[:, finite] = means[:, copy_of.ravel()]
            if key == "p_min_pu" and not (most := self._frame(component, "p_max_pu")).empty:
                # Each is stretched by itself, and they must not cross.
                top = pd.DataFrame(
                    self._sampled(component, "p_max_pu", period, sample), None, most.columns
                )
                values = np.fmin(
                    values, top.reindex(columns=self._frame(component, key).columns).to_numpy()
                )
        return values

    def _residual_loads(self, period: int, capacities: Array | None) -> Array:
        """By snapshot and bus: the load, less what the weather gives."""
        n, rows = self._n, self.rows[period]
        loads = n.get_switchable_as_dense("Load", "p_set", n.snapshots[rows]).fillna(0)
        weather = self._frame("Generator", "p_max_pu").iloc[rows].fillna(0)
        generators = n.c.generators
        active = generators.get_active_assets(n.periods[period])
        if capacities is None:
            supply = weather.mean()[active.reindex(weather.columns, fill_value=False)].sum()
            capacities = np.full(len(active), loads.sum(axis=1).mean() / max(supply, 1e-9))
        standing = (active * np.where(np.isfinite(capacities), capacities, 0)).astype(float)
        output = weather * standing.reindex(weather.columns, fill_value=0)
        demand = loads.T.groupby(n.c.loads.static["bus"]).sum()
        supply = output.T.groupby(generators.static["bus"]).sum()
        return demand.sub(supply, fill_value=0).T.to_numpy(dtype=float)


def drop_output_series(n: Network) -> None:
    """The dispatch and prices of an earlier solve."""
    for c in n.components:
        outputs = c.defaults.index[c.defaults["status"] == "Output"]
        for key, frame in list(c.dynamic.items()):
            if key in outputs or key.startswith("mu_"):
                c.dynamic[key] = frame.iloc[:, :0].copy()


def _spread(frame: pd.DataFrame) -> Array:
    """The distinct series that vary, each in its standard deviations."""
    values = np.nan_to_num(frame.select_dtypes("number").to_numpy(dtype=float), posinf=0, neginf=0)
    values = np.unique(values[:, np.ptp(values, axis=0) > 0], axis=1)
    return values / values.std(axis=0)
