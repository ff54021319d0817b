"""What goes on one pair of axes."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from pypsa_learning.curves.cost_model import CostModel
from pypsa_learning.curves.curve import Array
from pypsa_learning.curves.period_curves import PiecewisePower
from pypsa_learning.formulation.piecewise import DEFAULT_SEGMENTS, even_breakpoints
from pypsa_learning.members.curves import shape_for
from pypsa_learning.parameters.schema import Technology
from pypsa_learning.plots.style import group_thousands, literal, money_unit, plain_log_ticks
from pypsa_learning.results.report import percent


def curve(
    ax: Axes,
    technology: Technology,
    rows: pd.DataFrame,
    progress: Array,
    colour: str,
    divisor: float,
    alone: bool,
) -> None:
    """One region's curve with its periods. Those with their own `progress` have their own curve."""
    counted = rows["experience"] > 0
    if not counted.any():
        return
    rows, progress = rows[counted], progress[counted]
    reference = rows["experience"].iloc[0] / 2 ** rows["doublings"].iloc[0]
    reached = rows["experience"] / reference
    span = np.geomspace(min(1, reached.min()), 2 * max(1, reached.max()), 200)
    unit, first = reference / divisor, shape_for(technology)
    ax.loglog(unit * span, first.cost(span), color=colour, lw=2 if alone else 0.6)
    costs = [shape_for(technology, T).cost(r) for T, r in zip(progress, reached, strict=True)]
    points = pd.DataFrame({"x": unit * reached, "y": np.ravel(costs)})
    ax.plot(points["x"], points["y"], "o", color=colour, markersize=6 if alone else 2)
    if alone:
        for label, shape in _other_curves(technology, progress):
            dashes = "--" if "rate" in label else "-"
            name = None if label in ax.get_legend_handles_labels()[1] else label
            ax.plot(unit * span, shape.cost(span), dashes, color=colour, lw=0.8, label=name)
        _label_periods(ax, points, np.log(span[-1] / span[0]))


def _other_curves(technology: Technology, progress: Array) -> Iterator[tuple[str, PiecewisePower]]:
    for later in np.unique(progress[np.isfinite(progress) & (progress != 1)]):
        yield "later periods", shape_for(technology, later)
    for rate in technology.rates if len(technology.rates) > 1 else ():
        yield "each rate alone", shape_for(technology.model_copy(update={"learning_rate": rate}))


def _label_periods(ax: Axes, points: pd.DataFrame, width: float) -> None:
    """Periods that lie on one spot share a label."""
    moves = np.log(points).diff().abs().fillna(np.inf)
    apart = (moves["x"] > 0.06 * width) | (moves["y"] > 0.1)
    for count, spot in points.groupby(apart.cumsum()):
        label = "\u2013".join(dict.fromkeys(str(year) for year in spot.index[[0, -1]]))
        # Above and below in turn, so that neighbours do not collide.
        offset, side = ((3, 5), "left") if count % 2 else ((-3, -12), "right")
        at = tuple(spot.iloc[-1])
        ax.annotate(label, at, offset, textcoords="offset points", ha=side, fontsize=8)


def finish_curves(grid: list[Axes], floors: list[float], units: list[str]) -> None:
    """One range of costs for all panels, so that they can be compared."""
    costs = [y for ax in grid for y in ax.dataLim.intervaly if np.isfinite(y)]
    limits = 0.85 * min([1, *costs, *filter(None, floors)]), 1.25 * max([1, *costs])
    for ax, floor, unit in zip(grid, floors, units, strict=True):
        if floor:
            ax.axhline(floor, color="grey", linestyle=":", label=f"floor, {floor:.0%}")
        if ax.get_legend_handles_labels()[1]:
            ax.legend(frameon=False, fontsize=8)
        ax.set(xlabel=f"Experience ({unit})", ylabel="Share of the initial cost", yscale="log")
        ax.set_ylim(*limits)
        plain_log_ticks(ax.xaxis)
        plain_log_ticks(ax.yaxis)
        ax.yaxis.set_major_formatter(FuncFormatter(lambda y, _: f"{100 * y:g}%"))


def deployment(
    ax: Axes, results: pd.DataFrame, limited: Array, colour: str, divisor: float, unit: str
) -> None:
    """`limited` are the years in which the limit on growth binds."""
    by_period = (results / divisor).groupby("period")
    own, world = by_period["own_experience"].sum(), by_period["world_experience"].max()
    at = np.arange(len(own))
    ax.bar(at, own, color=colour, label="in the model")
    ax.set_xticks(at, own.index.astype(str))
    if world.any():
        ax.bar(at, world, bottom=own, color="0.8", label="rest of the world")
    if len(held := own.index.get_indexer(pd.Index(limited))):
        look: dict[str, Any] = {"color": "black", "markersize": 7, "label": "growth at its limit"}
        ax.plot(held, own.to_numpy()[held], "^", **look)
    if not np.allclose(results["experience"], results.eval("own_experience + world_experience")):
        counted = results["experience"] / divisor
        label = "counts for the cost" + ", by region" * (len(counted) > len(own))
        periods = own.index.get_indexer(counted.index.get_level_values("period"))
        ax.plot(periods, counted, "D", color="black", markersize=4, label=label)
    ax.set(xlabel="Period", ylabel=f"Experience ({unit})", ylim=(0, 1.2 * ax.get_ylim()[1]))
    group_thousands(ax.yaxis)
    ax.legend(frameon=False, fontsize=8, loc="upper left")


def convergence(ax: Axes, steps: pd.DataFrame, gap: float | None, currency: str) -> None:
    ax.step(steps["solves"], steps["cost"], "o-", where="post", label="best plan")
    if steps["bound"].notna().any():
        label = "proven bound" + ("" if gap is None else f", to a gap of {percent(gap)}")
        ax.step(steps["solves"], steps["bound"].astype(float), "s-", where="post", label=label)
    divisor, unit = money_unit(steps["cost"].abs().max(), currency)
    ax.set(xlabel="Solves of the model", ylabel=f"Objective ({unit})")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda y, _: f"{y / divisor:,.10g}"))
    ax.legend(frameon=False)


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
    stores: list[str],
    divisor: float,
    unit: str,
) -> None:
    bars = cost_ax.bar(extra.index, extra.fillna(0), color="0.45")
    labels = ["no plan" if np.isnan(x) else f"{x:+.2%}" if x else "0" for x in extra]
    cost_ax.bar_label(bars, labels, padding=2)
    cost_ax.set(ylabel="Cost above the plan with foresight", title="What ignoring learning costs")
    cost_ax.margins(y=0.1)
    cost_ax.yaxis.set_major_formatter(FuncFormatter(lambda y, _: f"{100 * y:.6g}%"))
    cost_ax.grid(visible=False, axis="x")
    labels = [literal(name) + f" ({unit}h)" * (name in stores) for name in built]
    shown = (built / divisor).set_axis(labels, axis="columns")
    shown.plot.bar(
        ax=built_ax, color=[colours.get(name, "0.5") for name in built], rot=0, width=0.8
    )
    built_ax.set(
        xlabel="", ylabel=f"New capacity, all periods ({unit})", title="What each plan builds"
    )
    built_ax.grid(axis="y", alpha=0.25)
    group_thousands(built_ax.yaxis)
    built_ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
