"""Small copies of a pathway: their models, and the outputs that they give back to it.

In a copy each period is whole, a sample of its snapshots, or a single snapshot. PyPSA builds each
copy's model, with the user's `extra_functionality`. All those models must be of one pathway, so
what they state of capacities and other shared columns is held against each other.

PyPSA also turns a step's solution into dispatch and prices, on the copy. They are kept as plain
arrays, which a checkpoint can hold, and joined when the last period is settled.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.compat.linopy_api import forget_coefficients
from pypsa_learning.compat.pypsa_api import (
    copy_without_model,
    cost_input,
    linopy_as_in_pypsa,
    nominal_attrs,
)
from pypsa_learning.curves.curve import Array, Flags
from pypsa_learning.errors import LearningError, some
from pypsa_learning.fingerprint import fingerprint
from pypsa_learning.formulation.linopy_io import write_solution
from pypsa_learning.formulation.program import Program
from pypsa_learning.history import storage
from pypsa_learning.logs import only_errors
from pypsa_learning.members.pypsa_inputs import COST_LIMIT
from pypsa_learning.methods.problem import Task
from pypsa_learning.model.attach import target_prices
from pypsa_learning.model.build import build
from pypsa_learning.model.call import Call
from pypsa_learning.model.matrices import Matrices
from pypsa_learning.model.write_back import assign_plan
from pypsa_learning.modes.by_period.sampling import Sample, choose_sample
from pypsa_learning.modes.by_period.split import Split
from pypsa_learning.modes.by_period.stage import Stage, Tables
from pypsa_learning.parameters.options import Options
from pypsa_learning.presolve.reduction import Point
from pypsa_learning.results.written_costs import restore_input_costs
from pypsa_learning.settings import FIRST_SHARE, profile_for
from pypsa_learning.solvers.interface import SolverChoice, release_memory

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


class Sampler:
    """Makes the small copies of a pathway, which itself is only read."""

    def __init__(self, n: Network) -> None:
        self._n, periods = n, n.snapshots.get_level_values("period")
        self.rows = [np.flatnonzero(periods == period) for period in n.periods]
        """The positions of each period's snapshots."""
        self._bare = copy_without_model(n)
        _drop_output_series(self._bare)
        restore_input_costs(self._bare)
        self._inputs = [
            (c.name, key)
            for c in self._bare.components
            for key, frame in c.dynamic.items()
            if not frame.empty
        ]
        overnight = (cost_input(self._bare.c[c], "overnight_cost") for c in nominal_attrs)
        self._annuitises = any(costs.notna().any() for costs in overnight)
        self._bare.set_snapshots(n.snapshots[[rows[0] for rows in self.rows]])

    def sample(self, period: int, capacities: Array | None, share: float = 1) -> Sample:
        """A sample of a period's snapshots, with this share of the usual size.

        It is chosen by the load that generators of these capacities leave, if a plan is known.
        """
        frames = [self._n.snapshot_weightings, *(self._frame(*name) for name in self._inputs)]
        series = np.hstack([_spread(frame.iloc[self.rows[period]]) for frame in frames])
        residual = self._residual_loads(period, capacities)
        return choose_sample(series, residual, self._weights(period), share)

    def network(self, samples: Sequence[Sample], paid: range) -> Network:
        """A copy with these samples, one for each period. Only the `paid` periods' costs count."""
        n, small = self._n, copy_without_model(self._bare)
        chosen = np.concatenate(
            [rows[s.chosen] for rows, s in zip(self.rows, samples, strict=True)]
        )
        small.set_snapshots(n.snapshots[chosen].remove_unused_levels())
        for key, weights in n.snapshot_weightings.items():
            periods = zip(self.rows, samples, strict=True)
            summed = [sample.summed(weights.to_numpy()[rows]) for rows, sample in periods]
            small.snapshot_weightings[key] = np.concatenate(summed)
        if self._annuitises and np.ptp(np.asarray(n.nyears)) == 0 < np.ptp(
            np.asarray(small.nyears)
        ):
            small.snapshot_weightings["objective"] = _equal_sums(small.snapshot_weightings)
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
        frame = self._frame(component, key)
        series = frame.iloc[self.rows[period]].to_numpy()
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
                top = self._sampled(component, "p_max_pu", period, sample)
                aligned = pd.DataFrame(top, columns=most.columns).reindex(columns=frame.columns)
                values = np.fmin(values, aligned.to_numpy())
        return values

    def _residual_loads(self, period: int, capacities: Array | None) -> Array:
        """By snapshot and bus: the load, less what the weather gives."""
        n, rows = self._n, self.rows[period]
        loads = n.get_switchable_as_dense("Load", "p_set", n.snapshots[rows]).fillna(0)
        weather = self._frame("Generator", "p_max_pu")
        weather = weather.iloc[rows].loc[:, weather.max() > weather.min()].fillna(0)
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


