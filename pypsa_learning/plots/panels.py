"""What is drawn on one pair of axes: the views of a plan, and a cost history with its fit.

Each function takes tables that its caller has gathered, and reads no network.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import compress

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.ticker import FuncFormatter, MaxNLocator

from pypsa_learning.curves.cost_model import CostModel
from pypsa_learning.curves.curve import Array, PiecewisePower
from pypsa_learning.formulation.piecewise import DEFAULT_SEGMENTS, even_breakpoints
from pypsa_learning.members.curves import shape_for
from pypsa_learning.parameters.schema import Technology
from pypsa_learning.plots.style import (
    Look,
    Scale,
    Unit,
    axes,
    footnote,
    group_thousands,
    literal,
    money_unit,
    period_ticks,
    plain_log_ticks,
)
from pypsa_learning.results.report import CLOSED, FORESIGHT, percent, plans_within_gap

# A rest of the world that is larger by this factor would hide the model's own experience.
_DWARFED = 4
_MOST_REGIONS, _MOST_LABELLED = 5, 8


def curve(
    ax: Axes,
    technology: Technology,
    rows: pd.DataFrame,
    progress: Array,
    colour: str,
    divisor: float,
    alone: bool,
) -> None:
    """One region's curve, with a point for each period of its results `rows`.

    `progress` is the share of the cost that `trend` and `research` leave in each period, and
    `divisor` scales experience. A region that is `alone` in its panel is drawn in full detail.
    """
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
    """Write each point's year, or a range where several lie on one spot. `width` is in log x."""
    moves = np.log(points).diff().abs().fillna(np.inf)
    apart = (moves["x"] > 0.06 * width) | (moves["y"] > 0.1)
    for count, spot in points.groupby(apart.cumsum()):
        label = "\u2013".join(dict.fromkeys(str(year) for year in spot.index[[0, -1]]))
        # Above and below in turn, so that neighbours do not collide.
        offset, side = ((3, 5), "left") if count % 2 else ((-3, -12), "right")
        at = tuple(spot.iloc[-1])
        ax.annotate(label, at, offset, textcoords="offset points", ha=side, fontsize=8)


def finish_curves(grid: list[Axes], floors: list[float], units: list[str]) -> None:
    """Label the panels of curves, and give them one range of costs so that they can be compared."""
    costs = [y for ax in grid for y in ax.dataLim.intervaly if np.isfinite(y)]
    limits = 0.85 * min([1, *costs, *filter(None, floors)]), 1.25 * max([1, *costs])
    for ax, floor, unit in zip(grid, floors, units, strict=True):
        if floor:
            ax.axhline(floor, color="grey", linestyle=":", label=f"floor, {floor:.0%}")
        if ax.get_legend_handles_labels()[1]:
            ax.legend(frameon=False, fontsize=8)
        ax.set(xlabel=f"Experience ({unit})", ylabel="Share of the initial cost")
        ax.set(xscale="log", yscale="log")
        ax.set_ylim(*limits)
        plain_log_ticks(ax.xaxis)
        plain_log_ticks(ax.yaxis)
        ax.yaxis.set_major_formatter(FuncFormatter(lambda y, _: f"{100 * y:g}%"))


