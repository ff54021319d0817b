"""What all figures share: colours, units, text that stays text, and ticks that have room."""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import cycle
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import is_color_like, to_hex
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.ticker import FuncFormatter, Locator, MaxNLocator, NullFormatter
from pypsa import Network

from pypsa_learning.curves.curve import Array
from pypsa_learning.history import storage
from pypsa_learning.members.assets import asset_table, coupling_factors

Unit = str | Mapping[str, str]
"""The network's unit of capacity, or the very unit to show for some technologies."""

# What a number counts, as the pattern of its unit around the unit of capacity.
POWER, ENERGY, EITHER, YEARLY_ENERGY = "{0}", "{0}h", "{0} or {0}h", "{0}h a year"

_SPARE = [to_hex(plt.get_cmap("tab20")(i)) for i in (*range(0, 20, 2), *range(1, 20, 2))]
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class Scale(NamedTuple):
    """A number over `divisor` is in `unit`, which is `literal` already."""

    divisor: float
    unit: str


class Look(NamedTuple):
    """How a technology is drawn. It is plain text, so that a sweep can store it."""

    name: str
    carrier: str
    """That of most of its members, with "Store:" before it if they are Stores."""
    colour: str
    capacity: str = POWER
    """What its `new_capacity` counts, after the coupling factors."""
    experience: str = POWER
    """What its experience counts."""

    def capacity_scale(self, largest: float, unit: Unit) -> Scale:
        """The scale for capacities of up to `largest`."""
        return self._scale(largest, unit, self.capacity)

    def experience_scale(self, largest: float, unit: Unit) -> Scale:
        """The scale for experience of up to `largest`."""
        return self._scale(largest, unit, self.experience)

    def _scale(self, largest: float, unit: Unit, counts: str) -> Scale:
        if isinstance(unit, str):
            return capacity_unit(largest, unit, counts)
        if self.name in unit:
            return capacity_unit(largest, unit[self.name])
        return capacity_unit(largest, "MW", counts)


def looks_of(n: Network) -> dict[str, Look]:
    """The look of each technology that has an active member in the network."""
    assets, looks = asset_table(n), []
    for name, technology in storage.load(n).technologies.items():
        members = assets.assign(coupling=coupling_factors(name, technology, assets, [], []))
        members = members[(members["coupling"] > 0) & members["active"]]
        if not members.empty:
            component, carrier = members[["component", "carrier"]].value_counts().idxmax()
            capacity = _counted_by(n, members)
            by_driver = {"capacity": capacity, "output": YEARLY_ENERGY, "cumulative_output": ENERGY}
            carrier = "Store:" * (component == "Store") + str(carrier)
            looks.append(Look(name, carrier, "", capacity, by_driver[technology.driver]))
    colours = _distinct_colours(n, [look.carrier for look in looks])
    return {x.name: x._replace(colour=colour) for x, colour in zip(looks, colours, strict=True)}


def carrier_colours(n: Network, carriers: Sequence[str]) -> dict[str, str]:
    """The network's colours, and distinct ones for carriers that have none."""
    return dict(zip(carriers, _distinct_colours(n, carriers), strict=True))


def capacity_unit(largest: float, unit: str, counts: str = POWER) -> Scale:
    """The scale in which amounts up to `largest` read well.

    `unit` is the network's unit of capacity, and `counts` is POWER, ENERGY or the like.
    """
    ladder, divisor = ["W", "kW", "MW", "GW", "TW"], 1.0
    while unit in ladder[:-1] and largest / divisor >= 20_000:
        unit, divisor = ladder[ladder.index(unit) + 1], 1000 * divisor
    return Scale(divisor, literal(counts.format(unit)))


def money_unit(largest: float, currency: str) -> Scale:
    """The scale in which sums of money up to `largest` read well."""
    words = {1e12: "trillion", 1e9: "billion", 1e6: "million", 1e3: "thousand"}
    for divisor, word in words.items():
        if largest >= 2 * divisor:
            return Scale(divisor, f"{word} {literal(currency)}")
    return Scale(1.0, literal(currency))


