"""Learning data in files and pickles, today's and those of earlier versions."""

import gzip
import io
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa
import pytest
from built_models import building_anew
from networks import one_year, solar_cost
from toy import Toy, vintages

from pypsa_learning import LearningError
from pypsa_learning.compat.pypsa_api import BUILD, copy_without_model
from pypsa_learning.history import storage
from pypsa_learning.history.replay import stored_membership
from pypsa_learning.integration import patches
from pypsa_learning.saved.least_cost import least_cost

STORED = Path(__file__).parents[1] / "stored"


class WithoutThePackage(pickle.Unpickler):
    def find_class(self, module, name):
        assert not module.startswith("pypsa_learning")
        return super().find_class(module, name)


def assert_same_learning(n, other):
    for table in ("technologies", "results"):
        pd.testing.assert_frame_equal(getattr(other.learning, table), getattr(n.learning, table))
    pd.testing.assert_frame_equal(other.learning.costs(), n.learning.costs())
    assert other.learning.report == n.learning.report
    assert other.statistics.capex().sum() == pytest.approx(n.statistics.capex().sum())


def solve_as_plain_pypsa(n, monkeypatch):
    with monkeypatch.context() as patch:
        for name in ("__call__", "create_model", "solve_model", "assign_solution"):
            patch.setattr(type(n.optimize), name, building_anew(patches.original[name]))
        n.optimize()


@pytest.fixture(scope="module")
def regional():
    """Its learning data is several times the size of an Excel cell."""
    regions = [f'="Région {i}\\' for i in range(150)]
    buses = [f"bus {i}" for i in range(150)]
    n = pypsa.Network()
    n.add("Bus", buses)
    n.add("Load", buses, bus=buses, p_set=np.arange(10.0, 160))
    new = {"carrier": "solar", "p_nom_extendable": True, "capital_cost": 12}
    n.add("Generator", buses, bus=buses, **new)
    n.c.buses.static["zone"] = regions
    n.learning.add("solar", learning_rate=0.2, initial_experience=2, by="zone")
    n.optimize(learning={"method": "sequential"})
    # Older versions of PyPSA cannot pickle these.
    n.remove("SubNetwork", n.c.sub_networks.static.index)
    return n


@pytest.mark.core
def test_excel_holds_more_than_a_cell(regional, tmp_path):
    meta = regional.meta
    assert len(json.dumps(meta)) > 2 * 32767
    regional.export_to_excel(tmp_path / "n.xlsx")
    assert regional.meta is meta
    back = pypsa.Network()
    back.import_from_excel(tmp_path / "n.xlsx", engine="openpyxl")
    assert back.meta == meta
    assert_same_learning(regional, back)


def test_parts_are_read_and_kept_if_the_package_came_after_the_file(regional):
    n = pypsa.Network()
    n.meta = storage.split_for_excel(regional.meta)
    n.meta = {"from": "a workflow"}
    assert storage.load(n) == storage.load(regional)
    n.meta = {storage.KEY: json.dumps(regional.meta[storage.KEY])[:32767]}
    with pytest.raises(LearningError, match="cut off, as by an export to Excel"):
        storage.load(n)


@pytest.mark.core
@pytest.mark.parametrize("kind", ["csv_folder", "hdf5"])
def test_other_exports(regional, tmp_path, kind):
    if kind == "hdf5":
        pytest.importorskip("tables")
    getattr(regional, f"export_to_{kind}")(tmp_path / "n")
    back = pypsa.Network()
    getattr(back, f"import_from_{kind}")(tmp_path / "n")
    assert_same_learning(regional, back)


@pytest.mark.core
def test_a_pickle_opens_without_the_package_and_keeps_its_curves(regional):
    back = WithoutThePackage(io.BytesIO(pickle.dumps(regional))).load()
    assert_same_learning(regional, back)
    back.optimize.solve_model(learning={"method": "sequential"})
    assert back.objective == pytest.approx(solar_cost(np.arange(10, 160)).sum())


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.core
def test_a_file_solved_again_without_the_package(tmp_path, monkeypatch, caplog):
    def reopened(n):
        solve_as_plain_pypsa(n, monkeypatch)
        n.export_to_netcdf(tmp_path / "n.nc")
        return pypsa.Network(tmp_path / "n.nc")

    n = one_year(p_nom_min=6, p_nom_max=6)
    n.optimize(learning={"method": "sequential"})
    fixed = copy_without_model(n)
    fixed.optimize.fix_optimal_capacities()
    fixed = reopened(fixed)
    assert fixed.learning.report.method == "dispatch"
    assert fixed.statistics.capex().sum() == pytest.approx(solar_cost(6))
    fixed.c.generators.static.loc["solar", ["p_nom", "p_nom_opt"]] = 9
    with pytest.raises(LearningError, match="solved again without"):
        fixed.learning.costs()

    n = reopened(n)
    assert "solved again without" in caplog.text
    assert "solved again without" in repr(n.learning)
    assert n.statistics.capex().sum() == pytest.approx(6 * 12)
    with pytest.raises(LearningError, match="solved again without"):
        one_year().learning.continue_from(n)
    assert n.learning.evaluate()["investment"].item() == pytest.approx(solar_cost(6))