def _drop_output_series(n: Network) -> None:
    """The dispatch and prices of an earlier solve."""
    for c in n.components:
        outputs = c.defaults.index[c.defaults["status"] == "Output"]
        for key, frame in list(c.dynamic.items()):
            if key in outputs or key.startswith("mu_"):
                c.dynamic[key] = frame.iloc[:, :0].copy()


def _equal_sums(weightings: pd.DataFrame) -> pd.Series:
    """The objective's weights, rounded so that all periods have the same sum to the last bit.

    PyPSA annuitises an `overnight_cost` only then. Sums of numbers on a binary grid are exact.
    """
    hours = weightings["objective"]
    total = hours.groupby(level="period").sum().iloc[0]
    grid = 2.0 ** (np.frexp(total)[1] - 45)
    steps = (hours / grid).round()
    for _, own in steps.groupby(level="period"):
        steps.loc[own.idxmax()] += round(total / grid) - own.sum()
    return steps * grid


def _spread(frame: pd.DataFrame) -> Array:
    """The distinct series that vary, each in its standard deviations."""
    values = np.nan_to_num(frame.select_dtypes("number").to_numpy(dtype=float), posinf=0, neginf=0)
    values = np.unique(values[:, np.ptp(values, axis=0) > 0], axis=1)
    return values / values.std(axis=0)


_REMEDY = (
    "optimize_by_period calls it on copies of the network with fewer snapshots. State it from the "
    "`n` and `snapshots` that it is given, and for each period by itself, or use n.optimize()."
)


