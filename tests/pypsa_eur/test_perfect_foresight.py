"""Joining and the hook on a small pathway. Stand-ins do what PyPSA-Eur's scripts would do to it."""

import sys
from types import SimpleNamespace

import numpy as np
import pypsa
import pytest
import yaml

from pypsa_learning import LearningError
from pypsa_learning.pypsa_eur import learning, prepare_perfect_foresight

YEARS = [2030, 2040, 2050]
LAND = {"A 0": 90, "A 1": 10}
OLD = 20
TRACKING_LAND_USE = 1.25


def horizon(year):
    """Solar is cheap and takes all the land, and what else is needed emits or sequesters."""
    n, dated = pypsa.Network(), f"-{year}" if year == YEARS[0] else ""
    n.snapshot_weightings.loc[:, :] = 8760
    n.add("Carrier", ["AC", "solar", "solar-hsat", "onwind", "co2 sequestered", "gas boiler"])
    n.add("Carrier", "co2", co2_emissions=-1)
    n.add("Bus", ["A", "gas", "co2", "ground"], carrier=["AC", "gas", "co2", "co2 sequestered"])
    n.add("Load", "A", bus="A", p_set=1000)
    new = {"bus": "A", "p_nom_extendable": True, "lifetime": 20, "build_year": year * bool(dated)}
    for site, land in LAND.items():
        fixed = {"carrier": "solar", "p_nom_max": land, "p_max_pu": 0.2}
        n.add("Generator", f"{site} solar{dated}", capital_cost=100, **new, **fixed)
        tracking = {"carrier": "solar-hsat", "p_nom_max": land / TRACKING_LAND_USE, "p_max_pu": 0.3}
        n.add("Generator", f"{site} solar-hsat{dated}", capital_cost=100, **new, **tracking)
    wind = {"carrier": "onwind", "capital_cost": 1e7, "p_nom_min": 7 * bool(dated)}
    n.add("Generator", f"A 0 onwind{dated}", **new, **wind)
    n.add("Generator", "gas", bus="gas", p_nom=1e4, marginal_cost=1)
    for name, bus, running_cost in (("plant", "co2", 0), ("plant CC", "ground", 1)):
        buses = {"bus0": "gas", "bus1": "A", "bus2": bus}
        n.add("Link", name, p_nom=1e4, marginal_cost=running_cost, **buses)
    n.add("Store", "air", bus="co2", carrier="co2", e_nom=np.inf)
    n.add("Store", "ground", bus="ground", carrier="co2 sequestered", e_nom=np.inf)
    if dated:
        old = {"p_nom": OLD, "build_year": 2015, "lifetime": 30}
        n.add("Generator", "A 0 solar-2015", bus="A", carrier="solar", p_max_pu=0.2, **old)
        boiler = {"bus0": "gas", "bus1": "A", "carrier": "gas boiler", "marginal_cost": 1e4}
        n.add("Link", "gas boiler-2015", **boiler, **old)
    return n


def subtract_old_plant(n, year):
    if year == "2030":
        n.c.generators.static.loc["A 0 solar-2030", "p_nom_max"] -= OLD


def build_as_they_do(n):
    """Each of these would change the plan, if the hook left it in."""
    n.c.buses.static.loc["A", "nom_max_solar-hsat_2030"] = 1
    n.c.generators.static["p_nom_min"] = 0.0
    limit = {"type": "operational_limit", "carrier_attribute": "co2 sequestered", "sense": ">="}
    names = [f"co2_sequestration_limit-{year}" for year in YEARS]
    n.add("GlobalConstraint", names, constant=-1, investment_period=YEARS, **limit)
    model = n.optimize.create_model(multi_investment_periods=True)
    model.add_constraints(model["Generator-p_nom"].sum() <= 10, name="solar_potential")
    running = model["Link-p"].sel(name="gas boiler-2015").sum()
    model.add_constraints(running >= 1, name="gas_retrofit")
    n.c.links.static.loc["gas boiler-2015", ["p_nom", "p_nom_extendable"]] = 0, True


