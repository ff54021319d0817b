"""Assets that are no purchase of their own: return directions, and placeholders."""

import pypsa
import pytest
from toy import Plant, Toy

from pypsa_learning.history.replay import history_after, stored_membership
from pypsa_learning.members.input_warnings import input_warnings

CURVE = {"learning_rate": 0.2, "initial_experience": 2}


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.parametrize(
    ("marks", "cost", "members"),
    [
        ([False, True], 0, 1),
        ([float("nan"), 1.0], 0, 1),
        (["False", "True"], 0, 1),
        ([False, True], 5, 2),
        ([False, False], 0, 2),
    ],
)
def test_a_two_way_link_counts_once_or_says_how(marks, cost, members):
    n = pypsa.Network()
    n.add("Bus", ["a", "b"])
    pair = {"bus0": ["a", "b"], "bus1": ["b", "a"], "capital_cost": [5, cost], "reversed": marks}
    n.add("Link", ["there", "back"], carrier="pipe", p_nom_extendable=True, **pair)
    n.learning.add("pipe", **CURVE)
    membership = stored_membership(n)
    assert membership.members["name"].tolist() == ["there", "back"][:members]
    warnings = input_warnings(n, membership)
    assert ["'back' look like the return" in text for text in warnings] == [True] * (members - 1)


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize(
    ("first", "amount", "expected"),
    [
        ({"cost": 0, "most": 0}, {}, [0, 10, 10]),
        ({"cost": 0, "most": 5}, {}, [0, 10, 10]),
        ({"cost": 0, "most": 0}, {"capital_cost": 4}, [0, 4, 4]),
        ({"cost": 12, "most": 0}, {}, [12, 12, 12]),
    ],
)
def test_a_vintage_without_a_cost_sets_none_for_its_site(first, amount, expected):
    plants = [Plant("pv", 2020, **first), Plant("pv", 2030, 10), Plant("pv", 2040, 8)]
    toy = Toy([2020, 2030, 2040], [0] * 3, [1] * 3, plants, {"solar": CURVE | amount})
    n = toy.network(learning=False)
    membership = toy.membership(n)
    assert membership.buyable["learning_cost"].tolist() == expected
    warned = any("'pv-2020' cannot be built" in text for text in input_warnings(n, membership))
    assert warned == (first["cost"] > 0)

    history, in_a_chain = None, []
    for plant in plants:
        toy = Toy([plant.year], [0], [1], [plant], toy.technologies)
        n = toy.network(learning=False)
        membership = toy.membership(n, history)
        in_a_chain += membership.buyable["learning_cost"].tolist()
        history = history_after(n, membership, n.snapshots)
    assert in_a_chain == expected