class SampledModels:
    """Builds the models of the copies. The first has a sample of every period."""

    skeleton: Task
    """The pathway without its operation: the shared columns, and the rows among them."""
    share: float
    """The weight of the learning cost in the objective."""

    def __init__(self, call: Call) -> None:
        self.sampler, self._function = Sampler(call.n), call.named["extra_functionality"]
        guarded = self._guarded if self._function else None
        self._call = replace(
            call, named=call.named | {"extra_functionality": guarded, "snapshots": None}
        )
        self.periods = range(len(call.n.periods))
        self.first_samples = [self.sampler.sample(p, None, FIRST_SHARE) for p in self.periods]
        self._last: dict[str, Split] = {}

    @property
    def first_call(self) -> Call:
        """The user's call, on the first copy."""
        return replace(self._call, n=self.sampler.network(self.first_samples, self.periods))

    def start_from(self, matrices: Matrices, options: Options, solver: SolverChoice) -> None:
        """Take the model of `first_call`, against which all later ones are held."""
        forget_coefficients(matrices.n.model)
        first, whole = Split.of(matrices), matrices.task(options)
        _refuse_spanning_costs(first)
        self._solver, self._ties, self.share = solver, first.ties, matrices.share
        shared = first.skeleton
        self._read_from = np.full(shared.rows, -1)
        """For each shared row, the period on whose snapshots it depends, or -1."""
        if self._function and self._reads_snapshots(first):
            shared = self._from_whole_periods()
            first = first.with_shared_rows(shared, self._read_from >= 0)
        self.skeleton = replace(
            whole,
            program=shared,
            layout=first.layout.subset(first.shared),
            state_columns=np.searchsorted(first.shared, whole.state_columns),
        )
        self._last = {fingerprint(self.first_samples, list(self.periods)): first}

    def build(self, samples: Sequence[Sample], paid: range) -> Split:
        """The model with a sample of each period. Only the costs of the `paid` periods count."""
        if (key := fingerprint(list(samples), list(paid))) in self._last:
            return self._last[key]
        self.release()
        split, expected = self._built(samples, paid), self.skeleton.program
        unlike = _unlike_rows(split.skeleton, expected, with_costs=paid == self.periods)
        sampled = np.isin(self._read_from, np.flatnonzero([not s.is_whole for s in samples]))
        # Two kinds of row hold the periods' weights. Ours must fit the costs that this copy pays,
        # and a budget for transmission must stay the pathway's.
        names, limits = split.row_names[split.row_period < 0], self._call.n.c.global_constraints
        budgets = limits.static.index[limits.static["type"] == COST_LIMIT]
        is_budget = names.isin([f"GlobalConstraint-{name}" for name in budgets])
        unlike &= ~names.isin(split.matrices.attachment.own_names)
        _refuse_rows(split, -1, unlike & ~sampled & ~(is_budget & (paid != self.periods)))
        self._last[key] = split.with_shared_rows(expected, unlike)
        return self._last[key]

    def release(self) -> None:
        """Free the last copy."""
        if self._last and profile_for(self._last.popitem()[1].program.matrix.nnz).frees_memory:
            release_memory()

    def single(self, period: int) -> Sample:
        """One snapshot for a period that is not looked at."""
        return Sample.single(len(self.sampler.rows[period]))

    def whole_periods(self) -> Iterator[Split]:
        """For each period, a model with all of its snapshots and one of each other's."""
        singles = [self.single(p) for p in self.periods]
        for p in self.periods:
            whole = Sample.whole(len(self.sampler.rows[p]))
            yield self._built([*singles[:p], whole, *singles[p + 1 :]], self.periods)

    def _built(self, samples: Sequence[Sample], paid: range) -> Split:
        small = self.sampler.network(samples, paid)
        # The first copy has said all that there is to say of the inputs.
        with quiet():
            matrices = Matrices(small, build(replace(self._call, n=small)), self._solver)
        forget_coefficients(small.model)
        return Split.of(matrices, self._ties)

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
            raise LearningError(f"{problem} Add them before calling optimize_by_period.")

    def _reads_snapshots(self, first: Split) -> bool:
        """Whether the user's function makes a shared row depend on the snapshots that it sees.

        What it states of a period's operation must not depend on the snapshots of the others.
        """
        reads = False
        for kept in (self.periods[::2], self.periods[1::2]):
            samples = [self.first_samples[p] if p in kept else self.single(p) for p in self.periods]
            split = self._built(samples, self.periods)
            reads |= bool(_unlike_rows(split.skeleton, first.skeleton).any())
            for p in kept:
                unlike = _unlike_rows(_alone(split, p), _alone(first, p))
                _refuse_rows(split, p, unlike & ~split.has_big_m[split.row_period == p])
        return reads

    def _from_whole_periods(self) -> Program:
        """The shared rows, each as it is stated with all snapshots of the period that it reads.

        A reserve on a period's peak load is such a row.
        """
        shared = blind = self._built([self.single(p) for p in self.periods], self.periods).skeleton
        for p, split in enumerate(self.whole_periods()):
            reads = _unlike_rows(split.skeleton, blind)
            _refuse_rows(split, -1, reads & (self._read_from >= 0))
            self._read_from[reads] = p
            shared = split.with_shared_rows(shared, ~reads).skeleton
        return shared


def quiet() -> AbstractContextManager[None]:
    """Within the block, PyPSA, linopy and we log only errors."""
    return only_errors("pypsa", "linopy", "pypsa_learning")


def _alone(split: Split, period: int) -> Program:
    columns = np.append(split.shared, np.flatnonzero(split.layout.period == period))
    return split.program.subset(np.flatnonzero(split.row_period == period), columns)


def _unlike_rows(found: Program, expected: Program, with_costs: bool = True) -> Flags:
    """The rows in which two programs differ. Any other difference is refused."""

    def differ(key: str) -> Flags:
        return ~np.isclose(getattr(found, key), getattr(expected, key), rtol=1e-9, atol=0)

    if found.matrix.shape != expected.matrix.shape:
        _refuse("the number of variables or constraints", "the snapshots")
    if with_costs and any(np.any(differ(key)) for key in ("cost", "offset", "lower", "upper")):
        _refuse("the objective or a variable's bounds", "the snapshots")
    change, size = abs(found.matrix - expected.matrix), abs(expected.matrix)
    unlike: Flags = (change - 1e-9 * size > 0).sum(axis=1) > 0
    return unlike | differ("row_lower") | differ("row_upper")


