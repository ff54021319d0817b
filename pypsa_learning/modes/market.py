"""What investors would build who foresee all prices, and take them as given.

Such a plan is optimal at the very prices that it brings about. It is found by solving the LP at the
prices of the last plan until those lead back to it. Where the steps go round in a circle, the plan
sought is a mixture of them in which all that is mixed costs the same.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import minimize

from pypsa_learning.curves.cost_model import DRIVER
from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.program import Positions, Program, with_integers_fixed
from pypsa_learning.methods.problem import Plan, Task
from pypsa_learning.methods.search import Ending, Search, Stop, gap_divisor
from pypsa_learning.methods.sequential import held_at, held_near, plan_from
from pypsa_learning.model.attach import output_matrix
from pypsa_learning.model.matrices import Matrices
from pypsa_learning.results.report import percent
from pypsa_learning.results.savings import Savings, savings
from pypsa_learning.results.subsidies import Subsidies, as_savings, asset_regions, given_subsidies
from pypsa_learning.settings import FIRST_SLACK, LEAST_GAP, MOST_STEPS
from pypsa_learning.solve import Found, Mode, Setup
from pypsa_learning.solvers.interface import Request

logger = logging.getLogger(__name__)

# A plan is an equilibrium if investors gain at most this share of the cost by leaving it.
# Each large LP costs as much as the first, and the solver's own tolerance is not far below.
MOST_GAIN, MOST_GAIN_ON_LARGE_LPS = LEAST_GAP / 100, 1e-5
# Subsidies are only as exact as the plan that they come from. Learning feeds on itself, so a step
# away from that plan for so small a gain could end in quite another equilibrium.
MOST_GAIN_OF_A_SUBSIDISED_START = 1e-5


class Market(Mode):
    """An equilibrium of investors who ignore what their building saves, or saves other regions."""

    function, name = "optimize_market", "market"
    refuses = {"outlook": "investors who take prices as given count no later savings"}
    cannot_limit_cost = "no investor answers for the whole system's cost"
    has_foresight = seeks_proof = False

    def __init__(self, sees: str | None, subsidies: Subsidies | None) -> None:
        self._sees, self._subsidies = sees, subsidies

    def search(self, setup: Setup) -> Found:
        n, membership = setup.call.n, setup.attachment.membership
        given = given_subsidies(n, membership, self._subsidies, self._sees)
        regions = None if self._sees is None else asset_regions(n, membership.members, self._sees)
        investors = _Investors(setup.matrices, as_savings(membership, given), regions)
        errors, is_subsidised = dict[Search, float](), bool(given["amount"])

        def method(search: Search) -> Ending:
            steps = _Steps(search, investors.prices_in(search))
            try:
                return steps.run(is_subsidised)
            except Stop as stop:
                if is_subsidised and "unbounded" in stop.condition:
                    logger.warning(
                        "Endless building pays once a price has fallen below its subsidy. Lower "
                        "the subsidies, or give the members a maximum."
                    )
                raise
            finally:
                errors[search] = steps.offer_best()

        search, ending = setup.search(investors.with_outputs(setup.task), method)
        notes = {} if self._sees is None else {"sees": self._sees}
        found = setup.found(search, ending, notes=notes, subsidies=given)
        assert found.report is not None
        return replace(found, report=replace(found.report, price_error=errors[search]))


class _Prices(NamedTuple):
    """What investors add to the costs of some columns of the presolved program."""

    columns: Positions
    at: Callable[[Array], Array]
    """From the values of those columns to their prices, both in the program's scaled units."""


class _Investors:
    """They pay each period's price, less their subsidy and less what they save their own region."""

    def __init__(self, matrices: Matrices, given: Savings, regions: pd.Series | None) -> None:
        self._matrices, self._given, self._regions = matrices, given, regions
        self._membership = matrices.attachment.membership
        self._outputs = np.empty(0, dtype=np.intp)

    def with_outputs(self, task: Task) -> Task:
        """With a column for each producer's output in each period, if that earns anything."""
        matrices, program = self._matrices, task.program
        earns = self._regions is not None or self._given.by_output.any()
        if self._membership.producers.empty or not earns:
            return task
        sums, labels = output_matrix(matrices.n, self._membership, matrices.attachment.snapshots)
        count, entries = sums.shape[0], sums.tocoo()
        grown = program.with_columns(np.full(count, -np.inf), np.full(count, np.inf))
        self._outputs = np.arange(program.columns, grown.columns)
        rows = np.append(entries.row, np.arange(count))
        columns = np.append(matrices.columns[labels][entries.col], self._outputs)
        values = np.append(entries.data, -np.ones(count))
        defining = sparse.csr_array((values, (rows, columns)), shape=(count, grown.columns))
        program = grown.with_rows(defining, np.zeros(count), np.zeros(count))
        return replace(task, program=program, layout=task.layout.with_unknown(count))

    def prices_in(self, search: Search) -> _Prices:
        matrices, membership, model = self._matrices, self._membership, search.task.model
        existing = membership.purchases["existing"].to_numpy()
        capacities = matrices.columns[matrices.attachment.capacities]
        original = np.concatenate([search.task.state_columns.ravel(), capacities, self._outputs])
        columns, size = search.presolved.columns[original], search.task.state_columns.size
        units = search.presolved.scaling.columns[columns]

        def at(values: Array) -> Array:
            state, capacity, _ = np.split(values * units, [size, size + len(capacities)])
            state, (per_unit, per_mwh) = state.reshape(2, *model.size), self._given
            if self._regions is not None:
                saved = savings(membership, state, (capacity - existing).clip(0), self._regions)
                per_unit, per_mwh = per_unit + saved.by_purchase, per_mwh + saved.by_output
            rebates = np.append(per_unit, per_mwh if len(self._outputs) else [])
            paid = model.prices_at(model.factors(state[DRIVER])).ravel()
            return np.append(paid, -matrices.share * rebates) * units / search.unit

        return _Prices(columns, at)


