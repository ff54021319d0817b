"""Forecast costs from their history, after Lafond et al. (2018).

Log cost is a random walk whose drift is proportional to the growth of log experience, and to
the change in the logarithm of each control. Users reach this through the methods of `Fit`.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import stats

from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import LearningError
from pypsa_learning.parameters.files.history_file import is_date, read_times

_AUTOCORRELATION = 0.19
"""How alike successive shocks to the cost are. One history is too short to estimate its own."""
LEAST_ROWS = 5
_ROUNDING = 1e-9


@dataclass(frozen=True)
class CostHistory:
    """Observations in the order of time, of which those with a gap have NaN."""

    time: Array
    """Years if the history is `dated`, or else the numbers of its rows."""
    experience: Array
    cost: Array
    controls: Array
    """A column for each further factor of cost."""
    dated: bool
    floor: float

    @classmethod
    def of(cls, rows: pd.DataFrame, floor: float) -> CostHistory:
        """From a table of `cost`, `experience` and any controls, with NaN for unusable values."""
        years = None
        if _calendar_years(rows.dropna().index) is not None:
            # A blank line or a note under the table has no year.
            rows = rows.dropna() if _calendar_years(rows.index) is None else rows
            years = _calendar_years(rows.index)
        elif odd := _undated(rows.dropna().index):
            raise LearningError(
                f"The rows are labelled by dates, but {odd[0]!r} is none. Write it as 2015-12-31."
            )
        time = times_of(rows)
        order = np.argsort(time, kind="stable")
        experience, cost = (rows[key].to_numpy()[order] for key in ("experience", "cost"))
        controls = rows.drop(columns=["experience", "cost"]).to_numpy(dtype=float)[order]
        history = cls(time[order], experience, cost, controls, years is not None, floor)
        history.observed.check(rows.index[order][history.usable])
        return history

    @property
    def usable(self) -> NDArray[np.bool_]:
        return np.isfinite(self.experience * self.cost) & np.isfinite(self.controls).all(axis=1)

    @property
    def observed(self) -> CostHistory:
        return self.take(self.usable)

    @property
    def step(self) -> float:
        """The usual time between two rows."""
        return float(np.quantile(np.diff(np.unique(self.time)), 0.5, method="lower"))

    @property
    def log_factors(self) -> Array:
        """By row: the logarithm of experience, and then that of each control."""
        return np.log(np.column_stack([self.experience, self.controls]))

    def take(self, rows: Any) -> CostHistory:
        columns = "time", "experience", "cost", "controls"
        return replace(self, **{name: getattr(self, name)[rows] for name in columns})

    def check(self, labels: pd.Index) -> None:
        if len(twice := labels[1:][np.diff(self.time) == 0]):
            raise LearningError(
                f"A forecast needs one row for each year, but {twice[0]} has several. "
                "Keep one of them, or their mean."
            )
        if len(falls := np.flatnonzero(np.diff(self.experience) < 0)):
            before, after = self.experience[falls[0] : falls[0] + 2]
            raise LearningError(
                f"experience falls from {before:g} to {after:g} at {labels[falls[0] + 1]}. "
                "A forecast needs cumulative production, not each year's, in the order of time."
            )


@dataclass(frozen=True)
class Forecast:
    """The distribution of the cost at some later steps."""

    start: float
    """The last cost observed, less the floor."""
    floor: float
    growth: Array
    """How much the logarithm of experience has grown since then."""
    drift: Array
    """The median change in the logarithm of the cost above the floor."""
    spread: Array
    """The scale of that change, under Student's t with `freedom` degrees of freedom."""
    freedom: int

    def quantile(self, probability: float) -> Array:
        return self.floor + self.start * np.exp(self.log_change(probability))

    def log_change(self, probability: float) -> Array:
        return self.drift + self.spread * stats.t.ppf(probability, self.freedom)

    def interval(self, confidence: float) -> tuple[Array, Array]:
        if not 0 < confidence < 1:
            raise LearningError(
                f"confidence must lie between 0 and 1, as 0.95 does, not {confidence}."
            )
        return self.quantile((1 - confidence) / 2), self.quantile((1 + confidence) / 2)


def look_ahead(history: CostHistory, given: Any) -> tuple[pd.Series, Forecast]:
    """The coming experience with its labels, and the forecast along it at the last controls."""
    past = history.observed
    path = _coming_experience(given, past.experience[-1])
    time = _calendar_years(path.index) if history.dated else None
    if time is None:
        # Last rows that lack only their cost are time gone by, unless the path covers them.
        gone_by = history.time[history.experience < path.iloc[0]].max(initial=past.time[-1])
        steps = np.arange(1, len(path) + 1)
        time = gone_by + history.step * steps
        if not isinstance(given, pd.Series | Mapping):
            whole_years = history.dated and not (time % 1).any()
            labels = (time.astype(int), "year") if whole_years else (steps, "step")
            path.index = pd.Index(labels[0], name=labels[1])
    elif (np.diff(time, prepend=past.time[-1]) <= 0).any():
        raise LearningError(
            f"The years of a forecast must rise, from after the last observation in "
            f"{past.time[-1]:g}. Leave out the earlier ones."
        )
    factors = np.tile(past.log_factors[-1], (len(path), 1))
    factors[:, 0] = np.log(path)
    return path, _forecast(past, history.step, time, factors)


