"""Plain PyPSA's model of a system as arrays, in units that keep its numbers near 1."""

import pickle
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from crosscheck.systems import ISLAND

BALANCE = "Bus-nodal_balance"


@dataclass(frozen=True)
class Program:
    cost: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    matrix: sparse.csr_array
    row_lower: np.ndarray
    row_upper: np.ndarray

    def with_rows(self, matrix, lower, upper):
        return replace(
            self,
            matrix=sparse.vstack([self.matrix, sparse.csr_array(matrix)], format="csr"),
            row_lower=np.append(self.row_lower, lower),
            row_upper=np.append(self.row_upper, upper),
        )

    def violation(self, x):
        """The most by which a row or bound is broken, relative to its terms or their unit."""
        rows, terms = self.matrix @ x, np.maximum(abs(self.matrix) @ abs(x), 1)
        by_row = np.maximum(self.row_lower - rows, rows - self.row_upper) / terms
        by_column = np.maximum(self.lower - x, x - self.upper) / np.maximum(abs(x), 1)
        return float(np.max([*by_row, *by_column, 0]))

    def solve(self):
        """A vertex of least cost, or None."""
        rows = LinearConstraint(self.matrix, self.row_lower, self.row_upper)
        x = milp(self.cost, constraints=rows, bounds=Bounds(self.lower, self.upper)).x
        return None if x is None else np.clip(x, self.lower, self.upper)


class PlainModel:
    """A column times `units` is in the network's units, and so is a cost times `money`."""

    def __init__(self, system):
        self.system, n = system, system.network()
        self.unbuilt = pickle.dumps(n)
        model = n.optimize.create_model(multi_investment_periods=True)
        m = model.matrices
        self._columns = {
            name: _positions(variable.labels, m.vlabels)
            for name, variable in model.variables.items()
            if name != "objective_constant"
        }
        self.is_integer = np.isin(m.vtypes, ["I", "B"])
        self.units = self._units(len(m.vlabels))
        self.money = 1e6 * system.power * system.money * max(system.weights)
        # PyPSA states the cost of existing capacity as a fixed variable.
        is_constant = np.isin(m.vlabels, _labels_of(model, "objective_constant"))
        self.constant = -float(m.c[is_constant] @ m.lb[is_constant]) / self.money
        matrix = sparse.csr_array(m.A) @ sparse.diags_array(self.units)
        matrix.eliminate_zeros()
        row_units = abs(matrix).max(axis=1).toarray().ravel()
        self._row_units = np.where(row_units > 0, row_units, 1.0)
        program = Program(
            np.where(is_constant, 0, m.c * self.units / self.money),
            np.where(is_constant, 0, m.lb / self.units),
            np.where(is_constant, 0, m.ub / self.units),
            sparse.csr_array(sparse.diags_array(1 / self._row_units) @ matrix),
            np.where(m.sense == "<", -np.inf, m.b / self._row_units),
            np.where(m.sense == ">", np.inf, m.b / self._row_units),
        )
        self._balances = _positions(model.constraints[BALANCE].labels, m.clabels)
        self.balance_rows = np.hstack(list(self._balances.values()))
        self.program = _bounds_from_rows(program, self.balance_rows)
        self.open_periods = range(len(system.years))

    def columns(self, variable, name):
        """One column, or one for each snapshot with -1 where the asset is not active."""
        return self._columns[variable][name]

    def capacity_column(self, asset):
        return self.columns(f"{asset.component}-{asset.nominal}", asset.name)[0]

    def entries(self):
        """Each variable and asset that has any column, with its `columns`."""
        for variable, by_name in self._columns.items():
            yield from ((variable, name, at) for name, at in by_name.items() if (at >= 0).any())

    def describe(self, x, least=1e-7):
        """The entries of a plan or a move that are not about 0, in units of the load."""
        return "; ".join(
            f"{name} {variable.split('-')[1]} {np.where(columns >= 0, x[columns], 0).round(5)}"
            for variable, name, columns in self.entries()
            if (abs(x[columns[columns >= 0]]) > least).any()
        )

    def plan_in(self, n):
        """The plan as a user reads it from a solved network."""
        x = np.zeros(len(self.units))
        for variable, name, columns in self.entries():
            values = np.atleast_1d(result_in(n, *variable.split("-"), name))
            x[columns[columns >= 0]] = values[columns >= 0]
        return x / self.units

    def extra_costs_in(self, n):
        """By column, how much more it costs in a copy of the network that has other costs."""
        extra, own = np.zeros(len(self.units)), pickle.loads(self.unbuilt)
        for asset in self.system.assets:
            if asset.extendable and any(map(asset.is_active, self.system.years)):
                new, old = (_yearly_cost(network, asset) for network in (n, own))
                extra[self.capacity_column(asset)] = (new - old) * self.system.weight_of(asset)
        weights = np.repeat(self.system.weights, 2) * self.system.hours
        for variable, name, columns in self.entries():
            if variable in ("Generator-p", "Link-p", "StorageUnit-p_dispatch"):
                component = variable.split("-")[0]
                new, old = (_running_cost(network, component, name) for network in (n, own))
                extra[columns[columns >= 0]] = ((new - old) * weights)[columns >= 0]
        return extra * self.units / self.money

    def prices_in(self, n):
        """The nodal prices as duals of the balance rows, where a period has any weight."""
        weights = np.repeat(self.system.weights, 2) * self.system.hours
        duals = {}
        for bus, rows in self._balances.items():
            prices = n.c.buses.dynamic["marginal_price"].get(bus, 0.0 * weights)
            for row, price, weight in zip(rows, prices, weights, strict=True):
                if weight and row >= 0:
                    duals[row] = price * weight * self._row_units[row] / self.money
        return duals

    def _units(self, count):
        units = np.full(count, self.system.power)
        for by_name in self._columns.values():
            for name, columns in by_name.items():
                if name.startswith(ISLAND):
                    units[columns[columns >= 0]] = self.system.island_power
        return np.where(self.is_integer, 1.0, units)


