"""Figures of many plans: a sweep, its regret, and alternatives.

They need only the dataset, so they also draw one that was read from a file. Each marks what differs
by less than the gaps, as `results/report.py` finds it.
"""

from __future__ import annotations

import json
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import PathPatch, Rectangle
from matplotlib.path import Path
from numpy.typing import NDArray

from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import LearningError, raise_problems, suggestion
from pypsa_learning.plots.style import (
    EITHER,
    ENERGY,
    POWER,
    Look,
    Scale,
    Unit,
    as_year,
    axes,
    capacity_unit,
    case_label,
    footnote,
    group_thousands,
    literal,
    money_unit,
    panel_grid,
    period_ticks,
)
from pypsa_learning.results.report import (
    alternatives_within_gap,
    cases_within_gaps,
    regrets_within_gaps,
)

_MOST_LINES, _MOST_PLANS, _MOST_LABELLED, _MOST_ANNOTATED = 6, 8, 30, 12
# A change by less than this share of a value's size is taken for the solver's rounding.
_MOVED = 1e-3
_ALL_PERIODS = "all periods"
_OF_A_PERIOD = ("new_capacity", "investment", "growth_cost")
"""Results that add up over periods and regions."""
_IN_MONEY = ("objective", "lower_bound", "absolute_gap", "investment", "growth_cost")
_IN_MONEY_A_UNIT = ("last_unit_cost", "marginal_cost", "learning_value", "target_price")


class _Drawn(NamedTuple):
    """What a plot of a sweep shows."""

    table: pd.DataFrame
    """By case, with a column for each line under its label, in the unit of `label`."""
    colours: list[Any]
    label: str
    title: str = ""
    are_rivals: bool = False
    """Whether it matters which column is largest."""


def plot_sweep(
    dataset: xr.Dataset,
    x: str | None = None,
    y: str | None = None,
    *,
    value: str | None = None,
    technology: str | None = None,
    period: int | None = None,
    carriers: Sequence[str] | None = None,
    unit: Unit = "MW",
    currency: str = "currency",
    ax: Axes | None = None,
) -> Axes:
    """Draw a result of a sweep along one parameter, or as a map over two.

    Unasked, it draws what the sweep moved. If a swept technology gains or loses the lead, that is
    the carrier of which most is built. Else it is the new capacity of the technology that moved
    most, a swept one first, or else the objective. A hollow or ringed case costs the same as
    another, within their gaps.

    Parameters
    ----------
    dataset
        The result of `sweep`.
    x, y
        Parameters of the sweep; by default the first two that vary. Cases that agree in these are
        averaged.
    value
        A column of the results, a number of each case such as "objective", or "built" for the
        carriers. Regions are added up in capacity, own experience and money, and else averaged.
    technology, period
        Whose result, and when. Without a period, each is a line, and a map has the one that moved
        most.
    carriers
        The rivals for "built". By default, all whose new power capacity differs between the cases.
    unit, currency
        The network's units of capacity and of money.
    ax
        The axes to draw on.

    Examples
    --------
    >>> import pypsa_learning
    >>> n = pypsa_learning.examples.village()
    >>> n.learning.add("solar", learning_rate=0.2, initial_experience=4)
    >>> dataset = pypsa_learning.sweep(n, {"solar.learning_rate": [0.05, 0.2]}, workers=1)
    >>> pypsa_learning.plot_sweep(dataset).get_ylabel()
    'New capacity (MW)'
    >>> axes = pypsa_learning.plot_sweep(dataset, value="cost_factor", period=2050)
    """
    if not isinstance(dataset, xr.Dataset) or "case" not in dataset.dims:
        raise LearningError("plot_sweep draws the result of sweep(), with its dimension `case`.")
    if "built" not in dataset or dataset["objective"].isnull().all():
        raise LearningError("No case of this sweep has a plan. See its `error`.")
    dataset = dataset.isel(case=dataset["objective"].notnull().to_numpy())
    parameters, period = _parameters(dataset), as_year(period)
    if isinstance(carriers, str):
        carriers = [carriers]
    _check_request(dataset, parameters, [x, y], value, technology, period, carriers)
    if x is None:
        varying = [key for key, values in parameters.items() if values.nunique(dropna=False) > 1]
        x, *others = [key for key in varying if key != y] or [parameters.columns[0]]
        y = y or next(iter(others), None)
    swept = [key.rpartition(".")[0] for key in (x, y) if key]
    if value is None:
        named = technology is not None or period is not None
        value = "built" if carriers else "new_capacity" if named else _what_moved(dataset, swept)

    if value == "built":
        drawn = _carriers(dataset, carriers, unit)
    elif "technology" in dataset[value].dims:
        technology = technology or _most_moved(dataset[value], swept, period) or swept[0]
        drawn = _result(dataset, value, technology, period, unit, currency, one_line=y is not None)
    else:
        drawn = _number(dataset[value], currency)

    ax, near = axes(ax), pd.Series(cases_within_gaps(dataset), parameters.index)
    if y is None:
        _lines(ax, _for_axis(parameters[x]), drawn, near)
        if value == "objective":
            _ranges(ax, _for_axis(parameters[x]), dataset, currency)
    else:
        _map(ax, _for_axis(parameters[x]), _for_axis(parameters[y]), drawn, near)
        _label_parameter(ax, "y", parameters[y])
    _label_parameter(ax, "x", parameters[x])
    if near.any():
        marked = "Hollow" if y is None else "Ringed"
        footnote(ax, f"{marked}: its cost differs from another case's by less than their gaps")
    elif dataset["gap"].isnull().any():
        footnote(ax, "No gap is proven" + " for some cases" * bool(dataset["gap"].notnull().any()))
    if ax.get_legend_handles_labels()[1]:
        ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _parameters(dataset: xr.Dataset) -> pd.DataFrame:
    """The value of each swept parameter, by case."""
    keys = json.loads(dataset.attrs["parameters"])
    return pd.DataFrame({key: dataset[key].to_pandas() for key in keys}, dataset.indexes["case"])


