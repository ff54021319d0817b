"""`driver="cumulative_output"`, against costs that are worked out without the package."""

import itertools
import runpy
from dataclasses import dataclass

import numpy as np
import pytest
from networks import one_year
from toy import Plant, Toy, random_extended_toy

from pypsa_learning import LearningError, join_periods, sweep

YEARS = [2020, 2030, 2040]
CURVE = {"learning_rate": 0.25, "initial_experience": 15, "driver": "cumulative_output", "lag": 1}


@dataclass
class OutputToy(Toy):
    """Without a `dispatch`, all plants run at the same share of their capacity."""

    dispatch: np.ndarray = None

    def _own_build(self, members, built):
        by_output = [
            t.get("driver") == "cumulative_output"
            for (name, _), known in self._curves().items()
            for t in [self.technologies[name]]
            if known == members
        ]
        if not by_output[0]:
            return super()._own_build(members, built)
        dispatch = self.dispatch
        if dispatch is None:
            standing = np.array([self.active(plant) for plant in self.plants]).T * built
            used = np.minimum(self.demand / np.maximum(standing.sum(axis=1), 1e-12), 1)
            dispatch = standing * used[:, None]
        yearly = dispatch[:, list(members)] @ list(members.values())
        return np.append(0, 10 * yearly).cumsum()

    def cost_of(self, n):
        """Fuel covers what the plants do not, whether or not they stand idle."""
        dispatch = n.c.generators.dynamic["p"][[plant.name for plant in self.plants]].to_numpy()
        solved = OutputToy(**vars(self) | {"dispatch": dispatch})
        return solved.cost(self.built(n))


def study(**parameters):
    plants = [Plant("solar", year, 5.5, 10) for year in YEARS]
    return OutputToy(YEARS, [4, 10, 10], [4, 4, 4], plants, {"solar": CURVE | parameters})


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("method", ["auto", "global", "binary", "sos2"])
def test_every_method_finds_the_early_loss_that_pays(method):
    toy = study()
    n = toy.solved(method=method, gap=1e-4)
    assert n.objective == pytest.approx(toy.optimum(), rel=1e-6)
    np.testing.assert_allclose(n.learning.results["own_experience"], [55, 155, 255])
    assert n.learning.ledger()["experience"].sum() == pytest.approx(255)


@pytest.mark.ci_cases(1)
@pytest.mark.parametrize("seed", range(30))
def test_it_combines_with_all_other_parameters_and_its_bounds_hold(seed):
    toy = OutputToy(**vars(random_extended_toy(seed)))
    solar = toy.technologies["solar"]
    solar |= {"driver": "cumulative_output", "lag": 1 + (seed % 5 == 4)}
    solar |= {"initial_experience": 10 * solar["initial_experience"], "max_experience": 1e4}
    n = toy.solved(method=["global", "binary"][seed % 2], gap=0.01)
    assert n.objective == pytest.approx(toy.cost_of(n), rel=1e-6)
    levels = [[min(size, plant.most) for size in (0, 6, 16)] for plant in toy.plants]
    best = min(map(toy.cost, itertools.product(*levels)))
    assert (n.learning.report.lower_bound or 0) <= best * (1 + 1e-6)
    assert n.objective <= best * 1.0101
    dispatch = n.c.generators.dynamic["p"][[p.name for p in toy.plants if p.carrier == "solar"]]
    own = n.learning.results["own_experience"].unstack().loc["solar", toy.years[-1]]
    assert (own - solar["initial_experience"]).sum() == pytest.approx(10 * dispatch.sum().sum())


@pytest.mark.slow
@pytest.mark.parametrize("shape", [{}, {"forgetting": 0.02}], ids=str)
def test_limits_and_targets_speak_of_all_output_so_far(shape):
    limited = study(max_experience=200, **shape).solved(method="global", gap=1e-4)
    assert limited.learning.results["own_experience"].iloc[-1] == pytest.approx(200)

    def pushed(amount):
        toy = study(learning_rate=0.03, min_experience={2030: amount}, **shape)
        return toy.solved(method="global", gap=1e-6)

    slope = (pushed(80.1).objective - pushed(79.9).objective) / 0.2
    results = pushed(80).learning.results
    assert results["own_experience"].iloc[1] == pytest.approx(80)
    np.testing.assert_allclose(results["target_price"], [0, slope, 0], rtol=1e-4)


