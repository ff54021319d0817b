import pypsa
import pytest

from pypsa_learning.cli.main import main

pytestmark = pytest.mark.usefixtures("files")


def run(command):
    return main(command.split())


def yearly_demand(n):
    return n.c.loads.dynamic["p_set"].sum(axis=1).groupby(level="period").sum().to_dict()


@pytest.mark.core
def test_expand_passes_on_its_assumptions():
    assumptions = "--discount-rate 0 --lifetimes solar=15 --demand AC:2030=1 AC:2050=2"
    assert run(f"expand n.nc --periods 2030 2040 -o out.nc {assumptions}") == 0
    n = pypsa.Network("out.nc")
    assert n.investment_period_weightings["objective"].to_dict() == {2030: 10, 2040: 10}
    assert n.c.generators.static.loc["solar-2040", "lifetime"] == 15
    assert yearly_demand(n) == {2030: 36, 2040: 54}


def test_join_gives_each_period_its_network():
    assert run("join 2040=infeasible.nc 2030=n.nc --lifetimes 20 -o out.nc") == 0
    n = pypsa.Network("out.nc")
    assert yearly_demand(n) == {2030: 36, 2040: 3600}
    assert n.c.generators.static.loc["solar-2030", "lifetime"] == 20


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("join n.nc", "Write it as in 2030=a.nc"),
        ("join 2030=n.nc 2030=infeasible.nc", "'2030' is given twice"),
        ("join 2030=none.nc", "no network at"),
        ("expand n.nc --periods 2030 --lifetimes long", "'long' is no lifetime"),
        ("expand n.nc --periods 2030 --demand 2030=1 AC:2030=2", "Give only one kind"),
        ("expand n.nc --periods 2030 --co2-limits 2030=0", "co2_limits"),
    ],
)
def test_a_users_mistake_gets_a_message(command, message, capsys, tmp_path):
    assert run(f"{command} -o out.nc") == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out.nc").exists()
