import numpy as np
import pypsa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pypsa_learning.modes.by_period.copies import Sampler
from pypsa_learning.modes.by_period.sampling import Sample, StorageKinds, choose_sample


@settings(max_examples=settings().max_examples // 2)
@given(st.integers(0, 10**6), st.integers(1, 400))
def test_a_sample_keeps_the_hardest_hour_and_every_mean_and_range(seed, count):
    random = np.random.default_rng(seed)
    series = random.random((count, 4)) * (random.random((count, 4)) < [1, 0.5, 0.05, 0]) - [
        0.3,
        0,
        0,
        0,
    ]
    series[:, 1] *= np.arange(count) % 8 < 4
    weights = random.uniform(1, 5, count)
    sample = choose_sample(series, 1 + series[:, :1], weights)
    assert len(sample.chosen) <= max(8, min(count / 2, 16), count / 4)
    assert (np.diff(sample.chosen) > 0).all()
    assert sample.with_same_mean(series, weights)[:, 0].max() == series[:, 0].max()
    for own in (sample, Sample.single(count)):
        values = own.with_same_mean(series, weights)
        np.testing.assert_allclose(own.summed(weights) @ values, weights @ series, atol=1e-9)
        assert (values >= series.min(axis=0) - 1e-12).all()
        assert (values <= series.max(axis=0) + 1e-12).all()


@pytest.mark.slow
def test_a_constant_series_is_sampled_like_its_number():
    found = []
    for constant in (lambda value: value, lambda value: [value] * 48):
        n, random = pypsa.Network(snapshots=range(48)), np.random.default_rng(0)
        n.add("Bus", ["a", "b"])
        for bus in "ab":
            n.add("Load", bus, bus=bus, p_set=random.uniform(0, 9, 48))
        n.add("Generator", "wind", bus="a", p_max_pu=random.random(48))
        n.add("Generator", "coal", bus="b", p_max_pu=constant(0.9))
        n.add("Store", "tank", bus="a", e_max_pu=constant(1.0), e_set=constant(np.nan))
        n.add("Store", "air", bus="a", carrier="co2", e_min_pu=constant(-1.0))
        n.investment_periods = [2030]
        found.append((Sampler(n).sample(0, None).chosen.tolist(), StorageKinds(n).count))
    assert found[0] == found[1]
    assert found[0][1] == 1


def test_days_are_taken_whole():
    random = np.random.default_rng(0)
    sun = np.tile(np.sin(np.linspace(0, 2 * np.pi, 24, endpoint=False)).clip(0), 365)
    series = (sun * random.uniform(0.3, 1, 365).repeat(24))[:, None]
    days = choose_sample(series, 1 - series, np.ones(8760)).chosen.reshape(-1, 24)
    assert (days % 24 == np.arange(24)).all()
    assert 10 <= len(days) <= 20


def test_each_day_stands_for_its_neighbours_and_has_their_mean():
    random = np.random.default_rng(0)
    sun = np.tile(np.sin(np.linspace(0, 2 * np.pi, 8, endpoint=False)).clip(0), 120)
    series = sun[:, None] * random.uniform(0.3, 1, (120, 3)).repeat(8, axis=0)
    weights = np.ones(960)
    sample = choose_sample(series, 1 - series, weights)
    stands_in, values = sample.representative[::8] // 8, sample.with_same_mean(series, weights)
    typical = stands_in[np.bincount(stands_in)[stands_in] > 1]
    assert len(set(typical)) > 4
    assert (np.diff(typical) >= 0).all()
    for day, own in enumerate(values.reshape(-1, 8, 3)):
        expected = series.reshape(-1, 8, 3)[stands_in == day].mean(axis=(0, 1))
        np.testing.assert_allclose(own.mean(axis=0), expected)
