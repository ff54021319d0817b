"""The problem stated for SCIP, which solves it to global optimality."""

import itertools
from dataclasses import dataclass

import numpy as np
from pyscipopt import SCIP_PARAMSETTING, Model, quicksum

# SCIP needs finite ranges. This is in units of the load, and plans stay far below it.
MOST_CAPACITY = 40.0
# Lowering a cost keeps SCIP's bound true, and its tolerances cannot handle higher ones.
MOST_COST = 1e4
PLAN_GAP = 0.01


@dataclass(frozen=True)
class Answer:
    status: str
    bound: float
    plans: list
    nodes: int


def solve(problem, unit, enough, nodes, gap=1e-5):
    """Search until the bound reaches `enough` and the plan is good. `unit` is about the cost."""
    model = Model()
    model.hideOutput()
    model.setHeuristics(SCIP_PARAMSETTING.FAST)
    model.setParams(
        {"limits/totalnodes": nodes, "limits/gap": gap, "limits/dual": max(enough / unit, -1e9)}
    )
    model.setParams({"nlp/disable": True, "separating/maxroundsroot": 20})
    x = _add_program(model, problem)
    linear = problem.program.cost - sum(t.shed.sum(axis=0) for t in problem.terms.values())
    constant = (problem.program.cost - linear) @ problem.existing
    objective = _dot(np.minimum(linear / unit, MOST_COST), x) + constant / unit
    model.setObjective(objective + _add_learning(model, problem, x, unit))
    model.optimize()
    if model.getStatus() == "duallimit":
        model.resetParam("limits/dual")
        model.setParam("limits/gap", PLAN_GAP)
        model.optimize()
    plans = [np.array([found[column] for column in x]) for found in model.getSols()[:2]]
    bound = model.getDualbound() * unit
    return Answer(model.getStatus(), bound, plans, model.getNTotalNodes())


def _dot(row, x):
    return quicksum(float(row[column]) * x[column] for column in np.flatnonzero(row))


def _finite(value):
    return float(value) if np.isfinite(value) else None


def _add_program(model, problem):
    program = problem.program
    upper = np.where(problem.learns, np.minimum(program.upper, MOST_CAPACITY), program.upper)
    kinds = np.where(problem.plain.is_integer, "I", "C")
    x = [
        model.addVar(lb=_finite(low), ub=_finite(high), vtype=kind)
        for low, high, kind in zip(program.lower, upper, kinds.tolist(), strict=True)
    ]
    rows = zip(program.matrix.toarray(), program.row_lower, program.row_upper, strict=True)
    for row, low, high in rows:
        if np.isfinite(low):
            model.addCons(_dot(row, x) >= low)
        if np.isfinite(high):
            model.addCons(_dot(row, x) <= high)
    return x


def _add_learning(model, problem, x, unit):
    new = [column - float(existing) for column, existing in zip(x, problem.existing, strict=True)]
    levels = {k: _add_levels(model, k, terms.driver, new) for k, terms in problem.terms.items()}
    learning, total = problem.learning, 0.0
    for k, terms in problem.terms.items():
        choices = [] if k.edges is None else _add_packages(model, k, levels[k])
        for p in np.flatnonzero(terms.paid.any(axis=1)):
            lowest = float(learning.range_paid(k, p, learning.nothing_built)[0])
            factor = model.addVar(lb=0, ub=float(k.curves[p].at(lowest)))
            if not k.pays_by_package:
                least = _add_mean(model, k.curves[p], lowest, *learning.range_paid(k, p, levels))
            else:
                least = quicksum(
                    learning.factor(k, p, {k: path}) * chosen for path, chosen in choices
                )
            model.addCons(factor >= least)
            spent, paid = model.addVar(), model.addVar()
            model.addCons(spent == _dot(terms.paid[p] / unit, new))
            model.addCons(paid >= spent * factor)
            total += paid
    return total


def _add_levels(model, k, driver, new):
    """z by period."""
    if not k.is_record:
        return [0.0, *itertools.accumulate(_dot(row, new) for row in driver)]
    size, levels = float(driver.max()), [0.0]
    for row in driver:
        rise, is_record = model.addVar(), model.addVar(vtype="B")
        excess = (_dot(row, new) - k.initial - levels[-1]) * (1 / size)
        most = MOST_CAPACITY * float(driver.sum(axis=1).max()) / size + k.initial / size
        model.addCons(rise >= excess)
        model.addCons(rise <= excess + most * (1 - is_record))
        model.addCons(rise <= most * is_record)
        levels.append(levels[-1] + size * rise)
    return levels


def _add_packages(model, k, levels):
    """One binary for each way to buy the packages over the periods."""
    paths = itertools.combinations_with_replacement(k.edges.tolist(), len(k.periods))
    choices = [((0.0, *path), model.addVar(vtype="B")) for path in paths]
    model.addCons(quicksum(chosen for _, chosen in choices) == 1)
    for p in k.periods:
        edge = quicksum(path[p + 1] * chosen for path, chosen in choices)
        model.addCons((levels[p + 1] - edge) * (1 / float(k.edges[1])) == 0)
    return choices


def _add_mean(model, curve, lowest, start, rise, growth):
    """Gauss's rule for the mean of m, which is a convex function of the plan."""
    own = _graded_rule(1 if np.isscalar(rise) else 6 if growth else 8)
    world = _graded_rule(5 if growth else 1)
    terms = []
    for (s, weight), (t, other) in itertools.product(own, world):
        r = start + s * rise + t * float(growth)
        terms.append(weight * other * _add_curve(model, curve, r, lowest))
    return quicksum(terms)


def _graded_rule(count):
    """Nodes and weights on [0, 1], dense near 0 where m is steep."""
    if count == 1:
        return [(0.0, 1.0)]
    nodes, weights = np.polynomial.legendre.leggauss(count)
    s = (nodes + 1) / 2
    return list(zip((s**3).tolist(), (1.5 * s**2 * weights).tolist(), strict=True))


def _add_curve(model, curve, r, lowest):
    if np.isscalar(r):
        return float(curve.at(r))
    ratio, total = model.addVar(lb=lowest), 0.0
    model.addCons(ratio == r)
    for branch in curve.branches:
        above = model.addVar()
        for factor, exponent in branch.laws:
            model.addCons(above >= (float(factor) * ratio**exponent if exponent else factor))
        total += branch.probability * (branch.floor + above)
    return total
