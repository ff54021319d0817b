"""A network for each planning horizon, in PyPSA-Eur's conventions, on generated weather."""

import numpy as np
import pandas as pd
import pypsa

GAS_CO2 = 0.2  # t/MWh
SOLAR_POTENTIAL = 110e3  # MW
BUSES = {
    "electricity": "AC",
    "heat": "heat",
    "H2": "H2",
    "gas": "gas",
    "biomass": "solid biomass",
    "co2 atmosphere": "co2",
    "co2 sequestered": "co2 sequestered",
}
# By carrier: EUR/MW a year of input, lifetime, input bus, and the outputs for a unit of input.
CONVERTERS = {
    "CCGT": (55e3, 25, "gas", {"electricity": 0.58, "co2 atmosphere": GAS_CO2}),
    "gas boiler": (15e3, 20, "gas", {"heat": 0.95, "co2 atmosphere": GAS_CO2}),
    "SMR": (60e3, 30, "gas", {"H2": 0.75, "co2 atmosphere": GAS_CO2}),
    "biomass boiler": (40e3, 20, "biomass", {"heat": 0.85}),
    "heat pump": (260e3, 20, "electricity", {"heat": 3.0}),
    "electrolysis": (170e3, 25, "electricity", {"H2": 0.7}),
    "DAC": (1.2e6, 20, "electricity", {"co2 atmosphere": -1.5, "co2 sequestered": 1.5}),
}


def prepare(year, config):
    n = pypsa.Network()
    days, hours = pd.to_datetime(["2013-01-15", "2013-07-15"]), pd.to_timedelta([0, 8, 12, 18], "h")
    n.set_snapshots(pd.DatetimeIndex([day + hour for day in days for hour in hours]))
    n.snapshot_weightings.loc[:, :] = 8760 / len(n.snapshots)
    n.add("Carrier", [*BUSES.values(), *CONVERTERS, "solar", "wind"])
    n.add("Bus", list(BUSES), carrier=list(BUSES.values()))
    n.add("Load", "electricity", bus="electricity", p_set=1e3 * np.tile([14, 20, 22, 21], 2))
    n.add("Load", "heat", bus="heat", p_set=np.repeat([22e3, 5e3], 4))
    n.add("Load", "H2", bus="H2", p_set=config["hydrogen_demand"][year])
    add_fuels(n, config["gas_price"][year])
    add_plants(n, year, with_existing=year == min(config["co2_limit"]))
    add_co2(n, config["co2_limit"][year], config["sequestration_limit"])
    return n


def with_half_the_hours(path):
    """A small version of a horizon, for an outlook. A real study would drop nodes too."""
    n = pypsa.Network(path)
    n.set_snapshots(n.snapshots[::2])
    n.snapshot_weightings.loc[:, :] = 8760 / len(n.snapshots)
    return n


def add_fuels(n, gas_price):
    gas = {"carrier": "gas", "p_nom_extendable": True, "marginal_cost": gas_price}
    n.add("Generator", "gas", bus="gas", **gas)
    biomass = {"carrier": "solid biomass", "p_nom": 1e5, "marginal_cost": 15, "e_sum_max": 30e6}
    n.add("Generator", "biomass", bus="biomass", **biomass)
    cavern = {"carrier": "H2", "e_nom_extendable": True, "e_cyclic": True, "capital_cost": 5}
    n.add("Store", "H2", bus="H2", **cavern)


def add_plants(n, year, with_existing):
    """As in PyPSA-Eur, only the first horizon has the plants that stand today."""
    new = {"p_nom_extendable": True, "build_year": year}
    sun = [0, 0.05, 0.25, 0, 0, 0.3, 0.6, 0.1]
    solar = {"bus": "electricity", "carrier": "solar", "p_max_pu": sun, "lifetime": 30}
    standing = 15e3 * with_existing
    room = {"p_nom_max": SOLAR_POTENTIAL - standing}
    n.add("Generator", f"solar-{year}", capital_cost=65e3, **solar, **new, **room)
    breeze = [0.45, 0.3, 0.35, 0.4, 0.25, 0.1, 0.15, 0.2]
    wind = {"bus": "electricity", "carrier": "wind", "p_max_pu": breeze, "lifetime": 30}
    n.add("Generator", f"wind-{year}", capital_cost=150e3, **wind, **new)
    for carrier, (cost, *_) in CONVERTERS.items():
        add_converter(n, f"{carrier}-{year}", carrier, capital_cost=cost, **new)
    if with_existing:
        n.add("Generator", "solar-2015", p_nom=standing, build_year=2015, **solar)
        add_converter(n, "CCGT-2010", "CCGT", p_nom=20e3, build_year=2010)


def add_converter(n, name, carrier, **attributes):
    _, lifetime, source, outputs = CONVERTERS[carrier]
    for port, (bus, efficiency) in enumerate(outputs.items(), start=1):
        attributes[f"bus{port}"] = bus
        attributes["efficiency" if port == 1 else f"efficiency{port}"] = efficiency
    n.add("Link", name, bus0=source, carrier=carrier, lifetime=lifetime, **attributes)


def add_co2(n, cap, sequestration):
    n.c.carriers.static.loc["co2", "co2_emissions"] = -1.0
    air, ground = "co2 atmosphere", "co2 sequestered"
    n.add("Store", air, bus=air, carrier="co2", e_nom=np.inf, e_min_pu=-1)
    n.add("Store", ground, bus=ground, carrier=ground, e_nom=np.inf)
    emissions = {"type": "co2_atmosphere", "carrier_attribute": "co2_emissions", "sense": "<="}
    n.add("GlobalConstraint", "CO2Limit", constant=cap, **emissions)
    stored = {"type": "operational_limit", "carrier_attribute": ground, "sense": ">="}
    n.add("GlobalConstraint", "co2_sequestration_limit", constant=-sequestration, **stored)
