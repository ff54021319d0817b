"""Put learning into the model that PyPSA has built.

`attach` takes the learning part out of the members' costs, and adds the curves' state, a variable
for the learning cost, and rows for the limits on building: growth, targets, maxima and packages.
What defines that variable is left to the solve, or to `add_curves`.
"""

from __future__ import annotations

import itertools
from contextlib import suppress
from dataclasses import dataclass

import linopy
import numpy as np
import pandas as pd
from pypsa import Network
from scipy import sparse

from pypsa_learning.compat.linopy_api import HAS_SOS, objective_terms, rows_in
from pypsa_learning.compat.pypsa_api import linopy_as_in_pypsa, nominal_attrs
from pypsa_learning.curves.cost_model import DRIVER
from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import LearningError, raise_problems, some, suggestion
from pypsa_learning.formulation.linopy_io import Part, sum_of
from pypsa_learning.formulation.piecewise import Pieces, Segmentation, piecewise_block
from pypsa_learning.formulation.program import CONTINUOUS, INTEGER, Positions, Program, Writer
from pypsa_learning.formulation.state import (
    OwnBuild,
    StateMap,
    StateVariables,
    add_state,
    define_cost,
)
from pypsa_learning.members.assets import GLOBAL, peak_load
from pypsa_learning.members.curves import OUTPUT_VARIABLES, CurveEntry
from pypsa_learning.members.membership import Membership
from pypsa_learning.members.pace import Growth, reachable_targets, target_name
from pypsa_learning.parameters.options import Options
from pypsa_learning.settings import ASSUMED_RANGE, WIDEST_RANGE

PREFIX = "learning"
HOURS_A_YEAR = 8760


@dataclass(frozen=True)
class Attachment:
    """What ties a network's current model to its curves."""

    membership: Membership
    options: Options
    variables: StateVariables
    source: StateMap
    capacities: Positions
    """The label of each purchase's capacity variable."""
    snapshots: pd.Index
    terms: tuple[Array, Positions]
    """The coefficients and labels that were added to the objective."""
    growth: list[GrowthRows]
    targets: TargetRows
    outputs: Part
    """The yearly outputs of the curves of cumulative output."""

    @property
    def room(self) -> Array:
        """The experience that each curve may gain before it reaches `max_experience`."""
        return np.array([curve.room for curve in self.membership.curves])

    @property
    def own_names(self) -> set[str]:
        """The names of all the variables and constraints that learning has added to the model."""
        parts = [self.variables.limits, self.variables.curve, self.outputs, self.targets.part]
        parts += [rows.part for rows in self.growth]
        names = {name for part in parts for name in (*part.variables, *part.constraints)}
        state = self.variables.variable
        return {state, state.replace("_state", "_existing"), *names}

    def own_added(self, curves: Positions) -> tuple[Positions, Array, Array]:
        """What a plan adds to the own experience of these curves together, none of them a record.

        By each period's end it is factors @ variables + constant. Returns the variables' labels,
        the factors by period and variable, and the constant by period.
        """
        own, periods = self.source.own, self.membership.cost_model.size[1]
        rows = curves[:, None] * periods + np.arange(periods)
        used = np.unique(own.matrix[rows.ravel()].indices)
        factors = own.matrix[rows.ravel()][:, used].toarray().reshape(*rows.shape, len(used))
        return self.source.labels[used], factors.sum(axis=0), own.constant[rows].sum(axis=0)

    def share_in(self, model: linopy.Model) -> float:
        """The weight of the learning cost in the objective; 1 unless the user has changed it."""
        labels, coefficients = objective_terms(model)
        return float(coefficients[labels == self.variables.cost].sum() / self.variables.cost_unit)

    def segmentation(self, options: Options) -> Segmentation:
        """The options `segments` and `breakpoints` by curve, or an error if they do not fit."""
        curves, counts, rule = self.membership.curves, options.segments, options.breakpoints
        names = [curve.name for curve in curves]
        given = rule if isinstance(rule, dict) else {}
        named = counts if isinstance(counts, dict) else {}
        problems = [
            f"{option} names {name!r}, which is no technology. {suggestion(name, names)}"
            for option, table in (("segments", named), ("breakpoints", given))
            for name in table
            if name not in names
        ]
        for name in given:
            if own := [curve for curve in curves if curve.name == name]:
                problems += _breakpoint_problems(own, given[name], name in named)
        raise_problems(problems)
        return Segmentation(
            rule if isinstance(rule, str) else "auto",
            [counts.get(name) if isinstance(counts, dict) else counts for name in names],
            self.room,
            {
                k: np.subtract.outer(given[c.name], c.timeline.inside[c.timeline.past :])
                for k, c in enumerate(curves)
                if c.name in given
            },
        )


