"""`n.learning.plot`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from pypsa import Network

from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import LearningError, raise_problems, suggestion
from pypsa_learning.history import storage
from pypsa_learning.history.earlier_plans import current_solution
from pypsa_learning.history.replay import stored_membership
from pypsa_learning.members.membership import members_of
from pypsa_learning.parameters.schema import Technology
from pypsa_learning.plots import panels
from pypsa_learning.plots.style import axes, capacity_unit, distinct_colours, literal, panel_grid
from pypsa_learning.results.table import limited_periods, table_from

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
    """Plots of the last solve. Those with a panel for each technology return the figure.

    Examples
    --------
    >>> import pypsa_learning
    >>> n = pypsa_learning.examples.village()
    >>> n.learning.add("solar", learning_rate=0.2, initial_experience=4)
    >>> _ = n.optimize(multi_investment_periods=True)
    >>> figure = n.learning.plot.curve()
    >>> axes = n.learning.plot.costs()
    >>> figure = n.learning.plot.deployment()
    >>> figure = n.learning.plot.approximation(period=2040)
    >>> axes = n.learning.plot.convergence(currency="EUR")
    >>> figure = n.learning.plot.comparison(n.learning.compare())
    """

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
        figure, grid = panel_grid([one.name for one in shown])
        scales = [_unit(one, unit) for one in shown]
        for ax, one, (divisor, _) in zip(grid, shown, scales, strict=True):
            t = technologies[one.name]
            progress = self._progress(one.name, t, one.results.index.unique("period"))
            for rows in one.regions:
                alone = len(rows) == len(one.results)
                panels.curve(ax, t, rows, progress, one.colour, divisor, alone)
        floors = [technologies[one.name].floor for one in shown]
        panels.finish_curves(grid, floors, [name for _, name in scales])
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
        ax.set(xlabel="Period", ylabel="Cost paid, share of the initial cost")
        ax.set_ylim(0, 1.05 * max(1, ax.dataLim.ymax))
        ax.yaxis.set_major_formatter(PercentFormatter(1))
        ax.legend(frameon=False)
        return ax

    def deployment(self, technology: Names = None, *, unit: str = "MW") -> Figure:
        """Experience by period: the model's own, and the part of the world's that counts.

        Markers show what counts for the cost, where sharing or forgetting makes that differ,
        and the periods in which `growth_rate` holds a technology back.
        """
        shown = self._shown(technology)
        figure, grid = panel_grid([one.name for one in shown])
        limited = {}
        if any(t.growth_rate is not None for t in storage.load(self._n).technologies.values()):
            years = shown[0].results.index.unique("period") if self._n.has_periods else None
            limited = limited_periods(self._n, stored_membership(self._n, years))
        for ax, one in zip(grid, shown, strict=True):
            held = limited.get(one.name, np.empty(0))
            panels.deployment(ax, one.results, held, one.colour, *_unit(one, unit))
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
        figure, grid = panel_grid([one.name for one in shown])
        for ax, one in zip(grid, shown, strict=True):
            built = one.results["new_capacity"].groupby("region").sum()
            if region is not None and len(built) > 1 and region not in built:
                raise_problems(
                    [f"{one.name!r} has no region {region!r}. {suggestion(region, built.index)}"]
                )
            chosen = str(region if region in built else built.idxmax())
            k = [(c.name, c.region) for c in membership.curves].index((one.name, chosen))
            timeline = membership.curves[k].timeline
            plan = one.results.loc[chosen, "experience"].to_numpy() - timeline.at_end
            points = np.array(solution.breakpoints[k])[:, p] if solution.breakpoints else None
            scale = capacity_unit(
                max(plan[p], 0 if points is None else points[-1]), unit, one.counts_energy
            )
            panels.approximation(
                ax, membership.cost_model.only(k), p, plan, points, one.colour, *scale
            )
            ax.set_title(literal(f"{membership.curves[k].label}, {period}"))
        return figure

    def convergence(self, *, currency: str = "currency", ax: Axes | None = None) -> Axes:
        """The best plan's cost and the proven bound after each solve of the model."""
        solution, ax = self._solution(), axes(ax)
        steps = pd.DataFrame(solution.steps, columns=["solves", "seconds", "cost", "bound"])
        panels.convergence(ax, steps, solution.report["gap"], currency)
        return ax

    def comparison(self, table: pd.DataFrame, *, unit: str = "MW") -> Figure:
        """The table of `n.learning.compare()`: each plan's extra cost, and what it builds."""
        built = table.filter(regex="^new_capacity ").rename(columns=lambda c: c.partition(" ")[2])
        looks, technologies = self._looks(), storage.load(self._n).technologies
        colours = {name: colour for name, (colour, _) in looks.items()}
        stores = [
            name for name, t in technologies.items() if looks[name][1] and t.driver != "output"
        ]
        figure, grid = plt.subplots(
            1, 2, figsize=(10, 4), layout="constrained", width_ratios=[1, 1.6]
        )
        extra, scale = table["relative_extra_cost"], capacity_unit(built.max().max(), unit)
        panels.comparison(axes(grid[0]), axes(grid[1]), extra, built, colours, stores, *scale)
        return figure

    def _progress(self, name: str, technology: Technology, years: pd.Index) -> Array:
        """T_p of each period, or NaN before `from_year`."""
        if not (technology.trend or technology.research or technology.from_year):
            return np.ones(len(years))
        curves = stored_membership(self._n, years).curves
        timeline = next(curve.timeline for curve in curves if curve.name == name)
        return timeline.progress[timeline.past :]

    def _solution(self) -> storage.Solution:
        solution = current_solution(self._n)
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
        stored = storage.load(self._n)
        past = stored.history.technologies
        members = {
            name: members_of(self._n, {name: t}, past) for name, t in stored.technologies.items()
        }
        technologies = {name: t for name, t in stored.technologies.items() if len(members[name])}
        main = {name: str(members[name]["carrier"].mode().iloc[0]) for name in technologies}
        colours = dict(zip(main, distinct_colours(self._n, list(main.values())), strict=True))
        return {
            name: (
                colours[name],
                t.driver == "output" or (members[name]["component"] == "Store").all(),
            )
            for name, t in technologies.items()
        }


def _unit(shown: _Shown, unit: str) -> tuple[float, str]:
    return capacity_unit(shown.results["experience"].max(), unit, shown.counts_energy)
