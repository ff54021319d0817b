"""Random networks that vary as people's do, held against plain PyPSA.

Each example has many sites, since a join costs the same for one site as for a hundred. Set
PYPSA_LEARNING_EXAMPLES to try more.
"""

import os

import numpy as np
import pandas as pd
import pypsa
import pytest
from horizons import QUIET, YEARS

from pypsa_learning import join_periods, pathway_differences

seeded = pytest.mark.parametrize("seed", range(int(os.environ.get("PYPSA_LEARNING_EXAMPLES", 1))))
NAMES = [
    ["{}"] * 3,
    ["{}-2030", "{}-2040", "{}-2050"],
    ["{}-2030", "{}", "{}"],
    ["2030 {}", "{} (2040)", "{}_2050"],
    ["{}_30", "{}_40", "{}_50"],
    ["DE_{}-2030", "DE {}-2040", "de {}"],
]
KINDS = {"Generator": "p_nom", "Link": "p_nom", "StorageUnit": "p_nom", "Store": "e_nom"}


def random_site(random, number, bus, one_period):
    """What each network says of it, where it is listed."""

    def pick(*choices):
        return choices[random.integers(len(choices))]

    def path(*choices):
        return [pick(*choices) for _ in YEARS] if pick(0, 1) else [pick(*choices)] * 3

    component, extendable = pick("Generator", "Generator", *KINDS), pick(True, True, False)
    nominal, word = KINDS[component], f"plant {chr(97 + number // 26)}{chr(97 + number % 26)}"
    lives = (np.nan, np.inf, 1, 10) + (() if one_period else (5, 15, 25, 40))
    ages = [[0] * 3, YEARS, [2030, 0, 0]] + ([] if one_period else [[2015] * 3, [2035] * 3])
    size = path(0, 0, 1, 3) if extendable else path(1, 2, 4)
    columns = {
        "name": [name.format(word) for name in pick(*NAMES)],
        "carrier": pick(word, "shared"),
        "build_year": pick(*ages),
        "lifetime": pick(*lives),
        "active": path(True, True, True, True, False),
        "marginal_cost": path(0.0, 1.0, 4.0),
        f"{nominal}_extendable": extendable,
        nominal: size,
    }
    if extendable:
        least = np.add(size, path(0, 0, 0, 1))
        columns[f"{nominal}_min"] = least
        columns[f"{nominal}_max"] = least + path(np.inf, 9, 4, 0)
        columns["capital_cost"] = pick(path(1.0, 3.0, 8.0), path(2.0, 5.0), 0.0)
        if not one_period:
            # A minimum that outlasts a lower maximum is refused.
            columns[f"{nominal}_max"] = np.maximum(columns[f"{nominal}_max"], max(least) + 1)
            columns[f"{nominal}_max"] *= np.where(least == 0, path(1, 1, 1, 0), 1)
            columns[f"{nominal}_max"] = np.nan_to_num(columns[f"{nominal}_max"], posinf=np.inf)
    columns |= {
        "Generator": {"bus": bus, "e_sum_max": pick(np.inf, np.inf, np.inf, path(2.0, 3.0))},
        "Link": {"bus0": "fuel", "bus1": bus, "efficiency": path(0.5, 0.8)},
        "StorageUnit": {"bus": bus, "max_hours": path(1, 2), "cyclic_state_of_charge": True},
        "Store": {"bus": bus, "e_cyclic": True, "standing_loss": path(0.0, 0.1)},
    }[component]
    table = pd.DataFrame(columns).assign(component=component, year=YEARS, weather=pick(0, 1))
    # PyPSA cannot build a yearly limit on a generator that is not active.
    if component == "Generator":
        table.loc[~table["active"], "e_sum_max"] = np.inf
    return table.assign(site=number, place=bus)[pick([True] * 3, path(True, True, False))]


def random_horizons(seed, sites, buses, one_period):
    random = np.random.default_rng(seed)
    places = [f"bus {number}" for number in range(buses)]
    with np.errstate(invalid="ignore"):
        listed = [random_site(random, i, places[i % buses], one_period) for i in range(sites)]
    networks = {}
    for year in YEARS:
        n = networks[year] = pypsa.Network(snapshots=range(2))
        n.snapshot_weightings.loc[:, :] = np.array([[1.0], [2.0]])
        n.add("Bus", [*places, "fuel"])
        demand = pd.DataFrame(random.uniform(4, 12, (2, buses)), n.snapshots, places)
        n.add("Load", places, bus=places, p_set=demand)
        spare = {"p_nom": 999, "marginal_cost": [30] * buses + [1], "carrier": "backup"}
        n.add("Generator", [*places, "fuel"], bus=[*places, "fuel"], **spare)
        for component in KINDS:
            own = [t for t in listed if len(t) and t["component"].iloc[0] == component]
            table = pd.concat(own or listed).query("year == @year and component == @component")
            table = table.set_index("name")
            if len(table):
                inputs = table.columns.intersection(n.c[component].defaults.index)
                n.add(component, table.index, **table[inputs].drop(columns="lifetime"))
                n.c[component].static.loc[table.index, "lifetime"] = table["lifetime"]
            if component == "Generator" and len(names := table.index[table["weather"] == 1]):
                sun = random.uniform(0.1, 1, (2, len(names)))
                n.c.generators.dynamic["p_max_pu"][names] = sun
    return networks, pd.concat([table for table in listed if len(table)], ignore_index=True)


