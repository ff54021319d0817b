"""Colours, labels and axes that all plots share."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from itertools import cycle

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import is_color_like, to_hex
from matplotlib.figure import Figure
from matplotlib.ticker import (
    FuncFormatter,
    LogFormatterSciNotation,
    LogLocator,
    MaxNLocator,
    NullFormatter,
)
from pypsa import Network

_SPARE = [to_hex(plt.get_cmap("tab20")(i)) for i in (*range(0, 20, 2), *range(1, 20, 2))]


def carrier_colours(n: Network, carriers: Sequence[str]) -> dict[str, str]:
    """The network's colours, and distinct ones for carriers that have none."""
    return dict(zip(carriers, distinct_colours(n, carriers), strict=True))


def distinct_colours(n: Network, carriers: Sequence[str]) -> list[str]:
    """Each carrier's colour, or a spare one if it has none or an earlier entry has taken it."""
    static = n.c.carriers.static
    known = dict(zip(static.index.get_level_values("name"), static["color"], strict=True))
    stated = [known.get(carrier.removeprefix("Store:"), "") for carrier in carriers]
    stated = [to_hex(colour) if colour and is_color_like(colour) else "" for colour in stated]
    spare = cycle([colour for colour in _SPARE if colour not in stated] or _SPARE)
    return [c if c and c not in stated[:i] else next(spare) for i, c in enumerate(stated)]


def literal(text: object) -> str:
    """A user's name as it is: matplotlib reads $...$ as a formula and hides a leading _."""
    shown = str(text).replace("$", r"\$")
    return " " + shown if shown.startswith("_") else shown


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        ax = plt.subplots(figsize=(7, 4.2), layout="constrained")[1]
    ax.grid(alpha=0.25)
    ax.set_axisbelow(True)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def plain_log_ticks(axis: Axis) -> None:
    """Ordinary numbers on a logarithmic axis, as many as its range has room for."""
    low, high = axis.get_view_interval()
    if low < 1e-4 or high > 3e6:
        if high / low > 100:
            return
        axis.set_major_formatter(LogFormatterSciNotation(minor_thresholds=(np.inf, np.inf)))
    else:
        group_thousands(axis)
    ratio = high / low
    steps = (1,) if ratio > 300 else (1, 2, 5) if ratio > 12 else (1, 1.5, 2, 3, 4, 6, 8)
    axis.set_major_locator(LogLocator(subs=steps) if ratio > 2 else MaxNLocator(5))
    axis.set_minor_formatter(NullFormatter())


def group_thousands(axis: Axis) -> None:
    axis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:,.10g}"))


def capacity_unit(largest: float, unit: str, energy: bool = False) -> tuple[float, str]:
    """A divisor and a unit in which a capacity reads well. The unit is `literal` already."""
    ladder, divisor = ["W", "kW", "MW", "GW", "TW"], 1.0
    while unit in ladder[:-1] and largest / divisor >= 20_000:
        unit, divisor = ladder[ladder.index(unit) + 1], 1000 * divisor
    return divisor, literal(f"{unit}h" if energy else unit)


def money_unit(largest: float, currency: str) -> tuple[float, str]:
    """A divisor and a unit in which a sum of money reads well."""
    for divisor, word in (
        (1e12, "trillion"),
        (1e9, "billion"),
        (1e6, "million"),
        (1e3, "thousand"),
    ):
        if largest >= 2 * divisor:
            return divisor, f"{word} {literal(currency)}"
    return 1.0, literal(currency)


def case_label(value: object) -> str:
    """A parameter's value in a sweep's dataset, which holds all but numbers as text."""
    text = str(value)
    if text == "nan":
        return "as given"
    if keys := re.findall(r"[{ ]'?(0(?:\.\d+)?)'?: [\d.e-]+[,}]", text):
        return f"{float(min(keys, key=float)):.3g} to {float(max(keys, key=float)):.3g}"
    try:
        return f"{float(text):.4g}"
    except ValueError:
        return literal(text)


def panel_grid(titles: Sequence[str]) -> tuple[Figure, list[Axes]]:
    columns = min(len(titles), 3)
    rows = math.ceil(len(titles) / columns)
    figure = plt.figure(figsize=(1.2 + 3.6 * columns, 0.4 + 3.1 * rows), layout="constrained")
    grid = [axes(figure.add_subplot(rows, columns, i + 1)) for i in range(len(titles))]
    for ax, title in zip(grid, titles, strict=True):
        ax.set_title(literal(title))
    return figure, grid