def _look(dataset: xr.Dataset, name: str) -> Look:
    """A technology's look as the dataset stores it, or a guess for one of an earlier release."""
    if stored := json.loads(dataset.attrs.get("looks", "{}")).get(name):
        return Look(*stored)
    has_stores = "carrier" in dataset.coords and dataset["carrier"].str.startswith("Store:").any()
    counts = EITHER if has_stores else POWER
    return Look(name, name, "", counts, counts)


def _check_request(
    dataset: xr.Dataset,
    parameters: pd.DataFrame,
    keys: list[str | None],
    value: str | None,
    technology: str | None,
    period: int | None,
    carriers: Sequence[str] | None,
) -> None:
    if parameters.columns.empty:
        raise LearningError(
            "These cases were saved without their parameters. Repeat the sweep on their folder."
        )
    values = [
        name
        for name, variable in dataset.data_vars.items()
        if variable.dtype.kind in "if" and "case" in variable.dims and "plan" not in variable.dims
    ]
    asked: list[tuple[Any, list[Any]]] = [(key, list(parameters)) for key in keys]
    asked += [(value, values), (technology, list(dataset.indexes["technology"]))]
    asked += [(period, list(dataset.indexes["period"]))]
    asked += [(carrier, list(dataset.indexes["carrier"])) for carrier in carriers or []]
    problems = [
        f"The sweep has no {key!r}. {suggestion(key, known)}"
        for key, known in asked
        if key is not None and key not in known
    ]
    value = "built" if carriers and value is None else value
    if carriers and value != "built":
        problems.append(f"carriers goes with value='built', not {value!r}. Leave one out.")
    if value in values and "technology" not in dataset[value].dims and (technology or period):
        problems.append(
            f"{value!r} has no technology or period. Leave them out, or draw 'new_capacity'."
        )
    raise_problems(problems)


def _what_moved(dataset: xr.Dataset, swept: list[str]) -> str:
    """The value to draw if none is asked for."""
    built = _rivals(dataset)
    leaders = set(built.idxmax(axis=1)[built.max(axis=1) > 0])
    if len(leaders) > 1 and leaders & {_look(dataset, name).carrier for name in swept}:
        return "built"
    return "new_capacity" if _most_moved(dataset["new_capacity"], swept, None) else "objective"


