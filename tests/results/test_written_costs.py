"""The costs paid in PyPSA's own input columns, and the way back."""

import pandas as pd
import pypsa
import pytest
from networks import solar_cost

from pypsa_learning.compat.pypsa_api import HAS_OVERNIGHT_COST, copy_without_model
from pypsa_learning.results.written_costs import (
    at_input_costs,
    input_costs,
    restore_input_costs,
    write_costs,
)

pytestmark = pytest.mark.core

NEW = {"bus": "a", "carrier": "solar", "p_nom_extendable": True}
QUICK = {"learning": {"method": "sequential"}}
FACTOR = solar_cost(6, 1) / 6
UPKEEP = 4 * HAS_OVERNIGHT_COST
# The roof has 1 MW that stand, and 2 that are new; the field has 4 new.
PAID = 12 + 6 * 12 * FACTOR + UPKEEP * 4 * (1 + FACTOR) / 2


def by_hand(n):
    """What a script reads that knows nothing of the package."""
    plants = n.c.generators.static
    cost = plants["capital_cost"]
    if HAS_OVERNIGHT_COST:
        cost = n.c.generators.capital_cost + plants["fom_cost"]
    return cost @ plants["p_nom_opt"]


def by_statistics(n):
    return n.statistics.capex().sum() + (n.statistics.fom().sum() if HAS_OVERNIGHT_COST else 0)


@pytest.fixture(scope="module")
def solved():
    n = pypsa.Network()
    n.add("Bus", "a")
    n.add("Load", "a", bus="a", p_set=7)
    n.add("Generator", "roof", p_nom=1, p_nom_min=1, p_nom_max=3, capital_cost=12, **NEW)
    cost = {"capital_cost": 12}
    if HAS_OVERNIGHT_COST:
        cost = {"overnight_cost": 12 * 8760 * 20, "discount_rate": 0, "fom_cost": UPKEEP}
    n.add("Generator", "field", p_nom_max=4, lifetime=20, **NEW | cost)
    n.learning.add("solar", learning_rate=0.2, initial_experience=2, fom_share=0.5)
    n.optimize(**QUICK)
    return n


@pytest.fixture
def written(solved):
    n = copy_without_model(solved)
    write_costs(n)
    return n


def test_a_file_holds_the_costs_paid_once_and_the_inputs_too(solved, written, tmp_path):
    write_costs(written)
    written.export_to_netcdf(tmp_path / "n.nc")
    n = pypsa.Network(tmp_path / "n.nc")
    assert [by_hand(n), by_statistics(n), by_statistics(solved)] == pytest.approx([PAID] * 3)
    pd.testing.assert_frame_equal(n.learning.members, solved.learning.members)
    pd.testing.assert_frame_equal(n.learning.evaluate(), solved.learning.results)
    assert by_hand(at_input_costs(n)) == pytest.approx(by_hand(solved))
    assert by_hand(n) == pytest.approx(PAID)
    restore_input_costs(written)
    pd.testing.assert_frame_equal(written.c.generators.static, solved.c.generators.static)


def test_an_edit_wins_over_the_input_and_a_new_name_keeps_it(written, caplog):
    written.c.generators.static.loc["roof", "capital_cost"] = 20
    written.c.generators.static.index = pd.Index(["roof", "meadow"], name="name")
    assert written.learning.members["capital_cost"].tolist() == pytest.approx([20, 12])
    restore_input_costs(written)
    assert written.learning.members["capital_cost"].tolist() == pytest.approx([20, 12])
    assert "capital_cost of 'roof' was changed after write_costs" in caplog.text


def test_a_call_that_fails_leaves_the_costs_written(written):
    before = written.c.generators.static.copy()
    with pytest.raises(KeyboardInterrupt), input_costs(written):
        raise KeyboardInterrupt
    pd.testing.assert_frame_equal(written.c.generators.static, before)


def test_written_costs_go_along_with_assets_that_are_copied_as_in_pypsa_eur(written):
    n = pypsa.Network()
    n.add("Bus", "a")
    n.add("Load", "a", bus="a", p_set=11)
    n.add("Generator", "roof-2040", build_year=2040, capital_cost=12, **NEW)
    old = written.c.generators.static
    n.add("Generator", old.index, **old.assign(p_nom=old["p_nom_opt"], p_nom_extendable=False))
    n.learning.continue_from(written)
    with input_costs(n):
        n.optimize(**QUICK)
    write_costs(n)
    expected = PAID + solar_cost(10) - solar_cost(6)
    assert [by_hand(n), by_statistics(n)] == pytest.approx([expected] * 2)
