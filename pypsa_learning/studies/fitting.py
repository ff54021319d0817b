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
from pypsa_learning.plots.history import plot_fan, plot_history
from pypsa_learning.studies import forecasting
from pypsa_learning.studies.forecasting import LEAST_ROWS, CostHistory

logger = logging.getLogger(__name__)

_AUTOCORRELATIONS = np.linspace(-0.9, 0.99, 64)
MOST_ROWS = 5000
_FAN = (0.95, 0.8, 0.5)


@dataclass(frozen=True, repr=False)
class Fit:
    """An experience curve fitted to a history.

    Attributes
    ----------
    learning_rate
        The cost reduction per doubling, of the part above the floor.
    confidence_interval
        Its lower and upper end, allowing for autocorrelated errors. It describes the past, and
        is far too narrow for the future: use `forecast` for that.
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
    _given: pd.DataFrame | None = field(default=None, compare=False)
    _stated_floor: float = field(default=0.0, compare=False)

    @property
    def curve(self) -> Curve:
        """The curve from the last observation on.

        Examples
        --------
        >>> import pypsa_learning
        >>> history = pypsa_learning.fit(
        ...     cost=[100, 82, 63, 52, 40, 33, 26], experience=[1, 2, 4, 8, 16, 32, 64]
        ... )
        >>> round(history.curve.learning_rate, 2)
        0.2
        """
        return Curve(self.learning_rate, self.initial_experience, self.floor)

    def plot(self, ax: Axes | None = None) -> Axes:
        """The history and the fitted curve on logarithmic axes.

        Examples
        --------
        >>> import pypsa_learning
        >>> history = pypsa_learning.fit(
        ...     cost=[100, 82, 63, 52, 40, 33, 26], experience=[1, 2, 4, 8, 16, 32, 64]
        ... )
        >>> history.plot().get_ylabel()
        'Unit cost'
        """
        experience = np.geomspace(self.data["experience"].min(), self.initial_experience, 200)
        power = (experience / self.initial_experience) ** np.log2(1 - self.learning_rate)
        fitted = pd.Series(self.initial_cost * (self.floor + (1 - self.floor) * power), experience)
        return plot_history(
            self.data, fitted, self.floor * self.initial_cost, self._rate_text(), ax
        )

    def forecast(self, experience: Any, confidence: float = 0.95) -> pd.DataFrame:
        """The cost to expect from the last observation on, and the interval that will hold it.

        Parameters
        ----------
        experience
            The cumulative experience at each coming step, which is as long as the history's.
            If the history is indexed by year, a Series or mapping may give any later years.
        confidence
            The probability that a step's cost lies in its interval.

        Returns
        -------
        pandas.DataFrame
            A row for each step, with the median `cost`, `low` and `high` in the history's units.

        Examples
        --------
        >>> import pypsa_learning
        >>> history = pypsa_learning.fit(
        ...     cost=[100, 82, 63, 52, 40, 33, 26], experience=[1, 2, 4, 8, 16, 32, 64]
        ... )
        >>> history.forecast([128, 256])["cost"].round(1).tolist()
        [20.8, 16.6]
        """
        path, ahead = forecasting.look_ahead(self._history(), experience)
        low, high = ahead.interval(confidence)
        return pd.DataFrame({"cost": ahead.quantile(0.5), "low": low, "high": high}, path.index)

    def hindcast(self, confidence: float = 0.95, *, horizon: int = 10) -> float:
        """The share of this history's costs that fell inside forecasts from its earlier rows.

        Parameters
        ----------
        confidence
            That of the forecasts' intervals, which the share should be near.
        horizon
            How many steps ahead each forecast is tried.

        Examples
        --------
        >>> import pypsa_learning
        >>> history = pypsa_learning.fit(
        ...     cost=[100, 82, 63, 52, 40, 33, 26], experience=[1, 2, 4, 8, 16, 32, 64]
        ... )
        >>> history.hindcast()
        1.0
        """
        return forecasting.hindcast(self._history(), confidence, horizon)

    def learning_rates(self, experience: Any, count: int = 3) -> dict[float, float]:
        """The forecast as `{rate: probability}`, for a technology's `learning_rate`.

        Each rate, if it held throughout, would end at one quantile of the forecast's last step.
        A cost that rises counts as a rate of 0.

        Parameters
        ----------
        experience
            As for `forecast`.
        count
            How many rates stand for the distribution.

        Examples
        --------
        >>> import pypsa_learning
        >>> history = pypsa_learning.fit(
        ...     cost=[100, 82, 63, 52, 40, 33, 26], experience=[1, 2, 4, 8, 16, 32, 64]
        ... )
        >>> rates = history.learning_rates([128, 256])
        >>> [round(probability, 2) for probability in rates.values()]
        [0.17, 0.67, 0.17]
        """
        ahead = forecasting.look_ahead(self._history(), experience)[1]
        return forecasting.implied_rates(ahead, count)

    def plot_forecast(self, experience: Any, ax: Axes | None = None) -> Axes:
        """A fan chart: the history, then the median of `forecast` in its 50, 80 and 95% bands.

        Examples
        --------
        >>> import pypsa_learning
        >>> history = pypsa_learning.fit(
        ...     cost=[100, 82, 63, 52, 40, 33, 26], experience=[1, 2, 4, 8, 16, 32, 64]
        ... )
        >>> history.plot_forecast([128, 256]).get_xlabel()
        'Experience'
        """
        history = self._history()
        path, ahead = forecasting.look_ahead(history, experience)
        bands = {confidence: ahead.interval(confidence) for confidence in _FAN}
        past = history.observed
        observed = pd.DataFrame({"experience": past.experience, "cost": past.cost})
        observed.attrs = self.data.attrs
        return plot_fan(observed, path.to_numpy(), ahead.quantile(0.5), bands, ax)

    def _history(self) -> CostHistory:
        if self.floor > 1e-3 and not self._stated_floor:
            logger.warning(
                "The forecast leaves out the estimated floor, which a history does not pin down. "
                "To forecast towards a floor, give it to fit() as a cost."
            )
        return CostHistory.of(self.data if self._given is None else self._given, self._stated_floor)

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
        Unit costs and cumulative production. Two Series are matched by their index, which
        may hold years or dates.
    floor
        True to estimate a floor, or the floor as a cost.
    confidence
        The level of the interval.

    Examples
    --------
    Each doubling of experience takes a fifth off this cost:

    >>> import pypsa_learning
    >>> history = pypsa_learning.fit(cost=[100, 80, 64, 51.2, 40.96], experience=[1, 2, 4, 8, 16])
    >>> round(history.learning_rate, 3)
    0.2
    """
    given = _table(cost, experience)
    data = given.dropna().sort_values("experience", kind="stable")
    dropped = len(given) - len(data)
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
    curve = float(least / now), now * lowest, last
    stated_floor = 0.0 if floor is True else float(floor)
    return Fit(rate, (low, high), confidence, *curve, len(x), dropped, data, given, stated_floor)


def _table(cost: Any, experience: Any) -> pd.DataFrame:
    """The rows as given, with NaN for whatever is not a positive number."""
    columns = {"cost": cost, "experience": experience}
    if any(np.ndim(column) != 1 for column in columns.values()):
        raise_problems(["cost and experience must each be one column of numbers."])
    if not all(isinstance(column, pd.Series) for column in columns.values()):
        if len(cost) != len(experience):
            raise_problems(["cost and experience differ in length. Give one value of each a row."])
        columns = {key: list(column) for key, column in columns.items()}
    given = pd.DataFrame(columns).apply(pd.to_numeric, errors="coerce").astype(float)
    given = given.where(np.isfinite(given) & (given > 0))
    steps = np.diff(given.dropna()["experience"])
    if (steps < 0).any() and (steps > 0).any():
        logger.warning("experience both rises and falls. Check that it is cumulative production.")
    return given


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
