"""The plans of `n.learning.alternatives()`, side by side."""

from __future__ import annotations

import matplotlib.pyplot as plt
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
        The result of `n.learning.alternatives()`. Its eight cheapest plans are drawn.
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
    shown = dataset.isel(plan=slice(MOST_PLANS))
    built = shown["new_capacity"].sum("region").cumsum("period")
    figure, grid = panel_grid(built["technology"].to_numpy().tolist())
    for ax, technology in zip(grid, built["technology"], strict=True):
        paths = built.sel(technology=technology).transpose("plan", "period").to_numpy()
        divisor, name = capacity_unit(paths.max(), unit)
        for plan, extra in enumerate(shown["relative_extra_cost"].to_numpy()):
            label = "the cheapest" if extra == 0 else f"{100 * extra:.2g}% more"
            # Later plans are thinner, so that one which agrees with an earlier one leaves it seen.
            look = {"color": plt.get_cmap("tab10")(plan), "linewidth": 3.5 * 0.75**plan}
            ax.plot(shown["period"], paths[plan] / divisor, "o-", ms=3, label=label, **look)
        ax.set(xlabel="Period", ylabel=f"Built so far ({name})", ylim=(0, None))
        ax.set_xticks(shown["period"][:: 1 + shown.sizes["period"] // 7])
        group_thousands(ax.yaxis)
    grid[0].legend(frameon=False, fontsize=8, title="Cost of the plan", title_fontsize=8)
    return figure