def deployment(
    ax: Axes,
    results: pd.DataFrame,
    limited: Array,
    targets: dict[tuple[str, int], float],
    look: Look,
    unit: Unit,
) -> None:
    """One technology's experience by period, from its results by region and period.

    `limited` are the years in which the limit on growth binds, and `targets` its `min_experience`
    by region and period. A rest of the world that would dwarf the bars gets a second axis.
    """
    own = results["own_experience"].unstack("region")
    own = own[own.iloc[-1].sort_values(ascending=False, kind="stable").index]
    total, world = own.sum(axis=1), results["world_experience"].groupby("period").max()
    at, is_dwarfed = np.arange(len(own)), world.max() > _DWARFED * total.max()
    scale = look.experience_scale((total if is_dwarfed else total + world).max(), unit)
    total = total / scale.divisor
    _stack_regions(ax, own / scale.divisor, look.colour)
    what = "Own experience" if is_dwarfed else "Experience"
    ax.set(xlabel="Period", ylabel=f"{what} ({scale.unit})")
    period_ticks(ax, own.index, at)
    if len(held := own.index.get_indexer(pd.Index(limited))):
        ax.plot(held, total.iloc[held], "k^", markersize=7, label="growth at its limit")
    if targets:
        # A region's target is measured from the foot of its own part of the bar.
        feet = own.cumsum(axis=1) - own
        levels = np.array([feet.at[year, region] + x for (region, year), x in targets.items()])
        due = own.index.get_indexer(pd.Index([year for _, year in targets]))
        ax.hlines(levels / scale.divisor, due - 0.48, due + 0.48, "crimson", label="target")

    world_ax, world_scale = ax, scale
    if is_dwarfed:
        world_ax, world_scale = ax.twinx(), look.experience_scale(world.max(), unit)
        label = "rest of the world (right)"
        world_ax.plot(at, world / world_scale.divisor, "o-", color="0.55", ms=3, label=label)
        world_ax.set_ylabel(f"Rest of the world ({world_scale.unit})", color="0.4")
        world_ax.spines["top"].set_visible(False)
    elif world.any():
        ax.bar(at, world / scale.divisor, bottom=total, color="0.8", label="rest of the world")
    if not np.allclose(results["experience"], results.eval("own_experience + world_experience")):
        counted = results["experience"] / world_scale.divisor
        label = "counts for the cost" + ", by region" * (own.shape[1] > 1) + " (right)" * is_dwarfed
        periods = own.index.get_indexer(counted.index.get_level_values("period"))
        world_ax.plot(periods, counted, "kD", markersize=4, label=label)
    if look.capacity == look.experience and len(own) <= _MOST_LABELLED:
        built = results["new_capacity"].groupby("period").sum() / scale.divisor
        _label_additions(ax, world_ax, total, built)
    _legend_above(list(dict.fromkeys([ax, world_ax])))
    if not total.any():
        _leave_empty(ax, "nothing is built")


def _stack_regions(ax: Axes, own: pd.DataFrame, colour: str) -> None:
    """The first few columns as bars in ever lighter shades, and then all others as one."""
    parts = [(literal(region), own[region]) for region in own]
    if len(parts) == 1:
        parts = [("in the model", own.iloc[:, 0])]
    elif len(parts) > _MOST_REGIONS:
        others = own.iloc[:, _MOST_REGIONS - 1 :]
        parts[_MOST_REGIONS - 1 :] = [(f"{others.shape[1]} other regions", others.sum(axis=1))]
    below = np.zeros(len(own))
    for depth, (label, part) in zip(np.linspace(1, 0.25, len(parts)), parts, strict=True):
        ax.bar(np.arange(len(own)), part, bottom=below, color=_paler(colour, depth), label=label)
        below = below + part.to_numpy()


