"""Make the boxes of a proof smaller: shrink one, and choose where to split what is left.

A box shrinks to the part that can hold a plan below a cutoff, by further LPs (`by_optimisation`,
`at_node`) or by the duals of its own (`reduce_ranges`). The `Brancher` splits it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pypsa_learning.curves.cost_model import DRIVER, SPEND, CostModel
from pypsa_learning.curves.curve import Array, Flags
from pypsa_learning.formulation.program import Box, Program, continuous_relaxation
from pypsa_learning.methods.problem import Problem
from pypsa_learning.methods.proof.dual_repair import proven_bound
from pypsa_learning.methods.proof.envelope import envelope, learns
from pypsa_learning.methods.proof.relaxation import Relaxation, Relaxed
from pypsa_learning.settings import (
    ENDLESS,
    LEAST_MOVE,
    MOST_PROBED,
    MOST_TIGHTENINGS,
    MOST_TRIED,
    PROBE_WORK,
    SPEND_FIRST,
    TOWARDS_STATE,
    TRIALS,
    UNTRIED_WEIGHT,
)
from pypsa_learning.solvers.interface import Outcome

_SAMPLES = np.linspace(0, 1, 17)[:, None, None, None]


def by_optimisation(
    relaxation: Relaxation,
    box: Box,
    cutoff: float,
    most_work: float = math.inf,
    widened: Callable[[Box], Box] = lambda box: box,
) -> Box | None:
    """Optimisation-based bound tightening on the small LP. None if no such plan is in the box.

    The envelope is that of the `widened` box.
    """
    model, last = relaxation.model, relaxation.work + most_work
    free = np.stack([np.broadcast_to(learns(model)[:, None], model.size), model.spend_weight > 0])
    room, shrinks = math.inf, True
    for _ in range(MOST_TIGHTENINGS if relaxation.search.master else 0):
        wanted = np.stack([free & (box.upper > box.lower)] * 2)
        if relaxation.work + PROBE_WORK * relaxation.work_of_one * wanted.sum() > last:
            break
        relaxed = relaxation.small_bound(widened(box))
        room, before = cutoff - relaxed.bound, room
        if room <= 0:
            return None
        if not (shrinks or room < 0.9 * before):
            break
        smaller = _probed(relaxation, box, relaxed, cutoff, wanted)
        if smaller is None:
            return None
        box, shrinks = smaller, _spread(model, smaller) <= 0.9 * _spread(model, box)
    return box


def at_node(
    relaxation: Relaxation, box: Box, relaxed: Relaxed, cutoff: float, blame: Array
) -> Box | None:
    """The same on the LP that has just given a box its bound, where the envelope errs most."""
    least = np.sort(blame, axis=None)[-MOST_PROBED:][0]
    wanted = (blame >= least) & (blame > blame.max() / 10)
    return _probed(relaxation, box, relaxed, cutoff, np.stack([wanted] * 2))


def _probed(
    relaxation: Relaxation, box: Box, relaxed: Relaxed, cutoff: float, wanted: Flags
) -> Box | None:
    small, starts = relaxation.small, iter([relaxed.basis])
    if relaxed.state is not None:
        wanted = wanted & _may_move(small.problem, box, relaxed.state)

    def solve(probe: Program) -> Outcome:
        return relaxation.probe(probe, next(starts, None))

    return _extremes(small.problem, small.relaxed(box, relaxed.below), box, cutoff, wanted, solve)


def _may_move(problem: Problem, box: Box, state: Array) -> Flags:
    """The ends of a box that are worth an LP. None can move past a state below the cutoff."""
    width = np.where(np.isinf(box.upper), 0, box.upper - box.lower)
    least = LEAST_MOVE * width + 1e-6 * problem.units
    return np.stack([state - box.lower, box.upper - state]) > least


def made_finite(relaxation: Relaxation, box: Box, cutoff: float, widest: Array) -> Box:
    """Bound what reaches beyond each curve's `widest` by LPs of the whole model, if they can."""
    search = relaxation.search
    wanted = np.stack([np.zeros(box.upper.shape, bool), box.upper > widest[:, None]])
    if not wanted.any():
        return box
    program = continuous_relaxation(search.problem.relaxed(box, envelope(relaxation.model, box)))
    return _extremes(search.problem, program, box, cutoff, wanted, search.solve) or box


