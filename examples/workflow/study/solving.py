"""Solve one horizon of the myopic chain, or the whole pathway."""

import numpy as np
import pypsa

from pypsa_learning.pypsa_eur import learning


def solve_horizon(snakemake):
    """In the steps of PyPSA-Eur: build the model, call the custom function, solve."""
    n = pypsa.Network(snakemake.input.network)
    for path in snakemake.input.previous:
        add_brownfield(n, pypsa.Network(path), int(snakemake.wildcards.planning_horizons))
    n.optimize.create_model()
    cap_atmosphere(n, n.snapshots)
    learning(n, n.snapshots, snakemake)
    check(*n.optimize.solve_model())
    n.export_to_netcdf(snakemake.output.network)


def solve_pathway(n, technologies):
    """Joining has restated the CO2 caps, so no extra_functionality is needed."""
    for name, parameters in technologies.items():
        n.learning.add(name, **parameters)
    check(*n.optimize(multi_investment_periods=True))
    return n


def add_brownfield(n, previous, year):
    """The plants that still stand come along as fixed assets, and use up the solar potential."""
    for component in ("Generator", "Link"):
        c = previous.c[component]
        end = c.static["build_year"] + c.static["lifetime"]
        plants = c.static[np.isfinite(end) & (end > year)]
        plants = plants.assign(p_nom=plants["p_nom_opt"].clip(lower=0), p_nom_extendable=False)
        n.add(component, plants.index, **plants)
        weather = c.dynamic["p_max_pu"].filter(plants.index)
        n.c[component].dynamic["p_max_pu"][weather.columns] = weather
    generators = n.c.generators.static
    standing = generators.query("carrier == 'solar' and not p_nom_extendable")["p_nom"].sum()
    room = generators.at[f"solar-{year}", "p_nom_max"] - standing
    generators.loc[f"solar-{year}", "p_nom_max"] = max(room, 0)


def cap_atmosphere(n, snapshots):
    """PyPSA does not build constraints of type co2_atmosphere, so a workflow has to."""
    cap = n.c.global_constraints.static.at["CO2Limit", "constant"]
    level = n.model["Store-e"].loc[snapshots[-1], "co2 atmosphere"]
    n.model.add_constraints(level <= cap, name="GlobalConstraint-CO2Limit")


def check(status, condition):
    if status != "ok":
        raise RuntimeError(f"The solve found no plan: {condition}.")
