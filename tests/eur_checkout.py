"""Copies of PyPSA-Eur and PyPSA-DE that run offline, on prepared networks of Italy.

Their rules that download or build data are left out. All that joins, solves or summarises networks
is theirs, unedited.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pypsa
import yaml

import pypsa_learning

YEARS = [2030, 2040, 2050]
EXACT = {"solver": "simplex", "threads": 1}
BIOMASS = ["biogas", "solid biomass"]
BIOMASS += [f"unsustainable {kind}" for kind in (*BIOMASS, "bioliquids")]
UNUSED_LIBRARIES = ["atlite", "fiona", "country_converter", "powerplantmatching"]
UNUSED_LIBRARY = "from unittest.mock import MagicMock\nCutout = CountryConverter = MagicMock\n"
# Other rules name the outputs of these.
OUTPUTS = {
    "retrieve_ghg_emissions": "csv",
    "cluster_gas_network": "pipes",
    "build_gas_input_locations": "terminals",
}
NAMED_RULES = "".join(
    f'rule {rule}:\n    output:\n        {output}="{rule}",\n' for rule, output in OUTPUTS.items()
)
INPUT_FUNCTIONS = """
input_class_regions = input_conventional = input_heat_source_power = lambda w: {}
input_profile_tech = lambda w: {
    f"profile_{c}": resources(f"profile_5_{c}.nc") for c in ("solar", "solar-hsat")
}
"""
# `compose_network` builds a horizon in these steps, which need data. Its CO2 cap comes later.
NO_STEP = "\n\ndef main(*_):\n    pass\n"
BUILDING_STEPS = {
    "add_electricity": NO_STEP,
    "add_existing_baseyear": NO_STEP,
    "prepare_network": f"{NO_STEP}\n\napply_temporal_aggregation = main\n",
    "prepare_sector_network": """

def main(n, inputs, params, costs, nyears, year):
    n.import_from_netcdf(inputs.network.replace("clustered", f"italy_{year}"))
    n.remove("GlobalConstraint", "CO2Limit")
""",
}

GERMAN_CHANGES = """
rule modify_prenetwork:
    input:
        resources("networks/{name}_brownfield.nc"),
    output:
        resources("networks/{name}_final.nc"),
    shell:
        "cp {input} {output}"
"""


class Checkout:
    """The layout with the wildcard `planning_horizons`, which PyPSA-DE has too."""

    stem = "base_s_5__"

    def __init__(self, source, folder, page, shared_data):
        self.folder, self.page, self.data = folder, page, shared_data
        for name in ("rules", "scripts", "config"):
            ignored = shutil.ignore_patterns("retrieve*", "config.yaml", "scenarios.yaml")
            shutil.copytree(Path(source, name), folder / name, ignore=ignored)
        for name in ("data/versions.csv", "data/custom_extra_functionality.py"):
            self.write(name, Path(source, name).read_text("utf-8"))
        snakefile = Path(source, "Snakefile").read_text("utf-8")
        left_out = r'include: "rules/(build_\w+|development|pypsa-de/\w+).smk"'
        self.write("Snakefile", re.sub(left_out, "", snakefile))
        self.write("rules/retrieve.smk", NAMED_RULES + INPUT_FUNCTIONS)
        for name in UNUSED_LIBRARIES:
            self.write(f"{name}.py", UNUSED_LIBRARY)
        self.paste("data/learning.py", "data/study.py", "config/config.yaml")

    def write(self, name, text=""):
        (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        (self.folder / name).write_text(text, "utf-8")

    def paste(self, *names):
        """Write these files as the manual has them."""
        for name in names:
            self.write(name, self.page[name])

    def network(self, year):
        return pypsa.Network(self.data / "networks" / f"italy_transport_{year}.nc")

    def prepare(self, scenarios, foresight, years=YEARS, change=None):
        """Write the scenarios, and what the rules that we left out would have made."""
        self.write("config/scenarios.yaml", yaml.safe_dump(scenarios))
        # The older summary of perfect foresight takes no list of names.
        name = next(iter(scenarios)) if len(scenarios) == 1 else list(scenarios)
        listed = {"enable": True, "file": "config/scenarios.yaml"}
        config = {
            "run": {"name": name, "prefix": "", "scenarios": listed},
            "foresight": foresight,
            "electricity": {"renewable_carriers": ["solar", "solar-hsat"]},
            "solving": {
                "solver": {"name": "highs", "options": "exact"},
                "solver_options": {"exact": EXACT},
            },
        }
        config["run"]["shared_resources"] = {"policy": False}
        networks = {year: self.network(year) for year in years}
        self.write("config/test.yaml", yaml.safe_dump(config | self.horizon_settings(networks)))
        no_buses = pd.DataFrame(index=pd.Index([], name="bus", dtype=str)).to_xarray()
        for year, n in networks.items():
            if change:
                change(n, year)
            for run in scenarios:
                self.write(path := self.prepared(run, year, foresight))
                n.export_to_netcdf(self.folder / path)
        for run in scenarios:
            for year in (2020, *YEARS):
                self.write(f"resources/{run}/costs_{year}_processed.csv", "technology,fuel\n")
            for carrier in ("solar", "solar-hsat"):
                no_buses.to_netcdf(self.folder / f"resources/{run}/profile_5_{carrier}.nc")

    def horizon_settings(self, networks):
        return {"scenario": {"clusters": [5], "planning_horizons": list(networks)}}

    def prepared(self, run, year, foresight):
        dated = "_brownfield" if year == YEARS[0] and foresight != "overnight" else ""
        return f"resources/{run}/networks/{self.stem}_{year}{dated}.nc"

    def result(self, run, year=None):
        """Without a year, that of perfect foresight."""
        return f"results/{run}/networks/{self.stem}_{year or 'brownfield_all_years'}.nc"

    def summaries(self, run, years=None):
        if years is None:
            return [f"results/{run}/csvs/costs.csv"]
        return [f"results/{run}/csvs/individual/costs_s_5___{year}.csv" for year in years]

    def costs(self, run, years):
        """Their summary of single years: by year, kind of cost, component and carrier."""
        tables = [
            pd.read_csv(self.folder / path, index_col=[0, 1, 2]).squeeze()
            for path in self.summaries(run, years)
        ]
        return pd.concat(tables, axis=1, keys=years)

    def pathway_costs(self, run):
        """The same of perfect foresight, with the periods' weights."""
        table = pd.read_csv(
            self.folder / self.summaries(run)[0], index_col=[0, 1, 2], header=[0, 1, 2]
        )
        kinds = {c: c.title()[:-1].replace("_", "") for c in table.index.unique(0)}
        return 10 * table.rename(kinds, level=0).swaplevel(0, 1).set_axis(YEARS, axis=1)

    def allow_perfect_foresight(self):
        self.paste("scripts/prepare_perfect_foresight.py", "config/config.perfect.yaml")
        return ["config/config.perfect.yaml"]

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
        return done.stdout + done.stderr

    def open(self, run, year=None):
        return pypsa.Network(self.folder / self.result(run, year))