@pytest.mark.core
def test_format_1_has_costs_and_becomes_the_current_format_unchanged():
    n = pypsa.Network(STORED / "format1_chain.nc")
    before, costs = storage.load(n), n.learning.costs()
    assert costs["input_cost"].item() == pytest.approx((6 * 12 + 4 * 13) / 10)
    assert costs["paid_cost"].item() * 10 == pytest.approx(n.objective)
    storage.update(n)
    assert n.meta[storage.KEY]["format"] == storage.FORMAT
    assert storage.load(n) == before


def study_in_format_2():
    years = [2020, 2030]
    plants = vintages(years, 1.2, "north", most=6) + vintages(years, 1.4, "south", country="B")
    curve = {"learning_rate": {0.1: 0.5, 0.2: 0.5}, "initial_experience": 1, "by": "country"}
    curve |= {"regional_spillover": 0.4, "forgetting": 0.02, "trend": 0.01}
    curve |= {"stages": [{"doublings": 1, "learning_rate": 0.3}]}
    return Toy(years, [5, 16], [1.3, 1.3], plants, {"solar": curve})


@pytest.mark.core
def test_format_2_opens_whole():
    n, toy = pypsa.Network(STORED / "format2.nc"), study_in_format_2()
    pd.testing.assert_frame_equal(n.learning.technologies, toy.network().learning.technologies)
    assert n.learning.report.objective == pytest.approx(toy.cost(toy.built(n)))
    assert n.learning.report.max_violation < 1e-9
    pd.testing.assert_frame_equal(n.learning.results, n.learning.evaluate())
    assert n.learning.costs()["new_capacity"].sum() == pytest.approx(16)


@pytest.mark.slow
@pytest.mark.ci
def test_a_chain_begun_in_format_1_goes_on():
    n = pypsa.Network()
    n.add("Bus", "a")
    n.add("Load", "a", bus="a", p_set=15)
    common = {"bus": "a", "carrier": "solar"}
    new = {"p_nom_extendable": True, "capital_cost": [5, 4], "build_year": 2030}
    n.add("Generator", ["PV (2030) east", "west 2030"], **common, **new)
    old = {"p_nom": [6, 4], "capital_cost": [12, 13], "build_year": 2020}
    n.add("Generator", ["PV (2020) east", "west 2020"], **common, **old)
    previous = pypsa.Network(STORED / "format1_chain.nc")
    n.learning.continue_from(previous)
    assert n.learning.members["learning_cost"].dropna().tolist() == [12, 13]
    n.optimize(learning={"method": "sequential"})
    assert n.objective == pytest.approx(solar_cost(15) - solar_cost(10))
    assert n.statistics.capex().sum() == pytest.approx(previous.objective + n.objective)


@pytest.mark.slow
@pytest.mark.ci
def test_what_version_0_1_left_in_a_pickle_is_set_aside():
    """The sample is our attribute of `n.optimize` alone: the rest of a pickle is PyPSA's."""
    n = one_year(p_nom_min=6, p_nom_max=6)
    setattr(
        n.optimize,
        BUILD,
        pickle.loads(gzip.decompress(STORED.joinpath("build_0.1.pickle.gz").read_bytes())),
    )
    n = WithoutThePackage(io.BytesIO(pickle.dumps(n))).load()
    n.optimize(learning={"method": "sequential"})
    assert n.statistics.capex().sum() == pytest.approx(solar_cost(6))


@pytest.mark.core
def test_format_3_opens_whole():
    """The second network of a chain, which bought the packages 6 and 4, with its costs written."""
    n = pypsa.Network(STORED / "format3.nc")
    assert n.meta[storage.KEY]["format"] == 3
    assert n.statistics.capex().sum() == pytest.approx(solar_cost(10))
    assert n.learning.members["capital_cost"].tolist() == [12, 12]
    assert n.learning.ledger()["origin"].tolist() == ["initial", "inherited", "built"]
    assert least_cost(n, n.snapshots) == pytest.approx(solar_cost(10) - solar_cost(6))
    n.learning.continue_from(n, year=2040)
    assert stored_membership(n).curves[0].technology.packages == [5]
