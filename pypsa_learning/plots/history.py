"""A cost history, with the curve fitted to it or the forecast that follows from it."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb

from pypsa_learning.curves.curve import Array
from pypsa_learning.plots.style import axes, literal, plain_log_ticks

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
        shade = 1 - 0.17 * depth * (1 - np.array(to_rgb(_MODELLED)))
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
