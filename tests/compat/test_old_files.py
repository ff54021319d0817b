"""A file of PyPSA 0.30 keeps its meaning.

pypsa_0_30.nc was written by PyPSA 0.30.3: two periods, storage with its default flags, a CO2 cap
and a static `p_set`. That version solves it at a cost of 6930.
"""

from pathlib import Path

import pandas as pd
import pypsa
import pytest

from pypsa_learning.compat.pypsa_api import read_network

SAMPLE = Path(__file__).with_name("pypsa_0_30.nc")
FLAGS = ["e_cyclic_per_period", "e_initial_per_period"]


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.core
def test_it_costs_what_it_did_there(caplog):
    n = read_network(SAMPLE)
    assert "'battery', 'tank', 'fuel' cycle or start afresh in each period" in caplog.text
    n.learning.add("solar", learning_rate=0, initial_experience=5)
    n.optimize(multi_investment_periods=True)
    assert n.objective == pytest.approx(6930)


def test_only_old_files_are_restated_and_a_stated_flag_stays(tmp_path):
    n = pypsa.Network(SAMPLE)
    n.c.stores.static["e_cyclic_per_period"] = [False, True]
    n.export_to_csv_folder(tmp_path)
    current = read_network(tmp_path)
    assert current.c.stores.static[FLAGS].to_numpy().tolist() == [[False, False], [True, False]]
    assert current.c.generators.static.loc["gas", "p_set"] == 3
    attributes = pd.read_csv(tmp_path / "network.csv").assign(pypsa_version="0.30.3")
    attributes.to_csv(tmp_path / "network.csv", index=False)
    old = read_network(tmp_path)
    assert old.c.stores.static[FLAGS].to_numpy().tolist() == [[False, False], [False, True]]
    assert old.c.generators.static["p_set"].isna().all()
