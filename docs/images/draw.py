"""Draw the pictures that explain the idea: python docs/images/draw.py"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from pypsa_learning import Curve

HERE, SOLAR, DIESEL, BLUE = Path(__file__).parent, "#e0a800", "#a85522", "#235ebc"
CURVE, FIRST_COST, DIESEL_COST = Curve(0.2, initial_experience=4), 120, 100
EXPERIENCE = np.array([4, 8, 16, 32])
plt.rcParams |= {"axes.spines.top": False, "axes.spines.right": False, "font.size": 11}


def two_panels():
    return plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")


def note(ax, text, at, offset, colour="black", **style):
    ax.annotate(text, at, offset, textcoords="offset points", color=colour, **style)


def idea():
    figure, (left, right) = two_panels()
    between, costs = np.linspace(4, 34, 200), FIRST_COST * CURVE.cost(EXPERIENCE)
    left.plot(between, FIRST_COST * CURVE.cost(between), color=SOLAR, lw=3)
    left.plot(EXPERIENCE, costs, "o", color="black")
    for doublings, (built, cost) in enumerate(zip(EXPERIENCE, costs, strict=True)):
        note(left, f"{cost:.0f}" + "  (\N{MINUS SIGN}20%)" * bool(doublings), (built, cost), (4, 7))
    left.set(xticks=EXPERIENCE, xlim=(0, 40), ylim=(0, 135), xlabel="Solar ever built (MW)")
    left.set(ylabel="Cost of the next panel (EUR/MWh)", title="Each doubling makes solar cheaper")
    paid = FIRST_COST * np.diff(CURVE.cumulative_cost(EXPERIENCE)) / np.diff(EXPERIENCE)
    bars = right.bar(["2030", "2040", "2050"], paid, 0.6, color=SOLAR)
    labels = [f"solar\n{cost:.0f}" for cost in paid]
    right.bar_label(bars, labels, label_type="center")
    right.axhline(DIESEL_COST, color=DIESEL, lw=2)
    note(right, "diesel: 100", (2, DIESEL_COST), (0, 5), DIESEL, ha="center")
    note(right, "a small loss", (0, paid[0]), (0, 4), ha="center")
    for period, text in ((1, "a gain"), (2, "a larger gain")):
        note(
            right,
            text,
            (period, (paid[period] + DIESEL_COST) / 2),
            (0, 0),
            ha="center",
            va="center",
        )
    right.set(ylim=(0, 135), ylabel="Cost paid (EUR/MWh)", title="So it pays to start early")
    return figure


def valleys():
    """The village in 2050, if it has built nothing before."""
    figure, (left, right) = two_panels()
    built = np.linspace(0, 16, 200)
    cost = (FIRST_COST * CURVE.cumulative_cost(4 + built) + DIESEL_COST * (16 - built)) / 16
    left.plot(built, cost, color=BLUE, lw=3)
    left.plot(built[[0, -1]], cost[[0, -1]], "o", color="black", ms=9)
    note(left, "a local optimum:\nno solar", (0, cost[0]), (2, -36))
    note(left, "the global optimum:\nall solar", (16, cost[-1]), (-16, -6), ha="right")
    left.set(xlabel="Solar built in one period (MW)", ylabel="Mean cost of power (EUR/MWh)")
    left.set(ylim=(85, 104), title="Two valleys, with a hill between")
    work, plan = np.arange(7), np.array([10, 7, 6.3, 6.3, 6.3, 6.3, 6.3])
    bound = np.array([0.8, 1.6, 2.5, 3.3, 3.9, 4.3, 4.6])
    right.fill_between(work, bound, plan, color="0.92")
    right.plot(work, plan, color=BLUE, lw=3)
    right.plot(work, bound, color=DIESEL, lw=3)
    right.annotate("", (6.2, plan[-1]), (6.2, bound[-1]), arrowprops={"arrowstyle": "<->"})
    note(right, "gap", (6.2, 5.4), (6, -3))
    note(right, "the best plan found", (2.5, 6.3), (0, 8), BLUE)
    note(right, "the optimum is in here", (0.4, 4.6), (0, 0), "0.3")
    note(right, "lower bound: no plan is cheaper", (2, 2.5), (4, -16), DIESEL)
    right.set(xticks=[], yticks=[], xlim=(0, 7), ylim=(0, 10.5), xlabel="Time spent", ylabel="Cost")
    right.set_title("A proof closes in on the optimum")
    return figure


def vintages():
    figure, ax = plt.subplots(figsize=(9, 3.4), layout="constrained")
    for site, (country, colour) in enumerate((("ES", SOLAR), ("DE", "#f2d16b"))):
        for vintage, year in enumerate((2030, 2040, 2050)):
            row = -(3.6 * site + vintage)
            ax.barh(row, 25, 0.8, left=year, color=colour)
            ax.text(
                year + 1,
                row,
                f'vintage "{country} solar-{year}"',
                va="center",
            )
        ax.text(2028.5, -3.6 * site - 1, f"site\n{country} solar", ha="right", va="center")
    ax.annotate("", (2077, 0.4), (2077, -6), arrowprops={"arrowstyle": "|-|"})
    ax.text(2078.5, -2.8, "one technology,\nwith one curve", va="center")
    ax.set(xlim=(2020, 2090), xticks=[2030, 2040, 2050], yticks=[])
    ax.set_xlabel("Period. Each bar lasts from the build year to the end of the lifetime")
    ax.spines["left"].set_visible(False)
    ax.grid(axis="x", color="0.85")
    ax.set_axisbelow(True)
    return figure


if __name__ == "__main__":
    for draw in (idea, valleys, vintages):
        draw().savefig(HERE / f"{draw.__name__}.png", dpi=120)
