"""The exact cost and what is derived from it, on random mixtures of all parameters."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from toy import random_extended_toy

from pypsa_learning.curves.cost_model import DRIVER
from pypsa_learning.formulation.piecewise import Segmentation, in_units, piecewise_block
from pypsa_learning.formulation.program import Box
from pypsa_learning.methods.proof.envelope import envelope, shortfalls, term_curves
from pypsa_learning.methods.proof.relaxation import within_budget
from pypsa_learning.solvers.highs import HighsSolver
from pypsa_learning.solvers.interface import Request

# Between them, these hold every parameter in most pairings.
pytestmark = pytest.mark.parametrize("seed", [0, 2, 3, 4, 7, 8, 10, 12, 13, 18, 19, 21, 23, 26, 29])


class Study:
    def __init__(self, seed):
        self.toy = random_extended_toy(seed)
        self.membership = self.toy.membership()
        self.model, names = self.membership.cost_model, [p.name for p in self.toy.plants]
        self.plant = [names.index(name) for name in self.membership.purchases["name"]]
        self.most = np.array([plant.most for plant in self.toy.plants])

    def plan(self, random, scale=3):
        built = random.exponential(scale, len(self.most)) * (random.random(len(self.most)) < 0.8)
        return np.minimum(built, self.most)

    def state(self, built):
        return (self.membership.state_matrix @ built[self.plant]).reshape(2, *self.model.size)

    def box_around(self, state, random, width, endless=0.0):
        lower = state * (1 - np.minimum(width, 1) * random.random(state.shape))
        upper = state + width * random.exponential(1, state.shape)
        upper[random.random(state.shape) < endless] = np.inf
        return Box(lower, upper).propagated(self.model)


study_of = cache(Study)


def value_of(model, below, state):
    own = np.moveaxis(state, 1, 0)[term_curves(model)]
    planes = np.einsum("tjsp,tsp->tj", below.slopes, own) + below.levels
    lifted = below.lifts.at(state[0]).sum()
    return lifted + below.constant + (below.prices * state).sum() + planes.max(axis=1).sum()


@pytest.mark.quick_cases(6)
def test_the_cost_is_that_of_quadrature(seed):
    study, random = study_of(seed), np.random.default_rng(seed)
    unlimited = {name: t | {"max_experience": np.inf} for name, t in study.toy.technologies.items()}
    toy, plain = replace(study.toy, technologies=unlimited), replace(study.toy, technologies={})
    for _ in range(4):
        built = study.plan(random)
        replaced = study.membership.purchases["replaced"] @ built[study.plant]
        cost = plain.cost(built) - replaced + study.model.cost(study.state(built))
        assert cost == pytest.approx(toy.cost(built), 1e-7)


@pytest.mark.quick_cases(5)
def test_many_plans_at_once_cost_what_each_does(seed):
    study, random = study_of(seed), np.random.default_rng(seed)
    states = [study.state(study.plan(random)) for _ in range(4)]
    at_once = study.model.costs(np.stack(states, axis=1))
    np.testing.assert_allclose(at_once, [study.model.cost(state) for state in states], rtol=1e-12)


def test_marginal_prices_are_the_derivative(seed):
    study, random = study_of(seed), np.random.default_rng(seed)
    model, state = study.model, study.state(study.plan(random) + 0.3)
    steps = 1e-5 * np.eye(state.size).reshape(-1, *state.shape)
    slopes = [(model.cost(state + step) - model.cost(state - step)) / 2e-5 for step in steps]
    used = state.ravel() > 0
    np.testing.assert_allclose(
        model.gradient(state).ravel()[used], np.array(slopes)[used], rtol=1e-4, atol=1e-5
    )


def test_the_envelope_lies_below_the_cost_and_meets_it(seed):
    study, random = study_of(seed), np.random.default_rng(seed)
    model = study.model
    for width, endless in [(1e-6, 0), (0.3, 0), (10, 0), (10, 0.5), (1e6, 0), (1e6, 0.9)] * 3:
        state = study.state(study.plan(random))
        box = study.box_around(state, random, width, endless)
        assert (box.lower <= state + 1e-9).all()
        assert (state <= box.upper + 1e-9).all()
        below = envelope(model, box)
        errors, missed = (
            shortfalls(model, below, state),
            model.cost(state) - value_of(model, below, state),
        )
        assert np.min(errors) >= -1e-7
        assert np.sum(errors) == pytest.approx(missed, abs=1e-7)
        assert width > 1e-6 or missed < 1e-5 * (1 + model.cost(state))


def test_the_envelope_of_an_endless_box_is_never_negative(seed):
    study, random = study_of(seed), np.random.default_rng(seed)
    model, shape = study.model, (2, *study.model.size)
    below = envelope(model, Box(np.zeros(shape), np.full(shape, np.inf)))
    for scale in (1, 1e4, 1e9):
        assert value_of(model, below, study.state(study.plan(random, scale))) >= -1e-12 * scale


def test_a_budget_caps_the_state_but_cuts_off_no_plan_within_it(seed):
    study, random = study_of(seed), np.random.default_rng(seed)
    model, shape = study.model, (2, *study.model.size)
    for scale in (0.1, 10, 1e4):
        state = study.state(study.plan(random, scale))
        box = within_budget(model, Box(np.zeros(shape), np.full(shape, np.inf)), model.cost(state))
        assert (state <= box.upper * (1 + 1e-9)).all()
        # A site that is free in every period has no potential in its later ones.
        if all(plant.cost for plant in study.toy.plants) and scale <= 10:
            assert np.isfinite(box.upper[DRIVER]).all()


def test_the_milp_block_lies_below_the_cost_and_meets_it(seed):
    study, random = study_of(seed), np.random.default_rng(seed)
    model, count = study.model, study.model.size[0]
    for width in (20, 1e-3):
        state = study.state(study.plan(random))
        box = study.box_around(state, random, width)
        grids = Segmentation("auto", [3] * count, np.full(count, np.inf)).grids(model, box)
        block = in_units(piecewise_block(model, box, grids, False), np.ones(state.size + 1))
        block = block.with_values(np.arange(state.size), lower=state.ravel(), upper=state.ravel())
        block = block.with_values(np.array([state.size]), cost=1)
        least = HighsSolver(block, {}).solve(block, Request(mip_gap=1e-7)).primal[state.size]
        assert least <= model.cost(state) + 1e-5
        assert width > 1 or least == pytest.approx(model.cost(state), rel=1e-2, abs=1e-2)