def _breakpoint_problems(curves: list[CurveEntry], points: list[float], counted: bool) -> list[str]:
    """What is wrong with the breakpoints of one technology. It is `counted` if it has segments."""
    name, start = curves[0].name, min(curve.timeline.inside[0] for curve in curves)
    if counted:
        return [f"{name!r} has both segments and breakpoints. Keep one."]
    if curves[0].technology.packages:
        return [f"{name!r} has packages, whose edges are its breakpoints. Give it no others."]
    if points[-1] <= start:
        return [
            f"The breakpoints of {name!r} end at {points[-1]:g}, but its experience starts at "
            f"{start:g}. Give them in the same unit, and with the initial experience included."
        ]
    return []


def attach(n: Network, membership: Membership, options: Options, snapshots: pd.Index) -> Attachment:
    """Swap the learning part of the members' costs for a variable that is still to be defined."""
    model, purchases = n.model, membership.purchases
    targets, problems = reachable_targets(membership)
    raise_problems(problems)
    capacities = _capacity_labels(model, purchases)
    room = np.array([curve.room for curve in membership.curves])
    names = (PREFIX + str(number or "") for number in itertools.count())
    name = next(name for name in names if f"{name}_state" not in model.variables)
    outputs = Part(f"{name}_output")
    source = _state_map(n, membership, capacities, snapshots, outputs)
    variables = add_state(model, name, membership.cost_model, source, room)
    coefficients = np.append(-purchases["replaced"], variables.cost_unit)
    labels = np.append(capacities, variables.cost)
    if existing_cost := float(purchases["replaced"] @ purchases["existing"]):
        # Existing capacity keeps its input cost, and linopy's objective has no constant.
        size = existing_cost / variables.cost_unit
        fixed = model.add_variables(size, size, name=f"{name}_existing")
        coefficients = np.append(coefficients, variables.cost_unit)
        labels = np.append(labels, fixed.labels.item())
    growth = [
        _add_growth(model, f"{name}_growth{k}", rules, membership.horizon.years)
        for k, rules in enumerate(membership.growth)
    ]
    for rows in growth:
        coefficients = np.append(coefficients, rows.excess["cost"])
        labels = np.append(labels, rows.excess.index)
    model.objective.expression = model.objective.expression + sum_of(model, coefficients, labels)
    target_rows = _add_targets(model, f"{name}_target", membership, targets, source, variables)
    return Attachment(
        membership,
        options,
        variables,
        source,
        capacities,
        snapshots,
        (coefficients, labels),
        growth,
        target_rows,
        outputs,
    )


