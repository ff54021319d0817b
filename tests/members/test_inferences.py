"""No effect without a cause: seeded judges of what is inferred about members and chains.

Each compares two ways to state the same study. Set INFERENCE_EXAMPLES to try more of them.
"""

import logging
import os

import numpy as np
import pandas as pd
import pypsa
import pytest
from toy import Plant, Toy

from pypsa_learning import LearningError, join_periods

YEARS = [2020, 2030, 2040]
SEEDS = range(int(os.environ.get("INFERENCE_EXAMPLES", 12)))
QUICK = {"learning": {"method": "sequential"}}
CURVE = {"learning_rate": 0.2, "initial_experience": 7}
PLACES = {
    "Generator": {"bus": "a"},
    "StorageUnit": {"bus": "a"},
    "Store": {"bus": "a"},
    "Link": {"bus0": "a", "bus1": "b"},
}


def two_buses(year=None):
    n = pypsa.Network()
    n.set_snapshots(range(2))
    n.add("Carrier", ["AC", "x", "fuel"])
    n.add("Bus", ["a", "b"])
    n.add("Load", "load", bus="a", p_set=5)
    n.add("Generator", "fuel", bus="a", carrier="fuel", p_nom=99, marginal_cost=50)
    n.learning.year = year
    return n


def add(n, component, name, size=0.0, cost=0.0, extendable=False, **attributes):
    nominal = "e_nom" if component == "Store" else "p_nom"
    sized = {nominal: size, f"{nominal}_extendable": extendable, "capital_cost": cost}
    n.add(component, name, carrier="x", **PLACES[component] | sized | attributes)


def inputs(component, varying):
    """The numbers of how an asset runs, by PyPSA's own list, with their defaults."""
    listed = pypsa.Network().c[component].defaults
    listed = listed[(listed["status"] != "Output") & (listed["varying"] == varying)]
    numbers = listed.loc[listed["typ"].isin([float, int]), "default"]
    about_size = numbers.index.str.contains("_nom|capital|overnight|discount|fom|year|lifetime")
    return numbers[~about_size & numbers.notna()].to_dict()


def readings(n, **parameters):
    """All that a user can see of how a network was read, or else why it was refused."""
    try:
        n.learning.add("x", **CURVE | parameters)
    except LearningError as error:
        return str(error)
    return n.learning.members.to_csv(), n.learning.ledger().to_csv()


@pytest.mark.slow
@pytest.mark.parametrize("component", PLACES)
def test_a_constant_series_is_its_number(component):
    for key, default in inputs(component, varying=True).items():
        for number, overruled in [(default, default), (0.0, -0.5), (-0.5, default)]:
            plain, in_time = two_buses(), two_buses()
            add(plain, component, "plant", cost=3, extendable=True, **{key: number})
            add(in_time, component, "plant", cost=3, extendable=True, **{key: overruled})
            in_time.c[component].dynamic[key]["plant"] = number
            by_output = {"driver": "output", "lag": 1} if component != "Store" else {}
            assert readings(in_time, **by_output) == readings(plain, **by_output), key
            if not key.endswith("_pu"):
                break


@pytest.mark.ci_cases(1)
@pytest.mark.parametrize("component", ["StorageUnit", "Generator", "Store", "Link"])
def test_a_series_of_defaults_is_none_in_a_join(component):
    def joined(with_series):
        networks = {year: two_buses() for year in YEARS[:2]}
        for year, n in networks.items():
            add(n, component, "plant", cost=2050 - year, extendable=True, lifetime=20)
            add(n, component, "fleet", size=year - 2010)
            for key, default in inputs(component, varying=True).items() if with_series else ():
                n.c[component].dynamic[key][["plant", "fleet"]] = default
        return readings(join_periods(networks))

    assert joined(with_series=True) == joined(with_series=False)


