"""Seeded sequences of calls on one network, each held against a cold solve by the judge."""

import copy
import functools
import itertools
import logging
import math
import pickle
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import pypsa

from crosscheck import product, scip
from crosscheck.course import Course
from crosscheck.plain import PlainModel
from crosscheck.studies import (
    METHODS,
    Study,
    random_options,
    random_technologies,
)
from crosscheck.systems import Dice, random_system
from crosscheck.verdict import BOUND, COST, FEASIBILITY, SCIP_NODES, Verdict

logger = logging.getLogger(__name__)

STEPS = 7
SEQUENCES_PER_SYSTEM = 20
# SCIP's bound has the error of its Gauss rule, as a fraction of the cost.
LEAST_COST = 5e-4
SLACK = 0.05
# These tie the periods together in plain PyPSA's model, which could then not be cut into them.
_TYING = {"growth limits", "zero weights", "a small bus", "a snapshot of weight zero"}


class Finding(Exception):
    """A check's name, and its evidence."""


class LeastCost(NamedTuple):
    window: range
    inputs: str
    cost: float


@functools.lru_cache(maxsize=2)
def whole_model(number):
    for seed in itertools.count(1_000_000 + 1000 * number):
        system = random_system(seed)
        stated = [attributes for _, _, attributes in system.components]
        is_tied = system.features & _TYING or any(
            own.get("committable") or any("cyclic" in key and not own[key] for key in own)
            for own in stated
        )
        # Each further kind of component makes PyPSA's build a third slower.
        kinds = {component for component, _, _ in system.components} - {"GlobalConstraint"}
        is_quick = number % 3 == 0 or kinds == {"Bus", "Carrier", "Load", "Generator"}
        if len(system.years) > 1 and is_quick and not is_tied:
            break
    return PlainModel(system)


def judge_sequence(seed, nodes=SCIP_NODES, without=(), time_limit=None):
    """`time_limit` is in seconds, for each solve of the product."""
    start = time.process_time()
    with TemporaryDirectory() as folder, product.models_reused():
        sequence = Sequence(seed, Path(folder), nodes, without, time_limit)
        verdict = sequence.verdict
        try:
            sequence.run()
            verdict.condition = "finished"
        except Finding as finding:
            verdict.findings[finding.args[0]] = f"{finding.args[1]}, after {sequence.story}"
        except Exception as error:
            logger.exception("The sequence raised an error")
            verdict.findings["error"] = f"{type(error).__name__}: {error}, after {sequence.story}"
    verdict.features = sorted({*verdict.features, *sequence.options})
    verdict.figures["product_cpu"] = time.process_time() - start - verdict.figures["judge_cpu"]
    return verdict


