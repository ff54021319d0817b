import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from pypsa_learning import LearningError, fit

EXPERIENCE = np.geomspace(1, 1e4, 40)


def test_the_solar_history(shared_data):
    table = pd.read_csv(shared_data / "history" / "solar_pv_PCDB_IEA_IRENA.csv")
    result = fit(cost=table.iloc[:, 0], experience=table.iloc[:, 3])
    assert result.learning_rate == pytest.approx(0.208425, abs=5e-7)
    assert result.confidence_interval[0] < 0.208425 < result.confidence_interval[1]
    assert result.plot().get_ylabel() == "Unit cost (2022 USD/MWh)"


def test_gaps_are_dropped_and_counted():
    result = fit(
        cost=[100, None, 64, "NA", 40.96, -1, 26.2144, 20.97152], experience=2.0 ** np.arange(8)
    )
    assert (result.observations, result.dropped) == (5, 3)
    assert result.learning_rate == pytest.approx(0.2)
    assert result.initial_cost * result.curve.cost(256) == pytest.approx(100 * 0.8**8)


@pytest.mark.parametrize("floor", [True, 5.0])
def test_a_floor_is_recovered(floor):
    result = fit(cost=5 + 95 * 0.7 ** np.log2(EXPERIENCE), experience=EXPERIENCE, floor=floor)
    assert result.learning_rate == pytest.approx(0.3, 1e-6)
    assert result.floor * result.initial_cost == pytest.approx(5, 1e-6)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("autocorrelation", [0, 0.8])
def test_the_interval_covers_the_truth_despite_autocorrelation(autocorrelation):
    shocks = np.random.default_rng(1).normal(0, 0.1, (200, 140))
    errors = lfilter([1], [1, -autocorrelation], shocks)[:, 100:]
    fits = [fit(cost=0.8 ** np.log2(EXPERIENCE) * np.exp(e), experience=EXPERIENCE) for e in errors]
    covered = np.mean([f.confidence_interval[0] < 0.2 < f.confidence_interval[1] for f in fits])
    assert 0.9 <= covered <= 0.995


def test_too_few_rows():
    with pytest.raises(LearningError, match="there are 2, after 1 were dropped"):
        fit(cost=[3, 2, np.nan], experience=[1, 2, 3])
