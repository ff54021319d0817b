"""pypsa_learning against figures that others have published; see docs/evidence.md.

    python examples/evidence.py fine remind
    python examples/evidence.py --folder FOLDER genie stochastic optima

FOLDER holds Niclas Mattsson's `genie.dat`, `stokgenie2000.dat` and `superout.txt`, in it or below
it, as a copy of github.com/niclasmattsson/PhDenergymodels does.
"""

import argparse
import logging
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa
from genie import Genie

import pypsa_learning

QUIET = {"include_objective_constant": False, "log_to_console": False}
# REMIND at commit 9379072: first cost and floor in USD/kW, the rate, and the costs that follow
# from its equation after one doubling and at 100 times the capacity.
REMIND = {
    "solar PV": (5160, 50, 0.25, 3871.7, 791.7),
    "onshore wind": (2400, 500, 0.17, 2001.5, 897.8),
    "electrolysis": (3500, 130, 0.15, 2976.6, 1228.0),
}
# From his logs: the optimum, and the one with solar cells and fuel cells held below 10 GW.
GENIE = {"with PV and fuel cells": 28403.12128, "without them": 28506.53387}
UNCERTAIN = ["pv", "fc"]
COSTS = ["his", "ours on his segments", "on the exact curves", "gap"]


class StochasticGenie(Genie):
    """From 2000 to 2050. The rates of PV and of fuel cells are each high or low."""

    def __init__(self, folder, chances=(0.5, 0.5)):
        """`chances` are those of the high rates."""
        super().__init__(folder, "stokgenie2000.dat")
        ratios = self.data["progress_ratio"]
        self.high, self.low = (1 - ratios["hihi"]).round(9), (1 - ratios["lolo"]).round(9)
        self.chances = dict(zip(UNCERTAIN, chances, strict=True))
        # His breakpoints are those of the high rates.
        self.data["progress_ratio"] = ratios["hihi"]
        # Solar hydrogen's own part does not learn here, and gets a straight line for a curve.
        self.learners.append("pvh2")
        self.data["npieces"]["pvh2"] = 2

    def network(self):
        """Plants are named after their fuels here, so the supply needs another carrier."""
        n = super().network()
        n.add("Carrier", "supply")
        n.c.generators.static["carrier"] = "supply"
        return n

    def add_supply(self, n, bus, fuel, regions):
        """Other sectors use no step of the supply here, and raise the price of all."""
        data = self.data
        if not data["p2"][fuel]:
            return super().add_supply(n, bus, fuel, regions)
        yearly = self.other_demand(fuel)[regions].sum(axis=1).to_numpy() * 8760 / 1e6
        used = self.length * (yearly.cumsum() - yearly / 2)
        rise = (
            (data["p2"] - data["p1"])[fuel] * used / data["fuel_reserves"].loc[fuel, regions].sum()
        )
        steps = self.supply_steps(fuel, regions)
        names = f"{bus} " + steps.index.astype(str)
        prices = pd.DataFrame(rise[:, None] / 1e6 + steps["price"].to_numpy(), n.snapshots, names)
        most = steps["energy"].to_numpy()
        return n.add(
            "Generator",
            names,
            bus=bus,
            carrier=fuel,
            p_nom=1e6,
            marginal_cost=prices,
            e_sum_max=most,
        )

    def curve(self, technology):
        """Up to its knee, a technology learns at the high rate whatever comes true."""
        high, knee = self.high[technology], self.data["knee"][technology]
        if technology not in self.chances:
            return {"learning_rate": high}
        chance = self.chances[technology]
        stage = {
            "doublings": np.log2(max(knee / self.initial[technology], 1)),
            "learning_rate": high,
        }
        rates = {high: chance, self.low[technology]: 1 - chance}
        return {"learning_rate": rates, "stages": [stage] if knee else None}

    def adapt(self, trigger=None, **options):
        """By default, his thresholds of experience reveal the rates."""
        n = self.network()
        self.add_learning(n)
        revealed = {
            name: trigger or {"experience": self.data["threshold"][name]} for name in UNCERTAIN
        }
        return n.learning.optimize_adaptive(
            revealed, extra_functionality=self.constraints, learning=options, **QUIET
        )

    def on_his_segments(self, plan):
        errors = [
            chord_error(self, n, outcome[UNCERTAIN])
            for n, (_, outcome) in zip(plan.networks, plan.outcomes.iterrows(), strict=True)
        ]
        return plan.expected_cost + self.constant() - plan.outcomes["probability"] @ errors


def chord_error(genie, n, rates=()):
    """How much less the plan of a solved network costs on his segments than on the exact curves."""
    error, years = 0.0, genie.years.to_numpy()
    for name, points in genie.breakpoints().items():
        path = n.learning.results.loc[name, "own_experience"].to_numpy()
        exact, ends = (invested(genie, name, np.array(x), dict(rates)) for x in (path, points))
        above = exact - np.interp(path, points, ends)
        age = years - years[:, None]
        paid = ((age >= 0) & (age < genie.data["lifetime"][name])) @ genie.weights.to_numpy()
        error += genie.investment[name] * genie.annuity[name] * paid @ np.diff(above, prepend=0)
    return error


def invested(genie, name, experience, rates):
    """The integral of a curve, without the package. Its first rate holds up to the knee."""
    start, first = genie.initial[name], 1 - genie.data["progress_ratio"][name]
    knee = max(genie.data.get("knee", {}).get(name, 0), start)
    a, b = 1 + np.log2([1 - first, 1 - rates.get(name, first)])
    before = start / a * ((np.minimum(experience, knee) / start) ** a - 1)
    beyond = knee / b * ((np.maximum(experience, knee) / knee) ** b - 1)
    return before + (knee / start) ** (a - 1) * beyond


def fine(_):
    """FINE's own test of the learning in TIMES."""
    years, n = np.arange(2020, 2061, 10), pypsa.Network()
    n.set_snapshots(pd.MultiIndex.from_product([years, [0]]))
    n.investment_period_weightings[:] = 10
    n.add("Carrier", ["AC", "PV"])
    n.add("Bus", "bus")
    n.add("Load", "load", bus="bus", p_set=1)
    plant = {"bus": "bus", "carrier": "PV", "p_nom_extendable": True, "capital_cost": 0.1}
    n.add("Generator", [f"PV-{year}" for year in years], build_year=years, lifetime=10, **plant)
    n.learning.add("PV", learning_rate=0.15, initial_experience=9.569184, max_experience=58.52369)
    learning = {"method": "binary", "segments": 4, "breakpoints": "times"}
    n.optimize(multi_investment_periods=True, learning=learning, **QUIET)
    rows = {
        "on its four segments": (4.6906658, n.learning.report.model_objective),
        "on the exact curve": (np.nan, n.objective),
    }
    return pd.DataFrame.from_dict(rows, orient="index", columns=["theirs", "ours"])


def remind(_):
    rows = {}
    for name, (first, floor, rate, *theirs) in REMIND.items():
        curve = pypsa_learning.Curve(rate, 1, floor=floor / first, floor_mode="same_slope")
        for times, cost in zip((2, 100), theirs, strict=True):
            rows[f"{name} at {times} times"] = cost, round(first * curve.cost(times), 1)
    return pd.DataFrame.from_dict(rows, orient="index", columns=["theirs", "ours"])


def deterministic(given):
    """His two optima, by our default method."""
    folder, rows = located(given.folder, "genie.dat").parent, {}
    for case, published in GENIE.items():
        genie = Genie(folder)
        if case == "without them":
            genie.data["max_exper"][UNCERTAIN] = 10
        genie.add_learning(n := genie.network())
        genie.solve(n, {"gap": given.gap}, log_to_console=False)
        exact = n.objective + genie.constant()
        rows[case] = published, exact - chord_error(Genie(folder), n), exact, n.learning.report.gap
    return pd.DataFrame(rows, COSTS).T


def stochastic(given):
    """With equal chances: his plan, the plans for known rates, and the best single plan."""
    genie = StochasticGenie(located(given.folder, "stokgenie2000.dat").parent)
    plans = {
        "adaptive plan": (8662.60, genie.adapt(gap=given.gap)),
        "rates known": (genie.data["regret"].mean(), genie.adapt({"year": 0}, gap=given.gap)),
        "best single plan": (np.nan, genie.adapt({"year": 9999}, gap=given.gap)),
    }
    print(plan := plans["adaptive plan"][1])
    experience = {
        tuple(rates): n.learning.results.loc[UNCERTAIN, "own_experience"].droplevel("region")
        for n, rates in zip(plan.networks, plan.outcomes[UNCERTAIN].to_numpy(), strict=True)
    }
    print(pd.concat(experience, names=UNCERTAIN).unstack("period").round())
    rows = {
        case: (his, genie.on_his_segments(plan), plan.expected_cost + genie.constant(), plan.gap)
        for case, (his, plan) in plans.items()
    }
    return pd.DataFrame(rows, COSTS).T


def optima(given):
    """His optima for other chances. A year is the first in which any outcome reveals the rate."""
    published = np.loadtxt(located(given.folder, "superout.txt"))
    folder, rows = located(given.folder, "stokgenie2000.dat").parent, {}
    for *chances, pv, fc, cost in published[given.rows]:
        genie = StochasticGenie(folder, chances)
        plan = genie.adapt(method="sequential")
        ours = genie.on_his_segments(plan)
        years = plan.outcomes.filter(like="revealed").min().fillna(np.inf)
        rows[tuple(chances)] = row = cost, ours, 100 * (ours / cost - 1), pv, fc, *years
        print(*chances, *np.round(row, 3), file=sys.stderr)
    columns = ["his", "ours", "above (%)", "his PV", "his fuel cells", "our PV", "our fuel cells"]
    return pd.DataFrame(rows, columns).T.rename_axis(["chance of PV", "of fuel cells"])


def located(folder, name):
    found = sorted(folder.rglob(name)) if folder else []
    if not found:
        raise SystemExit(f"Give --folder, with Mattsson's {name} in it or below it.")
    return found[0]


PARTS = {
    "fine": fine,
    "remind": remind,
    "genie": deterministic,
    "stochastic": stochastic,
    "optima": optima,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="+", choices=PARTS)
    parser.add_argument("--folder", type=Path, help="where Mattsson's files are")
    parser.add_argument("--gap", type=float, default=0.01, help="for genie and stochastic")
    parser.add_argument(
        "--rows", type=int, nargs="+", choices=range(49), metavar="ROW", default=list(range(49)),
        help="for optima: rows of superout.txt, from 0 (default: all)",
    )  # fmt: skip
    given = parser.parse_args()
    logging.basicConfig(level=logging.ERROR)
    for part in given.parts:
        print(f"\n{part}\n{PARTS[part](given).to_string(float_format='{:.9g}'.format)}", flush=True)


if __name__ == "__main__":
    main()