def add_curves(n: Network, attachment: Attachment) -> Pieces:
    """Define the learning cost by piecewise curves, so that the model is whole without us."""
    model, purchases = attachment.membership.cost_model, attachment.membership.purchases
    most = np.full(len(attachment.source.labels), np.inf)
    most[: len(purchases)] = purchases["most"]
    scale = np.maximum(capacity_scale(n, attachment.membership), model.curves.reference[:, 0])
    stated = np.where(np.isinf(attachment.room), 0, attachment.room)
    widest = np.clip(stated, ASSUMED_RANGE * scale, WIDEST_RANGE * scale)
    box = attachment.source.box(model, most, attachment.room)
    pieces = Pieces.on(model, box, widest, attachment.segmentation(attachment.options))
    sos2 = attachment.options.method == "sos2" and HAS_SOS
    block = piecewise_block(model, pieces.box, pieces.grids, sos2)
    with linopy_as_in_pypsa():
        define_cost(n.model, attachment.variables, block)
    return pieces


def detach(model: linopy.Model, attachment: Attachment) -> None:
    """Give the members their input costs back, wherever the learning cost has come to stand."""
    _remove_rows(model, attachment)
    purchases, unit = attachment.membership.purchases, attachment.variables.cost_unit
    coefficients = np.append(purchases["replaced"] / unit, -1)
    difference = sum_of(
        model, coefficients, np.append(attachment.capacities, attachment.variables.cost)
    )
    existing = float(purchases["replaced"] @ purchases["existing"]) / unit
    model.add_constraints(difference == existing, name=f"{PREFIX}_switched_off")


def withdraw(model: linopy.Model, attachment: Attachment) -> None:
    """Undo `attach`, so that other curves can be attached. Its variables stay, held at 0."""
    variables, own = attachment.variables, attachment.own_names
    using = [
        name
        for name, rows in model.constraints.items()
        if name not in own and np.isin(rows_in(rows)[1], variables.labels).any()
    ]
    if using:
        raise LearningError(
            f"The technologies have changed since the constraints {some(using)} were built on "
            "their cost. Settle the technologies first, and build the model again."
        )
    _remove_rows(model, attachment)
    coefficients, labels = attachment.terms
    model.objective.expression += sum_of(model, -attachment.share_in(model) * coefficients, labels)
    model.add_constraints(
        model.variables[variables.variable] == 0, name=f"{variables.variable}_idle"
    )


def check_input_costs(model: linopy.Model, membership: Membership) -> None:
    """Learning swaps a part of the members' input costs, so a finished objective must hold them."""
    buyable = membership.buyable.drop_duplicates("asset")
    yearly = (buyable["cost"] + buyable["fom_cost"]) * buyable["probability"]
    stated = (
        (yearly * buyable["active_periods"]).groupby([buyable["component"], buyable["name"]]).sum()
    )
    labels, coefficients = objective_terms(model)
    found = pd.Series(coefficients).groupby(labels).sum()
    found = found.reindex(_capacity_labels(model, stated.reset_index()), fill_value=0)
    differing = stated.index[~np.isclose(found, stated, rtol=1e-6, atol=1e-9 * stated.max())]
    if len(differing):
        raise LearningError(
            f"The model's objective does not hold the costs that {some(differing.unique('name'))} "
            "have in the network, so learning cannot take their place. Add the technologies "
            "before the model is built, or before you change its objective or those costs."
        )


def capacity_scale(n: Network, membership: Membership) -> Array:
    """For each curve, a lot to build: twice the peak load, and for stores half a day of that."""
    members, model = membership.members, membership.cost_model
    hours = np.where(members["component"] == "Store", 12, 1)
    hours = np.where(model.by_record[members["curve"]], HOURS_A_YEAR / 4, hours)
    if model.output_years is not None:
        a_year = n.snapshot_weightings["generators"].sum() / max(len(n.periods), 1)
        in_all = a_year / 4 * model.output_years.sum(axis=1)[members["curve"]]
        hours = np.where(np.isnan(in_all), hours, in_all)
    scale = np.zeros(len(membership.curves))
    np.maximum.at(scale, members["curve"], 2 * peak_load(n) * hours * members["coupling"])
    # The regions of one technology share the load between them.
    regions = members.groupby("technology")["curve"].transform("nunique")
    scale /= regions.groupby(members["curve"]).first().to_numpy()
    scale = model.exchange @ scale
    return np.where(scale > 0, scale, model.curves.reference[:, 0])


