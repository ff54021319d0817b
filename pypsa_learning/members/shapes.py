"""From a technology's rates, stages and floor to its curve in each period."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from pypsa_learning.curves.curve import Array, Shape, shape_of
from pypsa_learning.curves.period_curves import PeriodCurves
from pypsa_learning.curves.piecewise_power import (
    PiecewisePower,
    PowerTerm,
    scaled,
    staged_power,
    with_floor,
)
from pypsa_learning.parameters.schema import Technology

if TYPE_CHECKING:
    from pypsa_learning.members.curves import CurveEntry


def shape_for(technology: Technology, progress: float = 1.0) -> PiecewisePower:
    """m(r) in a period whose T_p is `progress`; NaN stands for one before `from_year`."""
    return PiecewisePower.of(_terms_of(technology, progress))


def period_curves(curves: list[CurveEntry]) -> PeriodCurves:
    reference = np.array([[curve.timeline.reference] for curve in curves])
    start, growth = np.stack([c.timeline.pricing(c.technology.lag) for c in curves], axis=1)
    priced = PeriodCurves(_shapes(curves, start / reference), reference, start, growth)
    for k, technology in enumerate(curve.technology for curve in curves):
        if technology.packages and not technology.beyond_own_build:
            # With a lag, all packages of a period pay the price at an earlier edge.
            first_unit = technology.package_price == "first_unit" or technology.lag > 0
            priced = priced.in_packages(k, technology.packages, first_unit)
    return priced


def curvature_ratios(curve: CurveEntry) -> Array:
    """For each period, a bound on how many times as much the next one bends: equation (17)."""
    technology, timeline = curve.technology, curve.timeline
    progress, retention = timeline.progress[timeline.past :], timeline.retention[timeline.past :]
    ratios = np.ones(len(progress))
    exponents = [_exponents(technology, rate) for rate in technology.rates]
    steepest = min(stages[0] for stages in exponents)
    ratios[:-1] = progress[1:] / progress[:-1] * retention[1:] ** steepest
    if technology.floor_mode == "clip" and technology.floor:
        # The next period's curve can still fall where this one's lies flat on the floor.
        ratios[ratios > 1] = np.inf
    if technology.forgetting:
        ratios[:-1] *= retention[1:] * max(map(_flattening, exponents))
    before = np.isnan(progress)
    ratios[:-1][before[:-1]] = np.where(before[1:], 0, np.inf)[before[:-1]]
    return ratios


def _flattening(exponents: list[float]) -> float:
    """How many times as steep as the last stage the first is."""
    if exponents[0] == exponents[-1]:
        return 1.0
    return exponents[0] / exponents[-1] if exponents[-1] else math.inf


def _shapes(curves: list[CurveEntry], relative_start: Array) -> Shape | PiecewisePower:
    progress = np.array([c.timeline.progress[c.timeline.past :] for c in curves])
    technologies = [curve.technology for curve in curves]
    plain = all(len(t.rates) == 1 and not (t.stages or t.forgetting) for t in technologies)
    if plain and (progress == 1).all():
        shapes = [shape_of(next(iter(t.rates)), t.floor, t.floor_mode) for t in technologies]
        return Shape(*np.array(shapes).T[:, :, None])
    rows = zip(technologies, progress.tolist(), strict=True)
    return PiecewisePower.stacked(
        [[_terms_of(t, T) for T in row] for t, row in rows], relative_start
    )


def _terms_of(technology: Technology, progress: float) -> list[PowerTerm]:
    """The mean of the rates' curves: equation (8)."""
    if math.isnan(progress):
        return [PowerTerm(1.0)]
    doublings = [stage.doublings for stage in technology.stages or ()]
    floor, terms = (technology.floor, technology.floor_mode == "clip"), []
    for rate, probability in technology.rates.items():
        power = list(staged_power(_exponents(technology, rate), doublings))
        terms += scaled(with_floor(scaled(power, progress), *floor), probability)
    return terms


def _exponents(technology: Technology, final_rate: float) -> list[float]:
    rates = [*(stage.learning_rate for stage in technology.stages or ()), final_rate]
    return [shape_of(rate, technology.floor, technology.floor_mode).exponent for rate in rates]
