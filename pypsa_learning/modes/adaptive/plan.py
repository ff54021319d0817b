"""One call of `optimize_adaptive`, and the `AdaptivePlan` that it returns.

One model is built, on a copy of the network. `search` solves all outcomes together, in the form
that `outcomes` gives them. Each outcome's share of the plan then goes to a network of its own.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pypsa import Network

from pypsa_learning.compat.pypsa_api import (
    borrowed_model,
    copy_without_model,
    linopy_as_in_pypsa,
    with_objective_constant,
)
from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import LearningError, raise_problems, suggestion
from pypsa_learning.formulation.linopy_io import write_solution
from pypsa_learning.formulation.program import Positions
from pypsa_learning.history import storage
from pypsa_learning.integration.optimize import call_for
from pypsa_learning.methods.search import Stop
from pypsa_learning.model.attach import target_prices
from pypsa_learning.model.write_back import Answer, assign_plan
from pypsa_learning.modes.adaptive.outcomes import Outcomes, UncertainModel, groups_of
from pypsa_learning.modes.adaptive.search import PatternTree, Policy, Yardsticks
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
from pypsa_learning.solve import Found, Mode, Setup, run_mode

_FILES = "problem_fn", "solution_fn", "basis_fn", "keep_files"
# More entries would hide the tree.
MOST_IN_LEGEND = 12
SHARED = "0.25"


def optimize_adaptive(n: Network, revealed: Any, arguments: dict[str, Any]) -> AdaptivePlan:
    """The adaptive plan, where `revealed` says by technology what reveals its rate.

    `arguments` are those of `n.optimize`. The network stays as it is.
    """
    Outcomes.of(revealed, storage.load(n).technologies)
    call = call_for(n, arguments)
    call = replace(call, n=copy_without_model(n), named=with_objective_constant(call.named))
    found = run_mode(mode := Adaptive(revealed), call)
    if found.report is None:
        is_late = found.condition == "time_limit"
        remedy = "Allow more time." if is_late else "Get n.optimize() to succeed first."
        raise LearningError(
            f"There is no adaptive plan: the search ended with {found.condition!r}. {remedy}"
        )
    networks = [answer.n for answer in found.answers]
    # The model is large, and the user's function would keep the plan from being pickled.
    call = replace(call, n=networks[0], named=call.named | {"extra_functionality": None})
    return AdaptivePlan(found.report, networks, Yardsticks(call, mode.study, mode.policy))


class Adaptive(Mode):
    """The plan of least expected cost that adapts once rates are revealed."""

    function = "optimize_adaptive"
    refuses = {
        "checkpoint": "a checkpoint holds the search for one plan",
        "outlook": "that values experience on one set of curves, and each outcome has its own",
    } | dict.fromkeys(_FILES, "no linopy model holds all outcomes")
    cannot_limit_cost = "each outcome has a learning cost of its own"

    def __init__(self, revealed: Any) -> None:
        self._revealed = revealed

    def search(self, setup: Setup) -> Found:
        outcomes = Outcomes.of(self._revealed, storage.load(setup.call.n).technologies)
        self.study = UncertainModel.of(setup.matrices, setup.task, outcomes)
        tree = PatternTree(self.study, setup.session, setup.progress)
        ending = tree.run()
        if tree.best is None or not ending.has_plan:
            raise Stop(ending.condition)
        self.policy = best = tree.best
        report = Report(
            method=setup.options.method,
            objective=best.cost,
            lower_bound=tree.bound if math.isfinite(tree.bound) else None,
            model_objective=best.model_objective,
            interrupted=ending.interrupted,
            max_violation=best.violation,
            cause=ending.cause,
            price_error=best.price_error,
        )
        answers = [self._answer(setup, k, ending.condition) for k in range(len(outcomes))]
        return Found(ending.condition, report, answers)

    def _answer(self, setup: Setup, outcome: int, condition: str) -> Answer:
        """A network with the outcome's rates. No bound holds for that outcome alone."""
        study, call, matrices = self.study, setup.call, setup.matrices
        n, alone = copy_without_model(call.n), np.array([outcome])
        primal, duals = self.policy.primals[outcome], self.policy.duals[outcome]
        stated = storage.load(n).technologies
        known = {name: study.outcomes.given(name, stated[name], alone) for name in stated}
        storage.update(n, technologies=known, solution=None)
        membership = study.outcomes.membership(study.attachment.membership, [alone])
        learning_cost = membership.cost_model.cost(primal[study.task.state_columns])
        objective = study.task.program.objective(primal) + study.share * learning_cost

        def assign() -> Array:
            values, prices = (matrices.column_labels, primal), (matrices.row_labels, duals)
            with linopy_as_in_pypsa():
                write_solution(call.n.model, values, prices, objective, condition)
            with borrowed_model(n, call.n):
                assign_plan(n, call.named["assign_all_duals"])
            return target_prices(call.n.model, study.attachment)

        unproven = dict.fromkeys(["lower_bound", "gap", "model_objective"])
        own = {"method": "adaptive", "objective": objective, **unproven}
        return Answer(n, replace(study.attachment, membership=membership), assign, own_report=own)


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
        objectives = [n.objective for n in networks]
        tables = (
            pd.DataFrame(study.outcomes.rates, columns=self._names),
            pd.DataFrame({"probability": study.outcomes.probability, "objective": objectives}),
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
        return _plot_tree(self.networks, study.outcomes, policy, list(names), unit)

    def __repr__(self) -> str:
        return f"Adaptive plan\n{self.outcomes.to_string()}\n\n{self.report!r}"

    def _repr_html_(self) -> str:
        return self.outcomes.to_html() + self.report._repr_html_()


def _plot_tree(
    networks: list[Network], outcomes: Outcomes, policy: Policy, names: list[str], unit: str
) -> Figure:
    known = storage.load(networks[0]).technologies
    unknown = [name for name in names if name not in known]
    raise_problems([f"There is no technology {x!r}. {suggestion(x, known)}" for x in unknown])
    figure, grid = panel_grid(names)
    looks = looks_of(networks[0])
    for ax, name in zip(grid, names, strict=True):
        paths = pd.DataFrame([_own_experience(n, name) for n in networks])
        look = looks.get(name, Look(name, name, ""))
        divisor, label = look.experience_scale(paths.max(axis=None), unit)
        _draw_tree(ax, paths / divisor, outcomes, policy, name)
        ax.set(xlabel="Period", ylabel=f"Own experience ({label})")
    if len(np.unique(policy.pattern.tree[:, -1])) <= MOST_IN_LEGEND:
        grid[0].legend(frameon=False, fontsize="small")
    return figure


def _draw_tree(
    ax: Axes, paths: pd.DataFrame, outcomes: Outcomes, policy: Policy, name: str
) -> None:
    """Draw one technology's paths by outcome, each line as wide as it is likely.

    A ring marks the period that reveals the rate.
    """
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