def side_by_side(networks):
    """One network of all, which share nothing, as one solve is quicker than three."""
    islands = pypsa.Network(snapshots=range(2))
    islands.snapshot_weightings = networks[2030].snapshot_weightings
    for year, n in networks.items():
        for component in ["Bus", "Load", *KINDS]:
            static, suffix = n.c[component].static, f" of {year}"
            ports = {key: static[key] + suffix for key in ("bus", "bus0", "bus1") if key in static}
            series = {
                key: table for key, table in n.c[component].dynamic.items() if not table.empty
            }
            series = {key: n.get_switchable_as_dense(component, key) for key in series}
            islands.add(component, static.index, suffix=suffix, **dict(static) | ports | series)
    return islands


def unexplained(pathway, networks):
    return pathway_differences(pathway, networks).query("reason == ''").to_numpy().tolist()


@pytest.mark.slow
@pytest.mark.ci
@seeded
def test_with_lifetimes_of_one_period_a_pathway_costs_what_its_networks_do(seed):
    networks, _ = random_horizons(seed, sites=40, buses=20, one_period=True)
    pathway = join_periods(networks, lifetimes=10, discount_rate=0)
    assert unexplained(pathway, networks) == []
    pathway.learning.add("shared", learning_rate=0, initial_experience=1, vintage_costs="keep")
    assert pathway.optimize(multi_investment_periods=True, **QUIET) == ("ok", "optimal")
    islands = side_by_side(networks)
    assert islands.optimize(**QUIET) == ("ok", "optimal")
    assert pathway.objective == pytest.approx(10 * islands.objective)


@pytest.mark.slow
@seeded
def test_each_period_has_what_its_network_has_and_what_earlier_ones_left(seed):
    """Each site has a bus of its own, so that the test needs no names."""
    networks, listed = random_horizons(seed, sites=150, buses=150, one_period=False)
    pathway = join_periods(networks)
    assert unexplained(pathway, networks) == []
    for (year, component), rows in listed[listed["active"]].groupby(["year", "component"]):
        c, nominal, n = pathway.c[component], KINDS[component], networks[year]
        own = c.static[c.get_active_assets(year) & (c.static["carrier"] != "backup")]
        own = own.assign(
            running=pathway.get_switchable_as_dense(component, "marginal_cost").loc[year].mean()
        )
        if component == "Generator":
            own["sun"] = pathway.get_switchable_as_dense(component, "p_max_pu").loc[year].sum()
            sun = n.get_switchable_as_dense(component, "p_max_pu").sum()
        at = dict(list(own.groupby("bus1" if component == "Link" else "bus")))
        for _, row in rows[rows["build_year"] <= year].iterrows():
            there = at.get(row["place"], own.iloc[:0])
            extendable = there[f"{nominal}_extendable"]
            before = listed[(listed["site"] == row["site"]) & (listed["year"] < year)]
            stands = there[nominal][~extendable].sum()
            assert stands <= row[nominal] + before[nominal].sum()
            may_retire = (row["build_year"] or YEARS[0]) + row["lifetime"] <= year
            if not may_retire or (row["build_year"] == 0 and row["lifetime"] <= 10):
                assert stands >= row[nominal]
            if row[f"{nominal}_extendable"]:
                new = there[extendable & (there["build_year"] == year)]
                assert new["capital_cost"].tolist() == [row["capital_cost"]]
                assert new[f"{nominal}_max"].item() <= row[f"{nominal}_max"]
                assert (there["running"] == row["marginal_cost"]).all()
                if component == "Generator":
                    np.testing.assert_allclose(there["sun"], sun[row["name"]])


@pytest.mark.slow
@seeded
def test_a_rule_explains_every_difference_where_sites_share_buses(seed):
    networks, _ = random_horizons(seed, sites=120, buses=30, one_period=False)
    assert unexplained(join_periods(networks, lifetimes={"shared": 25}), networks) == []
