"""What a network's next solve takes from its earlier ones: purchases, limits and the least cost."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from networks import solar_cost
from toy import Toy, vintages

from pypsa_learning import LearningError, sweep
from pypsa_learning.compat.pypsa_api import copy_without_model
from pypsa_learning.history.replay import carried_over, stored_membership
from pypsa_learning.results.written_costs import write_costs
from pypsa_learning.saved.least_cost import least_cost

YEARS = [2020, 2030, 2040]
CURVE = {"learning_rate": 0.2, "initial_experience": 2}
QUICK = {"multi_investment_periods": True, "learning": {"method": "sequential"}}


@pytest.fixture(scope="module")
def solved():
    """It builds 6, 4 and 5."""
    return Toy(YEARS, [6, 10, 15], [99] * 3, vintages(YEARS, 12), {"solar": CURVE}).solved(
        method="sequential"
    )


@pytest.fixture
def n(solved):
    return copy_without_model(solved)


def fix(n, *years):
    plants = n.c.generators.static
    chosen = plants["build_year"].isin(years)
    plants.loc[chosen, "p_nom"] = plants["p_nom_opt"]
    plants.loc[chosen, "p_nom_extendable"] = False


@pytest.mark.parametrize("first", [0, 1], ids=["in the model", "left out"])
@pytest.mark.parametrize(
    ("limits", "packages", "room"),
    [
        ({"packages": [2, 4.001, 9], "max_experience": 20}, [9], 12),
        ({"packages": [5, 3, 9]}, [2, 9], np.inf),
        ({"packages": [1, 5]}, None, 0),
        ({"max_experience": 7.999}, None, 0),
    ],
)
def test_a_purchase_uses_up_limits_and_packages(n, first, limits, packages, room):
    fix(n, 2020)
    n.learning.add("solar", overwrite=True, **CURVE, **limits)
    [curve] = stored_membership(n, n.periods[first:]).curves
    assert curve.technology.packages == (packages and pytest.approx(packages))
    assert curve.room == pytest.approx(room)


def test_nothing_is_built_once_the_packages_are_gone(n):
    fix(n, 2020)
    n.learning.add("solar", overwrite=True, packages=[1, 5], **CURVE)
    n.optimize(n.snapshots[1:], **QUICK)
    assert n.objective == pytest.approx(99 * (4 + 9))


@pytest.mark.parametrize("shape", [{"forgetting": 0.05}, {"from_year": 2030}, {"lag": 2}])
def test_a_purchase_that_is_fixed_counts_as_it_did_when_it_was_free(n, shape):
    n.learning.add("solar", overwrite=True, **CURVE, **shape)
    free = n.learning.evaluate()
    fix(n, 2020, 2040)
    fixed, columns = n.learning.evaluate(), ["experience", "own_experience", "doublings"]
    pd.testing.assert_frame_equal(fixed[columns], free[columns])
    assert fixed["investment"].tolist() == pytest.approx([0, free["investment"].iloc[1], 0])
    assert n.learning.ledger()["origin"].tolist() == ["initial", "inherited", "inherited"]


def test_a_sweep_goes_on_from_what_was_bought(n):
    assert not carried_over(n)
    fix(n, 2020)
    assert carried_over(n)["purchases"]["bought"] == pytest.approx([6])
    found = sweep(n, {"solar.learning_rate": [0.2]}, workers=1, **QUICK)["objective"].item()
    assert found == pytest.approx(np.diff(solar_cost([6, 10, 15])) @ [2, 1])


@pytest.mark.core
def test_the_least_cost_outlives_files_and_idle_edits_and_no_other(n, tmp_path):
    n.add("Carrier", "wind", color="blue")
    n.c.generators.static["note"] = "checked"
    write_costs(n)
    n.export_to_csv_folder(tmp_path)
    n = pypsa.Network(tmp_path)
    assert least_cost(n, n.snapshots) == pytest.approx(n.objective)
    for table, key in [
        (n.c.generators.static, "capital_cost"),
        (n.c.loads.dynamic["p_set"], "load"),
        (n.investment_period_weightings, "objective"),
    ]:
        before = table[key].copy()
        table[key] = before * 1.001
        with pytest.raises(LearningError, match="have changed since"):
            least_cost(n, n.snapshots)
        table[key] = before
    with pytest.raises(LearningError, match="have changed since"):
        least_cost(n, n.snapshots[:2])


@pytest.mark.slow
def test_a_myopic_run_sets_no_least_cost(n):
    n.learning.add("solar", overwrite=True, **CURVE)
    n.learning.optimize_myopic()
    with pytest.raises(LearningError, match="no myopic or other baseline run gives"):
        least_cost(n, n.snapshots)


@pytest.mark.slow
def test_a_loop_goes_on_through_a_file_and_into_a_chain(n, tmp_path):
    fix(n, 2020, 2030)
    n.export_to_netcdf(tmp_path / "n.nc")
    n = pypsa.Network(tmp_path / "n.nc")
    n.remove("SubNetwork", n.c.sub_networks.static.index)
    n.optimize(n.snapshots[2:], **QUICK)
    assert n.objective == pytest.approx(solar_cost(15) - solar_cost(10))
    later = Toy([2050], [1], [99], vintages([2050], 5)).network()
    later.learning.continue_from(n)
    ledger = later.learning.ledger()
    assert ledger["period"].tolist() == [2020, *YEARS]
    assert ledger["experience"].tolist() == pytest.approx([2, 6, 4, 5])
    assert later.learning.members["learning_cost"].item() == 12