def _label_additions(ax: Axes, front: Axes, tops: pd.Series, built: pd.Series) -> None:
    """Write over each bar what its period builds, which can be too little to see."""
    for x, (top, amount) in enumerate(zip(tops, built, strict=True)):
        if amount > 1e-6 * built.max():
            front.annotate(
                f"+{_rounded(amount, 3)}",
                xy=(x, top),
                xytext=(0, 5),
                xycoords=ax.transData,
                textcoords="offset points",
                ha="center",
                fontsize=8,
                bbox={"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1},
            )


def _legend_above(twins: list[Axes]) -> None:
    """One legend for axes that share a panel, in room that is made above what they show."""
    handles = [handle for ax in twins for handle in ax.get_legend_handles_labels()[0]]
    rows = len(handles) if len(handles) <= 3 else -(-len(handles) // 2)
    for ax in twins:
        top = ax.dataLim.ymax if ax.dataLim.ymax > 0 else 1
        ax.set_ylim(0, top / max(0.86 - 0.075 * rows, 0.4))
        group_thousands(ax.yaxis)
    columns = 1 + (rows < len(handles))
    twins[0].legend(
        handles=handles,
        ncols=columns,
        frameon=False,
        fontsize=8,
        loc="upper left",
        columnspacing=1,
        handlelength=1.2,
    )


def _paler(colour: str, depth: float) -> tuple[float, ...]:
    """The colour itself at a depth of 1, and white at 0."""
    return tuple(1 - depth * (1 - part) for part in to_rgb(colour))


def subsidies(ax: Axes, table: pd.DataFrame, column: str, colour: str, unit: str) -> None:
    """The `column` "subsidy" or "output_subsidy" by period. Hollow where not `is_built`."""
    at, amounts = np.arange(len(table)), table[column]
    bars = ax.bar(at, amounts, color=colour, edgecolor=colour)
    for bar in compress(bars, ~table["is_built"] & (column == "subsidy")):
        bar.set_facecolor("none")
    notes = []
    if column == "subsidy":
        if len(table) <= _MOST_LABELLED:
            shares = (amounts / table["paid_cost"].where(table["paid_cost"] > 0)).round(6)
            labels = (100 * shares).map(lambda x: f"{_rounded(x, 2)}%")
            ax.bar_label(bars, labels.where(shares.notna(), ""), padding=2, fontsize=8)
            notes.append("%: of the price")
        if not table["is_built"].all():
            notes.append("hollow: nothing is built")
        if (elsewhere := table["saved_elsewhere"]).abs().max() > 1e-9 * amounts.abs().max():
            ax.bar(at, elsewhere, 0.4, color="0.3", label="saved in other regions")
            ax.legend(frameon=False, fontsize=8)
    what = "Yearly subsidy" if column == "subsidy" else "Subsidy"
    ax.set(xlabel="Period", ylabel=f"{what} ({unit})")
    ax.margins(y=0.15)
    ax.grid(visible=False, axis="x")
    footnote(ax, "; ".join(notes))
    period_ticks(ax, table.index, at)
    group_thousands(ax.yaxis)
    if not amounts.any():
        _leave_empty(ax, "no subsidy")


def convergence(ax: Axes, steps: pd.DataFrame, gap: float | None, currency: str) -> None:
    """The `cost` and the `bound` of each step against its `solves`, with the final relative gap."""
    ax.step(steps["solves"], steps["cost"], "o-", where="post", label="best plan")
    if steps["bound"].notna().any():
        label = "proven bound" + ("" if gap is None else f", to a gap of {percent(gap)}")
        ax.step(steps["solves"], steps["bound"].astype(float), "s-", where="post", label=label)
    divisor, unit = money_unit(steps["cost"].abs().max(), currency)
    ax.set(xlabel="Solves of the model", ylabel=f"Objective ({unit})")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    group_thousands(ax.yaxis, divisor)
    ax.legend(frameon=False)


def approximation(
    ax: Axes,
    model: CostModel,
    p: int,
    plan: Array,
    points: Array | None,
    look: Look,
    unit: Unit,
) -> None:
    """The cumulative cost of one curve in the period at position `p`, with its chords.

    `plan` is the experience that the model adds by period, and `points` are the chords' ends.
    """
    if points is None:
        upper = 2 * np.maximum(plan, model.curves.reference.item() / 2)
        points = even_breakpoints(model, 0 * plan, upper, DEFAULT_SEGMENTS // 3, plan)[:, p]
    curves = model.curves.take(np.array([p]))
    divisor, unit = look.experience_scale(max(plan[p], points[-1]), unit)

    def cost(z: Array) -> Array:
        return curves.integral(z[:, None, None])[:, 0, 0] / divisor

    z, planned = np.linspace(0, points[-1], 300), plan[p : p + 1]
    ax.plot(z / divisor, cost(z), color=look.colour, lw=2.5, label="exact")
    error = (cost(z) - np.interp(z, points, cost(points))).max()
    label = f"chords, at most {_rounded(error, 2)} {unit} low"
    ax.plot(points / divisor, cost(points), "k.--", lw=0.8, label=label)
    ax.plot(planned / divisor, cost(planned), "*", color="crimson", markersize=11, label="plan")
    ax.set(
        xlabel=f"Added by the model ({unit})",
        ylabel=f"Cumulative cost\n({unit} at the initial cost)",
    )
    group_thousands(ax.xaxis)
    group_thousands(ax.yaxis)
    ax.legend(frameon=False, fontsize=8)


def extra_costs(ax: Axes, table: pd.DataFrame, colours: list[str]) -> None:
    """Each plan's `relative_extra_cost` from `compare`, over a band as wide as the gap."""
    extra, gap = table["relative_extra_cost"], table["gap"].get(FORESIGHT, np.nan)
    bars = ax.bar(np.arange(len(extra)), extra.fillna(0), color=colours)
    endings = table["condition"] if "condition" in table else ["optimal"] * len(table)
    names = [
        literal(f"{plan}" + f"\n({ending})" * (ending != "optimal"))
        for plan, ending in zip(table.index, endings, strict=True)
    ]
    ax.set_xticks(np.arange(len(extra)), names, fontsize=9 if len(names) < 4 else 8)
    labels = (100 * extra).map("{:+.3g}%".format).mask(extra.abs() < CLOSED, "0")
    ax.bar_label(bars, labels.mask(extra.isna(), "no plan"), padding=2)
    near = extra.index.isin(plans_within_gap(table))
    if gap > CLOSED:
        ax.axhspan(-gap, gap, color="0.88", lw=0, zorder=0)
        footnote(
            ax,
            f"The band is the gap of {percent(gap)}"
            + ".\nPlans in it differ by less than the gap" * bool(near.any()),
        )
    elif np.isnan(gap):
        footnote(ax, "No gap is proven")
    for bar in compress(bars, near):
        bar.set(hatch="////", edgecolor="white")
    ax.set_ylabel("Cost above the plan with foresight")
    ax.margins(y=0.12)
    ax.yaxis.set_major_formatter(FuncFormatter(lambda y, _: f"{100 * y:.6g}%"))
    ax.grid(visible=False, axis="x")


def building(ax: Axes, built: pd.DataFrame, colours: list[str], scale: Scale) -> None:
    """One technology's new capacity, with the periods down and the plans across, side by side."""
    at, width = np.arange(len(built)), 0.8 / built.shape[1]
    for number, ((plan, amounts), colour) in enumerate(zip(built.items(), colours, strict=True)):
        left, heights = at - 0.4 + number * width, amounts / scale.divisor
        ax.bar(left, heights, width, align="edge", color=colour, label=literal(plan))
    ax.set(xlabel="Period", ylabel=f"New capacity ({scale.unit})")
    ax.grid(visible=False, axis="x")
    period_ticks(ax, built.index, at)
    group_thousands(ax.yaxis)
    if not built.any(axis=None):
        _leave_empty(ax, "no plan builds any")


def _leave_empty(ax: Axes, reason: str) -> None:
    ax.set(ylim=(0, 1), yticks=[0])
    ax.text(0.5, 0.12, reason, transform=ax.transAxes, ha="center", color="0.4")


def _rounded(number: float, digits: int) -> str:
    """To so many significant digits, without an exponent where it reads well."""
    return f"{float(f'{number:.{digits}g}') + 0.0:,.10g}"


_OBSERVED, _MODELLED = "0.2", "#235ebc"


def plot_history(
    data: pd.DataFrame, lines: dict[str, pd.Series], floor: float, ax: Axes | None
) -> Axes:
    """Draw the observed `cost` against `experience`, with fitted costs by experience.

    `lines` has these under their labels, the curve itself first. `floor` is a cost.
    """
    ax = _observations(data, ax)
    for (label, fitted), dashes in zip(lines.items(), ("-", "--"), strict=False):
        ax.loglog(fitted.index, fitted, dashes, color=_MODELLED, label=literal(label))
    if floor > min(fitted.min() for fitted in lines.values()) / 20:
        ax.axhline(floor, color="grey", linestyle=":", label="floor")
    return _finish(ax)


def plot_fan(
    data: pd.DataFrame,
    experience: Array,
    median: Array,
    bands: dict[float, tuple[Array, Array]],
    ax: Axes | None,
) -> Axes:
    """Draw the observations, and from the last one on the `median` cost along `experience`.

    `bands` has the lower and upper ends by confidence, the widest first.
    """
    ax, last = _observations(data, ax), data.iloc[-1]
    x = np.append(last["experience"], experience)
    ax.loglog(x, np.append(last["cost"], median), color=_MODELLED, label="median forecast")
    for depth, (confidence, ends) in enumerate(bands.items(), 1):
        # Opaque, so that the legend shows each band's own shade.
        shade = _paler(_MODELLED, 0.17 * depth)
        low, high = (np.append(last["cost"], end) for end in ends)
        ax.fill_between(x, low, high, color=shade, lw=0, label=f"{confidence:.0%} interval")
    return _finish(ax)


def _observations(data: pd.DataFrame, ax: Axes | None) -> Axes:
    ax = axes(ax)
    ax.loglog(data["experience"], data["cost"], "o", ms=3.5, color=_OBSERVED, label="observed")
    ax.set_xlabel(literal(data.attrs.get("experience") or "Experience"))
    ax.set_ylabel(literal(data.attrs.get("cost") or "Unit cost"))
    return ax


def _finish(ax: Axes) -> Axes:
    plain_log_ticks(ax.xaxis)
    plain_log_ticks(ax.yaxis)
    ax.legend(frameon=False)
    return ax
