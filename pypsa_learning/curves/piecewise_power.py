"""Curves that are sums of powers on intervals: stages, mixtures of rates, and progress by year."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import exprel

from pypsa_learning.curves.curve import NARROW, Array

# No plan comes near this many doublings, and the square of such an experience is still finite.
MOST_DOUBLINGS = 300


class PowerTerm(NamedTuple):
    """coefficient * r ** exponent for r from `first` to below `last`, and 0 elsewhere."""

    coefficient: float
    exponent: float = 0.0
    first: float = 0.0
    last: float = math.inf


@dataclass(frozen=True)
class PiecewisePower:
    """m(r) as a sum of terms, which lie along the last axis. It has the methods of `Shape`."""

    coefficient: Array
    exponent: Array
    first: Array
    last: Array
    origin: Array
    """Where `integral` starts, without an axis of terms. Near the r in use, it loses no digits."""

    @classmethod
    def of(cls, terms: Sequence[PowerTerm]) -> PiecewisePower:
        """One curve, for any array of r."""
        coefficient, exponent, first, last = np.array(terms).T
        return cls(coefficient, exponent, first, last, np.array(1.0))

    @classmethod
    def stacked(cls, table: Sequence[Sequence[list[PowerTerm]]], origin: Array) -> PiecewisePower:
        """A curve for each entry of a table of curves by periods."""
        count = max(len(terms) for row in table for terms in row)
        padded = [[terms + [PowerTerm(0)] * (count - len(terms)) for terms in row] for row in table]
        coefficient, exponent, first, last = np.moveaxis(np.array(padded), -1, 0)
        return cls(coefficient, exponent, first, last, origin)

    def select(self, curves: slice, periods: Any) -> PiecewisePower:
        """Some curves and periods of a stacked table."""
        parts = self.coefficient, self.exponent, self.first, self.last, self.origin
        return PiecewisePower(*(part[curves, periods] for part in parts))

    def cost(self, r: Any) -> Array:
        """m(r)."""
        return self._terms(r).sum(axis=-1)

    def integral(self, r: Array) -> Array:
        """The integral of m from `origin` to r."""
        return self._between(self.origin, r, 0)

    def mean(self, r: Array, width: Array, moment: int = 0) -> Array:
        """The mean of m(t) * t ** moment for t from r to r + width."""
        end = r + width
        quotient = self._between(r, end, moment) / np.where(end > r, end - r, 1)
        return np.where(end > r, quotient, self.cost(r) * r**moment)

    def mean_integral(self, r: Array, width: Array) -> Array:
        """The mean of `integral` from r to r + width, by parts."""
        return self.integral(r + width) + r * self.mean(r, width) - self.mean(r, width, moment=1)

    def mean_slope(self, r: Array, width: Array) -> Array:
        """The derivative of `mean` with respect to r."""
        middle, wide = r + width / 2, width > NARROW * r
        slope = (self._terms(middle) * self.exponent).sum(axis=-1) / middle
        if not wide.any():
            return slope
        quotient = (self.cost(r + width) - self.cost(r)) / np.where(wide, width, 1)
        return np.where(wide, quotient, slope)

    def _terms(self, r: Any) -> Array:
        r = np.asarray(r, dtype=float)[..., None]
        inside = (self.first <= r) & ((r < self.last) | np.isinf(self.last))
        return np.where(inside, self.coefficient * r**self.exponent, 0)

    def _between(self, start: Array, end: Array, moment: int) -> Array:
        start, end = (np.clip(r[..., None], self.first, self.last) for r in (start, end))
        log, power = np.log1p((end - start) / start), self.exponent + moment + 1
        return (self.coefficient * start**power * log * exprel(power * log)).sum(axis=-1)


def staged_power(exponents: Sequence[float], doublings: Sequence[float]) -> Iterator[PowerTerm]:
    """P(r), with an exponent for each stage and one for all later doublings: equation (6)."""
    done, log_level = 0.0, 0.0
    for exponent, length in zip(exponents, [*doublings, math.inf], strict=True):
        last = 2.0 ** (done + length) if done + length < MOST_DOUBLINGS else math.inf
        first = 2.0**done if done else 0.0
        yield PowerTerm(2.0 ** (log_level - exponent * done), exponent, first, last)
        if math.isinf(last):
            return
        done, log_level = done + length, log_level + exponent * length


def with_floor(power: Sequence[PowerTerm], floor: float, clip: bool) -> list[PowerTerm]:
    """f + (1 - f) times a falling power, or the larger of the two: equation (5)."""
    if not floor:
        return list(power)
    if not clip:
        return [PowerTerm(floor), *scaled(power, 1 - floor)]
    meets = min(_falls_to(term, floor) for term in power)
    above = [term._replace(last=min(term.last, meets)) for term in power if term.first < meets]
    return above if math.isinf(meets) else [*above, PowerTerm(floor, first=meets)]


def scaled(terms: Sequence[PowerTerm], factor: float) -> list[PowerTerm]:
    return [term._replace(coefficient=factor * term.coefficient) for term in terms]


def _falls_to(term: PowerTerm, level: float) -> float:
    """The least r in a term's interval at which it is no higher than a level, or infinity."""
    if not (term.exponent and term.coefficient):
        return term.first if term.coefficient <= level else math.inf
    doublings = math.log2(level / term.coefficient) / term.exponent
    if doublings >= MOST_DOUBLINGS:
        return math.inf
    r = max(2.0**doublings if doublings > -MOST_DOUBLINGS else 0.0, term.first)
    return r if r < term.last else math.inf