@pytest.mark.ci_cases(1)
@pytest.mark.parametrize("seed", SEEDS)
def test_a_change_in_how_a_fleet_runs_changes_none_of_its_experience(seed):
    random, component = np.random.default_rng(seed), list(PLACES)[(seed + 1) % len(PLACES)]
    options = inputs(component, varying=False) | inputs(component, varying=True)
    constant = [key for key in inputs(component, varying=False) if "sum" not in key]
    key = random.choice(list(options) if seed % 3 == 2 else constant)
    value = 1 + options[key] if np.isfinite(options[key]) else np.sign(options[key]) * 1e3
    sizes, changed = random.integers(1, 50, len(YEARS)).astype(float), random.integers(1, 3)
    sizes = np.sort(sizes) if seed < 4 else sizes
    networks = {year: two_buses(year) for year in YEARS}
    for period, n in enumerate(networks.values()):
        add(n, component, "fleet", sizes[period], **{key: value} if period >= changed else {})
    pathway = join_periods(networks)
    pathway.learning.add("x", **CURVE)
    added = pathway.learning.ledger().groupby("period")["experience"].sum()
    expected = [7, *np.diff(sizes).clip(min=0)]
    np.testing.assert_allclose(added.reindex(YEARS, fill_value=0), expected, err_msg=key)


@pytest.mark.slow
@pytest.mark.ci
def test_a_region_that_brings_all_its_experience_starts_its_curve_then():
    toy = Toy(YEARS, [0, 0, 0], [1] * 3, [Plant("A", 2020, 5), Plant("B", 2040, 5, country="B")])
    n = toy.network()
    n.add("Generator", "old", bus="A", carrier="solar", p_nom=1)
    n.add("Generator", "pilot", bus="B", carrier="solar", p_nom=2, build_year=2030)
    n.learning.add("solar", learning_rate=0.2, by="country", trend=0.01, lag=3)
    n.optimize(multi_investment_periods=True, **QUICK)
    np.testing.assert_allclose(n.learning.results["cost_factor"][3:], [1, 1, 0.99**10])
    n.c.generators.static.loc["B-2040", "build_year"] = 2020
    with pytest.raises(LearningError, match="no initial experience in 'B'"):
        n.optimize.create_model(multi_investment_periods=True)


class LateStudy:
    """Each site alone serves a demand of its own, so chain and pathway build the same."""

    SHAPES = (
        {"rest_of_world": {2020: 3, 2050: 60}},
        {"trend": 0.02},
        {"forgetting": 0.03},
        {"lag": 2},
        {"from_year": 2030},
        {"research": {2020: 1, 2040: 3}, "research_rate": 0.1},
        {"growth_costs": {0.05: 0.5}, "growth_seed": 0.1},
    )

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        late = {"site": ("A", "solar"), "region": ("B", "solar"), "technology": ("A", "wind")}
        kind = list(late)[(seed + 1) % 3]
        self.sites = {"first": ("A", "solar", 0), kind: (*late[kind], random.integers(1, 3))}
        self.sites |= {k: (*late[k], 2) for k in late if k != kind and random.random() < 0.3}
        self.demand = random.uniform(2, 9, (len(YEARS), len(self.sites)))
        self.cost = random.uniform(5, 12, self.demand.shape)
        self.committed = random.uniform(1, 3, self.demand.shape) * (seed % 4 == 3)
        self.technologies = {}
        for name in dict.fromkeys(carrier for _, carrier, _ in self.sites.values()):
            self.technologies[name] = t = CURVE | {"by": "country"}
            for shape in self.SHAPES:
                t |= shape if random.random() < 0.4 else {}
        solar = self.technologies["solar"]
        if spillover := random.choice([0, 0.4, 1]):
            # A network cannot count the experience of a region that it does not know yet.
            solar |= {"regional_spillover": spillover, "initial_experience": {"A": 7}}
            self.committed[0] = 0
        if "wind" in self.technologies and random.random() < 0.5:
            self.technologies["wind"]["learns_from"] = {"solar": 0.5}

    def network(self, period):
        n, year = pypsa.Network(), YEARS[period]
        n.add("Carrier", ["AC", "solar", "wind"])
        for at, (site, (country, carrier, since)) in enumerate(self.sites.items()):
            if period < since:
                continue
            n.add("Bus", site, country=country)
            n.add("Load", site, bus=site, p_set=self.demand[period, at])
            plant = {"bus": site, "carrier": carrier, "build_year": year, "lifetime": 10}
            cost = self.cost[period, at]
            n.add("Generator", f"{site}-{year}", p_nom_extendable=True, capital_cost=cost, **plant)
            # One that never runs leaves the plan as it is.
            if size := self.committed[period, at]:
                n.add("Generator", f"pilot {site} {'xyz'[period]}", p_nom=size, p_max_pu=0, **plant)
            n.c.generators.static.loc[f"{site}-{year}", "p_nom_max"] = self.demand[period, at]
        return n

    def add_technologies(self, n):
        carriers = set(n.c.generators.static["carrier"]) - set(n.learning.technologies.index)
        for name in sorted(carriers):
            n.learning.add(name, **self.technologies[name])


