"""Fixed vintages share their operation, with each other and with an extendable one."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from networks import assert_optimal, random_pathway

from pypsa_learning.formulation.program import Writer
from pypsa_learning.presolve.pipeline import Presolved
from pypsa_learning.presolve.reduction import LayoutWithFixed, Point
from pypsa_learning.solvers.highs import SmallLpSolver

HOURS = 4
NOMINAL = {"Generator": "p_nom", "Link": "p_nom", "StorageUnit": "p_nom", "Store": "e_nom"}


def brownfield(random, noise):
    """One bus with sites of three vintages, as PyPSA writes them, and the number of sites."""
    writer, known, costs, supplies = Writer(shared=0), [], {}, []
    sites = random.integers(1, 4)
    for site in range(sites):
        most = random.uniform(0.2, 1, HOURS) * (random.random(HOURS) > 0.2)
        least = most * random.choice([0, 0.1, -1])
        ramp, cost = random.choice([0.3, 2]), random.uniform(1, 9)
        for vintage in range(3):
            size, is_fixed = random.uniform(0.1, 3), vintage < 2 or random.random() < 0.3
            p = writer.columns(HOURS, -np.inf)
            capacity = -1 if is_fixed else writer.columns(1)[0]
            steps = (1, p[1:, None]), (-1, p[:-1, None])
            for terms, side, share in (
                ([(1, p[:, None])], "upper", most),
                ([(1, p[:, None])], "lower", least),
                (steps, "upper", np.full(HOURS - 1, ramp)),
            ):
                by_capacity = [] if is_fixed else [(-share[:, None], capacity)]
                writer.rows(*terms, *by_capacity, **{side: share * size * is_fixed})
            costs |= dict.fromkeys(p, cost + noise * random.random())
            costs |= {} if is_fixed else {capacity: random.uniform(3, 20)}
            fixed = (3 * site + vintage, size) if is_fixed else (-1, -1)
            known += [(column, capacity, hour, *fixed) for hour, column in enumerate(p)]
            supplies.append(p)
    shed, dumped = writer.columns(HOURS), writer.columns(HOURS)
    load = random.uniform(2, 9, HOURS)
    served = np.column_stack([*supplies, shed])
    writer.rows((1, served), (-1, dumped[:, None]), lower=load, upper=load)
    costs |= dict.fromkeys([*shed, *dumped], 50)
    program = writer.program().with_values(np.array(list(costs)), cost=list(costs.values()))
    parts, known = np.full((4, program.columns), -1.0), np.array(known)
    parts[:, known[:, 0].astype(int)] = known[:, 1:].T
    period = np.where(parts[1] >= 0, 0, -1)
    return program, LayoutWithFixed(period, *parts[:3].astype(int), parts[3]), sites


@settings(max_examples=settings().max_examples // 2)
@given(st.integers(0, 10**6), st.sampled_from([0, 1e-3]))
def test_a_pooled_solution_is_feasible_and_bounded_by_its_duals_in_the_unpooled_lp(seed, noise):
    program, layout, sites = brownfield(np.random.default_rng(seed), noise)
    presolved = Presolved(program, layout, 10, pool=True, level=True, careful=False)
    assert presolved.layout.operating.sum() == sites * HOURS
    found = SmallLpSolver().solve(presolved.program)
    reduced = presolved.program.reduced_costs(found.primal, found.duals)
    primal, _, duals = presolved.restore(Point(found.primal, reduced, found.duals))
    bound = presolved.program.objective(found.primal) * presolved.scaling.objective
    best = program.objective(SmallLpSolver().solve(program).primal)
    paid = bound + presolved.surcharge(found.primal) * presolved.scaling.objective
    assert program.admits(primal, 1e-9)
    assert paid == pytest.approx(program.objective(primal))
    assert bound - 1e-7 <= best <= paid + 1e-7 <= bound + 300 * noise + 1e-6
    np.testing.assert_allclose(program.reduced_costs(primal, duals)[layout.operating], 0, atol=1e-7)
    sides = np.where(np.isinf(program.row_upper), program.row_lower, program.row_upper)
    assert bound - 1e-7 <= duals @ sides <= best + 1e-7
    assert (duals[np.isinf(program.row_upper)] >= -1e-9).all()
    assert (duals[np.isinf(program.row_lower)] <= 1e-9).all()


@pytest.mark.slow
@pytest.mark.ci
def test_old_vintages_of_every_component_are_pooled_with_the_new_one():
    n, random = random_pathway(), np.random.default_rng(0)
    for component, nominal in NOMINAL.items():
        static = n.c[component].static
        old = static[f"{nominal}_extendable"] & (static["build_year"] < 2040)
        static.loc[old, nominal] = random.uniform(0.5, 3, old.sum())
        static.loc[old, [f"{nominal}_extendable", "lifetime"]] = False, 50.0
    n.optimize.create_model(multi_investment_periods=True)
    n.optimize.solve_model(learning={"method": "sequential", "pool_vintages": False})
    unpooled = n.objective
    n.optimize.solve_model(learning={"method": "sequential"}, assign_all_duals=True)
    assert n.objective == pytest.approx(unpooled, 1e-8)
    assert_optimal(n.model)
    # Five sites have 8 variables a snapshot for each vintage, and three of six vintages are spared.
    assert n.learning.report.variables - n.learning.report.presolved_variables == 8 * 4 * 3
    output = n.c.generators.dynamic["p"].loc[2040] / n.c.generators.static["p_nom_opt"]
    np.testing.assert_allclose(output["solar a-2020"], output["solar a-2030"], atol=1e-9)
