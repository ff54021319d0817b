import math

import pytest

from pypsa_learning import Curve, LearningError, preset_table, world_path
from pypsa_learning.parameters.presets import apply_preset
from pypsa_learning.parameters.schema import parse_technology


def test_a_progress_ratio_overrides_the_presets_rate():
    technology, problems = parse_technology("a", {"preset": "Offshore-Wind", "progress_ratio": 0.9})
    assert problems == []
    assert (technology.learning_rate, technology.floor) == (0.1, 0.38)
    assert technology.rest_of_world == {2020: 35e3, 2030: 380e3, 2050: 2e6}


def test_a_misspelt_preset_is_one_problem():
    _, problems = parse_technology("a", {"preset": "sollar"})
    assert problems == ["technology 'a': there is no preset 'sollar'. Did you mean 'solar'?"]


def test_values_without_a_preset_stay_as_they_are():
    values = {"floor": 0.1}
    assert (apply_preset(values), values) == ([], {"floor": 0.1})


@pytest.mark.parametrize(
    ("name", "cost"),
    [
        ("solar", 0.34),
        ("onwind", 0.71),
        ("offwind", 0.67),
        ("battery", 0.37),
        ("electrolysis", 0.3),
    ],
)
def test_cost_in_2050_as_documented(name, cost):
    technology, problems = parse_technology(name, {"preset": name})
    path = technology.rest_of_world
    curve = Curve(technology.learning_rate, path[2020], technology.floor, technology.floor_mode)
    assert (problems, round(float(curve.cost(path[2050])), 2)) == ([], cost)


def test_every_path_says_its_unit():
    table = preset_table()
    assert set(table["unit"]) == {"MW"}
    assert table.at["solar", "rest_of_world"][2020] == 737_000


@pytest.mark.parametrize(
    ("name", "inco0", "incolearn", "ccap0_tw", "learn"),
    [
        ("solar", 5160, 5110, 0.005, 0.25),
        ("onwind", 2400, 2200, 0.06, 0.12),
        ("offwind", 5000, 4000, 0.0007, 0.12),
    ],
)
def test_floors_follow_from_reminds_table(name, inco0, incolearn, ccap0_tw, learn):
    preset = preset_table().loc[name]
    exponent = math.log2(1 - learn) * inco0 / incolearn
    floor_cost = inco0 - incolearn
    cost_in_2020 = (
        floor_cost + incolearn * (preset["rest_of_world"][2020] / 1e6 / ccap0_tw) ** exponent
    )
    assert (preset["learning_rate"], preset["floor"]) == (
        learn,
        round(floor_cost / cost_in_2020, 2),
    )


def test_every_figure_has_a_source():
    sources = preset_table().filter(like="_source")
    assert sources.shape == (5, 4)
    assert (sources.map(len) > 10).all(axis=None)


def test_world_paths_are_in_mw_and_serve_as_the_rest_of_the_world():
    path = world_path("Batteries", "stated_policies")
    technology, problems = parse_technology("a", {"learning_rate": 0.2, "rest_of_world": path})
    assert (technology.rest_of_world, problems) == ({2024: 166e3, 2035: 1652e3, 2050: 3380e3}, [])
    assert world_path("wind", "Net-Zero")[2050] == 8001e3
    for name in ("solar", "battery"):
        assert preset_table().loc[name, "rest_of_world"][2050] < world_path(name)[2050]
    with pytest.raises(LearningError, match=r"(?s)'onwind' alone.*Did you mean 'net zero'"):
        world_path("onwind", "net zer0")
