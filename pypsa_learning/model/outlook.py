"""The option `outlook`: credit what is built now with what it saves in a solved pathway's future.

The outlook's later purchases stay as they are, and get cheaper with today's experience. That
saving is convex in the driver, so it enters the LP as a few columns and every method takes it.
"""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network
from scipy import sparse

from pypsa_learning.compat.pypsa_api import read_network
from pypsa_learning.curves.cost_model import DRIVER, SPEND, CostModel, shift_back
from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import LearningError, raise_problems, some
from pypsa_learning.history import storage
from pypsa_learning.history.replay import current_solution, stored_membership
from pypsa_learning.members.membership import Membership, planned_state
from pypsa_learning.methods.problem import Credit, Task
from pypsa_learning.model.matrices import Matrices
from pypsa_learning.parameters.options import parse_options

logger = logging.getLogger(__name__)

# The saving is sampled at these doublings from the outlook's experience, densest where plans are.
_DOUBLINGS = np.sinh(np.linspace(-3.5, 3.5, 21)) / 3
# A smaller network has other assets and other limits on them, and is the same study all the same.
_MAY_DIFFER = (
    *("members", "assets", "initial_experience", "max_experience", "min_experience"),
    *("capital_cost", "overnight_cost", "growth_"),
)


@dataclass(frozen=True)
class Outlook:
    """What a solve needs of a solved pathway. Arrays are by curve and period."""

    technologies: dict[str, dict[str, Any]]
    curves: list[tuple[str, str]]
    years: list[int]
    model: CostModel
    state: Array
    unit_weights: Array


def with_outlook_read(learning: Any) -> Any:
    """A call's `learning` argument, with its `outlook` read at once.

    So the options hold on to no network, and a bad one fails before a long build.
    """
    if not isinstance(learning, Mapping) or learning.get("outlook") is None:
        return learning
    return {**learning, "outlook": read_outlook(parse_options(learning).outlook)}


def read_outlook(given: Outlook | Network | str) -> Outlook:
    """The outlook of a solved pathway or its path, or an error if it cannot serve as one."""
    if isinstance(given, Outlook):
        return given
    try:
        n = read_network(Path(given).expanduser()) if isinstance(given, str) else given
        solution = current_solution(n)
    except LearningError as error:
        raise LearningError(f"outlook: {error}") from None
    if solution is None or not n.has_periods:
        raise LearningError(
            "outlook: that network is no pathway that was solved with learning. Give it periods "
            "and the technologies, and call n.optimize(multi_investment_periods=True) on it."
        )
    periods = pd.Index(solution.results["period"]).unique()
    membership = stored_membership(n, periods)
    snapshots = n.snapshots[n.snapshots.get_level_values("period").isin(periods)]
    state = planned_state(n, membership, snapshots)
    if not np.isclose(membership.cost_model.cost(state), sum(solution.results["investment"]), 1e-4):
        raise LearningError(
            "outlook: that pathway's members were fixed or changed after its solve. Give it as "
            "n.optimize() left it."
        )
    curves = [(curve.name, curve.region) for curve in membership.curves]
    years, weights = membership.horizon.years.tolist(), _unit_weights(membership)
    return Outlook(_shapes(n), curves, years, membership.cost_model, state, weights)


def steered(task: Task, matrices: Matrices, rent: Array | None = None) -> Task:
    """The task with the credit of the option `outlook`, if that is given.

    In a myopic run each period stands alone, and `rent` is the share of a unit's cost that it sees.
    """
    if (options := task.options).outlook is None:
        return task
    if options.method == "auto":
        # A proof would be one of the steered cost, which is of no use.
        task = replace(task, options=options.model_copy(update={"method": "sequential"}))
    outlook = read_outlook(options.outlook)
    return _with_credit(task, outlook, matrices.n, matrices.attachment.membership, rent)


def _with_credit(
    task: Task, outlook: Outlook, n: Network, membership: Membership, rent: Array | None
) -> Task:
    """The task with columns that earn the credit, and the outlook's plan as the expected one."""
    curves, periods = _matching(outlook, n, membership)
    model, known = task.model, curves >= 0
    there = np.ix_(curves, periods)
    # The two count their drivers from their own starts. An output is what it is.
    offset = (
        model.curves.start - np.broadcast_to(outlook.model.curves.start, outlook.model.size)[there]
    )
    offset = np.where(model.by_record[:, None], 0, offset)
    expected = np.where(known[:, None], outlook.state[:, curves][:, :, periods], 0)
    expected[DRIVER] = np.maximum(expected[DRIVER] - offset, 0) * known[:, None]
    # A solve pays for a part of a unit's life, and is credited with that part of what it saves.
    share = _filled(_unit_weights(membership) / outlook.unit_weights[there]) * known[:, None]
    share = np.maximum(share - shift_back(share), 0) if rent is None else share * rent
    widths, slopes = np.zeros((2, len(_DOUBLINGS), *model.size))
    level = 0.0
    for p, period in enumerate(periods):
        drivers = _samples(outlook, curves, period, offset[:, p])
        cost = _later_cost(outlook, curves, period, drivers + offset[:, p]) * share[:, p]
        widths[..., p] = width = np.diff(drivers, axis=0)
        slope = np.diff(cost, axis=0) / np.where(width > 0, width, np.inf)
        # Where a record or a package makes the saving come late, the units before it share it.
        slopes[..., p] = np.minimum.accumulate(slope[::-1], axis=0)[::-1]
        filled = np.clip(expected[DRIVER, :, p] - drivers[:-1], 0, width)
        level += float((slopes[..., p] * filled).sum())
    return replace(_with_segments(task, widths, slopes, -level), expected=expected)


