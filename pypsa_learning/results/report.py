"""How good a plan is proven to be, and which differences between plans are therefore real.

Each plan's cost is exact, but a plan that is cheaper by up to its gap may exist. So a difference
that is smaller than the gaps proves nothing. The studies log such differences, and the plots mark
them.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass
from decimal import ROUND_CEILING, Context, Decimal
from html import escape

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import some

logger = logging.getLogger(__name__)

FORESIGHT = "foresight"
"""The row of `compare` against which the others are measured."""
CLOSED = 1e-6
"""No solve is asked for a smaller relative gap, so one of this size counts as none."""


@dataclass(frozen=True, repr=False)
class Report:
    """The cost of a plan on the exact curves, and the proof that goes with it.

    Attributes
    ----------
    method
        The method that was asked for, or "myopic", "market", "by period", "adaptive",
        "no learning", "external" or "dispatch".
    objective
        The plan's cost on the exact curves. It equals `n.objective`.
    lower_bound
        No plan costs less than this. None if nothing is proven.
    gap
        (objective - lower_bound) / (objective + `n.objective_constant`), or None.
    absolute_gap
        objective - lower_bound: the most money that a better plan could save, or None.
    model_objective
        The MILP's own value on its chords. None if no MILP found a plan.
    solves
        How often the whole model was solved.
    seconds
        The time the call took.
    condition
        "optimal" if the method reached its target, else "suboptimal" or "time_limit". The target
        of "sequential" is a local optimum: only `gap` says how much better another plan can be.
    interrupted
        Whether Ctrl-C or SIGTERM ended the search.
    max_violation
        The most by which the plan breaks a row or bound of your own model, relative to that row's
        scale. Above 1e-6 the plan is not called optimal. None if it was not checked.
    variables, presolved_variables
        The size of your model, and of the one that the solver got once vintages were pooled.
    cause
        Why the method ended short of its target, or None.
    price_error
        The nodal and CO2 prices come from an LP in which the members' prices were up to this
        fraction off their marginal costs. Single prices can be off by 50 times as much. It is 0
        with `exact_prices` unless time ran out, and None if it is not known.
    alternative
        A very different plan that the search has met within the gap, in words; or None.
    """

    method: str
    objective: float
    lower_bound: float | None = None
    gap: float | None = None
    model_objective: float | None = None
    solves: int = 1
    seconds: float = 0.0
    condition: str = "optimal"
    interrupted: bool = False
    max_violation: float | None = None
    variables: int | None = None
    presolved_variables: int | None = None
    cause: str | None = None
    price_error: float | None = None
    alternative: str | None = None

    @property
    def absolute_gap(self) -> float | None:
        """The gap in the objective's units, or None if nothing is proven."""
        return None if self.lower_bound is None else max(self.objective - self.lower_bound, 0.0)

    def __repr__(self) -> str:
        return "\n".join(["Learning report", *(f"  {key:<17}{text}" for key, text in self._rows())])

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><th>{key}</th><td>{escape(text)}</td></tr>" for key, text in self._rows()
        )
        return f"<table><caption>Learning report</caption>{rows}</table>"

    @property
    def _is_local(self) -> bool:
        return (self.method, self.condition) == ("sequential", "optimal")

    @property
    def _price_doubt(self) -> str:
        if not self.price_error:
            return ""
        worst = 50 * self.price_error
        off = f"by {percent(worst)}" if worst < 1 else "by more than their size"
        return f"{percent(self.price_error)}, so single prices may be off {off}"

    def _shrinkage(self) -> str:
        if not (self.variables and self.presolved_variables):
            return ""
        share = self.presolved_variables / self.variables
        return f"{self.variables:,}, pooled to {self.presolved_variables:,} ({share:.0%})"

    def _rows(self) -> list[tuple[str, str]]:
        rows = {
            "method": self.method,
            "condition": self.condition
            + " (a local optimum)" * self._is_local
            + " (interrupted)" * self.interrupted,
            "objective": f"{self.objective:.7g}",
            "lower_bound": "not proven" if self.lower_bound is None else f"{self.lower_bound:.7g}",
            "gap": "not proven" if self.gap is None else percent(self.gap),
            "absolute_gap": "" if self.absolute_gap is None else money(self.absolute_gap),
            "model_objective": ""
            if self.model_objective is None
            else f"{self.model_objective:.7g}",
            "cause": self.cause or "",
            "alternative": self.alternative or "",
            "price_error": self._price_doubt,
            "max_violation": "" if self.max_violation is None else f"{self.max_violation:.1e}",
            "variables": self._shrinkage(),
            "solves": str(self.solves),
            "seconds": f"{self.seconds:.1f}",
        }
        return [(key, text) for key, text in rows.items() if text]


def percent(gap: float) -> str:
    """A gap to three digits, rounded up so that it stays true."""
    return f"{_rounded_up(f'{100 * gap:.10f}'):f}%"


def money(absolute_gap: float) -> str:
    """An absolute gap to three digits, rounded up so that it stays true."""
    return f"{float(_rounded_up(f'{absolute_gap:.10g}')):.3g}"


def _rounded_up(number: str) -> Decimal:
    return Context(prec=3, rounding=ROUND_CEILING).create_decimal(number).normalize()


