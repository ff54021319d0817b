"""Bounds from inexact duals, rays and reduced costs, against SciPy and against sampling."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import linprog
from toy import random_toy

from pypsa_learning.formulation.box import Box
from pypsa_learning.formulation.program import Program
from pypsa_learning.methods.proof.dual_repair import proven_bound
from pypsa_learning.methods.proof.envelope import envelope, shortfalls
from pypsa_learning.methods.proof.relaxation import Relaxed
from pypsa_learning.methods.proof.tightening import reduce_ranges
from pypsa_learning.solvers.duality import proves_infeasible
from pypsa_learning.solvers.interface import Outcome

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


@settings(max_examples=12)
@given(SEEDS)
def test_range_reduction_keeps_every_state_below_the_cutoff(seed):
    """With a linear rest, the cost of a state is its reduced costs plus the envelope's error."""
    random, model = np.random.default_rng(seed), random_toy(seed).membership().cost_model
    for _ in range(10):
        lower, upper = np.sort(random.exponential(8, (2, 2, *model.size)).cumsum(-1), axis=0)
        box, reduced = Box(lower, upper), random.normal(size=lower.shape)
        below, cutoff = envelope(model, box), random.uniform(0.2, 5)
        kept = reduce_ranges(model, box, Relaxed(0.0, below, reduced=reduced), cutoff)
        best = np.where(reduced > 0, lower, upper)
        for _ in range(20):
            moved = random.random(lower.shape) < 2 / lower.size
            state = np.where(moved, random.uniform(lower, upper), best)
            error = sum(part.sum() for part in shortfalls(model, below, state))
            if (reduced * (state - best)).sum() + error < cutoff:
                assert ((kept.box.lower <= state) & (state <= kept.box.upper)).all()
                assert not ((kept.hole.lower < state) & (state < kept.hole.upper)).any()
