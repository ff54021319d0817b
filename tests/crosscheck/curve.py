"""The curve m of docs/formulation.md, and its means by quadrature."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

NODES, NODE_WEIGHTS = np.polynomial.legendre.leggauss(24)


@dataclass(frozen=True)
class Branch:
    """The curve of one rate: floor + the highest of factor * r ** exponent over the laws."""

    probability: float
    floor: float
    laws: list

    def at(self, r):
        return self.floor + np.max([factor * r**exponent for factor, exponent in self.laws], axis=0)

    def kinks(self):
        pairs = itertools.combinations(self.laws, 2)
        logs = [math.log(f / g) / (c - b) for (f, b), (g, c) in pairs if b != c]
        return [math.exp(log) for log in logs if abs(log) < 100]


class Curve:
    """m as a function of r = E / E_ref, in a period whose trend and research give `progress`."""

    def __init__(self, t, progress):
        rates = t["learning_rate"]
        rates = rates if isinstance(rates, dict) else {rates: 1.0}
        self.branches = [_branch(t, rate, chance, progress) for rate, chance in rates.items()]

    def at(self, r):
        return sum(branch.probability * branch.at(r) for branch in self.branches)

    def mean(self, start, one, other=0.0):
        """The mean of m(start + x + y), with x from 0 to `one` and y from 0 to `other`."""
        short, long = sorted([max(one, 0.0), max(other, 0.0)])
        if long < 1e-9 * start:
            return float(self.at(start))
        kinks = [r - start for branch in self.branches for r in branch.kinks()]
        steps = np.unique(np.clip([0, short, long, short + long, *kinks], 0, short + long))
        edges = np.log1p(steps / start)
        half = np.diff(edges)[:, None] / 2
        grown = start * np.expm1(edges[:-1, None] + half * (1 + NODES))
        density = np.minimum(np.minimum(grown, short + long - grown), short) if short else 1.0
        weights = half * NODE_WEIGHTS * (start + grown) * density
        return float((weights * self.at(start + grown)).sum() / weights.sum())


def _branch(t, rate, probability, progress):
    floor, clipped = t.get("floor", 0.0), t.get("floor_mode") == "clip"
    stages = [(stage["learning_rate"], stage["doublings"]) for stage in t.get("stages", [])]
    laws, level, doublings = [], progress * (1 if clipped else 1 - floor), 0.0
    # As the rates never rise, each stage's power law is the highest of them within its stage.
    for stage_rate, length in [*stages, (rate, 0)]:
        exponent = _exponent(stage_rate, floor, t.get("floor_mode"))
        laws.append((level * 2 ** (-exponent * doublings), exponent))
        level, doublings = level * 2 ** (exponent * length), doublings + length
    if clipped:
        return Branch(probability, 0.0, [*laws, (floor, 0.0)] if floor else laws)
    return Branch(probability, floor, laws)


def _exponent(rate, floor, mode):
    if mode == "same_doubling":
        return math.log2(1 - rate / (1 - floor))
    return math.log2(1 - rate) / (1 - floor if mode == "same_slope" else 1)
