"""A near-optimal run takes the least cost only for the model that it was found with."""

from dataclasses import replace

import pypsa
import pytest
from networks import one_year, residual_load, solar_cost

from pypsa_learning import LearningError
from pypsa_learning.methods.run import METHODS

MOST_SOLAR = {"weights": {"Generator": {"p_nom": {"solar": 1}}}, "sense": "max", "slack": 0.05}
FINE = {"learning": {"gap": 1e-6}}


def cost_in(n):
    built = n.c.generators.static.at["solar", "p_nom_opt"]
    return solar_cost(built) + 10 * residual_load(built).sum()


def least_gas(energy):
    def add(n, snapshots):
        spare = n.model.add_variables(0, 1, name="spare")
        n.model.add_constraints(n.model["Generator-p"].sel(name="gas").sum() + spare >= energy)

    return add


def most_solar(n, snapshots):
    n.model.add_constraints(n.model["Generator-p_nom"].sum() <= 25, name="land")


@pytest.mark.slow
@pytest.mark.ci
def test_it_needs_the_constraints_of_the_optimum_and_may_have_more(caplog):
    n = one_year()
    n.optimize(extra_functionality=least_gas(2), **FINE)
    for lacking in (None, least_gas(1)):
        with pytest.raises(LearningError, match=r"model differs .* constraint 'con0'"):
            n.optimize.optimize_mga(extra_functionality=lacking, **MOST_SOLAR)

    def both(n, snapshots):
        n.model.add_variables(0, 1, name="first")
        most_solar(n, snapshots), least_gas(2)(n, snapshots)

    n.c.generators.static["note"] = "checked"
    n.optimize.optimize_mga(extra_functionality=both, **MOST_SOLAR)
    assert n.c.generators.static.at["solar", "p_nom_opt"] == pytest.approx(25)
    assert "least cost" not in caplog.text


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.core
def test_it_outlasts_a_file_that_rounds_and_is_then_held_against_own_columns(tmp_path, caplog):
    n = one_year()
    n.c.carriers.static["nox"] = 0.1
    n.optimize(**FINE)
    least = n.objective
    n.export_to_netcdf(tmp_path / "n.nc", float32=True)
    changed, n = pypsa.Network(tmp_path / "n.nc"), pypsa.Network(tmp_path / "n.nc")
    n.optimize.optimize_mga(**MOST_SOLAR)
    assert cost_in(n) == pytest.approx(1.05 * least, 1e-4)
    assert "before an export" in caplog.text
    changed.c.carriers.static["nox"] = 0.2
    with pytest.raises(LearningError, match="have changed since"):
        changed.optimize.optimize_mga(**MOST_SOLAR)


@pytest.mark.slow
def test_costs_of_ones_own_in_the_objective_are_named(caplog):
    def tax(n, snapshots):
        n.model.objective = n.model.objective.expression + n.model["Generator-p_nom"].sum()

    n = one_year()
    n.optimize(extra_functionality=tax)
    n.optimize.optimize_mga(**MOST_SOLAR)
    assert "your own changes to the objective" in caplog.text


@pytest.mark.slow
def test_the_cost_of_a_search_that_was_cut_short_is_not_taken_in_silence(monkeypatch, caplog):
    def out_of_time(search):
        return replace(METHODS["sequential"](search), condition="time_limit")

    n = one_year()
    monkeypatch.setitem(METHODS, "global", out_of_time)
    assert n.optimize(learning={"method": "global"}) == ("ok", "time_limit")
    for count in (1, 2):
        n.optimize.optimize_mga(**MOST_SOLAR)
        assert caplog.text.count("least cost is from a search that was cut short") == count
