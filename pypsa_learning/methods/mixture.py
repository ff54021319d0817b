"""The cheapest convex combination of known plans: the master step of simplicial decomposition."""

from __future__ import annotations

import numpy as np
from scipy.optimize import minimize

from pypsa_learning.curves.curve import Array
from pypsa_learning.methods.problem import Plan, Problem


def best_mixture(problem: Problem, corners: list[Plan], size: float) -> Plan:
    """Never costlier than the best of the corners. `size` is a typical total cost."""
    program, model, count = problem.program, problem.model, len(corners)
    states = np.array([corner.state for corner in corners])
    linear = np.array([corner.primal @ program.cost + corner.surcharge for corner in corners])
    square = np.zeros((count, count))
    if program.hessian is not None:
        primals = np.array([corner.primal for corner in corners])
        square = primals @ (program.hessian @ primals.T)
    best = int(np.argmin([corner.cost for corner in corners]))
    linear -= linear[best]
    # Costs that all corners share, such as that of shed load, must not drown their differences.
    unit = max(min(model.cost(states[best]), size), 1e-6 * size)

    def cost_and_slope(weights: Array) -> tuple[float, Array]:
        state = np.tensordot(weights, states, 1)
        cost = (linear + square @ weights / 2) @ weights + model.cost(state)
        slope = linear + square @ weights + np.tensordot(states, model.gradient(state), 3)
        return float(cost / unit), slope / unit

    weights = minimize(
        cost_and_slope,
        np.eye(count)[best],
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * count,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1, "jac": np.ones_like},
        options={"ftol": 1e-14},
    ).x.clip(0)
    if not weights.sum() > 0:
        return corners[best]
    primal = sum(w * c.primal for w, c in zip(weights / weights.sum(), corners, strict=True))
    return min(corners[best], problem.plan_of(primal), key=lambda plan: plan.cost)
