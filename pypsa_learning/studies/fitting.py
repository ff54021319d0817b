"""`fit`: estimate a learning rate from a history of costs.

The fit describes the past, by least squares on logarithms. Its result, a `Fit`, looks ahead with
the random walk of `forecasting.py`. Neither needs a network.
"""

from __future__ import annotations

import logging
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import optimize, special, stats

from pypsa_learning.curves.curve import Array, Curve
from pypsa_learning.errors import LearningError, raise_problems, some
from pypsa_learning.plots.panels import plot_fan, plot_history
from pypsa_learning.studies import forecasting
from pypsa_learning.studies.forecasting import LEAST_ROWS, CostHistory

logger = logging.getLogger(__name__)

_AUTOCORRELATIONS = np.linspace(-0.9, 0.99, 64)
MOST_ROWS, MOST_CONTROLS = 5000, 20
_CONTROL = "control "
"""Followed by a control's name, a column of `Fit.data`."""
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
        The fitted cost at the largest experience observed, and that experience. Controls have
        their last values, those of that row.
    observations, dropped
        How many rows were used, and how many had a gap or a value of 0 or less.
    data
        The rows that were used.
    control_exponents
        By the name of each control: the percent by which the cost above the floor rises if that
        control rises by one percent.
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
    control_exponents: dict[Hashable, float] = field(default_factory=dict, hash=False)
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

        With controls, the curve holds them at their last values, and a dashed line has them as
        they were.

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
        lines = {self._rate_text(): self._fitted(experience)}
        if self.control_exponents:
            factors = _log_factors(self.data)[:, 1:] @ list(self.control_exponents.values())
            names, observed = some(self.control_exponents), self.data["experience"].to_numpy()
            lines = {
                f"{self._rate_text()},\nwith {names} as last observed": self._fitted(experience),
                f"with {names} as at the time": self._fitted(observed, np.exp(factors)),
            }
        return plot_history(self.data, lines, self.floor * self.initial_cost, ax)

    def forecast(self, experience: Any, confidence: float = 0.95) -> pd.DataFrame:
        """The cost to expect from the last observation on, and the interval that will hold it.

        Controls stay at their last values, so the interval leaves out how they may change.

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

        Each forecast is given the experience and the controls that followed.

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

    def _fitted(self, experience: Array, factor: Array | float = 1.0) -> pd.Series:
        power = factor * (experience / self.initial_experience) ** np.log2(1 - self.learning_rate)
        return pd.Series(self.initial_cost * (self.floor + (1 - self.floor) * power), experience)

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
        controls = "".join(
            f", exponent {exponent:.3g} of {name!r}"
            for name, exponent in self.control_exponents.items()
        )
        return f"Fit: {self._rate_text()}{floor}{controls}; {rows}"

    def _rate_text(self) -> str:
        low, high = self.confidence_interval
        interval = f"{self.confidence:.0%} interval {low:.1%} to {high:.1%}"
        return f"learning rate {self.learning_rate:.1%} ({interval})"


def fit(
    *,
    cost: Any,
    experience: Any,
    controls: Any = None,
    floor: bool | float = False,
    confidence: float = 0.95,
) -> Fit:
    """Fit cost = floor + a * experience ** b by least squares on logarithms.

    Parameters
    ----------
    cost, experience
        Unit costs and cumulative production. Two Series are matched by their index, which
        may hold years or dates.
    controls
        Further factors of cost, such as a material's price: a table, a mapping of columns or one
        column, matched like `cost`. Each multiplies the part above the floor, with an exponent of
        its own. Up to 20.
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

    Here the cost also follows the square root of silicon's price:

    >>> history = pypsa_learning.fit(
    ...     cost=[100, 160, 64, 153.6, 81.92, 32.768],
    ...     experience=[1, 2, 4, 8, 16, 32],
    ...     controls={"silicon": [1, 4, 1, 9, 4, 1]},
    ... )
    >>> round(history.learning_rate, 3), round(history.control_exponents["silicon"], 3)
    (0.2, 0.5)
    """
    controls = _columns_of(controls)
    given = _table(cost, experience, controls)
    data = given.dropna()
    # Of rows with the same experience, the latest must come last, as its controls count.
    data = data.iloc[np.lexsort([forecasting.times_of(data), data["experience"]])]
    dropped = len(given) - len(data)
    _check(data, dropped, list(controls), floor, confidence)
    data.attrs = {
        "cost": getattr(cost, "name", None),
        "experience": getattr(experience, "name", None),
    }

    lowest = float(data["cost"].min())
    stated_floor = None if floor is True else float(floor) / lowest
    log_cost = np.log(data["cost"].to_numpy() / lowest)
    solution = _least_squares(_log_factors(data), log_cost, stated_floor)
    level, exponent, *others = solution.x
    least = others.pop() if stated_floor is None else stated_floor
    half_width = _half_width(solution.jac, solution.fun, confidence)
    with np.errstate(over="ignore"):
        low, rate, high = (float(1 - 2 ** (exponent + x)) for x in (half_width, 0, -half_width))
    now = float(least + np.exp(level))
    return Fit(
        learning_rate=rate,
        confidence_interval=(low, high),
        confidence=confidence,
        floor=float(least / now),
        initial_cost=now * lowest,
        initial_experience=float(data["experience"].max()),
        observations=len(data),
        dropped=dropped,
        data=data,
        control_exponents=dict(zip(controls, map(float, others), strict=True)),
        _given=given,
        _stated_floor=0.0 if floor is True else float(floor),
    )


def _columns_of(controls: Any) -> dict[Hashable, Any]:
    """Each control's values under its name, or under its number if it has none."""
    if controls is None:
        return {}
    if not isinstance(controls, pd.DataFrame | Mapping):
        if isinstance(controls, str) or not np.iterable(controls):
            raise LearningError(
                f"controls is {controls!r}. Give their values, as in controls=table[['silicon']]."
            )
        if isinstance(controls, pd.Series):
            controls = controls.to_frame()
        elif any(isinstance(column, pd.Series) for column in controls):
            controls = pd.concat(map(pd.Series, controls), axis=1)
        else:
            controls = dict(enumerate(np.atleast_2d(np.array(list(controls), dtype=object).T)))
    if len(names := list(controls)) > MOST_CONTROLS:
        raise LearningError(
            f"A fit takes up to {MOST_CONTROLS} controls, not {len(names)}. Give a column for "
            "each control, and a row for each cost."
        )
    if len(set(map(str, names))) < len(names):
        raise LearningError(f"Two controls have one name: {some(names)}. Rename one.")
    return {
        name: pd.Series(values) if isinstance(values, Mapping) else values
        for name, values in controls.items()
    }


