"""Mattsson's GENIE, the world's electricity from 1995 to 2075, in PyPSA.

    python examples/genie.py FOLDER [--method global] [--gap 0.001] [--his-breakpoints]

FOLDER holds `genie.dat`, from the folder Genie of github.com/niclasmattsson/PhDenergymodels.
Capacity is in GW, energy in GWh and money in billion USD. His optimum costs 28403.12 on his
piecewise curves, and the same plan 28430.27 on the exact ones.
"""

import argparse
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa
import xarray as xr

import pypsa_learning  # noqa: F401

HOURS = 8760
# Solar hydrogen is made of solar cells, fuel cells and a part of its own.
PARTS = {"pvh2": {"pvh2": 1, "pv": 1, "fc": 1 / 7}}


def read_ampl(path):
    """The sets and parameters of an AMPL data file, as lists, numbers, Series and DataFrames."""
    text = re.sub("#.*", "", Path(path).read_text(encoding="utf-8-sig"))
    data = {}
    for kind, name, heading, body in re.findall(r"(set|param)\s*(\w*)([^;]*?):=([^;]*)", text):
        words, labels = body.split(), heading.replace(":", " ").split()
        if kind == "set":
            data[name] = words
        elif len(words) == 1:
            data[name] = float(words[0])
        else:
            sparse = labels[:1] == ["default"]
            rows = np.reshape(words, (-1, 3 if sparse else 1 + max(len(labels), 1)))
            if sparse:
                data[name] = pd.Series(rows[:, 0], rows[:, 1])
                continue
            table = pd.DataFrame(rows[:, 1:].astype(float), rows[:, 0], labels or [name])
            data |= {name: table} if name and labels else dict(table.items())
    return data