def hindcast(history: CostHistory, confidence: float, horizon: int) -> float:
    """The share of outcomes inside the forecasts made from each earlier part of the history."""
    if not horizon >= 1:
        raise LearningError(f"horizon must be 1 step or more, not {horizon}.")
    rows, step, inside = history.observed, history.step, list[bool]()
    least = LEAST_ROWS + rows.controls.shape[1]
    for known in range(least, len(rows.time)):
        past, later = rows.take(slice(known)), rows.take(slice(known, None))
        later = later.take((later.time - past.time[-1]) / step < horizon + 0.5)
        if can_be_told_apart(past.log_factors):
            low, high = _forecast(past, step, later.time, later.log_factors).interval(confidence)
            slack = _ROUNDING * later.cost
            inside.extend((low - slack <= later.cost) & (later.cost <= high + slack))
    if not inside:
        raise LearningError(
            f"The history is too short for a hindcast, which needs {least} rows to forecast "
            f"from and one more within {horizon} steps. It has {len(rows.time)}: add rows."
        )
    return float(np.mean(inside))


def implied_rates(ahead: Forecast, count: int) -> dict[float, float]:
    """The rates that end at Gauss-Hermite quantiles of the last step, with their weights."""
    if not isinstance(count, int | np.integer) or not 1 <= count <= 15:
        raise LearningError(f"count must be a whole number from 1 to 15, not {count!r}.")
    if not ahead.growth[-1] > 0:
        raise LearningError("Rates need experience that grows beyond the last observation.")
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    rates: dict[float, float] = {}
    for node, weight in zip(nodes[::-1], weights / weights.sum(), strict=True):
        exponent = min(ahead.log_change(stats.norm.cdf(node))[-1] / ahead.growth[-1], 0)
        rate = min(round(float(1 - 2**exponent), 3), 0.999)
        rates[rate] = rates.get(rate, 0.0) + float(weight)
    return rates


def can_be_told_apart(log_factors: Array) -> bool:
    """Whether every column changes down the rows, and none just as the others do."""
    changes = log_factors - log_factors[-1]
    sizes = np.linalg.norm(changes, axis=0)
    return bool(sizes.min() > _ROUNDING and np.linalg.cond(changes / sizes) < 1e4)


def times_of(rows: pd.DataFrame) -> Array:
    """Each row's year, or without years its number, counted from the oldest."""
    # Dates that leave a doubt stop a forecast, but not a fit.
    with suppress(LearningError):
        if (years := _calendar_years(rows.index)) is not None:
            return years
    numbers = np.arange(len(rows), dtype=float)
    return numbers[::-1] if _is_newest_first(rows.dropna()) else numbers


def _forecast(past: CostHistory, step: float, time: Array, log_factors: Array) -> Forecast:
    """The cost at later times and factors, from a history without gaps.

    A change that spans k steps has k times the variance, and is weighted to match.
    """
    weights = np.sqrt(step / np.diff(past.time))
    x = weights[:, None] * np.diff(past.log_factors, axis=0)
    y = weights * np.diff(np.log(past.cost - past.floor))
    to_exponents, freedom = np.linalg.pinv(x), len(x) - x.shape[1]
    exponents = to_exponents @ y
    variance = ((y - x @ exponents) ** 2).sum() / freedom
    variance *= (1 + _AUTOCORRELATION) ** 2 / (1 + _AUTOCORRELATION**2)
    steps, change = (time - past.time[-1]) / step, log_factors - past.log_factors[-1]
    of_exponents = ((change @ (to_exponents @ to_exponents.T)) * change).sum(axis=1)
    return Forecast(
        start=past.cost[-1] - past.floor,
        floor=past.floor,
        growth=change[:, 0],
        drift=change @ exponents,
        spread=np.sqrt(variance * (steps + of_exponents)),
        freedom=freedom,
    )


def _calendar_years(index: pd.Index) -> Array | None:
    """The years that an index holds, as dates, numbers or text; None if it holds other labels."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if index.inferred_type in ("string", "date"):
        times = read_times({f"row {i + 1}": label for i, label in enumerate(index)})
        if set(map(type, times)) in ({int}, {pd.Timestamp}):
            index = pd.Index(times)
    if isinstance(index, pd.DatetimeIndex):
        in_months = not (12 * index.year + index.month).has_duplicates
        part = (index.month - 1) / 12 if in_months else (index.day_of_year - 1) / 366
        return None if index.hasnans else np.asarray(index.year + part, dtype=float)
    if isinstance(index, pd.MultiIndex):
        return None
    years = np.asarray(pd.to_numeric(index.to_series(), errors="coerce"), dtype=float)
    return years if ((years > 1000) & (years < 3000)).all() else None


def _undated(index: pd.Index) -> list[Any]:
    """The labels that are no dates, if most are."""
    odd = [label for label in index if not is_date(label)]
    return odd if len(odd) < len(index) / 2 else []


def _is_newest_first(rows: pd.DataFrame) -> bool:
    """Without years, a table that runs backwards shows it by a cost that rises down its rows."""
    falling = rows["experience"].is_monotonic_decreasing
    return bool(falling and len(rows) and rows["cost"].iloc[0] < rows["cost"].iloc[-1])


def _coming_experience(given: Any, last: float) -> pd.Series:
    if not isinstance(given, pd.Series | Mapping) and np.ndim(given) > 1:
        raise LearningError("experience must be one column: a number for each coming step.")
    path = pd.to_numeric(pd.Series(given, dtype=object), errors="coerce").astype(float)
    if path.empty or not np.isfinite(path).all():
        raise LearningError("experience needs a finite number for each coming step, with no gaps.")
    reached = np.append(last, path)
    if len(falls := np.flatnonzero(np.diff(reached) < -_ROUNDING * last)):
        raise LearningError(
            f"experience falls from {reached[falls[0]]:g} to {reached[falls[0] + 1]:g} in step "
            f"{falls[0] + 1}. Give cumulative experience, including the history's {last:g}."
        )
    return path
