"""How much offshore wind should be built while nobody knows how fast its cost will fall?

Germany and Great Britain plan from 2020 to 2050, and offshore wind learns from their builds alone.
The history is generated, and the network's costs are illustrative.
"""

import logging

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pypsa_learning

MW_IN_2020, MW_IN_2050 = 35e3, 280e3
COUNTRIES = "DE", "GB"


def generated_history():
    """Twenty years at a true rate of 14%, in which each year's shock to the cost lasts."""
    years = range(2000, 2021)
    capacity = pd.Series(np.geomspace(100, MW_IN_2020, len(years)), years)
    shocks = np.random.default_rng(1).normal(0, 0.06, len(years)).cumsum()
    cost = capacity ** np.log2(1 - 0.14) * np.exp(shocks)
    cost = 100 * cost / cost[2020]
    return cost.rename("Cost (2020 = 100)"), capacity.rename("Cumulative capacity (MW)")


def network(rates, countries):
    n = pypsa_learning.examples.europe(countries=countries)
    n.learning.add("offwind", learning_rate=rates, initial_experience=MW_IN_2020)
    return n


def study(countries=COUNTRIES, gap=0.002):
    cost, capacity = generated_history()
    history = pypsa_learning.fit(cost=cost, experience=capacity)
    coming = pd.Series(np.geomspace(MW_IN_2020, MW_IN_2050, 31)[1:], range(2021, 2051))
    rates = history.learning_rates(coming)

    n = network(rates, countries)
    # A plan for each single rate, and one for the least expected cost over all of them.
    cases = {"offwind.learning_rate": [*rates, rates]}
    plans = pypsa_learning.sweep(n, cases, regret=True, workers=1, learning={"gap": gap})
    return history, coming, rates, plans


def adapt(rates, countries=COUNTRIES, gap=0.002):
    """The plan that forks once a doubling of today's capacity has shown the rate."""
    revealed = {"offwind": {"experience": 2 * MW_IN_2020}}
    return network(rates, countries).learning.optimize_adaptive(revealed, learning={"gap": gap})


def summary(rates, plans):
    """For each plan, the offshore wind that it builds in GW and its regret in billion EUR."""
    regret = plans["regret"].to_pandas() / 1e9
    built = plans["new_capacity"].sel(technology="offwind").squeeze().to_pandas() / 1e3
    table = built.cumsum(axis=1)
    table["expected regret"] = regret.iloc[:, :-1] @ list(rates.values())
    table["worst regret"] = plans["worst_regret"] / 1e9
    return table.set_axis([*(f"rate {rate:.1%}" for rate in rates), "all three"])


def draw(history, coming, rates, plans):
    figure, (fan, paths, regret) = plt.subplots(
        1, 3, figsize=(14, 4.4), layout="constrained", width_ratios=[1, 1, 1.1]
    )
    history.plot_forecast(coming, fan)
    built = summary(rates, plans)[plans["period"].to_numpy()].T.rename(index=int)
    styles = {"color": ["#9ecae1", "#4292c6", "#08306b", "#e6550d"], "style": ["o-"] * 3 + ["s--"]}
    built.plot(ax=paths, xticks=built.index, xlabel="Period", **styles)
    paths.set_ylabel("Offshore wind added since the start (GW)")
    paths.legend(title="Planned for", frameon=False)
    paths.spines[["top", "right"]].set_visible(False)
    paths.grid(alpha=0.25)
    pypsa_learning.plot_regret(plans, currency="EUR", ax=regret)
    regret.set_xticks(range(len(built.columns) + 1), [*built.columns, "worst"])
    regret.set_yticks(range(len(built.columns)), built.columns)
    regret.set(xlabel="What comes true", ylabel="Planned for")
    titles = "What the history leaves open", "What each belief builds", "What a wrong belief costs"
    for ax, title in zip((fan, paths, regret), titles, strict=True):
        ax.set_title(title, loc="left", fontsize=12)
    return figure


if __name__ == "__main__":
    logging.basicConfig(level=logging.WARNING)
    history, coming, rates, plans = study()
    print(history)
    print(f"Its 95% intervals held {history.hindcast():.0%} of the history's own later costs.")
    print("Rates to 2050:", ", ".join(f"{rate:.1%} (p = {p:.2f})" for rate, p in rates.items()))
    table = summary(rates, plans)
    print(table.round(1).to_string())
    print("The least worst regret:", table.index[plans["least_regret_plan"].item()])
    draw(history, coming, rates, plans).savefig("uncertain-rate.png", dpi=100)

    plan = adapt(rates)
    print(plan)
    print(f"Adapting saves {plan.value_of_adapting / 1e9:.1f} billion EUR.")
    print(f"Knowing the rate at the start would save {plan.value_of_information / 1e9:.1f} more.")
    plan.plot().savefig("adaptive-plan.png", dpi=130)
