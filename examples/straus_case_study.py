"""Section 4 of Straus et al., "Introducing global learning in regional energy system models".

Europe buys solar and wind in six packages each, under exogenous, hybrid and purely endogenous
learning. Inputs marked "paper" are theirs. The others are not in the paper: they are our own round
figures, set once and not tuned to its findings.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pypsa
from scipy.optimize import brentq

from pypsa_learning import Curve

YEARS = [2020, 2030, 2040, 2050]
OTHER_SHARE = np.array([0.95, 0.90, 0.85, 0.76])  # paper
PACKAGE_SHARES = np.array([1, 2, 3, 6, 12, 12]) / 36  # paper
GLOBAL_SHARE = 0.5  # paper, for solar; ours for wind
DEMAND_TWH = np.array([3300, 4000, 5000, 6000])
OTHER_PRICE = 10  # EUR/MWh: low, so that no more is built than needed, as in the paper
DISCOUNT_RATE, LIFETIME = 0.07, 30
PLANTS = {
    # Paper: both limits, and solar's cost and rates. The world is the IEA's Net Zero by 2050.
    "solar": {"cost": 671, "most": 2000, "capacity_factor": 0.14, "europe": 160},
    "wind": {"cost": 1100, "most": 1000, "capacity_factor": 0.28, "europe": 190},
}
RATES = {"solar": (0.20, 0.13), "wind": (0.10, 0.05)}  # global and regional
WORLD_GW = {"solar": [737, 4956, 10980, 14458], "wind": [737, 3101, 6525, 8265]}


def rest_of_world(name):
    """The world less Europe's start; its later path is the model's to choose."""
    return pd.Series(WORLD_GW[name], YEARS) - PLANTS[name]["europe"]


def hybrid_factor(name, europe, outside, global_share=GLOBAL_SHARE):
    """Equation 5."""
    globally = Curve(RATES[name][0], WORLD_GW[name][0]).cost(europe + outside)
    locally = Curve(RATES[name][1], PLANTS[name]["europe"]).cost(europe)
    return global_share * globally + (1 - global_share) * locally


def comparable_rate(name, factor_at):
    """The paper rescales rates to "comparable" costs. Ours agree in 2050 after four packages."""
    europe = PLANTS[name]["europe"] + PLANTS[name]["most"] * PACKAGE_SHARES[:4].sum()
    target = hybrid_factor(name, europe, rest_of_world(name)[2050])
    return brentq(lambda rate: factor_at(rate, europe) - target, 0, 0.9)


def network():
    """In GW and million EUR. With unlimited storage, one snapshot a period is exact."""
    n = pypsa.Network()
    n.set_snapshots(pd.MultiIndex.from_product([YEARS, [0]]))
    n.snapshot_weightings["objective"] = n.snapshot_weightings["generators"] = 8760.0
    yearly = (1 + DISCOUNT_RATE) ** -np.arange(40.0)
    n.investment_period_weightings["objective"] = yearly.reshape(4, 10).sum(axis=1)
    n.add("Carrier", ["AC", "other", *PLANTS])
    n.add("Bus", "Europe")
    load = pd.Series(DEMAND_TWH / 8.76, n.snapshots)
    n.add("Load", "demand", bus="Europe", p_set=load)
    other = {"p_max_pu": OTHER_SHARE * load / 1000, "marginal_cost": OTHER_PRICE / 1e3}
    n.add("Generator", "other", bus="Europe", carrier="other", p_nom=1000, **other)
    for name, plant in PLANTS.items():
        n.add(
            "Generator",
            [f"{name}-{year}" for year in YEARS],
            bus="Europe",
            carrier=name,
            p_nom_extendable=True,
            p_max_pu=plant["capacity_factor"],
            build_year=YEARS,
            overnight_cost=float(plant["cost"]),
            discount_rate=DISCOUNT_RATE,
            lifetime=LIFETIME,
        )
    return n


def add_part(n, name, part, **curve):
    packages = PLANTS[name]["most"] * PACKAGE_SHARES
    start = PLANTS[name]["europe"]
    n.learning.add(
        f"{name} {part}", members=name, initial_experience=start, packages=packages, **curve
    )


def exogenous(n, name):
    world = np.array(WORLD_GW[name])
    rate = comparable_rate(name, lambda rate, _: Curve(rate, world[0]).cost(world[-1]))
    generators = n.c.generators.static
    generators.loc[generators["carrier"] == name, "overnight_cost"] *= Curve(rate, world[0]).cost(
        world
    )
    add_part(n, name, "global", learning_rate=0, vintage_costs="keep")


def hybrid(n, name):
    world = rest_of_world(name)
    add_part(
        n, name, "global", share=GLOBAL_SHARE, learning_rate=RATES[name][0], rest_of_world=world
    )
    add_part(n, name, "regional", share=1 - GLOBAL_SHARE, learning_rate=RATES[name][1])


def endogenous(n, name):
    def factor_at(rate, europe):
        parts = [Curve(r, PLANTS[name]["europe"]).cost(europe) for r in (rate, RATES[name][1])]
        return GLOBAL_SHARE * parts[0] + (1 - GLOBAL_SHARE) * parts[1]

    add_part(n, name, "global", share=GLOBAL_SHARE, learning_rate=comparable_rate(name, factor_at))
    add_part(n, name, "regional", share=1 - GLOBAL_SHARE, learning_rate=RATES[name][1])


def plan(approach):
    n = network()
    for name in PLANTS:
        approach(n, name)
    options = {"method": "binary", "gap": 1e-6}
    n.optimize(multi_investment_periods=True, include_objective_constant=False, learning=options)
    built = n.learning.results["new_capacity"].droplevel("region")
    return pd.DataFrame({name: built[f"{name} global"] for name in PLANTS}).round()


def draw_iso_costs(ax, global_share):
    """Figure 1: solar's cost by year and European capacity."""
    europe, years = np.meshgrid(np.linspace(160, 2160, 60), np.linspace(2020, 2050, 61))
    outside = np.interp(years, YEARS, rest_of_world("solar"))
    cost = PLANTS["solar"]["cost"] * hybrid_factor("solar", europe, outside, global_share)
    lines = ax.contour(europe, years, cost, levels=range(275, 550, 50), colors="0.2")
    ax.clabel(lines, fmt="%d €/kW", fontsize=8)
    ax.set(
        xlabel="Solar in Europe (GW)", ylabel="Year", title=f"{global_share:.0%} learns globally"
    )
    ax.invert_yaxis()


plans = {approach.__name__: plan(approach) for approach in (exogenous, hybrid, endogenous)}
print("New capacity (GW)", pd.concat(plans, axis=1), sep="\n")

figure = plt.figure(figsize=(11, 7), layout="constrained")
above, below = figure.subfigures(2)
for ax, share in zip(above.subplots(1, 2), (1, GLOBAL_SHARE), strict=True):
    draw_iso_costs(ax, share)
for ax, (title, built) in zip(below.subplots(1, 3, sharey=True), plans.items(), strict=True):
    built.plot.bar(ax=ax, title=title, color=["#e8b90f", "#235ebc"], rot=0)
    ax.set(xlabel="Period", ylabel="New capacity (GW)")
figure.savefig("straus-case-study.png", dpi=100)