class _Answered(NamedTuple):
    """A plan, and the cheapest one at the prices that it brings about."""

    plan: Plan
    reply: Plan
    gain: float
    """What the reply saves investors at those prices, as a share of the plan's cost."""


class _Steps:
    """The LPs of one search. Only the best plan is offered to it, as cost is not what counts."""

    def __init__(self, search: Search, prices: _Prices, program: Program | None = None) -> None:
        """`program` replaces the problem's own."""
        self._search, self._prices = search, prices
        self._program = program or search.problem.program
        self._most_gain = MOST_GAIN_ON_LARGE_LPS if search.profile.spares_lps else MOST_GAIN
        self._corners: list[Plan] = []
        self._best: _Answered | None = None

    def run(self, is_subsidised: bool) -> Ending:
        plan, start, most_gain = self._first_plan(), self._search.task.start, self._most_gain
        if start and is_subsidised:
            most_gain = MOST_GAIN_OF_A_SUBSIDISED_START
            if self._search.problem.model.from_output.any():
                self._corners.append(plan := self._best_dispatch(plan))
        if self._settle(plan, most_gain):
            return Ending()
        assert self._best is not None
        gain, error = percent(self._best.gain), percent(self._error(*self._best[:2]))
        cause = (
            f"no equilibrium was found: investors would save {gain} of the cost by leaving this "
            f"plan, and so move its prices by up to {error}"
        )
        logger.warning("Learning: %s.", cause)
        return Ending("suboptimal", cause)

    def _settle(self, plan: Plan, most_first_gain: float) -> bool:
        """Take steps from this plan, the last corner. Returns whether they came to rest."""
        mixes = False
        for count in range(MOST_STEPS):
            answered = self._answered(plan)
            if not count and answered.gain <= most_first_gain:
                answered = answered._replace(gain=0.0)
            if not plan.slack and (self._best is None or answered.gain < self._best.gain):
                self._best = answered
                if answered.gain <= self._most_gain:
                    return True
            mixes = mixes or self._goes_round()
            if mixes and self._program.is_discrete:
                break
            plan = self._mixture() if mixes else answered.reply
        return False

    def _best_dispatch(self, plan: Plan) -> Plan:
        """The plan's capacities, run at the system's marginal prices.

        A `start` has no dispatch. Where its subsidy just pays for some output, investors are
        indifferent, and only the cost tells how much the start made.
        """
        search, problem = self._search, self._search.problem
        assert search.task.start is not None

        def at(values: Array) -> Array:
            state = values.reshape(problem.units.shape) * problem.units
            return (problem.model.gradient(state) * problem.units).ravel()

        held = held_at(search, self._program, search.task.start)
        return _Steps(search, _Prices(problem.state_columns.ravel(), at), held).settled_from(plan)

    def settled_from(self, plan: Plan) -> Plan:
        """The plan nearest to an equilibrium that steps from this one reach."""
        self._corners.append(plan)
        with suppress(Stop):
            self._settle(plan, self._most_gain)
        return self._best.plan if self._best else plan

    def offer_best(self) -> float:
        """Give the search the plan that is nearest to an equilibrium, and say how far off it is."""
        if not self._corners:
            return 0.0
        # Before any plan is answered, the last one is held against the prices that led to it.
        last, before = self._corners[-1], self._corners[-2:][0]
        plan, reply, gain = self._best or (last, before, np.inf)
        # With prices of its own, the plan is not priced again as one of least cost would be.
        prices = self._search.problem.prices_of(reply if self._best else last)
        self._search.offer(replace(plan, prices=prices))
        return self._error(plan, reply) if gain > self._most_gain else 0.0

    def _first_plan(self) -> Plan:
        """The one with the capacities of `start`, or else the cheapest at today's prices."""
        search, start = self._search, self._search.task.start
        program, scale = search.problem.program, search.presolved.scaling.columns
        primal = np.zeros(program.columns)
        if start is not None:
            at = search.presolved.columns[start.columns]
            primal[at] = start.capacities / scale[at]
            primal[search.problem.state_columns] = start.state / search.problem.units
            with suppress(Stop):
                return self._cheapest(held_at(search, self._priced(primal), start))
        return self._cheapest(self._priced(primal), search.allowed_slack(FIRST_SLACK))

    def _answered(self, plan: Plan) -> _Answered:
        program = self._priced(plan.primal)
        reply = self._cheapest(program, around=plan.state)
        gain = program.objective(plan.primal) - program.objective(reply.primal)
        size = gap_divisor(plan.cost, self._search.task.constant / self._search.unit)
        return _Answered(plan, reply, gain / size)

    def _priced(self, primal: Array) -> Program:
        program, (columns, at) = self._program, self._prices
        added = np.bincount(columns, at(primal[columns]), program.columns)
        return replace(program, cost=program.cost + added)

    def _cheapest(self, program: Program, slack: float = 0, around: Array | None = None) -> Plan:
        """If endless building pays, as it may by a rounding, it stays near the state `around`."""
        search, request = self._search, Request(slack=slack, mip_gap=self._most_gain)
        outcome = search.solve(program, request)
        is_endless = "unbounded" in outcome.condition
        if is_endless and (near := held_near(search.problem, program, around)):
            program, outcome = near, search.solve(near, request)
        if outcome.primal is None or outcome.condition == "time_limit":
            raise Stop(outcome.condition)
        if program.is_discrete:
            program = with_integers_fixed(program, outcome.primal)
            outcome = search.solve(program)
        self._corners.append(replace(plan_from(search, program, outcome), slack=slack))
        return self._corners[-1]

    def _goes_round(self) -> bool:
        """Whether the last step has undone half of the one before, or come back to an earlier."""
        factors = np.array([self._factors(plan).ravel() for plan in self._corners])
        *earlier, last = np.linalg.norm(factors[:-1] - factors[-1], axis=1)
        before = np.linalg.norm(factors[-2] - factors[-3]) if earlier else 0
        is_back = bool(earlier) and min(earlier) < last and last > before / 2
        return bool(is_back or len(factors) > MOST_STEPS // 2)

    def _mixture(self) -> Plan:
        """The mixture of all exact plans so far from which investors gain least by leaving it."""
        corners = [plan for plan in self._corners if not plan.slack]
        program, (columns, at), count = self._search.problem.program, self._prices, len(corners)
        primals = np.array([plan.primal for plan in corners])
        # Differences from one plan keep their digits, whatever all plans pay alike.
        moves, priced = primals - primals[-1], primals[:, columns]
        linear, square = moves @ program.cost, np.zeros((count, count))
        if program.hessian is not None:
            square = moves @ (program.hessian @ primals.T)
        moves = moves[:, columns]

        def costs(weights: Array) -> Array:
            return linear + square @ weights + moves @ at(weights.clip(0) @ priced)

        starts = [np.full(count, 1 / count), np.eye(count)[-2:].mean(axis=0), np.eye(count)[-1]]
        found = [_equilibrium(costs, start) for start in starts]
        weights = min(found, key=lambda w: float(w @ costs(w) - costs(w).min()))
        return self._search.problem.plan_of(weights @ primals)

    def _factors(self, plan: Plan) -> Array:
        return self._search.problem.model.factors(plan.state[DRIVER])

    def _error(self, plan: Plan, reply: Plan) -> float:
        return float(abs(self._factors(reply) / self._factors(plan) - 1).max())


def _equilibrium(costs: Callable[[Array], Array], start: Array) -> Array:
    """Weights for which no plan costs less than the mixture, at the mixture's own prices.

    The last variable is the least of the plans' `costs`, so that the gain to minimise is smooth.
    """
    unit = max(np.ptp(costs(start)), 1e-12)
    found = minimize(
        lambda x: x[:-1] @ costs(x[:-1]) / unit - x[-1],
        np.append(start, costs(start).min() / unit),
        method="SLSQP",
        bounds=[(0, 1)] * len(start) + [(None, None)],
        constraints=[
            {"type": "eq", "fun": lambda x: x[:-1].sum() - 1},
            {"type": "ineq", "fun": lambda x: costs(x[:-1]) / unit - x[-1]},
        ],
        options={"ftol": 1e-13},
    )
    weights = found.x[:-1].clip(0)
    return weights / weights.sum() if weights.sum() > 0 else start
