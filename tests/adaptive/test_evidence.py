"""The script of docs/evidence.md, and Mattsson's stochastic GENIE."""

import importlib
from pathlib import Path

import numpy as np
import pytest


@pytest.fixture
def evidence(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).resolve().parents[2] / "examples")
    return importlib.import_module("evidence")


@pytest.mark.slow
@pytest.mark.ci
def test_fine_and_remind(evidence):
    for table in (evidence.fine(None).dropna(), evidence.remind(None)):
        np.testing.assert_allclose(table["ours"], table["theirs"], 1e-7)


@pytest.mark.slow
def test_the_stochastic_genie_buys_solar_cells_in_order_to_find_out(evidence, shared_data):
    genie = evidence.StochasticGenie(shared_data / "genie" / "data")
    plan = genie.adapt(method="sequential")
    # His optimum is proven, and he ties less between outcomes than we do.
    assert 8662.60 <= genie.on_his_segments(plan) <= 8662.60 * 1.001
    assert plan.outcomes[["pv revealed", "fc revealed"]].to_numpy().tolist() == [[2030, 2020]] * 4
    solar = [n.learning.results.loc["pv", "own_experience"].iloc[-1] for n in plan.networks]
    assert solar == pytest.approx([6454, 6057, 50, 50], 0.02)
