"""Joining and the hook on a small pathway. Stand-ins do what PyPSA-Eur's scripts would do to it."""

import sys
from functools import partial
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


@pytest.mark.slow
@pytest.mark.ci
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


def composed():
    """Two periods of one snapshot, with the first horizon's limits, as `compose_network` has them.

    Solar on 10 MW of land comes first, then wood and straw, and oil serves the rest.
    """
    n = pypsa.Network()
    n.investment_periods = YEARS[:2]
    n.investment_period_weightings.loc[:, :] = 10.0
    n.snapshot_weightings.loc[:, :] = 8760
    n.add("Carrier", ["AC", "solar", "solid biomass", "straw", "oil"])
    n.add("Bus", "A", location="A")
    n.add("Load", ["A", "cars"], bus="A", p_set=[100, 7], carrier=["", "land transport oil"])
    new = {"p_nom_extendable": True, "p_nom_max": 10, "capital_cost": 1, "lifetime": 40}
    solar = [f"A 0 solar-{year}" for year in YEARS[:2]]
    n.add("Generator", solar, bus="A", carrier="solar", build_year=YEARS[:2], **new)
    n.add(
        "Generator",
        "A 0 solar-2015",
        bus="A",
        carrier="solar",
        p_nom=4,
        build_year=2015,
        lifetime=20,
    )
    fuels = {"carrier": ["solid biomass", "straw", "oil"], "marginal_cost": [1, 2, 3]}
    n.add("Generator", ["wood", "straw", "oil"], bus="A", p_nom=[20, 1e3, 1e3], **fuels)
    n.c.generators.static.loc["wood", "e_sum_max"] = 20 * 8760
    limit = {"type": "operational_limit", "carrier_attribute": "straw", "sense": "<="}
    n.add("GlobalConstraint", "straw limit", constant=5 * 8760, **limit)
    n.add("Store", "cars", bus="A", carrier="EV battery", e_nom=2)
    return n


@pytest.fixture
def composing_job(tmp_path):
    for year, wood in zip(YEARS, (20, 30), strict=False):
        (tmp_path / f"biomass_potentials_{year}.csv").write_text(f",solid biomass\nA,{wood * 8760}")
    shares = {"land_transport_ice_share": {2030: 0.8, 2040: 0}}
    shares["land_transport_electric_share"] = {2030: 0.2, 2040: 1}
    solar = {"learning_rate": 0.2, "initial_experience": 5}
    return SimpleNamespace(
        config={"sector": shares, "learning": {"technologies": {"solar": solar}}},
        wildcards={"horizon": "2040"},
        input=SimpleNamespace(network=tmp_path / "networks" / "composed_2040.nc"),
    )


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.core
def test_each_period_of_their_own_join_gets_its_horizons_amounts(composing_job, caplog):
    n = composed()
    n.optimize.create_model(multi_investment_periods=True)
    for _ in range(2):
        learning(n, n.snapshots, composing_job)
    assert n.optimize.solve_model(log_to_console=False) == ("ok", "optimal")
    output = n.c.generators.dynamic["p"].T.groupby(n.c.generators.static["carrier"]).sum()
    expected = {"solar": [10, 10], "solid biomass": [20, 30], "straw": [5, 5], "oil": [72, 55]}
    for carrier, by_period in expected.items():
        assert output.loc[carrier].tolist() == pytest.approx(by_period)
    sizes = n.c.stores.dynamic["e_max_pu"]["cars"] * n.c.stores.static.at["cars", "e_nom"]
    assert sizes.tolist() == pytest.approx([2, 10])
    assert "first horizon's yearly amounts of 'straw limit'." in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize(("periods", "oil"), [([2030, 2040], 30), ([np.nan], 60)])
def test_a_co2_cap_is_yearly_and_a_budget_their_mean(composing_job, periods, oil):
    n = composed()
    n.c.carriers.static.loc["oil", "co2_emissions"] = 1
    n.add("Generator", "shedding", bus="A", carrier="AC", p_nom=1e3, marginal_cost=9)
    cap = {"carrier_attribute": "co2_emissions", "sense": "<=", "constant": oil * 8760}
    n.add("GlobalConstraint", [f"CO2Limit-{p}" for p in periods], investment_period=periods, **cap)
    hook = partial(learning, snakemake=composing_job)
    n.optimize(multi_investment_periods=True, extra_functionality=hook)
    assert n.c.generators.dynamic["p"]["oil"].sum() == pytest.approx(60)


@pytest.mark.slow
def test_their_own_constraint_for_a_budget_counts_all_years(composing_job):
    n, name = composed(), "CO2Limit-upper"
    n.add("Generator", "shedding", bus="A", carrier="AC", p_nom=1e3, marginal_cost=9)
    n.add("GlobalConstraint", name, type="Co2Budget", investment_period=2040, constant=2 * 30)
    model = n.optimize.create_model(multi_investment_periods=True)
    burnt = 10 * model["Generator-p"].sel(name="oil").sum()
    model.add_constraints(burnt <= 2 * 30, name=f"GlobalConstraint-{name}")
    learning(n, n.snapshots, composing_job)
    n.optimize.solve_model(log_to_console=False)
    assert n.c.generators.dynamic["p"]["oil"].mean() == pytest.approx(30)


@pytest.mark.slow
@pytest.mark.ci
def test_what_their_own_join_gets_wrong_beyond_repair_is_refused(composing_job):
    n = composed()
    new = {"p_nom_extendable": True, "capital_cost": 1, "lifetime": 20}
    n.add("StorageUnit", "tower", bus="A", carrier="solar", **new)
    factors = {"Link": {"DAC": {"capital_cost": 2}, "grid": {"capital_cost": 1.0}}}
    values = {"Link": {"SMR": {"efficiency": {2030: 0.7, 2040: 0.8}, "lifetime": 30}}}
    composing_job.config["adjustments"] = {"sector": {"factor": factors, "absolute": values}}
    n.optimize.create_model(multi_investment_periods=True)
    with pytest.raises(LearningError, match=r"(?s)3 problems.*DAC.*SMR: efficiency.*'tower'"):
        learning(n, n.snapshots, composing_job)
    assert (n.meta, n.c.global_constraints.static.index.tolist()) == ({}, ["straw limit"])
