"""The myopic chains beside perfect foresight."""

import pandas as pd
import pypsa
from matplotlib.figure import Figure

import pypsa_learning  # noqa: F401

COLOURS = {
    "solar": "#e6b400",
    "wind": "#3b7dd8",
    "electrolysis": "#b5499f",
    "heat pump": "#2fa37a",
    "CCGT": "#a85522",
    "SMR": "#777777",
}


def summarise(years, chains, foresight):
    """By run and year: capacity, emissions, and what a new unit costs against its input cost."""
    rows = {
        (run, year): in_year(pypsa.Network(path), year)
        for run, paths in chains.items()
        for year, path in zip(years, paths, strict=True)
    }
    pathway = pypsa.Network(foresight)
    rows |= {("perfect foresight", year): in_year(pathway, year) for year in years}
    table = pd.concat(rows, names=["run", "year", "quantity", "carrier"])
    return table.rename("value")


def in_year(n, year):
    assets = pd.concat([n.c.generators.static, n.c.links.static])
    if n.has_periods:
        age = year - assets["build_year"]
        assets = assets[(age >= 0) & (age < assets["lifetime"])]
    level = n.c.stores.dynamic["e"]["co2 atmosphere"]
    costs = n.learning.costs().xs(year, level="period").groupby("carrier").first()
    quantities = {
        "capacity": assets.groupby("carrier")["p_nom_opt"].sum()[list(COLOURS)],
        "emissions": pd.Series({"co2": (level.loc[year] if n.has_periods else level).iloc[-1]}),
        "cost": costs["paid_cost"] / costs["input_cost"],
    }
    return pd.concat(quantities)


def plot(table):
    figure = Figure(figsize=(12, 6), layout="constrained")
    columns = figure.subplots(2, 3, sharey="row").T
    for (run, rows), (top, bottom) in zip(table.groupby("run"), columns, strict=True):
        by_year = rows.droplevel("run").unstack(["quantity", "carrier"])
        capacity = by_year["capacity"][list(COLOURS)] / 1e3
        capacity.plot.bar(ax=top, stacked=True, color=COLOURS, rot=0, legend=False, xlabel="")
        top.set(title=run.capitalize(), ylabel="Capacity (GW; of input for converters)")
        costs = 100 * by_year["cost"]
        costs.plot(ax=bottom, color=COLOURS, marker="o", legend=False, xticks=costs.index)
        bottom.set(xlabel="", ylabel="Cost of a new unit (% of today's)", ylim=(0, 105))
    figure.legend(*top.get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure
