"""A plane below all that a curve with a lag of one period costs: equations (22) to (24).

Over many periods, the products x_p M_p relax weakly one by one. A purchase can move to the next
period at little cost, so no x_p gets a narrow range. Their sum is less free: experience takes
purchases, and a steep *ramp* has to make them before the price has fallen.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from pypsa_learning.curves.cost_model import DRIVER, CostModel, shift_back
from pypsa_learning.curves.curve import Array, PeriodCurves
from pypsa_learning.formulation.program import Box
from pypsa_learning.settings import MOST_RAMP_ERROR

# The curve is tabled at this many drivers, up to that many times the plan's. A coarser or shorter
# table only weakens the plane.
_POINTS, _REACH = 2000, 4
# A gain below this share of the largest may be a solver's noise.
_NOISE = 1e-3


class Plane(NamedTuple):
    """A curve costs at least level + slopes . its state."""

    curve: int
    slopes: Array
    level: float

    def at(self, state: Array) -> float:
        return self.level + float((self.slopes * state[:, self.curve]).sum())


@dataclass(frozen=True)
class Ramp:
    """What gives one curve its plane on any box. That is closest at the plan it was made for."""

    curve: int
    curves: PeriodCurves
    surplus: Array
    """For each period, s_p - alpha_p (y_p - y_{p-1}) as slopes in the curve's state."""
    weight: Array
    later_weight: Array
    """Omega and omega' of equation (22)."""
    drivers: Array
    values: Array
    """F_p at those drivers, by period. It is straight between them, and flat beyond."""
    planned: Array
    slopes: Array
    """Of each F_p at the planned driver."""
    constant: float

    @classmethod
    def of(cls, model: CostModel, k: int, state: Array, lasting: bool) -> Ramp:
        """If `lasting`, a purchase brings experience in all later periods too, as by its output.

        The plane is true only where no surplus is negative, until `allowing` says otherwise.
        """
        model, (driver, spend) = model.only(k), state[:, k]
        weight, years, same = model.spend_weight[0], model.years_counted[0], np.eye(len(driver))
        to_stock = (np.tri(len(driver)) if lasting else same) * (weight > 0)
        to_gain = same - np.eye(len(driver), k=-1)
        years = np.where(years > 0, years, 1)
        yearly = to_gain @ driver / years
        grows = yearly > _NOISE * yearly.max()
        need = max(((to_stock @ spend)[grows] / yearly[grows]).min(), 0) / years
        surplus = np.stack([-need[:, None] * to_gain, to_stock], axis=1)
        if lasting:
            weight = np.minimum.accumulate(np.where(weight > 0, weight, weight.max()))
        later = lasting * shift_back(weight)

        drivers, area, root = _tables(model.curves, _REACH * driver[-1])
        pace = _each_at(driver, drivers, root) - _each_at(np.append(0, driver[:-1]), drivers, root)
        on_pace = need * (weight + later) * pace
        so_far = (need * (weight - later))[:, None] * area + on_pace[:, None] * root
        values = so_far - shift_back(so_far.T).T
        cell = np.searchsorted(drivers[1:], driver)
        slopes = np.diff(values)[np.arange(len(driver)), cell] / np.diff(drivers)[cell]
        constant = -float(on_pace @ pace) / 2
        table = drivers, values, driver, slopes
        return cls(k, model.curves, surplus, weight, later, *table, constant)

    def allowing(self, least_surplus: Array) -> Ramp:
        """Lowered, so that it is true wherever each period has this surplus."""
        dearest = self.weight * self.curves.cost(np.zeros((1, len(self.weight))))[0]
        lacking = np.where(dearest > 0, np.minimum(least_surplus, 0), 0)
        return replace(self, constant=self.constant + float(dearest @ lacking))

    def plane(self, box: Box) -> Plane:
        """Equations (23) and (24), summed over the periods."""
        lower, upper = box.lower[DRIVER, self.curve], box.upper[DRIVER, self.curve]
        before = np.append(0, upper[:-1])[None]
        lowest = (self.weight - self.later_weight) * self.curves.mean_or_limit(before, before)[0]
        slopes = np.tensordot(lowest, self.surplus, 1)
        own, levels = self._lines(lower, upper)
        slopes[DRIVER] += own
        return Plane(self.curve, slopes, self.constant + float(levels.sum()))

    def _lines(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Below each F_p, with the slope of its tangent or its chord: the higher at the plan."""
        endless = np.isinf(upper)
        ends = np.stack([lower, np.where(endless, lower, upper)])
        at_ends = np.stack([_each_at(end, self.drivers, self.values) for end in ends])
        chord = (at_ends[1] - at_ends[0]) / np.where(ends[1] > lower, ends[1] - lower, np.inf)
        # Over an endless range, only a line that does not rise stays below.
        slopes = np.minimum([self.slopes, chord], np.where(endless, 0, np.inf))
        inside = (lower[:, None] < self.drivers) & (self.drivers < upper[:, None])
        heights = self.values - slopes[..., None] * self.drivers
        levels = np.min(heights, axis=-1, initial=np.inf, where=inside)
        levels = np.minimum(levels, (at_ends - slopes[:, None] * ends).min(axis=1))
        higher = (levels + slopes * self.planned.clip(lower, upper)).argmax(axis=0)
        return np.choose(higher, slopes), np.choose(higher, levels)


def close_ramps(
    model: CostModel, state: Array, least_of: Callable[[int, Array], Array]
) -> list[Ramp]:
    """The ramps whose planes come close to the cost of a state.

    `least_of` proves a lower bound on each of some linear functions of a curve's state.
    """
    fits = (model.lag == 1) & ~model.by_record & model.only_falls.all(axis=1)
    fits &= state[DRIVER, :, -1] > _NOISE * model.curves.start.min(axis=1)
    fits[list(model.curves.packages)] = False
    found = []
    for k, lasting in product(np.flatnonzero(fits).tolist(), (False, True)):
        ramp = Ramp.of(model, k, state, lasting)
        # The first check spares the LPs of most.
        if _is_close(ramp, model, state):
            ramp = ramp.allowing(least_of(k, ramp.surplus))
            if _is_close(ramp, model, state):
                found.append(ramp)
    return found


def _is_close(ramp: Ramp, model: CostModel, state: Array) -> bool:
    """Even in a box so wide that all surplus counts at the curve's floor."""
    own, curve = state[:, ramp.curve], model.only(ramp.curve)
    floor, cost = curve.curves.limit, curve.cost(own[:, None])
    bound = ramp.constant + _each_at(own[DRIVER], ramp.drivers, ramp.values).sum()
    bound += (ramp.weight - ramp.later_weight) * floor[0] @ np.tensordot(ramp.surplus, own)
    at_floor = np.vdot(curve.prices_at(floor), own)
    return bool(cost - bound < MOST_RAMP_ERROR * (cost - at_floor))


def _tables(curves: PeriodCurves, most: float) -> tuple[Array, Array, Array]:
    """Drivers from 0, and by period the sums of m and of the root of -m' up to each.

    Each step takes the value at its end, which is its least.
    """
    start = curves.start.min()
    drivers = start * (np.geomspace(1, 1 + most / start, _POINTS) - 1)
    at = np.broadcast_to(drivers[:, None, None], (_POINTS, *curves.start.shape))
    steps, fall = np.diff(drivers, prepend=0), np.maximum(-curves.slope(at), 0)
    area, root = ((part[:, 0].T * steps).cumsum(axis=1) for part in (curves.cost(at), fall**0.5))
    return drivers, area, root


def _each_at(places: Array, drivers: Array, tables: Array) -> Array:
    """Each period's table at that period's place."""
    return np.array([np.interp(y, drivers, table) for y, table in zip(places, tables, strict=True)])