def _most_moved(result: xr.DataArray, swept: list[str], period: int | None) -> str | None:
    """The technology whose result changes most for its size, a swept one first; or None."""
    size = abs(result).max(["case", "region", "period"])
    # What is never more than a trace beside the others has not moved, however much it varies.
    size = size.clip(min=_MOVED * size.max())
    result = result if period is None else result.sel(period=[period])
    change = (result.max("case") - result.min("case")).max(["region", "period"])
    moved = (change / size.where(size > 0)).to_series()
    moved = moved[moved > _MOVED]
    first = moved[moved.index.isin(swept)]
    return None if moved.empty else str((first if len(first) else moved).idxmax())


def _built(dataset: xr.Dataset) -> pd.DataFrame:
    """The new capacity of all periods, with the cases down and the carriers across."""
    return pd.DataFrame(dataset["built"].transpose("case", ...).to_pandas()).fillna(0)


def _rivals(dataset: xr.Dataset) -> pd.DataFrame:
    """By case: the new capacity of the carriers of power in which the cases differ, or of all."""
    built = _built(dataset)
    power = built.loc[:, ~built.columns.str.startswith("Store:")]
    changing = power.max() - power.min() > _MOVED * power.max().max()
    return power.loc[:, changing] if changing.any() else built


def _carriers(dataset: xr.Dataset, carriers: Sequence[str] | None, unit: Unit) -> _Drawn:
    built = _built(dataset)[list(carriers)] if carriers else _rivals(dataset)
    unit = unit if isinstance(unit, str) else "MW"
    is_store, largest = built.columns.str.startswith("Store:"), built.max(axis=None)
    scale = capacity_unit(largest, unit, ENERGY if is_store.all() else POWER)
    in_hours = f" ({capacity_unit(largest, unit, ENERGY).unit})"
    names = [
        literal(name) + in_hours * int(store) for name, store in zip(built, is_store, strict=True)
    ]
    return _Drawn(
        table=(built / scale.divisor).set_axis(names, axis="columns"),
        colours=dataset["color"].sel(carrier=list(built)).to_numpy().tolist(),
        label=f"New capacity, all periods ({scale.unit})",
        title=names[0] * (len(names) == 1),
        are_rivals=len(names) > 1,
    )


def _result(
    dataset: xr.Dataset,
    value: str,
    technology: str,
    period: int | None,
    unit: Unit,
    currency: str,
    one_line: bool,
) -> _Drawn:
    """One technology's result in one period, or in those that moved most and in all together."""
    result = dataset[value].sel(technology=technology)
    adds_up = value in (*_OF_A_PERIOD, "own_experience")
    result = result.sum("region", min_count=1) if adds_up else result.mean("region")
    table = pd.DataFrame(result.transpose("case", "period").to_pandas())
    if period is not None:
        table = table[[period]]
    elif value in _OF_A_PERIOD and table.shape[1] > 1:
        table[_ALL_PERIODS] = table.sum(axis=1, min_count=1)
    # Of periods that moved alike, the last is kept.
    moved = (table.max() - table.min()).fillna(-1)[::-1].nlargest(1 if one_line else _MOST_LINES)
    table = table.loc[:, table.columns.isin(moved.index)]

    look, largest = _look(dataset, technology), table.abs().max(axis=None)
    scale = Scale(1.0, "")
    if value == "new_capacity":
        scale = look.capacity_scale(largest, unit)
    elif value.endswith("experience"):
        scale = look.experience_scale(largest, unit)
    elif value in _IN_MONEY + _IN_MONEY_A_UNIT:
        scale = money_unit(largest, currency)
        of_experience = value in ("learning_value", "target_price")
        one = (look.experience_scale if of_experience else look.capacity_scale)(0, unit).unit
        scale = scale._replace(unit=scale.unit + f" per {one}" * (value in _IN_MONEY_A_UNIT))
    shades = iter(plt.get_cmap("viridis")(np.linspace(0.15, 0.8, table.shape[1])[::-1]))
    return _Drawn(
        table=(table / scale.divisor).rename(columns=str),
        colours=["black" if column == _ALL_PERIODS else next(shades) for column in table],
        label=_axis_label(value, scale),
        title=literal(technology) + f", {table.columns[0]}" * (table.shape[1] == 1),
    )