@pytest.mark.ci_cases(1)
@pytest.mark.parametrize("mode", ["optimize_myopic", "optimize_by_period"])
def test_the_modes_price_their_plans_on_it(mode):
    toy = study(min_experience={2020: 55})
    n = toy.network()
    getattr(n.learning, mode)()
    assert n.objective == pytest.approx(toy.cost([4, 10, 10]))


@pytest.mark.slow
def test_a_rate_can_be_revealed_by_it():
    toy = study(learning_rate={0.0: 0.5, 0.4: 0.5})
    revealed = {"solar": {"experience": 45}}
    plan = toy.network().learning.optimize_adaptive(revealed, learning={"gap": 1e-4})
    slow, fast = study(learning_rate=0), study(learning_rate=0.4)
    # Three units reveal the rate, and all that is built after them may depend on it.
    expected = (slow.cost([3, 0, 0]) + fast.cost([4, 10, 10])) / 2
    assert plan.expected_cost == pytest.approx(expected, rel=1e-3)


def horizons(years=(2020, 2025, 2040)):
    networks = {year: one_year(build_year=year, lifetime=5) for year in years}
    for n in networks.values():
        n.learning.remove("solar")
        n.c.generators.static.loc["solar", ["p_nom_max", "capital_cost"]] = 5, 1
    return networks


@pytest.mark.slow
def test_a_network_of_a_chain_produces_until_the_next():
    networks, previous, factors = horizons(), None, []
    for n in networks.values():
        if previous is None:
            n.learning.add("solar", **CURVE)
        else:
            n.learning.continue_from(previous)
        n.optimize(learning={"method": "sequential"})
        previous = n
        factors.append(n.learning.results["cost_factor"].item())
    # Five units yield 8 MWh a year, for 5 years and then for 15.
    expected = (np.array([15, 55, 175]) / 15) ** np.log2(0.75)
    np.testing.assert_allclose(factors, expected)
    pathway = join_periods(horizons())
    pathway.learning.add("solar", **CURVE)
    pathway.optimize(multi_investment_periods=True, learning={"method": "sequential"})
    np.testing.assert_allclose(pathway.learning.results["cost_factor"], expected)


@pytest.mark.slow
def test_regret_prices_other_plans_on_their_output():
    rates = [0.03, 0.25]
    found = sweep(study().network(), {"solar.learning_rate": rates}, regret=True, workers=1)
    plans = [0, 0, 0], [4, 10, 10]
    costs = np.array([[study(learning_rate=rate).cost(plan) for rate in rates] for plan in plans])
    np.testing.assert_allclose(found["regret"], costs - costs.diagonal(), atol=1e-5)


@pytest.mark.slow
@pytest.mark.ci
def test_such_a_chain_cannot_limit_it():
    first, second, _ = horizons().values()
    first.learning.add("solar", max_experience=99, **CURVE)
    first.optimize(learning={"method": "sequential"})
    with pytest.raises(LearningError, match=r"max_experience cannot be combined .* how many years"):
        second.learning.continue_from(first)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lag": 0}, "needs lag"),
        ({"initial_experience": None}, "all output so far"),
        ({"packages": [1]}, "packages cannot be combined with driver='cumulative_output'"),
    ],
)
def test_what_it_cannot_take_is_named(change, message):
    with pytest.raises(LearningError, match=message):
        study(**change).network()


@pytest.mark.slow
def test_tom_browns_example_costs_his_1020_billion(shared_data):
    brown, coal = runpy.run_path(str(shared_data / "brown" / "brown.py")), (15, 35)
    n = brown["network"](coal)
    curve = {"learning_rate": brown["RATE"], "initial_experience": 1, "floor": 35 / 150}
    n.learning.add("CSP", **CURVE | curve)
    n.optimize(multi_investment_periods=True, learning={"method": "sequential"})
    total = n.objective + brown["sunk"](coal)
    assert round(total) == 1020
    assert total == pytest.approx(brown["by_hand"](n, coal)[0])