def _yearly_cost(n, asset):
    row = n.c[asset.component].static.loc[asset.name]
    annuitised = row.get("overnight_cost", np.nan) * asset.annuity
    return (row["capital_cost"] if np.isnan(annuitised) else annuitised) + row.get("fom_cost", 0)


def _running_cost(n, component, name):
    c = n.c[component]
    return np.asarray(c.dynamic["marginal_cost"].get(name, c.static.at[name, "marginal_cost"]))


def _labels_of(model, name):
    return model.variables[name].labels.to_numpy() if name in model.variables else []


def _positions(labels, order):
    position = np.full(max(order) + 2, -1)
    position[order] = np.arange(len(order))
    by_name = (
        labels.transpose("name", ...)
        .to_numpy()
        .reshape(labels.sizes["name"], -1 if labels.size else 0)
    )
    return dict(zip(labels.indexes["name"], position[by_name], strict=True))


def result_in(n, component, attribute, name):
    static, dynamic = n.c[component].static, n.c[component].dynamic
    if attribute == "n_mod":
        return static.at[name, "p_nom_opt"] / static.at[name, "p_nom_mod"]
    if attribute.endswith("_nom"):
        return static.at[name, f"{attribute}_opt"]
    frame = dynamic["p0" if component == "Link" else attribute]
    return frame[name].to_numpy() if name in frame else np.zeros(len(frame))


def _bounds_from_rows(program, kept):
    """Repeat each row of one entry as a bound, so that clipping keeps a plan within it."""
    lower, upper, matrix = program.lower.copy(), program.upper.copy(), program.matrix
    for row in np.setdiff1d(np.flatnonzero(np.diff(matrix.indptr) == 1), kept):
        column, entry = matrix.indices[matrix.indptr[row]], matrix.data[matrix.indptr[row]]
        low, high = sorted([program.row_lower[row] / entry, program.row_upper[row] / entry])
        lower[column], upper[column] = max(lower[column], low), min(upper[column], high)
    return replace(program, lower=lower, upper=upper)
