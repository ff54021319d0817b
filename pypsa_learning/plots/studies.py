"""Pictures of many plans: a sweep, its regret, and alternatives.

Where the plan of a sweep tips from one technology to another.

The price of planning for one case and meeting another.

The plans of `n.learning.alternatives()`, side by side.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import LearningError, raise_problems, suggestion
from pypsa_learning.plots.style import (
    axes,
    capacity_unit,
    case_label,
    group_thousands,
    literal,
    money_unit,
    panel_grid,
)


def plot_sweep(
    dataset: xr.Dataset,
    x: str | None = None,
    y: str | None = None,
    *,
    carriers: Sequence[str] | None = None,
    unit: str = "MW",
    ax: Axes | None = None,
) -> Axes:
    """Show which carrier a sweep's plans build most of, and where that changes.

    Along one parameter it draws each carrier's new capacity; over two, a map of the leader.

    Parameters
    ----------
    dataset
        The result of `sweep`.
    x, y
        Parameters of the sweep; by default the first two that vary.
    carriers
        The rivals. By default, all whose new power capacity differs between the cases.
    unit
        The network's unit of capacity.
    ax
        The axes to draw on.

    Examples
    --------
    >>> import pypsa_learning
    >>> n = pypsa_learning.examples.village()
    >>> n.learning.add("solar", learning_rate=0.2, initial_experience=4)
    >>> cases = {"solar.learning_rate": [0.05, 0.2]}
    >>> axes = pypsa_learning.plot_sweep(pypsa_learning.sweep(n, cases, workers=1))
    """
    if "built" not in dataset:
        raise LearningError("No case of this sweep has a plan. See its `error`.")
    parameters = json.loads(dataset.attrs["parameters"])
    if not parameters:
        raise LearningError(
            "These cases were saved without their parameters. Repeat the sweep on their folder."
        )
    if x is None:
        varying = [key for key in parameters if len(np.unique(dataset[key])) > 1] or parameters
        x, y = [*varying, None][:2]
    built = pd.DataFrame(dataset["built"].to_pandas()).dropna(how="all").fillna(0)
    asked = [(key, parameters) for key in (x, y) if key] + [
        (c, built.columns) for c in carriers or []
    ]
    raise_problems(
        [
            f"The sweep has no {key!r}. {suggestion(key, known)}"
            for key, known in asked
            if key not in known
        ]
    )
    built = built[list(carriers)] if carriers else _rivals(built)
    values = pd.DataFrame({key: dataset[key].to_pandas() for key in parameters}).loc[built.index]
    values = values.apply(_for_axis)
    colours, ax = dataset["color"].to_pandas(), axes(ax)
    if y is None:
        _lines(ax, values[x], built, colours, unit)
    else:
        leader = built.idxmax(axis=1)
        for carrier, cases in values.groupby(leader):
            ax.scatter(
                cases[x], cases[y], 160, colours[carrier], marker="s", label=literal(carrier)
            )
        ax.set(ylabel=literal(y), title="The carrier of which most is built")
        ax.margins(0.1)
    ax.set_xlabel(literal(x))
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _for_axis(values: pd.Series) -> pd.Series:
    """Text is shortened, as far as that keeps different values apart."""
    if values.dtype.kind in "if":
        return values
    short = values.map(case_label)
    return short if short.nunique() == values.nunique() else values.map(literal)


def _rivals(built: pd.DataFrame) -> pd.DataFrame:
    power = built.loc[:, ~built.columns.str.startswith("Store:")]
    changing = power.max() - power.min() > 1e-3 * power.max().max()
    return power.loc[:, changing] if changing.any() else built


def _lines(ax: Axes, x: pd.Series, built: pd.DataFrame, colours: pd.Series, unit: str) -> None:
    divisor, unit = capacity_unit(built.max().max(), unit)
    mean = built.groupby(x, sort=x.dtype.kind in "if").mean()
    for carrier in built:
        name = literal(carrier) + f" ({unit}h)" * carrier.startswith("Store:")
        ax.plot(mean[carrier] / divisor, color=colours[carrier], label=name)
        ax.plot(x, built[carrier] / divisor, "o", color=colours[carrier], markersize=4)
    leader = mean.idxmax(axis=1).to_numpy()
    for count, i in enumerate(np.flatnonzero(leader[1:] != leader[:-1])):
        label = None if count else "the lead changes"
        ax.axvspan(mean.index[i], mean.index[i + 1], color="0.5", alpha=0.15, lw=0, label=label)
    ax.set_ylabel(f"New capacity, all periods ({unit})")
    group_thousands(ax.yaxis)


_MOST_LABELLED, _MOST_ANNOTATED = 30, 12


def plot_regret(dataset: xr.Dataset, *, currency: str = "currency", ax: Axes | None = None) -> Axes:
    """A heat map of what each plan costs beyond the best one in each case.

    The last column has each plan's worst regret, and a frame marks the plan where that is least.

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
        _annotate(ax, values)
    _label(ax, dataset)
    _frame_least_regret(ax, dataset)
    return ax


