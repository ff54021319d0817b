"""The whole problem: plain PyPSA's rows, the limits on experience and the exact cost."""

from dataclasses import dataclass, replace

import numpy as np

from crosscheck.cost import LearningCost
from crosscheck.growth import with_growth

STEP = 1e-6


@dataclass(frozen=True)
class Terms:
    """A learner's quantities in each period, each a row times the plan's new capacity or flows."""

    driver: np.ndarray
    shed: np.ndarray
    paid: np.ndarray


class Problem:
    """Costs are totals, with the existing capacity's, in the plain model's unit of money."""

    def __init__(self, plain, technologies):
        plain = with_growth(plain, technologies)
        self.plain, self.learning = plain, LearningCost(plain.system, technologies)
        self.existing = np.zeros(len(plain.units))
        self.terms = {k: self._terms(k) for k in self.learning.learners}
        self.program = plain.program
        for k, terms in self.terms.items():
            if "max_experience" in k.t:
                row = terms.driver.sum(axis=0) / plain.system.power
                room = (k.t["max_experience"] - k.initial) / plain.system.power
                self.program = self.program.with_rows([row], -np.inf, room + row @ self.existing)
            for year, amount in k.t.get("min_experience", {}).items():
                p = np.searchsorted(plain.system.years, year)
                row = terms.driver[: p + 1].sum(axis=0)
                size = max(row.max(), plain.system.power)
                lacking = amount - k.unbuilt[p] + row @ self.existing
                self.program = self.program.with_rows([row / size], lacking / size, np.inf)
        used = [np.vstack([t.driver, t.shed, t.paid]).any(axis=0) for t in self.terms.values()]
        self.learns = np.any(used, axis=0)
        """Whether the learning cost depends on each column."""

    def levels(self, x):
        levels = {}
        for k, terms in self.terms.items():
            driven = terms.driver @ (x - self.existing)
            z = np.maximum.accumulate(driven - k.initial) if k.is_record else np.cumsum(driven)
            levels[k] = np.maximum(np.append(0.0, z), 0)
        return levels

    def cost(self, x):
        return float(self.program.cost @ x) + self._learning_cost(x)

    def violation(self, x):
        worst = [self.program.violation(x), *abs(x - x.round())[self.plain.is_integer]]
        for k, levels in self.levels(x).items():
            if k.edges is not None:
                worst += [abs(k.edges - z).min() / self.plain.system.power for z in levels]
        return float(np.max(worst))

    def slopes(self, x):
        """The least and the greatest one-sided derivative of the cost along each column."""
        here, slopes = self._learning_cost(x), np.zeros((2, len(x)))
        for column in np.flatnonzero(self.learns):
            for side, step in enumerate((STEP, -STEP)):
                moved = x.copy()
                moved[column] += step if x[column] + step >= self.existing[column] else STEP
                change = self._learning_cost(moved) - here
                slopes[side, column] = change / (moved[column] - x[column])
        return self.program.cost + np.sort(slopes, axis=0)

    def around(self, x, radius):
        """The LP in which learning columns move this far, but integers and packages stay."""
        reach = np.where(self.learns, radius, np.inf)
        centre = np.clip(x, self.program.lower, self.program.upper)
        lower = np.maximum(self.program.lower, centre - reach)
        upper = np.minimum(self.program.upper, centre + reach)
        lower, upper = (np.where(self.plain.is_integer, x.round(), side) for side in (lower, upper))
        program = replace(self.program, lower=lower, upper=upper)
        for k, levels in self.levels(x).items():
            if k.edges is not None:
                rows = self.terms[k].driver / self.plain.system.power
                bought = np.diff([k.edges[abs(k.edges - z).argmin()] for z in levels])
                fixed = bought / self.plain.system.power + rows @ self.existing
                program = program.with_rows(rows, fixed, fixed)
        return program

    def exact_plan_near(self, x, radius=1e-4):
        """A vertex near this plan that is feasible to rounding, or None."""
        program = replace(self.around(x, radius), cost=self.slopes(x).mean(axis=0))
        found = program.solve()
        return found if found is not None and self.violation(found) < 1e-10 else None

    def _learning_cost(self, x):
        levels, new, total = self.levels(x), x - self.existing, 0.0
        for k, terms in self.terms.items():
            total -= terms.shed.sum(axis=0) @ new
            for p in np.flatnonzero(paid := terms.paid @ new):
                total += paid[p] * self.learning.factor(k, p, levels)
        return float(total)

    def _terms(self, k):
        plain = self.plain
        terms = Terms(*np.zeros((3, len(k.periods), len(plain.units))))
        for asset, p, shed, paid in k.purchases():
            column = plain.capacity_column(asset)
            unit = plain.units[column]
            self.existing[column] = asset.existing / unit
            terms.shed[p, column] = shed * unit / plain.money
            terms.paid[p, column] = paid * unit / plain.money
            terms.driver[p, column] = 0 if k.is_output else k.coupling(asset) * unit
        spans = [*np.diff(plain.system.years), plain.system.last_span]
        for asset in k.members if k.is_output else ():
            flow = "p_dispatch" if asset.component == "StorageUnit" else "p"
            for snapshot, column in enumerate(
                plain.columns(f"{asset.component}-{flow}", asset.name)
            ):
                if column >= 0:
                    energy = plain.units[column] * plain.system.hours[snapshot]
                    energy *= 1 if k.is_record else spans[snapshot // 2]
                    terms.driver[snapshot // 2, column] = k.coupling(asset) * energy
        return terms
