"""`n.learning.plot`."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter
from pypsa import Network

from pypsa_learning.curves.curve import Curve
from pypsa_learning.errors import LearningError, raise_problems, suggestion
from pypsa_learning.members.membership import members_of
from pypsa_learning.network.build import stored_membership
from pypsa_learning.plots import panels
from pypsa_learning.plots.style import axes, capacity_unit, carrier_colours, literal
from pypsa_learning.results import storage
from pypsa_learning.results.table import table_from

Names = str | Sequence[str] | None


@dataclass(frozen=True)
class _Shown:
    """One technology's results and looks."""

    name: str
    results: pd.DataFrame
    colour: str
    counts_energy: bool

    @property
    def regions(self) -> Iterator[pd.DataFrame]:
        return (rows.droplevel("region") for _, rows in self.results.groupby("region"))


class LearningPlots:
    """Plots of the last solve. Those with a panel for each technology return the figure."""

    def __init__(self, n: Network) -> None:
        self._n = n

    def curve(self, technology: Names = None, *, unit: str = "MW") -> Figure:
        """Each experience curve on logarithmic axes, with the periods on it and the floor.

        Parameters
        ----------
        technology
            One or several; all by default.
        unit
            The network's unit of capacity.
        """
        shown, technologies = self._shown(technology), storage.load(self._n).technologies
        figure, grid = _panels(shown)
        for ax, one in zip(grid, shown, strict=True):
            t, scale = technologies[one.name], _unit(one, unit)
            for rows in one.regions:
                reference = rows["experience"].iloc[0] / 2 ** rows["doublings"].iloc[0]
                curve = Curve(t.learning_rate, reference, t.floor, t.floor_mode)
                labelled = len(rows) == len(one.results)
                panels.curve(ax, curve, rows["experience"], one.colour, scale[0], labelled)
            panels.finish_curve(ax, t.floor, scale[1])
        return figure

    def costs(self, technology: Names = None, *, ax: Axes | None = None) -> Axes:
        """The cost factor paid in each period; for regional curves, their mean and range."""
        ax = axes(ax)
        for one in self._shown(technology):
            factors = one.results["cost_factor"].groupby("period")
            ax.plot(factors.mean(), "o-", color=one.colour, label=literal(one.name))
            years = factors.mean().index
            ax.fill_between(years, factors.min(), factors.max(), color=one.colour, alpha=0.2, lw=0)
            ax.set_xticks(years)
        ax.set(xlabel="Period", ylabel="Cost paid, share of the initial cost", ylim=(0, 1.05))
        ax.yaxis.set_major_formatter(PercentFormatter(1))
        ax.legend(frameon=False)
        return ax

    def deployment(self, technology: Names = None, *, unit: str = "MW") -> Figure:
        """Experience by period: the model's own, and the part of the world's that counts."""
        shown = self._shown(technology)
        figure, grid = _panels(shown)
        for ax, one in zip(grid, shown, strict=True):
            by_period = one.results.groupby("period")
            own, world = by_period["own_experience"].sum(), by_period["world_experience"].max()
            panels.deployment(ax, own, world, one.colour, *_unit(one, unit))
        return figure

    def approximation(
        self,
        technology: Names = None,
        *,
        period: int | None = None,
        region: str | None = None,
        unit: str = "MW",
    ) -> Figure:
        """The MILP's chords against the exact cumulative cost, by default in the last period.

        After a method without chords, it shows those that a MILP would place around the plan.
        Regional curves show `region`, by default the one that builds most.
        """
        shown, solution = self._shown(technology), self._solution()
        years = shown[0].results.index.unique("period")
        period = years[-1] if period is None else period
        if period not in years:
            raise_problems([f"There is no period {period!r}. {suggestion(period, years)}"])
        membership, p = stored_membership(self._n, years), years.get_loc(period)
        figure, grid = _panels(shown)
        for ax, one in zip(grid, shown, strict=True):
            built = one.results["new_capacity"].groupby("region").sum()
            if region is not None and len(built) > 1 and region not in built:
                raise_problems(
                    [f"{one.name!r} has no region {region!r}. {suggestion(region, built.index)}"]
                )
            chosen = str(region if region in built else built.idxmax())
            k = [(c.name, c.region) for c in membership.curves].index((one.name, chosen))
            timeline = membership.curves[k].timeline
            plan = (
                one.results.loc[chosen, "own_experience"].to_numpy()
                - timeline.inside[timeline.past :]
            )
            points = np.array(solution.breakpoints[k])[:, p] if solution.breakpoints else None
            scale = capacity_unit(
                max(plan[p], 0 if points is None else points[-1]), unit, one.counts_energy
            )
            panels.approximation(
                ax, membership.cost_model.only(k), p, plan, points, one.colour, *scale
            )
            ax.set_title(literal(f"{membership.curves[k].label}, {period}"))
        return figure

    def convergence(self, *, ax: Axes | None = None) -> Axes:
        """The best plan's cost and the proven bound after each solve of the model."""
        steps = pd.DataFrame(self._solution().steps, columns=["solves", "seconds", "cost", "bound"])
        ax = axes(ax)
        ax.step(steps["solves"], steps["cost"], "o-", where="post", label="best plan")
        if steps["bound"].notna().any():
            ax.step(
                steps["solves"],
                steps["bound"].astype(float),
                "s-",
                where="post",
                label="proven bound",
            )
        ax.set(xlabel="Solves of the model", ylabel="Objective (currency)")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.legend(frameon=False)
        return ax

    def comparison(self, table: pd.DataFrame, *, unit: str = "MW") -> Figure:
        """The table of `n.learning.compare()`: each plan's extra cost, and what it builds."""
        built = table.filter(regex="^new_capacity ").rename(columns=lambda c: c.partition(" ")[2])
        colours = {name: colour for name, (colour, _) in self._looks().items()}
        figure, grid = plt.subplots(
            1, 2, figsize=(10, 4), layout="constrained", width_ratios=[1, 1.6]
        )
        scale = capacity_unit(built.max().max(), unit)
        panels.comparison(
            axes(grid[0]), axes(grid[1]), table["relative_extra_cost"], built, colours, *scale
        )
        return figure

    def _solution(self) -> storage.Solution:
        solution = storage.load(self._n).solution
        if solution is None:
            raise LearningError("There are no learning results to plot. Call n.optimize() first.")
        return solution

    def _shown(self, technology: Names) -> list[_Shown]:
        results, looks = table_from(self._solution().results), self._looks()
        names = [technology] if isinstance(technology, str) else list(technology or looks)
        raise_problems(
            [
                f"There is no technology {x!r}. {suggestion(x, looks)}"
                for x in names
                if x not in looks
            ]
        )
        return [_Shown(name, results.xs(name), *looks[name]) for name in names]

    def _looks(self) -> dict[str, tuple[str, bool]]:
        """Each technology's colour, that of its main carrier, and whether it counts energy."""
        technologies = storage.load(self._n).technologies
        members = {name: members_of(self._n, {name: t}) for name, t in technologies.items()}
        main = {name: str(rows["carrier"].mode().iloc[0]) for name, rows in members.items()}
        colours = carrier_colours(self._n, list(dict.fromkeys(main.values())))
        return {
            name: (
                colours[main[name]],
                t.driver == "output" or (members[name]["component"] == "Store").all(),
            )
            for name, t in technologies.items()
        }


def _unit(shown: _Shown, unit: str) -> tuple[float, str]:
    return capacity_unit(shown.results["experience"].max(), unit, shown.counts_energy)


def _panels(shown: list[_Shown]) -> tuple[Figure, list[Axes]]:
    columns = min(len(shown), 3)
    rows = math.ceil(len(shown) / columns)
    figure = plt.figure(figsize=(1.2 + 3.6 * columns, 0.4 + 3.1 * rows), layout="constrained")
    grid = [axes(figure.add_subplot(rows, columns, i + 1)) for i in range(len(shown))]
    for ax, one in zip(grid, shown, strict=True):
        ax.set_title(literal(one.name))
    return figure, grid
