"""Small networks of one planning horizon, and what a pathway made of them should cost."""

import numpy as np
import pandas as pd
import pypsa

YEARS = [2030, 2040, 2050]
QUIET = {"solver_options": {"output_flag": False}, "io_api": "direct"}


def blank(hours=2, load=10.0):
    n = pypsa.Network()
    n.set_snapshots(range(hours))
    n.add("Bus", "el")
    n.add("Load", "el", bus="el", p_set=load)
    return n


def new(cost, **more):
    return {"p_nom_extendable": True, "capital_cost": cost} | more


def sector_network(year, lifetime=10):
    """In PyPSA-Eur's conventions, with every number, and the snapshots, changing by year."""
    step = YEARS.index(year)
    hours = 3 + step
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2013-01-01", periods=hours, freq="h"))
    n.snapshot_weightings = pd.Series(np.linspace(1, 3, hours), n.snapshots)
    n.add("Carrier", "co2", co2_emissions=-1.0)
    buses = {"el": "AC", "heat": "heat", "gas": "gas", "air": "co2", "ground": "co2 sequestered"}
    n.add("Bus", list(buses), carrier=list(buses.values()))
    n.add("Bus", ["wood north", "wood south"], carrier="solid biomass")
    n.add("Load", "el", bus="el", p_set=np.resize([10.0, 14, 8], hours) + step)
    n.add("Load", "heat", bus="heat", p_set=12 - step)
    n.add("Generator", "gas", bus="gas", carrier="gas", marginal_cost=2 + step, **new(0))
    wood = {"carrier": "solid biomass", "p_nom": 50 + step, "marginal_cost": [1, 90]}
    limits = {"e_sum_max": [9 + step, 40], "e_sum_min": [0, 5 - step]}
    places = ["wood north", "wood south"]
    n.add("Generator", places, bus=places, **wood, **limits)
    n.add("Link", places, bus0=places, bus1="heat", p_nom=99, efficiency=0.9 - 0.1 * step)
    n.add("Store", "imports", bus=places[0], e_nom=7 - step, e_initial=7 - step, marginal_cost=3)
    dated = {"build_year": year, "lifetime": lifetime}
    sun = np.resize([1, 0.2, 0.6], hours) * (1 - 0.1 * step)
    solar = new(40 - 5 * step, p_nom_max=9 + step, p_max_pu=sun, carrier="solar", **dated)
    n.add("Generator", f"solar-{year}", bus="el", **solar)
    n.add("Generator", "backup", bus="el", p_nom=90 - 20 * step, marginal_cost=60)
    ports = {"bus0": "gas", "bus1": "el", "bus2": "air", "bus3": "heat"}
    rates = {"efficiency": 0.4 + 0.05 * step, "efficiency2": 0.2, "efficiency3": 0.3}
    n.add("Link", f"CHP-{year}", carrier="CHP", **ports, **rates, **new(6, **dated))
    pump = new(9, efficiency=np.resize([3.0, 2, 2.5], hours) + 0.2 * step, **dated)
    n.add("Link", f"heat pump-{year}", bus0="el", bus1="heat", carrier="heat pump", **pump)
    n.add("Store", "air", bus="air", carrier="co2", e_nom=np.inf, e_min_pu=-1)
    n.add("Link", "capture", bus0="air", bus1="ground", carrier="co2 sequestered", **new(0))
    ground = {"e_nom_extendable": True, "e_nom_max": 9 - 3 * step, "lifetime": 50}
    n.add("Store", "ground", bus="ground", carrier="co2 sequestered", **ground)
    tank = {"e_nom_extendable": True, "e_cyclic": True, "capital_cost": 0.5} | dated
    n.add("Store", f"tank-{year}", bus="heat", **tank)
    cap = {"type": "co2_atmosphere", "carrier_attribute": "co2_emissions", "sense": "<="}
    n.add("GlobalConstraint", "CO2Limit", constant=6 - 4 * step, **cap)
    stored = {"type": "operational_limit", "carrier_attribute": "co2 sequestered", "sense": ">="}
    n.add("GlobalConstraint", "sequestration", constant=-4, **stored)
    return n


def cap_atmosphere(n, snapshots):
    """What PyPSA-Eur's extra_functionality makes of its CO2 cap."""
    for name, cap in n.c.global_constraints.static.query("type == 'co2_atmosphere'").iterrows():
        level = n.model["Store-e"].loc[snapshots[-1], "air"]
        n.model.add_constraints(level <= cap["constant"], name=f"GlobalConstraint-{name}")


def cost(n, **arguments):
    """By plain PyPSA, with the cost of existing capacity on extendable assets."""
    status = n.optimize(multi_investment_periods=n.has_periods, **QUIET, **arguments)
    assert status == ("ok", "optimal")
    return n.objective + n.objective_constant


def discounted(yearly_costs, years=10):
    """The total of periods of equal length, at the default rate."""
    return np.repeat(yearly_costs, years) @ 1.02 ** -np.arange(years * len(yearly_costs))


def standing(n, component, like, column="p_nom"):
    """By period, the sum of a column over the active assets with this in their name."""
    c = n.c[component]
    return [c.static[column][c.get_active_assets(p)].filter(like=like).sum() for p in n.periods]


def yearly(n, flows):
    return flows.mul(n.snapshot_weightings["generators"], axis=0).groupby(level="period").sum()
