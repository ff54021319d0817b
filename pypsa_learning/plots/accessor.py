"""`n.learning.plot`: gathers the tables of the last solve, and has `panels.py` draw them."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from pypsa import Network

from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import LearningError, raise_problems, suggestion
from pypsa_learning.history import storage
from pypsa_learning.history.replay import current_solution, stored_membership
from pypsa_learning.members.membership import Membership
from pypsa_learning.parameters.schema import Technology
from pypsa_learning.plots import panels
from pypsa_learning.plots.style import (
    ENERGY,
    POWER,
    Look,
    Unit,
    as_year,
    axes,
    carrier_colours,
    literal,
    looks_of,
    panel_grid,
    period_ticks,
)
from pypsa_learning.results.report import FORESIGHT
from pypsa_learning.results.subsidies import subsidy_table
from pypsa_learning.results.table import limited_periods, table_from

Names = str | Sequence[str] | None

BUILT = "new_capacity "
"""Followed by a technology's name, a column of the table of `compare`."""
_PLAN_COLOURS = {
    "no learning": "#8c8c8c",
    "myopic": "#e69f00",
    "market": "#009e73",
    FORESIGHT: "#235ebc",
}


class LearningPlots:
    """Plots of the last solve. Those with a panel for each technology return the figure.

    `technology` is one name or several, and all by default. `unit` is the network's unit of
    capacity. A Store's curve is drawn in that unit's hours, unless a coupling factor converts it.
    Where that is wrong, give the very unit by technology, as in `unit={"DAC": "t/h"}`.

    Examples
    --------
    >>> import pypsa_learning
    >>> n = pypsa_learning.examples.village()
    >>> n.learning.add("solar", learning_rate=0.2, initial_experience=4)
    >>> _ = n.optimize(multi_investment_periods=True)
    >>> figure = n.learning.plot.curve()
    >>> axes = n.learning.plot.costs()
    >>> figure = n.learning.plot.deployment()
    >>> figure = n.learning.plot.subsidies(currency="EUR")
    >>> figure = n.learning.plot.approximation(period=2040)
    >>> axes = n.learning.plot.convergence(currency="EUR")
    >>> figure = n.learning.plot.comparison(n.learning.compare())
    """

    def __init__(self, n: Network) -> None:
        self._n = n

    def curve(self, technology: Names = None, *, unit: Unit = "MW") -> Figure:
        """Each experience curve on logarithmic axes, with the periods on it and the floor.

        A thin line is a period that `trend` or `research` shifts, a dashed one a single rate.
        """
        shown, technologies = self._shown(technology), storage.load(self._n).technologies
        figure, grid = panel_grid([look.name for look, _ in shown])
        scales = [look.experience_scale(rows["experience"].max(), unit) for look, rows in shown]
        for ax, (look, results), scale in zip(grid, shown, scales, strict=True):
            stated = technologies[look.name]
            progress = self._progress(look.name, stated, results.index.unique("period"))
            for _, rows in results.groupby("region"):
                rows, alone = rows.droplevel("region"), len(rows) == len(results)
                panels.curve(ax, stated, rows, progress, look.colour, scale.divisor, alone)
        floors = [technologies[look.name].floor for look, _ in shown]
        panels.finish_curves(grid, floors, [scale.unit for scale in scales])
        return figure

    def costs(self, technology: Names = None, *, ax: Axes | None = None) -> Axes:
        """The cost factor paid in each period; for regional curves, their mean and range."""
        shown, ax = self._shown(technology), axes(ax)
        for look, results in shown:
            factors = results["cost_factor"].groupby("period")
            ax.plot(factors.mean(), "o-", color=look.colour, label=literal(look.name))
            years = factors.mean().index
            ax.fill_between(years, factors.min(), factors.max(), color=look.colour, alpha=0.2, lw=0)
            period_ticks(ax, years)
        ax.set(xlabel="Period", ylabel="Cost paid, share of the initial cost")
        ax.set_ylim(0, 1.05 * max(1, ax.dataLim.ymax))
        ax.yaxis.set_major_formatter(PercentFormatter(1))
        ax.legend(frameon=False)
        return ax

    def deployment(self, technology: Names = None, *, unit: Unit = "MW") -> Figure:
        """Experience by period: the model's own by region, and the part of the world's that counts.

        A number over a bar is what that period builds. A world that would dwarf the bars is a line
        with an axis of its own. Markers show what counts for the cost, where sharing or forgetting
        makes that differ, a `min_experience`, and where `growth_rate` holds a technology back.
        """
        shown, technologies = self._shown(technology), storage.load(self._n).technologies
        limited = {}
        if any(stated.growth_rate is not None for stated in technologies.values()):
            limited = limited_periods(self._n, self._membership())
        figure, grid = panel_grid([look.name for look, _ in shown])
        for ax, (look, results) in zip(grid, shown, strict=True):
            held = limited.get(look.name, np.empty(0))
            targets = _targets(technologies[look.name], results)
            panels.deployment(ax, results, held, targets, look, unit)
        return figure

    def subsidies(
        self,
        carrier: Names = None,
        *,
        by: str | None = None,
        region: str | None = None,
        unit: Unit = "MW",
        currency: str = "currency",
    ) -> Figure:
        """The subsidy that a new unit needs in each period, with a panel for each carrier.

        It draws `n.learning.subsidies(by)`, and with `by` the part that is saved elsewhere. Over a
        bar stands its share of the price. Without a `region` it is the mean of what all build.
        A subsidy for output gets a panel of its own.
        """
        self._solution()
        table = subsidy_table(self._n, by)
        for level, asked in {"carrier": carrier, "region": region}.items():
            known = table.index.unique(level)
            table = table[table.index.isin(_chosen(level, asked, known), level)]
        shown = []
        for (component, name), rows in table.groupby(["component", "carrier"], sort=False):
            is_shared = table.xs(name, level="carrier").index.unique("component").size > 1
            title = f"{component}:" * is_shared + str(name) + f", {region}" * (region is not None)
            counts = ENERGY if component == "Store" else POWER
            look, mean = Look(name, name, "", counts, ENERGY), _mean_of_regions(rows)
            for_output = mean["output_subsidy"].abs().max() > 0
            if mean["subsidy"].abs().max() > 0 or not for_output:
                shown.append((title, look, mean, "subsidy"))
            if for_output:
                shown.append((f"{title}, for output", look, mean, "output_subsidy"))
        figure, grid = panel_grid([title for title, *_ in shown])
        colours = carrier_colours(self._n, list(table.index.unique("carrier")))
        for ax, (_, look, mean, column) in zip(grid, shown, strict=True):
            per = (look.capacity_scale if column == "subsidy" else look.experience_scale)(0, unit)
            money = f"{literal(currency)}/{per.unit}"
            panels.subsidies(ax, mean, column, colours[look.name], money)
        return figure

    def approximation(
        self,
        technology: Names = None,
        *,
        period: int | None = None,
        region: str | None = None,
        unit: Unit = "MW",
    ) -> Figure:
        """The MILP's chords against the exact cumulative cost, by default in the last period.

        After a method without chords, it shows those that a MILP would place around the plan.
        Regional curves show `region`, by default the one that builds most.
        """
        shown, solution, membership = self._shown(technology), self._solution(), self._membership()
        years = pd.Index(solution.results["period"]).unique()
        period = years[-1] if period is None else as_year(period)
        if period not in years:
            raise LearningError(f"There is no period {period!r}. {suggestion(period, years)}")
        labels = [(curve.name, curve.region) for curve in membership.curves]
        chosen = [labels.index((look.name, _region(look, rows, region))) for look, rows in shown]
        figure, grid = panel_grid([f"{membership.curves[k].label}, {period}" for k in chosen])
        p = years.get_loc(period)
        for ax, (look, results), k in zip(grid, shown, chosen, strict=True):
            curve = membership.curves[k]
            plan = results.loc[curve.region, "experience"].to_numpy() - curve.timeline.at_end
            points = np.array(solution.breakpoints[k])[:, p] if solution.breakpoints else None
            model = membership.cost_model.only(k)
            panels.approximation(ax, model, p, plan, points, look, unit)
        return figure

    def convergence(self, *, currency: str = "currency", ax: Axes | None = None) -> Axes:
        """The best plan's cost and the proven bound after each solve of the model."""
        solution, ax = self._solution(), axes(ax)
        steps = pd.DataFrame(solution.steps, columns=["solves", "seconds", "cost", "bound"])
        panels.convergence(ax, steps, solution.report["gap"], currency)
        return ax

    def comparison(self, table: pd.DataFrame, *, unit: Unit = "MW") -> Figure:
        """The table of `n.learning.compare()`: each plan's extra cost, and what it builds when.

        A band shows the gap of the plan with foresight. A table that was read from a file has lost
        its periods, and is drawn with its totals.
        """
        if not isinstance(table, pd.DataFrame) or not {"relative_extra_cost", "gap"} <= set(table):
            raise LearningError("plot.comparison draws the table of n.learning.compare().")
        names = [column.removeprefix(BUILT) for column in table.filter(regex=f"^{BUILT}")]
        looks = looks_of(self._n)
        colours = [_PLAN_COLOURS.get(plan, f"C{3 + i}") for i, plan in enumerate(table.index)]
        figure, (first, *grid) = panel_grid(["What ignoring learning costs", *names])
        panels.extra_costs(first, table, colours)
        for ax, name in zip(grid, names, strict=True):
            built, look = _built_by_period(table, name), looks.get(name, Look(name, name, ""))
            panels.building(ax, built, colours, look.capacity_scale(built.max(axis=None), unit))
        for ax in grid[:1]:
            entries = ax.get_legend_handles_labels()
            figure.legend(*entries, loc="outside lower center", ncols=4, frameon=False)
        return figure

    def _solution(self) -> storage.Solution:
        solution = current_solution(self._n)
        if solution is None:
            raise LearningError("There are no learning results to plot. Call n.optimize() first.")
        return solution

    def _membership(self) -> Membership:
        """The members and curves of the periods that were solved."""
        years = pd.Index(self._solution().results["period"]).unique()
        return stored_membership(self._n, years if self._n.has_periods else None)

    def _shown(self, technology: Names) -> list[tuple[Look, pd.DataFrame]]:
        """The look of each technology asked for, and its results by region and period."""
        results = table_from(self._solution().results)
        solved = results.index.unique("technology")
        looks = {name: look for name, look in looks_of(self._n).items() if name in solved}
        return [(looks[x], results.xs(x)) for x in _chosen("technology", technology, looks)]

    def _progress(self, name: str, technology: Technology, years: pd.Index) -> Array:
        """By period: what `trend` and `research` leave of the cost, or NaN before `from_year`."""
        if not (technology.trend or technology.research or technology.from_year):
            return np.ones(len(years))
        timeline = next(c.timeline for c in self._membership().curves if c.name == name)
        return timeline.progress[timeline.past :]


