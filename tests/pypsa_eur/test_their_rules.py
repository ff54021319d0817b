"""PyPSA-Eur's own rules under Snakemake, with the files that the manual asks for.

Set PYPSAEUR_CHECKOUT to a checkout of commit 16ed084, and run this in its environment. The rules
that download or build data are left out, and prepared networks of Italy take their place.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa
import pytest
import yaml

import pypsa_learning

CHECKOUT = os.environ.get("PYPSAEUR_CHECKOUT")
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not CHECKOUT, reason="needs PYPSAEUR_CHECKOUT, a checkout of PyPSA-Eur"),
]

YEARS = [2030, 2040, 2050]
STEM = "base_s_5__"
EXACT = {"solver": "simplex", "threads": 1}
# With their default, hydrogen comes from gas and no electrolyser is built.
SCARCE = {"sector": {"co2_sequestration_potential": {2030: 1, 2040: 2, 2050: 30}}}
# One of their plots names this rule's output.
NO_RETRIEVING = 'rule retrieve_ghg_emissions:\n    output:\n        csv="absent.csv",\n'
UNUSED_LIBRARIES = ["atlite", "fiona", "country_converter", "powerplantmatching"]
STAND_IN = "from unittest.mock import MagicMock\nCutout = CountryConverter = MagicMock\n"


class Study:
    """A copy of the checkout that cannot download, with scenarios."""

    def __init__(self, folder, page, shared_data):
        self.folder, self.page, self.data = folder, page, shared_data
        for name in ("rules", "scripts", "config"):
            ignored = shutil.ignore_patterns("retrieve*", "config.yaml", "scenarios.yaml")
            shutil.copytree(Path(CHECKOUT, name), folder / name, ignore=ignored)
        for name in ("data/versions.csv", "data/custom_extra_functionality.py"):
            self.write(name, Path(CHECKOUT, name).read_text("utf-8"))
        snakefile = Path(CHECKOUT, "Snakefile").read_text("utf-8")
        snakefile = re.sub(r'include: "rules/(build_\w+|development).smk"', "", snakefile)
        self.write("Snakefile", snakefile)
        self.write("rules/retrieve.smk", NO_RETRIEVING)
        for name in UNUSED_LIBRARIES:
            self.write(f"{name}.py", STAND_IN)
        for name in ("data/learning.py", "data/study.py", "config/config.yaml"):
            self.write(name, page[name])

    def write(self, name, text=""):
        (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        (self.folder / name).write_text(text, "utf-8")

    def prepare(self, scenarios, foresight, change=None, stem=STEM):
        """Write the scenarios, and what the rules that we left out would have made."""
        self.write("config/scenarios.yaml", yaml.safe_dump(scenarios))
        config = {
            "run": {"name": list(scenarios), "scenarios": {"enable": True}},
            "foresight": foresight,
            "scenario": {"clusters": [5], "planning_horizons": YEARS},
            "electricity": {"renewable_carriers": ["solar", "solar-hsat"]},
            "solving": {
                "solver": {"name": "highs", "options": "exact"},
                "solver_options": {"exact": EXACT},
            },
        }
        self.write("config/test.yaml", yaml.safe_dump(config))
        for year in YEARS:
            n = pypsa.Network(self.data / "networks" / f"italy_transport_{year}.nc")
            if change:
                change(n, year)
            dated = "_brownfield" if year == YEARS[0] and foresight != "overnight" else ""
            for run in scenarios:
                self.write(name := f"resources/{run}/networks/{stem}_{year}{dated}.nc")
                n.export_to_netcdf(self.folder / name)
        no_buses = pd.DataFrame(index=pd.Index([], name="bus", dtype=str)).to_xarray()
        for run in scenarios:
            for year in (2020, 2030):
                self.write(f"resources/{run}/costs_{year}_processed.csv", "technology,fuel\n")
            for carrier in ("solar", "solar-hsat"):
                no_buses.to_netcdf(self.folder / f"resources/{run}/profile_5_{carrier}.nc")

    def run(self, *targets, configs=(), succeeds=True):
        command = [sys.executable, "-m", "snakemake", *targets, "--cores", "1"]
        command += ["--configfile", "config/test.yaml", *configs]
        paths = [self.folder, Path(pypsa_learning.__file__).parents[1]]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, paths))}
        done = subprocess.run(
            command, cwd=self.folder, env=environment, capture_output=True, text=True
        )
        self.write("snakemake.log", done.stderr)
        assert (done.returncode == 0) == succeeds, done.stderr[-6000:]
        return done.stderr

    def open(self, run, year, stem=STEM):
        return pypsa.Network(self.folder / result(run, year, stem))


def result(run, year, stem=STEM):
    return f"results/{run}/networks/{stem}_{year}.nc"


def summary(run, year):
    return f"results/{run}/csvs/individual/costs_s_5___{year}.csv"


@pytest.fixture
def study(tmp_path, page, shared_data):
    return Study(tmp_path, page, shared_data)


@pytest.fixture
def scenarios(page):
    return yaml.safe_load(page["config/scenarios.yaml"])


def electrolysers(n):
    return n.links.query("carrier == 'H2 Electrolysis'")


def mean_factor(rate, start, end):
    """Of a curve that begins at 500 MW, by quadrature."""
    edges = np.geomspace(start, end, 20_001)
    middles = (edges[1:] + edges[:-1]) / 2
    return np.average((middles / 500) ** np.log2(1 - rate), weights=np.diff(edges))


def check_chain(study, run, rate, years):
    """Each vintage of electrolysis pays the mean of its stretch of the curve."""
    first = pypsa.Network(study.data / "networks" / "italy_transport_2030.nc")
    first_cost, experience, paid = electrolysers(first)["capital_cost"].mean(), 500, {}
    for year in years:
        n = study.open(run, year)
        links = electrolysers(n)
        built = links.query("build_year == @year")["p_nom_opt"].sum()
        price = first_cost * mean_factor(rate, experience, experience + built + 1e-6)
        experience += built
        results = n.learning.results.loc["H2 Electrolysis"]
        assert results["experience"].item() == pytest.approx(experience)
        assert n.learning.report.objective == pytest.approx(n.objective)
        assert 0 <= n.learning.report.gap <= 0.01
        paid[year] = price
        used = links[links["p_nom_opt"] > 1]
        assert used["capital_cost"].tolist() == pytest.approx(
            used["build_year"].map(paid).tolist(), 1e-6
        )
        yield n, year, links["p_nom_opt"] @ links["build_year"].map(paid)
    assert experience > 1500


def sunk(n):
    tables = {"p_nom": [n.generators, n.links, n.storage_units], "e_nom": [n.stores]}
    return sum(
        table.query(f"not {size}_extendable and capital_cost > 0")
        .eval(f"{size} * capital_cost")
        .sum()
        for size, listed in (tables | {"s_nom": [n.lines]}).items()
        for table in listed
    )


def test_three_myopic_horizons_learn_and_their_summaries_show_what_was_paid(study, scenarios):
    study.prepare({"fast": scenarios["fast"] | SCARCE}, "myopic")
    study.run(*(summary("fast", year) for year in YEARS))
    for n, year, paid in check_chain(study, "fast", 0.25, YEARS):
        costs = pd.read_csv(study.folder / summary("fast", year), index_col=[0, 1, 2]).squeeze()
        assert costs["capital", "Link", "H2 Electrolysis"] == pytest.approx(paid, 1e-6)
        # The objective leaves out what fixed assets cost, and counts the rest as paid.
        assert costs.sum() == pytest.approx(n.objective + n.objective_constant + sunk(n), 1e-6)
        assert n.learning.results.loc["solar", "new_capacity"].item() > 0


def test_at_a_rate_of_zero_each_horizon_equals_the_run_without_us(study, scenarios):
    flat = {"learning_rate": 0, "vintage_costs": "keep"}
    zero = {"learning": {"technologies": {"solar": flat, "H2 Electrolysis": flat}}}
    study.prepare({"zero": zero | SCARCE, "reference": scenarios["reference"] | SCARCE}, "myopic")
    study.run(result("zero", 2050), result("reference", 2050))
    for year in YEARS:
        ours, theirs = study.open("zero", year), study.open("reference", year)
        assert len(ours.learning.results) == 2
        assert theirs.learning.results.empty
        assert year == YEARS[0] or electrolysers(theirs)["p_nom_opt"].sum() > 1000
        assert ours.objective == pytest.approx(theirs.objective, 1e-7)
        difference = ours.statistics.capex().sub(theirs.statistics.capex(), fill_value=0)
        assert difference.abs().max() < 1e-6 * theirs.objective


def test_iterative_expansion_learns_with_their_solver_options_and_constraints_of_ours(study):
    options = {"skip_iterations": False, "max_iterations": 2, "min_iterations": 1}
    options |= {"custom_extra_functionality": "../data/study.py"}
    solving = {"options": options, "solver": {"options": "highs-default"}}
    study.prepare({"grid": {"solving": solving}}, "myopic")
    log = study.run(result("grid", 2040))
    assert log.count("Using iterative transmission expansion") == 2
    for n, year, _ in check_chain(study, "grid", 0.16, YEARS[:2]):
        assert electrolysers(n).query(f"build_year == {year}")["p_nom_opt"].sum() > 999


def test_overnight_takes_wildcards_and_a_rolling_horizon_stops(study):
    stem = "base_s_5__CF+learning+technologies+solar+floor+0.3"
    rolling = {"solving": {"options": {"rolling_horizon": True, "store_model": False}}}
    study.prepare({"once": {}, "rolling": rolling}, "overnight", stem=stem)
    study.write("config/model.yaml", "solving: {options: {store_model: true}}")
    study.run(result("once", 2040, stem), configs=["config/model.yaml"])
    n = study.open("once", 2040, stem)
    assert n.learning.year == 2040
    assert n.learning.technologies.at["solar", "floor"] == 0.3
    assert n.learning.results.loc["solar", "new_capacity"].item() > 0
    assert "rolling_horizon: false" in study.run(result("rolling", 2040, stem), succeeds=False)


LAND = {"IT0 0 0": 3e3, "IT0 0 1": 500}


def with_little_land_and_old_plants(n, year):
    """One bus gets two resource classes that fill up, an old solar plant and an old gas boiler."""
    dated = f"-{year}" if year == YEARS[0] else ""
    for carrier, density in (("solar", 1), ("solar-hsat", 4.43 / 5.1)):
        like = f"IT0 0 0 {carrier}{dated}"
        weather = n.generators_t.p_max_pu[like]
        plant = n.generators.loc[like].drop("p_max_pu").to_dict() | {"p_max_pu": weather}
        n.add("Generator", f"IT0 0 1 {carrier}{dated}", **plant)
        for site, land in LAND.items():
            n.generators.loc[f"{site} {carrier}{dated}", "p_nom_max"] = land * density
        if dated and carrier == "solar":
            old = {"p_nom": 2e3, "p_nom_extendable": False, "build_year": 2015, "lifetime": 30}
            n.add("Generator", "IT0 0 0 solar-2015", **plant | old)
    if dated:
        buses = {"bus0": "IT0 0 gas", "bus1": "IT0 0 urban central heat", "bus2": "co2 atmosphere"}
        old = {"p_nom": 500, "build_year": 2015, "lifetime": 30, "efficiency2": 0.2}
        carrier = "urban central gas boiler"
        n.add("Link", f"IT0 0 {carrier}-2015", carrier=carrier, reversed=False, **buses, **old)


def standing(table, year):
    return table.query("build_year <= @year < build_year + lifetime")


def test_perfect_foresight_obeys_the_scenario_and_their_constraints(study, page):
    study.write(script := "scripts/prepare_perfect_foresight.py", page[script])
    study.write(perfect := "config/config.perfect.yaml", page[perfect])
    scenario = SCARCE | {
        "costs": {"social_discountrate": 0.05},
    }
    study.prepare({"small": scenario}, "myopic", with_little_land_and_old_plants)
    study.run(result("small", "brownfield_all_years"), configs=[perfect])
    n = study.open("small", "brownfield_all_years")
    weights = n.investment_period_weightings["objective"]
    assert weights[2040] / weights[2030] == pytest.approx(1.05**-10)
    assert n.learning.results.loc["H2 Electrolysis", "new_capacity"].sum() > 1000
    levels = n.stores_t.e.groupby(level="period").last().T.groupby(n.stores["carrier"]).sum()
    assert levels.loc["co2 sequestered", 2040] == pytest.approx(2e6)
    assert (levels.loc["co2 sequestered"] <= np.array([1e6, 2e6, 30e6]) + 1).all()
    land_used = []
    for year, chargers in zip(YEARS, (55e3, 192.5e3, 275e3), strict=True):
        own = pypsa.Network(study.data / "networks" / f"italy_transport_{year}.nc")
        assert levels.at["co2", year] <= own.global_constraints.at["CO2Limit", "constant"] + 1
        links, plants = standing(n.links, year), standing(n.generators, year)
        assert links.query("carrier == 'BEV charger'")["p_nom_opt"].sum() == pytest.approx(chargers)
        solar = plants.query("bus == 'IT0 0'").groupby("carrier")["p_nom_opt"].sum()
        land_used.append(solar["solar"] + solar["solar-hsat"] * 5.1 / 4.43)
        for site, land in LAND.items():
            fixed = plants.query("carrier == 'solar'")["p_nom_opt"].filter(like=site)
            assert fixed.sum() <= land + 1e-3
    assert max(land_used) == pytest.approx(sum(LAND.values()))
    boiler = n.links.query("carrier == 'urban central gas boiler'").squeeze()
    assert (boiler["p_nom"], boiler["p_nom_opt"], boiler["p_nom_extendable"]) == (500, 500, False)
    new = n.links.query("p_nom_extendable")
    size = new["p_nom_opt"]
    for name in new.index[new["carrier"].str.contains("(?:battery|tanks) discharger")]:
        charger = size[name.replace("discharger", "charger")]
        assert charger == pytest.approx(size[name] * new.at[name, "efficiency"], abs=1e-3)
    for name in new.index[new["reversed"]]:
        assert size[name] == pytest.approx(size[name.replace("-reversed", "")], abs=1e-3)
    # The result serves a myopic run as its outlook, which claims no bound.
    study.write(outlook := "config/config.outlook.yaml", page[outlook])
    study.run(result("small", 2030), configs=[outlook])
    assert study.open("small", 2030).learning.report.lower_bound is None
