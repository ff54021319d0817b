"""Shrink a box to the part that can hold a plan below a cutoff."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pypsa_learning.curves.cost_model import DRIVER, CostModel
from pypsa_learning.curves.curve import Array, Flags
from pypsa_learning.formulation.box import Box
from pypsa_learning.formulation.program import Program, continuous_relaxation
from pypsa_learning.methods.problem import Problem
from pypsa_learning.methods.proof.dual_repair import proven_bound
from pypsa_learning.methods.proof.envelope import envelope
from pypsa_learning.methods.proof.relaxation import Relaxation, Relaxed
from pypsa_learning.settings import ENDLESS, PROBE_WORK
from pypsa_learning.solvers.interface import Outcome

MOST_ROUNDS = 4


_SAMPLES = np.linspace(0, 1, 17)[:, None, None, None]


def by_optimisation(
    relaxation: Relaxation, box: Box, cutoff: float, most_solves: float = math.inf
) -> Box | None:
    """Optimisation-based bound tightening on the master. None if no such plan is in the box."""
    master, model = relaxation.search.master, relaxation.model
    last = relaxation.master_solves + most_solves
    free = np.stack(
        [
            np.broadcast_to(model.most_weight.any(axis=1, keepdims=True), model.size),
            model.spend_weight > 0,
        ]
    )
    for _ in range(MOST_ROUNDS):
        wanted = np.stack([free & (box.upper > box.lower)] * 2)
        if master is None or relaxation.master_solves + PROBE_WORK * wanted.sum() > last:
            break
        program = master.problem.relaxed(box, envelope(model, box), master.with_cuts)
        smaller = _extremes(master.problem, program, box, cutoff, wanted, relaxation.probe)
        if smaller is None:
            return None
        box, before = smaller, _spread(model, box)
        if _spread(model, box) > 0.9 * before:
            break
    return box


def at_node(
    relaxation: Relaxation, box: Box, relaxed: Relaxed, cutoff: float, wanted: NDArray[np.bool_]
) -> Box | None:
    """The same for some coordinates, on the LP that has just given a box its bound."""
    master = relaxation.search.master
    assert master is not None
    assert relaxed.state is not None
    program = master.problem.relaxed(box, relaxed.below, master.with_cuts)
    ends = np.stack([wanted & (relaxed.state > box.lower), wanted & (relaxed.state < box.upper)])
    return _extremes(master.problem, program, box, cutoff, ends, relaxation.probe)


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
    wanted: NDArray[np.bool_],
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
        if outcome.primal is not None:
            ends[side][at] = max(ends[side][at], proven - 1e-6 * (abs(proven) + problem.units[at]))
            # A solution that touches a bound shows that the bound cannot move.
            state = problem.state_of(outcome.primal)
            wanted = wanted & (np.stack([state, -state]) > ends + 1e-6 * problem.units)
    smaller = Box(ends[0], -ends[1]).propagated(problem.model)
    return None if smaller.is_empty else smaller


def _spread(model: CostModel, box: Box) -> float:
    """The size of a box, in doublings of experience."""
    start = model.curves.start
    upper = np.minimum(box.upper, ENDLESS * start)
    return float(np.log2((start + upper) / (start + np.maximum(box.lower, 0))).sum())


@dataclass(frozen=True)
class Reduced:
    """A smaller box, and for each coordinate an interval within it that is ruled out too."""

    box: Box
    hole: Box
    """Empty where there is none."""


def reduce_ranges(model: CostModel, box: Box, relaxed: Relaxed, cutoff: float) -> Reduced:
    """Reduced-cost range reduction: what one LP's duals rule out of its own box.

    No state costs less than the LP's bound, plus each coordinate's reduced cost times its distance
    from the best end, plus the height of each concave part above its chord. For one coordinate that
    sum is concave, so the values at which it passes the cutoff form one interval.
    """
    room, reduced = cutoff - relaxed.bound, relaxed.reduced
    if reduced is None or not 0 < room < np.inf:
        nothing = np.full(box.lower.shape, np.inf)
        return Reduced(box, Box(nothing, -nothing))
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
    return Reduced(Box(lower, upper), hole)


def _above_chords(model: CostModel, relaxed: Relaxed, y: Array) -> Array:
    below = relaxed.below
    height = below.separable.concave_part(y) - below.chord_slopes * y - below.chord_levels
    # A staircase is not concave.
    height[:, list(model.curves.packages)] = 0
    return height


def _crossing(points: Array, rise: Array, over: Flags, room: float) -> Array:
    """Where the line between samples first passes `room`. The concave sum is above that line."""
    after = over.argmax(axis=0)[None]
    ends = np.concatenate([np.maximum(after - 1, 0), after])
    (x0, x1), (y0, y1) = (np.take_along_axis(values, ends, axis=0) for values in (points, rise))
    share = np.divide(room * (1 + 1e-6) - y0, y1 - y0, out=np.zeros_like(y0), where=y1 > y0)
    return x0 + share * (x1 - x0)
