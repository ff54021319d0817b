"""A built model as matrices, and the task that it sets the methods.

The methods know nothing of PyPSA or linopy. This module reads the model for them, with hints at
what each column stands for, and puts what they find about pooling into the user's words.
"""

from __future__ import annotations

import logging
from pathlib import Path

import linopy
import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.compat.linopy_api import column_labels, row_labels, sos_as_binaries
from pypsa_learning.compat.pypsa_api import nominal_attrs, read_network
from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import LearningError, raise_problems, some
from pypsa_learning.formulation.linopy_io import columns_of, read_program
from pypsa_learning.formulation.program import Positions, Program
from pypsa_learning.methods.problem import Start, Task
from pypsa_learning.model.attach import Attachment, capacity_scale, snapshot_periods
from pypsa_learning.parameters.options import Capacities, Options
from pypsa_learning.presolve.pipeline import Presolved, Violation
from pypsa_learning.presolve.reduction import Layout, LayoutWithFixed, Likeness, upper_bounds
from pypsa_learning.solvers.interface import SolverChoice
from pypsa_learning.solvers.selection import has_native_sos

logger = logging.getLogger(__name__)


# Of the vintages that could not be pooled, the log names this many kinds.
MOST_GROUPS = 4


class Matrices:
    """A network's model as arrays, with the way back to linopy's labels.

    Reading takes out the rows that define the learning cost, as the methods use the exact cost
    function in their place. `write_back` gives the model such rows again.
    """

    def __init__(self, n: Network, attachment: Attachment, solver: SolverChoice) -> None:
        self.n, self.attachment, self._native_sos = n, attachment, has_native_sos(solver)
        model, variables = n.model, attachment.variables
        variables.curve.remove_from(model)
        with sos_as_binaries(model, not self._native_sos):
            program, self.layout = read_program(model), _layout(n, attachment.snapshots)
            self.column_labels, self.row_labels = column_labels(model), row_labels(model)
            self.columns = columns_of(model, np.arange(self.column_labels.max() + 1))
            """The column of each variable, by its label in linopy."""
        cost = int(self.columns[variables.cost])
        self.cost_entries = program.matrix[:, [cost]].toarray().ravel()
        """The coefficient of the learning cost in each row: not 0 where the user limits it."""
        self.cost_price = float(program.cost[cost])
        self.share = self.cost_price / variables.cost_unit
        """The weight of the learning cost in the objective; 1 unless the user has changed it."""
        self.limits_cost = bool(self.cost_entries.any())
        self._check_use(program)
        if not self.limits_cost:
            program = program.with_values(np.array([cost]), lower=0, upper=0, cost=0)
        self.program = program
        """The user's model, with the learning cost left out of the objective."""

    def task(self, options: Options) -> Task:
        """What the methods are to solve with these options, in the model's own units."""
        attachment, model = self.attachment, self.attachment.membership.cost_model
        most = upper_bounds(self.program)[self.columns[attachment.source.labels]]
        return Task(
            program=self.program,
            layout=self.layout,
            state_columns=self.columns[attachment.variables.state],
            model=model.times(0 if self.limits_cost else self.share),
            box=attachment.source.box(model, most, attachment.room),
            scale=capacity_scale(self.n, attachment.membership),
            typical_cost=self._typical_cost(),
            constant=self.share * (self.n.objective_constant or 0),
            options=options,
            segmentation=attachment.segmentation(options),
            sos2=options.method == "sos2" and self._native_sos,
            start=None if options.start is None else self._start(options.start),
            limits_cost=self.limits_cost,
        )

    def name_of(self, violation: Violation) -> str:
        """The constraint or variable, as linopy prints it."""
        in_row = violation.row >= 0
        label = self.row_labels[violation.row] if in_row else self.column_labels[violation.column]
        for name, item in (self.n.model.constraints if in_row else self.n.model.variables).items():
            if len(found := np.argwhere(item.labels.to_numpy() == label)):
                place = zip(item.labels.dims, found[0], strict=True)
                parts = [item.labels.get_index(dim)[i] for dim, i in place]
                # A snapshot of a pathway is a pair.
                flat = [p for part in parts for p in (part if isinstance(part, tuple) else [part])]
                where = ", ".join(map(str, flat))
                return f"{name}[{where}]" if where else name
        return "a row that stands for a special ordered set"

    def _typical_cost(self) -> float:
        """The objective coefficient of a unit of capacity."""
        if not self.cost_price:
            costs = np.abs(self.program.cost[self.program.cost != 0])
            return float(np.median(costs)) if len(costs) else 1.0
        # That price is of a unit of experience, which a coupling factor can make any size.
        dearest = self.share * self.attachment.membership.purchases["weight"].max()
        return min(self.cost_price, 2 * float(dearest)) if dearest > 0 else self.cost_price

    def _start(self, given: Capacities | str) -> Start:
        """What the start has of each purchase, found by name. One that it lacks builds nothing."""
        plan = given if isinstance(given, Capacities) else Capacities(_opened(given))
        if not plan.is_solved:
            raise LearningError("start: that network holds no plan. Give one that has been solved.")
        membership = self.attachment.membership
        purchases, existing = membership.purchases, membership.purchases["existing"].to_numpy()
        found = np.full(len(purchases), np.nan)
        for component, optimal in plan.by_component.items():
            chosen = (purchases["component"] == component).to_numpy()
            found[chosen] = optimal.reindex(purchases["name"][chosen]).to_numpy(dtype=float)
        if len(missing := purchases["name"][np.isnan(found)].unique()):
            logger.warning("start: that network has no %s, so they start unbuilt.", some(missing))
        capacities = np.fmax(found, existing)
        state = (membership.state_matrix @ (capacities - existing)).reshape(
            2, *membership.cost_model.size
        )
        return Start(self.columns[self.attachment.capacities], capacities, state)

    def _check_use(self, program: Program) -> None:
        """Bounds from below hold only while less learning cost is never worse."""
        entries = self.cost_entries
        rewarded = np.isfinite(np.where(entries > 0, program.row_lower, program.row_upper))
        problems = []
        if self.n.model.objective.sense == "max" or self.share < 0:
            problems.append(
                "Learning needs its cost minimised. Negate the objective, with sense 'min'."
            )
        if (rewarded & (entries != 0)).any():
            problems.append(
                "A constraint holds the learning cost up from below, as `objective == value` or "
                "`objective >= value` would. Only upper limits on cost are supported: use `<=`."
            )
        raise_problems(problems)


