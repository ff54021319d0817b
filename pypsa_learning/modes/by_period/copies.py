"""Build the models of a pathway's small copies, and see that they are all of one pathway.

Small copies of a pathway, in which each period is whole, a sample, or a single snapshot.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.compat.linopy_api import forget_coefficients
from pypsa_learning.compat.pypsa_api import copy_without_model, linopy_as_in_pypsa
from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import LearningError, raise_problems, some
from pypsa_learning.fingerprint import fingerprint
from pypsa_learning.formulation.program import Positions, Program
from pypsa_learning.history import storage
from pypsa_learning.memory import release_memory
from pypsa_learning.model.build import build
from pypsa_learning.model.call import Call
from pypsa_learning.model.matrices import Matrices
from pypsa_learning.modes.by_period.sampling import Sample, choose_sample
from pypsa_learning.modes.by_period.split import Split
from pypsa_learning.parameters.options import Options
from pypsa_learning.results.written_costs import restore_input_costs
from pypsa_learning.settings import FIRST_SHARE, profile_for
from pypsa_learning.solvers.interface import SolverChoice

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


_REMEDY = (
    "optimize_by_period calls it on copies of the network with fewer snapshots. State it from the "
    "`n` and `snapshots` that it is given, and for each period by itself, or use n.optimize()."
)


class Copies:
    """The first copy has a sample of every period, and the others are held against it."""

    def __init__(self, call: Call, options: Options, solver: SolverChoice) -> None:
        self.stand_ins, self._solver = StandIns(call.n), solver
        self._function = call.named["extra_functionality"]
        guarded = self._guarded if self._function else None
        self._call = replace(
            call, named=call.named | {"extra_functionality": guarded, "snapshots": None}
        )
        self.periods = range(len(call.n.periods))
        self.first_samples = [self.stand_ins.sample(p, None, FIRST_SHARE) for p in self.periods]
        first = Split.of(self._matrices(self.first_samples, self.periods))
        self.ties = first.ties
        self._last = {fingerprint(self.first_samples, list(self.periods)): first}
        self.fingerprint = fingerprint(
            first.program,
            first.matrices.attachment.membership.cost_model,
            list(self.stand_ins.series()),
            [c.static.index for c in call.n.components if c.name != "SubNetwork"],
        )
        whole = first.matrices.task(options)
        self.skeleton = replace(
            whole,
            program=first.skeleton,
            layout=first.layout.subset(first.shared),
            state_columns=np.searchsorted(first.shared, whole.state_columns),
        )
        """The pathway without its operation."""
        self.attachment, self.share = first.matrices.attachment, first.matrices.share
        self.objective_constant = first.matrices.n.objective_constant
        _refuse_spanning_costs(first)
        if self._function:
            kept = dict(self._last)
            self._try_function(first)
            self._last = kept

    def build(self, samples: Sequence[Sample], paid: range) -> Split:
        """Only the costs of the `paid` periods count."""
        if (key := fingerprint(list(samples), list(paid))) in self._last:
            return self._last[key]
        self.release()
        # The first copy has said all that there is to say of the inputs.
        with quiet():
            split = Split.of(self._matrices(samples, paid), self.ties)
        found, expected = split.skeleton, self.skeleton.program
        if found.matrix.shape != expected.matrix.shape or paid == self.periods:
            _compare(split, np.flatnonzero(split.row_period < 0), found, expected)
        self._last[key] = split
        return split

    def release(self) -> None:
        """Free the last copy."""
        if self._last and profile_for(self._last.popitem()[1].program.matrix.nnz).frees_memory:
            release_memory()

    def single(self, period: int) -> Sample:
        return Sample.single(len(self.stand_ins.rows[period]))

    def _matrices(self, samples: Sequence[Sample], paid: range) -> Matrices:
        small = self.stand_ins.network(samples, paid)
        attachment = build(replace(self._call, n=small))
        with linopy_as_in_pypsa():
            matrices = Matrices(small, attachment, self._solver)
        forget_coefficients(small.model)
        return matrices

    def _guarded(self, small: Network, snapshots: Any) -> None:
        technologies = storage.load(small).technologies
        weights = small.investment_period_weightings["objective"].copy()
        # Its constraints must be the pathway's, whichever periods are paid for.
        whole = self._call.n.investment_period_weightings["objective"]
        small.investment_period_weightings["objective"] = whole
        try:
            self._function(small, snapshots)
        except Exception as error:
            raise LearningError(f"extra_functionality failed with {error!r}. {_REMEDY}") from error
        small.investment_period_weightings["objective"] = weights
        if storage.load(small).technologies != technologies:
            problem = "extra_functionality changes the technologies, but only those of a copy."
            raise_problems([f"{problem} Add them before calling optimize_by_period."])

    def _try_function(self, first: Split) -> None:
        """What it states for a period must not depend on the snapshots of the others."""
        for kept in (self.periods[::2], self.periods[1::2]):
            samples = [self.first_samples[p] if p in kept else self.single(p) for p in self.periods]
            split = self.build(samples, self.periods)
            for period in kept:
                rows = np.flatnonzero(split.row_period == period)
                _compare(split, rows, _alone(split, period), _alone(first, period))


@contextmanager
def quiet() -> Iterator[None]:
    loggers = [logging.getLogger(name) for name in ("pypsa", "linopy", "pypsa_learning")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def _alone(split: Split, period: int) -> Program:
    columns = np.append(split.shared, np.flatnonzero(split.layout.period == period))
    return split.program.subset(np.flatnonzero(split.row_period == period), columns)


def _compare(split: Split, rows: Positions, found: Program, expected: Program) -> None:
    """`found` has these rows of the split."""

    def differ(key: str) -> np.ndarray:
        return ~np.isclose(getattr(found, key), getattr(expected, key), rtol=1e-9, atol=0)

    if found.matrix.shape != expected.matrix.shape:
        what = "the number of variables or constraints"
    elif any(np.any(differ(key)) for key in ("cost", "offset", "lower", "upper")):
        what = "the objective or a variable's bounds"
    else:
        change, size = abs(found.matrix - expected.matrix), abs(expected.matrix)
        unlike = (change - 1e-9 * size > 0).sum(axis=1) > 0
        unlike |= differ("row_lower") | differ("row_upper")
        if not unlike.any():
            return
        what = some(split.row_names[rows[unlike]].unique())
    raise_problems(
        [f"extra_functionality makes {what} depend on the snapshots of other periods. {_REMEDY}"]
    )


def _refuse_spanning_costs(split: Split) -> None:
    program, period = split.program, split.layout.period
    spans = any(np.ptp(period[members]) for _, members in program.ordered_sets)
    if program.hessian is not None:
        spans |= bool(np.not_equal(*period[np.array(program.hessian.nonzero())]).any())
    if spans or split.matrices.limits_cost:
        raise_problems(
            [
                "optimize_by_period cannot keep a limit on the total cost, or quadratic costs or "
                "ordered sets across periods, as extra_functionality adds here. Use n.optimize()."
            ]
        )