def literal(text: object) -> str:
    """A user's name as it is: matplotlib reads $...$ as a formula and hides a leading _."""
    shown = str(text).replace("$", r"\$")
    return " " + shown if shown.startswith("_") else shown


def case_label(value: object) -> str:
    """A parameter's value in a sweep's dataset, which holds all but numbers as text."""
    text = str(value)
    if text in ("nan", "None"):
        return "none"
    if keys := re.findall(r"[{ ]'?(0(?:\.\d+)?)'?: [\d.e-]+[,}]", text):
        return f"{float(min(keys, key=float)):.3g} to {float(max(keys, key=float)):.3g}"
    if target := re.fullmatch(r"\{'?(\d{4})'?: ([\d.e+]+)\}", text):
        return f"{float(target[2]):,.10g} by {target[1]}"
    try:
        return f"{float(text):.4g}"
    except ValueError:
        return literal(text)


def as_year(period: Any) -> Any:
    """A period that was typed as text is its year."""
    return int(period) if isinstance(period, str) and period.isdecimal() else period


def axes(ax: Axes | None) -> Axes:
    """These axes, or those of a new figure, with a faint grid and no box."""
    if ax is None:
        ax = plt.subplots(figsize=(7, 4.2), layout="constrained")[1]
    ax.grid(alpha=0.25)
    ax.set_axisbelow(True)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def panel_grid(titles: Sequence[str]) -> tuple[Figure, list[Axes]]:
    """A figure with a panel for each title, which is a user's text, in rows of up to three."""
    columns = 2 if len(titles) == 4 else min(len(titles), 3)
    rows = math.ceil(len(titles) / columns)
    figure = plt.figure(figsize=(1.2 + 3.6 * columns, 0.4 + 3.1 * rows), layout="constrained")
    grid = [axes(figure.add_subplot(rows, columns, i + 1)) for i in range(len(titles))]
    for ax, title in zip(grid, titles, strict=True):
        ax.set_title(literal(textwrap.fill(str(title), 34)))
    return figure, grid


def footnote(ax: Axes, text: str) -> None:
    """Small print below the label of the x axis."""
    ax.annotate(
        text,
        xy=(0.5, 0),
        xytext=(0, -4),
        xycoords=("axes fraction", ax.xaxis.label),
        textcoords="offset points",
        ha="center",
        va="top",
        fontsize=8,
        color="0.3",
    )


def group_thousands(axis: Axis, divisor: float = 1.0) -> None:
    """Round numbers with commas on a linear axis, as many as have room."""
    axis.set_major_formatter(FuncFormatter(lambda x, _: f"{x / divisor + 0.0:,.10g}"))
    axis.set_major_locator(_RoomyTicks(_round_numbers))


def plain_log_ticks(axis: Axis) -> None:
    """Round numbers on a logarithmic axis, as many as have room. Its limits must be set."""
    low, high = sorted(axis.get_view_interval())
    is_plain = (low >= 1e-4 and high <= 3e6) or high < 2 * low
    axis.set_major_formatter(
        FuncFormatter(lambda x, _: f"{x:,.10g}" if is_plain else _as_power_of_ten(x))
    )
    axis.set_major_locator(_RoomyTicks(_round_logarithms))
    axis.set_minor_formatter(NullFormatter())


def period_ticks(ax: Axes, periods: Iterable[object], at: np.ndarray | None = None) -> None:
    """Name the periods, or every so many, on the x axis: at these positions, or at their years."""
    names = [literal(period) for period in periods]
    at = np.array(names, dtype=float) if at is None else at
    by_position = dict(zip(at, names, strict=True))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: by_position.get(x, "")))
    ax.xaxis.set_major_locator(_RoomyTicks(partial(_every_so_many, at)))


class _RoomyTicks(Locator):
    """Takes the first choice of ticks whose labels do not touch, whenever the figure is drawn.

    `choices` gets the axis's limits, and yields ever sparser ticks.
    """

    def __init__(self, choices: Callable[[float, float], Iterator[Array]]) -> None:
        self._choices = choices

    def __call__(self) -> Sequence[float]:
        assert isinstance(self.axis, Axis)
        low, high = sorted(self.axis.get_view_interval())
        slack, single = 1e-9 * (high - low), list[float]()
        for ticks in self._choices(low, high):
            inside = ticks[(ticks >= low - slack) & (ticks <= high + slack)]
            if len(inside) > 1 and _have_room(self.axis, inside):
                return inside.tolist()
            single = single or inside[:1].tolist()
        return single