def _layout(n: Network, snapshots: pd.Index) -> Layout:
    """What each column stands for, by PyPSA's names.

    Only a hint: pooling and cuts are decided by coefficients, and stay exact if it is wrong.
    """
    model, periods, slots = n.model, snapshot_periods(snapshots), 0
    period, capacity, slot, fixed_asset = np.full((4, len(column_labels(model)) + 1), -1)
    fixed_capacity = np.full(len(period), -1.0)
    for name, variable in model.variables.items():
        component = name.partition("-")[0]
        per_asset = component in nominal_attrs and "name" in variable.dims
        if variable.size and variable.sizes.get("snapshot") == len(snapshots):
            labels = variable.labels.transpose("snapshot", ..., *["name"] * per_asset).to_numpy()
            at = columns_of(
                model, labels.reshape(len(snapshots), -1, labels.shape[-1] if per_asset else 1)
            )
            period[at] = periods[:, None, None]
            slot[at] = slots + np.arange(at[..., 0].size).reshape(*at.shape[:2], 1)
            slots += at[..., 0].size
            if per_asset:
                capacity[at] = _capacity_columns(model, component, variable.indexes["name"])
                fixed_asset[at], fixed_capacity[at] = _fixed(n, component, variable.indexes["name"])
    # Masked labels were written to the spare last entry.
    parts = period[:-1], capacity[:-1], slot[:-1]
    return LayoutWithFixed(*parts, fixed_asset[:-1], fixed_capacity[:-1])


def _fixed(n: Network, component: str, names: pd.Index) -> tuple[Positions, Array]:
    """A number for each of these assets that is not extendable, and its capacity; else -1."""
    nominal, static = nominal_attrs[component], n.c[component].static
    fixed = static[nominal][~static[f"{nominal}_extendable"]].groupby(level="name").first()
    at, kinds = fixed.index.get_indexer(names), list(nominal_attrs)
    number = np.where(at < 0, -1, at * len(kinds) + kinds.index(component))
    return number, np.append(fixed.to_numpy(dtype=float), -1)[at]


def _capacity_columns(model: linopy.Model, component: str, names: pd.Index) -> Positions:
    name = f"{component}-{nominal_attrs[component]}"
    if name not in model.variables:
        return np.full(len(names), -1)
    variable = model.variables[name]
    labels = np.append(variable.labels.to_numpy(), -1)
    return columns_of(model, labels[variable.indexes["name"].get_indexer(names)])


def _opened(given: str) -> Network:
    try:
        return read_network(Path(given).expanduser())
    except LearningError as error:
        raise LearningError(f"start: {error}") from None


def log_pooling(matrices: Matrices, presolved: Presolved) -> None:
    """Tell the user how far pooling shrank the model, and what kept vintages apart."""
    n = matrices.n
    if presolved.likeness is None or not n.has_periods or not logger.isEnabledFor(logging.INFO):
        return
    before, after = presolved.sizes
    text = f"Pooling vintages leaves {after:,} of {before:,} variables."
    if presolved.is_levelled:
        text += " Marginal costs that are nearly alike count as their least until a plan is priced."
    apart = _kept_apart(_blocks(matrices, presolved.likeness), list(presolved.likeness.traits))
    listed = [
        f"{component} {carrier!r} ({columns:,} variables) by {reason}"
        for (component, carrier, reason), columns in apart.nlargest(MOST_GROUPS).items()  # type: ignore[misc]
    ]
    logger.info(text + f" Kept apart: {'; '.join(listed)}." * bool(listed))


def _blocks(matrices: Matrices, likeness: Likeness) -> pd.DataFrame:
    """A row for each block, with its asset's carrier and a name that its vintages share."""
    n, assets = matrices.n, []
    for component, nominal in nominal_attrs.items():
        if f"{component}-{nominal}" in n.model.variables:
            labels = n.model.variables[f"{component}-{nominal}"].labels.to_series()
            static = n.c[component].static.groupby(level="name").first().reindex(labels.index)
            site = labels.index.str.replace(r"(?<!\d)(?:19|20|21)\d\d(?!\d)", "", regex=True)
            carrier = np.asarray(static.get("carrier", ""))
            own = {"component": component, "carrier": carrier, "site": np.asarray(site)}
            assets.append(pd.DataFrame(own, labels.to_numpy())[labels.to_numpy() >= 0])
    table = pd.concat(assets).reindex(matrices.column_labels[likeness.capacity])
    return table.assign(period=likeness.period, columns=likeness.columns, **likeness.traits)


def _kept_apart(blocks: pd.DataFrame, traits: list[str]) -> pd.Series:
    """The variables that each trait costs, where it is the first in which vintages differ."""
    agreed, blamed = ["component", "carrier", "site", "period"], []
    for trait in traits:
        alike = blocks.duplicated(agreed)
        agreed.append(trait)
        blamed.append(blocks[alike & ~blocks.duplicated(agreed)].assign(reason=trait))
    return pd.concat(blamed).groupby(["component", "carrier", "reason"])["columns"].sum()
