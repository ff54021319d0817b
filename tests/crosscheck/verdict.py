"""Hold what the product says of a study against the judge's own statement of it."""

import functools
import logging
import math
import time
from dataclasses import dataclass, field, replace

import numpy as np
import pypsa
from scipy import sparse

from crosscheck import product, scip
from crosscheck.plain import PlainModel, Program
from crosscheck.problem import Problem
from crosscheck.studies import STUDIES_PER_SYSTEM
from crosscheck.systems import random_system

logger = logging.getLogger(__name__)

# All but the first are fractions of the total cost.
FEASIBILITY, COST, BOUND, QUADRATURE = 1e-5, 1e-6, 1e-7, 1e-4
EQUILIBRIUM, MEMBERS_EQUILIBRIUM, LOCAL, SUBSIDIES = 1e-3, 5e-3, 1e-3, 2e-3
# PyPSA-Eur's options ask the solver for no more than this.
LOOSE = 1e-4
BOOKS = 1e-4
HAS_WEIGHTED_STATISTICS = tuple(map(int, pypsa.__version__.split(".")[:2])) >= (1, 4)
SCIP_NODES = 400
# How far members move in the checks of optimality, in units of the load.
STEP = 0.1


@dataclass
class Verdict:
    """`findings` maps each check that failed to its evidence."""

    seed: int
    method: str
    path: str
    features: list
    condition: str = "error"
    bound: str = "absent"
    findings: dict = field(default_factory=dict)
    figures: dict = field(default_factory=dict)


@functools.lru_cache(maxsize=4)
def plain_model(system_seed):
    return PlainModel(random_system(system_seed))