def snapshot_periods(snapshots: pd.Index) -> Positions:
    """The position of each snapshot's period among the modelled ones."""
    if not isinstance(snapshots, pd.MultiIndex):
        return np.zeros(len(snapshots), dtype=np.intp)
    return np.unique(snapshots.get_level_values("period"), return_inverse=True)[1]


def _remove_rows(model: linopy.Model, attachment: Attachment) -> None:
    """Take out all the constraints that learning has added.

    The columns of mark-ups stay, as the objective has them. Without their rows they are 0.
    """
    attachment.variables.curve.remove_from(model)
    attachment.variables.limits.remove_from(model)
    attachment.targets.part.remove_from(model)
    lasting = [attachment.outputs, *(rows.part for rows in attachment.growth)]
    model.remove_constraints([name for part in lasting for name in part.constraints])


def _capacity_labels(model: linopy.Model, assets: pd.DataFrame) -> Positions:
    """The label of each asset's capacity variable, found by its `component` and `name`."""
    labels = np.empty(len(assets), dtype=np.intp)
    for component in assets["component"].unique():
        chosen = (assets["component"] == component).to_numpy()
        name, known = f"{component}-{nominal_attrs[component]}", pd.Series(dtype=float)
        if name in model.variables:
            known = model.variables[name].labels.to_series()
        labels[chosen] = known.reindex(assets["name"][chosen], fill_value=-1)
    if (labels < 0).any():
        raise LearningError(
            f"The model has no capacity for {some(assets['name'][labels < 0].unique())}, which "
            "were added or made extendable after it was built. Call create_model() again."
        )
    return labels


def _state_map(
    n: Network, membership: Membership, capacities: Positions, snapshots: pd.Index, outputs: Part
) -> StateMap:
    """The state and the curves' own experience, from the members' capacities and dispatch."""
    model, existing = membership.cost_model, membership.purchases["existing"].to_numpy()
    matrix, gains, labels = membership.state_matrix, membership.build_matrix, capacities
    running = sparse.block_diag([sparse.csr_array(np.tri(model.size[1]))] * model.size[0], "csr")
    constant, own_constant = -(matrix @ existing), -(running @ gains @ existing)
    if model.from_output.any():
        produced, variables = _output_gains(n, membership, snapshots, outputs)
        by_output = sparse.vstack([model.driver_map @ produced, sparse.csr_array(produced.shape)])
        matrix = sparse.hstack([matrix, by_output], format="csr")
        gains, labels = sparse.hstack([gains, produced]), np.append(capacities, variables)
    technologies = [curve.technology for curve in membership.curves]
    own = OwnBuild(
        sparse.csr_array(running @ gains).sorted_indices(),
        own_constant,
        np.array([bool(technology.beyond_own_build) for technology in technologies]),
        membership.own_limits,
        {k: np.array(t.packages) for k, t in enumerate(technologies) if t.packages},
    )
    return StateMap(matrix, labels, constant, own)


def _output_gains(
    n: Network, membership: Membership, snapshots: pd.Index, outputs: Part
) -> tuple[sparse.csr_array, Positions]:
    """The output that counts for each curve and period, as a matrix and its variables' labels.

    Cumulative output gets a variable for each period's yearly output, which are written as
    `outputs`. So no row holds the dispatch of several periods.
    """
    model, producers = membership.cost_model, membership.producers
    by_producer, dispatch = output_matrix(n, membership, snapshots)
    at = producers["curve"].to_numpy(), np.arange(len(producers))
    coupling = sparse.csr_array((producers["coupling"].to_numpy(), at), (model.size[0], len(at[1])))
    yearly = sparse.kron(coupling, sparse.eye_array(model.size[1]), format="csr") @ by_producer
    summed = np.flatnonzero(np.repeat(model.from_output & ~model.by_record, model.size[1]))
    if not len(summed):
        return yearly, dispatch
    free, zero = np.full(len(summed), np.inf), np.zeros(len(summed))
    rows = sparse.hstack([-yearly[summed], sparse.eye_array(len(summed))], format="csr")
    program = Writer(shared=len(dispatch)).program().with_columns(-free, free)
    labels, _ = outputs.write(n.model, program.with_rows(rows, zero, zero), dispatch)
    direct = np.setdiff1d(np.arange(len(dispatch)), yearly[summed].indices)
    over_years = sparse.diags_array(model.years_counted.ravel(), format="csc")[:, summed]
    gains = sparse.hstack([yearly[:, direct], over_years], format="csr")
    return gains, np.append(dispatch[direct], labels[len(dispatch) :])