def _number(values: xr.DataArray, currency: str) -> _Drawn:
    name = str(values.name)
    scale = money_unit(abs(values).max().item(), currency) if name in _IN_MONEY else Scale(1.0, "")
    return _Drawn(
        (values / scale.divisor).to_series().to_frame(), ["#235ebc"], _axis_label(name, scale)
    )


def _axis_label(value: str, scale: Scale) -> str:
    return literal(value.replace("_", " ").capitalize()) + f" ({scale.unit})" * bool(scale.unit)


def _for_axis(values: pd.Series) -> pd.Series:
    """A parameter's values for an axis: numbers, or text, shortened if it stays distinct."""
    if values.dtype.kind in "if" and values.notna().all():
        return values
    short = values.map(case_label)
    return short if short.nunique() == values.nunique(dropna=False) else values.map(literal)


def _lines(ax: Axes, x: pd.Series, drawn: _Drawn, near: pd.Series) -> None:
    """A line for each column. The cases that are `near` another in cost get hollow markers."""
    mean = drawn.table.groupby(x, sort=x.dtype.kind in "if").mean()
    for (name, values), colour in zip(drawn.table.items(), drawn.colours, strict=True):
        ax.plot(mean[name], color=colour, label=name if len(drawn.colours) > 1 else None)
        for cases, face in ((~near, colour), (near, "white")):
            if cases.any():
                ax.plot(x[cases], values[cases], "o", color=colour, mfc=face, markersize=5)
    if drawn.are_rivals:
        leader = mean.idxmax(axis=1).to_numpy()
        for count, i in enumerate(np.flatnonzero(leader[1:] != leader[:-1])):
            label = None if count else "the lead changes"
            ax.axvspan(mean.index[i], mean.index[i + 1], color="0.5", alpha=0.15, lw=0, label=label)
    ax.set(ylabel=drawn.label, title=drawn.title)
    group_thousands(ax.yaxis)


def _ranges(ax: Axes, x: pd.Series, dataset: xr.Dataset, currency: str) -> None:
    """A bar from each case's objective down to its bound."""
    divisor = money_unit(abs(dataset["objective"]).max().item(), currency).divisor
    if dataset["lower_bound"].notnull().any():
        bounds, costs = (dataset[key].to_numpy() / divisor for key in ("lower_bound", "objective"))
        ax.vlines(x, bounds, costs, color="0.75", lw=4, zorder=1, label="the gap")


def _map(ax: Axes, x: pd.Series, y: pd.Series, drawn: _Drawn, near: pd.Series) -> None:
    """A square for each pair of values, coloured by the result or by the leading carrier."""
    spots = [x.rename("x"), y.rename("y")]
    table = drawn.table.groupby(spots, sort=False).mean()
    near = near.groupby(spots, sort=False).any()
    xs, ys = (table.index.get_level_values(level) for level in ("x", "y"))
    size = np.clip(6000 / len(table), 20, 400)
    if drawn.are_rivals:
        # An axis of text takes its order from the first call.
        ax.scatter(xs, ys, 0)
        for name, colour in zip(table, drawn.colours, strict=True):
            if (leads := (table.idxmax(axis=1) == name).to_numpy()).any():
                ax.scatter(xs[leads], ys[leads], min(size, 160), colour, marker="s", label=name)
        ax.set_title("The carrier of which most is built")
    else:
        squares = ax.scatter(xs, ys, size, table.iloc[:, 0], marker="s")
        group_thousands(ax.figure.colorbar(squares, ax=ax, label=drawn.label).ax.yaxis)
        ax.set_title(drawn.title)
    if near.any():
        ax.scatter(xs[near], ys[near], 2.6 * size, facecolors="none", edgecolors="0.3", lw=0.8)
    ax.margins(0.14)