def judge(study, time_limit=None, rebuild=False, nodes=SCIP_NODES):
    verdict = Verdict(study.seed, study.options["method"], study.path, study.features)
    plain = plain_model(study.seed // STUDIES_PER_SYSTEM)
    start = time.process_time()
    try:
        n, verdict.condition = product.solve(study, plain, time_limit, rebuild)
    except Exception as error:
        if isinstance(error, product.Refusal) and "cannot be met" in str(error):
            verdict.condition = "infeasible"
            _check_no_plan(verdict, Problem(plain, study.technologies), nodes)
        else:
            logger.exception("The product raised an error")
            verdict.findings["error"] = f"{type(error).__name__}: {error}"
        return verdict
    solved = time.process_time()
    problem = Problem(plain, study.technologies)
    if n.learning.report is None:
        _check_no_plan(verdict, problem, nodes)
    else:
        trial = Trial(verdict, study, problem, n)
        trial.run(nodes)
        trial.check_subsidies()
        trial.check_books()
    verdict.figures |= {"product_cpu": solved - start, "judge_cpu": time.process_time() - solved}
    return verdict


def _check_no_plan(verdict, problem, nodes):
    answer = scip.solve(problem, 1.0, 1e9, nodes)
    verdict.figures["scip_status"] = answer.status
    if any(problem.exact_plan_near(plan) is not None for plan in answer.plans):
        verdict.findings["no plan"] = f"it ended {verdict.condition!r}, but a plan exists"
    elif verdict.condition != "infeasible":
        verdict.findings["status"] = f"{verdict.condition!r}, where SCIP ends {answer.status!r}"


class Trial:
    """The checks of a study for which the product has a plan."""

    def __init__(self, verdict, study, problem, n):
        self.verdict, self.study, self.problem, self.n = verdict, study, problem, n
        self.report, self.plan = n.learning.report, problem.plain.plan_in(n)
        self.cost = self._total(self.report.objective)
        self.size = max(abs(self.cost), 1e-6)
        self.least_tolerance = LOOSE if study.path == "pypsa-eur" else 0.0

    def run(self, nodes):
        problem = self.problem
        logger.debug("The product's plan: %s", problem.plain.describe(self.plan))
        violation = problem.violation(self.plan)
        self._limit("feasibility", violation, max(FEASIBILITY, self.least_tolerance))
        if not math.isfinite(violation):
            return
        self._limit("cost", abs(problem.cost(self.plan) - self.cost) / self.size, COST)
        nearby = problem.exact_plan_near(self.plan)
        if nearby is not None:
            # A slightly negative flow at a huge price would make a plan look cheap.
            shortfall = (problem.cost(nearby) - self.cost) / self.size
            self._limit("too cheap", shortfall, LOOSE)
        self._check_report()
        self._check_bound([] if nearby is None else [nearby], nodes)
        self._check_prices()
        if (self.verdict.method, self.verdict.condition) == ("sequential", "optimal"):
            self._check_local_optimum()

    def check_subsidies(self):
        """The plan must be optimal in plain PyPSA's model at the decentralised network's costs."""
        problem, plain, study = self.problem, self.problem.plain, self.study
        has_packages = any(k.edges is not None for k in problem.terms)
        has_integers = has_packages or plain.is_integer.any()
        if not study.can_be_decentralised:
            return
        market = self.n.learning.decentralised()
        extra = plain_model(study.seed // STUDIES_PER_SYSTEM).extra_costs_in(market)
        cost = problem.program.cost + np.pad(extra, (0, len(self.plan) - len(extra)))
        best = replace(problem.around(self.plan, np.inf), cost=cost).solve()
        if best is None:
            self.verdict.findings["subsidies"] = "the decentralised network has no optimum"
            return
        # Loose LPs end a descent short of an optimum between corners, where the slope is not 0.
        limit = MEMBERS_EQUILIBRIUM if self.least_tolerance else SUBSIDIES
        self._limit("subsidies", cost @ (self.plan - best) / self.size, limit)
        if len(market.learning.technologies) and not has_integers:
            found = product.least_cost(market)
            off = math.inf if found is None else abs(found / plain.money - cost @ best)
            self._limit("limits kept", off / self.size, LOOSE)

    def check_books(self):
        """The parties' accounts, and PyPSA's statistics, must add up to the cost."""
        plain, system = self.problem.plain, self.study.system
        booked = -self.n.learning.accounts(by="country")["net"].sum() / plain.money
        self._limit("accounts", abs(booked - self.cost) / self.size, BOOKS)
        # Older versions of PyPSA give their statistics no period weights.
        if HAS_WEIGHTED_STATISTICS:
            fixed = [asset for asset in system.assets if not asset.extendable]
            sunk = sum((a.cost + a.fom) * a.existing * system.weight_of(a) for a in fixed)
            shown = self.n.statistics.system_cost(drop_zero=False, round=99).sum().sum()
            self._limit(
                "statistics", abs((shown - sunk) / plain.money - self.cost) / self.size, BOOKS
            )

    def _total(self, objective):
        return objective / self.problem.plain.money + self.problem.plain.constant

    def _limit(self, check, figure, limit):
        self.verdict.figures[check] = figure
        if not figure <= limit:
            self.verdict.findings[check] = f"{figure:.3g} is above {limit:.3g}"

    def _check_report(self):
        report, condition, findings = self.report, self.verdict.condition, self.verdict.findings
        if (report.objective, report.condition) != (self.n.objective, condition):
            findings["report"] = f"it differs from the network's {self.n.objective}, {condition!r}"
        if report.lower_bound is not None:
            gap = (self.cost - self._total(report.lower_bound)) / self.size
            self._limit("stated gap", abs(gap - report.gap), 1e-9)
        target, method = self.study.options["gap"], self.verdict.method
        self.verdict.figures |= {"gap": report.gap, "solves": report.solves}
        reached = report.gap is not None and report.gap <= target * (1 + 1e-6)
        if condition == "optimal" and method in ("auto", "global") and not reached:
            findings["status"] = f"'optimal' at a gap of {report.gap}, with {target} asked for"
        if condition != "optimal" and method != "auto":
            findings["unfinished"] = (
                f"{condition!r} at a gap of {report.gap}, of {target} asked for: {report.cause}"
            )

    def _check_bound(self, plans, nodes):
        problem, stated = self.problem, self.report.lower_bound
        bound = -math.inf if stated is None else self._total(stated)
        answer = scip.solve(problem, self.size, bound, nodes)
        figures = self.verdict.figures
        figures |= {"scip_status": answer.status, "scip_nodes": answer.nodes}
        plans += [
            problem.exact_plan_near(plan, radius)
            for plan in answer.plans[:1]
            for radius in (1e-4, 1)
        ]
        best = min((problem.cost(plan) for plan in plans if plan is not None), default=math.inf)
        for plan in answer.plans[:1]:
            logger.debug("SCIP's plan: %s", problem.plain.describe(plan))
        figures["above_best"] = (self.cost - best) / self.size
        figures["scip_gap"] = (self.cost - answer.bound) / self.size
        if stated is not None:
            self._limit("bound", (bound - min(best, self.cost)) / self.size, BOUND)
            # A bound of SCIP's that is above a checked plan confirms nothing.
            confirmed = (
                bound - QUADRATURE * self.size <= answer.bound <= best + QUADRATURE * self.size
            )
            self.verdict.bound = "confirmed" if confirmed else "not refuted"
            if "bound" in self.verdict.findings:
                self.verdict.bound = "refuted"

    def _check_prices(self):
        prices = self.problem.plain.prices_in(self.n)
        if not np.isfinite(list(prices.values())).all():
            self.verdict.findings["prices"] = "some are missing"
            return
        gain = functools.partial(forgone_profit, self.problem, self.plan)
        in_operation = gain(prices, 0.0)
        self._limit("prices", in_operation / self.size, EQUILIBRIUM)
        # An unpolished MILP plan is optimal on its chords only.
        if self.study.options.get("warm_start", True):
            # What a plan short of its optimum leaves to gain under any prices is not their fault.
            excess = gain(prices, STEP) - in_operation - gain({}, STEP)
            # These paths stop at about LOOSE of the cost, and prices are off by the root of that.
            is_loose = self.study.path in ("interior", "pypsa-eur")
            limit = 2 * math.sqrt(LOOSE) if is_loose else MEMBERS_EQUILIBRIUM
            self._limit("members' prices", excess / STEP / self.size, limit)

    def _check_local_optimum(self):
        moved = self.problem.exact_plan_near(self.plan, STEP)
        if moved is not None:
            self._limit("local optimum", (self.cost - self.problem.cost(moved)) / self.size, LOCAL)


def forgone_profit(problem, plan, prices, radius):
    """What all assets could gain by leaving the plan, if they traded freely at these prices.

    It is 0 for every set of equilibrium prices, however degenerate. Members pay their marginal
    costs, on either side of a kink. Their capacities move by at most `radius`, and all else by
    at most the load. A bus without a price keeps its balance.
    """
    program = problem.around(plan, radius)
    rows, duals = np.array(list(prices), dtype=int), np.array(list(prices.values()))
    down, up = problem.slopes(plan) - duals @ program.matrix[rows]
    kept = np.setdiff1d(np.arange(len(program.row_lower)), rows)
    matrix = program.matrix[kept]
    activity = matrix @ plan
    moves = Program(
        np.concatenate([up, -down]),
        np.zeros(2 * len(plan)),
        np.clip(np.concatenate([program.upper - plan, plan - program.lower]), 0, 1),
        sparse.hstack([matrix, -matrix], format="csr"),
        np.minimum(program.row_lower[kept] - activity, 0),
        np.maximum(program.row_upper[kept] - activity, 0),
    )
    best = moves.solve()
    if best is None:
        return math.nan
    gains = (-moves.cost * best).reshape(2, -1).sum(axis=0)
    logger.debug("Gains at the prices: %s", problem.plain.describe(gains, 1e-5))
    return float(gains.sum())
