"""What is true at each point of a sequence, kept by the judge without any word from the product.

Whatever was solved, fixed, edited or chained before, the problem at hand is the whole pathway's
with the past held at what was bought, and without the periods that are left out.
"""

import copy
import math
from dataclasses import replace

import numpy as np

from crosscheck.plain import result_in
from crosscheck.problem import Problem


class Course:
    def __init__(self, whole, technologies):
        self.whole, self.system = whole, copy.deepcopy(whole.system)
        self.technologies = copy.deepcopy(technologies)
        self.periods = range(len(self.system.years))
        """Those of the network at hand."""
        self.is_flat = False
        """Whether that network is of one year, without periods."""
        self.settled = 0
        """The number of periods whose purchases are fixed."""
        self.past = np.zeros(len(whole.units))
        """For each column, its value in the last plan that covered it."""
        self.demand = self.fuel_price = 1.0
        self.most = {}

    def period_of(self, asset):
        years = self.system.years
        return next((p for p, year in enumerate(years) if asset.is_active(year)), len(years))

    def vintages(self, periods):
        return [a for a in self.system.assets if a.extendable and self.period_of(a) in periods]

    def capacity(self, asset):
        column = self.whole.capacity_column(asset)
        return float(self.past[column] * self.whole.units[column])

    def network(self, periods, is_flat):
        """The next of a chain, with what earlier ones have left standing."""
        self.periods, self.is_flat = periods, is_flat
        if is_flat and periods[0] == 0:
            self.system.first_span = 1
        years, system = [self.system.years[p] for p in periods], copy.copy(self.system)
        system.components, assets = [], {asset.name: asset for asset in system.assets}
        for component, name, attributes in self.system.components:
            asset = assets.get(name) if isinstance(name, str) else None
            if asset and not any(map(asset.is_active, years)):
                continue
            # Without periods, PyPSA would run a plant that has long retired.
            end = attributes.get("build_year", 0) + attributes.get("lifetime", math.inf)
            if is_flat and end <= years[0]:
                continue
            if asset in self.vintages(range(self.settled)):
                fixed = {asset.nominal: self.capacity(asset), f"{asset.nominal}_extendable": False}
                attributes = attributes | fixed | {f"{asset.nominal}_mod": 0.0}
            system.add(component, name, **attributes)
        return system.network(periods, is_flat)

    def problem(self, window):
        return WindowProblem(Window(self, window), self.technologies)

    def state(self, window):
        """Equal for equal problems."""
        last = self.periods[-1], self.is_flat, self.settled, self.demand, self.fuel_price
        held = self.past[Window(self, window).is_held].tolist()
        return repr((window, last, held, self.most, self.system, self.technologies))


class Window:
    """A plain model of some periods. Its other columns are held, and cost nothing."""

    def __init__(self, course, window):
        whole, self._course, self._window = course.whole, course, window
        weights = [
            (1.0 if course.is_flat else weight) * (p in window)
            for p, weight in enumerate(whole.system.weights)
        ]
        self.system = replace(course.system, weights=weights)
        if course.is_flat:
            self.system.single_year = window[0]
        self.units, self.is_integer, self.money = whole.units, whole.is_integer, whole.money
        self.columns, self.capacity_column = whole.columns, whole.capacity_column
        self.open_periods = range(max(course.settled, window[0]), window[-1] + 1)
        self.is_held = np.zeros(len(self.units), dtype=bool)
        self.program, self.constant = self._restated(whole.program)

    def plan_in(self, n):
        x, course = np.where(self.is_held, self.program.lower, 0.0), self._course
        snapshots = np.array([2 * p + half for p in course.periods for half in (0, 1)])
        for variable, name, columns in course.whole.entries():
            at = columns[snapshots] if len(columns) > 1 else columns
            if (read := (at >= 0) & ~self.is_held[at]).any():
                values = np.atleast_1d(result_in(n, *variable.split("-"), name))
                x[at[read]] = values[read] / self.units[at[read]]
        return x

    def _restated(self, program):
        course, whole = self._course, self._course.whole
        cost, lower, upper = program.cost.copy(), program.lower.copy(), program.upper.copy()
        assets, constant = {asset.name: asset for asset in self.system.assets}, 0.0
        ratios = np.repeat(np.divide(self.system.weights, whole.system.weights), 2)
        is_left_out, values = np.zeros(len(cost), dtype=bool), lower.copy()
        for variable, name, columns in whole.entries():
            if len(columns) > 1:
                period = np.flatnonzero(columns >= 0) // 2
                at = columns[columns >= 0]
                cost[at] *= ratios[columns >= 0] * (course.fuel_price if name == "gas" else 1)
                is_left_out[at] = ~np.isin(period, self._window)
                values[at] = np.where(period < self._window[0], course.past[at], 0)
            elif (asset := assets.get(name)) is None:
                cost[columns] *= sum(self.system.weights) / sum(whole.system.weights)
            elif course.period_of(asset) not in self.open_periods:
                self.is_held[columns] = True
                if course.period_of(asset) < course.settled:
                    values[columns] = course.past[columns]
            elif variable.endswith("_nom"):
                price = (asset.cost + asset.fom) * self.system.weight_of(asset) / self.money
                cost[columns], constant = (
                    price * self.units[columns],
                    constant + price * asset.existing,
                )
                most = course.most.get(name, np.inf) / self.units[columns]
                upper[columns] = np.minimum(upper[columns], most)
        self.is_held |= is_left_out
        lower, upper = (np.where(self.is_held, values, side) for side in (lower, upper))
        entries = abs(program.matrix)
        kept = np.flatnonzero((entries @ is_left_out == 0) & (entries @ ~self.is_held > 0))
        growth = np.where(np.isin(kept, whole.balance_rows), course.demand, 1)
        rows = (
            program.matrix[kept],
            program.row_lower[kept] * growth,
            program.row_upper[kept] * growth,
        )
        return type(program)(np.where(self.is_held, 0, cost), lower, upper, *rows), constant


class WindowProblem(Problem):
    """What is held is experience, and is not paid for again."""

    def __init__(self, window, technologies):
        self.is_held = window.is_held
        super().__init__(window, technologies)

    def _terms(self, k):
        terms = super()._terms(k)
        held = np.flatnonzero(self.is_held)
        terms.shed[:, held] = terms.paid[:, held] = 0
        return terms