def _shapes(n: Network) -> dict[str, dict[str, Any]]:
    return {
        name: {k: v for k, v in technology.stated().items() if not k.startswith(_MAY_DIFFER)}
        for name, technology in storage.load(n).technologies.items()
    }


def _unit_weights(membership: Membership) -> Array:
    """What a typical unit adds to the objective on its curve at m = 1; NaN if there is none."""
    purchases = membership.purchases[membership.purchases["weight"] > 0]
    per_unit = purchases["weight"] / purchases["coupling"]
    typical = per_unit.groupby([purchases["curve"], purchases["period"]]).median()
    weights = np.full(membership.cost_model.size, np.nan)
    weights[tuple(typical.index.get_level_values(i).to_numpy(int) for i in (0, 1))] = typical
    return weights


def _filled(share: Array) -> Array:
    """A curve that cannot build in a period may still gain from the others' building."""
    table = pd.DataFrame(share)
    return table.fillna(table.median()).bfill(axis=1).fillna(0).to_numpy()


def _matching(outlook: Outlook, n: Network, membership: Membership) -> tuple[Array, Array]:
    """The outlook's position of each curve, or -1, and of each period."""
    own, theirs, problems = _shapes(n), outlook.technologies, []
    if set(own) != set(theirs):
        problems.append(f"it has the technologies {some(theirs, 9)}, and not {some(own, 9)}")
    for name in own.keys() & theirs.keys():
        keys = sorted(own[name].keys() | theirs[name].keys())
        if differing := [key for key in keys if own[name].get(key) != theirs[name].get(key)]:
            problems.append(f"its technology {name!r} has another {' and '.join(differing)}")
    problems = [f"outlook: {p}. Solve it with this network's technologies." for p in problems]
    years = membership.horizon.years.tolist()
    periods = pd.Index(outlook.years).get_indexer(years)
    if (periods < 0).any() or (np.diff(periods) != 1).any():
        remedy = "Give it the same periods, and then later ones"
        problems.append(
            f"outlook: it has the periods {outlook.years}, and this solve has {years}. "
            + (f"{remedy}." if n.has_periods else f"{remedy}, or set n.learning.year.")
        )
    position = {curve: k for k, curve in enumerate(outlook.curves)}
    curves = np.array([position.get((c.name, c.region), -1) for c in membership.curves])
    found = {curve.name for curve, k in zip(membership.curves, curves, strict=True) if k >= 0}
    missing = [curve for curve, k in zip(membership.curves, curves, strict=True) if k < 0]
    if not problems and (lost := {curve.name for curve in missing} - found):
        problems.append(
            f"outlook: it has none of this network's regions for {some(sorted(lost))}. Keep a "
            "node for each region when you make the network smaller."
        )
    raise_problems(problems)
    if missing:
        logger.warning("The outlook lacks %s, which get no credit.", some(c.label for c in missing))
    return curves, periods


def _samples(outlook: Outlook, curves: Array, period: int, offset: Array) -> Array:
    """Rising drivers from 0, by sample and curve. One is where the outlook's plan is."""
    model, planned = outlook.model, outlook.state[DRIVER, curves, period]
    start = np.broadcast_to(model.curves.start, model.size)[curves, period]
    start = np.where(model.by_record[curves], 0, start)
    anchor = np.maximum(start + planned, np.nan_to_num(model.output_record[curves]))
    theirs = np.maximum(anchor * 2 ** _DOUBLINGS[:, None] - start, 0)
    return np.pad(np.maximum(theirs - offset, 0), ((1, 0), (0, 0)))


def _later_cost(outlook: Outlook, curves: Array, period: int, drivers: Array) -> Array:
    """What the outlook's purchases after a period cost, if the drivers end it at these values."""
    model, planned = outlook.model, outlook.state[DRIVER]
    weights = model.weight * model.gain(planned) + model.spend_weight * outlook.state[SPEND]
    weights[:, : period + 1] = 0
    # Experience lasts as far as it is not forgotten. An output is one period's.
    lasting = model.retained / model.retained[:, [period]] * ~model.by_record[:, None]
    lasting[:, :period], lasting[:, period] = 0, 1
    costs, known = [], curves >= 0
    for sample in drivers:
        shift = np.zeros(len(planned))
        shift[curves[known]] = sample[known] - planned[curves[known], period]
        factors = model.factors(np.maximum(planned + shift[:, None] * lasting, 0))
        costs.append((weights * factors).sum(axis=1)[curves])
    return np.array(costs)


def _with_segments(task: Task, widths: Array, slopes: Array, offset: float) -> Task:
    """A column for each segment that earns anything. Those of one driver add up to at most it."""
    # Less than this share of a typical price would be lost in the solver's tolerances.
    earns = (widths > 0) & (slopes < -1e-7 * task.typical_cost)
    _, curve, period = np.nonzero(earns)
    drivers, row = np.unique(task.state_columns[DRIVER, curve, period], return_inverse=True)
    program = task.program.with_columns(np.zeros(len(row)), widths[earns], slopes[earns])
    columns, count = np.arange(task.program.columns, program.columns), len(drivers)
    at = np.append(row, np.arange(count)), np.append(columns, drivers)
    signs = np.append(np.ones(len(row)), -np.ones(count))
    rows = sparse.csr_array((signs, at), shape=(count, program.columns))
    program = program.with_rows(rows, np.full(count, -np.inf), np.zeros(count))
    return replace(
        task,
        program=replace(program, offset=program.offset + offset),
        layout=task.layout.with_unknown(len(row)),
        credit=Credit(columns, offset),
    )