class ComposingCheckout(Checkout):
    """The layout with the wildcard `horizon` and the rule `compose_network`."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        for name, step in BUILDING_STEPS.items():
            script = f"scripts/{name}.py"
            self.write(script, (self.folder / script).read_text("utf-8") + step)
        for name in ("hydro_capacities", "unit_commitment"):
            self.write(f"data/{name}.csv")
        for name in OUTPUTS:
            self.write(name)

    def prepare(self, scenarios, foresight, years=YEARS, change=None):
        rules = (self.folder / "rules/compose.smk").read_text("utf-8")
        for run in scenarios:
            for name in re.findall(r'resources\(\s*"([^/"]+)"', rules):
                for year in years:
                    self.write(f"resources/{run}/{name.format(horizon=year)}")
            self.write(empty := f"resources/{run}/networks/clustered.nc")
            hours = self.network(years[0])
            n = pypsa.Network(snapshots=hours.snapshots)
            n.snapshot_weightings = hours.snapshot_weightings
            n.export_to_netcdf(self.folder / empty)
        super().prepare(scenarios, foresight, years, change)
        for year in years:
            n = self.network(year)
            sources = n.generators[n.generators["e_sum_max"] < float("inf")]
            nodes = sources["bus"].map(n.buses["location"]).rename("node")
            table = sources["e_sum_max"].groupby([nodes, sources["carrier"]]).sum().unstack()
            table = table.reindex(columns=BIOMASS, fill_value=0)
            for run in scenarios:
                self.write(f"resources/{run}/biomass_potentials_{year}.csv", table.to_csv())

    def horizon_settings(self, networks):
        caps = {y: n.global_constraints.at["CO2Limit", "constant"] for y, n in networks.items()}
        budget = {"relative": False, "upper": {year: float(t / 1e9) for year, t in caps.items()}}
        return {"planning_horizons": list(networks), "co2_budget": budget}

    def prepared(self, run, year, foresight):
        return f"resources/{run}/networks/italy_{year}.nc"

    def result(self, run, year=None):
        return f"results/{run}/networks/solved_{year or YEARS[-1]}.nc"

    def summaries(self, run, years=None):
        return [f"results/{run}/csvs/costs.csv"]

    def costs(self, run, years):
        table = pd.read_csv(self.folder / self.summaries(run)[0], index_col=[0, 1, 2])
        return table.rename(columns=int)[years]

    def pathway_costs(self, run):
        return self.costs(run, YEARS)

    def allow_perfect_foresight(self):
        self.write(name := "config/config.perfect.yaml", "foresight: perfect")
        return [name]


class GermanCheckout(Checkout):
    """PyPSA-DE. Italy has no German buses, so only limits that name a country can hold there."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        path = self.folder / "config/config.de.yaml"
        config = yaml.safe_load(path.read_text("utf-8"))
        limits = config["solving"]["constraints"]
        for key in ("limits_volume_max", "limits_volume_min"):
            limits[key] = {kind: {} for kind in limits[key]}
        limits |= {"limits_power_max": {}, "co2_budget_national": False}
        config["scenario"]["sector_opts"] = [""]
        path.write_text(yaml.safe_dump(config), "utf-8")
        self.write("rules/retrieve.smk", NAMED_RULES + INPUT_FUNCTIONS + GERMAN_CHANGES)

    def prepare(self, scenarios, *arguments):
        super().prepare(scenarios, *arguments)
        for run in scenarios:
            for name in ("co2_totals", "energy_totals", "busmap_base_s", "busmap_base_s_5"):
                self.write(f"resources/{run}/{name}.csv")


def copy_of(source, *arguments):
    composes = Path(source, "rules/compose.smk").exists()
    return (ComposingCheckout if composes else Checkout)(source, *arguments)
