"""An independent judge of `optimize_adaptive`, on the small random studies of toy.py.

    python tests/adaptive_crosscheck.py 0 100    # the first seed, and how many

It prices each outcome by quadrature, holds the plan against the rule of who may know what, and
finds the best policy on a grid of capacities by backward induction. It uses none of the package.
"""

import itertools
import logging
import math
import sys
import warnings
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from toy import Toy, random_extended_toy, random_toy

GAP = 1e-4
MOST_PLANS = 300


@dataclass
class Case:
    toy: Toy
    revealed: dict
    levels: list
    """The capacities that each plant may have in the judge's policies."""

    def solve(self, **options):
        learning = {"method": "global", "gap": GAP} | options
        return self.toy.network().learning.optimize_adaptive(self.revealed, learning=learning)

    @cached_property
    def outcomes(self):
        """The rates by technology, and their probability."""
        chances = [self.toy.technologies[name]["learning_rate"].items() for name in self.revealed]
        return [
            (
                dict(zip(self.revealed, [r for r, _ in row], strict=True)),
                math.prod(p for _, p in row),
            )
            for row in itertools.product(*chances)
        ]

    def cost(self, rates, built):
        known = {
            name: stated | {"learning_rate": rates.get(name, stated["learning_rate"])}
            for name, stated in self.toy.technologies.items()
        }
        pace = sum(growth_cost(self.toy, name, built) for name in known)
        return replace(self.toy, technologies=known).cost(built) + pace

    def is_known(self, name, year, built):
        """For one plan, or for an array with the plants along its last axis."""
        trigger, stated = self.revealed[name], self.toy.technologies[name]
        if "year" in trigger:
            return np.full(np.shape(built)[:-1], year >= trigger["year"])
        counts = stated.get("members", {name: 1})
        factors = [counts.get(p.carrier, 0) * (p.year <= year) for p in self.toy.plants]
        own = initial_experience(self.toy, name) + np.dot(built, factors)
        return own >= trigger["experience"] * (1 - 1e-6)

    @cached_property
    def grid(self):
        """Every plan, with an axis for each period's choice; and each outcome's cost of it."""
        plants, years = self.toy.plants, self.toy.years
        order = np.argsort([plant.year for plant in plants], kind="stable")
        plans = np.array(list(itertools.product(*(self.levels[i] for i in order))), dtype=float)
        plans = plans[:, np.argsort(order)]
        sizes = [
            [len(x) for x, p in zip(self.levels, plants, strict=True) if p.year == y] for y in years
        ]
        shape = [math.prod(size) for size in sizes]
        costs = [[self.cost(rates, plan) for plan in plans] for rates, _ in self.outcomes]
        return plans.reshape(*shape, -1), np.reshape(costs, (-1, *shape))

    def optimum(self):
        """The least expected cost of a policy on the grid."""
        (plans, costs), years = self.grid, self.toy.years

        @cache
        def value(group, period, used):
            """By earlier choices, for outcomes that go together and have `used` these rates."""
            if period == len(years):
                return sum(self.outcomes[s][1] * costs[s] for s in group)
            later, so_far = value(group, period + 1, ()), plans
            for _ in years[period + 1 :]:
                so_far = so_far[..., 0, :]
            for name in used:
                later = np.where(self.is_known(name, years[period], so_far), later, np.inf)
            best = later.min(axis=-1)
            for name in self.revealed:
                rates = {s: self.outcomes[s][0][name] for s in group}
                parts = {tuple(s for s in group if rates[s] == rate) for rate in rates.values()}
                if len(parts) > 1:
                    apart = sum(value(part, period, (*used, name)) for part in parts)
                    best = np.minimum(best, apart)
            return best

        return float(value(tuple(range(len(self.outcomes))), 0, ()))

    def single(self):
        return float(np.tensordot([p for _, p in self.outcomes], self.grid[1], 1).min())

    def clairvoyant(self):
        return sum(p * cost.min() for (_, p), cost in zip(self.outcomes, self.grid[1], strict=True))

    def faults(self, plan, gap=GAP):
        """All that is wrong with a result."""
        built = [self.toy.built(n) for n in plan.networks]
        costs = [self.cost(rates, b) for (rates, _), b in zip(self.outcomes, built, strict=True)]
        expected, best = np.dot([p for _, p in self.outcomes], costs), self.optimum()
        bound, proven = (-math.inf, math.inf) if plan.gap is None else (plan.lower_bound, plan.gap)
        checks = {
            "an outcome's objective is not its cost": np.allclose(
                plan.outcomes["objective"], costs, 1e-6
            ),
            "expected_cost is not their mean": math.isclose(
                plan.expected_cost, expected, rel_tol=1e-6
            ),
            "it acts on a rate that it cannot know": self.keeps_to_what_it_knows(built),
            "a period of revelation is wrong": self.tells_its_revelations(plan.outcomes, built),
            f"the bound {bound} is above a policy of {best}": bound <= best * (1 + 1e-7),
            f"the gap is {proven}": proven <= gap,
        }
        return [fault for fault, holds in checks.items() if not holds]

    def keeps_to_what_it_knows(self, built):
        pairs = itertools.combinations(zip(self.outcomes, built, strict=True), 2)
        for (((rates, _), one), ((others, _), other)), year in itertools.product(
            pairs, self.toy.years
        ):
            telling = [name for name in rates if rates[name] != others[name]]
            decided = [plant.year <= year for plant in self.toy.plants]
            is_told = any(self.is_known(name, year, [one, other]).all() for name in telling)
            if not (is_told or np.allclose(one[decided], other[decided], atol=1e-7)):
                return False
        return True

    def tells_its_revelations(self, table, built):
        first = [
            [
                next((y for y in self.toy.years if self.is_known(name, y, b)), np.nan)
                for name in self.revealed
            ]
            for b in built
        ]
        told = table[[f"{name} revealed" for name in self.revealed]]
        return np.array_equal(told, first, equal_nan=True)