def _have_room(axis: Axis, ticks: Array) -> bool:
    is_x, ax = axis is axis.axes.xaxis, axis.axes
    points = (ax.bbox.width if is_x else ax.bbox.height) * 72 / ax.figure.dpi
    ends = axis.get_transform().transform(np.array(axis.get_view_interval()))
    places = points * axis.get_transform().transform(ticks) / np.ptp(ends)
    stated = plt.rcParams["xtick.labelsize" if is_x else "ytick.labelsize"]
    font = FontProperties(size=stated).get_size_in_points()
    # In font sizes: a digit is 0.64 wide, and a label has a margin.
    widths = np.array([0.64 * len(axis.get_major_formatter()(x)) + 0.8 for x in ticks])
    sizes = font * (widths if is_x else np.full(len(ticks), 1.6))
    return bool((np.abs(np.diff(places)) >= (sizes[1:] + sizes[:-1]) / 2).all())


def _round_numbers(low: float, high: float) -> Iterator[Array]:
    for most in range(7, 1, -1):
        locator = MaxNLocator(most, steps=[1, 2, 2.5, 5, 10], min_n_ticks=2)
        yield np.asarray(locator.tick_values(low, high))


def _round_logarithms(low: float, high: float) -> Iterator[Array]:
    powers = np.arange(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    decades = np.power(10.0, powers).astype(np.float64)
    ladders = {12: (1, 1.5, 2, 3, 4, 6, 8), 300: (1, 2, 5), 1000: (1, 3), np.inf: (1,)}
    for widest, steps in ladders.items():
        if 2 * low < high <= widest * low:
            yield np.outer(decades, steps).ravel()
    if high > 100 * low:
        yield from _every_so_many(decades, low, high)
    yield from _round_numbers(low, high)
    digits = np.outer(decades, range(1, 10)).ravel()
    digits = digits[(digits >= low) & (digits <= high)]
    yield digits[:: max(len(digits) - 1, 1)]


def _every_so_many(ticks: Array, low: float, high: float) -> Iterator[Array]:
    return (ticks[:: step * 10**power] for power in range(3) for step in (1, 2, 3, 5))


def _as_power_of_ten(x: float) -> str:
    digits, exponent = f"{x:.3e}".split("e")
    factor = "" if float(digits) == 1 else f"{float(digits):g}\u00d7"
    return f"{factor}10{str(int(exponent)).translate(_SUPERSCRIPTS)}"


def _distinct_colours(n: Network, carriers: Sequence[str]) -> list[str]:
    """Each carrier's colour, or a spare one if it has none or an earlier entry has taken it."""
    static = n.c.carriers.static
    known = dict(zip(static.index.get_level_values("name"), static["color"], strict=True))
    stated = [known.get(carrier.removeprefix("Store:"), "") for carrier in carriers]
    stated = [to_hex(colour) if colour and is_color_like(colour) else "" for colour in stated]
    spare = cycle([colour for colour in _SPARE if colour not in stated] or _SPARE)
    return [c if c and c not in stated[:i] else next(spare) for i, c in enumerate(stated)]


def _counted_by(n: Network, members: pd.DataFrame) -> str:
    """What the members' capacity times their coupling factors counts.

    A factor other than 1 converts: to the unit of the members without one, if there are any. Else
    it turns a Store's energy into power, and a StorageUnit's power into energy if it is its hours.
    """
    is_store, unconverted = members["component"] == "Store", members["coupling"] == 1
    if unconverted.any():
        stores = is_store[unconverted]
        return ENERGY if stores.all() else EITHER if stores.any() else POWER
    if (members["component"] == "StorageUnit").all():
        hours = n.c.storage_units.static["max_hours"].to_numpy(dtype=float)[members["row"]]
        return ENERGY if np.allclose(hours, members["coupling"]) else POWER
    return POWER
