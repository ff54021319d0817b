"""Plans made without foresight: period by period at today's prices, or with no learning at all.

Both work on the whole model, and their plans are priced on the exact curves afterwards. They are
what a plan with foresight is compared with.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from pypsa import Network
from scipy import sparse

from pypsa_learning.curves.cost_model import DRIVER
from pypsa_learning.curves.curve import Array, Flags
from pypsa_learning.errors import LearningError, some
from pypsa_learning.formulation.program import Positions, Program, with_integers_fixed
from pypsa_learning.members.assets import Horizon, asset_table
from pypsa_learning.members.membership import Membership, retirable_assets
from pypsa_learning.methods.search import Ending, Search, Stop
from pypsa_learning.model.call import Call
from pypsa_learning.model.matrices import Matrices
from pypsa_learning.model.outlook import steered
from pypsa_learning.modes.timing import completed_periods, stated_periods
from pypsa_learning.presolve.reduction import Point
from pypsa_learning.settings import STEP_MIP_GAP
from pypsa_learning.solve import Found, Mode, Setup
from pypsa_learning.solvers.interface import Request

logger = logging.getLogger(__name__)

_CYCLIC = {"StorageUnit": "cyclic_state_of_charge", "Store": "e_cyclic"}
_INITIAL = {"StorageUnit": "state_of_charge_initial", "Store": "e_initial"}


class WithoutLearning(Mode):
    """Solve at the input costs, as PyPSA alone would, within the curves' limits."""

    function, name = "compare", "no learning"
    has_foresight = seeks_proof = False

    def search(self, setup: Setup) -> Found:
        task = setup.matrices.task(setup.options.model_copy(update={"start": None}))
        return setup.found(*setup.search(task, partial(_at_input_costs, setup.matrices)))


class Myopic(Mode):
    """Solve one period after another, at the price of the next unit and a period's rent."""

    function, name = "optimize_myopic", "myopic"
    cannot_limit_cost = "that spans all periods, which a myopic run cannot see"
    has_foresight = seeks_proof = False

    @contextmanager
    def building(self, call: Call) -> Iterator[Call]:
        with _storage_cycling_by_period(call.n):
            yield call

    def search(self, setup: Setup) -> Found:
        matrices, membership = setup.matrices, setup.attachment.membership
        if matrices.n.has_risk_preference and len(membership.horizon.years) > 1:
            raise LearningError(
                "A myopic run cannot honour a risk preference, as that spans all periods. Drop "
                "it, or use n.optimize()."
            )
        task = matrices.task(setup.options.model_copy(update={"start": None}))
        task = steered(task, matrices, _typical_rents(membership))
        return setup.found(*setup.search(task, partial(_in_turn, matrices)))


def _at_input_costs(matrices: Matrices, search: Search) -> Ending:
    """The method of `WithoutLearning`: one solve, with each member at its input cost."""
    program, replaced = search.problem.program, _by_column(matrices, search, "replaced").sum(axis=1)
    point, ended = _solve_with_duals(search, replace(program, cost=program.cost + replaced))
    search.offer(replace(search.problem.plan_of(point.primal), prices=point, ended=ended))
    return Ending()


def _in_turn(matrices: Matrices, search: Search) -> Ending:
    """The method of `Myopic`: solve each period with the earlier ones fixed, and offer the plan."""
    problem, program = search.problem, search.problem.program
    decisions, weights = _Decisions.of(matrices, search), _by_column(matrices, search, "weight")
    primal, reduced = np.zeros((2, program.columns))
    duals, ended = np.zeros(program.rows), "optimal"
    for p, year in enumerate(matrices.attachment.membership.horizon.years):
        learning = weights @ _factors_seen(search, primal, p).ravel()
        priced = replace(program, cost=(program.cost + learning) * decisions.rents[:, p])
        stage, rows, columns, own = decisions.stage(priced, p, primal)
        try:
            point, condition = _solve_with_duals(search, stage)
        except Stop as stop:
            if p and "infeasible" in stop.condition:
                logger.warning(
                    "Period %d is infeasible with what the earlier ones built. Let it build "
                    "what it needs, with assets of that build_year and wide enough limits on "
                    "their growth, or allow load shedding.",
                    year,
                )
            raise
        primal[columns], reduced[columns] = point.primal, point.reduced
        duals[rows[own]] = point.duals[own]
        ended = ended if condition == "optimal" else condition
    prices = Point(primal, reduced, duals)
    search.offer(replace(problem.plan_of(primal), prices=prices, ended=ended))
    return Ending()