def _label_parameter(ax: Axes, which: str, values: pd.Series) -> None:
    axis, shown = getattr(ax, f"{which}axis"), _for_axis(values)
    axis.set_label_text(literal(values.name))
    if shown.dtype.kind in "if":
        group_thousands(axis)
        return
    names = [textwrap.shorten(name, 60, placeholder=" \u2026") for name in shown.unique()]
    every = -(-len(names) // (_MOST_LABELLED // 2))
    slant = _slant(names) if which == "x" else {}
    axis.set_ticks(range(0, len(names), every), names[::every], **slant)


def _slant(names: list[str]) -> dict[str, Any]:
    """How to set the names along an x axis, so that they have room."""
    is_long = max(map(len, names)) * len(names) > 45
    return {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if is_long else {}


def plot_regret(dataset: xr.Dataset, *, currency: str = "currency", ax: Axes | None = None) -> Axes:
    """A heat map of what each plan costs beyond the best one in each case.

    The last column has each plan's worst regret, and a frame marks the plan where that is least.
    A hatched regret is less than its case's gap, by which any regret may be too low.

    Parameters
    ----------
    dataset
        The result of `sweep(..., regret=True)`.
    currency
        The network's unit of money.
    ax
        The axes to draw on.

    Examples
    --------
    >>> import pypsa_learning
    >>> n = pypsa_learning.examples.village()
    >>> n.learning.add("solar", learning_rate=0.2, initial_experience=4)
    >>> cases = {"solar.learning_rate": [0.05, 0.2]}
    >>> dataset = pypsa_learning.sweep(n, cases, regret=True, workers=1)
    >>> axes = pypsa_learning.plot_regret(dataset, currency="EUR")
    """
    if "regret" not in dataset:
        raise LearningError("This sweep has no regret. Run it with regret=True.")
    regret = dataset["regret"].transpose("plan", "case").to_numpy()
    if np.isnan(regret).all():
        raise LearningError("No case of this sweep has a plan. See its `error`.")
    values = np.column_stack([regret, dataset["worst_regret"]])
    divisor, unit = money_unit(np.nanmax(values), currency)
    values, (plans, cases) = values / divisor, regret.shape
    if ax is None:
        side = np.clip(2.5 + 0.45 * plans, 4.2, 9)
        ax = plt.subplots(figsize=(side + 2.8, side), layout="constrained")[1]
    colours = plt.get_cmap("OrRd").with_extremes(bad="0.85")
    image = ax.imshow(values, colours, vmin=0, vmax=np.nanmax(values) or 1, aspect="auto")
    ax.figure.colorbar(image, ax=ax, label=f"Regret ({unit})")
    ax.axvline(cases - 0.5, color="white", lw=5)
    ax.spines[:].set_visible(False)
    if max(plans, cases) <= _MOST_ANNOTATED:
        _annotate(ax, values, image)
    _label_cases(ax, dataset)
    _frame_least_regret(ax, dataset)
    if (small := regrets_within_gaps(dataset)).any():
        _hatch(ax, small)
        footnote(ax, "Hatched: less than the gap of that case")
    return ax


def _annotate(ax: Axes, values: Array, image: AxesImage) -> None:
    top = np.nanmax(values)
    digits = 0 if top >= 100 or not top else int(2 - np.floor(np.log10(top)))
    for (row, column), value in np.ndenumerate(values):
        text = "\u2013" if np.isnan(value) else f"{value:.{digits}f}" if value else "0"
        colour = "white" if value > 0.65 * top else "black"
        # The cell's own colour keeps the hatching off its number.
        ground = {"facecolor": image.to_rgba(np.asarray(value)), "linewidth": 0, "pad": 1}
        ax.text(column, row, text, ha="center", va="center", color=colour, fontsize=9, bbox=ground)


def _hatch(ax: Axes, cells: NDArray[np.bool_]) -> None:
    corners = np.argwhere(cells)[:, None, ::-1] + np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2
    squares = Path.make_compound_path_from_polys(corners)
    ax.add_artist(PathPatch(squares, fill=False, lw=0, hatch="//", edgecolor="0.7"))


def _label_cases(ax: Axes, dataset: xr.Dataset) -> None:
    table = _parameters(dataset)
    varying = table.loc[:, table.nunique(dropna=False) > 1] if len(table) > 1 else table
    labels = pd.Series([", ".join(map(case_label, row)) for row in varying.to_numpy()], table.index)
    what = literal(", ".join(varying))
    if len(labels) > _MOST_LABELLED or labels.str.len().max() > 30 or labels.duplicated().any():
        labels, what = table.index.to_series().astype(str), "case"
    plans = [labels.get(plan, f"case {plan}") for plan in dataset["plan"].to_numpy()]
    every = -(-max(len(plans), len(labels)) // _MOST_LABELLED)
    columns = [*range(0, len(labels) - every + 1, every), len(labels)]
    names = [[*labels, "worst"][column] for column in columns]
    ax.set_xticks(columns, names, **_slant(names))
    ax.set_yticks(range(0, len(plans), every), plans[::every])
    ax.tick_params(length=0)
    ax.set(xlabel=f"What comes true\n{what}", ylabel=f"What the plan assumes\n{what}")


def _frame_least_regret(ax: Axes, dataset: xr.Dataset) -> None:
    title = "No plan fits every case"
    for row in np.flatnonzero(dataset["plan"] == dataset["least_regret_plan"]):
        size = dataset.sizes["case"] + 1, 1
        ax.add_patch(Rectangle((-0.5, row - 0.5), *size, fill=False, lw=2, zorder=3, clip_on=False))
        title = "Framed: the plan of least worst regret"
    if dataset["regret"].isnull().any():
        title += ". Grey: the plan does not fit, or there is none"
    ax.set_title(title, fontsize=9, loc="left")


def plot_alternatives(dataset: xr.Dataset, *, unit: Unit = "MW") -> Figure:
    """Draw what each plan has built by each period, with a panel for each technology.

    A dashed plan costs more than the cheapest by less than the gap.

    Parameters
    ----------
    dataset
        The result of `n.learning.alternatives()`. Of more than eight plans, the cheapest is drawn
        with the seven that differ most.
    unit
        The network's unit of capacity.

    Examples
    --------
    >>> import pypsa_learning
    >>> n = pypsa_learning.examples.village()
    >>> n.learning.add("solar", learning_rate=0.2, initial_experience=2)
    >>> figure = pypsa_learning.plot_alternatives(n.learning.alternatives(slack=0.05))
    """
    needed = {"relative_extra_cost", "plan"}
    if not isinstance(dataset, xr.Dataset) or not needed <= set(dataset.variables):
        raise LearningError("plot_alternatives draws the result of n.learning.alternatives().")
    built = dataset["new_capacity"].sum("region").cumsum("period")
    chosen = _most_different(built)
    shown, built = dataset.isel(plan=chosen), built.isel(plan=chosen)
    near = alternatives_within_gap(dataset)[chosen]
    figure, grid = panel_grid(built["technology"].to_numpy().tolist())
    for ax, technology in zip(grid, built["technology"], strict=True):
        paths = built.sel(technology=technology).transpose("plan", "period").to_numpy()
        divisor, name = _look(dataset, technology.item()).capacity_scale(paths.max(), unit)
        for plan, extra in enumerate(shown["relative_extra_cost"].to_numpy()):
            label = "the cheapest" if extra == 0 else f"{100 * extra:.2g}% more"
            label, style = (f"{label}, within the gap", "o--") if near[plan] else (label, "o-")
            # Later plans are thinner, so that one which agrees with an earlier one leaves it seen.
            colour, width = plt.get_cmap("tab10")(plan), 3.5 * 0.75**plan
            # A plan that builds nothing lies on the axis, which must not hide it.
            line: dict[str, Any] = {"color": colour, "lw": width, "clip_on": False, "zorder": 3}
            ax.plot(shown["period"], paths[plan] / divisor, style, ms=3, label=label, **line)
        ax.set(xlabel="Period", ylabel=f"Built so far ({name})", ylim=(0, None))
        period_ticks(ax, shown.indexes["period"])
        group_thousands(ax.yaxis)
    grid[0].legend(frameon=False, fontsize=8, title="Cost of the plan", title_fontsize=8)
    return figure


def _most_different(built: xr.DataArray) -> list[int]:
    """The first plan, and then again and again the one that is furthest from those chosen."""
    shares = (built / built.max(["plan", "period"])).fillna(0).transpose("plan", ...).to_numpy()
    paths, chosen = shares.reshape(len(shares), -1), [0]
    while len(chosen) < min(_MOST_PLANS, len(paths)):
        distance = np.abs(paths[:, None] - paths[chosen]).sum(axis=2).min(axis=1)
        distance[chosen] = -1
        chosen.append(int(distance.argmax()))
    return sorted(chosen)