def _annotate(ax: Axes, values: Array) -> None:
    top = np.nanmax(values)
    digits = 0 if top >= 100 or not top else int(2 - np.floor(np.log10(top)))
    for (row, column), value in np.ndenumerate(values):
        text = "\u2013" if np.isnan(value) else f"{value:.{digits}f}" if value else "0"
        colour = "white" if value > 0.65 * top else "black"
        ax.text(column, row, text, ha="center", va="center", color=colour, fontsize=9)


def _label(ax: Axes, dataset: xr.Dataset) -> None:
    keys = json.loads(dataset.attrs["parameters"])
    table = pd.DataFrame({key: dataset[key].to_pandas() for key in keys})
    varying = table.loc[:, table.nunique(dropna=False) > 1] if len(table) > 1 else table
    labels = pd.Series([", ".join(map(case_label, row)) for row in varying.to_numpy()], table.index)
    what = literal(", ".join(varying))
    if len(labels) > _MOST_LABELLED or labels.str.len().max() > 30 or labels.duplicated().any():
        labels, what = table.index.to_series().astype(str), "case"
    plans = [labels.get(plan, f"case {plan}") for plan in dataset["plan"].to_numpy()]
    every = -(-max(len(plans), len(labels)) // _MOST_LABELLED)
    columns = [*range(0, len(labels) - every + 1, every), len(labels)]
    names = [[*labels, "worst"][column] for column in columns]
    slanted = max(map(len, names)) * len(names) > 45
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(columns, names, **(slant if slanted else {}))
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


MOST_PLANS = 8


def plot_alternatives(dataset: xr.Dataset, *, unit: str = "MW") -> Figure:
    """Draw what each plan has built by each period, with a panel for each technology.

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
    if not isinstance(dataset, xr.Dataset) or not {"relative_extra_cost", "plan"} <= set(
        dataset.variables
    ):
        raise LearningError("plot_alternatives draws the result of n.learning.alternatives().")
    built = dataset["new_capacity"].sum("region").cumsum("period")
    chosen = _most_different(built)
    shown, built = dataset.isel(plan=chosen), built.isel(plan=chosen)
    figure, grid = panel_grid(built["technology"].to_numpy().tolist())
    for ax, technology in zip(grid, built["technology"], strict=True):
        paths = built.sel(technology=technology).transpose("plan", "period").to_numpy()
        divisor, name = capacity_unit(paths.max(), unit)
        for plan, extra in enumerate(shown["relative_extra_cost"].to_numpy()):
            label = "the cheapest" if extra == 0 else f"{100 * extra:.2g}% more"
            # Later plans are thinner, so that one which agrees with an earlier one leaves it seen.
            colour, width = plt.get_cmap("tab10")(plan), 3.5 * 0.75**plan
            path = paths[plan] / divisor
            ax.plot(shown["period"], path, "o-", ms=3, label=label, color=colour, linewidth=width)
        ax.set(xlabel="Period", ylabel=f"Built so far ({name})", ylim=(0, None))
        ax.set_xticks(shown["period"][:: 1 + shown.sizes["period"] // 7])
        group_thousands(ax.yaxis)
    grid[0].legend(frameon=False, fontsize=8, title="Cost of the plan", title_fontsize=8)
    return figure


def _most_different(built: xr.DataArray) -> list[int]:
    """The first plan, and then again and again the one that is furthest from those chosen."""
    shares = (built / built.max(["plan", "period"])).fillna(0).transpose("plan", ...).to_numpy()
    paths, chosen = shares.reshape(len(shares), -1), [0]
    while len(chosen) < min(MOST_PLANS, len(paths)):
        distance = np.abs(paths[:, None] - paths[chosen]).sum(axis=2).min(axis=1)
        distance[chosen] = -1
        chosen.append(int(distance.argmax()))
    return sorted(chosen)
