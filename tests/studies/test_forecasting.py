import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pypsa_learning import LearningError, fit

YEARS = range(2000, 2008)
EXPERIENCE = pd.Series([1.0, 2, 3.5, 6, 11, 17, 30, 50], YEARS, name="GW")
COST = pd.Series([100.0, 84, 66, 60, 45, 43, 33, 29], YEARS, name="EUR/kW")
FIT = fit(cost=COST, experience=EXPERIENCE)


def random_walk(random, steps):
    """A history as Lafond et al. model it, with shocks that follow an MA(1) process."""
    growth = random.uniform(0.1, 0.3, steps)
    shocks = np.convolve(random.normal(0, 0.08, steps + 1), [1, 0.19], "valid")
    return np.exp(np.cumsum(-0.3 * growth + shocks)), np.exp(np.cumsum(growth))


def test_the_interval_is_the_published_one():
    x, y = np.diff(np.log(EXPERIENCE)), np.diff(np.log(COST))
    [slope], [squares] = np.linalg.lstsq(x[:, None], y)[:2]
    grown = np.log(np.array([70, 100]) / 50)
    variance = squares / 6 * 1.19**2 / (1 + 0.19**2) * ([1, 2] + grown**2 / (x @ x))
    low, high = np.exp(stats.t.interval(0.9, 6, np.log(29) + slope * grown, np.sqrt(variance)))
    expected = {"cost": 29 * np.exp(slope * grown), "low": low, "high": high}
    pd.testing.assert_frame_equal(
        FIT.forecast([70, 100], 0.9), pd.DataFrame(expected, pd.Index([2008, 2009], name="year"))
    )


def test_intervals_hold_their_share_of_real_outcomes(shared_data):
    tables = [pd.read_csv(path) for path in (shared_data / "history").glob("*.csv")]
    fits = [fit(cost=table.iloc[:, 0], experience=table.iloc[:, 3]) for table in tables]
    assert np.mean([one.hindcast() for one in fits]) >= 0.9
    assert 0.4 <= np.mean([one.hindcast(0.5) for one in fits]) <= 0.6


@pytest.mark.slow
@pytest.mark.ci
def test_intervals_hold_their_share_when_most_costs_are_missing():
    random, inside = np.random.default_rng(0), []
    for _ in range(120):
        cost, experience = random_walk(random, 40)
        known = np.where(random.random(32) < 0.5, cost[:32], np.nan)
        last = fit(cost=known, experience=experience[:32]).forecast(experience[32:], 0.5).iloc[-1]
        inside.append(last["low"] < cost[-1] < last["high"])
    assert np.mean(inside) == pytest.approx(0.5, abs=0.1)


def test_a_hindcast_counts_the_forecasts_from_earlier_rows():
    cost, experience = random_walk(np.random.default_rng(1), 14)
    inside = []
    for known in range(5, 14):
        later = slice(known, known + 3)
        band = fit(cost=cost[:known], experience=experience[:known]).forecast(
            experience[later], 0.5
        )
        inside += list((band["low"] < cost[later]) & (cost[later] < band["high"]))
    assert 0 < np.mean(inside) < 1
    assert fit(cost=cost, experience=experience).hindcast(0.5, horizon=3) == np.mean(inside)


def test_the_form_of_a_history_does_not_matter():
    cost = COST.mask(COST == 60)
    expected = fit(cost=cost, experience=EXPERIENCE).forecast([70, 100]).to_numpy()
    dates = pd.to_datetime([f"{year}-12-31" for year in YEARS])
    for form in (
        lambda column: column.drop(2003),
        lambda column: column.sample(frac=1, random_state=0),
        lambda column: column.tolist(),
        lambda column: column.tolist()[::-1],
        lambda column: column.set_axis(dates).drop(dates[3]),
        lambda column: column.rename(str).drop("2003").reindex([*map(str, YEARS), "Source"]),
    ):
        found = fit(cost=form(cost), experience=form(EXPERIENCE)).forecast([70, 100])
        np.testing.assert_allclose(found, expected)


def test_steps_are_counted_from_the_last_cost():
    yearly = FIT.forecast([60, 70, 100])
    np.testing.assert_allclose(FIT.forecast({2010: 100}), yearly.loc[[2010]])
    longer = fit(cost=[*COST, None], experience=[*EXPERIENCE, 60])
    np.testing.assert_allclose(longer.forecast([70, 100]), yearly[1:])
    np.testing.assert_allclose(longer.forecast([60, 70, 100]), yearly)