def output_matrix(
    n: Network, membership: Membership, snapshots: pd.Index
) -> tuple[sparse.csr_array, Positions]:
    """The producers' yearly outputs, as a matrix and the labels of its dispatch variables.

    Row r * periods + p is row r of `membership.producers` in period p. An output has the
    `generators` weights and its scenario's probability, and no coupling factor.
    """
    hours = n.snapshot_weightings["generators"].loc[snapshots].to_numpy()[:, None]
    period, periods = snapshot_periods(snapshots)[:, None], membership.cost_model.size[1]
    producers = membership.producers.reset_index(drop=True)
    parts = [[np.empty(0, dtype=np.intp), np.empty(0), np.empty(0, dtype=np.intp)]]
    for component, members in producers.groupby("component"):
        labels = n.model.variables[f"{component}-{OUTPUT_VARIABLES[str(component)]}"].labels
        at = [slice(None), labels.indexes["name"].get_indexer(members["name"])]
        if n.has_scenarios:
            scenario = n.c[component].static.index.get_level_values("scenario")[members["row"]]
            at.append(labels.indexes["scenario"].get_indexer(scenario))
        chosen = labels.transpose("snapshot", "name", ...).to_numpy()[tuple(at)]
        factors = hours * members["probability"].to_numpy()
        rows = members.index.to_numpy() * periods + period
        counts = (chosen >= 0) & (factors != 0)
        parts.append([part[counts] for part in (rows, factors, chosen)])
    rows, factors, chosen = (np.concatenate(part) for part in zip(*parts, strict=True))
    shape = len(producers) * periods, len(chosen)
    return sparse.csr_array((factors, (rows, np.arange(len(chosen)))), shape), chosen


@dataclass(frozen=True)
class GrowthRows:
    """What one technology's growth has added to a model."""

    part: Part
    limits: pd.Series
    """By the label of each row of `growth_rate`: its name for the user."""
    excess: pd.DataFrame
    """By the label of each column that pays a mark-up: its `cost` in the objective, its `period`,
    and the weight of the `active_periods` over which that is paid."""


def _add_growth(model: linopy.Model, name: str, growth: Growth, years: np.ndarray) -> GrowthRows:
    """Add a technology's `growth_rate` as rows, and its `growth_costs` as columns that pay."""
    used, hard = np.unique(growth.matrix.indices), growth.technology.growth_rate
    capacities = _capacity_labels(model, growth.members.iloc[used])
    program, limited, excess = Writer(shared=len(used)).program(), np.empty(0, dtype=int), []
    if hard is not None:
        matrix, room = growth.rows(hard)
        limited = np.flatnonzero(np.isfinite(room) & (np.diff(matrix.indptr) > 0))
        program = _at_most(program, matrix[limited][:, used], room[limited])
    cheapest = growth.cheapest[["price", "period", "active_periods"]]
    for rate, step in growth.steps.items():
        matrix, room = growth.paying_rows(rate)
        paying = cheapest[np.isfinite(room[cheapest.index]) & (step * cheapest["price"] > 0)]
        cells, count = paying.index.to_numpy(), len(paying)
        between = sparse.csr_array((count, program.columns - len(used)))
        rows = sparse.hstack([matrix[cells][:, used], between, -sparse.eye_array(count)], "csr")
        program = program.with_columns(np.zeros(count), np.full(count, np.inf))
        program = _at_most(program, rows, room[cells])
        excess.append(paying.assign(cost=step * paying["price"]))
    columns, row_labels = (part := Part(name)).write(model, program, capacities)
    region, period = np.divmod(limited, len(years))
    names = [
        growth.name + f" in {growth.regions[r]}" * (growth.regions[r] != GLOBAL) + f", {years[p]}"
        for r, p in zip(region, period, strict=True)
    ]
    priced = pd.concat(excess or [cheapest[:0].assign(cost=0.0)]).set_axis(columns[len(used) :])
    return GrowthRows(part, pd.Series(names, row_labels[: len(limited)], dtype=object), priced)


