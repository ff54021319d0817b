"""The plans of `n.learning.alternatives()`, side by side."""

from __future__ import annotations

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from pypsa_learning.errors import LearningError
from pypsa_learning.plots.style import capacity_unit, group_thousands, panel_grid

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
