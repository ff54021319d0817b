"""What `optimize_adaptive` returns."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from pypsa import Network

from pypsa_learning.adaptive.plot import plot_tree
from pypsa_learning.adaptive.yardsticks import Yardsticks
from pypsa_learning.results.report import Report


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
