"""Where the plan of a sweep tips from one technology to another."""

from __future__ import annotations

import json
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from pypsa_learning.errors import LearningError, raise_problems, suggestion
from pypsa_learning.plots.style import axes, capacity_unit, case_label, group_thousands, literal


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