def growth_cost(toy, name, built):
    """The mark-up on one step of growth, or infinity beyond the limit. Periods last ten years."""
    stated, total = toy.technologies[name], 0.0
    counts, before = stated.get("members", {name: 1}), stated.get("growth_start")
    for year in toy.years if "growth_rate" in stated else ():
        new = [
            (p, b)
            for p, b in zip(toy.plants, built, strict=True)
            if p.year == year and p.carrier in counts
        ]
        yearly = sum(counts[p.carrier] * b for p, b in new) / 10
        price = min(p.cost * np.dot(toy.weights, toy.active(p)) / counts[p.carrier] for p, _ in new)
        rates = {stated["growth_rate"]: math.inf, **stated["growth_costs"]}
        for rate, markup in rates.items():
            beyond = yearly - (1 + rate) ** 10 * before - stated["growth_seed"]
            total += 10 * beyond * markup * price if beyond > 1e-7 else 0
        before = yearly
    return total


def initial_experience(toy, name):
    stated = toy.technologies[name]
    regions = {plant.country for plant in toy.plants} if stated.get("by") else [""]
    return len(regions) * stated["initial_experience"]


def random_case(seed):
    """Any mixture of the parameters, with one or two rates that a year or experience reveals."""
    toy = (random_extended_toy if seed % 2 else random_toy)(seed)
    random, revealed, amounts = np.random.default_rng([seed, 2]), {}, [0.0]

    def pick(*options):
        return options[random.integers(len(options))]

    for name, stated in list(toy.technologies.items())[: pick(1, 2, 2)]:
        top = min([0.45, *(stage["learning_rate"] for stage in stated.get("stages", []))])
        chances = pick({0: 0.5, 1: 0.5}, {0.2: 0.8, 1: 0.2}, {0: 0.3, 0.5: 0.3, 1: 0.4})
        stated["learning_rate"] = {top * part: chance for part, chance in chances.items()}
        if seed % 3 == 0 and not stated.get("by"):
            stated |= {"growth_rate": 0.15, "growth_start": pick(0.1, 0.4), "growth_seed": 0.3}
            stated["growth_costs"] = {pick(0, 0.05): pick(0.05, 0.3)}
        amounts.append(pick(1.0, 2.0, 5.0))
        coupling = stated.get("members", {}).get("solar", 1)
        by_experience = {"experience": initial_experience(toy, name) + coupling * amounts[-1]}
        revealed[name] = pick(by_experience, by_experience, {"year": pick(2020, 2025, 2030, 2040)})
    rests = [demand - amount for demand in toy.demand for amount in (*amounts, *toy.demand)]
    sizes = list(dict.fromkeys([*amounts, *toy.demand[::-1], *(r for r in rests[::-1] if r > 0)]))
    sizes = sizes[: int(MOST_PLANS ** (1 / len(toy.plants)))]
    levels = [sorted({min(size, plant.most) for size in sizes}) for plant in toy.plants]
    return at_a_telling_fuel_price(Case(toy, revealed, levels))


def at_a_telling_fuel_price(case):
    """At most prices, all outcomes would build the same. Take one at which knowing matters."""
    (plans, costs), toy = case.grid, case.toy
    supply = plans @ np.array([toy.active(plant) for plant in toy.plants])
    fuel = np.maximum(toy.demand - supply, 0) @ np.multiply(toy.weights, toy.fuel)

    def scaled(factor):
        other = replace(case, toy=replace(toy, fuel=[factor * price for price in toy.fuel]))
        other.grid = plans, costs + (factor - 1) * fuel
        return other

    def interest(other):
        known, adaptive, single = other.clairvoyant(), other.optimum(), other.single()
        return (min(adaptive - known, single - adaptive) + (single - known) / 20) / single

    return max(map(scaled, np.geomspace(0.2, 3, 40)), key=interest)


def main(first, count):
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore", FutureWarning)
    failed = 0
    for seed in range(first, first + count):
        case = random_case(seed)
        plan = case.solve(gap=1e-3, time_limit=60)
        faults = case.faults(plan, 1e-3)
        failed += bool(faults)
        found = f"{plan.expected_cost:.4f} in {plan.report.seconds:.1f} s"
        judged = f"{case.clairvoyant():.4f} <= {case.optimum():.4f} <= {case.single():.4f}"
        print(f"{seed}: {found}; on the grid {judged}; {', '.join(faults) or 'ok'}", flush=True)
    print(f"{failed} of {count} cases have faults.")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