class Sequence:
    """`n` is the user's network, and `course` what the judge knows to be true of it."""

    def __init__(self, seed, folder, nodes, without, time_limit):
        self.limit = {"time_limit": time_limit} if time_limit else {}
        self.dice, self.folder, self.nodes = Dice(7, seed), folder, nodes
        whole = whole_model(seed // SEQUENCES_PER_SYSTEM)
        technologies = random_technologies(seed, Dice(8, seed), whole.system, without)
        study = Study(seed, whole.system, technologies, {}, "simplex")
        self.course, self.count = Course(whole, technologies), len(whole.system.years)
        figures = dict.fromkeys(("judge_cpu", "checked", "confirmed"), 0)
        self.verdict = Verdict(seed, "sequence", "simplex", study.features, figures=figures)
        self.story, self.options, self._optima = [], {}, {}
        self.solved = None
        """The periods of the plan that the network holds, unless it was changed since."""
        self.least = None
        """The periods, the inputs and the cost of the last solve for the least cost."""
        logger.debug("%s\n%s", technologies, whole.system)
        last = self.dice.pick(0, *[self.count - 1] * 3)
        self.n = pickle.loads(whole.unbuilt)
        if not last:
            self.n = self._network(range(1), is_flat=True)
            self.n.learning.year = whole.system.years[0]
        product.add_technologies(self.n, study.stated)

    def run(self):
        self.change_options()
        for _ in range(STEPS):
            step = self.dice.pick(*self._possible())
            self.verdict.features.append(step.__name__)
            step()
        if self.solved is None:
            self.solve()

    def _possible(self):
        steps = [self.edit, self.change_parameter, self.change_options, self.copy, self.reload]
        steps += [self.sweep, self.resume, *[self.solve] * (1 if self.solved else 5)]
        steps += [self.solve_with_outlook, *[self.solve_near_optimum] * 3 * bool(self.least)]
        if self.solved is None:
            return [*steps, self.solve_myopic, self.solve_with_outlook]
        can_fix = self.course.settled < min(self.solved[-1] + 1, self.course.periods[-1])
        return (
            steps + [self.fix] * 7 * can_fix + [self.chain] * 7 * (self.solved[-1] + 1 < self.count)
        )

    def _tell(self, *what):
        self.story.append(" ".join(map(str, what)))
        logger.debug("--- %s", self.story[-1])

    # Steps that solve.

    def solve(self, window=None, **options):
        window = window or self._window()
        self._tell("solve", list(window), *options, options.get("method", ""))
        status = self.n.optimize(**self._arguments(window, **options))
        self._check_solve(window, status)
        if self.solved and "outlook" not in options:
            cost = self._total(self.course.problem(window), self.n.objective)
            self.least = LeastCost(window, self._inputs(), cost)

    def solve_with_outlook(self, window=None):
        """It is of the whole pathway as that first was, and only steers: all figures stay true."""
        outlook = pickle.loads(self.course.whole.unbuilt)
        product.add_technologies(outlook, self.course.technologies)
        learning = {"method": "sequential"} | self.limit
        arguments = {"multi_investment_periods": True, "solver_options": product.ONE_THREAD}
        outlook.optimize(learning=learning, **arguments)
        if outlook.learning.report is not None:
            self.solve(window, outlook=outlook)
            self.verdict.features += ["plan with an outlook"] * bool(self.solved)

    def solve_near_optimum(self):
        """From the last least cost, whatever has happened since."""
        course, window = self.course, self.least.window
        vintages = course.vintages(range(max(course.settled, window[0]), window.stop))
        if not vintages:
            return
        asset, sense = self.dice.pick(*vintages), self.dice.pick("min", "max")
        self._tell("near-optimal", list(window), sense, asset.name)
        goal = {"weights": {asset.component: {asset.nominal: {asset.name: 1}}}, "sense": sense}
        holds = self.least.inputs == self._inputs()
        try:
            status = self.n.optimize.optimize_mga(slack=SLACK, **goal, **self._arguments(window))
        except product.Refusal as error:
            if "needs the optimum" not in str(error) or (holds and self.solved):
                raise
            self.verdict.features.append("least cost refused")
            return
        if not holds:
            raise Finding("stale", "the least cost of other inputs was used")
        self.solved = None
        # What costs nothing may have no most.
        if status[0] == "ok":
            self._check_near_optimum(window)
            self.verdict.features.append("near-optimal plan")

    def _inputs(self):
        course = self.course
        return repr((course.settled, course.system, course.technologies))

    def solve_myopic(self):
        window = self._window()
        self._tell("myopic", list(window))
        status = self.n.learning.optimize_myopic(**self._arguments(window))
        # Without foresight, a run may build itself into a corner.
        if status[0] == "ok":
            self._check_solve(window, status)

    def resume(self):
        """From whatever the one checkpoint holds, which may be of another problem by now."""
        window, path = self._window(), self.folder / "checkpoint"
        if self.dice.chance(0.6):
            rough = self.dice.pick({"method": "sequential"}, {"gap": 0.3}, {})
            self.solve(window, checkpoint=path, **rough)
        start = {"start": self.n} if self.solved and self.dice.chance(0.3) else {}
        self.solve(window, checkpoint=path, **start)

    def sweep(self):
        """Into the one folder, whose cases may be of another problem by now."""
        window, (name, t) = self._window(), next(iter(self.course.technologies.items()))
        rates = [t["learning_rate"], _lower_rate(t)][: self.dice.pick(1, 1, 2)]
        self._tell("sweep", list(window), name, rates)
        cases = [{f"{name}.learning_rate": rate} for rate in rates]
        try:
            dataset = product.sweep(self.n, cases, self.folder / "cases", self._arguments(window))
        except product.Refusal as error:
            # A chain can reach a year in which only the backup stands. That is rightly refused.
            if self.course.vintages(self.course.periods) or "active member" not in str(error):
                raise
            return
        for case, rate in enumerate(rates):
            course = copy.copy(self.course)
            course.technologies = course.technologies | {name: t | {"learning_rate": rate}}
            found = {
                key: dataset[key][case].item() for key in ("objective", "lower_bound", "error")
            }
            if found["error"] and not found["error"].startswith("no plan"):
                raise Finding("error", found["error"])
            if "no member" not in found["error"]:
                self._check_case(course, window, name, found["objective"], found["lower_bound"])

    def _check_case(self, course, window, name, *figures):
        """A case holds no plan that could show SCIP's bound to be false, but a solve does."""
        try:
            self._check_figures(course, window, *figures)
        except Finding:
            n = _without_solver(self.n).copy()
            n.learning.add(name, **course.technologies[name], overwrite=True)
            n.optimize(**self._arguments(window))
            self._check_figures(course, window, *figures, course.problem(window).plain.plan_in(n))

    def _window(self):
        course = self.course
        first, last = course.settled, self.dice.pick(*range(course.settled, course.periods.stop))
        # The manual says that these treat a purchase otherwise if its period is solved again.
        inexact = {"forgetting", "from_year", "packages"}
        is_exact = not any(inexact & set(t) for t in course.technologies.values())
        if is_exact and self.dice.chance(0.35):
            first = course.periods[0]
        return range(first, (last if self.dice.chance(0.75) else course.periods[-1]) + 1)

    def _arguments(self, window, **options):
        arguments = {
            "learning": self.options | options | self.limit,
            "solver_options": product.ONE_THREAD,
            "multi_investment_periods": not self.course.is_flat,
        }
        if window != self.course.periods:
            years = [self.course.system.years[p] for p in window]
            arguments["snapshots"] = self.n.snapshots[self.n.snapshots.isin(years, "period")]
        return arguments

    # Steps that change the network.

    def fix(self):
        course, by_bounds = self.course, self.dice.chance(0.3)
        last = self.dice.pick(*range(course.settled, min(self.solved.stop, course.periods[-1])))
        self._tell("fix up to", last, "by bounds" * by_bounds)
        for asset in course.vintages(range(course.settled, last + 1)):
            static, nominal = self.n.c[asset.component].static, asset.nominal
            columns = [nominal, f"{nominal}_min", f"{nominal}_max"][: 3 if by_bounds else 1]
            static.loc[asset.name, columns] = course.capacity(asset)
            static.loc[asset.name, f"{nominal}_extendable"] = by_bounds
            static.loc[asset.name, f"{nominal}_mod"] = 0.0
        course.settled, self.solved = last + 1, None

    def chain(self):
        course, is_flat = self.course, self.dice.chance(0.6)
        course.settled = first = self.solved.stop
        last = first if is_flat else self.dice.pick(*range(first, self.count))
        self._tell("chain to", first, "without periods" if is_flat else f"to {last}")
        previous, self.n = self.n, self._network(range(first, last + 1), is_flat)
        self.n.learning.continue_from(
            previous, year=course.system.years[first] if is_flat else None
        )
        self.solved = self.least = None

    def _network(self, periods, is_flat):
        """A CO2 cap is on all years of the last period, and a network without periods has one."""
        n, system = self.course.network(periods, is_flat), self.course.system
        caps = n.c.global_constraints.static
        if periods[-1] < self.count - 1:
            n.remove("GlobalConstraint", caps.index)
        elif is_flat:
            caps["constant"], caps["investment_period"] = (
                caps["constant"] / system.last_span,
                np.nan,
            )
        return n

    def edit(self):
        course, factor = self.course, self.dice.pick(0.7, 1.2)
        what = self.dice.pick("demand", "fuel", "potential", "cost")
        asset = self.dice.pick(
            *course.vintages(range(course.settled, course.periods.stop)) or [None]
        )
        self._tell("edit", what, factor, asset and asset.name)
        if what == "demand":
            course.demand *= factor
            self._scale("Load", None, "p_set", factor)
        elif what == "fuel" or asset is None:
            course.fuel_price *= factor
            self._scale("Generator", "gas", "marginal_cost", factor)
        elif what == "potential" or course.system.has_overnight_costs:
            key = f"{asset.nominal}_max"
            most = min(0.5 * factor * course.system.power, self._stated(asset)[key])
            course.most[asset.name] = most
            self._set(asset, key, most)
        else:
            asset.cost *= 1.3
            self._set(asset, "capital_cost", asset.cost)
        self.solved = None

    def _stated(self, asset):
        return next(own for _, name, own in self.course.system.components if name == asset.name)

    def _set(self, asset, key, value):
        self.n.c[asset.component].static.loc[asset.name, key] = self._stated(asset)[key] = value

    def _scale(self, component, only, key, factor):
        for kind, name, attributes in self.course.system.components:
            if kind == component and only in (None, name):
                attributes[key] = tuple(factor * value for value in attributes[key])
                self.n.c[component].dynamic[key][name] *= factor

    def change_parameter(self):
        name, t = self.dice.pick(*self.course.technologies.items())
        change = self.dice.pick({"learning_rate": _lower_rate(t)}, {"trend": 0.01}, {})
        self._tell("add again", name, change)
        t |= change
        self.n.learning.add(name, **t, overwrite=True)
        self.solved = self.least = None

    def change_options(self):
        self.options = random_options(self.dice, self.dice.pick(*METHODS))
        self.options["gap"] = max(self.options["gap"], 1e-3)
        self.options |= {"write_costs": True} if self.dice.chance(0.4) else {}
        self.verdict.features += [self.options["method"], *self.options]
        self._tell("options", self.options)

    # Steps that must change nothing.

    def copy(self):
        how = self.dice.pick("copy", "copy", "pickle")
        self._tell(how)
        n = _without_solver(self.n)
        self._go_on_with(n.copy() if how == "copy" else pickle.loads(pickle.dumps(n)))

    def reload(self):
        self._tell("save and load")
        self.n.export_to_netcdf(path := self.folder / f"{len(self.story)}.nc")
        n = pypsa.Network(path)
        # PyPSA finds these anew when it builds, which a reused model skips.
        n.remove("SubNetwork", n.c.sub_networks.static.index)
        self._go_on_with(n)

    def _go_on_with(self, n):
        before, self.n = self.n.learning, n
        if self.solved and not (
            n.learning.report == before.report and n.learning.results.equals(before.results)
        ):
            raise Finding("kept", "the report or the results have changed")

    # The checks.

    def _check_solve(self, window, status):
        course, self.solved = self.course, None
        if status[0] != "ok":
            self._check_figures(course, window, math.nan, None)
            return
        problem, report = course.problem(window), self.n.learning.report
        plan = problem.plain.plan_in(self.n)
        cost = self._total(problem, self.n.objective)
        size = max(abs(cost), 1e-6)
        _limit("feasibility", problem.violation(plan), FEASIBILITY)
        _limit("cost", abs(problem.cost(plan) - cost) / size, COST)
        bound = report and report.lower_bound
        self._check_figures(course, window, self.n.objective, bound, plan)
        # A mere dispatch of fixed members keeps the results that it finds, and hands nothing on.
        if report is None or report.method == "dispatch":
            return
        _limit("report", abs(self._total(problem, report.objective) - cost) / size, 1e-9)
        self._accept(problem, plan, window)

    def _check_near_optimum(self, window):
        course, problem = self.course, self.course.problem(window)
        plan = problem.plain.plan_in(self.n)
        _limit("feasibility", problem.violation(plan), FEASIBILITY)
        # The slack is also on what stands already, which cost at most twice its input.
        sunk = sum(
            2 * (asset.cost + asset.fom) * problem.plain.system.weight_of(asset) * capacity
            for asset in course.system.assets
            if (capacity := self._standing(asset))
        )
        least, size = self.least.cost, max(abs(self.least.cost), 1e-6)
        budget = least + SLACK * (least + sunk / problem.plain.money)
        _limit("budget", (problem.cost(plan) - budget) / size, 10 * COST)
        self._accept(problem, plan, window)

    def _standing(self, asset):
        if asset in self.course.vintages(range(self.course.settled)):
            return self.course.capacity(asset)
        return 0 if asset.extendable else asset.existing

    def _accept(self, problem, plan, window):
        """Later steps go on from this plan."""
        _check_experience(problem, plan, window, self.n.learning.results)
        if self.n.c.global_constraints.static["mu"].abs().max() > 0:
            self.verdict.features.append("binding CO2 cap")
        past = self.course.past
        self.course.past = np.where(problem.is_held, past, plan[: len(past)])
        self.solved = window

    @staticmethod
    def _total(problem, objective):
        return objective / problem.plain.money + problem.plain.constant

    def _check_figures(self, course, window, objective, bound, plan=None):
        start, problem = time.process_time(), course.problem(window)
        cost = self._total(problem, objective)
        size = max(abs(cost), 1e-6) if math.isfinite(cost) else 1.0
        if (state := course.state(window)) not in self._optima:
            self._optima[state] = _optimum(problem, size, self.nodes)
        least, best = self._optima[state]
        if plan is not None and cost < least - LEAST_COST * size:
            # Now and then SCIP's bound is false, which an exactly feasible plan below it shows.
            nearby = problem.exact_plan_near(plan)
            if nearby is not None and problem.cost(nearby) <= cost + LEAST_COST * size:
                least, best = self._optima[state] = -math.inf, problem.cost(nearby)
        logger.debug("Cost %s, where the optimum is from %s to %s", cost, least, best)
        figures = self.verdict.figures
        figures["judge_cpu"] += time.process_time() - start
        figures["checked"] += 1
        if math.isnan(cost):
            if math.isfinite(best):
                raise Finding("no plan", "but one exists")
            return
        if plan is None or math.isfinite(least):
            _limit("too cheap", (least - cost) / size, LEAST_COST)
        if bound is not None and math.isfinite(bound):
            _limit("bound", (self._total(problem, bound) - min(best, cost)) / size, BOUND)
        figures["confirmed"] += int(best - least <= 1e-3 * size)


def _without_solver(n):
    """A solver's own model can be neither copied nor pickled."""
    if n._model is not None:
        n.model.solver_model = None
    return n


def _optimum(problem, size, nodes):
    """SCIP's bound, and the exact cost of its plan."""
    answer = scip.solve(problem, size, 1e9, nodes, gap=2e-4)
    plans = [problem.exact_plan_near(plan, r) for plan in answer.plans[:1] for r in (1e-4, 1)]
    costs = [problem.cost(plan) for plan in plans if plan is not None]
    return min([answer.bound, *costs]), min(costs, default=math.inf)


def _check_experience(problem, plan, window, results):
    levels, years = problem.levels(plan), problem.plain.system.years
    for k, p in itertools.product(problem.learning.learners, window):
        if (row := (k.name, k.region or "global", years[p])) in results.index:
            found, right = results.at[row, "experience"], problem.learning.experience(k, p, levels)
            _limit("experience", abs(found - right) / max(right, k.system.power), 1e-6)


def _limit(check, figure, limit):
    if not figure <= limit:
        raise Finding(check, f"{figure:.3g} is above {limit:.3g}")


def _lower_rate(t):
    """Lower, so that no stage's rate is below it."""
    rate = t["learning_rate"]
    return round(0.6 * (max(rate) if isinstance(rate, dict) else rate), 4)