def _table(cost: Any, experience: Any, controls: dict[Hashable, Any]) -> pd.DataFrame:
    """The rows as given, with NaN for whatever is not a positive number."""
    columns = {"cost": cost, "experience": experience}
    if any(np.ndim(column) != 1 for column in (*columns.values(), *controls.values())):
        each = "cost, experience and the controls" if controls else "cost and experience"
        raise LearningError(f"{each} must each be one column of numbers.")
    labelled = all(isinstance(column, pd.Series) for column in columns.values())
    if not labelled:
        if len(cost) != len(experience):
            raise LearningError(
                "cost and experience differ in length. Give one value of each a row."
            )
        columns = {key: list(column) for key, column in columns.items()}
    given = pd.DataFrame(columns)
    for name, values in controls.items():
        if labelled:
            given[f"{_CONTROL}{name}"] = _matched(name, values, cost.index, given.index)
        else:
            given[f"{_CONTROL}{name}"] = _matched(name, list(values), given.index, given.index)
    given = given.apply(pd.to_numeric, errors="coerce").astype(float)
    given = given.where(np.isfinite(given) & (given > 0))
    steps = np.diff(given.dropna()["experience"])
    if (steps < 0).any() and (steps > 0).any():
        logger.warning("experience both rises and falls. Check that it is cumulative production.")
    return given


def _matched(name: Hashable, values: Any, of_cost: pd.Index, rows: pd.Index) -> pd.Series:
    """A control on the history's `rows`: by its labels, or else in the order of the costs."""
    if not isinstance(values, pd.Series):
        if len(values) != len(of_cost):
            raise LearningError(
                f"The control {name!r} has {len(values)} values for {len(of_cost)} costs. Give one "
                "a row, or give cost, experience and controls an index to be matched by."
            )
        values = pd.Series(list(values), of_cost)
    if values.index.equals(rows):
        return values
    if values.index.has_duplicates or not values.index.isin(rows).any():
        raise LearningError(
            f"The rows of the control {name!r} ({some(values.index)}) cannot be matched with those "
            f"of the costs ({some(rows)}). Label both alike, and each of its rows once."
        )
    return values.reindex(rows)


