"""Tom Brown's example of dynamic investment, with experience as cumulative output.

It is from lecture 11 of his Energy System Modelling (2020, CC BY 4.0), with the costs of the
notebook that goes with it. Coal, nuclear and concentrating solar serve 100 GW for 50 years.
docs/evidence.md has the results. Units are GW and billion EUR, and a year is one snapshot.
"""

import logging

import numpy as np
import pandas as pd
import pypsa

import pypsa_learning  # noqa: F401

YEARS = np.arange(2020, 2070)
DISCOUNT = 1.05 ** -(YEARS - 2020.0)
PER_MWH = 8760e3 / 1e9
"""What 1 EUR/MWh comes to for a GW and a year."""
# The costs of capital and of running in EUR/MWh, and the lifetime.
PLANTS = {"coal": (15, 35, 40), "nuclear": (65, 10, 40), "CSP": (150, 0, 30)}
PUBLISHED = {"no CO2 budget": 840, "a budget": 1147, "a budget, and learning": 1020}


def network(case):
    n = pypsa.Network()
    n.set_snapshots(pd.MultiIndex.from_product([YEARS, [0]]))
    n.investment_period_weightings = pd.DataFrame({"objective": DISCOUNT, "years": 1.0}, n.periods)
    n.add("Carrier", ["AC", *PLANTS], co2_emissions=[0, 1, 0, 0])
    n.add("Bus", "grid")
    n.add("Load", "demand", bus="grid", p_set=100)
    for carrier, (capital, running, lifetime) in PLANTS.items():
        plant = {"bus": "grid", "carrier": carrier, "lifetime": lifetime}
        plant |= {"capital_cost": capital * PER_MWH, "marginal_cost": running * PER_MWH}
        new = {"build_year": YEARS, "p_nom_extendable": True, "p_nom_max": 100}
        n.add("Generator", [f"{carrier}-{year}" for year in YEARS], **plant, **new)
        if carrier == "coal":
            n.add("Generator", "old coal", p_nom=100, build_year=2000, **plant)
    if case != "no CO2 budget":
        # Ten years of running on coal alone.
        n.add("GlobalConstraint", "budget", sense="<=", constant=1000)
    if case == "a budget, and learning":
        curve = {"learning_rate": 1 - 2**-0.333, "floor": 35 / 150, "initial_experience": 1}
        n.learning.add("CSP", driver="cumulative_output", lag=1, **curve)
    return n


def total_cost(case):
    """His totals include the annuities of the old plants, which run out after 20 years."""
    n = network(case)
    options = {"learning": {"method": "sequential"}} if len(n.learning.technologies) else {}
    quiet = {"include_objective_constant": False, "log_to_console": False}
    n.optimize(multi_investment_periods=True, **options, **quiet)
    return n.objective + 100 * PLANTS["coal"][0] * PER_MWH * DISCOUNT[:20].sum()


if __name__ == "__main__":
    logging.disable(logging.INFO)
    for case, published in PUBLISHED.items():
        print(f"{case}: {total_cost(case):.2f} billion EUR, against his {published}")