@pytest.mark.ci_cases(1)
@pytest.mark.parametrize("seed", SEEDS)
def test_a_chain_and_a_pathway_agree_on_what_appears_late(seed):
    study, previous, chain = LateStudy(seed), None, []
    for period in range(len(YEARS)):
        n = study.network(period)
        if previous is not None:
            n.learning.continue_from(previous)
        study.add_technologies(n)
        n.optimize(**QUICK)
        previous = n
        chain.append(n.learning.results)
    pathway = join_periods({year: study.network(p) for p, year in enumerate(YEARS)})
    pathway.investment_period_weightings["objective"] = 1.0
    study.add_technologies(pathway)
    pathway.optimize(multi_investment_periods=True, **QUICK)
    columns = ["new_capacity", "experience", "cost_factor", "investment", "growth_cost"]
    chain = pd.concat(chain)[columns]
    found = pathway.learning.results.loc[chain.index, columns]
    pd.testing.assert_frame_equal(chain.iloc[:, :-1], found.iloc[:, :-1], rtol=1e-5)
    late = chain.index.get_level_values("period") == YEARS[-1]
    np.testing.assert_allclose(chain["growth_cost"][late], found["growth_cost"][late], atol=1e-5)


@pytest.mark.ci_cases(1)
@pytest.mark.parametrize("seed", SEEDS)
def test_free_assets_of_another_component_count_only_if_they_are_named(seed, caplog):
    random = np.random.default_rng(seed)
    paid, free = random.permutation(list(PLACES))[:2]
    plain, n = two_buses(), two_buses()
    for network in (plain, n):
        add(network, paid, "plant", cost=3, extendable=True)
        add(network, paid, "old plant", size=4)
    add(n, free, "feeder", size=9, extendable=seed % 2 == 0)
    assert readings(n, initial_experience=None) == readings(plain, initial_experience=None)
    with caplog.at_level(logging.WARNING):
        n.optimize.create_model()
    assert "'feeder'" in caplog.text
    assert f"'{free}:x'" in caplog.text
    for named in ({"members": ["x", f"{free}:x"]}, {"assets": ["*plant", "feeder"]}):
        n.learning.add("x", overwrite=True, **CURVE | named)
        assert "feeder" in n.learning.members.index.get_level_values("name")


@pytest.mark.ci_cases(1)
@pytest.mark.parametrize("seed", SEEDS)
def test_the_part_that_does_not_learn_is_not_lowered(seed):
    """A plant is a turbine, perhaps a tower, and a connection. The first two get cheaper."""
    random = np.random.default_rng(seed)
    turbine, tower = np.sort(random.uniform(50, 150, (2, len(YEARS))))[:, ::-1]
    connection = 90 + np.array([0, 0, 0] if seed % 4 else [0, 10, 30])
    if not seed % 4:
        turbine, tower = np.full((2, len(YEARS)), 100.0)
    coupling, flat = random.choice([1, 2]), CURVE | {"learning_rate": 0, "members": {"solar": 1}}
    amount = {"members": {"solar": coupling}, "capital_cost": turbine[0] / coupling}
    technologies, costs = {"turbine": flat | amount}, turbine + tower + connection
    if seed % 3 == 0:
        technologies["tower"] = flat | {"capital_cost": tower[0]}
    elif seed % 3 == 1:
        costs = turbine + connection
    else:
        tower, costs = (turbine + connection) / 3, (turbine + connection) * 4 / 3
        technologies["tower"] = flat | {"share": 0.25}
    plants = [Plant("wind", year, cost, 10) for year, cost in zip(YEARS, costs, strict=True)]
    n = Toy(YEARS, [1, 1, 1], [1e4] * 3, plants, technologies).solved(method="sequential")
    expected = turbine[0] + (seed % 3 != 1) * tower[0] + connection
    np.testing.assert_allclose(n.learning.costs()["paid_cost"], expected)
    assert n.objective == pytest.approx(expected.sum())