def _refuse_rows(split: Split, period: int, unlike: Flags) -> None:
    """Raise if any row is `unlike`, which is by row of this period, or with -1 by shared row."""
    if unlike.any():
        names = split.row_names[np.flatnonzero(split.row_period == period)[unlike]].unique()
        _refuse(some(names), f"the snapshots of {'several' if period < 0 else 'other'} periods")


def _refuse(what: str, cause: str) -> NoReturn:
    raise LearningError(f"extra_functionality makes {what} depend on {cause}. {_REMEDY}")


def _refuse_spanning_costs(split: Split) -> None:
    program, period = split.program, split.layout.period
    spans = any(np.ptp(period[members]) for _, members in program.ordered_sets)
    if program.hessian is not None:
        spans |= bool(np.not_equal(*period[np.array(program.hessian.nonzero())]).any())
    if spans:
        raise LearningError(
            "optimize_by_period cannot keep quadratic costs or ordered sets across periods, as "
            "extra_functionality adds here. Use n.optimize()."
        )


_SERIES, _NAMES, _STATIC = "series", "names", "static"
TARGETS = "prices of targets"
"""The key of a step's prices for `min_experience`, which belong to no component."""


def outputs_of(stage: Stage, point: Point, period: int, all_duals: bool) -> Tables:
    """A period's dispatch and prices, and the capacities, as PyPSA makes them of a solution.

    Each key is the kind of table, the component and the attribute.
    """
    split, small = stage.split, stage.split.matrices.n
    given = {(c.name, key): frame for c in small.components for key, frame in c.dynamic.items()}
    primal, duals = np.zeros(split.program.columns), np.zeros(split.program.rows)
    primal[stage.columns] = point.primal[: len(stage.columns)]
    duals[stage.rows] = point.duals[: len(stage.rows)]
    column_labels, row_labels = split.matrices.column_labels, split.matrices.row_labels
    # The columns and rows of the ties come last, and are no part of the model.
    values = column_labels, primal[: len(column_labels)]
    prices = row_labels, duals[: len(row_labels)]
    with linopy_as_in_pypsa():
        write_solution(small.model, values, prices, 0.0, "optimal")
        assign_plan(small, all_duals)
    rows = small.snapshots.get_level_values("period") == small.periods[period]
    tables = {TARGETS: target_prices(small.model, split.matrices.attachment)}
    for c in small.components:
        for key, frame in c.dynamic.items():
            if frame is not given.get((c.name, key)) and not frame.empty:
                tables[f"{_SERIES} {c.name} {key}"] = frame[rows].to_numpy(dtype=float)
                tables[f"{_NAMES} {c.name} {key}"] = frame.columns.to_numpy(dtype=str)
        for key in c.static.columns[c.static.columns.str.contains(r"_opt$|^mu$")]:
            tables[f"{_STATIC} {c.name} {key}"] = c.static[key].to_numpy(dtype=float)
    return tables


def give_outputs(n: Network, periods: Sequence[Tables]) -> None:
    """Write the `outputs_of` all periods into the pathway.

    Capacities are those of the last step. A limit's price is that of the step that it bound.
    """
    _drop_output_series(n)
    for name in dict.fromkeys(name for tables in periods for name in tables if name != TARGETS):
        kind, component, key = name.split(" ", 2)
        c = n.c[component]
        if kind == _SERIES:
            c.dynamic[key] = _joined(n, periods, f"{component} {key}")
        elif kind == _STATIC:
            steps = np.full(len(c.static), len(periods) - 1)
            if "investment_period" in c.static:
                steps = np.maximum(n.periods.get_indexer(c.static["investment_period"]), 0)
            c.static[key] = [periods[step][name][row] for row, step in enumerate(steps)]


def _joined(n: Network, periods: Sequence[Tables], name: str) -> pd.DataFrame:
    series, names = f"{_SERIES} {name}", f"{_NAMES} {name}"
    of_snapshot = n.periods.get_indexer(n.snapshots.get_level_values("period"))
    found = dict.fromkeys(column for tables in periods for column in tables.get(names, ()))
    columns = pd.Index(list(map(str, found)), dtype=object, name="name")
    values = np.zeros((len(n.snapshots), len(columns)))
    for period, tables in enumerate(periods):
        if series in tables:
            at = np.ix_(of_snapshot == period, columns.get_indexer(tables[names]))
            values[at] = tables[series]
    return pd.DataFrame(values, n.snapshots, columns, copy=False)
