import matplotlib.pyplot as plt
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


YEARS = pd.RangeIndex(1980, 2020)
CONTROLS = pd.DataFrame(
    {
        "silicon": np.exp(np.sin(np.arange(40) / 3) - np.arange(40) / 20),
        "cost": 2 + np.arange(40) % 3,
    },
    YEARS,
)
LEARNT = pd.Series(95 * 0.7 ** np.log2(EXPERIENCE), YEARS) * CONTROLS.pow([0.4, -0.2]).prod(axis=1)
PRODUCED = pd.Series(EXPERIENCE, YEARS)


@pytest.mark.parametrize(("floor", "lowest"), [(False, 0), (True, 5), (5.0, 5)])
def test_controls_are_told_apart_from_learning(floor, lowest):
    result = fit(cost=lowest + LEARNT, experience=PRODUCED, controls=CONTROLS, floor=floor)
    assert result.learning_rate == pytest.approx(0.3, 1e-6)
    assert result.control_exponents == pytest.approx({"silicon": 0.4, "cost": -0.2}, 1e-6)
    assert result.initial_cost == pytest.approx(lowest + LEARNT[2019], 1e-6)
    assert "exponent 0.4 of 'silicon'" in repr(result)
    np.testing.assert_allclose(result.plot().lines[2].get_ydata(), lowest + LEARNT, 1e-6)
    plt.close("all")


def test_the_form_of_controls_does_not_matter():
    silicon = CONTROLS["silicon"]
    design = np.column_stack([np.ones(40), np.log(EXPERIENCE), np.log(silicon)])
    _, slope, exponent = np.linalg.lstsq(design, np.log(LEARNT), rcond=None)[0]
    longer = pd.concat([silicon, pd.Series({1970: 9.0, 2020: 9.0})])
    forms = [silicon[::-1], longer, [silicon], {"si": silicon.to_dict()}, {"si": list(silicon)}]
    forms += [silicon.to_numpy(), silicon.to_frame().to_numpy()]
    fits = [fit(cost=LEARNT, experience=PRODUCED[::-1], controls=form) for form in forms]
    fits.append(fit(cost=list(LEARNT), experience=EXPERIENCE, controls=silicon.to_frame()))
    for result in fits:
        assert result.learning_rate == pytest.approx(1 - 2**slope)
        assert list(result.control_exponents.values()) == pytest.approx([exponent])
        assert result.dropped == 0


def test_a_gap_in_a_control_drops_its_row():
    controls = CONTROLS.drop(1990).replace({"silicon": {CONTROLS["silicon"][2000]: 0}})
    result = fit(cost=LEARNT, experience=PRODUCED, controls=controls)
    assert (result.dropped, result.learning_rate) == (2, pytest.approx(0.3))


def test_the_last_controls_are_the_latest_when_experience_stands_still():
    experience = pd.Series([1, 2, 4, 8, 16, 32, 32.0], range(2010, 2017))[::-1]
    silicon = pd.Series([1, 4, 1, 9, 4, 1, 4.0], range(2010, 2017))[::-1]
    cost = 0.8 ** np.log2(experience) * silicon**0.5
    result = fit(cost=cost, experience=experience, controls=silicon)
    assert result.initial_cost == pytest.approx(cost[2016])


def test_the_interval_covers_the_truth_with_controls():
    errors = lfilter([1], [1, -0.5], np.random.default_rng(2).normal(0, 0.05, (50, 40)))
    fits = [fit(cost=LEARNT * np.exp(e), experience=PRODUCED, controls=CONTROLS) for e in errors]
    low, high = np.transpose([result.confidence_interval for result in fits])
    assert np.mean((low < 0.3) & (high > 0.3)) >= 0.88
    assert np.median(high - low) < 8 * np.std([result.learning_rate for result in fits])


@pytest.mark.parametrize(
    ("controls", "message"),
    [
        (CONTROLS.assign(wage=3), "'wage' is constant"),
        (CONTROLS.assign(size=PRODUCED**0.5), "'size' is constant, or moves just as experience"),
        (CONTROLS.assign(flag=(YEARS > 2000) * 1), r"np\.exp\(flag\)"),
        (CONTROLS[:6], "needs 7 to 5000 rows .* there are 6, after 34"),
        (CONTROLS.reset_index(drop=True), "cannot be matched"),
        (CONTROLS[["silicon", "silicon"]], "one name"),
        (CONTROLS.T, "up to 20 controls"),
        ({"silicon": [1, 2]}, "2 values for 40 costs"),
        ({"silicon": 3}, "one column"),
        ("silicon", "Give their values"),
    ],
)
def test_controls_that_cannot_be_fitted(controls, message):
    with pytest.raises(LearningError, match=message):
        fit(cost=LEARNT, experience=PRODUCED, controls=controls)