class Genie:
    """The model of one data file. Each period is one snapshot, at the mean load."""

    def __init__(self, folder, file="genie.dat"):
        self.data = data = read_ampl(Path(folder) / file)
        self.years = pd.Index(map(int, data["TIME"]), name="period")
        self.length, interest = int(data["years"]), 1 + data["dr"]
        paid = self.years.to_numpy()[:, None] - self.years[0] + np.arange(self.length)
        self.weights = pd.Series((interest**-paid).sum(axis=1), self.years)
        # Instalments at the start of each year, cut off at the horizon, give his salvage values.
        self.annuity = (1 - 1 / interest) / (1 - interest ** -data["lifetime"])
        self.investment = data["base_invcost"] / 1e3
        self.initial = data["start_capac"].sum(axis=1)
        self.learners = list(data["npieces"].index[data["npieces"] > 1])
        self.plants = self._plants()

    def network(self):
        """At the costs of the first year, without learning."""
        n = pypsa.Network()
        n.set_snapshots(pd.MultiIndex.from_product([self.years, ["year"]]))
        n.investment_periods = self.years
        n.snapshot_weightings[:] = HOURS
        n.investment_period_weightings["objective"] = self.weights
        n.investment_period_weightings["years"] = self.length
        n.add("Carrier", list(dict.fromkeys(["AC", *self.data["FUEL"], *self.data["TECH"]])))
        regions = self.data["REGION"]
        n.add("Bus", regions, carrier="AC", region=regions)
        n.add("Load", regions, bus=regions, p_set=self.demand().set_axis(n.snapshots))
        for fuel in self.data["FUEL"]:
            for bus, buyers in (
                pd.Index(regions).groupby([market(fuel, r) for r in regions]).items()
            ):
                n.add("Bus", bus, carrier=fuel)
                self.add_supply(n, bus, fuel, list(buyers))
        n.add("Link", self.plants.index, **self.plants)
        return n

    def add_supply(self, n, bus, fuel, regions):
        """A fuel gets dearer in steps as its reserves are used, by other sectors too."""
        if not self.data["p2"][fuel]:
            n.add("Generator", bus, bus=bus, carrier=fuel, p_nom=1e6)
            return
        n.add("Load", bus, bus=bus, p_set=self.other_demand(fuel)[regions].sum(axis=1).to_numpy())
        steps = self.supply_steps(fuel, regions).rename(index=lambda step: f"{bus} {step}")
        limited = {"marginal_cost": steps["price"], "e_sum_max": steps["energy"]}
        n.add("Generator", steps.index, bus=bus, carrier=fuel, p_nom=1e6, **limited)

    def supply_steps(self, fuel, regions):
        """The price of each step, and its energy for one year of a period. The last has no end."""
        data = self.data
        used = np.linspace(0, data["max_fueluse"][fuel], int(data["nfuel"]) + 1)
        rise = (data["p2"][fuel] - data["p1"][fuel]) * (used[:-1] + used[1:]) / 2
        used[-1] = np.inf
        reserves = 1e6 * data["fuel_reserves"].loc[fuel, regions].sum() / self.length
        energy = np.diff(used) * reserves
        return pd.DataFrame({"price": (data["p1"][fuel] + rise) / 1e6, "energy": energy})

    def demand(self):
        """The mean generation, by period and region."""
        rates = [self.data[f"demand_growth{era}"] for era in (1, 2, 3)]
        return self._path(self.data["demand_start"] / self.data["dist_efficiency"], rates)

    def other_demand(self, fuel):
        """The mean use of a fuel outside the power sector, by period and region."""
        data = self.data
        early, middle = (data[f"non_electric_growth{era}"].loc[fuel] for era in (1, 2))
        rates = early, middle, data["non_electric_growth3"]
        path = self._path(data["non_electric_start"].loc[fuel], rates)
        # From 2050 on, his model counts only 20 of the 30 years since 2020.
        path.loc[2050:] /= (1 + middle) ** 10
        return path

    def members(self, technology):
        """How much of a learning technology there is in each kind of plant."""
        holding = {kind: parts[technology] for kind, parts in PARTS.items() if technology in parts}
        return {technology: 1} | holding

    def curve(self, technology):
        """The parameters that shape its curve."""
        return {"progress_ratio": self.data["progress_ratio"][technology]}

    def add_learning(self, n):
        """The curves, and for every kind of plant the limit on its growth in each region."""
        growth = {
            "growth_rate": self.data["market_growth"],
            "growth_of": "capacity",
            "growth_by": "region",
        }
        for name in self.data["TECH"]:
            own = {
                "initial_experience": self.initial[name],
                "max_experience": self.data["max_exper"][name],
            }
            alone = name in self.learners and len(self.members(name)) == 1
            if name in self.learners:
                cost = self.investment[name] * self.annuity[name]
                own_curve = own | self.curve(name) | (growth if alone else {})
                n.learning.add(name, members=self.members(name), capital_cost=cost, **own_curve)
            if not alone:
                # It does not learn, so its share is of no account. The curves leave little of it.
                idle = {"learning_rate": 0, "share": 1e-3 if name in self.learners else 1}
                n.learning.add(f"{name} plants", members=name, **idle, **own, **growth)

    def breakpoints(self):
        """His own: two thirds of the segments hold equal costs, and the rest lead up to them."""
        points = {}
        for name in self.learners:
            start, count = self.initial[name], int(self.data["npieces"][name])
            power, even = 1 + np.log2(self.data["progress_ratio"][name]), count * 2 // 3
            costs = np.linspace(start**power, self.data["high_exper"][name] ** power, even + 1)
            later = costs[1:] ** (1 / power)
            early = np.geomspace(start, later[0], count - even, endpoint=False)
            points[name] = [*early, *later, self.data["max_exper"][name]]
        return points

    def constraints(self, n, snapshots):
        """As `extra_functionality`: a reserve of firm capacity, and limits on renewable output."""
        data, plants, demand = self.data, self.plants, self.demand()
        varies = plants["carrier"].map(data["intermittent"]) > 0
        for region in data["REGION"]:
            here, load = plants["bus0"] == region, demand[region]
            firm, old = self.capacity(n, plants[here & ~varies])
            short = (data["peak_multiplier"] * load - old).iloc[1:]
            n.model.add_constraints(
                firm.isel(period=slice(1, None)) >= short, name=f"peak {region}"
            )
            limits = {"variable": (varies, data["max_intermittent"] * load)}
            for kind in data["TECH"]:
                potential = data["potential"].at[kind, region] * 1e3 / HOURS or np.inf
                most = np.minimum((data["intermittent"][kind] or np.inf) * load, potential)
                if np.isfinite(most).all():
                    limits[kind] = plants["carrier"] == kind, most
            for label, (chosen, most) in limits.items():
                taken = n.model["Link-p"].sel(name=list(plants.index[here & chosen])).sum("name")
                least = xr.DataArray(-most.to_numpy(), {"snapshot": taken.coords["snapshot"]})
                with warnings.catch_warnings():
                    # linopy plans to drop the MultiIndex that PyPSA's snapshots have.
                    warnings.filterwarnings("ignore", ".*MultiIndex")
                    n.model.add_constraints(taken >= least, name=f"{label} {region}")

    def capacity(self, n, plants, counts=None):
        """By period, the sum of some plants' new capacity as an expression, and of their old."""
        counts = self.active(plants) if counts is None else counts
        new = counts[plants["p_nom_extendable"]]
        built = n.model["Link-p_nom"].sel(name=list(new.index))
        factors = xr.DataArray(new.to_numpy(), [built.indexes["name"], new.columns])
        return (built * factors).sum("name"), plants["p_nom"] @ counts

    def active(self, plants):
        age = self.years.to_numpy() - plants[["build_year"]].to_numpy()
        alive = (age >= 0) & (age < plants[["lifetime"]].to_numpy())
        return pd.DataFrame(alive.astype(float), plants.index, self.years)

    def constant(self):
        """The upkeep of the first year's plants. His costs hold it, and `n.objective` does not."""
        upkeep = self.plants["p_nom"] * self.plants["capital_cost"]
        return float(upkeep @ self.active(self.plants) @ self.weights)

    def solve(self, n, learning=None, **arguments):
        return n.optimize(
            multi_investment_periods=True,
            include_objective_constant=False,
            extra_functionality=self.constraints,
            learning=learning,
            **arguments,
        )

    def _path(self, first, rates):
        """From TWh in the first year, at one rate until 2020, one until 2050, and one after."""
        edges = np.array([self.years[0], 2020, 2050, np.inf])
        rows = []
        for year in self.years:
            spans = np.diff(np.minimum(edges, year))
            early, middle, late = ((1 + r) ** span for r, span in zip(rates, spans, strict=True))
            rows.append(first * early * middle * late * 1e3 / HOURS)
        return pd.DataFrame(rows, self.years)

    def _plants(self):
        """Links that run backwards from the fuel, so that they are sized by their electricity."""
        data, rows = self.data, {}
        for (kind, region), existing in data["start_capac"].stack().items():
            life, upkeep = int(data["lifetime"][kind]), data["fixed_cost"][kind] / 1e3
            price = sum(self.investment[p] * u for p, u in PARTS.get(kind, {kind: 1}).items())
            shared = {
                "carrier": kind,
                "bus0": region,
                "bus1": market(data["fuel_tech"][kind], region),
                "efficiency": 1 / data["efficiency"][kind],
                "p_min_pu": -data["other_availability"].at[kind, region],
                "p_max_pu": 0.0,
                "marginal_cost": -data["var_cost"][kind] / 1e6,
            }
            # The first year's plants retire in equal parts.
            parts = life // self.length
            for part in range(1, parts + 1):
                own = existing / parts, False, self.years[0], part * self.length, upkeep
                rows[f"{region} {kind} old {part}"] = *shared.values(), *own
            for year in self.years[1:]:
                own = 0.0, True, year, life, price * self.annuity[kind] + upkeep
                rows[f"{region} {kind}-{year}"] = *shared.values(), *own
        columns = [*shared, "p_nom", "p_nom_extendable", "build_year", "lifetime", "capital_cost"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("name")


def market(fuel, region):
    """Oil and uranium are traded worldwide, and gas between the north and the west."""
    if fuel == "gas" and region in ("north", "west"):
        return "gas north and west"
    return fuel if fuel in ("oil", "uran") else f"{fuel} {region}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="the folder with genie.dat")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--gap", type=float, default=0.01)
    parser.add_argument("--his-breakpoints", action="store_true", help="for --method binary")
    given = parser.parse_args()
    if not (given.folder / "genie.dat").is_file():
        parser.error(f"there is no genie.dat in {given.folder}")
    genie = Genie(given.folder)
    n = genie.network()
    genie.add_learning(n)
    points = genie.breakpoints() if given.his_breakpoints else "auto"
    options = {"method": given.method, "gap": given.gap, "breakpoints": points}
    genie.solve(n, options, log_to_console=False)
    report = n.learning.report
    print(n.learning.results["experience"].unstack("period").loc[genie.learners].round())
    print(f"It costs {report.objective + genie.constant():.2f}, proven within {report.gap:.2%}.")
    if report.model_objective is not None:
        print(f"On the piecewise curves it costs {report.model_objective + genie.constant():.2f}.")


if __name__ == "__main__":
    main()
