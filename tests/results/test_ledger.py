"""The ledger of own experience, where no chain or loop is needed to see it."""

from pathlib import Path

import numpy as np
import pandas as pd
import pypsa
import pytest
from toy import Toy, vintages

from pypsa_learning.history.replay import history_after, stored_membership

STORED = Path(__file__).parents[1] / "stored"
YEARS = [2020, 2030]
SHOWN = ["region", "period", "name", "origin", "experience"]


def test_before_a_solve_it_lists_fixed_capacity_by_region():
    plants = vintages(YEARS, 1, "north") + vintages(YEARS, 1, "south", country="B")
    n = Toy(YEARS, [1, 1], [9, 9], plants).network()
    assert n.learning.ledger().empty
    fixed = {"bus": list("ABBB"), "p_nom": [1, 2, 3, 4], "build_year": [2001, 2002, 2024, 2035]}
    n.add("Generator", ["included", "old", "planned", "too late"], carrier="solar", **fixed)
    curve = {"members": {"solar": 10}, "by": "country", "initial_experience": {"A": 70}}
    n.learning.add("pv", learning_rate=0.2, **curve)
    ledger = n.learning.ledger()
    assert ledger.columns.tolist() == ["technology", *SHOWN[:2], "component", *SHOWN[2:]]
    assert ledger[SHOWN].to_numpy().tolist() == [
        ["A", 2020, "", "initial", 70],
        ["B", 2020, "old", "initial", 20],
        ["B", 2030, "planned", "committed", 30],
    ]


def test_a_new_record_of_output_is_shared_among_those_that_made_it():
    curve = {"learning_rate": 0.2, "initial_experience": 5, "driver": "output", "lag": 1}
    n = Toy(YEARS, [1, 1], [9, 9], vintages(YEARS, 1, "pv"), {"solar": curve}).network()
    output = {"pv-2020": [4.0, 3], "pv-2030": [0.0, 6]}
    n.c.generators.dynamic["p"] = pd.DataFrame(output, n.snapshots)
    ledger = history_after(n, stored_membership(n), n.snapshots).ledger
    assert ledger["name"] == ["", "pv-2020", "pv-2030"]
    assert ledger["step"] == [0, 1, 1]
    assert ledger["experience"] == pytest.approx([5, 4 / 3, 8 / 3])


def test_scenarios_count_a_plant_once():
    n = pypsa.Network()
    n.add("Bus", "a")
    n.add("Generator", "pv", bus="a", carrier="solar", p_nom=8)
    n.set_scenarios({"dry": 0.25, "wet": 0.75})
    n.learning.add("solar", learning_rate=0.2)
    assert n.learning.ledger()[SHOWN].to_numpy().tolist() == [["global", 0, "pv", "initial", 8]]


@pytest.mark.core
@pytest.mark.parametrize("path", sorted(STORED.glob("*.nc")), ids=lambda path: path.stem)
def test_stored_networks_have_one_too(path):
    n = pypsa.Network(path)
    results, named = n.learning.results, n.learning.ledger()
    assert named["name"][named["origin"] == "built"].all()
    n.optimize.fix_optimal_capacities()
    for ledger in (named, n.learning.ledger()):
        by_curve = ledger.set_index(["technology", "region"]).sort_index()
        found = [
            by_curve.loc[[curve]].query(f"period <= {period}")["experience"].sum()
            for curve, period in ((label[:2], label[2]) for label in results.index)
        ]
        np.testing.assert_allclose(found, results["own_experience"])
