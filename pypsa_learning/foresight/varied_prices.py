"""Further cuts from one LP, by varying its prices.

A cut is exact at the step's own capacities, but it pays every further unit the same rent. With more
capacity, peaks would flatten and limits such as a CO2 cap would loosen. Any duals give a true cut,
so such prices are guessed, and the bound takes those that help.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product

import numpy as np

from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.program import Program
from pypsa_learning.methods.proof.least_rents import with_least_rents
from pypsa_learning.presolve.blocks import private_rows
from pypsa_learning.presolve.reduction import Layout
from pypsa_learning.settings import LIMIT_PRICES, PEAKS_CUT, PRICE_LEVELS


def varied_duals(program: Program, layout: Layout, duals: Array, units: Array) -> Iterator[Array]:
    """`units` are those of the scaled rows. Rents are left at 0, for the repair to set."""
    asset = private_rows(program, layout.capacity, np.arange(program.columns))
    is_balance = program.row_lower == program.row_upper
    is_balance &= abs(program.matrix) @ layout.operating > 0
    loads, prices = abs(program.row_lower[is_balance] * units[is_balance]), duals / units
    if not abs(prices[is_balance]) @ loads > 0:
        return
    # What stored energy is worth at other prices takes an LP.
    is_storage = np.isin(layout.capacity, asset[is_balance])
    storage = np.where(is_storage, layout.capacity, -1)
    on_limits = np.where(asset < 0, duals, 0)
    for cut in PEAKS_CUT:
        cap = _cap(abs(prices[is_balance]), loads, 1 - cut)
        flatter = units * np.clip(prices, -cap, cap) / (1 - cut)
        flatter = with_least_rents(program, storage, layout.operating, flatter * is_balance)
        for level, limits in product(PRICE_LEVELS, LIMIT_PRICES):
            yield np.where(is_balance, level * flatter, limits * on_limits)


def _cap(prices: Array, loads: Array, share: float) -> float:
    """The highest price at which the loads would pay this share of what they do."""
    order = np.argsort(prices)
    prices, loads = np.append(0, prices[order]), np.append(0, loads[order])
    paid = np.cumsum(prices * loads) + prices * (loads.sum() - np.cumsum(loads))
    return float(np.interp(share * paid[-1], paid, prices))
