import json
import shutil
from pathlib import Path

import pandas as pd
import pypsa
import pytest
from networks import one_year, residual_load, solar_cost

from pypsa_learning import sweep
from pypsa_learning.studies.sweep.settings import LibraryOptions
from pypsa_learning.studies.sweep.store import CaseStore

CASE = {"solar.learning_rate": 0.2}


def saved_study():
    n = pypsa.Network()
    n.set_snapshots(pd.MultiIndex.from_product([[2020, 2030], range(2)]))
    n.add("Carrier", ["AC", "solar", "gas"])
    n.add("Bus", "a", country="DE")
    n.add("Load", "a", bus="a", p_set=[8, 10, 12, 16])
    n.add("Generator", "gas", bus="a", carrier="gas", p_nom=30, marginal_cost=10)
    plant = {"bus": "a", "carrier": "solar", "capital_cost": 6, "p_nom_extendable": True}
    for year in n.periods:
        n.add("Generator", f"solar-{year}", build_year=year, p_max_pu=[1, 0.5, 1, 0.5], **plant)
    world = {2020: 2, 2030: 6}
    n.learning.add(
        "solar", learning_rate=0.2, initial_experience=2, rest_of_world=world, by="country"
    )
    return n


@pytest.mark.skipif(
    not pypsa.__version__.startswith("1.4."), reason="a name holds PyPSA's own columns"
)
def test_a_folder_of_format_1_is_resumed(tmp_path, caplog):
    shutil.copytree(Path(__file__).with_name("format1_sweep"), tmp_path, dirs_exist_ok=True)
    n = saved_study()
    cases = [
        {"solar.learning_rate": 0.1},
        {"solar.floor": 0.2, "solar.rest_of_world": {2020: 0, 2030: 9}},
    ]
    arguments = {"learning": {"gap": 0.001}, "solver_options": {"threads": 1}}
    dataset = sweep(n, cases, folder=tmp_path, snapshots=n.snapshots, **arguments)
    assert dataset["seconds"].to_numpy().tolist() == [2.0939963000000716, 2.4237426780000533]
    assert dataset["objective"].to_numpy().tolist() == [254.10291683905155, 200.57688605711587]
    assert dataset["cost_factor"].notnull().all()
    assert "2 cases are taken as version 0.1.0 saved them" in caplog.text


@pytest.mark.core
def test_a_case_is_resumed_only_while_extra_functionality_makes_the_same_model(tmp_path, caplog):
    limit = tmp_path / "limit.txt"

    def cap(n, snapshots):
        built = n.model["Generator-p_nom"].sum()
        n.model.add_constraints(built <= float(limit.read_text()), name="cap")

    def run(most):
        limit.write_text(str(most))
        return sweep(one_year(), [CASE], folder=tmp_path / "cases", extra_functionality=cap)

    first, second, third = run(10), run(8), run(10)
    assert caplog.text.count("extra_functionality no longer makes the model") == 1
    for found, built in ((first, 10), (second, 8)):
        expected = solar_cost(built) + 10 * residual_load(built).sum()
        assert found["objective"].item() == pytest.approx(expected)
    assert third.identical(first)


def test_what_decides_a_case_decides_its_name(tmp_path, caplog):
    n, record = one_year(), {"report": {}, "results": {}, "built": {}}

    def store(**arguments):
        return CaseStore(tmp_path, n, {"learning": {}} | arguments, LibraryOptions())

    store().save(CASE, record)
    assert store().load(CASE)
    assert store(learning={"start": "earlier.nc"}).load(CASE)
    assert not store(learning={"gap": 0.1}).load(CASE)
    with pypsa.option_context("params.optimize.model_kwargs", {"force_dim_names": True}):
        assert not store().load(CASE)

    [path] = tmp_path.iterdir()
    path.write_text(json.dumps(record | {"versions": {"pypsa_learning": "0.0.1"}}))
    assert not store().load(CASE)
    path.write_text("[]")
    assert not store().load(CASE)
    assert "0.0.1" in caplog.text
    assert "is damaged" in caplog.text

    store().save(CASE, record)
    n.learning.add("solar", learning_rate=0.2, initial_experience=2, trend=0.01, overwrite=True)
    assert not store().load(CASE)

    environment = object()
    store(env=environment).save(CASE, record)
    assert not store(env=environment).load(CASE)
    assert "cannot be known" in caplog.text