def closing_line(report: Report, target: float | None) -> str:
    """The cost, the proven gap and how to tighten it.

    `target` is the relative gap that was wanted, or None where no method could prove one.
    """
    proof = "no gap is proven"
    if report.gap is not None:
        proof = f"proven within {percent(report.gap)} of the optimum"
    if report.absolute_gap is not None:
        proof += f" ({money(report.absolute_gap)} in money)"
    line = (
        f"Learning ({report.method}): {'a local optimum of ' * report._is_local}cost "
        f"{report.objective:.7g} on the exact curves, {proof}, "
        f"after {report.solves} {'solve' if report.solves == 1 else 'solves'} "
        f"in {report.seconds:.1f} s."
    )
    if report.cause:
        line += f" It ended early: {report.cause}."
    if report.alternative:
        line += f" There is {report.alternative}: see n.learning.alternatives()."
    stuck = report.method == "global" and report.condition != "optimal"
    if target is None or stuck or (report.gap is not None and report.gap <= CLOSED):
        return line
    tighter = target if report.gap is None or report.gap > target else report.gap / 10
    return f"{line} To prove more, pass learning={{'method': 'global', 'gap': {tighter:.2g}}}."


def plans_within_gap(table: pd.DataFrame) -> pd.Index:
    """The rows of `compare` whose cost differs from that with foresight by less than its gap."""
    gap = table["gap"].get(FORESIGHT, np.nan)
    near = (table["relative_extra_cost"].abs() < gap) & (gap > CLOSED)
    return table.index[near & (table.index != FORESIGHT)]


def cases_within_gaps(sweep: xr.Dataset) -> NDArray[np.bool_]:
    """By case: whether it is not proven which of it and some other case has the lower optimum."""
    cost, gaps = sweep["objective"].to_numpy(), _open_gaps(sweep)
    # A case's range, from its bound to its cost, holds the costs of these cases in rising order.
    order = np.argsort(cost)
    first = np.searchsorted(cost[order], cost - gaps, side="right")
    last = np.searchsorted(cost[order], cost, side="right")
    within = np.zeros(len(cost), dtype=bool)
    for case in np.flatnonzero((gaps > 0) & (last - first > 1)):
        within[order[first[case] : last[case]]] = True
    return within


def regrets_within_gaps(sweep: xr.Dataset) -> NDArray[np.bool_]:
    """By plan and case: whether the regret of another case's plan is less than this case's gap."""
    regret = sweep["regret"].transpose("plan", "case").to_numpy()
    is_other = sweep["plan"].to_numpy()[:, None] != sweep["case"].to_numpy()
    gaps = _open_gaps(sweep)
    return (regret < gaps) & (gaps > 0) & is_other


def alternatives_within_gap(plans: xr.Dataset) -> NDArray[np.bool_]:
    """By plan: whether it costs more than the cheapest by less than the gap of that one."""
    if "objective" not in plans:
        return np.zeros(plans.sizes["plan"], dtype=bool)
    cost = plans["objective"].to_numpy()
    gap = cost.min() - plans.attrs.get("lower_bound", np.nan)
    is_open = gap > CLOSED * abs(cost.min())
    return (cost - cost.min() < gap) & is_open & (np.arange(len(cost)) != cost.argmin())


def warn_of_close_plans(table: pd.DataFrame) -> None:
    """Log the plans of `compare` that the gap does not tell from the one with foresight."""
    if len(near := plans_within_gap(table)):
        differences = table.loc[near, "relative_extra_cost"].abs()
        logger.warning(
            "The cost of %s differs from that with foresight by less than its gap of %s. So "
            "foresight may be worth more than the table shows, by up to that gap. %s",
            some(near),
            percent(table.loc[FORESIGHT, "gap"]),
            _remedy("gap", differences.to_numpy(), table.loc[FORESIGHT, "gap"]),
        )


def warn_of_close_cases(sweep: xr.Dataset) -> None:
    """Log the cases of a sweep, and its regrets, that differ by less than their gaps."""
    cost = sweep["objective"].to_numpy()
    if (near := cases_within_gaps(sweep)).any():
        logger.warning(
            "The costs of the cases %s differ from another's by less than their gaps of up to %s. "
            "So their order is not proven, and what they build may differ by chance. %s",
            some(sweep["case"].to_numpy()[near], 8).replace("'", ""),
            percent(sweep["gap"][near].max().item()),
            _remedy("absolute_gap", np.diff(np.sort(cost[near])), _open_gaps(sweep)[near].max()),
        )
    if "regret" in sweep and (small := regrets_within_gaps(sweep)).any():
        logger.warning(
            "%d of the regrets are less than their case's gap of up to %s in the objective's "
            "units. Against the true optimum, each may be higher by that gap.",
            small.sum(),
            money(_open_gaps(sweep)[small.any(axis=0)].max()),
        )


def warn_of_close_alternatives(plans: xr.Dataset) -> None:
    """Log the alternatives that cost more than the cheapest by less than its gap."""
    if (near := alternatives_within_gap(plans)).any():
        cost = plans["objective"].to_numpy()
        gap = cost.min() - plans.attrs["lower_bound"]
        logger.warning(
            "%d of the other plans cost more than the cheapest by less than its gap of %s in the "
            "objective's units. So the optimum may look like any of them. %s",
            near.sum(),
            money(gap),
            _remedy("absolute_gap", cost[near] - cost.min(), gap),
        )


def _open_gaps(sweep: xr.Dataset) -> Array:
    """By case, in the objective's units; 0 where the gap is closed or none is proven."""
    gaps = (sweep["objective"] - sweep["lower_bound"]).where(sweep["gap"] > CLOSED, 0)
    return gaps.to_numpy()


def _remedy(option: str, differences: Array, gap: float) -> str:
    """The option that would settle the differences, but for those that are next to nothing."""
    target = differences[differences > gap / 100].min(initial=gap) / 2
    return f"To prove more, pass learning={{'method': 'global', {option!r}: {target:.2g}}}."
