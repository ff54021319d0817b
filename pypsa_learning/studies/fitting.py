"""Estimate a learning rate from a history of costs."""

from __future__ import annotations

import logging
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import optimize, special, stats

from pypsa_learning.curves.curve import Array, Curve
from pypsa_learning.errors import raise_problems
from pypsa_learning.plots.history import plot_history

logger = logging.getLogger(__name__)

_AUTOCORRELATIONS = np.linspace(-0.9, 0.99, 64)
LEAST_ROWS, MOST_ROWS = 5, 5000


@dataclass(frozen=True, repr=False)
class Fit:
    """An experience curve fitted to a history.

    Attributes
    ----------
    learning_rate
        The cost reduction per doubling, of the part above the floor.
    confidence_interval
        Its lower and upper end, allowing for autocorrelated errors.
    confidence
        The level of that interval.
    floor
        The floor, as a fraction of `initial_cost`.
    initial_cost, initial_experience
        The fitted cost at the largest experience observed, and that experience.
    observations, dropped
        How many rows were used, and how many had a gap or a value of 0 or less.
    data
        The rows that were used.
    """

    learning_rate: float
    confidence_interval: tuple[float, float]
    confidence: float
    floor: float
    initial_cost: float
    initial_experience: float
    observations: int
    dropped: int
    data: pd.DataFrame = field(compare=False)

    @property
    def curve(self) -> Curve:
        """The curve from the last observation on."""
        return Curve(self.learning_rate, self.initial_experience, self.floor)

    def plot(self, ax: Axes | None = None) -> Axes:
        """The history and the fitted curve on logarithmic axes."""
        experience = np.geomspace(self.data["experience"].min(), self.initial_experience, 200)
        power = (experience / self.initial_experience) ** np.log2(1 - self.learning_rate)
        fitted = pd.Series(self.initial_cost * (self.floor + (1 - self.floor) * power), experience)
        return plot_history(
            self.data, fitted, self.floor * self.initial_cost, self._rate_text(), ax
        )

    def __repr__(self) -> str:
        floor = f", floor {self.floor:.3g}" if self.floor else ""
        rows = f"{self.observations} rows used, {self.dropped} dropped"
        return f"Fit: {self._rate_text()}{floor}; {rows}"

    def _rate_text(self) -> str:
        low, high = self.confidence_interval
        interval = f"{self.confidence:.0%} interval {low:.1%} to {high:.1%}"
        return f"learning rate {self.learning_rate:.1%} ({interval})"


def fit(
    *, cost: Any, experience: Any, floor: bool | float = False, confidence: float = 0.95
) -> Fit:
    """Fit cost = floor + a * experience ** b by least squares on logarithms.

    Parameters
    ----------
    cost, experience
        Unit costs and cumulative production. Two Series are matched by their index.
    floor
        True to estimate a floor, or the floor as a cost.
    confidence
        The level of the interval.
    """
    data, dropped = _clean(cost, experience)
    problems = []
    if not LEAST_ROWS <= len(data) <= MOST_ROWS or data["experience"].nunique() < 3:
        problems.append(
            f"A fit needs {LEAST_ROWS} to {MOST_ROWS} rows with positive cost and differing "
            f"experience, but there are {len(data)}, after {dropped} were dropped."
        )
    if not 0 < confidence < 1:
        problems.append(f"confidence must lie between 0 and 1, as 0.95 does, not {confidence}.")
    if not isinstance(floor, bool) and not 0 <= floor < data["cost"].min():
        problems.append(
            "floor must be a cost from 0 to below the lowest one, or True to estimate it."
        )
    raise_problems(problems)
    last, lowest = float(data["experience"].max()), float(data["cost"].min())
    x, y = np.log(data["experience"].to_numpy() / last), np.log(data["cost"].to_numpy() / lowest)
    solution = _least_squares(x, y, None if floor is True else floor / lowest)
    level, exponent = solution.x[:2]
    least = solution.x[2] if floor is True else floor / lowest
    half_width = _half_width(solution.jac, solution.fun, confidence)
    low, rate, high = (float(1 - 2 ** (exponent + step)) for step in (half_width, 0, -half_width))
    now = float(least + np.exp(level))
    data.attrs = {
        "cost": getattr(cost, "name", None),
        "experience": getattr(experience, "name", None),
    }
    return Fit(
        rate, (low, high), confidence, float(least / now), now * lowest, last, len(x), dropped, data
    )


def _clean(cost: Any, experience: Any) -> tuple[pd.DataFrame, int]:
    columns = {"cost": cost, "experience": experience}
    if any(np.ndim(column) != 1 for column in columns.values()):
        raise_problems(["cost and experience must each be one column of numbers."])
    if not all(isinstance(column, pd.Series) for column in columns.values()):
        if len(cost) != len(experience):
            raise_problems(["cost and experience differ in length. Give one value of each a row."])
        columns = {key: list(column) for key, column in columns.items()}
    given = pd.DataFrame(columns).apply(pd.to_numeric, errors="coerce").astype(float)
    data = given[(np.isfinite(given) & (given > 0)).all(axis=1)]
    steps = np.diff(data["experience"])
    if (steps < 0).any() and (steps > 0).any():
        logger.warning("experience both rises and falls. Check that it is cumulative production.")
    return data.sort_values("experience", kind="stable"), len(given) - len(data)


def _least_squares(x: Array, y: Array, floor: float | None) -> Any:
    """The level and exponent, and unless it is given the floor, in units of the lowest cost."""

    def residuals(parameters: Array) -> Array:
        least = parameters[2] if floor is None else floor
        return np.log(least + np.exp(parameters[0] + parameters[1] * x)) - y

    start = [*np.polyfit(x, y, 1)[::-1], 0.1][: 3 if floor is None else 2]
    bounds = np.array([[-np.inf, -np.inf, 0], [np.inf, np.inf, np.inf]])[:, : len(start)]
    return optimize.least_squares(residuals, start, "3-point", bounds, ftol=1e-14, xtol=1e-14)


def _half_width(design: Array, residuals: Array, confidence: float) -> float:
    """Of the exponent's interval, for errors that follow an AR(1) process.

    Short histories say little about the autocorrelation, so the interval averages over it,
    weighted by its restricted likelihood.
    """
    count, parameters = design.shape
    freedom, to_exponent = count - parameters, np.linalg.pinv(design)[1]
    if np.abs(residuals).max() < 1e-9:
        return 0.0
    by_lag = np.correlate(to_exponent, to_exponent, "full")
    lags = np.abs(np.arange(1 - count, count))
    log_weights, scales = [], []
    for rho in _AUTOCORRELATIONS:
        both = np.column_stack([design, residuals])
        white = np.vstack([np.sqrt(1 - rho**2) * both[:1], both[1:] - rho * both[:-1]])
        diagonal = np.maximum(np.abs(np.diag(np.linalg.qr(white, mode="r"))), 1e-300)
        logs = np.log(diagonal)
        log_weights.append(np.log(1 - rho**2) / 2 - logs[:-1].sum() - freedom * logs[-1])
        variance = diagonal[-1] ** 2 / freedom / (1 - rho**2)
        scales.append(np.sqrt(variance * (by_lag @ rho**lags)))
    weights = special.softmax(log_weights)

    def shortfall(width: float) -> float:
        return float(
            weights @ (2 * stats.t.cdf(width / np.array(scales), freedom) - 1) - confidence
        )

    return float(optimize.brentq(shortfall, 0, 1e6 * max(scales)))
