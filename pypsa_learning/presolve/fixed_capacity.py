"""Write assets of fixed capacity as extendable ones are written, so that they can be pooled.

PyPSA states their limits as constants. Here each gets a column that is fixed at its capacity, and
its constants become multiples of that column. That is exact whatever the capacity is taken to be.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from pypsa_learning.curves.curve import Array, Flags
from pypsa_learning.formulation.program import CONTINUOUS, Positions, Program, compact
from pypsa_learning.presolve.blocks import Blocks, rows_within
from pypsa_learning.presolve.levelling import near_leaders
from pypsa_learning.presolve.reduction import Inverse, Layout, LayoutWithFixed, Point, Reduced

# Multiplying by a capacity and dividing by it again changes a number by less than this share.
_ROUNDING = 1e-15


def fixed_as_columns(
    program: Program, layout: Layout, tolerance: float
) -> tuple[Reduced, Layout] | None:
    """For the fixed assets that operate like another asset, at costs within `tolerance` of its.

    The program's bounds are no longer rows. The new columns and rows come after all others.
    """
    if not isinstance(layout, LayoutWithFixed):
        return None
    chosen = np.isfinite(layout.fixed_capacity) & (layout.fixed_capacity > 0)
    chosen &= program.kind == CONTINUOUS
    if not chosen.any():
        return None
    pooled = chosen & _has_company(program, layout, chosen, tolerance)
    return _as_columns(program, layout, pooled) if pooled.any() else None


def _has_company(
    program: Program, layout: LayoutWithFixed, chosen: Flags, tolerance: float
) -> Flags:
    """By column: whether its block would be pooled, if all chosen assets got their columns."""
    trial, trial_layout = _as_columns(program, layout, chosen)
    blocks = Blocks.of(trial.program, trial_layout)
    leader = near_leaders(trial.program, blocks, tolerance)
    return (np.bincount(leader)[leader] > 1)[blocks.of_column[: program.columns]]


def _as_columns(program: Program, layout: LayoutWithFixed, chosen: Flags) -> tuple[Reduced, Layout]:
    assets, first, found = np.unique(
        layout.fixed_asset[chosen], return_index=True, return_inverse=True
    )
    sizes, owner = layout.fixed_capacity[chosen][first], np.full(program.columns, -1)
    owner[chosen] = found
    rows, bounded, row_owner = _with_bounds_as_rows(program, owner, layout.period)
    side = np.where(np.isfinite(rows.row_upper), rows.row_upper, rows.row_lower)
    one_sided = np.isinf(rows.row_lower) | np.isinf(rows.row_upper)
    one_sided |= rows.row_lower == rows.row_upper
    moved = np.flatnonzero((row_owner >= 0) & one_sided & np.isfinite(side) & (side != 0))
    known = program.matrix.data[np.isin(program.matrix.indices, layout.capacity)]
    factors = _unrounded(-side[moved] / sizes[row_owner[moved]], known)
    entries = factors, (moved, row_owner[moved])
    on_capacities = compact(sparse.csr_array(entries, shape=(rows.rows, len(assets))))
    shift = np.zeros(rows.rows)
    shift[moved] = side[moved]
    grown = replace(
        rows.with_columns(sizes, sizes),
        matrix=sparse.hstack([rows.matrix, on_capacities], format="csr"),
        row_lower=rows.row_lower - shift,
        row_upper=rows.row_upper - shift,
    )
    capacity = np.where(chosen, program.columns + owner, layout.capacity)
    grown_layout = Layout(layout.period, capacity, layout.slot).with_unknown(len(assets))
    return Reduced(grown, _inverse(program.columns, program.rows, bounded)), grown_layout


def _inverse(columns: int, rows: int, bounded: Positions) -> Inverse:
    def restore(point: Point) -> Point:
        reduced = point.reduced[:columns] + np.bincount(bounded, point.duals[rows:], columns)
        return Point(point.primal[:columns], reduced, point.duals[:rows])

    return Inverse(restore, lambda primal: primal[:columns])


def _with_bounds_as_rows(
    program: Program, owner: Positions, period: Positions
) -> tuple[Program, Positions, Positions]:
    """The owned columns keep only bounds of 0. Also each new row's column, and each row's owner."""
    periods = period.max() + 1
    block = np.where(owner >= 0, owner * periods + period, -1)
    row_owner = rows_within(program, block, np.full(block.max() + 1, -1)) // periods
    below, above = (
        (owner >= 0) & np.isfinite(bound) & (bound != 0) for bound in (program.lower, program.upper)
    )
    bounded = np.append(np.flatnonzero(below), np.flatnonzero(above))
    entries = np.ones(len(bounded)), bounded, np.arange(len(bounded) + 1)
    grown = program.with_rows(
        sparse.csr_array(entries, shape=(len(bounded), program.columns)),
        np.append(program.lower[below], np.full(above.sum(), -np.inf)),
        np.append(np.full(below.sum(), np.inf), program.upper[above]),
    )
    lower, upper = np.where(below, -np.inf, program.lower), np.where(above, np.inf, program.upper)
    return replace(grown, lower=lower, upper=upper), bounded, np.append(row_owner, owner[bounded])


def _unrounded(factors: Array, known: Array) -> Array:
    """Make factors equal that differ by rounding alone, and equal to a known one if it is near."""
    values = np.unique(np.append(factors, known))
    starts = np.diff(values, prepend=-np.inf) > _ROUNDING * np.abs(values)
    group, standard = starts.cumsum() - 1, values[starts]
    standard[group[np.searchsorted(values, known)]] = known
    return standard[group[np.searchsorted(values, factors)]]