def _check(
    data: pd.DataFrame,
    dropped: int,
    controls: list[Hashable],
    floor: bool | float,
    confidence: float,
) -> None:
    problems, least = [], LEAST_ROWS + len(controls)
    if not least <= len(data) <= MOST_ROWS or data["experience"].nunique() < 3:
        problems.append(
            f"A fit needs {least} to {MOST_ROWS} rows with positive cost"
            f"{' and controls' * bool(controls)} and differing experience, but there are "
            f"{len(data)}, after {dropped} were dropped."
        )
    else:
        factors = _log_factors(data)
        unclear = (
            name
            for count, name in enumerate(controls, 2)
            if not forecasting.can_be_told_apart(factors[:, :count])
        )
        if (name := next(unclear, None)) is not None:
            problems.append(
                f"In the rows used, the control {name!r} is constant, or moves just as experience "
                "and the controls before it do, so its effect cannot be told apart. Leave it out. "
                "Controls enter by their logarithm: for a flag of 0 and 1, give np.exp(flag)."
            )
    if not 0 < confidence < 1:
        problems.append(f"confidence must lie between 0 and 1, as 0.95 does, not {confidence}.")
    if not isinstance(floor, bool) and not 0 <= floor < data["cost"].min():
        problems.append(
            "floor must be a cost from 0 to below the lowest one, or True to estimate it."
        )
    raise_problems(problems)


def _log_factors(data: pd.DataFrame) -> Array:
    """By row: the logarithms of experience and of each control, over those of the last row."""
    factors = data.drop(columns="cost").to_numpy()
    return np.log(factors / factors[-1])


def _least_squares(factors: Array, log_cost: Array, floor: float | None) -> Any:
    """Scipy's result, whose `x` is the level, each factor's exponent, and the floor if it is None.

    Costs and the floor are in units of the lowest cost.
    """
    design = np.column_stack([np.ones(len(factors)), factors])
    count = design.shape[1]

    def residuals(parameters: Array) -> Array:
        least = parameters[count] if floor is None else floor
        return np.log(least + np.exp(design @ parameters[:count])) - log_cost

    start, lower = np.linalg.lstsq(design, log_cost, rcond=None)[0], np.full(count, -np.inf)
    if floor is None:
        start, lower = np.append(start, 0.1), np.append(lower, 0)
    return optimize.least_squares(
        residuals, start, "3-point", (lower, np.inf), ftol=1e-14, xtol=1e-14
    )


def _half_width(design: Array, residuals: Array, confidence: float) -> float:
    """Half the width of the interval of experience's exponent, if errors follow an AR(1) process.

    Short histories say little about the autocorrelation, so the interval averages over it,
    weighted by its restricted likelihood.
    """
    count, parameters = design.shape
    freedom, to_exponent = count - parameters, np.linalg.pinv(design)[1]
    if np.abs(residuals).max() < 1e-9:
        return 0.0
    by_lag = np.correlate(to_exponent, to_exponent, "full")
    lags = np.abs(np.arange(1 - count, count))
    both, log_weights, scales = np.column_stack([design, residuals]), [], []
    for rho in _AUTOCORRELATIONS:
        white = np.vstack([np.sqrt(1 - rho**2) * both[:1], both[1:] - rho * both[:-1]])
        diagonal = np.maximum(np.abs(np.diag(np.linalg.qr(white, mode="r"))), 1e-300)
        logs = np.log(diagonal)
        log_weights.append(np.log(1 - rho**2) / 2 - logs[:-1].sum() - freedom * logs[-1])
        variance = diagonal[-1] ** 2 / freedom / (1 - rho**2)
        scales.append(np.sqrt(variance * (by_lag @ rho**lags)))
    weights = special.softmax(log_weights)

    def shortfall(width: float) -> float:
        covered = 2 * stats.t.cdf(width / np.array(scales), freedom) - 1
        return float(weights @ covered - confidence)

    return float(optimize.brentq(shortfall, 0, 1e6 * max(scales)))