@pytest.fixture
def snakemake(tmp_path, monkeypatch, page):
    scenario = {"costs": {"social_discountrate": 0.05}}
    scripts = {
        "_helpers": {
            "set_scenario_config": lambda snakemake: snakemake.config.update(scenario),
            **dict.fromkeys(
                ["configure_logging", "update_config_from_wildcards", "sanitize_custom_columns"],
                lambda *_: None,
            ),
        },
        "add_electricity": {"sanitize_carriers": lambda *_: None},
        "solve_network": {"add_land_use_constraint": subtract_old_plant},
    }
    for name, functions in scripts.items():
        monkeypatch.setitem(sys.modules, f"scripts.{name}", SimpleNamespace(**functions))
    density = {"solar": 5, "solar-hsat": 5 / TRACKING_LAND_USE}
    config = yaml.safe_load(page["config/config.perfect.yaml"]) | {
        "scenario": {"planning_horizons": YEARS},
        "costs": {"social_discountrate": 0.02},
        "sector": {"co2_sequestration_potential": {2030: 1, 2050: 3}},
        "renewable": {name: {"capacity_per_sqkm": value} for name, value in density.items()},
        "learning": {"technologies": {"solar-hsat": {"learning_rate": 0, "initial_experience": 1}}},
    }
    config["solving"] |= yaml.safe_load(page["config/config.yaml"])["solving"]
    names = ["brownfield_network", "network_2040", "network_2050"]
    return SimpleNamespace(
        config=config,
        wildcards={"sector_opts": "T-cb0.1"},
        input={name: tmp_path / f"{name}.nc" for name in names},
        output=[tmp_path / "pathway.nc"],
    )


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.core
@pytest.mark.filterwarnings("ignore:Nominal constraints per bus")
def test_each_period_obeys_its_horizons_limits(snakemake, page, tmp_path, monkeypatch):
    for year, path in zip(YEARS, snakemake.input.values(), strict=True):
        horizon(year).export_to_netcdf(path)
    exec(page["scripts/prepare_perfect_foresight.py"], {"snakemake": snakemake})
    n = pypsa.Network(snakemake.output[0])
    weights = n.investment_period_weightings["objective"]
    assert weights[2040] / weights[2030] == pytest.approx(1.05**-10)
    build_as_they_do(n)
    for _ in range(2):
        learning(n, n.snapshots, snakemake)
    assert n.optimize.solve_model(log_to_console=False) == ("ok", "optimal")
    levels = n.c.stores.dynamic["e"]
    assert levels["ground"].tolist() == pytest.approx([1e6, 2e6, 3e6])
    assert 10 * levels["air"].sum() == pytest.approx(0.1e9)
    plants = n.c.generators.static
    for year, old in zip(YEARS, (OLD, OLD, 0), strict=True):
        standing = plants.query(f"build_year <= {year} < build_year + lifetime")
        solar = standing.groupby("carrier")["p_nom_opt"].sum()
        assert solar["solar"] == pytest.approx(old)
        assert solar["solar-hsat"] == pytest.approx((sum(LAND.values()) - old) / TRACKING_LAND_USE)
    assert plants.at["A 0 onwind-2030", "p_nom_min"] == 7
    assert plants.at["A 0 onwind-2030", "p_nom_opt"] >= 7
    boiler = n.c.links.static.loc["gas boiler-2015"]
    assert (boiler["p_nom"], boiler["p_nom_opt"], boiler["p_nom_extendable"]) == (OLD, OLD, False)
    assert n.c.links.dynamic["p0"]["gas boiler-2015"].sum() == 0
    # The result serves a myopic run as its outlook, which claims no bound.
    options = yaml.safe_load(page["config/config.outlook.yaml"])["learning"]
    monkeypatch.chdir(tmp_path)
    (path := tmp_path / options["options"]["outlook"]).parent.mkdir(parents=True)
    n.export_to_netcdf(path)
    options["options"]["outlook"] = options["options"]["outlook"].replace("small", "{run}")
    snakemake.config |= {"foresight": "myopic", "learning": snakemake.config["learning"] | options}
    snakemake.wildcards = {"run": "small", "planning_horizons": "2030"}
    first = horizon(2030)
    first.optimize(extra_functionality=lambda *given: learning(*given, snakemake))
    assert first.learning.report.lower_bound is None


def test_what_cannot_hold_on_a_pathway_is_refused(snakemake, monkeypatch, tmp_path, page):
    n = horizon(2030)
    n.investment_periods = YEARS
    n.optimize.create_model(multi_investment_periods=True)
    with pytest.raises(LearningError, match="not joined by pypsa_learning"):
        learning(n, n.snapshots, snakemake)
    snakemake.config["solving"]["constraints"] = {"SAFE": True, "BAU": False}
    snakemake.config["sector"] |= {"H2_retrofit": True, "imports": {"enable": True, "limit": 5}}
    with pytest.raises(LearningError, match=r"(?s)3 problems.*SAFE.*H2_retrofit.*imports: limit"):
        prepare_perfect_foresight(snakemake)
    monkeypatch.chdir(tmp_path)
    for folder in ("rules", "data"):
        (tmp_path / folder).mkdir()
    (tmp_path / "data" / "custom_extra_functionality.py").touch()
    snakemake.config |= yaml.safe_load(page["config/scenarios.yaml"])["reference"]
    with pytest.raises(LearningError, match="Without the hook"):
        prepare_perfect_foresight(snakemake)
    monkeypatch.delitem(sys.modules, "scripts._helpers")
    with pytest.raises(LearningError, match="under Snakemake"):
        prepare_perfect_foresight(snakemake)
