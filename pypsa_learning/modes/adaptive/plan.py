"""What `optimize_adaptive` returns.

Deployment as a tree.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pypsa import Network

from pypsa_learning.errors import raise_problems, suggestion
from pypsa_learning.formulation.program import Positions
from pypsa_learning.history import storage
from pypsa_learning.modes.adaptive.outcomes import Outcomes, groups_of
from pypsa_learning.modes.adaptive.search import Policy, Yardsticks
from pypsa_learning.plots.style import (
    Look,
    group_thousands,
    literal,
    looks_of,
    panel_grid,
    period_ticks,
)
from pypsa_learning.results.report import Report
from pypsa_learning.results.table import table_from

# More entries would hide the tree.
MOST_IN_LEGEND = 12
SHARED = "0.25"


def plot_tree(
    networks: list[Network], outcomes: Outcomes, policy: Policy, names: list[str], unit: str
) -> Figure:
    known = storage.load(networks[0]).technologies
    raise_problems(
        [
            f"There is no technology {name!r}. {suggestion(name, known)}"
            for name in names
            if name not in known
        ]
    )
    figure, grid = panel_grid(names)
    looks = looks_of(networks[0])
    for ax, name in zip(grid, names, strict=True):
        paths = pd.DataFrame([_own_experience(n, name) for n in networks])
        look = looks.get(name, Look(name, name, ""))
        divisor, label = look.experience_scale(paths.max(axis=None), unit)
        draw_tree(ax, paths / divisor, outcomes, policy, name)
        ax.set(xlabel="Period", ylabel=f"Own experience ({label})")
    if len(np.unique(policy.pattern.tree[:, -1])) <= MOST_IN_LEGEND:
        grid[0].legend(frameon=False, fontsize="small")
    return figure


def draw_tree(ax: Axes, paths: pd.DataFrame, outcomes: Outcomes, policy: Policy, name: str) -> None:
    """A line is as wide as it is likely. A ring marks the period that reveals the rate."""
    tree, years, values = policy.pattern.tree, paths.columns.to_numpy(), paths.to_numpy()
    leaves = groups_of(tree[:, -1])
    colours = plt.get_cmap("viridis")(np.linspace(0, 0.85, len(leaves)))
    for leaf, colour in zip(leaves, colours, strict=True):
        first = leaf[0]
        for period in np.flatnonzero(tree[first] == first):
            node, span = tree[:, period] == first, slice(max(period - 1, 0), period + 1)
            ax.plot(
                years[span],
                values[first, span],
                color=colour if node.sum() == len(leaf) else SHARED,
                linewidth=1 + 3 * outcomes.probability[node].sum(),
                solid_capstyle="round",
                marker=".",
                label=_label(outcomes, leaf) if period == len(years) - 1 else None,
            )
    if name in outcomes.triggers:
        revealed = policy.revealed[:, list(outcomes.triggers).index(name)]
        seen = np.flatnonzero(revealed < len(years))
        at = years[revealed[seen]], values[seen, revealed[seen]]
        ax.plot(*at, "o", color=SHARED, markersize=10, fillstyle="none", label="rate revealed")
    period_ticks(ax, years)
    ax.set_ylim(bottom=0)
    group_thousands(ax.yaxis)


def _own_experience(n: Network, name: str) -> pd.Series:
    results = table_from(solution.results if (solution := storage.load(n).solution) else None)
    return results["own_experience"].xs(name).groupby("period").sum()


def _label(outcomes: Outcomes, leaf: Positions) -> str:
    told = [
        f"{literal(name)} {100 * rates[0]:.3g}%"
        for name, rates in zip(outcomes.triggers, outcomes.rates[leaf].T, strict=True)
        if (rates == rates[0]).all()
    ]
    return f"{', '.join(told) or 'all outcomes'} (p = {outcomes.probability[leaf].sum():.2g})"


class AdaptivePlan:
    """A plan that forks when a learning rate is revealed.

    Attributes
    ----------
    expected_cost
        The mean of the outcomes' objectives, on the exact curves.
    lower_bound, gap
        No adaptive plan has a lower expected cost, whenever it reveals the rates. None if
        nothing is proven.
    outcomes
        A row for each outcome: each technology's rate, `probability`, `objective`, and for each
        technology the period in which its rate was revealed, or NaN if it never was.
    networks
        A solved network for each row.
    report
        As `n.learning.report`, for the expected cost.
    """

    def __init__(self, report: Report, networks: list[Network], yardsticks: Yardsticks) -> None:
        self.report, self.networks, self._yardsticks = report, networks, yardsticks
        self.expected_cost = report.objective
        self.lower_bound, self.gap = report.lower_bound, report.gap
        study, policy = yardsticks.study, yardsticks.policy
        self._names = list(study.outcomes.triggers)
        periods = np.append(study.years, np.nan)[policy.revealed]
        columns = {
            "probability": study.outcomes.probability,
            "objective": [n.objective for n in networks],
        }
        tables = (
            pd.DataFrame(study.outcomes.rates, columns=self._names),
            pd.DataFrame(columns),
            pd.DataFrame(periods, columns=self._names).add_suffix(" revealed"),
        )
        self.outcomes = pd.concat(tables, axis=1).rename_axis("outcome")

    @cached_property
    def value_of_adapting(self) -> float:
        """What this plan saves against the best single plan, which the first use solves."""
        return max(self._yardsticks.single() - self.expected_cost, 0.0)

    @cached_property
    def value_of_information(self) -> float:
        """What knowing the rates at the start would save more. The first use solves for it."""
        return max(self.expected_cost - self._yardsticks.clairvoyant(), 0.0)

    def plot(self, technology: str | Sequence[str] | None = None, *, unit: str = "MW") -> Figure:
        """Deployment as a tree that forks where the plan does.

        Parameters
        ----------
        technology
            One name or several. By default, those whose rates can be revealed.
        unit
            The network's unit of capacity.
        """
        names = [technology] if isinstance(technology, str) else technology or self._names
        study, policy = self._yardsticks.study, self._yardsticks.policy
        return plot_tree(self.networks, study.outcomes, policy, list(names), unit)

    def __repr__(self) -> str:
        return f"Adaptive plan\n{self.outcomes.to_string()}\n\n{self.report!r}"

    def _repr_html_(self) -> str:
        return self.outcomes.to_html() + self.report._repr_html_()
