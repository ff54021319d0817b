import pypsa
import pytest
from networks import assert_feasible

import pypsa_learning
from pypsa_learning.solvers import highs

pytestmark = pytest.mark.slow
MULTI = {"multi_investment_periods": True}


def load(shared_data, name, hours=None):
    n = pypsa.Network(shared_data / "networks" / name)
    if hours:
        weights = n.snapshot_weightings.iloc[:hours] * len(n.snapshots) / hours
        n.set_snapshots(n.snapshots[:hours])
        n.snapshot_weightings = weights.assign(stores=1.0)
    return n


def test_europe_reaches_the_best_known_plan(shared_data):
    n = load(shared_data, "europe37_pathway.nc")
    n.learning.read(shared_data / "networks" / "europe37.global.yaml")
    assert n.optimize(**MULTI, learning={"method": "sequential"}) == ("ok", "optimal")
    assert n.objective == pytest.approx(5.760698e12, 5e-4)
    assert n.learning.report.lower_bound <= 5.760698e12
    assert_feasible(n.model, tolerance=0.1)


def test_synthetic3_is_proven_to_one_percent(shared_data):
    n = load(shared_data, "synthetic3.nc")
    n.learning.read(shared_data / "networks" / "synthetic.local.yaml")
    assert n.optimize(**MULTI) == ("ok", "optimal")
    assert n.objective == pytest.approx(3.607543e12, 1e-4)
    assert 0.99 * n.objective <= n.learning.report.lower_bound <= 3.607543e12


@pytest.mark.ci
def test_a_district_in_kilowatts_learns_on_its_pv(shared_data, caplog):
    n = load(shared_data, "district_multiperiod.nc")
    n.learning.add("PV", assets="Generator:PV_*", learning_rate=0.2, initial_experience=100)
    assert n.optimize(**MULTI, learning={"method": "sequential"}) == ("ok", "optimal")
    assert caplog.text.count("already change by vintage") == 1
    assert n.learning.results["cost_factor"].between(0.3, 1).all()
    pv = n.statistics.capex(components="Generator", nice_names=False).loc["Strom_Strom_PV"].sum()
    assert n.learning.results["investment"].sum() == pytest.approx(pv, 1e-6)


def test_seasonal_storage_does_not_stall_the_interior_point_solver(shared_data, monkeypatch):
    monkeypatch.setattr("pypsa_learning.settings.MOST_SIMPLEX_ENTRIES", 0)
    verdicts, outcome = [], highs.LiveHighs.outcome

    def recorded(live):
        solver, found = live.highs.getOptionValue("solver")[1], outcome(live)
        if solver != "simplex":
            verdicts.append((solver, found.condition))
        return found

    monkeypatch.setattr(highs.LiveHighs, "outcome", recorded)
    n = load(shared_data, "pypsa_model_energy.nc")
    n.learning.add("solar", preset="solar")
    assert n.optimize(learning={"method": "sequential"}) == ("ok", "optimal")
    assert set(verdicts) == {("hipo", "optimal")}


@pytest.mark.parametrize(
    "name", ["pypsa_eur_37.nc", "pypsa_eur_brownfield.nc", "pypsa_model_energy.nc"]
)
def test_one_year_networks_become_pathways(shared_data, name):
    n = load(shared_data, name, hours=4)
    n.optimize(include_objective_constant=False)
    pathway = pypsa_learning.expand_to_periods(n, [2030, 2040], lifetimes={"solar": 25})
    pathway.learning.add("solar", preset="solar")
    assert pathway.optimize(**MULTI, learning={"method": "sequential"}) == ("ok", "optimal")
    assert pathway.learning.results["cost_factor"].is_monotonic_decreasing
    assert_feasible(pathway.model, tolerance=0.1)