def _chosen(kind: str, asked: Names, known: Collection[str]) -> list[str]:
    """The names asked for, or else all that are known."""
    names = [asked] if isinstance(asked, str) else [] if asked is None else list(asked)
    unknown = [name for name in names if name not in known]
    raise_problems([f"There is no {kind} {name!r}. {suggestion(name, known)}" for name in unknown])
    if not len(known):
        raise LearningError(f"There is no {kind} to plot, as no member of a curve is extendable.")
    return names or list(known)


def _targets(technology: Technology, results: pd.DataFrame) -> dict[tuple[str, int], float]:
    """The `min_experience` that falls due, by region and period."""
    years, due = results.index.unique("period"), dict[tuple[str, int], float]()
    for region in results.index.unique("region"):
        for year, amount in technology.targets_in(region).items():
            if amount > 0 and year <= years[-1]:
                key = region, years[years >= year][0]
                due[key] = max(amount, due.get(key, 0))
    return due


def _mean_of_regions(rows: pd.DataFrame) -> pd.DataFrame:
    """Rows of `subsidies()` by period: the mean of what was built, or of all if nothing was."""
    built = rows["new_capacity"].groupby("period").transform("sum")
    is_built = built > 1e-6 * built.max()
    weights = rows["new_capacity"].where(is_built, 1.0)
    weights /= weights.groupby("period").transform("sum")
    mean = rows.mul(weights, axis=0).groupby("period").sum()
    return mean.assign(is_built=is_built.groupby("period").any())


def _region(look: Look, results: pd.DataFrame, asked: str | None) -> str:
    """The region asked for, or else the one that builds most."""
    built = results["new_capacity"].groupby("region").sum()
    if asked is not None and len(built) > 1 and asked not in built:
        raise LearningError(
            f"{look.name!r} has no region {asked!r}. {suggestion(asked, built.index)}"
        )
    return str(asked if asked in built else built.idxmax())


def _built_by_period(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """A technology's new capacity in a table of `compare`, with periods down and plans across."""
    totals = table[BUILT + name].fillna(0)
    rows = pd.DataFrame(
        table.attrs.get("by_period"), columns=["plan", "technology", "period", "new_capacity"]
    )
    built = rows[rows["technology"] == name].pivot_table("new_capacity", "period", "plan", "sum")
    built = built.reindex(columns=table.index).astype(float).fillna(0)
    # A table that was changed since, or read from a file, has only its totals to go by.
    return built if len(built) and np.allclose(built.sum(), totals) else totals.to_frame("all").T