@dataclass(frozen=True)
class _Decisions:
    """What a myopic investor makes of each column of the presolved program."""

    period: Positions
    """When it is first decided."""
    rents: Array
    """By column and period: the share of its objective cost that a decision then weighs."""
    sized_once: Flags
    """Whether later periods may raise it."""
    is_investment: Flags
    """Whether it is a capacity or another variable of the user's model without a snapshot."""

    @classmethod
    def of(cls, matrices: Matrices, search: Search) -> _Decisions:
        n, horizon, presolved = matrices.n, matrices.attachment.membership.horizon, search.presolved
        layout, state = presolved.layout, search.problem.state_columns
        stated = stated_periods(matrices)
        period, rents = layout.period.copy(), np.ones((len(layout.period), len(horizon.years)))
        sized_once, is_investment = np.zeros((2, len(period)), dtype=bool)
        dated = np.flatnonzero((stated >= 0) & (matrices.layout.period < 0))
        period[presolved.columns[dated]] = stated[dated]
        is_investment[presolved.columns[dated]] = True
        is_investment[state] = False
        assets = asset_table(n).drop_duplicates(["component", "name"])
        assets = assets.assign(once=_is_sized_once(assets, horizon)).set_index("name")
        for name, variable in n.model.variables.items():
            own = assets[assets["component"] == name.partition("-")[0]]
            if variable.dims != ("name",) or own.empty:
                continue
            labels = variable.labels.to_numpy()
            own = own.reindex(variable.indexes["name"])[labels >= 0]
            activity = horizon.activity(own["build_year"].to_numpy(), own["lifetime"].to_numpy())
            lifelong = (activity @ horizon.weights)[:, None]
            columns = presolved.columns[matrices.columns[labels[labels >= 0]]]
            sized_once[columns] = own["once"].to_numpy(dtype=bool) & (activity.sum(axis=1) > 1)
            rents[columns] = activity * horizon.weights / np.where(lifelong > 0, lifelong, np.inf)
        if sized_once.any():
            # The state and the sums of pooled capacities rise with it.
            sized_once[state] = True
            sized_once |= (layout.period >= 0) & ~layout.operating
        for excess in (rows.excess for rows in matrices.attachment.growth):
            columns = presolved.columns[matrices.columns[excess.index]]
            period[columns] = excess["period"]
            rents[columns] = horizon.weights / excess[["active_periods"]].to_numpy()
        period = completed_periods(search.problem.program, period)
        return cls(period, rents, sized_once, is_investment)

    def stage(
        self, program: Program, p: int, decided: Array
    ) -> tuple[Program, Positions, Positions, Flags]:
        """Period p alone, with the past fixed at the `decided` values.

        Returns it with its rows and columns, and which of the rows are the period's own. The others
        hold what it may raise to the limits of other periods.
        """
        period, entries, of_entry = self.period, program.matrix, program.row_of_entries()
        raised = self.sized_once & (period < p) & (self.rents[:, p] > 0)
        free = (period == p) | raised
        limit = np.where(entries.data > 0, program.row_upper[of_entry], program.row_lower[of_entry])
        own = of_entry[period[entries.indices] == p]
        rows = np.union1d(own, of_entry[raised[entries.indices] & np.isfinite(limit)])
        floor = np.where(raised, np.clip(decided, program.lower, program.upper), program.lower)
        known = replace(
            program,
            lower=np.where(free | (period > p), floor, decided),
            upper=np.where(free | (period > p), program.upper, decided),
        )
        upper = self._room(known, free, p, entries[rows], program.row_upper[rows])
        lower = -self._room(known, free, p, -entries[rows], -program.row_lower[rows])
        stage = known.subset(rows, columns := np.flatnonzero(free))
        return replace(stage, row_lower=lower, row_upper=upper), rows, columns, np.isin(rows, own)

    def _room(
        self, known: Program, free: Flags, p: int, matrix: sparse.csr_array, limit: Array
    ) -> Array:
        """What the rows `matrix @ x <= limit` leave for the free columns.

        Later periods are taken to do whatever helps. But where this period could make room itself,
        by investing, it may not count on later investments for that.
        """
        raising, easing = matrix.maximum(0), matrix.minimum(0)
        lower, upper = np.where(free, 0, known.lower), np.where(free, 0, known.upper)
        hopeful = limit - raising @ lower - easing @ upper
        unbuilt = np.clip(0, known.lower, known.upper)
        # A row that is not met yet, such as a later target, only must not get worse.
        sober = np.maximum(limit - matrix @ (unbuilt * ~free), matrix @ (unbuilt * free))
        has_own_means = easing @ (free & self.is_investment) < 0
        is_of_later_period = abs(matrix) @ ((self.period > p) & ~self.is_investment) > 0
        return np.where(has_own_means & ~is_of_later_period, np.minimum(hopeful, sober), hopeful)