def test_only_a_stated_floor_enters_a_forecast(caplog):
    experience = 2.0 ** np.arange(8)
    cost = 5 + 95 * 0.7 ** np.arange(8)
    stated = fit(cost=cost, experience=experience, floor=5)
    np.testing.assert_allclose(stated.forecast(256), 5 + 95 * 0.7**8)
    assert stated.hindcast() == 1
    estimated, without = (fit(cost=cost, experience=experience, floor=f) for f in (True, False))
    assert estimated.forecast(256).equals(without.forecast(256))
    assert "leaves out the estimated floor" in caplog.text


def test_rates_end_at_quantiles_of_the_forecast():
    rates = FIT.learning_rates({2030: 400})
    assert list(rates.values()) == pytest.approx([1 / 6, 2 / 3, 1 / 6])
    band = FIT.forecast({2030: 400}, 2 * stats.norm.cdf(np.sqrt(3)) - 1).loc[2030]
    ends = [29 * (1 - rate) ** 3 for rate in rates]
    assert ends == pytest.approx([min(band["high"], 29), band["cost"], band["low"]], 3e-3)


def test_the_fan_chart_shows_the_forecast():
    ax = FIT.plot_forecast([70, 100])
    band = FIT.forecast([70, 100])
    assert ax.lines[1].get_ydata() == pytest.approx([29, *band["cost"]])
    widest = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert widest.min() == pytest.approx(band["low"].min())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("GW", "EUR/kW")
    plt.close("all")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: FIT.forecast([70, 60]), "falls from 70 to 60 in step 2"),
        (lambda: FIT.forecast([5, 10]), "including the history's 50"),
        (lambda: FIT.forecast([70, None]), "no gaps"),
        (lambda: FIT.forecast([]), "each coming step"),
        (lambda: FIT.forecast({2005: 70}), "after the last observation in 2007"),
        (lambda: FIT.forecast([70], 95), "between 0 and 1"),
        (lambda: fit(cost=COST[:5], experience=EXPERIENCE[:5]).hindcast(), "too short"),
        (lambda: fit(cost=COST, experience=EXPERIENCE.replace(17, 9)).hindcast(), "9 at 2005"),
        (lambda: fit(cost=list(COST), experience=list(EXPERIENCE)[::-1]).forecast(70), "falls"),
    ],
)
def test_what_cannot_be_forecast(call, message):
    with pytest.raises(LearningError, match=message):
        call()


SILICON = pd.Series([30.0, 50, 45, 80, 40, 55, 30, 20], YEARS, name="silicon")


def test_a_forecast_holds_controls_at_their_last_values():
    x, y = np.diff(np.log([EXPERIENCE, SILICON])).T, np.diff(np.log(COST))
    slopes, [squares] = np.linalg.lstsq(x, y, rcond=None)[:2]
    grown = np.log(np.array([70, 100]) / 50)
    of_slope = grown**2 * np.linalg.inv(x.T @ x)[0, 0]
    variance = squares / 5 * 1.19**2 / (1 + 0.19**2) * (np.array([1, 2]) + of_slope)
    median = np.log(29) + slopes[0] * grown
    expected = np.exp([median, *stats.t.interval(0.9, 5, median, np.sqrt(variance))]).T
    found = fit(cost=COST, experience=EXPERIENCE, controls=SILICON).forecast([70, 100], 0.9)
    np.testing.assert_allclose(found, expected)


def test_a_control_is_not_taken_for_learning():
    cost = 0.8 ** np.log2(EXPERIENCE) * SILICON**0.5
    result = fit(cost=cost, experience=EXPERIENCE, controls=SILICON.drop(2002))
    np.testing.assert_allclose(result.forecast({2020: 200}), 0.64 * cost[2007])
    assert result.learning_rates({2020: 200}) == pytest.approx({0.2: 1})
    assert result.hindcast() == 1


def test_a_hindcast_waits_until_a_control_has_moved():
    cost, experience = random_walk(np.random.default_rng(3), 30)
    tariff = np.where(np.arange(30) < 12, 1, 3)
    assert fit(cost=cost * tariff, experience=experience, controls=tariff).hindcast() > 0.8