def _at_most(program: Program, rows: sparse.csr_array, room: Array) -> Program:
    return program.with_rows(rows, np.full(len(room), -np.inf), room)


@dataclass(frozen=True)
class TargetRows:
    """The rows that hold a model to `min_experience`."""

    part: Part
    rows: pd.DataFrame
    """By the label of each: its `curve` and `period` by position, and its `name` for the user."""


def _add_targets(
    model: linopy.Model,
    name: str,
    membership: Membership,
    targets: Array,
    source: StateMap,
    variables: StateVariables,
) -> TargetRows:
    """Add rows for the `targets`: the own experience that is needed, by curve and period.

    The rows are on the capacities, so a myopic period sees what later ones cannot build.
    """
    own, periods = source.own, targets.shape[1]
    labels = np.append(source.labels, variables.state[DRIVER])
    outputs = np.arange(len(source.labels), len(labels)).reshape(targets.shape)
    writer, cells, choices = Writer(shared=len(labels)), [], []
    for k, p in np.argwhere(targets > 0).tolist():
        if not membership.cost_model.by_record[k]:
            row = own.matrix[[k * periods + p]]
            writer.rows(
                (row.data, row.indices), lower=targets[k, p] - own.constant[k * periods + p]
            )
            cells.append((k, p))
            continue
        # Any period so far may set the record. Those that are not chosen have a row with slack.
        record = targets[k, p] + membership.curves[k].timeline.own_at_end[p]
        chosen = writer.columns(p + 1, upper=1, kind=INTEGER if p else CONTINUOUS)
        writer.rows((1, outputs[k, : p + 1, None]), (-2 * record, chosen[:, None]), lower=-record)
        cells += [(k, p)] * (p + 1)
        choices.append(chosen)
    for chosen in choices:
        writer.rows((1, chosen), lower=1)
    part, row_labels = Part(name), np.empty(0, dtype=np.intp)
    if cells:
        row_labels = part.write(model, writer.program(), labels)[1]
    rows = pd.DataFrame(cells, row_labels[: len(cells)], ["curve", "period"], dtype=np.intp)
    return TargetRows(part, rows.assign(name=[target_name(membership, *cell) for cell in cells]))


def target_prices(model: linopy.Model, attachment: Attachment) -> Array:
    """What one more unit of each `min_experience` adds to the objective, by curve and period.

    It is the dual of the target's rows in a solved model: 0 without a target, NaN without duals.
    """
    targets, prices = attachment.targets, np.zeros(attachment.membership.cost_model.size)
    duals = pd.Series(np.nan, targets.rows.index)
    for name in set(targets.part.constraints).intersection(model.constraints):
        rows = model.constraints[name]
        # linopy raises this where the model has no duals.
        with suppress(AttributeError):
            duals.update(pd.Series(rows.dual.to_numpy(), rows.labels.to_numpy()))
    np.add.at(prices, (targets.rows["curve"], targets.rows["period"]), np.maximum(duals, 0))
    return prices
