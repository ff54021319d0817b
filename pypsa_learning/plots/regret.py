"""The price of planning for one case and meeting another."""

from __future__ import annotations

import json
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import LearningError
from pypsa_learning.plots.style import case_label, literal, money_unit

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