def _extremes(
    problem: Problem,
    program: Program,
    box: Box,
    cutoff: float,
    wanted: Flags,
    solve: Callable[[Program], Outcome],
) -> Box | None:
    """Minimise (`wanted[0]`) and maximise (`wanted[1]`) coordinates, at a cost below the cutoff."""
    limit = np.array([-np.inf]), np.array([cutoff - program.offset])
    program = program.with_rows(sparse.csr_array(program.cost[None]), *limit)
    program = replace(program, cost=np.zeros(program.columns), offset=0.0)
    ends = np.stack([box.lower, -box.upper])
    for side, *place in zip(*np.nonzero(wanted), strict=True):
        at = tuple(place)
        if not wanted[side][at]:
            continue
        probe = program.with_values(problem.state_columns[at], cost=1 - 2 * side)
        outcome = solve(probe)
        proven = proven_bound(outcome, probe) * problem.units[at]
        if proven == math.inf:
            return None
        if outcome.condition == "infeasible":
            # Unproven, but all further probes would end alike.
            break
        if outcome.primal is not None:
            ends[side][at] = max(ends[side][at], proven - 1e-6 * (abs(proven) + problem.units[at]))
            wanted = wanted & _may_move(problem, box, problem.state_of(outcome.primal))
    smaller = Box(ends[0], -ends[1]).propagated(problem.model)
    return None if smaller.is_empty else smaller


def _spread(model: CostModel, box: Box) -> float:
    """The size of a box, in doublings of experience."""
    start = model.curves.start
    upper = np.minimum(box.upper, ENDLESS * start)
    return float(np.log2((start + upper) / (start + np.maximum(box.lower, 0))).sum())


@dataclass(frozen=True)
class Shrunk:
    """A smaller box, and for each coordinate an interval within it that is ruled out too."""

    box: Box
    hole: Box
    """Empty where there is none."""


def reduce_ranges(model: CostModel, box: Box, relaxed: Relaxed, cutoff: float) -> Shrunk:
    """Reduced-cost range reduction: what one LP's duals rule out of its own box.

    No state costs less than the LP's bound, plus each coordinate's reduced cost times its distance
    from the best end, plus the height of each concave part above its chord. For one coordinate that
    sum is concave, so the values at which it passes the cutoff form one interval.
    """
    room, reduced = cutoff - relaxed.bound, relaxed.reduced
    if reduced is None or not 0 < room < np.inf:
        nothing = np.full(box.lower.shape, np.inf)
        return Shrunk(box, Box(nothing, -nothing))
    finite = np.isfinite(box.upper)
    start, top = model.curves.start, np.where(finite, box.upper, box.lower)
    points = (start + box.lower) * ((start + top) / (start + box.lower)) ** _SAMPLES - start
    points[0], points[-1] = box.lower, top
    rise = np.where(reduced > 0, reduced * (points - box.lower), -reduced * (top - points))
    rise[:, DRIVER] += _above_chords(model, relaxed, points[:, DRIVER])
    over = rise > room * (1 + 1e-6)
    first = _crossing(points, rise, over, room)
    last = _crossing(points[::-1], rise[::-1], over[::-1], room)
    lower, upper = np.where(over[0], last, box.lower), np.where(over[-1], first, box.upper)
    beyond = ~finite & (reduced > 0)
    upper[beyond] = box.lower[beyond] + room * (1 + 1e-6) / reduced[beyond]
    inner = over.any(axis=0) & ~over[0] & ~over[-1]
    hole = Box(np.where(inner, first, np.inf), np.where(inner, last, -np.inf))
    return Shrunk(Box(lower, upper), hole)


def _above_chords(model: CostModel, relaxed: Relaxed, y: Array) -> Array:
    below = relaxed.below
    height = below.separable.concave_part(y) - below.chord_slopes * y - below.chord_levels
    # A staircase is not concave.
    height[:, list(model.curves.packages)] = 0
    return relaxed.on_chords * height


def _crossing(points: Array, rise: Array, over: Flags, room: float) -> Array:
    """Where the line between samples first passes `room`. The concave sum is above that line."""
    after = over.argmax(axis=0)[None]
    ends = np.concatenate([np.maximum(after - 1, 0), after])
    (x0, x1), (y0, y1) = (np.take_along_axis(values, ends, axis=0) for values in (points, rise))
    share = np.divide(room * (1 + 1e-6) - y0, y1 - y0, out=np.zeros_like(y0), where=y1 > y0)
    return x0 + share * (x1 - x0)


