"""An outlook steers a short-sighted solve towards the plan of foresight, and hides no cost."""

import pickle

import numpy as np
import pypsa
import pytest
from stacks import has_pypsa
from toy import Toy, vintages

from pypsa_learning import LearningError

YEARS, DEMAND, WEIGHTS = [2020, 2030, 2040], [4.0, 5, 30], [10.0, 8, 6]
CURVE = {"learning_rate": 0.25, "initial_experience": 2, "lag": 1}
MULTI = {"multi_investment_periods": True}


def study(periods=3, **curve):
    """Solar is costlier than fuel until some is built, and pays only through later purchases."""
    plants, curves = vintages(YEARS[:periods], 1.25, lifetime=10), {"solar": CURVE | curve}
    return Toy(
        YEARS[:periods], DEMAND[:periods], [1.0] * periods, plants, curves, WEIGHTS[:periods]
    )


@pytest.fixture(scope="module")
def foresight():
    n = study().solved(method="global", gap=1e-6)
    np.testing.assert_allclose(study().built(n), DEMAND)
    return n


@pytest.mark.core
def test_a_myopic_run_follows_its_outlook(foresight):
    toy, n = study(), study().network()
    n.learning.optimize_myopic()
    assert not toy.built(n).any()
    assert n.learning.optimize_myopic(learning={"outlook": foresight}) == ("ok", "optimal")
    assert n.objective == pytest.approx(toy.cost(DEMAND))
    assert n.learning.report.lower_bound is None
    # Before that, PyPSA cannot pickle any solved network.
    if has_pypsa("1.4"):
        assert pickle.loads(pickle.dumps(n)).objective == n.objective


@pytest.mark.slow
@pytest.mark.ci
def test_a_chain_of_other_nodes_and_snapshots_follows_it_from_a_file(foresight, tmp_path):
    foresight.export_to_netcdf(tmp_path / "outlook.nc")
    (tmp_path / "l.yaml").write_text(
        f"technologies: {{solar: {CURVE}}}\noptions: {{outlook: outlook.nc}}"
    )
    previous, total = None, 0
    for year, demand, weight in zip(YEARS, DEMAND, WEIGHTS, strict=True):
        n = pypsa.Network(snapshots=range(2))
        n.snapshot_weightings = n.snapshot_weightings / 2
        buses = n.add("Bus", ["east", "west"], return_names=True)
        n.add("Load", buses, bus=buses, p_set=demand / 2)
        n.add("Generator", buses + " fuel", bus=buses.to_numpy(), p_nom=99, marginal_cost=1)
        plant = {"carrier": "solar", "p_nom_extendable": True, "capital_cost": 1.25}
        n.add("Generator", buses, bus=buses, build_year=year, **plant)
        n.learning.continue_from(previous) if previous else n.learning.read(tmp_path / "l.yaml")
        assert n.optimize() == ("ok", "optimal")
        assert (n.learning.report.gap, n.learning.report.objective) == (None, n.objective)
        previous, total = n, total + weight * n.objective
    assert total == pytest.approx(study().cost(DEMAND))


@pytest.mark.slow
def test_a_pathway_that_is_cut_short_values_experience_beyond_its_end(foresight):
    toy, n = study(2), study(2).network()
    n.optimize.create_model(**MULTI)
    n.optimize.solve_model()
    assert toy.built(n)[0] < DEMAND[0]
    for method in ("auto", "global", "binary"):
        n.optimize.solve_model(learning={"outlook": foresight, "method": method, "gap": 1e-5})
        np.testing.assert_allclose(toy.built(n), DEMAND[:2])
        assert n.objective == pytest.approx(toy.cost(DEMAND[:2]))
        assert n.learning.report.lower_bound is None


@pytest.mark.slow
@pytest.mark.ci
def test_an_outlook_of_another_study_is_refused(foresight, tmp_path):
    n = Toy([2020, 2035], [1, 1], [1, 1], vintages([2020, 2035], 1), {"solar": CURVE | {"lag": 0}})
    n = n.network()
    n.optimize.create_model(**MULTI)
    for outlook, message in [
        (foresight, r"(?s)'solar' has another lag.*periods \[2020, 2030, 2040\]"),
        (n, "no pathway that was solved"),
        (tmp_path / "none.nc", "outlook: There is no network"),
        (3, "a solved pathway, or the path"),
    ]:
        with pytest.raises(LearningError, match=message):
            n.optimize.solve_model(learning={"outlook": outlook})
