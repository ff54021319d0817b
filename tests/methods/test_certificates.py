"""Bounds from inexact duals, rays and reduced costs, against SciPy and against sampling."""

import os
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import linprog
from toy import Toy, random_extended_toy, vintages

from pypsa_learning.formulation.program import Box, Program, Writer
from pypsa_learning.methods.problem import Problem
from pypsa_learning.methods.proof.dual_repair import proven_bound
from pypsa_learning.methods.proof.envelope import envelope, shortfalls
from pypsa_learning.methods.proof.relaxation import _relaxed
from pypsa_learning.methods.proof.tightening import reduce_ranges
from pypsa_learning.solvers.highs import SmallLpSolver
from pypsa_learning.solvers.interface import Outcome, proves_infeasible

SEEDS = st.integers(0, 10_000)


def covering_lp(seed):
    """No column has an upper bound, and their sizes span ten orders of magnitude."""
    random = np.random.default_rng(seed)
    matrix, needs = random.uniform(0.1, 1, (4, 7)), random.uniform(1, 5, 4)
    cost, units = random.uniform(1, 3, 7), 10.0 ** random.integers(-5, 5, 7)
    solved = linprog(cost, -matrix, -needs)
    program = Program(
        sparse.csr_array(matrix * units),
        row_lower=needs,
        row_upper=np.full(4, np.inf),
        lower=np.zeros(7),
        upper=np.full(7, np.inf),
        cost=cost * units,
        kind=np.zeros(7, dtype=np.int32),
    )
    return program, solved.x / units, -solved.ineqlin.marginals, solved.fun


@settings(max_examples=60)
@given(SEEDS, st.sampled_from([1e-8, 1e-5, 1e-2, 1]))
def test_inexact_duals_prove_a_true_bound_without_bounds_on_the_columns(seed, error):
    program, primal, duals, optimum = covering_lp(seed)
    noisy = duals + error * np.random.default_rng(seed).normal(size=4)
    bound = proven_bound(Outcome("optimal", 0 * primal, noisy), program)
    assert bound <= optimum * (1 + 1e-9)
    assert bound == -np.inf or bound >= optimum - 1e3 * error


def test_such_duals_are_repaired_and_not_just_given_up():
    program, primal, duals, optimum = covering_lp(1)
    outcome = Outcome("optimal", primal, duals * (1 + 1e-6))
    assert outcome.lower_bound(program) == -np.inf
    assert proven_bound(outcome, program) == pytest.approx(optimum, 1e-5)


@settings(max_examples=40)
@given(SEEDS)
def test_no_ray_proves_a_feasible_lp_infeasible(seed):
    program = covering_lp(seed)[0]
    assert not proves_infeasible(program, np.random.default_rng(seed).normal(size=4))
    assert proves_infeasible(replace(program, upper=np.full(7, 1e-7)), np.ones(4))


@pytest.mark.parametrize("condition", ["infeasible", "time_limit", "unknown"])
def test_a_verdict_on_an_lp_is_no_certificate(condition):
    assert Outcome(condition).lower_bound(covering_lp(0)[0]) == -np.inf


@cache
def model_of(seed):
    return random_extended_toy(seed).membership().cost_model


def states_in_order(model, random, count):
    """States that could be built, each above the last."""
    built = random.exponential(8, (count, *model.size)) * (
        random.random((count, *model.size)) < 0.7
    )
    drivers = np.sort([model.driver_of(b) for b in built], axis=0)
    return np.stack([drivers, np.sort(random.exponential(8, built.shape), axis=0)], axis=1)


def problem_of(model, random):
    """Nothing but the state, in any units and in any order of columns."""
    shape = (2, *model.size)
    writer = Writer(shared=0)
    columns = random.permutation(writer.columns(np.prod(shape))).reshape(shape)
    return Problem(writer.program(), columns, 2.0 ** random.integers(-3, 4, shape), model)


@pytest.mark.ci_cases(4)
@pytest.mark.parametrize("seed", range(int(os.environ.get("SEEDS", 8))))
def test_the_lp_of_a_box_and_its_duals_keep_every_state_below_the_cutoff(seed):
    """With a linear rest, the cost of a state is known."""
    random, model = np.random.default_rng(seed), model_of(seed)
    problem = problem_of(model, random)
    for _ in range(6):
        lower, *states, upper = states_in_order(model, random, 12)
        box = Box(lower * random.integers(2), upper)
        prices = -model.gradient(states[5]) * random.uniform(0.7, 1.3, lower.shape)
        below = envelope(model, box)
        program = problem.relaxed(box, below)
        program = problem.priced(prices, program)
        relaxed = _relaxed(problem, program, SmallLpSolver().solve(program), below)
        for state in states:
            cost = model.cost(state) + (prices * state).sum()
            missed = sum(part.sum() for part in shortfalls(model, below, state))
            fixed = problem.within(program, Box(state, state))
            at_state = fixed.objective(SmallLpSolver().solve(fixed).primal)
            assert at_state == pytest.approx(cost - missed, abs=1e-5)
            assert relaxed.bound - 1e-7 <= at_state <= cost + 1e-7
            kept = reduce_ranges(model, box, relaxed, cost + 1e-6)
            assert ((kept.box.lower <= state + 1e-9) & (state <= kept.box.upper + 1e-9)).all()
            assert not ((kept.hole.lower < state) & (state < kept.hole.upper)).any()


@pytest.mark.parametrize("most", [100, np.inf])
def test_what_is_built_early_is_paid_in_full_however_wide_the_later_range(most):
    curve = {"solar": {"learning_rate": 0.3, "initial_experience": 1}}
    model = (
        Toy([2020, 2030], [1, 1], [1, 1], vintages([2020, 2030], 1), curve).membership().cost_model
    )
    state, upper = np.array([[[[5.0, 5]], [[0, 0]]], [[[5, most]], [[0, 0]]]])
    missed, _ = shortfalls(model, envelope(model, Box(0 * state, upper)), state)
    np.testing.assert_allclose(missed, 0, atol=1e-12)
