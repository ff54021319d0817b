"""What goes on one pair of axes."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from pypsa_learning.curves.cost_model import CostModel
from pypsa_learning.curves.curve import Array, Curve
from pypsa_learning.formulation.breakpoints import DEFAULT_SEGMENTS, even_breakpoints
from pypsa_learning.plots.style import literal, plain_log_ticks


def curve(
    ax: Axes, shape: Curve, reached: pd.Series, colour: str, divisor: float, labelled: bool
) -> None:
    experience = np.geomspace(shape.initial_experience, 2 * reached.max(), 200)
    ax.loglog(experience / divisor, shape.cost(experience), color=colour, lw=2 if labelled else 0.6)
    ax.plot(
        reached / divisor, shape.cost(reached), "o", color=colour, markersize=6 if labelled else 2
    )
    if not labelled:
        return
    # Periods that lie on one spot share a label.
    apart = np.log(reached).diff().fillna(np.inf) > 0.06 * np.log(experience[-1] / experience[0])
    for count, spot in reached.groupby(apart.cumsum()):
        label = "\u2013".join(dict.fromkeys(str(year) for year in spot.index[[0, -1]]))
        at = spot.iloc[-1] / divisor, shape.cost(spot.iloc[-1])
        # Above and below in turn, so that neighbours do not collide.
        offset, side = ((3, 5), "left") if count % 2 else ((-3, -12), "right")
        ax.annotate(label, at, offset, textcoords="offset points", ha=side, fontsize=8)


def finish_curve(ax: Axes, floor: float, unit: str) -> None:
    if floor:
        ax.axhline(floor, color="grey", linestyle=":", label=f"floor, {floor:.0%}")
        ax.legend(frameon=False, loc="upper right", fontsize=8)
    ax.set(xlabel=f"Experience ({unit})", ylabel="Cost, share of the initial cost")
    ax.set_ylim(0.85 * min(ax.get_ylim()[0], floor or 1), 1.2)
    plain_log_ticks(ax.xaxis)
    plain_log_ticks(ax.yaxis)


def deployment(
    ax: Axes, own: pd.Series, world: pd.Series, colour: str, divisor: float, unit: str
) -> None:
    at = np.arange(len(own))
    ax.bar(at, own / divisor, color=colour, label="in the model")
    ax.set_xticks(at, own.index.astype(str))
    if world.any():
        ax.bar(at, world / divisor, bottom=own / divisor, color="0.8", label="rest of the world")
    ax.set(xlabel="Period", ylabel=f"Experience ({unit})")
    ax.legend(frameon=False, fontsize=8, loc="upper left")


def approximation(
    ax: Axes,
    model: CostModel,
    p: int,
    plan: Array,
    points: Array | None,
    colour: str,
    divisor: float,
    unit: str,
) -> None:
    if points is None:
        upper = 2 * np.maximum(plan, model.curves.reference.item() / 2)
        points = even_breakpoints(model, 0 * plan, upper, DEFAULT_SEGMENTS // 3, plan)[:, p]
    curves = model.curves.take(np.array([p]))

    def cost(z: Array) -> Array:
        return curves.integral(z[:, None, None])[:, 0, 0] / divisor

    z, planned = np.linspace(0, points[-1], 300), plan[p : p + 1]
    ax.plot(z / divisor, cost(z), color=colour, lw=2.5, label="exact")
    error = (cost(z) - np.interp(z, points, cost(points))).max()
    label = f"chords, at most {error:.2g} {unit} low"
    ax.plot(points / divisor, cost(points), "k.--", lw=0.8, label=label)
    ax.plot(planned / divisor, cost(planned), "*", color="crimson", markersize=11, label="plan")
    ax.set(
        xlabel=f"Added by the model ({unit})",
        ylabel=f"Cumulative cost\n({unit} at the initial cost)",
    )
    ax.legend(frameon=False, fontsize=8)


def comparison(
    cost_ax: Axes,
    built_ax: Axes,
    extra: pd.Series,
    built: pd.DataFrame,
    colours: dict[str, str],
    divisor: float,
    unit: str,
) -> None:
    bars = cost_ax.bar(extra.index, extra.fillna(0), color="0.45")
    cost_ax.bar_label(bars, ["no plan" if np.isnan(x) else f"{x:.2%}" for x in extra], padding=2)
    cost_ax.set(ylabel="Extra cost on the exact curves", title="What ignoring learning costs")
    cost_ax.margins(y=0.1)
    cost_ax.yaxis.set_major_formatter(PercentFormatter(1))
    shown = (built / divisor).rename(columns=literal)
    shown.plot.bar(
        ax=built_ax, color=[colours.get(name, "0.5") for name in built], rot=0, width=0.8
    )
    built_ax.set(
        xlabel="", ylabel=f"New capacity, all periods ({unit})", title="What each plan builds"
    )
    built_ax.grid(axis="y", alpha=0.25)
    built_ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