def _factors_seen(search: Search, primal: Array, p: int) -> Array:
    """The cost factors that an investor in period p counts on, by curve and period.

    They are those of the next unit, or with an outlook those of the last unit that it expects.
    """
    model, expected = search.problem.model, search.task.expected
    driver = search.problem.state_of(primal)[DRIVER]
    driver[:, p:] = model.carried(driver)[:, p : p + 1]
    factors = model.factors(driver)
    if expected is not None:
        driver[:, p] = np.maximum(driver[:, p], expected[DRIVER, :, p])
        factors = model.last_factors(driver)
    factors[:, :p] = factors[:, p : p + 1]
    return factors


def _solve_with_duals(search: Search, program: Program) -> tuple[Point, str]:
    """A solution, with NaN for duals that the solver does not give, and the solver's word on it."""

    def solve(program: Program) -> tuple[Array, Array | None, str]:
        outcome = search.solve_apart(program, Request(mip_gap=STEP_MIP_GAP))
        if outcome.primal is None or outcome.condition == "time_limit":
            raise Stop(outcome.condition)
        return outcome.primal, outcome.duals, outcome.condition

    primal, duals, ended = solve(program)
    if duals is None and program.is_discrete:
        program = with_integers_fixed(program, primal)
        primal, duals, condition = solve(program)
        ended = ended if condition == "optimal" else condition
    duals = np.full(program.rows, np.nan) if duals is None else duals
    return Point(primal, program.reduced_costs(primal, duals), duals), ended


def _typical_rents(membership: Membership) -> Array:
    """By curve and period: the share of a new unit's cost that falls in that period."""
    purchases, rents = membership.purchases, np.ones(membership.cost_model.size)
    lifelong = purchases["active_periods"].groupby([purchases["curve"], purchases["period"]])
    for (k, p), weight in lifelong.median().items():  # type: ignore[misc]
        rents[k, p] = membership.horizon.weights[p] / (weight or np.inf)
    return rents


def _is_sized_once(assets: pd.DataFrame, horizon: Horizon) -> pd.Series:
    """Whether an asset is no vintage: not named for its year, and the last at its place."""
    place = [assets[key] for key in ("component", "carrier", "bus", "other_bus")]
    arrival = pd.Series(horizon.arrival(assets["build_year"].to_numpy()), assets.index)
    can_be_built = assets["extendable"] & assets["active"]
    latest = arrival.where(can_be_built, 0).groupby(place).transform("max")
    years = zip(assets["build_year"], assets["name"], strict=True)
    named = np.array([year > 0 and f"{year:.0f}" in str(name) for year, name in years], dtype=bool)
    is_branch = assets["component"].isin(["Line", "Transformer"])
    return (is_branch | (arrival >= latest) & ~named) & ~retirable_assets(assets, horizon.years[0])


def _by_column(matrices: Matrices, search: Search, weight: str) -> sparse.csr_array:
    """A column of the purchases as scaled costs, by program column and (curve, period)."""
    membership, scaling = matrices.attachment.membership, search.presolved.scaling
    purchases, size = membership.purchases, membership.cost_model.size
    columns = search.presolved.columns[matrices.columns[matrices.attachment.capacities]]
    values = purchases[weight].to_numpy() * matrices.share * scaling.columns[columns]
    factor = np.ravel_multi_index((purchases["curve"], purchases["period"]), size)
    shape = search.problem.program.columns, size[0] * size[1]
    return sparse.csr_array((values / scaling.objective, (columns, factor)), shape=shape)


@contextmanager
def _storage_cycling_by_period(n: Network) -> Iterator[None]:
    """While a myopic model is built: a first period cannot borrow energy from the last."""
    originals, changed = {}, []
    try:
        for component, cyclic in _CYCLIC.items() if n.has_periods else ():
            static, flag = n.c[component].static, f"{cyclic}_per_period"
            lives = static["build_year"].to_numpy(), static["lifetime"].to_numpy()
            spans = Horizon.of_periods(n, n.periods).activity(*lives).sum(axis=1) > 1
            restarts = static[flag] | static[f"{_INITIAL[component]}_per_period"]
            affected = static[cyclic] & ~restarts & spans
            originals[component, flag] = static[flag].copy()
            static[flag] = static[flag] | affected
            changed += list(static.index[affected].unique("name"))
        if changed:
            logger.warning(
                "%s cycle over the whole horizon, which a myopic run cannot see. Here they cycle "
                "within each period; set that on the network for a like-for-like comparison.",
                some(changed),
            )
        yield
    finally:
        for (component, flag), original in originals.items():
            n.c[component].static[flag] = original