Coordinate = tuple[int, int, int]


class Child(NamedTuple):
    """One side of a split, and the envelope's error that it was to remove."""

    box: Box
    at: tuple[int, int, int, int]
    error: float


class Brancher:
    """Reliability branching: errors count by how much of such errors has turned into bound.

    Until that is known of a coordinate, its split is tried out.
    """

    def __init__(self, model: CostModel) -> None:
        self._model = model
        self._gains, self._counts = np.full((2, 2, 2, *model.size), UNTRIED_WEIGHT)
        self._trials = np.zeros((2, *model.size))

    def learn(self, branch: Child, gain: float) -> None:
        self._gains[branch.at] += min(max(gain, 0) / branch.error, 2)
        self._counts[branch.at] += 1

    def split(
        self,
        reduced: Shrunk,
        state: Array,
        blame: Array,
        gain_of: Callable[[Box], float] | None = None,
    ) -> list[Child]:
        """Split the coordinate whose share of the errors at a state promises the most bound."""
        score = self._scores(blame)
        for place in np.argsort(-score, axis=None)[:MOST_TRIED]:
            at = np.unravel_index(place, score.shape)
            if gain_of and self._trials[at] < TRIALS and score[at] > score.max() / 10:
                self._trials[at] += 1
                for branch in self._branches(reduced, state, blame, place):
                    self.learn(branch, gain_of(branch.box))
        return self._branches(reduced, state, blame, np.argmax(self._scores(blame)))

    def _scores(self, blame: Array) -> Array:
        return blame * np.sqrt((self._gains / self._counts).prod(axis=0))

    def _branches(self, reduced: Shrunk, state: Array, blame: Array, place: np.intp) -> list[Child]:
        kind, k, p = map(int, np.unravel_index(place, blame.shape))
        parts = _split_at(self._model, reduced, state, (kind, k, p))
        error = max(float(blame[kind, k, p]), 1e-300)
        return [Child(box, (side, kind, k, p), error) for side, box in enumerate(parts)]


def blame_for(model: CostModel, box: Box, separable: Array, products: Array) -> Array:
    """Each coordinate's share of the errors. That of x_p M_p falls on its widest factor."""
    blame = np.stack([separable, np.zeros(model.size)])
    for k, p in zip(*np.nonzero(products > max(products.max(), separable.max()) / 20), strict=True):
        widths = _factor_widths(model, box, k, p)
        for at, width in widths.items():
            blame[at] += products[k, p] * width / max(*widths.values(), 1e-300)
    return np.where(box.upper > box.lower, blame, 0)


def _factor_widths(model: CostModel, box: Box, k: int, p: int) -> dict[Coordinate, float]:
    """The relative ranges of x_p and of the drivers that set M_p."""
    ends = sorted({int(periods[k, p]) for periods in model.span_periods} - {-1})
    periods = range(max(ends, default=-1) + 1) if model.from_output[k] else ends
    start = model.curves.start[k, p]
    widths = {
        (DRIVER, k, q): 1 - (start + box.lower[DRIVER, k, q]) / (start + box.upper[DRIVER, k, q])
        for q in periods
    }
    if k not in model.curves.packages or not any(widths.values()):
        widths[SPEND, k, p] = SPEND_FIRST * (
            1 - box.lower[SPEND, k, p] / max(box.upper[SPEND, k, p], 1e-300)
        )
    return widths


def _split_at(model: CostModel, reduced: Shrunk, state: Array, at: Coordinate) -> tuple[Box, Box]:
    box, (kind, k, p) = reduced.box, at
    lower, upper, value = box.lower[at], box.upper[at], state[at]
    if kind == DRIVER and k in model.curves.packages:
        edges = model.curves.packages[k].edges
        below = min(np.abs(edges - value).argmin(), np.abs(edges - upper).argmin() - 1)
        return box.split(at, edges[below], edges[below + 1])
    start, value = model.curves.start[k, p], min(max(value, lower), upper)
    far = upper if start + upper < 1e3 * (start + value) else 16 * (start + value)
    middle = math.sqrt((start + lower) * (start + far)) - start
    if kind == SPEND:
        middle = (lower + far) / 2
    point = TOWARDS_STATE * value + (1 - TOWARDS_STATE) * middle
    first, last = reduced.hole.lower[at], reduced.hole.upper[at]
    if first <= last:
        return box.split(at, min(first, upper), max(last, lower))
    return box.split(at, point, point)
