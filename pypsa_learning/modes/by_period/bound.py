"""A lower bound for the whole pathway, from the duals of each period at full resolution.

Whatever LP they come from, such duals give a cut: a linear function of the shared columns that the
period's operation never costs less than. Nothing that is known of a sample enters the bound.

A cut is exact at the step's own capacities, but it pays every further unit the same rent. With more
capacity, peaks would flatten and limits such as a CO2 cap would loosen. Any duals give a true cut,
so such prices are guessed, and the bound takes those that help.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, repeat

import numpy as np
from scipy import sparse

from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.program import Program, continuous_relaxation
from pypsa_learning.methods.problem import Task
from pypsa_learning.methods.proof.master import Operation, varied_duals
from pypsa_learning.methods.proof.tree import BranchAndBound
from pypsa_learning.methods.search import Search, Stop
from pypsa_learning.modes.by_period.split import Split
from pypsa_learning.modes.by_period.stage import RunSoFar, Stage
from pypsa_learning.presolve.pipeline import Scaling
from pypsa_learning.presolve.reduction import Point
from pypsa_learning.settings import WorkLimit
from pypsa_learning.solvers.interface import Clock, Outcome, SolverChoice, dual_terms

# From a capacity to its operation, and on to a tie.
_PROPAGATIONS = 3


def period_cuts(stage: Stage, search: Search, outcomes: Iterable[Outcome], period: int) -> Array:
    """Lower bounds on a period's cost of operation, from the duals of a step's LPs.

    Each row is a cut in the model's own units: cost >= row[:-1] . shared columns + row[-1]. A step
    that is no LP, or has a big M, gives none.
    """
    rows, columns = stage.of_period(period)
    alone = stage.task.program.subset(rows, np.append(stage.shared, columns))
    shared = np.arange(len(stage.shared))
    if not search.problem.program.is_linear or stage.split.has_big_m.any():
        return np.empty((0, len(shared) + 1))
    alone = replace(alone.with_values(shared, cost=0), offset=0)
    scaling = Scaling.of(alone, stage.task.typical_cost)
    alone, cuts = scaling.apply(alone), []
    for duals in _strong_duals(search, outcomes, period):
        own = duals[rows] * scaling.rows / scaling.objective
        terms = dual_terms(alone, np.zeros(alone.columns), own)
        level = terms.by_row.sum() + terms.by_column[len(shared) :].sum()
        if math.isfinite(level):
            cuts.append(np.append(terms.reduced[shared] / scaling.columns[shared], level))
    return scaling.objective * np.reshape(cuts, (-1, len(shared) + 1))


def period_ranges(split: Split, period: int) -> Array:
    """The lower and upper bounds that a period at full resolution implies for the ties.

    Cuts alone would let a period emit less than nothing, and hand the rest to the others.
    """
    shared, rows = split.shared, np.flatnonzero(np.isin(split.row_period, (-1, period)))
    ranges = np.outer([-np.inf, np.inf], np.ones(len(shared)))
    if not split.ties:
        return ranges
    own = np.flatnonzero(split.layout.period == period)
    program = continuous_relaxation(split.program.subset(rows, np.append(shared, own)))
    program.matrix.eliminate_zeros()
    for _ in range(_PROPAGATIONS):
        program = _with_implied_bounds(program)
    ties = split.tie_places
    ranges[:, ties] = program.lower[ties], program.upper[ties]
    return ranges


def tie_rows(split: Split, period: int) -> Array:
    """The period's rows on nothing but shared columns and the levels that it hands on.

    Cuts alone would let storage carry endless energy from a cheap period to a dear one. The result
    has a line for each entry: its row, its shared column, its value, and the row's two limits.
    """
    program, first = split.program, split.matrices.program.rows
    place = np.full(program.columns, -1)
    place[split.shared] = np.arange(len(split.shared))
    for i, tie in enumerate(split.ties):
        if tie.period == period and not tie.is_sum:
            place[program.matrix[[first + i]].indices] = split.tie_places[i]
    rows = np.flatnonzero(split.row_period[:first] == period)
    rows = rows[abs(program.matrix[rows]) @ (place < 0) == 0]
    entries = program.matrix[rows].tocoo()
    limits = program.row_lower[rows][entries.row], program.row_upper[rows][entries.row]
    return np.column_stack([entries.row, place[entries.col], entries.data, *limits])


def proven_bound(skeleton: Task, so_far: RunSoFar, limit: WorkLimit) -> float | None:
    """A bound on the pathway's objective in its own units, or None if none is proven.

    It comes from branch and bound on the skeleton, with a column for the cost of each period, which
    that period's cuts hold up.
    """
    cuts, plan = [period.cuts for period in so_far.settled], so_far.preview.values
    if not all(map(len, cuts)):
        return None
    program, ranges = skeleton.program, np.array([period.ranges for period in so_far.settled])
    # A plan may break a range by its tolerance.
    lower = np.minimum(ranges[:, 0].max(axis=0), plan)
    upper = np.maximum(ranges[:, 1].min(axis=0), plan)
    program = replace(
        program, lower=np.maximum(program.lower, lower), upper=np.minimum(program.upper, upper)
    )
    for period in so_far.settled:
        (row, column), (values, least, most) = period.rows.T[:2].astype(int), period.rows.T[2:]
        _, firsts, row = np.unique(row, return_index=True, return_inverse=True)
        matrix = sparse.csr_array((values, (row, column)), shape=(len(firsts), program.columns))
        program = program.with_rows(matrix, least[firsts], most[firsts])
    entries = program.matrix.nnz
    program = continuous_relaxation(_with_cuts(program, cuts, skeleton.typical_cost))
    costs = np.array([period.report.cost for period in so_far.settled])
    task = replace(skeleton, program=program, layout=skeleton.layout.with_unknown(len(cuts)))
    presolved = task.presolve()
    search = Search(task, presolved, SolverChoice(), Clock())
    if search.master:
        # It takes these cuts for rows of the model.
        search.master.entries = min(search.master.entries, entries)
    primal = np.append(plan, costs / task.typical_cost) / presolved.scaling.columns
    search.offer(search.problem.plan_of(primal))
    with suppress(Stop):
        BranchAndBound(search, limit).run()
    return search.bound * search.unit if math.isfinite(search.bound) else None


def _with_implied_bounds(program: Program) -> Program:
    """One round of bound propagation, with a margin for rounding."""
    rows, columns = program.row_of_entries(), program.matrix.indices
    lower, upper = program.lower.copy(), program.upper.copy()
    for sign, limit in ((1, program.row_upper), (-1, -program.row_lower)):
        values = sign * program.matrix.data
        least = values * np.where(values > 0, program.lower[columns], program.upper[columns])
        endless = np.isinf(least)
        least[endless] = 0
        total, size, count = (
            np.bincount(rows, part, program.rows)[rows] for part in (least, abs(least), endless)
        )
        room = np.where(count > endless, np.inf, limit[rows] - total + least + 1e-12 * size)
        np.minimum.at(upper, columns[values > 0], (room / values)[values > 0])
        np.maximum.at(lower, columns[values < 0], (room / values)[values < 0])
    return replace(program, lower=lower, upper=upper)


def _with_cuts(skeleton: Program, cuts: list[Array], unit: float) -> Program:
    free, table = np.full(len(cuts), np.inf), np.vstack(cuts) / unit
    own = np.eye(len(cuts)).repeat(list(map(len, cuts)), axis=0)
    rows = sparse.csr_array(np.hstack([-table[:, :-1], own]))
    grown = skeleton.with_columns(-free, free, unit)
    return grown.with_rows(rows, table[:, -1], np.full(len(table), np.inf))


def _strong_duals(search: Search, outcomes: Iterable[Outcome], period: int) -> Iterator[Array]:
    """Sets of duals for the stage's rows, each of which gives a cut for this period.

    They are made exactly feasible where vintages are pooled.
    """
    program, layout, plan = search.problem.program, search.presolved.layout, search.plan
    foreign = layout.operating & (layout.period != period)
    columns = np.flatnonzero(~foreign)
    rows = np.flatnonzero(abs(program.matrix) @ foreign == 0)
    state = np.searchsorted(columns, search.problem.state_columns)
    alone = replace(search.problem, program=program.subset(rows, columns), state_columns=state)
    own = layout.subset(columns)
    operation, all_built = Operation(alone, own), np.full(len(columns), np.inf)
    # Duals of 0 give what the period costs at least, whatever is built.
    solutions = [(all_built, np.zeros(len(rows)))]
    solutions += [
        (found.primal[columns], found.duals[rows])
        for found in outcomes
        if found.primal is not None and found.duals is not None
    ]
    units = search.presolved.scaling.rows[rows]
    varied = varied_duals(alone.program, own, solutions[-1][1], units)
    for primal, given in chain(solutions, zip(repeat(all_built), varied)):
        duals = np.zeros(program.rows)
        duals[rows[operation.rows]] = operation.strengthened(primal, given)
        reduced = program.reduced_costs(plan.primal, duals) * layout.operating
        yield search.presolved.restore(Point(plan.primal, reduced, duals)).duals
